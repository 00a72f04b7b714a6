"""From any source to a checked workspace of one measurement."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import InputError, Notice, inside
from pyhf_asymz.settings import Settings
from pyhf_asymz.spelling import option
from pyhf_asymz.workspace import expect, from_model, measurement
from pyhf_asymz.workspace.channels import Channels, read_channels
from pyhf_asymz.workspace.correlations import Correlation, read_correlations
from pyhf_asymz.workspace.from_model import ModelKeywords
from pyhf_asymz.workspace.measurement import Entries
from pyhf_asymz.workspace.modifiers import Modifiers, read_modifiers
from pyhf_asymz.workspace.observations import blinded_bins, read_observations
from pyhf_asymz.workspace.parameters import Parameters, default_parameters
from pyhf_asymz.workspace.patches import apply_patch, read_patch
from pyhf_asymz.workspace.patchset import is_patchset, patchset_usage, read_patchset
from pyhf_asymz.workspace.pyhf_order import PyhfOrder
from pyhf_asymz.workspace.reader import load

_OPTIONAL_KEYS = ("measurements", "observations", "version", "parameters", "correlations")


@dataclass(frozen=True)
class RawWorkspace:
    """A workspace's JSON, with its name for messages and what a `pyhf.Model` adds to it."""

    document: Any
    label: str
    keywords: ModelKeywords = field(default_factory=ModelKeywords)
    live_settings: Entries = field(default_factory=dict)
    correlations: tuple[Any, str] | None = None  # of the option, with their label
    order: PyhfOrder | None = None  # of a pyhf.Model

    def patched(self, patch: Any, label: str, settings: Settings) -> RawWorkspace:
        """This source with one more patch."""
        with inside(label):
            document = apply_patch(self.document, read_patch(patch), settings.measurement)
        return replace(self, document=document, label=f"{self.label} + {label}")


@dataclass(frozen=True)
class CheckedWorkspace:
    """All that the likelihood needs, checked.

    `observations` are NaN in the bins that are `blinded` or have none. `observed_centres` are
    the auxiliary data that go with them, in the units of `parameters.centre`.
    """

    source: RawWorkspace
    channels: Channels
    nominal: Array
    modifiers: Modifiers
    parameters: Parameters
    components: dict[str, Array]
    parameter_settings: Entries
    measurement: str | None
    poi_name: str
    poi: int
    observations: Array
    blinded: Array
    observed_centres: Array
    correlations: list[Correlation]
    notices: tuple[Notice, ...]


def open_source(source: Any, settings: Settings) -> RawWorkspace:
    """Read a path, `-`, a dict, a `pyhf.Workspace` or a `pyhf.Model`."""
    return with_correlations(_open(source), settings)


def with_correlations(source: RawWorkspace, settings: Settings) -> RawWorkspace:
    """The source with the contents of the option `correlations`."""
    given = settings.correlations
    return replace(source, correlations=None if given is None else load(given, "the correlations"))


def _open(source: Any) -> RawWorkspace:
    if from_model.is_model(source):
        with inside("the pyhf.Model"):
            keywords = from_model.model_keywords(source)
        document, live = from_model.model_document(source), from_model.live_settings(source)
        return RawWorkspace(document, "the pyhf.Model", keywords, live, order=PyhfOrder.of(source))
    document, label = load(source, "the workspace")
    with inside(label):
        if is_patchset(document):
            raise InputError(
                "this is a patchset, not a workspace. Give the background-only workspace, "
                f"and this file as {patchset_usage()}."
            )
        first = document[0] if isinstance(document, list) and document else None
        if isinstance(first, Mapping) and "op" in first:
            raise InputError(
                "this is a patch, not a workspace. Give the background-only workspace, "
                f"and this file with {option('patches')}."
            )
        if isinstance(document, Mapping) and "distributions" in document:
            raise InputError("this is HS3 JSON. Export the model as pyhf JSON instead.")
    return RawWorkspace(document, label)


