"""Fourth-order differences, with each variable's step chosen by trying them all (Ridders, 1982)."""

from typing import NamedTuple

import numpy as np

from .._linalg.vectors import Array
from .box import Box
from .differences import Evaluate, secants

# The outer step of a quotient is this many times its inner step.
RATIO = 4.0
_RUNGS = 20
# The shortest steps that change f at all show its noise, and this many of them are consulted.
_NOISY_RUNGS = 3


class Calibration(NamedTuple):
    """For each variable, the best inner step and what it gives.

    `noise` is the scatter of f's values, and `variation` how much f changes over the longest step.
    """

    steps: Array
    slopes: Array
    error: Array
    noise: Array
    variation: Array


def extrapolated(
    evaluate: Evaluate, x: Array, f: float, steps: Array, box: Box | None, which: Array
) -> Array:
    """Return the derivatives in the variables `which`, from the inner `steps`."""
    return _fit(*_ladder(evaluate, x, f, RATIO * steps, box, which, 2))[0][0]


def calibrate(
    evaluate: Evaluate,
    x: Array,
    f: float,
    longest: Array,
    box: Box | None,
    which: Array,
    least_noise: float,
) -> Calibration:
    """Choose the steps, below `longest`, at which truncation and noise together are least."""
    offsets, slopes = _ladder(evaluate, x, f, longest, box, which, _RUNGS)
    first, half_second = _fit(offsets, slopes)
    steps = np.abs(offsets[2:-2:2])
    # At a kink or in a narrow well, the slopes may agree by symmetry. The curvatures do not.
    gap = np.abs(np.diff(first, axis=0)) + np.abs(np.diff(half_second, axis=0)) * steps / RATIO
    scatter = np.nan_to_num(gap * steps / RATIO, nan=0.0, posinf=0.0)
    rank = np.cumsum(scatter[::-1] > 0, axis=0)[::-1]
    noise = np.maximum(np.where(rank <= _NOISY_RUNGS, scatter, 0.0).max(axis=0) / 4, least_noise)
    # A gap is mostly the noise of the shorter of its two steps.
    truncation = np.maximum(gap - 4 * RATIO * noise / steps, 0.0)
    # Truncation that this hides still shows at the next longer step.
    hidden = np.nan_to_num(truncation[:-1], nan=0.0, posinf=0.0) / RATIO**4
    truncation[1:] = np.maximum(truncation[1:], hidden)
    errors = truncation + noise / steps
    best = np.nan_to_num(errors, nan=np.inf).argmin(axis=0), np.arange(which.size)
    changes = np.abs(slopes * offsets)
    variation = np.nan_to_num(np.minimum(changes[::2], changes[1::2]), nan=0.0, posinf=0.0)
    error = np.nan_to_num(errors[best], nan=np.inf)
    return Calibration(steps[best], first[best], error, noise, variation.max(axis=0))


def _ladder(
    evaluate: Evaluate, x: Array, f: float, top: Array, box: Box | None, which: Array, rungs: int
) -> tuple[Array, Array]:
    """Return offsets and secant slopes, with two rows for each of the ever shorter steps."""
    pairs = [secants(evaluate, x, f, top / RATIO**rung, box, which) for rung in range(rungs)]
    offsets, slopes = (np.concatenate(rows) for rows in zip(*pairs, strict=True))
    return offsets, slopes


def _fit(offsets: Array, slopes: Array) -> tuple[Array, Array]:
    """Return f' and f'' / 2 of the quartic through each two neighbouring rungs (Neville's rule)."""
    value, derivative = slopes, np.zeros_like(slopes)
    for order in 1, 2, 3:
        left, right = offsets[:-order], offsets[order:]
        derivative = (right * derivative[:-1] - left * derivative[1:] + value[1:] - value[:-1]) / (
            right - left
        )
        value = (right * value[:-1] - left * value[1:]) / (right - left)
    return value[::2], derivative[::2]
