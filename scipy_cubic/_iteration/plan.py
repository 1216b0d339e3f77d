"""Which stage follows which. Each plan's `table` has it all.

A stage stops either with a `Halt` of its own, or on a `Conclusion` of `review`. A table gives the
method that starts the next stage, by the kind of stage and that reason. The method may decline, and
so does a pair that has no row: the run then ends.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from .._derivatives.point import Point
from .._derivatives.program import NOISIEST
from .._derivatives.sources import objective_source
from .._linalg.vectors import norm
from .._problem.status import Halt
from .constrained.choice import Variant, starts_inside
from .constrained.inner import InnerRun
from .constrained.interior.restoration import Restoration
from .constrained.interior.steps import Interior
from .constrained.penalty import Penalty, PenaltyRound
from .constrained.sqp import Sqp
from .constrained.workspace import Workspace
from .free import filtering
from .free.lbfgs import LbfgsSteps
from .free.nonsmooth import LARGEST_ORDER, NonsmoothSteps
from .free.regularized import RegularizedSteps
from .judge.optimality import do_forces_cancel
from .review import Conclusion
from .run import MOST_FILTERINGS, Run
from .stage import Kind, Stage

MakeStage = Callable[[Run], Stage]
Table = dict[tuple[Kind, Halt | Conclusion], Callable[[Any, Any], Stage | None]]


class Plan:
    """The stages of a run without general constraints, which starts with the method's `steps`."""

    def __init__(self, run: Run, steps: MakeStage) -> None:
        self._run = run
        self._steps = steps
        self._done: set[object] = set()

    def first(self) -> Stage:
        """Without a Hessian, a run on more than a few variables starts with L-BFGS steps."""
        stage, second_order = self._steps(self._run), self._run.second_order
        objective = self._run.objective
        if objective.differences and isinstance(stage, RegularizedSteps):
            self._run.filterings = MOST_FILTERINGS * (objective.n <= filtering.LARGEST_ORDER)
        has_secants = second_order.is_plain and second_order.source.secants
        if isinstance(stage, RegularizedSteps) and has_secants:
            return LbfgsSteps(self._run, stage.control)
        return stage

    def follow(self, stage: Stage, reason: Halt | Conclusion) -> Stage | None:
        start = self.table.get((stage.kind, reason))
        return None if start is None else start(self, stage)

    def second_order(self, last: LbfgsSteps) -> Stage:
        stage = RegularizedSteps(self._run, last.control)
        stage.progress, stage.slowness = last.progress, last.slowness
        return stage

    def nonsmooth(self, last: Stage) -> Stage | None:
        run = self._run
        is_apt = isinstance(last, RegularizedSteps) and run.options.quasi_newton
        if not (is_apt and run.objective.n <= LARGEST_ORDER):
            return None
        return NonsmoothSteps(run, self._for_kinks())

    def wide_stencils(self, last: Stage) -> Stage:
        self._run.filterings -= 1
        return filtering.FilteringSteps(self._run)

    def smooth_again(self, last: Stage) -> Stage:
        run = self._run
        run.second_order.use(objective_source(run.problem, run.objective, run.second_order.rng))
        run.second_order.follow_calibration()
        return self._steps(run)

    def along_an_edge(self, last: Stage) -> Stage:
        self._run.filterings = 0
        smooth = self.smooth_again(last)
        return self.nonsmooth(smooth) or smooth

    def smooth_after_all(self, last: Stage) -> Stage | None:
        """From afar a sharp bend, as of a robust loss, looks like a kink."""
        return self.smooth_again(last) if self._is_first(Kind.SMOOTH) else None

    def _is_first(self, event: object) -> bool:
        is_first = event not in self._done
        self._done.add(event)
        return is_first

    def _for_kinks(self) -> Point:
        """Return the current point, with the derivatives that suit a function with kinks."""
        functions, point = self._run.functions, self._run.state.point
        has_changed = functions.calibration.return_to_forward_differences()
        return (functions.renewed(point) if has_changed else None) or point

    table: ClassVar[Table] = {
        (Kind.LBFGS, Halt.FINISHED): second_order,
        (Kind.LBFGS, Conclusion.KINK): nonsmooth,
        (Kind.SMOOTH, Conclusion.KINK): nonsmooth,
        (Kind.NONSMOOTH, Conclusion.UNEXPLAINED): smooth_after_all,
        (Kind.LBFGS, Conclusion.JAGGED): wide_stencils,
        (Kind.SMOOTH, Conclusion.JAGGED): wide_stencils,
        (Kind.NONSMOOTH, Conclusion.JAGGED): wide_stencils,
        (Kind.FILTERING, Halt.FINISHED): smooth_again,
        (Kind.FILTERING, Halt.BLOCKED): along_an_edge,
    }


