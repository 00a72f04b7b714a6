"""The search's two heavy estimates at one point. `compiled/estimates.py` has their twins.

Both need a weighted sum of the rates after one α has moved, for every α at once. That takes no
new evaluation. With T a row's weighted yield, and S and A its weighted shifts, the row then gives

    (T + S·Δα + A·Δbend) · f(α + Δα) / f(α),

where f is the normsys that this α has on the row, if any.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, add_at
from pyhf_asymz.dispatch import accelerated
from pyhf_asymz.likelihood.core import Likelihood
from pyhf_asymz.minimiser.linearisation import Linearisation

ENDS = np.array([[-1.0], [1.0]])
"""A unit down and a unit up, for every parameter."""


@accelerated
def least_rises(likelihood: Likelihood, at: Linearisation, targets: Array, n_own: int) -> Array:
    """The least rise for moving each α alone, by (target, parameter); see neighbourhood.py.

    After the first `n_own`, a target is the same for all parameters.
    """
    layout = likelihood.layout
    own, grid = targets[:n_own], targets[n_own:, :1].ravel()
    step, bend = shape_steps(likelihood, at.x, targets)
    slope, asymmetry = _shape_sums(likelihood, at, at.force)
    rise = step * (slope.sum(0) + at.penalty_slope + step) + bend * asymmetry.sum(0)
    if not layout.n_norms:
        return rise

    # A normsys also multiplies what its parameter's histosys adds to the same row.
    rows, columns = layout.norm_links
    factors = layout.norm_factors(np.vstack([at.x[: layout.n_shared], own]).take(columns, 1), 1)
    ratios = np.vstack([factors[1:, 0], layout.norm_factors.on_grid(grid)]) / _safe(factors[0, 0])
    row_force = layout.sum_by_row((at.force[:, None] * at.yields)[None])[0]
    forces = row_force[rows] + step[:, columns] * slope[rows, columns]
    forces += bend[:, columns] * asymmetry[rows, columns]
    return rise + add_at(columns, forces * (ratios - 1), layout.n_shared)


@accelerated
def steepest_lines(
    likelihood: Likelihood, at: Linearisation, alpha: Array, weights: Array, rows: Array, sign: int
) -> tuple[Array, Array, Array]:
    """For some rows, the direction of the `alpha` in which the weighted yield changes most.

    The unit directions are by (row, shared parameter). With them come the `shift` and `log_ratio`
    of samples.py. With a negative `sign`, the histosys lower the yield while the normsys raise the
    factor.
    """
    layout = likelihood.layout
    totals = layout.sum_by_row((weights[:, None] * at.yields)[None])[0, rows, None]
    # By (end, row, parameter): the secants on the way to α = -1 and to α = 1.
    step, bend = shape_steps(likelihood, at.x, ENDS)[:, :, None]
    slope, asymmetry = _shape_sums(likelihood, at, weights)[:, rows] / totals
    per_unit = alpha / np.maximum(np.abs(step), 0.5)
    shift = (step * slope + bend * asymmetry) * per_unit

    log_ratio, (norm_rows, columns) = np.zeros(shift.shape), layout.norm_links
    if layout.n_norms:
        place = np.full(layout.n_rows, -1)
        place[rows] = np.arange(len(rows))
        used = place[norm_rows] >= 0
        now = layout.norm_factors(at.x[None, columns], 1)[0, 0]
        ratios = (layout.norm_factors.on_grid(ENDS[:, 0]) / _safe(now))[:, used]
        log_ratio[:, place[norm_rows[used]], columns[used]] = np.log(np.maximum(ratios, 1e-3))
        log_ratio *= per_unit

    # Each α goes towards its better end, in proportion to its benefit.
    benefit = log_ratio + np.where(sign * shift > 0, np.log1p(np.abs(shift)), sign * shift)
    up = benefit[1] >= benefit[0]
    size = np.maximum(np.maximum(*benefit), 0)
    size /= np.sqrt((size**2).sum(1, keepdims=True)) + 1e-300
    shift, log_ratio = ((np.where(up, v[1], v[0]) * size).sum(1) for v in (shift, log_ratio))
    return np.where(up, size, -size), shift, log_ratio


def shape_steps(likelihood: Likelihood, x: Array, targets: Array) -> Array:
    """The change of α and of its bend on the way to targets by (target, parameter)."""
    alpha = x[: likelihood.layout.n_shared]
    bends = likelihood.layout.response.bend(np.concatenate([alpha[None], targets + 0 * alpha]))
    return np.array([targets - alpha, bends[1:, 0] - bends[0, 0]])


def _shape_sums(likelihood: Likelihood, at: Linearisation, weights: Array) -> Array:
    """Each histosys' S and A, summed with a weight per bin, by (row, parameter)."""
    layout, links = likelihood.layout, likelihood.layout.shape_links
    cells = (weights[:, None] * at.scale).ravel()[links.target]
    size = layout.n_rows * layout.n_shared
    sums = add_at(layout.shape_position, cells * np.array(links.data), size)
    return sums.reshape(2, layout.n_rows, layout.n_shared)


def _safe(factors: Array) -> Array:
    """To divide by: a row whose factor is 0 has nothing to multiply."""
    return np.where(factors == 0, np.inf, factors)
