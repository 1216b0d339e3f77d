"""A real cluster of two processes on the loopback interface."""

import os
import runpy
from pathlib import Path

import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize, rosen, rosen_der

from scipy_cubic import arc

X0 = np.array([1.3, 0.7, 0.8, 1.9])


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        yield client


def map_on(client):
    return lambda function, items: client.gather(client.map(function, items, pure=False))


@pytest.mark.parametrize(
    "derivatives", [{}, {"jac": rosen_der, "hess": "2-point"}], ids=["gradient", "hessian"]
)
def test_differences_run_on_the_workers_and_change_no_bit(client, derivatives):
    def run(workers):
        return minimize(rosen, X0, method=arc, options={"workers": workers}, **derivatives)

    def tasks_done():
        return client.run(lambda dask_worker: dask_worker.state.executed_count)

    before = tasks_done()
    spread, alone = run(map_on(client)), run(None)
    assert all(count > before[worker] for worker, count in tasks_done().items())
    assert spread.success
    assert_allclose(spread.x, 1, rtol=1e-6)
    assert_array_equal(spread.x, alone.x)
    assert (spread.nfev, spread.njev) == (alone.nfev, alone.njev)


def test_an_exception_on_a_worker_reaches_the_caller(client):
    here = os.getpid()

    def fails_elsewhere(x):
        if os.getpid() != here:
            raise KeyError("raised on a worker")
        return x @ x

    with pytest.raises(KeyError, match="raised on a worker"):
        minimize(fails_elsewhere, X0, method=arc, options={"workers": map_on(client)})


def test_the_example_whose_data_stays_on_the_workers(client):
    example = Path(__file__).parents[1] / "docs" / "examples" / "dask_data.py"
    runpy.run_path(str(example))["fit"](client)
