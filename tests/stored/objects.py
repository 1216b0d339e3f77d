"""One of each thing that users may have pickled.

At a release, ``python -m tests.stored.objects tests/stored/NAME.pickle`` records them. Use the
oldest NumPy, since its pickles open in the newer ones.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import LinearConstraint, minimize, rosen, rosen_der, rosen_hess

import scipy_cubic
from scipy_cubic import diagnostics, subproblem


def make_objects():
    start, ones = np.zeros(3), np.ones(3)
    arguments = {"x0": start, "jac": rosen_der, "method": scipy_cubic.arc}
    terms = [subproblem.Cubic(2.0), subproblem.Power(1.5, 4), subproblem.TrustRegion(0.5)]
    names = [name for name in scipy_cubic.__all__ if callable(getattr(scipy_cubic, name))]
    return {
        "methods": {name: getattr(scipy_cubic, name) for name in names},
        "terms": terms,
        "free": minimize(rosen, options={"history": True}, **arguments),
        "constrained": minimize(rosen, constraints=LinearConstraint(ones, ub=2), **arguments),
        "squares": scipy_cubic.SumOfSquares(np.expm1, loss="huber"),
        "steps": [subproblem.solve(np.diag([-1.0, 2, 3]), ones, term) for term in terms],
        "point": diagnostics.check_point(rosen, ones, jac=rosen_der),
        "derivatives": diagnostics.check_derivatives(rosen, start, jac=rosen_der, hess=rosen_hess),
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(make_objects(), protocol=4))
