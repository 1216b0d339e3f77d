"""The manual's tables for the subproblem benchmark."""

from statistics import mean

from .subproblem_instances import CASES, TERMS

SOLVERS = ("auto", "rw", "dual-newton", "gep", "galahad")
_TITLES = {"cubic": "p = 3", "power": "p = 3.5", "ball": "p = 3 with a ball"}
_PAPER_SIZES = (25_000, 50_000, 75_000, 100_000)
# Their Tables 2 to 4: seconds (iterations) at each size, for the easy case and hard cases 1 and 2.
_PAPER = {
    "cubic": {
        "RW": (
            "2.4 (6), 14.9 (6), 45.1 (6), 88.1 (6)",
            "3.8 (8), 22.4 (8), 60.2 (8), 120.5 (8)",
            "2.7 (0), 15.6 (0), 45.8 (0), 93.8 (0)",
        ),
        "Newton": (
            "3.4 (7), 20.3 (7), 61.3 (8), 120.8 (8)",
            "3.6 (10), 15.1 (2), 42.4 (2), 88.3 (2)",
            "3.8 (8), 20.7 (8), 58.0 (8), 115.9 (8)",
        ),
        "GEP": ("0.4, 2.1, 5.1, 9.4", "1.9, 8.7, 21.4, 39.2", "13.7, 75.3, 217.6, 464.1"),
    },
    "power": {
        "RW": (
            "2.5 (6), 15.4 (6), 41.1 (6), 84.3 (6)",
            "3.9 (8), 22.3 (8), 58.2 (8), 120.5 (8)",
            "2.6 (0), 16.4 (0), 46.3 (0), 93.5 (0)",
        ),
        "Newton": (
            "3.5 (8), 21.3 (8), 57.6 (8), 118.7 (9)",
            "2.3 (2), 15.0 (2), 40.3 (2), 88.0 (2)",
            "3.8 (8), 21.3 (8), 58.5 (8), 115.8 (8)",
        ),
    },
    "ball": {
        "RW": (
            "2.6 (6), 15.3 (6), 45.1 (6), 94.2 (6)",
            "3.9 (8), 22.3 (8), 62.0 (8), 122.8 (8)",
            "2.6 (0), 16.7 (0), 44.7 (0), 95.6 (0)",
        ),
        "Newton": (
            "3.7 (8), 21.4 (8), 62.3 (8), 129.2 (9)",
            "3.7 (10), 14.8 (2), 44.0 (2), 89.7 (2)",
            "3.7 (8), 21.7 (8), 56.9 (8), 118.1 (8)",
        ),
    },
}


def render(results):
    """Return reST for a mapping from sizes to their results."""
    results = dict(sorted(results.items()))
    tables = [_times(term, results) for term in TERMS]
    tables += [_products(results), _errors(results), _runs(results)]
    return ".. Written by python -m tests.benchmarks.subproblem.\n\n" + "\n".join(tables)


def _table(title, header, rows):
    lines = [", ".join(f'"{cell}"' for cell in row) for row in (header, *rows)]
    body = "".join(f"   {line}\n" for line in lines)
    return f".. csv-table:: {title}\n   :header-rows: 1\n\n{body}"


def _cell_runs(result, term, case, solver):
    records = [r for r in result["records"] if (r["term"], r["case"]) == (term, case)]
    return [record["runs"][solver] for record in records if solver in record["runs"]]


def _time(runs, solver):
    if not runs:
        return "–"
    text = f"{mean(run['seconds'] for run in runs):.2f}"
    if solver in ("rw", "dual-newton"):
        text += f" ({mean(run['nit'] for run in runs):.0f})"
    return text if all(run["success"] for run in runs) else f"{text}, failed"


def _times(term, results):
    solvers = [solver for solver in SOLVERS if solver != "gep" or term == "cubic"]
    rows = []
    for k, case in enumerate(CASES):
        for n, result in results.items():
            ours = [_time(_cell_runs(result, term, case, solver), solver) for solver in solvers]
            theirs = [
                dict(zip(_PAPER_SIZES, figures[k].split(", "), strict=True)).get(n, "–")
                for figures in _PAPER[term].values()
            ]
            if set(ours) != {"–"}:
                rows.append([case, f"{n:,}", *ours, *theirs])
    header = ["Case", "n", *solvers, *(f"Paper's {name}" for name in _PAPER[term])]
    return _table(f"Seconds (iterations) for {_TITLES[term]}", header, rows)


def _products(results):
    def cell(runs):
        counts = [run["nmatvec"] for run in runs]
        return f"{mean(counts):.0f} ({max(counts)})" if counts else "–"

    rows = [
        [case, f"{n:,}", *(cell(_cell_runs(result, "cubic", case, s)) for s in SOLVERS)]
        for case in CASES
        for n, result in results.items()
    ]
    return _table("Mean (and most) products with H for p = 3", ["Case", "n", *SOLVERS], rows)


def _errors(results):
    def worst(case, solver):
        errors = []
        for record in (record for result in results.values() for record in result["records"]):
            # GALAHAD's value is its own report, so it may not set the standard.
            ours = [run["fun"] for name, run in record["runs"].items() if name != "galahad"]
            if record["case"] == case and solver in record["runs"] and ours:
                errors.append(abs(record["runs"][solver]["fun"] / min(ours) - 1))
        return f"{max(errors):.0e}" if errors else "–"

    rows = [[case, *(worst(case, solver) for solver in SOLVERS)] for case in CASES]
    title = "Largest relative distance from the best objective, over all sizes and terms"
    return _table(title, ["Case", *SOLVERS], rows)


def _runs(results):
    rows = [
        [
            f"``{result['command']}``",
            f"{result['matrix_bytes'] / 1e9:.2f}",
            f"{result['peak_bytes'] / 1e9:.2f}",
            result["machine"],
        ]
        for result in results.values()
    ]
    return _table("Runs", ["Options", "H (GB)", "Peak memory (GB)", "Machine"], rows)
