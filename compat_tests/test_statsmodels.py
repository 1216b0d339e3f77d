"""statsmodels' likelihood models, each against the estimates of its own optimizers."""

import warnings

import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning
from statsmodels.miscmodels.ordinal_model import OrderedModel

from scipy_cubic import arc

WITH_ARC = {"method": "minimize", "min_method": arc, "disp": False}


def grades():
    data = sm.datasets.spector.load_pandas()
    return data.endog, sm.add_constant(data.exog)


def visits():
    data = sm.datasets.randhie.load_pandas()
    return data.endog[:3000], sm.add_constant(data.exog[:3000])


def parties():
    data = sm.datasets.anes96.load_pandas()
    return data.endog, sm.add_constant(data.exog)


def assert_same_fit(ours, theirs, rtol):
    assert ours.mle_retvals["converged"] and theirs.mle_retvals["converged"]
    assert ours.llf >= theirs.llf - 1e-8
    assert_allclose(ours.params, theirs.params, rtol=rtol)
    assert_allclose(ours.bse, theirs.bse, rtol=rtol)


@pytest.mark.parametrize(
    ("model", "data"),
    [(sm.Logit, grades), (sm.Probit, grades), (sm.Poisson, visits), (sm.MNLogit, parties)],
)
def test_discrete_models(model, data):
    assert_same_fit(model(*data()).fit(**WITH_ARC), model(*data()).fit(disp=False), 1e-7)


@pytest.mark.parametrize("variance", ["nb2", "nb1"])
def test_negative_binomial_despite_its_wrong_hessian(variance):
    """It optimizes over log(alpha), but gives derivatives with respect to alpha."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Hessian from hess", OptimizeWarning)
        ours = sm.NegativeBinomial(*visits(), variance).fit(**WITH_ARC)
    theirs = sm.NegativeBinomial(*visits(), variance).fit(disp=False, maxiter=500, gtol=1e-7)
    assert_same_fit(ours, theirs, 1e-4)


def test_generalized_linear_model():
    model = sm.GLM(*visits(), family=sm.families.Poisson())
    ours = model.fit(max_start_irls=0, **WITH_ARC)
    assert ours.mle_retvals["converged"]
    assert_allclose(ours.params, model.fit().params, rtol=1e-7)


def test_ordered_model():
    party, traits = parties()
    model = OrderedModel(party, traits.drop(columns="const"), distr="logit")
    assert_same_fit(model.fit(**WITH_ARC), model.fit(method="newton", disp=False), 1e-4)


def test_sarimax_without_its_hessian_which_raises():
    def without_hessian(*args, hess, **kwargs):
        return arc(*args, **kwargs)

    flow = sm.datasets.nile.load_pandas().data["volume"].to_numpy() / 100
    model = sm.tsa.SARIMAX(flow, order=(1, 1, 1))
    theirs = model.fit(disp=False, pgtol=1e-9, factr=100)
    assert_same_fit(model.fit(**WITH_ARC | {"min_method": without_hessian}), theirs, 1e-3)
    for method in arc, "trust-exact":
        with pytest.raises(ValueError, match="Cannot use complex-step"):
            model.fit(**WITH_ARC | {"min_method": method})
