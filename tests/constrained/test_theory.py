"""What chapter 10 of Boumal's notes says of each method, on min x + y with x² + y² = 2."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, minimize

from scipy_cubic import arc, augmented_lagrangian, gradient_descent, quadratic_penalty, trust_region

CIRCLE = NonlinearConstraint(
    lambda x: x @ x, 2, 2, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2)
)


def run(method, **options):
    options |= {"history": True, "return_all": True}
    return minimize(
        sum, [-2.0, -0.5], jac=np.ones_like, constraints=CIRCLE, method=method, options=options
    )


def test_penalty_error_is_inversely_proportional_to_the_weight():
    result = run(quadratic_penalty, newton_finish=False, gtol=1e-7)
    weights = result.history["weight"]
    ends = np.flatnonzero(np.diff(weights, append=np.inf))[1:]
    errors = np.linalg.norm(np.array(result.allvecs)[ends] + 1, axis=1)
    assert result.success
    assert ends.size >= 5
    assert (np.diff(errors) < 0).all()
    products = result.history["constr_violation"][ends] * weights[ends]
    assert_allclose(products[1:], products[-1], rtol=0.05)


@pytest.mark.parametrize("inner", [arc, trust_region, gradient_descent])
def test_augmented_lagrangian_converges_with_a_bounded_weight(inner):
    loose, tight = (
        run(augmented_lagrangian, inner=inner, newton_finish=False, gtol=gtol)
        for gtol in (1e-5, 1e-10)
    )
    assert tight.success
    assert_allclose([*tight.x, *tight.v[0]], [-1, -1, 0.5], atol=1e-9)
    assert tight.weight == loose.weight <= 100


@pytest.mark.parametrize("method", [quadratic_penalty, augmented_lagrangian])
def test_newton_finish_needs_no_large_weight(method):
    """The rounds end at an error of 1e-3, where the penalty alone would need a weight of 1e10."""
    result = run(method, initial_weight=3.0)
    assert_allclose(result.x, -1, atol=1e-10)
    assert result.weight <= (3e3 if method is quadratic_penalty else 30)


def test_each_method_runs_its_own_rounds_by_default():
    penalty, lagrangian = run(quadratic_penalty), run(augmented_lagrangian)
    weights = np.unique(penalty.history["weight"][1:])
    assert weights.size >= 3
    assert_allclose(weights[1:] / weights[:-1], 10)
    assert lagrangian.weight < penalty.weight
