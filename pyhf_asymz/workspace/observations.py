"""The observed data, without those of the channels that are blinded."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.workspace import expect
from pyhf_asymz.workspace.channels import Channels


def blinded_bins(patterns: Sequence[str], channels: Channels) -> Array:
    """Which bins belong to the channels that these names or patterns select."""
    chosen = np.zeros(len(channels.names), bool)
    for pattern in patterns:
        chosen[channels.matching(pattern, "blind")] = True
    return chosen[channels.bin_channel]


def visible(entries: Any, hidden: Collection[str]) -> list[Any]:
    """The observations of all but these channels, of which only the name is looked at."""
    return [
        entry
        for entry in expect.a_list(entries, "'observations'", empty=True)
        if not isinstance(entry, Mapping) or str(entry.get("name")) not in hidden
    ]


def read_observations(entries: Any, channels: Channels, blinded: Array) -> Array:
    """The observed count in each bin, NaN where it is blinded or the workspace has none."""
    hidden = {channels.names[index] for index in channels.bin_channel[blinded]}
    listed = visible(entries, hidden)
    counts = np.full(len(blinded), np.nan)
    position = {name: index for index, name in enumerate(channels.names)}
    for name, entry in expect.named(listed, "observation", ("name", "data")).items():
        place = f"the observation of channel {name!r}"
        data = expect.a_list(entry["data"], place)
        # A patch that removes a channel leaves its observation behind.
        size = channels.sizes[position[name]] if name in position else len(data)
        values = expect.bin_values([data], np.array([size]), expect.at(place))
        if name in position:
            start = channels.bin_starts[position[name]]
            counts[start : start + size] = values
    return counts
