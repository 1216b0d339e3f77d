"""Fits to random data, with dense Hessians."""

import numpy as np
from scipy.special import expit

from .caching import remember_last
from .problem import Problem


def robust_regression(n=20, seed=0):
    """Linear regression under the non-convex Cauchy loss, with 4n samples and 10% outliers."""
    rng = np.random.default_rng(seed)
    features = _correlated_features(rng, 4 * n, n)
    noise = np.where(rng.random(4 * n) < 0.1, 10.0, 0.1) * rng.standard_normal(4 * n)
    targets = features @ (3 * rng.standard_normal(n)) + noise

    def slope(z):
        return 2 * (z - targets) / (1 + (z - targets) ** 2)

    def curvature(z):
        squares = (z - targets) ** 2
        return 2 * (1 - squares) / (1 + squares) ** 2

    losses = (lambda z: np.log1p((z - targets) ** 2), slope, curvature)
    return _linear_model("robust-regression", np.zeros(n), features, *losses)


def logistic_regression(n=20, seed=0):
    """Logistic regression on 10n samples, with a ridge that keeps the minimizer finite."""
    rng = np.random.default_rng(seed)
    features = _correlated_features(rng, 10 * n, n)
    labels = rng.random(10 * n) < expit(features @ (3 * rng.standard_normal(n)))
    return _linear_model(
        "logistic-regression",
        np.zeros(n),
        features,
        loss=lambda z: np.logaddexp(0.0, z) - labels * z,
        slope=lambda z: expit(z) - labels,
        curvature=lambda z: expit(z) * expit(-z),
        ridge=1e-3,
    )


def phase_retrieval(n=20, seed=0):
    """Recover a real signal from the squares of 6n random projections."""
    rng = np.random.default_rng(seed)
    directions = rng.standard_normal((6 * n, n)) / np.sqrt(n)
    intensities = (directions @ rng.standard_normal(n)) ** 2
    return _linear_model(
        "phase-retrieval",
        rng.standard_normal(n),
        directions,
        loss=lambda z: 0.25 * (z * z - intensities) ** 2,
        slope=lambda z: z * (z * z - intensities),
        curvature=lambda z: 3 * z * z - intensities,
    )


def matrix_factorization(size=8, rank=2, seed=0):
    """Fit U Uᵀ to half of the entries of a symmetric matrix, from near the saddle point U = 0.

    There are ``size * rank`` variables. Rotating U changes nothing, so minimizers are singular.
    """
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((size, rank)) * np.geomspace(1.0, 0.1, rank)
    target = truth @ truth.T
    observed = np.triu(rng.random((size, size)) < 0.5)
    observed = (observed | observed.T).astype(float)

    def factor_and_residual(x):
        factor = x.reshape(size, rank)
        return factor, observed * (factor @ factor.T - target)

    def fun(x):
        return 0.25 * np.sum(factor_and_residual(x)[1] ** 2)

    def jac(x):
        factor, residual = factor_and_residual(x)
        return (residual @ factor).ravel()

    def hess(x):
        factor, residual = factor_and_residual(x)
        blocks = np.einsum("ij,ja,ib->iajb", observed, factor, factor)
        rows = np.arange(size)
        blocks[rows, :, rows, :] += np.einsum("ij,ja,jb->iab", observed, factor, factor)
        return blocks.reshape(x.size, x.size) + np.kron(residual, np.eye(rank))

    cached = remember_last(lambda x: factor_and_residual(x.copy()))

    def hessp(x, v):
        factor, residual = cached(x)
        direction = v.reshape(size, rank)
        change = direction @ factor.T
        return (residual @ direction + (observed * (change + change.T)) @ factor).ravel()

    x0 = 0.01 * rng.standard_normal(size * rank)
    return Problem("matrix-factorization", x0, fun, jac, hess, hessp)


def _correlated_features(rng, samples, n):
    """Rows of about unit length, whose covariance has condition number 10⁴."""
    scales = np.geomspace(1.0, 0.01, n)
    rotation, _ = np.linalg.qr(rng.standard_normal((n, n)))
    return rng.standard_normal((samples, n)) * (scales / np.linalg.norm(scales)) @ rotation


def _linear_model(name, x0, matrix, loss, slope, curvature, ridge=0.0):
    """The problem sum(loss(matrix @ x)) + ridge ‖x‖² / 2."""
    curvature_at = remember_last(lambda x: curvature(matrix @ x))

    def fun(x):
        return loss(matrix @ x).sum() + 0.5 * ridge * x @ x

    def jac(x):
        return slope(matrix @ x) @ matrix + ridge * x

    def hess(x):
        return (matrix.T * curvature_at(x)) @ matrix + ridge * np.eye(x.size)

    def hessp(x, v):
        return (curvature_at(x) * (matrix @ v)) @ matrix + ridge * v

    return Problem(name, x0, fun, jac, hess, hessp)
