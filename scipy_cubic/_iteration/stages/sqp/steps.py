"""Sequential quadratic programming: Newton steps on the KKT system, while they make progress."""

import math

import numpy as np

from ...._derivatives.estimates import STILL_EXACT
from ...._derivatives.point import Point
from ...._derivatives.program import NOISIEST
from ...._problem.status import Halt
from ...constrained.accuracy import FEASIBLE, LOCAL
from ...constrained.quadratic import QuadraticModel
from ...constrained.workspace import Workspace
from ...judge.optimality import merit_noise
from ...progress import Progress
from ..base import HaltAt, Kind, Outcome
from ..constrained import ConstrainedStage
from .line_search import LineSearch
from .proposal import Proposal, propose

# Empirical: the first step's length relative to x, and how fast later ones may grow.
_FIRST_RADIUS, _GROWTH = 2.0, 3.0
# Empirical: the steps that may pass without halving the KKT error.
_PATIENCE = 25
# Empirical: the share of |f|, or of the run's gain, that counts as progress for a patient stage.
_LEAST_GAIN = 1e-7


class Sqp(ConstrainedStage):
    """Steps from `origin`, while they lower the KKT error or, if it `is_patient`, the merit."""

    kind = Kind.SQP
    label = "sqp"

    def __init__(self, shared: Workspace, origin: Point, *, is_patient: bool) -> None:
        super().__init__(shared, origin)
        self._is_patient = is_patient
        self._search = LineSearch(shared.program)
        self._radius = _FIRST_RADIUS
        self._length, self._null_steps = math.inf, 0
        self._may_measure = bool(shared.program.is_dense and shared.run.options.check_curvature)

    def _advance(self, point: Point) -> Outcome:
        program, shared = self._program, self._shared
        is_smooth = self.kind is Kind.SQP
        if is_smooth and self.progress.idle == min(
            program.n + 5, _PATIENCE - 1
        ):  # Estimates can drift far off.
            shared.measure_hessians(point)
        model = QuadraticModel(program, point, self._hessians.at(point), shared.kkt)
        proposal = propose(program, model, self._radius, self._run.errors.of_jac(point.x))
        self._length = math.inf if proposal is None else proposal.length
        if proposal is None:
            return self._halt(point)
        if not is_smooth:
            return self._move_across_kinks(point, proposal)
        if self._is_near_the_end(proposal):
            rows = model.normals(model.is_strong(proposal.solution.v))
            if shared.measure_hessians(point, rows):
                return self._advance(point)
        return self._offer(point, proposal) or self._move(point, proposal)

    def _offer(self, point: Point, proposal: Proposal) -> HaltAt | None:
        """Ask `review` for finer differences or for the judge, once at a point."""
        state = self._run.state
        if self._wants_finer_differences(point, proposal.length):
            return HaltAt(Halt.SHORT_STEP, self._program.with_multipliers(point, proposal.y))
        may_pass = proposal.length <= LOCAL or state.options.gtol or state.jac_error
        if not may_pass or self._offered is point.x:
            return None
        self._offered = point.x
        candidate = self._candidate(point, proposal.y, proposal.s)
        return HaltAt(Halt.SHORT_STEP, candidate) if candidate else None

    def _move(self, point: Point, proposal: Proposal) -> Outcome:
        shared, state = self._shared, self._run.state
        may_step = self.may_move and self.progress.idle < _PATIENCE
        if may_step and state.nit >= state.maxiter:
            return Halt.MAXITER
        if may_step and (trial := self._step(point, proposal)):
            return trial
        if proposal.length > LOCAL and not self.may_move:
            return Halt.HANDOVER
        if proposal.length > LOCAL and (
            (may_step and shared.measure_hessians(point)) or shared.drop_wrong_hessians(point)
        ):
            self.restart(is_recalibrated=False)
            return self._advance(point)
        return self._halt(self._program.with_multipliers(point, proposal.y))

    def _move_across_kinks(self, point: Point, proposal: Proposal) -> Outcome:
        """Step on a BFGS matrix. Where that fails, the slope beyond the kink stiffens it."""
        program, state, patience = self._program, self._run.state, point.x.size + 4
        if state.nit >= state.maxiter:
            return Halt.MAXITER
        if (
            self.progress.idle > patience * (1 if point.is_feasible else 10)
            or self._null_steps > patience
        ):
            return Halt.STALLED
        first = min(1 / (proposal.length or 1.0), 1.0)
        trial, fraction = self._search.along(proposal, first, state.longest_step)
        if not program.differentiate(trial):
            return Halt.STALLED
        trial = program.with_multipliers(trial, proposal.y)
        self._null_steps = 0 if fraction else self._null_steps + 1
        if not fraction:
            self._hessians.observe(point, trial)
            return self._advance(point)
        self._observe_merit(trial, math.inf)
        return trial

    def _observe_merit(self, point: Point, error: float) -> None:
        # This is the exact penalty function, with multipliers that are large enough.
        merit = point.f + 2 * float(np.abs(point.y) @ point.violations)
        self.progress.observe(error, merit, _LEAST_GAIN * min(abs(point.f), self._run.state.gain))

    def restart(self, *, is_recalibrated: bool) -> None:
        if self._shared.scaling.units is not self._program.scale.units:
            self._search, self.progress = LineSearch(self._program), Progress(0.5)
        super().restart(is_recalibrated=is_recalibrated)
        self._radius, self._offered = max(self._radius, _FIRST_RADIUS), None

    def _is_near_a_solution(self) -> bool:
        return self._length <= LOCAL or super()._is_near_a_solution()

    def _is_near_the_end(self, proposal: Proposal) -> bool:
        """Tell, once, that a Hessian measured here would serve the last steps and `review`."""
        program = self._program
        if not (self._may_measure and proposal.length <= STILL_EXACT) or program.is_coarse:
            return False
        self._may_measure = False
        return self._hessians.has_estimates

    def _halt(self, point: Point) -> Outcome:
        """Have `point` tested if only noise may keep it from being a solution."""
        program = self._program
        if not program.is_feasible(point, NOISIEST):
            return Halt.HANDOVER
        return HaltAt(Halt.STALLED, point)

    def _step(self, point: Point, proposal: Proposal) -> Point | None:
        program, length = self._program, proposal.length
        if not 0 < length < math.inf:
            return None
        first = min(max(1.5 * self._radius, _FIRST_RADIUS) / length, 1.0)
        trial, fraction = self._search.along(proposal, first, self._run.state.longest_step)
        if not (fraction or self._contracts(trial, proposal)):
            return None
        fraction = fraction or 1.0
        y = proposal.y
        if fraction < 1:
            # A multiplier's sign names a limit, so it follows the rows that were found active.
            mixed = point.y + fraction * (y - point.y)
            y = np.where(mixed * y > 0, mixed, fraction * y)
        trial = program.with_multipliers(trial, y)
        taken = fraction * length
        self._radius = 2 * taken if fraction < first else max(self._radius, _GROWTH * taken)
        # Quasi-Newton steps in limited memory converge slowly, and are cheap.
        if self._is_patient or self._hessians.secants is not None:
            self._observe_merit(trial, self._shared.scaling.error(trial))
        else:
            self.progress.observe(self._shared.scaling.error(trial))
        return trial

    def _is_hessian_out_of_reach(self) -> bool:
        """Tell whether measuring the whole Hessian would take more values than the budget has."""
        run = self._run
        is_estimated = run.state.has_differences and self._hessians.has_estimates
        return is_estimated and run.affordable_products() < self._program.n

    def _is_worth_a_gradient(self, trial: Point, proposal: Proposal) -> bool:
        """Tell whether the step promises more than the noise, and loses little if it overshoots.

        Steps on a rough estimate need not contract, but the estimate learns from each one.
        """
        point = self._program.with_multipliers(proposal.model.point, proposal.y)
        noise = merit_noise(self._run.case(point))
        rise = trial.f - point.f + proposal.y @ (trial.c - point.c)
        return bool(abs(point.residual @ proposal.s) / 2 > noise and rise <= 100 * noise)

    def _contracts(self, trial: Point, proposal: Proposal) -> bool:
        """Tell, where values cannot, whether the step meets the rows or leaves a shorter one."""
        program, point = self._program, proposal.model.point
        rise, noise = trial.f - point.f, program.objective.noise(point.f)
        # Over a short step, f follows its slope unless the step crosses a jump.
        is_local = proposal.length <= LOCAL and rise <= 1e3 * (
            noise + np.abs(point.g) @ np.abs(proposal.s)
        )
        if not (is_local or abs(rise) <= noise):
            return False
        is_restoring = not program.is_feasible(point, FEASIBLE)
        if not is_restoring and self._is_hessian_out_of_reach():
            return self._is_worth_a_gradient(trial, proposal) and program.differentiate(trial)
        if not program.differentiate(trial):
            return False
        if is_restoring and program.is_feasible(trial, FEASIBLE):
            return True
        model = QuadraticModel(
            program,
            program.with_multipliers(trial, proposal.y),
            self._hessians.at(point),
            self._shared.kkt,
        )
        following = propose(program, model, math.inf, self._run.errors.of_jac(point.x))
        return following is not None and following.length < 0.9 * proposal.length
