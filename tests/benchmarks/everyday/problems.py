"""Each function takes a generator, and returns the arguments of `minimize` and perhaps a `peer`.

The data are generated, or are UCI's digits, wine and breast cancer sets and the diabetes set of
Efron, Hastie, Johnstone and Tibshirani, as scikit-learn ships them.
"""

import numpy as np
from scipy import ndimage, special, stats
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import Bounds
from scipy.spatial.distance import pdist, squareform
from sklearn import datasets

BUILDERS = {}
POSITIVE = 1e-6, None


def _registered(function):
    BUILDERS[function.__name__.replace("_", "-")] = function
    return function


def _standardized(load):
    X, y = load(return_X_y=True)
    return (X - X.mean(axis=0)) / (X.std(axis=0) + 1e-12), y


def _squares(model, t, truth, noise, rng):
    data = model(t, *truth) + noise * rng.standard_normal(t.size)
    return lambda p: np.sum((model(t, *p) - data) ** 2)


def _at_least_zero(function):
    return {"type": "ineq", "fun": function}


def _covariance(rng, n):
    return np.cov(rng.standard_normal((n, 3 * n)) + rng.standard_normal(3 * n)) / 100


def _picture(rng, k):
    return 1.0 * (ndimage.gaussian_filter(rng.standard_normal((k, k)), 4) > 0)


# Likelihoods


@_registered
def gamma(rng):
    x = rng.gamma(3, 2, 500)
    return {
        "fun": lambda p: -stats.gamma.logpdf(x, p[0], scale=p[1]).sum(),
        "x0": [1.0, 1],
        "bounds": [POSITIVE] * 2,
    }


@_registered
def student(rng):
    x = 3 + 2 * rng.standard_t(4, 1000)
    return {
        "fun": lambda p: -stats.t.logpdf(x, np.exp(p[0]), p[1], np.exp(p[2])).sum(),
        "x0": [1.0, 0, 0],
    }


@_registered
def mixture(rng):
    x = np.append(rng.normal(-1, 0.7, 300), rng.normal(2, 1.2, 500))

    def fun(p):
        parts = np.exp(-(((x - p[1:3, None]) / p[3:, None]) ** 2) / 2) / p[3:, None]
        return -np.log(p[0] * parts[0] + (1 - p[0]) * parts[1]).sum()

    return {
        "fun": fun,
        "x0": [0.5, -2, 3, 1, 1],
        "bounds": [(0.01, 0.99), (-9, 9), (-9, 9), (0.1, 9), (0.1, 9)],
    }


@_registered
def poisson(rng):
    X = rng.standard_normal((2000, 15))
    y = rng.poisson(np.exp(X @ rng.normal(0, 0.3, 15)))
    return {
        "fun": lambda w: np.sum(np.exp(X @ w) - y * (X @ w)),
        "x0": np.zeros(15),
        "jac": lambda w: X.T @ (np.exp(X @ w) - y),
    }


@_registered
def probit(rng):
    X = rng.standard_normal((1000, 6))
    X *= np.sign(X @ rng.normal(size=6) + rng.standard_normal(1000))[:, None]
    return {"fun": lambda w: -special.log_ndtr(X @ w).sum(), "x0": np.zeros(6)}


@_registered
def volatility(rng):
    returns = rng.standard_normal(400) * np.exp(np.cumsum(rng.normal(0, 0.08, 400)))

    def fun(p):
        variance, total = returns.var(), 0.0
        for r in returns.tolist():
            total += np.log(variance) + r * r / variance
            variance = p[0] + p[1] * r * r + p[2] * variance
        return total / 2

    return {"fun": fun, "x0": [0.1, 0.1, 0.8], "bounds": [POSITIVE, (0, 1), (0, 1)]}


@_registered
def kernel_parameters(rng):
    t = np.sort(rng.uniform(0, 10, 80))
    y, squares = np.sin(t) + 0.2 * rng.standard_normal(80), np.subtract.outer(t, t) ** 2

    def fun(p):
        factor = cho_factor(np.exp(p[0] - squares / np.exp(p[1])) + np.exp(p[2]) * np.eye(80))
        return y @ cho_solve(factor, y) / 2 + np.log(factor[0].diagonal()).sum()

    return {"fun": fun, "x0": np.zeros(3), "bounds": [(-8, 8)] * 3}


