"""Optimality conditions and invariances, on inputs that Hypothesis draws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from scipy_cubic.subproblem import Cubic, Power, TrustRegion, solve

from .instances import GLOBAL, GRADIENTS, SPECTRA, build

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=30)
pytestmark = pytest.mark.parametrize("method", GLOBAL)


def make_term(method, kind, weight, f_unit=1.0, x_unit=1.0):
    if kind == "cubic" or method == "gep":
        return Cubic(weight * f_unit / x_unit**3)
    if kind == "trust":
        return TrustRegion(weight * x_unit)
    return Power(weight * f_unit / x_unit**4, 4, radius=2 * x_unit)


kinds, weights = st.sampled_from(["cubic", "trust", "ball"]), st.floats(0.01, 100)
shapes = st.tuples(st.integers(1, 9), st.sampled_from(SPECTRA), st.sampled_from(GRADIENTS))


@seeded
@given(data=st.data(), n=st.integers(1, 6), kind=kinds, weight=weights)
def test_optimality_conditions(method, data, n, kind, weight):
    # Small integers make singular matrices, repeated eigenvalues and exact hard cases common.
    half = data.draw(arrays(float, (n, n), elements=st.integers(-3, 3)))
    g = data.draw(arrays(float, n, elements=st.integers(-3, 3)))
    H, term = half + half.T, make_term(method, kind, weight)
    result = solve(H, g, term, method)
    s, multiplier, length = result.x, result.multiplier, np.linalg.norm(result.x)
    assert result.success
    residual = np.linalg.norm(H @ s + multiplier * s + g)
    assert residual <= 1e-8 * (np.linalg.norm(g) + multiplier * length) + 1e-13 * length
    assert multiplier >= 0
    assert np.linalg.eigvalsh(H)[0] + multiplier >= -1e-8 * multiplier - 1e-13
    assert multiplier < 1e-12 or length == pytest.approx(term.norm_at(multiplier), rel=1e-8)


@seeded
@given(shape=shapes, kind=kinds, weight=weights, seed=st.integers(0, 999))
def test_invariance_under_rotation_and_change_of_basis(method, shape, kind, weight, seed):
    term = make_term(method, kind, weight)
    instance, rng = build(*shape, term, seed=seed), np.random.default_rng(seed)
    H, g = instance.H, instance.g
    expected = pytest.approx(solve(H, g, term, method).fun, rel=1e-8, abs=1e-10)
    Q = np.linalg.qr(rng.standard_normal(H.shape))[0]
    assert solve(Q.T @ H @ Q, Q.T @ g, term, method).fun == expected
    T = Q * 10 ** rng.uniform(-3, 3, g.size)
    assert solve(T.T @ H @ T, T.T @ g, term, method, metric=T.T @ T).fun == expected


@seeded
@given(shape=shapes, kind=kinds, f_power=st.integers(-60, 60), x_power=st.integers(-30, 30))
def test_invariance_under_scaling(method, shape, kind, f_power, x_power):
    f_unit, x_unit = 10.0**f_power, 10.0**x_power
    term = make_term(method, kind, 1.0)
    instance = build(*shape, term)
    H, g = instance.H * f_unit / x_unit**2, instance.g * f_unit / x_unit
    result = solve(H, g, make_term(method, kind, 1.0, f_unit, x_unit), method)
    assert result.success
    assert result.fun / f_unit == pytest.approx(instance.minimum(term), rel=1e-8, abs=1e-14)
