"""Standard errors against exact Hessians and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from scipy.sparse.linalg import aslinearoperator

import scipy_cubic
from scipy_cubic import arc

from ..problems import likelihoods as models
from ..problems.likelihoods import Likelihood, design

with_and_without_jac = pytest.mark.parametrize("has_jac", [False, True])
# Second differences keep half the digits of a value near 100, and correlations cost some more.
RTOL = 1e-4


def fit(model, has_jac=True, method=arc, options=(), **arguments):
    jac = model.jac if has_jac else None
    options = {"covariance": True, **dict(options)}
    return minimize(model.fun, model.x0, jac=jac, method=method, options=options, **arguments)


def logit(n=4):
    """Return a likelihood that starts at its estimate."""
    rng = np.random.default_rng(0)
    model = models.logit(rng, design(rng, n, rows=200))
    return model._replace(x0=minimize(model.fun, model.x0, jac=model.jac, tol=1e-10).x)


LOGIT = logit()
ESTIMATE = LOGIT.x0
FITS = {
    "weibull": lambda rng: models.weibull(rng, design(rng, 3)),
    "many": lambda rng: models.poisson(rng, design(rng, 25, rows=100)),
    "collinear": lambda rng: models.probit(rng, design(rng, 5, correlation=0.9999)),
    "decays": lambda rng: models.decays(rng, 2),
    "calendar": models.calendar_trend,
    "raw units": lambda rng: models.raw_units(rng)._replace(x0=np.array([1, 1e-3, 1e-6, 1e2])),
}


@with_and_without_jac
@pytest.mark.parametrize("name", FITS)
def test_the_covariance_is_the_inverse_of_the_exact_hessian(name, has_jac):
    model = FITS[name](np.random.default_rng(0))
    result = fit(model, has_jac)
    found, errors = result.covariance, model.errors(result.x)
    assert found.is_reliable and found.source == ("jac" if has_jac else "fun")
    assert_allclose(found.errors, errors, rtol=RTOL)
    assert_allclose(
        found.correlation, model.covariance(result.x) / np.outer(errors, errors), atol=RTOL
    )
    assert np.array_equal(found.matrix, found.matrix.T)
    assert np.abs(found.errors / errors - 1).max() < 30 * found.accuracy + 1e-7


METHODS = sorted(
    set(scipy_cubic.__all__) - {"diagnostics", "subproblem", "for_shgo", "SumOfSquares"}
)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_serves_it(name):
    errors = fit(LOGIT, method=getattr(scipy_cubic, name)).covariance.errors
    assert_allclose(errors, LOGIT.errors(ESTIMATE), rtol=RTOL)


@pytest.mark.parametrize(
    "second",
    [
        {"hess": LOGIT.hess},
        {"hess": lambda x: sparse.csr_array(LOGIT.hess(x))},
        {"hess": lambda x: aslinearoperator(LOGIT.hess(x))},
        {"hessp": lambda x, v: LOGIT.hess(x) @ v},
    ],
)
def test_a_supplied_hessian_gives_all_digits(second):
    result = fit(LOGIT, **second)
    assert result.covariance.source == "hess"
    assert_allclose(result.covariance.errors, LOGIT.errors(result.x), rtol=1e-12)


@with_and_without_jac
@pytest.mark.parametrize("factor", [1.03, np.nan])
@pytest.mark.filterwarnings("ignore:The Hessian from hess")
def test_an_approximate_hessian_is_not_believed(has_jac, factor):
    found = fit(LOGIT, has_jac, hess=lambda x: factor * LOGIT.hess(x)).covariance
    assert found.is_reliable and found.source != "hess"
    assert_allclose(found.errors, LOGIT.errors(ESTIMATE), rtol=RTOL)


@with_and_without_jac
def test_a_chi_square_and_a_sum_of_squares_agree_with_linear_regression(has_jac):
    time = np.arange(12.0)
    y = 3 + time / 2 + np.sin(time**2)
    matrix = np.vander(time, 2)
    squares = Likelihood(
        lambda b: np.sum((matrix @ b - y) ** 2), lambda b: 2 * (matrix @ b - y) @ matrix, [0, 0]
    )
    line = stats.linregress(time, y)
    found = fit(squares, has_jac, options={"covariance": ("rss", 12)}).covariance
    assert found.is_reliable
    assert_allclose(found.errors, [line.stderr, line.intercept_stderr], rtol=1e-6)
    found = fit(squares, has_jac, options={"covariance": "chi2"}).covariance
    assert_allclose(found.matrix, np.linalg.inv(matrix.T @ matrix), rtol=1e-6)
    found = fit(squares, has_jac, options={"covariance": ("rss", 2)}).covariance
    assert "more observations" in found.reasons[0] and np.isnan(found.errors).all()


@with_and_without_jac
def test_variables_at_a_bound_are_held_and_no_call_leaves_the_box(has_jac):
    lower = ESTIMATE + np.array([0.2, -9, -9, 0])
    upper = ESTIMATE + np.array([9, 9, 9, 0])

    def inside(function):
        return lambda x: function(x) if (lower <= x).all() and (x <= upper).all() else 1 / 0

    model = Likelihood(inside(LOGIT.fun), inside(LOGIT.jac), ESTIMATE)
    result = fit(model, has_jac, bounds=np.c_[lower, upper])
    assert result.covariance.is_reliable and result.covariance.at_bound == (0, 3)
    expected = LOGIT.covariance(result.x, np.eye(4)[1:3])
    assert_allclose(result.covariance.matrix, expected, rtol=RTOL)

    lower, upper = ESTIMATE - 1e-3, ESTIMATE + 1e-3
    found = fit(model, has_jac, bounds=np.c_[lower, upper]).covariance
    assert found.is_reliable and not found.at_bound
    assert_allclose(found.errors, LOGIT.errors(ESTIMATE), rtol=RTOL)


def test_at_a_vertex_nothing_varies():
    found = fit(LOGIT, bounds=np.c_[ESTIMATE + 1, ESTIMATE + 2]).covariance
    assert found.is_reliable and found.at_bound == (0, 1, 2, 3) and not found.matrix.any()
    assert np.array_equal(found.correlation, np.eye(4))


@with_and_without_jac
def test_shares_that_sum_to_one_have_the_multinomial_covariance(has_jac):
    counts = np.array([12.0, 40, 148])
    model = Likelihood(lambda p: -counts @ np.log(p), lambda p: -counts / p, np.full(3, 1 / 3))
    # The second row repeats the first, and the third is not active.
    rows = LinearConstraint([[1, 1, 1], [2, 2, 2], [1, 0, 0]], [1, 2, 0], [1, 2, 0.5])
    found = fit(model, has_jac, bounds=[(1e-6, 1)] * 3, constraints=rows).covariance
    shares = counts / 200
    assert found.is_reliable
    assert_allclose(found.matrix, (np.diag(shares) - np.outer(shares, shares)) / 200, rtol=RTOL)


@with_and_without_jac
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"keep_feasible": True},
        {"jac": lambda x: 2 * x},
        {"jac": lambda x: 2 * x, "hess": lambda x, y: 2 * y[0] * np.eye(4)},
    ],
)
def test_the_curvature_of_an_active_row_counts(has_jac, more):
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, ESTIMATE @ ESTIMATE / 4, **more)
    result = fit(LOGIT._replace(x0=ESTIMATE / 3), has_jac, hess=LOGIT.hess, constraints=ball)
    x = result.x
    hessian = LOGIT.hess(x) - LOGIT.jac(x) @ x / (x @ x) * np.eye(4)
    z = linalg.null_space(x[None])
    expected = z @ np.linalg.inv(z.T @ hessian @ z) @ z.T
    assert result.covariance.is_reliable
    assert (result.covariance.source == "hess") == ("hess" in more)
    assert_allclose(result.covariance.errors, np.sqrt(expected.diagonal()), rtol=RTOL)


# In each, the likelihood's last parameter is a function of the last two variables.
REDUNDANT = {
    "sum": (lambda a, b: a + 3 * b, lambda a, b: [1, 3]),
    "product": (lambda a, b: a * b, lambda a, b: [b, a]),
    "ratio": (lambda a, b: a / b, lambda a, b: [1 / b, -a / b**2]),
}


@with_and_without_jac
@pytest.mark.parametrize("tol", [None, 1e-4])
@pytest.mark.parametrize("name", REDUNDANT)
def test_undetermined_variables_leave_the_other_errors_right(name, tol, has_jac):
    last, slopes = REDUNDANT[name]
    model = LOGIT.through(
        lambda p: np.append(p[:3], last(*p[3:])),
        lambda p: np.vstack([np.eye(3, 5), [0, 0, 0, *slopes(*p[3:])]]),
        [0.0, 0, 0, 1, 2],
    )
    found = fit(model, has_jac, tol=tol).covariance
    assert found.undetermined == (3, 4) and not found.is_reliable
    assert_allclose(found.errors, [*LOGIT.errors(ESTIMATE)[:3], np.inf, np.inf], rtol=RTOL)
    assert np.isnan(found.correlation[3]).all()


@with_and_without_jac
def test_many_undetermined_variables_are_found_within_the_promised_gradients(has_jac):
    model = logit(12)
    twice = np.hstack([np.eye(12), np.eye(12, 4)])
    wide = model.through(lambda p: twice @ p, lambda p: twice, np.append(model.x0, np.zeros(4)))
    result = fit(wide, has_jac)
    assert result.covariance.undetermined == (0, 1, 2, 3, 12, 13, 14, 15)
    assert_allclose(result.covariance.errors[4:12], model.errors(model.x0)[4:], rtol=RTOL)
    assert result.njev - fit(wide, has_jac, options={"covariance": False}).njev <= 4 * 16 + 20


@pytest.mark.parametrize("is_constrained", [False, True])
def test_95_percent_intervals_cover_the_truth_at_that_rate(is_constrained):
    """Poisson counts with a log-linear rate, whose coefficients may be known to be on a circle."""
    rng = np.random.default_rng(0)
    matrix, truth, trials = design(rng, 3, rows=150), np.array([1.0, 0.3, -0.4]), 200
    circle = NonlinearConstraint(lambda b: b[1:] @ b[1:], 0.25, 0.25, lambda b: 2 * b * [0, 1, 1])
    scores = []
    for y in rng.poisson(np.exp(matrix @ truth), (trials, len(matrix))):
        model = Likelihood(
            lambda b, y=y: np.sum(np.exp(matrix @ b) - y * (matrix @ b)),
            lambda b, y=y: (np.exp(matrix @ b) - y) @ matrix,
            truth,
        )
        result = fit(model, constraints=[circle] * is_constrained, tol=1e-4)
        assert result.covariance.is_reliable
        scores.append((result.x - truth) / result.covariance.errors)
    # Each limit is three standard deviations of its statistic.
    rates = np.mean(np.abs(scores) < stats.norm.ppf(0.975), axis=0)
    assert_allclose(rates, 0.95, atol=3 * np.sqrt(0.95 * 0.05 / trials))
    assert_allclose(np.std(scores, axis=0), 1, atol=3 / np.sqrt(2 * trials))


def test_ordinary_spellings_and_use_as_a_matrix():
    def errors(value):
        return fit(LOGIT, options={"covariance": value}).get("covariance")

    assert errors(0) is None
    found = errors(1)
    assert_allclose(np.diag(found), LOGIT.errors(ESTIMATE) ** 2, rtol=RTOL)
    assert found[0, 1] == found.matrix[0, 1]
    assert_allclose(np.asarray(errors("Chi2")), 2 * found.matrix, rtol=RTOL)
