"""Subproblems built from a chosen spectrum, and answers that share no code with the solvers."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from scipy_cubic.subproblem import Cubic, Power, Regularizer, TrustRegion

GLOBAL = ("auto", "eigh", "cholesky", "lanczos", "rw", "dual-newton", "gep")
APPROXIMATE = ("truncated-cg", "cauchy", "gradient")
FACTORIZING = ("eigh", "cholesky")
SPECTRA = ("definite", "indefinite", "singular", "repeated", "clustered")
GRADIENTS = ("easy", "hard-long", "hard-short", "nearly-hard", "zero")
FORMS = {"dense": np.asarray, "sparse": sparse.csr_array, "operator": aslinearoperator}
METRICS = ("none", "diagonal", "dense", "sparse", "operator")


class DeadZone(Regularizer):
    """A user's term: free up to a norm of 1, and quartic beyond."""

    def value(self, t):
        return max(t * t - 1, 0.0) ** 2 / 4

    def norm_at(self, multiplier):
        return math.sqrt(1 + multiplier)


TERMS = {
    "cubic": Cubic(0.7),
    "power": Power(1.3, 3.5),
    "ball": Power(0.5, 3, radius=1.5),
    "trust": TrustRegion(2.0),
    "own": DeadZone(),
}


def fits(method, term, form="dense", metric="none"):
    needs_entries = method in FACTORIZING and "operator" in (form, metric)
    return not needs_entries and (method != "gep" or isinstance(term, Cubic))


@dataclass
class Instance:
    H: np.ndarray
    g: np.ndarray
    B: np.ndarray
    metric: object
    eigenvalues: np.ndarray
    coefficients: np.ndarray

    def norm(self, s):
        return math.sqrt(s @ self.B @ s)

    def objective(self, s, term):
        return self.g @ s + s @ self.H @ s / 2 + term.value(self.norm(s))

    def minimum(self, term):
        return dual_maximum(self.eigenvalues, self.coefficients, term)


def dual_maximum(eigenvalues, coefficients, term):
    """Return the minimum by strong duality, with bisection on the distance from the pole."""
    pole = max(-eigenvalues.min(), 0.0)
    shifted = eigenvalues + pole
    low, high = 1e-100, 1e100
    for _ in range(70):
        middle = math.sqrt(low * high)
        if np.linalg.norm(coefficients / (shifted + middle)) > term.norm_at(pole + middle):
            low = middle
        else:
            high = middle
    t = term.norm_at(pole + high)
    quadratic = -np.sum(coefficients**2 / (shifted + high)) / 2
    return quadratic - (pole + high) * t * t / 2 + term.value(t)


def build(n, spectrum, gradient, term, metric="none", seed=0, nearness=1e-7):
    rng = np.random.default_rng(seed)
    values = np.sort(rng.uniform(0.3, 5.0, n))
    lowest = np.arange(n) < (3 if spectrum == "repeated" else 1)
    values += {"definite": 0.0, "singular": 0.0}.get(spectrum, -2.0)
    values[lowest] = {"definite": 0.1, "singular": 0.0}.get(spectrum, -2.0)
    if spectrum == "clustered":
        values[:4] = -2 + 1e-7 * np.arange(4)[:n]
    coefficients = _coefficients(values, lowest, gradient, term, nearness, rng)
    B, given = _metric(metric, n, rng)
    basis = np.linalg.cholesky(B) @ np.linalg.qr(rng.standard_normal((n, n)))[0]
    H = basis * values @ basis.T
    return Instance((H + H.T) / 2, basis @ coefficients, B, given, values, coefficients)


def _coefficients(values, lowest, gradient, term, nearness, rng):
    """Return g in the eigenvectors' basis."""
    draw = rng.standard_normal(values.size)
    if gradient in ("easy", "zero"):
        return draw * (gradient == "easy")
    # The step at the pole is a little longer than the term wants, or much shorter.
    pole = max(-values[0], 0.0)
    step = np.where(lowest, 0.0, draw)
    length = (1.2 if gradient == "hard-long" else 0.6) * (term.norm_at(pole) or 1.0)
    step *= length / (np.linalg.norm(step) or 1.0)
    return (values + pole) * step + lowest * draw * nearness * (gradient == "nearly-hard")


def _metric(kind, n, rng):
    """Return B, and the argument that stands for it."""
    diagonal = rng.uniform(0.2, 5.0, n)
    if kind == "none":
        return np.eye(n), None
    if kind == "diagonal":
        return np.diag(diagonal), diagonal
    B = np.diag(diagonal + 1) + 0.5 * (np.eye(n, k=1) + np.eye(n, k=-1))
    if kind == "operator":
        return B, (aslinearoperator(B), aslinearoperator(np.linalg.inv(B)))
    return B, FORMS[kind](B)


def assert_global(result, instance, term, tol=1e-8):
    """Check the value, the certificate and the optimality conditions."""
    assert result.success, result.message
    s, multiplier, minimum = result.x, result.multiplier, instance.minimum(term)
    length = instance.norm(s)
    rounding = 1e-14 * np.abs(instance.eigenvalues).max() * length**2 + 1e-90
    assert length <= term.radius * (1 + 1e-14)
    assert abs(instance.objective(s, term) - minimum) <= tol * abs(minimum) + rounding
    assert abs(result.fun - minimum) <= tol * abs(minimum) + rounding
    assert result.fun - result.gap <= minimum + 1e-14 * abs(minimum) + rounding
    assert result.gap >= 0
    assert multiplier >= max(-instance.eigenvalues.min() * (1 - 1e-7), 0.0)
    residual = instance.H @ s + multiplier * instance.B @ s + instance.g
    size = np.linalg.norm(instance.coefficients) + multiplier * length
    error = math.sqrt(residual @ np.linalg.solve(instance.B, residual))
    assert error <= tol * size + 1e-12 * length
    if multiplier > 1e-10:
        assert math.isclose(length, term.norm_at(multiplier), rel_tol=1e-6)
