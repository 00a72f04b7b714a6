"""What all models with one signal bin share.

Each is solved by one number, the relative excess ε = n/b̂ - 1 that the μ = 0 fit leaves in that
bin. Written in ε, q0 has no difference of large numbers, however small the signal:

    q0 = 2·[s·ln(1 + ε) - b·(ε - ln(1 + ε))] - what the constraints give back.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.deviance import log_gap


def signal_bin_q0(s: Array, b: Array, excess: Array) -> Array:
    logarithm = np.log1p(excess)
    return 2 * (s * logarithm - b * log_gap(excess, logarithm))


def control_relief(m: Array, share: Array) -> Array:
    """What a control region of m events gives back; `share` is ε/τ."""
    return 2 * m * log_gap(np.maximum(-share, 1e-16 - 1))


def pure_controls(
    s: Array, b: Array, tau: Array, known: Array | float = 0.0
) -> tuple[Array, Array]:
    """q0 and ε with a pure control region per background, and optionally a `known` one.

    ε is the root of ε·[known + Σ b(1 + τ)/(τ - ε)] = s. That is convex and rising in ε, so
    Newton's method descends to the root from any point above it.
    """
    weight = b * (1 + tau)
    tau = np.where(b > 0, tau, np.inf)
    with np.errstate(all="ignore"):
        alone = np.where(b > 0, s[..., None] * tau / (s[..., None] + weight), np.inf)
        excess = np.minimum(alone.min(-1), (1 - 4e-16) * tau.min(-1))
        for _ in range(200):
            gap = tau - excess[..., None]
            total = known + (weight / gap).sum(-1)
            slope = total + excess * (weight / gap**2).sum(-1)
            lower = excess - np.maximum(excess * total - s, 0) / slope
            if not (lower < excess).any():
                break
            excess = lower
    relief = control_relief(weight - b, excess[..., None] / tau).sum(-1)
    return signal_bin_q0(s, known + b.sum(-1), excess) - relief, excess


def gaussian_constraint(s: Array, b: Array, variance: Array) -> tuple[Array, Array]:
    """q0 and ε where the background's variance is Gaussian: b̂ = b + variance·ε."""
    width = b + variance
    excess = 2 * s / (width + np.sqrt(width**2 + 4 * variance * s))
    return signal_bin_q0(s, b, excess) - variance * excess**2, excess
