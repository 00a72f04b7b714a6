"""q0 again with some parameters fixed at their true values, for many such choices at once."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.minimiser.newton import best_of
from pyhf_asymz.questions.significance.fitting import converged_minima
from pyhf_asymz.questions.significance.null_fit import NullFit, PartFit, fit_null

_MINIMA_AS_STARTS = 6
# Fixing cannot lower q0, so a refit that gains less than this in Z0 is at most that far off.
_SEARCHED_ABOVE = 0.01


def q0_with_fixed(fit: NullFit, choices: list[Array], search: str) -> Array:
    """Each choice is a mask over the model's parameters."""
    hints = fit.minima(_MINIMA_AS_STARTS)
    if any(
        part.part.members.size and part.part.likelihood.constraints.tie is not None
        for part in fit.parts
    ):
        # Fixing a tied parameter is no bound on one parameter, so the model is rebuilt.
        models = (fit.model.fixing(choice, fit.truth) for choice in choices)
        return np.array([fit_null(model, fit.truth, search, hints).q0 for model in models])

    q0 = np.full(len(choices), fit.q0)
    for part_fit in fit.parts:
        members = part_fit.part.members
        touched = [index for index, choice in enumerate(choices) if choice[members].any()]
        # In pieces, so that thousands of choices on thousands of bins stay within memory.
        size = max(1, 1_000_000 // max(len(members), 1))
        for piece in (touched[at : at + size] for at in range(0, len(touched), size)):
            masks = np.array([choices[index] for index in piece])
            q0[piece] += _refit_part(fit, part_fit, masks, hints, search) - part_fit.q0
    return q0


def _refit_part(fit: NullFit, part_fit: PartFit, masks: Array, hints: Array, search: str) -> Array:
    likelihood, data = part_fit.part.likelihood, fit.data(part_fit.part)
    truth, held = data.centres[0], likelihood.gather(masks) > 0
    lower = np.where(held, truth, likelihood.constraints.lower)
    upper = np.where(held, truth, likelihood.constraints.upper)
    others = np.unique(likelihood.gather(hints[1:]), axis=0)
    starts = [np.broadcast_to(start, held.shape) for start in (part_fit.x, *others)]
    fits = best_of(likelihood, data, starts, (lower, upper), verify=True)

    gain = np.sqrt(np.maximum(fit.q0 + fits.value - part_fit.q0, 0)) - fit.z0
    worth_search = (gain > _SEARCHED_ABOVE) & (search != "off") & (not likelihood.linear)
    for at in np.flatnonzero(worth_search | ~fits.converged):
        what, bounds = "a μ = 0 fit with systematics fixed", (lower[at], upper[at])
        minima = converged_minima(
            fit.model, likelihood, data, truth[None], search, what, bounds, fits[at : at + 1]
        )
        fits.value[at] = minima.value[0]
    return fits.value
