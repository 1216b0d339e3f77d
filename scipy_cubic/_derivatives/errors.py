"""The one model of the errors in a run's inputs: in f, in each row and in each gradient entry.

A step s shows for free whether the inputs agree with each other. Its *mismatch* is

    d = |f(x + s) - f(x) - (g + g₊)ᵀs / 2|.

With exact inputs d falls as ‖s‖³. An error in `jac` makes it fall only as ‖s‖, and noise in `fun`
not at all. When the mismatch is suspect, `Errors.measure` pays for a table along one line, which
tells the kinds of error apart and gives their sizes. Each function's `Noise` keeps what is found
about its values, and its `Differences` know their own errors.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from .._linalg.vectors import EPS, TINY, Array, dot, generic_direction, largest, norm
from .lines import Lines
from .merit import MeritPoint
from .noise import WIDE, WIDEST, Table, sample_segment, tabulate
from .objective import Function
from .point import Point
from .program import Program
from .scale import ORDINARY, hessian_intervals

# Empirical: a mismatch is suspect only on a step this short, relative to the variables' scale.
_SHORT = 1e-2
# A jump is looked for in steps up to this long.
_LONGEST_JUMP = 0.3
# A quantity is real if it is this many standard deviations, and is lost in an error if it is less.
_SIGNIFICANT = 10.0
# A jac that is off by more than this share of the gradient's own variation is wrong, not inexact.
_GROSS = 1e-2
# The bias is measured along this many lines, each of which moves one group of the variables.
_GROUPS = 6
# An inner tolerance, as in a Kalman filter, leaves jumps that are too rare for a table to show.
# Up to this many rounding errors of f, a mismatch that stays unexplained is taken for one.
_JUMP_ULPS = 1e4


class Errors:
    """What has been measured of the errors of `functions`, and whether to measure again.

    The gradient is that of the function whose stationary point is sought: f, or the Lagrangian.

    Attributes
    ----------
    bias
        The smooth part of the given derivatives' error, if any was found and it is not gross.
    variation
        How much that function changes when the variables move by their scale.
    jac_error
        The norm of the gradient's error, if that is more than rounding.
    """

    def __init__(self, functions: Function | Program) -> None:
        self._functions = functions
        self.bias: Array | None = None
        self.variation = self.jac_error = 0.0
        # How large each entry of the gradient can be from errors alone, and where that holds.
        self._floor: Array | None = None
        self._x: Array | None = None
        self._is_rounding = True
        # The length, the relative error and the mismatch of the last step that was rejected.
        self._rejected = 0.0, math.inf
        # The last mismatch, and the ends of its step.
        self._mismatch: tuple[float, Point, Array] | None = None
        self._next_look = 0
        self._next_measurement = 0

    def suspects_rejection(self, point: Point, trial: Point, predicted: float, nit: int) -> bool:
        """Tell whether a `trial` missed the `predicted` gain through no fault of the model's.

        A wrong curvature would matter less and less as the steps shrink, and could not show at all
        where the predicted gain is below the known noise.
        """
        function, s, gain = self._functions, trial.x - point.x, point.f - trial.f
        assert isinstance(function, Function)
        noise, miss = function.noise(point.f), abs(predicted - gain)
        if not noise / 2 < miss < math.inf:
            return False
        last_length, last_share = self._rejected
        length, share = largest(s / function.scale(point.x)), miss / (predicted or TINY)
        self._rejected, self._mismatch = (length, share), (miss, point, trial.x)
        has_persisted = length <= last_length and share > 0.7 * last_share
        if not (length <= _SHORT and (has_persisted or predicted <= noise) and self.is_due(nit)):
            return False
        # One gradient gives the mismatch itself, for far less than a table costs.
        if function.differences is None and function.differentiate(trial):
            return abs(gain + dot(point.g + trial.g, s) / 2) > miss / 10
        return True

    def has_crossed_jump(self, old: Point, new: Point, nit: int) -> bool:
        """Tell whether a step has a mismatch that no convex kink or smooth shape would cause."""
        function, s = self._functions, new.x - old.x
        assert isinstance(function, Function)
        before, after = dot(old.g, s), dot(new.g, s)
        mismatch = abs(new.f - old.f - (before + after) / 2)
        if mismatch <= max(abs(after - before), abs(after) / 10, 30 * function.noise(new.f)):
            return False
        if nit < self._next_look or largest(s / function.scale.size(new.x)) > _LONGEST_JUMP:
            return False
        self._mismatch, self._next_look = (mismatch, old, new.x), 2 * nit
        return self.is_jagged()

    def is_jagged(self) -> bool:
        """Tell whether the last mismatch comes from neither the known noise nor a smooth shape."""
        function = self._functions
        assert isinstance(function, Function) and self._mismatch is not None
        mismatch, start, end = self._mismatch
        if mismatch <= 30 * function.noise(start.f):
            return False
        rough, _ = function.rough_part(start)
        return jaggedness_between(rough, start.x, end, mismatch) > 0

    def suspects_step(self, old: Point, new: Point) -> bool:
        """Tell whether f or a row has a mismatch beyond its curvature and known errors."""
        program, s = self._functions, new.x - old.x
        assert isinstance(program, Program)
        if largest(s / program.scale(new.x)) > _SHORT:
            return False
        if program.jac_precision > EPS and not self._is_near(new.x):
            return True
        before, after = (np.append(each.jacobian @ s, dot(each.g, s)) for each in (old, new))
        mismatch = np.abs(np.append(new.c - old.c, new.f - old.f) - (before + after) / 2)
        noise = np.append(2 * program.row_noise(new), program.objective.noise(new.f))
        slopes = np.append(new.slopes @ np.abs(s), dot(np.abs(new.g), np.abs(s)))
        precision = max([EPS, *(each.precision for each in program.calibration.differences)])
        explained = noise + np.abs(after - before) / 10 + 100 * precision * slopes
        return bool((mismatch > explained).any())

    def forget(self) -> None:
        """Drop what was measured of the gradient, once the scale of its tables proves wrong."""
        self.bias = self._floor = self._x = None
        self.jac_error = self._functions.jac_precision = 0.0

    def is_due(self, nit: int) -> bool:
        """Space the measurements out, so that false alarms cost a small share of a long run."""
        return nit >= self._next_measurement

    def measure(self, function: Function, point: Point, nit: int) -> bool:
        """Measure all the errors at `point`. Return whether that changes the picture."""
        self._next_measurement = 2 * nit + 1
        functions = self._functions
        iterate = point.iterate if isinstance(point, MeritPoint) else point
        if not (functions.has_jac and function.projection is None):
            return functions.calibration.measure_noise(iterate)

        def columns(each: Point) -> Array:
            inner = each.iterate if isinstance(each, MeritPoint) else each
            gradient = each.g if function.differentiate(each) else np.full(each.x.size, math.nan)
            return np.concatenate([[inner.f], inner.c, [each.f], gradient])

        def evaluate(points: Iterable[Array]) -> Iterator[Array]:
            return (columns(function.at(x)) for x in points)

        scale, first = _line_scale(function, point.x), iterate.c.size + 2
        wide = tabulate(
            evaluate, point.x, columns(point), scale, function.box, WIDE, may_round=True
        )
        if wide is None:
            return functions.calibration.measure_noise(iterate)
        has_changed, before = False, self.jac_error * self._is_near(point.x)
        values, gradient = wide.part(first - 1), wide.part(slice(first, None))
        if table := _gradient_table(functions, function, point, gradient):
            self._take(function, point, table)
        for each in functions.calibration.functions:
            rows = slice(1) if each.rows is None else slice(each.rows.start + 1, each.rows.stop + 1)
            is_vetted = table is gradient and each.view(iterate) is iterate
            has_changed |= each.measure_noise(iterate, WIDE, wide.part(rows) if is_vetted else None)
        if table is gradient and _misses_slope(values, gradient, function.noise(point.f)):
            # Either the values are too coarsely rounded to show their slope, or jac is biased.
            objective = functions.calibration.functions[0]
            if objective.measure_noise(iterate, WIDEST) and np.any(objective.noise.level):
                return True
            self._find_bias(function, point, float(values.deviation))
            return has_changed or self.jac_error > 3 * before
        return has_changed or self.jac_error > 3 * before or self._admit_jump(iterate)

    def measure_gradient(self, function: Function, point: Point) -> None:
        """Measure the errors of the gradient alone, unless they are known near `point`."""
        if not self._is_near(point.x) and self.bias is not None:
            self.measure(function, point, 0)
        if not self._is_near(point.x) and (
            table := _gradient_table(self._functions, function, point)
        ):
            self._take(function, point, table)

    def floor_at(self, x: Array) -> Array | float:
        """Return how large each entry of the gradient can be from errors measured near `x`."""
        return self._floor if self._floor is not None and self._is_near(x) else 0.0

    def are_known_to_explain(self, point: Point) -> bool | None:
        """Tell whether the residual is within those errors, or None if none were measured."""
        if not self._is_near(point.x):
            return None
        return bool((np.abs(point.residual) <= self.floor_at(point.x)).all())

    def of_jac(self, x: Array) -> Array | float:
        """Return how large each entry of the gradient at `x` can be from the errors of jac alone.

        That is zero if they are only rounding errors, or were not measured near `x`.
        """
        return self.floor_at(x) if self.jac_error else 0.0

    def bias_along(self, s: Array) -> float:
        """Return how much the change of f over the move `s` may differ from what jac says."""
        return 0.0 if self.bias is None else 3 * dot(np.abs(self.bias), np.abs(s))

    def _is_near(self, x: Array) -> bool:
        if self._x is None:
            return False
        # Rounding errors follow the terms of the gradient, which may vanish at the solution.
        scale, move = self._functions.scale, x - self._x
        if self._is_rounding:
            return largest(move / scale.size(self._x)) <= math.sqrt(EPS)
        return largest(move / np.maximum(scale.size(self._x), scale.reach(self._x))) <= _SHORT

    def _take(self, function: Function, point: Point, gradient: Table) -> None:
        """Take the noise of the gradient from its table."""
        scale, deviation = function.scale(point.x), gradient.deviation
        self.variation = _variation(function, point, gradient)
        share = norm(deviation * scale) / self.variation
        self.bias, self.jac_error = None, 0.0
        # Scatter that rivals the forces that the rows balance is the shape of a singularity.
        if isinstance(point, MeritPoint) and point.iterate.y.any():
            start = self._functions.calibration.functions[0].start or point.iterate
            forces = largest(_terms(point))
            # The start's slope stands in for forces that vanish, but it may be that of a far start.
            usual = min(largest(start.g), forces / _GROSS**3)
            if largest(deviation) > _GROSS * max(forces, usual) > 0:
                deviation, share = 0 * deviation, 0.0
        if share > 1e3 * EPS:
            # Eight values leave a few of many deviations far too low. In a Lagrangian, the
            # multipliers also spread each entry's error over the others.
            pool = np.mean if isinstance(point, MeritPoint) else np.median
            pooled = np.sqrt(pool((deviation * scale) ** 2)) / scale
            deviation = np.maximum(deviation, np.minimum(pooled, largest(deviation)))
        if function.has_jac and not self._functions.calibration.differences:
            self._functions.jac_precision = _precision(share)
            self.jac_error = norm(deviation) if share > 1e3 * EPS else 0.0
        # Even exact arithmetic leaves the change of the gradient over the last digit of x.
        self._floor = _SIGNIFICANT * deviation + 30 * np.abs(gradient.per_ulp)
        self._x, self._is_rounding = point.x, share <= 1e3 * EPS

    def _find_bias(self, function: Function, point: Point, noise: float) -> None:
        """Compare the gradient with central differences of the values, which have this `noise`."""
        x, scale, box = point.x, function.scale(point.x), function.box
        noise = max(noise, function.noise(point.f) / 4)
        is_free = _line_scale(function, x) > _SHORT * scale
        free = np.flatnonzero(is_free if box is None else is_free & box.is_inside(x))
        if not free.size:
            return
        groups = np.arange(free.size) % _GROUPS
        moves = np.copysign(scale, generic_direction(x.size))
        moves = (moves if box is None else np.sign(box.turned(x, _SHORT * moves)) * scale)[free]
        directions = sparse.csr_array((moves, (groups, free)), shape=(groups.max() + 1, x.size))
        lines = Lines(function.values, x, np.array([point.f]), box, directions)
        interval = min(max(np.cbrt(noise / self.variation), 10 * WIDE), _SHORT)
        found = lines.parabolas(np.arange(lines.count), np.full(lines.count, interval), noise)
        misfits = directions @ point.g - found.slopes[:, 0]
        if not norm(found.thirds[:, 0]) / 10 < norm(misfits) <= _GROSS * self.variation:
            return
        # Within a group the errors have random signs, so one line shows only their typical size.
        if free.size > _GROUPS:
            misfits = np.copysign(norm(misfits) / math.sqrt(_GROUPS), misfits)
            moves = moves * np.sign(generic_direction(free.size, 2))
        self.bias = np.zeros(x.size)
        self.bias[free] = (misfits / np.sqrt(np.bincount(groups)))[groups] / moves
        assert self._floor is not None
        self._floor = self._floor + np.abs(self.bias)
        self.jac_error = math.hypot(self.jac_error, norm(self.bias))
        self._is_rounding = False

    def _admit_jump(self, point: Point) -> bool:
        mismatch = self._mismatch[0] if self._mismatch else 0.0
        sampled = self._functions.calibration.functions[0]
        precision = sampled.function.precision
        is_jump = sampled.rows is None and sampled.noise.band(abs(point.f), precision) < mismatch
        if is_jump := is_jump and mismatch <= _JUMP_ULPS * precision * abs(point.f):
            sampled.noise.level = mismatch / 2
        return is_jump


def jaggedness_between(function: Function, start: Array, end: Array, mismatch: float) -> float:
    """Return the values' deviation from a smooth shape, or zero if one explains the `mismatch`."""
    segment = sample_segment(function.values.at_each, start, end, function.box)
    if not segment.is_jagged(mismatch):
        return 0.0
    # A size this large may be a mere offset, and the step may then have spanned whole waves.
    # Unlike a jump or a kink, those vanish from every quarter of it.
    ends = np.linspace(start, end, 5)
    quarters = (
        sample_segment(function.values.at_each, *pair, function.box) for pair in pairwise(ends)
    )
    is_real = largest(end) <= ORDINARY or any(
        each.deviation > segment.deviation / 20 for each in quarters
    )
    return max(segment.deviation, TINY) * is_real


