"""A line search along a Newton step, on the exact penalty function ``f + μ @ |violations|``."""

import math

import numpy as np

from ..._linalg.vectors import Array, dot, norm
from .program import Iterate, Program
from .proposal import Proposal

_SUFFICIENT = 1e-2
_SHORTEST = 1e-4
# The penalty is exact once each price exceeds its multiplier.
_MARKUP = 1.2


class Search:
    """Keeps the prices μ, which follow the multipliers as in Powell (1978)."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._prices: Array | float = 0.0

    def along(self, proposal: Proposal, fraction: float) -> tuple[Iterate, float]:
        """Try `fraction` of the step, and less. Return a point, and the fraction that reached it.

        If no trial is clearly lower, that is the first one, with a fraction of zero.
        """
        program, model, s = self._program, proposal.model, proposal.s
        point = model.point
        prices, slope = self._price(proposal)
        before = self._violations(point.c)
        noise = program.objective.noise(point.f) + float(prices @ program.row_noise(point))
        # An exact penalty function may fall without bound away from the feasible set.
        allowed = max(2 * (before / model.row_lengths).max(initial=0.0), 1.0) * model.row_lengths

        def rise(trial: Iterate) -> float:
            after = self._violations(trial.c)
            if not (trial.is_finite and (after <= allowed).all()):
                return math.inf
            return trial.f - point.f + float(prices @ (after - before))

        def is_enough(trial: Iterate, fraction: float) -> bool:
            is_lower = rise(trial) < min(_SUFFICIENT * fraction * slope, -noise)
            return is_lower and program.differentiate(trial)

        fraction = min(fraction, program.options.max_trust_radius / (norm(s) or 1.0))
        first = trial = program.step_from(point, fraction * s)
        shortest = _SHORTEST * fraction
        while not is_enough(trial, fraction):
            bend = float(prices @ self._violations(trial.c))
            # Where the constraints' curvature alone spoils the step, it is corrected instead.
            is_bent = fraction == 1 and trial.is_finite and bend > noise
            if is_bent and trial.f - point.f + proposal.y @ (trial.c - point.c) < -slope / 2:
                corrected = proposal.corrected(trial.c)
                if corrected is not None and norm(corrected) <= program.options.max_trust_radius:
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

    def _price(self, proposal: Proposal) -> tuple[Array, float]:
        """Return prices that make the step a descent direction, and the slope along it."""
        model, s = proposal.model, proposal.s
        point = model.point
        least = _MARKUP * np.abs(proposal.y)
        self._prices = np.maximum(least, (self._prices + least) / 2)
        gains = self._violations(point.c) - self._violations(point.c + point.jacobian @ s)
        prices = self._prices + 1e-8 * model.size / model.row_lengths
        slope, gain = dot(point.g, s), float(gains @ (1 / model.row_lengths))
        if (shortfall := 1.05 * slope - prices @ gains) > 0 and gain > 0:
            prices = prices + 2 * shortfall / gain / model.row_lengths
        return prices, slope - float(prices @ gains)

    def _violations(self, values: Array) -> Array:
        return np.abs(self._program.constraints.excess(values))
