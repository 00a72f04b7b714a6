"""Small dense linear algebra. Numba's own would load SciPy, which takes longer than a fit."""

from __future__ import annotations

import math

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.compiled.twins import helper, twin_of
from pyhf_asymz.minimiser import linear
from pyhf_asymz.minimiser.linear import RIDGE, SHIFTS

# Rounding can leave a semi-definite matrix a pivot below 0. It gets this share of its diagonal.
_LEAST_PIVOT = 1e-15


@helper
def add_products(
    matrix: Array, row: int, i: int, sign: float, left: Array, right: Array, count: int
) -> None:
    """matrix[row, i:] += sign · Σ left[k, i] · right[k, i:], over the first `count` rows k."""
    first, last = np.uint64(i), np.uint64(matrix.shape[1])
    # Four at a time, so that the row is read and written less often.
    for k in range(0, count - 3, 4):
        a, b, c, d = left[k, i], left[k + 1, i], left[k + 2, i], left[k + 3, i]
        if a != 0 or b != 0 or c != 0 or d != 0:
            for j in range(first, last):
                pair = a * right[k, j] + b * right[k + 1, j]
                matrix[row, j] += sign * (pair + c * right[k + 2, j] + d * right[k + 3, j])
    for k in range(count - count % 4, count):
        a = sign * left[k, i]
        for j in range(first, last):
            matrix[row, j] += a * right[k, j]


@helper
def add_gram(matrix: Array, sign: float, left: Array, right: Array) -> None:
    """Add sign · leftᵀ·right to the upper triangle."""
    for i in range(len(matrix)):
        add_products(matrix, i, i, sign, left, right, len(left))


@helper
def set_row_products(matrix: Array, left: Array, right: Array) -> None:
    """Put the symmetric left·rightᵀ into the upper triangle. Two rows by two halves the reading."""
    last = len(matrix) - 1
    for i in range(0, len(matrix), 2):
        for j in range(i, len(matrix), 2):
            i2, j2, a, b, c, d = min(i + 1, last), min(j + 1, last), 0.0, 0.0, 0.0, 0.0
            for k in range(left.shape[1]):
                a, b = a + left[i, k] * right[j, k], b + left[i, k] * right[j2, k]
                c, d = c + left[i2, k] * right[j, k], d + left[i2, k] * right[j2, k]
            matrix[i, j], matrix[i, j2], matrix[i2, j], matrix[i2, j2] = a, b, c, d


@helper
def cholesky(matrix: Array, least_pivot: float) -> bool:
    """Replace the upper triangle by U, where Uᵀ·U is the matrix, and say if that was possible."""
    row = np.empty((1, len(matrix)))
    for i in range(len(matrix)):
        # The sum goes to a row of its own: the compiler must see that nothing overlaps.
        own, first, last = matrix[i, i], np.uint64(i), np.uint64(len(matrix))
        for j in range(first, last):
            row[0, j] = matrix[i, j]
        add_products(row, len(row) - 1, i, -1.0, matrix, matrix, i)
        pivot = max(row[0, i], least_pivot * own)
        if not pivot > 0:
            return False
        row[0, i], inverse = pivot, 1 / math.sqrt(pivot)
        for j in range(first, last):
            matrix[i, j] = row[0, j] * inverse
    return True


@helper
def semidefinite_root(matrix: Array) -> Array:
    """U, in place, for a matrix that only rounding can keep from being positive definite."""
    cholesky(matrix, _LEAST_PIVOT)
    return matrix


@helper
def shifted_root(matrix: Array, metric: Array, root: Array) -> float:
    """Fill `root` with U for the matrix plus the least shift that it needs, and give that shift."""
    for shift in SHIFTS:
        for i in range(len(matrix)):
            for j in range(len(matrix)):
                root[i, j] = matrix[i, j]
            root[i, i] += shift * metric[i]
        if cholesky(root, 0.0):
            break
    return shift


@helper
def substitute(root: Array, vector: Array) -> None:
    """Replace the vector by (Uᵀ·U)⁻¹ times it."""
    size = np.uint64(len(root))
    for i in range(len(root)):
        vector[i] = entry = vector[i] / root[i, i]
        for j in range(np.uint64(i + 1), size):
            vector[j] -= entry * root[i, j]
    for i in range(len(root) - 1, -1, -1):
        total = vector[i]
        for j in range(np.uint64(i + 1), size):
            total -= root[i, j] * vector[j]
        vector[i] = total / root[i, i]


@helper
def hold(matrix: Array, free: Array) -> None:
    """Let the parameters that are not free stand apart."""
    for i in range(len(matrix)):
        if not free[i]:
            for j in range(len(matrix)):
                matrix[i, j] = matrix[j, i] = 0.0
            matrix[i, i] = 1.0


@twin_of(linear.solve_among)
def solve_among(matrix: Array, vector: Array, free: Array) -> Array:
    matrix, result = matrix.copy(), np.empty(len(vector))
    hold(matrix, free)
    for i in range(len(matrix)):
        matrix[i, i] = abs(matrix[i, i]) * (1 + RIDGE) + 1e-200
        result[i] = vector[i] if free[i] else 0.0
    substitute(semidefinite_root(matrix), result)
    return result
