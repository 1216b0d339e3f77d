"""The terms, and the secular equation that sees them only through their interface."""

import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal

from scipy_cubic.subproblem import Cubic, Power, Regularizer, TrustRegion, solve
from scipy_cubic.subproblem._secular import SmallDense, Tridiagonal

from .instances import GRADIENTS, SPECTRA, TERMS, build, dual_maximum

each_term = pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Cubic(0), ValueError, "sigma is 0"),
        (lambda: Cubic(np.nan), ValueError, "sigma is nan"),
        (lambda: Cubic("1"), TypeError, "a real number"),
        (lambda: Power(1, 2), ValueError, "p is 2; a finite number greater than 2"),
        (lambda: Power(1, 3, radius=-1), ValueError, "radius is -1"),
        (lambda: TrustRegion(np.inf), ValueError, "radius is inf"),
    ],
)
def test_bad_parameters(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_repr():
    terms = [Cubic(2), Power(1, 4, 3), TrustRegion(0.5)]
    assert repr(terms) == "[Cubic(2.0), Power(1.0, 4.0, radius=3.0), TrustRegion(0.5)]"


def test_overflow_gives_infinity():
    assert Power(1, 50).value(1e100) == np.inf


@each_term
@pytest.mark.parametrize("multiplier", [0.0, 0.3, 4.0])
def test_conjugate_is_the_maximum(term, multiplier):
    norms = np.linspace(0, min(term.radius, 8.0), 4001)
    greatest = max(multiplier * t * t / 2 - term.value(t) for t in norms)
    assert term.conjugate(multiplier) == pytest.approx(greatest, rel=1e-5)


@pytest.mark.parametrize("name", ["cubic", "ball", "trust"])
def test_closed_forms_agree_with_the_general_root(name):
    term = TERMS[name]
    for multiplier, value, slope in 10 ** np.random.default_rng(0).uniform(-3, 3, (50, 3)):
        expected = Regularizer._intersect(term, multiplier, value, slope)
        assert term._intersect(multiplier, value, slope) == pytest.approx(expected, rel=1e-9)


def test_a_term_that_allows_no_step_is_refused():
    class Stuck(Regularizer):
        def value(self, t):
            return 0.0

        def norm_at(self, multiplier):
            return 0.0

    with pytest.raises(ValueError, match="never becomes positive"):
        solve([[1.0]], [1.0], Stuck())


def value_of(s, H, g, term):
    return g @ s + s @ H @ s / 2 + term.value(np.linalg.norm(s))


@each_term
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_small_dense_system(spectrum, term):
    for gradient in GRADIENTS:
        instance = build(8, spectrum, gradient, term)
        s = SmallDense(instance.H, instance.g).minimize(term, 1e-14)[0]
        value = value_of(s, instance.H, instance.g, term)
        assert value == pytest.approx(instance.minimum(term), rel=1e-10, abs=1e-14)


@each_term
def test_tridiagonal_system(term):
    diagonal, couplings = np.linspace(2, -1, 9), np.full(8, 0.4)
    values, vectors = eigh_tridiagonal(diagonal, couplings)
    s = Tridiagonal(diagonal, couplings, 0.5).minimize(term, 1e-14)[0]
    value = value_of(s, vectors * values @ vectors.T, 0.5 * np.eye(9)[0], term)
    assert value == pytest.approx(dual_maximum(values, 0.5 * vectors[0], term), rel=1e-10)
