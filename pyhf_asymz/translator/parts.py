"""The independent parts of the μ = 0 likelihood, whose q0 add, and the paper's name for each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pyhf_asymz.arrays import Array, changes, indices, marked
from pyhf_asymz.likelihood.core import Likelihood
from pyhf_asymz.likelihood.terms import Terms
from pyhf_asymz.workspace.correlations import Correlation
from pyhf_asymz.workspace.parameters import FREE, GAUSSIAN, POISSON, Parameters


@dataclass(frozen=True)
class Part:
    """Bins that share no parameter with any others.

    Bins that each stand alone, and in the same way, are bundled into one `separate` part and
    solved side by side.
    """

    bins: Array
    members: Array
    separate: bool
    signal_bins: int
    terms: Terms
    parameters: Parameters
    correlations: list[Correlation]

    @cached_property
    def likelihood(self) -> Likelihood:
        own = self.terms.within(marked(self.bins, len(self.terms.bin_channel)))
        members = marked(self.members, len(self.parameters.init))
        return Likelihood(own, self.bins, self.parameters, self.correlations, members)

    @cached_property
    def model(self) -> str:
        """Which of the paper's models this is."""
        return "generalized" if self.obstacles else self._closest_model()

    @cached_property
    def obstacles(self) -> list[str]:
        """What keeps this part from being one of the paper's models."""
        kinds = set(self.parameters.constraint[self.members].tolist())
        one_bin = self.separate or len(self.bins) == 1
        found = []
        if GAUSSIAN in kinds:
            if not one_bin:
                found.append(f"Gaussian constraints link {len(self.bins)} bins")
            if len(kinds) > 1:
                others = "free factors" if FREE in kinds else "Poisson constraints"
                found.append(f"Gaussian constraints act together with {others}")
        elif kinds == {FREE} and one_bin:
            found.append("a free factor has no control region")
        elif kinds and self.likelihood.layout.multiplies() and not self._is_free_shape(kinds):
            found.append("a sample has several factors that multiply each other")
        if kinds and self.terms.clipped:
            found.append("rates are clipped")
        return found

    def _is_free_shape(self, kinds: set[int]) -> bool:
        shapefactor = self.parameters.of_kind("shapefactor")[self.members].any()
        return kinds == {FREE} and self.signal_bins > 1 and bool(shapefactor)

    def _closest_model(self) -> str:
        if not self.members.size:
            return "known-background"
        if self.parameters.constraint[self.members[0]] == GAUSSIAN:
            return "1sr-gaussian"
        single = len(self.members) == (len(self.bins) if self.separate else 1)
        if self.separate or self.signal_bins <= 1:
            return "1sr-1cr" if single else "1sr-ncr"
        return "nsr-1cr" if single else "nsr-mcr"


def split(
    terms: Terms,
    kept: Array,
    signal: Array,
    parameters: Parameters,
    correlations: list[Correlation],
) -> list[Part]:
    """Divide the `kept` bins. `signal` marks the bins that have some."""
    n_bins, size = len(kept), len(parameters.init)
    labels = _components(terms, size, correlations)
    bin_label, parameter_label = labels[:n_bins], labels[n_bins : n_bins + size]

    # A label is a part's first bin. Bins with nothing but per-bin parameters get a label past
    # the last bin, which says what kinds they have.
    used = indices(parameter_label < n_bins)
    owner = parameter_label[used]
    counts = [
        np.bincount(owner[parameters.constraint[used] == kind], minlength=n_bins)
        for kind in (FREE, GAUSSIAN, POISSON)
    ]
    bundle = (counts[0] > 0) + 2 * (counts[1] > 0) + 4 * np.minimum(counts[2], 2) + 12 * signal
    shared = owner[~marked(terms.gammas.parameter, size)[used]]
    alone = (np.bincount(bin_label, minlength=n_bins) == 1) & ~marked(shared, n_bins)
    relabel = np.where(alone, n_bins + bundle, np.arange(n_bins))

    bins_by_label = _groups(relabel[bin_label[kept]], indices(kept))
    members_by_label = _groups(relabel[owner], used)
    return [
        Part(
            bins,
            members_by_label.get(label, used[:0]),
            label >= n_bins,
            int(signal[bins].sum()),
            terms,
            parameters,
            correlations,
        )
        for label, bins in sorted(bins_by_label.items(), key=lambda item: item[1][0])
    ]


def _groups(labels: Array, items: Array) -> dict[int, Array]:
    order = labels.argsort(kind="stable")
    labels, items = labels[order], items[order]
    edges = [*indices(changes(labels)).tolist(), len(labels)]
    return {int(labels[first]): items[first:last] for first, last in pairwise(edges)}


def _components(terms: Terms, size: int, correlations: list[Correlation]) -> Array:
    """Label the bins, then the parameters, then the rows, by the lowest node that each reaches."""
    first_parameter = len(terms.bin_channel)
    first_row = first_parameter + size
    on_rows = terms.norms, terms.factors
    linked = marked(np.concatenate([links.target for links in on_rows]), terms.n_rows)
    cells = terms.live & linked[terms.cell_row]
    edges = [(terms.cell_bin[cells], first_row + terms.cell_row[cells])]
    edges += [(first_row + links.target, first_parameter + links.parameter) for links in on_rows]
    edges += [
        (terms.cell_bin[links.target], first_parameter + links.parameter)
        for links in (terms.shapes, terms.gammas)
    ]
    edges += [
        (first_parameter + group.members[:-1], first_parameter + group.members[1:])
        for group in correlations
    ]
    one, other = map(np.concatenate, zip(*edges, strict=True))

    # SciPy has this, but takes longer to import than the whole answer takes to compute.
    labels = np.arange(first_row + terms.n_rows)
    while one.size:
        np.minimum.at(labels, np.maximum(one, other), np.minimum(one, other))
        while np.count_nonzero(labels != (shortcut := labels[labels])):
            labels = shortcut
        one, other = labels[one], labels[other]
        apart = one != other
        one, other = one[apart], other[apart]
    return labels
