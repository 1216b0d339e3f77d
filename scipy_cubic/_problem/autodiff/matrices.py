"""Jacobians and Hessians from a model's batched products: dense, sparse, or left as products."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._linalg.colouring import column_groups
from ..._linalg.convert import refuse_if_too_large
from ..._linalg.discovery import Discovery
from ..._linalg.forms import with_entries
from ..._linalg.jacobian_discovery import FEW_COLUMNS, JacobianDiscovery, Test
from ..._linalg.sieve import sieve_products
from ..._linalg.sparsity import only_rows, row_indices
from ..._linalg.structure import Probe, dense_structure, unit_vectors
from ..._linalg.vectors import Array, all_finite, generic_direction
from ..calls import Caller
from .model import Differentiable
from .probes import precision_of

# Empirical: the most batched products that a Hessian's entries are worth at each point.
MOST_PRODUCTS = 200


def batched(products: Callable[[Array], Array], width: int, caller: Caller) -> Probe:
    """Return a probe that hands its vectors to `products` in batches."""

    def probe(vectors: Iterable[Array]) -> Iterator[Array]:
        vectors = iter(vectors)
        while batch := list(islice(vectors, width)):
            caller.check_time()
            yield from products(np.array(batch, float)).astype(float)

    return probe


class Jacobians:
    """The Jacobians of a constraint, which is first looked at in the generic point `x`.

    Short rows are read together, by forward products with groups of columns. A long row would need
    a group for each of its columns, so it is read by one reverse product.
    """

    def __init__(
        self, model: Differentiable, x: Array, caller: Caller, *, may_discover: bool
    ) -> None:
        self._model = model
        self._caller = caller
        value = model.value(x)
        self._shape = m, n = value.size, x.size
        self._tolerance = 1e3 * precision_of(value)
        self._discovery: JacobianDiscovery | None = None
        self._has_forward = m > model.width and model.has_forward(x)
        if may_discover and self._has_forward and n > FEW_COLUMNS:
            self._discovery = JacobianDiscovery((m, n))
            self._discovery.begin(*self._probes(x))
            self._regroup()

    def at(self, x: Array) -> Any:
        forward, reverse = self._probes(x)
        while self._discovery is not None:
            test = self._recover(forward, reverse)
            if not (
                all_finite(test.jacobian.data) and self._discovery.mend(test, forward, reverse)
            ):
                return test.jacobian
            self._regroup()
        m, n = self._shape
        what = f"The dense Jacobian of {self._model.name}"
        refuse_if_too_large(32.0 * m * n, what, "Give its jac as a sparse matrix.")
        if self._has_forward and n <= m:
            return np.array(list(forward(unit_vectors(range(n), n)))).T
        return np.array(list(reverse(unit_vectors(range(m), m)))).reshape(m, n)

    def _probes(self, x: Array) -> tuple[Probe, Probe]:
        model = self._model
        return (
            batched(partial(model.forward, x), model.width, self._caller),
            batched(partial(model.reverse, x), model.width, self._caller),
        )

    def _regroup(self) -> None:
        assert self._discovery is not None
        pattern = self._discovery.pattern
        is_long = self._discovery.is_long
        if pattern is None:
            self._discovery = None
            return
        self._pattern = pattern
        self._groups = column_groups(only_rows(pattern, ~is_long))
        self._long_rows = np.flatnonzero(is_long)
        owners = self._groups[pattern.indices]
        ends = np.cumsum(np.bincount(owners, minlength=self._groups.max() + 1))
        self._entries_by_group = np.split(np.argsort(owners, kind="stable"), ends[:-1])
        self._rows = row_indices(pattern)

    def _recover(self, forward: Probe, reverse: Probe) -> Test:
        """Return the matrix, with one further product."""
        (m, n) = self._shape
        pattern = self._pattern
        test = generic_direction(n)
        test += np.copysign(0.5, test)
        count = len(self._entries_by_group)
        answers = iter(forward(self._groups == k if k < count else test for k in range(count + 1)))
        entries = np.empty(pattern.nnz)
        for which, answer in zip(self._entries_by_group, answers, strict=False):
            entries[which] = answer[self._rows[which]]
        rows = reverse(unit_vectors(self._long_rows, m))
        for row, answer in zip(self._long_rows, rows, strict=True):
            part = slice(pattern.indptr[row], pattern.indptr[row + 1])
            entries[part] = answer[pattern.indices[part]]
        return Test(with_entries(pattern, entries), test, next(answers), self._tolerance)


class Hessians:
    """The Hessians of ``weights @ c``, whose structure is first sought at the point `x`."""

    def __init__(
        self, model: Differentiable, x: Array, caller: Caller, *, may_discover: bool
    ) -> None:
        self._model = model
        self._caller = caller
        self._discovery: Discovery | None = None
        if may_discover and x.size > MOST_PRODUCTS:
            value = model.value(x)
            rng = np.random.default_rng(0)
            self._discovery = Discovery(x.size, precision_of(value), rng)
            # The first multipliers are often zero, and would hide most of the entries.
            self._discovered(self._probe(x, rng.uniform(0.5, 1.0, value.size)), x.size)

    def at(self, x: Array, weights: Array) -> Any:
        n = x.size
        probe = self._probe(x, weights)
        if (matrix := self._discovered(probe, n)) is not None:
            return matrix
        if n <= MOST_PRODUCTS:
            return dense_structure(n).recover(probe)
        return LinearOperator((n, n), lambda v: next(iter(probe([np.ravel(v)]))), dtype=float)

    def _probe(self, x: Array, weights: Array) -> Probe:
        return batched(partial(self._model.curvature, x, weights), self._model.width, self._caller)

    def _discovered(self, probe: Probe, n: int) -> Any:
        """Return the entries, unless they cost more than products are likely to."""
        while (discovery := self._discovery) is not None:
            # A search is made once, so it may cost more than the recovery at each point.
            search = 0 if discovery.known else min(2 * sieve_products(n), n - 1)
            if discovery.expected_products > max(search, MOST_PRODUCTS):
                self._discovery = None
            elif (matrix := discovery.hessian(probe)) is not None:
                return matrix
        return None
