"""What is found of a constraint's Jacobian from its values: its pattern, and its linear rows."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.forms import absolute
from .._linalg.jacobian_discovery import JacobianDiscovery, Test
from .._linalg.sparsity import Pattern, row_lengths
from .._linalg.structure import Probe
from .._linalg.vectors import Array, all_finite, generic_direction
from .._problem.box import Box
from .._problem.functions import Values
from .lines import Lines, parabola
from .scale import Scale

# On a linear row, an interval this long beside the scale has no error but rounding.
LONG = 1e-2
# The rounding errors of a value, in units of its terms' last place, and the most that they may
# leave of error in a slope.
_ULPS, _EXACT = 8.0, 1e-10


class LinearRows:
    """Holds the `matrix` of slopes, which is right in the rows that `is_linear` marks.

    One value in a generic direction confirms that at each point, so a row may be linear in parts.
    """

    def __init__(self, function: Values, scale: Scale, box: Box | None) -> None:
        self._function, self._scale, self._box = function, scale, box
        self.matrix: Any = None
        self._screened: tuple[Array, Array, Array, Array] | None = None

    def screen(self, x: Array, value: Array) -> Array:
        """Mark the rows that look straight along one line, at the price of two values."""
        if self._screened is None or self._screened[0] is not x:
            s = long_move(x, self._scale, self._box)
            near, far = (each - value for each in self._function.at_each([x + s / 2, x + s]))
            # The terms' sizes are not known yet, and may be far above the value's.
            precision = self._function.precision
            allowed = 1e5 * precision * np.abs(value) + precision**0.5 * np.abs(far)
            self._screened = x, s, far, np.abs(far - 2 * near) <= allowed
        return self._screened[3]

    def find(self, x: Array, value: Array, is_dear: Array, slopes: Callable[[Array], Any]) -> bool:
        """Tell whether the rows `is_dear` are linear. `slopes` differences with given intervals."""
        self.is_linear = self.screen(x, value).copy()
        assert self._screened is not None
        _, s, far, _ = self._screened
        if not self.is_linear[is_dear].all():
            return False
        self._intervals = LONG * self._scale(x)
        if self._box is not None:
            self._intervals = np.minimum(self._intervals, (self._box.upper - self._box.lower) / 4)
        self.matrix = slopes(self._intervals)
        self._slopes = absolute(self.matrix)
        self._errors = self._rounding(x, value)
        self.is_linear &= self._errors <= _EXACT * (self._slopes @ self._intervals)
        self.is_linear &= self._predicts(x, value, s, far)
        return bool(self.is_linear[is_dear].all())

    def hold_at(self, x: Array, value: Array) -> bool:
        s = long_move(x, self._scale, self._box)
        (moved,) = self._function.at_each([x + s])
        return bool(self._predicts(x, value, s, moved - value)[self.is_linear].all())

    def _predicts(self, x: Array, value: Array, s: Array, change: Array) -> Array:
        ratios = np.abs(s) / np.where(self._intervals > 0, self._intervals, 1.0)
        spread = np.sqrt((self._slopes != 0) @ ratios**2)
        allowed = self._rounding(x, value) + self._errors * spread
        return np.abs(change - self.matrix @ s) <= allowed

    def _rounding(self, x: Array, value: Array) -> Array:
        terms = np.abs(value) + self._slopes @ (np.abs(x) + self._intervals)
        return _ULPS * self._function.precision * terms


def long_move(x: Array, scale: Scale, box: Box | None) -> Array:
    """Return a generic move of about `LONG` times the scale, which stays in the box."""
    direction = generic_direction(x.size)
    s = LONG * scale(x) * (direction + np.copysign(0.5, direction)) / 1.5
    return s if box is None else 0.999 * box.turned(x, s)


class FoundPattern:
    """The pattern of a function with `m` values.

    `before_reading` is called if a long row makes it necessary to move each variable by itself.
    """

    def __init__(
        self,
        function: Values,
        scale: Scale,
        box: Box | None,
        m: int,
        before_reading: Callable[[], None],
    ) -> None:
        self._function = function
        self._scale = scale
        self._box = box
        self._discovery = JacobianDiscovery((m, scale.n), before_reading)

    def begin(self, x: Array, value: Array, suggested: Pattern | None) -> None:
        """Search beside `x`, since many entries vanish at a start of zeros or on a bound.

        A `suggested` pattern spares that. If it is wrong, it is mended as any other would be.
        """
        if suggested is not None and suggested.shape == (value.size, x.size):
            self._discovery.pattern = suggested
            return
        move = long_move(x, self._scale, self._box) / 2
        (beside,) = self._function.at_each([x + move])
        if all_finite(beside):
            self._discovery.begin(self._changes(x + move, beside, move))
        else:
            self._discovery.begin(self._changes(x, value, move * self._function.precision**0.25))

    @property
    def pattern(self) -> Pattern | None:
        """The entries, or None if the matrix is too full for a pattern to save calls or memory."""
        pattern = self._discovery.pattern
        if pattern is None or pattern.nnz > pattern.shape[0] * pattern.shape[1] / 2:
            return None
        return pattern

    def mend(
        self,
        x: Array,
        value: Array,
        jacobian: sparse.csr_array,
        steps: Array,
        noise: Array,
        precision: float,
        *,
        is_central: bool,
    ) -> bool:
        """Test a `jacobian` in one more direction. Return whether the pattern has changed.

        It was differenced with these `steps`, and its relative error should be about `precision`.
        """
        direction = steps * (0.625 + 0.375 * generic_direction(x.size))
        lines = Lines(self._function, x, value, self._box, sparse.csr_array(direction[None]))
        slopes, curvatures = parabola(*lines.pairs(np.zeros(1, int), np.ones(1), noise))
        # Each entry has the noise of its own difference. The truncation error is of third order, so
        # it is a small share of the second-order term, unless the differences are forward ones.
        truncation = 10 * np.abs(curvatures[0]) * (10 * precision**0.5 if is_central else 1.0)
        atol = (row_lengths(jacobian) + 1) * noise + truncation
        rtol = max(100 * precision, self._function.negligible_entry)
        test = Test(jacobian, direction, slopes[0], rtol, atol)
        return self._discovery.mend(test, self._changes(x, value, steps))

    def forget_allowances(self) -> None:
        self._discovery.forget_allowances()

    def _changes(self, x: Array, value: Array, steps: Array) -> Probe:
        """Return the probe that maps v to the change of the values over ``steps * v``."""

        def probe(vectors: Iterable[Array]) -> Iterator[Array]:
            points = (x + steps * v for v in vectors)
            return (each - value for each in self._function.at_each(points))

        return probe
