"""The option warm_start saves calls, and is never more than a hint."""

import pickle
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize, rosen, rosen_der

import scipy_cubic
from scipy_cubic import SumOfSquares, arc

from .. import disguises
from ..problems.squares import broyden_tridiagonal
from .test_quick import QUICK, calls

METHODS = sorted(
    set(scipy_cubic.__all__) - {"diagnostics", "subproblem", "for_shgo", "SumOfSquares"}
)


def bowl(n, condition=1e2):
    """Return the arguments for a convex function whose minimizer is its argument `centre`."""
    turn = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    matrix = turn * np.geomspace(1, condition, n) @ turn.T
    return {
        "fun": lambda x, centre: (
            (x - centre) @ matrix @ (x - centre) / 2 + np.cosh(x - centre).sum()
        ),
        "jac": lambda x, centre: matrix @ (x - centre) + np.sinh(x - centre),
        "method": arc,
    }


def stored(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("has_ball", [False, True])
@pytest.mark.parametrize(("n", "has_jac"), [(6, False), (6, True), (20, True)])
def test_a_loop_takes_fewer_calls_to_the_same_answers(n, has_jac, has_ball):
    arguments = bowl(n) | ({} if has_jac else {"jac": None})
    if has_ball:
        arguments["constraints"] = NonlinearConstraint(lambda x: x @ x, 0, n / 2, lambda x: 2 * x)
    last, totals = None, np.zeros(2)
    for step in range(6):
        arguments["args"] = (1 + 0.05 * np.sin(step + np.arange(n)),)
        x0 = np.full(n, 0.5) if last is None else last.x
        cold = minimize(x0=x0, options=QUICK, **arguments)
        last = minimize(x0=x0, options=QUICK | {"warm_start": stored(last)}, **arguments)
        assert last.success and last.fun == pytest.approx(cold.fun, rel=QUICK["ftol"])
        totals += [calls(last), calls(cold)] if step else 0
    assert totals[0] < 0.85 * totals[1]


@pytest.mark.parametrize("n", [5, 30, 250])
def test_slices_cost_about_as_much_as_one_run(n):
    arguments = bowl(n, 1e3) | {"args": (np.ones(n),)}
    whole = minimize(x0=np.full(n, 2.0), **arguments)
    runs, size = [], 20 if n < 10 else 40 if n < 100 else 120
    while len(runs) < 20 and (not runs or runs[-1].status == 1):
        last = stored(runs[-1]) if runs else None
        x0 = np.full(n, 2.0) if last is None else last.x
        runs.append(minimize(x0=x0, options={"maxfun": size, "warm_start": last}, **arguments))
    assert len(runs) > 1 and runs[-1].success
    assert_allclose(runs[-1].x, 1, rtol=1e-8)
    assert sum(each.njev for each in runs) <= 1.5 * whole.njev


def test_a_callbacks_state_resumes_the_run():
    states, arguments = [], bowl(30) | {"args": (np.ones(30),)}
    whole = minimize(
        x0=np.zeros(30),
        callback=lambda intermediate_result: states.append(intermediate_result),
        options=QUICK,
        **arguments,
    )
    middle = states[whole.nit // 2]
    rest = minimize(x0=middle.x, options=QUICK | {"warm_start": middle}, **arguments)
    assert rest.success and abs(middle.nit + rest.nit - whole.nit) <= 2
    # The states share their pairs, so keeping all of them costs memory in proportion to the steps.
    assert all(a.memory.secants[-1] is b.memory.secants[-2] for a, b in pairwise(states))


@pytest.mark.parametrize("options", [{}, QUICK], ids=["default", "quick"])
@pytest.mark.parametrize("fence", [None, "constraint"])
@pytest.mark.parametrize("seed", range(8))
def test_a_hint_from_an_unrelated_problem_gives_no_false_success(seed, fence, options):
    rng, (model, best) = np.random.default_rng(seed), disguises.solved_model(seed)
    trial = disguises.in_units(seed, given=seed % 2, fence=fence)
    units, size = 10 ** rng.uniform(-4, 4, best.size), 10 ** rng.uniform(-8, 8)

    def other(x):
        return size * np.sum(np.cosh((x - model.x0) / units) + 1e-7 * (seed > 5) * np.sin(1e12 * x))

    rows = LinearConstraint(1 / units, ub=np.sum(model.x0 / units) - 0.1) if fence else ()
    with np.errstate(all="ignore"):
        limit = {"maxiter": 3} if seed % 3 == 0 else {}
        hint = minimize(other, model.x0 + units, constraints=rows, method=arc, options=limit)
    result = trial.solve(arc, warm_start=hint, **options)
    assert result.success
    assert trial.is_good(result.x) or result.fun - model.fun(best) <= 1e-6 * max(1, abs(result.fun))


def test_the_same_point_and_slope_may_now_be_a_saddle():
    before = minimize(lambda x: x @ x, [0, 0], jac=lambda x: 2 * x, method=arc)
    after = minimize(
        lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4,
        before.x,
        jac=lambda x: np.array([2 * x[0], 4 * x[1] ** 3 - 2 * x[1]]),
        method=arc,
        options={"warm_start": before},
    )
    assert after.success and after.fun == pytest.approx(-0.25, abs=1e-14)


def test_an_endless_valley_is_no_success_when_it_is_resumed():
    def valley(x):
        return np.arcsinh(x[0] + x[1]) + (x[0] - 2 * x[1]) ** 2

    first = minimize(valley, [0, 0], method=arc)
    again = minimize(valley, first.x, method=arc, options={"warm_start": first})
    assert not first.success and not again.success


@pytest.mark.parametrize("start", [[1.0, 2.0], [1e-3, 3e5]])
def test_a_start_at_the_answer_succeeds_without_derivatives(start):
    def fun(x):
        return np.sum((x / start - 0.3) ** 2) + (x[0] / start[0] - x[1] / start[1]) ** 2

    first = minimize(fun, start, method=arc)
    for hint in None, first:
        assert minimize(fun, first.x, method=arc, options={"warm_start": hint}).success


def test_a_found_pattern_is_kept_and_a_wrong_one_is_mended():
    fit = broyden_tridiagonal(400)
    first = minimize(SumOfSquares(fit.residuals), fit.x0, method=arc)
    options = {"warm_start": stored(first)}
    again = minimize(SumOfSquares(fit.residuals), fit.x0, method=arc, options=options)
    assert again.success and again.nfev < first.nfev / 2
    order = np.random.default_rng(0).permutation(400)
    mixed = minimize(
        SumOfSquares(lambda x: fit.residuals(x[order])), fit.x0, method=arc, options=options
    )
    assert mixed.success
    assert_allclose(mixed.x[order], first.x, rtol=1e-8)


@pytest.mark.parametrize("rows", [(), LinearConstraint(np.ones(600), 590, 590)])
def test_a_sparse_hessian_is_found_only_once(rows):
    def fun(x):
        return 1e3 * np.sum(np.diff(x) ** 2) + np.sum(np.cosh(x - wave))

    def jac(x):
        return -2e3 * np.diff(np.diff(x), prepend=0, append=0) + np.sinh(x - wave)

    wave, arguments = (
        1 + np.sin(np.arange(600) / 9),
        {"jac": jac, "constraints": rows, "method": arc},
    )
    first = minimize(fun, np.ones(600), **arguments)
    again = minimize(fun, np.ones(600), options={"warm_start": stored(first)}, **arguments)
    assert first.success and again.success and again.njev < 0.7 * first.njev
    assert_allclose(again.x, first.x, atol=1e-7)


def test_noisy_values_keep_their_intervals():
    def fun(x, centre):
        return np.sum((x - centre) ** 2) + 1e-7 * np.sin(1e13 * x.sum())

    first = minimize(fun, [1, 2, 3], args=(2.0,), method=arc)
    again = minimize(fun, first.x, args=(2.1,), method=arc, options={"warm_start": first})
    assert first.memory.intervals[0] and again.success and again.fun < 1e-6


@pytest.mark.parametrize("name", METHODS)
def test_every_method_takes_it_and_leaves_it_as_it_was(name):
    arguments = bowl(4, 5) | {"args": (np.ones(4),), "method": getattr(scipy_cubic, name)}
    first = minimize(x0=np.zeros(4), options={"maxiter": 2}, **arguments)
    before = pickle.dumps(first)
    one, two = (minimize(x0=first.x, options={"warm_start": first}, **arguments) for _ in "12")
    assert one.success and np.array_equal(one.x, two.x) and pickle.dumps(first) == before
    assert_allclose(one.x, 1, rtol=1e-7)


@pytest.mark.parametrize("name", ["free", "constrained"])
@pytest.mark.parametrize(
    "file", sorted(Path(__file__).parents[1].glob("stored/*.pickle")), ids=lambda path: path.stem
)
def test_results_of_older_releases(file, name):
    old = pickle.loads(file.read_bytes())[name]
    rows = LinearConstraint(np.ones(3), ub=2) if name == "constrained" else ()
    arguments = {"jac": rosen_der, "constraints": rows, "method": arc}
    result = minimize(rosen, old.x + 1e-3, options={"warm_start": old}, **arguments)
    assert result.success
    assert_allclose(result.x, old.x, rtol=1e-7)


def test_a_result_of_scipys_bfgs_lends_its_curvature():
    arguments = bowl(12) | {"args": (np.ones(12),)}
    theirs = minimize(x0=np.zeros(12), **arguments | {"method": "BFGS"})
    cold, warm = (
        minimize(x0=np.zeros(12), options=QUICK | {"warm_start": hint}, **arguments)
        for hint in (None, theirs)
    )
    assert warm.success and warm.njev < cold.njev


@pytest.mark.parametrize(
    ("n", "rows"),
    [(4, LinearConstraint(np.ones(4), ub=2)), (3, ()), (3, LinearConstraint(np.eye(3), ub=2))],
)
def test_another_size_or_other_rows_are_refused(n, rows):
    old = minimize(rosen, np.zeros(3), constraints=LinearConstraint(np.ones(3), ub=2), method=arc)
    with pytest.raises(ValueError, match="warm_start"):
        minimize(rosen, np.zeros(n), constraints=rows, method=arc, options={"warm_start": old})


def test_what_is_no_result_is_refused():
    with pytest.raises(TypeError, match="warm_start"):
        minimize(rosen, np.zeros(3), method=arc, options={"warm_start": np.zeros(3)})
