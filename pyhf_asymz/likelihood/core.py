"""The likelihood's value. Every array has the batch as its first axis."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.clipping import clip
from pyhf_asymz.likelihood.constraints import Constraints
from pyhf_asymz.likelihood.deviance import deviance
from pyhf_asymz.likelihood.layout import Layout
from pyhf_asymz.likelihood.terms import Terms
from pyhf_asymz.workspace.correlations import Correlation
from pyhf_asymz.workspace.parameters import Parameters

# Derivatives of a product come from dividing one factor out, and a factor does reach 0. It is
# carried as this power of two, which divides out exactly and vanishes beside any yield.
_ZERO = 2.0**-400
_CHUNK_ELEMENTS = 600_000


@dataclass(frozen=True)
class Data:
    """Data sets: the counts in the bins, and the centres of the constraints."""

    counts: Array
    centres: Array

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, chosen: Array | slice) -> Data:
        return Data(self.counts[chosen], self.centres[chosen])

    def repeated(self, times: int) -> Data:
        """Each data set several times in a row."""
        return self[np.repeat(np.arange(len(self)), times)]


class Point(NamedTuple):
    """The rates at some parameter values, and the pieces that their derivatives reuse."""

    x: Array
    rates: Array
    norms: Array  # normsys factors and their derivatives, by (order, use)
    row_factors: Array
    gammas: Array
    bend: Array  # by (order, histosys parameter)
    scale: Array  # all that multiplies a cell; 0 where it is clipped
    yields: Array  # likewise 0 where clipped
    cell_stiffness: Array  # of rounded clips only
    bin_stiffness: Array

    def take(self, chosen: Array) -> Point:
        return Point(*(part[chosen] for part in self))


class Likelihood:
    """-2 ln L less its saturated value, for some bins of a model."""

    def __init__(
        self,
        terms: Terms,
        bins: Array,
        parameters: Parameters,
        correlations: list[Correlation],
        extra: Array,
    ) -> None:
        self.layout = layout = Layout(terms, bins, extra)
        self.constraints = Constraints(parameters, correlations, layout.index, layout.n_shared)
        self.clipped = terms.clipped
        self.rounding = 0.0
        self.curved, self.kinked = layout.bent()
        if (tie := self.constraints.tie) is not None:
            for flags in (self.curved, self.kinked):
                flags[: layout.n_shared] = (tie != 0) @ flags[: layout.n_shared]
        self.has_kinks = bool(self.kinked.any())
        self.linear = not (self.clipped or self.curved.any() or layout.multiplies())

    def rounded(self, width: float) -> Likelihood:
        """The same likelihood with the corners of its clips rounded."""
        other = copy.copy(self)
        other.rounding = width
        return other

    def is_clipping(self, point: Point, data: Data) -> bool:
        """Whether a clip hides a cell in a bin that is short of events."""
        hidden = (point.scale == 0) & (self.layout.nominal != 0)
        return bool((hidden.any(2) & (point.rates < data.counts)).any())

    def gather(self, values: Array) -> Array:
        """This likelihood's vector, from the values of all the model's parameters."""
        return np.where(self.layout.index >= 0, values[..., self.layout.index], 1.0)

    def scatter(self, x: Array, values: Array) -> None:
        """Write this likelihood's vector into the values of all the model's parameters."""
        real = self.layout.index >= 0
        values[self.layout.index[real]] = x[real]

    def value(self, x: Array, data: Data, rates: Array | None = None) -> Array:
        """The deviance plus the penalties; ∞ where a rate is impossible."""
        with np.errstate(all="ignore"):
            rates = self.rates(x) if rates is None else rates
            total = deviance(data.counts, rates).sum(1) + self.constraints.penalty(x, data.centres)
        return np.where(np.isfinite(total), total, np.inf)

    def chunks(self, batch: int) -> list[slice]:
        """Pieces of a batch that fit the processor's cache, and so also bound the memory."""
        size = max(1, _CHUNK_ELEMENTS // (self.layout.footprint + self.layout.n_shared**2 // 4))
        return [slice(first, first + size) for first in range(0, batch, size)]

    def rates(self, x: Array) -> Array:
        """The expected counts."""
        return np.concatenate([self.at(x[chunk], orders=1).rates for chunk in self.chunks(len(x))])

    def at(self, x: Array, orders: int = 3) -> Point:
        """Evaluate the rates. With `orders=1` the point cannot be differentiated."""
        layout, batch = self.layout, len(x)
        x = self.constraints.resolve(x)
        nothing = np.empty((batch, 0))

        norms, factors = np.empty((batch, orders, 0)), x.take(layout.row_links.parameter, 1)
        if layout.n_norms:
            norms = layout.norm_factors(factors[:, : layout.n_norms], orders)
            factors[:, : layout.n_norms] = norms[:, 0]
        rows = np.ones((batch, layout.n_rows))
        if factors.size:
            if np.count_nonzero(factors) < factors.size:
                factors[factors == 0] = _ZERO
            ordered = factors.take(layout.by_row, 1)
            rows[:, layout.linked_rows] = np.multiply.reduceat(ordered, layout.row_starts, 1)
        scale = layout.on_cells(rows)

        gammas = layout.local_part(x)
        if layout.n_local:
            gammas = np.where(gammas == 0, _ZERO, gammas)
            scale *= np.where(layout.carries, gammas[..., None], 1.0).prod(2)

        bend, shapes = nothing, layout.nominal
        if layout.n_shapes:
            alpha = x[:, layout.shaping]
            bend = layout.response.bend(alpha)
            matrix = layout.shapes.reshape(-1, 2 * layout.n_shapes)
            shifts = np.concatenate([alpha, bend[:, 0]], 1) @ matrix.T
            shapes = shapes + shifts.reshape(scale.shape)
        yields = shapes * scale

        cells, cell_stiffness, bin_stiffness = yields, nothing, nothing
        if layout.floors is not None:
            cells, gate, cell_stiffness = clip(yields, layout.floors, self.rounding)
            scale, yields = scale * gate, yields * gate
        rates = cells @ layout.slot_ones
        rates[np.abs(rates) < 1e20 * _ZERO] = 0
        if layout.clip_bin is not None:
            rates, gate, bin_stiffness = clip(rates, layout.clip_bin, self.rounding)
            scale, yields = scale * gate[..., None], yields * gate[..., None]
            if layout.floors is not None and self.rounding:
                cell_stiffness = cell_stiffness / gate[..., None]
        return Point(
            x, rates, norms, factors, gammas, bend, scale, yields, cell_stiffness, bin_stiffness
        )
