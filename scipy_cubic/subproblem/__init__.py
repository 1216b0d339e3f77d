"""Solvers for ``min gᵀs + sᵀHs / 2 + r(‖s‖_B)``."""

from ._regularizers import Cubic, Power, Regularizer, TrustRegion

__all__ = ["Cubic", "Power", "Regularizer", "TrustRegion"]
