"""The Jacobian of a constraint from its values, taken inside the box."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from .._linalg.colouring import colour_columns
from .._linalg.convert import real_array, refuse_if_too_large
from .._linalg.sparsity import row_indices, symmetric_pattern
from .._linalg.vectors import EPS, Array
from . import differences
from .box import Box
from .problem import Problem

if TYPE_CHECKING:
    from .constraints_blocks import NonlinearBlock

_ORDERS = {"2-point": 1 / 2, "3-point": 1 / 3, "cs": 0.0}
_MAX_OFFSET = 1e9


class DifferenceJacobian:
    """Forward differences at first, and central ones once the run sets `scheme` to "3-point"."""

    def __init__(
        self, block: "NonlinearBlock", given: NonlinearConstraint, scheme: str, problem: Problem
    ) -> None:
        self._block, self._objective, options = block, problem.objective, problem.options
        self.scheme = scheme if scheme != "2-point" else options.jac_scheme or scheme
        n, box = problem.x0.size, problem.objective.box
        self._movable = np.arange(n) if box is None else np.flatnonzero(~box.is_fixed)
        self._absolute, self._relative = options.eps, options.finite_diff_rel_step
        if given.finite_diff_rel_step is not None:
            name = f"The finite_diff_rel_step of {block.name}"
            self._absolute = None
            self._relative = steps = np.abs(real_array(given.finite_diff_rel_step, name))
            if steps.shape not in ((), (1,), (n,)) or not ((steps > 0) & (steps < np.inf)).all():
                raise ValueError(f"{name} is {steps}; 1 or {n} positive numbers are needed.")
        self._pattern = None
        if (pattern := given.finite_diff_jac_sparsity) is not None:
            pattern = pattern if sparse.issparse(pattern) else np.atleast_2d(pattern)
            self._pattern = sparse.csr_array(pattern, copy=True)
            self._pattern.sum_duplicates()
            self._groups = _column_groups(self._pattern)
        # How many times larger the values are than their changes, which longer steps make up for.
        self._offset = 1.0
        self.count = 0

    @property
    def precision(self) -> float:
        """The relative error to expect."""
        return (self._offset * self._block.precision) ** (1 - _ORDERS[self.scheme])

    def steps(self, x: Array) -> Array:
        """Return the steps. A user's step is meant for forward differences, which need less."""
        scale = self._objective.scale(x)
        if self.scheme == "cs":
            return 1e-20 * scale
        standard = min((self._offset * self._block.precision) ** _ORDERS[self.scheme], 0.02) * scale
        if self._absolute is not None:
            given = np.maximum(self._absolute, 4 * EPS * np.abs(x))
        else:
            given = standard if self._relative is None else self._relative * scale
        return given if self.scheme == "2-point" else np.maximum(given, standard)

    def at(self, x: Array, values: Array) -> Any:
        self.count += 1
        take = self._by_columns if self._pattern is None else self._by_groups
        jacobian = take(x, values)
        if self.scheme != "cs" and self._offset_has_grown(x, values, jacobian):
            return take(x, values)
        return jacobian

    def _offset_has_grown(self, x: Array, values: Array, jacobian: Any) -> bool:
        block, previous = self._block, self._offset
        to_limit = np.minimum(np.abs(values - block.lower), np.abs(values - block.upper))
        changes = abs(jacobian) @ self._objective.scale(x) + to_limit
        ratios = np.abs(values) / np.maximum(changes, np.abs(values) / _MAX_OFFSET)
        self._offset = float(ratios.max(initial=1.0, where=ratios > 100))
        return self._offset > 100 * previous

    def _by_columns(self, x: Array, values: Array) -> Array:
        what = f"A difference Jacobian of {self._block.name}"
        refuse_if_too_large(32.0 * x.size * values.size, what, "Give its jac or its sparsity.")
        steps, which, box = self.steps(x), self._movable, self._objective.box
        columns = np.zeros((x.size, values.size))
        columns[which] = self._quotients(self._evaluate, x, values, steps, box, which)
        # The edge of the function's domain may lie within a step on one side.
        for factor in -1.0, 1e-3, -1e-3:
            if (which := np.flatnonzero(~np.isfinite(columns).all(axis=1))).size:
                columns[which] = self._quotients(
                    self._evaluate, x, values, factor * steps, box, which
                )
        return columns.T

    def _by_groups(self, x: Array, values: Array) -> sparse.csr_array:
        """Move all variables of a group at once, since no row has two of them."""
        pattern, groups, box = self._pattern, self._groups, self._objective.box
        assert pattern is not None
        if pattern.shape != (values.size, x.size):
            raise ValueError(
                f"The finite_diff_jac_sparsity of {self._block.name} has shape {pattern.shape}; "
                f"({values.size}, {x.size}) is needed."
            )
        steps, count, room = self.steps(x), int(groups.max()) + 1, None
        if box is not None:
            above, below = (box.upper - x) / 2, (x - box.lower) / 2
            steps = np.where(above >= below, np.minimum(steps, above), -np.minimum(steps, below))
            room = Box(np.zeros(count), np.full(count, 2.0))

        def evaluate(moves: Iterable[Array]) -> Iterator[Array]:
            points = (x + steps * move[groups] for move in moves)
            return self._evaluate(points if box is None else map(box.clip, points))

        slopes = self._quotients(
            evaluate, np.zeros(count), values, np.ones(count), room, np.arange(count)
        )
        columns = pattern.indices
        inverse_steps = np.divide(1.0, steps, out=np.zeros(x.size), where=steps != 0)
        entries = slopes[groups[columns], row_indices(pattern)] * inverse_steps[columns]
        return sparse.csr_array((entries, columns, pattern.indptr), shape=pattern.shape)

    def _evaluate(self, points: Iterable[Array]) -> Iterator[Array]:
        return self._block.values_at_each(points, self._objective.n)

    def _quotients(
        self,
        evaluate: differences.Evaluate,
        x: Array,
        values: Array,
        steps: Array,
        box: Box | None,
        which: Array,
    ) -> Array:
        if self.scheme == "2-point":
            return differences.forward(evaluate, x, values, steps, box, which)
        if self.scheme == "3-point":
            return differences.central(evaluate, x, values, steps, box, which)[0]
        # A forward difference from zero, along an imaginary step, is the complex step.
        zeros = np.zeros(values.size)
        return differences.forward(evaluate, x + 0j, zeros, 1j * steps, None, which).real


def _column_groups(pattern: sparse.csr_array) -> Array:
    """Return a group for each column, such that no row has two columns of one group."""
    n = pattern.shape[1]
    ones = sparse.csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
    graph = sparse.block_array(
        [[sparse.eye_array(n), None], [ones, sparse.eye_array(ones.shape[0])]]
    )
    groups = colour_columns(symmetric_pattern(graph))[0][:n].astype(np.intp)
    # That colouring passes over dense rows, whose columns then need a group each.
    members = sparse.csr_array((np.ones(n), (np.arange(n), groups)))
    clashing_rows = (ones @ members > 1).sum(axis=1) > 0
    is_alone = ones.T @ clashing_rows > 0
    return np.unique(np.where(is_alone, -1 - np.arange(n), groups), return_inverse=True)[1]
