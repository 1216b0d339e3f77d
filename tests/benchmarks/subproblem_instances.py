"""The random instances of Zeng and Pong's section 5."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from scipy_cubic.subproblem import Cubic, Power

CASES = ("easy", "hard 1", "hard 2")
# Their M is 1.2 ‖H‖, which is twice sigma, and their ball bounds the squared norm by 10.
TERMS = {
    "cubic": lambda norm: Cubic(0.6 * norm),
    "power": lambda norm: Power(0.6 * norm, 3.5),
    "ball": lambda norm: Power(0.6 * norm, 3, radius=math.sqrt(10)),
}


class Matrix(NamedTuple):
    H: sparse.csr_array
    lowest: float
    norm: float


def random_symmetric(n, rng, density=0.005):
    """Like MATLAB's sprandsym: normal entries at uniformly random places."""
    count = round(density * n * n / 2)
    rows, columns = rng.integers(n, size=(2, count), dtype=np.int32)
    half = sparse.csr_array((rng.standard_normal(count), (rows, columns)), shape=(n, n))
    del rows, columns
    return sparse.csr_array(half + half.T)


def random_matrix(n, seed, density=0.005):
    rng = np.random.default_rng([n, seed])
    H = random_symmetric(n, rng, density)
    start = rng.standard_normal(n)
    # An eigenvalue's error is about the square of its residual.
    lowest = eigsh(H, 1, which="SA", v0=start, ncv=40, tol=1e-9)[0][0]
    highest = eigsh(H, 1, which="LA", v0=start, tol=1e-2)[0][0]
    return Matrix(H, float(lowest), float(max(-lowest, highest)))


def gradient(matrix, term, case, seed):
    H, lowest, _ = matrix
    u = np.random.default_rng([H.shape[0], seed, CASES.index(case) + 1]).standard_normal(H.shape[0])
    if case == "easy":
        return u
    v = H @ u - lowest * u
    v *= (1.1 if case == "hard 1" else 0.9) * term.norm_at(-lowest) / np.linalg.norm(v)
    return H @ v - lowest * v
