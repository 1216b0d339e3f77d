"""The Hessian at one point, and the choice of a model that suits its form and its cost."""

import math
from functools import cached_property, partial

from ..._linalg import curvature
from ..._linalg.forms import Dense, Explicit, Hessian, LowRank, Products, Sparse
from ..._linalg.metric import EUCLIDEAN, Metric
from ..._linalg.vectors import EPS, Array, LinearMap, generic_direction
from .._regularizers import Regularizer
from .._secular import SmallDense
from .base import Attempt, Handover, Model, Step
from .direct import Direct
from .factored import Factored
from .krylov import Krylov
from .planner import SMALL, Planner
from .subspace import Preconditioned

# Products with a stored matrix cost far less than a new Hessian, so Krylov steps on one reach at
# least this relative residual.
_STORED_ACCURACY = 1e-2
# Empirical: the order from which a Hessian is more likely sparse than not.
_LIKELY_SPARSE = 900


class ModelFactory:
    """Holds the Hessian and the metric at one point, and builds models from them.

    A model may have any gradient and any set of free variables. If `hessian` is given by products
    and its entries are then recovered, the stored matrix replaces it.
    """

    # What the variables are divided by before the metric or any model sees them.
    units: Array | float = 1.0

    def __init__(
        self, planner: Planner, hessian: Hessian, metric: Metric, preconditioner: LinearMap | None
    ) -> None:
        self.planner = planner
        self.hessian = hessian
        self.metric = metric
        self.preconditioner = preconditioner
        self._path_prefix = ""
        # The last step of an `Attempt` that gave up. `Factored` puts it in its first subspace,
        # which gives a better guess at the shift to factorize with.
        self._abandoned: Array | None = None
        hessian.interrupt = planner.interrupt

    def on(self, free: Array | None) -> tuple[Hessian, Metric]:
        """Return the Hessian and the metric on the indices `free`, or whole for None."""
        if free is None:
            return self.hessian, self.metric
        return self._restricted(free), self.metric.restrict(free)

    def preconditioner_on(self, free: Array | None) -> LinearMap | None:
        if free is None or self.preconditioner is None:
            return self.preconditioner
        return Products(self.preconditioner, self.hessian.n).restrict(free).dot

    def model(self, g: Array, free: Array | None = None) -> Model:
        """Return the model with the gradient `g`, which has an entry for each free variable."""
        planner = self.planner
        start = self._abandoned
        self._abandoned = None
        if planner.discovery and self._is_recoverable() and planner.recovery_pays():
            self._discover()
        hessian, metric = (self.hessian, self.metric) if free is None else self.on(free)
        if self.preconditioner and (inverse := self.preconditioner_on(free)):
            planner.path = "preconditioned"
            return Preconditioned(hessian, g, metric, inverse, planner.product_limit(g.size))
        if isinstance(hessian, Explicit):
            if g.size <= SMALL and metric is EUCLIDEAN:
                planner.path = self._path_prefix + "dense"
                return Direct(SmallDense(hessian.toarray(), g), planner.factors)
            if metric.can_factorize and planner.factorization_pays(hessian):
                planner.path = self._path_prefix + planner.factors.backend_name(hessian)
                return Factored(hessian, g, metric, planner.factors, start)
            attempt = self._on_entries(hessian, g, metric)
        else:
            attempt = self._on_products(hessian, g, metric)
        planner.path = self._path_prefix + "krylov"
        return Handover(attempt, partial(self.model, g, free))

    def lowest_curvature(self, free: Array | None, effort: curvature.Effort) -> curvature.Lowest:
        """Look for a direction of negative or of no curvature, in the free variables."""
        noise = max(1e-9, 100 * self.hessian.precision)
        planner = self.planner
        if (
            self._is_recoverable()
            and planner.discovery
            and planner.discovery.known
            and planner.discovery.expected_products <= effort.usual
        ):
            self._discover()
        hessian = self.hessian if free is None else self._restricted(free)

        def start() -> Array:
            return planner.rng().standard_normal(hessian.n)

        if isinstance(hessian, Sparse) and hessian.n <= SMALL:
            hessian = Dense(hessian.toarray())
        if isinstance(hessian, Explicit) and planner.factorization_pays(hessian, effort.usual):
            found = curvature.by_factorization(hessian, noise, planner.factors, start)
            planner.factors.latest = None  # It was the equilibrated matrix's.
            return found
        if not (
            self._is_recoverable() and planner.discovery is None and hessian.n > _LIKELY_SPARSE
        ):
            return curvature.by_lanczos(hessian, noise, effort, start())
        # If this search promises to be long, it tries to recover the entries. The check is then
        # made again, on the stored matrix.
        found = curvature.by_lanczos(
            hessian, noise, effort, start(), partial(self.has_cheap_entries, effort.usual)
        )
        return found if self._is_recoverable() else self.lowest_curvature(free, effort)

    def _on_entries(self, hessian: Explicit, g: Array, metric: Metric) -> Attempt:
        """Return Krylov steps that give up when a factorization is clearly cheaper."""
        planner = self.planner
        krylov = Krylov(hessian, g, metric, planner.product_limit(g.size))
        budget = planner.products_before_factorizing(hessian) if metric.can_factorize else math.inf

        def attempt(term: Regularizer, accuracy: float) -> Step | None:
            before = krylov.size
            patience = max(budget / 4, 10)
            if krylov.converge(term, min(accuracy, _STORED_ACCURACY), budget, patience):
                planner.record_krylov(krylov.size - before, krylov.size)
                return krylov.current_step()
            planner.record_krylov(krylov.size - before, max(krylov.size, budget) + 1)
            self._abandoned = krylov.current_step().s
            return None

        return attempt

    def _on_products(self, hessian: Hessian, g: Array, metric: Metric) -> Attempt:
        """Return Krylov steps that give up once the Hessian's entries have been recovered.

        Recovery is tried whenever the steps have taken as many products as it is expected to.
        """
        planner = self.planner
        krylov = Krylov(
            hessian, g, metric, planner.product_limit(g.size), lambda: self._gradient_rounding
        )

        def attempt(term: Regularizer, accuracy: float) -> Step | None:
            while True:
                before = krylov.size
                budget = planner.products_before_discovery(self.hessian)
                if krylov.converge(term, accuracy, before + budget):
                    planner.record_krylov(krylov.size - before, krylov.size)
                    return krylov.current_step()
                planner.record_krylov(krylov.size - before, max(krylov.size, budget) + 1)
                if self._discover():
                    return None

        return attempt

    @cached_property
    def _gradient_rounding(self) -> float:
        """The change of the gradient when each entry of x changes by a few rounding errors."""
        if (x := self.planner.x) is None or not x.any():
            return 0.0
        return 4 * EPS * self.metric.dual_norm(self.hessian.dot(x * generic_direction(x.size)))

    def has_cheap_entries(self, products: int) -> bool:
        """Look for a structure, and tell whether it gives the entries for so few `products`."""
        self.planner.record_krylov(products, products)
        is_due = self.planner.products_before_discovery(self.hessian) <= 0
        return is_due and self._discover()

    def _is_recoverable(self) -> bool:
        """Tell whether the Hessian is still known by its products only."""
        return not isinstance(self.hessian, Explicit | LowRank)

    def _discover(self) -> bool:
        if (hessian := self.planner.discover(self.hessian)) is not None:
            self.hessian = hessian
            self._path_prefix = "discovered "
        return hessian is not None

    def _restricted(self, free: Array) -> Hessian:
        hessian = self.hessian.restrict(free)
        hessian.interrupt = self.planner.interrupt
        return hessian
