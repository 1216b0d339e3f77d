"""Hessians estimated from the steps taken, which differences replace when they fall short."""

import copy
import math
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from .._linalg import dense
from .._linalg.convert import NotFiniteError, as_hessian
from .._linalg.forms import Dense, Explicit, Hessian, scaled_entries
from .._linalg.secants import Secants
from .._linalg.vectors import Array, add_multiple, all_finite, dot, generic_direction, largest, norm
from .._problem.memory import NOTHING, Memory
from .._problem.options import Options
from .hessians import Differenced, Source
from .objective import Function
from .point import Point
from .program import Program
from .sampled import ALWAYS_AFFORDABLE, DENSE_LIMIT
from .scale import hessian_intervals

# The largest order for which a result holds dense matrices that the run itself did not need.
DENSE_RESULT_LIMIT = 1000
# Empirical, and relative to the scale. After a step shorter than `_NEAR_THE_END`, limited-memory
# steps give way to a Hessian from differences. That is reused while x stays within `_STILL_EXACT`
# of where it was measured. A run that starts with dense updates has few variables, for which the
# Hessian is cheap, and so it uses `_STILL_EXACT_IF_CHEAP`.
_NEAR_THE_END = 1e-5
_STILL_EXACT = 1e-4
_STILL_EXACT_IF_CHEAP = 1e-7
# Empirical: the most limited-memory steps, where no dense Hessian can follow them.
_MOST_SECANT_STEPS = 500
# A dense estimate is replaced by differences after this multiple of `_lifetime` steps.
_DENSE_LIFETIMES = 1
# Empirical: over a relative move this short, a Hessian that was measured is still exact enough.
STILL_EXACT = 1e-5
# Empirical: the least cosine between a step and its error for which the SR1 update is tame.
_LEAST_COSINE = 1e-2
_MAX_RESCALING = 1e4
# By default, as many pairs are kept as have these many entries, within the usual range.
_SECANT_ENTRIES, _LEAST_PAIRS, _MOST_PAIRS = 200_000, 10, 40


class _Estimated(Source):
    """A quasi-Newton estimate. After `sharpen`, `at` gives the `exact` source's Hessian instead.

    The estimate is kept in the variables ``x / scale.units``, since it starts from a multiple of
    the identity, which suits only variables of like size.
    """

    def __init__(self, exact: Source, objective: Function, memory: Memory = NOTHING) -> None:
        self.memory = memory
        self._exact = exact
        self._objective = objective
        self.is_estimate = True
        self.restart()

    def at(self, point: Point) -> Hessian:
        if not self.is_estimate:
            return self._exact.at(point)
        if (units := self._objective.scale.units) is None:
            # Without any step, take the curvature that makes the first about as long as x.
            return self._estimate(point.optimality / max(1.0, norm(point.x)) or 1.0)
        return self._estimate(norm(point.residual * units) or 1.0).scaled(1 / units)

    def observe(self, old: Point, new: Point) -> None:
        s = new.x - old.x
        y = new.g - old.g
        units = self._objective.scale.units
        slope = dot(old.g, s)
        if units is not None:
            s = s / units
            y = y * units
        self.memory = NOTHING
        self._update(s, y, slope, old, new)

    def sharpen(self) -> bool:
        was_estimate = self.is_estimate
        self.is_estimate = False
        return was_estimate

    def _unscaled(self, inverse: Array) -> Array:
        """Return an inverse in the user's units, given that in the units of the steps."""
        units = self._objective.scale.units
        return inverse if units is None else scaled_entries(units, inverse, units)

    @abstractmethod
    def _estimate(self, first_curvature: float) -> Hessian: ...

    @abstractmethod
    def _update(self, s: Array, y: Array, slope: float, old: Point, new: Point) -> None: ...


