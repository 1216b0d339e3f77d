"""Small constrained problems whose answers are known."""

import numpy as np
from scipy.optimize import NonlinearConstraint

# Problem 71 of Hock and Schittkowski (1981), with their solution.
HS71_X = [1.0, 4.7429994, 3.8211503, 1.3794082]
DERIVATIVES = {"none": (), "first": ("jac",), "second": ("jac", "hess")}


def squares(x):
    return x @ x


def _cofactors(x):
    return np.prod(x) / x


def _hessian(x):
    a, b, c, d = x
    return np.array(
        [[2 * d, d, d, 2 * a + b + c], [d, 0, 0, a], [d, 0, 0, a], [2 * a + b + c, a, a, 0]]
    )


def hs71(derivatives="first", wrap=lambda name, function: function, limits=(25.0, 40.0)):
    """Return the arguments of `minimize`, with each function passed through `wrap`."""

    def given(prefix, **functions):
        roles = ("fun", *DERIVATIVES[derivatives])
        return {role: wrap(prefix + role, functions[role]) for role in roles}

    objective = given(
        "",
        fun=lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        jac=lambda x: (
            x[0] * x[3] * np.array([1, 1, 1, 0])
            + np.array([x[3] * x[:3].sum(), 0, 1, x[0] * x[:3].sum()])
        ),
        hess=_hessian,
    )
    product = given(
        "product.",
        fun=np.prod,
        jac=_cofactors,
        hess=lambda x, v: v[0] * (1 - np.eye(4)) * np.outer(_cofactors(x), 1 / x),
    )
    sphere = given("sphere.", fun=squares, jac=lambda x: 2 * x, hess=lambda x, v: 2 * v * np.eye(4))
    return objective | {
        "x0": [1.0, 5.0, 5.0, 1.0],
        "bounds": [(1, 5)] * 4,
        "constraints": [
            NonlinearConstraint(lb=limits[0], ub=np.inf, **product),
            NonlinearConstraint(lb=limits[1], ub=limits[1], **sphere),
        ],
    }
