"""A portfolio: bounds, one row, and a dense Hessian that is too large to write down."""

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from .problem import Problem


def allocation(n=50, seed=0):
    """Hold n assets at a mean weight of 1, against a risk with five common factors."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n, 5)) / n**0.5
    own, gains = rng.uniform(0.1, 1, n), rng.normal(size=n)

    def hessp(x, v):
        return 10 * factors @ (v @ factors) + own * (1 + x * x) * v

    budget = NonlinearConstraint(lambda x: x.sum(keepdims=True), n, n, lambda x: np.ones((1, n)))
    return Problem(
        "allocation",
        np.ones(n),
        lambda x: 5 * np.sum((x @ factors) ** 2) + own @ (x**2 / 2 + x**4 / 12) - gains @ x,
        lambda x: 10 * factors @ (x @ factors) + own * (x + x**3 / 3) - gains,
        lambda x: 10 * factors @ factors.T + np.diag(own * (1 + x * x)),
        hessp,
        Bounds(np.zeros(n), np.full(n, 2.0)),
        (budget,),
    )
