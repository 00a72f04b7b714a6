"""A significance that grows with some factor, and where it reaches a goal."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import FitError
from pyhf_asymz.questions.significance.baseline import Baseline
from pyhf_asymz.questions.significance.likelihoods import MATTERS, Choice, Expectation

GOALS = (3, 5)
LARGEST_FACTOR = 1e8
_FOLLOWING_ROUNDS, _HINTS = 4, 2
_MOST_STEPS = 40
# In ln factor. A bracket so narrow, whose ends have stopped nearing the goal, holds a jump.
_NARROW = 0.01


class Curve:
    """Z0 by some factor. Each fit also starts from the minima at the nearest factors so far."""

    def __init__(
        self,
        base: Baseline,
        origin: float,
        refit: Callable[[float, Array, str], Choice[Expectation]],
    ) -> None:
        self._refit, self._search = refit, base.settings.search
        self._fits = {origin: base.expected}
        self.searched = {origin: base.fit.z0} if origin else {}

    def at(self, factor: float, search: bool = True) -> Choice[Expectation]:
        """The fit at a factor. Without `search`, the known minima are only followed."""
        if factor not in self.searched and (search or factor not in self._fits):
            nearest = sorted(self._fits, key=lambda done: abs(math.log((done + 1e-300) / factor)))
            # The floored minima, which are the ones that have been searched for.
            fits = [self._fits[done] for done in nearest[:2]]
            hints = np.vstack([(fit.floored or fit.chosen).fit.minima(_HINTS) for fit in fits])
            self._fits[factor] = self._refit(factor, hints, self._search if search else "off")
            if search:
                self.searched[factor] = self._fits[factor].chosen.z0
        return self._fits[factor]

    def reaching(self, goal: float) -> float | None:
        """The factor at which Z0 is `goal`, or None if even the largest falls short.

        The root comes from following the known minima, which is cheap, and stands once a search
        there agrees. If Z0 jumps over the goal, that is a `FitError`.
        """
        if not self.searched:
            self.at(1.0)
        for attempt in range(_FOLLOWING_ROUNDS + 1):
            z0_at = partial(self._z0, search=attempt == _FOLLOWING_ROUNDS)
            known = dict(self.searched)
            # A lower minimum would only fall shorter of the goal.
            if not (ends := _root(goal, z0_at, known)):
                return None
            found = [self._z0(end, search=True) for end in ends]
            for end, z0 in zip(ends, found, strict=True):
                if math.isclose(z0, goal, rel_tol=1e-7):
                    return end
            changes = (abs(z0 - known[end]) for end, z0 in zip(ends, found, strict=True))
            if len(ends) > 1 and max(changes) <= MATTERS:
                break
            self._fits = {done: fit for done, fit in self._fits.items() if done in self.searched}
        miss, nearest = min((abs(z0 - goal), end) for end, z0 in zip(ends, found, strict=True))
        if miss > MATTERS:
            raise FitError(
                f"Z0 jumps from {found[0]:.3g} to {found[-1]:.3g} near {nearest:.3g}, where a fit "
                "changes to another minimum."
            )
        return nearest

    def _z0(self, factor: float, search: bool) -> float:
        return self.at(factor, search).chosen.z0


def _root(goal: float, z0_at: Callable[[float], float], known: dict[float, float]) -> list[float]:
    """The root, or else the two ends of a bracket that holds a jump or has stalled; empty if none.

    Each Z0 costs a fit, so take secants of ln Z0 against ln factor, a nearly straight line.
    """

    def miss(factor: float) -> float:
        if factor not in known:
            known[factor] = z0_at(factor)
        return math.log(max(known[factor], 1e-12) / goal)

    def bracket() -> tuple[float, float]:
        high = min((factor for factor in known if known[factor] >= goal), default=math.inf)
        return max((factor for factor in known if factor < high), default=0.0), high

    low, high = bracket()
    while high == math.inf or low == 0:
        if low >= LARGEST_FACTOR or high <= 1 / LARGEST_FACTOR**2:
            return []
        # Z0 grows as √factor or so; overshoot that a little, and more if it has failed before.
        near = low or high
        jump = min(2.2 * abs(miss(near)) + 0.05 * len(known) ** 2, math.log(100))
        miss(min(near * math.exp(jump if low else -jump), LARGEST_FACTOR))
        low, high = bracket()

    older, newer = low, high
    misses: list[float] = []
    for _ in range(_MOST_STEPS):
        if abs(miss(newer)) < 1e-9:
            return [newer]
        misses.append(min(abs(miss(low)), abs(miss(high))))
        stalled = len(misses) > 3 and misses[-1] > misses[-4] / 2
        width = math.log(high / low)
        # From 0, where a free factor absorbs the signal up to its bound, the rise is only steep.
        level = stalled and misses[-1] > 0.9 * misses[-4] and known[low] > MATTERS
        if (level and width < _NARROW) or width < 1e-12:
            break
        slope = (miss(newer) - miss(older)) / math.log(newer / older)
        position = math.log(newer) - miss(newer) / slope if slope > 0 else math.inf
        inside = math.log(low) < position < math.log(high) and not stalled
        older, newer = newer, math.exp(position) if inside else math.sqrt(low * high)
        low, high = (newer, high) if miss(newer) < 0 else (low, newer)
    return [low, high]
