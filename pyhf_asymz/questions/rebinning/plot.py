"""The plot of a rebinning: the merged signal and background, over the fine bins."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_asymz.report.figure import GREY, frame, legend, literal, palette

if TYPE_CHECKING:
    from pyhf_asymz.questions.rebinning.result import MergedBin

# A signal further below its own peak than this is left off the logarithmic axis.
_SIGNAL_RANGE = 1e-3
# More labels than fit side by side are thinned out, and more names are turned upright.
_MOST_TICKS, _MOST_LEVEL_NAMES = 25, 3
_ROOM_FOR_NAMES = 0.25


def draw_bins(axes: Any, bins: Sequence[MergedBin], caption: str) -> None:
    """Channels lie end to end, and a merged bin is as wide as its fine ones."""
    colours = palette()
    edges = np.cumsum([0, *(each.stop - each.start for each in bins)])
    signal, background, error = np.array([(b.signal, b.background, b.mc_error) for b in bins]).T
    bottom = signal[signal > _SIGNAL_RANGE * abs(signal.max())].min(initial=background.min()) / 3

    filled = {"baseline": bottom, "fill": True, "linewidth": 0}
    axes.stairs(background, edges, color=colours.first, alpha=0.35, label="background", **filled)
    if error.any():
        low, high = np.maximum(background * (1 - error), bottom), background * (1 + error)
        band = {"hatch": "////", "edgecolor": colours.first, "linewidth": 0}
        axes.stairs(high, edges, baseline=low, label="MC error", **band)
    line = {"baseline": None, "linewidth": 2, "color": colours.second}
    axes.stairs(np.maximum(signal, bottom / 2), edges, label="signal", **line)
    heights = np.maximum(background[:-1], background[1:])
    axes.vlines(edges[1:-1], bottom, heights, colours.first, linewidth=0.6)
    axes.set(yscale="log", xlim=(0, edges[-1]), ylim=(bottom, 3 * np.max([signal, background])))
    frame(axes, "Fine bin", "Events in the merged bin")
    _mark_edges(axes, bins, edges.tolist())
    legend(axes, caption, crowded=True)


def _mark_edges(axes: Any, bins: Sequence[MergedBin], places: list[int]) -> None:
    """Ticks at the edges, numbered within each channel."""
    labels, last = [], -np.inf
    for place, edge in zip(places, [*(each.start for each in bins), bins[-1].stop], strict=True):
        room = place - last >= places[-1] / _MOST_TICKS
        labels.append(str(edge) if room else "")
        last = place if room else last
    axes.set_xticks(places, labels)
    axes.set_xticks([], minor=True)

    sizes = [(name, list(own)[-1].stop) for name, own in groupby(bins, lambda each: each.channel)]
    start, upright = 0, len(sizes) > _MOST_LEVEL_NAMES
    if upright:
        bottom, top = axes.get_ylim()
        axes.set_ylim(top=top * (top / bottom) ** _ROOM_FOR_NAMES)
    for name, size in sizes if len(sizes) > 1 else ():
        if start:
            axes.axvline(start, color=GREY, linewidth=1)
        style = {"ha": "center", "va": "top", "fontsize": "small", "rotation": 90 * upright}
        where = axes.get_xaxis_transform()
        axes.text(start + size / 2, 0.97, literal(name, 24), transform=where, **style)
        start += size
