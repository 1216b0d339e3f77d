"""Solvers for ``min gᵀs + sᵀHs / 2 + r(‖s‖_B)``."""

from ._api import prepare, solve
from ._regularizers import Cubic, Power, Regularizer, TrustRegion

__all__ = ["Cubic", "Power", "Regularizer", "TrustRegion", "prepare", "solve"]
