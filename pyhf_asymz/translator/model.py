"""`translate`: compile a workspace once, to evaluate it often."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhf_asymz.errors import InputError, Notice, inside
from pyhf_asymz.report.result import Report
from pyhf_asymz.report.table import Table
from pyhf_asymz.settings import Settings
from pyhf_asymz.translator.compiled import Compiled
from pyhf_asymz.translator.mapping import describe_parts
from pyhf_asymz.translator.mapping_tables import mapping_tables
from pyhf_asymz.workspace.description import (
    Source,
    apply_patches,
    describe,
    open_source,
    with_correlations,
)

# Options that choose the data or the effort, and leave the compiled arrays as they are.
_EVALUATION = {"mu", "asimov", "observed", "search"}
_PATCHING = {"patches", "patchset", "patch_name", "verify"}


class TranslatedModel(Report):
    """A compiled workspace with its options. Any function takes it in place of a workspace.

    Printed, it shows how the workspace maps onto the paper's models.
    """

    def __init__(self, compiled: Compiled, settings: Settings) -> None:
        self._compiled, self._settings = compiled, settings

    @property
    def model(self) -> str:
        """Which of the paper's models this is, or `generalized` or `mixed`."""
        return self._compiled.model

    @property
    def settings(self) -> dict[str, Any]:  # type: ignore[override]
        """The options, with the measurement, POI and interpolation that they led to."""
        description, terms = self._compiled.description, self._compiled.terms
        return self._settings.to_dict() | {
            "measurement": description.measurement,
            "poi": description.poi_name,
            "interpolation": {
                "normsys": terms.response.normsys,
                "histosys": terms.response.histosys,
            },
            "clip_bin": terms.clip_bin,
            "clip_sample": terms.clip_sample,
        }

    @property
    def warnings(self) -> tuple[Notice, ...]:  # type: ignore[override]
        """What is worth knowing about the workspace before any fit."""
        compiled, mu = self._compiled, self._settings.mu
        notices, name = compiled.description.notices, compiled.description.poi_name
        init, upper = (
            compiled.parameters.init[compiled.poi],
            compiled.parameters.upper[compiled.poi],
        )
        if init not in (0, mu):
            message = (
                f"The POI {name!r} starts at {init:g}, but the signal is taken at {mu:g}. "
                f"If {init:g} is the nominal strength, give --mu {init:g}."
            )
            notices += (Notice("poi-init", message),)
        if mu > upper:
            message = (
                f"--mu {mu:g} is above the upper bound of {name!r}, {upper:g}. "
                "Z0 is that of a fit that can reach it."
            )
            notices += (Notice("poi-bound", message),)
        return notices

    def _content(self) -> dict[str, Any]:
        with inside(self._compiled.description.source.label):
            return describe_parts(self._compiled, self._settings)

    def _tables(self) -> list[Table]:
        return mapping_tables(self._content())


def translate(source: Any, **options: Any) -> TranslatedModel:
    """Compile a path, dict, `pyhf.Workspace` or `pyhf.Model`.

    The options are the model options of docs/reference.md. On a model that is already
    translated they override those that it was made with.
    """
    if not isinstance(source, TranslatedModel):
        settings = Settings().updated(options)
        return translate_source(apply_patches(open_source(source, settings), settings), settings)
    settings = source._settings.updated(options)
    if options.keys() & _PATCHING:
        raise InputError("A translated model cannot be patched. Pass the workspace itself.")
    if options.keys() <= _EVALUATION:
        return TranslatedModel(source._compiled, settings)
    document = source._compiled.description.source
    if "correlations" in options:
        document = with_correlations(document, settings)
    return translate_source(document, settings)


def translate_source(source: Source, settings: Settings) -> TranslatedModel:
    """Compile a workspace that has been read and patched."""
    description = describe(source, settings)
    with inside(source.label):
        compiled = Compiled.of(description, settings)
        signal, background = compiled.signal_and_background(compiled.at_strength(settings.mu))
        compiled.require_background(signal + background, background)
        _check_ties(compiled)
        for part in compiled.signal_parts:
            _ = part.members.size and part.likelihood
    return TranslatedModel(compiled, settings)


def _check_ties(compiled: Compiled) -> None:
    parameters = compiled.parameters
    for group in compiled.description.correlations:
        off_centre = (parameters.nominal != parameters.centre)[group.members]
        if off_centre.any() and np.linalg.eigvalsh(group.matrix)[0] < 1e-7:
            name = parameters.names[group.members[off_centre][0]]
            raise InputError(
                f"correlation {group.name!r} ties its parameters exactly, but {name!r} is fixed "
                "away from its constraint's centre. Free it, or take it out of the correlation."
            )


def unpack(model: TranslatedModel) -> tuple[Compiled, Settings]:
    """The inside of a model, for this package's own use."""
    return model._compiled, model._settings
