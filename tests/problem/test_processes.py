"""A count of workers must end with the run, and must hand the user's exceptions on unchanged."""

import multiprocessing
import os
import signal
import sys
import threading

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning, minimize, rosen

from scipy_cubic import arc
from scipy_cubic._problem.workers import RemoteError

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="The workers are forked on Linux."),
    # Earlier tests may have started JAX's threads, whose locks these workers never touch.
    pytest.mark.filterwarnings(r"ignore:.*fork\(\)"),
]


def solve(fun, **options):
    return minimize(fun, np.zeros(4), method=arc, options={"workers": 2, **options})


def in_workers(action):
    parent = os.getpid()
    return lambda x: rosen(x) if os.getpid() == parent else action()


def local_error():
    class Failed(Exception):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")
            self.code = code

    return Failed(3, "the simulation failed")


class Prefixed(ValueError):
    def __init__(self, text):
        super().__init__(f"solver: {text}")


ERRORS = [
    local_error(),
    local_error(),
    Prefixed("diverged"),
    FileNotFoundError(2, "No such file", "mesh.dat"),
    KeyError("rate"),
    SystemExit(3),
]


def assert_same_error(found, error):
    assert type(found) is type(error)
    assert (found.args, str(found), vars(found)) == (error.args, str(error), vars(error))


def test_a_handler_of_sigterm_neither_runs_nor_keeps_the_workers_alive(tmp_path):
    usual = signal.signal(signal.SIGTERM, lambda *_: (tmp_path / "handled").touch())
    try:
        assert all(solve(rosen, maxiter=1).nit == 1 for _ in range(3))
    finally:
        signal.signal(signal.SIGTERM, usual)
    assert not multiprocessing.active_children() and not list(tmp_path.iterdir())


@pytest.mark.parametrize("error", ERRORS)
def test_an_exception_keeps_its_class_message_and_attributes(error):
    def fail():
        raise error

    with pytest.raises(type(error)) as caught:
        solve(in_workers(fail))
    assert_same_error(caught.value, error)
    assert "in fail" in str(caught.value.__cause__)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("error", ERRORS)
def test_an_exception_is_rebuilt_from_its_parts(error):
    with pytest.raises(type(error)) as caught:
        RemoteError(error).raise_if_rebuilt()
    assert caught.value is not error
    assert_same_error(caught.value, error)


def test_an_exception_that_cannot_travel_is_met_by_the_calling_process():
    lock = threading.Lock()

    def fun(x):
        if x[2]:
            raise RuntimeError(lock)
        return rosen(x)

    with pytest.raises(RuntimeError) as caught:
        solve(fun)
    assert caught.value.args == (lock,)


def test_a_run_outlives_a_process_that_dies():
    with pytest.warns(OptimizeWarning, match="died"):
        result = solve(in_workers(lambda: os._exit(1)), maxiter=2)
    assert np.array_equal(result.x, solve(rosen, maxiter=2, workers=1).x)


def nested_run(_):
    with pytest.warns(OptimizeWarning, match="worker of a pool"):
        return solve(rosen).x


def test_a_run_in_a_pools_worker_goes_on_without_workers():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_allclose(pool.map(nested_run, [0])[0], 1, rtol=1e-6)


def test_a_function_may_start_processes_of_its_own():
    def fun(x):
        child = multiprocessing.get_context("fork").Process(target=int)
        child.start()
        child.join()
        return np.sum((x[0] - 1) ** 2)

    result = minimize(fun, [0.0], method=arc, options={"workers": 2})
    assert result.success and result.x[0] == pytest.approx(1)
