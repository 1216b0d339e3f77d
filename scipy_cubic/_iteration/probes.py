"""Tests of whether the functions are sound at the current point: smooth, and true to their jac.

Each takes a few values, so its answer is kept in the state's `Evidence`.
"""

import math
from collections.abc import Callable

import numpy as np

from .._derivatives.errors import jaggedness_between
from .._derivatives.noise import sample_segment
from .._derivatives.objective import Function
from .._derivatives.point import Point
from .._derivatives.rays import Ray
from .._linalg.forms import Hessian
from .._linalg.taylor import is_refuted
from .._linalg.vectors import EPS, Array, dot, generic_direction, largest, norm
from .._problem.status import PAUSES, Halt
from .log import found
from .run import Run
from .state import Shape, Slope

_WIDENING = 4.0
# Relative to the variables' sizes: a kink that the curvature outweighs within the first distance is
# slight, and jumps are looked for within the second.
_SLIGHT, _WIDE = 3e-3, 0.08
# Empirical: noise that is this share of the rise over the second distance hides nothing.
_FAINT = 1e-8


def shape(run: Run, width: float = 0.0) -> Shape:
    """Tell whether the function is smooth, on a relative scale of at least this `width`."""
    state, point, evidence = run.state, run.state.point, run.state.evidence
    if evidence.shape is not None:
        return evidence.shape
    if state.halt in PAUSES:  # Steps that still gain cross a kink without landing on it.
        width = min(largest((point.x - state.previous.x) / run.objective.scale(point.x)), 1e-3) / 4
    if not (state.nit or point.c.size) and run.objective.sampled.is_constant_at(point):
        evidence.shape = Shape.CONSTANT
    else:
        function, origin = run.lagrangian(point)
        evidence.shape = _shape_of(*function.rough_part(origin), state.gain, width)
    return found("shape", evidence.shape)


def is_kink_slight(run: Run) -> bool:
    """Tell whether the kink at x is lost in the curvature a short way off, as a table's are."""
    point, objective = run.state.point, run.objective
    # The size is used, since a survey at the kink may have shrunk the scale.
    s = _inner_direction(objective, point.x, _SLIGHT * objective.scale.size(point.x))
    near, far = (_bend(objective, point, c * s) for c in (1 / _WIDENING, 1.0))
    return found("slight kink", far > 11 * near)


def is_noise_faint(run: Run) -> bool:
    """Tell whether the noise is nothing beside the rise of f on both sides of x."""
    point, objective = run.state.point, run.objective
    s = _WIDE * objective.scale.size(point.x) * generic_direction(point.x.size)
    s *= min(1.0, run.state.longest_step / norm(s))
    with objective.values.far_afield():
        rises = [objective.step_from(point, each).f - point.f for each in (s, -s)]
    rise = min(filter(None, rises), default=0.0)
    return found("faint noise", run.state.noise < _FAINT * rise < math.inf)


def jaggedness(run: Run) -> float:
    """Return the size of any jumps around a minimizer, which is then only that of one piece.

    A fit's error bars end about where f has doubled, so the line is no longer than that.
    """
    state, objective, x = run.state, run.objective, run.state.point.x
    size, s = abs(state.point.f), (x - state.start.x) * (state.point.residual == state.point.g)
    is_asked = run.options.check_curvature and run.options.gtol is None and s.any()
    if not (run.filterings and is_asked and state.noise < 1e-10 * size):
        return 0.0
    sizes, hessian = objective.scale.size(x), run.second_order.factory(state.point).hessian
    s *= min(_WIDE / largest(s / sizes), state.longest_step / norm(s))
    s *= min(1.0, np.sqrt(2 * size / np.abs(s @ hessian.dot(s))))
    if largest(s / sizes) < _SLIGHT:
        return 0.0
    deviation, change, _ = sample_segment(objective.values.at_each, x - s, x + s, objective.box)
    is_real = deviation > change / 1e3 + 10 * state.noise and change < 10 * size
    return found("jaggedness", deviation if is_real else 0.0)


def slope(run: Run) -> Slope:
    """Compare the given gradient with the values a short way off."""
    evidence, point = run.state.evidence, run.state.point
    if evidence.slope is None:
        has_hessian = run.options.check_curvature and run.program is None
        hessian = (lambda: run.second_order.factory(point).hessian) if has_hessian else None
        error = run.errors.of_jac(point.x)
        evidence.slope = slope_of(*run.lagrangian(point), _size_of_f(run), hessian, error)
    return found("slope", evidence.slope)


def has_crossed_kink(run: Run) -> bool:
    """Tell whether the step that showed a mismatch has crossed a kink.

    Under constraints that is the last accepted step. Otherwise it was rejected, and the kink would
    be beside the point.
    """
    if run.program is None:
        return not run.state.noise_level and shape(run) is Shape.KINK
    old, (lagrangian, new) = run.state.previous, run.lagrangian(run.state.point)
    # Values alone decide, since the mismatch may be the fault of the gradients.
    turn = abs(dot(new.g - old.g - run.state.point.y @ old.jacobian, new.x - old.x))
    deviation = jaggedness_between(lagrangian, old.x, new.x, turn / 4)
    return found("crossed a kink", deviation > 3 * lagrangian.noise(new.f))


def is_step_long_beside_a_bound(run: Run) -> bool:
    """Tell whether the last step was longer than some variable, and than its gap to a bound.

    On such a step the slope of x log(x) turns as abruptly as at a kink.
    """
    box, old, new = run.objective.box, run.state.previous.x, run.state.point.x
    if box is None:
        return False
    gaps = np.minimum(box.behind(old, new - old), box.behind(new, old - new))
    return bool((np.maximum(gaps, np.minimum(np.abs(old), np.abs(new))) < np.abs(new - old)).any())


