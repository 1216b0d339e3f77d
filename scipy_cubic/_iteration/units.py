"""Finds the variables whose guessed scale is far off, since a value near zero tells no size."""

import math

import numpy as np

from .._derivatives.hessians import DifferenceProducts
from .._derivatives.objective import Function
from .._derivatives.point import Point
from .._derivatives.sampled import DENSE_LIMIT
from .._derivatives.scale import ORDINARY
from .._linalg.forms import Explicit, Hessian, row_norms
from .._linalg.vectors import TINY, Array, dot, generic_direction, largest
from .._problem.status import Halt
from .log import found
from .probes import above_tangent
from .run import Run

# Empirical: a variable with this share of another's effect on f may be in huge units. They are
# tried until this many were not, by moves that grow by this factor, and up to this far.
_LEAST_EFFECT, _MOST_MISSES, _GROWTH, _FARTHEST = 3e-3, 8, 32.0, 1e9
_LEAST_OWN_EFFECT = 1e-4
# Empirical: so many products estimate the rows' norms well enough to tell units that differ by more
# than the factor `_EVEN`.
_PROBES, _EVEN, _MOST_ROUNDS = 6, 2.5, 6


def has_lopsided_scale(run: Run) -> bool:
    """Tell whether a variable that started near zero swamps the curvature of the others.

    It may be in tiny units. On a bound, no probe along the free variables would show that.
    """
    is_suspect = _are_sizes_unknown(run)
    if not (
        run.program and run.program.is_dense and run.program.scale.is_guess and is_suspect.any()
    ):
        return False
    point, reach = run.state.point, run.program.scale.reach(run.state.point.x)
    if not isinstance(hessian := run.source.at(point), Explicit):
        return False
    bends = np.abs(hessian.matrix.diagonal()) * reach * reach
    least = bends.min(initial=math.inf, where=bends > 0)
    return found("lopsided scale", bool(largest(bends * is_suspect) > ORDINARY**2 * least))


def balancing_units(run: Run) -> Array | None:
    """Return units that give the Hessian's rows like norms, or None if no change is worthwhile.

    This is Ruiz's equilibration, with norms estimated by products (Bradley and Murray, 2011).
    """
    if run.state.nit < _PROBES * _MOST_ROUNDS:  # The products could cost more than the run so far.
        return None
    scale, hessian = run.objective.scale, _true_hessian(run)
    reach = scale.reach(run.state.point.x)
    units = reach if run.program or scale.units is not None else np.ones(reach.size)
    for rounds in range(_MOST_ROUNDS):
        signs = (
            np.sign(generic_direction(reach.size, _PROBES * rounds + k)) for k in range(_PROBES)
        )
        norms = units * np.sqrt(sum(each**2 for each in hessian.dot_each(units * s for s in signs)))
        if not (is_curved := norms > 0).any():
            return None
        factors = np.sqrt(np.median(norms[is_curved]) / norms[is_curved])
        low, high = np.quantile(factors, [0.05, 0.95])
        if (is_even := high < _EVEN * low) and not rounds:
            return None
        units = units.copy()
        units[is_curved] *= np.clip(factors, 1e-2, 1e2)
        if is_even:
            break
    return units * np.median(reach / units)


def _true_hessian(run: Run) -> Hessian:
    """An estimate will not do. It starts from the guessed scale, and so would bear that out."""
    point = run.state.point
    if run.source.has_estimates:
        return DifferenceProducts(*run.lagrangian(point))
    return run.source.at(point) if run.program else run.second_order.factory(point).hessian


def _are_sizes_unknown(run: Run) -> Array:
    """Mark the variables that started or have ended near zero, or all if the steps are slow."""
    start, reach = np.abs(run.problem.x0), run.objective.scale.reach(run.state.point.x)
    return (ORDINARY * start < 1) | (ORDINARY * reach < start) | (run.state.halt is Halt.SLOW)


def huge_units(run: Run) -> Array:
    """Return the true scale of each variable whose reach is far too short, and zero for others.

    Near zero, nothing tells that a variable is in huge units, and no survey goes far enough to see
    it. Its slope and its curvature then look like the errors of the others'.
    """
    point, state, box = run.state.point, run.state, run.objective.box
    reach, lengths = run.objective.scale.reach(point.x), np.zeros(point.x.size)
    if not (is_faint := _are_sizes_unknown(run)).any():
        return lengths
    hessian = _true_hessian(run)
    bends = np.abs(hessian.dot(reach * generic_direction(reach.size))) * reach
    effects = bends + np.abs(point.g) * reach
    is_inside = box is None or box.is_inside(point.x)
    size = largest(effects * (is_inside | (point.residual != 0))) or largest(effects)
    # Noise may pass for an effect. Exact derivatives show that a linear variable has no scale.
    least = max(_LEAST_EFFECT, 10 * run.functions.gradient_precision**0.5)
    is_faint &= (effects < least * size) & ((bends > 0) | state.has_differences)
    if is_faint.any() and not state.has_differences:
        # Most of such a variable's effect is its coupling to the others. Its own is far less.
        own = (
            np.abs(hessian.dot(np.copysign(reach, generic_direction(reach.size)) * is_faint))
            * reach
        )
        is_faint &= own < _LEAST_OWN_EFFECT * size
    # A bound holds a variable in any units, if the force on it outweighs the curvature.
    if box is not None and not state.has_differences:
        force = point.g + (run.program.forces(point.y, point.jacobian) if run.program else 0.0)
        is_faint &= ~box.blocks(point.x, -force) | (np.abs(force) * reach <= bends)
    if run.program and is_faint.any():
        # A variable that matters to an active row has its scale from that row.
        is_active = (point.y != 0) | run.program.is_equality[: point.y.size]
        weights = is_active / (row_norms(point.jacobian, reach) + TINY)
        is_faint &= (run.program.forces(weights, point.slopes) * reach) ** 2 < _LEAST_EFFECT
    if not is_faint.any():
        return lengths
    moves = np.full(reach.size, min(_FARTHEST, state.longest_step))
    moves = moves if box is None else box.turned(point.x, moves)
    axes = np.flatnonzero(is_faint & (np.abs(moves) > ORDINARY * reach))
    function, origin = run.lagrangian(point)
    misses = 0
    for axis in axes[np.argsort(effects[axes])[:DENSE_LIMIT]].tolist():
        longest = np.bincount([axis], [moves[axis]], reach.size)
        with function.values.far_afield():
            lengths[axis] = _parabola_length(function, origin, longest, reach[axis], size)
        if (misses := misses + (lengths[axis] <= ORDINARY * reach[axis])) == _MOST_MISSES:
            break
    return lengths * (lengths > ORDINARY * reach)


def _parabola_length(
    function: Function, point: Point, longest: Array, length: float, size: float
) -> float:
    """Grow a move from `length`, until f leaves its parabola or would soon change by `size`.

    Return zero if that does not happen within the `longest` move.
    """
    room, last = largest(longest), 0.0
    while length < room:
        s = length / room * longest
        bend = above_tangent(function, point, s)
        # On a plateau f leaves its tangent too, but only by staying as it is.
        rise = min(abs(bend), abs(bend + dot(point.g, s)))
        is_parabola = not last or last / 4 < rise / _GROWTH**2 < 4 * last
        if not (is_parabola and rise < size / _GROWTH**2):
            return length if is_parabola and rise < math.inf else length / _GROWTH
        length, last = _GROWTH * length, rise * (rise > 100 * function.noise(point.f))
    return 0.0
