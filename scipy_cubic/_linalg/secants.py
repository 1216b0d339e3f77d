"""The limited-memory BFGS matrix of a run's last few steps."""

import numpy as np

from .forms import LowRank
from .vectors import Array, dot, norm


class Secants:
    """The last `capacity` steps that met positive curvature, with their changes of gradient."""

    def __init__(self, n: int, capacity: int) -> None:
        # Steps are in the even rows and changes of the gradient in the odd ones, as a ring. All
        # have unit length, which keeps the units of f out of the small matrices.
        self._pairs = np.empty((2 * capacity, n))
        self._gram = np.empty((2 * capacity, 2 * capacity))
        self._stiffness = np.empty(capacity)
        self.n, self._capacity, self.count = n, capacity, 0

    def add(self, s: Array, y: Array) -> None:
        length, size = norm(s), norm(y)
        if not (length and 1e-300 < size / length < 1e300):
            return
        s, y = s / length, y / size
        if not dot(s, y) > 1e-10:
            return
        slot = self.count % self._capacity
        self.count += 1
        rows = 2 * min(self.count, self._capacity)
        self._pairs[2 * slot], self._pairs[2 * slot + 1] = s, y
        self._stiffness[slot] = size / length
        for row in 2 * slot, 2 * slot + 1:
            products = self._pairs[:rows].dot(self._pairs[row])
            self._gram[row, :rows] = self._gram[:rows, row] = products

    def matrix(self, first_scale: float = 1.0) -> LowRank:
        """Return equation 3.5 of Byrd, Nocedal and Schnabel (1994), for rows of unit length.

        Before the first step it is `first_scale` times the identity.
        """
        count = min(self.count, self._capacity)
        if not count:
            return LowRank(first_scale, np.zeros((1, self.n)), np.eye(1), np.zeros((1, 1)))
        gram = self._gram[: 2 * count, : 2 * count]
        age = (self.count - 1 - np.arange(count)) % self._capacity
        cosines, newest = gram[::2, 1::2], int(age.argmin())
        scale = self._stiffness[newest] / cosines[newest, newest]
        middle = np.zeros_like(gram)
        middle[::2, ::2] = gram[::2, ::2] / scale
        middle[::2, 1::2] = np.where(age[:, None] < age, cosines, 0.0) / scale
        middle[1::2, ::2] = middle[::2, 1::2].T
        middle[1::2, 1::2] = -np.diag(cosines.diagonal() / self._stiffness[:count])
        return LowRank(float(scale), self._pairs[: 2 * count], middle, gram)
