"""Decides, from the work done so far, how the steps of a run are to be computed.

A step can come from Krylov iterations or from a factorization. If only products with the Hessian
are given, a factorization first needs its entries: `Discovery` finds the sparsity pattern once, and
a *recovery* then reads the entries at each point from a few products.

Costs are counted in products. The more expensive way is taken once the cheaper one has cost as
much, so no choice wastes more than a small multiple of the best one's work.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._linalg import costs
from ..._linalg.discovery import Discovery
from ..._linalg.forms import Explicit, Hessian, LowRank, explicit
from ..._linalg.sparsity import Pattern
from ..._linalg.vectors import Array
from .factored import Factors

# Empirical: up to this order a factorization takes less time than a subspace iteration.
SMALL = 120
# Empirical: a factorization's step is worth this many times the products of a Krylov step,
# because it is exact and so saves outer iterations.
_EXACTNESS = 2.0
# About the products of a first guess at the pattern. Until the Krylov steps have taken this many,
# no `Discovery` is set up.
_FIRST_DISCOVERY = 20


class Planner:
    """The state that the Hessians of one run hand on to each other.

    Attributes
    ----------
    x
        The present point, whose rounding limits how well a step by products is worth solving.
    suggested
        The pattern of an earlier run's Hessian.
    path
        The name of the way last taken, for the result.
    """

    def __init__(
        self,
        rng: Callable[[], np.random.Generator],
        may_discover: bool,
        max_products: int | None,
        interrupt: Callable[[], None] | None,
    ) -> None:
        self.rng = rng
        self.interrupt = interrupt
        self._may_discover = may_discover
        self._max_products = max_products
        self.factors = Factors()
        self.discovery: Discovery | None = None
        self.suggested: Pattern | None = None
        self.path = "none"
        self.x: Array | None = None
        # Products in the last Krylov step, and in all of them since discovery was last tried.
        self._krylov_need = self._krylov_spent = 0.0

    @property
    def pattern(self) -> Pattern | None:
        return self.suggested if self.discovery is None else self.discovery.pattern

    def forget(self) -> None:
        """Drop what was learnt of Hessians that later ones will not resemble."""
        self.discovery = self.factors.latest = None
        self.factors.safe_shift = 0.0

    def product_limit(self, n: int) -> int:
        return self._max_products or 10 * n + 50

    def record_krylov(self, spent: int, need: float) -> None:
        """Note the products just `spent`, and those that the whole step took or would `need`."""
        self._krylov_spent += spent
        self._krylov_need = need

    def products_before_factorizing(self, hessian: Explicit) -> float:
        """Return the Krylov products that are worth one factorization, or 0 to factorize always."""
        if hessian.n <= SMALL:
            return 0.0
        cost = self.factors.cost(hessian)[0] / costs.product(hessian)
        return cost / _EXACTNESS if cost > 10 else 0.0

    def factorization_pays(self, hessian: Explicit, least_need: float = 0.0) -> bool:
        return self.products_before_factorizing(hessian) <= max(self._krylov_need, least_need)

    def products_before_discovery(self, hessian: Hessian) -> float:
        """Return how many more Krylov products would have paid for the next attempt."""
        if not self._may_discover or isinstance(hessian, Explicit | LowRank):
            return math.inf
        if self.discovery is None:
            return _FIRST_DISCOVERY * (self.suggested is None) - self._krylov_spent
        # Earlier steps count towards finding a structure, but not towards using a known one.
        return self.discovery.expected_products - (
            0.0 if self.discovery.known else self._krylov_spent
        )

    def recovery_pays(self) -> bool:
        """Tell whether a structure is known, and is cheaper than the last Krylov step was."""
        if self.discovery is None or not self.discovery.known:
            return False
        return self.discovery.expected_products <= _EXACTNESS * self._krylov_need

    def discover(self, products: Hessian) -> Explicit | None:
        """Return the verified entries of a Hessian, if they can be had for their cost."""
        if self.discovery is None:
            self.discovery = Discovery(products.n, products.precision, self.rng(), self.suggested)
            if self.discovery.expected_products > self._krylov_spent:
                return None
        self._krylov_spent = 0.0
        if (matrix := self.discovery.hessian(products.dot_each)) is None:
            return None
        hessian = explicit(matrix)
        hessian.precision = products.precision
        hessian.interrupt = self.interrupt
        return hessian
