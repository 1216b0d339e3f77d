"""Small fits, likelihoods and energies with random data, in natural units.

The gradient comes from the complex step, and the Hessian from central differences of that.
"""

import numpy as np

from .problem import Problem


def _ringdown(rng):
    t, truth = np.linspace(0, 3, 40), rng.uniform([1, 0.3, 2], [3, 1, 3])

    def curve(p):
        return p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t)

    return _fit(curve, truth, rng, 0.15)


def _saturation(rng):
    dose, truth = np.geomspace(0.1, 20, 25), rng.uniform([1, 1, 1], [4, 3, 2])
    return _fit(lambda p: p[0] / (1 + np.exp(p[2] * (p[1] - np.log(dose) - 1))), truth, rng, 0.3)


def _two_rates(rng):
    t, truth = np.linspace(0, 6, 50), rng.uniform([1, 0.2, 1, 2], [2, 0.5, 2, 4])
    return _fit(lambda p: p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t), truth, rng, 0.3)


def _fit(curve, truth, rng, spread):
    data = curve(truth) + 0.01 * rng.standard_normal(curve(truth).size)
    start = truth * (1 + spread * rng.uniform(-1, 1, truth.size))
    return lambda p: ((curve(p) - data) ** 2).sum(), start


def _weibull(rng):
    logs = np.log(2 * rng.weibull(rng.uniform(1, 3), 60))

    def fun(p):
        z = np.exp(p[0]) * (logs - p[1])
        return (np.exp(z) - z - p[0]).sum()

    return fun, rng.uniform(0.1, 1, 2)


def _robust_line(rng):
    design = rng.standard_normal((50, 5))
    data = design @ rng.standard_normal(5) + rng.standard_t(2, 50)
    return lambda w: np.sqrt(1 + (design @ w - data) ** 2).sum(), rng.standard_normal(5)


def _classifier(rng):
    design = rng.standard_normal((70, 6))
    design *= np.sign(design[:, :3].sum(axis=1) + 2 * rng.standard_normal(70))[:, None]
    return lambda w: np.log(1 + np.exp(-design @ w)).sum() + w @ w / 10, np.zeros(6)


def _hanging_chain(rng):
    masses = rng.uniform(0.5, 1.5, 3)

    def fun(p):
        across, up = np.diff(np.r_[0, p[:3], 3.5]), np.diff(np.r_[0, p[3:], 0])
        return 20 * ((np.sqrt(across**2 + up**2) - 1) ** 2).sum() + masses @ p[3:]

    return fun, np.r_[0.9, 1.7, 2.6, -rng.uniform(0.5, 1, 3)]


def _posynomial(rng):
    powers, logs = rng.standard_normal((12, 4)), rng.standard_normal(12)
    powers -= powers.mean(axis=0)
    return lambda x: np.exp(powers @ x + logs).sum(), rng.uniform(-1, 1, 4)


def _bent_valley(rng):
    depth, bend = rng.uniform(10, 100), rng.uniform(0.5, 1.5)

    def fun(x):
        return depth * ((x[1:] - bend * np.sin(x[:-1])) ** 2).sum() + (x[0] - 1) ** 2

    return fun, rng.uniform(-1.5, -0.5, 3)


MODELS = [
    _ringdown,
    _saturation,
    _two_rates,
    _weibull,
    _robust_line,
    _classifier,
    _hanging_chain,
    _posynomial,
    _bent_valley,
]


def random_model(seed):
    build = MODELS[seed % len(MODELS)]
    fun, x0 = build(np.random.default_rng(seed))
    axes = np.eye(x0.size)

    def jac(x):
        return np.array([fun(x + 1e-30j * axis).imag for axis in axes]) * 1e30

    def hess(x):
        matrix = np.array([jac(x + 1e-5 * axis) - jac(x - 1e-5 * axis) for axis in axes]) / 2e-5
        return (matrix + matrix.T) / 2

    return Problem(build.__name__[1:], x0, fun, jac, hess, lambda x, v: hess(x) @ v)
