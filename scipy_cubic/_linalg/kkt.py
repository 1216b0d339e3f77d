"""The KKT system of a quadratic under linear rows, which SQP and the interior method share.

::

    [ H + diag(a)     Aᵀ    ] [u]
    [      A      -diag(b)  ] [v] = right

H and the rows of A are scaled to norms of about 1. No b is below `DUAL_REGULARIZATION`, which makes
the system solvable when rows are redundant (Wright, 1998).
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, lapack, qr
from scipy.sparse.linalg import lsqr

from . import cholmod
from .assembly import Assembly
from .backends import LDL, SuperLDL
from .cholesky import Factorizer
from .condensed import Condensed
from .forms import (
    Explicit,
    Hessian,
    LowRank,
    Sparse,
    absolute,
    explicit,
    scaled_entries,
    with_entries,
)
from .vectors import (
    Array,
    Breakdown,
    LinearMap,
    add_multiple,
    dot,
    generic_direction,
    largest,
    norm,
)

DUAL_REGULARIZATION = 1e-13
# Empirical: LAPACK is the faster up to this order, and from this share of entries on.
_DENSE_ORDER, _DENSE_SHARE = 150, 0.1
# Eliminating a row with b above this loses few enough digits for refinement to restore them.
_SOFT = 1e-4
# The static pivots: the first, and their range.
_PIVOT, _LEAST_PIVOT, _GREATEST_PIVOT = 1e-11, 1e-15, 1e-7
# With pivots of √eps, the rounding errors of a factor are too small to change its inertia.
_SAFE_PIVOT = 1e-8
_MAX_REFINEMENTS = 10
_CG_ACCURACY = 1e-6
_HAS_DSYTRS = hasattr(lapack, "dsytrs")  # From SciPy 1.15 on.


class KKT:
    """Makes the systems of one run, which share their pattern's analysis and their `pivot`."""

    def __init__(self, factorizer: Factorizer) -> None:
        self.factorizer = factorizer
        self.pivot = _PIVOT
        # For SQP: the power of two that last made a model convex, and whether that is still needed.
        self.shift_exponent, self.was_shifted = -3, False
        self._assembly: Assembly | None = None

    def doubt_inertia(self, shift: float) -> bool:
        """Raise the pivot, if its rounding errors may be why `shift` left the inertia wrong.

        Those errors are about eps over the pivot. Return whether the pivot was raised.
        """
        is_in_doubt = self.pivot < _SAFE_PIVOT and shift * self.pivot < 1e-14
        if is_in_doubt:
            self.pivot = _SAFE_PIVOT
        return is_in_doubt

    def system(self, hessian: Hessian, jacobian: Any, scale: Array) -> "System":
        """Return the system with rows and columns times `scale`, in which a zero drops one."""
        (m, n), size = jacobian.shape, scale.size
        if isinstance(hessian, LowRank) and isinstance(jacobian, np.ndarray) and m <= n:
            return _Bordered(self, hessian, jacobian, scale)
        if not isinstance(hessian, Explicit):
            return _Iterative(self, hessian, jacobian, scale)
        stored = sum(each.size for each in hessian.terms)
        is_full = stored + 2 * jacobian.size > _DENSE_SHARE * size * size
        # Of many more rows than variables, most are inactive and so are eliminated.
        if size <= _DENSE_ORDER or is_full or stored > n * n / 2:
            rows = scaled_entries(scale[n:], jacobian, scale[:n])
            return _Dense(self, scaled_entries(scale[:n], hessian.toarray(), scale[:n]), rows)
        self._assembly = assembly = self._assembly or Assembly(m + n)
        terms = hessian.terms if isinstance(hessian, Sparse) else [sparse.csr_array(hessian.matrix)]
        entries = assembly.entries(
            terms, jacobian if sparse.issparse(jacobian) else sparse.csr_array(jacobian)
        )
        entries *= scale.take(assembly.rows) * scale.take(assembly.columns)
        return _Sparse(self, assembly, entries, n)


class System(ABC):
    def __init__(self, owner: KKT, n: int) -> None:
        self._owner, self._n = owner, n

    def factorize(self, a: Array, b: Array) -> bool:
        """Return False if the inertia shows that the quadratic is not convex on the rows."""
        self._owner.factorizer.count += 1
        try:
            return self._factorize(a, np.maximum(b, DUAL_REGULARIZATION))
        except MemoryError:
            raise Breakdown("The KKT system's factor does not fit in memory.") from None

    @abstractmethod
    def _factorize(self, a: Array, b: Array) -> bool: ...

    @abstractmethod
    def solve(self, right: Array, tolerance: float) -> Array | None:
        """Aim at a residual of norm `tolerance`. Return None if it turns out not to be convex."""


