"""Tries to refute a stationary point, by looking along lines for a lower feasible value.

Derivatives only suggest the lines. So the challenge is not fooled by what fools them: a wrong
scale, a singular bound, an inflection, a plateau or an endless valley. Along each line the move
grows until f has visibly fallen or risen, so the variables' units need not be known.
"""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._linalg.vectors import TINY, Array, dot, generic_direction, largest, norm
from ..._problem.box import Box
from ..._problem.options import XTOL
from .case import Case, Objection
from .curvature import flat_directions, idle_direction, soft_directions
from .model import LocalModel
from .optimality import merit_noise, vanishing_level

# The first move on a line, relative to the variables' scale.
_FIRST = 1e-3
# Empirical: over this share of their reach, terms of third order outweigh a slight curvature.
_FLAT_MOVE = 0.03
# A lone variable may be in huge units, so it is moved up to this far.
_FARTHEST = 1e9
# Up to this many variables, every axis is tried. With more, no line is begun once the challenge
# has taken this share of the run's values, or this many if that is more.
_FEW, _SHARE, _LEAST_VALUES = 8, 0.1, 3
# Every axis is also tried if that budget has this many values for each.
_VALUES_PER_AXIS = 14
_BISECTIONS, _MOST_TRIALS = 8, 30


class _Side(NamedTuple):
    """One side of a line. f is level up to the length `level`, and has risen at `risen`, if ever.

    `x` is the last point that was tried, and `rise` the visible change of f there.
    """

    x: Array
    level: float = 0.0
    risen: float = 0.0
    rise: float = 0.0

    @property
    def is_lower(self) -> bool:
        return self.rise < 0


