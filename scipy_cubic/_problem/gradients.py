"""The gradient from values of the objective, as accurate as the run needs at the time."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._linalg.vectors import EPS, Array
from . import differences
from .options import Options

if TYPE_CHECKING:
    from .objective import Objective, Point

# A change of f says something about a slope only if it is this many times f's rounding error.
_SIGNAL = 1e3
_MAX_RESCALINGS = 3


class DifferenceGradient:
    """Forward differences at first, and central ones once those are too coarse.

    Attributes
    ----------
    scheme
        The scheme in use.
    error
        The estimated error of each entry, at the point where `sharpen` last found no remedy.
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
        self._rescalings = 0
        self.error = np.zeros(n)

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
        if self.scheme == "cs":
            return False
        objective, x, which = self._objective, point.x, self._movable
        steps = self._steps(x)
        wider = differences.central(objective.values, x, point.f, 2 * steps, objective.box, which)
        # The error is proportional to the square of the step (Richardson).
        truncation = np.zeros(x.size)
        truncation[which] = np.nan_to_num(np.abs(wider[0] - point.g[which]) / 3, nan=np.inf)
        rounding = objective.precision * abs(point.f) / steps
        if objective.box is not None:
            is_held = objective.box.is_fixed | objective.box.blocks(x, -point.g)
            is_held &= objective.box.is_fixed | (np.abs(point.g) > truncation + rounding)
            truncation[is_held] = rounding[is_held] = 0.0
        self.error = truncation + rounding / 2
        if gtol is None:
            allowed = objective.precision**0.55 * objective.scale(x) * np.abs(self._curvature)
        else:
            allowed = np.full(x.size, gtol / (4 * math.sqrt(x.size)))
        change = np.where(truncation > 30 * rounding, 0.1, np.where(truncation < rounding, 8.0, 1))
        change[(self.error <= allowed) | (change * steps > self._longest(x))] = 1.0
        if self._rescalings == _MAX_RESCALINGS or (change == 1).all():
            return False
        self._rescalings += 1
        self._stretch *= change
        return True

    def _central(self, x: Array, f: float) -> Array:
        """Take central differences, with longer steps where f barely changes."""
        objective, which, g = self._objective, self._movable, np.zeros(x.size)
        shrink = np.ones(x.size)
        for _ in range(8):
            steps = self._steps(x) * shrink
            g[which], self._curvature[which] = differences.central(
                objective.values, x, f, steps, objective.box, which
            )
            change = (np.abs(g) + np.abs(self._curvature) * steps) * steps
            is_faint = (change <= _SIGNAL * objective.noise(f)) & (10 * steps < self._longest(x))
            is_faint &= (shrink == 1) & (self._rescalings == 0)
            is_outside = ~np.isfinite(g)
            self._stretch[is_faint] *= 10
            shrink[is_outside] /= 30
            which = which[(is_faint | is_outside)[which]]
            if not which.size:
                break
        if (box := objective.box) is not None:
            # A slope within its own rounding error is no reason to leave a bound.
            is_lost = np.abs(g * steps) < objective.precision * abs(f)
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

    @staticmethod
    def _longest(x: Array) -> Array:
        return 0.02 * np.maximum(np.abs(x), 1.0)
