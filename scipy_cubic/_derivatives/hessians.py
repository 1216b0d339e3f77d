"""Where the Hessian at each point comes from: the user, or differences of the gradient."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from .._linalg import dense
from .._linalg.convert import (
    NotFiniteError,
    SparseCopier,
    SuppliedNotFiniteError,
    as_hessian,
    asymmetry,
    finite_vector,
)
from .._linalg.forms import Dense, Explicit, Hessian, explicit
from .._linalg.secants import Secants
from .._linalg.structure import Structure, structure_of
from .._linalg.vectors import EPS, Array, all_finite, largest
from .._problem.calls import UserFunction
from .._problem.memory import NOTHING, Memory
from .objective import Function
from .point import Point
from .rays import HessianAt
from .scale import hessian_intervals

_Value = TypeVar("_Value")


class DifferenceProducts(Hessian):
    """The Hessian at `point`. Its rows and columns are zero for variables marked `is_fixed`."""

    def __init__(self, objective: Function, point: Point, scheme: str = "2-point") -> None:
        self.n, self._objective, self._point, self._scheme = objective.n, objective, point, scheme
        error = objective.gradient_precision
        relative = {"2-point": error ** (1 / 2), "3-point": error ** (1 / 3), "cs": 1e-20}[scheme]
        self.precision = EPS if scheme == "cs" else error / relative
        self.is_fixed = np.zeros(self.n, bool) if objective.box is None else objective.box.is_fixed
        reach = hessian_intervals(point.x, objective.scale, objective.box, relative)
        self._inverse_reach = 1 / np.where(reach > 0, reach, np.inf)

    def _dot(self, v: Array) -> Array:
        return next(self._products([v]))

    def dot_each(self, vectors: Iterable[Array]) -> Iterable[Array]:
        return self._products(vectors)

    def _products(self, vectors: Iterable[Array]) -> Iterator[Array]:
        # The weight of each gradient asked for, and whether it completes a product.
        pending: deque[tuple[complex, bool]] = deque()

        def points() -> Iterator[Array]:
            for v in vectors:
                stencil = self._stencil(v)
                for count, (x, weight) in enumerate(stencil, 1):
                    pending.append((weight, count == len(stencil)))
                    yield x

        total = None
        for g in self._objective.gradients(points()):
            weight, is_last = pending.popleft()
            g -= self._point.g
            total = weight * g if total is None else total + weight * g
            if is_last:
                product, total = np.ascontiguousarray(total.real), None
                if not all_finite(product):
                    raise NotFiniteError("the gradient beside the current point")
                product[self.is_fixed] = 0.0
                yield product

    def _stencil(self, v: Array) -> list[tuple[Array, complex]]:
        """Return points and weights whose changes of the gradient sum to the product with `v`."""
        x, box = self._point.x, self._objective.box
        if box is not None:
            v = np.where(self.is_fixed, 0.0, v)
        length = self._objective.scale.stretch / (largest(v * self._inverse_reach) or 1.0)
        step = length * v
        if self._scheme == "cs":
            return [(x + 1j * step, -1j / length)]
        parts = [(step, 1.0)] if box is None else box.split(x, step)
        if self._scheme == "2-point":
            rule = [(1.0, 1.0)]
        else:
            rule = [(1.0, 0.5), (-1.0, -0.5)] if box is None else [(1.0, 2.0), (2.0, -0.5)]
        return [
            (
                x + place * move if box is None else box.clip(x + place * move),
                sign * weight / length,
            )
            for move, sign in parts
            for place, weight in rule
        ]


class Source(ABC):
    """Gives the Hessian at accepted points.

    Attributes
    ----------
    is_supplied
        It comes from the user's functions, in whole or in part, and so may be wrong.
    owner
        Whose Hessian it is, for a warning.
    secants
        The pairs of a limited-memory estimate, whose steps need no Hessian.
    is_estimate
        The Hessian is a quasi-Newton one, so its steps say little of the distance to a minimizer.
    is_structured
        Even its estimate is made of true derivatives, so no other should take its place.
    cut_short_at
        The directions in which an estimate was measured, if the budget left others out.
    memory
        What an estimate starts from, and restarts from until the next step.
    """

    memory = NOTHING
    is_supplied = is_estimate = is_structured = False
    cut_short_at = 0
    owner = "from hess or hessp"
    secants: Secants | None = None

    @abstractmethod
    def at(self, point: Point) -> Hessian: ...

    @property
    def has_estimates(self) -> bool:
        """Whether the Hessian, or any term of it, is a quasi-Newton one."""
        return self.is_estimate

    def observe(self, old: Point, new: Point) -> None:
        """Learn from an accepted step."""
        return

    def supplied_part(self, point: Point) -> tuple[Function, Point, HessianAt] | None:
        """Return the part of the Hessian that the user gave, so that it can be tested alone.

        The result is a function, its point and the user's Hessian of it. It is None if the Hessian
        is not made up of such parts.
        """
        return None

    def without_supplied(self) -> "Source | None":
        """Return the source to use if the user's Hessian is wrong, or None for the default one."""
        return None

    def units_at(self, point: Point) -> Array | None:
        """Return the units to measure steps in, if it knows better ones than the scale's."""
        return None

    def corrected_gradient(self, point: Point, trial: Point) -> Array | None:
        """Return a gradient whose step would make up for what the model missed at `trial`."""
        return None

    def remember(self) -> Memory | None:
        """Return what it has learnt from steps, if anything."""
        return None

    def restart(self) -> None:
        """Forget what was learnt from steps."""
        return

    def sharpen(self) -> bool:
        """Make the next call of `at` more accurate, or return False if it cannot be."""
        return False

    def successor(self) -> "Source":
        """Return the source to go on with."""
        return self

    def inverse_estimate(self) -> Array | None:
        """Return a dense approximation for the result, where `at` gives products only."""
        return None


