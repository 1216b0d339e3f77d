"""The primal regularization: the multiple of the identity that is added to the Hessian."""

import math
from collections.abc import Iterator

from ...._linalg.vectors import dot, largest
from ...judge.case import ACCEPTABLE, FEASIBLE
from .linearization import Linearization
from .search import Move

_FIRST, _GREATEST = 1e-6, 1e20
# Empirical: the length to which steps along a singular arc are held.
_SETTLING_STEP = 1e-4


class Shift:
    """It corrects the inertia, and also acts as a cubic weight where the model has failed.

    Attributes
    ----------
    value
        That of the last factorization.
    """

    def __init__(self) -> None:
        self.value = 0.0
        self._needed = 0.0  # The last value above zero, which the next search starts from.
        self._least = 0.0  # The cubic weight's part.
        self._settling = 0.0  # The part for a singular arc.
        self._decay = 10.0
        self._cut_length = math.inf  # The length of the last direction that was cut short.

    def trials(self) -> Iterator[float]:
        """Yield ever larger values, as Wächter and Biegler do. The last one taken is remembered."""
        needed = self._needed if self.value else self._needed / 4
        self.value = max(self._least, self._settling)
        while self.value < _GREATEST:
            self._needed = self.value or needed
            yield self.value
            if self.value < needed / 4:
                self.value = needed / 4
            else:
                self.value = self.value * (8 if needed else 100) or _FIRST

    def reject(self) -> None:
        """Learn that no fraction of the direction was acceptable."""
        self._least = max(100 * self.value, 1e-4)
        self._decay = 10.0

    def accept(self, old: Linearization, move: Move, new: Linearization) -> None:
        """Raise the least value after a step that was cut short, and lower it after a good one."""
        if move.rejections >= 3:
            length = largest(move.u)
            # No shift shortens the part of a step that restores feasibility.
            is_futile = self._least and old.violation > FEASIBLE and length > self._cut_length / 2
            curvature = abs(old.curvature(move.u, with_barrier=True)) + self.value
            # With this much, the slope alone would call for the step that was taken.
            by_slope = abs(dot(old.residual, move.u)) / dot(move.u, move.u) / move.fraction
            wanted = max(curvature * min(1 / move.fraction, 100), by_slope)
            self._least = 0.0 if is_futile else min(wanted, 1e4)
            self._cut_length = length
            self._decay = 10.0
        elif not move.rejections:
            self._least = self._least / self._decay if self._least > 1e-9 else 0.0
            self._decay = min(10 * self._decay, 1e6)

    def settle(self, old: Linearization, move: Move, new: Linearization) -> None:
        """Keep the steps short once only their length keeps a nearly optimal iterate infeasible.

        On a singular arc of a control problem, the objective is all but flat along the rows.
        Newton's steps stay long and gain nothing, and each leaves residuals of its length squared.
        The shift first covers the curvature that the model missed. Once the gradient is small
        enough to land on, it makes the steps so short that the violation vanishes.
        """
        if not (new.mean < 1e-11 * new.size and new.infeasibility < 10 * ACCEPTABLE):
            self._settling = 0.0
            return
        is_stuck = new.violation > max(FEASIBLE, old.violation / 10)
        if is_stuck and move.length > _SETTLING_STEP / 1000:
            length = _SETTLING_STEP if new.infeasibility < ACCEPTABLE else max(move.length, 1e-2)
            self._settling = max(self._settling, min(largest(new.dual) / length, 1e-2))