class _Factorized(System):
    _inverse: LinearMap

    @abstractmethod
    def dot(self, z: Array) -> Array: ...

    def solve(self, right: Array, tolerance: float) -> Array | None:
        return self._refined(right, tolerance)[0]

    def _refined(self, right: Array, tolerance: float) -> tuple[Array, Array | None]:
        """Refine by GCR (Eisenstat, Elman and Schultz, 1983). Return any residual that is left."""
        z, size = self._inverse(right), right.size
        if tolerance == math.inf:
            return z, None
        residual, basis = right - self.dot(z), list[tuple[Array, Array]]()
        rounding = 4e-16 * (norm(right) + norm(z))
        if rounding > 1e-2 * norm(right):  # An unstable factor has blown z up beyond repair.
            return z, residual
        tolerance, errors = max(tolerance, rounding), [math.inf] * 2
        while (error := norm(residual)) > tolerance:
            if len(basis) == _MAX_REFINEMENTS or not error < errors[-2] / 2:
                return z, residual
            image = self.dot(direction := self._inverse(residual))
            for earlier, its_image in basis:
                overlap = dot(image, its_image)
                add_multiple(earlier, direction, size, -overlap)
                add_multiple(its_image, image, size, -overlap)
            if not 0 < (length := norm(image)) < math.inf:
                return z, residual
            basis.append((direction := direction / length, image := image / length))
            add_multiple(direction, z, size, dot(image, residual))
            add_multiple(image, residual, size, -dot(image, residual))
            errors.append(error)
        return z, None


class _Dense(_Factorized):
    """Bunch and Kaufman's factorization, of what is left when the soft rows are eliminated."""

    def __init__(self, owner: KKT, hessian: Array, rows: Any) -> None:
        super().__init__(owner, len(hessian))
        self._hessian, self._rows, self._columns = hessian, rows, rows.T

    def dot(self, z: Array) -> Array:
        u, v = z[: self._n], z[self._n :]
        top = self._hessian @ u + self._a * u + self._columns @ v
        return np.concatenate([top, self._rows @ u - self._b * v])

    def _factorize(self, a: Array, b: Array) -> bool:
        n, rows, self._a, self._b = self._n, self._rows, a, b
        is_soft = (b >= _SOFT) & (b.size > n / 4)
        hard, weights, top = np.flatnonzero(~is_soft), is_soft / b, self._hessian
        if is_soft.any():
            # The product of an array with its own transpose takes half the work.
            soft = scaled_entries(np.sqrt(weights[is_soft]), rows[is_soft], np.ones(n))
            top = top + soft.T @ soft
        kept = rows[hard].toarray() if sparse.issparse(rows) else rows[hard]
        if (solve := dense_saddle(top, kept, a, b[hard])) is None:
            return False

        def inverse(right: Array) -> Array:
            soft = weights * right[n:]
            found = solve(np.concatenate([right[:n] + self._columns @ soft, right[n:][hard]]))
            v = weights * (rows @ found[:n]) - soft
            v[hard] = found[n:]
            return np.concatenate([found[:n], v])

        self._inverse = inverse if hard.size < b.size else solve
        return True


def dense_saddle(hessian: Array, rows: Array, a: Any, b: Any) -> LinearMap | None:
    """Return a solver for the system of these arrays, if its inertia is right."""
    n, size = len(hessian), len(hessian) + len(rows)
    if len(rows) > 2 * n > 0:
        return _compressed_saddle(hessian, rows, a, np.broadcast_to(b, len(rows)))
    matrix = np.zeros((size, size), order="F")
    matrix[:n, :n], matrix[n:, :n] = hessian, rows
    diagonal = matrix.ravel("K")[:: size + 1]
    diagonal[:n] += a
    diagonal[n:] = -b
    factor, pivots, info = lapack.dsytrf(matrix, 1, 64 * size, _HAS_DSYTRS)
    # Each block of order 2 has one eigenvalue of either sign.
    singles = factor.diagonal()[pivots > 0]
    if info or np.count_nonzero(singles > 0) + (size - singles.size) // 2 != n:
        return None
    if _HAS_DSYTRS:
        return lambda right: lapack.dsytrs(factor, pivots, right, 1)[0]
    matrix[:n, n:] = rows.T
    factor, pivots, _ = lapack.dgetrf(matrix, 1)
    return lambda right: lapack.dgetrs(factor, pivots, right)[0]


