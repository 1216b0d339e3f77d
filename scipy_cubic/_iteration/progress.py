"""The one test of progress, which every stage uses."""

import math

from .._derivatives.point import Point

# Empirical: after this many idle steps, no more is expected of a stage.
LAST_IDLE = 8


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
