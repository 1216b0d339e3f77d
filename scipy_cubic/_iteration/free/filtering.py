"""Steps on wide stencils, for a function that is smooth only from afar (Kelley, 2011).

A fit through an adaptive solver or a table has jumps and kinks far below the scale of an error
bar. *Implicit filtering* steps over them: its differences start wide, and narrow only when no step
gains. Each stencil lies along conjugate lines that all have the same second difference, its *bend*.

Each stencil also tests the quadratic of the one before. On a smooth function, the *misfit* between
the two falls faster than the bend does. Where it stops doing so, it is the function's jaggedness.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import lsq_linear

from ..._derivatives.hessians import Measured
from ..._derivatives.lines import Lines
from ..._derivatives.noise import sample_segment
from ..._derivatives.objective import Function
from ..._derivatives.point import Point
from ..._linalg.vectors import EPS, Array, all_finite, norm
from ..._problem.functions import Values
from ..._problem.status import Halt
from ..progress import Progress
from ..run import Run
from ..stage import HaltAt, Kind, Outcome, Stage

# A stencil takes n² + n values.
LARGEST_ORDER = 50
# The first spacing, the widest and the narrowest, relative to the variables' sizes.
_FIRST, _WIDEST, _NARROWEST = 0.2, 0.3, 1e-6
# Empirical: the bend is divided by this once a step gains less than that part of it.
_NARROWING = 8.0
# Empirical: a quadratic whose misfit is this share of the bend shows the function to be smooth.
_SMOOTH = 1e-3
# Empirical: a kink whose misfit is below this share of the widest bend is one of a table's many.
_SLIGHT = 1e-5
# Empirical: narrower stencils still find lower points for a while, once they meet the jaggedness.
_MOST_ROUGH = 3


class _Lowest(Values):
    """A function that keeps the lowest `point` that it has been asked for."""

    def __init__(self, function: Function, point: Point) -> None:
        self._function = function
        self.point = point

    def at_each(self, points: Iterable[Array]) -> Iterator[float]:
        points = list(points)
        for x, f in zip(points, self._function.values.at_each(points), strict=True):
            if -math.inf < f < self.point.f:
                self.point = self._function.point_of(x, f)
            yield f


class FilteringSteps(Stage):
    """Halts as STALLED at the jaggedness, BLOCKED at a real edge, and FINISHED if f is smooth.

    Its vectors and matrices have entries for the `_axes` alone, which are not fixed.
    """

    kind = Kind.FILTERING

    def __init__(self, run: Run) -> None:
        self._run, self._objective, self._box = run, run.objective, run.objective.box
        self.origin, self.progress = run.state.point, Progress(0.0)
        run.objective.calibration.forget()
        x, far = self.origin.x, np.full(run.objective.n, math.inf)
        self._bounds = np.array([self._box.lower, self._box.upper] if self._box else [-far, far])
        self._axes = np.flatnonzero(self._bounds[0] < self._bounds[1])
        # The last quadratic that was not lost in the jaggedness, and its convex version.
        self._centre, self._slopes = x, self.origin.g[self._axes]
        self._hessian = np.full((self._axes.size,) * 2, math.nan)
        self._convex = np.diag((_FIRST * self._sizes(x)) ** -2.0)
        self._bend = 1.0
        # The widest bend that the next stencil bore out, and the misfit at the last narrowing.
        self._clean_bend, self._misfit = 0.0, math.inf
        # The misfits that have been shown to be jaggedness.
        self._rough: list[float] = []
        # The step along which the last was largest, and whether f was a convex V along it.
        self._across, self._is_kinked = np.zeros(x.size), False
        self._is_done, self._was_stationary = False, bool(run.state.evidence.stationary)

    def advance(self, point: Point) -> Outcome:
        if self._run.state.nit >= self._run.state.maxiter:
            return Halt.MAXITER
        lowest = _Lowest(self._objective, point)
        while not self._is_done and lowest.point is point:
            # A stencil that is not finite, or that overflows, leaves this narrower shape behind.
            steps, self._convex = self._conjugate_steps(point.x), _NARROWING * self._convex
            self._is_done = not np.abs(steps / self._sizes(point.x)).max() > _NARROWEST
            with self._objective.values.far_afield():
                self._sample(point, steps, lowest)
        return self._conclude(point) if lowest.point is point else self._on_model(lowest.point)

    def _conjugate_steps(self, x: Array) -> Array:
        """Return a step in each row. A variable near a bound keeps a line of its own."""
        metric = self._convex / self._bend + np.diag((_WIDEST * self._sizes(x)) ** -2.0)
        steps = np.diag(lengths := metric.diagonal() ** -0.5)
        has_room = np.abs(self._bounds - x).min(axis=0)[self._axes] > lengths
        block = np.ix_(has_room, has_room)
        values, vectors = np.linalg.eigh((steps @ metric @ steps)[block])
        # The diagonal is 1, so an eigenvalue below EPS is a rounding error, and may be zero.
        steps[block] = (vectors / np.sqrt(np.maximum(np.abs(values), EPS))).T * lengths[has_room]
        return steps

    def _sample(self, point: Point, steps: Array, lowest: _Lowest) -> None:
        """Measure a quadratic along the `steps`, try its minimizer, and choose the next bend."""
        x, rows = point.x, steps @ np.eye(point.x.size)[self._axes]
        lines = Lines(lowest, x, np.array([point.f]), self._box, sparse.csr_array(rows))
        slopes, matrix = lines.quadratic(np.ones(len(steps)), math.inf)
        if not all_finite(matrix):
            return
        errors = np.abs(matrix - steps @ self._hessian @ steps.T)
        if math.isnan(misfit := norm(errors.ravel()) / len(steps)):
            self._bend, misfit = float(np.median(np.abs(matrix.diagonal()))) or 1.0, math.inf
        is_rough = self._clean_bend > 0 and misfit > min(self._bend, self._misfit / _NARROWING)
        if misfit <= 100 * self._objective.noise(point.f):
            is_rough, self._is_done = False, True
        if is_rough:
            self._across = s = rows[np.unique(divmod(errors.argmax(), len(steps)))].sum(axis=0)
            segment = sample_segment(lowest.at_each, x - s, x + s, self._box)
            is_rough = segment.is_jagged(misfit)
            self._is_kinked = segment.is_convex and misfit > self._bend / 4
        dual = np.linalg.inv(steps)
        if is_rough and misfit > self._bend:
            self._convex /= _NARROWING
        else:
            self._centre, self._slopes, self._hessian = x, dual @ slopes, dual @ matrix @ dual.T
            values, vectors = np.linalg.eigh(matrix)
            half = dual @ vectors * np.sqrt(np.maximum(np.abs(values), self._bend / _NARROWING))
            self._convex = half @ half.T
        self._search(point, dual @ slopes, lowest)
        if point.f - lowest.point.f < self._bend / _NARROWING:
            if misfit < (bend := min(self._bend, matrix.diagonal().max())):
                self._clean_bend = self._clean_bend or _NARROWING * bend
            self._narrow(misfit, is_rough=is_rough, has_moved=x is not self.origin.x)

    def _narrow(self, misfit: float, *, is_rough: bool, has_moved: bool) -> None:
        self._rough += [misfit] if is_rough else []
        # The steps for smooth functions get one more chance, but not where they have just failed.
        may_return = self._run.filterings > 0 and (has_moved or self._was_stationary)
        is_smooth = may_return and misfit < _SMOOTH * self._bend
        self._is_done |= is_smooth or len(self._rough) == _MOST_ROUGH
        self._bend, self._misfit = self._bend / _NARROWING, misfit

    def _search(self, point: Point, g: Array, lowest: _Lowest) -> None:
        """Try the minimizer of the convex quadratic within the bounds, and multiples of it."""
        x, lengths = point.x, self._convex.diagonal() ** -0.5
        factor = linalg.cholesky(self._convex * lengths * lengths[:, None] + 1e-12 * np.eye(g.size))
        target = linalg.solve_triangular(factor, -g * lengths, trans="T")
        limits = (self._bounds - x)[:, self._axes] / lengths
        u = lsq_linear(factor, target, tuple(limits), method="bvls").x
        # The first trial is at most three spacings away.
        spacings = norm(factor @ u) / math.sqrt(self._bend)
        s = np.bincount(self._axes, u * lengths * 3 / max(spacings, 3), x.size)

        def value(s: Array) -> float:
            s = s * min(1.0, self._run.state.longest_step / (norm(s) or 1.0))
            return next(lowest.at_each([self._box.move(x, s) if self._box else x + s]))

        if not (f := value(s)) < point.f:
            value(s / 2)
        while spacings > 1 and f < point.f and (farther := value(s := 2 * s)) < f:
            f = farther

    def _conclude(self, point: Point) -> HaltAt:
        objective = self._objective
        if (is_smooth := len(self._rough) < _MOST_ROUGH) or self._is_at_an_edge(point):
            halt = Halt.FINISHED if is_smooth else Halt.BLOCKED
            return HaltAt(halt, objective.renewed(point) or point)
        # A second difference has about twice the error of a value.
        objective.sampled.noise.pin(max(self._rough) / 2)
        axes = np.eye(objective.n)[self._axes]
        self._run.second_order.use(Measured(axes.T @ self._convex @ axes))
        return HaltAt(Halt.STALLED, self._on_model(point))

    def _is_at_an_edge(self, point: Point) -> bool:
        """Tell a real wall or kink, which the other steps will name, from jaggedness.

        Such an edge may be far higher than the parabola or than f, and has no others beside it.
        """
        x, s, size = point.x, self._across, max(self._rough)
        if self._is_kinked and size > _SLIGHT * self._clean_bend:
            return True
        if size > min(self._clean_bend / 4, 10 * (abs(self.origin.f) + abs(point.f))):
            return True
        far = max(_FIRST / np.abs(s[self._axes] / self._sizes(x)).max(), 2.0)
        sides = (
            sample_segment(self._objective.values.at_each, x + each, x + far * each, self._box)
            for each in (s, -s)
        )
        return not any(size / 300 < side.deviation < math.inf for side in sides)

    def _on_model(self, point: Point) -> Point:
        """Return `point` with the gradient of the quadratic."""
        change = np.nan_to_num(self._hessian @ (point.x - self._centre)[self._axes])
        g = np.bincount(self._axes, self._slopes + change, point.x.size)
        return self._objective.with_gradient(point.undifferentiated(), g)

    def _sizes(self, x: Array) -> Array:
        sizes = np.minimum(self._objective.scale.size(x), np.ptp(self._bounds, axis=0))[self._axes]
        return sizes * min(1.0, self._run.state.longest_step / norm(sizes))
