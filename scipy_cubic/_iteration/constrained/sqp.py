"""Sequential quadratic programming: Newton steps on the KKT system, while they make progress."""

import math

import numpy as np

from ..._derivatives.lagrangian_hessian import LagrangianHessian
from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._linalg.kkt import KKT
from ..._linalg.vectors import dot, largest
from ..._problem.status import Halt
from ..run import Run
from ..state import Newton
from .accuracy import FEASIBLE, LOCAL, NOISIEST, is_nearly_stationary
from .escape import strongly_active
from .line_search import LineSearch
from .proposal import Proposal, propose
from .quadratic import QuadraticModel
from .scaling import Scaling

# Empirical: the first step's length relative to x, and how fast later ones may grow.
_FIRST_RADIUS, _GROWTH = 2.0, 3.0
# Empirical counts of steps: without halving the KKT error, and not shown to be lower by the values.
_PATIENCE, _MAX_UNPROVEN = 25, 60


class Sqp:
    """One attempt to finish from `origin`. Without `may_move`, it only has that point tested."""

    def __init__(
        self,
        run: Run,
        program: Program,
        hessians: LagrangianHessian,
        kkt: KKT,
        scaling: Scaling,
        may_move: bool,
    ) -> None:
        self._run, self._program, self._hessians, self._kkt = run, program, hessians, kkt
        self._scaling, self._may_move, self.origin = scaling, may_move, run.state.point
        self._search = LineSearch(program)
        self._radius, self._length = _FIRST_RADIUS, math.inf if may_move else 0.0
        self._lowest_error = math.inf
        self._idle = self._unproven = 0
        self._is_verified = False
        self._proposal: Proposal | None = None

    def advance(self, point: Point) -> Point | Halt:
        program, state = self._program, self._run.state
        if self._idle == min(program.n + 5, _PATIENCE - 1):  # Estimates can drift far off.
            self._hessians.measure(point)
        self._proposal = proposal = propose(program, self.model(point), self._radius, self._length)
        if proposal is None:
            return self._halt(point)
        if state.evidence.newton is None and self._is_short(point, proposal):
            # Without a slope, the multipliers are nothing but rounding.
            is_level = not point.g.any() and program.is_feasible(point, FEASIBLE)
            state.revise(program.with_multipliers(point, 0 * point.y if is_level else proposal.y))
            return Halt.SHORT_STEP
        if self._may_move and self._idle < _PATIENCE:
            if state.nit >= state.maxiter:
                return Halt.MAXITER
            if trial := self._step(point, proposal):
                return trial
        if proposal.length <= LOCAL or self._run.objective.sampled.noise.level:
            return self._halt(program.with_multipliers(point, proposal.multipliers_in_place()))
        if self._may_move and (
            (self._idle < _PATIENCE and self._hessians.measure(point)) or self._verify(point)
        ):
            self.restart()
            return self.advance(point)
        return Halt.HANDOVER

    def model(self, point: Point) -> QuadraticModel:
        return QuadraticModel(self._program, point, self._hessians.at(point), self._kkt)

    def restart(self) -> None:
        self._radius = max(self._radius, _FIRST_RADIUS)

    def sharpen_hessian(self, point: Point) -> bool:
        rows = None
        is_apt = self._hessians.has_estimates and self._program.is_dense
        if is_apt and self._run.state.halt is not Halt.STALLED:
            # Only the directions that the active rows leave free need measuring.
            model = self.model(point)
            rows = model.normals(strongly_active(self._program, model, model.v))
        return self._hessians.measure(point, rows) or self._verify(point)

    def newton_step(self, point: Point) -> Newton:
        program, proposal, xtol = self._program, self._proposal, self._run.state.xtol
        if proposal is None:
            return Newton()
        length = largest(proposal.s / program.scale.size(point.x))
        is_feasible = program.is_within(point, program.constraints.gap(point.c, point.y), FEASIBLE)
        if not (is_feasible and length <= LOCAL and is_nearly_stationary(program, point)):
            return Newton()
        gain = abs(dot(point.residual, proposal.s)) / 2
        return Newton(length if proposal.residual <= 10 * xtol else math.inf, gain)

    def _is_short(self, point: Point, proposal: Proposal) -> bool:
        """Tell whether the termination test may accept `point`, or want finer differences."""
        program, options = self._program, self._run.options
        if program.is_coarse and proposal.length <= program.gradient_precision ** (2 / 3):
            return True
        if options.gtol is not None:
            return self._run.state.meets_gtol(program.with_multipliers(point, proposal.y))
        length = largest(proposal.s / program.scale.size(point.x))
        is_short = length <= self._run.state.xtol or (bool(options.ftol) and length <= LOCAL)
        return is_short and program.is_within(
            point, program.constraints.gap(point.c, proposal.y), FEASIBLE
        )

    def _halt(self, point: Point) -> Halt:
        """Have `point` tested if only noise may keep it from being a solution."""
        program = self._program
        if not program.is_within(point, program.constraints.gap(point.c, point.y), NOISIEST):
            return Halt.HANDOVER
        self._run.state.revise(point)
        return Halt.STALLED

    def _verify(self, point: Point) -> bool:
        was_verified, self._is_verified = self._is_verified, True
        return not was_verified and self._run.second_order.verify(point)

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
        self._length = fraction * length
        is_cut = fraction < first
        self._radius = 2 * self._length if is_cut else max(self._radius, _GROWTH * self._length)
        self._idle += 1
        if (error := self._scaling.error(trial)) < self._lowest_error / 2:
            self._idle, self._lowest_error = 0, error
        return trial

    def _contracts(self, trial: Point, proposal: Proposal) -> bool:
        """Tell whether the step after this one is shorter, for where values cannot judge."""
        program, point = self._program, proposal.model.point
        self._unproven += 1
        rise, noise = trial.f - point.f, program.objective.noise(point.f)
        # Over a short step, f follows its slope unless the step crosses a jump.
        is_local = proposal.length <= LOCAL and rise <= 1e3 * (
            noise + np.abs(point.g) @ np.abs(proposal.s)
        )
        if self._unproven > _MAX_UNPROVEN or not (is_local or abs(rise) <= noise):
            return False
        if not program.differentiate(trial):
            return False
        model = QuadraticModel(
            program,
            program.with_multipliers(trial, proposal.y),
            self._hessians.at(point),
            self._kkt,
        )
        following = propose(program, model, math.inf, math.inf)
        return following is not None and following.length < 0.9 * proposal.length
