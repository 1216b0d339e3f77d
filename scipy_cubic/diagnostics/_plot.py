"""Plots of the history of runs."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._problem import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = {
    "optimality": "gradient norm",
    "fun": "fun − lowest value found",
    "weight": "weight",
    "step": "step length",
}
_COSTS = {
    "nit": "iterations",
    "nfev": "calls of fun",
    "njev": "gradient evaluations",
    "nhev": "calls of hess or hessp",
    "nfactor": "factorizations",
}
# Beyond this many points, markers merge into a thick line.
_MAX_MARKERS = 60


def plot_convergence(
    results: OptimizeResult | Iterable[OptimizeResult] | Mapping[str, OptimizeResult],
    quantity: str = "optimality",
    against: str = "nit",
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the history of one or more runs on a logarithmic axis. This needs Matplotlib.

    Parameters
    ----------
    results : OptimizeResult, or a sequence or dict of them
        Results of runs with ``options={"history": True}``. The keys of a dict label the curves.
    quantity : {"optimality", "fun", "weight", "step"}, optional
        What to plot. "fun" is measured from the lowest value in any of the runs. A value of zero
        is drawn as a line that leaves the bottom of the plot.
    against : {"nit", "nfev", "njev", "nhev", "nfactor"}, optional
        The measure of work on the horizontal axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from scipy_cubic import arc
    >>> from scipy_cubic.diagnostics import plot_convergence
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=arc, options={"history": True})
    >>> plot_convergence(result, against="njev").get_xlabel()
    'gradient evaluations'
    """
    checks.choice(quantity, "quantity", _QUANTITIES)
    checks.choice(against, "against", _COSTS)
    histories = _read_histories(results)
    ax = _new_axes() if ax is None else ax
    lowest = min(np.min(each["fun"], initial=np.inf) for each in histories.values())
    for label, history in histories.items():
        values = history[quantity] - (lowest if quantity == "fun" else 0.0)
        # The first row has no step.
        values = np.where(history["nit"] == 0, np.nan, values) if quantity == "step" else values
        marker = "." if values.size <= _MAX_MARKERS else ""
        ax.plot(history[against], values, marker=marker, label=label)
    # Matplotlib warns of a logarithmic axis with nothing to show.
    if any((np.asarray(line.get_ydata()) > 0).any() for line in ax.lines):
        ax.set_yscale("log")
    ax.set(xlabel=_COSTS[against], ylabel=_QUANTITIES[quantity])
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    if any(histories):
        ax.legend()
    return ax


def _read_histories(results: Any) -> dict[str, Any]:
    """Return the histories by their labels. A lone result has an empty one."""
    if isinstance(results, OptimizeResult):
        named = {"": results}
    elif isinstance(results, Mapping):
        named = {str(label): result for label, result in results.items()}
    else:
        named = {f"run {number}": result for number, result in enumerate(results, 1)}
    if not named:
        raise ValueError("results is empty; at least one result is needed.")
    for label, result in named.items():
        if not (isinstance(result, Mapping) and "history" in result):
            raise ValueError(
                f"{repr(label) + ' in results' if label else 'results'} has no history; "
                "a result of a run with options={'history': True} is needed."
            )
    return {label: result["history"] for label, result in named.items()}


def _new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "plot_convergence needs Matplotlib. Install it with `pip install matplotlib`, or with "
            "`pip install '.[plot]'` in the project's folder."
        ) from error
    return pyplot.subplots(layout="constrained")[1]
