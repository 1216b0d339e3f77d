"""Quasi-Newton Hessians of the functions that came without one."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from .._linalg.convert import NotFiniteError
from .._linalg.vectors import Array, all_finite, largest, norm
from .point import Point
from .program import Program

# Empirical: over a relative move this short, a Hessian that was measured is still exact enough.
_STILL_EXACT = 1e-5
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

    def combined(self, share: float, y: Array) -> Array:
        return np.tensordot(np.concatenate([[share], y])[self._functions], self._matrices, 1)

    def observe(self, old: Point, new: Point) -> None:
        s, scale = new.x - old.x, self._program.scale.reach(new.x)
        precision = self._program.gradient_precision
        if largest(s / scale) < 100 * precision:
            return
        gradients = self._gradients(new)
        changes = gradients - self._gradients(old)
        if self._is_guess:
            self._is_guess = False
            ratio = norm(changes[0] * scale) / (norm(self._matrices[0] @ s * scale) or 1.0)
            self._matrices[0] *= min(max(ratio, 1 / _MAX_RESCALING), _MAX_RESCALING)
        errors = changes - self._matrices @ s
        sizes = np.linalg.norm(errors * scale, axis=1)
        is_signal = sizes > 10 * precision * np.linalg.norm(gradients * scale, axis=1)
        is_tame = np.abs(errors @ s) > _LEAST_COSINE * sizes * norm(s / scale)
        directions = np.where(is_tame[:, None], errors, s / scale**2)
        self._correct(np.flatnonzero(is_signal), s, errors[is_signal], directions[is_signal])

    def measure(self, point: Point, rows: Array | None) -> bool:
        """Make the matrices exact where `rows` vanish, or along every axis for None.

        The rows are in units of `Scale.reach`. Return False if the matrices were exact
        already.
        """
        program, x = self._program, point.x
        scale = program.scale.reach(x)
        basis = None
        if rows is not None and rows.size:
            basis = null_space(rows, 1e-6).T
            basis[np.abs(basis) < 1e-10] = 0.0
        if basis is None or not self._has_room(x, basis * scale):
            is_movable = np.ones(program.n, bool) if program.box is None else ~program.box.is_fixed
            basis = np.eye(program.n)[is_movable]
        if self._is_measured(x, basis):
            return False
        steps = self._steps_along(x, basis * scale)
        for s in steps * self._fractions_inside(x, steps)[:, None]:
            errors = self._gradients_at(x + s) - self._gradients(point) - self._matrices @ s
            if not all_finite(errors):
                self._stretch *= -0.3
                raise NotFiniteError("a derivative beside the current point")
            # Along the step itself, the update leaves the other directions of the basis exact.
            self._correct(slice(None), s, errors, s[None] / scale**2)
        self._measured_at, self._measured_basis, self._is_guess = x, basis, False
        return True

    def _correct(self, which: Array | slice, s: Array, errors: Array, directions: Array) -> None:
        """Add `errors` to the products with `s`, by Dennis's symmetric update along `directions`.

        That is SR1 along the errors, and Powell's update along the step.
        """
        duals = directions / (directions @ s)[:, None]
        half = (errors - (errors @ s / 2)[:, None] * duals)[:, :, None] * duals[:, None, :]
        if all_finite(half):
            self._matrices[which] += half + half.transpose(0, 2, 1)

    def _is_measured(self, x: Array, basis: Array) -> bool:
        if self._measured_at is None or not basis.size:
            return not basis.size
        known = self._measured_basis
        is_near = largest((x - self._measured_at) / self._program.scale(x)) <= _STILL_EXACT
        return is_near and bool((abs(basis @ known.T @ known - basis) < 1e-3).all())

    def _steps_along(self, x: Array, directions: Array) -> Array:
        lengths = np.abs(directions / self._program.scale(x)).max(axis=1, keepdims=True)
        return self._stretch * self._program.gradient_precision**0.5 * directions / lengths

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

    def _gradients_at(self, x: Array) -> Array:
        program, x = self._program, self._program.objective.nearest(x)
        g = program.objective.gradient(x) if self._functions[0] == 0 else np.zeros(program.n)
        return self._selected(g, program.jacobian(x))

    def _selected(self, g: Array, jacobian: Any) -> Array:
        rows = jacobian[self._functions[self._functions > 0] - 1]
        rows = rows.toarray() if sparse.issparse(rows) else rows
        return np.vstack([g, rows]) if self._functions[0] == 0 else rows
