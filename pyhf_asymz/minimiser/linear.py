"""Batched solves that survive singular and indefinite matrices.

A singular matrix is solved through its eigenvalues, with the vanishing ones raised a little. An
indefinite Hessian H is replaced by H + shift·diag(metric), so that Newton's step leads downhill
(Nocedal and Wright, Numerical Optimization, section 3.4). The shifts come from a fixed ladder, so
that NumPy and the compiled kernels choose the same one.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, diagonal

FLAT = 1e-12
"""The least curvature that a direction gets, relative to its parameters' own."""

SHIFTS = np.array([0.0, 1e-7, *(2e-3 * 4.0 ** np.arange(30))])
"""What is added to a matrix to make it positive definite: the first that suffices, in units of
the constraints' curvature. The second is for rounding along a flat direction."""

RIDGE = 1e-9
"""Corners often coincide. This much on the diagonal keeps their dual problem regular."""


def solve(matrices: Array, vectors: Array) -> Array:
    """Solve for `vectors` by (batch, entry, column); a singular matrix spoils only its own."""
    if not vectors.size:
        return vectors
    if matrices.shape[-1] == 1:
        return vectors / matrices
    try:
        if vectors.shape[-1] > 4 * matrices.shape[-1]:
            return np.linalg.inv(matrices) @ vectors
        return np.linalg.solve(matrices, vectors)
    except np.linalg.LinAlgError:
        values, axes = spectrum(matrices, np.abs(diagonal(matrices)))
        components = axes.swapaxes(-1, -2) @ vectors
        return axes @ (components / np.maximum(np.abs(values), FLAT)[..., None])


def solve_among(matrix: Array, vector: Array, free: Array) -> Array:
    """Solve for the free entries alone, with a ridge. The others are 0."""
    matrix = holding(matrix, free).copy()
    diagonal(matrix)[...] = diagonal(matrix) * (1 + RIDGE) + 1e-200
    return solve(matrix, (vector * free)[..., None])[..., 0]


def holding(matrices: Array, free: Array) -> Array:
    """Matrices in which parameters that are not free stand apart."""
    if free.all():
        return matrices
    matrices = np.where(free[..., None] & free[..., None, :], matrices, 0.0)
    diagonal(matrices)[...] += ~free
    return matrices


def spectrum(matrices: Array, scale: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, in units that even out the parameters' scales."""
    units = np.maximum(scale, 1e-200)[..., None] ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices * units * units.swapaxes(-1, -2)))
    return values, vectors * units


def made_definite(matrices: Array, metric: Array) -> tuple[Array, Array]:
    """The matrices plus the least of the `SHIFTS` times `metric` that they need, and that shift."""
    size, shifts = metric.shape[-1], np.zeros(metric.shape[:-1])
    if size and (bad := ~_positive(matrices.reshape(-1, size, size)).reshape(shifts.shape)).any():
        units = metric[bad][..., None] ** -0.5
        scaled = np.nan_to_num(matrices[bad] * units * units.swapaxes(-1, -2))
        rung = np.searchsorted(SHIFTS, -np.linalg.eigvalsh(scaled)[:, 0], "right")
        shifts[bad] = SHIFTS[np.clip(rung, 1, len(SHIFTS) - 1)]
        matrices = matrices.copy()
        diagonal(matrices)[...] += shifts[..., None] * metric
    return matrices, shifts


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
