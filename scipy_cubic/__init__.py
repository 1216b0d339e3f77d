"""Cubic-regularized Newton and its relatives, as methods for `scipy.optimize.minimize`."""

from . import diagnostics, subproblem
from ._methods.arc import arc
from ._methods.augmented_lagrangian import augmented_lagrangian
from ._methods.cubic_newton import cubic_newton
from ._methods.damped_newton import damped_newton
from ._methods.for_shgo import for_shgo
from ._methods.gradient_descent import gradient_descent
from ._methods.interior_point import interior_point
from ._methods.newton import newton
from ._methods.quadratic_penalty import quadratic_penalty
from ._methods.regularized_newton import regularized_newton
from ._methods.trust_region import trust_region
from ._problem.squares import SumOfSquares

__version__ = "0.1.0"

__all__ = [
    "SumOfSquares",
    "arc",
    "augmented_lagrangian",
    "cubic_newton",
    "damped_newton",
    "diagnostics",
    "for_shgo",
    "gradient_descent",
    "interior_point",
    "newton",
    "quadratic_penalty",
    "regularized_newton",
    "subproblem",
    "trust_region",
]
