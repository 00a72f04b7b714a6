"""A workspace with the options applied: sparse terms, and the likelihoods built from them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyhf_asymz.arrays import Array, first_true, marked
from pyhf_asymz.errors import InputError
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.likelihood.terms import Terms
from pyhf_asymz.settings import Settings
from pyhf_asymz.translator.compiler import adjust_parameters, compile_terms
from pyhf_asymz.translator.parts import Part, split
from pyhf_asymz.workspace.checked import CheckedWorkspace
from pyhf_asymz.workspace.parameters import Parameters


@dataclass(frozen=True)
class Model:
    """Arrays only, and no answer. `kept` marks the bins that are not masked."""

    workspace: CheckedWorkspace
    terms: Terms
    parameters: Parameters
    kept: Array

    @classmethod
    def of(cls, workspace: CheckedWorkspace, settings: Settings) -> Model:
        kept = workspace.channels.unmasked(settings.mask)
        terms = compile_terms(workspace, settings, kept)
        return cls(workspace, terms, adjust_parameters(workspace, settings), kept)

    @property
    def poi(self) -> int:
        return self.workspace.poi

    def at_strength(self, mu: float, values: Array | None = None) -> Array:
        """These parameter values, or the pre-fit ones, with the POI at `mu`."""
        values = self.parameters.nominal if values is None else values.copy()
        values[self.poi] = mu
        return values

    def rates(self, values: Array) -> Array:
        """The expected counts, which are 0 in masked bins."""
        with np.errstate(all="ignore"):
            return np.where(self.kept, self.terms.rates(values), 0.0)

    def signal_and_background(self, truth: Array) -> tuple[Array, Array]:
        """What the POI adds at the true point, and what is there without it."""
        terms, null = self.terms, self.at_strength(0, truth)
        if terms.clipped:
            background = self.rates(null)
            return self.rates(truth) - background, background
        # Cell by cell, a tiny signal is not lost in the rounding of a large background.
        with np.errstate(all="ignore"):
            without = terms.yields(null)
            added = terms.yields(truth) - without
        return np.bincount(terms.cell_bin, added), np.bincount(terms.cell_bin, without)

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
        correlations = self.workspace.correlations
        extra = np.concatenate([[self.poi], *(group.members for group in correlations)])
        terms = self.terms.holding(self._absorbed, self.parameters.nominal)
        bins = np.flatnonzero(self.kept)
        return Likelihood(
            terms, bins, self.parameters, correlations, marked(extra, len(self._absorbed))
        )

    @property
    def poi_position(self) -> int:
        """Where the POI is in the vector of the `whole` likelihood."""
        return int(np.flatnonzero(self.whole.layout.index == self.poi)[0])

    def observed_data(self) -> Data:
        """The observations, for the `whole` likelihood."""
        channels, counts = self.workspace.channels, self.workspace.observations
        if (index := first_true(self.kept & np.isnan(counts))) is not None:
            raise InputError(
                f"there is no observation for channel {channels.locate(index)[0]!r}, and "
                "--observed and --asimov postfit need one. Add it, or --mask the channel. "
                "A pyhf.Model has none: pass its workspace."
            )
        if (index := first_true(self.kept & (counts < 0))) is not None:
            raise InputError(
                f"the observation in {channels.bin_place(index)} is negative. Correct it, or "
                f"--mask {channels.bin_label(index)}."
            )
        counts = np.where(self.kept, counts, 0.0)
        self.require_background(counts, self.rates(self.at_strength(0)), "observed events")
        centres = np.where(self.parameters.weight > 0, self.parameters.centre, self.parameters.init)
        return Data(counts[self.kept][None], self.whole.gather(centres)[None])

    def require_background(self, counts: Array, background: Array, what: str = "signal") -> None:
        """Refuse counts that no background can explain, or that are no counts at all."""
        channels = self.workspace.channels
        if (index := first_true(~(np.abs(counts) + np.abs(background) < 1e100))) is not None:
            raise InputError(
                f"the expected count in {channels.bin_place(index)} overflows. "
                "Check the 'inits' of its parameters."
            )
        faulty = np.flatnonzero((counts < 0) | ((counts > 0) & (background <= 0)))
        if faulty.size:
            index = int(faulty[0])
            fault = f"expects {counts[index]:.3g} events, and a count cannot be negative"
            if counts[index] > 0:
                fault = (
                    f"has {what} over a background of {background[index]:.3g}, "
                    "which makes Z0 infinite or undefined"
                )
            masks = " ".join(f"--mask {channels.bin_label(each)}" for each in faulty[:8])
            more = f"these {len(faulty)} bins" if len(faulty) > 1 else "it"
            raise InputError(
                f"{channels.bin_place(index)} {fault}. Leave {more} out with {masks}"
                f"{' ...' * (len(faulty) > 8)}, or set a lowest rate with --clip-bin FLOOR."
            )

    def on_bins(self, kept: Array) -> Model:
        """The same model with more bins masked."""
        return replace(self, terms=self.terms.within(kept), kept=self.kept & kept)

    def fixing(self, fixed: Array, values: Array) -> Model:
        """The same model with more parameters fixed, at these values."""
        parameters = self.parameters
        init = np.where(fixed, values, parameters.init)
        centre = np.where(parameters.weight > 0, values, parameters.centre)
        changed = replace(parameters, fixed=parameters.fixed | fixed, init=init, centre=centre)
        return replace(self, parameters=changed)
