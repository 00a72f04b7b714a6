"""Signal regions whose backgrounds are measured in control regions (sections 2.1 to 2.3)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pyhf_asymz.arrays import Array
from pyhf_asymz.formulas.arguments import Z0, elementwise, not_negative, positive, together, z0_from
from pyhf_asymz.formulas.one_bin import control_relief, pure_controls, signal_bin_q0
from pyhf_asymz.formulas.scale_factors import one_scale_factor, several_scale_factors


def known_background(s: ArrayLike, b: ArrayLike) -> Z0:
    """A signal `s` over an exactly known background `b`."""

    def q0(s: Array, b: Array) -> Array:
        return signal_bin_q0(s, b, s / b)

    return elementwise(q0, s=not_negative("s", s), b=positive("b", b))


def one_sr_one_cr(s: ArrayLike, b: ArrayLike, tau: ArrayLike) -> Z0:
    """A background `b` that is measured in a control region of `tau`·`b` events."""

    def q0(s: Array, b: Array, tau: Array) -> Array:
        m = tau * b
        share = s / (s + b + m)
        return signal_bin_q0(s, b, tau * share) - control_relief(m, share)

    return elementwise(q0, s=not_negative("s", s), b=positive("b", b), tau=not_negative("tau", tau))


def one_sr_two_cr(
    s: ArrayLike, b1: ArrayLike, b2: ArrayLike, tau1: ArrayLike, tau2: ArrayLike
) -> Z0:
    """Two backgrounds, each with a pure control region."""

    def q0(s: Array, b1: Array, b2: Array, tau1: Array, tau2: Array) -> Array:
        # The paper's quadratic, solved for ε. This form has no division by τ1 - τ2.
        a1, a2 = b1 * (1 + tau1), b2 * (1 + tau2)
        p, r, product = (a1 + s) * tau2, (a2 + s) * tau1, tau1 * tau2
        excess = 2 * s * product / (p + r + np.sqrt((p - r) ** 2 + 4 * a1 * a2 * product))
        relief = control_relief(tau1 * b1, excess / tau1) + control_relief(tau2 * b2, excess / tau2)
        return signal_bin_q0(s, b1 + b2, excess) - relief

    others = {"b1": b1, "b2": b2, "tau1": tau1, "tau2": tau2}
    checked = {name: positive(name, value) for name, value in others.items()}
    return elementwise(q0, s=not_negative("s", s), **checked)


def one_sr_n_cr_diagonal(s: ArrayLike, b: ArrayLike, tau: ArrayLike) -> Z0:
    """Backgrounds `b[k]`, each with a pure control region of `tau[k]`·`b[k]` events."""
    s, b, tau = not_negative("s", s)[..., None], not_negative("b", b, 1), positive("tau", tau)
    shape = together(s=s, b=b, tau=tau)
    s, b, tau = (np.broadcast_to(array, shape).reshape(-1, shape[-1]) for array in (s, b, tau))
    positive("the sum of b", b.sum(-1))
    return z0_from(pure_controls(s[:, 0], b, tau)[0], shape[:-1])


def one_sr_n_cr(s: ArrayLike, b: ArrayLike, tau: ArrayLike) -> Z0:
    """Backgrounds `b[j]`, of which control region i holds `tau[i, j]`·`b[j]` events."""
    b, tau = not_negative("b", b, 1)[..., None, :], not_negative("tau", tau, 2)
    together(b=b, tau=tau)
    return n_sr_m_cr(not_negative("s", s)[..., None], b, tau * b)


def n_sr_one_cr(s: ArrayLike, b: ArrayLike, tau: ArrayLike) -> Z0:
    """Signals `s[i]` over backgrounds `b`/`tau[i]`, where `b` is the control region's yield."""
    s, b, tau = not_negative("s", s, 1), positive("b", b)[..., None], positive("tau", tau)
    shape = together(s=s, b=b, tau=tau)
    signal, background = np.zeros((2, *shape[:-1], shape[-1] + 1))
    signal[..., :-1], background[..., :-1], background[..., -1:] = s, b / tau, b
    return z0_from(one_scale_factor(signal, background)[0], shape[:-1])


def n_sr_m_cr(s: ArrayLike, b_sr: ArrayLike, b_cr: ArrayLike) -> Z0:
    """Signals `s[i]`, and backgrounds with one free scale each.

    `b_sr[i, k]` and `b_cr[j, k]` are background k's yields in signal region i and in control
    region j. Yields stand in for the paper's transfer matrices, which divide by 0 for pure CRs.
    """
    s = not_negative("s", s, 1)[..., None]
    b_sr, b_cr = not_negative("b_sr", b_sr, 2), not_negative("b_cr", b_cr, 2)
    positive("the background of each signal region", b_sr.sum(-1))
    together(s=s, b_sr=b_sr)
    *points, regions, kinds = together(s=s, b_sr=b_sr, b_cr=b_cr[..., :1, :])
    signal = np.zeros((*points, regions + b_cr.shape[-2]))
    yields = np.zeros((*signal.shape, kinds))
    signal[..., :regions], yields[..., :regions, :], yields[..., regions:, :] = (
        s[..., 0],
        b_sr,
        b_cr,
    )
    bins = signal.shape[-1]
    q0 = several_scale_factors(signal.reshape(-1, bins), yields.reshape(-1, bins, kinds))
    return z0_from(q0, tuple(points))
