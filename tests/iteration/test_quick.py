"""A loose ftol costs less, and still keeps its promise."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from scipy_cubic import arc

from .. import disguises

QUICK = {"ftol": 1e-8, "check_curvature": False}
FENCES = [None, "bounds", "constraint"]


def excess(seed, result, units=1.0):
    """Return how far the value is above the known minimum, in units of ftol's own."""
    model, best = disguises.solved_model(seed)
    return (model.fun(result.x / units) - model.fun(best)) / max(1.0, abs(result.fun))


def calls(result):
    return result.nfev + result.njev * ("jac_scheme" not in result)


@pytest.mark.parametrize("fence", FENCES)
@pytest.mark.parametrize("given", [0, 1, 2])
def test_asking_for_less_costs_less(given, fence):
    totals = np.zeros(3)
    for seed in range(5):
        trial = disguises.in_units(seed, given=given, fence=fence)
        results = [trial.solve(arc, **each) for each in ({}, {"ftol": 1e-5}, QUICK)]
        totals += list(map(calls, results))
        for result, ftol in zip(results[1:], (1e-5, 1e-8), strict=True):
            assert result.success and excess(seed, result) <= ftol
    assert totals[1] < totals[0] and totals[2] < totals[0]


@pytest.mark.parametrize("fence", FENCES)
@pytest.mark.parametrize("given", [0, 1])
@pytest.mark.parametrize("seed", range(5))
def test_no_false_success_in_odd_units(seed, given, fence):
    size = disguises.solved_model(seed)[1].size
    units = 10 ** np.random.default_rng(seed).uniform(-5, 5, size)
    result = disguises.in_units(seed, units, given=given, fence=fence).solve(arc, **QUICK)
    assert not result.success or excess(seed, result, units) <= 100 * QUICK["ftol"]


@pytest.mark.parametrize("n", [3, 30, 300])
def test_a_valley_that_the_quasi_newton_model_has_missed(n):
    """Its slope is 1e-4 of the others, so the model promises 1e-8 there, where 5e-5 is left."""
    curvatures = np.append(np.linspace(1, 2, n - 1), 1e-4)
    v = np.sin(np.arange(1.0, n + 1))
    turn = np.eye(n) - 2 * np.outer(v, v) / (v @ v)
    matrix = turn * curvatures @ turn
    arguments = {"jac": lambda x: matrix @ x, "method": arc, "options": QUICK}
    result = minimize(lambda x: x @ matrix @ x / 2, turn @ np.ones(n), **arguments)
    assert result.success and result.fun <= 100 * QUICK["ftol"]


@pytest.mark.parametrize("rows", [(), LinearConstraint([1, 1, 0], ub=1)])
def test_a_variable_in_huge_units_that_starts_at_zero(rows):
    target, units = np.array([0.2, 0.3, 1.0]), np.array([1, 1, 1e7])
    result = minimize(
        lambda x: np.sum(np.cosh(x / units - target)),
        [0.5, -0.5, 0],
        jac=lambda x: np.sinh(x / units - target) / units,
        constraints=rows,
        method=arc,
        options=QUICK,
    )
    assert result.success and result.fun <= 3 * (1 + 100 * QUICK["ftol"])


def test_a_start_on_a_maximum_is_left():
    result = minimize(lambda x: np.cos(x).sum(), [0, 0], method=arc, options=QUICK)
    assert result.success and result.fun < 2 - 1


@pytest.mark.parametrize("units", [1.0, 1e5])
@pytest.mark.parametrize("has_jac", [False, True])
def test_starts_that_stand_for_zero(has_jac, units):
    target = units * np.array([1.0, -2.0, 3.0, 0.5])
    result = minimize(
        lambda x: 1e3 + np.sum((x - target) ** 2) / units**2,
        [1e-16, target[1], 1e-16, target[3]],
        jac=(lambda x: 2 * (x - target) / units**2) if has_jac else None,
        method=arc,
        options=QUICK,
    )
    assert result.success and result.fun <= 1e3 * (1 + 100 * QUICK["ftol"])
