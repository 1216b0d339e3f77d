"""Tests that take a few values of f near the current point, each to answer one question."""

import math
from collections.abc import Callable

import numpy as np

from .._derivatives.objective import Function
from .._derivatives.point import Point
from .._linalg.forms import Hessian
from .._linalg.vectors import EPS, Array, dot, generic_direction, largest, norm
from .evidence import Shape, Slope
from .state import State

_WIDENING = 4.0
_BISECTIONS = 6


def shape(function: Function, point: Point, variation: float, least: float) -> Shape:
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
    step = _inner_direction(function, x, _WIDENING**2 * length) / _WIDENING**2
    # `bends` collects the second differences, from the first one that is well above the noise.
    # Three are taken, or two if the interval is already long for this function.
    while step.any() and len(bends) < (3 if not bends or bends[-1] < 1e-3 * variation else 2):
        is_inside = all((function.nearest(end) == end).all() for end in (x + step, x - step))
        if not is_inside or largest(step / np.maximum(np.abs(x), 1.0)) > 0.3:
            break
        bend = abs(_above_tangent(function, point, step) + _above_tangent(function, point, -step))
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


def crosses_kink(function: Function, old: Point, new: Point) -> bool:
    """Tell whether the slope turned abruptly within a short step, from two values along it.

    On a smooth function they lie on the cubic that matches the values and slopes at both ends.
    """
    s = new.x - old.x
    if (box := function.box) is not None:
        # The slope of x log(x) also turns abruptly, on a move that is long beside x itself.
        gaps = np.minimum(box.behind(old.x, s), box.behind(new.x, -s))
        if (np.maximum(gaps, np.minimum(np.abs(old.x), np.abs(new.x))) < np.abs(s)).any():
            return False
    rise = new.f - old.f
    first = dot(old.g, s)
    last = dot(new.g, s)
    doubt = 10 * function.noise(new.f) + 10 * function.gradient_precision * (abs(first) + abs(last))
    for t in 0.3, 0.7:
        cubic = t * (rise + (1 - t) * ((1 - t) * (first - rise) - t * (last - rise)))
        if abs(function.step_from(old, t * s).f - old.f - cubic) > abs(last - first) / 50 + doubt:
            return True
    return False


def off_the_bounds(function: Function, point: Point, state: State) -> Point | None:
    """Return a lower point, if variables that all but touch their bounds can be moved off them.

    The curvature of x log(x) is 1e30 at x = 1e-30, so Newton's step is tiny there although the
    minimizer may be far away. A move of a few times xtol shows which variables want to go farther.
    """
    if (box := function.box) is None:
        return None
    lengths = 10 * state.xtol * function.scale.size(point.x)
    s = -np.sign(point.residual) * lengths * (box.behind(point.x, -point.residual) < lengths)
    noise = 10 * function.noise(point.f)
    while -dot(point.residual, s) > noise and norm(s) <= state.longest_step:
        trial = function.step_from(point, s)
        if not function.differentiate(trial):
            break
        has_passed = trial.residual * s > 0
        if not has_passed.any():
            return trial if trial.f < point.f - noise else None
        s = np.where(has_passed, 0.0, s)
    return None


def beyond_inflection(function: Function, state: State, has_hessian: bool) -> Point | None:
    """Return a lower point ahead of the last step, if f falls ever faster there, as x³ does."""
    point = state.point
    previous = state.previous
    size = largest((point.x - previous.x) / function.scale.size(point.x))
    # At an inflection the Hessian is singular, and Newton's method converges only linearly.
    if not size or (state.is_converging_fast and has_hessian):
        return None
    s = (point.x - previous.x) * (function.precision ** (1 / 5) / size)
    s *= min(1.0, state.longest_step / (4 * norm(s)))
    near = point.f - function.step_from(point, s).f
    if not near > 100 * function.noise(point.f):
        return None
    far = function.step_from(point, 4 * s)
    return far if 16 * near < point.f - far.f < np.inf and function.differentiate(far) else None


def off_a_plateau(function: Function, state: State, curvatures: Array) -> Point | None:
    """Return a lower point, if variables that f has ceased to depend on can be moved back to one.

    An example is the rate k in a fit of exp(-k t), once it is so large that the term has died out.
    Bisection looks for the plateau's edge on the way back to the start. `curvatures` is the
    diagonal of the Hessian.
    """
    point = state.point
    back = state.start.x - point.x
    effects = np.abs(point.g * back) + np.abs(curvatures) * back**2
    back[~(effects <= function.precision**0.5 * min(abs(point.f), state.gain))] = 0.0
    noise = 10 * function.noise(point.f)
    # A method that has climbed onto the plateau would only do so again.
    if not back.any() or state.best.f < point.f - noise:
        return None
    level = 0.0
    higher = fraction = min(1.0, state.longest_step / norm(back))
    for _ in range(_BISECTIONS):
        trial = function.step_from(point, fraction * back)
        if -math.inf < trial.f < point.f - noise:
            return trial if function.differentiate(trial) else None
        if trial.f <= point.f + noise:
            level = fraction
        else:
            higher = fraction
        if level == higher:
            break
        fraction = (level + higher) / 2
    return None


