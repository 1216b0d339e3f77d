"""Quasi-Newton Hessians of the functions that came without one."""

from typing import Any

import numpy as np

from .._linalg.convert import NotFiniteError
from .._linalg.vectors import Array, all_finite, generic_direction, largest, norm
from .point import Point
from .program import Program
from .stencil import hessian_intervals

# Empirical: over a relative move this short, a Hessian that was measured is still exact enough.
STILL_EXACT = 1e-5
# Empirical: the least cosine between a step and its error for which the SR1 update is tame.
_LEAST_COSINE = 1e-2
_MAX_RESCALING = 1e4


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
        self._stretch = 1.0
        # The directions of the last measurement, if its limit left others out.
        self.cut_short_at = 0
        self._rows = functions[functions > 0] - 1
        self._latest: tuple[Array | None, Array] = None, np.zeros(0)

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
        scale = program.scale.reach(x)
        basis = None
        if rows is not None and rows.size:
            # The triangle has the rows' null space, and spares the SVD a square of their number.
            is_tall = len(rows) > rows.shape[1]
            _, values, vectors = np.linalg.svd(np.linalg.qr(rows, "r") if is_tall else rows)
            basis = vectors[np.count_nonzero(values > 1e-6 * values[0]) :]
            basis[np.abs(basis) < 1e-10] = 0.0
        if basis is not None and self._is_measured(x, basis):
            return False
        if basis is None or not self._has_room(x, basis * scale):
            is_movable = np.ones(program.n, bool) if program.box is None else ~program.box.is_fixed
            if self._is_measured(x, basis := np.eye(program.n)[is_movable]):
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
        steps *= self._fractions_inside(x, steps)[:, None]
        changes = np.stack([self._gradients_at(x + s, point) for s in steps], axis=2)
        errors = changes - self._gradients(point)[:, :, None] - self._matrices @ steps.T
        if not all_finite(errors):
            self._stretch *= -0.3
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
        return self._stretch * directions / multiples.max(axis=1, keepdims=True)

    def _has_room(self, x: Array, directions: Array) -> bool:
        return bool((abs(self._fractions_inside(x, self._steps_along(x, directions))) > 0.1).all())

    def _fractions_inside(self, x: Array, steps: Array) -> Array:
        """Return how much of each step fits in the box, negated if more of its opposite does."""
        if (box := self._program.box) is None:
            return np.ones(len(steps))
        ahead, behind = (
            (np.where(way > 0, box.upper - x, x - box.lower) / np.abs(way)).min(
                axis=1, initial=1.0, where=way != 0
            )
            for way in (steps, -steps)
        )
        return np.where(ahead >= behind, ahead, -behind)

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
