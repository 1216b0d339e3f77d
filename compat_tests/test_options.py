"""Every option in the signatures of the methods that `arc` replaces, as installed."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import _minimize, _trustregion, minimize, rosen, rosen_der, rosen_hess

from scipy_cubic import arc

FUNCTIONS = [
    _trustregion._minimize_trust_region,
    _minimize._minimize_trustregion_exact,
    _minimize._minimize_trust_krylov,
    _minimize._minimize_trust_ncg,
    _minimize._minimize_dogleg,
    _minimize._minimize_newtoncg,
    _minimize._minimize_bfgs,
    _minimize._minimize_lbfgsb,
    _minimize._minimize_slsqp,
    _minimize._minimize_trustregion_constr,
]
# What `minimize` or a method's wrapper fills in, so that a user cannot give it as an option.
NOT_OPTIONS = {*inspect.signature(minimize).parameters, "func", "grad", "subproblem"}
# For options whose default only says that they are not set.
EXAMPLES = {
    "maxiter": 500,
    "subproblem_maxiter": 25,
    "workers": map,
    "finite_diff_rel_step": 1e-7,
    "hess_inv0": np.eye(2),
    "sparse_jacobian": True,
    "factorization_method": "SVDFactorization",
    "disp": 0,
    "iprint": -1,
}
PROBLEMS = {
    "values": {},
    "hessian": {"jac": rosen_der, "hess": rosen_hess},
    "constrained": {"jac": rosen_der, "constraints": {"type": "ineq", "fun": lambda x: 3 - x @ x}},
}


def options_of(function):
    return {
        name: EXAMPLES[name]
        if each.default is None or type(each.default) is object
        else each.default
        for name, each in inspect.signature(function).parameters.items()
        if name not in NOT_OPTIONS and each.kind is not each.VAR_KEYWORD
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("function", FUNCTIONS)
def test_all_are_taken_without_a_warning(function, problem):
    options = options_of(function)
    result = minimize(rosen, [-1.2, 1.0], method=arc, options=options, **PROBLEMS[problem])
    assert result.success
    assert_allclose(result.x, 1, atol=5e-3)


def test_all_are_in_the_manuals_tables():
    docs = Path(__file__).parents[1] / "docs"
    page = "".join((docs / name).read_text("utf-8") for name in ("options.rst", "moving.rst"))
    first_cells = " ".join(re.findall(r"^ +\* - (.*)", page, re.MULTILINE))
    listed = set(re.findall(r"``(\w+)``", first_cells))
    assert {name for each in FUNCTIONS for name in options_of(each)} - listed == set()
