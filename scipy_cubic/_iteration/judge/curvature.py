"""Directions of negative or little curvature that cross no active limit."""

from collections.abc import Iterator

import numpy as np

from ..._linalg.curvature import FLAT
from ..._linalg.vectors import Array, dot, generic_direction, norm
from .model import LocalModel

_ATTEMPTS, _MOST_EDGES = 8, 4
# Empirical: so many samples of the flat directions suffice.
_FLAT_SAMPLES = 4


def negative_curvature(model: LocalModel) -> Array | None:
    """Return such a direction, if one is found.

    It stays on the limits that a force presses the point against, and may leave the other active
    ones. To decide whether it exists is then NP-hard. So the search ignores those others, and
    projects what it finds onto their cone. If that spoils the curvature, it also holds the limits
    that were in the way, on either side, and at last all that are active.
    """
    faces = [model.is_strong]
    for attempt in range(1, _ATTEMPTS + 1):
        if not faces:
            break
        is_held = model.is_active if attempt == _ATTEMPTS else faces.pop(0)
        if (direction := model.negative_direction(is_held)) is None:
            continue
        ways = [model.into_cone(sign * direction) for sign in (1.0, -1.0)]
        for way, is_in_the_way in sorted(ways, key=lambda way: -norm(way[0])):
            if dot(way, model.product(way)) < 0:
                return way
            faces.append(is_held | is_in_the_way)
    return None


def soft_directions(model: LocalModel, direction: Array) -> Iterator[Array]:
    """Yield the least curved part of `direction`, and its like along each weakly active limit."""
    weak = np.flatnonzero(model.is_active > model.is_strong)[:_MOST_EDGES]
    for edge in -1, *weak.tolist():
        is_held = model.is_strong | (np.arange(model.is_strong.size) == edge)
        if (soft := model.soft_part(direction, is_held)) is None:
            return
        yield soft


def flat_directions(model: LocalModel, reach: Array) -> Iterator[Array]:
    """Yield a sample of the directions in which the curvature is too slight to decide anything.

    The terms of third order decide there, and may fall in only a part of the feasible cone.
    """
    for variant in range(_FLAT_SAMPLES):
        direction = reach * generic_direction(reach.size, variant)
        if (flat := model.soft_part(direction, model.is_strong, FLAT)) is None or not flat.any():
            return
        yield from (flat, -flat)


def idle_direction(model: LocalModel, scale: Array, among: Array) -> Array:
    """Return a move of the marked variables that have next to no curvature, as x³ has at zero."""
    s = scale * generic_direction(scale.size)
    if not among.any():
        return 0 * s
    bends = np.abs(s * model.product(s))
    return s * (among & (bends <= FLAT * bends.max()))
