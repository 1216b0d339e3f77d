"""Newton steps on the KKT system, and the tests that end a run with success."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..._linalg.convert import NotFiniteError
from ..._linalg.vectors import dot, largest
from .accuracy import difference_error, is_kkt_within_noise
from .curvature import Curvature
from .escape import strongly_active
from .program import Iterate, Program
from .proposal import Proposal, propose
from .record import Record
from .search import Search
from .units import Units

_XTOL = 1e-10
# The relative change of x that may explain a violation, as long as steps still lower it.
_FEASIBLE = 1e-13
# A step this short, relative to x, is judged by whether the next one is shorter.
_LOCAL = 1e-3
# Empirical counts of steps: without halving the KKT error, cut short in a row, and not shown to
# be lower by the values.
_PATIENCE, _MAX_SHORT, _MAX_UNPROVEN = 25, 4, 60
P = dict(radius=2.0, grow=3.0)


class Outcome(NamedTuple):
    """Where the steps ended. `reason` says why that is a KKT point, if it is one."""

    point: Iterate
    reason: str | None = None
    # Whether the KKT conditions hold to rounding level, which may still be above `gtol`.
    is_final: bool = False


class NewtonSteps:
    """One attempt to finish from a point. Without `may_move`, it only tests that point."""

    def __init__(
        self, program: Program, curvature: Curvature, record: Record, units: Units, may_move: bool
    ) -> None:
        self._program, self._curvature, self._record = program, curvature, record
        self._units, self._may_move = units, may_move
        self._search = Search(program)
        self._radius, self._length = P["radius"], math.inf
        self._lowest_error = math.inf
        self._idle = self._short = self._unproven = 0
        self._is_verified = False

    def run(self, point: Iterate) -> Outcome:
        while True:
            try:
                result = self._advance(point)
            except NotFiniteError as error:
                self._curvature.recover(error)
                continue
            if isinstance(result, Outcome):
                return result
            point = result

    def _advance(self, point: Iterate) -> Iterate | Outcome:
        """Return the next point, or the same one with better derivatives, or the outcome."""
        program = self._program
        hessian = self._curvature.at(point, point.y)
        proposal = propose(program, point, hessian, self._radius, self._length)
        if proposal is None:
            return self._end(point)
        updated = program.with_multipliers(point, proposal.y)
        if program.is_coarse and proposal.length <= program.precision ** (1 / 3):
            return program.sharpened(updated) or Outcome(point)
        if reason := self._reason(updated, proposal):
            return self._sharpened(updated, proposal) or Outcome(updated, reason, True)
        if not self._may_move:
            return self._end(updated, fallback=point)
        is_stuck = self._idle >= _PATIENCE or self._short >= _MAX_SHORT
        if not is_stuck and (trial := self._step(point, proposal)):
            return trial
        if proposal.length > _LOCAL:
            return self._remeasured(point) or self._end(updated, fallback=point)
        return self._sharpened(updated, None) or self._end(updated)

    def _reason(self, point: Iterate, proposal: Proposal) -> str | None:
        program, options = self._program, self._program.options
        gaps = program.constraints.gap(point.c, point.y)
        if options.gtol is not None:
            errors = np.abs(point.residual) + difference_error(program, point, point.y)
            worst = gaps.max(initial=np.linalg.norm(errors, options.norm))
            return f"the KKT residuals are at most gtol={options.gtol:g}" * int(
                worst <= options.gtol
            )
        xtol = max(_XTOL if options.xtol is None else options.xtol, 4 * program.precision)
        if not program.is_within(point, gaps, _FEASIBLE):
            return None
        if largest(proposal.s / program.scale(point.x)) <= xtol and proposal.residual <= 10 * xtol:
            return f"the Newton step on the KKT system is below xtol={xtol:.1g}, relative to x"
        gain = abs(dot(point.residual, proposal.s)) / 2
        if proposal.length <= _LOCAL and gain < (options.ftol or 0.0) * max(1.0, abs(point.f)):
            return f"the Newton step on the KKT system would gain less than ftol={options.ftol:g}"
        return None

    def _step(self, point: Iterate, proposal: Proposal) -> Iterate | None:
        program, length = self._program, proposal.length
        if not length or not math.isfinite(length):
            return None
        self._record.check_limit()
        longest = max(1.5 * self._radius, P["radius"])
        trial, fraction = self._search.along(proposal, min(longest / length, 1.0))
        if not fraction:
            if not self._contracts(trial, proposal):
                return None
            fraction = 1.0
        trial = program.with_multipliers(
            trial, proposal.y if fraction == 1 else self._blend(point, proposal, fraction)
        )
        self._length = fraction * length
        is_cut = self._length < min(length, longest) * 0.99
        self._radius = 2 * self._length if is_cut else max(self._radius, P["grow"] * self._length)
        self._short = self._short + 1 if is_cut and fraction < 0.1 else 0
        error = self._units.error(trial)
        self._idle = 0 if error < self._lowest_error / 2 else self._idle + 1
        self._lowest_error = self._lowest_error if self._idle else error
        self._curvature.observe(point, trial)
        self._record.add(trial)
        return trial

    def _blend(self, point: Iterate, proposal: Proposal, fraction: float) -> np.ndarray:
        blend = point.y + fraction * (proposal.y - point.y)
        return np.where(blend * proposal.y > 0, blend, fraction * proposal.y)

    def _contracts(self, trial: Iterate, proposal: Proposal) -> bool:
        """Tell whether the step after a short one is shorter, for where values cannot tell."""
        program, point = self._program, proposal.model.point
        self._unproven += 1
        is_level = abs(trial.f - point.f) <= program.objective.noise(point.f)
        if self._unproven > _MAX_UNPROVEN or not (proposal.length <= _LOCAL or is_level):
            return False
        if not program.differentiate(trial):
            return False
        hessian = self._curvature.at(point, point.y)
        trial = program.with_multipliers(trial, proposal.y)
        following = propose(program, trial, hessian, math.inf, math.inf)
        return following is not None and following.length < 0.9 * proposal.length

    def _sharpened(self, point: Iterate, proposal: Proposal | None) -> Iterate | None:
        """Return `point` again if its derivatives could be made more trustworthy."""
        program, curvature = self._program, self._curvature
        if sharper := program.sharpened(point):
            return sharper
        if proposal is None:
            return self._remeasured(point)
        if program.options.gtol is not None and not program.options.check_curvature:
            return None
        if curvature.has_estimates:
            # Only the directions that the active rows leave free need measuring.
            rows = proposal.model.rows[
                strongly_active(program, proposal.model, proposal.solution.v)
            ]
            basis = null_space(rows, 1e-6).T if rows.size else np.eye(program.n)
            if curvature.measure(point, np.where(np.abs(basis) > 1e-10, basis, 0.0)):
                return point
        return self._verified(point)

    def _remeasured(self, point: Iterate) -> Iterate | None:
        if self._idle < _PATIENCE and self._curvature.measure(point):
            self._short, self._radius = 0, P["radius"]
            return point
        return self._verified(point)

    def _verified(self, point: Iterate) -> Iterate | None:
        was_verified, self._is_verified = self._is_verified, True
        return point if not was_verified and self._curvature.verify(point) else None

    def _end(self, point: Iterate, fallback: Iterate | None = None) -> Outcome:
        """Return the outcome at a point from which there is no Newton step."""
        program = self._program
        if program.is_coarse or not is_kkt_within_noise(program, point):
            return Outcome(fallback or point)
        is_enough = program.options.gtol is None
        return Outcome(point, "the KKT residuals are at rounding level" * is_enough, True)
