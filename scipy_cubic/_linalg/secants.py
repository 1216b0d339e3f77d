"""The limited-memory BFGS matrix of a run's last few steps (Byrd, Nocedal and Schnabel, 1994)."""

from collections.abc import Iterable

import numpy as np

from .forms import LowRank
from .vectors import Array, add_multiple, dot, norm


class Secants:
    """The last `capacity` steps s with ``sᵀy > 0``, and their changes of gradient y.

    Attributes
    ----------
    initial_scale
        The γ of the matrix γI that the inverse is updated from: ``sᵀy / yᵀy`` for the last pair.
    """

    def __init__(self, n: int, capacity: int) -> None:
        # Steps are in the even rows and changes of the gradient in the odd ones, as a ring. All
        # have unit length, which keeps the units of f out of the small matrices.
        self._ring = np.empty((2 * capacity, n))
        # R⁻¹ and YᵀY of the compact form, where ``R[i, j] = s_iᵀy_j`` if pair i is not newer than
        # pair j, and is zero otherwise.
        self._small = np.zeros((2, capacity, capacity))
        # For each pair, the cosine between s and y, and ‖y‖ / ‖s‖.
        self._cosines, self._norm_ratios = np.empty((2, capacity))
        self.n = n
        self._capacity = capacity
        self.count = 0
        self.initial_scale = 1.0
        # The pairs that `copies` has handed out, by their number.
        self._copies: dict[int, tuple[Array, Array]] = {}

    def add(self, s: Array, y: Array) -> None:
        length = norm(s)
        size = norm(y)
        if not (length and 1e-300 < size / length < 1e300):
            return
        s = s / length
        y = y / size
        if not (cosine := dot(s, y)) > 1e-10:
            return
        slot = self.count % self._capacity
        self.count += 1
        k = min(self.count, self._capacity)
        self._pairs = pairs = self._ring[: 2 * k]
        self._inverse, self._gram = inverse, gram = self._small[:, :k, :k]
        pairs[2 * slot] = s
        pairs[2 * slot + 1] = y
        products = pairs.dot(y)
        gram[slot] = gram[:, slot] = products[1::2]
        # R is triangular, so dropping the oldest pair only deletes its row and column of R⁻¹. The
        # new pair then adds one column.
        inverse[slot] = inverse[:, slot] = 0.0
        inverse[:, slot] = inverse.dot(products[::2]) / -cosine
        inverse[slot, slot] = 1 / cosine
        self._cosines[slot] = cosine
        self._norm_ratios[slot] = size / length
        self.initial_scale = cosine * length / size
        self._middle = self.initial_scale * gram
        self._middle.ravel()[:: k + 1] += self._cosines[:k] / self._norm_ratios[:k]

    def copies(self) -> tuple[tuple[Array, Array], ...]:
        """Return the pairs, oldest first. Each is copied once, however often it is asked for."""
        numbers = range(max(self.count - self._capacity, 0), self.count)
        self._copies = {k: self._copies.get(k) or self._pair(k % self._capacity) for k in numbers}
        return tuple(self._copies.values())

    def _pair(self, slot: int) -> tuple[Array, Array]:
        return self._ring[2 * slot].copy(), self._norm_ratios[slot] * self._ring[2 * slot + 1]

    def extend(self, pairs: Iterable[tuple[Array, Array]], factors: Array | float) -> None:
        """Add `pairs`, from variables that these `factors` turn into the present ones."""
        for s, y in pairs:
            self.add(s * factors, y / factors)

    def solve(self, v: Array) -> Array:
        """Return the product with the inverse, once there is a step."""
        weights = self._pairs.dot(v)
        p = self._inverse.dot(weights[::2])
        weights[::2] = (self._middle.dot(p) - self.initial_scale * weights[1::2]).dot(self._inverse)
        weights[1::2] = -self.initial_scale * p
        result = weights.dot(self._pairs)
        add_multiple(v, result, self.n, self.initial_scale)
        return result

    def inverse(self) -> Array:
        if not self.count:
            return np.eye(self.n)
        steps = self._inverse @ self._pairs[::2]
        half = steps.T @ (self._middle @ steps / 2 - self.initial_scale * self._pairs[1::2])
        half.ravel()[:: self.n + 1] += self.initial_scale / 2
        return half + half.T

    def matrix(self, first_scale: float = 1.0) -> LowRank:
        """Return the compact form, or `first_scale` times the identity before the first step."""
        if not self.count:
            return LowRank(first_scale, np.zeros((1, self.n)), np.eye(1))
        gram = self._pairs @ self._pairs.T
        k = len(self._gram)
        age = (self.count - 1 - np.arange(k)) % self._capacity
        middle = np.zeros_like(gram)
        middle[::2, ::2] = gram[::2, ::2] * self.initial_scale
        middle[::2, 1::2] = np.where(age[:, None] < age, gram[::2, 1::2], 0.0) * self.initial_scale
        middle[1::2, ::2] = middle[::2, 1::2].T
        middle[1::2, 1::2] = -np.diag(self._cosines[:k] / self._norm_ratios[:k])
        return LowRank(1 / self.initial_scale, self._pairs, middle)
