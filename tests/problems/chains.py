"""Non-convex problems whose variables are coupled only to their neighbours in a line."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from .problem import Problem


def tridiagonal(n=1000, seed=0):
    """Particles in tilted double wells, joined by springs. They start near the wells' ridge."""
    return _double_wells("tridiagonal", n, 1, seed)


def banded(n=1000, bandwidth=5, seed=0):
    """The same, with springs to the `bandwidth` nearest particles on each side."""
    return _double_wells("banded", n, bandwidth, seed)


def _double_wells(name, n, bandwidth, seed):
    rng = np.random.default_rng(seed)
    # The pattern repeats, so that a longer chain is no harder and timings show the scaling alone.
    tilt = np.resize(rng.uniform(-0.5, 0.5, 1000), n)
    x0 = np.resize(rng.uniform(-0.3, 0.3, 1000), n)
    springs = _spring_matrix(n, bandwidth)

    def fun(x):
        return 0.25 * np.sum((x * x - 1) ** 2) - tilt @ x + 0.5 * x @ (springs @ x)

    def jac(x):
        return x * (x * x - 1) - tilt + springs @ x

    def hess(x):
        return springs + sparse.diags_array(3 * x * x - 1, format="csr")

    def hessp(x, v):
        return (3 * x * x - 1) * v + springs @ v

    return Problem(name, x0, fun, jac, hess, hessp)


def _spring_matrix(n, bandwidth):
    """The graph Laplacian of a line, with stiffness 1 / k² between particles k apart."""
    distances = np.arange(1, min(bandwidth, n - 1) + 1)
    forward = sparse.diags_array(1.0 / distances**2, offsets=distances, shape=(n, n), format="csr")
    stiffness = forward + forward.T
    return sparse.csr_array(sparse.diags_array(stiffness.sum(axis=1)) - stiffness)


def constrained_chain(n=100, seed=0):
    """The tridiagonal problem under n // 2 overlapping nonlinear equalities.

    Constraint i is x[2i]² + x[2i+1] + x[2i+1]³ + sin(x[2i+2]) / 2 = 1, with the last index
    wrapping round. Only constraint i has x[2i+1], with a slope of at least 1, so the Jacobian
    has full rank everywhere.
    """
    chain = tridiagonal(n, seed)
    rows = np.arange(n // 2)
    left, middle, right = 2 * rows, 2 * rows + 1, (2 * rows + 2) % n
    columns = np.concatenate([left, middle, right])

    def values(x):
        return x[left] ** 2 + x[middle] + x[middle] ** 3 + 0.5 * np.sin(x[right])

    def jacobian(x):
        slopes = np.concatenate([2 * x[left], 1 + 3 * x[middle] ** 2, 0.5 * np.cos(x[right])])
        return sparse.csr_array((slopes, (np.tile(rows, 3), columns)), shape=(rows.size, n))

    def weighted_hessian(x, v):
        curvatures = np.concatenate([2 * v, 6 * x[middle] * v, -0.5 * np.sin(x[right]) * v])
        return sparse.csr_array((curvatures, (columns, columns)), shape=(n, n))

    equalities = NonlinearConstraint(values, 1.0, 1.0, jacobian, weighted_hessian)
    return replace(chain, name="constrained-chain", constraints=(equalities,))
