"""The limited-memory BFGS matrix of a run's last few steps."""

import math

import numpy as np

from .forms import LowRank
from .vectors import Array, dot, norm


class Secants:
    """The last `capacity` steps that met positive curvature, with their changes of gradient."""

    def __init__(self, n: int, capacity: int) -> None:
        # Steps are in the even rows and changes of the gradient in the odd ones, as a ring.
        self._pairs = np.empty((2 * capacity, n))
        self._gram = np.empty((2 * capacity, 2 * capacity))
        self.n, self._capacity, self.count = n, capacity, 0

    def add(self, s: Array, y: Array) -> None:
        length = norm(s)
        if not 1e-10 * length * norm(y) < dot(s, y) < math.inf:
            return
        slot = 2 * (self.count % self._capacity)
        self.count += 1
        size = 2 * min(self.count, self._capacity)
        self._pairs[slot], self._pairs[slot + 1] = s / length, y / length
        for row in slot, slot + 1:
            products = self._pairs[:size].dot(self._pairs[row])
            self._gram[row, :size] = self._gram[:size, row] = products

    def matrix(self, first_scale: float = 1.0) -> LowRank:
        """Return equation 3.5 of Byrd, Nocedal and Schnabel (1994), with S left unscaled.

        Before the first step it is `first_scale` times the identity.
        """
        count = min(self.count, self._capacity)
        if not count:
            return LowRank(first_scale, np.zeros((1, self.n)), np.eye(1), np.zeros((1, 1)))
        gram = self._gram[: 2 * count, : 2 * count]
        age = (self.count - 1 - np.arange(count)) % self._capacity
        newest = 2 * int(age.argmin())
        scale = gram[newest + 1, newest + 1] / gram[newest, newest + 1]
        crossed = gram[::2, 1::2]
        middle = np.zeros_like(gram)
        middle[::2, ::2] = gram[::2, ::2] / scale
        middle[::2, 1::2] = np.where(age[:, None] < age, crossed, 0.0) / scale
        middle[1::2, ::2] = middle[::2, 1::2].T
        middle[1::2, 1::2] = -np.diag(crossed.diagonal())
        return LowRank(float(scale), self._pairs[: 2 * count], middle, gram)
