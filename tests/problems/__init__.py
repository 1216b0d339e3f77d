"""Problems with exact derivatives that need only NumPy and SciPy.

Each function returns a `Problem` with ``fun``, ``jac``, ``hess`` and ``hessp``. The default sizes
are small enough for tests, and the same arguments always give the same problem.
"""

from .allocation import allocation
from .chains import banded, constrained_chain, tridiagonal
from .clusters import lennard_jones
from .control import pendulum
from .fitting import logistic_regression, matrix_factorization, phase_retrieval, robust_regression
from .grids import minimal_surface, obstacle
from .problem import Problem

__all__ = [
    "Problem",
    "allocation",
    "banded",
    "constrained_chain",
    "lennard_jones",
    "logistic_regression",
    "matrix_factorization",
    "minimal_surface",
    "obstacle",
    "pendulum",
    "phase_retrieval",
    "robust_regression",
    "tridiagonal",
]