class ConstrainedPlan(Plan):
    """SQP or interior steps, which hand over to each other at most once each way."""

    def __init__(self, run: Run, steps: MakeStage, variant: Variant) -> None:
        super().__init__(run, steps)
        self._variant = variant
        self._shared = Workspace(run)

    def first(self) -> Stage:
        shared, start = self._shared, self._run.state.point
        if starts_inside(shared, self._variant):
            return Interior(shared, start, is_warm=False)
        return Sqp(shared, start, is_patient=False)

    def interior(self, last: Stage) -> Stage | None:
        if not self._is_first(Kind.INTERIOR):
            return None
        point = self._handed_over()
        # Where the rows' gradients are dependent, a point may attract steps and have no
        # multipliers. It would hold the interior steps too.
        if do_forces_cancel(self._run.case(point)):
            point = self._reachable(self._run.state.start)
        self._shared.start_afresh(point)
        is_warm = self._run.options.initial_multipliers is not None
        return Interior(self._shared, point, is_warm=is_warm)

    def sqp(self, last: Stage) -> Stage:
        """The second time, SQP only has the point judged."""
        is_last = Kind.INTERIOR in self._done
        stage = Sqp(self._shared, self._handed_over(), is_patient=is_last)
        stage.may_move = self._is_first(Kind.SQP)
        return stage

    def across_kinks(self, last: Stage) -> Stage | None:
        if not self._is_first(Conclusion.KINK):
            return None
        self._shared.start_afresh(self._run.state.point)
        self._shared.hessians.use_secants()
        stage = Sqp(self._shared, self._for_kinks(), is_patient=True)
        stage.kind = Kind.NONSMOOTH
        return stage

    def again(self, last: Stage) -> Stage:
        """Go on from a lower point of the judge's, or from a kink that has proved to be smooth."""
        self._shared.start_afresh(point := self._run.state.point)
        if isinstance(last, Interior):
            return Interior(self._shared, point, is_warm=True)
        return Sqp(self._shared, point, is_patient=True)

    def restoration(self, last: Interior) -> Stage:
        return Restoration(self._shared, self._run.state.point, last)

    def restoration_from_start(self, last: Stage) -> Stage | None:
        """Far out, rounding hides any violation. With curved rows, a least one is local."""
        is_final = self._shared.program.has_linear_rows_only and isinstance(last, Restoration)
        if is_final or not self._is_first(Halt.RAN_AWAY):
            return None
        return Restoration(self._shared, self._reachable(self._run.state.start))

    def after_restoration(self, last: Restoration) -> Stage:
        return last.resumed() or Interior(self._shared, self._run.state.point, is_warm=False)

    def _handed_over(self) -> Point:
        """Return the current point if it is nearly feasible, and otherwise the best one."""
        state = self._run.state
        is_near = self._shared.program.is_feasible(state.point, NOISIEST)
        return state.point if is_near else self._reachable(state.best)

    def _reachable(self, point: Point) -> Point:
        """Return an earlier `point`, unless going back is a longer step than the user allows."""
        state = self._run.state
        return state.point if norm(point.x - state.point.x) > state.longest_step else point

    table: ClassVar[Table] = {
        (Kind.SQP, Halt.HANDOVER): interior,
        (Kind.SQP, Conclusion.UNEXPLAINED): interior,
        (Kind.INTERIOR, Halt.HANDOVER): sqp,
        (Kind.INTERIOR, Conclusion.UNEXPLAINED): sqp,
        (Kind.INTERIOR, Halt.BLOCKED): restoration,
        (Kind.RESTORATION, Halt.FEASIBLE): after_restoration,
        (Kind.RESTORATION, Halt.HANDOVER): sqp,
        (Kind.RESTORATION, Halt.LEAST_VIOLATION): restoration_from_start,
        (Kind.SQP, Halt.ESCAPED): again,
        (Kind.INTERIOR, Halt.ESCAPED): again,
        (Kind.SQP, Halt.RAN_AWAY): restoration_from_start,
        (Kind.INTERIOR, Halt.RAN_AWAY): restoration_from_start,
        (Kind.SQP, Conclusion.KINK): across_kinks,
        (Kind.INTERIOR, Conclusion.KINK): across_kinks,
        (Kind.NONSMOOTH, Conclusion.UNEXPLAINED): again,
    }


