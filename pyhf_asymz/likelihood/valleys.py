"""The valley along which one factor of a sample nears 0 while its others grow.

A very uneven normsys has a *root*: its polynomial p(α) crosses 0. Beside the root, that α alone
sets the sample's yield y = p(α)·G, and the other systematics are free to raise G by any amount.
Minima lie far down the curve p(α)·G = constant, in a valley that is a few digits wide.

A straight step leaves that valley at once. So each trial point is projected back: α is solved for
the yield that the linear model predicted, given the G that the step really brings.

Below its floor the sample is not in the model at all, and a step back across the root would bring
an enormous yield. So beyond the floor it is allowed to grow by only a few events for each σ.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Likelihood, Point
from pyhf_asymz.likelihood.derivatives import Slopes

# A root steers its sample if both |∂ ln y/∂α| and |∂y/∂α|, in events, are above these.
STEEP, SENSITIVE = 5.0, 10.0
# In σ. A longer projection is not a small correction, and is left out.
LONGEST_DETOUR = 0.2


def along_valley(likelihood: Likelihood, origin: Point, slopes: Slopes, x: Array) -> Array:
    """The trial `x`, by (batch, parameter), projected for the root with the largest |∂y/∂α|."""
    layout, roots, fits = likelihood.layout, likelihood.roots, np.arange(len(x))
    rows, columns = layout.norm_links
    steepness = np.abs(slopes.row_slopes[:, rows[roots], columns[roots]])
    if not np.count_nonzero(steep := steepness > STEEP):
        return x
    totals = layout.sum_by_row(origin.yields)
    sensitivity = steep * steepness * np.abs(totals[:, rows[roots]])
    if not (steered := sensitivity.max(1) > SENSITIVE).any():
        return x

    # The yield and the factors are taken relative to those at the origin.
    root = roots[sensitivity.argmax(1)]
    column = columns[root]
    before = origin.row_factors[:, : layout.n_norms]
    link_slopes = slopes.row_slopes[:, rows, columns]
    in_row = rows == rows[root, None]
    predicted = 1 + (link_slopes * (x - origin.x)[:, columns] * in_row).sum(1)
    total = totals[fits, rows[root]]
    is_below_floor = layout.sum_by_row(slopes.yields)[fits, rows[root]] / total < 0.5
    most = SENSITIVE * np.abs(x - origin.x)[fits, column]
    predicted = np.where(is_below_floor, np.maximum(predicted, -most / np.abs(total)), predicted)
    in_row[fits, root] = False
    growth = np.where(in_row, layout.norm_factors(x[:, columns], 1)[:, 0] / before, 1).prod(1)
    wanted = predicted / growth

    # Two steps of Newton's method, with the slope at the origin.
    slope = link_slopes[fits, root]
    alpha = origin.x[fits, column] + (wanted - 1) / slope
    reached = layout.norm_factors(alpha[:, None].repeat(layout.n_norms, 1), 1)[fits, 0, root]
    alpha += (wanted - reached / before[fits, root]) / slope

    steered &= np.abs(alpha - x[fits, column]) < LONGEST_DETOUR
    x = x.copy()
    x[steered, column[steered]] = alpha[steered]
    return x
