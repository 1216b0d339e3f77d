"""What the solvers cost: the choices of `auto`, reuse by `prepare`, and preconditioning."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from scipy_cubic.subproblem import Cubic, TrustRegion, prepare, solve
from tests.benchmarks import subproblem_instances as paper

from .instances import GLOBAL, GRADIENTS, SPECTRA, TERMS, assert_global, build, dual_maximum, fits

CUBIC = TERMS["cubic"]


@pytest.mark.parametrize("method", GLOBAL)
def test_prepared_solver_takes_terms_in_any_order(method):
    instance = build(40, "repeated", "hard-short", CUBIC, "diagonal")
    prepared = prepare(instance.H, instance.g, method, metric=instance.metric)
    for term in (Cubic(100.0), *TERMS.values(), Cubic(0.01), Cubic(5.0)):
        if fits(method, term):
            assert_global(prepared.solve(term), instance, term)


def test_prepared_solver_reuses_its_work():
    instance = build(200, "indefinite", "hard-short", CUBIC)
    for method in ("eigh", "lanczos", "rw"):
        prepared = prepare(instance.H, instance.g, method)
        first, second = prepared.solve(CUBIC), prepared.solve(Cubic(0.5))
        assert first.nfactor == (method == "eigh")
        assert second.nfactor == 0
        assert second.nmatvec <= (first.nmatvec / 2 if method == "rw" else 4)


@pytest.mark.parametrize("method", ["auto", "rw", "gep", "truncated-cg", "gradient"])
def test_nmatvec_counts_every_product(method):
    instance, calls = build(40, "indefinite", "easy", CUBIC), []
    H = LinearOperator((40, 40), lambda v: calls.append(1) or instance.H @ v, dtype=float)
    assert solve(H, instance.g, CUBIC, method).nmatvec == len(calls)


def test_auto_factorizes_a_band_at_once():
    H = sparse.diags_array([-1.0, 1.9, -1.0], offsets=[-1, 0, 1], shape=(5000, 5000))
    result = solve(H, np.full(5000, 1e-3), Cubic(0.01))
    assert result.success
    assert 0 < result.nfactor <= 12
    assert result.nmatvec < 60


def test_auto_factorizes_when_lanczos_has_cost_as_much():
    values, g = np.logspace(-8, 0, 600), np.full(600, 1e-9)
    result = solve(np.diag(values), g, TrustRegion(1e3), metric=np.ones(600))
    assert result.success
    assert result.nfactor > 0
    assert result.fun == pytest.approx(dual_maximum(values, g, TrustRegion(1e3)), rel=1e-10)


def test_auto_does_not_factorize_when_the_fill_is_ruinous():
    H = paper.random_symmetric(20_000, np.random.default_rng(0), density=5e-4)
    result = solve(H, np.ones(20_000), CUBIC, tol=1e-20, maxiter=30)
    assert (result.status, result.nfactor) == (1, 0)


@pytest.fixture(scope="module")
def matrix():
    return paper.random_matrix(2000, seed=0, density=0.02)


@pytest.mark.parametrize(("case", "products"), [*zip(paper.CASES, (50, 150, 400), strict=True)])
@pytest.mark.parametrize("name", paper.TERMS)
def test_instances_of_zeng_and_pong(matrix, name, case, products):
    term = paper.TERMS[name](matrix.norm)
    g = paper.gradient(matrix, term, case, seed=0)
    methods = [method for method in ("auto", "rw", "dual-newton", "gep") if fits(method, term)]
    results = {method: solve(matrix.H, g, term, method) for method in methods}
    best = min(result.fun for result in results.values())
    for result in results.values():
        assert result.success
        assert result.hard_case == (case == "hard 2")
        assert result.fun - best <= 1e-12 * abs(best)
    assert results["auto"].nfactor == 0
    assert results["auto"].nmatvec <= products
    assert results["rw"].nit <= (0 if case == "hard 2" else 8)


@pytest.mark.parametrize("method", ["auto", "rw", "dual-newton"])
def test_preconditioner_leaves_the_answer_unchanged(method):
    for k, (spectrum, gradient) in enumerate(product(SPECTRA, GRADIENTS)):
        term = list(TERMS.values())[(k + k // 5) % 5]
        instance = build(16, spectrum, gradient, term, "dense" if k % 2 else "none")
        inverse = np.linalg.inv(instance.H + 2.5 * instance.B)
        options = {"metric": instance.metric, "preconditioner": inverse}
        assert_global(solve(instance.H, instance.g, term, method, **options), instance, term)


@pytest.mark.parametrize("is_hard", [False, True])
def test_preconditioner_saves_products_for_the_step_and_the_certificate(is_hard):
    rng = np.random.default_rng(0)
    values, g = np.logspace(0, 5, 600), rng.standard_normal(600)
    if is_hard:
        values[0], g[0] = -1.0, 0.0
    inverse = sparse.diags_array(rng.uniform(0.5, 1.0, 600) / (values + 1.5))
    H, term = aslinearoperator(sparse.diags_array(values)), Cubic(0.01)
    plain, quick = solve(H, g, term), solve(H, g, term, preconditioner=inverse)
    assert quick.success
    assert quick.hard_case == is_hard
    assert quick.fun == pytest.approx(dual_maximum(values, g, term), rel=1e-10)
    assert quick.nmatvec < plain.nmatvec / 5


@pytest.mark.parametrize("entries", [np.zeros(60), np.logspace(-12, 0, 60)])
def test_useless_preconditioner_is_given_up(entries):
    for gradient in ("easy", "zero"):
        instance = build(60, "indefinite", gradient, CUBIC)
        result = solve(instance.H, instance.g, CUBIC, preconditioner=np.diag(entries))
        assert_global(result, instance, CUBIC)


@pytest.mark.parametrize("maxiter", [1, 5])
def test_iteration_limit_with_a_preconditioner(maxiter):
    instance = build(60, "definite", "easy", CUBIC)
    options = {"preconditioner": np.linalg.inv(instance.H), "maxiter": maxiter}
    result = solve(instance.H, instance.g, TrustRegion(1e3), **options)
    assert result.nit <= maxiter
    assert result.fun == pytest.approx(instance.minimum(TrustRegion(1e3)))
