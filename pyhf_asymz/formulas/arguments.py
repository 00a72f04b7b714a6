"""Checking and broadcasting the formulas' arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import InputError
from pyhf_asymz.workspace.correlations import matrix_fault

Z0 = Any
"""A float for scalar arguments, and otherwise an array."""

_BLOCK = 16_384


def finite(name: str, value: ArrayLike, axes: int = 0) -> Array:
    """Finite numbers with at least this many axes."""
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a regular array of numbers.") from None
    if array.ndim < axes or 0 in array.shape[array.ndim - axes :]:
        wanted = "a list" if axes == 1 else "a matrix"
        raise InputError(f"{name} must be {wanted} of numbers, but has the shape {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds NaN or an infinity.")
    return array


def not_negative(name: str, value: ArrayLike, axes: int = 0) -> Array:
    array = finite(name, value, axes)
    if array.size and array.min() < 0:
        raise InputError(f"{name} must be 0 or more, but holds {array.min():g}.")
    return array


def positive(name: str, value: ArrayLike, axes: int = 0) -> Array:
    array = finite(name, value, axes)
    if array.size and array.min() <= 0:
        raise InputError(f"{name} must be above 0, but holds {array.min():g}.")
    return array


def correlation(value: ArrayLike | None, size: int) -> Array:
    """A correlation matrix, which is the unit matrix if none is given."""
    if value is None:
        return np.eye(size)
    matrix = finite("corr", value, 2)
    if matrix.shape[-2:] != (size, size):
        raise InputError(f"corr must be {size} by {size}, but has the shape {matrix.shape}.")
    if fault := matrix_fault(matrix):
        raise InputError(f"corr {fault}")
    return matrix


def together(**arrays: Array) -> tuple[int, ...]:
    """The shape that the arguments broadcast to."""
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        names = ", ".join(arrays)
        shapes = ", ".join(str(array.shape) for array in arrays.values())
        raise InputError(f"The shapes of {names} do not fit together: {shapes}.") from None


def z0_from(q0: Array, shape: tuple[int, ...]) -> Z0:
    return np.sqrt(np.maximum(q0, 0)).reshape(shape)[()]


def elementwise(q0: Callable[..., Array], **arguments: Array) -> Z0:
    """Z0 from a function of scalars, in blocks whose temporaries stay in the cache."""
    shape = together(**arguments)
    flat = [np.broadcast_to(array, shape).reshape(-1) for array in arguments.values()]
    result = np.empty(len(flat[0]))
    for start in range(0, len(result), _BLOCK):
        block = slice(start, start + _BLOCK)
        result[block] = q0(*(array[block] for array in flat))
    return z0_from(result, shape)
