"""The Newton step on the KKT system of the rows that the quadratic model finds active."""

from typing import NamedTuple

import numpy as np

from ...._derivatives.program import Program
from ...._linalg.forms import absolute
from ...._linalg.vectors import Array, dot, largest
from ...constrained.accuracy import DEVIATIONS
from ...constrained.quadratic import QuadraticModel, Solution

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


def _residual_noise(
    program: Program, model: QuadraticModel, solution: Solution, jac_error: Array | float
) -> Array:
    """Return the error of each entry of the Lagrangian's gradient, in the model's units."""
    point, m = model.point, model.point.c.size
    to_model = model.scale / model.size
    rows = np.abs(solution.v[:m]) @ absolute(model.rows)
    noise = 10 * program.precision * (np.abs(model.g) + rows)
    noise += (
        DEVIATIONS * program.gradient_error(point, model.multipliers_of(solution)) + jac_error
    ) * to_model
    # The multipliers spread one entry's error over the free variables of the active rows.
    is_coupled = rows > 0
    if program.box is not None:
        is_coupled &= solution.sides[m:] == 0
    noise[is_coupled] = noise[is_coupled].max(initial=0.0)
    return noise + program.precision * model.gradient_changes * to_model


def propose(
    program: Program, model: QuadraticModel, radius: float, jac_error: Array | float
) -> Proposal | None:
    """Return the step, or None if the linearized constraints allow no progress."""
    g, lower, upper = model.g, model.lower, model.upper
    solution = model.minimize(g, lower, upper, model.v)
    if solution is None:
        return None
    residual = g + model.forces(solution.v)
    is_noise = largest(residual) <= 100 * program.gradient_precision**0.5 and bool(
        (np.abs(residual) <= _residual_noise(program, model, solution, jac_error)).all()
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
    solution = model.with_least_multipliers(g, solution)
    return Proposal(model.step_of(solution), model.multipliers_of(solution), model, solution, g)
