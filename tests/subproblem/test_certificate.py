"""The gap is a true bound, and a solver that falls short says so."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from scipy_cubic.subproblem import Cubic, TrustRegion, _arpack, _recovery, solve

from .instances import GLOBAL, TERMS, build, dual_maximum

CUBIC = TERMS["cubic"]


@pytest.mark.parametrize("gradient", ["easy", "hard-long", "hard-short", "zero"])
@pytest.mark.parametrize("maxiter", [1, 2, 20])
@pytest.mark.parametrize("method", ["cholesky", "lanczos", "rw", "dual-newton"])
def test_gap_bounds_the_error_when_stopped_early(method, maxiter, gradient):
    instance = build(60, "indefinite", gradient, CUBIC, "diagonal")
    result = solve(instance.H, instance.g, CUBIC, method, metric=instance.metric, maxiter=maxiter)
    minimum = instance.minimum(CUBIC)
    assert result.nit <= maxiter
    assert result.fun == pytest.approx(instance.objective(result.x, CUBIC), rel=1e-12)
    assert result.fun - minimum <= result.gap + 1e-13
    assert result.success == (result.status == 0)
    if result.success:
        assert result.gap <= 1e-8 * abs(minimum)
    else:
        assert result.status == 1
        assert f"maxiter={maxiter}" in result.message


@pytest.mark.parametrize("gradient", ["easy", "hard-short"])
@pytest.mark.parametrize("method", GLOBAL)
def test_unreachable_tolerance_fails_with_the_best_point(method, gradient):
    instance = build(35, "indefinite", gradient, CUBIC)
    result = solve(instance.H, instance.g, CUBIC, method, tol=1e-20)
    assert (result.success, result.status) == (False, 2)
    assert "tol=1e-20" in result.message
    assert result.fun == pytest.approx(instance.minimum(CUBIC), rel=1e-13)


@pytest.mark.parametrize("method", GLOBAL)
def test_tolerance_is_met_when_given(method):
    instance = build(50, "indefinite", "hard-short", CUBIC)
    for tol in (1e-3, 1e-11):
        result = solve(instance.H, instance.g, CUBIC, method, tol=tol)
        assert result.success
        assert result.fun - instance.minimum(CUBIC) - 1e-13 <= result.gap <= tol * abs(result.fun)


def test_rounding_level_is_a_success_only_by_default():
    # An eigenvalue of -1e-16 would change this minimum completely.
    H, g, term = np.ones((2, 2)), np.full(2, 1e-6), TrustRegion(1e3)
    assert "rounding errors" in solve(H, 0 * g, term, "eigh").message
    assert not solve(H, g, term, "eigh", tol=1e-8).success


@pytest.mark.parametrize("method", ["rw", "dual-newton", "gep"])
@pytest.mark.parametrize("largest_stored", [0, 500])
def test_another_solver_finishes_where_arpack_fails(method, largest_stored, monkeypatch):
    monkeypatch.setattr(_recovery, "_LARGEST_STORED", largest_stored)
    monkeypatch.setattr(_arpack, "_MAX_RESTARTS", 1)
    values = np.linspace(-1, 1, 500)
    g = 1e-3 * (values + 1)
    result = solve(aslinearoperator(sparse.diags_array(values)), g, CUBIC, method)
    assert result.success and "took over" in result.message
    assert result.fun == pytest.approx(dual_maximum(values, g, CUBIC), rel=1e-8)
    assert (result.nfactor > 0) <= bool(largest_stored)


@pytest.mark.parametrize("method", GLOBAL)
def test_message_names_the_evidence(method):
    message = solve(np.diag([-1.0, 2.0]), [1, 1], CUBIC, method).message
    is_proof = method in ("auto", "eigh", "cholesky")
    assert ("proved" if is_proof else "high probability") in message


@pytest.mark.parametrize("depth", [1e-7, 1e-4, 1.0])
def test_an_eigenvalue_below_a_heavy_one_is_found(depth):
    """The random start converges first to the eigenvalue that is repeated a hundred times."""
    values = np.concatenate([[-1 - depth], np.full(100, -1.0), np.linspace(0, 1, 500)])
    g, term = 1e-2 * (values >= 0), TrustRegion(1.0)
    minimum = dual_maximum(values, g, term)
    for seed in range(5):
        result = solve(aslinearoperator(sparse.diags_array(values)), g, term, rng=seed)
        assert result.success
        assert result.fun == pytest.approx(minimum, rel=1e-8)


def test_a_metric_with_extreme_units_does_not_hide_an_eigenvalue():
    values, units = np.append(-1.0, np.linspace(1, 2, 499)), np.append(1e20, np.ones(499))
    g = np.append(0.0, np.full(499, 1e-3))
    result = solve(sparse.diags_array(values * units), g, Cubic(1.0), "lanczos", metric=units)
    assert result.fun == pytest.approx(dual_maximum(values, g, Cubic(1.0)), rel=1e-8)


@pytest.mark.parametrize("method", ["lanczos", "rw", "dual-newton", "gep"])
def test_noisy_products_end_in_failure(method):
    instance = build(40, "indefinite", "hard-short", CUBIC)
    H = aslinearoperator(instance.H.astype(np.float32))
    H._matvec = lambda v: H.A @ v.astype(np.float32)
    result = solve(H, instance.g, CUBIC, method, tol=1e-11)
    assert not result.success
    assert result.fun < 0
