"""Array types and index helpers that several layers share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def runs(starts: Array, lengths: Array) -> Array:
    """The ranges `start, ..., start + length - 1`, one after another."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1] if ends.size else 0)


def offsets(lengths: Array) -> Array:
    """Where each of consecutive blocks of these lengths starts."""
    return np.cumsum(lengths) - lengths


def rank_in_group(groups: Array) -> Array:
    """0, 1, 2, ... for the successive members of each group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def first_true(mask: Array) -> int | None:
    """The index of the first true entry, if there is one."""
    return int(mask.argmax()) if mask.any() else None


def marked(indices: Array, size: int) -> Array:
    """A mask that is true at these indices."""
    mask = np.zeros(size, bool)
    mask[indices] = True
    return mask


def dot(one: Array, other: Array) -> Array:
    """Scalar products along the last axis."""
    return (one[..., None, :] @ other[..., None])[..., 0, 0]


def diagonal(matrices: Array) -> Array:
    """A writable view of the diagonals."""
    return np.einsum("...ii->...i", matrices)


def add_at(indices: Array, values: Array, size: int) -> Array:
    """For each row of `values`, the sums of its columns grouped by `indices`."""
    batch = len(values)
    flat = indices if batch == 1 else (indices + size * np.arange(batch)[:, None]).ravel()
    sums = np.bincount(flat, values.ravel(), batch * size)
    return sums.astype(float, copy=False).reshape(batch, size)
