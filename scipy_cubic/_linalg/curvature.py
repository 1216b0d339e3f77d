"""Find a direction of negative curvature, or evidence that there is none, and any flat one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .cholesky import Factorizer
from .forms import Dense, Explicit, Hessian
from .lanczos import Lanczos
from .vectors import Array, LinearMap, dot, generic_direction, largest, norm

# Empirical: curvatures below this share of the largest are flat.
FLAT = 1e-4


class Effort(NamedTuple):
    """The limit on the products of a search for negative curvature.

    It is `usual`, or `most` while the lowest Ritz value is heading below zero. If `is_default`, the
    user did not choose it, and a short run may lower it.
    """

    usual: int
    most: int
    is_default: bool = False


class Lowest(NamedTuple):
    """A direction of `negative` curvature or, if none was found, any that is `flat`."""

    negative: Array | None = None
    flat: Array | None = None

    def mapped(self, function: LinearMap) -> "Lowest":
        return Lowest._make(None if each is None else function(each) for each in self)


def by_lanczos(
    hessian: Hessian,
    noise: float,
    effort: Effort,
    start: Array,
    has_better: Callable[[], bool] = bool,
) -> Lowest:
    """Look for a direction whose curvature is below ``-noise * ‖H‖``, with this `effort`.

    From a random start, k steps miss an eigenvalue below ``-e * ‖H‖`` with probability at most
    ``1.65 sqrt(n) exp(-sqrt(e / 2) (2k - 1))`` (Kuczyński and Woźniakowski, 1992). The lowest
    Ritz value's error falls about like 1 / k², so a value that itself falls faster is taken to be
    closing in on a negative eigenvalue. If the search promises to be long, it asks once whether
    the caller `has_better` means, and then ends.
    """
    lanczos = Lanczos(hessian.dot, start)
    previous = math.inf
    while True:
        limit = effort.usual if lanczos.size < effort.usual else effort.most
        lanczos.advance(min(max(lanczos.size, 8), limit - lanczos.size))
        value, coordinates = lanczos.lowest_ritz_pair()
        size = max(*map(abs, lanczos.diagonal), *lanczos.off_diagonal)
        if value < -noise * size:
            return Lowest(lanczos.expand(coordinates))
        # This bounds the start's squared component along eigenvectors of negative curvature. A
        # random start has about 1 / n along each, so a far smaller bound shows that there is none.
        weight = lanczos.weight_below()(0.0) if value > 0 else 1.0
        is_settled = weight < 1e-10 / hessian.n
        if previous == math.inf and weight > 1e-4 and not lanczos.exhausted and has_better():
            return Lowest()
        trend = value * lanczos.size**2
        is_closing_in = trend < previous and value > noise * size
        is_spent = lanczos.size >= (effort.most if is_closing_in else effort.usual)
        if is_settled or is_spent or lanczos.exhausted:
            return Lowest(flat=lanczos.expand(coordinates) if value < FLAT * size else None)
        previous = trend


def by_factorization(
    hessian: Explicit, noise: float, factorizer: Factorizer, start: Callable[[], Array]
) -> Lowest:
    """Find a direction of negative curvature, unless a Cholesky factor proves there is none.

    The matrix is equilibrated first, so that `noise` is relative to each variable's own scale.
    """
    # The usual case, in which scaling would make no difference.
    if isinstance(hessian, Dense) and (solve := factorizer.factorize(hessian, 0.0)):
        return _flat(hessian, solve, 1.0)
    scaled, scale = _equilibrated(hessian)
    if solve := factorizer.factorize(scaled, noise):
        return _flat(hessian, solve, scale)
    if isinstance(scaled, Dense):
        values, vectors = np.linalg.eigh(scaled.matrix, "U")
        # Take a random combination of the most negative eigenvectors. At a symmetric maximum, one
        # step then leaves along all of them, where a single eigenvector would lead to the next
        # saddle point.
        steepest = vectors[:, values <= values[0] / 2]
        return Lowest(scale * (steepest @ (start() @ steepest)) if values[0] < 0 else None)
    shift = max(10 * noise, 1e-6)
    # No equilibrated entry exceeds 1e8, so by Gershgorin's theorem this ends with a factor.
    while (solve := factorizer.factorize(scaled, shift)) is None and shift < 1e9 * hessian.n:
        shift *= 10
    return Lowest(solve and scale * by_inverse_iteration(solve, start()))


def _flat(hessian: Explicit, solve: LinearMap, scale: Array | float) -> Lowest:
    """Take two steps of inverse iteration, with a solver for the Hessian in this `scale`."""
    start = v = generic_direction(hessian.n)
    for _ in range(2):
        v = scale * solve(scale * v)
        v /= norm(v)
    is_flat = dot(v, hessian.dot(v)) < FLAT * largest(hessian.dot(start))
    return Lowest(flat=v if is_flat else None)


def by_inverse_iteration(solve: LinearMap, start: Array) -> Array:
    """Return the lowest eigenvector of an indefinite H, from solves with ``H + shift * I``.

    The shift must be at most a modest multiple of minus the lowest eigenvalue. That eigenvalue is
    then well separated in the inverse, and a few Lanczos steps find its vector.
    """
    lanczos = Lanczos(lambda v: -solve(v), start)
    lanczos.advance(20)
    return lanczos.expand(lanczos.lowest_ritz_pair()[1])


def _equilibrated(hessian: Explicit) -> tuple[Explicit, Array]:
    """Return ``D H D``, whose diagonal is at most 1 in size, and the diagonal of D."""
    matrix = hessian.matrix
    if isinstance(hessian, Dense):
        rows = np.abs(matrix).max(axis=0)
    else:
        rows = abs(matrix).max(axis=1).toarray().ravel()
    # The diagonal undoes a scaling of the variables. The floor guards a diagonal that is zero.
    sizes = np.maximum(np.abs(matrix.diagonal()), 1e-8 * rows)
    scale = 1 / np.sqrt(np.where(sizes > 1e-300, sizes, 1.0))
    scaled = hessian.scaled(scale)
    assert isinstance(scaled, Explicit)
    return scaled, scale