@_registered
def rankings(rng, n=400):
    first, second = rng.integers(n, size=(2, 20 * n))
    skill = rng.standard_normal(n)
    signs = np.where(rng.random(20 * n) < special.expit(skill[first] - skill[second]), 1, -1)

    def fun(w):
        margins = signs * (w[first] - w[second])
        pulls = signs * special.expit(-margins)
        gradient = np.bincount(second, pulls, n) - np.bincount(first, pulls, n) + w / 10
        return np.logaddexp(0, -margins).sum() + w @ w / 20, gradient

    return {"fun": fun, "x0": np.zeros(n), "jac": True, "peer": "L-BFGS-B"}


# Curve fits


@_registered
def decay(rng):
    fun = _squares(
        lambda t, a, k, c: a * np.exp(-k * t) + c,
        np.linspace(0, 5, 100),
        [2.5, 1.3, 0.5],
        0.05,
        rng,
    )
    return {"fun": fun, "x0": [1.0, 1, 0]}


@_registered
def peaks(rng):
    def model(t, a, m, s, b, n, w):
        return a * np.exp(-(((t - m) / s) ** 2)) + b / (1 + ((t - n) / w) ** 2)

    fun = _squares(model, np.linspace(0, 10, 300), [3, 4, 0.8, 2, 6.5, 0.5], 0.1, rng)
    return {"fun": fun, "x0": [2.0, 3.7, 1, 1, 6.8, 1]}


@_registered
def dose_response(rng):
    fun = _squares(
        lambda t, a, k, h: a / (1 + (k / t) ** h), np.logspace(-1, 3, 40), [95, 12, 1.4], 3, rng
    )
    return {"fun": fun, "x0": [100.0, 10, 1], "bounds": [POSITIVE] * 3}


@_registered
def ringing(rng):
    def model(t, a, k, w, phase):
        return a * np.exp(-k * t) * np.cos(w * t + phase)

    return {
        "fun": _squares(model, np.linspace(0, 6, 200), [2, 0.4, 3, 0.5], 0.1, rng),
        "x0": [1.0, 0.2, 2.8, 0],
    }


@_registered
def huber(rng):
    X, y = _standardized(datasets.load_diabetes)
    X = np.c_[X, np.ones(len(X))]
    return {
        "fun": lambda w: special.huber(30, X @ w - y).sum(),
        "x0": np.zeros(11),
        "jac": lambda w: X.T @ np.clip(X @ w - y, -30, 30),
    }


@_registered
def unmixing(rng):
    spectra = ndimage.gaussian_filter1d(rng.random((300, 40)) ** 8, 2, axis=0)
    data = spectra @ np.maximum(rng.standard_normal(40), 0) + 0.01 * rng.standard_normal(300)
    return {
        "fun": lambda w: np.sum((spectra @ w - data) ** 2),
        "x0": np.ones(40),
        "jac": lambda w: 2 * spectra.T @ (spectra @ w - data),
        "bounds": Bounds(0),
    }


# Classifiers and networks


@_registered
def svm(rng):
    X, y = _standardized(datasets.load_breast_cancer)
    X *= (2 * y - 1)[:, None]

    def fun(w):
        gaps = np.maximum(1 - X @ w, 0)
        return gaps @ gaps + w @ w / 2, w - 2 * X.T @ gaps

    return {"fun": fun, "x0": np.zeros(30), "jac": True, "peer": "L-BFGS-B"}


@_registered
def wine(rng):
    X, y = _standardized(datasets.load_wine)

    def fun(w):
        logs = special.log_softmax(X @ w.reshape(13, 3), axis=1)
        return w @ w / 2 - logs[range(len(y)), y].sum(), (
            X.T @ (np.exp(logs) - np.eye(3)[y])
        ).ravel() + w

    return {"fun": fun, "x0": np.zeros(39), "jac": True, "peer": "L-BFGS-B"}


