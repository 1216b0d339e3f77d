"""Sums of squares, each with its start and the pattern of its Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation


class Fit(NamedTuple):
    residuals: Callable
    x0: np.ndarray
    pattern: sparse.csr_array | None = None


def _pattern(columns, n):
    """Each row of `columns` lists the variables of one residual."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    return sparse.csr_array((np.ones(rows.size), (rows, columns.ravel())), shape=(len(columns), n))


def bundle_adjustment(cameras, points, seed=0, views=6):
    """Cameras on a ring see nearby points. The whole may shift, turn and grow at no cost."""
    rng = np.random.default_rng(seed)
    angles = 2 * np.pi * np.arange(cameras) / cameras
    poses = np.zeros((cameras, 7))  # A rotation vector, a translation and a focal length.
    poses[:, 1], poses[:, 5], poses[:, 6] = angles - np.pi, 10, 800
    poses[:, :6] += rng.normal(size=(cameras, 6)) * [0.1, 0.01, 0.1, 0.5, 0.5, 1]
    places = rng.normal(size=(points, 3))
    point = np.repeat(np.arange(points), views)
    camera = (rng.integers(cameras, size=points)[:, None] + np.arange(views)).ravel() % cameras

    def pixels(x):
        poses, places = x[: 7 * cameras].reshape(-1, 7), x[7 * cameras :].reshape(-1, 3)
        turns = Rotation.from_rotvec(poses[:, :3].copy()).as_matrix()
        seen = np.einsum("kij,kj->ki", turns[camera], places[point]) + poses[camera, 3:6]
        return poses[camera, 6:] * seen[:, :2] / seen[:, 2:]

    true = np.concatenate([poses.ravel(), places.ravel()])
    measured = pixels(true) + 0.5 * rng.normal(size=(point.size, 2))
    columns = np.hstack(
        [7 * camera[:, None] + np.arange(7), 7 * cameras + 3 * point[:, None] + np.arange(3)]
    )
    x0 = true + 0.02 * rng.normal(size=true.size)
    pattern = _pattern(np.repeat(columns, 2, axis=0), x0.size)
    return Fit(lambda x: (pixels(x) - measured).ravel(), x0, pattern)


def broyden_tridiagonal(n):
    """Problem 30 of Moré, Garbow and Hillstrom (1981). Its residuals vanish at the solution."""

    def residuals(x):
        padded = np.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    neighbours = np.clip(np.arange(n)[:, None] + [-1, 0, 1], 0, n - 1)
    return Fit(residuals, -np.ones(n), _pattern(neighbours, n))


def brown_dennis():
    """Problem 16 of the same. Its residuals stay so large that Gauss-Newton steps crawl."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    return Fit(residuals, np.array([25.0, 5, -5, -1]))


def curve(model, true, seed):
    """Fit ``model(p, t)`` to noisy data, from a start that is off by up to a third."""
    rng = np.random.default_rng(seed)
    t, true = np.linspace(0.1, 6, 60), np.array(true, float)
    data = model(true, t) + 0.02 * rng.normal(size=t.size)
    return Fit(lambda p: model(p, t) - data, true * rng.uniform(2 / 3, 4 / 3, true.size))


CURVES = {
    "saturation": (lambda p, t: p[0] * t / (p[1] + t), [3, 1.5]),
    "ringing": (lambda p, t: p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t + p[3]), [2, 0.4, 2, 0.5]),
    "two decays": (
        lambda p, t: p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t),
        [3, 2, 2, 0.3],
    ),
    "line shape": (
        lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] + p[4] * t,
        [2, 3, 0.8, 0.5, 0.1],
    ),
}
