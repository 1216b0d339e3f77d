"""Compare a claimed derivative with difference quotients over ever shorter steps.

The Taylor remainder of a wrong derivative falls one power of the step too slowly, which is to say
that the quotients settle on another value. Only that counts as proof of a fault: rounding, noise
and strong curvature make the quotients disagree with the claim too, but do not let them settle.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .vectors import TINY, Array

# With a whole ratio, values that are whole numbers of rounding units could seem to settle.
_RATIO = math.pi
_STEPS = 0.1 * _RATIO ** -np.arange(26.0)
# Quotients have settled if this many in a row agree to this fraction of their disagreement.
_WINDOW = 3
_SETTLED = 0.02
# A derivative may be zero, so its error is taken relative to its change over this step if that is
# larger than the derivative itself.
_REACH = 1e-2


@dataclass
class Claim:
    """Some derivatives along one direction, and the means to test them.

    Attributes
    ----------
    value
        Returns the claimed derivatives at a step t from the point.
    quotient
        Returns the difference quotients for the step t, whose error is of first order.
    size
        The size of the values that the quotients subtract.
    order
        The power of t that the quotients divide by.
    """

    value: Callable[[float], Array]
    quotient: Callable[[float], Array]
    size: Array
    order: int = 1


class Comparison(NamedTuple):
    """The outcome for the worst of a claim's entries."""

    is_wrong: bool
    error: float
    slope: float
    entry: int
    claimed: float
    measured: float


def is_refuted(claim: Claim, precision: float) -> bool:
    """Confirm a suspicion that arose at the step t = 1, by a few quotients from there down."""
    return compare(claim, 0.0, 0.01, lambda: precision, _RATIO ** -np.arange(5.0)).is_wrong


def compare(
    claim: Claim, floor: float, rtol: float, precision: Callable[[], float], ladder: Array = _STEPS
) -> Comparison:
    """Test `claim` to `rtol`, relative to its entries or to `floor` if that is larger.

    `precision` is asked for late, since the values themselves may be what shows it.
    """
    claimed = claim.value(0.0)
    quotients = _quotients(
        claim, claimed, rtol * np.maximum(np.abs(claimed), floor), precision, ladder
    )
    steps = ladder[: len(quotients), None]
    entries = np.arange(claimed.size)
    # A window is `_WINDOW` extrapolated quotients in a row, less the claim. Its gap is its last
    # entry, and its spread is its range.
    windows = sliding_window_view(_extrapolated(quotients) - claimed, _WINDOW, axis=0)
    gaps = windows[..., -1]
    spreads = np.ptp(windows, axis=-1)
    finest = steps[_WINDOW:]
    # A quotient of zero means that the step was lost in rounding, unless all of them are zero.
    is_lost = (quotients == 0) & (np.nan_to_num(quotients) != 0).any(axis=0)
    is_void = sliding_window_view(is_lost, _WINDOW + 1, axis=0).any(axis=-1) | ~(spreads < np.inf)
    distances = np.where(is_void, np.inf, np.abs(windows).max(axis=-1))
    # The scatter on shorter steps shows noise that the size of the values does not.
    scatter = np.fmax.accumulate((spreads * finest**claim.order)[::-1])[::-1]
    noise = 10 * np.fmax(precision() * claim.size, scatter) / finest**claim.order
    is_settled = (spreads <= _SETTLED * np.abs(gaps)) & (np.abs(gaps) > noise)
    # Long steps may settle on the slope beyond a sharp bend. So a window counts only if no other
    # one is over three times closer to the claim.
    is_settled &= ~is_void & (distances <= 3 * distances.min(axis=0))
    has_settled = is_settled.any(axis=0)
    chosen = np.where(has_settled, np.where(is_settled, spreads, np.inf), distances).argmin(axis=0)
    last = len(gaps) - 1 - is_settled[::-1].argmax(axis=0)

    gap = gaps[chosen, entries]
    changes = np.abs(quotients - claimed - gap)
    change = np.fmin(_REACH * changes[chosen, entries] / steps[chosen, 0], np.fmax.reduce(changes))
    reference = np.maximum(np.maximum(np.abs(claimed), np.abs(claimed + gap)), max(floor, TINY))
    errors = distances[chosen, entries] / np.fmax(reference, change)
    errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    is_suspect = has_settled & (errors > max(rtol, 3e3 * precision()))
    i = int(np.where(is_suspect, errors, -1.0).argmax() if is_suspect.any() else errors.argmax())
    # At a kink or beside a singularity, a correct derivative itself changes by about the gap within
    # the step. So it is wrong only if it changes by less than half of that.
    is_wrong = is_suspect[i] and (
        abs(claim.value(float(finest[last[i], 0]))[i] - claimed[i]) < abs(gap[i]) / 2
    )
    end = (last[i] if is_wrong else chosen[i]) + _WINDOW + 1
    slope = _slope(np.abs(quotients[:end, i] - claimed[i]), 30 * spreads[chosen[i], i])
    return Comparison(
        bool(is_wrong), float(errors[i]), claim.order + slope, i, claimed[i], claimed[i] + gap[i]
    )


def _quotients(
    claim: Claim, claimed: Array, tolerance: Array, precision: Callable[[], float], ladder: Array
) -> Array:
    """Return a row for each step, until the quotients agree with the claim or x cannot move."""
    rows: list[Array] = []
    for step in ladder.tolist():
        rows.append(claim.quotient(step))
        if len(rows) > _WINDOW:
            latest = _extrapolated(np.array(rows[-_WINDOW - 1 :]))
            if step < 300 * precision() or (np.abs(latest - claimed) <= tolerance).all():
                break
    return np.array(rows)


def _extrapolated(quotients: Array) -> Array:
    """Remove the error of first order (Richardson)."""
    return quotients[1:] + (quotients[1:] - quotients[:-1]) / (_RATIO - 1)


def _slope(errors: Array, noise: float) -> float:
    """Return the power of the step by which `errors` fall, where they last exceed `noise`."""
    is_clear = (noise < errors) & (errors < np.inf)
    pairs = np.flatnonzero(is_clear[:-1] & is_clear[1:])
    return math.log(errors[pairs[-1]] / errors[pairs[-1] + 1], _RATIO) if pairs.size else math.nan
