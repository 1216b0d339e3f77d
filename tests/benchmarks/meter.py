"""Count and time the calls that a solver makes, and stop it at a limit."""

import math
from collections import Counter
from contextlib import contextmanager
from time import perf_counter

import numpy as np


class Interrupted(BaseException):
    """Ends a run at `x`. Not an `Exception`, so that no solver can swallow it."""

    def __init__(self, reason, x):
        super().__init__(reason)
        self.reason = reason
        self.x = np.array(x)


class Meter:
    """The clock and the call counts of one run."""

    def __init__(self, max_seconds=math.inf, max_calls=math.inf):
        self.calls = Counter()
        self.user_time = 0.0
        self._max_seconds = max_seconds
        self._max_calls = max_calls
        self.start()

    def start(self):
        self._origin = perf_counter()

    def elapsed(self):
        return perf_counter() - self._origin

    def check_time(self, x):
        if self.elapsed() > self._max_seconds:
            raise Interrupted("time limit", x)

    def wrap(self, role, function):
        def metered(x, *args):
            entered = perf_counter()
            if entered - self._origin > self._max_seconds:
                raise Interrupted("time limit", x)
            if self.calls[role] >= self._max_calls:
                raise Interrupted("call limit", x)
            self.calls[role] += 1
            value = function(x, *args)
            self.user_time += perf_counter() - entered
            return value

        return metered

    @contextmanager
    def paused(self):
        """Time spent in this block is charged to nobody."""
        entered = perf_counter()
        try:
            yield
        finally:
            self._origin += perf_counter() - entered
