"""The Hessian of the Lagrangian, from whichever second derivatives were given."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.convert import NotFiniteError
from .._linalg.discovery import Discovery
from .._linalg.forms import Explicit, Hessian, Products, Sparse, SparseSum, explicit
from .._linalg.secants import Secants
from .._linalg.structure import dense_structure
from .._linalg.vectors import Array, Random, dot, largest
from .._problem.constraint_blocks import has_finite_entries
from .._problem.memory import NOTHING, Memory
from .hessians import DifferenceProducts, Source, SuppliedMatrix
from .merit import Lagrangian
from .objective import Function
from .point import Point
from .program import Program
from .quasi_newton import (
    DENSE_RESULT_LIMIT,
    STILL_EXACT,
    Estimates,
    recall_secants,
    secant_capacity,
)
from .rays import HessianAt
from .row_hessians import RowHessians
from .sampled import DENSE_LIMIT

_MAX_ESTIMATED_ENTRIES = 10**7
# Powell's damping keeps this share of a BFGS matrix's curvature along each step.
_KEPT = 0.2
# Empirical: the limited-memory steps before a look for a sparse Hessian, if the rows are dense.
_FIRST_SEARCH = 40
# Empirical: beyond this many entries, updating estimates takes longer than a few Jacobians do.
_CHEAP_ESTIMATED_ENTRIES = 10**6
# Empirical: a solve by products takes at least this many, so a structure may cost as much.
_LEAST_PRODUCTS = 30
# Empirical: how many times its rows' entries a sum of their outer products may have.
_MOST_FILL = 40


class LagrangianHessian(Source):
    """Adds the Hessians that the user gave to estimates or differences of the others.

    Attributes
    ----------
    first_size
        The change of f over the variables' reach, which the first estimate of its Hessian assumes.
    """

    owner = "of the objective or of a constraint"

    def __init__(self, program: Program, objective: Source, rng: Random) -> None:
        self._program, self._objective, self._rng = program, objective, rng
        self._supplied = [
            SuppliedMatrix(block.hess, program.objective, f"the value of hess in {block.name}")
            if block.hess
            else None
            for block in program.constraints.blocks
        ]
        self._has_objective = objective.is_structured or not objective.is_estimate
        self._trusts_user = True
        self._objective_at: tuple[Array, Hessian] | None = None
        self._latest: tuple[Array, float, Array, Hessian] | None = None
        self._estimates: Estimates | None = None
        self._rows: RowHessians | None = None
        self._discovery: Discovery | None = None
        self._block: tuple[Array, Hessian] | None = None
        self._operator: Hessian | None = None
        self.first_size = 1.0
        self._steps = 0
        self.memory = program.problem.options.memory
        self._suggested = self.memory.hessian_pattern
        # The last limited-memory estimate, which outlasts its use.
        self._last_secants: Secants | None = None

    def at(self, point: Point) -> Hessian:
        return self.weighted(point, point.y, 1.0)

    def weighted(self, point: Point, y: Array, share: float) -> Hessian:
        """Return the Hessian of ``share * f + y @ c``."""
        if self._latest is not None:
            x, latest_share, latest_y, hessian = self._latest
            if x is point.x and latest_share == share and np.array_equal(latest_y, y):
                return hessian
        given, missing = self._given(point, y, share), self._missing(point, y, share)
        parts = [
            each if isinstance(each, Explicit) else self._stored(each) for each in given
        ] + missing
        hessian = total(parts, self._program.n)
        if isinstance(hessian, Explicit) and not all(map(has_finite_entries, hessian.terms)):
            raise NotFiniteError("the Hessian of the Lagrangian")
        self._latest = point.x, share, y, hessian
        return hessian

    @property
    def has_estimates(self) -> bool:
        is_rough = self._has_objective and self._objective.is_estimate
        return is_rough or self._estimates is not None or self.secants is not None

    def remember(self) -> Memory:
        pattern = self._suggested if self._discovery is None else self._discovery.pattern
        memory = NOTHING if self._estimates is None else self._estimates.remember()
        if self._last_secants is not None:
            memory = Memory(secants=self._last_secants.copies(), secant_units=self._units)
        return replace(memory, hessian_pattern=pattern)

    def observe(self, old: Point, new: Point) -> None:
        self.memory = NOTHING
        if self._objective.is_structured:
            self._objective.observe(old, new)
        if self._estimates is not None:
            self._estimates.observe(old, new)
        if self.secants is None:
            return
        self._steps, self._latest = self._steps + 1, None
        y, s = np.where(self._is_missing, new.y, 0.0), (new.x - old.x) / self._units
        forces = self._program.forces
        change = forces(y, new.jacobian) - forces(y, old.jacobian)
        change += 0.0 if self._has_objective else new.g - old.g
        # Variables that did not move, as on a bound, are left out of the pair.
        change *= self._units * (s != 0)
        image = self.secants.matrix(self.first_size).dot(s)
        if (curvature := dot(s, change)) < _KEPT * (stiffness := dot(s, image)):
            change = image + (change - image) * ((1 - _KEPT) * stiffness / (stiffness - curvature))
        self.secants.add(s, change)
        if self._program.is_dense:  # Across kinks, the last pair is no guide to the others.
            self.secants.initial_scale = 1 / self.first_size

    def use_secants(self) -> None:
        """Stand in for the missing Hessians by one BFGS matrix, in limited memory.

        It also suits kinks, across which it learns to be stiff. SR1 estimates take a kink for
        curvature of either sign, and differences do not see it at all.
        """
        program, self._latest, self._estimates = self._program, None, None
        self.secants = Secants(program.n, secant_capacity(program.problem.options, program.n))
        self._units = program.scale.reach(program.latest.x)
        self._steps, self._last_secants = 0, self.secants
        recall_secants(self.secants, self.memory, self._units)

    def measure(self, point: Point, rows: Any, limit: int) -> bool:
        """Replace estimates by differences, as `Estimates.measure` does."""
        if is_new := self._objective.is_structured and self._objective.sharpen():
            self._latest = self._objective_at = None
        if self.secants is not None:
            # A few products answer the question at hand, where n would outweigh the whole run.
            self.secants = None
        elif self._estimates is None or not self._estimates.measure(point, rows, limit):
            return is_new
        self._latest = None
        self.cut_short_at = self._estimates.cut_short_at if self._estimates else 0
        return True

    def supplied_part(self, point: Point) -> tuple[Function, Point, HessianAt] | None:
        share = float(self._has_objective and self._objective.is_supplied)
        y = np.where(self._is_given, point.y, 0.0)
        if not (share or y.any()):
            return None
        lagrangian = Lagrangian(self._program, share, y, point)
        return (
            lagrangian,
            lagrangian.origin(),
            lambda x: total(self._given(Point(x, point.f), y, share), x.size),
        )

    def restart(self) -> None:
        """Forget the estimates, and sort the functions by whether they have a Hessian."""
        program, constraints = self._program, self._program.constraints
        is_curved = constraints.per_row(each.fun is not None for each in constraints.blocks)
        self._is_given = constraints.per_row(
            self._trusts_user and each.hess is not None for each in constraints.blocks
        )
        self._is_unknown = is_curved & ~self._is_given
        self._latest = self._rows = self._block = None
        if self._is_unknown.sum() * program.n**2 > _CHEAP_ESTIMATED_ENTRIES:
            self._rows = RowHessians(program, program.latest.jacobian, self._is_unknown)
        self._share_out()

    def _share_out(self) -> None:
        """Leave the rows that `RowHessians` does not serve to quasi-Newton estimates."""
        program = self._program
        self._is_missing = self._is_unknown
        if self._rows is not None:
            self._is_missing = self._is_unknown & ~self._rows.is_served
            self._rows = self._rows if self._rows.is_served.any() else None
        self._estimates = self.secants = self._last_secants = None
        functions = np.flatnonzero(np.concatenate([[not self._has_objective], self._is_missing]))
        if program.is_dense and 0 < functions.size * program.n**2 <= _MAX_ESTIMATED_ENTRIES:
            first = self.first_size / program.scale.reach(program.latest.x) ** 2
            self._estimates = Estimates(program, functions, first)
            self._estimates.recall(self.memory)
        elif functions.size and not (self._has_objective and program.has_linear_rows_only):
            self.use_secants()

    def without_supplied(self) -> Source:
        self._has_objective, self._trusts_user = self._objective.is_structured, False
        self.restart()
        return self

    def _given(self, point: Point, y: Array, share: float) -> list[Hessian]:
        parts, constraints = [], self._program.constraints
        if share and self._has_objective:
            if self._objective_at is None or self._objective_at[0] is not point.x:
                self._objective_at = point.x, self._objective.at(point)
            parts.append(self._objective_at[1])
        if not any(self._supplied):
            return parts
        weights = constraints.split(np.where(self._is_given, y, 0.0))
        for source, part in zip(self._supplied, weights, strict=True):
            if source is not None and part.any():
                parts.append(source.at(point, part))
        return parts

    def _missing(self, point: Point, y: Array, share: float) -> list[Hessian]:
        parts = []
        if self._rows is not None and y.any():
            parts.append(self._rows.weighted(point, y))
            if (self._is_unknown & ~self._is_missing & ~self._rows.is_served).any():
                self._share_out()
        if self._estimates is not None:
            return [*parts, explicit(self._estimates.combined(share, y))]
        is_whole = share != 0
        share, y = share * (not self._has_objective), np.where(self._is_missing, y, 0.0)
        for block in self._program.sampled:
            if block.derivative is not None:
                y[block.rows] = np.where(block.derivative.linear_rows, 0.0, y[block.rows])
        if not (share or y.any()):
            return parts
        # Where the rows are sparse, the Hessian is likely to be so too, and is sought at once.
        program = self._program
        is_likely = self._suggested is not None or not program.has_dense_rows
        is_due = not program.is_dense and self._steps == (0 if is_likely else _FIRST_SEARCH)
        if self.secants is None or is_due:
            hessian, self._steps = self._differenced(point, y, share), self._steps + 1
            if self.secants is None or isinstance(hessian, Explicit):
                self.secants = None
                return [*parts, hessian]
        if not is_whole:
            return parts  # Restoration makes do with Gauss-Newton steps.
        return [*parts, self.secants.matrix(self.first_size).scaled(1 / self._units)]

    def _differenced(self, point: Point, y: Array, share: float) -> Hessian:
        """Leave out the variables that bounds hold. If few are left, measure their block."""
        program, lagrangian = self._program, Lagrangian(self._program, share, y, point)
        products = DifferenceProducts(lagrangian, lagrangian.origin())
        for each in program.calibration.differences:
            products.is_fixed = products.is_fixed | (each.held_at == point.x)
        free = np.flatnonzero(~products.is_fixed)
        if program.is_dense or not 0 < free.size <= DENSE_LIMIT or not share:
            return self._stored(products)
        if (
            self._block
            and largest((point.x - self._block[0]) / program.scale(point.x)) <= STILL_EXACT
        ):
            return self._block[1]
        axes = sparse.eye_array(program.n, format="csr")[free]
        block = np.array([each[free] for each in products.dot_each(axes.toarray())])
        hessian = explicit(sparse.csr_array(axes.T @ sparse.csr_array(block + block.T) @ axes) / 2)
        hessian.precision, self._block = products.precision, (point.x, hessian)
        return hessian

    def _stored(self, hessian: Hessian) -> Hessian:
        """Recover the entries of an operator, where that takes fewer products than using it."""
        program, matrix = self._program, None
        need = self._operator.products if self._operator else 0
        if program.is_dense or program.n <= min(need, DENSE_RESULT_LIMIT):
            matrix = dense_structure(program.n).recover(hessian.dot_each)
        elif program.problem.options.discover:
            self._discovery = self._discovery or Discovery(
                program.n, hessian.precision, self._rng(), self._suggested
            )
            if self._discovery.expected_products <= max(need, _LEAST_PRODUCTS):
                matrix = self._discovery.hessian(hessian.dot_each)
        if matrix is None:
            self._operator = hessian
            hessian.products, hessian.interrupt = 0, program.problem.caller.check_time
            return hessian
        stored = explicit(matrix)
        stored.precision = hessian.precision
        return stored


def total(parts: list[Hessian], n: int) -> Hessian:
    """Return the sum, which is stored if every part is."""
    if len(parts) == 1:
        return parts[0]
    matrices: list[Any] = [each.matrix for each in parts if isinstance(each, Explicit)]
    if not parts:
        return explicit(sparse.csr_array((n, n)))
    if all(isinstance(each, Sparse) for each in parts):
        result: Hessian = SparseSum(matrices)
    elif len(matrices) == len(parts):
        result = explicit(sum(matrices[1:], matrices[0]))
    else:
        result = Products(lambda v: sum((each.dot(v) for each in parts), np.zeros(n)), n)
    result.precision = max(each.precision for each in parts)
    return result


def outer_products(rows: Any, weights: Array, *, is_dense: bool) -> list[Hessian]:
    """Return terms that sum to ``rows.T @ diag(weights) @ rows``.

    If the sum that they join `is_dense`, it does no harm that they are.
    """
    if not sparse.issparse(rows) and (is_dense or rows.shape[1] <= DENSE_LIMIT):
        return [explicit(rows.T * weights @ rows)]
    rows = sparse.csr_array(rows)
    # The longest rows stay apart, as many as it takes to keep the product's fill in bounds.
    fills = np.diff(rows.indptr) ** 2.0
    order, is_wide = np.argsort(fills), np.empty(fills.size, bool)
    is_wide[order] = np.cumsum(fills[order]) > _MOST_FILL * (rows.nnz + rows.shape[1])
    thin, wide, wide_weights = rows[~is_wide], rows[is_wide], weights[is_wide]
    terms: list[Hessian] = [explicit(thin.T @ sparse.diags_array(weights[~is_wide]) @ thin)]
    if is_wide.any() and is_dense:
        terms += outer_products(wide.toarray(), wide_weights, is_dense=True)
    elif is_wide.any():
        terms.append(Products(lambda v: wide.T @ (wide_weights * (wide @ v)), rows.shape[1]))
    return terms
