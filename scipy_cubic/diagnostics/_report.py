"""What `check_derivatives` returns."""

import math
from dataclasses import dataclass
from typing import Literal

Verdict = Literal["correct", "wrong", "undecided"]


@dataclass(frozen=True)
class Finding:
    """The outcome of the check of one derivative.

    Attributes
    ----------
    verdict : {"correct", "wrong", "undecided"}
        It is "undecided" where rounding, a kink or the edge of the domain hides the answer.
    message : str
        The evidence, in words.
    error : float
        The relative disagreement with differences, or NaN if none was measured.
    slope : float
        The slope of the Taylor remainder against the step, on logarithmic axes. It is NaN if the
        remainder is at rounding level, as for the Hessian of a quadratic.
    """

    verdict: Verdict
    message: str
    error: float = math.nan
    slope: float = math.nan


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    """The findings of `check_derivatives`. It is true if no derivative was found to be wrong.

    Attributes
    ----------
    findings : dict of str to Finding
        The finding for each of ``"jac"``, ``"hess"`` and ``"hessp"`` that was given.
    """

    findings: dict[str, Finding]

    @property
    def wrong(self) -> list[str]:
        """The names of the wrong derivatives."""
        return [name for name, each in self.findings.items() if each.verdict == "wrong"]

    def __bool__(self) -> bool:
        return not self.wrong

    def __repr__(self) -> str:
        return "\n".join(
            f"{name} is {each.verdict}: {each.message}." for name, each in self.findings.items()
        )
