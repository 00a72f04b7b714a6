"""Asymmetric responses, and the Gaussian model with a general response matrix (section 2.4)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import FitError, InputError, suggestion
from pyhf_asymz.formulas.arguments import Z0, correlation, finite, not_negative, positive, together
from pyhf_asymz.formulas.gaussian import gaussian_single
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.likelihood.responses import Response
from pyhf_asymz.likelihood.terms import Links, Terms
from pyhf_asymz.likelihood.weights import STEPS, step
from pyhf_asymz.search.multistart import lowest_minimum
from pyhf_asymz.workspace.correlations import Correlation
from pyhf_asymz.workspace.parameters import standard_normals


def weight(name: str, theta: ArrayLike, kappa: ArrayLike = 10.0, derivative: int = 0) -> Any:
    """The weight w(θ) of the downward response, or its first or second derivative.

    `name` is heaviside, arctan, tanh, erf or sigmoid, and `kappa` sets how sharply it falls.
    """
    _check(name, derivative)
    theta, kappa = finite("theta", theta), positive("kappa", kappa)
    together(theta=theta, kappa=kappa)
    return ((derivative == 0) - step(name, theta, kappa)[derivative]) / 2


def response(
    name: str,
    theta: ArrayLike,
    up: ArrayLike,
    down: ArrayLike,
    kappa: ArrayLike = 10.0,
    derivative: int = 0,
) -> Any:
    """R(θ) = 1 + θ·[w·down + (1 - w)·up], or its first or second derivative."""
    theta, up, down = finite("theta", theta), finite("up", up), finite("down", down)
    together(theta=theta, up=up, down=down)

    def blend(order: int) -> Any:
        return (order == 0) * up + (down - up) * weight(name, theta, kappa, order)

    leading = theta * blend(derivative)
    return leading + (derivative * blend(derivative - 1) if derivative else 1)


def gaussian_general(
    s: ArrayLike,
    b: ArrayLike,
    up: ArrayLike,
    down: ArrayLike | None = None,
    corr: ArrayLike | None = None,
    weight: str = "heaviside",
    kappa: float = 10.0,
) -> Z0:
    """Backgrounds `b[i]`, each multiplied by a response to every constrained parameter j.

    `up[i, j]` and `down[i, j]` (default: `up`) are the relative shifts at θ_j = +1 and -1, and
    `corr` correlates the parameters. A rate that is linear in θ has a closed form; any other
    is fitted point by point, in a few milliseconds each.
    """
    _check(weight, 0)
    s, b, up = not_negative("s", s), not_negative("b", b, 1), finite("up", up, 2)
    down = up if down is None else finite("down", down, 2)
    kappa = float(positive("kappa", kappa))
    matrix = correlation(corr, up.shape[-1])
    shape = together(
        s=s[..., None, None], b=b[..., None], up=up, down=down, corr=matrix[..., :1, :]
    )
    positive("the sum of b", b.sum(-1))
    points = shape[:-2]
    s, b = np.broadcast_to(s, points), np.broadcast_to(b, shape[:-1])
    up, down = np.broadcast_to(up, shape), np.broadcast_to(down, shape)
    matrix = np.broadcast_to(matrix, points + matrix.shape[-2:])

    slopes = np.einsum("...i,...ij->...j", b, up)
    variance = np.einsum("...j,...jk,...k->...", slopes, matrix, slopes)
    z0 = np.array(gaussian_single(s, b.sum(-1), np.sqrt(np.maximum(variance, 0))))
    curved = (up != down).any((-2, -1)) | (np.count_nonzero(up, -1) > 1).any(-1)
    kind = Response(weight, weight, kappa)
    for at in map(tuple, np.argwhere(curved)):
        z0[at] = _fit(s[at], b[at], up[at], down[at], matrix[at], kind)
    return z0[()]


def _check(name: str, derivative: int) -> None:
    if name not in STEPS:
        raise InputError(f"There is no weight function {name!r}. {suggestion(name, STEPS)}")
    if derivative not in (0, 1, 2):
        raise InputError(f"derivative must be 0, 1 or 2, not {derivative!r}.")


def _fit(s: Array, b: Array, up: Array, down: Array, matrix: Array, kind: Response) -> float:
    rows, columns = np.nonzero((up != 0) | (down != 0))
    size, one_bin = len(matrix), np.zeros(1, int)
    nothing = Links(rows[:0], rows[:0])
    terms = Terms(
        response=kind,
        bin_channel=one_bin,
        cell_bin=np.zeros(len(b), int),
        cell_row=np.arange(len(b)),
        live=np.ones(len(b), bool),
        nominal=b,
        shapes=Links(rows[:0], rows[:0], (b[:0], b[:0])),
        norms=Links(rows, columns, (1 + up[rows, columns], 1 - down[rows, columns])),
        factors=nothing,
        gammas=nothing,
    )
    correlations = [Correlation("corr", np.arange(size), matrix)]
    likelihood = Likelihood(
        terms, one_bin, standard_normals(size), correlations, np.ones(size, bool)
    )
    start = np.zeros((1, size))
    minima = lowest_minimum(likelihood, Data((s + b.sum())[None, None], start), start, "auto")
    if not len(minima.value):
        raise FitError(f"The fit for s = {s:g}, b = {b} did not converge. Check `up` and `down`.")
    return float(np.sqrt(max(minima.value[0], 0)))
