"""A parameter that f ignores must not be set moving by the error of a difference Hessian."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from scipy_cubic import arc


@pytest.mark.parametrize("seed", range(8))
def test_a_loose_ftol_ends_a_singular_problem_soon(seed):
    # Adding a constant to x changes nothing, and the minimum is the entropy of `shares`.
    shares = np.random.default_rng(seed).dirichlet(np.full(4, 5.0))
    result = minimize(
        lambda x: logsumexp(x) - shares @ x,
        np.zeros(4),
        jac=lambda x: softmax(x) - shares,
        hess="2-point",
        method=arc,
        options={"ftol": 1e-6},
    )
    assert result.success
    assert result.nit <= 4
    assert result.fun == pytest.approx(-shares @ np.log(shares), abs=1e-5)
