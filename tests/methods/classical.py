"""What the tests of the Newton variants and of gradient descent share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator

FORMS = ["dense", "sparse", "operator", "hessp"]


@dataclass
class Case:
    """A function with its derivatives and a start."""

    fun: Callable
    jac: Callable
    hess: Callable
    x0: object

    def derivatives(self, form):
        hess = self.hess
        return {"jac": self.jac} | {
            "dense": {"hess": hess},
            "sparse": {"hess": lambda x: sparse.csr_array(hess(x))},
            "operator": {"hess": lambda x: aslinearoperator(hess(x))},
            "hessp": {"hessp": lambda x, v: hess(x) @ v},
            "gradient": {},
            "values": {"jac": None},
        }[form]

    def solve(self, method, form="dense", bounds=None, **options):
        arguments = self.derivatives(form)
        return minimize(
            self.fun, self.x0, method=method, bounds=bounds, options=options, **arguments
        )


def rosenbrock(factor=1.0, offset=0.0):
    return Case(
        lambda x: factor * rosen(x) + offset,
        lambda x: factor * rosen_der(x),
        lambda x: factor * rosen_hess(x),
        [-1.2, 1.0],
    )


def quadratic(matrix, solution, x0=None):
    return Case(
        lambda x: (x - solution) @ matrix @ (x - solution) / 2,
        lambda x: matrix @ (x - solution),
        lambda x: matrix,
        np.zeros(len(matrix)) if x0 is None else x0,
    )


def with_spectrum(values):
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((len(values),) * 2))[0]
    matrix = rotation * values @ rotation.T
    return (matrix + matrix.T) / 2


def separable(value, slope, curvature, x0):
    return Case(lambda x: value(x).sum(), slope, lambda x: np.diag(curvature(x)), x0)


def hyperbola(x0):
    """Pure Newton maps x to -x³."""
    return separable(
        lambda x: np.hypot(1, x), lambda x: x / np.hypot(1, x), lambda x: np.hypot(1, x) ** -3, x0
    )


def cosines(x0):
    return separable(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x), x0)


def saddle(x0):
    return Case(
        lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 2,
        lambda x: np.array([2 * x[0], 2 * x[1] ** 3 - 2 * x[1]]),
        lambda x: np.diag([2, 6 * x[1] ** 2 - 2]),
        x0,
    )


def logarithm(outside, x0=0.5):
    """10x - ln x, whose derivatives refuse to be called outside the domain."""

    def inside(x):
        assert x[0] > 0
        return x

    return Case(
        lambda x: 10 * x[0] - np.log(x[0]) if x[0] > 0 else outside,
        lambda x: 10 - 1 / inside(x),
        lambda x: np.diag(inside(x) ** -2),
        [x0],
    )
