"""Z0 again with some parameters fixed at their true values, for many such choices at once."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, marked
from pyhf_asymz.errors import AsymzError
from pyhf_asymz.minimiser.fit import minimise
from pyhf_asymz.questions.significance.baseline import Baseline
from pyhf_asymz.questions.significance.fitting import Task
from pyhf_asymz.questions.significance.likelihoods import MATTERS
from pyhf_asymz.questions.significance.null_fit import NullFit, PartFit, fit_null

_MINIMA_AS_STARTS = 6
# In pieces, so that thousands of choices on thousands of bins stay within memory.
_PIECE = 1_000_000


Failures = dict[int, AsymzError]
"""Why there is no Z0, by the index of the choice."""


def z0_with_fixed(base: Baseline, choices: list[Array]) -> tuple[Array, Failures]:
    """Each choice lists some of the model's parameters. Z0 is NaN where its fit failed."""
    floored, search = base.expected.floored, base.variant_search
    if floored is None or floored.fit.q0 == base.fit.q0:
        return _z0_with_fixed((floored or base.expected.chosen).fit, choices, search)
    z0, failures = _z0_with_fixed(floored.fit, choices, search)
    plain, _ = _z0_with_fixed(base.fit, choices, "off")
    return np.where(np.abs(plain - z0) <= MATTERS, plain, z0), failures


def _z0_with_fixed(fit: NullFit, choices: list[Array], search: str) -> tuple[Array, Failures]:
    size, q0 = len(fit.truth), np.full(len(choices), fit.q0)
    failures: Failures = {}
    parts = [each for each in fit.parts if each.part.members.size]
    if fit.free or any(each.part.likelihood.constraints.tie is not None for each in parts):
        # Fixing is then more than a bound in one fit, so the model is rebuilt.
        hints = fit.minima(_MINIMA_AS_STARTS)
        for index, choice in enumerate(choices):
            model = fit.model.fixing(marked(choice, size), fit.truth)
            try:
                q0[index] = fit_null(model, fit.truth, search, hints).q0
            except AsymzError as error:
                q0[index], failures[index] = np.nan, error
        return np.sqrt(np.maximum(q0, 0)), failures

    owner, touching = np.full(size, -1), [[] for _ in range(len(parts) + 1)]  # type: ignore[var-annotated]
    for index, each in enumerate(parts):
        owner[each.part.members] = index
    for index, choice in enumerate(choices):
        for part in set(owner[choice].tolist()):
            touching[part].append(index)

    for each, touched in zip(parts, touching, strict=False):
        count = max(1, _PIECE // len(each.part.members))
        for piece in (touched[at : at + count] for at in range(0, len(touched), count)):
            held = np.array(
                [
                    marked(choices[index], size + 1)[each.part.likelihood.layout.index]
                    for index in piece
                ]
            )
            values, failed = _refit_part(fit, each, held, search)
            q0[piece] += values - each.q0
            failures |= {piece[at]: error for at, error in failed.items()}
    return np.sqrt(np.maximum(q0, 0)), failures


def _refit_part(
    fit: NullFit, part_fit: PartFit, held: Array, search: str
) -> tuple[Array, Failures]:
    likelihood, data = fit.model.likelihood_of(part_fit.part), fit.data(part_fit.part)
    truth, everyone = data.centres[0], np.arange(len(held))
    lower = np.where(held, truth, likelihood.constraints.lower)
    upper = np.where(held, truth, likelihood.constraints.upper)
    fits = minimise(likelihood, data, np.tile(part_fit.x, (len(held), 1)), (lower, upper))
    for start in part_fit.minima.x[1:_MINIMA_AS_STARTS] if part_fit.minima else ():
        fits.improve(
            everyone, minimise(likelihood, data, np.tile(start, (len(held), 1)), (lower, upper))
        )

    # The free fit is the true point here, so fixing cannot lower q0, and a refit that gains
    # little is at most that far off.
    gain = np.sqrt(np.maximum(fit.q0 + fits.value - part_fit.q0, 0)) - fit.z0
    failures: Failures = {}
    for at in np.flatnonzero(
        ((gain > MATTERS) & (search != "off") & (not likelihood.is_convex)) | ~fits.converged
    ):
        name, bounds = "a μ = 0 fit with systematics fixed", (lower[at], upper[at])
        task = Task(name, fit.model, likelihood, data, search, bounds)
        try:
            fits.value[at] = task.solve(truth[None], fits.at(slice(at, at + 1))).value[0]
        except AsymzError as error:
            fits.value[at], failures[int(at)] = np.nan, error
    return fits.value, failures