@_registered
def kernel_logistic(rng, n=400):
    X, y = _standardized(datasets.load_breast_cancer)
    K = np.exp(-squareform(pdist(X[:n], "sqeuclidean")) / 30) * (2 * y[:n, None] - 1)

    def fun(w):
        z = K @ w
        return np.logaddexp(0, -z).sum() + w @ w / 2, w - K.T @ special.expit(-z)

    return {"fun": fun, "x0": np.zeros(n), "jac": True, "peer": "L-BFGS-B"}


@_registered
def logistic_newton(rng, n=300):
    X = rng.standard_normal((3000, n))
    X *= np.sign(X @ rng.normal(0, 0.1, n) + rng.logistic(size=3000))[:, None]

    def hessp(w, v):
        p = special.expit(X @ w)
        return X.T @ (p * (1 - p) * (X @ v)) + v

    return {
        "fun": lambda w: np.logaddexp(0, -X @ w).sum() + w @ w / 2,
        "x0": np.zeros(n),
        "jac": lambda w: w - X.T @ special.expit(-X @ w),
        "hessp": hessp,
        "peer": "trust-ncg",
    }


def _network(rng, X, Y, width, decay):
    cut = X.shape[1] * width

    def fun(w):
        first, second = w[:cut].reshape(-1, width), w[cut:].reshape(width, -1)
        hidden = np.tanh(X @ first)
        errors = hidden @ second - Y
        gradient = np.append(X.T @ (errors @ second.T * (1 - hidden**2)), hidden.T @ errors)
        return (np.sum(errors**2) + decay * w @ w) / 2, gradient + decay * w

    x0 = rng.normal(0, 0.3, cut + width * Y.shape[1])
    return {"fun": fun, "x0": x0, "jac": True, "peer": "L-BFGS-B"}


@_registered
def network_regression(rng):
    X = np.c_[rng.uniform(-2, 2, (300, 2)), np.ones(300)]
    return _network(rng, X, np.sin(X[:, :1]) * X[:, 1:2] + rng.normal(0, 0.1, (300, 1)), 8, 0.1)


@_registered
def network_digits(rng):
    X, y = datasets.load_digits(return_X_y=True)
    return _network(rng, X[:400] / 16, np.eye(10)[y[:400]], 8, 1.0)


@_registered
def embedding(rng, n=150):
    X = _standardized(datasets.load_wine)[0][:n]
    wanted = squareform(pdist(X))

    def fun(w):
        points = w.reshape(n, 2)
        distances = squareform(pdist(points))
        pulls = 1 - wanted / (distances + np.eye(n))
        return np.sum((distances - wanted) ** 2) / 4, (
            pulls.sum(1)[:, None] * points - pulls @ points
        ).ravel()

    x0 = X @ np.linalg.svd(X, full_matrices=False)[2][:2].T
    return {"fun": fun, "x0": x0.ravel(), "jac": True, "peer": "L-BFGS-B"}


# Imaging


@_registered
def denoising(rng, k=64):
    data = _picture(rng, k) + 0.3 * rng.standard_normal((k, k))

    def fun(w):
        image = w.reshape(k, k)
        value, gradient = np.sum((image - data) ** 2) / 2, image - data
        for axis in 0, 1:
            steps = np.diff(image, axis=axis)
            sizes = np.sqrt(steps**2 + 0.01)
            value += 0.3 * sizes.sum()
            gradient -= 0.3 * np.diff(steps / sizes, axis=axis, prepend=0, append=0)
        return value, gradient.ravel()

    return {"fun": fun, "x0": data.ravel(), "jac": True, "peer": "L-BFGS-B"}


@_registered
def deblurring(rng, k=48):
    def blur(w):
        return ndimage.gaussian_filter(w.reshape(k, k), 1.5, mode="wrap").ravel()

    data = blur(_picture(rng, k)) + 0.02 * rng.standard_normal(k * k)

    def fun(w):
        errors = blur(w) - data
        return errors @ errors + 0.01 * w @ w, 2 * blur(errors) + 0.02 * w

    return {"fun": fun, "x0": np.full(k * k, 0.5), "jac": True, "bounds": Bounds(0, 1)}


