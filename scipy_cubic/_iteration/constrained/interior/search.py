"""The filter line search with second-order corrections. Its constants are Wächter and Biegler's."""

import math
from typing import NamedTuple

import numpy as np

from ...._derivatives.program import Program, is_finite
from ...._linalg.vectors import Array, dot, largest, norm
from .barrier import Iterate
from .centring import Aim
from .linearization import Direction, Linearization, longest_fraction

_MARGIN, _SUFFICIENT = 1e-5, 1e-8
# Empirical: a large rise of the objective may be this many times what is excusable.
_MOST_RISE = 10.0
_MAX_TRIALS, _MAX_CORRECTIONS, _MAX_RESETS = 12, 2, 10
# Empirical: steps beyond this fraction are taken equally in x and in the multipliers, since
# unequal ones leave a dual residual that the next step must spend itself on.
_LONG = 0.3


class Move(NamedTuple):
    """A step to `iterate`, by this `fraction` of the scaled direction `u` in x."""

    iterate: Iterate
    u: Array
    fraction: float
    rejections: int

    @property
    def length(self) -> float:
        return self.fraction * largest(self.u) + 1e-300


class _Entry(NamedTuple):
    """A point's violation, objective and barrier term, which serve any μ."""

    violation: float
    f: float
    barrier: float


