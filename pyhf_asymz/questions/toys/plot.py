"""The plot of toys: the distributions of q0."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_asymz.report.figure import frame, legend, palette


def draw_q0_distributions(
    axes: Any,
    edges: Sequence[float],
    null: Sequence[float],
    signal: Sequence[float],
    z0: float,
    median: float,
    caption: str,
) -> None:
    """Both histograms, with the probability of each bin if √q0 is Gaussian about 0 or `z0`."""
    roots, centres = np.sqrt(edges), (np.array(edges[1:]) + edges[:-1]) / 2
    colours, lowest = palette(), 1.0
    hypotheses = (null, 0, colours.first, r"$\mu = 0$"), (signal, z0, colours.second, "signal")
    for shares, mean, colour, name in hypotheses:
        tail = np.array([1, *(math.erfc((root - mean) / math.sqrt(2)) / 2 for root in roots[1:])])
        # The null's tail lies under the signal's peak, so only the null is filled.
        style = {"fill": True, "alpha": 0.35} if shares is null else {"linewidth": 1.2}
        axes.stairs(shares, edges, color=colour, label=f"{name}, toys", **style)
        axes.plot(centres, -np.diff(tail), ":", color=colour, label=f"{name}, asymptotic")
        visible = np.array(shares)[centres < 1.6 * median + 4]
        lowest = min(lowest, visible[visible > 0].min(initial=1))
    bottom = max(min(lowest / 10, 1e-4), 1e-300)
    axes.plot([median] * 2, [bottom, 1], "--", color=colours.ink, label="signal median")
    axes.set(yscale="log", xlim=(0, edges[-1]), ylim=(bottom, 3))
    frame(axes, "$q_0$", "Probability per bin")
    legend(axes, f"$Z_0$ from {caption}", columns=3, crowded=True)
