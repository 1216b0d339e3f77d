"""Functions that are smooth only from afar are fitted from afar. Real kinks and walls are named."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from scipy_cubic import arc, trust_region

from ..problems.jagged import FITS


@pytest.mark.parametrize("name", FITS)
def test_fits_reach_the_smooth_models_estimates_and_errors(name):
    """The jumps fall differently on each processor, so some runs may fall short."""
    fit, reached, has_errors = FITS[name](), 0, 0
    for seed in range(10):
        chi2, best, errors = fit.posed(seed)
        result = minimize(
            chi2, fit.x0, method=arc, bounds=fit.bounds, options={"covariance": "chi2"}
        )
        off = np.abs(result.covariance.errors / errors - 1).max()
        assert not result.success or result.fun < chi2(best) + 4
        assert not result.covariance.is_reliable or off < 0.5
        reached += result.success and result.fun < chi2(best) + 1
        has_errors += off < 0.35
    assert reached >= 8 and has_errors >= (4 if name == "heater" else 8)


def sawtooth(x, height=1e-2, period=1e-2):
    """A bowl around (1, 2), with teeth that each hold a local minimizer."""
    return 5 + np.sum((x - [1, 2]) ** 2) + height * np.sum((x / period) % 1)


@pytest.mark.parametrize("method", [arc, trust_region])
def test_the_message_gives_the_jaggedness(method):
    result = minimize(sawtooth, [3.0, 0.5], method=method)
    assert result.success and np.sum((result.x - [1, 2]) ** 2) < 4e-2
    assert 3e-4 < result.noise < 3e-2
    assert f"about {result.noise:.1e}" in result.message and "tolerance" in result.message


def test_wide_stencils_stay_in_the_box_and_end_on_an_active_bound():
    def fun(x):
        assert 1.5 <= x[0] <= 4 and x[2] == 7
        return sawtooth(x[:2])

    result = minimize(fun, [3.0, 0.5, 7], method=arc, bounds=[(1.5, 4), (None, None), (7, 7)])
    assert result.success
    assert_allclose(result.x, [1.5, 2, 7], atol=0.2)


def test_wide_stencils_obey_the_radius_and_the_limit_on_steps():
    options = {"max_trust_radius": 1.5, "return_all": True}
    result = minimize(sawtooth, [3.0, 0.5], method=arc, options=options)
    assert result.success and np.linalg.norm(np.diff(result.allvecs, axis=0), axis=1).max() < 1.5001
    limit = result.nit - 1
    cut = minimize(sawtooth, [3.0, 0.5], method=arc, options=options | {"maxiter": limit})
    assert (cut.status, cut.nit) == (1, limit)


def test_a_step_on_the_way_costs_no_digit():
    result = minimize(lambda x: np.sum((x - 1) ** 2) + 0.2 * (x[0] < 2.5), [3.0, 1.2], method=arc)
    assert result.success and result.noise < 1e-20
    assert_allclose(result.x, 1, rtol=1e-7)


def test_a_kink_at_the_minimizer_is_still_named_without_jac():
    result = minimize(lambda x: np.sum((x - 1) ** 2) + 3 * abs(x[0] - 0.5), [2.0, 3], method=arc)
    assert result.status == 2 and "kink" in result.message
    assert_allclose(result.x, [0.5, 1], atol=1e-3)


def test_a_wall_of_modest_height_is_still_named():
    result = minimize(lambda x: np.sum((x - 1) ** 2) + 10 * (x.sum() > 1), [0.1, 0.3], method=arc)
    assert result.status == 2 and "jump" in result.message