@_registered
def registration(rng):
    points = rng.standard_normal((100, 2))

    def moved(p):
        cosine, sine = p[0] * np.cos(p[1]), p[0] * np.sin(p[1])
        return points @ [[cosine, sine], [-sine, cosine]] + p[2:]

    data = moved(np.array([1.2, 0.5, 3, -1])) + 0.1 * rng.standard_t(2, (100, 2))
    return {
        "fun": lambda p: np.log1p(np.sum((moved(p) - data) ** 2, axis=1)).sum(),
        "x0": [1.0, 0, 0, 0],
    }


# Portfolios


def _portfolio(fun, n, *constraints, **more):
    budget = {"type": "eq", "fun": lambda w: w.sum() - 1}
    return {
        "fun": fun,
        "x0": np.full(n, 1 / n),
        "bounds": [(0, 1)] * n,
        "constraints": [budget, *constraints],
    } | more


@_registered
def sharpe(rng, n=12):
    C, means = _covariance(rng, n), rng.normal(0.08, 0.04, n)
    return _portfolio(lambda w: -(means @ w) / np.sqrt(w @ C @ w), n)


@_registered
def frontier(rng, n=40):
    C, means = 100 * _covariance(rng, n), rng.normal(0.08, 0.04, n)
    return _portfolio(
        lambda w: w @ C @ w, n, _at_least_zero(lambda w: means @ w - 0.1), jac=lambda w: 2 * C @ w
    )


@_registered
def growth(rng, n=20):
    returns = np.exp(rng.normal(0.01, 0.15, (250, n)))
    return _portfolio(
        lambda w: -np.log(returns @ w).sum(), n, jac=lambda w: -(1 / (returns @ w)) @ returns
    )


# Design


@_registered
def spring(rng):
    """Arora's lightest coil spring: wire diameter, coil diameter and turns."""

    def limits(x):
        d, D, turns = x
        shear = (4 * D**2 - d * D) / (12566 * (D * d**3 - d**4)) + 1 / (5108 * d**2)
        return [
            D**3 * turns / (71785 * d**4) - 1,
            1 - shear,
            140.45 * d / (D**2 * turns) - 1,
            1.5 - D - d,
        ]

    bounds = [(0.05, 0.2), (0.25, 1.3), (2, 15)]
    return {
        "fun": lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
        "x0": [0.06, 0.5, 10],
        "bounds": bounds,
        "constraints": _at_least_zero(limits),
    }


@_registered
def cantilever(rng):
    """Svanberg's lightest beam of five hollow sections, with a limit on its deflection."""
    limit = _at_least_zero(lambda x: 1 - np.sum(np.array([61, 37, 19, 7, 1]) / x**3))
    return {
        "fun": lambda x: 0.0624 * x.sum(),
        "x0": np.full(5, 5.0),
        "bounds": [(1, 10)] * 5,
        "constraints": limit,
    }


@_registered
def equilibrium(rng, n=10):
    """The mixture of least Gibbs energy, with three elements conserved."""
    atoms, energies = rng.integers(0, 3, (3, n)), rng.uniform(-6, -2, n)
    balance = {"type": "eq", "fun": lambda x: atoms @ (x - 0.2)}
    return {
        "fun": lambda x: x @ (energies + np.log(x / x.sum())),
        "x0": np.full(n, 0.1),
        "bounds": [POSITIVE] * n,
        "constraints": balance,
    }


@_registered
def hanging_chain(rng, links=12):
    def gaps(angles):
        return [np.cos(angles).sum() - 0.7 * links, np.sin(angles).sum()]

    return {
        "fun": lambda angles: np.cumsum(np.sin(angles)).sum() - np.sin(angles).sum() / 2,
        "x0": np.linspace(-1, 1, links),
        "constraints": {"type": "eq", "fun": gaps},
    }


@_registered
def steering_a_cart(rng, steps=20):
    """Model-predictive control by single shooting."""

    def fun(forces):
        position, speed, cost = 2.0, 0.0, 0.0
        for force in forces.tolist():
            speed += 0.2 * (force - np.sin(position) - 0.1 * speed)
            position += 0.2 * speed
            cost += position**2 + 0.1 * speed**2 + 0.05 * force**2
        return cost

    return {"fun": fun, "x0": np.zeros(steps), "bounds": [(-1, 1)] * steps}
