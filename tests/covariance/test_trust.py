"""A covariance that may be wrong must say so, and its calls must obey the run's limits."""

import math
import pickle
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize

from scipy_cubic import arc, gradient_descent
from scipy_cubic._covariance.estimate import estimate_covariance
from scipy_cubic._derivatives.point import Point
from scipy_cubic._problem.problem import read_problem
from scipy_cubic._problem.status import SUCCESS

from ..problems import likelihoods as models
from ..problems.likelihoods import Likelihood
from .test_errors import ESTIMATE, LOGIT, RTOL, fit, with_and_without_jac


def at(model, x, has_jac):
    """Return the covariance at `x`, as if a run had reported a success there."""
    x = np.array(x, float)
    jac = model.jac if has_jac else None
    problem = read_problem(model.fun, x, (), jac, None, None, None, (), None, {"covariance": True})
    point = Point(x, model.fun(x))
    point.g, point.optimality = model.jac(x), 0.0
    with np.errstate(all="ignore"):
        return estimate_covariance(problem, point, SUCCESS, np.ones(x.size), 1e-15 * abs(point.f))


def beside_a_parabola(fun, slope):
    return Likelihood(
        lambda x: 1 + x[0] ** 2 / 2 + fun(x[1]), lambda x: np.array([x[0], slope(x[1])]), None
    )


@with_and_without_jac
@pytest.mark.parametrize(
    ("fun", "slope"),
    [
        (lambda t: t**2 + abs(t), lambda t: 2 * t + np.sign(t)),
        (lambda t: t**2 + abs(t) / 100, lambda t: 2 * t + np.sign(t) / 100),
        (lambda t: -(t**2), lambda t: -2 * t),
    ],
    ids=["kink", "slight kink", "saddle"],
)
def test_a_kink_or_a_saddle_is_not_taken_for_an_error_bar(fun, slope, has_jac):
    found = at(beside_a_parabola(fun, slope), [0, 0], has_jac)
    assert not found.is_reliable and not found.undetermined and "kink" in found.reasons[0]
    assert found.errors[0] == pytest.approx(1)


@with_and_without_jac
@pytest.mark.parametrize("t", [0.0, 1e-8, 1e-4])
def test_a_quartic_minimum_has_no_error_bar(t, has_jac):
    found = at(beside_a_parabola(lambda t: t**4, lambda t: 4 * t**3), [0, t], has_jac)
    assert found.undetermined == (1,)


@with_and_without_jac
def test_a_point_that_is_not_the_minimizer(has_jac):
    found = at(beside_a_parabola(lambda t: t**2 / 2, lambda t: t), [0, 0.5], has_jac)
    assert found.reasons == ("x is 0.5 standard errors away from the minimizer.",)


@with_and_without_jac
def test_a_redundant_variable_does_not_hide_at_a_bound(has_jac):
    model = Likelihood(lambda x: (x.sum() - 1) ** 2, lambda x: np.full(2, 2 * x.sum() - 2), [0, 1])
    found = fit(model, has_jac, bounds=[(0, 2)] * 2).covariance
    assert not found.is_reliable and "x[0]" in found.reasons[0]


def test_a_jac_that_is_off_by_a_factor():
    found = at(LOGIT._replace(jac=lambda x: 1.1 * LOGIT.jac(x)), ESTIMATE, True)
    assert "Check jac" in found.reasons[0]


@pytest.mark.parametrize("level", [1e-9, 1e-7, 1e-5, 1e-3, 1e-1])
def test_with_noise_it_is_right_or_says_that_it_may_not_be(level):
    def noisy(x):
        return LOGIT.fun(x) + level * np.random.default_rng(zlib.crc32(x.tobytes())).normal()

    found = at(LOGIT._replace(fun=noisy), ESTIMATE, False)
    assert found.is_reliable or level > 1e-6
    assert not found.is_reliable or level < 1e-2
    if found.is_reliable:
        assert_allclose(found.errors, LOGIT.errors(ESTIMATE), rtol=0.01)


@with_and_without_jac
def test_steps_retreat_from_the_edge_of_the_domain(has_jac):
    def walled(edge):
        return beside_a_parabola(
            lambda t: 2 * t**2 if t <= edge else np.nan, lambda t: 4 * t if t <= edge else np.nan
        )

    found = at(walled(1e-6 if has_jac else 1e-4), [0, 0], has_jac)
    assert found.is_reliable
    assert_allclose(found.errors, [1, 0.5], rtol=RTOL)
    found = at(walled(0.0), [0, 0], has_jac)
    assert not found.is_reliable and np.isnan(found.errors[1])


def test_an_overflow_beside_x_does_not_cost_the_result():
    model = beside_a_parabola(lambda t: math.exp(1e6 * bool(t)), lambda t: 0.0)
    assert "not finite" in at(model, [0, 0], False).reasons[0]


def test_a_failed_run_is_not_reliable():
    def stop(x):
        raise StopIteration

    model = LOGIT._replace(x0=np.zeros(4))
    found = fit(model, options={"maxiter": 1}).covariance
    assert found.reasons[0] == "The run did not succeed." and np.isfinite(found.errors).all()
    for result in fit(model, callback=stop), fit(model._replace(fun=lambda x: np.nan)):
        assert not result.covariance.is_reliable and np.isnan(result.covariance.matrix).all()


