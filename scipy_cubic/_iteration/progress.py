"""The tests of progress: steps that gain nothing, and steps that gain too slowly."""

import math

from .._derivatives.point import Point
from .._linalg.vectors import largest, norm
from .run import Run

# Empirical: after this many idle steps, no more is expected of a stage.
LAST_IDLE = 8
# Empirical: the first length of run that counts as slow, and a relative step that does.
_SLOW_RUN, _SLOW_STEP = 100, 1e-3
# Empirical: a long run is not slow if its second half has divided the gradient by this.
_CONVERGING = 30.0


class Progress:
    """Counts the `idle` steps since the last gain.

    A step gains if it lowers the best `value` so far by more than the noise. Where values cannot
    judge, it gains if it cuts the least `error` in the optimality conditions to `share` of that.
    Both are measured against the best so far, so no rise can reset the count.
    """

    def __init__(self, share: float, start: Point | None = None) -> None:
        self.idle = 0
        self._share = share
        self.value = math.inf if start is None else start.f
        self.error = math.inf if start is None else start.optimality

    def observe(self, error: float, value: float = math.inf, noise: float = 0.0) -> bool:
        """Take in a step. Return whether it lowered the value."""
        if is_lower := value < self.value - noise:
            self.value = value
        if is_lower or error < self._share * self.error:
            self.error, self.idle = error, 0
        else:
            self.idle += 1
        return is_lower

    def is_due(self, first: int) -> bool:
        """Tell whether the idle steps are at least `first`, and a power of two.

        A look at the point costs calls, so it is taken at doubling intervals.
        """
        return self.idle >= first and self.idle.bit_count() == 1


class SlownessWatch:
    """Each alarm costs a few calls, so the alarms grow rarer as the run goes on."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._next_for_length = _SLOW_RUN
        self._next_for_step = 0
        self._halfway = 0.0
        # Steps longer than this are ruled out without a pass over their entries.
        self._short = 100 * _SLOW_STEP * max(1.0, norm(run.state.point.x))

    def is_slow(self, old: Point, new: Point) -> bool:
        """Tell whether the run is long, or has steps too short for the gradient that they meet."""
        state, step = self._run.state, self._run.second_order.last_step
        if 2 * state.nit <= self._next_for_length:
            self._halfway = new.optimality
        elif state.nit >= self._next_for_length and largest(new.x - old.x) < largest(new.x) / 10:
            is_converging = new.optimality < self._halfway / _CONVERGING
            self._next_for_length = (2 if is_converging else 4) * state.nit
            self._halfway = new.optimality
            return not is_converging
        if step is None or step.norm > self._short or state.nit < self._next_for_step:
            return False
        is_steep = new.optimality >= 1e-2 * state.start.optimality
        if not (is_steep and norm(new.g - old.g) >= 0.1 * old.optimality):
            return False
        if largest((new.x - old.x) / self._run.objective.scale(new.x)) > _SLOW_STEP:
            return False
        self._next_for_step = 2 * state.nit + 10
        return True
