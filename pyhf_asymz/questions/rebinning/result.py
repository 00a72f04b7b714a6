"""The result of `rebin`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyhf_asymz.questions.significance.result import (
    Observed,
    hypothesis,
    likelihood_rows,
    observed_rows,
)
from pyhf_asymz.report.result import Drawable
from pyhf_asymz.report.table import Cell, Table, facts, shown


@dataclass(frozen=True)
class MergedBin:
    """The fine bins from `start` up to but without `stop`, with their nominal contents."""

    channel: str
    start: int
    stop: int
    signal: float
    background: float
    mc_error: float


@dataclass(frozen=True, repr=False, kw_only=True)
class Rebinning(Drawable):
    """The best binning found. `edges` count fine bins, and `workspace` is not in the JSON."""

    z0: float
    z0_before: float | None
    likelihood: str = "pyhf"
    z0_unfloored: float | None = None
    z0_single_fit: float | None = None
    edges: dict[str, list[int]]
    bins: tuple[MergedBin, ...]
    limits: dict[str, float | None]
    observed: Observed | None
    workspace: dict[str, Any]

    def _content(self) -> dict[str, Any]:
        return {key: value for key, value in super()._content().items() if key != "workspace"}

    def _tables(self) -> list[Table]:
        rows: list[tuple[str, Cell]] = [
            ("Z0 before", shown(self.z0_before, ".4f")),
            ("Z0 after", shown(self.z0, ".4f")),
            *((f"edges of {name}", ", ".join(map(str, own))) for name, own in self.edges.items()),
            *likelihood_rows(self),
            *observed_rows(self.observed),
        ]
        columns = ("channel", "first bin", "last bin", "signal", "background", "MC error")
        bins = [
            (b.channel, b.start, b.stop - 1, b.signal, b.background, shown(b.mc_error, ".1%"))
            for b in self.bins
        ]
        return [
            facts(f"Best binning ({hypothesis(self)})", rows, self._note()),
            Table("Merged bins", columns, bins),
        ]

    def _note(self) -> str:
        if self.z0_before is None and not any(w.code == "failed-refit" for w in self.warnings):
            return "The fine bins have no Z0: some have no background, or a negative one."
        if round(self.z0_before or 0, 4) > round(self.z0, 4):
            return "Z0 before is higher, but the fine bins break the limits."
        return ""

    def _draw(self, axes: Any) -> None:
        from pyhf_asymz.questions.rebinning.plot import draw_bins

        draw_bins(axes, self.bins, f"$Z_0$ = {self.z0:.2f}")
