"""The few operations that let one minimiser serve both NumPy and Numba.

The minimiser is written as for one fit: a value is a number and a point is a vector. Numba
compiles it so. NumPy runs the same lines on a whole batch, with the fits along a first axis, and
there a branch acts on the fits that take it:

    if anyone(poor):
        trial = put(trial, poor, improved(take(trial, poor)))

These are the batch's versions. `compiled/batch.py` has those for one fit.
"""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from pyhf_asymz.arrays import Array

State = TypeVar("State")


def anyone(chosen: Array) -> bool:
    """Whether any fit is chosen."""
    return bool(np.count_nonzero(chosen))


def take(state: State, chosen: Array) -> State:
    """The chosen fits of an array, or of a named tuple of them."""
    return state if np.count_nonzero(chosen) == len(chosen) else _take(state, chosen.nonzero()[0])


def _take(state: Any, at: Array) -> Any:
    if isinstance(state, tuple):
        return state._make(_take(part, at) for part in state)  # type: ignore[attr-defined]
    return state.take(at, 0)


def put(state: State, chosen: Array, new: State) -> State:
    """The state with the chosen fits replaced. It may be changed in place."""
    if np.count_nonzero(chosen) == len(chosen):
        return new
    _put(state, chosen.nonzero()[0], new)
    return state


def _put(state: Any, at: Array, new: Any) -> None:
    if isinstance(state, tuple):
        for part, new_part in zip(state, new, strict=True):
            _put(part, at, new_part)
    else:
        state[at] = new


def either(condition: Array, one: Any, other: Any) -> Array:
    """One thing or the other, for each fit."""
    return np.where(condition, one, other)


def where(mask: Array, one: Array, other: Array) -> Array:
    """Entries of one vector or the other. Numba's own takes long to compile."""
    return np.where(mask, one, other)


def clipped(vector: Array, lower: Array, upper: Array) -> Array:
    """Each entry within its limits."""
    return np.minimum(np.maximum(vector, lower), upper)


def each(vector: Array, number: Any) -> Array:
    """The same number for each fit that has such a vector."""
    numbers = np.empty(len(vector), type(number))
    numbers.fill(number)
    return numbers


def spread(number: Array) -> Array:
    """Each fit's number, in the shape that combines with its vectors."""
    return number[:, None]


def inner(one: Array, other: Array) -> Array:
    """The scalar product of two vectors."""
    return np.einsum("ti,ti->t", one, other)


def largest(vector: Array, at_least: float) -> Array:
    """The largest entry of a vector."""
    if len(vector) > 16 * vector.shape[1]:
        # NumPy is slow to reduce along a short last axis.
        return np.ascontiguousarray(vector.T).max(0, initial=at_least)
    return vector.max(1, initial=at_least)


def some(mask: Array) -> Array:
    """Whether any entry of a mask is set."""
    return np.asarray(mask.any(1))


def highest_few(vector: Array, count: int) -> Array:
    """A mask of the positive entries that are among the `count` highest."""
    if vector.shape[1] <= count:
        return vector > 0
    return (vector > 0) & (vector >= np.partition(vector, -count, 1)[:, -count, None])


def positions(mask: Array) -> Array:
    """Where a mask is set. Fits with fewer such places are padded with other places."""
    most = np.count_nonzero(mask, 1).max() if np.count_nonzero(mask) else 0
    return np.argsort(~mask, 1, kind="stable")[:, :most] if most else np.empty((len(mask), 0), int)


def picked(vector: Array, at: Array) -> Array:
    """A vector's entries at some positions."""
    return vector[np.arange(len(at))[:, None], at]


def placed(vector: Array, at: Array, values: Array) -> Array:
    """A copy of a vector with other values at some positions."""
    vector = vector.copy()
    vector[np.arange(len(at))[:, None], at] = values
    return vector


def project(rows: Array, vector: Array) -> Array:
    """A matrix times a vector."""
    return (rows @ vector[..., None])[..., 0]


def combine(weights: Array, rows: Array) -> Array:
    """The weighted sum of a matrix's rows."""
    return (weights[:, None] @ rows)[:, 0]


def products(rows: Array, others: Array) -> Array:
    """The scalar products of one matrix's rows with another's."""
    return rows @ others.swapaxes(1, 2)
