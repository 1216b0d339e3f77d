"""Newton steps on the KKT system, for as long as they make progress."""

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.convert import NotFiniteError
from .accuracy import LOCAL, is_kkt_within_noise, is_nearly_stationary, reason_to_stop
from .curvature import Curvature
from .escape import strongly_active
from .program import Iterate, Program
from .proposal import Proposal, propose
from .record import Record
from .search import Search
from .units import Units

# Empirical: the first step's length relative to x, and how fast later ones may grow.
_FIRST_RADIUS, _GROWTH = 2.0, 3.0
# Empirical counts of steps: without halving the KKT error, cut short in a row, and not shown to
# be lower by the values.
_PATIENCE, _MAX_SHORT, _MAX_UNPROVEN = 25, 4, 60


class Outcome(NamedTuple):
    """Where the steps ended. `reason` says why that is a success, if it is one."""

    point: Iterate
    reason: str | None = None
    # Whether the KKT conditions hold, though perhaps only to a rounding level above `gtol`.
    is_final: bool = False


class KktSteps:
    """One attempt to finish from a point. Without `may_move`, it only tests that point."""

    def __init__(
        self, program: Program, curvature: Curvature, record: Record, units: Units, may_move: bool
    ) -> None:
        self._program, self._curvature, self._record = program, curvature, record
        self._units, self._may_move = units, may_move
        self._search = Search(program)
        self._radius, self._length = _FIRST_RADIUS, math.inf if may_move else 0.0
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
        program, curvature = self._program, self._curvature
        if self._idle == min(program.n + 5, _PATIENCE - 1):
            curvature.measure(point)
        proposal = propose(program, point, curvature.at(point, point.y), self._radius, self._length)
        if proposal is None:
            return self._end(point, point)
        updated = program.with_multipliers(point, proposal.y)
        if program.is_coarse and proposal.length <= program.precision ** (1 / 3):
            return program.sharpened(updated) or Outcome(point)
        if reason := reason_to_stop(program, updated, proposal.s, proposal.residual):
            return self._second_look(updated, proposal) or self._conclusion(updated, reason)
        if not self._may_move:
            return self._end(updated, point)
        if self._idle < _PATIENCE and self._short < _MAX_SHORT:
            if trial := self._step(point, proposal):
                return trial
        elif self._idle >= _PATIENCE:
            return self._verified(point) or self._end(updated, point)
        if proposal.length > LOCAL:
            return self._remeasured(point) or self._end(updated, point)
        stalled = program.with_multipliers(point, proposal.multipliers_in_place())
        return (
            program.sharpened(updated) or self._remeasured(updated) or self._end(stalled, updated)
        )

    def _step(self, point: Iterate, proposal: Proposal) -> Iterate | None:
        program, length = self._program, proposal.length
        if not 0 < length < math.inf:
            return None
        self._record.check_limit()
        first = min(max(1.5 * self._radius, _FIRST_RADIUS) / length, 1.0)
        trial, fraction = self._search.along(proposal, first)
        if not (fraction or self._contracts(trial, proposal)):
            return None
        fraction = fraction or 1.0
        y = point.y + fraction * (proposal.y - point.y)
        # A multiplier's sign names a limit, so it follows the rows that were found active.
        y = np.where((y * proposal.y > 0) & (fraction < 1), y, fraction * proposal.y)
        trial = program.with_multipliers(trial, y)
        self._length = fraction * length
        is_cut = fraction < first
        self._radius = 2 * self._length if is_cut else max(self._radius, _GROWTH * self._length)
        self._short = self._short + 1 if is_cut and fraction < 0.1 else 0
        self._idle += 1
        if (error := self._units.error(trial)) < self._lowest_error / 2:
            self._idle, self._lowest_error = 0, error
        self._curvature.observe(point, trial)
        self._record.add(trial)
        return trial

    def _contracts(self, trial: Iterate, proposal: Proposal) -> bool:
        """Tell whether the step after this one is shorter, for where values cannot judge."""
        program, point = self._program, proposal.model.point
        self._unproven += 1
        is_level = abs(trial.f - point.f) <= program.objective.noise(point.f)
        if self._unproven > _MAX_UNPROVEN or not (proposal.length <= LOCAL or is_level):
            return False
        if not program.differentiate(trial):
            return False
        hessian = self._curvature.at(point, point.y)
        trial = program.with_multipliers(trial, proposal.y)
        following = propose(program, trial, hessian, math.inf, math.inf)
        return following is not None and following.length < 0.9 * proposal.length

    def _second_look(self, point: Iterate, proposal: Proposal) -> Iterate | None:
        """Return `point` for another look if it passed on derivatives that could be improved."""
        program, curvature = self._program, self._curvature
        if sharper := program.sharpened(point):
            return sharper
        if program.options.gtol is not None and not program.options.check_curvature:
            return None
        # Only the directions that the active rows leave free need measuring.
        is_strong = strongly_active(program, proposal.model, proposal.solution.v)
        if curvature.has_estimates and curvature.measure(point, proposal.model.rows[is_strong]):
            return point
        return self._verified(point)

    def _conclusion(self, point: Iterate, reason: str) -> Outcome:
        program = self._program
        # Without a slope, the multipliers are nothing but rounding.
        point = point if point.g.any() else program.with_multipliers(point, 0 * point.y)
        if program.options.gtol is not None or is_nearly_stationary(program, point):
            return Outcome(point, reason, is_final=True)
        self._curvature.restart()
        return Outcome(point)

    def _remeasured(self, point: Iterate) -> Iterate | None:
        if not self._curvature.measure(point):
            return self._verified(point)
        self._short, self._radius = 0, _FIRST_RADIUS
        return point

    def _verified(self, point: Iterate) -> Iterate | None:
        was_verified, self._is_verified = self._is_verified, True
        return point if not was_verified and self._curvature.verify(point) else None

    def _end(self, point: Iterate, otherwise: Iterate) -> Outcome:
        """Return the outcome where there is no step: `point` if only noise keeps it from KKT."""
        program = self._program
        if program.is_coarse or not is_kkt_within_noise(program, point):
            return Outcome(otherwise)
        reason = "the KKT residuals are at rounding level" if program.options.gtol is None else None
        return Outcome(point, reason, is_final=True)
