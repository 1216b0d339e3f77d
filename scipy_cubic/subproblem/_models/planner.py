"""Chooses between Krylov steps, recovering the Hessian's entries, and factorizing.

Each dearer way is taken once the cheaper one has cost as much, so no choice wastes more than a
small multiple of the best one's work.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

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
from .factored import Factored, Factors, Preconditioning
from .handover import Attempt, Handover
from .krylov import Krylov
from .subspace import Preconditioned

# Empirical: up to this order a factorization takes less time than a subspace iteration.
SMALL = 120
# Empirical: a factorization's step is worth this many times the products of a Krylov step,
# because it is exact and so saves outer iterations.
_EXACTNESS = 2.0
# Products with stored entries are cheap beside a Hessian, so they are solved at least this well.
_STORED_ACCURACY = 1e-2
# Empirical: the first survey takes as long as this many products, most of it in our own code.
_LEAST_PRODUCTS_BEFORE_DISCOVERY = 40
_MOST_ITERATIONS = 100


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
    # How far a model got before it gave up: the best guess at the multiplier to factorize with.
    abandoned_step: Array | None = None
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
            if free is None and (attempt := self._old_factor_attempt(g)):
                return Handover(attempt, partial(self.model, g))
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
                start, planner.abandoned_step = planner.abandoned_step, None
                return Factored(hessian, g, metric, planner.factors, start)
        planner.path = "discovered krylov" if self.is_discovered else "krylov"
        return Handover(self._krylov_attempt(hessian, g, metric), partial(self.model, g, free))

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

    def product_limit(self, n: int) -> int:
        return self.planner.max_products or 10 * n + 50

    def _krylov_attempt(self, hessian: Hessian, g: Array, metric: Metric) -> Attempt:
        """Return Krylov steps, which give up once something better is at hand for the same cost."""
        planner, krylov = self.planner, Krylov(hessian, g, metric, self.product_limit(g.size))

        def converges(term: Regularizer, accuracy: float) -> bool:
            before = krylov.lanczos.size
            if isinstance(hessian, Explicit):
                price = self._factorization_price(hessian) if metric.can_factorize else math.inf
                budget, accuracy = price / _EXACTNESS, min(accuracy, _STORED_ACCURACY)
                is_done = krylov.converge(term, accuracy, budget, max(budget / 4, 10))
            else:
                budget = self._discovery_price() - self._discovery_credit()
                is_done = krylov.converge(term, accuracy, before + budget)
            size = krylov.lanczos.size
            planner.krylov_spent += size - before
            planner.krylov_need = size if is_done else max(size, budget) + 1
            return is_done

        def attempt(term: Regularizer, accuracy: float) -> Step | None:
            while not converges(term, accuracy):
                if isinstance(hessian, Explicit):
                    planner.abandoned_step = krylov.current_step().s
                    return None
                if isinstance(self.hessian, Explicit) or self._discover():
                    return None
            return krylov.current_step()

        return attempt

    def _old_factor_attempt(self, g: Array) -> Attempt | None:
        """Return steps that an earlier Hessian's factor preconditions, if they may spare a recovery."""
        planner, factors, n = self.planner, self.planner.factors, g.size
        if not factors.is_of_use(n) or self.preconditioner is not None:
            return None
        factorization, solve = factors.latest_cost
        product = costs.user_product(n)
        # Assembling the matrix costs about as much as its products.
        renewal = factorization + 2 * self._discovery_price() * product
        budget = min(renewal / costs.subspace_iteration(n, solve, product), _MOST_ITERATIONS)
        if budget <= 2:
            return None
        steps = Preconditioning(self.hessian, g, self.metric, factors, budget)

        def attempt(term: Regularizer, accuracy: float) -> Step | None:
            steps.start(term)
            if steps.converge(term, accuracy):
                return steps.subspace.current_step()
            factors.is_worn, planner.abandoned_step = True, steps.subspace.current_step().s
            return None

        return attempt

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
