"""Walls, plateaus, tiny units, kinks, noise and minimizers at infinity, with known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    linprog,
    minimize,
    rosen,
    rosen_der,
)

from scipy_cubic import arc, augmented_lagrangian, trust_region

from .regularized import each_bounded_method, each_method

STARTS = [(0.1, 0.6), (0.1, 0.8), (0.5, 0.1), (0.0, 0.0)]


def walled(x):
    return 1e10 if x[0] + x[1] > 1 else (x[0] - 0.6) ** 2 + (x[1] - 0.9) ** 2


@each_method
@pytest.mark.parametrize("x0", STARTS)
def test_a_penalty_constant_is_named_as_a_jump(method, x0):
    result = minimize(walled, x0, method=method)
    assert result.fun <= walled(x0)
    assert result.fun == pytest.approx(0.125) if result.success else "jump" in result.message


@each_bounded_method
@pytest.mark.parametrize("x0", STARTS)
def test_a_wall_that_is_also_a_constraint(method, x0):
    result = minimize(walled, x0, method=method, constraints=LinearConstraint([1, 1], ub=1))
    assert result.success
    assert_allclose(result.x, [0.35, 0.65], rtol=1e-6)


@each_method
def test_a_start_on_a_plateau(method):
    result = minimize(walled, [0.5, 0.9], method=method)
    assert result.status == 2
    assert "constant near x0" in result.message


@each_bounded_method
@pytest.mark.parametrize("bounds", [None, [(0, None)] * 2])
def test_a_decay_in_picoseconds(method, bounds):
    t = np.linspace(0, 5e-12, 40)

    def misfit(p):
        with np.errstate(all="ignore"):
            return np.sum((p[0] * np.exp(-t / p[1]) - 5 * np.exp(-t / 1e-12)) ** 2)

    result = minimize(misfit, [3, 2e-12], method=method, bounds=bounds)
    assert result.success
    assert_allclose(result.x, [5, 1e-12], rtol=1e-6)


@each_bounded_method
def test_least_absolute_deviations_reach_the_linear_program(method):
    rng = np.random.default_rng(3)
    design = rng.standard_normal((120, 6))
    data = design.sum(axis=1) + rng.laplace(size=120)
    least = -linprog(-data, A_eq=design.T, b_eq=np.zeros(6), bounds=(-1, 1)).fun
    result = minimize(
        lambda w: np.abs(design @ w - data).sum(),
        np.zeros(6),
        jac=lambda w: np.sign(design @ w - data) @ design,
        method=method,
    )
    assert result.fun == pytest.approx(least, rel=1e-5)
    assert "kink" in result.message


@each_method
@pytest.mark.parametrize("has_jac", [False, True])
def test_an_infimum_that_is_not_attained_names_its_variables(method, has_jac):
    result = minimize(
        lambda x: 1 + (x[0] - 2) ** 2 + np.exp(-x[1]),
        [0.0, 0.0],
        jac=(lambda x: np.array([2 * (x[0] - 2), -np.exp(-x[1])])) if has_jac else None,
        method=method,
    )
    assert "not attained" in result.message
    assert "x[1]" in result.message
    assert "x[0]" not in result.message
    assert result.fun == pytest.approx(1, abs=1e-13)


def with_noise(level, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: rosen(x) + level * rng.standard_normal()


@each_method
@pytest.mark.parametrize("level", [1e-8, 1e-4])
def test_the_noise_is_measured_and_reported(method, level):
    result = minimize(with_noise(level), [-1.2, 1], method=method)
    assert result.success
    assert rosen(result.x) <= 10 * level
    # Four degrees of freedom put the estimate outside this range once in a thousand.
    assert 0.13 * level < result.noise < 2.3 * level
    assert f"{result.noise:.1e}" in result.message


@each_method
def test_a_known_noise_level_is_used(method):
    result = minimize(with_noise(1e-5), [-1.2, 1], method=method, options={"noise": 1e-5})
    assert result.success
    assert result.noise == 1e-5
    assert rosen(result.x) <= 1e-4


@pytest.mark.parametrize("jac", [None, rosen_der])
def test_rounding_is_not_reported_as_noise(jac):
    assert minimize(lambda x: rosen(x) + 3, [-1.2, 1], jac=jac, method=arc).noise == 0


@pytest.mark.parametrize("level", [-1.0, "low", np.nan])
def test_a_bad_noise_level_is_refused(level):
    with pytest.raises((TypeError, ValueError), match="noise"):
        minimize(rosen, [0, 0], method=arc, options={"noise": level})


def test_a_fit_through_an_adaptive_solver():
    t = np.linspace(0, 8, 20)
    data = 3 / (1 + 29 * np.exp(-1.2 * t))

    def misfit(p):
        path = solve_ivp(lambda _, y: p[0] * y * (1 - y / p[1]), (0, 8), [0.1], t_eval=t, rtol=1e-4)
        return np.sum((path.y[0] - data) ** 2)

    result = minimize(misfit, [1.0, 2.5], method=arc)
    assert result.success
    assert_allclose(result.x, [1.2, 3], rtol=1e-3)


@pytest.mark.parametrize("method", [arc, trust_region, augmented_lagrangian])
@pytest.mark.parametrize(
    "constraints",
    [(), LinearConstraint([1, -1], ub=1), NonlinearConstraint(lambda x: x @ x, 1, 1)],
)
def test_the_radii_bound_every_step(method, constraints):
    x0 = np.array([0.3, 0.1])
    result = minimize(
        lambda x: np.exp(x).sum() + x @ x / 10,
        x0,
        method=method,
        constraints=constraints,
        options={"initial_trust_radius": 1e-3, "max_trust_radius": 0.1, "return_all": True},
    )
    lengths = np.linalg.norm(np.diff(result.allvecs, axis=0), axis=1)
    assert result.success
    assert lengths[0] <= 1e-3 * (1 + 1e-12)
    assert lengths.max() <= 0.1 * (1 + 1e-12)


def test_a_kink_beside_an_active_bound():
    def fun(x):
        return 10 * abs(x[1] - 2 * x[0]) + (x[0] - 1) ** 2 + x[2]

    bounds = [(None, None), (None, None), (0, 1)]
    result = minimize(fun, [-1.2, 1.0, 0.5], bounds=bounds, method=arc)
    assert result.status == 2 and "kink" in result.message
    assert result.x[2] == 0 and result.fun < 1e-3


def test_one_variable_in_tiny_units_among_many():
    units = np.append(1e-9, np.ones(29))
    given = {"jac": lambda x: np.sinh(x / units - 2) / units, "method": arc}
    result = minimize(lambda x: np.cosh(x / units - 2).sum(), units, **given)
    assert result.success
    np.testing.assert_allclose(result.x / units, 2, rtol=1e-8)


def test_a_variable_in_huge_units_that_starts_at_zero():
    result = minimize(lambda x: 1 + (x[0] - 1) ** 2 + (x[1] / 1e14 - 1) ** 2, [0, 0], method=arc)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 1e14], rtol=1e-6)


def test_a_jump_of_a_thousand_rounding_errors_does_not_block_the_last_steps():
    def fun(x):
        return 1 + (x[0] - 1) ** 2 + 3e-13 * (x[0] > 1 - 5e-9)

    # A Hessian that is a little too large makes the steps approach the jump from below.
    result = minimize(fun, [0.0], jac=lambda x: 2 * (x - 1), hess=lambda x: [[2.2]], method=arc)
    assert result.success and abs(result.x[0] - 1) <= 2e-10
