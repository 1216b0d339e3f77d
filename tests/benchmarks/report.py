"""Write the saved results as reStructuredText tables and performance profiles."""

from pathlib import Path

import numpy as np

from . import results
from .summaries import COSTS, by_solver

DIRECTORY = Path(__file__).parents[2] / "docs" / "benchmarks"
_MOST_CURVES = 4


def publish(name, tables, versions=""):
    """Print the tables of the benchmark module `name`, and write them to the manual."""
    print(*(table.as_text() for table in tables), sep="\n")
    command = results.command(f"python -m {__package__}.{name}")
    heading = f"Measured by ``{command}`` on {results.machine()}{versions}.\n"
    text = "\n".join([heading, *(table.as_rst() for table in tables)])
    (DIRECTORY / f"{name}.rst").write_text(text, encoding="utf-8")


def write_report(suites, directory=DIRECTORY):
    """Write ``<suite>.rst``, to be included in a page, for each suite that has been run."""
    directory.mkdir(parents=True, exist_ok=True)
    for name, suite in suites.items():
        if (saved := results.load(name)) is None:
            print(f"{name}: no saved results")
            continue
        records = saved["records"]
        parts = [f"{suite.title}. Measured by ``{saved['command']}`` on {saved['machine']}.\n"]
        parts += [table.as_rst() for table in suite.summarize(records)]
        for cost in suite.profiles:
            image = f"{name}-{cost.replace(' ', '-')}.png"
            _draw_profile(records, cost, suite.title).savefig(directory / image, dpi=130)
            # A leading slash makes Sphinx start from its root, whichever page includes this.
            parts.append(f".. image:: /benchmarks/{image}\n   :alt: Performance profile: {cost}\n")
        path = directory / f"{name}.rst"
        path.write_text("\n".join(parts), encoding="utf-8")
        print(f"{name}: wrote {path}")


def _most_telling(solvers, records):
    """Keep a plot legible: the first of our solvers, and the peers that solve the most."""
    ours = {record.solver for record in records if record.ours}
    peers = [name for name in solvers if name not in ours]
    peers.sort(key=lambda name: -sum(run.solved for run in solvers[name].values()))
    names = [*[name for name in solvers if name in ours][:1], *peers[: _MOST_CURVES - 1]]
    return {name: solvers[name] for name in names}


def _draw_profile(records, cost, title):
    """The share of problems solved within a factor of the best cost (Dolan and Moré, 2002)."""
    from matplotlib.figure import Figure

    solvers = _most_telling(by_solver(records), records)
    # A run that starts at a solution may make no call of some kind; count that as one.
    costs = np.array(
        [
            [(COSTS[cost](run) or 1) if run.solved else np.inf for run in runs.values()]
            for runs in solvers.values()
        ]
    )
    best = costs.min(axis=0)
    factors = costs / np.where(np.isfinite(best), best, 1.0)
    widest = 1.2 * np.max(factors[np.isfinite(factors)], initial=2.0)

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    ours = {record.solver for record in records if record.ours}
    for solver, row in zip(solvers, factors, strict=True):
        steps = np.unique([1.0, *row[np.isfinite(row)], widest])
        shares = np.mean(row <= steps[:, np.newaxis], axis=1)
        axes.step(steps, shares, where="post", label=solver, linewidth=2.4 if solver in ours else 1)
    quantity = cost if "time" in cost else f"calls of {cost}"
    axes.set(xscale="log", xlim=(1, widest), ylim=(0, 1.01))
    axes.set(xlabel=f"{quantity}, as a multiple of the best", ylabel="share of problems solved")
    axes.set_title(title, fontsize="medium")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize="small")
    return figure
