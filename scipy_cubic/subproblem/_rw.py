"""The Rendl–Wolkowicz algorithm for any term: Algorithm 1 of Zeng and Pong.

It maximizes their concave dual ``k(t) - t``. Its value and slope come from the lowest eigenpair
of the bordered matrix ``[[t, gᵀ], [g, H]]``, and the eigenvector is a multiple of ``(1, s)``.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._linalg.metric import EUCLIDEAN
from .._linalg.vectors import EPS, Array, LinearMap, dot
from ._arpack import Pole, lowest_pair
from ._certificate import Candidate, by_spectrum
from ._recovery import EigenSolver
from ._regularizers import Regularizer
from ._solver import Iterations

# Their section 5: the cosine between g and the lowest eigenvector that suggests a hard case.
_ORTHOGONAL = 1e-8
# The iterations in which interpolation must halve the interval, or give way to bisection.
_PATIENCE = 4


class _Sample(NamedTuple):
    """The dual at `t`, with k'(t) and the eigenvector."""

    t: float
    value: float
    derivative: float
    vector: Array

    @property
    def slope(self) -> float:
        return self.derivative - 1

    @property
    def excess(self) -> float:
        """The residual of ``k'(t) ** (-1/4) = 1``, a form that is nearly linear in t."""
        return self.derivative**-0.25 - 1 if self.derivative else math.inf


class RendlWolkowicz(EigenSolver):
    @cached_property
    def _pole(self) -> Pole:
        return Pole(self.problem)

    def candidates(
        self, term: Regularizer, tol: float, iterations: Iterations
    ) -> Iterator[Candidate]:
        problem = self.problem
        pole = self._pole
        explicit = self._explicit_solution(term, tol)
        if explicit is not None:
            yield self._recovered(term, [explicit])
        if not problem.g_norm:
            return
        # The step is measured in units of a bound on its norm, which balances the border.
        most = problem.multiplier_bound(term, pole.value)
        unit = term.norm_at(most)
        low, high = -most, min(pole.value, 0.0) + problem.g_norm / unit  # Their (3.11).
        scale = pole.scale + most + problem.g_norm / unit
        samples: list[_Sample] = []
        sides: dict[bool, _Sample] = {}  # The latest sample with a positive slope, and without.
        t = (low + high) / 2
        widths = [math.inf] * _PATIENCE
        for _ in iterations:
            nearest = min(sides.values(), key=lambda side: abs(side.t - t), default=None)
            start = np.append(1.0, pole.vector) if nearest is None else nearest.vector
            sample = self._sample(term, t, unit, scale, start, tol)
            samples = [*samples[-2:], sample]
            sides[sample.slope > 0] = sample
            candidate = self._recovered(term, [side.vector[1:] for side in sides.values()])
            yield candidate
            low, high = (t, high) if sample.slope > 0 else (low, t)
            if high - low <= EPS * scale or candidate.relative_residual(problem.g_norm) < tol / 100:
                return
            widths.append(high - low)
            is_slow = widths[-1] > widths[-1 - _PATIENCE] / 2
            t = (low + high) / 2 if is_slow else _next_trial(low, high, sides, samples)

    def _explicit_solution(self, term: Regularizer, tol: float) -> Array | None:
        """Return the step at the least multiplier, if that is the answer: their Theorem 3.5."""
        problem = self.problem
        pole = self._pole
        along = dot(pole.vector, problem.g)
        target = term.norm_at(pole.shift)
        if pole.shift and abs(along) > _ORTHOGONAL * problem.g_norm:
            return None
        if problem.g_norm > target * 2 * (pole.scale + pole.shift):
            return None  # No eigenvalue is large enough to make the step that short.
        g = problem.g - along * problem.metric.dot(pole.vector) if pole.shift else problem.g
        s = pole.solver(pole.shift, tol / 100)(-g)
        return s if problem.metric.norm(s) <= target else None

    def _recovered(self, term: Regularizer, steps: list[Array]) -> Candidate:
        point = self.problem.best_in(term, [self._pole.vector, *steps])
        return by_spectrum(term, point, self._pole.spectrum)

    def _sample(
        self, term: Regularizer, t: float, unit: float, scale: float, start: Array, tol: float
    ) -> _Sample:
        """Evaluate the dual by their Theorem 3.7."""
        hessian = self.problem.hessian
        metric = self.problem.metric
        pole = self._pole
        g = self.problem.g / unit

        def bordered(y: Array) -> Array:
            return np.append(t * y[0] + dot(g, y[1:]), hessian.dot(y[1:]) + y[0] * g)

        pencil = None if metric is EUCLIDEAN else (_extended(metric.dot), _extended(metric.solve))
        accuracy = max(tol / 100 * self.problem.g_norm / unit / scale, hessian.precision)
        value, vector = lowest_pair(bordered, pencil, scale, start, accuracy)
        # By interlacing, a higher value means that the warm start hid H's own eigenvector.
        if value > pole.value + pole.spectrum.noise:
            value = pole.value
            vector = np.append(0.0, pole.vector)
        if value > 0:
            return _Sample(t, -t, 0.0, vector)
        derivative = (1 + (term.norm_at(-value) / unit) ** 2) * float(vector[0]) ** 2
        return _Sample(t, value - 2 * term.conjugate(-value) / unit / unit - t, derivative, vector)


def _extended(product: LinearMap) -> LinearMap:
    return lambda y: np.append(y[0], product(y[1:]))


def _next_trial(
    low: float, high: float, sides: dict[bool, _Sample], samples: list[_Sample]
) -> float:
    """Return the midpoint, unless one of their three better guesses falls in the interval."""
    guesses = []
    if len(sides) == 2:
        left = sides[True]
        right = sides[False]
        rise = right.value - left.value
        if abs(rise) > 1000 * EPS * (abs(left.value) + abs(left.t)):
            # Vertical cut: the maximizer is where both tangents are above the better value.
            low = max(low, left.t + max(rise, 0.0) / left.slope)
            high = min(high, right.t - min(rise, 0.0) / (right.slope or -1.0))
            # Triangle interpolation: where the tangents cross, which finds a kink.
            width = right.t - left.t
            guesses.append(left.t + (rise - right.slope * width) / (left.slope - right.slope))
    if len(samples) > 1:
        *older, last = samples
        other = min(older, key=lambda sample: abs(sample.excess))
        is_converging = len(older) == 1 or abs(last.excess) < abs(other.excess) / 2
        if is_converging and last.excess != other.excess:
            step = last.excess * (last.t - other.t) / (last.excess - other.excess)
            guesses.insert(0, last.t - step)  # Inverse linear interpolation.
    return next((t for t in guesses if low < t < high), (low + high) / 2)
