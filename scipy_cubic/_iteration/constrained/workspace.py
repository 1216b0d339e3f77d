"""The parts that outlast the stages of one constrained run."""

import numpy as np
from scipy import sparse

from ..._derivatives.errors import calibrate_products
from ..._derivatives.lagrangian_hessian import LagrangianHessian
from ..._derivatives.merit import Lagrangian
from ..._derivatives.point import Point
from ..._derivatives.program import Program
from ..._derivatives.sampled import ALWAYS_AFFORDABLE
from ..._derivatives.scale import ORDINARY
from ..._linalg.forms import row_norms, with_entries
from ..._linalg.vectors import Array, dot, generic_direction, largest
from ..progress import SlownessWatch
from ..run import Run

_PROBE = 1e-2
_BALANCING_PASSES = 6
# Empirical: the first penalty weight, in units that give f and each constraint a size of 1.
FIRST_WEIGHT = 10.0


class Scaling:
    """How much f and each row of c change near `point` when x changes by `lengths`.

    Those are the variables' own sizes, unless they are given. One more value, at the `probe`, shows
    the curvature, which is the only size where a gradient vanishes.

    Attributes
    ----------
    x, f, c
        The lengths, and the changes.
    has_linear_objective, has_linear_rows
        The probe found no curvature in them.
    """

    def __init__(self, program: Program, point: Point, lengths: Array | None = None) -> None:
        self._program = program
        self.renew(point, lengths)

    def renew(self, point: Point, lengths: Array | None = None) -> None:
        program = self._program
        self._origin = point.x
        self.x = program.scale.reach(point.x) if lengths is None else lengths
        self.units = program.scale.units
        self.probe = probe = program.step_from(
            point, _PROBE * self.x * generic_direction(program.n)
        )
        s = probe.x - point.x
        curvature = np.abs(probe.f - point.f - dot(point.g, s)) / _PROBE**2
        curvatures = np.abs(probe.c - point.c - point.jacobian @ s) / _PROBE**2
        slope, slopes = largest(point.g * self.x), row_norms(point.jacobian, self.x)
        tolerance = program.gradient_precision**0.5
        self.has_linear_objective = bool(curvature <= tolerance * slope)
        self.has_linear_rows = bool((curvatures <= tolerance * (slopes + np.abs(point.c))).all())
        self.f = max(slope, float(_finite(curvature)) / program.n) or 1.0
        rows = np.maximum(np.maximum(slopes, _finite(curvatures)), 0.1 * point.violations)
        self.c = np.where(rows > 0, rows, 1.0)

    def keep_near(self, point: Point) -> None:
        """Renew the sizes, unless `point` is near enough for them to mean something there."""
        scale = np.minimum(self.x, self._program.scale.reach(point.x))
        if not (np.abs(point.x - self._origin) <= 2 * scale).all():
            self.renew(point)

    def error(self, point: Point) -> float:
        """Return the largest of the KKT residuals, in these units."""
        return max(largest(point.gaps / self.c), largest(point.residual * self.x) / self.f)


def objective_size(program: Program, point: Point, lengths: Array, changes: Array) -> float:
    """Return how much f changes over `lengths`, given the `changes` of its gradient over them.

    The curvature counts because the gradient may all but vanish. Beside a bound it can be huge, as
    that of x log(x) is, and hold only over the distance to the bound. It then counts only that far.
    """
    slope, box = largest(point.g * lengths), program.box
    size = max(slope, largest(changes * lengths))
    if box is None or size <= ORDINARY * slope:
        return size
    room = np.minimum(np.minimum(point.x - box.lower, box.upper - point.x), lengths)
    regular = max(slope, largest(changes * room))
    return regular if size > ORDINARY * regular > 0 else size


def balancing_lengths(matrix: sparse.csr_array) -> Array:
    """Return lengths of the variables in which the entries of each row are of like size.

    Columns and rows are divided by the geometric means of their entries in turn. That tends to the
    scaling of Curtis and Reid (1972), which undoes any choice of units.
    """
    is_entry = matrix.data != 0
    pattern = with_entries(matrix, is_entry * 1.0)
    logs = with_entries(matrix, np.log(np.abs(matrix.data) + ~is_entry))
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    row_sums, row_counts = logs @ columns, np.maximum(pattern @ columns, 1.0)
    column_sums, column_counts = rows @ logs, np.maximum(rows @ pattern, 1.0)
    transposed, columns = pattern.T, 0 * columns
    for _ in range(_BALANCING_PASSES):
        rows = -(row_sums + pattern @ columns) / row_counts
        columns = -(column_sums + transposed @ rows) / column_counts
    return np.exp(columns)


def _finite(change: Array) -> Array:
    return np.where(change < np.inf, change, 0.0)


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
        self.kkt, self.slowness = run.second_order.kkt, SlownessWatch(run)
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

    def arrive_at(self, point: Point) -> None:
        if self._differences_each_step:
            self._calibrate_products(point)

    def start_afresh(self, point: Point) -> None:
        """Forget the sizes and the estimates of the Hessians, which belong to another place."""
        self.scaling.renew(point)
        self.hessians.first_size = self.scaling.f
        self.hessians.restart()

    def follow_calibration(self) -> None:
        if self.scaling.units is not self.program.scale.units:
            self.start_afresh(self.run.state.point)

    def measure_hessians(self, point: Point, rows: Array | None = None) -> bool:
        """Replace estimates by differences, where the `rows` vanish. Tell if that is news."""
        if self.hessians.has_estimates and (rows is None or len(rows) < self.program.n):
            self._calibrate_products(point)
        effort = self.run.options.check_curvature
        is_asked = effort is not None and not effort.is_default
        # A start with no residual at all comes from symmetry, so it often marks a saddle point.
        is_asked |= not (self.run.state.nit or point.optimality)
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
