"""A model of work that uses counts and no clocks, so that every run makes the same choices.

The unit is one stored entry of a sparse matrix-vector product, about a nanosecond. All the
constants are empirical, and only their order of magnitude matters.
"""

from .forms import Dense, Hessian, Sparse

# The interpreter's share of one Krylov iteration.
CALL = 15_000.0


def product(hessian: Hessian) -> float:
    """Return the work of one Krylov iteration: a product and a few vector operations."""
    if isinstance(hessian, Dense):
        return CALL + hessian.n**2 / 6 + 4 * hessian.n
    if isinstance(hessian, Sparse):
        return CALL + hessian.matrix.nnz + 4 * hessian.n
    return user_product(hessian.n)


def user_product(n: int) -> float:
    """Return `product` for a user's function, taken to be a few NumPy operations on vectors."""
    return 3 * CALL + 24 * n


def subspace_iteration(n: int, solve: float, product: float) -> float:
    """Return the work of adding one preconditioned vector to a small subspace."""
    return solve + 2 * product + 4 * CALL + 10 * n


def dense_factor(n: int) -> tuple[float, float]:
    """Return the work of a dense factorization and of a solve."""
    return CALL + 4 * n**2 + n**3 / 200, n**2 / 2


def band_factor(n: int, width: int) -> tuple[float, float]:
    """Return the work of a band factorization and of a solve."""
    if width <= 1:
        return CALL + 20 * n, 8 * n
    return CALL + n * (50 + 8 * width + width**2 / 12), n * (25 + width)


def sparse_factor(n: int, entries: int, front: float) -> tuple[float, float]:
    """Return the work of a fill-reducing factorization and of a solve.

    `front` stands for the size of the top separator, whose dense block dominates the fill.
    """
    return 10 * CALL + 200 * entries + front**3 / 10, 60 * n + 10 * entries + 2 * front**2