class FilterSearch:
    """Accepts a point that beats each earlier one in the violation or in the barrier function."""

    def __init__(self, program: Program, start: Linearization, has_curved_rows: bool) -> None:
        self._has_curved_rows = has_curved_rows
        self._program = program
        self._here = start
        self._current = self._entry(start.iterate)
        self._small = 1e-4 * max(1.0, self._current.violation)
        self._filter: list[_Entry] = []
        self._resets = 0

    def along(self, here: Linearization, aim: Aim, longest: float) -> Move | None:
        """Search along the direction of `aim`, for a step no longer than `longest`."""
        mu, targets, direction = aim[:3]
        barrier, (point, _, _, d, z), u = here.barrier, here.iterate, direction.w[: here.barrier.n]
        self._here = here
        self._mu = mu
        self._longest = longest
        # The side that blocks the step keeps this share of its distance. With less than the cut of
        # μ, its product would fall far below the others, and block the next step too.
        kept = min(max(mu / (here.mean or 1.0), here.error, 1e-8), 0.01)
        self._share = 1 - kept
        self._noise = self._program.objective.noise(point.f) / barrier.size * (not here.softness)
        self._s = u * barrier.units[: u.size]
        rise = (
            dot(here.gradient, direction.w)
            if here.softness
            else dot(point.g, self._s) / barrier.size
        )
        self._slope = rise - mu * float(((1 / d - barrier.damping) * direction.d).sum())
        # A new μ may have put earlier entries below the current one.
        self._filter = [each for each in self._filter if self._beats(self._current, each)]
        fraction = self._fraction(direction)
        if (dual := longest_fraction(z, direction.z, self._share)) > _LONG:
            fraction = min(fraction, dual)
        for rejections in range(_MAX_TRIALS):
            if rejections == 2 and self._resets < _MAX_RESETS:
                self._filter, self._resets = [], self._resets + 1
            trial = self._moved(direction, fraction)
            entry = self._entry(trial)
            if not (is_good := self._accepts(trial, entry, fraction)) and not rejections:
                trial, entry, is_good = self._corrected(trial, entry, fraction, targets)
            if is_good and self._program.differentiate(trial.point):
                self._current = entry
                return Move(trial, u, fraction, rejections)
            fraction /= 2
        return None

    def _corrected(
        self, trial: Iterate, entry: _Entry, fraction: float, targets: Array | float
    ) -> tuple[Iterate, _Entry, bool]:
        """Solve again for the violation that the step met, if curvature has raised that."""
        here, primal, length = self._here, self._here.primal, fraction
        is_apt = not here.softness and 0 < entry.violation < math.inf
        for _ in range(
            _MAX_CORRECTIONS if is_apt and entry.violation >= self._current.violation else 0
        ):
            primal, before = length * primal + here.barrier.violations(trial), entry.violation
            if (direction := here.direction(self._mu, targets, here.tolerance, primal)) is None:
                break
            trial = self._moved(direction, length := self._fraction(direction))
            if self._accepts(trial, entry := self._entry(trial), fraction):
                return trial, entry, True
            if not entry.violation < 0.99 * before:
                break
        return trial, entry, False

    def _fraction(self, direction: Direction) -> float:
        barrier, d = self._here.barrier, self._here.iterate.d
        fraction = longest_fraction(d, direction.d, self._share)
        if self._longest == math.inf:
            return fraction
        return min(
            fraction, self._longest / (norm((direction.w * barrier.units)[: barrier.n]) or 1.0)
        )

    def _moved(self, direction: Direction, fraction: float) -> Iterate:
        barrier, old, n = self._here.barrier, self._here.iterate, self._program.n
        move = fraction * direction.w * barrier.units
        dual = longest_fraction(old.z, direction.z, self._share)
        dual = min(dual, fraction) if fraction > _LONG else dual
        x, box = old.point.x + move[:n], self._program.box
        point = self._program.at(x if box is None else box.clip(x))
        slacks, d = old.slacks + move[n:], old.d + fraction * direction.d
        if (is_open := barrier.is_free[n:]).any() and not self._here.softness:
            # A slack follows its row wherever that costs little of its distance.
            actual = barrier.distances(np.concatenate([point.x, point.c]))
            is_reset = (
                barrier.gathered(~(actual >= np.maximum(d / 2, max(1e-10, self._here.noise)))) == 0
            )
            is_reset[:n] = False
            slacks = np.where(is_reset[n:] & is_open, point.c, slacks)
            d = np.where(is_reset.take(barrier.index), actual, d)
        z = np.maximum(old.z + dual * direction.z, 1e-10 * self._mu / d)
        # The rows' multipliers keep in step with z, or the dual residual would stay while the
        # products collapse. Those of curved rows hold only as far as x has moved.
        dual = min(dual, fraction) if self._has_curved_rows else dual
        return Iterate(point, slacks, old.y + dual * direction.y, d, z)

    def _entry(self, iterate: Iterate) -> _Entry:
        if not is_finite(iterate.point):
            return _Entry(math.inf, math.inf, 0.0)
        here, term = self._here, self._here.barrier.value(iterate.d)
        violations = here.barrier.violations(iterate)
        if here.softness:
            return _Entry(0.0, dot(violations, violations) / here.softness / 2, term)
        return _Entry(float(np.abs(violations).sum()), iterate.point.f / here.barrier.size, term)

    def _accepts(self, trial: Iterate, entry: _Entry, fraction: float) -> bool:
        here, current, slope = self._here, self._current, self._slope
        rise, worst = entry.f - current.f, max(1.0, 2 * here.violation)
        # The filter alone would let either measure explode, if the other one falls.
        if not (rise <= 1 or rise <= _MOST_RISE * self._excusable_rise(trial, fraction)):
            return False
        if entry.violation > worst and largest(here.barrier.violations(trial)) > worst:
            return False
        if (
            here.error < max(1e-8, 100 * here.noise)
            and rise < max(1e-6, 100 * here.noise)
            and largest(self._s / here.barrier.units[: self._s.size]) < 1e-3
        ):
            return True  # The errors of the inputs would decide.
        if not all(self._beats(entry, each) for each in self._filter):
            return False
        descent = min(max(-slope, 0.0), 1e100)
        if current.violation <= self._small and fraction * descent**2.3 > current.violation**1.1:
            return self._rise(entry, current) <= _SUFFICIENT * fraction * slope
        if is_better := self._beats(entry, current):
            self._filter.append(current)
        return is_better

    def _excusable_rise(self, trial: Iterate, fraction: float) -> float:
        """Return the rise of the objective that the model predicts, and that buys something.

        It may be the price of the violations, or lie within the duality gap.
        """
        here, s = self._here, fraction * self._s
        u = s / here.barrier.units[: s.size]
        predicted = max(dot(here.iterate.point.g, s) / here.barrier.size, 0.0)
        predicted += abs(here.curvature(u, with_barrier=False)) * dot(u, u) / 2
        price, gap = float(np.abs(trial.y) @ np.abs(here.primal)), here.mean * trial.d.size
        return min(predicted, price + gap)

    def _beats(self, entry: _Entry, other: _Entry) -> bool:
        is_nearer = entry.violation <= (1 - _MARGIN) * other.violation
        return is_nearer or self._rise(entry, other) <= -_SUFFICIENT * other.violation

    def _rise(self, entry: _Entry, other: _Entry) -> float:
        """Return how much higher the barrier function is, beyond its noise."""
        return entry.f - other.f + self._mu * (entry.barrier - other.barrier) - self._noise
