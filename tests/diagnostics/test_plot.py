"""The plots must show the history as it is, and leave Matplotlib as it was."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess

from scipy_cubic import arc, newton
from scipy_cubic.diagnostics import plot_convergence

matplotlib = pytest.importorskip("matplotlib")


def run(method=arc, x0=(-1.2, 1.0), history=True):
    options = {"history": history}
    return minimize(rosen, x0, jac=rosen_der, hess=rosen_hess, method=method, options=options)


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    figure = Figure()
    yield figure.subplots()
    figure.axes[0].get_yticks()  # Matplotlib warns of a bad scale only when it places ticks.


def test_one_run(ax):
    result = run()
    assert plot_convergence(result, against="nfev", ax=ax) is ax
    assert_array_equal(ax.lines[0].get_xdata(), result.history["nfev"])
    assert_array_equal(ax.lines[0].get_ydata(), result.history["optimality"])
    assert (ax.get_yscale(), ax.get_legend()) == ("log", None)


def test_values_are_measured_from_the_lowest_of_all_runs(ax):
    results = {"arc": run(), "newton": run(newton)}
    results["arc"].history["fun"] -= 5
    plot_convergence(results, "fun", ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["arc", "newton"]
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx([0, 5])


def test_a_sequence_on_a_logarithmic_axis(ax):
    ax.set_xscale("log")
    plot_convergence([run(), run(newton)], "step", "nfev", ax=ax)
    assert [line.get_label() for line in ax.lines] == ["run 1", "run 2"]
    assert np.isnan(ax.lines[0].get_ydata()[0])


@pytest.mark.parametrize("quantity", ["optimality", "fun", "weight", "step"])
def test_runs_without_a_step(ax, quantity):
    failed = minimize(lambda x: np.nan, [0.0], method=arc, options={"history": True})
    plot_convergence([run(x0=[1.0, 1.0]), failed], quantity, ax=ax)


def test_a_new_figure_changes_no_setting():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    before = dict(matplotlib.rcParams)
    first, second = plot_convergence(run()), plot_convergence(run())
    assert first.figure is not second.figure
    assert dict(matplotlib.rcParams) == before
    pyplot.close("all")


def test_matplotlib_is_imported_only_when_needed():
    code = "import sys, scipy_cubic.diagnostics; sys.exit('matplotlib' in sys.modules)"
    root = str(Path(__file__).parents[2])
    subprocess.run([sys.executable, "-c", code], check=True, cwd=root)


def test_the_error_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pip install .\.\[plot\]"):
        plot_convergence(run())


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"results has no history; .*'history': True"):
        plot_convergence(run(history=False))
    with pytest.raises(ValueError, match="'run 2' in results has no history"):
        plot_convergence([run(), None])
    with pytest.raises(ValueError, match="results is empty"):
        plot_convergence([])
    with pytest.raises(ValueError, match="quantity is 'x'"):
        plot_convergence(run(), "x")
