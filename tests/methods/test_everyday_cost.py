"""The calls that ordinary runs take, and the answers of the paths that keep those few."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import minimize

from scipy_cubic import arc


def quadratic(n, condition):
    """Return a function with a dense Hessian and its minimizer at 1, and that Hessian."""
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    H = basis * np.geomspace(1, condition, n) @ basis.T
    return lambda x: (1 + (x - 1) @ H @ (x - 1) / 2, H @ (x - 1)), H


@pytest.mark.parametrize("bounds", [None, [(-5, 5)] * 300])
def test_limited_memory_steps_take_about_one_call_each(bounds):
    calls = []
    result = minimize(
        quadratic(300, 200.0)[0],
        np.zeros(300),
        jac=True,
        bounds=bounds,
        method=arc,
        callback=lambda intermediate_result: calls.append(intermediate_result.nfev),
    )
    assert result.success and result.hessian_path == "limited-memory"
    assert_allclose(result.x, 1.0, atol=1e-9)
    assert calls[35] <= 1.25 * 36


def test_a_short_run_does_not_pay_for_a_whole_hessian():
    fun, H = quadratic(150, 2.0)
    result = minimize(fun, np.zeros(150), jac=True, method=arc)
    assert result.success and result.nfev < 150
    assert_allclose(result.x, 1.0, atol=1e-9)
    assert np.linalg.cond(result.hess_inv @ H) < 3


def test_a_singular_hessian_does_not_cost_thousands_of_products():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((80, 40)) * np.geomspace(1, 0.01, 40)

    def misfit(w):
        U, V = w[:240].reshape(80, 3), w[240:].reshape(3, 40)
        R = U @ V - data
        return (R * R).sum() / 2, np.append(R @ V.T, U.T @ R)

    result = minimize(misfit, rng.random(360), jac=True, method=arc)
    assert result.success and result.nfev < 1000
    # Eckart and Young's theorem gives the minimum.
    assert result.fun == pytest.approx((np.linalg.svd(data)[1][3:] ** 2).sum() / 2, rel=1e-12)


@pytest.mark.parametrize("bounds", [None, [(-9, 9)] * 500])
def test_variables_that_rest_on_a_saddle_do_not_wait_for_the_others(bounds):
    """The first variable goes down a long slope, and the others start on a faint maximum."""
    result = minimize(
        lambda x: x[0] + 1e-3 * np.cos(x[1:]).sum(),
        np.zeros(500),
        jac=lambda x: np.append(1.0, -1e-3 * np.sin(x[1:])),
        hess=lambda x: sparse.diags_array(np.append(0.0, -1e-3 * np.cos(x[1:]))),
        bounds=bounds,
        method=arc,
        options={"maxiter": 40, "max_trust_radius": 0.1},
    )
    assert result.status == 1 and np.count_nonzero(result.x[1:]) > 250


def test_a_stiff_structure_with_jac_alone_is_as_quick_as_when_told_to_difference():
    """Its energy is a difference of terms near 1, so its noise is far above the last digit of f."""
    n = 600
    strain = sparse.csr_array(n * (sparse.eye(n) - sparse.eye(n, k=-1)))

    def energy(u):
        stretch = 1 + strain @ u
        with np.errstate(invalid="ignore"):
            value = np.sum((stretch**2 - 1) / 2 - np.log(stretch)) / n - 1e-3 * u[-1]
        return value, (stretch - 1 / stretch) @ strain / n - 1e-3 * (np.arange(n) == n - 1)

    told, own = (
        minimize(energy, np.zeros(n), jac=True, hess=h, method=arc) for h in ("2-point", None)
    )
    assert own.success and "has an error" not in own.message + told.message
    assert own.x[-1] == pytest.approx((1e-3 + np.sqrt(1e-6 + 4)) / 2 - 1, rel=1e-6)
    assert own.nfev <= 2 * told.nfev + 100
