import lmfit
import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_cubic import arc

TIME = np.linspace(0, 10, 200)
DATA = 3 * np.exp(-0.4 * TIME) * np.cos(2 * TIME) + np.random.default_rng(0).normal(0, 0.05, 200)


def residual(p):
    return p["height"] * np.exp(-p["decay"] * TIME) * np.cos(p["frequency"] * TIME) - DATA


@pytest.mark.parametrize(
    "decay",
    [1.0, {"value": 1.0, "min": 0.0, "max": 5.0}, {"value": 0.5, "vary": False}],
    ids=["free", "bounded", "fixed"],
)
def test_scalar_minimize_agrees_with_least_squares(decay):
    start = lmfit.create_params(height=1.0, decay=decay, frequency=1.8)
    ours = lmfit.Minimizer(residual, start).scalar_minimize(method=arc)
    theirs = lmfit.Minimizer(residual, start).least_squares(xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert ours.success and ours.nfactor > 0
    assert_allclose(ours.chisqr, theirs.chisqr, rtol=1e-10)
    for name, parameter in theirs.params.items():
        assert_allclose(ours.params[name].value, parameter.value, rtol=1e-6)
