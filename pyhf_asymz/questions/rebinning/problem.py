"""A finely binned model with the options of `rebin`: from a binning to its exact fit."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pyhf_asymz.errors import InputError, Notice
from pyhf_asymz.questions.rebinning.axes import (
    Binning,
    Contents,
    Limits,
    channel_bins,
    chosen_channels,
    lay_out,
)
from pyhf_asymz.questions.rebinning.result import MergedBin
from pyhf_asymz.questions.significance.baseline import baseline
from pyhf_asymz.questions.significance.null_fit import NullFit
from pyhf_asymz.settings import Settings
from pyhf_asymz.spelling import option
from pyhf_asymz.translator.build import build_model
from pyhf_asymz.translator.model import Model
from pyhf_asymz.workspace.merging import Merger


class Problem:
    """`settings` are those of a merged workspace, in which masked fine bins are gone."""

    def __init__(
        self, fine: Model, settings: Settings, patterns: tuple[str, ...], limits: Limits
    ) -> None:
        self._fine, self._limits, self._patterns = fine, limits, patterns
        self._given = replace(settings, observed=False)
        self._contents = Contents.of(fine, settings.strength)
        self._chosen, channels = chosen_channels(fine, patterns), fine.workspace.channels
        self.axes = lay_out(fine, self._chosen, self._contents, limits)
        self.finest = tuple(tuple(range(axis.size + 1)) for axis in self.axes)

        in_chosen = np.isin(channels.bin_channel, list(self._chosen))
        self._merger = Merger(fine.workspace, self.edges(self.finest), fine.kept | ~in_chosen)
        self._refuse_fixed_bins()
        _refuse_own_auxiliary_data(fine, settings)
        masks = []
        for at, name in enumerate(channels.names):
            masked = np.flatnonzero(~(fine.kept | in_chosen)[channel_bins(fine, at)])
            whole = len(masked) == channels.sizes[at]
            masks += [name] if whole else [f"{name}:{each}" for each in masked]
        self.settings = replace(self._given, mask=tuple(masks), data=None)

    def _refuse_fixed_bins(self) -> None:
        parameters = self._fine.parameters
        by_option = parameters.fixed & ~self._fine.workspace.parameters.fixed
        for each in self._merger.sets:
            where = parameters.sets[each.name]
            if by_option[where].any() and not parameters.fixed[where].all():
                raise InputError(
                    f"{option('fix')} holds only some bins of {each.name!r}, which means nothing "
                    f"once they are merged. Give {option('fix', each.name)}, or leave it free."
                )

    def edges(self, binning: Binning) -> dict[str, list[int]]:
        """Of each channel that is merged."""
        names = self._fine.workspace.channels.names
        return {
            names[channel]: list(edges)
            for axis, edges in zip(self.axes, binning, strict=True)
            if axis.allowed is not None
            for channel in axis.channels
        }

    def allows(self, binning: Binning) -> bool:
        most = self._limits.max_bins or np.inf
        return all(
            len(edges) - 1 <= most and axis.allowed[edges[:-1], edges[1:]].all()
            for axis, edges in zip(self.axes, binning, strict=True)
            if axis.allowed is not None
        )

    def merged(self, binning: Binning) -> Model:
        return build_model(self._merger.merged(self.edges(binning)), self.settings)

    def fit(self, binning: Binning) -> NullFit:
        return _null_fit(self.merged(binning), self.settings)

    def fit_fine(self) -> NullFit | None:
        """None if some bin has a negative background, or signal over none."""
        fine = self._fine
        signal, background = fine.signal_and_background(fine.at_strength(self._given.strength))
        if ((background < 0) | ((background == 0) & (signal != 0))).any():
            return None
        return _null_fit(fine, self._given)

    def bins(self, binning: Binning) -> tuple[MergedBin, ...]:
        """What each merged bin holds."""
        names, rows = self._fine.workspace.channels.names, []
        for name, edges in self.edges(binning).items():
            if (channel := names.index(name)) in self._chosen:
                own = channel_bins(self._fine, channel)
                signal, background, variance = (
                    np.add.reduceat(values[own], edges[:-1]) for values in self._contents
                )
                contents = np.array([signal, background, np.sqrt(variance) / background]).T.tolist()
                for span, held in zip(pairwise(edges), contents, strict=True):
                    rows.append(MergedBin(name, *span, *held))
        return tuple(rows)

    def notices(self) -> list[Notice]:
        """A channel of one bin has nothing to merge, but the limits are meant for it too."""
        fine, faults = self._fine, []
        for at, name in enumerate(fine.workspace.channels.names):
            own = channel_bins(fine, at)
            passed_over = not self._patterns and at not in self._chosen and fine.kept[own].any()
            if passed_over and not self._limits.allowed(self._contents, own)[0, -1]:
                faults.append(f"Channel {name!r} {self._limits.fault(self._contents, own)}.")
        message = (
            f"A channel of one bin breaks the limits, and stays as it is. {' '.join(faults[:3])} "
            f"Loosen its selection, or name the channels to merge with {option('channels')}."
        )
        return [Notice("limit-not-met", message)] if faults else []


def _refuse_own_auxiliary_data(fine: Model, settings: Settings) -> None:
    workspace = fine.workspace
    used = settings.observed or settings.asimov == "postfit"
    if used and not np.allclose(workspace.observed_centres, workspace.parameters.centre, 1e-9, 0):
        raise InputError(
            f"{option('data')} has auxiliary data other than the model's, which a merged "
            "workspace cannot hold. Pass the counts + `model.config.auxdata`."
        )


def _null_fit(model: Model, settings: Settings) -> NullFit:
    with baseline(model, settings) as base:
        return base.fit
