"""max(value, floor), with the derivatives that a fit needs."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array


def clip(values: Array, floor: Array | float, width: float) -> tuple[Array, Array, Array]:
    """The clipped values, their slope, and curvature / slope².

    A minimum can lie on the corner, where Newton's method stalls. A `width` above 0 rounds
    the corner into a hyperbola that is at most width / 2 too high.
    """
    above = values - floor
    if not width:
        return np.maximum(values, floor), (above >= 0).astype(float), np.zeros_like(values)
    root = np.hypot(above, width)
    lift = width**2 / (2 * (root + np.abs(above)))
    gap = np.maximum(above, 0) + lift
    return np.maximum(values, floor) + lift, gap / root, width**2 / (2 * root * gap**2)
