import numpy as np
import pytest
from scipy import sparse

from scipy_cubic._linalg import curvature
from scipy_cubic._linalg.cholesky import Factorizer
from scipy_cubic._linalg.forms import explicit

N = 300
START = np.random.default_rng(0).normal(size=N)
FIXED, ELASTIC = curvature.Effort(60, 60), curvature.Effort(60, 480)


def laplacian(lowest):
    """Return the second difference with free ends, whose eigenvalues start at zero, shifted."""
    diagonal = np.r_[1.0, np.full(N - 2, 2.0), 1.0] + lowest
    return sparse.diags_array([-np.ones(N - 1), diagonal, -np.ones(N - 1)], offsets=[-1, 0, 1])


@pytest.mark.parametrize("is_dense", [True, False])
@pytest.mark.parametrize("spread", [0, 8])
@pytest.mark.parametrize("lowest", [1.0, 0.0, -1e-7, -1e-2, -2.0, -9.0])
def test_a_factorization_finds_negative_curvature_whatever_the_units(lowest, spread, is_dense):
    units = sparse.diags_array(np.logspace(-spread, spread, N))
    matrix = units @ laplacian(lowest) @ units
    hessian = explicit(matrix.toarray() if is_dense else matrix)
    direction = curvature.by_factorization(hessian, 1e-9, Factorizer(), lambda: START).negative
    if lowest >= 0:
        assert direction is None
    else:
        assert direction @ (matrix @ direction) < 0


@pytest.mark.parametrize("lowest", [1.0, 0.0, -0.05, -9.0])
def test_lanczos_finds_clear_negative_curvature_within_its_bound(lowest):
    hessian = explicit(laplacian(lowest))
    direction = curvature.by_lanczos(hessian, 1e-9, FIXED, START).negative
    assert hessian.products <= 60
    if lowest >= 0:
        assert direction is None
    else:
        assert direction @ hessian.dot(direction) < 0


def test_lanczos_stops_early_on_a_well_conditioned_matrix():
    hessian = explicit(laplacian(10.0))
    assert curvature.by_lanczos(hessian, 1e-9, ELASTIC, START).negative is None
    assert hessian.products <= 16


def test_lanczos_goes_on_while_it_closes_in_on_faint_curvature():
    matrix = laplacian(-1e-4)
    assert curvature.by_lanczos(explicit(matrix), 1e-9, FIXED, START).negative is None
    direction = curvature.by_lanczos(explicit(matrix), 1e-9, ELASTIC, START).negative
    assert direction @ (matrix @ direction) < 0


def test_lanczos_spends_no_more_once_its_value_levels_off_above_zero():
    hessian = explicit(laplacian(1e-2))
    assert curvature.by_lanczos(hessian, 1e-9, ELASTIC, START).negative is None
    assert hessian.products == 60
