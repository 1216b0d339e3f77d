"""When the KKT conditions hold, and how closely rounding and differencing let them."""

import numpy as np

from ..._linalg.vectors import Array, dot, largest
from ..rounding import gradient_is_noise
from ..verification import generic_direction
from .merit import Lagrangian
from .program import Iterate, Program
from .quadratic import QuadraticModel, Solution

# The relative changes of x that may explain a violation, and a gradient that no step lowers.
FEASIBLE, REACH = 1e-12, 1e-10
# A violation above this, relative to x, is never put down to noise.
_NOISIEST = 1e-5
_XTOL = 1e-10
# Over a step this short, relative to x, the quadratic model is trusted more than the values.
LOCAL = 1e-3


def reason_to_stop(program: Program, point: Iterate, s: Array, residual: float) -> str | None:
    """Say why `point` is a KKT point, given its Newton step and its relative `residual`."""
    options, gaps = program.options, program.constraints.gap(point.c, point.y)
    if options.gtol is not None:
        errors = np.abs(point.residual) + difference_error(program, point, point.y)
        is_met = gaps.max(initial=np.linalg.norm(errors, options.norm)) <= options.gtol
        return f"the KKT residuals are at most gtol={options.gtol:g}" if is_met else None
    if not program.is_within(point, gaps, FEASIBLE):
        return None
    xtol = max(_XTOL if options.xtol is None else options.xtol, 4 * program.precision)
    length = largest(s / program.scale(point.x))
    if length <= xtol and residual <= 10 * xtol:
        return f"the Newton step on the KKT system is below xtol={xtol:.1g}, relative to x"
    enough = (options.ftol or 0.0) * max(1.0, abs(point.f))
    if length <= LOCAL and abs(dot(point.residual, s)) / 2 < enough:
        return f"the Newton step on the KKT system would gain less than ftol={options.ftol:g}"
    return None


def difference_error(program: Program, point: Iterate, y: Array) -> Array:
    """Return the rounding error that differences leave in the gradient of the Lagrangian."""
    objective, constraints, x = program.objective, program.constraints, point.x
    error = np.zeros(program.n)
    if objective.differences and objective.differences.scheme != "cs":
        steps = objective.precision / objective.gradient_precision * objective.differences.scale(x)
        error += objective.precision * (abs(point.f) + np.abs(point.g) @ np.abs(x)) / steps
    for index, block in enumerate(constraints.blocks):
        if block.differences and block.differences.scheme != "cs":
            is_own = constraints.per_row(np.arange(len(constraints.blocks)) == index)
            rows = is_own * np.abs(y) * program.row_noise(point) / 4
            error += rows @ (point.jacobian != 0) / block.differences.steps(x)
    return error


def residual_noise(program: Program, model: QuadraticModel, solution: Solution) -> Array:
    """Return the error of each entry of the Lagrangian's gradient, in the model's units."""
    point, m = model.point, model.point.c.size
    to_model = model.scale / model.size
    rows = np.abs(solution.v[:m]) @ abs(model.rows[:m])
    noise = 10 * program.precision * (np.abs(model.g) + rows)
    noise += difference_error(program, point, model.multipliers_of(solution)) * to_model
    # The multipliers spread one entry's error over the free variables of the active rows.
    is_coupled = rows > 0
    if program.box is not None:
        is_coupled &= solution.sides[m:] == 0
    noise[is_coupled] = noise[is_coupled].max(initial=0.0)
    return noise + program.precision * model.gradient_changes * to_model


def is_within_noise(program: Program, point: Iterate, distances: Array, reach: float) -> bool:
    """Tell whether the rows' `distances` are noise, which is measured if that may decide."""
    if program.is_within(point, distances, reach):
        return True
    if not program.is_within(point, distances, _NOISIEST):
        return False
    noise, box = np.zeros(point.c.size), program.box
    for variant, length in enumerate((1e-8, 1e-6)):
        s = length * program.scale(point.x) * generic_direction(program.n, variant)
        if box is not None:
            s = (box.clip(point.x + 2 * s) - point.x) / 2
        near, far = (program.step_from(point, move).c for move in (s, 2 * s))
        noise = np.fmax(noise, np.nan_to_num(np.abs(far - 2 * near + point.c), posinf=0.0))
    return program.is_within(point, distances - 4 * noise, reach)


def is_kkt_within_noise(program: Program, point: Iterate) -> bool:
    """Tell whether the KKT conditions hold as well as the functions' own errors can show."""
    if not is_within_noise(program, point, program.constraints.gap(point.c, point.y), FEASIBLE):
        return False
    rows = np.abs(point.y) @ abs(point.jacobian)
    errors = (REACH * rows + difference_error(program, point, point.y)) * program.scale(point.x)
    floor = errors.max(initial=0.0, where=point.residual != 0)
    lagrangian = Lagrangian(program, 1.0, point.y, point)
    reach = max(REACH, 10 * program.precision)
    return gradient_is_noise(lagrangian, lagrangian.origin(), reach, float(floor))
