"""Uncertainties and correlations from the Hessian of -2 ln L."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array

# An eigenvalue of the Hessian with a unit diagonal, below which it is rounding.
_FLAT = 1e-11
# A parameter with less than this share in the flat directions has no part in them.
_NO_SHARE = 1e-12


class Covariance(NamedTuple):
    """0 for fixed parameters, as Minuit has it, and NaN where the Hessian defines no variance."""

    matrix: Array

    @classmethod
    def of(cls, hessian: Array, free: Array, on_bound: Array) -> Covariance:
        inverse, curves_down = _inverse(hessian, free)
        # A minimum need not curve upwards across a bound, so those parameters are held.
        held = free & on_bound & (curves_down | np.isnan(np.diag(inverse)))
        if held.any():
            inverse, _ = _inverse(hessian, free & ~held)
            inverse[np.outer(free, free) & (held | held[:, None])] = np.nan
        return cls(2 * inverse)

    @property
    def uncertainties(self) -> Array:
        return np.sqrt(np.diag(self.matrix))

    @property
    def correlations(self) -> Array:
        widths = np.where(self.uncertainties > 0, self.uncertainties, 1.0)
        return self.matrix / np.outer(widths, widths)


def _inverse(hessian: Array, free: Array) -> tuple[Array, bool]:
    """The inverse among the free parameters, and whether any direction curves downwards."""
    block = hessian[np.ix_(free, free)]
    diagonal = np.abs(np.diag(block))
    scale = np.where(diagonal > 1e-100, diagonal, 1.0) ** -0.5
    eigenvalues, vectors = np.linalg.eigh(block * np.outer(scale, scale))
    rising = eigenvalues > _FLAT
    root = scale[:, None] * vectors[:, rising] / np.sqrt(eigenvalues[rising])
    root[(vectors[:, ~rising] ** 2).sum(1) > _NO_SHARE] = np.nan
    inverse = np.zeros_like(hessian)
    inverse[np.ix_(free, free)] = root @ root.T if rising.any() else np.nan
    return inverse, bool((eigenvalues < -_FLAT).any())
