"""The μ = 0 fit of backgrounds with free scales, for many sets of yields at once.

The unknowns are the scales' shifts from 1, so that a tiny signal keeps its digits.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import FitError
from pyhf_asymz.likelihood.deviance import deviance

# Added to each curvature, relative to itself, so that backgrounds of one shape can be solved for.
_RIDGE = 1e-12


def _q0(signal: Array, background: Array, added: Array) -> Array:
    return deviance(background + signal, background + added, added - signal).sum(-1)


def one_scale_factor(signal: Array, background: Array) -> tuple[Array, Array]:
    """q0 and the shift of a scale that all bins share."""
    shift = signal.sum(-1, keepdims=True) / background.sum(-1, keepdims=True)
    return _q0(signal, background, background * shift), shift


def _newton_step(gradient: Array, hessian: Array, free: Array) -> Array:
    """The step of the `free` scales, solved in units that make each curvature 1."""
    curvature = np.einsum("tkk->tk", hessian)
    unit = np.where(free & (curvature > 0), curvature, np.inf) ** -0.5
    scaled = hessian * unit[:, :, None] * unit[:, None, :]
    np.einsum("tkk->tk", scaled)[...] = 1 + _RIDGE
    return -unit * np.linalg.solve(scaled, (unit * gradient)[..., None])[..., 0]


def several_scale_factors(signal: Array, yields: Array) -> Array:
    """q0 from `signal` by (point, bin) and `yields` by (point, bin, background).

    The likelihood's minimiser batches data sets, not yields, so this convex problem has a
    Newton iteration of its own.
    """
    background = yields.sum(2)
    counts = background + signal
    shift = np.repeat(one_scale_factor(signal, background)[1], yields.shape[2], 1)
    for _ in range(500):
        added = np.einsum("tbk,tk->tb", yields, shift)
        q0, rates = _q0(signal, background, added), np.where(counts > 0, background + added, 1)
        gradient = np.einsum("tb,tbk->tk", 2 * (added - signal) / rates, yields)
        hessian = np.einsum("tb,tbk,tbl->tkl", 2 * counts / rates**2, yields, yields)

        # A scale stops at 0, and stays there while the step would take it lower.
        at_zero = shift <= 1e-14 - 1
        free = ~(at_zero & (gradient > 0))
        for _ in range(shift.shape[1]):
            step = _newton_step(gradient, hessian, free)
            if not (blocked := free & at_zero & (step < 0)).any():
                break
            free &= ~blocked
        gain = -(gradient * step).sum(1)
        running = gain > 1e-12 * q0 + 1e-26 * (signal**2 / rates).sum(1)
        if not running.any():
            return q0

        room = (1 + shift) / np.maximum(-step, 1e-300)
        length = np.where(step < 0, room, 1).min(1, initial=1) * running
        for _ in range(60):
            trial = shift + length[:, None] * step
            value = _q0(signal, background, np.einsum("tbk,tk->tb", yields, trial))
            if not (worse := running & ~(value <= q0 * (1 + 1e-12) - 1e-4 * length * gain)).any():
                break
            length[worse] /= 2
        shift = trial
    raise FitError("The background scales did not converge. Check the yields for extreme ratios.")
