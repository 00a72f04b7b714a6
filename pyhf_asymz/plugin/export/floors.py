"""ROOT's floors inside a `pyhf.Model`, from pyhf's own yields and on any backend."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyhf


class FlooredMainModel(pyhf.pdf._MainModel):  # type: ignore[misc]
    """A sample that has a histosys stops at 0 unless it is nominally negative, and so does a bin.

    A negative POI is a deficit, so it multiplies its samples after their floor.
    """

    has_floors = True

    def __init__(self, stock: Any, channels: list[Any]) -> None:
        config = stock.config
        self.__dict__.update(vars(stock))
        pyhf.events.subscribe("tensorlib_changed")(self._precompute)

        # By (sample, bin): the cells with a floor, and those that each factor multiplies.
        self.has_floor = np.zeros((len(config.samples), config.nmaindata), bool)
        self.scaled_by: dict[str, Any] = {}
        for channel in channels:
            for sample in channel["samples"]:
                cells = config.samples.index(sample["name"]), config.channel_slices[channel["name"]]
                for modifier in sample["modifiers"]:
                    if modifier["type"] == "histosys":
                        self.has_floor[cells] = np.asarray(sample["data"]) >= 0
                    elif modifier["type"] in ("normfactor", "lumi"):
                        blank = np.zeros(self.has_floor.shape)
                        self.scaled_by.setdefault(modifier["name"], blank)[cells] = 1

    def expected_data(self, pars: Any, return_by_sample: bool = False) -> Any:
        tensorlib = pyhf.tensorlib
        pars = tensorlib.astensor(pars)
        yields = super().expected_data(pars, return_by_sample=True)
        # A clip of the model's own that is not negative leaves these floors nothing to do.
        if self.clip_sample_data is None or self.clip_sample_data < 0:
            heights = yields * self._signs(pars) * tensorlib.astensor(self.has_floor)
            yields = tensorlib.where(heights < 0, tensorlib.zeros(yields.shape), yields)
        if return_by_sample:
            return yields
        rates, lowest = tensorlib.sum(yields, axis=-2), max(self.clip_bin_data or 0.0, 0.0)
        # Unlike a clip, this keeps the 0/0 of an empty bin at its floor out of the gradient.
        return tensorlib.where(rates <= lowest, lowest * tensorlib.ones(rates.shape), rates)

    def _signs(self, pars: Any) -> Any:
        """-1 in the cells that a negative POI multiplies."""
        tensorlib, config = pyhf.tensorlib, self.config
        if config.poi_name not in self.scaled_by:
            return 1.0
        deficit = tensorlib.astensor(pars[..., config.poi_index, None, None] < 0)
        return 1 - 2 * deficit * tensorlib.astensor(self.scaled_by[config.poi_name])
