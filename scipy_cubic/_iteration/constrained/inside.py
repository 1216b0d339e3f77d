"""The last move of a constrained run, to the feasible side of its inequalities.

Callers such as `differential_evolution` call a violation of one rounding error a failure.
"""

import math

import numpy as np
from scipy.sparse.linalg import lsqr

from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.forms import scaled_entries
from ..._linalg.vectors import largest
from ..state import State
from .accuracy import REACH

# In units of each row's rounding error.
_MARGINS = (1.0, 16.0)
_MAX_PRODUCTS = 20


def moved_inside(program: Program, state: State, point: Point) -> Point:
    """Return a point as good as `point` that violates no inequality, or else `point` itself."""
    constraints, box, x = program.constraints, program.box, point.x
    is_inequality = constraints.lower < constraints.upper
    if not constraints.excess(point.c)[is_inequality].any():
        return point
    scale = program.scale(x)
    columns = scale if box is None else scale * ((box.lower < x) & (x < box.upper))
    sizes, noise = program.row_sizes(point), program.row_noise(point)
    weights = 1 / np.where(sizes > 0, sizes, 1.0)
    jacobian = scaled_entries(weights, point.jacobian, columns)
    for margin in _MARGINS:
        inset = margin * (noise + program.precision * sizes)
        wanted = np.clip(point.c, constraints.lower + inset, constraints.upper - inset) - point.c
        rows = np.flatnonzero((wanted != 0) | (point.y != 0) | ~is_inequality)
        changes = (wanted * is_inequality * weights)[rows]
        size = largest(changes)
        if isinstance(jacobian, np.ndarray):
            move = np.linalg.lstsq(jacobian[rows], changes, 1e-10)[0]
        else:
            move, _, products = lsqr(jacobian[rows], changes / size, iter_lim=_MAX_PRODUCTS)[:3]
            move *= size if products < _MAX_PRODUCTS else math.nan
        if not np.abs(move).max() <= max(REACH, 1e3 * program.precision):
            break
        trial = program.step_from(point, move * columns)
        if not constraints.excess(trial.c)[is_inequality].any() and program.differentiate(trial):
            trial = program.with_multipliers(trial, point.y)
            error = float(np.linalg.norm(program.gradient_error(trial), state.options.norm))
            is_as_good = state.options.gtol is None or state.meets_gtol(trial, error)
            return trial if is_as_good else point
    return point
