"""The model options as keywords of the public functions.

Each function spells them out in its signature, so that editors and type checkers know them.
What they share beyond that is here.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from pyhf_asymz.errors import InputError, suggestion
from pyhf_asymz.translator.build import Translated
from pyhf_asymz.workspace.raw import inherited_options

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_EXPLANATIONS = """\
Model options:
    source: A workspace: a path, a dict, a `pyhf.Workspace`, a `pyhf.Model`, or what
        `translate` or `rebin` returns. Any option that takes a file also takes its contents.
    patches: A JSON patch, or a list of them, applied after the patchset's.
    patchset: A HEPData patchset.
    patch_name: The patch to take from the patchset.
    verify: Whether to hold the workspace to the patchset's digest.
    measurement: The name of the measurement; by default the first.
    poi: The name of the signal strength; by default the measurement's.
    mu: The true signal strength, or the one that a limit's CLs is for; by default 1.
    asimov: Where the true nuisance parameters come from: their nominal values ("prefit"),
        or a fit to the observations ("postfit").
    observed: Whether to give the observed result too.
    data: For a `pyhf.Model`, pyhf's vector of main and auxiliary data.
    blind: Channels or bins whose observations are never read, spelled as for `mask`.
    response: How normsys and histosys interpolate; by default as the source does.
    kappa: How sharply a smooth response turns; by default 10.
    correlations: Correlations between systematics, in pyhfcorr's syntax.
    bounds: "open" lifts pyhf's default bounds on the parameters.
    fix: Names, patterns or modifier types of nuisance parameters to hold still.
    mask: Channels to leave out, as names or patterns, or single bins as "CHANNEL:BIN".
    clip_bin: The lowest rate of a bin.
    negative_yields: "auto" and "floor" stop yields at 0, and "allow" is pyhf's likelihood.
        "auto" also warns where that changes a significance by more than 0.01.
    search: How hard to look for the lowest minimum."""


class _UnknownKeyword(InputError, TypeError):
    """Bad input to this package, and what Python itself would raise."""


def with_model_options(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Explain the model options, and let a source that has its own supply those not given."""
    keywords = inspect.signature(function).parameters.keys()

    @wraps(function)
    def call(*arguments: Any, **given: Any) -> Answer:
        for name in given.keys() - keywords:
            raise _UnknownKeyword(f"There is no option {name!r}. {suggestion(name, keywords)}")
        source = arguments[0] if arguments else given.get("source")
        if isinstance(source, Translated):
            given = vars(source._settings) | given
        return function(*arguments, **inherited_options(source, given), **given)

    call.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\n{_EXPLANATIONS}"
    return call
