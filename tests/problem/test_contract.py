"""What SciPy's documents lead users to expect of counts, workers, output and callbacks."""

import os
import subprocess
import sys
import threading
import zlib

import numpy as np
import pytest
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)

from scipy_cubic import arc, augmented_lagrangian, interior_point
from scipy_cubic._problem import workers

# Python 3.12 warns of every fork in a process that has threads, such as those of BLAS.
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="The workers are forked on Linux.")
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


@pytest.mark.parametrize("options", [{}, {"maxfun": 200}, {"maxfun": 50, "workers": map}])
@pytest.mark.parametrize("constraints", [(), DISC])
@pytest.mark.parametrize("entry", [lambda **given: minimize(method=arc, **given), None])
def test_joint_calls_are_counted_and_limited(options, constraints, entry):
    calls = []

    def both(x):
        calls.append(x)
        return rosen(x), rosen_der(x)

    given = {"fun": both, "x0": np.zeros(40), "jac": True, "constraints": constraints}
    result = entry(**given, options=options) if entry else arc(**given, **options)
    assert result.njev <= result.nfev == len(calls) <= options.get("maxfun", np.inf)
    assert result.success or (result.status, result.nfev) == (1, options["maxfun"])


def test_a_joint_function_must_return_a_pair():
    with pytest.raises(ValueError, match="jac=True"):
        minimize(rosen, [0.0, 0.0], jac=True, method=arc)


@needs_fork
def test_processes_take_lambdas(tmp_path):
    def fun(x):
        (tmp_path / str(os.getpid())).touch()
        return rosen(x)

    runs = [
        minimize(fun, np.zeros(3), constraints=DISC, method=arc, options={"workers": count})
        for count in (1, 2)
    ]
    assert runs[0].success and np.array_equal(runs[0].x, runs[1].x)
    assert len(list(tmp_path.iterdir())) > 1


@needs_fork
def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from scipy.optimize import minimize\nfrom scipy_cubic import arc\n"
        "print(minimize(lambda x: x @ x, [1, 2], method=arc, options={'workers': 2}).success)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.check_output([sys.executable, script], env=environment).split() == [b"True"]


def stuck_in_workers():
    """Return a function that waits, in a forked process, for a lock that nothing there releases."""
    lock, parent = threading.Lock(), os.getpid()
    lock.acquire()
    return lambda x: rosen(x) if os.getpid() == parent else lock.acquire()


@needs_fork
def test_a_run_outlives_stuck_processes(monkeypatch):
    monkeypatch.setattr(workers, "_GRACE", 0.1)
    with pytest.warns(OptimizeWarning, match="do not answer"):
        result = minimize(stuck_in_workers(), [0.0, 0.0], method=arc, options={"workers": 2})
    alone = minimize(rosen, [0.0, 0.0], method=arc)
    assert result.success and np.array_equal(result.x, alone.x) and result.nfev == alone.nfev


@needs_fork
def test_maxtime_ends_the_wait_for_processes(monkeypatch):
    monkeypatch.setattr(workers, "_GRACE", 600.0)
    options = {"workers": 2, "maxtime": 0.2}
    result = minimize(stuck_in_workers(), [0.0, 0.0], method=arc, options=options)
    assert result.status == 1 and "maxtime" in result.message


def test_without_fork_a_lambda_runs_in_the_calling_process(monkeypatch):
    monkeypatch.setattr(workers, "_CAN_FORK", False)
    with pytest.warns(OptimizeWarning, match="pickled"):
        assert minimize(lambda x: x @ x, [1.0, 2.0], method=arc, options={"workers": 2}).success


@needs_fork
def test_a_stop_iteration_comes_back_from_a_process():
    parent = os.getpid()

    def fun(x):
        return rosen(x) if os.getpid() == parent else next(iter(()))

    with pytest.raises(StopIteration):
        minimize(fun, [0.0, 0.0], method=arc, options={"workers": 2})


@pytest.mark.parametrize("method", [arc, interior_point, augmented_lagrangian])
@pytest.mark.parametrize("others", [[], [{"type": "ineq", "fun": lambda x: 4 - x @ x}]])
@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize(
    "empty",
    [
        LinearConstraint(np.zeros((0, 2)), [], []),
        {"type": "ineq", "fun": lambda x: np.zeros(0)},
        NonlinearConstraint(lambda x: [], 0, 0, jac=lambda x: np.zeros((0, 2))),
    ],
)
def test_a_constraint_may_have_no_rows(method, others, jac, empty):
    result = minimize(rosen, [0.0, 0.0], jac=jac, constraints=[empty, *others], method=method)
    assert result.success and result.v[0].size == 0
    np.testing.assert_allclose(result.x, 1.0, atol=1e-5)


@pytest.mark.parametrize("constraints", [(), DISC])
def test_the_callback_has_the_fields_of_trust_constr(constraints):
    states = []
    given = {"jac": rosen_der, "bounds": [(-1, 0.5)] * 2, "constraints": constraints}
    minimize(rosen, [0.0, 0.0], callback=lambda x, state: states.append(state), method=arc, **given)
    state = states[-1]
    assert state.status is None and state.v[-1][0] > 0
    assert np.array_equal(state.grad, rosen_der(state.x))
    assert np.array_equal(state.constr[0], [DISC["fun"](state.x)] if constraints else state.x)
    np.testing.assert_allclose(state.lagrangian_grad, state.grad + state.v[-1], atol=1e-12)


@pytest.mark.parametrize(("verbose", "disp"), [(2, False), (0, True), (0, False)])
def test_either_verbose_or_disp_prints(verbose, disp, capsys):
    minimize(rosen, [0.0, 0.0], method=arc, options={"verbose": verbose, "disp": disp})
    assert bool(capsys.readouterr().out) == bool(verbose or disp)


def test_workers_probe_a_joint_function():
    def noisy(x):
        return rosen(x) + 1e-6 * zlib.crc32(x.tobytes()) / 2**32, rosen_der(x)

    runs = [
        minimize(noisy, [-1.2, 1.0], jac=True, method=arc, options={"workers": each})
        for each in (None, map)
    ]
    assert runs[0].success and np.array_equal(runs[0].x, runs[1].x)


def test_zero_products_turn_the_check_of_curvature_off():
    given = {"jac": lambda x: -np.sin(x), "method": arc}
    values = [
        minimize(
            lambda x: np.cos(x[0]), [0.0], tol=1e-8, options={"check_curvature": count}, **given
        ).fun
        for count in (0, 5)
    ]
    assert values == pytest.approx([1, -1], rel=0, abs=4 * np.finfo(float).eps)


def test_a_callback_may_be_annotated_with_a_name_that_is_not_imported():
    """From Python 3.14 such an annotation is legal without quotes, and is evaluated on demand."""
    annotation = "Missing" if sys.version_info >= (3, 14) else '"Missing"'
    names = {"seen": []}
    exec(
        f"def callback(intermediate_result: {annotation}): seen.append(intermediate_result)", names
    )
    result = minimize(rosen, [0.0, 0], method=arc, callback=names["callback"])
    assert len(names["seen"]) == result.nit and "fun" in names["seen"][0]
