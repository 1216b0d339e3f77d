"""One of the user's constraints: its limits, and its checked values and derivatives."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import HessianUpdateStrategy, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from .._linalg.convert import SparseCopier, is_ready, real_array, real_values
from .._linalg.vectors import Array, all_finite
from . import checks
from .box import uncrossed
from .calls import Caller, UserFunction
from .functions import Values
from .options import SCHEMES, Options


class Block(Values):
    """The rows ``lower <= c(x) <= upper``."""

    rows: slice = slice(0)
    fun: UserFunction | None = None
    jac: UserFunction | None = None
    hess: UserFunction | None = None

    def __init__(self, given: LinearConstraint | NonlinearConstraint, name: str) -> None:
        self.name = name
        self._copier = SparseCopier(is_symmetric=False)
        lower, upper = (real_array(side, f"A limit of {name}") for side in (given.lb, given.ub))
        try:
            self.lower, self.upper, is_kept = np.broadcast_arrays(
                lower.ravel(), upper.ravel(), np.ravel(given.keep_feasible).astype(bool)
            )
        except ValueError:
            raise ValueError(
                f"{name} has {lower.size} lower limits, {upper.size} upper ones and "
                f"{np.size(given.keep_feasible)} keep_feasible flags; equal numbers are needed."
            ) from None
        self.upper = uncrossed(self.lower, self.upper)
        holds = (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        if not holds.all():
            i = int(holds.argmin())
            raise ValueError(
                f"Row {i} of {name} has the limits ({self.lower[i]:g}, {self.upper[i]:g}), which "
                "hold no number; lb <= ub is needed, with -inf or inf for no limit."
            )
        # As in SciPy, the flag means nothing for an equality.
        self.is_kept = is_kept & (self.lower < self.upper)

    @property
    def limit_sizes(self) -> Array:
        sizes = np.abs([self.lower, self.upper])
        return sizes.max(axis=0, initial=0.0, where=sizes < np.inf)

    @abstractmethod
    def values(self, x: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, x: Array) -> Any:
        """Return the user's array or CSR array, which the caller must not change."""

    def at_each(self, points: Iterable[Array]) -> Iterator[Array]:
        return map(self.values, points)

    def _as_matrix(self, value: Any, m: int, n: int, name: str) -> Any:
        """Return a float64 copy with shape ``(m, n)``. One row or column may come as a vector."""
        matrix = value if sparse.issparse(value) else real_array(value, name)
        if matrix.shape != (m, n):
            lengths = [length for length in matrix.shape if length != 1]
            is_empty = m == 0 and 0 in lengths
            if lengths != [length for length in (m, n) if length != 1] and not is_empty:
                raise ValueError(
                    f"{name} has shape {matrix.shape}; ({m}, {n}) is needed for {m} values and "
                    f"{n} variables."
                )
            matrix = matrix.reshape(m, n)
        return self._copier(matrix, name) if sparse.issparse(matrix) else matrix

    def _set_size(self, m: int) -> None:
        if self.lower.size not in (1, m):
            raise ValueError(
                f"{self.name} has {m} values and {self.lower.size} limits; one limit, or one for "
                "each value, is needed."
            )
        self.lower, self.upper, self.is_kept = (
            np.full(m, each) for each in (self.lower, self.upper, self.is_kept)
        )


class LinearBlock(Block):
    def __init__(self, given: LinearConstraint, name: str, n: int) -> None:
        super().__init__(given, name)
        self._matrix = self._as_matrix(given.A, np.shape(given.A)[0], n, f"The matrix of {name}")
        if not has_finite_entries(self._matrix):
            raise ValueError(f"The matrix of {name} holds NaN or infinity; numbers are needed.")
        self._set_size(self._matrix.shape[0])

    def values(self, x: Array) -> Array:
        return self._matrix @ x

    def jacobian(self, x: Array) -> Any:
        return self._matrix


