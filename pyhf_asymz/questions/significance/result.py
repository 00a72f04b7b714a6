"""The result of `significance`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyhf_asymz.report.result import Result
from pyhf_asymz.report.table import Cell, Shown, Table, facts, shown

_MINIMUM = {
    "proven": "proven: no other can be lower",
    "lowest-found": "the lowest that the search found",
    "single-fit": "from a single fit; a lower one may exist",
}


@dataclass(frozen=True)
class Observed:
    """The significance of the observations, and their best-fit signal strength."""

    z0: float
    q0: float
    p0: float
    log10_p0: float
    mu_hat: float
    # Files of format 1 lack these.
    z_signed: float | None = None
    likelihood: str = "pyhf"
    z0_unfloored: float | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class Significance(Result):
    """The median discovery significance."""

    z0: float
    q0: float
    p0: float
    log10_p0: float
    model: str
    method: str
    minimum: str
    likelihood: str = "pyhf"
    z0_unfloored: float | None = None
    z0_single_fit: float | None = None
    observed: Observed | None
    null_fit: dict[str, float]

    def _tables(self) -> list[Table]:
        rows = [
            ("Z0", shown(self.z0, ".4f" if self.z0 > 0.01 else ".4g")),
            ("p0", probability(self.p0, self.log10_p0)),
            ("model", f"{self.model} ({self.method})"),
            ("minimum", _MINIMUM[self.minimum]),
            *observed_rows(self.observed),
        ]
        return [facts(f"Expected discovery significance ({hypothesis(self)})", rows)]


def hypothesis(result: Result) -> str:
    """Which Asimov data a result is for."""
    settings = result.settings
    stage = "pre-fit" if settings["asimov"] == "prefit" else "post-fit"
    return f"{stage}, {settings['poi'] or 'μ'} = {settings['mu']:g}"


def unreached(result: Result) -> str:
    """What to say of a goal without a number."""
    failed = any(notice.code == "failed-refit" for notice in result.warnings)
    return "not found; see the warnings" if failed else "not reached"


def probability(p0: float, log10_p0: float) -> Cell:
    """From the logarithm, because p0 itself underflows beyond Z0 = 38."""
    if p0 > 1e-300:
        return shown(p0, ".3g")
    exponent = math.floor(log10_p0)
    mantissa, carry = f"{10 ** (log10_p0 - exponent):.2e}".split("e")
    return Shown(p0, f"{mantissa}e{exponent + int(carry)}")


def observed_rows(observed: Observed | None) -> list[tuple[str, Cell]]:
    if observed is None:
        return []
    return [
        ("observed Z0", shown(observed.z0, ".4f")),
        ("observed p0", probability(observed.p0, observed.log10_p0)),
        ("best-fit μ", observed.mu_hat),
    ]
