"""A search whose outcome can be relied on, or else an error that says where it stopped."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, first_true
from pyhf_asymz.errors import FitError, listing
from pyhf_asymz.likelihood.core import Data, Likelihood
from pyhf_asymz.minimiser.newton import Bounds, Fits
from pyhf_asymz.search.multistart import Minima, lowest_minimum
from pyhf_asymz.translator.model import Model


def converged_minima(
    model: Model,
    likelihood: Likelihood,
    data: Data,
    starts: Array,
    search: str,
    what: str,
    bounds: Bounds | None = None,
    fits: Fits | None = None,
) -> Minima:
    """The minima of one fit, which `what` names in messages."""
    minima = lowest_minimum(likelihood, data, starts, search, bounds, fits)
    names, layout = model.parameters.names, likelihood.layout
    if not len(minima.value):
        stopped = minima.unfinished
        with np.errstate(all="ignore"):
            rates = likelihood.rates(stopped[None])[0]
            strain = np.nan_to_num(
                np.abs(np.log((np.abs(rates) + 1e-300) / (data.counts[0] + 1e-300)))
            )
        moved = np.argsort(-np.abs(stopped - starts[0]) * (layout.index >= 0))[:3]
        pulls = listing(f"{names[layout.index[at]]} = {stopped[at]:.3g}" for at in moved)
        worst, channels = layout.bins[strain.argmax()], model.workspace.channels
        raise FitError(
            f"{what} did not converge. It stopped at {pulls}, with a rate of "
            f"{rates[strain.argmax()]:.3g} in {channels.bin_place(worst)}. Check those inputs, "
            f"or try --fix, --mask {channels.bin_label(worst)} or --clip-bin FLOOR."
        )
    if (at := first_true(likelihood.constraints.trespass(minima.x[0]))) is not None:
        raise FitError(
            f"{what} takes {names[layout.index[at]]!r} to {minima.x[0, at]:.3g}, past a bound "
            "that its singular correlation matrix cannot hold. Use --bounds open."
        )
    return minima
