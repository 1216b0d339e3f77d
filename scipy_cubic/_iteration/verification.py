"""Cheap checks, during a run, that the user's derivatives belong to the user's function."""

from collections.abc import Callable

import numpy as np

from .._linalg.convert import NotFiniteError, asymmetry
from .._linalg.forms import Hessian
from .._linalg.vectors import Array, dot, largest, norm
from .._problem.difference_hessian import DifferenceProducts
from .._problem.objective import Objective, Point
from ..subproblem._models.base import Step

# Empirical: a Hessian that is off by less than this still converges quickly.
_TOLERATED = 0.3


def _scattered(n: int, variant: int) -> Array:
    return np.sin(np.arange(1.0 + variant, 1.0 + variant + n) ** 2 * (1.7 + variant))


_FIRST_ENTRIES = _scattered(64, 0)


def generic_direction(n: int, variant: int = 0) -> Array:
    """Return entries in [-1, 1] that follow no problem's pattern, without seeding a generator."""
    is_tabled = not variant and n <= _FIRST_ENTRIES.size
    return _FIRST_ENTRIES[:n].copy() if is_tabled else _scattered(n, variant)


def inner_direction(objective: Objective, x: Array, length: float) -> Array:
    """Return a generic move of relative `length`, in the variables with room for it both ways."""
    move = length * objective.scale(x) * generic_direction(x.size)
    if (box := objective.box) is not None:
        move[np.abs(move) > np.minimum(x - box.lower, box.upper - x)] = 0.0
    return move


def above_tangent(objective: Objective, point: Point, s: Array) -> float:
    """Return how far f lies above its tangent at `point`, after the move `s`."""
    trial = objective.step_from(point, s)
    return trial.f - point.f - dot(point.g, trial.x - point.x)


class HessianWatch:
    """Counts the steps that the model mispredicted, and tests the Hessian when they add up.

    Attributes
    ----------
    is_unproven
        Neither a test nor fast convergence has vouched for the Hessian at the current point.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._misses, self._next_test = 0, 6
        self.is_unproven = True

    def is_suspicious(self, old: Point, new: Point, step: Step) -> bool:
        """Tell whether it is time for a test. Tests grow rarer as the Hessian passes them."""
        self.is_unproven = not new.optimality < 0.01 * old.optimality
        if not self.is_unproven:
            return False
        curvature = dot(new.g, step.s) - step.slope
        self._misses += abs(curvature - step.curvature) > _TOLERATED * abs(step.slope)
        if self._misses < self._next_test:
            return False
        self._next_test *= 4
        return True

    def fault(self, hessian: Hessian, point: Point, direction: Array | None) -> str | None:
        """Say what is wrong with `hessian`, if differences of the gradient contradict it."""
        self.is_unproven = False
        objective = self._objective
        if direction is None or not direction.any():
            direction = generic_direction(objective.n) * objective.scale(point.x)
        movable = 1.0 if objective.box is None else ~objective.box.is_fixed
        # Entries far below the others would be rounded out of a difference step.
        shares = np.abs(direction / objective.scale(point.x))
        direction = direction * (movable * shares > objective.precision**0.25 * shares.max())
        direction /= norm(direction) or 1.0
        claimed = hessian.dot(direction) * movable

        def distance(a: Array, b: Array) -> Array:
            # The curvature shows an error in a soft direction, which the norm would hide.
            return np.array([norm(a - b), abs(dot(a - b, direction))])

        try:
            first = DifferenceProducts(objective, point).dot(direction)
            error = distance(claimed, first)
            is_off = error > _TOLERATED * distance(first, np.zeros(objective.n))
            if not (is_off.any() and first.any()):
                return None
            # Noise, a kink or strong nonlinearity would make these differ from the first.
            others = [DifferenceProducts(objective, point, stretch=c) for c in (-7.0, 0.13)]
            spread = sum(distance(other.dot(direction), first) for other in others)
        except NotFiniteError:
            return None
        # Along a very soft direction, the product itself is mostly the rounding of stiff terms.
        terms = np.abs(hessian.dot(direction * generic_direction(objective.n)))
        spread += 10 * objective.precision * np.array([norm(terms), dot(terms, np.abs(direction))])
        if not (is_off & (spread < 0.02 * error)).any():
            return None
        return asymmetry(hessian) or "does not predict how the gradient changes"


def beyond_inflection(
    objective: Objective, previous: Point, point: Point, radius: float
) -> Point | None:
    """Return a lower point ahead of the last step, if f falls ever faster there, as x³ does."""
    if not (size := largest((point.x - previous.x) / objective.scale(point.x))):
        return None
    s = (point.x - previous.x) * (objective.precision ** (1 / 5) / size)
    s *= min(1.0, radius / (4 * norm(s)))
    near = point.f - objective.step_from(point, s).f
    if not near > 100 * objective.noise(point.f):
        return None
    far = objective.step_from(point, 4 * s)
    return far if 16 * near < point.f - far.f < np.inf and objective.differentiate(far) else None


def _falls_into_box(objective: Objective, point: Point, is_near: Array) -> bool:
    """Tell whether f falls at a slope of its own as the variables `is_near` leave their bounds."""
    x, box = point.x, objective.box
    assert box is not None
    room = np.where(box.upper - x > x - box.lower, box.upper - x, box.lower - x)
    length = objective.precision**0.25 * objective.scale(x) * np.abs(generic_direction(x.size))
    # The variables that jac says are held, since the others may well lower f.
    s = np.clip(room, -length, length) * (is_near & (point.g * room > 0))
    if not s.any():
        return False
    fall = point.f - objective.step_from(point, s).f
    if not fall > 100 * objective.noise(point.f):
        return False
    falls = (c * (point.f - objective.step_from(point, s / c).f) for c in (5.0, 23.0))
    return all(abs(each - fall) < 0.1 * fall for each in falls)


def gradient_is_wrong(
    objective: Objective, point: Point, hessian: Callable[[], Hessian] | None = None
) -> bool:
    """Tell whether f falls, near a supposed minimizer, in a way that `jac` does not report.

    That is at a slope or, given a way to the `hessian`, on both sides where that curves up.
    """
    if objective.jac is None:
        return False
    step = inner_direction(objective, point.x, objective.precision**0.25)
    if objective.box is not None:
        if not step.all() and _falls_into_box(objective, point, step == 0):
            return True
        if not step.any():
            return False

    def unexplained(s: Array) -> tuple[float, float]:
        ahead, behind = above_tangent(objective, point, s), above_tangent(objective, point, -s)
        return (ahead - behind) / 2, (ahead + behind) / 2

    odd, even = unexplained(step)
    noise = 100 * objective.noise(point.f)
    if hessian is not None and even < -noise - abs(odd) - abs(dot(point.g, step)):
        is_parabola = abs(25 * unexplained(step / 5)[1] - even) < -0.1 * even
        return is_parabola and dot(step, hessian().dot(step)) > 0
    # Coarsely rounded values may show no slope at all, and that contradicts nothing.
    if not (abs(odd) > abs(even) + noise and abs(odd + dot(point.g, step)) > abs(odd) / 100):
        return False
    # A true slope scales with the step. Noise and higher derivatives do not.
    return all(abs(c * unexplained(step / c)[0] - odd) < 0.1 * abs(odd) for c in (5.0, 23.0))
