"""The first iterate, from a point that may lie on its limits, with or without multipliers."""

import math

import numpy as np
from scipy import sparse

from ...._derivatives.point import Point
from ...._derivatives.program import Program
from ...._linalg.forms import Explicit, Hessian
from ...._linalg.vectors import Array, largest, norm
from ..workspace import Scaling, Workspace, balancing_lengths
from .barrier import Barrier, Iterate

# Wächter and Biegler's first distance from a limit.
PUSH = 1e-2
# The weight that stands for none in the least-squares problems of `least_squares_start`.
_SLIGHT = 1e-8


def cold_start(
    program: Program, barrier: Barrier, point: Point, mu: float, push: float, longest: float
) -> Iterate | None:
    """Return an iterate `push` inside the limits, or None if the functions are not finite there."""
    if (iterate := _inside(program, barrier, point, push, longest)) is None:
        return None
    return iterate._replace(z=centred(iterate, mu, push))


def centred(iterate: Iterate, mu: float, push: float) -> Array:
    """Return multipliers of the sides for which the products are `mu`.

    A side that is about `push` from its limit gets less, since the rows' multipliers would
    otherwise have to balance a huge force.
    """
    return mu / np.maximum(iterate.d, 10 * push)


def warm_start(program: Program, barrier: Barrier, point: Point, longest: float) -> Iterate | None:
    """Return an iterate near `point` and its multipliers, with a μ as small as their error."""
    n, units = barrier.n, barrier.units
    y = point.y * units[n:] / barrier.size
    forces = np.concatenate([(point.g + point.y @ point.jacobian) * units[:n] / barrier.size, -y])
    gaps = point.gaps / units[n:]
    error = gaps.max(initial=largest(point.residual * units[:n]) / barrier.size)
    push = min(max(float(error) / 100, 1e-8), PUSH)
    is_near = barrier.distances(np.concatenate([point.x, point.c])) <= 2 * push
    z = np.maximum(barrier.sign * forces[barrier.index], 0.0) * is_near
    mu = 10 * push * max(float(z.sum()) / max(int(np.count_nonzero(z)), 1), push)
    if (iterate := _inside(program, barrier, point, push, longest)) is None:
        return None
    return iterate._replace(y=y, z=np.maximum(z, mu / iterate.d))


def least_squares_start(shared: Workspace, point: Point) -> tuple[Barrier, Iterate] | None:
    """Return a start for a convex quadratic program, or None if the program is not one.

    The limits cut every step short while the distances or the multipliers are smaller than those
    of the solution. So, after Mehrotra (1992), least squares estimates both: the shortest move
    that meets the rows, and the least multipliers that balance the gradient. The start keeps that
    far from every limit. It may be far from `point`, which is harmless only if the program has no
    other local minimizers.
    """
    program, n = shared.program, shared.program.n
    if (hessian := _convex_hessian(shared, point)) is None:
        return None
    parts = point.jacobian, hessian.matrix, point.g[None]
    lengths = balancing_lengths(sparse.vstack([sparse.csr_array(each) for each in parts], "csr"))
    barrier = Barrier(shared, point, Scaling(program, point, _within_ranges(program, lengths)))
    stiffness = np.where(barrier.gathered(barrier.sign**2) > 0, 1.0, 100 * _SLIGHT)
    compliance = barrier.is_free[n:] / stiffness[n:]
    system = shared.kkt.system(hessian, point.jacobian, barrier.scale)
    if not (barrier.sides.size and system.factorize(stiffness[:n], compliance + _SLIGHT)):
        return None

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        """Return the move of w, and the rows' multipliers."""
        found = system.solve(np.concatenate([top, bottom]), math.inf)
        assert found is not None
        return np.concatenate([found[:n], found[n:] * compliance]), found[n:]

    w = np.clip(np.concatenate([point.x, point.c]), barrier.lower, barrier.upper)
    move, _ = solve(np.zeros(n), (w[n:] - point.c) / barrier.units[n:])
    w = w + move * barrier.units
    push = max(-1.5 * float(barrier.distances(w).min()), largest(move) / 10, 1.0)
    # Rows whose limits are zero say nothing of the solution's size, and the bounds' ranges do.
    ranges = ((barrier.upper - barrier.lower) / barrier.units)[barrier.is_free]
    if 2 * np.count_nonzero(ranges < 1e8) > ranges.size:
        push = max(push, float(np.median(ranges)) / 10)
    w = barrier.pushed(w, push)
    start = program.at(w[:n].copy())
    if not (program.differentiate(start) and _is_quadratic(program, hessian, point, start)):
        return None
    gradient = start.g * barrier.units[:n] * barrier.is_free[:n] / barrier.size
    forces, y = solve(-gradient, np.zeros(point.c.size))
    d = np.maximum(barrier.distances(w), math.ulp(1.0))
    iterate = Iterate(start, w[n:], y, d, push * max(largest(forces), PUSH) / d)
    lengths = np.maximum(_within_ranges(program, push * barrier.units[:n]), np.abs(start.x))
    rescaled = Barrier(shared, start, Scaling(program, start, lengths), barrier.sides)
    return rescaled, rescaled.converted(iterate, barrier)


def _within_ranges(program: Program, lengths: Array) -> Array:
    box = program.box
    if box is None:
        return lengths
    return np.where(box.is_fixed, lengths, np.minimum(lengths, box.upper - box.lower))


def _convex_hessian(shared: Workspace, point: Point) -> Explicit | None:
    """Return the Hessian, if the rows look linear and it is known to be positive semidefinite."""
    if not shared.scaling.has_linear_rows:
        return None
    if shared.hessians.has_estimates:
        # A quasi-Newton estimate would need many steps to learn that there is no curvature.
        if not (shared.scaling.has_linear_objective and shared.program.objective.has_jac):
            return None
        shared.measure_hessians(point)
    if not isinstance(hessian := shared.hessians.at(point), Explicit):
        return None
    error = hessian.precision**0.5 * float(abs(hessian.matrix).max())
    return hessian if not error or shared.kkt.factorizer.factorize(hessian, error) else None


def _is_quadratic(program: Program, hessian: Hessian, old: Point, new: Point) -> bool:
    """Tell whether the `hessian` at `old` predicted the gradient, and the Jacobian the rows."""
    s, tolerance = new.x - old.x, max(program.gradient_precision, hessian.precision) ** 0.5
    change = hessian.dot(s)
    if largest(new.g - old.g - change) > tolerance * (largest(change) + largest(old.g)):
        return False
    misfit = np.abs(new.c - old.c - old.jacobian @ s)
    return bool((misfit <= tolerance * (new.row_terms + old.row_terms)).all())


def _inside(
    program: Program, barrier: Barrier, point: Point, push: float, longest: float
) -> Iterate | None:
    n = barrier.n
    s = barrier.pushed(np.concatenate([point.x, point.c]), push)[:n] - point.x
    if s.any():
        point = program.step_from(point, s * min(1.0, longest / norm(s)))
        if not program.differentiate(point):
            return None
    slacks = barrier.pushed(np.concatenate([point.x, point.c]), push)[n:]
    d = np.maximum(barrier.distances(np.concatenate([point.x, slacks])), math.ulp(1.0))
    return Iterate(point, slacks, np.zeros(slacks.size), d, d)
