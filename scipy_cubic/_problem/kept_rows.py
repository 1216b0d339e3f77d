"""The *kept* rows: inequalities outside of which the objective is never called.

They are those with ``keep_feasible=True``, and those just beyond which the objective has turned out
to jump up or not to be finite.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .._linalg.kkt import least_move
from .._linalg.vectors import EPS, Array, all_finite, largest
from .box import Box, beyond
from .constraints import Constraints
from .functions import UserObjective

_MAX_ROUNDS = 8
_MAX_PRODUCTS = 100
# A parabola through the values at 1, 2 and 3 has this combination of them at 0.
_EXTRAPOLATION = 3.0, -3.0, 1.0


class KeptRows:
    """Moves points to the inside of the kept rows, using the Jacobian last given to `follow`."""

    def __init__(self, constraints: Constraints, box: Box | None) -> None:
        self._blocks = [block for block in constraints.blocks if block.is_kept.any()]
        self._box = box
        self._jacobian = None
        self._scale = np.zeros(0)
        self._x = self._scale

    def follow(self, x: Array, jacobian: Any, scale: Array) -> None:
        rows = [np.flatnonzero(block.is_kept) + block.rows.start for block in self._blocks]
        self._x = x
        self._jacobian = jacobian[np.concatenate(rows)]
        self._scale = scale

    def require(self, x0: Array) -> None:
        for block in self._blocks:
            values = block.values(x0)
            is_outside = block.is_kept & ~((block.lower <= values) & (values <= block.upper))
            if is_outside.any():
                i = int(is_outside.argmax())
                raise ValueError(
                    f"x0 is infeasible: row {i} of {block.name} has keep_feasible=True, and its "
                    f"value {values[i]:g} is outside ({block.lower[i]:g}, {block.upper[i]:g}). "
                    "A start that meets it is needed."
                )

    def inside(self, x: Array, count: int = 1) -> list[Array]:
        """Return ``[x]`` if it is inside, or else `count` points ``x + k s`` that are, if found.

        The move s takes each violated row as far inside as it was outside.
        """
        if not (excess := self._excess(x)).any():
            return [x]
        if self._jacobian is None:
            return []
        wanted = np.zeros(excess.size)
        for attempt in range(_MAX_ROUNDS):
            rounding = 4**attempt * EPS * (abs(self._jacobian) @ np.abs(x))
            if not all_finite(wanted := wanted - 2 * excess - np.sign(excess) * rounding):
                break
            s = self._least_move(x, wanted, count)
            # A correction should be no longer than the step from where the Jacobian was taken. If
            # it is far longer, the linearization does not hold here.
            if largest(s / self._scale) > 4 * largest((x - self._x) / self._scale) + 1e-3:
                break
            points = [x + k * s for k in range(1, count + 1)]
            points = points if self._box is None else list(map(self._box.clip, points))
            for point in points:
                if (excess := self._excess(point)).any():
                    break
            else:
                return points
        return []

    def _excess(self, x: Array) -> Array:
        parts = [
            beyond(each.values(x), each.lower, each.upper)[each.is_kept] for each in self._blocks
        ]
        return np.concatenate(parts)

    def _least_move(self, x: Array, wanted: Array, count: int) -> Array:
        """Change the rows by `wanted`, with the variables that have room for `count` such moves."""
        assert self._jacobian is not None
        rows = self._jacobian[wanted != 0]
        scale = self._scale
        box = self._box
        for _ in range(_MAX_ROUNDS):
            s = least_move(rows, wanted[wanted != 0], scale, _MAX_PRODUCTS)[0]
            if box is None or (fits := box.clip(x + count * s) == x + count * s).all():
                break
            scale = scale * fits
        return np.nan_to_num(s)


class ConfinedObjective(UserObjective):
    """Differences and probes that reach outside get values that are extrapolated from inside.

    Until it is given rows to keep, it is the plain objective.
    """

    kept: KeptRows | None = None

    def value(self, x: Array) -> float:
        if self.kept is None:
            return super().value(x)
        return float(self.extended(super().value, x, math.inf))

    def at_each(self, points: Iterable[Array]) -> Iterator[float]:
        return super().at_each(points) if self.kept is None else map(self.value, points)

    def gradient(self, x: Array) -> Array:
        if self.kept is None:
            return super().gradient(x)
        return self.extended(super().gradient, x, np.full(x.size, math.nan))

    def gradients(self, points: Iterable[Array]) -> Iterator[Array]:
        if self.kept is None:
            yield from super().gradients(points)
            return
        for x in points:
            # A complex step leaves the real part of x unchanged, so it stays inside.
            yield from super().gradients([x]) if np.iscomplexobj(x) else [self.gradient(x)]

    def extended(self, function: Callable[[Array], Any], x: Array, missing: Any) -> Any:
        assert self.kept is not None
        points = self.kept.inside(x, len(_EXTRAPOLATION))
        if len(points) < 2:
            return function(x) if points else missing
        return sum(w * function(each) for w, each in zip(_EXTRAPOLATION, points, strict=True))
