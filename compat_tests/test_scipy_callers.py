"""SciPy's own callers of a local method, each against its answer with its default method."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from scipy_cubic import arc, for_shgo, gradient_descent, trust_region

from .spy import Spy

BOUNDS = [(-2.0, 2.0), (-0.1, 1.5)]
# Cuts off the minimizer of `camel` within `BOUNDS`.
DISC = optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 0.25)


def camel(x):
    """The six-hump camel, whose second global minimizer `BOUNDS` leaves out."""
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def assert_same_minimum(ours, theirs, atol=1e-4):
    assert ours.success and theirs.success
    assert_allclose(ours.x, theirs.x, atol=atol)
    assert_allclose(ours.fun, theirs.fun, atol=atol / 10)


@pytest.mark.parametrize("local", [{"bounds": BOUNDS}, {"bounds": BOUNDS, "constraints": DISC}])
def test_basinhopping(local):
    def run(**method):
        return optimize.basinhopping(
            camel, [1.7, 1.0], 20, stepsize=1.0, minimizer_kwargs=local | method, seed=0
        )

    ours = run(method=arc)
    assert ours.minimization_failures == 0
    assert_same_minimum(ours, run(tol=1e-10))


def test_dual_annealing():
    spy = Spy()
    local = {"method": spy, "bounds": BOUNDS}
    ours = optimize.dual_annealing(camel, BOUNDS, maxiter=50, minimizer_kwargs=local, seed=0)
    spy.assert_all_succeeded()
    assert_same_minimum(ours, optimize.dual_annealing(camel, BOUNDS, maxiter=50, seed=0))


@pytest.mark.parametrize("constraints", [None, DISC])
@pytest.mark.parametrize("sampling", ["simplicial", "sobol"])
def test_shgo(sampling, constraints):
    def run(**local):
        return optimize.shgo(
            camel, BOUNDS, constraints=constraints, n=64, sampling_method=sampling, **local
        )

    spy = Spy()
    ours = run(minimizer_kwargs={"method": for_shgo(spy)})
    spy.assert_all_succeeded()
    assert_same_minimum(ours, run())


def test_shgo_keeps_each_search_in_its_basin():
    def eggholder(x):
        a, b = x[0], x[1] + 47
        return -b * np.sin(np.sqrt(abs(a / 2 + b))) - a * np.sin(np.sqrt(abs(a - b)))

    def run(**local):
        return optimize.shgo(eggholder, [(-512, 512)] * 2, n=64, sampling_method="sobol", **local)

    assert_same_minimum(run(minimizer_kwargs={"method": for_shgo(arc)}), run())


@pytest.mark.parametrize("method", [trust_region, gradient_descent])
def test_shgo_with_the_other_methods(method):
    ours = optimize.shgo(camel, BOUNDS, minimizer_kwargs={"method": for_shgo(method, gtol=1e-6)})
    assert_same_minimum(ours, optimize.shgo(camel, BOUNDS))


def test_shgo_passes_on_derivatives_args_and_the_adapters_options():
    spy = Spy()
    result = optimize.shgo(
        lambda x, c: optimize.rosen(x - c),
        [(0, 3)] * 2,
        args=(0.25,),
        minimizer_kwargs={"method": for_shgo(spy, gtol=1e-9)},
        options={
            "jac": lambda x, c: optimize.rosen_der(x - c),
            "hess": lambda x, c: optimize.rosen_hess(x - c),
        },
    )
    assert_allclose(result.x, 1.25)
    spy.assert_all_succeeded()
    assert all(each.nhev > 0 and "gtol=1e-09" in each.message for each in spy.results)


@pytest.mark.skipif(
    "polish : {bool, callable}" not in inspect.getdoc(optimize.differential_evolution),
    reason="polish takes a callable from SciPy 1.17",
)
@pytest.mark.parametrize("constraints", [(), DISC])
def test_differential_evolution(constraints):
    def run(**settings):
        return optimize.differential_evolution(
            camel, BOUNDS, constraints=constraints, seed=0, **settings
        )

    assert_same_minimum(run(polish=arc), run(polish=False, tol=1e-13), atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_solution_violates_no_inequality_even_by_rounding(seed):
    """`differential_evolution` reports any violation by the polished point as a failure."""
    rng = np.random.default_rng(seed)
    target, rows = 3 * rng.standard_normal(6), rng.standard_normal((5, 6))
    constraints = [
        optimize.LinearConstraint(rows[1:], -0.3, 0.2),
        optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 0.7),
        optimize.LinearConstraint(rows[0], 0.0, 0.0),
    ]
    result = optimize.minimize(
        lambda x: ((x - target) ** 2).sum(),
        np.zeros(6),
        bounds=[(-0.5, 0.5)] * 6,
        constraints=constraints,
        method=arc,
    )
    assert result.success and result.constr_violation < 1e-12
    assert np.min(constraints[0].residual(result.x)) >= 0 and result.x @ result.x <= 0.7


def test_stats_fit():
    sample = stats.gamma.rvs(3.0, scale=2.0, size=500, random_state=0)
    bounds = {"a": (0.1, 20), "scale": (0.1, 20)}
    ours = stats.fit(stats.gamma, sample, bounds, guess={"a": 1, "scale": 1}, optimizer=arc)
    assert ours.success
    assert_allclose(ours.params, stats.gamma.fit(sample, floc=0), rtol=1e-6)
