"""Turn the records of a suite into tables."""

from collections import defaultdict
from itertools import product
from statistics import geometric_mean

from .table import Table

_SHIFT_SECONDS = 0.1

COSTS = {
    "fun": lambda record: record.count("fun"),
    "jac": lambda record: record.count("jac"),
    "hess": lambda record: record.count("hess"),
    "hessp": lambda record: record.count("hessp"),
    "own time": lambda record: record.own_time,
    "time": lambda record: record.time,
}


def by_solver(records):
    """The records as ``{solver: {problem: record}}``."""
    grouped = defaultdict(dict)
    for record in records:
        grouped[record.solver][record.problem] = record
    return dict(grouped)


def outcomes(records):
    rows = [
        {
            "solver": solver,
            "solved": f"{sum(run.solved for run in runs.values())} of {len(runs)}",
            "false successes": sum(run.false_success for run in runs.values()),
            "exceptions": sum(run.ending == "exception" for run in runs.values()),
            "out of time or calls": sum(run.ending.endswith("limit") for run in runs.values()),
            "own time (s)": sum(run.own_time for run in runs.values()),
            "user time (s)": sum(run.user_time for run in runs.values()),
        }
        for solver, runs in by_solver(records).items()
    ]
    return Table("Outcomes", rows)


def ratios(records, costs=COSTS):
    rows = []
    for names, pairs in _matches(records):
        both = [(our, peer) for our, peer in pairs if our.solved and peer.solved]
        means = {name: _mean_ratio(COSTS[name], both) for name in costs}
        rows.append(names | {"both solve": len(both)} | means)
    return Table("Our cost over the peer's: geometric means on the problems that both solve", rows)


def losses(records):
    rows = [
        names | {"problems": " ".join(lost)}
        for names, pairs in _matches(records)
        if (lost := [our.problem for our, peer in pairs if peer.solved and not our.solved])
    ]
    return Table("Solved by the peer and not by us", rows)


def shifted_times(records, failure_seconds):
    def shifted_mean(runs):
        times = [run.time if run.solved else failure_seconds for run in runs.values()]
        return geometric_mean([time + _SHIFT_SECONDS for time in times]) - _SHIFT_SECONDS

    means = {solver: shifted_mean(runs) for solver, runs in by_solver(records).items()}
    best_peer = min((means[record.solver] for record in records if not record.ours), default=None)
    rows = [
        {"solver": solver, "time (s)": mean, "over the best peer's": _divide(mean, best_peer)}
        for solver, mean in means.items()
    ]
    title = f"Geometric mean of time, shifted by {_SHIFT_SECONDS:g} s"
    return Table(f"{title}; a failure counts as {failure_seconds:g} s", rows)


def each_run(records):
    def best_peer(record, cost):
        peers = [r for r in records if r.problem == record.problem and r.solved and not r.ours]
        return min(map(cost, peers), default=None) if record.ours and record.solved else None

    rows = [
        {
            "problem": run.problem,
            "solver": run.solver,
            "solved": run.solved,
            "nit": run.nit,
            "own (s)": run.own_time,
            "time (s)": run.time,
            "floor (s)": run.floor_time,
            "own / best peer's": _divide(run.own_time, best_peer(run, COSTS["own time"])),
            "time / best peer's": _divide(run.time, best_peer(run, COSTS["time"])),
            "factorizations / hess": _divide(run.nfactor, run.count("hess")),
            "peak (GB)": _divide(run.peak_bytes, 1e9),
            "path": run.hessian_path,
            "failure": None if run.solved else _failure(run),
        }
        for run in records
    ]
    return Table("Each run", rows)


def growth(records):
    rows = []
    for solver, runs in by_solver(records).items():
        solved = sorted((run for run in runs.values() if run.solved), key=lambda run: run.n)
        if len(solved) > 1:
            small, large = solved[0], solved[-1]
            rows.append(
                {
                    "solver": solver,
                    "n": large.n / small.n,
                    "time per iteration": (large.time / large.nit) / (small.time / small.nit),
                    "peak memory": large.peak_bytes / small.peak_bytes,
                }
            )
    return Table("Growth from the smallest size to the largest", rows)


def _failure(run):
    has_message = run.ending in ("returned", "exception")
    return " ".join(run.message.split())[-80:] if has_message else run.ending


def _matches(records):
    """For each of our solvers and each peer: their names, and their runs paired by problem."""
    ours = by_solver(record for record in records if record.ours)
    peers = by_solver(record for record in records if not record.ours)
    for our, peer in product(ours, peers):
        pairs = [(run, peers[peer][problem]) for problem, run in ours[our].items()]
        yield {"ours": our, "peer": peer}, pairs


def _mean_ratio(cost, pairs):
    quotients = [cost(our) / cost(peer) for our, peer in pairs if cost(our) and cost(peer)]
    return geometric_mean(quotients) if quotients else None


def _divide(numerator, denominator):
    return numerator / denominator if numerator is not None and denominator else None