def calibrate_products(functions: Function | Program, function: Function, point: Point) -> None:
    """Find the noise of the given derivatives before they are first differenced.

    At the interval that suits float64, differences of a float32 or noisy gradient are all error.
    Two gradients show that, and only then is a table paid for. `function` is made of `functions`.
    """
    if functions.jac_precision or not functions.has_jac or function.projection is not None:
        return
    x, scale = point.x, function.scale(point.x)
    # Around zero even float32 resolves tiny moves, so the test is repeated at the next point.
    functions.jac_precision = EPS if x.any() else 0.0
    intervals = hessian_intervals(x, function.scale, function.box, function.gradient_precision**0.5)
    s = 100 * intervals * generic_direction(x.size)
    s = s if function.box is None else function.box.turned(x, s)
    near, far = (g - point.g for g in function.gradients([x + s / 100, function.nearest(x + s)]))
    if not norm((100 * near - far) * scale) > 1e-2 * norm(far * scale) and far.any():
        return
    if table := _gradient_table(functions, function, point):
        functions.jac_precision = _precision(
            norm(table.deviation * scale) / _variation(function, point, table)
        )


def _gradient_table(
    functions: Function | Program, function: Function, point: Point, wide: Table | None = None
) -> Table | None:
    """Return the `wide` table if its deviations are errors, and otherwise a better one."""
    scale = function.scale(point.x)

    def evaluate(points: Iterable[Array]) -> Iterator[Array]:
        return function.gradients(map(function.nearest, points))

    def table(spacing: float) -> Table | None:
        sizes = _line_scale(function, point.x)
        return tabulate(evaluate, point.x, point.g, sizes, function.box, spacing, may_round=True)

    wide = wide or table(WIDE)
    if wide is None:
        return None
    # In the wrong units, f changes across the table by a good part of its size.
    change = abs(dot(wide.middle - point.g, wide.direction)) * wide.extent
    start = functions.calibration.functions[0].start or point
    if change <= 1e-4 * (abs(point.f) + abs(start.f)) and wide.shows_errors(_terms(point), scale):
        return wide
    narrow = table(200 * function.precision)
    errors = norm(wide.deviation * scale)
    if narrow is None or 10 * norm(narrow.deviation * scale) < errors:
        return narrow
    # Such noise may drown the gradient's change on all but the longest table, if it is smooth.
    widest = table(WIDEST)
    return widest if widest and norm(widest.deviation * scale) < 10 * errors else narrow


