"""Turn the vectors and matrices that people write into float64 arrays and Hessian forms."""

import math
import os
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .dense import plus_transposed
from .forms import Dense, Explicit, Hessian, Products, Sparse, with_entries
from .vectors import Array, LinearMap, all_finite, dot, largest

# Numerical Hessians are often asymmetric in their fourth digit.
_CLEAR_ASYMMETRY = 1e-3
_FLOAT64 = np.dtype(float)


class NotFiniteError(ValueError):
    """A matrix, or one of its products, holds NaN or infinity."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name

    def __str__(self) -> str:
        return f"{self.name} holds NaN or infinity; finite numbers are needed."


class SuppliedNotFiniteError(NotFiniteError):
    """The same, for a Hessian that the user's function returned."""


class NoHessianError(SuppliedNotFiniteError):
    """An autodiff library cannot give the Hessian of the function `name`, or gives NaN."""


Fault = type[NotFiniteError]


def real_array(value: Any, name: str) -> Array:
    """Return a float64 copy of `value`."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and value is not None):
            return array.astype(float)
    except (TypeError, ValueError):
        kind = type(value).__name__
    else:
        kind = "None" if value is None else f"of type {array.dtype}"
    raise TypeError(f"{name} is {kind}; real numbers are needed.")


def real_values(value: Any, name: str) -> Array:
    """Return `real_array` of a function's value, whose imaginary part may be rounding error."""
    if not np.iscomplexobj(value):
        return real_array(value, name)
    array = np.asarray(value)
    imaginary, real = (float(np.abs(part).max(initial=0.0)) for part in (array.imag, array.real))
    # Where the real part cancels to nothing, its size is no guide to that of the terms.
    if imaginary > 1e4 * np.finfo(array.dtype).eps * max(real, 1.0):
        raise TypeError(
            f"{name} has an imaginary part of {imaginary:.3g}; real numbers are needed."
        )
    return array.real.astype(float)


def is_ready(value: Any, shape: tuple[int, ...]) -> bool:
    """Tell whether `value` is a plain float64 array of this shape, as it usually is."""
    return type(value) is np.ndarray and value.dtype == _FLOAT64 and value.shape == shape


def is_single(value: Any) -> bool:
    """Tell whether `value` is a float32 array or scalar, of NumPy or of a library like it."""
    return getattr(getattr(value, "dtype", None), "char", None) == "f"


def as_vector(value: Any, n: int, name: str) -> Array:
    """Return a copy of `value`, which may be a row, a column or a scalar, with shape ``(n,)``."""
    if is_ready(value, (n,)):
        return value.copy()
    vector = real_array(value.toarray() if sparse.issparse(value) else value, name)
    if vector.size != n or vector.squeeze().ndim > 1:
        raise ValueError(f"{name} has shape {vector.shape}; ({n},) is needed for {n} variables.")
    return vector.reshape(n)


def finite_vector(value: Any, n: int, name: str, error: Fault = NotFiniteError) -> Array:
    """Return `as_vector` of a user's product, which must be finite."""
    vector = as_vector(value, n, name)
    if not all_finite(vector):
        raise error(name)
    return vector


def checked_product(
    product: LinearMap, n: int, name: str, error: Fault = NotFiniteError
) -> LinearMap:
    """Guard a user's product: it gets a copy of the vector, and its answer is checked."""
    return lambda v: finite_vector(product(v.copy()), n, name, error)


class SparseCopier:
    """Copies one function's sparse values to canonical CSR arrays, which share their pattern."""

    def __init__(self, *, is_symmetric: bool) -> None:
        self._is_symmetric = is_symmetric
        self._known: Any = None

    def __call__(self, value: Any, name: str) -> sparse.csr_array:
        _check_real(value, name)
        if not self._is_known(value):
            if value.format not in ("csr", "csc") or not value.has_canonical_format:
                value = sparse.csr_array(value, copy=True)
                value.sum_duplicates()
            if not self._is_known(value):
                self._learn(value)
        entries = value.data if self._order is None else value.data.take(self._order)
        return with_entries(self._pattern, entries.astype(float))

    def _is_known(self, value: Any) -> bool:
        return (
            (known := self._known) is not None
            and value.format == known.format
            and np.array_equal(value.indptr, known.indptr)
            and np.array_equal(value.indices, known.indices)
        )

    def _learn(self, value: Any) -> None:
        self._known = known = value.copy()
        self._order = None
        if value.format == "csc" and not self._is_symmetric:
            self._pattern = sparse.csr_array(with_entries(known, np.arange(known.nnz)))
            self._order = self._pattern.data
        else:
            self._pattern = sparse.csr_array(known.T if value.format == "csc" else known)
        self._pattern.has_canonical_format = True


