"""The intervals at which a gradient or a Jacobian is differenced, for every kind of Hessian."""

import numpy as np

from .._linalg.vectors import Array
from .._problem.box import Box
from .scale import Scale

# Only a gradient with more than rounding errors needs relative intervals above this.
_NOISY = 1e-5


def hessian_intervals(x: Array, scale: Scale, box: Box | None, relative: float) -> Array:
    """Return how far each variable may move, for a `relative` interval that suits the errors.

    Two such moves fit in the box on at least one side. A fixed variable gets zero.
    """
    # A variable may be near zero by chance. Its interval must not sink into the noise for that.
    lengths = scale.reach(x) if scale.is_guess and relative > _NOISY else scale(x)
    # Where x is far larger than its scale, its own rounding would spoil a shorter move.
    intervals = relative * np.maximum(lengths, np.sqrt(lengths * np.abs(x)))
    return intervals if box is None else np.minimum(intervals, (box.upper - box.lower) / 4)
