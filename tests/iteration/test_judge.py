"""Points that pass for minimizers and are none, and minimizers that are hard to recognize."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, minimize

from scipy_cubic import arc, interior_point, trust_region
from scipy_cubic._iteration import review
from tests.inexact import scatter

GIVEN = pytest.mark.parametrize("given", [0, 1, 2], ids=["values", "jac", "hess"])
FIRST_ORDER = pytest.mark.parametrize("given", [0, 1], ids=["values", "jac"])


def run(functions, given, x0, method=arc, **rest):
    """Minimize the first of `functions`, with the `given` number of derivatives that follow it."""
    derivatives = dict(zip(["jac", "hess"][:given], functions[1:], strict=False))
    with np.errstate(all="ignore"):
        return minimize(functions[0], x0, method=method, **derivatives, **rest)


def watched(fun, seen):
    def wrapper(x):
        seen.append(x.copy())
        return fun(x)

    return wrapper


INFLECTION = (
    lambda x: np.sum(x**3 + x**4),
    lambda x: 3 * x**2 + 4 * x**3,
    lambda x: np.diag(6 * x + 12 * x**2),
)
LEAST_BEYOND_INFLECTION = -27 / 256


@GIVEN
@pytest.mark.parametrize("method", [arc, trust_region])
@pytest.mark.parametrize("x0", [[2.0, 0.7, 1.3], [0.0, 0.0, 0.0], [-2.0, 0.5, 0.0]])
def test_an_inflection_is_passed(given, method, x0):
    result = run(INFLECTION, given, x0, method)
    assert result.success
    assert result.fun == pytest.approx(3 * LEAST_BEYOND_INFLECTION, abs=1e-12)


def test_an_inflection_is_passed_with_many_variables():
    n = 20_000
    functions = *INFLECTION[:2], lambda x: sparse.diags_array(6 * x + 12 * x**2)
    seen = []
    result = run((watched(functions[0], seen), *functions[1:]), 2, np.linspace(1, 2, n))
    assert result.success
    assert result.fun == pytest.approx(n * LEAST_BEYOND_INFLECTION)
    assert len(seen) < 500


@GIVEN
@pytest.mark.parametrize("x0", [[3.0, -1.0], [0.0, 0.0]])
def test_a_slanted_valley_without_end_is_unbounded(given, x0):
    across, along = np.array([2.0, -1.0]), np.array([1.0, 2.0])
    functions = (
        lambda x: (across @ x) ** 2 + along @ x,
        lambda x: 2 * (across @ x) * across + along,
        lambda x: 2 * np.outer(across, across),
    )
    for start in np.unique(np.outer(1 + 1e-15 * np.arange(20), x0), axis=0):
        assert run(functions, given, start).status == 4


@FIRST_ORDER
def test_a_valley_that_falls_ever_more_slowly_is_no_success(given):
    across, along = np.array([2.0, -1.0]), np.array([1.0, 2.0])
    functions = (
        lambda x: (across @ x) ** 2 + np.arcsinh(along @ x),
        lambda x: 2 * (across @ x) * across + along / np.hypot(1, along @ x),
    )
    assert not run(functions, given, [1.0, 0.0], options={"maxfun": 5000}).success


@GIVEN
@pytest.mark.parametrize("unit", [1.0, 3e4, 1e6])
def test_a_saddle_in_large_units_is_left_beside_a_loose_row(given, unit):
    functions = (
        lambda x: x[0] ** 2 + np.cos(x[1] / unit),
        lambda x: np.array([2 * x[0], -np.sin(x[1] / unit) / unit]),
        lambda x: np.diag([2, -np.cos(x[1] / unit) / unit**2]),
    )
    result = run(functions, given, [1.0, 0.0], constraints=LinearConstraint([1, 0], ub=50))
    assert result.success
    assert result.fun == pytest.approx(-1, abs=1e-10)


@FIRST_ORDER
@pytest.mark.parametrize("has_row", [False, True])
@pytest.mark.parametrize("n, seed", [(12, 0), (30, 0), (30, 7), (30, 14)])
def test_a_saddle_in_huge_units_is_left_among_variables_in_mixed_units(given, has_row, n, seed):
    units = np.r_[1e6, 10 ** np.random.default_rng(seed).uniform(-6, 6, n - 1)]

    def fun(x):
        z = x / units
        return 1e5 + (z[0] ** 2 - 1) ** 2 + np.sum((z[1:] - 1) ** 2)

    def jac(x):
        z = x / units
        return np.r_[4 * z[0] * (z[0] ** 2 - 1), 2 * (z[1:] - 1)] / units

    rows = LinearConstraint(1 / units, -np.inf, 100) if has_row else ()
    result = run((fun, jac), given, np.arange(n) % 2 * 3 * units, constraints=rows)
    assert result.success
    assert_allclose(np.abs(result.x / units), 1, atol=1e-4)


@pytest.mark.parametrize("n", [40, 4000])
@pytest.mark.parametrize("origin, tilt", [(0.0, 0.0), (100.0, 1e-15)])
def test_a_variable_that_rests_on_a_saddle_does_not_shorten_the_steps_of_the_others(
    n, origin, tilt
):
    """The tilt is so slight that a step in proportion to it is lost in the rounding of x."""
    weights, x0 = np.logspace(0, -6, n - 1), np.r_[origin, np.zeros(n - 1)]
    functions = (
        lambda z: (z[0] ** 2 - 1) ** 2 + tilt * z[0] + weights @ (z[1:] - 1) ** 2,
        lambda z: np.r_[4 * z[0] * (z[0] ** 2 - 1) + tilt, 2 * weights * (z[1:] - 1)],
        lambda z: sparse.diags(np.r_[12 * z[0] ** 2 - 4, 2 * weights]),
    )
    result = run([lambda x, each=each: each(x - x0) for each in functions], 2, x0)
    assert result.success and result.nit < 50
    assert_allclose(np.abs(result.x - x0), 1, atol=1e-6)


@pytest.mark.parametrize("bounds", [None, Bounds(-2, 2)], ids=["sqp", "interior"])
def test_the_lowest_eigenvector_is_found_from_a_start_that_has_no_part_of_it(bounds):
    values = np.logspace(0, 4, 300)
    sphere = NonlinearConstraint(
        lambda x: x @ x, 1, 1, lambda x: 2 * x[None], lambda x, y: 2 * y[0] * sparse.eye(x.size)
    )
    functions = (
        lambda x: values @ x**2,
        lambda x: 2 * values * x,
        lambda x: sparse.diags(2 * values),
    )
    result = run(functions, 2, (values > 100) / 150**0.5, bounds=bounds, constraints=sphere)
    assert result.success and result.nit < 150
    assert result.fun == pytest.approx(1, abs=1e-9)


@GIVEN
@pytest.mark.parametrize("n", [12, 60])
def test_the_apex_of_a_squared_cone_does_not_pass_for_the_minimizer(given, n):
    centre, signs = np.r_[0, np.full(n - 1, 2 / (n - 1) ** 0.5)], np.r_[-1, np.ones(n - 1)]
    is_radial = signs > 0
    functions = (
        lambda x: x[0] + is_radial @ (x - centre) ** 2,
        lambda x: np.where(is_radial, 2 * (x - centre), 1),
        lambda x: np.diag(2.0 * is_radial),
    )
    derivatives = [lambda x: 2 * signs * x, lambda x, y: np.diag(2 * y * signs)][:given]
    cone = NonlinearConstraint(lambda x: signs @ x**2, -np.inf, 0, *derivatives)
    bounds = Bounds(np.where(is_radial, -np.inf, 0), np.inf)
    result = run(functions, given, np.zeros(n), bounds=bounds, constraints=cone)
    # At the minimizer the radius is 1.5, and at the apex f is 4.
    assert result.success == (result.fun == pytest.approx(1.75, abs=1e-6))


@FIRST_ORDER
def test_a_straight_beam_under_too_much_load_buckles(given):
    def fun(x):
        return 15 * np.sum(np.diff(x, prepend=0, append=0) ** 2) + 2 * np.sum(np.cos(x))

    def jac(x):
        return -30 * np.diff(x, 2, prepend=0, append=0) - 2 * np.sin(x)

    level = NonlinearConstraint(lambda x: np.sum(np.sin(x)), 0, 0, *[np.cos][:given])
    result = run((fun, jac), given, np.zeros(30), constraints=level)
    assert result.success and result.fun < fun(np.zeros(30)) - 10


@pytest.mark.parametrize("shift", [0, 0.23, 0.28])
def test_ever_smaller_gains_at_a_singular_zero_are_not_chased(shift):
    result = minimize(
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4,
        np.array([3, 1, 0]) + shift,
        constraints=LinearConstraint([1, 1, 1], 3, 3),
        method=arc,
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


def test_a_sum_of_fourth_powers_ends_once_it_has_vanished():
    """Near its zero, a Hessian from differences is all error, and has negative curvature."""
    calls = []
    for seed in range(30):
        a, centre = turned(seed, 4)
        result = minimize(
            lambda x, a=a, centre=centre: np.sum((a @ (x - centre)) ** 4),
            np.ones(4),
            jac=lambda x, a=a, centre=centre: 4 * (a @ (x - centre)) ** 3 @ a,
            method=arc,
        )
        assert result.success
        assert_allclose(result.x, centre, atol=1e-4)
        calls.append(result.njev)
    assert np.mean(calls) < 300


@pytest.mark.parametrize("n", [6, 24])
@pytest.mark.parametrize("spent", [0, 1], ids=["nothing", "all on one"])
def test_a_product_leaves_the_bounds_that_make_it_zero(n, spent):
    prices = np.linspace(1, 3, n)
    budget = LinearConstraint(prices, -np.inf, n)
    x0 = spent * n * np.eye(n)[0]
    result = minimize(
        lambda x: -(np.prod(x) ** (1 / n)), x0, bounds=Bounds(0), constraints=budget, method=arc
    )
    assert result.success
    assert_allclose(result.x, 1 / prices, rtol=1e-5)


@pytest.mark.parametrize("seed, unit", [(24, 1e-6), (33, 1e-6), (59, 1e-6), (54, 1)])
def test_a_saddle_is_left_in_a_corner_of_limits_that_exert_no_force(seed, unit):
    rng, units, signs = np.random.default_rng(seed), np.array([unit, 1, 1]), np.array([1, -1, -1])
    a, row = rng.normal(size=(3, 3)) / units, rng.normal(size=3) / units
    functions = (
        lambda x: 1e5 + signs @ np.cos(a @ x),
        lambda x: -(signs * np.sin(a @ x)) @ a,
        lambda x: -(a.T * signs * np.cos(a @ x)) @ a,
    )
    bounds, half_space = Bounds([0, -np.inf, -np.inf]), LinearConstraint(row, -np.inf, 0)
    result = run(functions, 2, np.zeros(3), bounds=bounds, constraints=half_space)
    assert result.success and result.fun < functions[0](np.zeros(3)) - 1e-3


def turned(seed, n):
    rng = np.random.default_rng(seed)
    return np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=n) * (np.arange(n) > 0)


@pytest.mark.parametrize("n", [3, 4])
def test_values_alone_leave_a_start_on_an_inflection_that_follows_no_axis(n):
    for seed in range(40):
        a, centre = turned(seed, n)

        def fun(x, a=a, centre=centre):
            t = a @ (x - centre)
            return t[0] ** 3 + t[0] ** 4 + t[1:] @ t[1:]

        result = run([fun], 0, centre)
        assert result.success
        assert result.fun == pytest.approx(LEAST_BEYOND_INFLECTION, abs=1e-12)


@GIVEN
def test_a_monkey_saddle_is_left_along_a_bound_that_exerts_no_force(given):
    """Its three valleys are 120 degrees apart, so every half plane holds one of them."""
    for seed in *range(30), 120, 198, 358:
        a, centre = turned(seed, 3)

        def fun(x, a=a, centre=centre):
            u, v, w = a @ (x - centre)
            return u**3 - 3 * u * v * v + u**4 + v**4 + w * w

        def jac(x, a=a, centre=centre):
            u, v, w = a @ (x - centre)
            return [3 * (u * u - v * v) + 4 * u**3, 4 * v**3 - 6 * u * v, 2 * w] @ a

        def hess(x, a=a, centre=centre):
            u, v, _ = a @ (x - centre)
            inner = [[6 * u + 12 * u * u, -6 * v, 0], [-6 * v, 12 * v * v - 6 * u, 0], [0, 0, 2]]
            return a.T @ inner @ a

        bounds = Bounds([0, -np.inf, -np.inf])
        for x0 in centre, centre + a[2] * np.sign(a[2, 0]):
            result = run((fun, jac, hess), given, x0, bounds=bounds)
            assert result.success and result.fun < -1e-3


@GIVEN
@pytest.mark.parametrize("n", [12, 40])
def test_a_variable_that_starts_on_an_inflection_is_found_among_many(given, n):
    is_cubic = np.arange(n) == n // 2
    functions = (
        lambda x: np.where(is_cubic, x**3 + x**4, np.cosh(x - 1)).sum(),
        lambda x: np.where(is_cubic, 3 * x**2 + 4 * x**3, np.sinh(x - 1)),
        lambda x: sparse.diags_array(np.where(is_cubic, 6 * x + 12 * x**2, np.cosh(x - 1))),
    )
    result = run(functions, given, np.zeros(n))
    assert result.success
    assert result.fun == pytest.approx(n - 1 + LEAST_BEYOND_INFLECTION, abs=1e-12)


@pytest.mark.parametrize("given", [1, 2], ids=["jac", "hess"])
@pytest.mark.parametrize("has_row", [False, True])
@pytest.mark.parametrize("n", [40, 250])
def test_an_inflection_that_follows_no_axis_is_left_among_many_variables(given, has_row, n):
    a, centre = turned(n, n)
    is_cubic = np.arange(n) == 0
    parts = (
        lambda t: np.where(is_cubic, t**3 + t**4, t * t).sum(),
        lambda t: np.where(is_cubic, 3 * t**2 + 4 * t**3, 2 * t) @ a,
        lambda t: a.T * np.where(is_cubic, 6 * t + 12 * t**2, 2.0) @ a,
    )
    functions = [lambda x, each=each: each(a @ (x - centre)) for each in parts]
    rows = LinearConstraint(a[1], a[1] @ centre, a[1] @ centre) if has_row else ()
    result = run(functions, given, centre + a[2], constraints=rows)
    assert result.success
    assert result.fun == pytest.approx(LEAST_BEYOND_INFLECTION, abs=1e-12)


@pytest.mark.parametrize("seed", [8, 21, 25, 28])
def test_values_alone_pass_the_inflections_of_a_dozen_variables(seed):
    """A survey on an inflection leaves that variable a scale too short to count in a mixed line."""
    rng, is_cubic = np.random.default_rng(seed), np.arange(12) < 8
    centre, weights = rng.normal(size=12) * (rng.random(12) < 0.7), rng.uniform(0.5, 2, 12)
    x0 = np.where(rng.random(12) < 0.5, 1e-16, centre + 0.3 * rng.normal(size=12))
    x0[0], centre[0] = 8e-3, 0.0

    def fun(x):
        t = weights * (x - centre)
        return 8e3 + np.where(is_cubic, t**3 / 3 + t**4 / 4, t * t / 2).sum()

    result = run([fun], 0, x0)
    assert result.success
    assert result.fun == pytest.approx(8e3 - 8 / 12, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_curvature_is_measured_in_a_corner_where_no_generic_move_fits(seed):
    n = 30
    a, signs = turned(seed, n)[0], np.where(np.arange(n) < 4, -1.0, 1.0)
    lower = np.where(np.arange(n) < 8, 0.0, -np.inf)
    result = run(
        [lambda x: 1 + signs @ (a @ x) ** 2 + np.sum((a @ x) ** 4)],
        0,
        np.zeros(n),
        bounds=Bounds(lower),
        constraints=LinearConstraint(a[-1], 0, 0),
    )
    assert result.success and result.fun < 0.99


def test_inconsistent_rows_do_not_pass_far_along_a_ray_of_zero_cost():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(3, 6))[[0, 1, 2, 2]]
        constraints = LinearConstraint(rows, [0, 0, -np.inf, 0.01], [0, 0, 0, np.inf])
        tilt = rows[0] + rows[1] / 2
        functions = (
            lambda x, tilt=tilt: x[0] ** 2 + tilt @ x,
            lambda x, tilt=tilt: 2 * x[0] * np.eye(6)[0] + tilt,
            lambda x: np.diag(2 * np.eye(6)[0]),
        )
        assert not run(functions, 2, rng.normal(size=6), constraints=constraints).success


@pytest.mark.parametrize("is_bound", [True, False], ids=["bound", "row"])
@pytest.mark.parametrize("force", [1e-7, 1e-3])
def test_a_faint_force_does_not_hold_a_point_against_negative_curvature(is_bound, force):
    functions = (
        lambda x: (x[0] - 1) ** 2 + force * x[1] - x[1] ** 2 + x[1] ** 4,
        lambda x: np.array([2 * x[0] - 2, force - 2 * x[1] + 4 * x[1] ** 3]),
        lambda x: np.diag([2, 12 * x[1] ** 2 - 2]),
    )
    limit = {"bounds": Bounds(0)} if is_bound else {"constraints": LinearConstraint([0, 1], 0)}
    result = run(functions, 2, [3.0, 0.0], **limit)
    assert result.success
    assert_allclose(result.x, [1, np.roots([4, 0, -2, force]).max()], rtol=1e-8)


def test_a_slow_endless_fall_is_not_lost_in_the_error_of_jac():
    for seed in range(40):
        a, centre = turned(seed, 3)

        def fun(x, a=a):
            t = a @ x
            return np.arcsinh(t[0]) + t[1:] @ t[1:] / 2

        def jac(x, a=a):
            t = a @ x
            return np.r_[(1 + t[0] ** 2) ** -0.5, t[1:]] @ a + 1e-6 * np.sin(1e9 * x + 1)

        def hess(x, a=a):
            t = a[0] @ x
            return (a.T * [-t * (1 + t * t) ** -1.5, 1, 1]) @ a

        assert not run((fun, jac, hess), 2, centre).success


def test_a_far_start_in_tiny_units_does_not_excuse_a_gain():
    unit = 2e-6
    for seed in *range(30), 197, 819:
        a, centre = turned(seed, 3)

        def fun(x, a=a, centre=centre):
            t = a @ (x / unit - centre)
            return 1 + np.sum(t * t + t**4)

        result = run([fun], 0, np.r_[1e8, unit * (centre[1:] + 1)])
        assert not result.success or result.fun == pytest.approx(1, abs=1e-10)


@FIRST_ORDER
@pytest.mark.parametrize("unit, origin", [(1, 1e4), (3e-5, 300)])
def test_waves_are_not_taken_for_noise_after_a_far_start(given, unit, origin):
    for seed in *range(20), 326, 807, 933:
        rng = np.random.default_rng(seed)
        a = np.linalg.qr(rng.normal(size=(3, 3)))[0] * rng.uniform(0.5, 2, 3)
        centre = origin * rng.random(3)

        def fun(x, a=a, centre=centre):
            t = a @ (x / unit - centre)
            return t @ t / 2 + np.cos(2 * t[0])

        def jac(x, a=a, centre=centre):
            t = a @ (x / unit - centre)
            return (t @ a - 2 * np.sin(2 * t[0]) * a[0]) / unit

        result = run((fun, jac), given, np.r_[1e8, unit * (centre[1:] + rng.normal(size=2))])
        assert result.success
        assert_allclose(jac(result.x) * unit, 0, atol=1e-3)


@pytest.mark.parametrize("seed", [0, 1, 14, 26])
def test_a_slow_run_tells_large_units_from_far_origins(seed):
    rng, n = np.random.default_rng(seed), 60
    units = 10 ** rng.uniform(-4, 4, n)
    origin = 10 ** rng.uniform(1, 4, n) * (rng.random(n) < 0.5)
    a = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.5, 2, n)
    centre, row = origin + rng.normal(size=n), rng.normal(size=n)
    result = minimize(
        lambda x: np.sum(np.cosh(a @ (x / units - centre))),
        units * (centre + rng.normal(size=n)),
        jac=lambda x: np.sinh(a @ (x / units - centre)) @ a / units,
        constraints=LinearConstraint(row / units, row @ centre, row @ centre),
        method=arc,
    )
    assert result.success
    assert_allclose(result.x / units, centre, rtol=0, atol=1e-6)


def test_the_errors_that_a_row_spreads_do_not_excuse_a_whole_slope():
    rng, n = np.random.default_rng(474), 30
    units = 10 ** rng.uniform(-6, 6, n)
    is_zero = units == units.max()
    centre = rng.normal(size=n) + ~is_zero * 10 ** rng.uniform(1, 4, n) * (rng.random(n) < 0.5)
    row, powers = rng.normal(size=n), rng.choice([2, 4], n)

    def fun(x):
        t = x / units - centre
        return 1e4 + np.sum(t**powers) + row @ t

    def jac(x):
        errors = 1e-9 * scatter(x, n)
        return (powers * (x / units - centre) ** (powers - 1) + row + errors) / units

    def hess(x):
        return np.diag(powers * (powers - 1) * (x / units - centre) ** (powers - 2) / units**2)

    x0 = units * (centre + 3 * rng.normal(size=n)) * ~is_zero
    rows = LinearConstraint(row / units, row @ centre, row @ centre)
    result = run((fun, jac, hess), 2, x0, constraints=rows)
    assert not result.success or result.fun == pytest.approx(1e4, rel=1e-8)


@pytest.mark.parametrize("seed", [3, 5])
def test_tiny_starts_in_mixed_units_reach_the_minimizer_on_a_row(seed):
    rng, n = np.random.default_rng(seed), 30
    units = 10 ** rng.uniform(-6, 6, n)
    a = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.5, 2, n)
    centre, row = rng.normal(size=(2, n))
    result = minimize(
        lambda x: np.sum((a @ (x / units - centre)) ** 2) / 2,
        np.where(rng.random(n) < 0.5, 1e-16, units * (centre + rng.normal(size=n))),
        constraints=LinearConstraint(row / units, row @ centre, row @ centre),
        method=arc,
    )
    assert result.success
    assert_allclose(result.x / units, centre, atol=1e-4)


@GIVEN
@pytest.mark.parametrize("power", [0.3, 0.5, 0.8])
def test_an_infinite_slope_at_the_start_is_followed_inside(given, power):
    pull = np.array([1.5, 4.0])
    functions = (
        lambda x: np.sum(x - pull * x**power / power),
        lambda x: 1 - pull * x ** (power - 1),
        lambda x: np.diag((1 - power) * pull * x ** (power - 2)),
    )
    result = run(functions, given, [0.0, 0.0], bounds=Bounds(0, np.inf))
    assert result.success
    assert_allclose(result.x, pull ** (1 / (1 - power)), rtol=1e-6)


@FIRST_ORDER
def test_an_infinite_slope_at_the_answer_is_held_by_its_bound(given):
    functions = (
        lambda x: 3 * np.sqrt(x[0]) + (x[1] - 2) ** 2,
        lambda x: np.array([1.5 / np.sqrt(x[0]), 2 * (x[1] - 2)]),
    )
    result = run(functions, given, [1.0, 1.0], bounds=Bounds(0, 5))
    assert result.success
    assert_allclose(result.x, [0, 2], atol=1e-7)


@FIRST_ORDER
def test_an_entropy_leaves_a_corner_of_the_simplex(given):
    costs = np.array([0.3, -0.8, 1.1])
    functions = lambda x: special.xlogy(x, x).sum() + costs @ x, lambda x: np.log(x) + 1 + costs
    total = LinearConstraint(np.ones(3), 1, 1)
    result = run(functions, given, [1.0, 0.0, 0.0], bounds=Bounds(0, 1), constraints=total)
    assert result.success
    assert_allclose(result.x, special.softmax(-costs), atol=1e-6)


@GIVEN
@pytest.mark.parametrize("method", [arc, interior_point])
def test_a_singular_minimum_beside_a_loose_row_is_a_success(given, method):
    functions = lambda x: np.sum(x**4), lambda x: 4 * x**3, lambda x: np.diag(12 * x**2)
    result = run(functions, given, [1.2, -0.7], method, constraints=LinearConstraint([1, 2], ub=30))
    assert result.success
    assert result.fun < 1e-12


@pytest.mark.parametrize("origin", [1e3, 5e3, 1e4])
def test_an_inflection_on_a_small_circle_far_from_the_origin_is_passed(origin):
    functions = (
        lambda x: (x[1] - origin) ** 3,
        lambda x: np.array([0, 3 * (x[1] - origin) ** 2]),
        lambda x: np.diag([0, 6 * (x[1] - origin)]),
    )
    circle = NonlinearConstraint(
        lambda x: np.sum((x - origin) ** 2),
        1,
        1,
        jac=lambda x: 2 * (x - origin),
        hess=lambda x, v: 2 * v[0] * np.eye(2),
    )
    result = run(functions, 2, [origin + 1, origin], constraints=circle)
    assert result.success
    # The row is met to 1e-10 of x at worst, and the slope of fun across it is 3.
    assert result.fun == pytest.approx(-1, abs=1e-9 * origin)


@FIRST_ORDER
def test_a_row_that_restates_another_leaves_the_multipliers_bounded(given):
    target = np.array([2.0, -1.0, 2.0])
    functions = lambda x: np.sum((x - target) ** 2), lambda x: 2 * (x - target)
    sphere = NonlinearConstraint(lambda x: [x @ x, (x @ x) ** 2], 1, 1)
    result = run(functions, given, [0.3, 0.9, 0.1], constraints=sphere)
    assert result.success
    assert_allclose(result.x, target / 3, atol=1e-6)
    assert result.v[0] @ [1, 2] == pytest.approx(2, rel=1e-5)
    assert np.abs(result.v[0]).max() < 1e3


@FIRST_ORDER
@pytest.mark.parametrize("seed", range(4))
def test_the_nearest_rotation_is_found_though_its_determinant_follows_from_the_other_rows(
    given, seed
):
    matrix = np.eye(2) + 0.5 * np.random.default_rng(seed).normal(size=(2, 2))
    functions = lambda q: np.sum((q - matrix.ravel()) ** 2), lambda q: 2 * (q - matrix.ravel())

    def rows(q):
        a, b, c, d = q
        return [a * a + c * c - 1, b * b + d * d - 1, a * b + c * d, a * d - b * c - 1]

    result = run(functions, given, [1.0, 0, 0, 1], constraints=NonlinearConstraint(rows, 0, 0))
    angle = np.arctan2(matrix[1, 0] - matrix[0, 1], np.trace(matrix))
    assert result.success
    assert_allclose(result.x[[0, 2]], [np.cos(angle), np.sin(angle)], atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_fit_with_spare_variables_blames_no_noise(seed):
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0.2, 0.5, 6)

    def tip(q):
        return np.exp(1j * np.cumsum(q)).sum()

    x0 = angles + 0.02 * rng.normal(size=6)
    result = minimize(lambda q: abs(tip(q) - tip(angles)) ** 2, x0, method=arc)
    assert result.success
    assert result.fun < 1e-15
    assert "noise" not in result.message


def test_a_fit_that_may_shift_and_turn_succeeds_without_blaming_its_jac():
    rng = np.random.default_rng(0)
    places, (i, j) = rng.uniform(0, 5, (8, 2)), np.triu_indices(8, 1)
    lengths = np.linalg.norm(places[i] - places[j], axis=1)
    incidence = np.eye(8)[i] - np.eye(8)[j]

    def parts(x):
        edges = incidence @ x.reshape(8, 2)
        norms = np.linalg.norm(edges, axis=1)
        jacobian = incidence[:, :, None] * (edges / norms[:, None])[:, None]
        return norms - lengths, jacobian.reshape(-1, 16)

    functions = (
        lambda x: np.sum(parts(x)[0] ** 2) / 2,
        lambda x: parts(x)[0] @ parts(x)[1],
        lambda x: parts(x)[1].T @ parts(x)[1],
    )
    result = run(functions, 2, places.ravel() + 0.1 * rng.normal(size=16))
    assert result.success
    assert result.fun < 1e-20
    assert "jac" not in result.message


@pytest.mark.parametrize("seed", range(4))
def test_faint_noise_under_rows_is_no_obstacle(seed):
    rng = np.random.default_rng(seed)
    rows, target = rng.normal(size=(2, 5)), rng.normal(size=5)
    functions = (
        lambda x: np.sum((x - target) ** 2) + 1e-10 * np.sin(1e11 * x.sum() + 1e12 * x[0]),
        lambda x: 2 * (x - target),
    )
    result = run(functions, 1, np.ones(5), constraints=LinearConstraint(rows, 0, 0))
    assert result.success
    assert_allclose(result.x, target - np.linalg.pinv(rows) @ rows @ target, atol=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_a_bounded_linear_program_is_not_said_to_lack_a_minimizer(seed):
    rng = np.random.default_rng(seed)
    rows, costs = rng.normal(size=(9, 3)), rng.normal(size=3)
    rows = np.vstack([rows, -rows.sum(axis=0)])
    functions = lambda x: costs @ x, lambda x: costs
    result = run(functions, 1, np.zeros(3), constraints=LinearConstraint(rows, ub=1))
    assert result.success
    assert result.fun == pytest.approx(linprog(costs, rows, np.ones(10), bounds=(None, None)).fun)
    assert "not attained" not in result.message


def test_the_challenge_keeps_to_the_bounds_the_kept_rows_and_the_radius(monkeypatch):
    judge, seen, moves = review.judge, [], []

    def measured(case):
        before, judgement = len(seen), judge(case)
        moves.extend(np.linalg.norm(x - case.point.x) for x in seen[before:])
        return judgement

    monkeypatch.setattr(review, "judge", measured)
    result = minimize(
        watched(lambda x: (x[0] - 0.5) ** 2, seen),
        [0.9, 0.0],
        bounds=Bounds([0, -0.01], 5),
        constraints=NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True),
        method=arc,
        options={"max_trust_radius": 0.2},
    )
    assert result.success
    assert (np.array(seen) >= [0, -0.01]).all() and (np.sum(np.square(seen), axis=1) <= 1).all()
    assert 0.1 < max(moves) <= 0.2 * (1 + 1e-12)


def test_the_challenge_keeps_to_maxfun():
    whole = run(INFLECTION, 2, [-1.0, -2.0]).nfev
    for limit in range(whole - 6, whole):
        result = run(INFLECTION, 2, [-1.0, -2.0], options={"maxfun": limit})
        assert result.nfev <= limit and result.status == 1


def test_without_the_curvature_check_the_challenge_is_brief():
    x0 = -np.linspace(1, 2, 8)
    full, brief = (run(INFLECTION, 2, x0, options={"check_curvature": on}) for on in (True, False))
    assert brief.success
    assert brief.nfev <= full.nfev - 8


def test_the_users_gtol_decides_even_at_an_inflection():
    result = run(INFLECTION, 2, [0.0], tol=1e-8)
    assert result.success and result.x[0] == 0


@pytest.mark.parametrize("constraints", [(), LinearConstraint([1, 1], ub=-2)])
def test_the_judge_changes_nothing(monkeypatch, constraints):
    judge, expected = review.judge, run(INFLECTION, 1, [1.0, -4.0], constraints=constraints)

    def twice(case):
        first, second = judge(case), judge(case)
        assert (first.stationary, first.objection) == (second.stationary, second.objection)
        return second

    monkeypatch.setattr(review, "judge", twice)
    result = run(INFLECTION, 1, [1.0, -4.0], constraints=constraints)
    assert result.nfev > expected.nfev
    assert result.nit == expected.nit
    assert_allclose(result.x, expected.x, rtol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_a_far_start_does_not_excuse_a_later_run_to_infinity(seed):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]
    functions = (lambda x: np.sum((turn[1:] @ x) ** 2) + np.arcsinh(turn[0] @ x),)
    assert not run(functions, 0, [1e8, 1.0, -2.0, 3.0], options={"maxfun": 5000}).success


@pytest.mark.parametrize("rate", [12.0, 17.0, 40.0, 90.0])
def test_a_well_between_a_plateau_and_a_wall(rate):
    """A decay that is far too fast has no slope left, and one that is negative overflows."""
    time = np.arange(0.0, 300, 10)

    def fun(p):
        with np.errstate(over="ignore"):
            return np.sum((p[0] * np.exp(-p[1] * time) - np.exp(-0.1 * time)) ** 2)

    result = minimize(fun, [2.0, rate], method=arc)
    assert not result.success or result.fun < 1e-12
