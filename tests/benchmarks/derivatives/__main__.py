import sys
import warnings
from statistics import geometric_mean, median

from .. import results
from ..report import DIRECTORY
from ..table import Table
from . import black_box, models, problems


def summary(rows):
    ratios = [row["ratio"] for row in rows if row["ratio"]]
    return {
        "solved": f"{len(ratios)} of {len(rows)}",
        "geometric mean": geometric_mean(ratios),
        "median": median(ratios),
        "worst": max(ratios),
    }


def main(library, names):
    warnings.simplefilter("ignore")
    suites = {"programs": (problems.PROGRAMS, black_box.compare)}
    if library != "numpy":
        suites = {
            "models": (problems.MODELS, lambda name: models.compare(library, name)),
            "programs": (problems.PROGRAMS, lambda name: models.solve_program(library, name)),
        }
    tables = []
    for label, (builders, compare) in suites.items():
        if rows := [compare(name) for name in builders if name in names or not names]:
            if "ratio" in rows[0]:
                tables.append(
                    Table(f"arc's time over the best peer's, on the {label}", [summary(rows)])
                )
            tables.append(Table(f"Seconds for each of the {label}", rows))
    print(*(table.as_text() for table in tables), sep="\n")
    if not names:
        command = results.command(f"python -m {__package__} {library}")
        heading = f"Measured by ``{command}`` on {results.machine()}.\n"
        text = "\n".join([heading, *(table.as_rst() for table in tables)])
        (DIRECTORY / f"derivatives-{library}.rst").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
