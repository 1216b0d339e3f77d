"""Rows that are linear in part, and Jacobians in other formats, each beside the exact answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import NonlinearConstraint, minimize

from scipy_cubic import arc

N = 40
TARGET = np.linspace(1, 3, N)


def nearest(constraint, **more):
    given = {"jac": lambda x: x - TARGET, "constraints": constraint, "method": arc} | more
    result = minimize(lambda x: (x - TARGET) @ (x - TARGET) / 2, np.full(N, 0.3), **given)
    assert result.success, result.message
    return result


@pytest.mark.parametrize("bend", [np.inf, 20.0])
def test_a_dense_linear_row_is_differenced_once_while_it_stays_linear(bend):
    def rows(x):
        return np.append(x**2, x.sum() + max(x.sum() - bend, 0) ** 3)

    pattern = sparse.vstack([sparse.eye_array(N), np.ones((1, N))])
    upper = np.append(np.full(N, 4.0), 1e9)
    result = nearest(NonlinearConstraint(rows, -np.inf, upper, finite_diff_jac_sparsity=pattern))
    assert_allclose(result.x, np.minimum(TARGET, 2), atol=1e-7)
    assert (result.constr_nfev[0] < N * result.constr_njev[0] / 4) == (bend == np.inf)


@pytest.mark.parametrize("form", [sparse.csc_array, sparse.coo_array])
def test_a_jacobian_in_another_sparse_format(form):
    def jacobian(x):
        return form(np.diag(2 * x)[::-1][:-1])

    result = nearest(NonlinearConstraint(lambda x: x[:0:-1] ** 2, -np.inf, 4, jacobian))
    assert_allclose(result.x, np.minimum(TARGET, 2), atol=1e-9)


def test_differences_of_jac_keep_a_row_feasible():
    def jac(x):
        assert x @ x <= 4
        return x - TARGET

    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 4, lambda x: 2 * x, keep_feasible=True)
    result = nearest(ball, jac=jac, hess="2-point")
    assert_allclose(result.x, 2 * TARGET / np.linalg.norm(TARGET), atol=1e-8)
