"""Checks on JSON values, with messages that say where the fault is.

The plural functions check thousands of values in one C-speed pass, and look at single
values only to explain a fault. Their `place` turns a position in the list into words.
"""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np

from pyhf_asymz import limits
from pyhf_asymz.arrays import Array, first_true, offsets
from pyhf_asymz.errors import InputError, suggestion

Place = Callable[[int], str]


def at(place: str) -> Place:
    """The same place for every position."""
    return lambda _: place


def describe(value: Any) -> str:
    """A JSON value in a few words."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return f"the boolean {str(value).lower()}"
    if isinstance(value, str):
        return f"the string {reprlib.repr(value)}"
    if isinstance(value, Mapping):
        return "an object"
    if isinstance(value, float) and np.isnan(value):
        return "NaN"
    return "a list" if isinstance(value, list) else reprlib.repr(value)


def an_object(
    value: Any, place: str, required: Sequence[str], optional: Sequence[str] | None = ()
) -> Mapping[str, Any]:
    """An object with these keys. `optional=None` allows any others."""
    if not isinstance(value, Mapping):
        keys = ", ".join(map(repr, required))
        raise InputError(f"{place} must be an object with {keys}, not {describe(value)}.")
    if optional is not None:
        known = [*required, *optional]
        for key in value:
            if key not in known:
                raise InputError(f"{place} has an unknown key {key!r}. {suggestion(key, known)}")
    for key in required:
        if key not in value:
            raise InputError(f"{place} has no {key!r}. Add it.")
    return value


def a_list(value: Any, place: str, *, empty: bool = False) -> list[Any]:
    """A list, which a Python caller may also give as a tuple or an array."""
    if not isinstance(value, list):
        if not isinstance(value, tuple) and not getattr(value, "ndim", 0):
            raise InputError(f"{place} must be a list, not {describe(value)}.")
        value = list(value) if isinstance(value, tuple) else value.tolist()
    if not value and not empty:
        raise InputError(f"{place} is an empty list. Give at least one entry.")
    return value


def a_string(value: Any, place: str) -> str:
    """A string."""
    return strings([value], at(place))[0]


def named(items: list[Any], what: str, keys: Sequence[str], place: str = "") -> dict[str, Any]:
    """Objects by their names, which must differ."""
    place_of = entry_place(items, at(place + what))
    names = strings(columns(items, keys, place_of)[0], lambda i: f"the name of {place_of(i)}")
    by_name: dict[str, Any] = {}
    for name, item in zip(names, items, strict=True):
        if name in by_name:
            raise InputError(
                f"{place}{what} {name!r} appears twice, and pyhf would silently keep one. "
                "Rename one, or merge the two."
            )
        by_name[name] = item
    return by_name


def entry_place(items: Sequence[Any], what: Place) -> Place:
    """Refer to list entries by name where they have one."""

    def place(index: int) -> str:
        name = items[index].get("name") if isinstance(items[index], Mapping) else None
        return f"{what(index)} {repr(name) if isinstance(name, str) else 'without a name'}"

    return place


def columns(objects: Sequence[Any], keys: Sequence[str], place: Place) -> list[list[Any]]:
    """For each key, its values in objects that have exactly these keys."""
    with suppress(TypeError, LookupError, ValueError):
        if set(map(len, objects)) <= {len(keys)}:
            return [list(map(itemgetter(key), objects)) for key in keys]
    checked = [an_object(item, place(index), keys) for index, item in enumerate(objects)]
    return [[item[key] for item in checked] for key in keys]


def strings(values: list[Any], place: Place) -> list[str]:
    """Strings that can be written out again, which half a surrogate pair cannot."""
    try:
        "".join(values).encode()
    except (TypeError, UnicodeError):
        for index, value in enumerate(values):
            if not isinstance(value, str) or value != value.encode(errors="replace").decode():
                raise InputError(f"{place(index)} must be text, not {describe(value)}.") from None
    return values


def numbers(values: list[Any], place: Place, *, unbounded: bool = False) -> Array:
    """Finite numbers. With `unbounded`, infinities pass too."""
    largest = np.inf if unbounded else limits.MAGNITUDE
    if set(map(type, values)) <= {float, int}:
        with suppress(OverflowError):
            array = np.array(values, float)
            if (np.abs(array) <= largest).all():
                return array
    for index, value in enumerate(values):
        remedy = "Write a plain number, with no quotes."
        if isinstance(value, Real) and not isinstance(value, bool):
            remedy = f"Give a finite value within ±{limits.MAGNITUDE:g}."
            with suppress(OverflowError):
                if abs(float(value)) <= largest:
                    continue
        raise InputError(f"{place(index)} must be a number, not {describe(value)}. {remedy}")
    return np.array(values, float)


def bin_values(lists: list[Any], sizes: Array, place: Place) -> Array:
    """Lists with one number for each bin of their channel, end to end."""
    if not set(map(type, lists)) <= {list}:
        lists = [a_list(item, place(index)) for index, item in enumerate(lists)]
    lengths = np.fromiter(map(len, lists), int, len(lists))
    if (index := first_true(lengths != sizes)) is not None:
        raise InputError(
            f"{place(index)} has length {lengths[index]}, but the channel has "
            f"{sizes[index]} bin{'s' * int(sizes[index] != 1)}. Give one value for each bin."
        )

    def bin_place(position: int) -> str:
        starts = offsets(sizes)
        index = int(np.searchsorted(starts, position, "right")) - 1
        return f"{place(index)}, bin {position - starts[index]}"

    return numbers(list(chain.from_iterable(lists)), bin_place)
