"""One line for each run, printed while a suite is under way."""

from .table import format_cell

_LAYOUT = (
    "{:<24} {:<18} {:>7} {:<6} {:<10} {:>6} {:>7} {:>6} {:>5} {:>7} {:>8} {:>8} {:>14} {:>9} {}"
)
HEADING = _LAYOUT.format(
    *["problem", "solver", "n", "solved", "status", "nit", "fun", "jac", "hess", "hessp"],
    *["own (s)", "user (s)", "f", "gradient", ""],
)


def describe(record):
    notes = [
        "FALSE SUCCESS" if record.false_success else None,
        f"violation={record.violation:.1e}" if record.violation > 0 else None,
        f"nfactor={record.nfactor}" if record.nfactor else None,
        record.hessian_path,
        " ".join(record.message.split())[:150] if record.ending == "exception" else None,
    ]
    cells = [
        record.problem,
        record.solver,
        record.n,
        record.solved,
        record.status if record.ending == "returned" else record.ending,
        record.nit,
        *map(record.count, ["fun", "jac", "hess", "hessp"]),
        record.own_time,
        record.user_time,
        f"{record.f:.7e}",
        f"{record.optimality:.1e}",
        " ".join(filter(None, notes)),
    ]
    return _LAYOUT.format(*map(format_cell, cells)).rstrip()
