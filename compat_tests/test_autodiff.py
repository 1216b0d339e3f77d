"""The option `autodiff`, with the real JAX and PyTorch."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import torch
from jax.experimental.ode import odeint
from scipy import sparse
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    least_squares,
    minimize,
    rosen_der,
    rosen_hess,
)

import scipy_cubic
from scipy_cubic import arc, gradient_descent

pytestmark = pytest.mark.filterwarnings("error")
METHODS = [
    "arc",
    "trust_region",
    "cubic_newton",
    "newton",
    "damped_newton",
    "regularized_newton",
    "gradient_descent",
    "interior_point",
    "augmented_lagrangian",
    "quadratic_penalty",
]
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((40, 5)), RNG.standard_normal(40)
FIT = np.linalg.lstsq(A, B, rcond=None)[0]


@pytest.fixture(params=[jnp, torch], ids=["jax", "torch"])
def xp(request):
    return request.param


def solve(xp, fun, x0, method=arc, options=(), **arguments):
    options = {"autodiff": "jax" if xp is jnp else "torch", **dict(options)}
    return minimize(fun, x0, method=method, options=options, **arguments)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def squares(x, matrix, values):
    return ((matrix @ x - values) ** 2).sum()


def distance(x, target):
    return ((x - target) ** 2).sum()


def chain(x):
    return x[1:-1] ** 2 + 0.3 * x[:-2] * x[2:]


def wave(n):
    return 1.2 + np.sin(np.arange(n) / 7)


def assert_kkt(result, rows, upper, target):
    """Check the conditions for ``rows(x, np) <= upper``, by the complex step."""
    x, y = result.x, result.v[0]
    jacobian = np.array([rows(x + 1e-30j * e, np).imag * 1e30 for e in np.eye(x.size)]).T
    slack = upper - rows(x, np)
    assert result.success and slack.min() > -1e-9 and y.min() >= 0 and y.max() > 0
    assert np.abs(y * slack).max() < 1e-7
    assert np.abs(2 * (x - target) + y @ jacobian).max() < 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_every_method_in_double_precision(xp, method):
    result = solve(xp, squares, np.zeros(5), getattr(scipy_cubic, method), args=(A, B))
    assert result.success and np.abs(result.x - FIT).max() < 1e-9
    assert type(result.x) is type(result.jac) is np.ndarray and type(result.fun) is float
    assert jnp.ones(1).dtype == np.float32 and torch.ones(1).dtype == torch.float32


@pytest.mark.parametrize("n", [2, 40, 400])
def test_exact_derivatives(xp, n):
    result = solve(xp, rosenbrock, np.full(n, 2.1))
    assert result.success and np.abs(result.x - 1).max() < 1e-9 and result.nhev > 0
    start = solve(xp, rosenbrock, wave(n), options={"maxiter": 0})
    assert np.allclose(start.jac, rosen_der(wave(n)), rtol=1e-12, atol=1e-11)


def test_every_form_of_constraint_with_a_callback(xp):
    """Problem 71 of Hock and Schittkowski, with one more row that is not active."""
    seen = []
    result = solve(
        xp,
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        bounds=[(1, 5)] * 4,
        constraints=[
            {"type": "ineq", "fun": lambda x, least: [xp.prod(x) - least, 1.0], "args": (25,)},
            NonlinearConstraint(lambda x: x @ x, 40, 40),
            LinearConstraint(np.ones(4), ub=20),
        ],
        callback=seen.append,
    )
    assert result.success and result.fun == pytest.approx(17.0140173, abs=1e-6)
    assert len(seen) == result.nit and type(seen[0]) is np.ndarray


ROWS = {
    "band": lambda x, xp: chain(x),
    "long row": lambda x, xp: xp.concatenate([chain(x), 2 * (x * x).mean().reshape(1)]),
    "branch": lambda x, xp: (
        chain(x) + xp.where(x.real > 1, x - 1, 0)[xp.arange(x.shape[0] - 2) // 2] ** 3
    ),
    "dense": lambda x, xp: xp.cumsum(x * x, 0) / 50,
    "dense and tall": lambda x, xp: xp.concatenate([x, x * x / 2]) + x.mean() ** 2 / 2,
}


@pytest.mark.parametrize("name", ROWS)
def test_large_constraints(xp, name):
    rows, target = ROWS[name], wave(60 if "dense" in name else 300)
    constraint = NonlinearConstraint(lambda x: rows(x, xp), -np.inf, 2)
    result = solve(xp, distance, 0 * target, args=(target,), constraints=constraint)
    assert_kkt(result, rows, 2, target)
    assert result.constr_nfev[0] < 100


def test_a_large_dense_hessian_stays_products(xp):
    target = wave(300)
    constraint = NonlinearConstraint(lambda x: xp.sqrt(1 + x @ x), -np.inf, 10)
    result = solve(xp, distance, target / 2, args=(target,), constraints=constraint)
    assert result.success
    assert np.allclose(result.x, target * 99**0.5 / np.linalg.norm(target), atol=1e-8)


def test_given_derivatives_are_used(xp):
    calls = []

    def spy(function):
        return lambda x: calls.append(function) or function(x)

    result = solve(xp, rosenbrock, [-1.2, 1], jac=spy(rosen_der))
    assert result.success and result.nhev > 0 and len(calls) == result.njev
    result = solve(xp, rosenbrock, [-1.2, 1], hess=spy(rosen_hess))
    assert result.success and calls.count(rosen_hess) == result.nhev > 0
    result = solve(xp, lambda x: (distance(x, 3.0), 2 * (x - 3)), [0, 0], jac=True)
    assert result.success and np.allclose(result.x, 3) and result.nhev > 0


def test_a_numpy_constraint_with_its_own_derivative(xp):
    def ball(x):
        return np.asarray(x) @ np.asarray(x)

    constraint = NonlinearConstraint(ball, 1, 1, jac=lambda x: 2 * x, hess="2-point")
    result = solve(xp, distance, [1, 0], args=(np.array([3.0, 4.0]),), constraints=constraint)
    assert result.success and np.allclose(result.x, [0.6, 0.8], atol=1e-9)


def test_a_function_that_branches_on_a_value(xp):
    result = solve(
        xp, lambda x: distance(x, 3.0) if x[0] > 0 else distance(x, 3.0) - x[0] ** 3, [-1.0, 0]
    )
    assert result.success and np.allclose(result.x, 3, atol=1e-9)
    result = solve(xp, lambda x, a: distance(x, a if a > 0 else 0.0), [0.0], args=(2.0,))
    assert result.success and np.allclose(result.x, 2, atol=1e-9)


def test_float32_data(xp):
    matrix, values = xp.asarray(A.astype(np.float32)), xp.asarray(B.astype(np.float32))

    def looped(x):
        def add(total, row):
            return total + (row[0] @ x - row[1]) ** 2, None

        return jax.lax.scan(add, jnp.float32(0), (matrix, values))[0]

    for fun in [lambda x: squares(x, matrix, values), *[looped] * (xp is jnp)]:
        result = solve(xp, fun, np.zeros(5))
        assert result.success and np.abs(result.x - FIT).max() < 1e-5


def test_a_call_of_numpy_is_named(xp):
    with pytest.raises(TypeError, match=r"cannot differentiate fun.*in place of NumPy"):
        solve(xp, lambda x: np.sum(np.asarray(x) ** 2), [1.0, 2.0])
    rows = [NonlinearConstraint(lambda x: np.asarray(x) ** 2, 0, 1)]
    with pytest.raises(TypeError, match=r"cannot differentiate constraints\[0\]"):
        solve(xp, rosenbrock, [1.0, 2.0], constraints=rows)


@pytest.mark.parametrize("kind", [TypeError, RuntimeError, KeyError])
def test_the_users_own_error_is_raised_as_it_is(xp, kind):
    def broken(x):
        raise kind("mine")

    with pytest.raises(kind, match="mine"):
        solve(xp, broken, [1.0])


CUTS = {
    "whole": lambda x, cut: distance(cut(x), 1.0),
    "one term": lambda x, cut: x @ x + 5 * cut(x).sum(),
    "one variable": lambda x, cut: distance(x[1:], 5.0) + 1e-3 * cut(x[0]),
}


@pytest.mark.parametrize("name", CUTS)
def test_a_cut_graph_is_caught(xp, name):
    cut = jax.lax.stop_gradient if xp is jnp else torch.detach
    with pytest.raises(TypeError, match="fun: the graph is cut"):
        solve(xp, lambda x: CUTS[name](x, cut), np.zeros(200))
    rows = NonlinearConstraint(lambda x: [x[1], CUTS[name](x, cut)], 0, 1)
    with pytest.raises(TypeError, match="constraints: the graph is cut, since row 1"):
        solve(xp, lambda x: x @ x, np.zeros(200), constraints=rows)


def test_no_function_is_called_where_it_may_not_be():
    def inside(x):
        assert x @ x <= 1 + 1e-15 and x[1] >= 0
        return distance(x, torch.tensor([3.0, 4.0]))

    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    kept = solve(torch, inside, [1.0, 0], constraints=disc, bounds=[(None, None), (0, None)])
    options = {"projection": lambda x: x / max(1, np.linalg.norm(x))}
    projected = solve(torch, inside, [1.0, 0], gradient_descent, options)
    assert np.allclose([kept.x, projected.x], [0.6, 0.8])
    assert np.allclose(solve(torch, inside, [0, 0], bounds=[(0, 0.5), (0, 0)]).x, [0.5, 0])


def test_a_second_run_sees_new_data():
    data = {"shift": np.ones(3)}

    def loss(x, weight):
        residual = jax.custom_vjp(lambda x: x - data["shift"])
        residual.defvjp(lambda x: (x - data["shift"], None), lambda _, w: (w,))
        return (residual(x) ** 2).sum() + weight * x @ x

    assert np.allclose(solve(jnp, loss, np.zeros(3), args=(1.0,)).x, 1 / 2)
    data["shift"] = np.full(3, 8.0)
    assert np.allclose(solve(jnp, loss, np.zeros(3), args=(3.0,)).x, 2)


def test_data_inside_a_jitted_function_is_not_stale():
    def loss(x):
        return inner(x)

    for value in 1.0, 2.0:
        inner = jax.jit(lambda x, target=np.full(3, value): distance(x, target))  # noqa: B008
        assert np.allclose(solve(jnp, loss, np.zeros(3)).x, value)


def test_a_jax_operation_with_a_reverse_rule_only():
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, w: (2 * x * w,))
    constraint = NonlinearConstraint(square, -np.inf, 1)
    result = solve(jnp, distance, np.zeros(60), args=(wave(60),), constraints=constraint)
    assert result.success and np.allclose(result.x, np.minimum(wave(60), 1), atol=1e-8)


@pytest.mark.filterwarnings("ignore:Sparse", "ignore:There is a performance drop")
def test_torch_with_sparse_data_in_place_writes_and_no_grad():
    matrix = torch.tensor(sparse.eye_array(5).toarray()).to_sparse()

    def loss(x):
        x -= 2
        return (torch.sparse.mm(matrix, x[:, None]) ** 2).sum()

    with torch.no_grad():
        assert np.allclose(solve(torch, loss, np.zeros(5)).x, 2)


def test_a_fit_through_odeint():
    times = np.linspace(0, 1, 10)

    def misfit(p):
        path = odeint(lambda y, t, rate: -rate * y, p[1], times, p[0])
        return distance(path, 2 * np.exp(-1.5 * times))

    assert np.allclose(solve(jnp, misfit, [1.0, 1.0]).x, [1.5, 2], atol=1e-6)


def test_a_torch_operation_whose_backward_pass_has_no_graph():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.x = x.detach()
            return x * x

        @staticmethod
        def backward(context, w):
            return 2 * context.x * w.detach()

    constraint = NonlinearConstraint(Square.apply, -np.inf, 1, hess="2-point")
    result = solve(torch, distance, np.zeros(60), args=(wave(60),), constraints=constraint)
    assert result.success and np.allclose(result.x, np.minimum(wave(60), 1), atol=1e-8)


def test_values_of_the_wrong_kind(xp):
    with pytest.raises(ValueError, match="must return a scalar"):
        solve(xp, lambda x: x * x, [1.0, 2.0])
    with pytest.raises(TypeError, match="value of fun is None"):
        solve(xp, lambda x: None, [1.0])


@pytest.mark.parametrize("is_called_before", [False, True])
def test_a_jitted_function_works_before_and_after_and_keeps_double_precision(is_called_before):
    matrix, values = A.copy(), B.copy()
    loss = jax.jit(lambda x: squares(x, matrix, values))
    if is_called_before:
        loss(np.zeros(5))
    assert np.abs(solve(jnp, loss, np.zeros(5)).x - FIT).max() < 1e-9
    assert float(loss(FIT)) == pytest.approx(squares(FIT, A, B), rel=1e-5)
    assert np.abs(jax.grad(loss)(FIT)).max() < 1e-4


@pytest.mark.parametrize("has_branch", [False, True])
def test_random_numbers_are_those_of_the_users_own_call(has_branch):
    def draws():
        return jax.random.normal(jax.random.key(3), (2,))

    def loss(x):
        return 0.0 if has_branch and x[0] > 99 else distance(x, draws())

    assert np.allclose(solve(jnp, loss, [0.0, 0]).x, draws(), atol=1e-4)


def test_a_float_in_args_stays_a_float(xp):
    result = solve(xp, lambda x, a: distance(x, a if isinstance(a, float) else 9), [0], args=(2.0,))
    assert result.success and np.allclose(result.x, 2)


def test_a_function_that_changes_with_the_type_of_x_is_refused():
    with pytest.raises(TypeError, match="where the function itself gives"):
        solve(jnp, lambda x: distance(x, 1.0 if isinstance(x, np.ndarray) else 2.0), [0.0])


def test_a_function_that_changed_during_the_run_is_no_success():
    data = {"target": 1.0}
    with pytest.raises(TypeError, match="a state that changes"):
        solve(
            jnp,
            lambda x: distance(x, data["target"]),
            [0.0],
            callback=lambda x: data.update(target=2.0),
        )


def test_a_mask_in_args_is_not_lost():
    with pytest.raises(TypeError, match="masked array in args"):
        solve(torch, distance, [0.0], args=(np.ma.masked_greater([1.0, 3, 999], 10),))


def test_integers_in_args_are_divided_in_double_precision_and_still_index():
    def loss(x, seconds, order):
        return distance(x[order][0] * torch.abs(seconds / 60 - seconds[0] / 60), torch.arange(3))

    seconds = 1_700_000_000 + np.array([0, 30, 60])
    result = solve(
        torch,
        lambda x, *args: loss(x, *args) + x[0] ** 2,
        [0.0, 0],
        args=(seconds, np.array([1, 0])),
    )
    assert result.success and np.allclose(result.x, [0, 2], atol=1e-7)


def test_a_series_and_a_dict_of_arrays_in_args(xp):
    assert np.allclose(solve(xp, distance, np.zeros(40), args=(pd.Series(B),)).x, B)
    result = solve(
        xp, lambda x, d: squares(x, d["A"], d["b"]), np.zeros(5), args=({"A": A, "b": B},)
    )
    assert result.success and np.abs(result.x - FIT).max() < 1e-9


def test_a_dict_that_the_function_converts_itself_arrives_as_it_is():
    def loss(x, data):
        return distance(x, torch.from_numpy(data["b"]))

    assert np.allclose(solve(torch, loss, np.zeros(40), args=({"b": B},)).x, B)


def test_torch_in_inference_mode_and_with_a_float32_target():
    with torch.inference_mode():
        assert np.allclose(solve(torch, distance, np.zeros(40), args=(B,)).x, B)
    target = torch.tensor([1.0, 2.0])
    result = solve(torch, lambda x: torch.nn.functional.huber_loss(x, target), [0.5, 1.5])
    assert result.success and np.allclose(result.x, [1, 2], atol=1e-3)


@pytest.mark.parametrize("n", [2, 300])
def test_a_numpy_function_with_its_own_jac_needs_no_hess(xp, n):
    def ball(x):
        x = x.copy()
        x *= x
        return n - np.sum(np.asarray(x))

    rows = {"type": "ineq", "fun": ball, "jac": lambda x: -2 * x}
    result = solve(xp, lambda x: distance(x, 3.0), np.full(n, 0.5), constraints=rows)
    assert result.success and np.allclose(result.x, 1, atol=1e-7)
    assert "A derivative of constraints was estimated by differences" in result.message


def test_derivatives_that_torch_lacks_are_differenced():
    anchors = torch.tensor([[0.0, 0], [10, 0], [0, 8]], dtype=torch.float64)
    ranges = (anchors - torch.tensor([4.0, 3])).norm(dim=1)
    second = solve(torch, lambda x: distance(torch.cdist(x[None], anchors), ranges), [1.0, 1])
    assert second.success and np.allclose(second.x, [4, 3]) and "differences" in second.message

    def tail(x):
        """For the shape 1, it is that of the exponential distribution."""
        return torch.special.gammaincc(x, torch.ones(1, dtype=x.dtype))

    first = solve(torch, lambda x: distance(tail(x), np.exp(-1)), [2.0], bounds=[(0.1, 9)])
    row = solve(
        torch, lambda x: x.sum(), [2.0], constraints=NonlinearConstraint(tail, np.exp(-1), 1)
    )
    for result in first, row:
        assert result.success and np.allclose(result.x, 1) and "differences" in result.message


@pytest.mark.parametrize("n", [3, 300])
def test_the_nan_gradient_of_a_norm_at_zero(n):
    def rows(x):
        return jnp.append(x[1:] - x[:-1], jnp.linalg.norm(x[:3]))

    target = np.append([1.0, 2, 2], np.ones(n - 3))
    constraint = NonlinearConstraint(rows, -np.inf, np.append(np.full(n - 1, 5), 1))
    result = solve(jnp, distance, np.zeros(n), args=(target,), constraints=constraint)
    assert result.success and np.allclose(result.x[:3], target[:3] / 3, atol=1e-7)


def test_the_nan_gradient_of_data_with_gaps():
    t = np.linspace(0, 4, 30)
    data = np.where(np.arange(30) == 4, np.nan, 3 * np.exp(-0.8 * t))
    result = solve(jnp, lambda p: jnp.nansum((p[0] * jnp.exp(-p[1] * t) - data) ** 2), [1.0, 1])
    assert result.success and np.allclose(result.x, [3, 0.8]) and "differences" in result.message


def test_a_start_on_the_kink_of_a_relu():
    result = solve(torch, lambda x: distance(torch.relu(x), torch.arange(1, 4)), np.zeros(3))
    assert result.success and np.allclose(result.x, [1, 2, 3])


@pytest.mark.parametrize("spelling", [False, "JAX", "PyTorch", "Torch"])
def test_spellings_of_the_option(spelling):
    result = minimize(distance, [0.0], args=(2.0,), method=arc, options={"autodiff": spelling})
    assert result.success and (result.nhev > 0) == bool(spelling)


def test_a_second_run_with_new_arrays_compiles_nothing():
    compilations = []

    def count(event, duration, **_):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    solve(jnp, distance, np.zeros(7), args=(np.ones(7),))
    compilations.clear()
    assert np.allclose(solve(jnp, distance, np.zeros(7), args=(wave(7),)).x, wave(7))
    assert not compilations


def test_a_large_constant_inside_a_rule_is_not_stale():
    def run(target):
        loss = jax.custom_vjp(lambda x: distance(x, target))
        loss.defvjp(lambda x: (distance(x, target), x), lambda x, w: (2 * w * (x - target),))
        return solve(jnp, loss, np.zeros(500)).x

    other = wave(500)
    other[250] += 1
    assert np.allclose(run(wave(500)), wave(500)) and np.allclose(run(other), other)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_a_sum_of_squares(xp, loss):
    time = np.linspace(0, 3, 30)
    data = 2 * np.exp(-time) + 0.05 * wave(30) + (np.arange(30) == 7)

    def residuals(p, time, data, xp=xp):
        return p[0] * xp.exp(-p[1] * time) - data

    fun = scipy_cubic.SumOfSquares(residuals, loss=loss, f_scale=0.2)
    result = solve(xp, fun, [1.5, 0.8], args=(time, data), options={"covariance": True})
    tightest = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    peer = least_squares(
        residuals, [2, 1], "cs", loss=loss, f_scale=0.2, args=(time, data, np), **tightest
    )
    assert result.success and "differences" not in result.message
    assert np.allclose(result.x, peer.x, rtol=1e-6) and np.allclose(
        result.residuals, peer.fun, atol=1e-6
    )
    assert result.covariance.is_reliable


def test_a_large_sparse_sum_of_squares(xp):
    fun = scipy_cubic.SumOfSquares(lambda x: [10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])
    result = solve(xp, fun, np.full(2000, -1.0))
    assert result.success and np.allclose(result.x, 1) and sparse.issparse(result.hess)
