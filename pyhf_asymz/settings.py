"""The model options that every command and function shares."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from pyhf_asymz import limits
from pyhf_asymz.errors import InputError, suggestion

CHOICES = {
    "asimov": ("prefit", "postfit"),
    "response": ("default", "classic", "heaviside", "arctan", "tanh", "erf", "sigmoid"),
    "bounds": ("workspace", "open"),
    "search": ("auto", "off", "thorough"),
}


@dataclass(frozen=True)
class Settings:
    """Checked options. docs/reference.md describes each."""

    patches: tuple[Any, ...] = ()
    patchset: Any = None
    patch_name: str | None = None
    verify: bool = True
    measurement: str | None = None
    poi: str | None = None
    mu: float = 1.0
    asimov: str = "prefit"
    observed: bool = False
    response: str | None = None
    kappa: float = 10.0
    correlations: Any = None
    bounds: str = "workspace"
    fix: tuple[str, ...] = ()
    mask: tuple[str, ...] = ()
    clip_bin: float | None = None
    search: str = "auto"

    def updated(self, options: Mapping[str, Any]) -> Settings:
        """These settings with a caller's keyword arguments applied."""
        return replace(self, **{name: _checked(name, value) for name, value in options.items()})

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON, with a placeholder for a document that was given in memory."""
        return vars(self) | {
            "patches": [_file_name(patch) for patch in self.patches],
            "patchset": _file_name(self.patchset),
            "correlations": _file_name(self.correlations),
            "fix": list(self.fix),
            "mask": list(self.mask),
        }


_DEFAULTS = {field.name: field.default for field in fields(Settings)}


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")


def is_path(source: Any) -> bool:
    """Whether a source names a file, as opposed to being a document in memory."""
    return isinstance(source, str | os.PathLike)


def choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """An option that takes one of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{flag(name)} cannot be {value!r}. {suggestion(value, choices)}")
    return value


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """An option that takes a positive number, or also zero."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and (0 < value <= limits.MAGNITUDE or (zero and value == 0))):
        wanted = f"a number {'from' if zero else 'above'} 0 and up to {limits.MAGNITUDE:g}"
        raise InputError(f"{flag(name)} must be {wanted}, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """An option that takes a whole number."""
    whole = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    if not whole or value < least:
        raise InputError(f"{flag(name)} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def texts(name: str, value: Any) -> tuple[str, ...]:
    """An option that takes one string or several."""
    several = isinstance(value, Iterable) and not isinstance(value, str)
    values = tuple(value) if several else (value,)
    if not all(isinstance(item, str) for item in values):
        raise InputError(f"{flag(name)} takes a string or a list of strings, not {value!r}.")
    return values


def _checked(name: str, value: Any) -> Any:
    if name not in _DEFAULTS:
        raise InputError(f"There is no option {name!r}. {suggestion(name, _DEFAULTS)}")
    if value is None:
        return _DEFAULTS[name]
    if name in CHOICES:
        return choice(name, value, CHOICES[name])
    if name in ("mu", "kappa", "clip_bin"):
        return number(name, value, zero=name != "kappa")
    if name in ("fix", "mask"):
        return texts(name, value)
    if name in ("verify", "observed"):
        if not isinstance(value, bool) and type(value).__name__ not in ("bool", "bool_"):
            raise InputError(f"{name} takes True or False, not a {type(value).__name__}.")
        return bool(value)
    if name in ("patch_name", "measurement", "poi") and not isinstance(value, str):
        raise InputError(f"{flag(name)} takes a name, not {value!r}.")
    if name == "patches":
        several = isinstance(value, list | tuple) and not any(isinstance(v, dict) for v in value)
        return tuple(value) if several else (value,)
    return value


def _file_name(source: Any) -> str | None:
    if source is None:
        return None
    return os.fspath(source) if is_path(source) else "<in memory>"
