"""The fine bins in the user's own units, which a workspace's JSON does not hold."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import InputError
from pyhf_asymz.spelling import option
from pyhf_asymz.workspace.axes import HistogramAxis, WorkspaceWithAxes
from pyhf_asymz.workspace.channels import Channels
from pyhf_asymz.workspace.uhi import numpy_edges


class Units(NamedTuple):
    """A channel's fine edges, and the name of their quantity."""

    edges: Array
    label: str


def fine_axes(
    source: Any, given: Any, channels: Channels, merged: Collection[str]
) -> dict[str, Units]:
    """Of the merged channels, as far as the source or the option `axis` knows them."""
    sizes = dict(zip(channels.names, channels.sizes.tolist(), strict=True))
    known = {}
    for name, axis in source.axes.items() if isinstance(source, WorkspaceWithAxes) else ():
        # The workspace may have been changed since it was made.
        if axis.edges is not None and len(axis.edges) - 1 == sizes.get(name):
            known[name] = Units(axis.edges, axis.label)
    if given is not None and not isinstance(given, Mapping):
        given = dict.fromkeys(merged, given)
    for pattern, entry in (given or {}).items():
        for at in channels.matching(str(pattern), "axis"):
            if (name := channels.names[at]) in merged:
                known[name] = _read(entry, name, sizes[name])
    return {name: known[name] for name in merged if name in known}


def _read(entry: Any, channel: str, size: int) -> Units:
    place = f"{option('axis')} for channel {channel!r}"
    entry = numpy_edges(entry) or getattr(entry, "axes", None) or [entry]
    edges, label = entry[0], ""
    if hasattr(edges, "traits"):
        axis = HistogramAxis.read(edges)
        edges, label = axis.edges, axis.label
    try:
        edges = np.asarray(edges, float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if len(entry) > 1 or edges.ndim != 1 or len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise InputError(f"{place} must be rising edges, or a histogram with one such axis.")
    is_range = len(edges) == 2 and np.isfinite(edges).all() and not hasattr(entry[0], "traits")
    if is_range:
        edges = np.linspace(edges[0], edges[1], size + 1)
    if len(edges) != size + 1:
        raise InputError(
            f"{place} has {len(edges)} edges, but its {size} bins have {size + 1}. Give each "
            "channel its own, or just the first and the last if the bins are equally wide."
        )
    return Units(edges, label)
