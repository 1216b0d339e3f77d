"""`SumOfSquares`, against closed forms, `least_squares` and `curve_fit`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    curve_fit,
    least_squares,
    minimize,
)
from scipy.sparse.linalg import aslinearoperator

import scipy_cubic
from scipy_cubic import SumOfSquares, arc, diagnostics

from ..iteration.test_warm_start import METHODS
from ..problems import squares

TIME = np.linspace(0, 4, 40)
DATA = 2 * np.exp(-1.3 * TIME) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)
OUTLIERS = DATA + 1.5 * (np.arange(40) % 13 == 5)
START = [1.0, 1.0, 1.0]
LOSSES = ["linear", "soft_l1", "huber", "cauchy", "arctan"]
TIGHTEST = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(p, data=DATA):
    return p[0] * np.exp(-p[1] * TIME) + p[2] - data


def slopes(p, data=DATA):
    fall = np.exp(-p[1] * TIME)
    return np.column_stack([fall, -p[0] * TIME * fall, np.ones(40)])


JACOBIANS = {
    "none": None,
    "central": "3-point",
    "complex": "cs",
    "dense": slopes,
    "sparse": lambda *given: sparse.csr_array(slopes(*given)),
    "operator": lambda *given: aslinearoperator(slopes(*given)),
}


def fit(fun, x0=START, method=arc, options=None, **arguments):
    fun = fun if isinstance(fun, SumOfSquares) else SumOfSquares(fun)
    return minimize(fun, x0, method=method, options=options, **arguments)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("form", JACOBIANS)
def test_it_agrees_with_least_squares(form, loss):
    robust = {"loss": loss, "f_scale": 0.2}
    result = fit(SumOfSquares(decay, JACOBIANS[form], **robust), args=(OUTLIERS,))
    peer = least_squares(decay, result.x + 0.01, slopes, args=(OUTLIERS,), **robust, **TIGHTEST)
    assert result.success and result.fun == pytest.approx(2 * peer.cost, rel=1e-12)
    assert_allclose(result.x, peer.x, rtol=1e-6)
    assert np.array_equal(result.residuals, decay(result.x, OUTLIERS))


def test_a_loss_of_ones_own():
    def cauchy(z):
        return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2

    own, named = (fit(SumOfSquares(decay, loss=each, f_scale=0.1)) for each in (cauchy, "cauchy"))
    assert np.array_equal(own.x, named.x)
    with pytest.raises(ValueError, match="loss returned shape"):
        fit(SumOfSquares(decay, loss=np.log1p))


def test_it_is_a_plain_function_too():
    fun = pickle.loads(pickle.dumps(SumOfSquares(decay, slopes)))
    assert fun(START, OUTLIERS) == pytest.approx(np.sum(decay(START, OUTLIERS) ** 2), rel=1e-14)
    assert_allclose(minimize(fun, START).x, fit(fun).x, rtol=1e-4)
    assert diagnostics.check_derivatives(fun, START, jac=lambda p: 2 * decay(p) @ slopes(p))


@pytest.mark.parametrize("name", METHODS)
def test_every_method_recognizes_it(name):
    best = least_squares(decay, START, slopes, **TIGHTEST).x
    result = fit(decay, best * 1.01, getattr(scipy_cubic, name))
    assert result.success and result.residuals.shape == (40,)
    assert_allclose(result.x, best, rtol=1e-6)


@pytest.mark.parametrize("name", squares.CURVES)
def test_the_structure_saves_calls_and_all_are_counted(name):
    problem, seen = squares.curve(*squares.CURVES[name], 0), []
    fun = SumOfSquares(lambda p: seen.append(p) or problem.residuals(p))
    result = fit(fun, problem.x0)
    assert result.nfev == len(seen)
    plain = minimize(fun.__call__, problem.x0, method=arc)
    assert result.fun == pytest.approx(plain.fun, rel=1e-10) and result.nfev < 0.7 * plain.nfev


@pytest.mark.parametrize("shape", [lambda r: r.reshape(5, 8), lambda r: [r[:7], r[7:]], list])
def test_residuals_of_any_shape(shape):
    assert np.array_equal(fit(lambda p: shape(decay(p))).x, fit(decay).x)


def test_a_jacobian_in_the_shape_of_the_residuals():
    fun = SumOfSquares(lambda p: decay(p).reshape(5, 8), lambda p: slopes(p).reshape(5, 8, 3))
    assert np.array_equal(fit(fun).x, fit(SumOfSquares(decay, slopes)).x)


def test_large_residuals_gain_their_curvature():
    problem = squares.brown_dennis()
    result = fit(problem.residuals, problem.x0)
    assert result.success and result.fun == pytest.approx(85822.2, abs=0.01) and result.nit < 25


@pytest.mark.parametrize("form", ["none", "dense"])
def test_a_saddle_at_which_the_jacobian_vanishes(form):
    target = np.outer([1.0, 2.0], [3.0, 1.0])

    def jacobian(p):
        return np.hstack([np.kron(np.eye(2), p[2:, None]), np.kron(p[:2, None], np.eye(2))])

    fun = SumOfSquares(
        lambda p: np.outer(p[:2], p[2:]) - target, jacobian if form == "dense" else None
    )
    result = fit(fun, np.zeros(4))
    assert result.success and result.fun < 1e-14


@pytest.mark.parametrize("form", ["found", "pattern", "sparse", "operator"])
def test_a_large_sparse_system(form):
    n = 1000
    problem = squares.broyden_tridiagonal(n)

    def jacobian(x):
        matrix = sparse.diags_array(
            [-np.ones(n - 1), 3 - 4 * x, -2 * np.ones(n - 1)], offsets=[-1, 0, 1]
        )
        return aslinearoperator(matrix) if form == "operator" else matrix

    given = {"found": {}, "pattern": {"jac_sparsity": problem.pattern}}.get(form, {"jac": jacobian})
    result = fit(SumOfSquares(problem.residuals, **given), problem.x0)
    assert result.success and np.abs(problem.residuals(result.x)).max() < 1e-8
    assert result.nfev < (n / 3 if form == "found" else 100)


def test_a_fit_that_may_shift_turn_and_grow():
    problem = squares.bundle_adjustment(8, 40)
    result = fit(problem.residuals, problem.x0)
    peer = least_squares(problem.residuals, result.x, jac_sparsity=problem.pattern, x_scale="jac")
    assert result.success and result.fun <= 2 * peer.cost * (1 + 1e-10)


@pytest.mark.parametrize("form", ["none", "dense"])
@pytest.mark.parametrize("asked", [True, "rss", ("rss", 40), "chi2"])
def test_the_covariance_is_curve_fits(asked, form):
    result = fit(SumOfSquares(decay, JACOBIANS[form]), options={"covariance": asked})
    matrix = curve_fit(
        lambda t, *p: decay(p) + DATA, TIME, DATA, result.x, absolute_sigma=asked == "chi2"
    )[1]
    assert result.covariance.is_reliable
    assert_allclose(result.covariance.matrix, matrix, rtol=1e-4)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_robust_errors_match_the_scatter_of_the_estimates(loss):
    """With 100 data sets, the scatter itself is known to 7%."""
    rng, estimates, errors = np.random.default_rng(1), [], []
    for _ in range(100):
        data = 0.1 * rng.normal(size=80) + 5 * rng.normal(size=80) * (rng.random(80) < 0.1)
        fun = SumOfSquares(np.subtract, lambda p, data: np.ones(80), loss=loss, f_scale=0.2)
        result = fit(fun, [0.1], args=(data,), options={"covariance": True})
        estimates.append(result.x[0])
        errors.append(result.covariance.errors[0])
    assert np.mean(errors) == pytest.approx(np.std(estimates), rel=0.25)


@pytest.mark.parametrize("form", ["none", "dense"])
def test_a_redundant_parameter_is_undetermined(form):
    def merged(p):
        return [p[0] * p[3], p[1], p[2]]

    def jacobian(p):
        return slopes(merged(p))[:, [0, 1, 2, 0]] * [p[3], 1, 1, p[0]]

    fun = SumOfSquares(lambda p: decay(merged(p)), jacobian if form == "dense" else None)
    report = fit(fun, [1, 1, 1, 1.5], options={"covariance": True}).covariance
    assert report.undetermined == (0, 3)
    expected = fit(decay, options={"covariance": True}).covariance.errors
    assert_allclose(report.errors[1:3], expected[1:], rtol=1e-4)


def test_shares_that_sum_to_one():
    rng = np.random.default_rng(1)
    matrix, basis = rng.random((30, 3)), np.array([[1.0, 0], [0, 1], [-1, -1]])
    data = matrix @ [0.2, 0.3, 0.5] + 0.01 * rng.normal(size=30)
    reduced = matrix @ basis
    best = [0, 0, 1] + basis @ np.linalg.lstsq(reduced, data - matrix[:, 2], rcond=None)[0]
    variance = np.sum((matrix @ best - data) ** 2) / 28
    rows = LinearConstraint(np.ones(3), 1, 1)
    result = fit(lambda x: matrix @ x - data, constraints=rows, options={"covariance": "rss"})
    assert result.success and result.covariance.is_reliable
    assert_allclose(result.x, best, rtol=1e-8)
    expected = variance * basis @ np.linalg.inv(reduced.T @ reduced) @ basis.T
    assert_allclose(result.covariance.matrix, expected, rtol=1e-4)


def test_bounds_and_kept_rows_are_never_crossed():
    def residuals(x):
        assert x[:2] @ x[:2] <= 1 and x[2] == 0.5 and x[3] <= 1
        return x - [3, 4, 1, 2]

    disc = NonlinearConstraint(lambda x: x[:2] @ x[:2], -np.inf, 1, keep_feasible=True)
    bounds = Bounds([-2, -2, 0.5, 0], [2, 2, 0.5, 1])
    result = fit(residuals, [0, 0, 0.5, 0], bounds=bounds, constraints=disc)
    assert result.success
    assert_allclose(result.x, [0.6, 0.8, 0.5, 1], rtol=1e-6)


def test_derivatives_of_the_sum_are_used_if_given():
    derivatives = {"jac": lambda p: 2 * decay(p) @ slopes(p)}
    expected = fit(decay, options={"covariance": True})
    result = fit(decay, options={"covariance": True}, **derivatives)
    assert "jac_scheme" not in result and np.array_equal(result.residuals, decay(result.x))
    assert_allclose(result.covariance.errors, expected.covariance.errors, rtol=1e-3)


def test_noisy_residuals():
    result = fit(lambda p: decay(p) + 1e-6 * np.sin(1e12 * p.sum() * np.arange(1, 41)))
    assert result.success and 0 < result.noise < 1e-5
    assert_allclose(result.x, fit(decay).x, rtol=1e-3)


def test_a_model_that_reads_a_table():
    grid = np.linspace(0, 20, 200)

    def tabled(p):
        return p[0] * np.interp(p[1] * TIME, grid, np.exp(-grid)) + p[2] - DATA

    result, smooth = (fit(each, options={"covariance": True}) for each in (tabled, decay))
    assert result.success and (abs(result.x - smooth.x) < 0.2 * smooth.covariance.errors).all()
    assert_allclose(result.covariance.errors, smooth.covariance.errors, rtol=0.1)


@pytest.mark.parametrize("maxfun", [0, 1, 3, 12, 30])
def test_maxfun_counts_the_residuals(maxfun):
    result = fit(decay, options={"maxfun": maxfun, "covariance": True})
    assert result.status == 1 and result.nfev <= maxfun
    assert not maxfun or np.array_equal(result.residuals, decay(result.x))


def test_workers_change_nothing():
    assert np.array_equal(fit(decay, options={"workers": map}).x, fit(decay).x)


@pytest.mark.parametrize("loss", ["linear", "arctan"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_start_that_is_not_finite(value, loss):
    result = fit(SumOfSquares(lambda p: np.append(decay(p), value), loss=loss))
    assert result.status == 6 and "at x0" in result.message


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ((lambda p: decay(p)[: 39 + (p[0] == 1)],), ValueError, "residuals returned 39 values"),
        ((lambda p: decay(p) + 1j,), TypeError, "residuals has an imaginary part"),
        ((lambda p: [],), ValueError, "residuals returned no values"),
        ((decay, lambda p: slopes(p).T), ValueError, r"jac of residuals has shape \(3, 40\)"),
        (
            (decay, lambda p: aslinearoperator(slopes(p).T)),
            ValueError,
            "jac of residuals has shape",
        ),
        ((decay, None, np.ones((3, 40))), ValueError, "jac_sparsity of residuals has shape"),
        ((decay, "exact"), ValueError, "jac is 'exact'"),
        ((decay, None, None, "l1"), ValueError, "loss is 'l1'"),
        ((decay, None, None, "huber", 0), ValueError, "f_scale is 0"),
        ((DATA,), TypeError, "residuals is"),
    ],
)
def test_bad_input(arguments, error, text):
    with pytest.raises(error, match=text):
        fit(SumOfSquares(*arguments))


def test_rss_needs_its_count_for_a_plain_function():
    with pytest.raises(ValueError, match="covariance is 'rss'"):
        minimize(np.linalg.norm, START, method=arc, options={"covariance": "rss"})