class NonlinearBlock(Block):
    fun: UserFunction
    # What the user calls its pattern, and whether maxfun counts its calls.
    pattern_name = "finite_diff_jac_sparsity"
    is_limited = False

    def __init__(
        self,
        given: NonlinearConstraint,
        args: tuple,
        name: str,
        n: int,
        caller: Caller,
        options: Options,
    ) -> None:
        super().__init__(given, name)

        def bound(function: Any) -> UserFunction:
            return UserFunction(function, args, caller, is_limited=self.is_limited)

        self.fun = bound(checks.function(given.fun, f"The fun of {name}"))
        self._n = n
        if callable(given.jac):
            self.jac = bound(given.jac)
        else:
            self._read_differencing(given, options)
        if callable(given.hess):
            self.hess = bound(given.hess)
        elif not (given.hess is None or isinstance(given.hess, HessianUpdateStrategy)):
            checks.choice(given.hess, f"The hess of {name}", SCHEMES)
        self._is_sized = False
        self._last: tuple[Array | None, Array] = None, np.zeros(0)

    def values(self, x: Array) -> Array:
        if x is not self._last[0]:
            self._last = x, self._checked(self.fun(x))
        return self._last[1]

    def at_each(self, points: Iterable[Array]) -> Iterator[Array]:
        return map(self._checked, self.fun.each(((x,) for x in points), self._n))

    def at_each_complex(self, points: Iterable[Array]) -> Iterator[Array]:
        return (np.array(value).ravel() for value in self.fun.each(((x,) for x in points), self._n))

    def jacobian(self, x: Array) -> Any:
        assert self.jac is not None
        value, shape = self.jac(x), (self.lower.size, x.size)
        if is_ready(value, shape):
            return value.copy()
        self.note_type(value)
        return self._as_matrix(value, *shape, f"The value of the jac of {self.name}")

    def _read_differencing(self, given: NonlinearConstraint, options: Options) -> None:
        scheme = checks.choice(given.jac or "2-point", f"The jac of {self.name}", SCHEMES)
        self.difference_with(
            scheme if scheme != "2-point" else options.jac_scheme or scheme, options
        )
        if given.finite_diff_rel_step is not None:
            name = f"The finite_diff_rel_step of {self.name}"
            n = self._n
            steps = np.abs(real_array(given.finite_diff_rel_step, name))
            if steps.shape not in ((), (1,), (n,)) or not ((steps > 0) & (steps < np.inf)).all():
                raise ValueError(f"{name} is {steps}; 1 or {n} positive numbers are needed.")
            self.absolute_step = None
            self.relative_step = steps
        if (pattern := given.finite_diff_jac_sparsity) is not None:
            pattern = pattern if sparse.issparse(pattern) else np.atleast_2d(pattern)
            self.pattern = sparse.csr_array(pattern, copy=True)
            self.pattern.sum_duplicates()

    def _flattened(self, value: Any) -> Array:
        return real_values(value, f"The value of {self.name}").ravel()

    def _checked(self, value: Any) -> Array:
        if self._is_sized and is_ready(value, self.lower.shape):
            return value.copy()
        self.note_type(value)
        values = self._flattened(value)
        if not self._is_sized:
            self._set_size(values.size)
            self._is_sized = True
            if self.pattern is not None and self.pattern.shape != (values.size, self._n):
                raise ValueError(
                    f"The {self.pattern_name} of {self.name} has shape {self.pattern.shape}; "
                    f"({values.size}, {self._n}) is needed."
                )
        if values.size != self.lower.size:
            raise ValueError(
                f"{self.name} returned {values.size} values, and {self.lower.size} at x0; "
                "the same number is needed at every point."
            )
        return values


def has_finite_entries(matrix: Any) -> bool:
    if isinstance(matrix, LinearOperator):
        return True
    return all_finite(matrix if isinstance(matrix, np.ndarray) else matrix.data)