def _line_scale(function: Function, x: Array) -> Array:
    """Return the scale of a table's moves, which is shorter for a tiny variable beside its bound.

    Such a bound often guards a singularity, as of log(x), whose shape would pass for noise.
    """
    scale, box = function.scale(x), function.box
    if box is None:
        return scale
    room = np.maximum(np.minimum(x - box.lower, box.upper - x), np.abs(x))
    return np.where(room > 0, np.minimum(scale, room), scale)


def _terms(point: Point) -> Array:
    """Return the size of what cancels in the gradient, as far as that is known."""
    return np.abs(point.iterate.g if isinstance(point, MeritPoint) else point.g)


def _variation(function: Function, point: Point, gradient: Table) -> float:
    return norm((_terms(point) + np.abs(gradient.rate)) * function.scale(point.x)) or TINY


def _misses_slope(values: Table, gradient: Table, band: float) -> bool:
    """Tell whether the values' slope differs from the gradient's by more than their noise."""
    if not values.rate:  # Coarsely rounded values show no slope, and that contradicts nothing.
        return False
    noise = max(float(values.deviation), band / 4)
    doubt = 3 * noise / values.extent + norm(gradient.deviation * gradient.direction)
    return bool(abs(values.rate - dot(gradient.middle, gradient.direction)) > _SIGNIFICANT * doubt)


def _precision(share: float) -> float:
    """Return the precision of arithmetic whose errors have this standard deviation."""
    return min(4 * share, _GROSS**2) if share > 1e3 * EPS else EPS
