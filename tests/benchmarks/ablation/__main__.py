"""The command. See the package's docstring."""

import argparse
import json
from pathlib import Path

from . import comparison
from .rules import RULES, switched_off
from .runs import SUITES, record


def record_suites(names, starts):
    records = {}
    for suite in names:
        for variant, name, case in SUITES[suite]():
            runs = [record(case, start) for start in range(starts)]
            records.setdefault(variant, {})[name] = runs
    return records


def compare(title, before, after):
    print(comparison.table(title, before, after).as_text())
    print(*comparison.changed_verdicts(before, after), sep="\n", flush=True)


def ablate(rules, starts):
    """Compare the runs without each rule to those with it."""
    usual = {}
    for rule in rules:
        suites = RULES[rule][2]
        if suites not in usual:
            usual[suites] = record_suites(suites.split(","), starts)
        with switched_off(rule):
            compare(f"Without {rule}", usual[suites], record_suites(suites.split(","), starts))


def main():
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}")
    parser.add_argument("--starts", type=int, default=3, help="default: %(default)s")
    commands = parser.add_subparsers(dest="command", required=True)
    recording = commands.add_parser("record")
    recording.add_argument("file", type=Path)
    recording.add_argument("--suites", default=",".join(SUITES), help="default: %(default)s")
    commands.add_parser("compare").add_argument("files", nargs=2, type=Path)
    commands.add_parser("rules").add_argument("names", nargs="*", help=f"of: {', '.join(RULES)}")
    given = parser.parse_args()
    if given.command == "record":
        given.file.write_text(json.dumps(record_suites(given.suites.split(","), given.starts)))
    elif given.command == "compare":
        compare("The second over the first", *(json.loads(f.read_text()) for f in given.files))
    else:
        ablate(given.names or RULES, given.starts)


if __name__ == "__main__":
    main()
