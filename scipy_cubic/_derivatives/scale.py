"""The scale of each variable: a guess from the start, until a survey replaces it."""

from typing import Any

import numpy as np

from .._linalg.vectors import Array, largest
from .._problem.box import Box

# Empirical: if the variables' sizes differ by less than this factor, rescaling the steps gains
# nothing.
ORDINARY = 1e3
# Empirical: if they differ by more than this factor, a first step that suits the largest variable
# can throw the smallest onto a plateau. An example is b in a fit of ``a * (1 - exp(-b * t))``.
_UNEVEN = 10.0
# Only a gradient with more than rounding errors needs relative intervals above this.
_NOISY = 1e-5


class Scale:
    """Three measures of the size of each variable.

    Called with x, it returns the distances over which the functions stay near a parabola, which set
    the difference intervals. `size` is for tests of a relative change, and `units` for the steps.

    Attributes
    ----------
    units
        The distances over which the variables change the functions equally, as powers of two. Steps
        are measured in ``‖s / units‖``. It is None while the user's own units will do.
    is_inherited
        Whether the findings of a survey come from an earlier run, and so may be wrong.
    stretch
        The factor for every move that differences a Hessian. After a value that is not finite, it
        turns the moves to the other side and shortens them.
    """

    def __init__(self, x0: Array, box: Box | None) -> None:
        self._x0 = x0
        self._box = box
        self.is_movable = box is None or not box.is_fixed.all()
        # The least scale of each variable is |x0| if that lies between 0 and 1, since such a start
        # suggests small units. A start of zero or above 1 tells nothing, and gives 1.
        self.is_zero = x0 == 0
        self._start = self._floor = np.minimum(np.abs(x0), 1.0) + self.is_zero
        self.n = x0.size
        # After a survey, the scale's fraction of |x|, which lets it grow with x.
        self._share: Array | None = None
        self.units: Array | None = None
        self.is_inherited = False
        self.stretch = 1.0
        self._proven: Array | float = 0.0

        # The scale and the reach at the last x, which a step asks for many times.
        self._known: tuple[Array | None, Array | None] = None, None
        self._lengths = self._floor
        self._reach: Array | None = None

    def __call__(self, x: Array) -> Array:
        """The result is shared, as that of `reach` is, so nobody may write to it."""
        if x is not self._known[0] or self._floor is not self._known[1]:
            sizes = np.abs(x) if self._share is None else self._share * np.abs(x)
            self._lengths, self._reach = np.maximum(sizes, self._floor), None
            self._known = x, self._floor
        return self._lengths

    @property
    def is_guess(self) -> bool:
        return self._share is None

    @property
    def least_sizes(self) -> Array:
        return self._start

    @property
    def findings(self) -> tuple[Any, ...]:
        return self._floor, self._share, self.units

    def inherit(self, least_sizes: Array | None, findings: tuple[Any, ...] | None) -> None:
        """Take those of an earlier run.

        An entry of its answer may be tiny merely by chance. Such an entry is treated as a start of
        zero is, so that needs no trust.
        """
        if least_sizes is not None:
            self.is_zero = self.is_zero | (_UNEVEN * self._start < least_sizes)
            self._start = self._floor = np.maximum(self._start, least_sizes)
        if findings is not None:
            (self._floor, self._share, self.units), self.is_inherited = findings, True

    def needs_survey(self, g: Array | None) -> bool:
        """Tell whether x0 has entries so small or so large that the guessed scale is in doubt.

        A tiny entry may be in small units, or merely stand for zero. A huge one may be in large
        units, or be an offset. Among many variables some are tiny by chance. If the gradient `g` is
        not far steeper in those than in the others, their scale is raised to 1 / `ORDINARY`, and
        they need no survey.
        """
        floor = self._floor
        is_ordinary = floor[floor.argmin()] >= 1 / ORDINARY and largest(self._x0) <= ORDINARY
        if is_ordinary or self.is_inherited:
            return False
        if g is None:
            return True
        sizes = self(self._x0)
        slopes = np.abs(g)
        is_tiny = sizes < 1 / ORDINARY
        is_steep = largest(slopes * is_tiny) > ORDINARY * largest(slopes * ~is_tiny) > 0
        if is_steep or largest(sizes) > ORDINARY * max(np.median(sizes), 1.0):
            return True
        self._floor = self._start = np.maximum(floor, 1 / ORDINARY)
        return False

    def is_uneven(self, g: Array | None) -> bool:
        """Tell whether some variables start much smaller than others, as if in smaller units.

        That also happens by chance in a random start of unit size. There, if the gradient `g` is
        given, the small variables must be the steeper ones as well.
        """
        sizes = self(self._x0)
        is_small = _UNEVEN * sizes < largest(sizes)
        if g is None or largest(sizes) > 4:
            return bool(is_small.any())
        return largest(g * is_small) > 3 * largest(g * ~is_small)

    def ceiling(self, x: Array) -> Array:
        """Return how far a survey may move each variable, and so the most that its scale can be."""
        return np.maximum(np.abs(x), np.maximum(self._start, 1.0))

    def lengthen(self, x: Array, lengths: Array) -> bool:
        """Take `lengths` for the least sizes of variables whose units have proved huge.

        Return whether that is news. A survey may have undone the same finding, and would again.
        """
        if not (lengths > 2 * self._proven).any():
            return False
        units = np.maximum(self.reach(x), lengths)
        self._start, self._floor = np.maximum([self._start, self._floor], lengths)
        self._proven = np.maximum(self._proven, lengths)
        self.take_units(units)
        return True

    def forget(self) -> None:
        """Go back to the guess from the start."""
        self._floor, self._share, self.units = self._start, None, None
        self.is_inherited, self._known = False, (None, None)

    def take_units(self, units: Array) -> None:
        self.units, self._reach = np.exp2(np.round(np.log2(units))), None

    def size(self, x: Array) -> Array:
        """Return what a relative change of x refers to."""
        return np.maximum(
            np.abs(x), self._start if self._share is None else np.maximum(self._start, self._floor)
        )

    def reach(self, x: Array) -> Array:
        """Return how far each variable is likely to move.

        Unlike the scale, this is not small for a variable that merely happens to be near zero.
        """
        lengths = self(x)
        if self._reach is None:
            self._reach = self._reach_for(lengths)
        return self._reach

    def _reach_for(self, lengths: Array) -> Array:
        if self.units is not None:
            # The units grow with x as the scale does, but only once that has caught up with them.
            return self.units * np.maximum(lengths / np.maximum(self._floor, self.units), 1.0)
        floor: Array | float = min(largest(lengths), 1.0)
        if self._box is not None:
            floor = np.minimum(floor, self._box.upper - self._box.lower)
        return np.maximum(lengths, floor)

    def cautious_reach(self, x: Array) -> Array:
        """Return the reach, but not below the start's size, which a singularity cannot shrink."""
        return np.maximum(self.reach(x), self._start)

    def adopt(self, x: Array, lengths: Array, units: Array) -> bool:
        """Take what a survey at `x` found. Return whether that differs much from before."""
        ratios = lengths / self(x)
        self._floor = lengths
        self._share = lengths / np.maximum(np.abs(x), lengths)
        if self.units is None:
            is_odd = _spread(units) > ORDINARY
            is_odd |= largest(self.ceiling(x) / units) > ORDINARY
        else:
            is_odd = _spread(np.append(units / self.units, 1.0)) > ORDINARY
        if is_odd:
            self.take_units(units)
        return is_odd or largest(np.log(ratios)) > np.log(ORDINARY) / 2


def _spread(sizes: Array) -> float:
    return float(sizes.max() / sizes.min())


def hessian_intervals(x: Array, scale: Scale, box: Box | None, relative: float) -> Array:
    """Return how far each variable may move, for a `relative` interval that suits the errors.

    Two such moves fit in the box on at least one side. A fixed variable gets zero.
    """
    # A variable may be near zero by chance. Its interval must not sink into the noise for that.
    lengths = scale.reach(x) if scale.is_guess and relative > _NOISY else scale(x)
    # Where x is far larger than its scale, its own rounding would spoil a shorter move.
    intervals = relative * np.maximum(lengths, np.sqrt(lengths * np.abs(x)))
    return intervals if box is None else np.minimum(intervals, (box.upper - box.lower) / 4)