def as_hessian(
    value: Any,
    n: int,
    name: str,
    *,
    copy: SparseCopier | bool = False,
    error: Fault = NotFiniteError,
) -> Hessian:
    """Return the form of an array, a sparse matrix or a `LinearOperator` of order `n`.

    The user's entries are never changed. They are shared unless `copy` is set or they need
    converting.
    """
    if is_ready(value, (n, n)):
        entries = value.flatten("K") if copy else value.ravel("K")
    elif isinstance(value, LinearOperator):
        _check_shape(value.shape, n, name)
        return Products(checked_product(value.matvec, n, f"a product with {name}", error), n)
    elif sparse.issparse(value):
        _check_shape(value.shape, n, name)
        canonical = copy(value, name) if callable(copy) else _canonical(value, name, copy)
        if not all_finite(canonical.data):
            raise error(name)
        return Sparse(canonical)
    else:
        array = real_array(value, name)
        _check_shape((1, 1) if array.size == 1 and n == 1 else array.shape, n, name)
        entries = array.ravel("K")
    if not (dot(entries, entries) < math.inf or all_finite(entries)):
        raise error(name)
    # A symmetric matrix is its own transpose, so its entries are in Fortran order either way.
    return Dense(entries.reshape(n, n).T)


def _check_shape(shape: tuple[int, ...], n: int, name: str) -> None:
    if tuple(shape) != (n, n):
        raise ValueError(f"{name} has shape {shape}; ({n}, {n}) is needed for {n} variables.")


def _check_real(value: Any, name: str) -> None:
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name} is of type {value.dtype}; real numbers are needed.")


def _canonical(value: Any, name: str, copy: bool) -> sparse.csr_array:
    _check_real(value, name)
    matrix = sparse.csr_array(value.T if value.format == "csc" else value, dtype=float)
    if value.format in ("csr", "csc") and (copy or not matrix.has_canonical_format):
        matrix = matrix.copy()
    matrix.sum_duplicates()
    return matrix


def asymmetry(hessian: Hessian, *, triangles_only: bool = False) -> str | None:
    """Say how a stored matrix is clearly not symmetric, or return None."""
    if not isinstance(hessian, Explicit):
        return None
    matrix = hessian.matrix
    if isinstance(hessian, Dense):
        entries = matrix.ravel("K")
        differences = plus_transposed(matrix, -1.0).ravel("K")
        lower = np.tril
        upper = np.triu
    else:
        entries = matrix.data
        differences = (matrix - matrix.T).data
        lower = sparse.tril
        upper = sparse.triu
    if differences.size == 0 or largest(differences) <= _CLEAR_ASYMMETRY * largest(entries):
        return None
    if abs(lower(matrix, -1)).sum() == 0 or abs(upper(matrix, 1)).sum() == 0:
        return "has only one triangle filled; the whole symmetric matrix is needed"
    if triangles_only:
        return None
    return (
        f"is not symmetric: it differs from its transpose by up to {largest(differences):.3g}, "
        f"and its largest entry is {largest(entries):.3g}"
    )


def refuse_if_too_large(size: float, what: str, alternative: str) -> None:
    """Raise MemoryError at once if `size` bytes exceed the machine's memory."""
    if size < 2**30:
        return
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows cannot say, so assume a large workstation.
        memory = 2**38
    if size > memory:
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.0f} GB, and this machine has "
            f"{memory / 1e9:,.0f} GB. {alternative}"
        )
