"""When the KKT conditions hold, and how closely rounding and differencing let them."""

import numpy as np

from ..._derivatives.merit import Lagrangian
from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.forms import absolute
from ..._linalg.vectors import Array, generic_direction, largest
from ..probes import gradient_noise
from .quadratic import QuadraticModel, Solution

# The relative changes of x that may explain a violation, and a gradient that no step lowers.
FEASIBLE, REACH = 1e-12, 1e-10
# A violation above this, relative to x, is not worth a measurement of the noise.
NOISIEST = 1e-5
# Over a step this short, relative to x, the quadratic model is trusted more than the values.
LOCAL = 1e-3
_PROBE, _PROBES = 1e-4, 2


def residual_noise(program: Program, model: QuadraticModel, solution: Solution) -> Array:
    """Return the error of each entry of the Lagrangian's gradient, in the model's units."""
    point, m = model.point, model.point.c.size
    to_model = model.scale / model.size
    rows = np.abs(solution.v[:m]) @ absolute(model.rows)
    noise = 10 * program.precision * (np.abs(model.g) + rows)
    noise += 3 * program.gradient_error(point, model.multipliers_of(solution)) * to_model
    # The multipliers spread one entry's error over the free variables of the active rows.
    is_coupled = rows > 0
    if program.box is not None:
        is_coupled &= solution.sides[m:] == 0
    noise[is_coupled] = noise[is_coupled].max(initial=0.0)
    return noise + program.precision * model.gradient_changes * to_model


def is_within_noise(program: Program, point: Point, distances: Array, reach: float) -> bool:
    """Tell whether the rows' `distances` are noise, which is measured if that may decide."""
    if program.is_within(point, distances, reach):
        return True
    if not program.is_within(point, distances, NOISIEST):
        return False
    for each in program.sampled:
        each.measure_noise(point)
    return program.is_within(point, distances, reach)


def is_kkt_within_noise(program: Program, point: Point) -> bool:
    """Tell whether the KKT conditions hold as well as the functions' own errors can show."""
    if not is_within_noise(program, point, program.constraints.gap(point.c, point.y), FEASIBLE):
        return False
    floor = residual_floor(program, point)
    if (np.abs(point.residual) <= floor).all():
        return True
    lagrangian = Lagrangian(program, 1.0, point.y, point)
    origin = lagrangian.origin()
    size = np.abs(origin.residual)
    return bool(
        (size <= floor).all()
        or (size <= np.maximum(gradient_noise(lagrangian, origin), floor)).all()
    )


def residual_floor(program: Program, point: Point) -> Array:
    """Return the entries of the Lagrangian's gradient that need no further proof of being zero."""
    errors = _first_order_errors(program, point, REACH)
    return errors.max(initial=0.0, where=point.residual != 0) / program.scale(point.x)


def is_nearly_stationary(program: Program, point: Point) -> bool:
    """Tell, without any Hessian, whether a short move could remove each entry of the residual.

    A short Newton step shows as much only if the Hessian is right and its scales are not extreme.
    """
    scale, tolerance = program.scale(point.x), 10 * program.precision**0.5
    residual = np.abs(point.residual) * scale
    is_coupled = (np.abs(point.y) @ point.slopes > 0) & (residual > 0)
    errors = 10 * _first_order_errors(program, point, tolerance)
    asked = 10 * max(
        program.problem.options.xtol or 0.0, LOCAL * bool(program.problem.options.ftol)
    )
    changes = np.zeros(program.n)
    for variant in range(_PROBES + 1):
        if variant:
            changes = np.maximum(changes, _gradient_changes(program, point, variant) * scale)
        shared = errors + tolerance * changes
        shared[is_coupled] = shared[is_coupled].max(initial=0.0)
        # Where f ignores a variable, the entry is made of multipliers that may all be rounding.
        shared[point.g == 0] += program.precision * (largest(point.g * scale) + changes.max())
        allowed = shared + asked * changes
        # A flat direction converges slowly, but its entry is then small beside the largest.
        if (residual <= np.minimum(allowed + 10 * LOCAL * changes, allowed.max())).all():
            return True
    return False


def _gradient_changes(program: Program, point: Point, variant: int) -> Array:
    """Return how much the Lagrangian's gradient changes, at least, over x's own size."""
    probe = program.step_from(point, _generic_move(program, point.x, _PROBE, variant))
    if not program.differentiate(probe):
        return np.zeros(program.n)
    change = probe.g - point.g + point.y @ (probe.jacobian - point.jacobian)
    return (np.abs(change) - 10 * program.gradient_error(probe, point.y)) / _PROBE


def _generic_move(program: Program, x: Array, length: float, variant: int) -> Array:
    s = length * program.scale(x) * generic_direction(x.size, variant)
    return s if program.box is None else np.where(program.box.blocks(x, s), -s, s)


def _first_order_errors(program: Program, point: Point, tolerance: float) -> Array:
    """Return the residual, times each variable's size, that errors in the gradients explain."""
    scale = program.scale(point.x)
    rows = np.abs(point.y) @ point.slopes * scale
    # Huge multipliers that cancel each other must not excuse a residual.
    rows = np.minimum(rows, 100 * largest(point.g * scale))
    return tolerance * rows + program.gradient_error(point, point.y) * scale
