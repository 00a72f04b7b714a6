"""A workspace with the options applied: sparse terms, and the likelihoods built from them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyhf_asymz.arrays import Array, first_true, marked
from pyhf_asymz.errors import InputError
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.likelihood.terms import Terms
from pyhf_asymz.settings import Settings
from pyhf_asymz.spelling import option
from pyhf_asymz.translator.assemble import adjust_parameters, assemble_terms
from pyhf_asymz.translator.parts import Part, split
from pyhf_asymz.workspace.checked import CheckedWorkspace
from pyhf_asymz.workspace.parameters import Parameters

_MOST_MASKS = 8


@dataclass(frozen=True)
class Model:
    """Arrays only, and no answer. `kept` marks the bins that are not masked.

    Its likelihood is pyhf's. `floored` gives the same model with ROOT's floors.
    """

    workspace: CheckedWorkspace
    terms: Terms
    parameters: Parameters
    kept: Array
    # The model without floors whose arrays this one shares.
    _plain: Model | None = None

    @classmethod
    def of(cls, workspace: CheckedWorkspace, settings: Settings) -> Model:
        kept = workspace.channels.unmasked(settings.mask)
        terms = assemble_terms(workspace, settings, kept)
        return cls(workspace, terms, adjust_parameters(workspace, settings), kept)

    @property
    def poi(self) -> int:
        return self.workspace.poi

    @property
    def is_floored(self) -> bool:
        return self._plain is not None

    @property
    def floored(self) -> Model:
        plain = self.unfloored
        return Model(plain.workspace, plain.terms, plain.parameters, plain.kept, plain)

    @property
    def unfloored(self) -> Model:
        return self._plain or self

    def likelihood_of(self, part: Part) -> Likelihood:
        """A part's likelihood, with the floors if this model has them."""
        return part.likelihood.floored if self.is_floored else part.likelihood

    def at_strength(self, mu: float, values: Array | None = None) -> Array:
        """These parameter values, or the pre-fit ones, with the POI at `mu`."""
        values = self.parameters.nominal if values is None else values.copy()
        values[self.poi] = mu
        return values

    def rates(self, values: Array) -> Array:
        """The expected counts, which are 0 in masked bins."""
        with np.errstate(all="ignore"):
            return np.where(self.kept, self.terms.rates(values, self.is_floored), 0.0)

    def signal_and_background(self, truth: Array) -> tuple[Array, Array]:
        """What the POI adds at the true point, and what is there without it."""
        return self.expectations(truth)[:2]

    def expectations(self, truth: Array) -> tuple[Array, Array, bool]:
        """The same, and whether any yield is negative before the floors."""
        prefit, expected = self.unfloored._prefit
        if (self.is_floored and expected[2]) or np.count_nonzero(truth != prefit):
            return self._expectations(truth)
        return expected

    @cached_property
    def _prefit(self) -> tuple[Array, tuple[Array, Array, bool]]:
        """The usual true point with its expectations, which checks, parts and fits all need."""
        truth = self.at_strength(1)
        expected = self._expectations(truth)
        expected[0].flags.writeable = expected[1].flags.writeable = False
        return truth, expected

    def _expectations(self, truth: Array) -> tuple[Array, Array, bool]:
        terms, null = self.terms, self.at_strength(0, truth)
        with np.errstate(all="ignore"):
            without, within = terms.yields(null), terms.yields(truth)
            any_negative = bool(min(without.min(), within.min()) < 0)
            if self.is_floored and any_negative:
                without, within = terms.yields(null, True), terms.yields(truth, True)
            # Cell by cell, a tiny signal is not lost in the rounding of a large background.
            signal = np.bincount(terms.cell_bin, within - without)
            background = np.bincount(terms.cell_bin, without)
            negative = (
                self.is_floored
                and any_negative
                and min(background.min(), (signal + background).min()) < 0
            )
        if terms.clipped or negative:
            background = self.rates(null)
            signal = self.rates(truth) - background
        return signal, background, any_negative

    @cached_property
    def _absorbed(self) -> Array:
        """A fixed member of a correlation stays, because it shapes the others' constraint."""
        held = self.parameters.fixed.copy()
        for correlation in self.workspace.correlations:
            held[correlation.members] = False
        return held

    @cached_property
    def parts(self) -> list[Part]:
        """The independent parts at μ = 0."""
        if self._plain:
            return self._plain.parts
        held = self._absorbed | marked(np.array([self.poi]), len(self._absorbed))
        with np.errstate(all="ignore"):
            terms = self.terms.holding(held, self.at_strength(0))
        signal = self.signal_and_background(self.at_strength(1))[0] != 0
        return split(terms, self.kept, signal, self.parameters, self.workspace.correlations)

    @property
    def signal_parts(self) -> list[Part]:
        """The parts that make up Z0; all of them if there is no signal anywhere."""
        return [part for part in self.parts if part.signal_bins] or self.parts

    @property
    def paper_model(self) -> str:
        names = {part.model for part in self.signal_parts}
        return names.pop() if len(names) == 1 else "mixed"

    @cached_property
    def whole(self) -> Likelihood:
        """The likelihood of all bins with the POI as a parameter, for data that are not Asimov."""
        if self._plain:
            return self._plain.whole.floored
        correlations = self.workspace.correlations
        extra = np.concatenate([[self.poi], *(group.members for group in correlations)])
        terms = self.terms.holding(self._absorbed, self.parameters.nominal)
        bins = np.flatnonzero(self.kept)
        unused = marked(extra, len(self._absorbed))
        return Likelihood(terms, bins, self.parameters, correlations, unused, self.poi)

    def observed_data(self) -> Data:
        """The observations, for the `whole` likelihood."""
        workspace, parameters = self.workspace, self.parameters
        channels, counts = workspace.channels, workspace.observations
        if (index := first_true(self.kept & np.isnan(counts))) is not None:
            name = channels.locate(index)[0]
            remedy = f"Add it, or leave the channel out with {option('mask', name)}."
            if workspace.source.order is not None:
                remedy = f"A pyhf.Model has none: give {option('data')}, or pass its workspace."
            raise InputError(
                f"there is no observation for channel {name!r}, and {option('observed', True)} "
                f"and {option('asimov', 'postfit')} need one. {remedy} For a post-fit expectation "
                f"before unblinding, use {option('blind', name)}."
            )
        if (index := first_true(self.kept & (counts < 0))) is not None:
            raise InputError(
                f"the observation in {channels.bin_place(index)} is negative. Correct it, or "
                f"leave it out with {option('mask', channels.bin_label(index))}."
            )
        centres = np.where(parameters.weight > 0, workspace.observed_centres, parameters.init)
        return Data(counts[self.kept][None], self.whole.gather(centres)[None])

    def refusal(self, bins: Array, fault: str, negative: bool = False) -> InputError:
        """The error for bins that leave Z0 without a value. `fault` is that of the first.

        `negative` says that it is a rate below 0, which the floors may cure.
        """
        channels = self.workspace.channels
        masks = option("mask", *map(channels.bin_label, bins[:_MOST_MASKS].tolist()))
        which = f"these {len(bins)} bins" if len(bins) > 1 else "it"
        floors = f" To stop yields at 0, use {option('negative_yields', 'floor')}."
        return InputError(
            f"{channels.bin_place(int(bins[0]))} {fault}. Leave {which} out with {masks}"
            f"{' ...' * (len(bins) > _MOST_MASKS)}, or set a lowest rate with "
            f"{option('clip_bin')}, on whose value Z0 will then rest."
            f"{floors * (negative and not self.is_floored)}"
        )

    def on_bins(self, kept: Array) -> Model:
        """The same model with more bins masked."""
        return self.changed(terms=self.terms.within(kept), kept=self.kept & kept)

    def fixing(self, fixed: Array, values: Array) -> Model:
        """The same model with more parameters fixed, at these values."""
        parameters = self.parameters
        init = np.where(fixed, values, parameters.init)
        centre = np.where(parameters.weight > 0, values, parameters.centre)
        changed = replace(parameters, fixed=parameters.fixed | fixed, init=init, centre=centre)
        return self.changed(parameters=changed)

    def changed(self, **parts: Any) -> Model:
        """The same model, floored or not, with other terms, parameters or bins."""
        plain = replace(self.unfloored, **parts)
        return plain.floored if self.is_floored else plain
