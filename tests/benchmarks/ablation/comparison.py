"""Compares two records of the same runs, by their totals over the nudged starts."""

from statistics import geometric_mean, median

from ..table import Table

_PATH = "x", "status", "nit", "calls"
_VERDICTS = "solved", "false success"


def _cost(run):
    return sum(run["calls"].values())


def summary(variant, before, after):
    """Costs are `after` over `before`, on the runs that both solve."""
    names = [name for name in before if name in after]
    pairs = [pair for name in names for pair in zip(before[name], after[name], strict=True)]
    both = [(old, new) for old, new in pairs if old["solved"] and new["solved"]]
    ratios = [_cost(new) / _cost(old) for old, new in both] or [1.0]
    times = [new["seconds"] / old["seconds"] for old, new in both] or [1.0]
    return {
        "runs": variant,
        "changed": sum(any(old[key] != new[key] for key in _PATH) for old, new in pairs),
        "solved": _totals("solved", names, before, after),
        "false successes": _totals("false success", names, before, after),
        "calls, mean": geometric_mean(ratios),
        "median": median(ratios),
        "worst": max(ratios),
        "own time, median": median(times),
    }


def _totals(key, names, before, after):
    """Give each side's mean count for a start, and the range that luck alone spans."""
    texts = []
    for records in before, after:
        by_start = zip(*(records[name] for name in names), strict=True)
        counts = [sum(run[key] for run in runs) for runs in by_start]
        texts.append(f"{sum(counts) / len(counts):.1f} ({min(counts)}-{max(counts)})")
    return " to ".join(texts)


def table(title, before, after):
    rows = [summary(each, before[each], after[each]) for each in before if each in after]
    return Table(title, rows)


def changed_verdicts(before, after):
    """Yield a line for each problem whose verdict has changed from most of its starts."""
    for variant in (each for each in before if each in after):
        for name, new in after[variant].items():
            old = before[variant].get(name, new)
            changes = (
                sum(run[key] for run in new) - sum(run[key] for run in old) for key in _VERDICTS
            )
            if max(map(abs, changes)) > len(new) / 2:
                yield f"{variant}: {name}: {_described(old)} -> {_described(new)}"


def _described(runs):
    solved, false = (sum(run[key] for run in runs) for key in _VERDICTS)
    statuses = sorted({str(run["status"]) for run in runs})
    return (
        f"{solved} solved, {false} false (status {'/'.join(statuses)}, "
        f"median {median(map(_cost, runs)):.0f} calls)"
    )
