"""The forms that a symmetric matrix takes: dense, sparse, low rank, or products only."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from . import dense
from .threads import threaded_product
from .vectors import EPS, Array, LinearMap, shallow_copy


class Hessian:
    """A symmetric matrix of order `n`, which counts the products that it is asked for."""

    n: int
    products = 0
    # The relative error of a product.
    precision = EPS
    # Called before each product, so that a time limit holds inside iterative solvers.
    interrupt: Callable[[], None] | None = None

    def dot(self, v: Array) -> Array:
        """Return the product with `v`, as a new array that the caller may overwrite."""
        if self.interrupt is not None:
            self.interrupt()
        self.products += 1
        return self._dot(v)

    def dot_each(self, vectors: Iterable[Array]) -> Iterable[Array]:
        """Return the products with independent vectors, which a form may compute in parallel."""
        return map(self.dot, vectors)

    @abstractmethod
    def _dot(self, v: Array) -> Array: ...

    def restrict(self, free: Array) -> "Hessian":
        """Return the principal submatrix on the indices `free`."""

        def product(v: Array) -> Array:
            full = np.zeros(self.n)
            full[free] = v
            return self.dot(full)[free]

        return Products(product, free.size)

    def scaled(self, units: Array) -> "Hessian":
        """Return ``D H D`` for the diagonal `units`."""
        hessian = self._scaled(units)
        hessian.precision = self.precision
        return hessian

    def _scaled(self, units: Array) -> "Hessian":
        return _Scaled(self, units)


class _Scaled(Hessian):
    def __init__(self, original: Hessian, units: Array) -> None:
        self.n = original.n
        self._original = original
        self._units = units

    def _dot(self, v: Array) -> Array:
        return self._units * self._original.dot(self._units * v)

    def dot_each(self, vectors: Iterable[Array]) -> Iterable[Array]:
        products = self._original.dot_each(self._units * v for v in vectors)
        return (self._units * product for product in products)

    def _scaled(self, units: Array) -> Hessian:
        # Undoing a scaling gives back the original's form, which may have a faster solver.
        both = self._units * units
        return self._original if (both == 1).all() else _Scaled(self._original, both)


class Explicit(Hessian):
    """A matrix whose entries are stored, so that it can be factorized."""

    matrix: Any

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.n = matrix.shape[0]

    @property
    def terms(self) -> list[Any]:
        """Matrices whose sum this is."""
        return [self.matrix]

    @abstractmethod
    def toarray(self) -> Array:
        """Return the entries as a dense array, which the caller must not change."""


class Dense(Explicit):
    """A float64 array in Fortran order, which LAPACK takes without a transposing copy."""

    def _dot(self, v: Array) -> Array:
        return dense.product(self.matrix, v)

    def restrict(self, free: Array) -> "Dense":
        return Dense(self.matrix.T.take(free, 0).take(free, 1).T)

    def _scaled(self, units: Array) -> "Dense":
        scaled = self.matrix.T * units
        scaled *= units[:, None]
        return Dense(scaled.T)

    def toarray(self) -> Array:
        return self.matrix


class Sparse(Explicit):
    """A float64 CSR array with sorted indices and no duplicates."""

    @cached_property
    def _product(self) -> LinearMap:
        return threaded_product(self.matrix)

    def _dot(self, v: Array) -> Array:
        return self._product(v)

    def restrict(self, free: Array) -> "Sparse":
        return Sparse(self.matrix[free][:, free])

    def _scaled(self, units: Array) -> "Sparse":
        return Sparse(scaled_entries(units, self.matrix, units))

    def toarray(self) -> Array:
        return self.matrix.toarray().T

    def densified(self) -> Dense:
        first, *others = (each.toarray() for each in self.terms)
        hessian = Dense(sum(others, first).T)
        hessian.precision = self.precision
        return hessian


class SparseSum(Sparse):
    """A sum that is formed only if something needs it whole."""

    def __init__(self, terms: list[sparse.csr_array]) -> None:
        self._terms = terms
        self.n = terms[0].shape[0]

    @property
    def terms(self) -> list[Any]:
        return self._terms

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return sum(self._terms[1:], self._terms[0])


class Products(Hessian):
    """A matrix known only through a function that returns a new array for each product."""

    def __init__(self, product: LinearMap, n: int) -> None:
        self._product = product
        self.n = n

    def _dot(self, v: Array) -> Array:
        return self._product(v)


class LowRank(Hessian):
    """The positive definite matrix ``diag(diagonal) - rows.T @ inv(middle) @ rows``.

    This is the compact form of a limited-memory BFGS matrix.
    """

    def __init__(self, diagonal: Array | float, rows: Array, middle: Array) -> None:
        self.n = rows.shape[1]
        self.diagonal = diagonal
        self.rows = rows
        self.middle = middle
        self._factor = lapack.dgetrf(middle)[:2]

    def _dot(self, v: Array) -> Array:
        return self.diagonal * v - lapack.dgetrs(*self._factor, self.rows.dot(v))[0].dot(self.rows)

    def _scaled(self, units: Array) -> "LowRank":
        return LowRank(self.diagonal * units * units, self.rows * units, self.middle)


def with_entries(pattern: sparse.csr_array, entries: Array) -> sparse.csr_array:
    """Return a matrix that shares `pattern`'s indices, without the constructor's slow checks."""
    matrix = shallow_copy(pattern)
    matrix.data = entries
    return matrix


class Transposer:
    """Multiplies from the left. A CSR array's pattern is transposed only once, as that is slow."""

    def __init__(self) -> None:
        self._indices: Array | None = None
        self._transposed: Any = None

    def __call__(self, y: Array, matrix: Any) -> Array:
        """Return ``y @ matrix``."""
        if isinstance(matrix, np.ndarray):
            return y.dot(matrix)
        if matrix.indices is not self._indices:
            self._indices, self._transposed = matrix.indices, matrix.T
        return with_entries(self._transposed, matrix.data) @ y


def absolute(matrix: Any) -> Any:
    """Return ``abs(matrix)`` for an array or a CSR array."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix)
    return with_entries(matrix, np.abs(matrix.data))


def row_norms(matrix: Any, units: Array) -> Array:
    """Return the 2-norms of the rows of an array or a CSR array, with columns times `units`."""
    squares = matrix**2 if isinstance(matrix, np.ndarray) else with_entries(matrix, matrix.data**2)
    return np.sqrt(squares.dot(units * units))


def scaled_entries(left: Array, matrix: Any, right: Array) -> Any:
    """Return an array or a CSR array with its rows and its columns multiplied."""
    if isinstance(matrix, np.ndarray):
        return left[:, None] * matrix * right
    entries = np.repeat(left, np.diff(matrix.indptr)) * matrix.data * right[matrix.indices]
    return with_entries(matrix, entries)


def explicit(matrix: Any) -> Explicit:
    """Wrap a symmetric float64 array or sparse matrix that the package made itself."""
    if isinstance(matrix, np.ndarray):
        return Dense(matrix if matrix.flags.f_contiguous else np.asfortranarray(matrix.T))
    if not isinstance(matrix, sparse.csr_array):
        matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    return Sparse(matrix)
