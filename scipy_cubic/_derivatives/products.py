"""Hessian products from differences of the gradient, taken inside the box."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from .._linalg.convert import NotFiniteError
from .._linalg.forms import Hessian
from .._linalg.vectors import EPS, Array, all_finite, largest
from .objective import Function
from .point import Point
from .stencil import hessian_intervals


class DifferenceProducts(Hessian):
    """The Hessian at `point`. Its rows and columns are zero for variables marked `is_fixed`.

    `stretch` multiplies the difference step, and reverses it if negative.
    """

    def __init__(
        self, objective: Function, point: Point, scheme: str = "2-point", stretch: float = 1.0
    ) -> None:
        self.n, self._objective, self._point, self._scheme = objective.n, objective, point, scheme
        error = objective.gradient_precision
        relative = {"2-point": error ** (1 / 2), "3-point": error ** (1 / 3), "cs": 1e-20}[scheme]
        self.precision = EPS if scheme == "cs" else error / relative
        self.is_fixed = np.zeros(self.n, bool) if objective.box is None else objective.box.is_fixed
        self._sign = np.sign(stretch)
        reach = hessian_intervals(point.x, objective.scale, objective.box, abs(stretch) * relative)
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
        length = self._sign / (largest(v * self._inverse_reach) or 1.0)
        step = length * v
        if self._scheme == "cs":
            return [(x + 1j * step, -1j / length)]
        parts = [(step, length)]
        if box is not None:
            fits = (box.lower - x <= 2 * step) & (2 * step <= box.upper - x)
            split = (np.where(fits, step, 0.0), length), (np.where(fits, 0.0, -step), -length)
            parts = [part for part in split if part[0].any()] or parts
        if self._scheme == "2-point":
            rule = [(1.0, 1.0)]
        else:
            rule = [(1.0, 0.5), (-1.0, -0.5)] if box is None else [(1.0, 2.0), (2.0, -0.5)]
        return [
            (x + place * move if box is None else box.clip(x + place * move), weight / size)
            for move, size in parts
            for place, weight in rule
        ]