class PenaltyPlan(ConstrainedPlan):
    """Rounds of the method's `steps` on a merit function. After each, SQP may try to finish."""

    def __init__(self, run: Run, steps: MakeStage, variant: Variant) -> None:
        super().__init__(run, steps, variant)
        self._penalty = Penalty(self._shared.program, self._shared.scaling, variant.has_multipliers)
        # A penalty method cannot keep rows, since it learns from their violations.
        self._shared.program.may_keep_rows = False

    def first(self) -> Stage:
        return self.finish(None)

    def finish(self, last: Stage | None) -> Stage:
        """SQP has the point judged. It takes steps near a solution, or once the rounds are slow."""
        point, limit = self._run.state.point, self._variant.newton_from
        if isinstance(last, PenaltyRound) and last.has_diverged:
            point = self._reachable(last.origin)
        stage = Sqp(self._shared, point, is_patient=False)
        is_due = self._penalty.is_slow or self._shared.scaling.error(point) <= limit
        stage.may_move = limit > 0 and is_due
        return stage

    def round(self, last: Stage) -> Stage | None:
        """Keep what SQP steps have gained. If no weight has helped, look for a feasible point."""
        shared, penalty, point = self._shared, self._penalty, self._run.state.point
        is_in_doubt = not self._run.state.was_feasible and (
            penalty.is_spent or penalty.is_in_vain(point)
        )
        if is_in_doubt and self._is_first(Kind.RESTORATION):
            return Restoration(shared, point)
        if penalty.is_spent:
            return None
        merit = penalty.merit(last.origin)
        if not (point.x is last.origin.x or merit.point(point).f < merit.point(last.origin).f):
            point = self._reachable(last.origin)
        return self._round(point)

    def afresh(self, last: Stage) -> Stage:
        self._penalty.reset(self._run.state.point.y)
        return self._round(self._run.state.point)

    def _round(self, point: Point) -> Stage:
        shared, plan = self._shared, partial(Plan, steps=self._steps)
        shared.scaling.keep_near(point)
        inner = InnerRun(shared, self._penalty.merit(point), plan)
        return PenaltyRound(shared, point, self._penalty, inner)

    table: ClassVar[Table] = {
        (Kind.PENALTY, Halt.FINISHED): finish,
        (Kind.SQP, Halt.HANDOVER): round,
        (Kind.SQP, Conclusion.UNEXPLAINED): round,
        (Kind.SQP, Halt.ESCAPED): afresh,
        (Kind.PENALTY, Halt.ESCAPED): afresh,
        (Kind.RESTORATION, Halt.FEASIBLE): afresh,
        (Kind.RESTORATION, Halt.LEAST_VIOLATION): ConstrainedPlan.restoration_from_start,
        (Kind.SQP, Halt.RAN_AWAY): ConstrainedPlan.restoration_from_start,
        (Kind.PENALTY, Halt.RAN_AWAY): ConstrainedPlan.restoration_from_start,
    }


def make_plan(run: Run, steps: MakeStage, variant: Variant) -> Plan:
    if run.program is None:
        return Plan(run, steps)
    return (ConstrainedPlan if variant.newton_from == math.inf else PenaltyPlan)(
        run, steps, variant
    )
