"""What the stages for general constraints have in common.

Callers such as `differential_evolution` call a violation of one rounding error a failure.
"""

from abc import abstractmethod

import numpy as np

from ..._derivatives.point import Point
from ..._derivatives.program import Program, is_finite
from ..._linalg.kkt import least_move
from ..._linalg.vectors import Array, generic_direction, largest, norm
from ..._problem.status import Halt
from ..judge.case import REACH
from ..judge.optimality import is_promising, meets_gtol, with_multipliers
from ..progress import Progress
from ..stage import Kind, Outcome, Stage
from ..state import State
from .quadratic import QuadraticModel
from .workspace import Workspace

# In units of each row's rounding error.
_MARGINS = (1.0, 16.0)
_MAX_PRODUCTS = 20


def tilt(residual: Array) -> Array:
    """Return a small force to add to the gradient of a model that has needed a shift.

    In the hard case the gradient has no part along the negative curvature. Shifted steps then never
    follow that curvature, and yet the shift shortens them all. Any part that it is given grows in
    each step, until the saddle point is left.
    """
    return 1e-3 * norm(residual) / residual.size**0.5 * generic_direction(residual.size)


def moved_inside(program: Program, state: State, point: Point) -> Point:
    """Return a point as good as `point` that violates no inequality, or else `point` itself."""
    constraints, box, x = program.constraints, program.box, point.x
    is_inequality = constraints.lower < constraints.upper
    if not point.violations[is_inequality].any():
        return point
    scale = program.scale(x)
    columns = scale if box is None else scale * box.is_inside(x)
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
        if trial.violations[is_inequality].any():
            continue
        if state.has_differences and state.options.gtol is None and is_finite(trial):
            # Over so short a move, the derivatives change by less than the errors of differences.
            trial.g, trial.jacobian, trial.blocks = point.g, point.jacobian, point.blocks
            trial.has_gradient = True
        if program.differentiate(trial):
            trial = program.with_multipliers(trial, point.y)
            error = float(np.linalg.norm(program.gradient_error(trial), state.options.norm))
            is_as_good = state.options.gtol is None or meets_gtol(trial, state.options, error)
            return trial if is_as_good else point
    return point


class ConstrainedStage(Stage):
    def __init__(self, shared: Workspace, origin: Point) -> None:
        self.origin = origin
        self.weight = shared.last_weight
        self.progress = Progress(0.5)
        self._shared = shared
        self._run = shared.run
        self._program = shared.program
        self._hessians = shared.hessians
        # The x that was last offered to `review`.
        self._offered: object = None

    def advance(self, point: Point) -> Outcome:
        state = self._run.state
        if state.has_run_away and not state.was_feasible and self.kind is not Kind.RESTORATION:
            return Halt.RAN_AWAY
        return self._advance(point)

    @abstractmethod
    def _advance(self, point: Point) -> Outcome: ...

    def observe(self, old: Point, new: Point) -> Halt | None:
        run = self._run
        self._shared.arrive_at(new)
        run.second_order.observe(old, new)
        if self._shared.slowness.is_slow(old, new):
            return Halt.SLOW
        if self.kind is Kind.NONSMOOTH:
            return None
        # Between the measurements of the errors, a longer idle spell still gets a look for a kink.
        is_in_doubt = self.progress.idle >= (2 if run.errors.is_due(run.state.nit) else 8)
        return Halt.MISMATCH if is_in_doubt and run.errors.suspects_step(old, new) else None

    def restart(self, *, is_recalibrated: bool) -> None:
        if is_recalibrated:
            self._shared.follow_calibration()

    def _candidate(
        self, point: Point, y: Array, step: Array | None, *, is_last_word: bool = False
    ) -> Point | None:
        """Return `point` with the multipliers `y`, if the judge is likely to accept it."""
        case = with_multipliers(self._run.case(point, is_last_word=is_last_word), y)
        return case.point if is_promising(case, step, self._run.state.has_settled) else None

    def _wants_finer_differences(self, point: Point, error: float) -> bool:
        """Tell, once at a point, whether the relative `error` is down to that of forward ones."""
        program = self._program
        is_due = program.calibration.is_coarse and error <= program.gradient_precision ** (2 / 3)
        if is_due := is_due and self._offered is not point.x:
            self._offered = point.x
        return is_due

    def sharpen_hessian(self, point: Point) -> bool:
        shared, rows = self._shared, None
        if self._hessians.has_estimates and self._program.is_dense and self._is_near_a_solution():
            # There, only the directions that the active rows leave free need measuring.
            model = QuadraticModel(self._program, point, self._hessians.at(point), shared.kkt)
            rows = model.normals(model.is_strong(model.v))
        return shared.measure_hessians(point, rows) or shared.drop_wrong_hessians(point)

    def _is_near_a_solution(self) -> bool:
        return self._run.state.halt is not Halt.STALLED

    def polished(self, point: Point) -> Point:
        return moved_inside(self._program, self._run.state, point)
