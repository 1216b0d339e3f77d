"""Chooses between Krylov steps, recovering the Hessian's entries, and factorizing.

Each dearer way is taken once the cheaper one has cost as much, so no choice wastes more than a
small multiple of the best one's work.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._linalg import costs, curvature
from ..._linalg.cholesky import Factorizer
from ..._linalg.discovery import Discovery
from ..._linalg.forms import Dense, Explicit, Hessian, LowRank, Products, explicit
from ..._linalg.metric import EUCLIDEAN, Metric
from ..._linalg.vectors import Array, LinearMap
from .._regularizers import Regularizer
from .._secular import SmallDense, Woodbury
from .base import Model, Step
from .direct import Direct
from .factored import Factored, Factors
from .krylov import Krylov
from .subspace import Preconditioned

# Empirical: up to this order a factorization takes less time than a subspace iteration.
SMALL = 120
# Empirical: a factorization's step is worth this many times the products of a Krylov step,
# because it is exact and so saves outer iterations.
_EXACTNESS = 2.0
# Products with stored entries are cheap beside a Hessian, so they are solved at least this well.
_STORED_ACCURACY = 1e-2
_LEAST_PRODUCTS_BEFORE_DISCOVERY = 20


@dataclass
class Planner:
    """What one run has learnt about the cost of its Hessians."""

    rng: Callable[[], np.random.Generator]
    may_discover: bool
    max_products: int | None
    interrupt: Callable[[], None] | None = None
    factors: Factors = field(default_factory=Factors)
    discovery: Discovery | None = None
    # Products in the last Krylov step, and in all of them since discovery was last tried.
    krylov_need: float = 0.0
    krylov_spent: float = 0.0
    krylov_step: Array | None = None
    path: str = "none"


class Site:
    """The Hessian at one point, which gives models for any gradient and set of free variables."""

    def __init__(
        self, planner: Planner, hessian: Hessian, metric: Metric, preconditioner: LinearMap | None
    ) -> None:
        self.planner, self.hessian, self.metric = planner, hessian, metric
        self.preconditioner = preconditioner
        self.is_discovered = False
        hessian.interrupt = planner.interrupt

    def on(self, free: Array | None) -> tuple[Hessian, Metric]:
        """Return the Hessian and the metric on the indices `free`, or whole for None."""
        if free is None:
            return self.hessian, self.metric
        return self._restricted(free), self.metric.restrict(free)

    def _restricted(self, free: Array | None) -> Hessian:
        hessian = self.hessian if free is None else self.hessian.restrict(free)
        hessian.interrupt = self.planner.interrupt
        return hessian

    def model(self, g: Array, free: Array | None = None) -> Model:
        """Return the model with the gradient `g`, which has an entry for each free variable."""
        planner = self.planner
        if planner.discovery and self._discovery_pays():
            self._discover()
        hessian, metric = self.on(free)
        if self.preconditioner is not None:
            planner.path = "preconditioned"
            inverse = restricted(self.preconditioner, self.hessian.n, free)
            return Preconditioned(hessian, g, metric, inverse, self.product_limit(g.size))
        if isinstance(hessian, LowRank) and metric is EUCLIDEAN:
            planner.path = "limited-memory"
            return Direct(Woodbury(hessian, g), Factorizer())
        if isinstance(hessian, Explicit) and metric.can_factorize:
            if g.size <= SMALL and metric is EUCLIDEAN:
                planner.path = "discovered dense" if self.is_discovered else "dense"
                return Direct(SmallDense(hessian.toarray(), g), planner.factors)
            if self._factorization_price(hessian) <= _EXACTNESS * planner.krylov_need:
                backend = planner.factors.backend_name(hessian)
                planner.path = f"discovered {backend}" if self.is_discovered else backend
                start, planner.krylov_step = planner.krylov_step, None
                return Factored(hessian, g, metric, planner.factors, start)
        planner.path = "discovered krylov" if self.is_discovered else "krylov"
        return _KrylovFirst(self, hessian, g, metric, free)

    def negative_curvature(self, free: Array | None, steps: int) -> Array | None:
        """Return a direction of negative curvature in the free variables, if one is found."""
        noise = max(1e-9, 100 * self.hessian.precision)
        hessian, planner = self._restricted(free), self.planner

        def start() -> Array:
            return planner.rng().standard_normal(hessian.n)

        if isinstance(hessian, Explicit):
            if hessian.n <= SMALL and not isinstance(hessian, Dense):
                hessian = Dense(hessian.toarray())
            if self._factorization_price(hessian) <= _EXACTNESS * max(steps, planner.krylov_need):
                direction = curvature.by_factorization(hessian, noise, planner.factors, start)
                planner.factors.latest = None  # It was the equilibrated matrix's.
                return direction
        return curvature.by_lanczos(hessian, noise, steps, start())

    def krylov_budget(self, hessian: Hessian, metric: Metric) -> float:
        """Return the products after which a Krylov step gives way to something better."""
        if isinstance(hessian, Explicit):
            can_factorize = metric.can_factorize
            return self._factorization_price(hessian) / _EXACTNESS if can_factorize else math.inf
        return self._discovery_price() - self._discovery_credit()

    def escalate(self) -> bool:
        """Prepare a better model than a Krylov one that ran out of budget, if there is one."""
        return isinstance(self.hessian, Explicit) or self._discover()

    def product_limit(self, n: int) -> int:
        return self.planner.max_products or 10 * n + 50

    def _factorization_price(self, hessian: Explicit) -> float:
        """Return the cost of a factorization in products, or zero if it is always the way."""
        if hessian.n <= SMALL:
            return 0.0
        price = self.planner.factors.cost(hessian)[0] / costs.product(hessian)
        return price if price > 10 else 0.0

    def _discovery_price(self) -> float:
        planner = self.planner
        if not planner.may_discover or isinstance(self.hessian, Explicit | LowRank):
            return math.inf
        if planner.discovery is None:
            return _LEAST_PRODUCTS_BEFORE_DISCOVERY
        return planner.discovery.price

    def _discovery_credit(self) -> float:
        """Return earlier Krylov work that counts towards the price of finding a structure."""
        discovery = self.planner.discovery
        return 0.0 if discovery and discovery.known else self.planner.krylov_spent

    def _discovery_pays(self) -> bool:
        discovery = self.planner.discovery
        is_known = discovery is not None and discovery.known and not self.is_discovered
        return is_known and self._discovery_price() <= _EXACTNESS * self.planner.krylov_need

    def _discover(self) -> bool:
        planner, products = self.planner, self.hessian
        if planner.discovery is None:
            planner.discovery = Discovery(products.n, products.precision, planner.rng())
            if planner.discovery.price > planner.krylov_spent:
                return False
        planner.krylov_spent = 0.0
        matrix = planner.discovery.hessian(products.dot_each)
        if matrix is None:
            return False
        self.hessian, self.is_discovered = explicit(matrix), True
        self.hessian.precision, self.hessian.interrupt = products.precision, planner.interrupt
        return True


def restricted(operator: LinearMap, n: int, free: Array | None) -> LinearMap:
    """Return the principal part of `operator` on the indices `free`, or all of it for None."""
    return operator if free is None else Products(operator, n).restrict(free).dot


class _KrylovFirst(Model):
    """Krylov steps, which hand over to the site's next choice when they run out of budget."""

    def __init__(
        self, site: Site, hessian: Hessian, g: Array, metric: Metric, free: Array | None
    ) -> None:
        self._site, self._hessian, self._g, self._metric, self._free = (
            site,
            hessian,
            g,
            metric,
            free,
        )
        self._krylov = Krylov(hessian, g, metric, site.product_limit(g.size))
        self._successor: Model | None = None

    def step(self, term: Regularizer, accuracy: float) -> Step:
        site, planner = self._site, self._site.planner
        is_stored = isinstance(self._hessian, Explicit)
        wanted = min(accuracy, _STORED_ACCURACY) if is_stored else accuracy
        while self._successor is None:
            lanczos = self._krylov.lanczos
            before = lanczos.size
            budget = site.krylov_budget(self._hessian, self._metric)
            if is_stored:
                is_done = self._krylov.converge(term, wanted, budget, max(budget / 4, 10))
            else:
                is_done = self._krylov.converge(term, wanted, before + budget)
            planner.krylov_spent += lanczos.size - before
            planner.krylov_need = lanczos.size if is_done else max(lanczos.size, budget) + 1
            if is_done:
                return self._krylov.current_step()
            if site.escalate():
                if is_stored:
                    # The step so far is the best guess at the multiplier to factorize with.
                    planner.krylov_step = self._krylov.current_step().s
                self._successor = site.model(self._g, self._free)
                del self._krylov, lanczos  # The basis may be most of the memory in use.
        return self._successor.step(term, accuracy)

    def inverse(self) -> LinearMap | None:
        return self._successor.inverse() if self._successor else None
