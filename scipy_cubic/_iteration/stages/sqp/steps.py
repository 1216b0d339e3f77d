"""Sequential quadratic programming: Newton steps on the KKT system, while they make progress."""

import math

import numpy as np

from ...._derivatives.estimates import STILL_EXACT
from ...._derivatives.point import Point
from ...._derivatives.program import NOISIEST
from ...._linalg.vectors import largest
from ...._problem.status import Halt
from ...constrained.accuracy import FEASIBLE, LOCAL
from ...constrained.quadratic import QuadraticModel
from ...constrained.workspace import Workspace
from ...judge.optimality import meets_gtol
from ...progress import Progress
from ..base import HaltAt, Kind, Outcome
from ..constrained import ConstrainedStage
from .line_search import LineSearch
from .proposal import Proposal, propose

# Empirical: the first step's length relative to x, and how fast later ones may grow.
_FIRST_RADIUS, _GROWTH = 2.0, 3.0
# Empirical: the steps that may pass without halving the KKT error.
_PATIENCE = 25


class Sqp(ConstrainedStage):
    """One attempt to finish from `origin`. Without `may_move`, it only has that point tested.

    It hands over if a quadratic model needs more than `max_changes` of its active rows.
    """

    kind = Kind.SQP
    label = "sqp"

    def __init__(
        self, shared: Workspace, origin: Point, may_move: bool, max_changes: int | None
    ) -> None:
        super().__init__(shared, origin)
        self._may_move = may_move
        self._max_changes = max_changes
        self._search = LineSearch(shared.program)
        self._radius = _FIRST_RADIUS
        self._proposal: Proposal | None = None
        self._may_measure = bool(shared.program.is_dense and shared.run.options.check_curvature)
        # The x at which it last halted for a short step.
        self._tested: object = None

    def _advance(self, point: Point) -> Outcome:
        program, state, shared = self._program, self._run.state, self._shared
        if self.progress.idle == min(program.n + 5, _PATIENCE - 1):  # Estimates can drift far off.
            shared.measure_hessians(point)
        hessian, jac_error = self._hessians.at(point), self._run.errors.of_jac(point.x)
        model = QuadraticModel(program, point, hessian, shared.kkt, self._max_changes)
        self._proposal = proposal = propose(program, model, self._radius, jac_error)
        if proposal is None:
            return self._halt(point)
        if self._is_near_the_end(proposal):
            rows = model.normals(model.is_strong(proposal.solution.v))
            if shared.measure_hessians(point, rows):
                return self._advance(point)
        if state.jac_error and self._tested is not point.x and self._is_within_known_errors(point):
            self._tested = point.x
            return Halt.IDLE
        if self._tested is not point.x and self._is_short(point, proposal):
            # Without a slope, the multipliers are nothing but rounding.
            is_level = not point.g.any() and program.is_feasible(point, FEASIBLE)
            self._tested, y = point.x, 0 * point.y if is_level else proposal.y
            return HaltAt(Halt.SHORT_STEP, program.with_multipliers(point, y))
        if self._may_move and self.progress.idle < _PATIENCE:
            if state.nit >= state.maxiter:
                return Halt.MAXITER
            if trial := self._step(point, proposal):
                return trial
        # Noise in f can keep even a long step from showing any gain.
        is_noisy = self._may_move and self._run.objective.sampled.noise.level
        if proposal.length <= LOCAL or is_noisy:
            return self._halt(program.with_multipliers(point, proposal.y))
        if self._may_move and (
            (self.progress.idle < _PATIENCE and shared.measure_hessians(point))
            or shared.drop_wrong_hessians(point)
        ):
            self.restart(is_recalibrated=False)
            return self._advance(point)
        return Halt.HANDOVER

    def restart(self, *, is_recalibrated: bool) -> None:
        super().restart(is_recalibrated=is_recalibrated)
        self._radius, self._tested = max(self._radius, _FIRST_RADIUS), None
        if self._shared.scaling.units is not self._program.scale.units:
            self._shared.scaling.renew(self._run.state.point)
            self._search = LineSearch(self._program)
            self.progress = Progress(0.5)

    def _is_near_a_solution(self) -> bool:
        is_short = self._proposal is not None and self._proposal.length <= LOCAL
        return is_short or super()._is_near_a_solution()

    def _is_near_the_end(self, proposal: Proposal) -> bool:
        """Tell, once, that a Hessian measured here would serve the last steps and `review`."""
        program = self._program
        if not (self._may_measure and proposal.length <= STILL_EXACT) or program.is_coarse:
            return False
        self._may_measure = False
        return self._hessians.has_estimates

    def _is_short(self, point: Point, proposal: Proposal) -> bool:
        """Tell whether `review` may accept `point`, or want finer differences."""
        program, options = self._program, self._run.options
        if program.is_coarse and proposal.length <= program.gradient_precision ** (2 / 3):
            return True
        if options.gtol is not None:
            return meets_gtol(program.with_multipliers(point, proposal.y), options)
        length = largest(proposal.s / program.scale.size(point.x))
        is_short = length <= self._run.state.xtol or (bool(options.ftol) and length <= LOCAL)
        return is_short and program.is_within(
            point, program.constraints.gaps(point.c, proposal.y, point.violations), FEASIBLE
        )

    def _is_within_known_errors(self, point: Point) -> bool:
        """Tell whether the residuals are within the errors that have been measured."""
        program, state = self._program, self._run.state
        return (
            state.gradient_error >= (state.options.gtol or 0.0)
            and bool(self._run.errors.are_known_to_explain(point))
            and program.is_within(point, point.gaps, FEASIBLE)
        )

    def _halt(self, point: Point) -> Outcome:
        """Have `point` tested if only noise may keep it from being a solution."""
        program = self._program
        if not program.is_within(point, point.gaps, NOISIEST):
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
        lagrangian, origin = self._run.lagrangian(point)
        noise = lagrangian.noise(origin.f)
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
