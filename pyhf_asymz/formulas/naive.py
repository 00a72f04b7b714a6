"""The simple estimates that the paper compares with. They hold only for s ≪ b."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pyhf_asymz.arrays import Array
from pyhf_asymz.formulas.arguments import Z0, elementwise, finite, not_negative, positive


def naive(s: ArrayLike, b: ArrayLike, sigma: ArrayLike = 0.0) -> Z0:
    """s/√(s + b + σ²), with the total background `b` and its absolute uncertainty `sigma`."""

    def square(s: Array, b: Array, sigma: Array) -> Array:
        return s**2 / (s + b + sigma**2)

    return elementwise(
        square, s=not_negative("s", s), b=positive("b", b), sigma=finite("sigma", sigma)
    )


def naive_n_sr(s: ArrayLike, b: ArrayLike, sigma: ArrayLike = 0.0) -> Z0:
    """The same for several signal regions, added in quadrature."""
    return np.sqrt((naive(not_negative("s", s, 1), b, sigma) ** 2).sum(-1))