def _compressed_saddle(hessian: Array, rows: Array, a: Array, b: Array) -> LinearMap | None:
    """Do as `dense_saddle` does, for many more rows than variables, in time linear in their number.

    With ``rows / √b = Q R``, the n rows of R with a b of 1 act on u as all the rows do. Forming
    ``Rᵀ R`` instead would round the Hessian away.
    """
    n, roots = len(hessian), np.sqrt(b)
    basis, triangle = qr(rows / roots[:, None], mode="economic", check_finite=False)
    lengths = np.maximum(np.linalg.norm(triangle, axis=1), 1.0)
    if (solve := dense_saddle(hessian, triangle / lengths[:, None], a, lengths**-2)) is None:
        return None

    def inverse(right: Array) -> Array:
        bottom = right[n:] / roots
        projected = bottom @ basis
        found = solve(np.concatenate([right[:n], projected / lengths]))
        v = (basis @ (found[n:] / lengths + projected) - bottom) / roots
        return np.concatenate([found[:n], v])

    return inverse


class _Bordered(_Factorized):
    """Dense rows and a Hessian ``D - Wᵀ M⁻¹ W``, whose few rows W join them as a border B.

    Eliminating u leaves the small matrix ``B D⁻¹ Bᵀ + diag(b, -M)``, so the cost is linear in n.
    """

    def __init__(self, owner: KKT, hessian: LowRank, jacobian: Array, scale: Array) -> None:
        super().__init__(owner, n := hessian.n)
        self._border = np.concatenate([jacobian * scale[n:, None], hessian.rows]) * scale[:n]
        self._rows, self._low = np.split(self._border, [len(jacobian)])
        self._hessian = LowRank(hessian.diagonal * scale[:n] ** 2, self._low, hessian.middle)

    def dot(self, z: Array) -> Array:
        u, v = z[: self._n], z[self._n :]
        top = self._hessian.dot(u) + self._a * u + v @ self._rows
        return np.concatenate([top, self._rows @ u - self._b * v])

    def _factorize(self, a: Array, b: Array) -> bool:
        n, m, border, self._a, self._b = self._n, b.size, self._border, a, b
        compliance = 1 / (self._hessian.diagonal + a)
        schur = border * compliance @ border.T + block_diag(np.diag(b), -self._hessian.middle)
        factor, pivots, info = lapack.dgetrf(schur)

        def inverse(right: Array) -> Array:
            bottom = border @ (compliance * right[:n])
            bottom[:m] -= right[n:]
            z = lapack.dgetrs(factor, pivots, bottom)[0]
            return np.concatenate([compliance * (right[:n] - z @ border), z[:m]])

        self._inverse = inverse
        return not info


class _Sparse(_Factorized):
    """Static pivots make the matrix quasi-definite, so any order will do (Vanderbei, 1995)."""

    def __init__(self, owner: KKT, assembly: Assembly, entries: Array, n: int) -> None:
        super().__init__(owner, n)
        self._assembly, self._matrix = assembly, with_entries(assembly.pattern, entries)
        self._places, self._diagonal = assembly.diagonal, entries.take(assembly.diagonal[:n])

    def dot(self, z: Array) -> Array:
        return self._matrix @ z

    def solve(self, right: Array, tolerance: float) -> Array | None:
        """Small pivots make the factor unstable, and large ones bias it. The residual chooses."""
        owner, (z, residual) = self._owner, self._refined(right, tolerance)
        if residual is None:
            return z
        first = self._inverse(right)
        bias = self._added * first
        if norm(right - self.dot(first) - bias) < 0.1 * norm(bias):
            if norm(residual) > 10 * tolerance:
                owner.pivot = max(self._pivot / 30, _LEAST_PIVOT)
            return z
        owner.pivot = min(self._pivot * 30, _GREATEST_PIVOT)
        if norm(residual) < 1e-4 * norm(right) or owner.pivot == self._pivot:
            return z
        return self.solve(right, tolerance) if self.factorize(*self._shifts) else None

    def _factorize(self, a: Array, b: Array) -> bool:
        entries, self._pivot, self._shifts = self._matrix.data, self._owner.pivot, (a, b)
        self._added = np.repeat([self._pivot, -self._pivot], [a.size, b.size])
        diagonal = np.concatenate([self._diagonal + a, -b])
        entries[self._places] = diagonal + self._added
        backend = self._assembly.once_per_pattern(_Backend)
        inverse = backend.factorize(self._matrix, self._n)
        entries[self._places] = diagonal
        if inverse is not None:
            self._inverse = inverse
        return inverse is not None


