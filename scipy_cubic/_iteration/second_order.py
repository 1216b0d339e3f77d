"""The Hessian at the current point, and the models and curvature checks made from it."""

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._derivatives.errors import calibrate_products
from .._derivatives.hessians import Source
from .._derivatives.objective import Function
from .._derivatives.point import Point
from .._derivatives.sources import own_approximation
from .._linalg.convert import NoHessianError, NotFiniteError, SuppliedNotFiniteError, as_hessian
from .._linalg.forms import Explicit
from .._linalg.kkt import KKT
from .._linalg.metric import EUCLIDEAN, as_metric
from .._linalg.vectors import Array, LinearMap, Random, all_finite, largest, norm
from .._problem import checks
from .._problem.calls import UserFunction
from .._problem.problem import Problem
from ..subproblem._models.base import Model, Step
from ..subproblem._models.direct import Direct
from ..subproblem._models.factory import ModelFactory
from ..subproblem._models.planner import Planner
from ..subproblem._models.rescaled import RescaledFactory
from ..subproblem._registry import make_solver
from ..subproblem._regularizers import TrustRegion
from .bounded import FaceModel, ProjectedModel
from .hessian_watch import HessianWatch

# Empirical: the forcing term (an iterative solve's relative residual) while convergence is slow.
_LOOSEST = 0.1
_TIGHTEST = 1e-10
# A Newton step measures the distance to a minimizer only if it is solved this well.
TRUSTED_FORCING = 1e-6
_MAX_RECOVERIES = 8


def seeded(seed: Any) -> Random:
    """Return a function that gives the run's one generator, and makes it at the first call.

    Making a generator is slow, and most runs never need one.
    """
    made: list[np.random.Generator] = []

    def generator() -> np.random.Generator:
        if not made:
            made.append(np.random.default_rng(seed))
        return made[0]

    return generator


