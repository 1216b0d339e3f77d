"""Sequential quadratic programming: Newton steps on the KKT system, while they make progress."""

import math
from typing import NamedTuple

import numpy as np

from ..._derivatives.point import Point
from ..._derivatives.program import NOISIEST, Program, is_finite
from ..._linalg.forms import absolute
from ..._linalg.vectors import Array, dot, largest, norm
from ..._problem.status import Halt
from ..judge.case import DEVIATIONS, FEASIBLE, LOCAL
from ..judge.optimality import merit_noise
from ..progress import Progress
from ..stage import HaltAt, Kind, Outcome
from .quadratic import QuadraticModel, Solution
from .stage import ConstrainedStage, tilt
from .workspace import Workspace

_MAX_SHORTENINGS = 4
_SUFFICIENT = 1e-2
_SHORTEST = 1e-4
# The penalty is exact once each μ exceeds its multiplier.
_MARKUP = 1.2
# Empirical: the first step's length relative to x, and how fast later ones may grow.
_FIRST_RADIUS, _GROWTH = 2.0, 3.0
# Empirical: the steps that may pass without halving the KKT error.
_PATIENCE = 25
# Empirical: the share of |f|, or of the run's gain, that counts as progress for a patient stage.
_LEAST_GAIN = 1e-7


class Proposal(NamedTuple):
    """A step `s` and new multipliers `y`, with the problem that they solve."""

    s: Array
    y: Array
    model: QuadraticModel
    solution: Solution
    g: Array

    @property
    def length(self) -> float:
        """The largest move of a variable, relative to its size."""
        return largest(self.s / self.model.scale)

    def corrected(self, values: Array) -> Array | None:
        """Return the step with a second-order correction for the constraints' `values` after it."""
        model, solution = self.model, self.solution
        point, misfit = model.point, np.zeros(model.lower.size)
        misfit[: values.size] = (values - point.c - point.jacobian @ self.s) / model.row_lengths
        lower, upper = model.lower - misfit, model.upper - misfit
        found = model.minimize(self.g, lower, upper, solution.v, solution.shift)
        if found is None or largest(found.u - solution.u) > largest(solution.u):
            return None
        return model.step_of(found)


def _residual_noise(
    program: Program, model: QuadraticModel, solution: Solution, jac_error: Array | float
) -> Array:
    """Return the error of each entry of the Lagrangian's gradient, in the model's units."""
    point, m = model.point, model.point.c.size
    to_model = model.scale / model.size
    rows = np.abs(solution.v[:m]) @ absolute(model.rows)
    noise = 10 * program.precision * (np.abs(model.g) + rows)
    noise += (
        DEVIATIONS * program.gradient_error(point, model.multipliers_of(solution)) + jac_error
    ) * to_model
    # The multipliers spread one entry's error over the free variables of the active rows.
    is_coupled = rows > 0
    if program.box is not None:
        is_coupled &= solution.sides[m:] == 0
    noise[is_coupled] = noise[is_coupled].max(initial=0.0)
    return noise + program.precision * model.gradient_changes * to_model


def propose(
    program: Program, model: QuadraticModel, radius: float, jac_error: Array | float
) -> Proposal | None:
    """Return the step, or None if the linearized constraints allow no progress."""
    g, lower, upper = model.g, model.lower, model.upper
    if model.was_shifted:
        g = g + tilt(model.point.residual * model.scale / model.size)
    solution = model.minimize(g, lower, upper, model.v)
    if solution is None:
        return None
    residual = g + model.forces(solution.v)
    is_noise = largest(residual) <= 100 * program.gradient_precision**0.5 and bool(
        (np.abs(residual) <= _residual_noise(program, model, solution, jac_error)).all()
    )
    # At a degenerate minimizer, following noise along a flat direction would spoil feasibility.
    found = is_noise and model.minimize(g - residual, lower, upper, solution.v, solution.shift)
    if found:
        g, solution = g - residual, found
    # A step far beyond the last ones is turned by a shift, which a line search cannot do.
    for _ in range(_MAX_SHORTENINGS):
        if (length := largest(u := solution.u)) <= 1.5 * radius:
            break
        u = u / length  # Its square could overflow.
        curvature = abs(dot(u, model.hessian.dot(u)) / dot(u, u) + solution.shift)
        shift = solution.shift + curvature * (length / radius - 1)
        shorter = model.minimize(g, lower, upper, solution.v, shift)
        # No shift shortens the part of the step that restores feasibility.
        if shorter is None or largest(shorter.u) > 0.8 * length:
            break
        solution = shorter
    solution = model.with_least_multipliers(g, solution)
    return Proposal(model.step_of(solution), model.multipliers_of(solution), model, solution, g)


