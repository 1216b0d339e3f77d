"""Symmetric matrices of known structure, and a probe that counts its products."""

import numpy as np
from scipy import sparse


class CountingProbe:
    """Products with `matrix`, with an error of `noise` times the size of each row."""

    def __init__(self, matrix, noise=0.0):
        self.matrix, self.products = matrix, 0
        self._noise = noise * (abs(matrix) @ np.ones(matrix.shape[0])) if noise else None
        self._rng = np.random.default_rng(1)

    def __call__(self, vectors):
        for vector in vectors:
            self.products += 1
            answer = self.matrix @ vector
            if self._noise is not None:
                answer += self._noise * self._rng.uniform(-1, 1, answer.size)
            yield answer


def with_entries(n, rows, columns, seed=0):
    """Random values at the given places, at their mirror images and on the diagonal."""
    rng = np.random.default_rng(seed)
    rows, columns = np.r_[rows, :n].astype(int), np.r_[columns, :n].astype(int)
    values = rng.uniform(0.5, 1.5, rows.size) * rng.choice([-1, 1], rows.size)
    half = sparse.csr_array((values, (rows, columns)), shape=(n, n))
    return half + half.T


def diagonals(n, offsets):
    rows = np.concatenate([np.arange(n - offset) for offset in offsets])
    columns = np.concatenate([np.arange(offset, n) for offset in offsets])
    return with_entries(n, rows, columns)


def band(n, width):
    return diagonals(n, range(width + 1))


def grid(side):
    """The nine-point stencil."""
    return with_entries(side**2, *sparse.kron(band(side, 1), band(side, 1), "csr").nonzero())


def blocks(n, size):
    return with_entries(n, *sparse.kron(band(n // size, 0), np.ones((size, size))).nonzero())


def dense_rows(n, rows):
    return with_entries(n, np.repeat(rows, n), np.tile(np.arange(n), len(rows)))


def scattered(n, pairs, seed=0):
    return with_entries(n, *np.random.default_rng(seed).integers(n, size=(2, pairs)), seed)


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


def scaled(matrix, scales):
    scaling = sparse.dia_array((scales[None], [0]), shape=matrix.shape)
    return sparse.csr_array(scaling @ matrix @ scaling)


def row_error(found, expected):
    """The largest error of a row, relative to the size of that row."""
    ones = np.ones(expected.shape[0])
    return np.max((abs(found - expected) @ ones) / (abs(expected) @ ones))