class DenseUpdates(_Estimated):
    """Updates from the `memory` or a scaled identity, restarted from differences now and then."""

    def __init__(self, exact: Source, objective: Function, memory: Memory) -> None:
        self._products = Differenced(objective, "2-point", None)
        self._steps, self._age = memory.steps, memory.steps % _lifetime(objective.n)
        self._reach = _STILL_EXACT_IF_CHEAP
        super().__init__(exact, objective, memory)

    def remember(self) -> Memory | None:
        if self._matrix is None:
            return None
        units = self._objective.scale.units
        matrix = self._matrix if units is None else (self._matrix.T / units / units[:, None]).T
        return Memory(hessian=matrix, steps=self._steps)

    def restart(self) -> None:
        first = self.memory.hessian
        self._matrix = None if first is None else self._in_units(Dense(first))
        # The last Hessian from differences, for as long as it is used without updates.
        self._held: Hessian | None = None

    def at(self, point: Point) -> Hessian:
        if self.is_estimate:
            return super().at(point)
        if not (self._is_affordable(self._steps) or self._is_measured(point)):
            return self._products.at(point)
        if self._held is None or self._objective.differences:
            self._held = self._exact.at(point)
            self._matrix = self._in_units(self._held)
            self._age = 0
            self._measured_at = point.x
        return self._held

    def take_over(self, steps: int, secants: Secants) -> None:
        """Go on after so many limited-memory `steps`, with a Hessian from differences.

        If that is not affordable, later updates start from the matrix of the `secants`.
        """
        self._steps = steps
        self.is_estimate = False
        self._reach = _STILL_EXACT
        if secants.count and not self._is_affordable(steps):
            self._matrix = dense.inverse(secants.inverse())

    def is_due(self, steps: int, old: Point, new: Point) -> bool:
        """Tell whether to measure the Hessian now, because the steps have become very short.

        The final checks need it anyway, and from here on it would speed up the last steps too.
        """
        objective = self._objective
        s = new.x - old.x
        return (
            largest(s) <= _NEAR_THE_END * largest(new.x)
            and largest(s / objective.scale(new.x)) <= _NEAR_THE_END
            and self._is_affordable(steps)
            and not objective.differences
        )

    def _is_affordable(self, steps: int) -> bool:
        """Tell whether the n gradients of a dense Hessian are in proportion to so many `steps`.

        If not, `at` gives differenced products, of which a solve takes only as many as it needs.
        """
        return self._objective.n <= 2 * steps + ALWAYS_AFFORDABLE

    def _estimate(self, first_curvature: float) -> Hessian:
        if self._matrix is None:
            return Dense(first_curvature * np.eye(self._objective.n, order="F"))
        return Dense(self._matrix)

    def _update(self, s: Array, y: Array, slope: float, old: Point, new: Point) -> None:
        if self._held is not None and self._still_holds(old, new):
            return
        self._held = None
        if self._matrix is None:
            scale = norm(y) / norm(s)
            self._matrix = (scale if 0 < scale < math.inf else 1.0) * np.eye(s.size, order="F")
        if (curvature := dot(s, y)) > 1e4 * self._objective.noise(old.f):
            # sᵀy is the mean curvature along the step. The cubic through the values and slopes at
            # both ends gives the curvature at the new point, and y is corrected to that (Zhang,
            # Deng and Chen, 1999). The limits keep it between 0.3 and 3 times sᵀy.
            shift = 6 * (old.f - new.f) + 6 * slope + 3 * curvature
            length = norm(s)
            shift = min(max(shift, -0.7 * curvature), 2 * curvature)
            add_multiple(s, y, s.size, shift / length / length)
        self._matrix = secant_update(self._matrix, s, y)
        self._steps += 1
        self._age += 1
        self.is_estimate = (
            self._age < _DENSE_LIFETIMES * _lifetime(s.size)
            or self._objective.gradients_left < s.size
        )

    def _still_holds(self, old: Point, new: Point) -> bool:
        """Tell whether x is near the last measurement, and converges as fast as Newton's method."""
        if self._objective.differences:
            return self._is_measured(new)
        is_near = largest((new.x - self._measured_at) / self._objective.scale(new.x)) <= self._reach
        return is_near and new.optimality <= old.optimality / 100

    def _is_measured(self, point: Point) -> bool:
        differences = self._objective.differences
        return differences is not None and differences.has_hessian_near(point.x)

    def _in_units(self, hessian: Hessian) -> Array:
        units = self._objective.scale.units
        hessian = hessian if units is None else hessian.scaled(units)
        assert isinstance(hessian, Explicit)
        return hessian.toarray()

    def inverse_estimate(self) -> Array | None:
        return None if self._matrix is None else self._unscaled(dense.inverse(self._matrix))


