"""The parts that outlast the stages of one constrained run."""

from ..._derivatives.errors import calibrate_products
from ..._derivatives.lagrangian_hessian import LagrangianHessian
from ..._derivatives.merit import Lagrangian
from ..._derivatives.point import Point
from ..._derivatives.sampled import ALWAYS_AFFORDABLE
from ..._linalg.vectors import Array
from ..run import Run
from .penalty import FIRST_WEIGHT
from .scaling import Scaling

# Gradients are as exact as assumed unless they prove worse by this factor.
_FAR_WORSE = 1e3


class Workspace:
    """The program with its Hessians, its scaling and its KKT systems."""

    def __init__(self, run: Run) -> None:
        assert run.program is not None and isinstance(run.source, LagrangianHessian)
        self.run = run
        self.program = run.program
        self.hessians = run.source
        self.scaling = Scaling(run.program, run.state.point)
        # That of the last penalty round, for the result.
        self.last_weight = run.options.initial_weight or FIRST_WEIGHT
        self.kkt = run.second_order.kkt
        self.hessians.first_size = self.scaling.f
        self.hessians.restart()
        self._verified_at: Point | None = None
        blocks = run.program.constraints.blocks
        has_all = (run.problem.hessp or callable(run.problem.hess)) and all(
            each.hess or not each.fun for each in blocks
        )
        # On a small problem, estimates stand in for every missing Hessian until the end.
        self._differences_each_step = not (
            has_all or (self.hessians.has_estimates and run.program.n <= ALWAYS_AFFORDABLE)
        )
        self.arrive_at(run.state.point)
        self._precision = run.program.gradient_precision

    def arrive_at(self, point: Point) -> None:
        if self._differences_each_step:
            self._calibrate_products(point)

    def start_afresh(self, point: Point) -> None:
        """Forget the sizes and the estimates of the Hessians, which belong to another place."""
        self.scaling.renew(point)
        self.hessians.first_size = self.scaling.f
        self.hessians.restart()

    def follow_calibration(self) -> None:
        """Measure the Hessians anew if noise that has only now been found went into them."""
        precision = self.program.gradient_precision
        if self.scaling.units is not self.program.scale.units:
            self.start_afresh(self.run.state.point)
        if precision > _FAR_WORSE * self._precision:
            self.hessians.restart()
            self.measure_hessians(self.run.state.point)
        self._precision = precision

    def measure_hessians(self, point: Point, rows: Array | None = None) -> bool:
        """Replace estimates by differences, where the `rows` vanish. Tell if that is news."""
        if self.hessians.has_estimates and (rows is None or len(rows) < self.program.n):
            self._calibrate_products(point)
        effort = self.run.options.check_curvature
        is_asked = effort is not None and not effort.is_default
        limit = effort.usual if effort and is_asked else self.run.affordable_products()
        return self.hessians.measure(point, rows, limit)

    def drop_wrong_hessians(self, point: Point) -> bool:
        """Test the user's Hessians, once at a point. Return whether they were dropped."""
        if self._verified_at is not None and self._verified_at.x is point.x:
            return False
        self._verified_at = point
        return self.run.second_order.verify(point)

    def _calibrate_products(self, point: Point) -> None:
        """Give every row a weight, since any may have a multiplier later."""
        if not self.program.jac_precision:
            total = Lagrangian(self.program, 1.0, self.scaling.f / self.scaling.c, point)
            calibrate_products(self.program, total, total.origin())
