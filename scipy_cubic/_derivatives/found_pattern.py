"""The pattern of a constraint's Jacobian, found from its values and tested at every point."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import sparse

from .._linalg.jacobian_discovery import JacobianDiscovery, Test
from .._linalg.sparsity import Pattern, row_lengths
from .._linalg.structure import Probe
from .._linalg.vectors import Array, all_finite, generic_direction
from .._problem.box import Box
from .._problem.functions import Values
from .linear_rows import long_move
from .lines import Lines, parabola
from .scale import Scale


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

    def begin(self, x: Array, value: Array) -> None:
        """Search beside `x`, since many entries vanish at a start of zeros or on a bound."""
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
        test = Test(jacobian, direction, slopes[0], 100 * precision, atol)
        return self._discovery.mend(test, self._changes(x, value, steps))

    def forget_allowances(self) -> None:
        self._discovery.forget_allowances()

    def _changes(self, x: Array, value: Array, steps: Array) -> Probe:
        """Return the probe that maps v to the change of the values over ``steps * v``."""

        def probe(vectors: Iterable[Array]) -> Iterator[Array]:
            points = (x + steps * v for v in vectors)
            return (each - value for each in self._function.at_each(points))

        return probe