def _lifetime(n: int) -> int:
    """Return the steps after which an estimate has cost more than a dense Hessian (empirical)."""
    return 2 * n + 10


def secant_update(matrix: Array, s: Array, y: Array) -> Array:
    """Return a matrix that maps `s` to `y`, by SR1, or by BFGS where SR1 would mislead.

    SR1 is the more accurate, but it can invent negative curvature from a step that met none.
    """
    image = matrix.dot(s)
    error = y - image
    along = dot(error, s)
    curvature = dot(y, s)
    # The usual guard on the denominator (Nocedal and Wright, section 6.2).
    is_safe = abs(along) > 1e-8 * norm(error) * norm(s)
    updated = _plus_outer(matrix, error, along) if is_safe else matrix
    is_doubtful = not is_safe or (along < 0 and dense.cholesky(updated) is None)
    if is_doubtful and curvature > 0 and dense.cholesky(matrix) is not None:
        updated = _plus_outer(_plus_outer(matrix, y, curvature), image, -dot(image, s))
    return updated if all_finite(updated) else matrix


def _plus_outer(matrix: Array, v: Array, divisor: float) -> Array:
    """Return ``matrix + v vᵀ / divisor``, exactly symmetric."""
    v = v / math.sqrt(abs(divisor))
    outer = np.dot(v[:, None], v[None] if divisor > 0 else -v[None]).T
    outer += matrix
    return outer


class Strategy(_Estimated):
    """One of SciPy's `HessianUpdateStrategy` objects, of which the run keeps its own copy."""

    def __init__(self, exact: Source, objective: Function, strategy: HessianUpdateStrategy) -> None:
        self._given = strategy
        super().__init__(exact, objective)

    def restart(self) -> None:
        self._strategy = copy.deepcopy(self._given)
        self._strategy.initialize(self._objective.n, "hess")

    def _estimate(self, first_curvature: float) -> Hessian:
        return as_hessian(self._strategy.get_matrix(), self._objective.n, "the matrix of hess")

    def _update(self, s: Array, y: Array, slope: float, old: Point, new: Point) -> None:
        if y.any():  # SciPy warns of a zero.
            self._strategy.update(s, y)
        self.is_estimate = True


class LimitedMemory(_Estimated):
    """BFGS from the last few steps, until a `successor` is worth its cost."""

    secants: Secants

    def __init__(self, successor: Source, objective: Function, options: Options) -> None:
        self._capacity = secant_capacity(options, objective.n)
        self._is_quick = options.is_quick
        self._steps = options.memory.steps
        super().__init__(successor, objective, options.memory)

    @property
    def patience(self) -> int:
        """The steps that cost as much as the successor's first Hessian and its steps would."""
        n = self._objective.n
        return _lifetime(n) if n <= DENSE_LIMIT else _MOST_SECANT_STEPS

    def restart(self) -> None:
        self.secants = Secants(self._objective.n, self._capacity)
        recall_secants(self.secants, self.memory, self._objective.scale.units)

    def remember(self) -> Memory:
        units = self._objective.scale.units
        return Memory(secants=self.secants.copies(), secant_units=units, steps=self._steps)

    def successor(self) -> Source:
        if self.is_estimate:
            return self
        if isinstance(self._exact, DenseUpdates):
            self._exact.take_over(self._steps, self.secants)
        return self._exact

    def inverse_estimate(self) -> Array | None:
        is_small = self._objective.n <= DENSE_RESULT_LIMIT
        return self._unscaled(self.secants.inverse()) if is_small else None

    def _estimate(self, first_curvature: float) -> Hessian:
        return self.secants.matrix(first_curvature)

    def _update(self, s: Array, y: Array, slope: float, old: Point, new: Point) -> None:
        self._steps += 1
        # Zero the entries of y for variables that did not move, as those on a bound. The pairs then
        # describe the Hessian of the free variables alone.
        self.secants.add(s, y if self._objective.box is None else y * (s != 0))
        # A quick run needs no Hessian for its final checks.
        exact = None if self._is_quick else self._exact
        is_near = isinstance(exact, DenseUpdates) and exact.is_due(self._steps, old, new)
        if is_near or self._steps >= self.patience:
            self.is_estimate &= self._objective.gradients_left < min(s.size, DENSE_LIMIT)