def _size_of_f(run: Run) -> float:
    """Return the change of f that a short move must stay well below, if the scale is right."""
    state, point = run.state, run.state.point
    if run.options.gtol is not None and state.halt is not Halt.SLOW:
        return np.inf
    f, is_tiny = abs(point.f), np.abs(point.x) < 1e-4 * run.objective.scale(point.x)
    # A free variable that has shrunk far below its scale may be in tiny units. Then the run's gain
    # is no guide, unless the Newton step shows that f itself is going to zero.
    has_collapsed = (is_tiny & (point.residual != 0)).any()
    is_vanishing = f / 4 <= state.evidence.gain < math.inf
    return f if has_collapsed and not is_vanishing else max(f, state.gain)


def _shape_of(function: Function, point: Point, variation: float, least: float) -> Shape:
    """Return the shape at `point`.

    A second difference grows as the square of the interval on a smooth function, as the interval
    across a kink, and not at all across a jump. `variation` is the size of the function, and
    `least` the shortest interval of interest, relative to the scale.
    """
    x = point.x
    # Where f itself is all but zero, most of its error comes from rounding x.
    noise = function.noise(point.f) + EPS * dot(np.abs(point.residual), np.abs(x))
    bends = list[float]()
    length = max(8 * function.gradient_precision**0.75, 3e-8, least)
    # On a move of a few last digits of x, their rounding would pass for a kink.
    lengths = np.maximum(length * function.scale(x), 1e3 * EPS * np.abs(x))
    step = _inner_direction(function, x, _WIDENING**2 * lengths) / _WIDENING**2
    # `bends` collects the second differences, from the first one that is well above the noise.
    # Three are taken, or two if the interval is already long for this function.
    while step.any() and len(bends) < (3 if not bends or bends[-1] < 1e-3 * variation else 2):
        is_inside = all((function.nearest(end) == end).all() for end in (x + step, x - step))
        if not is_inside or largest(step / np.maximum(np.abs(x), 1.0)) > 0.3:
            break
        bend = _bend(function, point, step)
        if not bend < math.inf:
            return Shape.SMOOTH if bends else Shape.NOT_FINITE
        if bends or bend > 10 * noise:
            bends.append(bend)
        step = step * _WIDENING
    growth = min(np.divide(bends[1:], bends[:-1]), default=math.inf)
    # From one interval to the next, the growth is 16 on a parabola, 4 across a kink and 1 across a
    # jump. Several kinks at different distances give more than 4, so on short intervals the
    # threshold lies nearer to 16.
    if growth >= (11.0 if bends and bends[-1] < 1e-3 * variation else 6.0):
        return Shape.SMOOTH
    return Shape.KINK if growth >= 2 else Shape.JUMP


def _inner_direction(function: Function, x: Array, lengths: Array) -> Array:
    """Return a generic move of such `lengths`, in the variables with room for it both ways."""
    move = lengths * generic_direction(x.size)
    if (box := function.box) is not None:
        move[np.abs(move) > np.minimum(x - box.lower, box.upper - x)] = 0.0
    return move


def _bend(function: Function, point: Point, s: Array) -> float:
    return abs(above_tangent(function, point, s) + above_tangent(function, point, -s))


def above_tangent(function: Function, point: Point, s: Array) -> float:
    """Return how far f lies above its tangent at `point`, after the move `s`."""
    trial = function.step_from(point, s)
    return trial.f - point.f - dot(point.g, trial.x - point.x)


def slope_of(
    function: Function,
    point: Point,
    variation: float,
    hessian: Callable[[], Hessian] | None = None,
    jac_error: Array | float = 0.0,
) -> Slope:
    """Compare the gradient at a supposed minimizer with values of f on both sides of it.

    The answer is CONTRADICTS if the values have a slope that the gradient lacks, or if they curve
    down where the `hessian` curves up. It is TOO_FAR if this short move changes f by over a
    thousandth of its `variation`, which means that the variables' scale is wrong. `jac_error` is
    the known error of each entry of the gradient.
    """
    step = _inner_direction(function, point.x, function.precision**0.25 * function.scale(point.x))
    if not step.any():
        return Slope.AGREES

    # The odd and the even part of f minus its tangent. The odd part is the slope that the gradient
    # misses, and the even part is sᵀHs / 2.
    ahead, behind = (above_tangent(function, point, s) for s in (step, -step))
    odd, even = (ahead - behind) / 2, (ahead + behind) / 2
    noise = 100 * function.noise(point.f) + 3 * norm(jac_error * step)
    if hessian is not None and even < -noise - abs(odd) - abs(dot(point.g, step)):
        is_wrong = dot(step, hessian().dot(step)) > 0 and is_refuted(
            Ray(function, point, step / 2).curvature_claim(lambda x: hessian()), function.precision
        )
    else:
        is_wrong = abs(odd) > abs(even) + noise and is_refuted(
            Ray(function, point, step).gradient_claim(), function.precision
        )
    if is_wrong:
        return Slope.CONTRADICTS
    if odd == even == 0:
        return Slope.LEVEL
    if not abs(odd) + abs(even) <= 1e-3 * variation + noise:
        return Slope.TOO_FAR
    # At a smooth minimizer the curvature outweighs the slope even here. At a kink they are alike.
    return Slope.STEEP if abs(dot(point.g, step)) > abs(even) / 100 + noise else Slope.AGREES
