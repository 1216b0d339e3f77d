"""The adapter for scikit-sparse 0.5, through a stand-in that follows the source of 0.5.1.

That release needs a newer SuiteSparse than many systems have.
"""

import sys
import types
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.optimize import minimize

from scipy_cubic import arc
from scipy_cubic._linalg.cholmod import Cholmod


class CholmodNotPositiveDefiniteError(Exception):
    pass


class CholmodWarning(Warning):
    pass


class CholeskyFactor:
    """Dense algebra behind the signatures, errors and warnings of the real class."""

    analyses = 0

    def __init__(self, A, *, lower=True, order="default", sym_kind=None, supernodal_mode=None):
        assert A.format == "csc", "The real class would warn and convert."
        assert supernodal_mode in (None, "auto", "simplicial", "supernodal")
        CholeskyFactor.analyses += 1
        self.rcond = -1.0

    def factorize(self, A, ldl=None, beta=0.0):
        assert A.format == "csc" and ldl is False
        try:
            self._factor = linalg.cho_factor(A.toarray() + beta * np.eye(A.shape[0]), lower=True)
        except linalg.LinAlgError:
            raise CholmodNotPositiveDefiniteError from None
        pivots = self._factor[0].diagonal()
        self.rcond = (float(pivots.min()) / float(pivots.max())) ** 2
        return self

    def solve(self, b, system="A"):
        assert isinstance(b, np.ndarray) and system == "A"
        if self.rcond == 0:
            raise CholmodNotPositiveDefiniteError
        if self.rcond < len(b) * np.finfo(float).eps:
            # Compiled code has no frame, so the real warning also comes from the caller's.
            warnings.warn("Matrix is nearly singular.", CholmodWarning, stacklevel=2)
        return linalg.cho_solve(self._factor, b)


@pytest.fixture(autouse=True)
def stand_in(monkeypatch):
    package = types.ModuleType("sksparse")
    package.cholmod = types.SimpleNamespace(
        CholeskyFactor=CholeskyFactor,
        CholmodNotPositiveDefiniteError=CholmodNotPositiveDefiniteError,
        CholmodWarning=CholmodWarning,
    )
    monkeypatch.setitem(sys.modules, "sksparse", package)
    monkeypatch.setattr(CholeskyFactor, "analyses", 0)


def test_one_analysis_serves_every_shift_also_after_a_failure():
    matrix, backend = sparse.csr_array([[1.0, 2.0], [2.0, 1.0]]), Cholmod()
    assert backend.factorize(matrix, 0.5) is None
    assert_allclose(backend.factorize(matrix, 2.0)(np.array([7.0, 8.0])), [1.0, 2.0])
    assert CholeskyFactor.analyses == 1


@pytest.mark.filterwarnings("error")
def test_a_badly_scaled_matrix_is_solved_without_a_warning():
    diagonal = np.array([1e-12, 1e12])
    solve = Cholmod().factorize(sparse.csr_array(np.diag(diagonal)), 0.0)
    assert_allclose(solve(diagonal), 1.0)
    with pytest.raises(CholmodWarning):
        factor = CholeskyFactor(matrix := sparse.csc_array(np.diag(diagonal)))
        factor.factorize(matrix, ldl=False).solve(diagonal)


@pytest.mark.parametrize("corner", [np.nextafter(1.0, 2.0), 0.0])
def test_a_factor_that_cannot_solve_is_not_offered(corner):
    assert Cholmod().factorize(sparse.csr_array([[1.0, 1.0], [1.0, corner]]), 0.0) is None


def test_pivots_whose_ratio_underflows_are_scaled_away():
    diagonal = np.array([1e-200, 1e200])
    assert_allclose(Cholmod().factorize(sparse.csr_array(np.diag(diagonal)), 0.0)(diagonal), 1.0)


def test_arc_solves_a_non_convex_problem_through_it():
    # A hub that touches every variable rules out the band solver.
    n = 400
    links = sparse.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    laplacian = sparse.csr_array(sparse.csgraph.laplacian(links + links.T))
    result = minimize(
        lambda x: x @ (laplacian @ x) / 2 + ((x**2 - 1) ** 2).sum() / 4,
        np.linspace(0.0, 0.3, n),
        jac=lambda x: laplacian @ x + x**3 - x,
        hess=lambda x: laplacian + sparse.diags_array(3 * x**2 - 1),
        method=arc,
        options={"subproblem": "cholesky"},
    )
    assert result.success and CholeskyFactor.analyses == 1
    assert_allclose(result.x, 1.0)
