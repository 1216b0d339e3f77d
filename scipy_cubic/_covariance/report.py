"""What ``result.covariance`` holds. Pickles name this module, so the class must stay here."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.vectors import Array

# With more variables than this, the correlations would not fit on a line of the table.
_MOST_COLUMNS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """The covariance of the estimates `x`. The manual's page on fitting defines the fields."""

    x: Array
    matrix: Array
    at_bound: tuple[int, ...]
    undetermined: tuple[int, ...]
    source: str
    accuracy: float
    reasons: tuple[str, ...]

    @property
    def is_reliable(self) -> bool:
        return not self.reasons

    @property
    def errors(self) -> Array:
        return np.sqrt(self.matrix.diagonal())

    @property
    def correlation(self) -> Array:
        """A variable that is held has no correlation, and one without a finite error has NaN."""
        errors = self.errors
        divisors = np.where(errors == 0, 1.0, np.where(np.isfinite(errors), errors, np.nan))
        correlation = np.clip(self.matrix / np.outer(divisors, divisors), -1.0, 1.0)
        np.fill_diagonal(correlation, divisors / divisors)
        return correlation

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.matrix, dtype)

    def __getitem__(self, index: Any) -> Any:
        return self.matrix[index]

    def __repr__(self) -> str:
        notes = dict.fromkeys(self.at_bound, "at a bound")
        notes |= dict.fromkeys(self.undetermined, "undetermined")
        is_narrow = self.x.size <= _MOST_COLUMNS
        lines = [f"{'':7}{'estimate':>14}{'error':>12}{'   correlation' if is_narrow else ''}"]
        for i, (error, row) in enumerate(zip(self.errors, self.correlation, strict=True)):
            cells = "".join(f"{each:z7.2f}" for each in row) if is_narrow else ""
            line = f"{f'x[{i}]':7}{self.x[i]:14.7g}{error:12.4g} {cells}  {notes.get(i, '')}"
            lines.append(line.rstrip())
        verdict = "Reliable." if self.is_reliable else "Not reliable."
        return "\n".join([*lines, verdict, *self.reasons])
