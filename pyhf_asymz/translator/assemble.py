"""From a checked workspace and the options to the likelihood's terms."""

from __future__ import annotations

from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from pyhf_asymz.arrays import Array, first_true, marked
from pyhf_asymz.errors import InputError, UnmatchedOption, suggestion
from pyhf_asymz.likelihood.responses import Response, split_shifts
from pyhf_asymz.likelihood.terms import Links, Terms
from pyhf_asymz.settings import Settings
from pyhf_asymz.spelling import on_command_line, option
from pyhf_asymz.workspace.checked import CheckedWorkspace
from pyhf_asymz.workspace.modifiers import KINDS
from pyhf_asymz.workspace.parameters import DEFAULTS, PER_BIN, Parameters

_CODES = {"default": ("code4", "code4p"), "classic": ("code1", "code0")}


def choose_response(workspace: CheckedWorkspace, settings: Settings) -> Response:
    """The response that was asked for, or else the source's own."""
    name, keywords = settings.response, workspace.source.keywords
    if name is None:
        return Response(keywords.normsys, keywords.histosys)
    return Response(*_CODES.get(name, (name, name)), settings.sharpness)


def assemble_terms(workspace: CheckedWorkspace, settings: Settings, kept: Array) -> Terms:
    """The terms of the whole model, on the bins that are `kept`."""
    channels, uses = workspace.channels, workspace.modifiers.uses
    components, keywords = workspace.components, workspace.source.keywords

    def on_rows(*kinds: str) -> Links:
        rows = np.concatenate([uses[kind].rows for kind in kinds])
        return Links(rows, np.concatenate([components[kind] for kind in kinds]))

    cells = channels.cells(uses["histosys"].rows)
    hi, lo = uses["histosys"].data
    alphas = components["histosys"].repeat(channels.row_sizes[uses["histosys"].rows])
    per_bin = on_rows(*PER_BIN)
    n_rows = len(channels.row_sizes)
    cell_row = np.arange(n_rows).repeat(channels.row_sizes)
    varied = marked(np.append(uses["histosys"].rows, uses["normsys"].rows), n_rows)
    terms = Terms(
        response=choose_response(workspace, settings),
        bin_channel=channels.bin_channel,
        cell_bin=channels.cell_bin,
        cell_row=cell_row,
        live=np.ones(len(workspace.nominal), bool),
        nominal=workspace.nominal,
        shapes=Links(cells, alphas, split_shifts(hi, workspace.nominal[cells], lo)),
        norms=Links(uses["normsys"].rows, components["normsys"], uses["normsys"].data),
        factors=on_rows("normfactor", "lumi"),
        gammas=Links(channels.cells(per_bin.target), per_bin.parameter),
        floor_sign=1.0 * (varied[cell_row] & (workspace.nominal >= 0)),
        clip_sample=keywords.clip_sample,
        clip_bin=keywords.clip_bin if settings.clip_bin is None else settings.clip_bin,
    )
    if (terms.clip_sample or 0) > 0:
        terms = _with_absent_samples(terms, workspace)
    terms = terms.within(kept)
    if terms.response.exponential:
        _check_normsys(terms.norms, workspace)
    return terms


def _with_absent_samples(terms: Terms, workspace: CheckedWorkspace) -> Terms:
    """pyhf gives every channel every sample, so its sample clip also lifts the absent ones."""
    channels = workspace.channels
    absent = len(set(channels.row_sample)) - np.bincount(channels.row_channel)
    rows = np.repeat(np.arange(len(absent)), absent)
    added = replace(channels, row_channel=rows)
    new_rows = terms.n_rows + np.repeat(np.arange(len(rows)), added.row_sizes)
    return replace(
        terms,
        cell_bin=np.append(terms.cell_bin, added.cell_bin),
        cell_row=np.append(terms.cell_row, new_rows),
        live=np.append(terms.live, np.ones(len(new_rows), bool)),
        nominal=np.append(terms.nominal, np.zeros(len(new_rows))),
        floor_sign=np.zeros(len(terms.nominal) + len(new_rows)),  # the clip lies above the floors
    )


def _check_normsys(norms: Links, workspace: CheckedWorkspace) -> None:
    hi, lo = norms.data
    if (index := first_true((hi <= 0) | (lo <= 0))) is not None:
        name = workspace.parameters.names[norms.parameter[index]]
        raise InputError(
            f"{workspace.channels.row_place(norms.target[index])}, normsys {name!r} has "
            f"lo = {lo[index]:g} and hi = {hi[index]:g}, but pyhf's interpolation needs factors "
            "above 0. Use a small positive factor or a histosys, or a linear response such as "
            f"{option('response', 'heaviside')}."
        )


def matching(pattern: str, workspace: CheckedWorkspace) -> Array:
    """The parameters with this name, or else of this modifier type, or else with this pattern."""
    parameters = workspace.parameters
    found = np.zeros(len(parameters.init), bool)
    if pattern in parameters.sets:
        found[parameters.sets[pattern]] = True
    elif pattern in parameters.names:
        found[parameters.names.index(pattern)] = True
    elif pattern in KINDS:
        found[workspace.components[pattern]] = True
    else:
        for name, where in parameters.sets.items():
            found[where] = fnmatchcase(name, pattern)
        # Brackets are part of a component's name, not a character class.
        literal = pattern.replace("[", "[[]")
        found |= np.array([fnmatchcase(name, literal) for name in parameters.names])
    return found


def nuisances_matching(pattern: str, workspace: CheckedWorkspace, keyword: str) -> Array:
    """The nuisance parameters that an option's pattern selects, of which there must be some."""
    found = matching(pattern, workspace)
    only_poi = found[workspace.poi]
    found[workspace.poi] = False
    if not found.any():
        names = [name for name in workspace.parameters.sets if name != workspace.poi_name]
        remedy = f"The POI is set with {option('mu')}." if only_poi else suggestion(pattern, names)
        given = option(keyword) + " " * on_command_line() + repr(pattern)
        raise UnmatchedOption(f"{given} matches no nuisance parameter. {remedy}")
    return found


def adjust_parameters(workspace: CheckedWorkspace, settings: Settings) -> Parameters:
    """The workspace's parameters after the options `fix` and `bounds`."""
    parameters = workspace.parameters
    fixed, lower, upper = parameters.fixed.copy(), parameters.lower, parameters.upper
    for pattern in settings.fix:
        fixed |= nuisances_matching(pattern, workspace, "fix")
    if settings.bounds == "open":
        defaults = np.array([DEFAULTS[kind][2:] for kind in KINDS])[parameters.kind]
        lifted = (lower == defaults[:, 0]) & (upper == defaults[:, 1])
        lower = np.where(lifted & (lower < 0), -np.inf, lower)
        upper = np.where(lifted, np.inf, upper)
    init = np.where(fixed, parameters.nominal, parameters.init)
    return replace(parameters, fixed=fixed, init=init, lower=lower, upper=upper)
