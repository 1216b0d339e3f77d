"""Quasi-Newton Hessians of the functions that came without one."""

import numpy as np

from ..._linalg.convert import NotFiniteError
from ..._linalg.vectors import Array, all_finite, largest
from .program import Iterate, Program

# Empirical: over a relative move this short, a Hessian that was measured is still exact enough.
_STILL_EXACT = 1e-5


class Estimates:
    """An SR1 matrix for each function, so that none goes stale when the multipliers change.

    `functions` has indices into the objective followed by the constraints' rows.
    """

    def __init__(self, program: Program, functions: Array, first_curvature: Array) -> None:
        self._program, self._functions = program, functions
        self._matrices = np.zeros((functions.size, program.n, program.n))
        self._is_guess = functions[0] == 0
        if self._is_guess:
            self._matrices[0] = np.diag(first_curvature)
        self._measured_at: Array | None = None
        self._measured_basis = np.zeros((0, program.n))
        self._sign = 1.0

    def combined(self, share: float, y: Array) -> Array:
        return np.tensordot(np.concatenate([[share], y])[self._functions], self._matrices, 1)

    def observe(self, old: Iterate, new: Iterate) -> None:
        s, scale = new.x - old.x, self._program.step_scale(new.x)
        precision = self._program.gradient_precision
        if largest(s / scale) < 100 * precision:
            return
        gradients = self._gradients(new)
        changes = gradients - self._gradients(old)
        if self._is_guess:
            self._is_guess = False
            ratio = np.linalg.norm(changes[0] * scale) / np.linalg.norm(
                self._matrices[0] @ s * scale
            )
            self._matrices[0] *= min(max(ratio, P["lo"]), P["hi"]) if np.isfinite(ratio) else 1.0
        errors = changes - self._matrices @ s
        along, sizes = errors @ s, np.linalg.norm(errors * scale, axis=1)
        # The usual guard on the denominator (Nocedal and Wright, equation 6.26).
        is_safe = np.abs(along) > P["guard"] * sizes * np.linalg.norm(s / scale)
        is_safe &= sizes > 10 * precision * np.linalg.norm(gradients * scale, axis=1)
        errors = errors[is_safe]
        updates = (errors / along[is_safe, None])[:, :, None] * errors[:, None, :]
        if all_finite(updates):
            self._matrices[is_safe] += updates

    def measure(self, point: Iterate, basis: Array | None) -> bool:
        """Make the matrices exact along the rows of `basis`, or along every axis for None.

        The rows are orthonormal in units of the variables' scales. Return False if the matrices
        were exact already.
        """
        program = self._program
        scale = program.step_scale(point.x)
        steps = None if basis is None else self._steps_along(point.x, basis * scale)
        if basis is None or steps is None:
            is_movable = np.ones(program.n, bool) if program.box is None else ~program.box.is_fixed
            basis = np.eye(program.n)[is_movable]
        if self._is_measured(point.x, basis):
            return False
        steps = self._steps_along(point.x, basis * scale)
        assert steps is not None
        for s, direction in zip(steps, basis, strict=True):
            errors = self._gradients_at(point.x + s) - self._gradients(point) - self._matrices @ s
            if not all_finite(errors):
                self._sign *= -0.3
                raise NotFiniteError("a derivative beside the current point")
            # Powell's symmetric update, which leaves the other directions of the basis exact.
            dual = direction / scale / (direction @ (s / scale))
            errors -= np.outer(errors @ s / 2, dual)
            self._matrices += errors[:, :, None] * dual + dual[:, None] * errors[:, None, :]
        self._measured_at, self._measured_basis, self._is_guess = point.x, basis, False
        return True

    def _is_measured(self, x: Array, basis: Array) -> bool:
        if self._measured_at is None or not basis.size:
            return not basis.size
        known = self._measured_basis
        is_near = largest((x - self._measured_at) / self._program.scale(x)) <= _STILL_EXACT
        return is_near and bool((abs(basis @ known.T @ known - basis) < 1e-3).all())

    def _steps_along(self, x: Array, directions: Array) -> Array | None:
        """Return a step along each direction that stays in the box, if there is room for all."""
        lengths = np.abs(directions / self._program.scale(x)).max(axis=1, keepdims=True, initial=0)
        steps = self._sign * self._program.gradient_precision**0.5 * directions / lengths
        if (box := self._program.box) is None:
            return steps
        room = np.where(steps > 0, box.upper - x, x - box.lower) / np.abs(steps)
        back = np.where(steps < 0, box.upper - x, x - box.lower) / np.abs(steps)
        room, back = (
            np.where(steps != 0, each, 1.0).min(axis=1, initial=1.0) for each in (room, back)
        )
        lengths = np.where(room >= back, room, -back)
        is_axis = np.count_nonzero(steps, axis=1) == 1
        return steps * lengths[:, None] if (is_axis | (np.abs(lengths) > 0.1)).all() else None

    def _gradients(self, point: Iterate) -> Array:
        return np.vstack([point.g, point.jacobian])[self._functions]

    def _gradients_at(self, x: Array) -> Array:
        program, constraints = self._program, self._program.constraints
        x = x if program.box is None else program.box.clip(x)
        g = program.objective.gradient(x) if self._functions[0] == 0 else np.zeros(program.n)
        return np.vstack([g, constraints.jacobian(x)])[self._functions]


P = dict(lo=1e-4, hi=1e4, guard=1e-4)
