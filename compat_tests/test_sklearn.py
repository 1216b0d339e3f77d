import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessClassifier, GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from .spy import Spy

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(-3, 3, (80, 2))
VALUES = np.sin(POINTS[:, 0]) * np.cos(POINTS[:, 1] / 2) + RNG.normal(0, 0.2, 80)


@pytest.mark.parametrize(
    ("estimator", "kernel", "targets"),
    [
        (GaussianProcessRegressor, 1.0 * RBF([1.0, 1.0]) + WhiteKernel(0.1), VALUES),
        (GaussianProcessClassifier, 1.0 * RBF(1.0), VALUES > 0),
    ],
    ids=["regressor", "classifier"],
)
def test_gaussian_process(estimator, kernel, targets):
    spy = Spy()

    def optimizer(objective, theta, bounds):
        result = minimize(objective, theta, jac=True, bounds=bounds, method=spy)
        return result.x, result.fun

    ours = estimator(kernel, optimizer=optimizer).fit(POINTS, targets)
    theirs = estimator(kernel).fit(POINTS, targets)
    spy.assert_all_succeeded()
    assert ours.log_marginal_likelihood_value_ >= theirs.log_marginal_likelihood_value_ - 1e-8
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-3)
