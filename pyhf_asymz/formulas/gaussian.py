"""One signal region with Gaussian constraints and a rate that is linear in them (section 2.4)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pyhf_asymz.arrays import Array
from pyhf_asymz.formulas import arguments
from pyhf_asymz.formulas.arguments import Z0, finite, not_negative, positive, together
from pyhf_asymz.formulas.one_bin import gaussian_constraint


def gaussian_single(s: ArrayLike, b: ArrayLike, sigma: ArrayLike) -> Z0:
    """A background `b` ± `sigma`, where `sigma` is absolute."""

    def q0(s: Array, b: Array, sigma: Array) -> Array:
        return gaussian_constraint(s, b, sigma**2)[0]

    return arguments.elementwise(
        q0, s=not_negative("s", s), b=positive("b", b), sigma=finite("sigma", sigma)
    )


def gaussian_decorrelated(s: ArrayLike, b: ArrayLike, sigma: ArrayLike) -> Z0:
    """Independent backgrounds `b[i]` ± `sigma[i]`."""
    return gaussian_correlated(s, b, sigma, None)


def gaussian_correlated(s: ArrayLike, b: ArrayLike, sigma: ArrayLike, corr: ArrayLike | None) -> Z0:
    """Backgrounds `b[i]` ± `sigma[i]` with the correlation matrix `corr`."""
    b, covariance = _covariance_with_total(b, sigma, corr)
    return gaussian_single(s, b.sum(-1), np.sqrt(np.maximum(covariance.sum(-1), 0)))


def gaussian_null_yields(
    s: ArrayLike, b: ArrayLike, sigma: ArrayLike, corr: ArrayLike | None = None
) -> Array:
    """Each background's yield in the μ = 0 fit: the solution of the appendix's system."""
    s = not_negative("s", s)[..., None]
    b, covariance = _covariance_with_total(b, sigma, corr)
    together(s=s, b=b)
    total = positive("the sum of b", b.sum(-1, keepdims=True))
    return b + covariance * gaussian_constraint(s, total, covariance.sum(-1, keepdims=True))[1]


def _covariance_with_total(
    b: ArrayLike, sigma: ArrayLike, corr: ArrayLike | None
) -> tuple[Array, Array]:
    """The backgrounds, and each one's covariance with their sum."""
    b, sigma = not_negative("b", b, 1), finite("sigma", sigma)
    matrix = arguments.correlation(corr, together(b=b, sigma=sigma)[-1])
    shape = together(b=b, sigma=sigma, corr=matrix[..., 0])
    b, sigma = np.broadcast_to(b, shape), np.broadcast_to(sigma, shape)
    return b, sigma * (sigma if corr is None else np.einsum("...ij,...j->...i", matrix, sigma))
