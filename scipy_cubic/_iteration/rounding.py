"""Measures of rounding error, for a run that can get no further."""

import math

import numpy as np

from .._linalg.vectors import Array, norm
from .._problem.objective import Objective, Point
from .verification import above_tangent, generic_direction

_PROBES = 4


def gradient_is_noise(objective: Objective, point: Point, reach: float, floor: float) -> bool:
    """Tell whether moving x by `reach`, relatively, changes each gradient entry by its own size.

    Entries whose effect on f over their variable's whole scale is below `floor` are passed over.
    """
    scale = objective.scale(point.x)
    size = np.abs(objective.projected_gradient(point))
    size[size * scale <= floor] = 0.0
    if not size.any():
        return True
    if (significant := significant_scale(objective, point, scale)) is not scale:
        # Steps cannot resolve scales so far apart, so a stall vouches for nothing but rounding.
        scale, reach = significant, min(reach, 100 * objective.precision)

    def change(distance: float, variant: int) -> Array:
        x = point.x + distance * scale * generic_direction(scale.size, variant)
        g = objective.gradient(objective.nearest(x))
        return np.nan_to_num(np.abs(g - point.g), nan=0.0, posinf=0.0)

    noise = np.zeros(scale.size) if objective.differences is None else objective.differences.error
    for variant in range(_PROBES):
        noise = np.maximum(noise, change(reach, variant))
        if (size <= 10 * noise).all():
            break
        if variant == 1 and norm(size) > 1e3 * norm(noise) > 0:
            return False
    # A move can vanish in a sum with large terms, and then the gradient changes in jumps.
    while ((noise == 0) & (size > 0)).any() and (reach := 100 * reach) < 1e-5:
        noise = np.where(noise == 0, change(reach, 0), noise)
    if not (size <= 10 * noise).all():
        return False
    # At a kink the gradient jumps too, but then a long move changes it no more than a short one.
    jitter = norm(np.where(size > 0, np.maximum(size, noise), 0.0) * scale)
    distances = objective.gradient_precision**0.25, 0.1
    return any(
        jitter <= 0.01 * norm(change(far, variant) * scale) for variant, far in enumerate(distances)
    )


def significant_scale(objective: Objective, point: Point, scale: Array) -> Array:
    """Return `scale` without its floor if the variables far below it are not as good as zero."""
    is_tiny = (np.abs(point.x) < 1e-4 * scale) & (point.x != 0)
    if not is_tiny.any():
        return scale
    f = objective.at(objective.nearest(np.where(is_tiny, 0.0, point.x))).f
    is_zero = f <= point.f + 100 * objective.noise(point.f)
    return scale if is_zero else np.where(is_tiny, np.abs(point.x), scale)


def noise_of_value(objective: Objective, point: Point) -> float:
    """Return how far f strays from its tangent over moves too short for curvature to matter."""
    scale = significant_scale(objective, point, objective.scale(point.x))
    direction = scale * generic_direction(point.x.size)
    noise = 0.0
    for exponent in 3 / 4, 2 / 3, 3 / 5:
        s = objective.precision**exponent * direction
        strays = [abs(above_tangent(objective, point, move)) for move in (s, -s)]
        # A jump at the edge of the domain lies on one side only.
        if all(map(math.isfinite, strays)):
            noise = max(noise, min(strays))
    return noise
