"""The last move of a constrained run, to the feasible side of its inequalities.

Callers such as `differential_evolution` call a violation of one rounding error a failure.
"""

import numpy as np

from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.least_move import least_move
from ..._linalg.vectors import largest
from ..judge.optimality import meets_gtol
from ..state import State
from .accuracy import REACH

# In units of each row's rounding error.
_MARGINS = (1.0, 16.0)
_MAX_PRODUCTS = 20


def moved_inside(program: Program, state: State, point: Point) -> Point:
    """Return a point as good as `point` that violates no inequality, or else `point` itself."""
    constraints, box, x = program.constraints, program.box, point.x
    is_inequality = constraints.lower < constraints.upper
    if not point.violations[is_inequality].any():
        return point
    scale = program.scale(x)
    columns = scale if box is None else scale * ((box.lower < x) & (x < box.upper))
    sizes, noise = program.row_sizes(point), program.row_noise(point)
    for margin in _MARGINS:
        inset = margin * (noise + program.precision * sizes)
        wanted = np.clip(point.c, constraints.lower + inset, constraints.upper - inset) - point.c
        rows = np.flatnonzero((wanted != 0) | (point.y != 0) | ~is_inequality)
        changes = (wanted * is_inequality)[rows]
        move, is_solved = least_move(point.jacobian[rows], changes, columns, _MAX_PRODUCTS)
        if not (is_solved and largest(move / scale) <= max(REACH, 1e3 * program.precision)):
            break
        trial = program.step_from(point, move)
        if not trial.violations[is_inequality].any() and program.differentiate(trial):
            trial = program.with_multipliers(trial, point.y)
            error = float(np.linalg.norm(program.gradient_error(trial), state.options.norm))
            is_as_good = state.options.gtol is None or meets_gtol(trial, state.options, error)
            return trial if is_as_good else point
    return point
