"""What the tests of `arc`, `trust_region` and `cubic_newton` share."""

import numpy as np
import pytest

from scipy_cubic import arc, cubic_newton, trust_region

from .classical import FORMS, Case, separable

METHODS = [arc, trust_region, cubic_newton]
each_method = pytest.mark.parametrize("method", METHODS)
each_bounded_method = pytest.mark.parametrize("method", [arc, trust_region])
each_form = pytest.mark.parametrize("form", [*FORMS, "gradient", "values"])
# One form for each source of the Hessian, where its storage does not matter.
each_source = pytest.mark.parametrize("form", ["dense", "hessp", "gradient", "values"])


def transformed(case, units=1.0, shift=0.0, offset=0.0):
    """Return `case` in the variables ``shift + units * x``, with `offset` added to f."""
    units = np.broadcast_to(units, len(case.x0))
    return Case(
        lambda y: case.fun((y - shift) / units) + offset,
        lambda y: case.jac((y - shift) / units) / units,
        lambda y: case.hess((y - shift) / units) / units / units[:, None],
        shift + units * case.x0,
    )


def starting(case, x0):
    return Case(case.fun, case.jac, case.hess, x0)


def exponentials(x0=(1.0, -0.5)):
    """Strictly convex, with its minimizer at 0."""
    return separable(lambda x: np.exp(x) - x, np.expm1, np.exp, x0)


def ring(x0):
    return Case(
        lambda x: (x @ x - 1) ** 2,
        lambda x: 4 * (x @ x - 1) * x,
        lambda x: 4 * (x @ x - 1) * np.eye(2) + 8 * np.outer(x, x),
        x0,
    )


def hard_case():
    g, diagonal = np.array([1.0, 0, -1]), np.array([0.0, -20, 0])
    return Case(
        lambda s: g @ s + diagonal @ s**2 / 2 + (s @ s) ** 2,
        lambda s: g + diagonal * s + 4 * (s @ s) * s,
        lambda s: np.diag(diagonal + 4 * (s @ s)) + 8 * np.outer(s, s),
        np.zeros(3),
    )


def assert_is_minimizer(problem, result, lower=-np.inf, upper=np.inf, tolerance=1e-7):
    """Check the first-order and second-order conditions with the problem's own derivatives."""
    assert result.success, result.message
    x, g, hessian = result.x, problem.jac(result.x), problem.hess(result.x)
    assert ((lower <= x) & (x <= upper)).all()
    assert abs(x - np.clip(x - g, lower, upper)).max() < tolerance
    is_free = (lower < x) & (x < upper)
    dense = hessian if isinstance(hessian, np.ndarray) else hessian.toarray()
    assert np.linalg.eigvalsh(dense[np.ix_(is_free, is_free)]).min(initial=0.0) > -tolerance
