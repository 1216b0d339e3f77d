"""Every global solver against answers from the spectrum that the instance was built with."""

from itertools import cycle, product

import numpy as np
import pytest
from scipy import sparse

from scipy_cubic.subproblem import Cubic, Power, TrustRegion, solve

from .instances import (
    FORMS,
    GLOBAL,
    GRADIENTS,
    METRICS,
    SPECTRA,
    TERMS,
    assert_global,
    build,
    dual_maximum,
    fits,
)

FITTING = [
    (method, form) for method, form in product(GLOBAL, FORMS) if fits(method, Cubic(1), form)
]


def check(method, instance, term, form="dense", **options):
    H = FORMS[form](instance.H)
    result = solve(H, instance.g, term, method, metric=instance.metric, **options)
    assert_global(result, instance, term)
    return result


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("method", GLOBAL)
def test_every_term_form_and_metric(method, spectrum, gradient):
    # Each case takes every term in every form, and the metrics take turns.
    turn = SPECTRA.index(spectrum) + GRADIENTS.index(gradient)
    metrics = cycle(METRICS[turn % 5 :] + METRICS[: turn % 5])
    for seed, ((term, form), metric) in enumerate(
        zip(product(TERMS.values(), FORMS), metrics, strict=False)
    ):
        if fits(method, term, form, metric):
            check(method, build(7, spectrum, gradient, term, metric, seed), term, form)


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("method", ["lanczos", "rw", "dual-newton", "gep"])
def test_sizes_at_which_arpack_runs(method, spectrum, gradient):
    turn = SPECTRA.index(spectrum) + GRADIENTS.index(gradient)
    term = TERMS["cubic"] if method == "gep" else list(TERMS.values())[turn % 5]
    for metric in ("none", METRICS[1 + turn % 4]):
        check(method, build(45, spectrum, gradient, term, metric), term, "operator")


@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize(("method", "form"), FITTING)
def test_tiny_sizes(method, form, n):
    term = TERMS["cubic"]
    for spectrum, gradient in product(SPECTRA[:3], ("easy", "hard-short", "zero")):
        check(method, build(n, spectrum, gradient, term, "diagonal"), term, form)


@pytest.mark.parametrize(
    ("spectrum", "gradient", "nearness"),
    [
        ("indefinite", "hard-short", 0),
        ("clustered", "hard-short", 0),
        ("clustered", "zero", 0),
        ("singular", "zero", 0),
        *(("repeated", "nearly-hard", nearness) for nearness in (1e-4, 1e-7, 1e-9, 1e-12)),
    ],
)
def test_sizes_at_which_lanczos_loses_orthogonality(spectrum, gradient, nearness):
    term = TERMS["cubic"]
    instance = build(420, spectrum, gradient, term, nearness=nearness)
    for method in GLOBAL:
        check(method, instance, term)


@pytest.mark.parametrize(
    ("H", "g", "value"),
    [
        (np.diag([-2.0, 1.0]), [0, 1], -7 / 6),
        (np.diag([0.0, -20.0, 0.0]), [1, 0, -1], -10.05),
        (np.ones((2, 2)), [1, 1], -0.5),
        (np.zeros((2, 2)), [0, 0], 0.0),
    ],
)
@pytest.mark.parametrize(("method", "form"), [pair for pair in FITTING if pair[0] != "gep"])
def test_trust_region_problems_that_break_other_solvers(method, form, H, g, value):
    result = solve(FORMS[form](H), g, TrustRegion(1.0), method)
    assert result.success
    assert np.linalg.norm(result.x) <= 1
    assert result.fun == pytest.approx(value, rel=1e-12, abs=0)
    assert g @ result.x + result.x @ H @ result.x / 2 == pytest.approx(value, rel=1e-12, abs=0)


@pytest.mark.parametrize("method", GLOBAL[:-1])
def test_quartic_hard_case(method):
    result = solve(np.diag([0, -20, 0]), [1, 0, -1], Power(4, 4), method)
    assert result.fun == pytest.approx(-25.05, rel=1e-12)


@pytest.mark.parametrize("value", [-1.0, 0.0, 1.0])
@pytest.mark.parametrize("method", GLOBAL)
def test_multiples_of_the_identity(method, value):
    """Every Krylov process breaks down at its first step."""
    values, term = np.full(40, value), Cubic(2.0)
    for g in (np.ones(40), np.zeros(40)):
        result = solve(np.diag(values), g, term, method)
        assert result.success
        assert result.fun == pytest.approx(dual_maximum(values, g, term), rel=1e-12, abs=1e-90)


@pytest.mark.parametrize("method", GLOBAL)
def test_hard_case_is_reported(method):
    term = TERMS["cubic"]
    for gradient, expected in [("easy", False), ("hard-long", False), ("hard-short", True)]:
        assert check(method, build(40, "indefinite", gradient, term), term).hard_case is expected
    assert not check(method, build(40, "singular", "zero", term), term).hard_case


@pytest.mark.parametrize("method", ["auto", "cholesky"])
def test_factorization_resolves_badly_scaled_variables(method):
    rng = np.random.default_rng(0)
    A = np.eye(6) + np.full((6, 6), 0.3)
    units, y = np.logspace(-9, 9, 6)[rng.permutation(6)], rng.standard_normal(6)
    result = solve(A * units * units[:, None], -units * (A @ y), TrustRegion(1e12), method)
    assert result.success
    np.testing.assert_allclose(result.x, y / units, rtol=1e-8)


@pytest.mark.parametrize("method", ["auto", "cholesky", "lanczos"])
def test_sparse_grid_with_a_known_spectrum(method):
    size = 40
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    H = sparse.kronsum(line, line) - 0.5 * sparse.eye_array(size**2)
    values, vectors = np.linalg.eigh(line.toarray())
    # The lowest mode is symmetric, so a gradient that is antisymmetric gives the hard case.
    g = 1e-3 * np.subtract.outer(np.arange(size) ** 2 % 7, np.arange(size) ** 2 % 7)
    coefficients = (vectors.T @ g @ vectors).ravel()
    term = Cubic(0.01)
    minimum = dual_maximum(np.add.outer(values, values).ravel() - 0.5, coefficients, term)
    result = solve(H, g.ravel(), term, method)
    assert result.success
    assert result.hard_case
    assert result.fun == pytest.approx(minimum, rel=1e-12)
