"""The end of the central path: a point on its active bounds."""

import numpy as np

from ...._derivatives.point import Point
from ...._derivatives.program import Program
from ...._linalg.vectors import Array, largest, norm
from ...constrained.accuracy import FEASIBLE, LOCAL
from .linearization import Linearization


def is_ripe(here: Linearization, distance: float, residual: float) -> bool:
    """Tell whether landing would leave at most these errors, to judge by the iterate."""
    if here.violation > distance or here.infeasibility > residual:
        return False
    return not ((here.iterate.d > distance) & (here.iterate.z > residual)).any()


def landed(program: Program, here: Linearization, longest: float) -> Point | None:
    """Return the point on its active bounds, with no multiplier for an inactive row."""
    barrier, iterate, n = here.barrier, here.iterate, program.n
    # A row's distance must end a hundred times nearer to zero than the gradient.
    is_active, point, w = 100 * iterate.d < iterate.z, iterate.point, iterate.w
    w[barrier.index[is_active]] = barrier.limit[is_active]
    sides = barrier.gathered(barrier.sign * is_active)[n:]
    y = np.where((sides * iterate.y < 0) | ~barrier.is_free[n:], iterate.y, 0.0)
    # Variables that an equality pins to a bound have no side, and may be a rounding error off.
    for limit in barrier.lower, barrier.upper:
        w = np.where(np.abs(w - limit) <= FEASIBLE / 100 * barrier.units, limit, w)
    x, y, move = w[:n].copy(), barrier.multipliers(y), w[:n] - point.x
    if norm(move) > longest:
        return None
    # The slope of x log(x) can turn round on the last tiny move to the bound. The minimizer then
    # lies within that move, so the variable stays where it was, and counts as held by the bound.
    end, stays = (
        _at(program, point, x, y),
        (move != 0) & (np.abs(move) <= FEASIBLE * barrier.units[:n]),
    )
    if end is not None:
        stays &= end.residual * np.sign(move) > LOCAL * largest(point.g)
    return _at(program, point, np.where(stays, point.x, x), y) if stays.any() else end


def _at(program: Program, known: Point, x: Array, y: Array) -> Point | None:
    point = known if np.array_equal(x, known.x) else program.at(x)
    return program.with_multipliers(point, y) if program.differentiate(point) else None
