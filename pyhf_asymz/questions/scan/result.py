"""The result of `scan`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyhf_asymz.errors import Notice
from pyhf_asymz.questions.significance.result import Observed, hypothesis
from pyhf_asymz.report.result import Drawable, sparse
from pyhf_asymz.report.table import Cell, Table, shown


@dataclass(frozen=True)
class ScanPoint:
    """One signal point, with either a `z0` or an `error`."""

    name: str
    values: tuple[float | str, ...]
    z0: float | None = sparse()
    log10_p0: float | None = sparse()
    model: str | None = sparse()
    minimum: str | None = sparse()
    likelihood: str | None = sparse()
    z0_unfloored: float | None = sparse()
    z0_single_fit: float | None = sparse()
    observed: Observed | None = sparse()
    error: str | None = sparse()
    warnings: tuple[Notice, ...] = ()

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> ScanPoint:
        """The point that a checkpoint holds."""
        nested = {
            "z0": float(record["z0"]),
            "values": tuple(record["values"]),
            "observed": Observed(**record["observed"]) if "observed" in record else None,
            "warnings": tuple(Notice(**notice) for notice in record["warnings"]),
        }
        return cls(**(record | nested))


@dataclass(frozen=True, repr=False, kw_only=True)
class Scan(Drawable):
    """Z0 over a signal grid. `labels` names each point's `values`."""

    labels: tuple[str, ...]
    points: tuple[ScanPoint, ...]
    failed: int

    def _tables(self) -> list[Table]:
        observed = ["observed Z0"] * self.settings["observed"]
        # What every point has is said once, among the warnings.
        codes = [{notice.code for notice in point.warnings} for point in self.points]
        common = set.intersection(*codes) if len(codes) > 1 else set()

        def row(point: ScanPoint, own: set[str]) -> list[Cell]:
            values = [v if isinstance(v, str) else shown(v, ".10g") for v in point.values]
            return [
                point.name,
                *(values or [None] * len(self.labels)),
                shown(point.z0),
                *[shown(point.observed.z0 if point.observed else None)] * len(observed),
                f"failed: {point.error}" if point.error else ", ".join(sorted(own - common)),
            ]

        title = f"Expected discovery significance by signal point ({hypothesis(self)})"
        columns = ["point", *self.labels, "Z0", *observed, "notes"]
        return [Table(title, columns, list(map(row, self.points, codes)))]

    def _figure_size(self) -> tuple[float, float] | None:
        from pyhf_asymz.questions.scan.plot import figure_size

        return figure_size(self)

    def _draw(self, axes: Any) -> None:
        from pyhf_asymz.questions.scan.plot import draw_scan

        draw_scan(axes, self)
