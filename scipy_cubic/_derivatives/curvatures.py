"""Second derivatives along given steps, with their errors, from values or from gradients.

The intervals for values come from a survey. Those for gradients are fixed, since they keep most of
their digits at any. Everything is in the units of the steps: with H the Hessian, the curvature of
d is dᵀHd.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.vectors import EPS, Array, generic_direction
from .lines import Lines
from .survey import CurvatureSurveyor

_MOST_RETREATS = 3
# The factor for a step over which the gradient is far from linear, or is not finite.
_RETREAT = 0.03


class Samples(NamedTuple):
    """An entry or a row for each step. `changes` are kept for the mixed derivatives."""

    steps: Array
    slopes: Array
    curvatures: Array
    errors: Array
    changes: Array

    def take(self, which: Array) -> "Samples":
        return Samples(*(field[which] for field in self))

    def replaced(self, which: Array, others: "Samples") -> "Samples":
        result = Samples(*(field.copy() for field in self))
        for field, values in zip(result, others, strict=True):
            field[which] = values
        return result


class Stencil(ABC):
    """A way to measure curvatures.

    Attributes
    ----------
    source
        The user's function that it calls.
    least
        The least curvature that a step is to be given.
    resolved
        A curvature can be told from zero if it is this many times its error.
    steps_left
        How many more steps may be sampled.
    """

    least = 0.0
    source: str
    resolved: float
    steps_left = math.inf

    @abstractmethod
    def sample(self, steps: Array, guesses: Array) -> Samples:
        """Sample a suitable multiple of each step, given `guesses` of their curvatures, or NaN."""

    @abstractmethod
    def matrix(self, samples: Samples, is_uneven: bool) -> tuple[Array, Array]:
        """Return D H Dᵀ for the steps D, and the relative error off the diagonal of each row.

        If it `is_uneven`, some steps are far longer than others.
        """


class ValueStencil(Stencil):
    """Second differences on `lines` along the steps, of values with this standard `deviation`.

    `lengths` has a guess of each variable's scale, and `unit` is the curvature of a standard error.
    """

    source, resolved = "fun", 2.0

    def __init__(
        self, lines: Callable[[Array], Lines], lengths: Array, unit: float, deviation: float
    ) -> None:
        self._lines, self._lengths, self._unit, self._deviation = lines, lengths, unit, deviation

    def sample(self, steps: Array, guesses: Array) -> Samples:
        lines = self._lines(steps)
        lengths = lines.extent(self._lengths)
        survey = CurvatureSurveyor(
            lines, lengths, self._deviation, self._unit, self.least
        ).run_from(guesses)
        h, changes = survey.offsets[0], survey.changes[..., 0].T
        curvatures, quartic = changes.sum(axis=1), survey.terms[:, 0, 3]
        # The values leave √6 deviations, and a quartic term may hide in them too.
        errors = 4 * self._deviation + 2 * quartic + 100 * EPS * abs(curvatures)
        return Samples(h[:, None] * steps, h * survey.slopes[:, 0], curvatures, errors, changes)

    def matrix(self, samples: Samples, is_uneven: bool) -> tuple[Array, Array]:
        """The error shows along a step that mixes all the others."""
        count = len(samples.steps)
        offsets, changes = np.outer([1.0, -1.0], np.ones(count)), samples.changes.T[..., None]
        lines = self._lines(samples.steps)
        matrix = lines.hessian(offsets, changes, samples.curvatures[:, None], is_crossed=is_uneven)
        weights = np.copysign(count**-0.5, generic_direction(count))
        mixed = self._lines(weights[None] @ samples.steps)
        weights *= (t := min(1.0, mixed.room.min() / 4))
        found = mixed.quadratic(np.array([t]), 0.0)[1].item() * t * t
        error = abs(found - weights @ matrix @ weights) - 2 * weights**2 @ samples.errors
        return matrix, np.full(count, max(error, 0.0) / (weights**2 @ samples.curvatures))


class GradientStencil(Stencil):
    """Gradients at d and at -d / 2. `gradients` returns one for each step, and `g` is that at x.

    The unequal sides give second-order accuracy from two gradients, as equal ones would. They
    also disagree at a symmetric kink or a quartic minimum, where equal ones would not. That misfit
    is of first order, so it overstates the error.

    Each step is given the same `curvature`, within the factors that `limits` returns for it.
    """

    source, resolved = "jac", 5.0

    def __init__(
        self,
        gradients: Callable[[Array], Array],
        g: Array,
        limits: Callable[[Array], tuple[Array, Array]],
        curvature: float,
    ) -> None:
        self._gradients, self._g, self._limits, self._curvature = gradients, g, limits, curvature

    def sample(self, steps: Array, guesses: Array) -> Samples:
        target = max(self._curvature, self.least)
        shortest, longest = self._limits(steps)
        factors = np.fmin(np.fmax(np.sqrt(target / abs(guesses)), shortest), longest)
        samples = self._sample(factors[:, None] * steps)
        for _ in range(_MOST_RETREATS):
            sizes = np.abs(samples.curvatures)
            is_linear = samples.errors <= np.fmax(sizes / self.resolved, target / 100)
            factors = np.where(is_linear, np.sqrt(target / sizes), _RETREAT)
            factors = np.fmax(factors, self._limits(samples.steps)[0])
            if not 0 < (which := np.flatnonzero(factors < 0.2)).size <= self.steps_left:
                break
            shorter = self._sample(factors[which, None] * samples.steps[which])
            samples = samples.replaced(which, shorter)
        return samples

    def _sample(self, steps: Array) -> Samples:
        self.steps_left -= len(steps)
        far, near = np.split(self._gradients(np.concatenate([steps, -steps / 2])) - self._g, 2)
        products = (far - 4 * near) / 3
        curvatures, misfits = (np.sum(steps * each, axis=1) for each in (products, far + 2 * near))
        errors = abs(misfits) + 100 * EPS * abs(curvatures)
        return Samples(steps, steps @ self._g, curvatures, errors, products)

    def matrix(self, samples: Samples, is_uneven: bool) -> tuple[Array, Array]:
        """Each entry has been measured twice, once along each of its two steps."""
        matrix, sizes = samples.steps @ samples.changes.T, np.abs(samples.curvatures)
        asymmetry = np.linalg.norm(matrix - matrix.T, axis=1) / 2
        return (matrix + matrix.T) / 2, asymmetry / np.sqrt(sizes * sizes.sum())
