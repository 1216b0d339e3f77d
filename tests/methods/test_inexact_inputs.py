"""An inexact jac, or float32 in any one function, costs only that accuracy and few calls."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize

from scipy_cubic import arc
from tests import inexact

# With these errors, the last digit of any iterate redraws the noise of all later ones.
ERRATIC = [error for error in inexact.ERRORS if "no jac" in error or "scattered" in error]
STEADY = [error for error in inexact.ERRORS if error not in ERRATIC]

each_stage = pytest.mark.parametrize("stage", inexact.STAGES)


@each_stage
def test_each_stage_ends_promptly_at_the_accuracy_of_its_inputs(stage):
    faults = {error: inexact.shortfall(stage, error, seed=0) for error in STEADY}
    assert {error: fault for error, fault in faults.items() if fault} == {}


@each_stage
def test_under_noise_each_run_is_accurate_and_the_median_one_prompt(stage):
    for error in ERRATIC:
        faults = [fault for seed in range(3) if (fault := inexact.shortfall(stage, error, seed))]
        assert len(faults) <= 1 and all(each.startswith("slow") for each in faults), (error, faults)


@pytest.mark.parametrize("error", ["scattered_jac 1e-06", "float32 jac", "own differences"])
def test_an_inexact_jac_is_seen_where_no_row_is_active(error):
    exact = inexact.free(0, 6)
    best = exact.solve()[0].x
    spoil, size, accuracy = inexact.ERRORS[error]
    posed = spoil(exact, size)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 4 * best @ best, lambda x: 2 * x)
    result = minimize(posed.fun, posed.x0, jac=posed.jac, constraints=ball, method=arc)
    assert result.success
    assert np.abs(result.x - best).max() <= inexact.ACCURACY * accuracy