class LineSearch:
    """Keeps the penalties μ, which follow the multipliers as in Powell (1978)."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._penalties: Array | float = 0.0

    def along(self, proposal: Proposal, fraction: float, longest: float) -> tuple[Point, float]:
        """Try `fraction` of the step, within `longest`, and less. Return a point and its fraction.

        If no trial is clearly lower, that is the first one, with a fraction of zero.
        """
        program, model, s = self._program, proposal.model, proposal.s
        point = model.point
        penalties, slope = self._raised(proposal)
        noise = program.objective.noise(point.f) + float(penalties.dot(program.row_noise(point)))
        # An exact penalty function may fall without bound away from the feasible set.
        before = point.violations
        allowed = max(2 * largest(before / model.row_lengths), 1.0) * model.row_lengths

        def rise(trial: Point) -> float:
            if not is_finite(trial) or np.count_nonzero(trial.violations > allowed):
                return math.inf
            return trial.f - point.f + float(penalties.dot(trial.violations - before))

        def is_enough(trial: Point, fraction: float) -> bool:
            is_lower = rise(trial) < min(_SUFFICIENT * fraction * slope, -noise)
            return is_lower and program.differentiate(trial)

        fraction = min(fraction, longest / (norm(s) or 1.0))
        first = trial = program.step_from(point, fraction * s)
        shortest = _SHORTEST * fraction
        while not is_enough(trial, fraction):
            penalty = float(penalties @ trial.violations)
            # A second-order correction, where the rows' curvature alone spoils the step.
            is_curved = fraction == 1 and is_finite(trial) and penalty > noise
            if is_curved and trial.f - point.f + proposal.y @ (trial.c - point.c) < -slope / 2:
                corrected = proposal.corrected(trial.c)
                if corrected is not None and norm(corrected) <= longest:
                    second = program.step_from(point, corrected)
                    if is_enough(second, 1.0):
                        return second, 1.0
            excess = rise(trial) - fraction * slope
            lowest = -fraction * slope / (2 * excess) if 0 < excess < math.inf else 0.25
            fraction *= min(max(lowest, 0.1), 0.5)
            if (
                fraction < shortest
                or -fraction * slope <= noise
                or fraction * proposal.length < 1e-9
            ):
                return first, 0.0
            trial = program.step_from(point, fraction * s)
        return trial, fraction

    def _raised(self, proposal: Proposal) -> tuple[Array, float]:
        """Return penalties that make the step a descent direction, and the slope along it."""
        model, s = proposal.model, proposal.s
        point = model.point
        least = _MARKUP * np.abs(proposal.y)
        self._penalties = np.maximum(least, (self._penalties + least) / 2)
        linearized = point.c + point.jacobian.dot(s)
        gains = point.violations - self._program.constraints.violations(linearized)
        penalties = self._penalties + 1e-8 * model.size / model.row_lengths
        slope = dot(point.g, s)
        shortfall = 1.05 * slope - penalties.dot(gains)
        if shortfall > 0 and (gain := gains.dot(1 / model.row_lengths)) > 0:
            penalties = penalties + 2 * shortfall / gain / model.row_lengths
        return penalties, slope - float(penalties.dot(gains))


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

    def _advance(self, point: Point) -> Outcome:
        program, shared = self._program, self._shared
        is_smooth = self.kind is Kind.SQP
        # Estimates can drift far off, and the radius that they have earned goes with them.
        is_due = is_smooth and self.progress.idle == min(program.n + 5, _PATIENCE - 1)
        if is_due and shared.measure_hessians(point):
            self._radius = max(self._radius, _FIRST_RADIUS)
        model = QuadraticModel(program, point, self._hessians.at(point), shared.kkt)
        proposal = propose(program, model, self._radius, self._run.errors.of_jac(point.x))
        self._length = math.inf if proposal is None else proposal.length
        if proposal is None:
            return self._halt(point)
        if not is_smooth:
            return self._move_across_kinks(point, proposal)
        return self._offer(point, proposal) or self._move(point, proposal)

    def _offer(self, point: Point, proposal: Proposal) -> HaltAt | None:
        """Ask `review` for finer differences or for the judge, once at a point."""
        state = self._run.state
        if self._wants_finer_differences(point, proposal.length):
            return HaltAt(Halt.SHORT_STEP, self._program.with_multipliers(point, proposal.y))
        may_pass = proposal.length <= LOCAL or state.options.gtol or state.jac_error
        if state.options.ftol and not may_pass:
            may_pass = abs(dot(point.residual, proposal.s)) / 2 <= state.options.forgone(point.f)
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
