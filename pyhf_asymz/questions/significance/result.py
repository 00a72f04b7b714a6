"""The result of `significance`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from pyhf_asymz.report.later import Lazy
from pyhf_asymz.report.result import Result, is_blinded
from pyhf_asymz.report.table import Caveat, Cell, Shown, Table, facts, shown

_MINIMUM = {
    "proven": "proven: no other can be lower",
    "lowest-found": "the lowest that the search found",
    "single-fit": "from a single fit; a lower one may exist",
}
# A fit leaves this much of a Z0 that is 0.
_ROUNDING = 1e-6
_FLOORED = Shown("floored", "floored: yields stop at 0")


@dataclass(frozen=True)
class Observed(Lazy):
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
    z0_corrected: float | None = None
    null_fit: dict[str, float] | None = field(default=None, repr=False, hash=False)
    free_fit: dict[str, float] | None = field(default=None, repr=False, hash=False)


@dataclass(frozen=True, repr=False, kw_only=True)
class FromBaseline(Result):
    """A result that says which likelihood gave its Z0, and what others would have given."""

    likelihood: str = "pyhf"
    z0_unfloored: float | None = None
    z0_single_fit: float | None = None
    observed: Observed | None

    def _tables_as(self, format: str) -> list[Table]:
        first, *rest = super()._tables_as(format)
        if format == "csv":
            # A program may read rows by their places, and the corrected values came later.
            rows = sorted(first.rows, key=lambda row: str(row[0]).endswith("Z0 corrected"))
            first = replace(first, rows=rows)
        return [first, *rest]


@dataclass(frozen=True, repr=False, kw_only=True)
class Significance(FromBaseline):
    """The median discovery significance. `z0_corrected` is what toys would give, if it is known."""

    z0: float
    z0_corrected: float | None = None
    q0: float
    p0: float
    log10_p0: float
    model: str
    method: str
    minimum: str
    null_fit: dict[str, float]

    def _tables(self) -> list[Table]:
        rows = [
            ("Z0", shown(self.z0, ".4g" if _ROUNDING < self.z0 < 0.01 else ".4f")),
            ("Z0 corrected", corrected(self.z0_corrected)),
            ("p0", probability(self.p0, self.log10_p0)),
            ("model", f"{self.model} ({self.method})"),
            ("minimum", _MINIMUM[self.minimum]),
            *likelihood_rows(self),
            *observed_rows(self.observed),
        ]
        return [facts(f"Expected discovery significance ({hypothesis(self)})", rows)]


def corrected(z0: float | None) -> Cell:
    """It is good to about 0.05, so it gets two decimals."""
    return Shown("", "unknown") if z0 is None else shown(z0, ".2f")


def likelihood_rows(
    result: FromBaseline, name: str = "Z0", style: str = ".4f"
) -> list[tuple[str, Cell]]:
    """No rows where the floors and the search made no difference, which is usual."""
    rows: list[tuple[str, Cell]] = [
        ("likelihood", _FLOORED if result.likelihood == "floored" else None),
        (f"{name} without floors", shown(result.z0_unfloored, style)),
        (f"{name} from a single fit", shown(result.z0_single_fit, style)),
    ]
    return [row for row in rows if row[1] is not None]


def with_floors_told(caveats: list[Caveat], floored: bool) -> list[Caveat]:
    """For a table with no row for the likelihood: floors that were asked for raise no warning."""
    if not floored or any(caveat.code == "floored" for caveat in caveats):
        return caveats
    return [*caveats, Caveat("floored", "Yields stop at 0.")]


def hypothesis(result: Result) -> str:
    """Which Asimov data a result is for."""
    settings = result.settings
    stage = "pre-fit" if settings["asimov"] == "prefit" else "post-fit"
    blinded = "blinded " * is_blinded(settings)
    return f"{blinded}{stage}, {settings['poi'] or 'μ'} = {settings['mu']:g}"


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
    rows: list[tuple[str, Cell]] = [
        ("observed Z0", shown(observed.z0, ".4f")),
        ("observed Z0 corrected", corrected(observed.z0_corrected)),
        ("observed p0", probability(observed.p0, observed.log10_p0)),
        ("best-fit μ", observed.mu_hat),
        ("observed Z, signed", shown(deficit(observed), ".4f")),
        ("observed likelihood", _FLOORED if observed.likelihood == "floored" else None),
        ("observed Z0 without floors", shown(observed.z0_unfloored, ".4f")),
    ]
    return [row for row in rows if row[1] is not None]


def deficit(observed: Observed) -> float | None:
    """The signed significance where it says more than Z0 does."""
    return observed.z_signed if (observed.z_signed or 0) < 0 else None
