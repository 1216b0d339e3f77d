"""The curvature along each of some steps, measured coarse to fine (Ridders, 1982).

A step is first made as long as the caller's question, such as one standard error. It is then
shortened for as long as that makes its curvature more certain. So a smooth function gives its
second derivative, and a jagged one the curvature of the parabola that it follows from afar.

Everything is in the units of the steps: with H the Hessian, the curvature of d is dᵀHd.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._linalg.vectors import EPS, Array, generic_direction
from .._problem.functions import Values
from .lines import WIDER, Lines

_MOST_ROUNDS, _MOST_PLACINGS = 12, 3
# The factor for a step at whose end the function is not finite, and the least one otherwise.
_RETREAT = 0.03
# Each step's curvature stays above this multiple of the Newton decrement gᵀH⁻¹g, so that the
# samples reach beyond the true minimizer. Otherwise a curved valley with a level floor would seem
# to have a small curvature along it, because x is never exactly on the floor.
_BEYOND_MINIMIZER = 30.0
# Keeps a floor positive where a function has no error at all.
_TINY = 1e-150

Limits = Callable[[Array], tuple[Array, Array]]


class Samples(NamedTuple):
    """An entry or a row for each step. `changes` are kept for the mixed derivatives.

    `misfits` is what one parabola leaves unexplained of a curvature, beyond the known `noise`.
    """

    steps: Array
    slopes: Array
    curvatures: Array
    misfits: Array
    noise: Array
    changes: Array

    @property
    def errors(self) -> Array:
        errors = self.misfits + self.noise + 100 * EPS * np.abs(self.curvatures)
        return np.where(np.isfinite(errors), errors, np.inf)

    @property
    def ceilings(self) -> Array:
        return np.abs(self.curvatures) + self.errors

    def take(self, which: Array) -> "Samples":
        return Samples(*(field[which] for field in self))

    def replaced(self, which: Array, others: "Samples") -> "Samples":
        result = Samples(*(field.copy() for field in self))
        for field, values in zip(result, others, strict=True):
            field[which] = values
        return result


class Stencil(ABC):
    """A way to measure the curvatures of a function whose values have this standard `deviation`.

    Attributes
    ----------
    limits
        Returns the least and the most factor for each of some steps.
    first
        The curvature that each step is given at first.
    decrement, most_decrement
        The Newton decrement as far as it is known, and the most of it that lengthens the steps.
    goal
        The relative error that is small enough.
    resolved
        A curvature can be told from zero if it is this many times its error.
    least_signal
        No curvature is narrowed to fewer standard deviations, which would hide its misfit.
    steps_left
        How many more steps may be sampled.
    """

    goal: float
    resolved: float
    least_signal: float
    steps_left = math.inf
    decrement = most_decrement = 0.0

    def __init__(self, limits: Limits, first: float, deviation: float) -> None:
        self.limits, self.first, self._deviation = limits, first, deviation

    @abstractmethod
    def sample(self, steps: Array) -> Samples: ...

    @abstractmethod
    def matrix(self, samples: Samples) -> tuple[Array, Array]:
        """Return D H Dᵀ for the steps D, and the relative error off the diagonal of each row."""

    @abstractmethod
    def _narrowing(self, samples: Samples) -> Array:
        """Return the factor that should make each curvature more certain."""

    def floors(self, samples: Samples) -> Array:
        """Return the curvatures that cannot be told from zero, or that no value could show."""
        least = max(self._least_curvature(samples) / 10, 4 * self._deviation, _TINY)
        return np.maximum(self.resolved * samples.errors, least)

    def placing(self, steps: Array, curvatures: Array, least: float = 0.0) -> Array:
        """Return the factor that gives each step the first curvature, within its limits."""
        shortest, longest = self.limits(steps)
        return np.fmin(
            np.maximum(np.sqrt(max(self.first, least) / abs(curvatures)), shortest), longest
        )

    def measure(self, steps: Array) -> Samples:
        """Sample each step at the first curvature, and then at as much less as is better."""
        samples = self.sample(steps)
        placings, is_open = np.full(len(steps), _MOST_PLACINGS), np.ones(len(steps), bool)
        for _ in range(_MOST_ROUNDS):
            errors, sizes = samples.errors, np.abs(samples.curvatures)
            least = self._least_curvature(samples)
            placing = self.placing(samples.steps, np.maximum(sizes, errors), least)
            placings[~(np.abs(np.log(placing)) > math.log(1.7)) | np.isinf(errors)] = 0
            # A curvature that is mostly misfit may fall as the fourth power of the step.
            shares = max(least, self.least_signal * self._deviation) / sizes
            narrowing = np.fmax(
                self._narrowing(samples), shares ** np.where(4 * errors > sizes, 0.25, 0.5)
            )
            factors = np.where(placings > 0, placing, np.fmax(narrowing, _RETREAT))
            factors[np.isinf(errors)] = _RETREAT
            # If calls are short, the least accurate steps come first.
            which = np.flatnonzero(is_open & ((placings > 0) | (factors < 0.5)))
            which = which[np.argsort((sizes / errors)[which], kind="stable")]
            if not (which := which[: int(np.clip(self.steps_left, 0, which.size))]).size:
                break
            old, factors = samples.take(which), factors[which]
            new = self.sample(factors[:, None] * old.steps)
            # The noise may hide a misfit, which falls no faster than the fourth power of the step.
            hidden = np.fmin(old.misfits * factors**4, new.noise)
            new = new._replace(misfits=np.fmax(new.misfits, hidden))
            is_taken = (placings[which] > 0) | self._is_better(new, old, factors)
            # What made a shorter step worse is noise, so the next trial is nearer to the old one.
            old = old._replace(noise=np.fmax(old.noise, new.misfits / WIDER**2))
            samples = samples.replaced(which, old.replaced(is_taken, new.take(is_taken)))
            is_open[which], placings = is_taken | (factors < 0.2), placings - 1
        return samples

    def _least_curvature(self, samples: Samples) -> float:
        is_clear = samples.curvatures > self.resolved * samples.errors
        decrement = np.sum(samples.slopes**2 / samples.curvatures, where=is_clear)
        return _BEYOND_MINIMIZER * min(max(decrement, self.decrement), self.most_decrement)

    def _is_better(self, new: Samples, old: Samples, factors: Array) -> Array:
        is_surer = new.errors < np.fmax(old.errors / abs(old.curvatures), self.goal) * abs(
            new.curvatures
        )
        # Along a flat valley, all that can be learnt is an ever lower limit on the curvature.
        return is_surer | (10 * new.ceilings < factors**2 * old.ceilings) | np.isinf(old.errors)


class ValueStencil(Stencil):
    """Two parabolas on each line through `x`, where the `function` has this `value`."""

    goal, resolved, least_signal = 1e-7, 2.0, 300.0

    def __init__(self, function: Values, x: Array, value: float, *common: Any) -> None:
        super().__init__(*common)
        self._function, self._x, self._value = function, x, np.array([value])

    def sample(self, steps: Array) -> Samples:
        every = np.arange(len(steps))
        found = self._lines(steps).parabolas(every, np.full(every.size, 1 / WIDER), math.inf)
        noise = np.full(every.size, math.sqrt(6) * self._deviation)
        # The narrow parabola has this many times the noise of the wide one.
        misfits = np.maximum(np.abs(found.misfits[:, 0]) - 2 * WIDER**2 * noise, 0.0)
        misfits[~found.is_centred] = np.inf
        curvatures, changes = (found.curvatures + found.misfits)[:, 0], found.wide[1][..., 0].T
        return Samples(steps, found.slopes[:, 0], curvatures, misfits, noise, changes)

    def matrix(self, samples: Samples) -> tuple[Array, Array]:
        """The error shows along a step that mixes all the others."""
        count = len(samples.steps)
        offsets, changes = np.outer([1.0, -1.0], np.ones(count)), samples.changes.T[..., None]
        matrix = self._lines(samples.steps).hessian(offsets, changes, samples.curvatures[:, None])
        weights = np.copysign(count**-0.5, generic_direction(count))
        weights *= min(1.0, self.limits(weights[None] @ samples.steps)[1].item())
        mixed = self.sample(weights[None] @ samples.steps)
        error = abs(mixed.curvatures.item() - weights @ matrix @ weights) - 2 * mixed.errors.item()
        return matrix, np.full(count, max(error, 0.0) / (weights**2 @ np.abs(samples.curvatures)))

    def _narrowing(self, samples: Samples) -> Array:
        """A line that is a parabola is narrowed too, since the mixed derivatives need that."""
        sizes = np.abs(samples.curvatures)
        balanced = (samples.noise / samples.misfits) ** 0.25
        return np.fmin(balanced, np.sqrt(10 * samples.noise / sizes / self.goal))

    def _lines(self, steps: Array) -> Lines:
        return Lines(self._function, self._x, self._value, None, sparse.csr_array(steps))


class GradientStencil(Stencil):
    """Gradients at d and at -d / 2. `changes_over` returns the gradient's change over each step.

    The unequal sides give second-order accuracy from two gradients, as equal ones would. They
    also disagree at a symmetric kink or a quartic minimum, where equal ones would not. That misfit
    is of first order, so it overstates the error.
    """

    goal, resolved, least_signal = 1e-4, 5.0, 30.0

    def __init__(self, changes_over: Callable[[Array], Array], g: Array, *common: Any) -> None:
        super().__init__(*common)
        self._changes_over, self._g = changes_over, g

    def sample(self, steps: Array) -> Samples:
        self.steps_left -= len(steps)
        far, near = np.split(self._changes_over(np.concatenate([steps, -steps / 2])), 2)
        products = (far - 4 * near) / 3
        curvatures, misfits = (np.sum(steps * each, axis=1) for each in (products, far + 2 * near))
        noise = np.zeros(len(steps))
        return Samples(steps, steps @ self._g, curvatures, np.abs(misfits), noise, products)

    def matrix(self, samples: Samples) -> tuple[Array, Array]:
        """Each entry has been measured twice, once along each of its two steps."""
        matrix, sizes = samples.steps @ samples.changes.T, np.abs(samples.curvatures)
        asymmetry = np.linalg.norm(matrix - matrix.T, axis=1) / 2
        return (matrix + matrix.T) / 2, asymmetry / np.sqrt(sizes * sizes.sum())

    def _narrowing(self, samples: Samples) -> Array:
        enough = self.goal * np.abs(samples.curvatures) / samples.misfits
        return np.fmax(enough, np.sqrt(30 * samples.noise / samples.misfits))
