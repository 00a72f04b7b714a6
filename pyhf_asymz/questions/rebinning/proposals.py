"""The binnings that look best to the estimate.

With the pulls held, q0 is a sum over merged bins, and dynamic programming finds its best edges.
That overrates edges which the pulls would then adapt to, so it alternates with fits. From the
best binnings met on the way, edges are then moved one or two at a time, with the pulls free.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.questions.rebinning.axes import Binning
from pyhf_asymz.questions.rebinning.estimate import Estimate, Fit

_ALTERNATIONS, _CLIMBS = 10, 3
# Every nearby place, since MC noise is from bin to bin, and some distant ones.
_SHIFTS = [sign * far for far in (1, 2, 3, 4, 5, 7, 10, 14, 20, 30, 50, 100) for sign in (-1, 1)]
_PAIR_SHIFTS = list(product((-2, -1, 1, 2), repeat=2))
_SPLITS_OF_A_BIN, _RELOCATIONS, _RUNNERS_UP = 14, 5, 30
# A relative gain below this is rounding, and is worth neither a move nor another bin.
_NO_GAIN = 1e-7

Chain = tuple[int, int, int, int]
"""Up to three neighbouring bins, by their edges. The last edge is repeated if there are fewer."""


class Proposals:
    """`q0` holds the estimate for each binning that was met."""

    def __init__(self, estimate: Estimate, max_bins: int | None) -> None:
        self.estimate, self.max_bins = estimate, max_bins
        self.q0: dict[Binning, float] = {}
        self._left: set[Binning] = set()
        self._movable = [at for at, axis in enumerate(estimate.axes) if axis.allowed is not None]

    def explore(self) -> None:
        """Search from scratch."""
        estimate, pulls = self.estimate, self.estimate.anchor
        ranges = {
            at: (places := np.nonzero(axis.allowed), estimate.at(estimate.bins(at, *places)))
            for at, axis in enumerate(estimate.axes)
            if axis.allowed is not None
        }
        binning = [tuple(range(axis.size + 1)) for axis in estimate.axes]
        fits: dict[Binning, Fit] = {}
        for done in range(_ALTERNATIONS):
            for at, (places, merged) in ranges.items():
                table = np.full((estimate.axes[at].size + 1,) * 2, -np.inf)
                table[places] = merged.terms(pulls).q0
                binning[at] = best_edges(table, self.max_bins)
            if (found := tuple(binning)) not in fits:
                fits[found] = estimate.fit(found, pulls)
            # Jumping to each new fit would cycle; their mean settles.
            pulls = pulls + (fits[found].pulls - pulls) / (1 + done / 2)
        self.q0 |= {found: fit.q0 for found, fit in fits.items()}
        for found in sorted(fits, key=lambda found: -fits[found].q0)[:_CLIMBS]:
            self.climb(found, fits[found].pulls)

    def climb(self, binning: Binning, pulls: Array) -> None:
        """Make the best move on each axis in turn, until none gains."""
        fit = self.estimate.fit(binning, pulls)
        self.q0[binning] = fit.q0
        while binning not in self._left:
            self._left.add(binning)
            for at in self._movable:
                for gain, edges in self._moves(binning, at, fit, _RUNNERS_UP):
                    if gain <= _NO_GAIN * fit.q0:
                        break
                    moved = _with(binning, at, edges)
                    after = self.estimate.fit(moved, fit.pulls)
                    self.q0[moved] = after.q0
                    if after.q0 > (1 + _NO_GAIN) * fit.q0:
                        binning, fit = moved, after
                        break

    def neighbours(self, binning: Binning) -> dict[Binning, float]:
        """The estimates of the binnings that are one move away."""
        fit = self.estimate.fit(binning, self.estimate.anchor)
        for at in self._movable:
            self._moves(binning, at, fit, None)
        return self.q0

    def _moves(
        self, binning: Binning, at: int, fit: Fit, most: int | None
    ) -> list[tuple[float, tuple[int, ...]]]:
        """The best changes to one axis with their gains, best first. They are noted in `q0`."""
        edges, allowed = binning[at], self.estimate.axes[at].allowed
        assert allowed is not None
        moves = np.array(list(_changes(edges)), int).reshape(-1, 2, 4)
        first, stop = moves[:, 1, :-1], moves[:, 1, 1:]
        moves = moves[(allowed[first, stop] | (first == stop)).all(1)]
        if not len(moves):
            return []
        slopes = np.linalg.solve(np.linalg.cholesky(fit.curvature), self.estimate.slopes.T).T
        gains = self._gains(at, moves, fit.pulls, slopes)
        added = (np.diff(moves[:, 1]) > 0).sum(1) - (np.diff(moves[:, 0]) > 0).sum(1)
        order = np.argsort(-gains, kind="stable")
        full = len(edges) - 1 == self.max_bins
        listed = [(gains[i], moves[i]) for i in order[added[order] <= (not full)][:most]]

        # An edge can also leave its neighbours: one merge, and one split elsewhere.
        merges, splits = (moves[order[added[order] == change]] for change in (-1, 1))
        pairs = [
            np.concatenate([merge, split])
            for merge in merges[:_RELOCATIONS]
            for split in splits[: _RELOCATIONS * _RELOCATIONS]
            if full and not merge[0, 0] <= split[0, 0] < merge[0, -1]
        ]
        if pairs:
            listed += zip(self._gains(at, np.array(pairs), fit.pulls, slopes), pairs, strict=True)
        listed.sort(key=lambda move: -move[0])
        best = [(float(gain), _applied(edges, move)) for gain, move in listed[:most]]
        for gain, moved in best:
            self.q0.setdefault(_with(binning, at, moved), fit.q0 + gain)
        return best

    def _gains(self, at: int, moves: Array, pulls: Array, slopes: Array) -> Array:
        """What each move adds to q0, after one Newton step of the pulls.

        `moves` holds chains to remove and to add, in turn. They change the Hessian by a few
        ranks, so the step is a small solve however many bins and parameters there are.
        """
        count, chains = moves.shape[:2]
        first, stop = (ends.reshape(count, -1) for ends in (moves[..., :-1], moves[..., 1:]))
        sign = np.repeat(np.resize([-1.0, 1.0], chains), 3)
        bins = self.estimate.bins(at, first, stop)
        q0, excess, stiffness = self.estimate.at(bins).terms(pulls)
        rank, response = excess[0].size, bins.sums(slopes)
        flat = response.reshape(count, rank, len(pulls))
        spread = flat @ flat.swapaxes(1, 2)
        coupling = (sign[:, None, None] * stiffness) @ spread.reshape(*excess.shape, rank)
        force = (sign[:, None] * excess).reshape(count, rank, 1)
        relaxed = np.linalg.solve(np.eye(rank) + coupling.reshape(count, rank, rank), force)
        return q0 @ sign - (force * (spread @ relaxed)).sum((1, 2))


def _changes(edges: tuple[int, ...]) -> Iterator[tuple[Chain, Chain]]:
    """Bins to take out and bins to put in their place: splits, merges and shifted edges."""
    for a, b in pairwise(edges):
        for cut in range(a + 1, b, 1 + (b - a - 2) // _SPLITS_OF_A_BIN or 1):
            yield (a, b, b, b), (a, cut, b, b)
    for a, b, c in zip(edges, edges[1:], edges[2:], strict=False):
        yield (a, b, c, c), (a, c, c, c)
        for shift in _SHIFTS:
            if a < b + shift < c:
                yield (a, b, c, c), (a, b + shift, c, c)
    for a, b, c, d in zip(edges, edges[1:], edges[2:], edges[3:], strict=False):
        for one, other in _PAIR_SHIFTS:
            if a < b + one < c + other < d:
                yield (a, b, c, d), (a, b + one, c + other, d)


def _applied(edges: tuple[int, ...], move: Array) -> tuple[int, ...]:
    removed, added = (set(move[side::2].ravel().tolist()) for side in (0, 1))
    return tuple(sorted(set(edges) - removed | added))


def _with(binning: Binning, at: int, edges: tuple[int, ...]) -> Binning:
    return (*binning[:at], edges, *binning[at + 1 :])


def best_edges(table: Array, max_bins: int | None) -> tuple[int, ...]:
    """The edges with the highest sum of `table[first, stop]` over their bins."""
    size = len(table) - 1
    table = np.ascontiguousarray(table.T) - _NO_GAIN * abs(table.max())
    best = np.where(np.arange(size + 1) == 0, 0, -np.inf)
    # `before[k][j]` is the edge before j on the best way to reach j with k + 1 bins at most.
    if max_bins is None or max_bins >= size:
        before = [np.zeros(size + 1, int)] * size
        for stop in range(1, size + 1):
            before[0][stop] = first = (best + table[stop]).argmax()
            best[stop] = best[first] + table[stop, first]
    else:
        before = []
        for _ in range(max_bins):
            before.append((totals := best + table).argmax(1))
            best[1:] = totals[np.arange(size + 1), before[-1]][1:]
    edges = [size]
    while edges[-1]:
        edges.append(int(before.pop()[edges[-1]]))
    return tuple(reversed(edges))