def runaway(function: Function, point: Point, state: State) -> tuple[int, ...]:
    """Return the variables along which f approaches its infimum without attaining it.

    An example is exp(-x). `state.drift` is the last long step that gained next to nothing, and the
    candidates are the variables that it moved away from the start, with no bound ahead. They run
    away if f does not rise on a long move along the drift, but does on the opposite move.
    """
    if state.drift is None:
        return ()
    travel = point.x - state.start.x
    shares = np.abs(state.drift) / function.scale.size(point.x)
    is_running = (shares >= 0.01 * shares.max()) & (state.drift * travel > 0)
    if function.box is not None:
        is_running &= np.isinf(np.where(travel > 0, function.box.upper, function.box.lower))
    if not is_running.any():
        return ()
    s = state.drift / largest((state.drift / travel)[is_running])
    s[shares < 1e-3 * shares.max()] = 0.0
    ceiling = point.f + 3 * function.noise(point.f)
    if function.step_from(point, s).f <= ceiling and not function.step_from(point, -s).f <= ceiling:
        return tuple(np.flatnonzero(is_running).tolist())
    return ()


def _inner_direction(function: Function, x: Array, length: float) -> Array:
    """Return a generic move of relative `length`, in the variables with room for it both ways."""
    move = length * function.scale(x) * generic_direction(x.size)
    if (box := function.box) is not None:
        move[np.abs(move) > np.minimum(x - box.lower, box.upper - x)] = 0.0
    return move


def _above_tangent(function: Function, point: Point, s: Array) -> float:
    """Return how far f lies above its tangent at `point`, after the move `s`."""
    trial = function.step_from(point, s)
    return trial.f - point.f - dot(point.g, trial.x - point.x)


def _falls_into_box(function: Function, point: Point, is_near: Array) -> bool:
    """Tell whether f falls in proportion to a move of the variables `is_near` off their bounds."""
    x = point.x
    box = function.box
    assert box is not None
    room = np.where(box.upper - x > x - box.lower, box.upper - x, box.lower - x)
    length = function.precision**0.25 * function.scale(x) * np.abs(generic_direction(x.size))
    # Move only the variables that, according to jac, a bound holds. The others may lower f even if
    # jac is right.
    s = np.clip(room, -length, length) * (is_near & (point.g * room > 0))
    if not s.any():
        return False
    fall = point.f - function.step_from(point, s).f
    if not fall > 100 * function.noise(point.f):
        return False
    falls = (c * (point.f - function.step_from(point, s / c).f) for c in (5.0, 23.0))
    return all(abs(each - fall) < 0.1 * fall for each in falls)


def slope(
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
    step = _inner_direction(function, point.x, function.precision**0.25)
    if function.box is not None:
        if not step.all() and _falls_into_box(function, point, step == 0):
            return Slope.CONTRADICTS
        if not step.any():
            return Slope.AGREES

    # The odd and the even part of f minus its tangent. The odd part is the slope that the gradient
    # misses, and the even part is sᵀHs / 2.
    def unexplained(s: Array) -> tuple[float, float]:
        ahead = _above_tangent(function, point, s)
        behind = _above_tangent(function, point, -s)
        return (ahead - behind) / 2, (ahead + behind) / 2

    odd, even = unexplained(step)
    noise = 100 * function.noise(point.f) + 3 * norm(jac_error * step)
    if hessian is not None and even < -noise - abs(odd) - abs(dot(point.g, step)):
        is_parabola = abs(25 * unexplained(step / 5)[1] - even) < -0.1 * even
        is_wrong = is_parabola and dot(step, hessian().dot(step)) > 0
    else:
        # Coarsely rounded values may show no slope at all, and that contradicts nothing.
        is_wrong = abs(odd) > abs(even) + noise and abs(odd + dot(point.g, step)) > abs(odd) / 100
        # A true slope scales with the step. Noise and higher derivatives do not.
        is_wrong = is_wrong and all(
            abs(c * unexplained(step / c)[0] - odd) < 0.1 * abs(odd) for c in (5.0, 23.0)
        )
    if is_wrong:
        return Slope.CONTRADICTS
    if odd == even == 0:
        return Slope.LEVEL
    if not abs(odd) + abs(even) <= 1e-3 * variation + noise:
        return Slope.TOO_FAR
    # At a smooth minimizer the curvature outweighs the slope even here. At a kink they are alike.
    return Slope.STEEP if abs(dot(point.g, step)) > abs(even) / 100 + noise else Slope.AGREES