class SecondOrder:
    """Evaluates the Hessian once per point, and only when something asks for it.

    Attributes
    ----------
    forcing
        The relative residual that an iterative solve at the current point should reach.
    last_step
        The step last tried. `observe` tests the user's Hessian along it.
    latest
        The last result of `factory`, which may be for an earlier point.
    is_plain
        The user has chosen no solver, metric or preconditioner for the steps.
    source
        Where the Hessians come from at present.
    estimate
        The quasi-Newton source that `source` has replaced, or else the first source. The result may
        take `hess_inv` from it.
    units
        The steps are measured in the norm ``‖s / units‖``, unless this is None.
    """

    def __init__(self, problem: Problem, objective: Function, source: Source, rng: Random) -> None:
        self._problem = problem
        self._objective = objective
        options = problem.options
        self.source = source
        self.rng = rng
        self._solver = options.subproblem
        self._watch = HessianWatch(objective)
        interrupt = problem.caller.check_time if problem.caller.is_timed else None
        self.planner = Planner(rng, options.discover, options.subproblem_maxiter, interrupt)
        self.kkt = KKT(self.planner.factors)
        self._metric = _PerPoint(options.metric, problem, as_metric, EUCLIDEAN)
        self._preconditioner = _PerPoint(options.preconditioner, problem, _as_inverse, None)
        self._varying = [each for each in (self._metric, self._preconditioner) if each.function]
        self.forcing = _LOOSEST if options.inexact else _TIGHTEST
        self.last_step: Step | None = None
        self.latest: ModelFactory | None = None
        self._point: Point | None = None
        self._model: Model | None = None
        self._recoveries = 0
        self.is_plain = (
            self._solver is None and options.metric is None and options.preconditioner is None
        )
        self.estimate = source
        self.units = objective.scale.units if options.may_rescale else None
        self._known_units = objective.scale.units

    def follow_calibration(self) -> None:
        """Start afresh if the variables have new units."""
        self._point = None
        if (units := self._objective.scale.units) is not self._known_units:
            self._known_units = units
            self.units = units if self._problem.options.may_rescale else None
            self.source.restart()
            self.planner.forget()

    def factory(self, point: Point) -> ModelFactory:
        """Return the Hessian at `point`, with the metric and the preconditioner there."""
        if point is not self._point:
            self._point = self._model = None
            if not (self.source.is_estimate or self.source.is_supplied or point.c.size):
                calibrate_products(self._objective, self._objective, point)
            hessian = self.source.at(point)
            # A Hessian is no more precise than the arithmetic behind the gradient.
            objective = self._objective
            hessian.precision = max(
                hessian.precision, objective.values.precision, objective.jac_precision
            )
            if self._problem.options.may_rescale and self.source.is_structured:
                self.units = self.source.units_at(point)
            for option in self._varying:
                option.move_to(point)
            if not isinstance(hessian, Explicit):
                self.planner.x = point.x if self.units is None else point.x / self.units
            if self.units is None:
                self.latest = ModelFactory(
                    self.planner, hessian, self._metric.value, self._preconditioner.value
                )
            else:
                self.latest = RescaledFactory(self.planner, hessian, self.units)
            self._point = point
        assert self.latest is not None
        return self.latest

    def has_stored_hessian(self, point: Point) -> bool:
        """Tell whether the entries of the true Hessian at `point` are at hand."""
        is_known = point is self._point and not self.source.is_estimate
        return is_known and isinstance(self.factory(point).hessian, Explicit)

    def first_length(self, point: Point) -> float:
        """Return the only length that is known before any step: that of x, or of one unit each."""
        if self.units is not None:
            return point.x.size**0.5
        return max(
            1.0, norm(point.x) if self.is_plain else self.factory(point).metric.norm(point.x)
        )

    def model(self, point: Point) -> Model:
        """Return the model at `point`, whose steps stay in the box."""
        factory = self.factory(point)
        if self._model is None:
            self._model = self._model_with(factory, point)
        return self._model

    def corrected_model(self, point: Point, trial: Point) -> Model | None:
        """Return the model for a second-order correction of the step to `trial`, if any."""
        if (g := self.source.corrected_gradient(point, trial)) is None:
            return None
        shifted = self._objective.with_gradient(Point(point.x, point.f), g)
        return self._model_with(self.factory(point), shifted) if all_finite(g) else None

    def _model_with(self, factory: ModelFactory, point: Point) -> Model:
        model_on = factory.model if self._solver is None else self._named_model
        box = self._objective.box
        return (
            model_on(point.g, None)
            if box is None
            else ProjectedModel(factory, point, box, model_on)
        )

    def look_for_structure(self, point: Point, products: int) -> float:
        """Switch from the quasi-Newton estimate to a sparse Hessian, if `products` can find one.

        Return the products that another attempt is expected to take, or infinity if none is needed
        or possible.
        """
        self.source.is_estimate = False
        self._point = None
        if self.factory(point).has_cheap_entries(products):
            self._hand_on()
            return math.inf
        self.source.is_estimate = True
        self._point = None
        self.latest = None
        return self.planner.discovery.expected_products if self.planner.discovery else math.inf

    def use(self, source: Source) -> None:
        self.source = source
        self._point = self.latest = None
        self.planner.forget()

    def _hand_on(self) -> None:
        """Replace `source` by its successor, if it has finished."""
        if (successor := self.source.successor()) is not self.source:
            self.estimate = self.source
            self.source = successor

    def step_within_scale(self, point: Point, g: Array | None, forcing: float) -> tuple[Step, bool]:
        """Return the Newton step in a ball as large as the scale, and whether it is well inside.

        It ignores the box. It moves the variables that no bound holds or, given another gradient
        `g`, those in which that is not zero.
        """
        factory, path = self.factory(point), self.planner.path
        radius = factory.metric.norm(self._objective.scale(point.x))
        model = self.model(point) if g is None else FaceModel(g, g != 0, factory.model)
        model = model.face if isinstance(model, ProjectedModel) else model
        # No solve gets below the error of the products that it is made of.
        step = model.step(TrustRegion(radius), max(forcing, factory.hessian.precision))
        self.planner.path = path  # This step is not taken.
        return step, step.norm < radius / 2

    def observe(self, old: Point, new: Point) -> None:
        """Learn from an accepted step."""
        if self._recoveries:
            # The side is kept, but moves that shrank over the whole run would end in rounding.
            self._objective.scale.stretch = math.copysign(1.0, self._objective.scale.stretch)
            self._recoveries = 0
        if not self.source.is_supplied:
            self.source.observe(old, new)
            self._hand_on()
        elif self.last_step and self._watch.is_suspicious(old, new, self.last_step):
            self.verify(old)
        # Only an iterative solve has a forcing term.
        if self._point is old and type(self._model) is not Direct and self._problem.options.inexact:
            # The forcing term falls with the gradient's own rate, which makes convergence
            # superlinear whatever the units (Eisenstat and Walker, 1996).
            rate = new.optimality / old.optimality if old.optimality else 1.0
            options = self._problem.options
            enough = options.gtol or options.forgone(new.f) / max(1.0, largest(new.x))
            needed = enough / (2 * new.optimality or 1.0)
            floor = max(_TIGHTEST, self._objective.gradient_precision ** (3 / 4), needed)
            self.forcing = min(max(rate * rate, floor), _LOOSEST)
        self._model = None

    def sharpen(self, point: Point, *, is_final: bool = False) -> bool:
        """Replace a Hessian that is only an estimate, or a wrong one. Return whether it was."""
        if self.source.sharpen():
            self._point = None
            self._hand_on()
            return True
        return is_final and self._watch.is_unproven and self.verify(point)

    def recover(self, error: NotFiniteError) -> bool:
        """Carry on after a matrix or a product that is not finite, unless it keeps coming."""
        self._recoveries += 1
        self._point = None
        if isinstance(error, NoHessianError) and self._problem.adapter:
            self._problem.adapter.differenced[error.name] = None
            self._replace_source(None)
        elif isinstance(error, SuppliedNotFiniteError):
            self._replace_source("holds NaN or infinity")
        else:
            self._objective.scale.stretch *= -0.3
        return self._recoveries <= _MAX_RECOVERIES

    def verify(self, point: Point) -> bool:
        """Drop the user's Hessians if differences contradict them. Return whether they did."""
        if part := self.source.supplied_part(point):
            function, origin, hessian_at = part
            fault = HessianWatch(function).fault(hessian_at(point.x), hessian_at, origin, None)
        # At a start that is stationary, no step has put the Hessian to any test.
        elif self.source.is_supplied and (point is self._point or self.last_step is None):
            direction = self.last_step.s if self.last_step else None
            calibrate_products(self._objective, self._objective, point)
            fault = self._watch.fault(
                self.factory(point).hessian,
                lambda x: self.source.at(Point(x, point.f)),
                point,
                direction,
            )
        else:
            return False
        if fault:
            self._replace_source(fault)
        return fault is not None

    def _replace_source(self, fault: str | None) -> None:
        if fault:
            checks.warn(
                f"The Hessian {self.source.owner} {fault}. The run goes on with its own "
                "approximation. scipy_cubic.diagnostics.check_derivatives tests the derivatives."
            )
        options = self._problem.options
        self.use(
            self.source.without_supplied() or own_approximation(self._objective, options, self.rng)
        )
        # A user who gave a Hessian may have set maxiter to suit Newton's method. So the replacement
        # starts with differences, and not with a quasi-Newton estimate.
        self.source.sharpen()
        self._hand_on()

    def _named_model(self, g: Array, free: Array | None) -> Model:
        factory = self.latest
        name = self._solver
        assert factory is not None and name is not None
        self.planner.path = name
        hessian, metric = factory.on(free)
        inverse = factory.preconditioner_on(free)
        return make_solver(name, hessian, g, metric, inverse, self.rng(), self.planner.factors)


class _PerPoint:
    """An option that is a matrix, or a function of x that returns one."""

    def __init__(self, value: Any, problem: Problem, convert: Any, default: Any) -> None:
        self.function: UserFunction | None = None
        self._convert = convert
        self.value = default
        if callable(value) and not isinstance(value, LinearOperator):
            self.function = UserFunction(value, (), problem.caller, is_limited=False)
        elif value is not None:
            self.value = convert(value, problem.x0.size)

    def move_to(self, point: Point) -> None:
        assert self.function is not None
        self.value = self._convert(self.function(point.x), point.x.size)


def _as_inverse(value: Any, n: int) -> LinearMap:
    return as_hessian(value, n, "preconditioner").dot
