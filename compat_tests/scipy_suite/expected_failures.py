"""The tests of SciPy's that fail with `arc`, each with its reason and the place where it fails.

A listed test that passes is a failure, and so is one that fails in any other place.
"""

import re
from typing import NamedTuple


class Expected(NamedTuple):
    """`test` matches the end of a test's id, and `sign` its failing statement or its error."""

    test: str
    sign: str
    reason: str

    def explains(self, error):
        frames = [each for each in error.traceback if each.path.name.startswith("test_")]
        return bool(re.search(self.sign, f"{frames[-1].statement}\n{error.exconly()}"))


_WRONG_JACOBIAN = "The Hessian of the objective or of a constraint does not predict"
_TINY_DIFFERENCE = r"absolute difference[^:]*: [\d.]+e-(0[89]|[1-9]\d)"
_OTHER_WORDS = "Regex pattern did not match"

COUNTS = [
    Expected(
        r"OptimizeWrapper\w+::test_(bfgs|ncg|ncg_hess|ncg_hessp)",
        r"assert self.(func|grad)calls|self.trace",
        "asserts the numbers of calls and the iterates of BFGS or Newton-CG",
    ),
    Expected("test_bfgs_c[12]", r"\.(nfev|nit) > ", "asserts that c1 or c2 changes the counts"),
    Expected("test_solver_concordance", "allvecs", "asserts fewer steps by dogleg than Newton-CG"),
    Expected(
        r"test_all_bounds_equal\[(L-BFGS-B|SLSQP)\]",
        "nfev == 1",
        "asserts one call, and then SciPy's message",
    ),
    Expected("test_issue_9044", "'nit', -1", "asserts that trust-constr counts x0 as an iteration"),
    Expected("TestBasinHopping::test_njev", "nfev, res.njev", "asserts BFGS's nfev == njev"),
]

MESSAGES = [
    Expected("test_obj_func_returns_scalar", _OTHER_WORDS, "asserts the words of a ValueError"),
    Expected(
        "test_bfgs_hess_inv0_(neg|semipos)", _OTHER_WORDS, "asserts the words of a ValueError"
    ),
    Expected(
        r"test_minimize_invalid_bounds\[(l-bfgs-b|slsqp|trust-constr)\]",
        _OTHER_WORDS,
        "asserts the words of a ValueError",
    ),
    Expected("test_l_bfgs_b_maxiter", "STOP: TOTAL", "asserts the message of L-BFGS-B"),
    Expected(
        r"test_dogleg_user_warning|test_minimize_warnings_gh1953\[(bfgs|newton-cg)\]",
        "DID NOT WARN",
        "asserts that disp=True gives SciPy's message as a warning; arc prints its own",
    ),
    Expected(
        "TestNewToOldSLSQP::test_warn_(mixed_constraints|ignored_options)",
        "DID NOT WARN",
        "asserts the warnings from converting constraints to the form that SLSQP needs",
    ),
    Expected(
        "test_args_gh23517",
        _WRONG_JACOBIAN,
        "asserts no warning, but gives 4x as the Jacobian of x @ x, which arc reports",
    ),
]

REFUSALS = [
    Expected("test_finite_differences_hess", "DID NOT RAISE", "asserts that hess is required"),
    Expected(
        "TestTrustRegionConstr::test_raise_exception",
        "DID NOT RAISE",
        "asserts that trust-constr refuses differences for both jac and hess",
    ),
    Expected(
        "test_gh20665_too_many_constraints",
        "DID NOT RAISE",
        "asserts that trust-constr refuses more equalities than variables",
    ),
    Expected("test_minimize_l_bfgs_maxls", "not sol.success", "asserts that maxls=1 fails"),
    Expected(
        "test_issue_18882", "not res.success", "asserts that trust-constr fails; arc solves it"
    ),
]

STATUS_CODES = [
    Expected(
        r"TestTrustRegionConstr::test_(list_of_problems.*-prob4\]|args)",
        f"Invalid termination condition(: 0|\\.)|{_WRONG_JACOBIAN}",
        "asserts trust-constr's status, and no warning of the test's wrong Jacobian (4x for x @ x)",
    ),
    Expected(
        "TestTrustRegionConstr::test_(list_of_problems.*|hessp)",
        r"Invalid termination condition(: 0|\.)",
        "checks the solution, then rejects status 0, which trust-constr uses for failure",
    ),
    Expected(
        r"test_callback_stopiteration\[\d-trust-constr\]",
        "status == 3",
        "asserts trust-constr's status 3 for the callback, not 99",
    ),
    Expected(r"test_respect_maxiter\[SLSQP\]", "status == 9", "asserts SLSQP's status 9, not 1"),
]

INTERNALS = [
    Expected("hessinv.py::test_3", "no attribute 'sk'", "reads the stored steps of L-BFGS-B"),
    Expected("test_initial_step_scaling", r"1\.01", "asserts that BFGS's first step is 1.01 long"),
    Expected(
        r"test_equal_bounds\[\w+-constraints[2567]-.*-kwds[12]-SLSQP\]",
        r"res.jac\[i_eb\]",
        "asserts NaN where SLSQP has removed fixed variables; arc returns the user's gradient",
    ),
    Expected(
        r"OptimizeWrapper\w+::test_bfgs_infinite|test_bfgs_nan_return",
        r"not np.isfinite\(func|np.isnan\(result",
        "asserts that BFGS ends at its last trial, where fun is not finite; arc keeps its best",
    ),
]

# The answer is right, but the test wants the very one that another algorithm's path leads to.
PATHS = [
    Expected(
        "TestNewtonCg::test_himmelblau",
        "himmelblau_xopt",
        "asserts which of four equal minima Newton-CG reaches; arc reaches that of trust-exact",
    ),
    Expected(
        "TestSLSQP::test_nested_minimization",
        f"(?s)outer_res.x.*{_TINY_DIFFERENCE}",
        "asserts the exact 0 that SLSQP's rounding gives",
    ),
    Expected("test_21_1_jac_true", _TINY_DIFFERENCE, "asserts the rounding errors of another run"),
    Expected(
        "test_21_3_hess_options_rosen",
        _TINY_DIFFERENCE,
        "asserts that two runs agree to seven digits in the rounding error of a minimum of 0",
    ),
]

ALL = COUNTS + MESSAGES + REFUSALS + STATUS_CODES + INTERNALS + PATHS


def listed(test_id):
    return next((each for each in ALL if re.search(f"({each.test})$", test_id)), None)
