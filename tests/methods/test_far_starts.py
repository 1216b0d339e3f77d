"""Far from the answer, a smooth function can pass for a kinked, noisy or unbounded one."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize, nnls
from scipy.special import huber, logsumexp, softmax

from scipy_cubic import arc, interior_point


def regression(seed, n):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(4 * n + 10, n))
    return matrix, matrix @ np.ones(n) + rng.standard_t(3, len(matrix)), rng.normal(size=n)


def pseudo_huber(matrix, target, width):
    def lengths(x):
        return np.hypot(width, matrix @ x - target)

    return {
        "fun": lambda x: lengths(x).sum(),
        "jac": lambda x: (matrix @ x - target) / lengths(x) @ matrix,
        "hess": lambda x: matrix.T * (width**2 / lengths(x) ** 3) @ matrix,
    }


def soft_maximum(matrix, target, width):
    matrix, target = np.r_[matrix, -matrix], np.r_[target, -target]

    def hess(x):
        weights = softmax((matrix @ x - target) / width)
        centred = matrix - weights @ matrix
        return centred.T * weights @ centred / width

    return {
        "fun": lambda x: width * logsumexp((matrix @ x - target) / width),
        "jac": lambda x: softmax((matrix @ x - target) / width) @ matrix,
        "hess": hess,
    }


@pytest.mark.parametrize("loss", [pseudo_huber, soft_maximum])
@pytest.mark.parametrize("given", [["fun"], ["fun", "jac"], ["fun", "jac", "hess"]], ids=len)
@pytest.mark.parametrize("seed", range(4))
def test_robust_loss_under_a_row(loss, given, seed):
    """The losses are convex, so a gradient along the row's normal marks the minimizer."""
    matrix, target, direction = regression(seed, 5)
    functions = loss(matrix, target, 0.1)
    result = minimize(
        **{name: functions[name] for name in given},
        x0=3000 * direction,
        constraints=LinearConstraint(np.ones(5), 2, 2),
        method=arc,
    )
    assert result.success
    gradient, hessian = functions["jac"](result.x), functions["hess"](result.x)
    tangents = np.linalg.svd(np.ones((1, 5)))[2][1:]
    newton = np.linalg.solve(tangents @ hessian @ tangents.T, tangents @ gradient)
    assert np.abs(newton).max() < 1e-5
    assert result.x.sum() == pytest.approx(2)


@pytest.mark.parametrize("seed", [2, 3, 20, 21, 83])
def test_edge_of_a_plateau_is_not_noise(seed):
    """The step starts beyond the data, where the model is level to the last bit."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0.05, 5, 40)

    def model(p):
        return p[0] / (1 + np.exp(-p[1] * (t - p[2])))

    y = model([5, 2, 2.5]) + 0.01 * rng.normal(size=t.size)

    def chi2(p):
        with np.errstate(over="ignore"):
            return np.sum((model(p * unit) - y) ** 2)

    unit = 10 ** rng.uniform(-5, 5, 3)
    result = minimize(chi2, [0.2, 80, 14] * rng.uniform(0.8, 1.2, 3) / unit, method=arc)
    assert not result.success or result.noise < 1e-6 * result.fun


@pytest.mark.parametrize("seed", range(3))
def test_interior_steps_do_not_diverge_upwards(seed):
    matrix, target, _ = regression(seed, 35)
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(35, 35))
    functions = soft_maximum(matrix, target, 0.04)
    limits = rows.sum(axis=1) / 2 + rng.random(35)
    result = minimize(
        **functions,
        x0=np.zeros(35),
        constraints=LinearConstraint(rows, ub=limits),
        method=interior_point,
    )
    assert result.success
    is_active = rows @ result.x > limits - 1e-7
    assert nnls(rows[is_active].T, -functions["jac"](result.x))[1] < 1e-6


@pytest.mark.parametrize("seed", [24, 31, 55])
def test_scale_from_far_out_excuses_nothing(seed):
    """At too long a scale, the many bends of Huber's loss would pass for errors of jac."""
    matrix, target, direction = regression(seed, 20)
    matrix *= 10 ** np.random.default_rng(seed).uniform(-1, 1, 20)

    def jac(x):
        return np.clip(matrix @ x - target, -0.03, 0.03) @ matrix

    result = minimize(
        lambda x: huber(0.03, matrix @ x - target).sum(), 3000 * direction, jac=jac, method=arc
    )
    assert not result.success or np.abs(jac(result.x)).max() < 1e-6
