"""What a release pickled opens, whole."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen_hess

import scipy_cubic
from scipy_cubic import subproblem

from .objects import make_objects


@pytest.fixture(scope="module", params=["version-1.pickle", "version-1-with-memory.pickle"])
def stored(request):
    with Path(__file__).with_name(request.param).open("rb") as file:
        return pickle.load(file)


@pytest.fixture(scope="module")
def fresh():
    return make_objects()


def test_methods(stored):
    assert "arc" in stored["methods"]
    for name, method in stored["methods"].items():
        assert method is getattr(scipy_cubic, name)


@pytest.mark.parametrize("name", ["free", "constrained"])
def test_results(stored, fresh, name):
    assert set(stored[name]) <= set(fresh[name])
    assert_allclose(stored[name].x, fresh[name].x, rtol=1e-7)


def test_the_inverse_hessian_keeps_its_methods(stored):
    inverse = stored["free"].hess_inv
    assert_allclose(inverse.matvec(rosen_hess(np.ones(3))), np.eye(3), atol=1e-3)


def test_regularizers_give_the_stored_steps(stored):
    for term, step in zip(stored["terms"], stored["steps"], strict=True):
        again = subproblem.solve(np.diag([-1.0, 2, 3]), np.ones(3), term)
        assert_allclose(again.x, step.x, rtol=1e-9)


@pytest.mark.parametrize("name", ["point", "derivatives"])
def test_reports(stored, fresh, name):
    assert type(stored[name]) is type(fresh[name])
    assert vars(stored[name]).keys() == vars(fresh[name]).keys()
    assert str(stored[name]).split()[:3] == str(fresh[name]).split()[:3]


def test_a_sum_of_squares():
    stored = pickle.loads(Path(__file__).with_name("version-1-with-memory.pickle").read_bytes())
    assert stored["squares"](np.log([1.5, 4.0])) == pytest.approx(0.5**2 + 2 * 3 - 1)
