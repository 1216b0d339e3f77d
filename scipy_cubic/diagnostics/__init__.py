"""Checks of derivatives and of solutions, and plots of convergence."""

from ._derivatives import check_derivatives
from ._plot import plot_convergence
from ._point import PointReport, check_point
from ._report import DerivativeReport, Finding

__all__ = [
    "DerivativeReport",
    "Finding",
    "PointReport",
    "check_derivatives",
    "check_point",
    "plot_convergence",
]
