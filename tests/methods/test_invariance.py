"""What must not change a verdict or an answer, on random models."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import scipy_cubic
from scipy_cubic import arc, augmented_lagrangian, interior_point, quadratic_penalty, trust_region

from .. import disguises
from ..disguises import FALSE_SUCCESS, RIGHT, in_units, nudged
from ..problems import likelihoods
from ..problems.models import MODELS, random_model

GLOBAL = ["arc", "trust_region", "cubic_newton", "newton", "damped_newton", "regularized_newton"]
CONSTRAINED = [arc, trust_region, interior_point, augmented_lagrangian, quadratic_penalty]
each_method = pytest.mark.parametrize("method", [getattr(scipy_cubic, name) for name in GLOBAL])
each_model = pytest.mark.parametrize("seed", range(len(MODELS)))


def assert_right(trial, method):
    result = trial.solve(method)
    assert trial.verdict(result) == RIGHT, result.message


def powers_of_ten(seed, low, high):
    return 10 ** np.random.default_rng(seed).uniform(low, high, random_model(seed).x0.size)


@each_method
@each_model
def test_a_change_of_units(method, seed):
    assert_right(in_units(seed, powers_of_ten(seed, -6, 6), given=seed % 3), method)


@each_method
@each_model
def test_a_change_of_origin(method, seed):
    assert_right(in_units(seed, origin=powers_of_ten(seed, 0, 6), given=(seed + 1) % 3), method)


@each_method
@each_model
def test_a_change_of_the_start_at_rounding_level(method, seed):
    trial = in_units(seed, given=(seed + 2) % 3)
    assert_right(trial, method)
    assert_right(nudged(trial), method)


@pytest.mark.parametrize("method", CONSTRAINED)
@pytest.mark.parametrize("fence", ["bounds", "constraint"])
@each_model
def test_an_inactive_fence(method, fence, seed):
    assert_right(in_units(seed, powers_of_ten(seed, -3, 3), given=seed % 3, fence=fence), method)


@pytest.mark.parametrize(
    "method", [getattr(scipy_cubic, name) for name in [*GLOBAL, "gradient_descent"]]
)
@pytest.mark.parametrize("seed", range(4))
def test_a_wall_is_never_climbed(method, seed):
    trial = disguises.wall_trial(seed)
    assert trial.verdict(trial.solve(method, maxiter=200)) == RIGHT


@pytest.mark.parametrize("method", CONSTRAINED)
@pytest.mark.parametrize("seed", range(6))
def test_a_success_is_never_above_a_feasible_start(method, seed):
    trial = disguises.constrained_trial(seed)
    result = trial.solve(method)
    assert trial.verdict(result) == RIGHT, result.message
    assert result.fun <= trial.arguments["fun"](trial.arguments["x0"])


@pytest.mark.parametrize("method", [arc, trust_region])
@each_model
def test_noise_ends_at_its_floor(method, seed):
    assert_right(disguises.noisy_trial(seed), method)


@each_method
@pytest.mark.parametrize("seed", range(3))
def test_a_kink_is_no_false_success(method, seed):
    trial = disguises.kink_trial(seed)
    assert trial.verdict(trial.solve(method, maxiter=200)) != FALSE_SUCCESS


@pytest.mark.parametrize("has_row", [False, True])
def test_unscaled_features_cost_a_large_regression_only_a_few_times_the_gradients(has_row):
    rng, n = np.random.default_rng(0), 220
    model = likelihoods.logit(rng, likelihoods.design(rng, n, rows=900, correlation=0.3))

    def solve(units):
        rows = [LinearConstraint(1 / units, 1, 1)] * has_row
        return minimize(
            lambda x: model.fun(x / units),
            np.zeros(n),
            jac=lambda x: model.jac(x / units) / units,
            constraints=rows,
            method=arc,
        )

    scaled, unscaled = solve(np.ones(n)), solve(10 ** rng.uniform(-2, 2, n))
    assert unscaled.success and unscaled.fun == pytest.approx(scaled.fun, rel=1e-10)
    assert unscaled.njev < 4 * scaled.njev
