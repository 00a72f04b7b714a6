"""`from_histograms`: a workspace from arrays or histograms."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from pyhf_asymz.errors import InputError, suggestion
from pyhf_asymz.settings import Patterns, Settings, texts
from pyhf_asymz.workspace.checked import RawWorkspace, check_workspace
from pyhf_asymz.workspace.uhi import Histogram

SIGNAL_REGION, SIGNAL, POI = "SR", "signal", "mu"


@dataclass
class _Sample:
    region: str
    name: str
    histogram: Histogram
    modifiers: list[dict[str, Any]] = field(default_factory=list)

    def add(self, name: str, kind: str, data: Any = None) -> None:
        self.modifiers.append({"name": name, "type": kind, "data": data})


def from_histograms(
    signal: Any,
    backgrounds: Any,
    *,
    control_regions: Mapping[str, Mapping[str, Any]] | None = None,
    systematics: Mapping[str, Mapping[str, Any]] | None = None,
    floating: Patterns = (),
    variances: Mapping[str, Any] | None = None,
    observations: Any = None,
) -> dict[str, Any]:
    """A pyhf workspace with the signal region "SR" and the signal strength "mu".

    A histogram is an array, a number for a single bin, or anything with `values()` and
    `variances()`, such as those of hist, boost-histogram and uproot. Its variances become a
    staterror, and its underflow and overflow are left out. In `systematics`, `variances` and
    `observations`, a histogram is for the signal region, and a dict gives one for each region.

    >>> import pyhf_asymz as az
    >>> workspace = az.from_histograms(
    ...     [2, 8],
    ...     {"top": [40, 10], "diboson": [9, 4]},
    ...     control_regions={"CR": {"top": 300}},
    ...     floating="top",
    ...     systematics={"xsec": {"diboson": 0.3}, "jes": {"top": ([41, 11], [39, 9])}},
    ... )
    >>> round(az.significance(workspace).z0, 2)
    1.79

    Args:
        signal: The histogram of the sample "signal".
        backgrounds: Histograms by name, or a single one, which is named "background".
        control_regions: For each further region, its histograms by sample. One may be "signal".
        systematics: For each name, its effect on each sample. A relative number such as 0.1 is a
            normsys in every region, and a pair (up, down) of histograms is a histosys.
        floating: The backgrounds that get a free factor, "norm_NAME", shared by all regions.
        variances: By sample, the sums of squared weights, which arrays do not bring along.
        observations: The observed counts. pyhf needs some, so by default they are the background.
    """
    if not isinstance(backgrounds, Mapping):
        backgrounds = {"background": backgrounds}
    if SIGNAL in _named(backgrounds, "backgrounds"):
        raise InputError(f"A background is named {SIGNAL!r}, as the signal is. Rename it.")
    regions = _named(control_regions or {}, "control_regions", empty=True)
    if SIGNAL_REGION in regions:
        raise InputError(f"A control region is named {SIGNAL_REGION!r}. Rename it.")
    samples = _read_samples({SIGNAL_REGION: {SIGNAL: signal, **backgrounds}, **regions})

    for sample in samples:
        if sample.name == SIGNAL:
            sample.add(POI, "normfactor")
    for name in dict.fromkeys(texts("floating", floating)):
        for sample in _samples_named(name, [s for s in samples if s.name != SIGNAL], "floating"):
            sample.add(f"norm_{name}", "normfactor")
    for sample, given in _by_sample(variances or {}, samples, "variances"):
        sample.histogram = sample.histogram.with_variances(given)
    for sample in samples:
        _add_staterror(sample)
    for name, effects in _named(systematics or {}, "systematics", empty=True).items():
        for sample, effect in _by_sample(effects, samples, f"systematic {name!r}", spread=True):
            _add_systematic(sample, name, effect)

    document = _document(samples, observations)
    check_workspace(RawWorkspace(document, "the histograms"), Settings())
    return document


def _named(entries: Any, place: str, empty: bool = False) -> Mapping[str, Any]:
    if not isinstance(entries, Mapping) or not all(isinstance(name, str) for name in entries):
        raise InputError(f"{place} must be a dict with names as its keys.")
    if not entries and not empty:
        raise InputError(f"{place} is empty. Give at least one entry.")
    return entries


def _read_samples(regions: Mapping[str, Any]) -> list[_Sample]:
    samples = []
    for region, entries in regions.items():
        own = [
            _Sample(region, name, Histogram.read(entry, f"sample {name!r} in region {region!r}"))
            for name, entry in _named(entries, f"region {region!r}").items()
        ]
        # An array has no axis, so it must not be the one that the others are compared with.
        reference = max(own, key=lambda sample: sample.histogram.axis is not None).histogram
        for sample in own:
            sample.histogram = reference.matched(sample.histogram)
        samples += own
    return samples


def _samples_named(name: str, samples: list[_Sample], place: str) -> list[_Sample]:
    if found := [sample for sample in samples if sample.name == name]:
        return found
    names = dict.fromkeys(sample.name for sample in samples)
    raise InputError(f"{place}: there is no sample {name!r}. {suggestion(name, names)}")


def _by_region(entry: Any, regions: Mapping[str, Any], place: str) -> Mapping[str, Any]:
    entries = entry if isinstance(entry, Mapping) else {SIGNAL_REGION: entry}
    for region in entries.keys() - regions.keys():
        raise InputError(f"{place}: there is no region {region!r}. {suggestion(region, regions)}")
    return entries


def _by_sample(
    entries: Any, samples: list[_Sample], place: str, spread: bool = False
) -> Iterator[tuple[_Sample, Any]]:
    """Each sample with its entry. With `spread`, a plain number is for every region."""
    for name, entry in _named(entries, place, empty=True).items():
        own = {sample.region: sample for sample in _samples_named(name, samples, place)}
        entry = dict.fromkeys(own, entry) if spread and isinstance(entry, Real) else entry
        for region, value in _by_region(entry, own, f"{place}, sample {name!r}").items():
            yield own[region], value


def _add_staterror(sample: _Sample) -> None:
    histogram = sample.histogram
    if histogram.variances is not None and histogram.variances.any():
        # pyhf pools the samples of one staterror, so the signal would dilute the backgrounds'.
        name = f"staterror_{sample.region}" + f"_{SIGNAL}" * (sample.name == SIGNAL)
        sample.add(name, "staterror", np.sqrt(histogram.variances).tolist())
    elif histogram.lost_variances:
        message = (
            f"{histogram.place} does not know its variances, so it gets no MC uncertainty. "
            "Fill it with Weight storage, or give variances=."
        )
        warnings.warn(message, stacklevel=3)


def _add_systematic(sample: _Sample, name: str, effect: Any) -> None:
    place = f"systematic {name!r} of {sample.histogram.place}"
    if isinstance(effect, Real) and not isinstance(effect, bool):
        if not abs(size := float(effect)) < 1:
            raise InputError(
                f"{place} is {size:g}, but must be a relative size below 1, such as 0.1 for "
                "10 %. Give a larger effect as a pair (up, down) of histograms."
            )
        sample.add(name, "normsys", {"hi": 1 + size, "lo": 1 - size})
        return
    pair = isinstance(effect, tuple | list) and len(effect) == 2
    # Two plain numbers could be yields, shifts or factors.
    if not pair or any(isinstance(side, Real) for side in effect):
        raise InputError(
            f"{place} must be a relative number, or a pair (up, down) of histograms. "
            "For a single bin, write the yields as ([up], [down])."
        )
    up, down = (
        sample.histogram.matched(Histogram.read(side, f"the {word} histogram of {place}")).values
        for word, side in zip(("up", "down"), effect, strict=True)
    )
    sample.add(name, "histosys", {"hi_data": up.tolist(), "lo_data": down.tolist()})


def _document(samples: list[_Sample], observations: Any) -> dict[str, Any]:
    regions: dict[str, list[_Sample]] = {}
    for sample in samples:
        regions.setdefault(sample.region, []).append(sample)
    counts = {
        region: np.maximum(sum(s.histogram.values * (s.name != SIGNAL) for s in own), 0)
        for region, own in regions.items()
    }
    given = {} if observations is None else _by_region(observations, regions, "observations")
    for region, entry in given.items():
        observed = Histogram.read(entry, f"the observation in region {region!r}")
        counts[region] = regions[region][0].histogram.matched(observed).values

    def entry_of(sample: _Sample) -> dict[str, Any]:
        data = sample.histogram.values.tolist()
        return {"name": sample.name, "data": data, "modifiers": sample.modifiers}

    return {
        "channels": [{"name": k, "samples": list(map(entry_of, v))} for k, v in regions.items()],
        "observations": [{"name": name, "data": data.tolist()} for name, data in counts.items()],
        "measurements": [{"name": "measurement", "config": {"poi": POI, "parameters": []}}],
        "version": "1.0.0",
    }