def secant_capacity(options: Options, n: int) -> int:
    # Over a sequence of runs, more pairs have the time to fill the whole space.
    most = max(_MOST_PAIRS, 2 * n) if options.memory.secants and n <= DENSE_LIMIT else _MOST_PAIRS
    return options.maxcor or min(max(_SECANT_ENTRIES // n, _LEAST_PAIRS), most)


def recall_secants(secants: Secants, memory: Memory, units: Array | None) -> None:
    """Add the pairs of the `memory` to `secants`, which are in these `units`."""
    old, new = (1.0 if each is None else each for each in (memory.secant_units, units))
    secants.extend(memory.secants, old / new)


class Estimates:
    """An SR1 matrix for each function, so that none goes stale when the multipliers change.

    `functions` has indices into the objective followed by the constraints' rows. The objective's
    matrix starts from `first_diagonal`, and the others from zero.
    """

    def __init__(self, program: Program, functions: Array, first_diagonal: Array) -> None:
        self._program, self._functions = program, functions
        self._matrices = np.zeros((functions.size, program.n, program.n))
        self._is_guess = functions[0] == 0
        if self._is_guess:
            self._matrices[0] = np.diag(first_diagonal)
        self._measured_at: Array | None = None
        self._measured_basis = np.zeros((0, program.n))
        # The directions of the last measurement, if its limit left others out.
        self.cut_short_at = 0
        self._rows = functions[functions > 0] - 1
        self._latest: tuple[Array | None, Array] = None, np.zeros(0)

    def remember(self) -> Memory:
        if self._is_guess:
            return NOTHING
        return Memory(estimates=self._matrices.copy(), estimated=self._functions)

    def recall(self, memory: Memory) -> None:
        if memory.estimated is not None and np.array_equal(memory.estimated, self._functions):
            self._matrices[:], self._is_guess = memory.estimates, False

    def combined(self, share: float, y: Array) -> Array:
        weights, n = np.concatenate([[share], y]).take(self._functions), self._program.n
        return weights.dot(self._matrices.reshape(-1, n * n)).reshape(n, n)

    def observe(self, old: Point, new: Point) -> None:
        s, scale = new.x - old.x, self._program.scale.reach(new.x)
        precision = self._program.gradient_precision
        if largest(s / scale) < 100 * precision:
            return
        before = self._latest[1] if self._latest[0] is old.g else self._gradients(old)
        self._latest = new.g, (gradients := self._gradients(new))
        changes = gradients - before
        if self._is_guess:
            self._is_guess = False
            ratio = norm(changes[0] * scale) / (norm(self._matrices[0] @ s * scale) or 1.0)
            self._matrices[0] *= min(max(ratio, 1 / _MAX_RESCALING), _MAX_RESCALING)
        errors, squares = changes - self._matrices.dot(s), scale * scale
        sizes = np.sqrt((errors * errors).dot(squares))
        is_signal = sizes > 10 * precision * np.sqrt((gradients * gradients).dot(squares))
        if not (which := is_signal.nonzero()[0]).size:
            return
        errors = errors.take(which, 0)
        is_tame = np.abs(errors.dot(s)) > _LEAST_COSINE * norm(s / scale) * sizes.take(which)
        # Dennis's symmetric update is SR1 along the errors, and Powell's along the step.
        duals = np.where(is_tame[:, None], errors, s / squares)
        duals /= duals.dot(s)[:, None]
        errors -= (errors.dot(s) / 2)[:, None] * duals
        self._add_symmetric(which, errors[:, :, None] * duals[:, None, :])

    def measure(self, point: Point, rows: Array | None, limit: int) -> bool:
        """Make the matrices exact where `rows` vanish, or along every axis for None.

        The rows are in units of `Scale.reach`. Return False if the matrices were exact
        already. Beyond a `limit` of directions, only the most telling ones are measured.
        """
        program, x = self._program, point.x
        basis = np.eye(program.n)[slice(None) if program.box is None else ~program.box.is_fixed]
        if rows is not None and rows.size:
            # The triangle has the rows' null space, and spares the SVD a square of their number.
            is_tall = len(rows) > rows.shape[1]
            _, values, vectors = np.linalg.svd(np.linalg.qr(rows, "r") if is_tall else rows)
            basis = vectors[np.count_nonzero(values > 1e-6 * values[0]) :]
            basis[np.abs(basis) < 1e-10] = 0.0
        if self._is_measured(x, basis):
            return False
        self.cut_short_at = limit if len(basis) > limit else 0
        if self.cut_short_at:
            self._measure_krylov_space(point, basis, limit)
        else:
            self._measure_along(point, basis)
        self._measured_at, self._measured_basis, self._is_guess = x, basis, False
        return True

    def _measure_krylov_space(self, point: Point, basis: Array, limit: int) -> None:
        """Follow Lanczos's directions within `basis`, which find extreme curvature first."""
        scale, seen = self._program.scale.reach(point.x), np.zeros((0, len(basis)))
        v = generic_direction(len(basis))
        for _ in range(limit):
            size, v = norm(v), v - seen @ v @ seen
            if not norm(v) > 1e-4 * size:  # The space is invariant, so nothing else can be found.
                self.cut_short_at = 0
                return
            seen = np.vstack([seen, v / norm(v)])
            self._measure_along(point, seen[-1:] @ basis)
            v = basis @ (scale * (self.combined(1.0, point.y) @ (scale * (seen[-1] @ basis))))

    def _measure_along(self, point: Point, basis: Array) -> None:
        x, scale = point.x, self._program.scale.reach(point.x)
        steps = self._steps_along(x, basis * scale)
        changes = np.stack([self._changes_over(point, s) for s in steps], axis=2)
        errors = changes - self._matrices @ steps.T
        if not all_finite(errors):
            raise NotFiniteError("a derivative beside the current point")
        # Powell's update for all the steps at once, which are orthogonal in these units.
        duals = steps / scale**2
        duals /= (duals * steps).sum(axis=1, keepdims=True)
        self._add_symmetric(slice(None), (errors - duals.T @ (steps @ errors) / 2) @ duals)

    def _add_symmetric(self, which: Array | slice, half: Array) -> None:
        if all_finite(half):
            self._matrices[which] += half + half.transpose(0, 2, 1)

    def _is_measured(self, x: Array, basis: Array) -> bool:
        if self._measured_at is None or not basis.size:
            return not basis.size
        known = self._measured_basis
        radius = max(STILL_EXACT, self._program.gradient_precision**0.5)
        is_near = largest((x - self._measured_at) / self._program.scale(x)) <= radius
        return is_near and bool((abs(basis @ known.T @ known - basis) < 1e-3).all())

    def _steps_along(self, x: Array, directions: Array) -> Array:
        program = self._program
        intervals = hessian_intervals(
            x, program.scale, program.box, program.gradient_precision**0.5
        )
        multiples = np.abs(directions / np.where(intervals > 0, intervals, np.inf))
        return program.scale.stretch * directions / multiples.max(axis=1, keepdims=True)

    def _changes_over(self, point: Point, s: Array) -> Array:
        box, x, before = self._program.box, point.x, self._gradients(point)
        parts = [(s, 1.0)] if box is None else box.split(x, s)
        return np.add.reduce(
            [sign * (self._gradients_at(x + t, point) - before) for t, sign in parts]
        )

    def _gradients(self, point: Point) -> Array:
        return self._selected(point.g, point.jacobian)

    def _gradients_at(self, x: Array, origin: Point) -> Array:
        program, x = self._program, self._program.objective.nearest(x)
        g = program.objective.gradient(x) if self._functions[0] == 0 else origin.g
        is_curved = self._rows.size and not program.has_linear_rows_only
        return self._selected(g, program.jacobian(x) if is_curved else origin.jacobian)

    def _selected(self, g: Array, jacobian: Any) -> Array:
        is_array = isinstance(jacobian, np.ndarray)
        rows = jacobian.take(self._rows, 0) if is_array else jacobian[self._rows].toarray()
        return np.concatenate([g[None], rows]) if self._functions[0] == 0 else rows
