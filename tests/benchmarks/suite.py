"""What defines a suite."""

from collections.abc import Callable
from dataclasses import dataclass, field

from .solvers import Solver
from .trial import Rules


@dataclass(frozen=True)
class Loader:
    """A call that builds a problem, in a form that can be compared and sent to another process."""

    function: Callable
    arguments: tuple = ()

    def __call__(self):
        return self.function(*self.arguments)


@dataclass(frozen=True)
class Suite:
    """Problems, solvers and rules, with the functions that make tables of the records.

    `loaders` returns a `Loader` for each problem's name. `more_solvers` run only when asked for.
    `judge_together(problem, records)` may revise the verdicts once every solver has run.
    """

    title: str
    loaders: Callable[[], dict[str, Loader]]
    rules: Rules
    solvers: dict[str, Solver]
    tables: tuple[Callable, ...]
    more_solvers: dict[str, Solver] = field(default_factory=dict)
    profiles: tuple[str, ...] = ()
    judge_together: Callable | None = None

    def summarize(self, records):
        tables = (make_table(records) for make_table in self.tables)
        return [table for table in tables if table.rows]
