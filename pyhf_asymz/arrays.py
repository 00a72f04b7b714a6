"""Array types and index helpers that several layers share.

On small models the time goes to calling NumPy, so these avoid its functions that are written in
Python, such as `tile`, `diff` and `split`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def runs(starts: Array, lengths: Array) -> Array:
    """The ranges `start, ..., start + length - 1`, one after another."""
    shifts = (starts - offsets(lengths)).repeat(lengths)
    return shifts + np.arange(len(shifts))


def offsets(lengths: Array) -> Array:
    """Where each of consecutive blocks of these lengths starts."""
    return lengths.cumsum() - lengths


def rank_in_group(groups: Array) -> Array:
    """0, 1, 2, ... for the successive members of each group."""
    order = groups.argsort(kind="stable")
    ordered, ranks = groups[order], np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - ordered.searchsorted(ordered)
    return ranks


def changes(values: Array) -> Array:
    """A mask of the first entry, and of those that differ from the one before."""
    mask = np.empty(len(values), bool)
    mask[:1], mask[1:] = True, values[1:] != values[:-1]
    return mask


def copies(vector: Array, count: int) -> Array:
    """A matrix with this vector in every row."""
    return vector[None].repeat(count, 0)


def indices(mask: Array) -> Array:
    """Where a vector is true."""
    return mask.nonzero()[0]


def first_true(mask: Array) -> int | None:
    """The index of the first true entry, if there is one."""
    return int(mask.argmax()) if np.count_nonzero(mask) else None


def marked(where: Array, size: int) -> Array:
    """A mask that is true at these indices."""
    mask = np.zeros(size, bool)
    mask[where] = True
    return mask


def dot(one: Array, other: Array) -> Array:
    """Scalar products along the last axis."""
    return (one[..., None, :] @ other[..., None])[..., 0, 0]


def diagonal(matrices: Array) -> Array:
    """A writable view of the diagonals."""
    return np.einsum("...ii->...i", matrices)


def add_at(groups: Array, values: Array, size: int) -> Array:
    """For each row of `values`, the sums of its columns by their `groups`."""
    batch = len(values)
    flat = groups if batch == 1 else (groups + size * np.arange(batch)[:, None]).ravel()
    sums = np.bincount(flat, values.ravel(), batch * size)
    return sums.astype(float, copy=False).reshape(batch, size)
