"""`scan`: Z0 for every signal point of a grid."""

from __future__ import annotations

import re
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from pyhf_asymz.errors import AsymzError, InputError, Notice
from pyhf_asymz.jobs.identity import run_identity
from pyhf_asymz.jobs.journal import checkpointed
from pyhf_asymz.jobs.parallel import Lost, Workers
from pyhf_asymz.jobs.progress import progress_bar
from pyhf_asymz.questions.keywords import with_model_options
from pyhf_asymz.questions.scan.result import Scan, ScanPoint
from pyhf_asymz.questions.significance.compute import significance
from pyhf_asymz.report.files import Path
from pyhf_asymz.report.result import plain
from pyhf_asymz.settings import (
    Asimov,
    BoundsChoice,
    NegativeYields,
    Patterns,
    ResponseName,
    Search,
    Settings,
)
from pyhf_asymz.translator.build import Translated, build_model
from pyhf_asymz.workspace.checked import RawWorkspace, check_background, open_source
from pyhf_asymz.workspace.patchset import SignalPoint, digest
from pyhf_asymz.workspace.reader import load
from pyhf_asymz.workspace.signal_grid import signal_grid

_LOST = "its worker died each time, probably for lack of memory."


@dataclass(frozen=True)
class _Evaluate:
    """Holds the background, which every point shares and none changes."""

    background: RawWorkspace
    extra_patches: list[tuple[Any, str]]
    settings: Settings

    def __call__(self, point: SignalPoint) -> ScanPoint:
        try:
            if isinstance(point.patch, InputError):
                raise point.patch
            source = self.background
            for patch, label in [(point.patch, point.name), *self.extra_patches]:
                source = source.patched(patch, label, self.settings)
            result = significance(Translated(build_model(source, self.settings), self.settings))
        except (AsymzError, MemoryError) as error:
            return ScanPoint(point.name, point.values, error=str(error) or "out of memory.")
        found = {key: getattr(result, key) for key in ("z0", "log10_p0", "model", "minimum")}
        return ScanPoint(
            point.name, point.values, **found, observed=result.observed, warnings=result.warnings
        )


@with_model_options
def scan(
    source: Any,
    signals: Any = (),
    *,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Any = None,
    checkpoint: Path | None = None,
    progress: bool | None = None,
    patches: Any = (),
    patchset: Any = None,
    patch_name: str | None = None,
    verify: bool = True,
    measurement: str | None = None,
    poi: str | None = None,
    mu: float | None = None,
    asimov: Asimov = "prefit",
    observed: bool = False,
    data: Any = None,
    blind: Patterns = (),
    response: ResponseName | None = None,
    kappa: float | None = None,
    correlations: Any = None,
    bounds: BoundsChoice = "workspace",
    fix: Patterns = (),
    mask: Patterns = (),
    clip_bin: float | None = None,
    negative_yields: NegativeYields = "auto",
    search: Search = "auto",
) -> Scan:
    """Z0 for each signal patch on the background-only workspace `source`.

    A point that fails has an `error` in place of its `z0`. Any `patches` are applied after each
    point's own.

    >>> import pyhf_asymz as az
    >>> grid = az.scan("workspaces/dilepton/background.json", "workspaces/dilepton/patchset.json")
    >>> grid.failed
    0

    Args:
        signals: A patchset, a list of patchsets and patch files, or a dict of patches by name.
        workers: The number of local processes.
        scheduler: The address of a Dask scheduler to run on.
        executor: A Dask `Client` or a `concurrent.futures.Executor` to run on.
        checkpoint: A file that keeps finished work, from which a rerun resumes.
        progress: Whether to show progress; by default only on a terminal or in a notebook.
    """
    settings = Settings.among(locals())
    runner = Workers(workers, scheduler, executor)
    if isinstance(source, Translated):
        raise InputError("A translated model cannot be patched. Pass the workspace itself.")
    background = open_source(source, settings)
    check_background(background, settings)
    labels, points = signal_grid(signals, background, settings)
    extra = [load(patch, f"patch {index}") for index, patch in enumerate(settings.patches)]
    evaluate = _Evaluate(background, extra, replace(settings, patches=(), patchset=None))

    readable = [(p.name, p.values, p.patch if isinstance(p.patch, list) else None) for p in points]
    identity = run_identity(background, settings) | {
        "patches": digest([readable, [p for p, _ in extra]])
    }
    with checkpointed(checkpoint, "scan", identity, {}) as journal:
        with journal.reading():
            done = {
                record.pop("index"): ScanPoint.from_dict(record) for record in journal.records()
            }
        left = [(index, point) for index, point in enumerate(points) if index not in done]
        with (
            progress_bar("Signal points", len(left), progress) as advance,
            closing(runner.run(evaluate, left)) as finished,
        ):
            for index, result in finished:
                if isinstance(result, Lost):
                    result = ScanPoint(points[index].name, points[index].values, error=_LOST)
                elif result.error is None:
                    journal.append(index, plain(result))
                done[index] = result
                advance(1)
    rows = tuple(done[index] for index in range(len(points)))
    _refuse_faulty_options(rows)
    return Scan(
        labels=labels,
        points=rows,
        failed=sum(row.error is not None for row in rows),
        settings=settings.to_dict(),
        warnings=_grouped_warnings(rows),
    )


def _refuse_faulty_options(points: tuple[ScanPoint, ...]) -> None:
    """An option that suits no point is bad input, not so many failed points."""
    faults = [re.search(r"--(fix|mask) .* matches no .*", point.error or "") for point in points]
    if faults[0] and all(faults):
        raise InputError(faults[0][0])


def _grouped_warnings(points: tuple[ScanPoint, ...]) -> tuple[Notice, ...]:
    """One warning for each code, with the first point's message."""
    by_code: dict[str, dict[str, str]] = {}
    for point in points:
        failure = [Notice("failed-point", point.error)] if point.error else []
        for notice in (*failure, *point.warnings):
            by_code.setdefault(notice.code, {}).setdefault(point.name, notice.message)
    notices = []
    for code, messages in by_code.items():
        name, message = next(iter(messages.items()))
        where = f"At {len(messages)} of {len(points)} points, such as {name}"
        notices.append(Notice(code, f"{where if len(messages) > 1 else 'At ' + name}: {message}"))
    return tuple(notices)
