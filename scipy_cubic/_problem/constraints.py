"""General constraints in every form that `minimize` takes, stacked as lower <= c(x) <= upper."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .._linalg.convert import real_array
from .._linalg.vectors import Array, all_finite
from .box import beyond
from .calls import Caller
from .constraint_blocks import Block, LinearBlock, NonlinearBlock
from .options import Options


class Constraints:
    """The rows of all `blocks`. How many there are is known once `values` has been called.

    Multipliers have the sign for which the Lagrangian is ``f + y @ c``.
    """

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self._is_sized = False
        self._stack_limits()

    def values(self, x: Array) -> Array:
        values = _joined([block.values(x) for block in self.blocks])
        if not self._is_sized:
            self._is_sized = True
            self._stack_limits()
        return values

    def split(self, rows: Array) -> list[Array]:
        """Return views of each block's part of `rows`."""
        return [rows[block.rows] for block in self.blocks]

    def per_row(self, values: Iterable[Any]) -> Array:
        """Repeat a value for each block over that block's rows."""
        sizes = np.array([block.lower.size for block in self.blocks], int)
        return np.repeat(list(values) or np.zeros(0, bool), sizes)

    def name_most_violated(self, values: Array) -> str:
        """Name the few rows whose `values` are farthest outside their limits."""
        sizes = self.violations(values)
        rows = np.argsort(-sizes, kind="stable")[
            : min(3, np.count_nonzero(sizes > sizes.max() / 100))
        ]
        blocks = [self.blocks[each] for each in self.per_row(range(len(self.blocks)))[rows]]
        return ", ".join(
            f"row {row - block.rows.start} of {block.name} (by {sizes[row]:.3g})"
            for row, block in zip(rows, blocks, strict=True)
        )

    def read_multipliers(self, given: Any) -> Array:
        """Read a result's `v`. Its last array, for the bounds, follows from the others."""
        if given is None:
            return np.zeros(self.lower.size)
        name = "initial_multipliers"
        sizes = [block.lower.size for block in self.blocks]
        parts = [real_array(each, name).ravel() for each in given] if np.iterable(given) else []
        found = [each.size for each in parts]
        if sizes not in (found, found[:-1]) or not all(map(all_finite, parts)):
            raise ValueError(
                f"{name} has arrays of sizes {found}; a result's v is needed, with finite arrays "
                f"of sizes {sizes}, and perhaps one more for the bounds."
            )
        y = _joined(parts[: len(sizes)])
        return np.where(np.isfinite(np.where(y > 0, self.upper, self.lower)), y, 0.0)

    def violations(self, values: Array) -> Array:
        return np.abs(beyond(values, self.lower, self.upper))

    def gaps(self, values: Array, y: Array, violations: Array) -> Array:
        """Return each row's error in feasibility and complementarity.

        For a row with a multiplier in `y`, that is the distance from the limit that its sign points
        to. For the others it is the violation.
        """
        limit = np.where(y > 0, self.upper, self.lower)
        return np.where(y, np.abs(values - limit), violations)

    def in_slsqp_order(self, y: Array) -> Array:
        """Return the multipliers of the rows ``c = 0`` and ``c >= 0`` that SLSQP would form."""
        equalities = []
        inequalities = []
        appended = []
        for block, part in zip(self.blocks, self.split(y), strict=True):
            is_equality = block.lower == block.upper
            equalities.append(0.0 - part[is_equality])
            sides = [
                np.maximum(sign * part[np.isfinite(limit) & ~is_equality], 0.0) + 0.0
                for sign, limit in ((-1.0, block.lower), (1.0, block.upper))
            ]
            # `minimize` moves the inequalities of a mixed constraint to the end of the list.
            if is_equality.any():
                appended += sides
            else:
                inequalities += sides
        return _joined(equalities + inequalities + appended)

    def _stack_limits(self) -> None:
        self.lower = _joined([block.lower for block in self.blocks])
        self.upper = _joined([block.upper for block in self.blocks])
        ends = np.cumsum([block.lower.size for block in self.blocks]).tolist()
        for block, start, end in zip(self.blocks, [0, *ends], ends, strict=False):
            block.rows = slice(start, end)


def _joined(parts: list[Array]) -> Array:
    return np.concatenate(parts) if parts else np.zeros(0)


def read_constraints(given: Any, n: int, caller: Caller, options: Options) -> Constraints | None:
    """Check `given` without calling any function. Return None if it holds no constraint."""
    if given is None or (isinstance(given, tuple) and not given):
        return None
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        named = [("constraints", given)]
    else:
        named = [(f"constraints[{i}]", each) for i, each in enumerate(given)]
    blocks = [_read_block(each, name, n, caller, options) for name, each in named]
    return Constraints(blocks) if blocks else None


def _read_block(given: Any, name: str, n: int, caller: Caller, options: Options) -> Block:
    if isinstance(given, LinearConstraint):
        return LinearBlock(given, name, n)
    if isinstance(given, NonlinearConstraint):
        return NonlinearBlock(given, (), name, n, caller, options)
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{name} is of type {type(given).__name__}; a dict, a LinearConstraint or a "
            "NonlinearConstraint is needed."
        )
    return NonlinearBlock(*read_dict(given, name), name, n, caller, options)


def read_dict(given: Mapping, name: str) -> tuple[NonlinearConstraint, tuple]:
    """Return a constraint in SLSQP's form as a `NonlinearConstraint`, and its `args`."""
    kind = given.get("type")
    if not (isinstance(kind, str) and kind.lower() in ("eq", "ineq")):
        raise ValueError(f"{name} has the type {kind!r}; 'eq' or 'ineq' is needed.")
    if "fun" not in given:
        raise ValueError(f"{name} has no 'fun'; a function is needed.")
    upper = 0.0 if kind.lower() == "eq" else np.inf
    args = given.get("args", ())
    # SciPy unpacks whatever it is given here, unlike the objective's `args`.
    args = tuple(args) if np.iterable(args) else (args,)
    return NonlinearConstraint(given["fun"], 0.0, upper, given.get("jac")), args
