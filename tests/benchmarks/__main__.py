"""The benchmark command. See the package's docstring, or ``--help``."""

import argparse
import ast
import shlex
import sys
from dataclasses import replace
from importlib.util import find_spec

from . import progress, results
from .report import write_report
from .runner import run_suite
from .suites import SUITES


def main():
    arguments = _parser().parse_args()
    if arguments.suite == "report":
        write_report(SUITES)
    elif arguments.suite == "all":
        if arguments.solvers or arguments.problems:
            sys.exit("--solvers and --problems need a single suite, not 'all'.")
        arguments.solvers = ["all"]
        for name in SUITES:
            _benchmark(name, arguments)
    else:
        _benchmark(arguments.suite, arguments)


def _benchmark(name, arguments):
    suite = SUITES[name]
    if arguments.seconds:
        suite = replace(suite, rules=replace(suite.rules, seconds=arguments.seconds))
    solvers = _choose_solvers(suite, arguments.solvers, dict(arguments.option))
    loaders = suite.loaders()
    loaders = _choose(loaders, arguments.problems or loaders, "problem")

    print(f"== {name}: {suite.title}", flush=True)
    if arguments.verbose:
        print(progress.HEADING)
    records = []
    for problem_records in run_suite(suite, loaders, solvers, arguments.repeats):
        records += problem_records
        if arguments.verbose:
            print(*map(progress.describe, problem_records), sep="\n", flush=True)

    # The report is made from whole suites with default settings; keep experiments apart.
    altered = arguments.problems or arguments.option or arguments.seconds
    whole = not altered and arguments.solvers in (None, ["all"])
    command = shlex.join(["python", "-m", __package__, *sys.argv[1:]])
    path = results.save(name if whole else f"{name}.partial", records, command)
    tables = [table.as_text() for table in suite.summarize(records)]
    print("", *tables, f"Saved to {path}\n", sep="\n", flush=True)


def _choose_solvers(suite, labels, our_options):
    known = suite.solvers | suite.more_solvers
    if labels == ["all"]:
        labels = [label for label in known if find_spec("galahad") or not known[label].is_galahad]
    return {
        label: solver.with_options(**our_options) if solver.is_ours else solver
        for label, solver in _choose(known, labels or suite.solvers, "solver").items()
    }


def _choose(known, names, kind):
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"Unknown {kind} {', '.join(unknown)}; this suite has {', '.join(known)}.")
    return {name: known[name] for name in names}


def _parser():
    parser = argparse.ArgumentParser(
        prog=f"python -m {__package__}",
        description="Run scipy-cubic beside its peers, and check each answer outside the solver.",
        epilog="suites:\n"
        + "\n".join(f"  {name:<20}{suite.title}" for name, suite in SUITES.items())
        + f"\n  {'all':<20}every suite with every peer"
        + f"\n  {'report':<20}write the saved results to docs/benchmarks",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suite", choices=[*SUITES, "all", "report"], metavar="suite")
    add("--solvers", type=_names, metavar="a,b", help="these solvers, or 'all' for every peer")
    add("--problems", type=_names, metavar="A,B", help="only these problems")
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="name=value",
        help="an option for our methods; may be repeated",
    )
    add("--seconds", type=float, help="another time limit for each run")
    add(
        "--repeats",
        type=int,
        default=1,
        help="run each success this often, and keep the fastest",
    )
    add("--verbose", action="store_true", help="print a row for each run")
    return parser


def _names(text):
    return text.split(",")


def _option(text):
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"got {text!r}; name=value is needed")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


if __name__ == "__main__":
    main()