def apply_patches(source: RawWorkspace, settings: Settings) -> RawWorkspace:
    """Apply the patchset's patch and then the plain ones, as the digest requires."""
    if settings.patchset is not None:
        document, label = load(settings.patchset, "the patchset")
        with inside(label):
            patchset = read_patchset(document)
            point = patchset.point(settings.patch_name)
            if settings.verify:
                patchset.verify(source.document, source.label)
        source = source.patched(point.patch, f"{label} [{point.name}]", settings)
    elif settings.patch_name is not None:
        raise InputError(f"{option('patch_name')} needs {option('patchset')}. Give both.")
    for index, patch in enumerate(settings.patches):
        source = source.patched(*load(patch, f"patch {index}"), settings)
    return source


def _top_level(source: RawWorkspace) -> Mapping[str, Any]:
    document = expect.an_object(source.document, "a workspace", ("channels",), _OPTIONAL_KEYS)
    if expect.a_string(document.get("version", "1.0.0"), "'version'") != "1.0.0":
        raise InputError(f"it has version {document['version']!r}. Only '1.0.0' is known.")
    return document


def _check_options(source: RawWorkspace, settings: Settings) -> None:
    if settings.blind and settings.observed:
        raise InputError(
            f"{option('observed', True)} needs the observations that {option('blind')} hides. "
            "Drop one of the two."
        )
    if settings.data is not None and source.order is None:
        raise InputError(
            f"{option('data')} goes with a pyhf.Model, and a workspace has its own 'observations'. "
            "Pass `workspace.model()`, or change the observations."
        )


def _observed(
    source: RawWorkspace, data: Any, channels: Channels, parameters: Parameters, blinded: Array
) -> tuple[Array, Array]:
    """The counts and the constraints' centres."""
    entries, centres = source.document.get("observations", []), parameters.centre
    if data is not None and source.order is not None:
        main, auxiliary = source.order.split(data)
        entries = source.order.observations(main)
        centres = source.order.centres(auxiliary, parameters)
    return read_observations(entries, channels, blinded), centres


def check_background(source: RawWorkspace, settings: Settings) -> None:
    """Refuse once what no signal patch can be expected to mend. The POI may still be missing."""
    _check_options(source, settings)
    with inside(source.label):
        if settings.data is not None and source.order is not None:
            source.order.split(settings.data)
        document = _top_level(source)
        channels, _, modifier_lists = read_channels(document["channels"])
        read_modifiers(modifier_lists, channels, [])
        measurement.choose_measurement(document, settings.measurement, [])


def check_workspace(source: RawWorkspace, settings: Settings) -> CheckedWorkspace:
    """Check a patched workspace, and choose its measurement, POI and correlations."""
    _check_options(source, settings)
    notices: list[Notice] = []
    with inside(source.label):
        document = _top_level(source)
        channels, nominal, modifier_lists = read_channels(document["channels"])
        modifiers = read_modifiers(modifier_lists, channels, notices)
        name, poi_name, entries = measurement.choose_measurement(
            document, settings.measurement, notices
        )
        for key, live in source.live_settings.items():
            entries[key] = entries.get(key, {}) | live
        parameters, components = default_parameters(modifiers, channels, nominal)
        measurement.apply_settings(parameters, entries, notices)
        blinded = blinded_bins(settings.blind, channels)
        observations, centres = _observed(source, settings.data, channels, parameters, blinded)
        if settings.poi is not None:
            poi_name = settings.poi
        elif source.order is not None and not poi_name and "mu" in parameters.sets:
            poi_name = "mu"  # Only some releases of pyhf make this a model's default.
        poi = measurement.find_poi(parameters, poi_name, asked_for=settings.poi is not None)
        measurement.check_ranges(parameters, poi)

    listed, label = document.get("correlations", []), source.label
    if source.correlations is not None:
        if "correlations" in document:
            message = (
                f"The workspace's own correlations are not used. {option('correlations')} "
                "replaces them. Give only one of the two."
            )
            notices.append(Notice("correlations-replaced", message))
        listed, label = source.correlations
    with inside(label):
        correlations = read_correlations(listed, parameters, poi)
    return CheckedWorkspace(
        source,
        channels,
        nominal,
        modifiers,
        parameters,
        components,
        entries,
        name,
        poi_name,
        poi,
        observations,
        blinded,
        centres,
        correlations,
        tuple(notices),
    )
