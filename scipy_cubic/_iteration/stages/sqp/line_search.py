"""A line search along a Newton step, on the ℓ1 penalty function ``f + μ @ |violations|``."""

import math

import numpy as np

from ...._derivatives.point import Point
from ...._derivatives.program import Program, is_finite
from ...._linalg.vectors import Array, dot, largest, norm
from .proposal import Proposal

_SUFFICIENT = 1e-2
_SHORTEST = 1e-4
# The penalty is exact once each μ exceeds its multiplier.
_MARKUP = 1.2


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
