"""CHOLMOD through scikit-sparse, whose interface changed between 0.4 and 0.5."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .backends import as_csc
from .vectors import EPS, Array, LinearMap, all_finite

_PRINTER_LOCK = threading.Lock()


def _module() -> Any:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod


def is_available() -> bool:
    return _module() is not None


def _is_05(cholmod: Any) -> bool:
    return hasattr(cholmod, "CholeskyFactor")


@cache
def _printer() -> tuple[Any, Any] | None:
    """Return SuiteSparse's functions to get and to set its printf, where they can be found."""
    try:
        library = ctypes.CDLL(_module().__file__)
        get = library.SuiteSparse_config_printf_func_get
        put = library.SuiteSparse_config_printf_func_set
    except (OSError, AttributeError):
        return None
    get.restype, put.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
    return get, put


@contextmanager
def _silenced() -> Iterator[None]:
    """Keep CHOLMOD from printing that a matrix is indefinite, for which 0.5 has no setting."""
    get, put = _printer() or (lambda: None, lambda function: None)
    with _PRINTER_LOCK:
        usual = get()
        put(None)
        try:
            yield
        finally:
            put(usual)


class Cholmod:
    """One symbolic analysis, which every numerical factorization then overwrites in place.

    The supernodal mode is the threaded one. It is also always LLᵀ, so it fails on an indefinite
    matrix, which the simplicial LDLᵀ would accept.
    """

    def __init__(self) -> None:
        self._cholmod = _module()
        self._factor: Any = None

    def factorize(self, matrix: sparse.csr_array, shift: float) -> LinearMap | None:
        is_new = _is_05(self._cholmod)
        try:
            return (self._factorize_05 if is_new else self._factorize_04)(as_csc(matrix), shift)
        except self._cholmod.CholmodNotPositiveDefiniteError:
            return None
        except self._cholmod.CholmodError as error:  # The factor is too large, in all its errors.
            raise MemoryError from error

    def _factorize_04(self, matrix: sparse.csc_matrix, shift: float) -> LinearMap:
        if self._factor is None:
            self._factor = self._cholmod.analyze(matrix, mode="supernodal")
        self._factor.cholesky_inplace(matrix, beta=shift)
        return self._factor.solve_A

    @_silenced()
    def _factorize_05(self, matrix: sparse.csc_matrix, shift: float) -> LinearMap | None:
        # Its solve warns if the pivots' ratio is below n eps. With a unit diagonal that means
        # singular to rounding level, whatever the units, and such a factor is not offered.
        n, diagonal = matrix.shape[0], matrix.diagonal() + shift
        if not (diagonal > 0).all():
            return None
        scale, entries = 1 / np.sqrt(diagonal), matrix.tocoo()
        rows, columns = np.r_[entries.row, :n], np.r_[entries.col, :n]
        # Unlike a sum of matrices, this keeps stored zeros, and so the analysed pattern.
        data = np.r_[entries.data, np.full(n, shift)] * scale[rows] * scale[columns]
        scaled = sparse.csc_array((data, (rows, columns)), shape=(n, n))
        if self._factor is None:
            self._factor = self._cholmod.CholeskyFactor(scaled, supernodal_mode="supernodal")
        factor = self._factor.factorize(scaled, ldl=False)
        return (lambda b: scale * factor.solve(scale * b)) if factor.rcond >= n * EPS else None


class CholmodLDL:
    """The simplicial mode, which takes pivots of either sign."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        self._cholmod, self._matrix = _module(), as_csc(pattern)
        self._factor: Any = None

    def factorize(self, entries: Array) -> tuple[LinearMap, Array] | None:
        cholmod, self._matrix.data = self._cholmod, entries
        try:
            return self._factorize_05() if _is_05(cholmod) else self._factorize_04()
        except cholmod.CholmodNotPositiveDefiniteError:
            return None
        except cholmod.CholmodError as error:
            raise MemoryError from error

    def column_lengths(self) -> Array:
        """Return the number of entries in each column of the last factor."""
        if _is_05(self._cholmod):
            return np.diff(self._factor.get_factor("LDL", lower=True)[0].indptr)
        return np.diff(self._factor.LD().indptr)

    def _factorize_04(self) -> tuple[LinearMap, Array]:
        if self._factor is None:
            self._factor = self._cholmod.analyze(self._matrix, mode="simplicial")
        self._factor.cholesky_inplace(self._matrix)
        return self._factor.solve_A, self._factor.D()

    @_silenced()
    def _factorize_05(self) -> tuple[LinearMap, Array] | None:
        matrix = sparse.csc_array(self._matrix)
        if self._factor is None:
            self._factor = self._cholmod.CholeskyFactor(matrix, supernodal_mode="simplicial")
        lower, diagonal = self._factor.factorize(matrix, ldl=True).get_factor("LDL", lower=True)
        pivots, order = diagonal.diagonal(), self._factor.get_perm()
        if not all_finite(lower.data):
            return None
        # Its own solve would warn of the pivots' range every time.
        triangle, rank = splu(lower, "NATURAL", 0.0, 1, 1), np.argsort(order)
        return lambda b: triangle.solve(triangle.solve(b[order]) / pivots, "T")[rank], pivots
