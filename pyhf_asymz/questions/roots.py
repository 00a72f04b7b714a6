"""Where a significance that grows with some factor reaches a goal."""

from __future__ import annotations

import math
from collections.abc import Callable

GOALS = (3, 5)
LARGEST_FACTOR = 1e8


def factor_reaching(
    goal: float, z0_at: Callable[[float], float], known: dict[float, float]
) -> float | None:
    """The factor at which Z0 is `goal`, or None if even the largest falls short.

    `known` holds at least one Z0 by factor, and gains every new one. Each costs a fit, so this
    takes secants of ln Z0 against ln factor, which is nearly a straight line.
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
            return None
        # Z0 grows as √factor or so; overshoot that a little, and more if it has failed before.
        near = low or high
        jump = min(2.2 * abs(miss(near)) + 0.05 * len(known) ** 2, math.log(100))
        miss(min(near * math.exp(jump if low else -jump), LARGEST_FACTOR))
        low, high = bracket()

    older, newer = low, high
    for attempt in range(80):
        if abs(miss(newer)) < 1e-9 or high / low < 1 + 1e-12:
            break
        slope = (miss(newer) - miss(older)) / math.log(newer / older)
        position = math.log(newer) - miss(newer) / slope if slope > 0 else math.inf
        inside = math.log(low) < position < math.log(high) and attempt < 15
        older, newer = newer, math.exp(position) if inside else math.sqrt(low * high)
        low, high = (newer, high) if miss(newer) < 0 else (low, newer)
    return newer
