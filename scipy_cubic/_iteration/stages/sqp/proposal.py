"""The Newton step on the KKT system of the rows that the quadratic model finds active."""

from typing import NamedTuple

import numpy as np

from ...._derivatives.program import Program
from ...._linalg.vectors import Array, dot, largest
from ...constrained.accuracy import residual_noise
from ...constrained.quadratic import LEAST_SHIFT, QuadraticModel, Solution

_MAX_SHORTENINGS = 4


class Proposal(NamedTuple):
    """A step `s` and new multipliers `y`, with the problem that they solve."""

    s: Array
    y: Array
    model: QuadraticModel
    solution: Solution
    g: Array

    @property
    def length(self) -> float:
        """The largest move of a variable, relative to its size."""
        return largest(self.s / self.model.scale)

    @property
    def residual(self) -> float:
        """The gradient of the Lagrangian, relative to the model's largest term."""
        return largest(self.g + self.model.forces(self.solution.v))

    def corrected(self, values: Array) -> Array | None:
        """Return the step with a second-order correction for the constraints' `values` after it."""
        model, solution = self.model, self.solution
        point, misfit = model.point, np.zeros(model.lower.size)
        misfit[: values.size] = (values - point.c - point.jacobian @ self.s) / model.row_lengths
        lower, upper = model.lower - misfit, model.upper - misfit
        found = model.minimize(self.g, lower, upper, solution.v, solution.shift)
        if found is None or largest(found.u - solution.u) > largest(solution.u):
            return None
        return model.step_of(found)

    def multipliers_in_place(self) -> Array:
        """Return the multipliers for staying at the active rows' present values."""
        model, sides = self.model, self.solution.sides
        gaps = np.where(sides == 0, 0.0, np.where(sides > 0, model.upper, model.lower))
        lower, upper = model.lower - gaps, model.upper - gaps
        found = model.minimize(model.g, lower, upper, self.solution.v, self.solution.shift)
        return model.multipliers_of(found or self.solution)


def _with_less_shift(model: QuadraticModel, solution: Solution, radius: float) -> Solution:
    """Lower a shift that only the rows tried on the way needed, or that more rows replace."""
    if solution.is_least:
        return solution
    for shift in LEAST_SHIFT, *(solution.shift / 4.0 ** np.arange(1, 6)):
        if solution.is_least or (shift > LEAST_SHIFT and largest(solution.u) > radius):
            break
        shift = max(shift, LEAST_SHIFT)
        found = model.minimize(model.g, model.lower, model.upper, solution.v, shift)
        if found is not None and found.shift < solution.shift:
            solution = found
        elif shift > LEAST_SHIFT:
            break
    return solution


def propose(
    program: Program,
    model: QuadraticModel,
    radius: float,
    jac_error: Array | float = 0.0,
) -> Proposal | None:
    """Return the step, or None if the linearized constraints allow no progress."""
    g, lower, upper = model.g, model.lower, model.upper
    solution = model.minimize(g, lower, upper, model.v)
    if solution is None:
        return None
    solution = _with_less_shift(model, solution, radius)
    residual = g + model.forces(solution.v)
    is_noise = largest(residual) <= 100 * program.gradient_precision**0.5 and bool(
        (np.abs(residual) <= residual_noise(program, model, solution, jac_error)).all()
    )
    # At a degenerate minimizer, following noise along a flat direction would spoil feasibility.
    found = is_noise and model.minimize(g - residual, lower, upper, solution.v, solution.shift)
    if found:
        g, solution = g - residual, found
    # A step far beyond the last ones is turned by a shift, which a line search cannot do.
    for _ in range(_MAX_SHORTENINGS):
        if (length := largest(u := solution.u)) <= 1.5 * radius:
            break
        u = u / length  # Its square could overflow.
        curvature = abs(dot(u, model.hessian.dot(u)) / dot(u, u) + solution.shift)
        shift = solution.shift + curvature * (length / radius - 1)
        shorter = model.minimize(g, lower, upper, solution.v, shift)
        # No shift shortens the part of the step that restores feasibility.
        if shorter is None or largest(shorter.u) > 0.8 * length:
            break
        solution = shorter
    return Proposal(model.step_of(solution), model.multipliers_of(solution), model, solution, g)
