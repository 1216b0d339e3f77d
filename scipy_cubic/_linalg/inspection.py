"""Draw conclusions from inexact products: where they are nonzero, and whether a matrix fits them.

Every test is relative to the size of its own row, so that large rows do not hide small ones.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from .structure import Probe
from .vectors import Array, dot, norm

# Empirical: how far the error in one of many rows may exceed the typical error.
_NOISE_MARGIN = 100.0
# Exact products lose some digits to cancellation, and no Newton step needs more than this.
_TIGHTEST_TOLERANCE = 1e-11
_LOOSEST_TOLERANCE = 1e-2
_RANDOM_SAMPLES = 4


class Inspector:
    """Questions about the matrix behind `probe`, whose relative error is about `precision`.

    Attributes
    ----------
    asymmetry
        The relative error that a failed test has shown, as of a `jac` that is no true gradient.
    """

    def __init__(self, probe: Probe, n: int, precision: float, rng: np.random.Generator) -> None:
        self.probe = probe
        self.n = n
        self.rng = rng
        self.asymmetry = 0.0
        self._negligible = min(_NOISE_MARGIN * precision, _LOOSEST_TOLERANCE / 3)
        self._tolerance = min(max(10 * self._negligible, _TIGHTEST_TOLERANCE), _LOOSEST_TOLERANCE)

    def supports(self, vectors: Iterable[Array]) -> Iterator[Array]:
        """Yield the indices at which the product with each vector is nonzero."""
        for answer in self.probe(vectors):
            nonzero = answer != 0
            # A row that ignores a variable normally gives an exact zero, even in a gradient
            # difference. Where that is so, a threshold could only lose small entries.
            if 2 * np.count_nonzero(nonzero) > self.n:
                nonzero = abs(answer) > self._negligible * self._row_sizes
            yield np.flatnonzero(nonzero)

    def wrong_rows(self, matrix: sparse.csr_array | Array) -> Array:
        """Return the rows in which `matrix` disagrees with a random product."""
        vector = self._random_vector()
        (answer,) = self.probe([vector.copy()])
        errors = abs(matrix @ vector - answer)
        sizes = self._absolute_row_sums(matrix)
        wrong = np.flatnonzero(errors > self._tolerance * sizes)
        # A row whose terms cancel is noisier than its size suggests. Errors that are small for
        # the matrix as a whole may be of that kind, so the noise is measured before they count.
        if wrong.size and errors.max() <= math.sqrt(self._tolerance) * sizes.max():
            noise = self._noise(vector, answer, sizes)
            wrong = wrong[errors[wrong] > _NOISE_MARGIN * noise[wrong]]
        return wrong

    def _absolute_row_sums(self, matrix: sparse.csr_array | Array) -> Array:
        if isinstance(matrix, np.ndarray):
            return abs(matrix).sum(axis=1)
        # No row is empty, since the diagonal is always stored.
        return np.add.reduceat(abs(matrix.data), matrix.indptr[:-1])

    def _noise(self, vector: Array, answer: Array, sizes: Array) -> Array:
        """Measure how far the products are from linear and symmetric, in rows of these `sizes`."""
        # A small entry here would understate the noise of its rows.
        other = np.copysign(1.0, self._random_vector())
        angles = self.rng.uniform(0, 2 * math.pi, _RANDOM_SAMPLES).tolist()
        weights = [(math.cos(angle), math.sin(angle)) for angle in angles]
        (other_answer,) = self.probe([other.copy()])
        mixed_answers = self.probe(a * vector + b * other for a, b in weights)
        self.asymmetry = abs(dot(vector, other_answer) - dot(other, answer)) / (norm(sizes) or 1.0)
        return self.asymmetry * sizes + self._envelope(
            mixed - a * answer - b * other_answer
            for mixed, (a, b) in zip(mixed_answers, weights, strict=True)
        )

    @cached_property
    def _row_sizes(self) -> Array:
        return self._envelope(self.probe(self._random_vector() for _ in range(_RANDOM_SAMPLES)))

    def _envelope(self, vectors: Iterable[Array]) -> Array:
        envelope = np.zeros(self.n)
        for vector in vectors:
            np.maximum(envelope, abs(vector), out=envelope)
        return envelope

    def _random_vector(self) -> Array:
        return self.rng.uniform(-1.0, 1.0, self.n)