class Challenge:
    """`runaway` collects the variables that f has levelled off in, on their way from the start."""

    def __init__(self, case: Case, model: LocalModel) -> None:
        self._case, self._model, self._point = case, model, case.point
        scale, x = case.objective.scale, case.point.x
        # Whatever the scale is thought to be, a move must not be lost in the rounding of x.
        self._scale = np.maximum(scale(x), case.objective.precision**0.5 * np.abs(x))
        self._reach = scale.cautious_reach(x)
        # A survey has shown how long a move must be for its effect to stand out from the noise.
        # It must also exceed ftol, though one variable has only its share in f.
        noise = case.objective.differences.value_precision if case.objective.differences else 0.0
        hidden = noise + (case.options.ftol or 0.0) * x.size
        self._first = min(max(_FIRST, 10 * case.accuracy.xtol, 30 * hidden**0.5), 0.1)
        # A tiny move may show only noise that nobody has measured. And where limits are active
        # with no force, the terms of third order may outweigh the curvature within a short way.
        self._is_flat = bool((model.is_active > model.is_strong).any())
        self._conclusive = 0.1 if self._is_flat else 1e-5
        # The values taken so far, and what was found ahead on the last line.
        self._values, self._ahead = 0, _Side(x)
        self._budget = max(_SHARE * case.values, _LEAST_VALUES) if x.size > _FEW else math.inf
        self._axes = x.size if self._budget > _VALUES_PER_AXIS * x.size else 1
        # On many sparse rows even a trial that finds no point costs as much as a step of the run.
        # So all trials count there, and nothing extends their budget.
        self._trials_left = (
            2 * self._budget if case.program and not case.program.is_dense else math.inf
        )
        self.runaway: set[int] = set()
        # A change of f counts only beyond its noise, and what the tolerances have forgiven. Of the
        # gain that an inexact jac may hide, steps from a lower point can often get most.
        ftol = case.options.forgone(case.point.f)
        self._noise = 10 * merit_noise(case) + ftol + case.accuracy.hidden / 100
        slopes = np.abs(case.point.residual)
        left = 4 * model.newton.gain if model.newton.gain < math.inf else 0.0
        # Rounding is relative to x itself. Beside a singular bound, x is tiny and the slope huge.
        rounding = 1e3 * case.objective.precision * slopes * np.abs(x)
        self._forgiven = np.minimum(
            2 * case.accuracy.xtol * slopes * scale.size(x), left + rounding
        )

    def lower_point(self, *, is_by_ftol: bool = False) -> Array | None:
        """`is_by_ftol` tells that the point is stationary only as far as ftol asks."""
        self._values, lines_left = 0, math.inf if self._case.options.check_curvature else 2
        for direction, is_two_sided in self._lines(is_by_ftol):
            before = self._values
            if (lower := self._along(direction, is_two_sided)) is not None:
                return lower
            lines_left -= self._values > before
            if not lines_left or self._values >= self._budget or self._trials_left <= 0:
                return None
        for direction in flat_directions(self._model, self._reach) if self._is_flat else ():
            s = self._within_radius(_FLAT_MOVE * direction / largest(direction / self._reach))
            x, rise = self._trial(s)
            if rise < 0 or self._values >= self._budget:
                return self._farthest(s, x, rise) if rise < 0 else None
        return None

    def down_a_curve(
        self, direction: Array, is_at_rest: Array | bool = True
    ) -> tuple[Objection | None, Array | None]:
        """Shorten a move along negative curvature until f falls, or could not be seen to.

        The gradient is taken for zero in the variables marked `is_at_rest`.
        """
        point, reach = self._point, self._reach
        s = self._within_radius(direction / largest(direction / reach))
        # Beside a valley of minimizers the curvature is slightly negative, but then it gains less
        # than the residual would, which counts as zero. Either set of units bounds that gain.
        fall = -dot(s, self._model.product(s)) / 2
        sizes = self._case.objective.scale.reach(point.x)
        slope = min(norm(point.residual * u * is_at_rest) * norm(s / u) for u in (reach, sizes))
        # A move off a limit must also outweigh any force there.
        slope, t, rise = max(slope, dot(point.g, s)), 1.0, 0.0
        while t * t * fall > self._noise + t * slope and t > self._case.objective.precision:
            x, rise = self._trial(t * s)
            if rise < 0:
                return Objection.SADDLE, self._farthest(s, x, rise) if t == 1 else x
            t /= 4
        return (Objection.BLOCKED if math.isinf(rise) else None), None

    def _lines(self, is_by_ftol: bool) -> Iterator[tuple[Array, bool]]:
        """Yield directions, the likeliest first, and whether their opposites are as likely."""
        model, x = self._model, self._point.x
        slopes, travel = self._point.residual * self._reach, x - self._case.start.x
        generic = _FIRST * self._scale * generic_direction(x.size)
        lines = [-slopes / (largest(slopes) or 1.0) * self._reach, travel]
        program = self._case.program
        if is_by_ftol or (program and program.is_dense and x.size > _FEW):
            # A slope may be small beside ftol, or beside the errors that the multipliers spread,
            # only because the variable's reach is far too short.
            yield self._least_solved_axis(), False
        if is_by_ftol and model.newton.s is not None:
            lines = [model.newton.s, *lines]
        left, self._budget = self._budget - self._values, math.inf
        yield from self._idle_lines(travel, is_by_ftol)
        self._budget = self._values + left
        yield from ((each, False) for each in lines)
        for soft in soft_directions(model, travel + generic):
            # The small entries are mostly errors, which would lead up the sides of a valley.
            shares = np.abs(soft / self._scale)
            yield soft * (shares > 1e-6 * shares.max()), True
            self._is_flat |= bool(self._ahead.rise) and self._explained(self._ahead) < 0.5
        if program and program.is_dense and program.calibration.differences:
            model.newton_step()  # The worst entry's error may have excused others' real slopes.
        if model.newton.s is not None and not is_by_ftol:
            yield model.newton.s, False
        yield from self._sampled_lines(slopes, generic)

    def _idle_lines(self, travel: Array, is_by_ftol: bool) -> Iterator[tuple[Array, bool]]:
        """Yield moves against which nothing acts. These do not use up the budget."""
        model, x, box = self._model, self._point.x, self._case.objective.box
        if box is not None:
            # A product of variables that rest on their bounds changes only if they all leave.
            is_idle = (self._point.g == 0) & ~model.is_strong[-x.size :]
            inward = box.inward(x, _FIRST * self._scale) * is_idle
            if np.count_nonzero(inward) > 1:
                yield model.into_cone(inward, must_leave=True)[0], False
            yield from ((each, False) for each in self._off_singular_bounds(box))
        if x.size > _FEW and model.flat is not None:
            yield model.flat, True
        if x.size > _FEW and self._case.program is None and not is_by_ftol:
            has_stayed = np.abs(travel) <= _FIRST * self._reach
            yield idle_direction(model, self._scale, has_stayed & ~model.is_strong), True

    def _off_singular_bounds(self, box: Box) -> Iterator[Array]:
        """Yield the steepest axes along which the Newton step is long beside the bound behind.

        Where f is singular, as x log x is at zero, the curvature that keeps that step short holds
        only within about the distance to the bound.
        """
        x, residual, s = self._point.x, self._point.residual, self._model.newton.s
        if s is not None:
            falls = np.abs(residual) * (np.abs(s) > box.behind(x, -residual) / 10)
            falls *= _FIRST * self._case.objective.scale.ceiling(x)
            axes = np.argsort(-falls)[: min(np.count_nonzero(falls > self._noise), _FEW)]
            yield from (np.bincount([axis], [-residual[axis]], x.size) for axis in axes.tolist())

    def _sampled_lines(self, slopes: Array, generic: Array) -> Iterator[tuple[Array, bool]]:
        """Yield each axis or only the most suspect one and, of many variables, a `generic` line."""
        x, box = self._point.x, self._case.objective.box
        # A slope that the rows leave unbalanced is suspect, however small its units make it.
        unbalanced = np.abs(self._point.residual) / (
            np.abs(self._point.g) + np.abs(self._point.residual) + TINY
        )
        for axis in np.argsort(-np.abs(slopes) * unbalanced)[: self._axes].tolist():
            yield np.bincount([axis], minlength=x.size) * 1.0, True
        if x.size > _FEW and box is None:
            yield generic, True
        elif x.size > _FEW and box is not None:
            inward = box.inward(x, np.abs(generic))
            yield generic * (inward == 0), True
            yield inward, False

    def _least_solved_axis(self) -> Array:
        """Return the way down the axis whose slope the run has lowered least, in any units."""
        residual, point = self._point.residual, self._point
        left = np.abs(residual) / (np.abs(point.g) + np.abs(self._case.start.g) + TINY)
        # Of several that it has not lowered at all, as at the start, the steepest is taken.
        falls = np.abs(residual) * np.maximum(self._reach, 1.0) * (left >= left.max() / 2)
        return -np.sign(residual) * (np.arange(left.size) == falls.argmax())

    def _along(self, direction: Array, is_two_sided: bool) -> Array | None:
        if not 0 < (size := largest(direction / self._scale)) < math.inf:
            return None
        direction, first = direction / size, self._first
        ahead = self._ahead = self._search(direction, first)
        if ahead.is_lower or (ahead.risen and (not is_two_sided or self._is_parabola(ahead))):
            return ahead.x if ahead.is_lower else None
        # A fall behind would be visible at about the length at which the rise ahead was.
        behind = self._search(-direction, ahead.risen or first)
        if behind.is_lower or bool(ahead.risen) == bool(behind.risen):
            return behind.x if behind.is_lower else None
        if behind.risen:
            return self._leave_plateau(-direction, behind, ahead)
        return self._leave_plateau(direction, ahead, behind)

    def _is_parabola(self, side: _Side) -> bool:
        """Tell whether f rose just as the Hessian predicts, and so rises on the other side too."""
        return side.x.size <= _FEW and abs(self._explained(side) - 1) < 0.05

    def _explained(self, side: _Side) -> float:
        """Return the share of the rise that the Hessian predicts."""
        s = side.x - self._point.x
        return dot(s, self._model.product(s)) / 2 / side.rise

    def _search(self, direction: Array, first: float) -> _Side:
        side = _Side(self._point.x)
        for t in self._lengths(direction, first):
            x, rise = self._trial(t * direction)
            if rise > 0 and not side.level:
                x, rise = self._backtrack(t * direction, x, rise)
            elif rise < 0:
                x = self._farthest(t * direction, x, rise)
            if math.isnan(rise) or np.array_equal(x, side.x):  # A limit is in the way.
                break
            if rise > 0 and (lower := self._beyond_a_rise(t * direction)) is not None:
                x, rise = lower, -1.0
            if rise:
                return _Side(x, side.level, t, rise)
            side = _Side(x, t)
        return side

    def _beyond_a_rise(self, s: Array) -> Array | None:
        """Look for a fall at longer moves, for as long as `s` is too short to be conclusive."""
        longest = self._case.longest_step
        while largest((s := 10 * s) / self._reach) < self._conclusive and norm(s) <= longest:
            self._budget += 1
            x, rise = self._trial(s)
            if not 0 <= rise < math.inf:
                return self._farthest(s, x, rise) if rise < 0 else None
        return None

    def _lengths(self, direction: Array, t: float) -> Iterator[float]:
        """Yield growing multiples, until a variable has moved by its own size, or by 1."""
        is_lone = np.count_nonzero(np.abs(direction) > _FIRST * self._scale) == 1
        sizes = np.maximum(np.abs(self._point.x), _FARTHEST if is_lone else self._reach.clip(1.0))
        last = min(1 / largest(direction / sizes), self._case.longest_step / norm(direction))
        while t < 0.9 * last:
            yield t
            t *= 10 if t < 0.9 else 100
        yield last

    def _backtrack(self, s: Array, x: Array, rise: float) -> tuple[Array, float]:
        """Shorten the first move while the parabola through its slope and its rise has a dip."""
        slope, last = -dot(self._point.residual, s), rise
        while slope > 0 and slope * slope > 4 * (slope + last) * self._margin(s):
            self._budget = math.inf  # The gradient promises a fall, so no line is spared.
            s, slope = s / 10, slope / 10
            trial, last = self._trial(s)
            if last < 0:
                return trial, last
        return x, rise

    def _leave_plateau(self, direction: Array, rising: _Side, flat: _Side) -> Array | None:
        """Look for a well at the edge of a level stretch, beyond which f rises along `direction`.

        If there is none, and no limit has bent the line, the flat side leads away for ever.
        """
        x, level, risen = rising[:3]
        for _ in range(_BISECTIONS if flat.level or level else 0):
            # The two lengths may be a hundredfold apart, so their mean is the geometric one.
            t = math.sqrt(level * risen) or risen / 2
            trial, rise = self._trial(t * direction)
            if rise < 0:
                return trial
            x, level, risen = (x, t, risen) if rise == 0 else (trial, level, t)
        is_straight = self._is_straight(risen * direction, x) and self._is_straight(
            -flat.level * direction, flat.x
        )
        if is_straight and flat.level > 0.5:
            self._note_runaway(-direction)
        return None

    def _farthest(self, s: Array, x: Array, rise: float) -> Array:
        """Lengthen a move that has lowered f, for as long as f goes on falling."""
        for _ in range(_MOST_TRIALS):
            farther, change = self._trial(s := self._within_radius(10 * s))
            if not change < rise - self._noise:
                break
            x, rise = farther, change
        return x

    def _trial(self, s: Array) -> tuple[Array, float]:
        """Return a feasible point near ``x + s``, and the visible change of f there.

        That is zero within the margin, infinite where f is not finite, and NaN without a point.
        """
        objective, point = self._case.objective, self._point
        x, f = point.x + s, math.inf
        self._trials_left -= 1
        with objective.values.far_afield() if largest(s / self._scale) > 0.09 else nullcontext():
            if (found := self._model.moved(s)) is None or np.array_equal(found, point.x):
                return point.x, math.nan
            self._values += 1
            x, f = found, objective.at(found).f
        rise, margin = f - point.f if math.isfinite(f) else math.inf, self._margin(s)
        if rise < -margin:
            margin += self._vanishing_level
        if (program := self._case.program) and rise < -margin:
            # The rows are met only to a tolerance, so the fall must outweigh such a change of x.
            nudge = 10 * self._case.feasible * self._scale
            beside = objective.at(objective.nearest(x + nudge * generic_direction(x.size)))
            margin += max(dot(np.abs(point.g), nudge), abs(beside.f - f))
            # Where the multipliers are large, what is left of the violations may buy more still.
            margin += 2 * dot(np.abs(point.y), program.constraints.violations(program.at(x).c))
        return x, rise if abs(rise) > margin else 0.0

    def _margin(self, s: Array) -> float:
        """Return the change of f that does not count after the move `s`."""
        case, margin = self._case, self._noise + dot(self._forgiven, 1.0 * (s != 0))
        # Where f tends to zero, so does its noise, and ever shorter moves would gain for ever.
        is_short = largest(s / case.objective.scale.size(self._point.x)) <= case.accuracy.xtol
        return margin + is_short * XTOL * XTOL * case.gain

    @cached_property
    def _vanishing_level(self) -> float:
        return vanishing_level(self._case, self._model)

    def _within_radius(self, s: Array) -> Array:
        return s * min(1.0, self._case.longest_step / norm(s))

    def _is_straight(self, s: Array, x: Array) -> bool:
        return largest((x - self._point.x - s) / self._scale) <= _FIRST * largest(s / self._scale)

    def _note_runaway(self, direction: Array) -> None:
        box, travel = self._case.objective.box, self._point.x - self._case.start.x
        is_running = (np.abs(direction) >= 0.01 * self._scale) & (direction * travel > 0)
        if box is not None:
            is_running &= np.isinf(np.where(direction > 0, box.upper, box.lower))
        self.runaway.update(np.flatnonzero(is_running).tolist())
