"""`to_pyhf`: a real `pyhf.Model` with the same options applied."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pyhf

from pyhf_asymz.crosscheck.correlations import Ties, correlate
from pyhf_asymz.crosscheck.responses import HistosysApplier, NormsysApplier
from pyhf_asymz.errors import InputError, inside
from pyhf_asymz.translator.compiled import Compiled
from pyhf_asymz.translator.model import translate, unpack


def to_pyhf(source: Any, **options: Any) -> Any:
    """A `pyhf.Model` for `pyhf.infer`, with smooth responses and correlations if there are any.

    Its suggested inits are the pre-fit true point. A masked bin stays in the data, with a
    constant rate that no parameter changes. The options are the model options.
    """
    compiled, settings = unpack(translate(source, **options))
    with inside(compiled.description.source.label):
        return build_model(compiled, settings.mu)


def build_model(compiled: Compiled, mu: float) -> Any:
    description, terms, ties = compiled.description, compiled.terms, Ties()
    response = terms.response
    codes = {"normsys": "code1", "histosys": "code0"}
    if response.exponential:
        codes = {"normsys": response.normsys, "histosys": response.histosys}
    modifier_set = dict(pyhf.modifiers.histfactory_set)
    if description.correlations or not response.exponential:
        for kind, applier in (("normsys", NormsysApplier), ("histosys", HistosysApplier)):
            modifier_set[kind] = modifier_set[kind][0], partial(applier, response, ties)
    try:
        model = pyhf.Model(
            {"channels": _channels(compiled), "parameters": _parameters(compiled)},
            modifier_set=modifier_set,
            poi_name=description.poi_name,
            modifier_settings={kind: {"interpcode": code} for kind, code in codes.items()},
            clip_sample_data=terms.clip_sample,
            clip_bin_data=terms.clip_bin,
            # The workspace has been checked, and pyhf's schema takes seconds on a large one.
            validate=False,
        )
    except (pyhf.exceptions.InvalidModel, KeyError, AssertionError) as error:
        raise InputError(
            f"pyhf cannot build this model ({type(error).__name__}: {error}). "
            "A '/' in a staterror's name is a known cause: rename it."
        ) from None

    _suggest(model, compiled, mu)
    if description.correlations:
        names = compiled.parameters.names
        groups = [([names[i] for i in c.members], c.matrix) for c in description.correlations]
        correlate(model, groups, ties)
    return model


def _channels(compiled: Compiled) -> list[Any]:
    """The workspace's own JSON, with masked bins emptied and given a constant sample."""
    layout, channels = compiled.description.channels, []
    placeholder = "masked" + "_" * max(map(len, layout.row_sample))
    for channel in compiled.description.source.document["channels"]:
        kept = compiled.kept[layout.bin_channel == layout.names.index(channel["name"])]
        samples = [_masked_sample(sample, kept) for sample in channel["samples"]]
        if not kept.all():
            if (compiled.terms.clip_sample or 0) > 0:
                raise InputError("pyhf cannot mask bins of a model with clip_sample_data above 0.")
            samples.append({"name": placeholder, "data": (1.0 - kept).tolist(), "modifiers": []})
        channels.append({"name": channel["name"], "samples": samples})
    return channels


def _masked_sample(sample: Any, kept: Any) -> dict[str, Any]:
    def masked(values: Any) -> list[float]:
        return np.where(kept, np.asarray(values, float), 0.0).tolist()

    modifiers = {}
    for modifier in sample["modifiers"]:
        kind, data = modifier["type"], modifier["data"]
        if kind == "histosys":
            data = {key: masked(values) for key, values in data.items()}
        elif kind in ("shapesys", "staterror"):
            data = masked(data)
        elif kind == "normsys" and not kept.any():
            data = {"hi": 1.0, "lo": 1.0}
        modifiers[kind, modifier["name"]] = {**modifier, "data": data}
    return {
        "name": sample["name"],
        "data": masked(sample["data"]),
        "modifiers": [*modifiers.values()],
    }


def _parameters(compiled: Compiled) -> list[dict[str, Any]]:
    """The measurement's constraint settings. pyhf works out all the other constraints itself."""
    description = compiled.description
    return [
        {"name": name} | {key: values.tolist() for key, values in entry.items() if key != "fixed"}
        for name, entry in description.parameter_settings.items()
        if name in description.parameters.sets
    ]


def _suggest(model: Any, compiled: Compiled, mu: float) -> None:
    parameters = compiled.parameters
    inits = compiled.at_strength(mu)
    # pyhf wants even a fixed parameter inside its bounds.
    lower = np.where(parameters.fixed, np.minimum(parameters.lower, inits), parameters.lower)
    upper = np.where(parameters.fixed, np.maximum(parameters.upper, inits), parameters.upper)
    inits = np.clip(inits, lower, upper)
    # A free factor of masked bins alone would be a flat direction, which upsets Minuit.
    idle = parameters.weight == 0
    for links in (compiled.terms.factors, compiled.terms.gammas):
        idle[links.parameter] = False
    idle[compiled.poi] = False
    fixed = parameters.fixed | idle | (parameters.lower == parameters.upper)
    for name, where in parameters.sets.items():
        paramset = model.config.param_set(name)
        paramset.suggested_init = inits[where].tolist()
        paramset.suggested_fixed = fixed[where].tolist()
        bounds = zip(lower[where].tolist(), upper[where].tolist(), strict=True)
        paramset.suggested_bounds = list(bounds)