class _Backend:
    """LDLᵀ for one pattern, until its first factor shows that the condensed form is the faster."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        self._ldl: LDL = (
            cholmod.CholmodLDL(pattern) if cholmod.is_available() else SuperLDL(pattern)
        )
        self._condensed: Condensed | None = None
        self._is_settled = False

    def factorize(self, matrix: sparse.csr_array, n: int) -> LinearMap | None:
        """Return a solver, if exactly `n` eigenvalues are positive."""
        if self._condensed is not None:
            inverse = self._condensed.factorize(matrix)
            # The dense rows may yet hold the directions of negative curvature.
            if inverse is not None or not self._condensed.dense.size:
                return inverse
        if (found := self._ldl.factorize(matrix.data)) is None:
            return None
        if not self._is_settled and isinstance(self._ldl, cholmod.CholmodLDL):
            self._is_settled = True
            self._condensed = Condensed.if_faster(matrix, n, self._ldl.column_lengths())
        return found[0] if np.count_nonzero(found[1] > 0) == n else None


class _Iterative(System):
    """Conjugate gradients with a constraint preconditioner (Gould, Hribar and Nocedal, 2001).

    That is the same system with a multiple of the identity for H.
    """

    def __init__(self, owner: KKT, hessian: Hessian, jacobian: Any, scale: Array) -> None:
        super().__init__(owner, n := hessian.n)
        self._hessian = hessian.scaled(scale[:n])
        self._columns = scaled_entries(scale[n:], jacobian, scale[:n]).T
        probe = generic_direction(n)
        self._size = max(norm(self._hessian.dot(probe)) / norm(probe), 1e-8)
        self._inner = owner.system(explicit(sparse.csr_array((n, n))), jacobian, scale)

    def factorize(self, a: Array, b: Array) -> bool:
        return self._factorize(a, b)

    def _factorize(self, a: Array, b: Array) -> bool:
        self._a, self._b = a, np.maximum(b, DUAL_REGULARIZATION)
        return self._inner.factorize(a + self._size, b)

    def solve(self, right: Array, tolerance: float) -> Array | None:
        n, a, b, hessian = self._n, self._a, self._b, self._hessian
        if (z := self._inner.solve(right, 0.0)) is None:
            return None
        # From here on the rows hold, and only the first block has a residual.
        residual = self._size * z[:n] - hessian.dot(z[:n])
        is_hard, zeros = b <= 10 * DUAL_REGULARIZATION, np.zeros(b.size)
        accuracy = max(_CG_ACCURACY, 30 * hessian.precision) if tolerance < math.inf else 0.1
        direction, previous, goal = np.zeros(z.size), math.inf, None
        for _ in range(2 * n + 20):
            steepest = self._inner.solve(np.concatenate([residual, zeros]), 1e-10 * norm(residual))
            if steepest is None:
                return None
            # Moving the residual's normal part to v at every step keeps rounding errors small.
            normal = steepest[n:] * is_hard
            z[n:] += normal
            steepest[n:] -= normal
            residual = residual - self._columns @ normal
            squared = dot(steepest, steepest * np.concatenate([a + self._size, b]))
            if goal is None:
                goal = max(accuracy**2 * squared, 1e-24 * self._size * dot(z[:n], z[:n]))
            if not goal < squared < math.inf:
                return z if squared <= goal else None
            direction = steepest + squared / previous * direction
            u, v = direction[:n], direction[n:]
            product = hessian.dot(u) + a * u
            if not (curvature := dot(u, product) + float(v @ (b * v))) > 0:
                break
            z = z + squared / curvature * direction
            residual = residual - squared / curvature * (product + self._columns @ v)
            previous = squared
        return None


def least_move(rows: Any, changes: Array, scale: Array, max_products: int) -> tuple[Array, bool]:
    """Return the s with ``rows @ s = changes`` that is shortest in units of `scale`.

    A variable with a scale of zero stays. Also tell whether an iterative solve has converged.
    """
    sizes = absolute(rows) @ scale
    weights = 1 / np.where(sizes > 0, sizes, 1.0)
    matrix = scaled_entries(weights, rows, scale)
    right = changes * weights
    if isinstance(matrix, np.ndarray):
        return scale * np.linalg.lstsq(matrix, right, 1e-10)[0], True
    # The tests of lsqr are partly absolute, so it is given a right side of unit size.
    size = largest(right) or 1.0
    move, _, products = lsqr(matrix, right / size, iter_lim=max_products)[:3]
    return scale * size * move, products < max_products
