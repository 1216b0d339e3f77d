"""CHOLMOD through scikit-sparse, whose interface changed between 0.4 and 0.5."""

import warnings
from typing import Any

from scipy import sparse

from .backends import as_csc
from .vectors import Array, LinearMap


def _module() -> Any:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod


def is_available() -> bool:
    return _module() is not None


class Cholmod:
    """One symbolic analysis, which every numerical factorization then overwrites in place.

    The supernodal mode is the threaded one. It is also always LLᵀ, so it fails on an indefinite
    matrix, which the simplicial LDLᵀ would accept.
    """

    def __init__(self) -> None:
        self._cholmod = _module()
        self._factor: Any = None

    def factorize(self, matrix: sparse.csr_array, shift: float) -> LinearMap | None:
        is_new = hasattr(self._cholmod, "CholeskyFactor")
        try:
            return (self._factorize_05 if is_new else self._factorize_04)(as_csc(matrix), shift)
        except self._cholmod.CholmodNotPositiveDefiniteError:
            return None

    def _factorize_04(self, matrix: sparse.csc_matrix, shift: float) -> LinearMap:
        if self._factor is None:
            self._factor = self._cholmod.analyze(matrix, mode="supernodal")
        self._factor.cholesky_inplace(matrix, beta=shift)
        return self._factor.solve_A

    def _factorize_05(self, matrix: sparse.csc_matrix, shift: float) -> LinearMap | None:
        matrix = sparse.csc_array(matrix)
        if self._factor is None:
            self._factor = self._cholmod.CholeskyFactor(matrix, supernodal_mode="supernodal")
        self._factor.factorize(matrix, ldl=False, beta=float(shift))
        # Its solve raises where the pivots' ratio underflows.
        return self._solve_05 if self._factor.rcond > 0 else None

    def _solve_05(self, b: Array) -> Array:
        # It warns of a small ratio of pivots, which a shift near the pole gives by design. The
        # filter covers this module's calls only and stays, as catch_warnings is not thread-safe.
        warnings.filterwarnings(
            "ignore", "Matrix is nearly singular", self._cholmod.CholmodWarning, __name__
        )
        return self._factor.solve(b)
