"""Zeng and Pong's experiment, with GALAHAD's GLRT and GLTR as peers.

python -m tests.benchmarks.subproblem --sizes 25000 --instances 2

The results are merged by size into docs/benchmarks/subproblem.json, and the manual's tables are
written from that file. Each size runs in a process of its own, whose peak memory is reported.
"""

import argparse
import json
import os
import platform
import time
from pathlib import Path

import numpy as np
import scipy

from scipy_cubic._linalg.threads import allowed_threads, usable_cores
from scipy_cubic.subproblem import Cubic, solve

from . import subproblem_galahad as galahad
from .galahad_methods import ENVIRONMENT
from .isolation import Worker, peak_bytes
from .subproblem_instances import CASES, TERMS, gradient, random_matrix
from .subproblem_tables import SOLVERS, render

OUTPUT = Path(__file__).parents[2] / "docs" / "benchmarks" / "subproblem.rst"


def run_solver(name, matrix, g, term):
    """Return what the tables need, or None if the solver does not take the term."""
    start = time.perf_counter()
    if name == "galahad":
        result = galahad.solve(matrix.H, g, term)
    else:
        is_fit = name != "gep" or isinstance(term, Cubic)
        result = solve(matrix.H, g, term, name) if is_fit else None
    if result is None:
        return None
    fields = {key: result[key] for key in ("fun", "success", "nit", "nmatvec")}
    return fields | {"seconds": time.perf_counter() - start}


def run_size(n, instances, terms, solvers):
    """Return one record for each instance, term and case."""
    records = []
    for seed in range(instances):
        matrix = random_matrix(n, seed)
        for name in terms:
            term = TERMS[name](matrix.norm)
            for case in CASES:
                g = gradient(matrix, term, case, seed)
                runs = {solver: run_solver(solver, matrix, g, term) for solver in solvers}
                runs = {solver: run for solver, run in runs.items() if run}
                records.append({"term": name, "case": case, "runs": runs})
                print(
                    n, name, case, {k: round(v["seconds"], 2) for k, v in runs.items()}, flush=True
                )
        H = matrix.H
        size = H.data.nbytes + H.indices.nbytes + H.indptr.nbytes
        del matrix, H
    return {"records": records, "matrix_bytes": size, "peak_bytes": peak_bytes()}


def describe_machine():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    load = f", load average {os.getloadavg()[0]:.1f}" if hasattr(os, "getloadavg") else ""
    return (
        f"{names[0] if names else platform.machine()}, {usable_cores()} cores, "
        f"{allowed_threads()} in use{load}; NumPy {np.__version__}, SciPy {scipy.__version__}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="*", default=[25_000, 50_000, 75_000, 100_000])
    parser.add_argument("--instances", type=int, default=2, help="matrices of each size")
    parser.add_argument("--terms", nargs="+", choices=TERMS, default=list(TERMS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--output", type=Path, default=OUTPUT)
    options = parser.parse_args()
    store = options.output.with_suffix(".json")
    results = json.loads(store.read_text()) if store.exists() else {}
    store.parent.mkdir(parents=True, exist_ok=True)
    for n in options.sizes:
        command = f"--sizes {n} --instances {options.instances}"
        for name in ("terms", "solvers"):
            if (chosen := getattr(options, name)) != parser.get_default(name):
                command += f" --{name} {' '.join(chosen)}"
        with Worker(ENVIRONMENT) as worker:
            arguments = n, options.instances, options.terms, options.solvers
            result = worker.call(run_size, *arguments, timeout=86_400)
        results[str(n)] = result | {"command": command, "machine": describe_machine()}
        store.write_text(json.dumps(results) + "\n")
    options.output.write_text(render({int(n): result for n, result in results.items()}))


if __name__ == "__main__":
    main()
