"""When the KKT conditions hold, and how closely rounding and differencing let them."""

import numpy as np

from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.forms import absolute
from ..._linalg.vectors import Array, generic_direction, largest
from .quadratic import QuadraticModel, Solution

# The relative changes of x that may explain a violation, and a gradient that no step lowers.
FEASIBLE, REACH = 1e-12, 1e-10
# A violation above this, relative to x, is not worth a measurement of the noise.
NOISIEST = 1e-5
# Over a step this short, relative to x, the quadratic model is trusted more than the values.
LOCAL = 1e-3
# A residual is noise up to this many standard deviations of the differences. It holds the errors of
# two gradients, this one and the one that steered the last step, and the largest of many counts.
DEVIATIONS = 6.0
_PROBE, _PROBES = 1e-4, 2


def residual_noise(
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


def is_within_noise(program: Program, point: Point, distances: Array, reach: float) -> bool:
    """Tell whether the rows' `distances` are noise, which is measured if that may decide."""
    if program.is_within(point, distances, reach):
        return True
    if not program.is_within(point, distances, NOISIEST):
        return False
    for each in program.sampled:
        each.measure_widely(point)
    return program.is_within(point, distances, reach)


def owes_value_to_gaps(program: Program, point: Point, gain: float) -> bool:
    """Tell whether closing the rows' gaps would change f by more than a solution may be off.

    Where a solution has no multipliers, their estimates grow without limit. A violation that is
    tiny beside its row then buys a good part of f, or of the run's `gain`.
    """
    if not point.gap:
        return False
    worth = float(np.abs(point.y).dot(np.maximum(point.gaps - program.row_noise(point), 0.0)))
    size = max(float(np.abs(point.g).dot(program.scale(point.x))), abs(point.f), gain)
    return worth > program.precision**0.5 * size


def residual_floor(program: Program, point: Point, gain: float) -> Array:
    """Return the entries of the Lagrangian's gradient that need no further proof of being zero.

    The multipliers spread each entry's error over the others, so all get the largest one, as a
    change of f over the variables' scale. A variable that has drifted far along a ray of zero cost
    makes that change huge, so it counts only up to the size of f or of the run's `gain`.
    """
    scale, is_free = program.scale(point.x), point.residual != 0
    terms, differencing = _first_order_errors(program, point)
    shared = min(terms.max(initial=0.0, where=is_free), max(abs(point.f), gain))
    return (
        REACH * np.maximum(terms, shared)
        + DEVIATIONS * differencing.max(initial=0.0, where=is_free)
    ) / scale


def leaving_a_bound(program: Program, point: Point) -> Array:
    """Mark the variables that all but touch a bound, and are pulled away from it by a net force.

    The curvature of x log(x) is 1e30 at x = 1e-30. Newton's step is tiny there, and so is the
    residual times the variable's scale, although the minimizer may be far away.
    """
    if (box := program.box) is None:
        return np.zeros(program.n, bool)
    behind = box.behind(point.x, -point.residual)
    is_beside: Array = (behind <= REACH * program.scale.size(point.x)) & (point.residual != 0)
    if not is_beside.any():
        return is_beside
    # The rows' terms are summed with their signs: huge multipliers that cancel excuse nothing.
    terms = np.abs(point.g) + np.abs(point.y @ point.jacobian)
    forces = np.abs(point.residual) - 10 * program.gradient_error(point)
    return is_beside & (forces > LOCAL * terms.max())


def is_nearly_stationary(program: Program, point: Point) -> bool:
    """Tell, without any Hessian, whether a short move could remove each entry of the residual.

    A short Newton step shows as much only if the Hessian is right and its scales are not extreme.
    """
    scale, tolerance = program.scale(point.x), 10 * program.precision**0.5
    residual = np.abs(point.residual) * scale
    is_coupled = (np.abs(point.y) @ point.slopes > 0) & (residual > 0)
    terms, differencing = _first_order_errors(program, point)
    errors = 10 * (tolerance * terms + differencing)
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


def _first_order_errors(program: Program, point: Point) -> tuple[Array, Array]:
    """Return the size of the rows' terms in each entry of the residual, and its differencing error.

    Both are multiplied by each variable's scale.
    """
    scale = program.scale(point.x)
    rows = np.abs(point.y) @ point.slopes * scale
    # Huge multipliers that cancel each other must not excuse a residual.
    rows = np.minimum(rows, 100 * largest(point.g * scale))
    return rows, program.gradient_error(point, point.y) * scale
