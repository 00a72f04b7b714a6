"""The observed data, without those of the channels that are blinded."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.workspace import expect
from pyhf_asymz.workspace.channels import Channels

_KEYS = "name", "data"


def blinded_channels(patterns: Sequence[str], channels: Channels) -> set[str]:
    """The channels that these names or patterns select."""
    return {channels.names[at] for each in patterns for at in channels.matching(each, "blind")}


def visible(entries: Any, hidden: Collection[str]) -> list[Any]:
    """The observations of all but these channels, of which only the name is looked at."""
    return [
        entry
        for entry in expect.a_list(entries, "'observations'", empty=True)
        if not (hidden and isinstance(entry, Mapping) and str(entry.get("name")) in hidden)
    ]


def read_observations(
    entries: Any, channels: Channels, blind: Sequence[str]
) -> tuple[Array, Array]:
    """The count in each bin, NaN where it is blinded or there is none, and the blinded bins."""
    hidden = blinded_channels(blind, channels)
    sizes = dict(zip(channels.names, channels.sizes.tolist(), strict=True))
    counts = {}
    for name, entry in expect.named(visible(entries, hidden), "observation", _KEYS).items():
        place = f"the observation of channel {name!r}"
        data = expect.a_list(entry["data"], place)
        # A patch that removes a channel leaves its observation behind.
        counts[name] = expect.bin_values([data], [sizes.get(name, len(data))], expect.at(place))
    pieces = [counts[name] if name in counts else [np.nan] * size for name, size in sizes.items()]
    blinded = np.array([name in hidden for name in sizes]).repeat(channels.sizes)
    return np.concatenate(pieces), blinded
