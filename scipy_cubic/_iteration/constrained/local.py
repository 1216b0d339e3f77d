"""The quadratic model at one point of a constrained run, as `certify` questions it."""

import math

import numpy as np

from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.vectors import Array, dot, largest, norm
from ..._problem.status import Halt
from ..evidence import Newton
from ..local import LocalModel
from .accuracy import (
    FEASIBLE,
    LOCAL,
    is_nearly_stationary,
    is_within_noise,
    leaving_a_bound,
    owes_value_to_gaps,
    residual_floor,
)
from .quadratic import QuadraticModel
from .workspace import Workspace

# Factors with static pivots cannot resolve less curvature than this.
FLAT = 1e-7
_INVERSE_ITERATIONS = 12


class KktModel(LocalModel):
    """`step` is the stage's Newton step on the KKT system, if it has one.

    A step that `is_damped` by a shift of the Hessian says nothing of the distance to a solution.
    """

    def __init__(
        self, shared: Workspace, point: Point, step: Array | None = None, is_damped: bool = False
    ) -> None:
        self._shared = shared
        self._program = shared.program
        self._point = point
        self._step = step
        self._is_damped = is_damped

    def sharpen_hessian(self) -> bool:
        shared, point, rows = self._shared, self._point, None
        is_apt = shared.hessians.has_estimates and self._program.is_dense
        is_near = self._step is not None and self._length() <= LOCAL
        if is_apt and (is_near or shared.run.state.halt is not Halt.STALLED):
            # Near a solution, only the directions that the active rows leave free need measuring.
            model = shared.model(point)
            rows = model.normals(strongly_active(self._program, model, model.v))
        return shared.measure_hessians(point, rows) or shared.drop_wrong_hessians(point)

    def newton_step(self) -> Newton:
        program, point, s = self._program, self._point, self._step
        if s is None or leaving_a_bound(program, point).any():
            return Newton()
        length = self._length()
        is_feasible = program.is_within(point, point.gaps, FEASIBLE)
        if not (is_feasible and length <= LOCAL and is_nearly_stationary(program, point)):
            return Newton()
        if owes_value_to_gaps(program, point, self._shared.run.state.gain):
            return Newton(lacks_multipliers=True)
        return Newton(np.inf if self._is_damped else length, abs(dot(point.residual, s)) / 2)

    def is_within_error(self) -> bool:
        program, point, run = self._program, self._point, self._shared.run
        gain = run.state.gain
        if not is_within_noise(program, point, point.gaps, FEASIBLE):
            return False
        if leaving_a_bound(program, point).any() or owes_value_to_gaps(program, point, gain):
            return False
        floor = residual_floor(program, point, gain)
        return run.errors.explain(*run.lagrangian(point), floor)

    def gain_hidden_by(self, bias: Array) -> float:
        model = self._shared.model(self._point)
        force, is_held = (
            bias * model.scale / model.size,
            strongly_active(self._program, model, model.v),
        )
        limits = np.where(is_held, 0.0, np.inf)
        # The shift keeps the step within the variables' scale.
        solution = model.minimize(force, -limits, limits, 0 * model.v, norm(force))
        return math.inf if solution is None else -dot(force, solution.u) * model.size / 2

    def negative_curvature(self) -> Array | None:
        self.cut_short_at = self._shared.hessians.cut_short_at
        return negative_curvature(self._program, self._shared.model(self._point), self._random())

    def _length(self) -> float:
        assert self._step is not None
        return largest(self._step / self._program.scale.size(self._point.x))

    def _random(self) -> Array:
        return self._shared.run.second_order.rng().standard_normal(self._program.n)


def strongly_active(program: Program, model: QuadraticModel, v: Array) -> Array:
    """Mark the rows that hold with equality, or with a multiplier that is clearly not zero."""
    return model.is_equality | (np.abs(v) > program.gradient_precision**0.5)


def negative_curvature(program: Program, model: QuadraticModel, start: Array) -> Array | None:
    """Return a direction of negative curvature that keeps feasible to first order, if one is found.

    If the Hessian is positive semidefinite where the strongly active rows hold, one solve shows
    it. Otherwise inverse iteration runs in the cone that the weakly active rows leave, from the
    random `start` and its opposite: an exact answer there is NP-hard.
    """
    is_strong, near = strongly_active(program, model, model.v), program.precision**0.5
    lower = np.where(is_strong | (model.lower > -near), 0.0, -np.inf)
    upper = np.where(is_strong | (model.upper < near), 0.0, np.inf)
    shift = noise = max(1e-9 if program.is_dense else FLAT, 100 * model.hessian.precision)
    for u in start, -start:
        for _ in range(_INVERSE_ITERATIONS):
            solution = model.minimize(-u, lower, upper, np.zeros(lower.size), shift)
            if solution is not None and solution.shift == noise:
                return None
            if solution is None or largest(solution.u) < 1e-8:
                break
            u, shift = solution.u / norm(solution.u), solution.shift
            if dot(u, model.hessian.dot(u)) < -noise:
                return u * model.scale / largest(u)
    return None
