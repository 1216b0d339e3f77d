"""Difference quotients that never leave the box."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .._linalg.vectors import Array
from .box import Box

# Maps points to a function's values there, in order. The values are scalars or vectors.
Evaluate = Callable[[Iterable[Array]], Iterable[Array | float]]


def forward(
    evaluate: Evaluate, x: Array, value: Array | float, steps: Array, box: Box | None, which: Array
) -> Array:
    """Return first-order derivatives, a row for each of the variables `which`.

    The variables must not be fixed. A step turns round where that gives it more room.
    """
    places = _inside(x, _turned(x, steps, box), box)[which]
    return (_changes(evaluate, x, value, which, places) / (places - x[which])).T


def central(
    evaluate: Evaluate, x: Array, value: Array | float, steps: Array, box: Box | None, which: Array
) -> tuple[Array, Array]:
    """Return second-order first derivatives, and second derivatives, in rows as `forward` does."""
    offsets, slopes = secants(evaluate, x, value, steps, box, which)
    half_second = (slopes[0] - slopes[1]) / (offsets[0] - offsets[1])
    return (slopes[0] - half_second * offsets[0]).T, 2 * half_second.T


def secants(
    evaluate: Evaluate, x: Array, value: Array | float, steps: Array, box: Box | None, which: Array
) -> tuple[list[Array], list[Array]]:
    """Return two offsets for each variable, and the slopes over them.

    They lie on both sides of x or, beside a bound, both on the other side.
    """
    near, far = steps, -steps
    if box is not None:
        is_centred = np.abs(steps) <= np.minimum(x - box.lower, box.upper - x)
        one_sided = _turned(x, 2 * steps, box)
        near, far = np.where(is_centred, near, one_sided / 2), np.where(is_centred, far, one_sided)
    slopes, offsets = [], []
    for step in near, far:
        places = _inside(x, step, box)[which]
        offsets.append(places - x[which])
        slopes.append(_changes(evaluate, x, value, which, places) / offsets[-1])
    return offsets, slopes


def complex_step(evaluate: Evaluate, x: Array, steps: Array, which: Array) -> Array:
    """Return derivatives in rows as `forward` does, from a function that takes complex input."""
    places = (x + 1j * steps)[which]
    return (_changes(evaluate, x.astype(complex), 0.0, which, places).imag / steps[which]).T


def _turned(x: Array, steps: Array, box: Box | None) -> Array:
    """Return `steps`, reversed or shortened to fit in the box."""
    if box is None:
        return steps
    above, below = box.upper - x, box.lower - x
    fits = (below <= steps) & (steps <= above)
    size = np.abs(steps)
    roomier = np.where(above >= -below, np.minimum(size, above), np.maximum(-size, below))
    return np.where(fits, steps, roomier)


def _inside(x: Array, steps: Array, box: Box | None) -> Array:
    return x + steps if box is None else box.clip(x + steps)


def _changes(
    evaluate: Evaluate, x: Array, value: Array | float, which: Array, places: Array
) -> Array:
    """Return the function's change for each variable's move, along the last axis."""

    def points() -> Iterator[Array]:
        for index, place in zip(which.tolist(), places.tolist(), strict=True):
            point = x.copy()
            point[index] = place
            yield point

    values = np.array(list(evaluate(points()))).reshape(which.size, *np.shape(value))
    return (values - value).T
