"""Expected discovery significance of pyhf workspaces, after M. J. Basso, arXiv:2102.04275.

The names in `__all__` are the whole public interface; the subpackages are not part of it.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyhf_asymz.errors import AsymzError, FitError, InputError

if TYPE_CHECKING:
    from pyhf_asymz import formulas
    from pyhf_asymz.crosscheck.check import check
    from pyhf_asymz.crosscheck.export import to_pyhf
    from pyhf_asymz.inference.projection import project
    from pyhf_asymz.inference.scan import scan
    from pyhf_asymz.inference.significance import significance
    from pyhf_asymz.inference.summary import summary
    from pyhf_asymz.inference.toys import merge_toys, toys
    from pyhf_asymz.translator.model import translate

__version__ = "0.1.0"
__all__ = [
    "AsymzError",
    "FitError",
    "InputError",
    "check",
    "formulas",
    "merge_toys",
    "project",
    "scan",
    "significance",
    "summary",
    "to_pyhf",
    "toys",
    "translate",
]

# Each name is imported on first use: pyhf alone takes longer to load than an answer takes.
_HOMES = {
    "check": "crosscheck.check",
    "merge_toys": "inference.toys",
    "project": "inference.projection",
    "scan": "inference.scan",
    "significance": "inference.significance",
    "summary": "inference.summary",
    "to_pyhf": "crosscheck.export",
    "toys": "inference.toys",
    "translate": "translator.model",
}


def __getattr__(name: str) -> Any:
    if name == "formulas":
        return import_module(f"{__name__}.formulas")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
