"""SQP with a BFGS matrix, which converges on most kinks, as BFGS does without constraints.

The matrix learns to be stiff across each kink. SR1 estimates take a kink for curvature of either
sign, and differences do not see it at all.
"""

import math

import numpy as np

from ...._derivatives.point import Point
from ...._linalg.forms import Dense
from ...._linalg.vectors import dot
from ...._problem.status import Halt
from ...constrained.quadratic import QuadraticModel
from ...constrained.workspace import Workspace
from ...progress import Progress
from ..base import Kind, Outcome
from ..constrained import ConstrainedStage
from ..nonsmooth import LEAST_GAIN
from .line_search import LineSearch
from .proposal import propose

# Powell's damping keeps this share of the matrix's curvature along each step.
_KEPT = 0.2


class NonsmoothSqp(ConstrainedStage):
    kind = Kind.NONSMOOTH_SQP
    label = "sqp"

    def __init__(self, shared: Workspace, origin: Point) -> None:
        super().__init__(shared, origin)
        shared.scaling.keep_near(origin)
        self._matrix = np.diag(shared.scaling.f / shared.scaling.x**2)
        self._search = LineSearch(shared.program)
        self.progress = Progress(0.0)

    def _advance(self, point: Point) -> Outcome:
        program, state = self._program, self._run.state
        if state.nit >= state.maxiter:
            return Halt.MAXITER
        for _ in range(program.n + 4):
            model = QuadraticModel(program, point, Dense(self._matrix.T), self._shared.kkt)
            proposal = propose(program, model, math.inf)
            if proposal is None or not 0 < proposal.length < math.inf:
                break
            first = min(1 / proposal.length, 1.0)
            trial, fraction = self._search.along(proposal, first, state.longest_step)
            if fraction:
                return program.with_multipliers(trial, proposal.y)
            # A null step: the slope beyond the kink stiffens the matrix, and x stays.
            if not program.differentiate(trial):
                break
            self._update(point, program.with_multipliers(trial, proposal.y))
        return Halt.STALLED

    def _update(self, old: Point, new: Point) -> None:
        s, y = new.x - old.x, new.g - old.g + new.y @ (new.jacobian - old.jacobian)
        image = self._matrix @ s
        if (stiffness := dot(s, image)) > 0:
            if (curvature := dot(s, y)) < _KEPT * stiffness:
                y = image + (y - image) * ((1 - _KEPT) * stiffness / (stiffness - curvature))
            self._matrix = self._matrix + np.outer(y, y / dot(s, y))
            self._matrix -= np.outer(image, image / stiffness)

    def observe(self, old: Point, new: Point) -> Halt | None:
        self._update(old, new)
        # The exact penalty function, with multipliers that are large enough.
        merit = new.f + 2 * float(np.abs(new.y) @ new.violations)
        self.progress.observe(math.inf, merit, LEAST_GAIN * min(abs(new.f), self._run.state.gain))
        return Halt.STALLED if self.progress.idle > new.x.size + 4 and new.is_feasible else None

    def restart(self, *, is_recalibrated: bool) -> None:
        return
