"""The routines that measure a function along lines, against closed forms."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from scipy_cubic._derivatives.curvatures import GradientStencil, ValueStencil
from scipy_cubic._derivatives.lines import WIDER, Lines
from scipy_cubic._derivatives.noise import WIDE, WIDEST, sample_segment, tabulate
from scipy_cubic._derivatives.objective import Objective
from scipy_cubic._derivatives.rays import Ray
from scipy_cubic._derivatives.scale import Scale
from scipy_cubic._derivatives.survey import Surveyor
from scipy_cubic._linalg.taylor import is_refuted
from scipy_cubic._problem.problem import read_problem

EPS = np.finfo(float).eps
X = np.array([0.7, -1.3])


def objective(fun, jac=None, bounds=None):
    return Objective(read_problem(fun, X, (), jac, None, None, bounds, (), None, {}))


def lines(fun, directions=None, bounds=None):
    function = objective(fun, bounds=bounds)
    directions = np.arange(2) if directions is None else sparse.csr_array(directions)
    return Lines(function.values, X, np.array([fun(X)]), function.box, directions)


def scatter(x):
    """A standard normal number that depends on every bit of x."""
    return np.random.default_rng(zlib.crc32(x.tobytes())).normal()


def test_two_parabolas_leave_the_third_and_the_fourth_derivative_unexplained():
    h = 0.1
    found = lines(lambda x: np.sum((x - X) ** 3 + 2 * (x - X) ** 4 + 5 * x)).parabolas(
        np.arange(2), np.full(2, h), 0.0
    )
    assert_allclose(found.slopes, 5, rtol=1e3 * EPS)
    assert_allclose(found.thirds, h**2, rtol=1e-10)
    assert_allclose(found.misfits, 4 * h**2 * (WIDER**2 - 1), rtol=1e-10)


@pytest.mark.parametrize("bounds", [None, [(0.7, 2), (-1.31, 0)]])
def test_a_quadratic_is_measured_exactly_along_any_lines(bounds):
    hessian, steps = np.array([[2.0, 1], [1, 3]]), np.array([[0.1, 0.2], [0, -0.3]])
    found = lines(lambda x: x @ hessian @ x / 2, steps, bounds).quadratic(np.ones(2), 0.0)
    assert_allclose(found[0], steps @ hessian @ X, rtol=1e-11)
    assert_allclose(found[1], steps @ hessian @ steps.T, rtol=1e-11)


@pytest.mark.parametrize("unit", [1.0, 1e-5])
@pytest.mark.parametrize("level", [EPS, 1e-9])
def test_a_survey_finds_the_scale_and_an_interval_that_suits_the_noise(unit, level):
    sampled = lines(lambda x: np.exp((x - X) / unit).sum() + level * scatter(x))
    with np.errstate(all="ignore"):
        survey = Surveyor(sampled, np.ones(2), np.array([level]), np.array([2.0]), EPS).run(None)
    assert_allclose(np.log10(survey.lengths / unit), 0, atol=1)
    assert_allclose(survey.slopes * unit, 1, rtol=100 * max(level, EPS / unit) ** (2 / 3))


NOISES = {
    "scatter": (lambda x: np.sum(x * x) + 1e-7 * scatter(x), 1e-7),
    "rounded to a grid": (lambda x: np.round(np.sum(x * x), 5), 1e-5 / 12**0.5),
    "float32": (lambda x: float(np.float32(np.sum(x * x))), 2.0**-22 / 12**0.5),
    "kinks nearby": (lambda x: np.abs(x - X + 3e-4).sum() + np.abs(x - X - 3e-4).sum() + 1, 0.0),
    "a quick wave": (lambda x: np.sin(300 * x).sum(), 0.0),
}


@pytest.mark.parametrize("name", NOISES)
def test_noise_is_told_from_shape(name):
    fun, level = NOISES[name]
    function = objective(fun)
    function.differentiate(point := function.at(X))
    with np.errstate(all="ignore"):
        function.sampled.measure_noise(point, WIDEST)
    # Eight degrees of freedom leave the estimate well within a factor of five.
    assert level / 5 <= function.sampled.noise.level <= 5 * level + 1e4 * EPS


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x: np.exp(x[0]), False),
        (lambda x: np.exp(x[0]) + 0.1 * (x[0] > 0.9), True),
        (lambda x: 3.0, True),
        (lambda x: np.inf if x[0] > 0.9 else 0.0, False),
    ],
)
def test_a_jump_is_told_from_shape(fun, expected):
    with np.errstate(all="ignore"):
        segment = sample_segment(objective(fun).values.at_each, X, X + 0.5, None)
    assert segment.is_jagged(0.2) == expected


def unlimited(steps):
    return np.zeros(len(steps)), np.full(len(steps), np.inf)


@pytest.mark.parametrize(("ripple", "rtol"), [(0.0, 1e-6), (1e-4, 0.1)])
def test_a_curvature_is_narrowed_until_the_ripple_would_spoil_it(ripple, rtol):
    def fun(x):
        return np.cosh(x - X).sum() + ripple * np.sin(1e4 * x).sum()

    stencil = ValueStencil(lambda steps: lines(fun, steps), np.ones(2), 1.0, 10 * EPS + ripple)
    with np.errstate(all="ignore"):
        found = stencil.sample(np.eye(2), np.full(2, np.nan))
    assert_allclose(found.curvatures, np.sum(found.steps**2, axis=1), rtol=rtol)
    assert (found.errors < rtol * found.curvatures).all()


def test_gradients_show_a_symmetric_kink():
    stencil = GradientStencil(lambda steps: steps + np.sign(steps), np.zeros(1), unlimited, 1)
    with np.errstate(all="ignore"):
        found = stencil.sample(np.ones((1, 1)), np.ones(1))
    assert found.curvatures < stencil.resolved * found.errors


def test_crossed_samples_keep_a_stiff_line_out_of_its_entry_with_a_long_one():
    sampled = lines(lambda x: (x[0] - X[0]) ** 2 * (1 + (x[1] - X[1]) ** 2))
    pairs = sampled.pairs(np.arange(2), np.ones(2), np.inf)
    matrix = sampled.hessian(*pairs, np.array([[2.0], [0.0]]), is_crossed=True)
    assert_allclose(matrix, np.diag([2, 0]), atol=100 * EPS)


@pytest.mark.parametrize(
    ("fun", "jac", "expected"),
    [
        (lambda x: np.exp(x).sum(), np.exp, False),
        (lambda x: np.exp(x).sum(), lambda x: 1.1 * np.exp(x), True),
        (lambda x: np.exp(x).sum() + 1e-4 * scatter(x), np.exp, False),
        (lambda x: np.abs(x - X).sum(), lambda x: np.sign(x - X), False),
    ],
    ids=["right", "wrong", "noisy", "kink"],
)
def test_only_a_wrong_derivative_is_refuted(fun, jac, expected):
    function = objective(fun, jac)
    function.differentiate(point := function.at(X))
    with np.errstate(all="ignore"):
        claim = Ray(function, point, np.full(2, 1e-4)).gradient_claim()
        assert is_refuted(claim, EPS) == expected


def test_deviations_of_the_known_level_are_not_taken_for_a_shape():
    def table(fun):
        return tabulate(lambda points: map(fun, points), X, np.zeros(1), np.ones(2), None, WIDE)

    quartic = table(lambda x: (1e5 * (x - X)[0]) ** 4)
    assert quartic.shows_shape(quartic.deviation / 100)
    assert quartic.shows_shape(quartic.deviation * 100)
    assert not quartic.shows_shape(quartic.deviation)
    assert not table(scatter).shows_shape(0.0)


def test_huge_units_are_news_only_once():
    """Otherwise a survey that shortens the scale and the probe would take turns for ever."""
    x, lengths = np.zeros(2), np.array([0.0, 1e6])
    scale = Scale(x, None)
    assert scale.lengthen(x, lengths) and scale(x)[1] == 1e6
    scale.adopt(x, np.ones(2), np.ones(2))
    assert not scale.lengthen(x, lengths)
    assert scale.lengthen(x, 100 * lengths)
