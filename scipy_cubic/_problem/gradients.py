"""The gradient from values of the objective, as accurate as the run needs at the time."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._linalg.vectors import EPS, Array
from . import differences, extrapolation
from .options import Options

if TYPE_CHECKING:
    from .objective import Objective, Point

# A change of f says something about a slope only if it is this many times f's rounding error.
_SIGNAL = 1e3
_MAX_CALIBRATIONS = 8
# Not a whole number, with which coarsely rounded values could agree exactly.
_WIDER = 2.3
# The error of a slope is harmless below this share of its change over the variable's scale.
_HARMLESS = 2e-9
# Empirical: above this share of f's variation, the slopes' errors leave a minimizer in doubt.
_DOUBTFUL = 1e-4


class DifferenceGradient:
    """Forward differences, then central ones, then extrapolated ones, as each falls short.

    Attributes
    ----------
    scheme
        The scheme in use.
    error
        The estimated error of each entry, at the point where `sharpen` last found no remedy.
    is_reliable
        Whether that error is small beside the variation of f, so that it can locate a minimizer.
    """

    def __init__(self, objective: "Objective", options: Options, scheme: str | None) -> None:
        self._objective = objective
        n, box = objective.n, objective.box
        self.scheme = options.jac_scheme or scheme or "2-point"
        self._absolute, self._relative = options.eps, options.finite_diff_rel_step
        for name, steps in ("eps", self._absolute), ("finite_diff_rel_step", self._relative):
            if steps is not None and steps.shape not in ((), (1,), (n,)):
                raise ValueError(f"{name} has shape {steps.shape}; a scalar or ({n},) is needed.")
        self._movable = np.arange(n) if box is None else np.flatnonzero(~box.is_fixed)
        self._stretch = np.ones(n)
        self._curvature = np.zeros(n)
        # The calibrated steps of the variables that need extrapolation, and zero for the others.
        self._calibrated = np.zeros(n)
        self._calibrations = 0
        self._calibrated_at: Array | None = None
        self._widths = np.full(n, np.inf) if box is None else box.upper - box.lower
        self.error = np.zeros(n)
        self.is_reliable = True

    @property
    def is_coarse(self) -> bool:
        return self.scheme == "2-point"

    @property
    def precision(self) -> float:
        """The relative error to expect."""
        order = {"2-point": 1 / 2, "3-point": 2 / 3, "cs": 1.0}[self.scheme]
        return self._objective.precision**order

    def scale(self, x: Array) -> Array:
        """Return the distances over which each variable is taken to change the gradient."""
        return self._objective.scale(x) * self._stretch

    def at(self, x: Array, f: float) -> Array:
        objective, g = self._objective, np.zeros(x.size)
        if self.scheme == "cs":
            steps = 1e-20 * objective.scale(x)
            g[self._movable] = differences.complex_step(objective.values, x, steps, self._movable)
            return g
        if not self.is_coarse:
            return self._central(x, f)
        steps, which = self._steps(x), self._movable
        for _ in range(2):
            g[which] = differences.forward(objective.values, x, f, steps, objective.box, which)
            # The edge of the function's domain may lie within a step on one side.
            steps, which = -steps, np.flatnonzero(~np.isfinite(g))
        if np.abs(g * steps).max() < _SIGNAL * objective.noise(f):
            self.scheme = "3-point"
            return self._central(x, f)
        return g

    def sharpen(self, point: "Point", gtol: float | None) -> bool:
        """Make later gradients more accurate, if those near `point` are not accurate enough."""
        if self.is_coarse:
            self.scheme = "3-point"
            return True
        if self.scheme == "cs" or point.x is self._calibrated_at:
            return False
        x, objective = point.x, self._objective
        self.error, self.is_reliable = self._central_error(point), True
        if gtol is None:
            scale = objective.scale(x, objective.units)
            allowed = _HARMLESS * (scale * np.abs(self._curvature) + np.abs(point.g))
        else:
            allowed = np.full(x.size, gtol / (4 * math.sqrt(x.size)))
        which = np.flatnonzero(~(self.error <= allowed))
        return bool(which.size) and self._calibrate(point, which)

    def forget_steps(self) -> None:
        """Drop the steps that were fitted to a scale that has since changed."""
        self._stretch[:], self._calibrated[:], self._calibrated_at = 1.0, 0.0, None

    def _central_error(self, point: "Point") -> Array:
        """Estimate the error of the gradient at `point` from wider central differences."""
        objective, x, which = self._objective, point.x, self._movable
        steps = np.minimum(self._steps(x), self._widths / 8)
        error = np.zeros(x.size)
        slopes, curvature = differences.central(
            objective.values, x, point.f, _WIDER * steps, objective.box, which
        )
        # The error is proportional to the square of the step (Richardson).
        error[which] = np.abs(slopes - point.g[which]) / 4 + self._rounding(point) / steps[which]
        error[which] += np.abs(curvature - self._curvature[which]) * steps[which] / 4
        error[self._calibrated > 0] = np.inf
        return self._unless_held(point.x, point.g, np.nan_to_num(error, nan=np.inf))

    def _calibrate(self, point: "Point", which: Array) -> bool:
        """Find the best steps for the variables `which`. Return whether they are much better."""
        objective, x = self._objective, point.x
        longest = np.minimum(objective.scale(x, 1.0) / 2, self._widths / 4)
        best = extrapolation.calibrate(
            objective.values, x, point.f, longest, objective.box, which, self._rounding(point)
        )
        deviation = np.nan_to_num(np.abs(best.slopes - point.g[which]), nan=0.0)
        is_better = bool((deviation > 3 * best.error).any())
        is_better &= self._calibrations < _MAX_CALIBRATIONS
        self.error[which] = best.error if is_better else np.maximum(best.error, deviation)
        self.error = self._unless_held(x, point.g, self.error)
        self._calibrated_at = x
        scale = objective.scale(x)
        variation = np.abs(self._curvature) * scale * scale / 8
        variation[which] = best.variation
        tolerance = max(_DOUBTFUL, objective.precision ** (1 / 3))
        # A box may be so narrow that it locates a variable by itself.
        effect = (
            self.error * np.minimum(scale, self._widths) * (self._widths > tolerance**2 * scale)
        )
        self.is_reliable = effect.max() <= tolerance * variation.max() or not variation.any()
        if is_better:
            self._calibrations += 1
            self._calibrated[which] = np.where(best.error < np.inf, best.steps, 0.0)
            objective.measured_noise = 3 * float(np.median(best.noise))
            # Differences of the gradient need the root of its relative error as their step.
            wanted = np.sqrt(best.error * longest[which] / best.variation) * longest[which]
            standard = (self._steps(x) / self._stretch)[which]
            self._stretch[which] = np.fmin(np.maximum(wanted, standard), best.steps) / standard
        return is_better

    def _rounding(self, point: "Point") -> float:
        return self._objective.precision * abs(point.f) / 2

    def _unless_held(self, x: Array, g: Array, error: Array) -> Array:
        """Clear the error of the variables that a bound holds in spite of it."""
        if (box := self._objective.box) is not None:
            error[box.is_fixed | (box.blocks(x, -g) & (np.abs(g) > 2 * error))] = 0.0
        return error

    def _central(self, x: Array, f: float) -> Array:
        """Take central differences, with longer steps where f barely changes."""
        objective, which, g = self._objective, self._movable, np.zeros(x.size)
        if (fine := np.flatnonzero(self._calibrated)).size:
            g[fine] = extrapolation.extrapolated(
                objective.values, x, f, self._calibrated, objective.box, fine
            )
            which = which[((self._calibrated == 0) | ~np.isfinite(g))[which]]
        shrink, steps = np.ones(x.size), self._calibrated
        for _ in range(8):
            if not which.size:
                break
            steps = self._steps(x) * shrink
            g[which], self._curvature[which] = differences.central(
                objective.values, x, f, steps, objective.box, which
            )
            change = (np.abs(g) + np.abs(self._curvature) * steps) * steps
            is_faint = (change <= _SIGNAL * objective.noise(f)) & (shrink == 1)
            is_faint &= (steps < 0.002 * objective.scale(x, 1.0)) & (self._calibrations == 0)
            is_outside = ~np.isfinite(g)
            self._stretch[is_faint] *= 10
            shrink[is_outside] /= 30
            which = which[(is_faint | is_outside)[which]]
        if (box := objective.box) is not None:
            # A slope within its own rounding error is no reason to leave a bound.
            is_lost = np.abs(g * np.maximum(steps, self._calibrated)) < objective.precision * abs(f)
            g[is_lost & box.blocks(x, g)] = 0.0
        return g

    def _steps(self, x: Array) -> Array:
        """Return the steps. A user's step is meant for forward differences, which need less."""
        scale = self._objective.scale(x)
        standard = self._objective.precision ** (1 / 2 if self.is_coarse else 1 / 3) * scale
        if self._absolute is not None:
            given = np.maximum(self._absolute, 4 * EPS * np.abs(x))
        elif self._relative is not None:
            given = self._relative * scale
        else:
            return standard * self._stretch
        return (given if self.is_coarse else np.maximum(given, standard)) * self._stretch
