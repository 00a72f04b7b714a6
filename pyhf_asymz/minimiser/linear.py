"""Batched solves that survive singular and indefinite matrices."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.derivatives import diagonal

FLAT = 1e-12
"""The least curvature that a direction gets, relative to its parameters' own."""


def solve(matrices: Array, vectors: Array) -> Array:
    """Solve for `vectors` by (batch, entry, column); a singular matrix spoils only its own."""
    if matrices.shape[-1] == 1:
        return vectors / matrices
    try:
        if vectors.shape[-1] > 4 * matrices.shape[-1]:
            return np.linalg.inv(matrices) @ vectors
        return np.linalg.solve(matrices, vectors)
    except np.linalg.LinAlgError:
        return _Spectrum(matrices, np.abs(diagonal(matrices))).solve(vectors)


def holding(matrices: Array, free: Array) -> Array:
    """Matrices in which parameters that are not free stand apart."""
    if free.all():
        return matrices
    matrices = matrices * (free[..., None] & free[..., None, :])
    diagonal(matrices)[...] += ~free
    return matrices


class _Spectrum:
    """The eigenvectors of symmetric matrices, in units that even out the parameters' scales."""

    def __init__(self, matrices: Array, scale: Array) -> None:
        units = np.maximum(scale, 1e-200)[..., None] ** -0.5
        scaled = matrices * units * units.swapaxes(-1, -2)
        self.values, vectors = np.linalg.eigh(np.where(np.isfinite(scaled), scaled, 0))
        self.vectors = vectors * units

    def solve(self, vectors: Array) -> Array:
        components = self.vectors.swapaxes(-1, -2) @ vectors
        return self.vectors @ (components / np.maximum(np.abs(self.values), FLAT)[..., None])


class Definite:
    """Symmetric matrices with negative eigenvalues flipped. `escape` is the worst one's vector."""

    def __init__(self, matrices: Array, scale: Array) -> None:
        self.matrices, self.escape = matrices, np.zeros(scale.shape)
        size = scale.shape[-1]
        self.bad = np.zeros(scale.shape[:-1], bool)
        if size:
            self.bad = ~_positive(matrices.reshape(-1, size, size)).reshape(self.bad.shape)
        if self.bad.any():
            self.spectrum = spectrum = _Spectrum(matrices[self.bad], scale[self.bad])
            self.escape[self.bad] = spectrum.vectors[..., 0] * (
                spectrum.values[:, :1] < -1e3 * FLAT
            )

    def solve(self, vectors: Array) -> Array:
        if not vectors.size:
            return vectors
        if not self.bad.any():
            return solve(self.matrices, vectors)
        result, good = np.empty_like(vectors), ~self.bad
        result[good] = solve(self.matrices[good], vectors[good])
        result[self.bad] = self.spectrum.solve(vectors[self.bad])
        return result


def _positive(matrices: Array) -> Array:
    """Which are positive definite. NumPy says only whether all are, so halve until it is clear."""
    if matrices.shape[-1] == 1:
        return matrices[:, 0, 0] > 0
    if matrices.shape[-1] <= 12 and len(matrices) > 1:
        return _positive_pivots(matrices)
    try:
        roots = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.array([False])
        return np.concatenate([_positive(half) for half in np.array_split(matrices, 2)])
    return np.isfinite(roots[:, -1, -1])


def _positive_pivots(matrices: Array) -> Array:
    """Gaussian elimination across the whole batch, which is quicker for many small matrices."""
    good = np.ones(len(matrices), bool)
    while matrices.size:
        pivot, row = matrices[:, :1, :1], matrices[:, :1, 1:]
        good &= pivot[:, 0, 0] > 0
        matrices = matrices[:, 1:, 1:] - row.swapaxes(1, 2) * row / pivot
    return good
