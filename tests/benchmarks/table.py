"""A table that can be written for a terminal or for the manual."""

from dataclasses import dataclass
from itertools import compress

# These columns serve whoever tunes the methods, so only the terminal shows them.
_DETAILS = {"own time (s)", "user time (s)", "floor (s)", "factorizations / hess", "path", "nit"}


@dataclass(frozen=True)
class Table:
    """Rows as dictionaries from heading to value. A column with no values is left out."""

    title: str
    rows: list[dict]

    def as_text(self):
        lines = self._cells()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([self.title, *(f"  {line}" for line in aligned), ""])

    def as_rst(self):
        headings, *rows = self._cells()
        shown = [heading not in _DETAILS for heading in headings]
        lines = (", ".join(map(_escape, compress(line, shown))) for line in [headings, *rows])
        return "\n".join(
            [
                f".. csv-table:: {self.title}",
                "   :header-rows: 1",
                "",
                *(f"   {line}" for line in lines),
                "",
            ]
        )

    def _cells(self):
        headings = [key for key in self.rows[0] if any(row[key] is not None for row in self.rows)]
        return [headings, *([format_cell(row[key]) for key in headings] for row in self.rows)]


def format_cell(value):
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _escape(cell):
    # A lone dash would start a bullet list.
    cell = "\N{EN DASH}" if cell == "-" else cell
    return '"{}"'.format(cell.replace('"', '""')) if "," in cell or '"' in cell else cell