@with_and_without_jac
def test_calls_are_counted_and_limited(has_jac):
    calls = []

    def counted(name):
        return lambda x: calls.append(name) or getattr(LOGIT, name)(x)

    model = Likelihood(counted("fun"), counted("jac"), np.zeros(4))
    plain = fit(model, has_jac, options={"covariance": False})
    assert "covariance" not in plain
    calls.clear()
    result = fit(model, has_jac)
    assert np.array_equal(result.x, plain.x) and result.nfev == calls.count("fun") > plain.nfev
    assert not has_jac or result.njev == calls.count("jac") > plain.njev

    limit = max(plain.nfev, plain.njev) + 2
    calls.clear()
    result = fit(model, has_jac, options={"maxfun": limit})
    assert result.success and max(calls.count("fun"), calls.count("jac")) <= limit
    assert "maxfun" in result.covariance.reasons[0]


@pytest.mark.parametrize("count", [2, 3])
def test_a_joint_function_is_called_no_more_than_promised(count):
    model = models.decays(np.random.default_rng(0), count)
    model = Likelihood(lambda x, model=model: (model.fun(x), model.jac(x)), True, model.x0)
    calls = [fit(model, options={"covariance": each}).nfev for each in (False, True)]
    assert calls[1] - calls[0] <= 4 * 2 * count + 20


@with_and_without_jac
def test_workers_take_the_calls_and_change_no_bit(has_jac):
    sizes = []

    def workers(function, items):
        sizes.append(len(items))
        return map(function, items)

    plain = fit(LOGIT, has_jac, options={"workers": workers, "covariance": False})
    in_run = sum(sizes)
    result = fit(LOGIT, has_jac, options={"workers": workers})
    assert sum(sizes) - 2 * in_run == result.nfev + result.njev - plain.nfev - plain.njev
    assert np.array_equal(result.covariance.matrix, fit(LOGIT, has_jac).covariance.matrix)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"options": {"covariance": "chisq"}}, "covariance is 'chisq'"),
        ({"options": {"covariance": 0.5}}, "covariance is 0.5"),
        ({"options": {"covariance": ("rss", 2.5)}}, "count in covariance"),
        ({"x0": np.zeros(501)}, "500 without"),
        ({"x0": np.zeros(2001), "jac": np.ones_like}, "2,000 are possible"),
        (
            {"method": gradient_descent, "options": {"covariance": True, "projection": abs}},
            "projection",
        ),
    ],
)
def test_refusals_come_before_any_call(arguments, message):
    usual = {"x0": [1.0], "method": arc, "options": {"covariance": True}}
    with pytest.raises(ValueError, match=message):
        minimize(lambda x: 1 / 0, **usual | arguments)


def test_it_prints_as_a_table_and_can_be_pickled():
    model = Likelihood(lambda x: 2 * (x[0] - 3) ** 2 + x[1], None, [0.0, 1, 7])
    result = fit(model, False, bounds=[(None, None), (0, 2), (None, None)])
    data = pickle.dumps(result)
    assert b"scipy_cubic._covariance.report" in data
    lines = str(pickle.loads(data).covariance).splitlines()
    assert [" ".join(line.split()) for line in lines[:5]] == [
        "estimate error correlation",
        "x[0] 3 0.5 1.00 0.00 nan",
        "x[1] 0 0 0.00 1.00 nan at a bound",
        "x[2] 7 inf nan nan nan undetermined",
        "Not reliable.",
    ]
    assert "x[2]" in lines[5] and "estimate" in str(result)


def test_hess_inv_inverts_the_measured_matrix_and_not_the_one_that_steadied_the_steps():
    # Its negative eigenvalue is within the precision of differences, so the steps raise it.
    matrix = np.array([[1.0, 1.0], [1.0, 1.0 - 1e-8]])
    options = {"maxiter": 1}
    model = Likelihood(lambda x: x @ matrix @ x / 2, lambda x: matrix @ x, np.zeros(2))
    result = fit(model, hess="2-point", options=options)
    assert_allclose(result.hess, matrix, rtol=1e-12)
    assert_allclose(result.hess_inv, np.linalg.inv(matrix), rtol=1e-3)


@with_and_without_jac
def test_a_redundant_variable_does_not_hide_at_a_row(has_jac):
    model = Likelihood(lambda x: (x.sum() - 1) ** 2 / 2, lambda x: np.full(2, x.sum() - 1), [-1, 0])
    found = fit(model, has_jac, constraints=LinearConstraint([1, 0], 0, np.inf)).covariance
    assert not found.is_reliable


def test_one_wrong_entry_of_jac_among_a_hundred():
    factors = 1.0 + (np.arange(100) == 37)
    model = Likelihood(lambda x: np.cosh(x - 1).sum(), lambda x: factors * np.sinh(x - 1), None)
    assert "Check jac" in at(model, np.ones(100), True).reasons[0]
    right = at(model._replace(jac=lambda x: np.sinh(x - 1)), np.ones(100), True)
    assert right.is_reliable
    assert_allclose(right.errors, 1, rtol=RTOL)


@pytest.mark.parametrize("seed", range(8))
def test_a_redundant_variable_does_not_hide_among_huge_errors(seed):
    rng = np.random.default_rng(seed)
    model = models.logit(rng, models.design(rng, 6, rows=40, correlation=0.99999)).through(
        lambda p: np.append(p[:5], p[5] * p[6]),
        lambda p: np.vstack([np.eye(5, 7), [0, 0, 0, 0, 0, p[6], p[5]]]),
        [0.0, 0, 0, 0, 0, 0.05, 2],
    )
    assert not fit(model).covariance.is_reliable


def test_noise_in_fun_does_not_spoil_the_errors_from_an_exact_jac():
    def noisy(x):
        return LOGIT.fun(x) + 1e-2 * np.random.default_rng(zlib.crc32(x.tobytes())).normal()

    result = fit(LOGIT._replace(fun=noisy, x0=np.zeros(4)))
    assert result.covariance.is_reliable
    assert_allclose(result.covariance.errors, LOGIT.errors(result.x), rtol=RTOL)
