"""The valley along which one factor of a sample nears 0 while its others grow.

A very uneven normsys has a *root*: its polynomial crosses 0. Beside the root, that parameter alone
sets the sample's yield, and the others are free to multiply it by any amount. Minima lie far down
such valleys, which are a few digits wide, and a straight step leaves them at once.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Likelihood, Point
from pyhf_asymz.likelihood.derivatives import Slopes

# A root steers its sample if a unit of α would change the yield by over this multiple of itself,
# and by over so many events.
STEEP, GRIP = 5.0, 10.0
LONGEST_DETOUR = 0.2


def along_valley(likelihood: Likelihood, origin: Point, slopes: Slopes, x: Array) -> Array:
    """`x`, with the root that has most grip set to give its sample the linear prediction."""
    layout, roots, fits = likelihood.layout, likelihood.roots, np.arange(len(x))
    (rows, columns), n_norms = layout.norm_links, layout.n_norms
    steepness = np.abs(slopes.row_slopes[:, rows[roots], columns[roots]])
    if not np.count_nonzero(steep := steepness > STEEP):
        return x
    grips = steep * steepness * np.abs(layout.sum_by_row(origin.yields)[:, rows[roots]])
    if not (steered := grips.max(1) > GRIP).any():
        return x

    root, before = roots[grips.argmax(1)], origin.row_factors[:, :n_norms]
    links = slopes.row_slopes[:, rows, columns]
    partners, column, slope = rows == rows[root, None], columns[root], links[fits, root]
    predicted = 1 + (links * (x - origin.x)[:, columns] * partners).sum(1)
    partners[fits, root] = False
    growth = np.where(partners, layout.norm_factors(x[:, columns], 1)[:, 0] / before, 1).prod(1)
    wanted, alpha = predicted / growth, origin.x[fits, column]
    # Two steps of Newton's method, with the slope at the origin.
    alpha = alpha + (wanted - 1) / slope
    reached = layout.norm_factors(alpha[:, None].repeat(n_norms, 1), 1)[fits, 0, root]
    alpha += (wanted - reached / before[fits, root]) / slope

    steered &= np.abs(alpha - x[fits, column]) < LONGEST_DETOUR
    x = x.copy()
    x[steered, column[steered]] = alpha[steered]
    return x