class SuppliedMatrix(Source):
    """The user's `hess`."""

    is_supplied = True

    def __init__(
        self, hess: UserFunction, objective: Function, name: str = "the value of hess"
    ) -> None:
        self._objective = objective
        self._function = hess
        self._name = name
        self._copier = SparseCopier(is_symmetric=True)

    def at(self, point: Point, *weights: Array) -> Hessian:
        """Return a copy, since the user's next call may write to the same buffer."""
        is_first, name = not self._function.calls, self._name

        def evaluate(x: Array) -> Hessian:
            value = self._function(x, *(each.copy() for each in weights))
            return as_hessian(value, x.size, name, copy=self._copier, error=SuppliedNotFiniteError)

        hessian = _finite_at(evaluate, point.x, self._objective)
        if is_first and (fault := asymmetry(hessian, triangles_only=True)):
            raise ValueError(f"{name[0].upper()}{name[1:]} {fault}.")
        return hessian


class SuppliedProducts(Source):
    """The user's `hessp`."""

    is_supplied = True

    def __init__(self, hessp: UserFunction, objective: Function) -> None:
        self._function = hessp
        self._objective = objective

    def at(self, point: Point) -> Hessian:
        return _UserProducts(self._function, point.x, self._objective)


class _UserProducts(Hessian):
    def __init__(self, hessp: UserFunction, x: Array, objective: Function) -> None:
        self._objective = objective
        self.n = x.size
        self._hessp = hessp
        self._x = x

    def _dot(self, v: Array) -> Array:
        def evaluate(x: Array) -> Array:
            product = self._checked(self._hessp(x, v.copy()))
            self._x = x
            return product

        return _finite_at(evaluate, self._x, self._objective)

    def dot_each(self, vectors: Iterable[Array]) -> Iterable[Array]:
        return map(self._checked, self._hessp.each(((self._x, v.copy()) for v in vectors), self.n))

    def _checked(self, value: Any) -> Array:
        return finite_vector(value, self.n, "the value of hessp", SuppliedNotFiniteError)


def _finite_at(evaluate: Callable[[Array], _Value], x: Array, objective: Function) -> _Value:
    """Evaluate at `x` or, if that is not finite, just inside the bounds that `x` is on."""
    try:
        return evaluate(x)
    except SuppliedNotFiniteError:
        if (inside := objective.just_inside(x)) is None:
            raise
    return evaluate(inside)


class Differenced(Source):
    """Differences of the gradient or of values: a matrix if the structure is known, or products."""

    def __init__(self, objective: Function, scheme: str, structure: Structure | None) -> None:
        self._objective = objective
        self._scheme = scheme
        self._structure = structure
        self.is_dense = structure is not None and structure.products == objective.n

    def at(self, point: Point) -> Hessian:
        differences = self._objective.differences
        if differences and self.is_dense and differences.axes.size:
            matrix = differences.hessian(point.x, np.array([point.f]))
            matrix = differences.on_axes(matrix)
            precision = min(differences.precision**0.5 / 8, 1e-3)
        else:
            products = DifferenceProducts(self._objective, point, self._scheme)
            if self._structure is None:
                return products
            matrix = self._structure.recover(products.dot_each)
            precision = products.precision
        hessian = explicit(matrix)
        if isinstance(matrix, np.ndarray):
            hessian = _without_false_curvature(hessian, precision)
        hessian.precision = precision
        return hessian


class Measured(Source):
    """One dense matrix for every point."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def at(self, point: Point) -> Hessian:
        return explicit(self._matrix)


class Raised(Dense):
    """A matrix whose diagonal has been raised for the steps. Results report the `measured` one."""

    def __init__(self, measured: Explicit, increase: Array) -> None:
        super().__init__(np.asfortranarray(measured.matrix + np.diag(increase)))
        self.measured = measured


def _without_false_curvature(hessian: Explicit, precision: float) -> Explicit:
    """Raise the diagonal by the error of a dense `hessian`, if that makes it positive definite.

    An over-parameterized model has zero eigenvalues, which differencing errors make slightly
    negative. Each step would then go to the edge of the ball along those directions, for no gain.
    """
    if dense.cholesky(hessian.matrix) is not None:
        return hessian
    raised = Raised(hessian, 3 * precision * np.abs(hessian.matrix.diagonal()))
    return hessian if dense.cholesky(raised.matrix) is None else raised


def read_sparsity(pattern: Any, n: int) -> Structure:
    """Return the structure that the option `hess_sparsity` describes."""
    pattern = pattern if sparse.issparse(pattern) else np.asarray(pattern)
    if pattern.shape != (n, n) or pattern.dtype.kind not in "biuf":
        raise ValueError(
            f"hess_sparsity has shape {pattern.shape} and type {pattern.dtype}; "
            f"a ({n}, {n}) array or sparse matrix of numbers is needed."
        )
    return structure_of(sparse.csr_array(pattern, copy=True))
