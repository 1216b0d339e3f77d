"""What a run shows of itself as it goes: the history, the live table and the callback."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._derivatives.objective import Objective
from .._linalg.vectors import Array, norm
from .remembering import remember
from .result import add_bounds, describe
from .run import Run

_COLUMNS = {
    "nit": "6d",
    "fun": "16.8e",
    "optimality": "11.2e",
    "weight": "10.2e",
    "step": "10.2e",
    "nfev": "7d",
    "njev": "7d",
    "nhev": "7d",
    "nfactor": "8d",
}


class Monitor:
    """Keeps what the options ask for."""

    def __init__(self, run: Run, objective: Objective) -> None:
        self._run, self._objective, options = run, objective, run.options
        self._columns = (
            _COLUMNS if run.program is None else _COLUMNS | {"constr_violation": "18.2e"}
        )
        self._is_watched = options.disp or options.history or options.return_all
        self._rows: list[dict[str, Any]] = []
        self._points: list[Array] = []

    def begin(self) -> None:
        if self._run.options.disp:
            print("".join(name.rjust(len(format(0, spec))) for name, spec in self._columns.items()))
        if self._is_watched:
            self._add_row()

    def record(self) -> None:
        run = self._run
        if self._is_watched:
            self._add_row()
        if run.problem.callback is not None:
            run.problem.callback(run.state.point.x, self._state)

    def _state(self) -> OptimizeResult:
        run = self._run
        state = describe(run, self._objective, run.state.point, run.weight)
        if run.program is None:
            add_bounds(state, self._objective.box)
        state["status"] = None  # As trust-constr's is, until the run has ended.
        state["memory"] = remember(run)
        return state

    def kept(self) -> dict[str, Any]:
        """Return the result's fields for the points and the history."""
        options, fields = self._run.options, dict[str, Any]()
        if options.return_all:
            fields["allvecs"] = self._points
        if options.history:
            fields["history"] = {
                name: np.array([row[name] for row in self._rows]) for name in self._columns
            }
        return fields

    def _add_row(self) -> None:
        options, state = self._run.options, self._run.state
        row = describe(self._run, self._objective, state.point, self._run.weight)
        row.step = norm(state.point.x - state.previous.x)
        if options.return_all:
            self._points.append(row.x)
        if options.history:
            self._rows.append({name: row[name] for name in self._columns})
        if options.disp:
            print(
                "".join(format(row[name], spec) for name, spec in self._columns.items()), flush=True
            )
