"""The functions of a `SumOfSquares`, checked and counted. The residuals are read as rows are."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from .._linalg.convert import real_array
from .._linalg.vectors import Array
from .calls import Caller, UserFunction
from .constraint_blocks import NonlinearBlock
from .kept_rows import ConfinedObjective
from .options import Options
from .squares import SumOfSquares, as_residuals, total, weights

# Empirical: up to this many variables, an operator's entries are worth one product for each.
_FEW_COLUMNS = 200


def as_rows(squares: SumOfSquares) -> NonlinearConstraint:
    """Return the residuals as a constraint that has no limits."""
    jac, pattern = squares.jac, squares.jac_sparsity
    return NonlinearConstraint(squares.residuals, -np.inf, np.inf, jac, None, False, None, pattern)


class Residuals(NonlinearBlock):
    """Like their sum, they obey maxfun and are not called beyond kept rows."""

    pattern_name = "jac_sparsity"
    is_limited = True
    may_start_central = False
    # Such an error moves the answer by about that share of a standard error.
    negligible_entry = 1e-4
    objective: ConfinedObjective

    def values(self, x: Array) -> Array:
        if self.objective.kept is None or not self._is_sized:
            return super().values(x)
        return self.objective.extended(super().values, x, np.full(self.lower.size, np.inf))

    def at_each(self, points: Iterable[Array]) -> Iterator[Array]:
        return super().at_each(points) if self.objective.kept is None else map(self.values, points)

    def pooled(self, sizes: Array) -> Array:
        """Residuals share their units, so a faint one, as in the tail of a peak, does not count."""
        return np.linalg.norm(sizes, axis=-1, keepdims=True) / np.sqrt(sizes.shape[-1])

    def _flattened(self, value: Any) -> Array:
        return as_residuals(value)

    def _set_size(self, m: int) -> None:
        if not m:
            raise ValueError("residuals returned no values; at least one is needed.")
        super()._set_size(m)
        self.rows = slice(0, m)

    def _as_matrix(self, value: Any, m: int, n: int, name: str) -> Any:
        if isinstance(value, LinearOperator):
            if value.shape != (m, n):
                raise ValueError(f"{name} has shape {value.shape}; ({m}, {n}) is needed.")
            return real_array(value @ np.eye(n), name) if n <= _FEW_COLUMNS else value
        if isinstance(value, np.ndarray) and value.ndim > 2 and value.shape[-1] == n:
            value = value.reshape(-1, n)  # The residuals have several dimensions.
        return super()._as_matrix(value, m, n, name)


class UserSquares(ConfinedObjective):
    """The objective of `squares`, whose functions are those of `rows`.

    Attributes
    ----------
    last
        The residuals of the last value.
    has_gradient
        Whether the user gave `minimize` the gradient of the sum. The Jacobian is then not used.
    """

    def __init__(
        self,
        squares: SumOfSquares,
        rows: NonlinearConstraint,
        jac: Any,
        args: tuple,
        n: int,
        caller: Caller,
        options: Options,
    ) -> None:
        super().__init__(squares, jac, args, n, caller, options)
        self.squares, self.has_gradient, self.scheme = squares, self.jac is not None, None
        self.residuals = Residuals(rows, args, "residuals", n, caller, options)
        self.residuals.objective = self
        self.fun = self.residuals.fun
        self.jac = UserFunction(jac, args, caller) if self.has_gradient else self.residuals.jac
        self.last = np.zeros(0)

    @property
    def precision(self) -> float:  # type: ignore[override]
        return self.residuals.precision

    def value(self, x: Array) -> float:
        return self._total(self.residuals.values(x))

    def at_each(self, points: Iterable[Array]) -> Iterator[float]:
        return map(self._total, self.residuals.at_each(points))

    def weights(self, residuals: Array) -> tuple[Array, Array]:
        return weights(self.squares, residuals)

    def _vector(self, value: Any) -> Array:
        if np.shape(value) == (self.last.size, self._n) and self.last.size > 1:
            raise ValueError(
                "jac returned the Jacobian of the residuals, where the gradient of their sum is "
                "needed. Give it as SumOfSquares(residuals, jac) instead."
            )
        return super()._vector(value)

    def _total(self, residuals: Array) -> float:
        self.last = residuals
        return total(self.squares, residuals)
