"""Values near a point, which test a library's derivative or stand in for it."""

from typing import Any

import numpy as np

from ..._linalg.convert import refuse_if_too_large
from ..._linalg.forms import row_norms
from ..._linalg.taylor import Claim, is_refuted
from ..._linalg.vectors import Array, generic_direction
from ..box import Box
from ..calls import Caller
from .model import Differentiable

# The relative distance of the generic point, and of the points that are compared with it.
_AWAY = 1e-2
_BESIDE = 1e-4
# A derivative is suspect if its prediction misses by this share of a typical change.
_MISSED = 0.03


def precision_of(value: Array) -> float:
    return float(np.finfo(np.result_type(value, np.float32)).eps)


def differenced(
    model: Differentiable, x: Array, axes: Array, box: Box | None, caller: Caller
) -> Array:
    """Return the Jacobian's columns for these `axes`, by central differences within the box."""
    value = model.value(x)
    refuse_if_too_large(
        8.0 * value.size * axes.size, f"A difference Jacobian of {model.name}", "Give its jac."
    )
    intervals = precision_of(value) ** (1 / 3) * np.where(x == 0, 1.0, np.abs(x))
    columns = np.zeros((value.size, axes.size))
    for column, axis in enumerate(axes.tolist()):
        caller.check_time()
        move = np.bincount([axis], [intervals[axis]], x.size)
        ahead, behind = (end if box is None else box.clip(end) for end in (x + move, x - move))
        change = model.value(ahead).astype(float) - model.value(behind)
        columns[:, column] = change / ((ahead - behind)[axis] or 1.0)
    return columns


def require_whole_graph(model: Differentiable, x: Array, move: Array, jacobian: Any) -> None:
    """Raise an error if the values along `move` contradict the `jacobian` at `x`."""
    predicted = jacobian @ move
    ahead, behind = (model.value(x + sign * move) for sign in (1, -1))
    change, precision = (ahead.astype(float) - behind) / 2, precision_of(ahead)
    misses = (
        np.abs(change - predicted)
        - _MISSED * row_norms(jacobian, move)
        - 100 * precision * np.abs(ahead)
    )
    if not (rows := np.flatnonzero((misses > 0) & (change != 0))).size:
        return
    # Noise, a kink or a jump would not settle on a wrong slope on both sides.
    here = model.value(x).astype(float)[rows]

    def claim(s: Array, slopes: Array) -> Claim:
        return Claim(
            lambda t: slopes, lambda t: (model.value(x + t * s)[rows] - here) / t, np.abs(here)
        )

    if all(is_refuted(claim(c * move, c * predicted[rows]), precision) for c in (1, -1)):
        row = rows[misses[rows].argmax()]
        subject = "its value" if change.size == 1 else f"row {row}"
        raise model.failure(
            f"the graph is cut, since {subject} changes by {change[row]:.3g} near x0 where the "
            f"derivative predicts {predicted[row]:.3g}"
        )


def generic_point(x0: Array, box: Box | None) -> Array:
    """Return a point in the box at which no derivative vanishes by accident, as many do at zero."""
    move = _generic_move(x0, box, _AWAY, 0)
    if box is not None:
        move = np.where(box.clip(x0 + move) == x0 + move, move, -move)
    return x0 + move


def short_move(x0: Array, x: Array, box: Box | None) -> Array:
    """Return a move from `x` that fits in the box both ways."""
    move = _generic_move(x0, box, _BESIDE, 1)
    if box is None:
        return move
    room = np.minimum(x - box.lower, box.upper - x) / 2
    return np.clip(move, -room, room)


def _generic_move(x0: Array, box: Box | None, length: float, variant: int) -> Array:
    """Move each variable by between half and all of `length`, relative to its size."""
    sizes = np.where(x0 == 0, 1.0, np.abs(x0))
    if box is not None:
        sizes = np.minimum(sizes, box.upper - box.lower)
    direction = generic_direction(x0.size, variant)
    return length * sizes * (direction + np.copysign(1.0, direction)) / 2
