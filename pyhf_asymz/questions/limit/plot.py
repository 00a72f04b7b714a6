"""The plot of a limit: CLs against μ, with the green and yellow bands."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.questions.limit.asymptotics import MEDIAN
from pyhf_asymz.report.figure import RED, frame, legend, literal, palette

if TYPE_CHECKING:
    from pyhf_asymz.questions.limit.result import Limit

GREEN, YELLOW = "#4DBD4D", "#FFDD33"
BANDS = {
    1: {"color": GREEN, "linewidth": 0, "zorder": 1.0, "label": r"$\pm1\sigma$"},
    2: {"color": YELLOW, "linewidth": 0, "zorder": 0.5, "label": r"$\pm2\sigma$"},
}
# Far below anything that shows, and finite.
_LOWEST_LOG = -50.0


def draw_limit(axes: Any, limit: Limit) -> None:
    known, log_cls = map(np.array, limit._curves)
    ink = palette().ink
    if limit.observed:
        # The curve has a kink at the best fit.
        sides = known <= limit.observed.mu_hat, known >= limit.observed.mu_hat
        pieces = [_smooth(known[side], log_cls[-1, side]) for side in sides if side.sum() > 1]
        axes.plot(*np.hstack(pieces), color=ink, label="observed")
    mu, cls = _smooth(known, log_cls)
    axes.plot(mu, cls[MEDIAN], "--", color=ink, label="expected")
    for sigmas, style in BANDS.items():
        axes.fill_between(mu, cls[MEDIAN - sigmas], cls[MEDIAN + sigmas], **style)
    level = 1 - limit.cl
    axes.axhline(level, color=RED, linewidth=1, label=rf"$\mathrm{{CL}}_s = {level:.4g}$")
    axes.set(xlim=(0, mu[-1]), ylim=(0, 1))
    frame(axes, f"Signal strength ({literal(limit.settings['poi'])})", r"$\mathrm{CL}_s$")
    legend(axes, columns=5)


def _smooth(known: Array, log_cls: Array) -> tuple[Array, Array]:
    """μ and CLs between the fits, without overshoot."""
    from scipy.interpolate import PchipInterpolator

    mu = np.linspace(known[0], known[-1], 300)
    return mu, np.exp(PchipInterpolator(known, np.maximum(log_cls, _LOWEST_LOG), axis=-1)(mu))
