"""Z0 again with some parameters fixed at their true values, for many such choices at once."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, marked
from pyhf_asymz.minimiser.fit import minimise
from pyhf_asymz.questions.significance.baseline import Baseline
from pyhf_asymz.questions.significance.fitting import Task
from pyhf_asymz.questions.significance.likelihoods import MATTERS
from pyhf_asymz.questions.significance.null_fit import NullFit, PartFit, fit_null

_MINIMA_AS_STARTS = 6
# In pieces, so that thousands of choices on thousands of bins stay within memory.
_PIECE = 1_000_000


def z0_with_fixed(base: Baseline, choices: list[Array]) -> Array:
    """Each choice lists some of the model's parameters."""
    floored, search = base.expected.floored, base.variant_search
    if floored is None or floored.fit.q0 == base.fit.q0:
        return _z0_with_fixed((floored or base.expected.chosen).fit, choices, search)
    z0, plain = (
        _z0_with_fixed(floored.fit, choices, search),
        _z0_with_fixed(base.fit, choices, "off"),
    )
    return np.where(np.abs(plain - z0) <= MATTERS, plain, z0)


def _z0_with_fixed(fit: NullFit, choices: list[Array], search: str) -> Array:
    size = len(fit.truth)
    parts = [each for each in fit.parts if each.part.members.size]
    if fit.free or any(each.part.likelihood.constraints.tie is not None for each in parts):
        # Fixing is then more than a bound in one fit, so the model is rebuilt.
        hints = fit.minima(_MINIMA_AS_STARTS)
        models = (fit.model.fixing(marked(choice, size), fit.truth) for choice in choices)
        return np.array([fit_null(model, fit.truth, search, hints).z0 for model in models])

    owner, touching = np.full(size, -1), [[] for _ in range(len(parts) + 1)]  # type: ignore[var-annotated]
    for index, each in enumerate(parts):
        owner[each.part.members] = index
    for index, choice in enumerate(choices):
        for part in set(owner[choice].tolist()):
            touching[part].append(index)

    q0 = np.full(len(choices), fit.q0)
    for each, touched in zip(parts, touching, strict=False):
        count = max(1, _PIECE // len(each.part.members))
        for piece in (touched[at : at + count] for at in range(0, len(touched), count)):
            held = np.array(
                [
                    marked(choices[index], size + 1)[each.part.likelihood.layout.index]
                    for index in piece
                ]
            )
            q0[piece] += _refit_part(fit, each, held, search) - each.q0
    return np.sqrt(np.maximum(q0, 0))


def _refit_part(fit: NullFit, part_fit: PartFit, held: Array, search: str) -> Array:
    likelihood, data = fit.model.likelihood_of(part_fit.part), fit.data(part_fit.part)
    truth, everyone = data.centres[0], np.arange(len(held))
    lower = np.where(held, truth, likelihood.constraints.lower)
    upper = np.where(held, truth, likelihood.constraints.upper)
    fits = minimise(likelihood, data, np.tile(part_fit.x, (len(held), 1)), (lower, upper))
    for start in part_fit.minima.x[1:_MINIMA_AS_STARTS] if part_fit.minima else ():
        fits.improve(
            everyone, minimise(likelihood, data, np.tile(start, (len(held), 1)), (lower, upper))
        )

    # Fixing cannot lower q0, so a refit that gains little is at most that far off.
    gain = np.sqrt(np.maximum(fit.q0 + fits.value - part_fit.q0, 0)) - fit.z0
    convex = likelihood.linear and not likelihood.floors.size
    for at in np.flatnonzero(
        ((gain > MATTERS) & (search != "off") & (not convex)) | ~fits.converged
    ):
        name, bounds = "a μ = 0 fit with systematics fixed", (lower[at], upper[at])
        task = Task(name, fit.model, likelihood, data, search, bounds)
        fits.value[at] = task.solve(truth[None], fits.at(slice(at, at + 1))).value[0]
    return fits.value
