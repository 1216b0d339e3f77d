"""What one run hands to the next. Pickles name this module, so `Memory` must stay here."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._linalg import dense
from .._linalg.vectors import Array, all_finite


@dataclass(frozen=True, eq=False, repr=False)
class Memory:
    """Hints that save calls. They hold no function, and nobody writes to their arrays.

    Every field has a default, so that an older pickle gets those that were added since.

    Attributes
    ----------
    hessian
        A dense estimate of the objective's Hessian.
    secants, secant_units
        The pairs of a limited-memory estimate, oldest first, in the variables ``x / secant_units``.
    estimates, estimated
        Under constraints, a dense estimate for each function, and those functions' indices.
    steps
        The quasi-Newton steps of an unfinished run, which say when a Hessian is worth measuring.
    sizes
        The least size that each variable was taken to have.
    scale
        What a survey found of the variables' scale, if the run could not have done without it.
    intervals
        For the objective and each constraint, the difference intervals that its noise called for.
    is_noiseless
        Whether the functions showed no errors beyond rounding.
    jacobian_patterns, hessian_pattern
        The sparsity that was found, of the objective's residuals and each constraint, and of the
        Hessian.
    origin, inner
        Where an unfinished run started, and an earlier x that is far nearer to zero. A run that is
        resumed evaluates there, to learn what has been gained and whether it has run away.
    last
        Its last x and multipliers under constraints. The result's x may be an older, feasible one.
    """

    hessian: Array | None = None
    secants: tuple[tuple[Array, Array], ...] = ()
    secant_units: Array | None = None
    estimates: Array | None = None
    estimated: Array | None = None
    steps: int = 0
    sizes: Array | None = None
    scale: tuple[Any, ...] | None = None
    intervals: tuple[Any, ...] = ()
    is_noiseless: bool = False
    jacobian_patterns: tuple[Any, ...] = ()
    hessian_pattern: Any = None
    origin: Array | None = None
    inner: Array | None = None
    last: tuple[Array, Array] | None = None

    def __repr__(self) -> str:
        return "<hints for warm_start>"


NOTHING = Memory()


class WarmStart:
    """An earlier result or callback state, for a problem with `n` variables.

    Attributes
    ----------
    weight
        The method's parameter, if that run had not ended. After a minimizer it means nothing.
    rows, multipliers
        The number of rows in each constraint, and their multipliers, if the result tells.
    """

    def __init__(self, result: Any, n: int) -> None:
        if not (isinstance(result, Mapping) and "x" in result):
            raise TypeError(
                f"warm_start is of type {type(result).__name__}; an earlier result, a callback's "
                "state or None is needed."
            )
        if (size := np.size(result["x"])) != n:
            raise ValueError(f"warm_start is a result for {size} variables, and x0 has {n}.")
        is_unfinished = result.get("status") in (None, 1, 99)
        # SciPy's own results may have fields of these names, with other meanings.
        is_ours = "nfactor" in result
        weight = result["weight"] if is_ours else np.nan
        self.weight = float(weight) if is_unfinished and 0 < weight < np.inf else None
        # The last array of `v` is for the bounds, which have no entry in `constr_nfev`.
        v = result["v"][: len(result.get("constr_nfev", ()))] if is_ours and "v" in result else None
        self.rows = None if v is None else [np.size(each) for each in v]
        self.multipliers = v if v and all(np.isfinite(each).all() for each in v) else None
        memory = result.get("memory")
        memory = memory if isinstance(memory, Memory) else NOTHING
        if memory.hessian is None and not memory.secants:
            memory = replace(memory, hessian=_hessian_of(result, n))
        self.x = np.ravel(result["x"])
        self.memory = memory if is_unfinished else replace(memory, steps=0, origin=None, last=None)

    def is_near(self, x: Array) -> bool:
        """Tell whether no variable is farther from that result than its own size."""
        sizes = np.maximum(np.abs(x), 0.0 if self.memory.sizes is None else self.memory.sizes)
        return bool((np.abs(x - self.x) <= sizes).all())

    def require_rows(self, rows: list[int]) -> None:
        if self.rows is not None and self.rows != rows:
            raise ValueError(
                f"warm_start is a result for constraints with {self.rows} rows, and these have "
                f"{rows}; the same numbers are needed."
            )


def _hessian_of(result: Mapping, n: int) -> Array | None:
    """Return the dense Hessian that the public fields show, as in an older release's results."""
    for name, convert in ("hess", np.array), ("hess_inv", dense.inverse):
        matrix = result.get(name)
        if isinstance(matrix, np.ndarray) and matrix.shape == (n, n):
            matrix = np.asfortranarray(matrix, float)
            if all_finite(matrix) and all_finite(matrix := convert(matrix)):
                return matrix
    return None
