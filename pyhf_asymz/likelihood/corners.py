"""The objective's geometry at a corner max(z, 0); see floors.py.

Across the corner the gradient changes by jump·∇z. The *normal* ∇z is the gradient of the level,
and the *slope jump* is the deviance's derivative in that bin, 2·(1 - n/ν).

Where a bin expects too much the jump is positive: the corner is convex, and can hold a minimum.
Where it expects too little the corner is a ridge, with perhaps a minimum on each side.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood, Point
from pyhf_asymz.likelihood.derivatives import Slopes


def slope_jumps(likelihood: Likelihood, data: Data, point: Point) -> Array:
    """By (batch, corner). A cell's jump counts in full only while its bin is above its floor."""
    floors = likelihood.floors
    force = 2 - 2 * data.counts / np.where(data.counts > 0, point.rates, np.inf)
    of_cells = force.take(floors.cells // likelihood.layout.n_slots, 1) * floors.signs(point.x)
    return np.concatenate([of_cells, force.take(floors.bins, 1)], 1)


def enclosing_multipliers(likelihood: Likelihood, multipliers: Array) -> Array:
    """By (batch, corner): the multiplier of a cell's bin, and 1 for the bins themselves."""
    floors, layout = likelihood.floors, likelihood.layout
    result = np.ones(multipliers.shape)
    if floors.bins.size and floors.cells.size:
        of_bins = np.ones((len(multipliers), layout.n_bins))
        of_bins[:, floors.bins] = multipliers[:, len(floors.cells) :]
        result[:, : len(floors.cells)] = of_bins.take(floors.cells // layout.n_slots, 1)
    return result


def corner_normals(
    likelihood: Likelihood,
    point: Point,
    slopes: Slopes,
    multipliers: Array,
    chosen: Array,
    real: Array,
) -> Array:
    """By (batch, chosen corner, parameter). Those that the mask `real` leaves out are 0."""
    layout = likelihood.layout
    if not chosen.size:
        return np.empty((len(chosen), 0, layout.size))
    bins, slots, weights = _terms_of_levels(likelihood, point, multipliers, chosen)
    fit = np.arange(len(chosen))[:, None]
    cells = fit[..., None], bins[..., None], slots
    yields = (point.yields[cells] * weights)[:, :, None]

    normals = np.zeros((*chosen.shape, layout.size))
    rows = layout.segment[bins, None] * layout.n_slots + slots
    normals[..., : layout.n_scaling] = (yields @ slopes.row_slopes[fit[..., None], rows])[:, :, 0]
    if layout.n_shapes:
        scale = (point.scale[cells] * weights)[:, :, None]
        slope, asymmetry = np.split((scale @ layout.shapes[bins[..., None], slots])[:, :, 0], 2, 2)
        normals[..., layout.shaping] += slope + asymmetry * point.bend[:, 1, None]
    if (tie := likelihood.constraints.tie) is not None:
        normals[..., : layout.n_shared] = normals[..., : layout.n_shared] @ tie.T
    if layout.n_local:
        carried = (yields @ layout.carries[bins[..., None], :, slots])[:, :, 0]
        positions = layout.n_shared + bins[..., None] * layout.n_local + np.arange(layout.n_local)
        np.put_along_axis(normals, positions, carried / point.gammas[fit, bins], 2)
    return normals * real[fit, chosen][..., None]


def _terms_of_levels(
    likelihood: Likelihood, point: Point, multipliers: Array, chosen: Array
) -> tuple[Array, Array, Array]:
    """Each chosen level as a weighted sum of one bin's yields.

    The bins are by (batch, chosen corner), and the slots and weights have a last axis of terms.
    """
    floors, layout = likelihood.floors, likelihood.layout
    n_cells, fit = len(floors.cells), np.arange(len(chosen))[:, None]
    bins = np.append(floors.cells // layout.n_slots, floors.bins)[chosen]
    # A cell's level is one yield, with the sign of its factors.
    slots = np.append(floors.cells % layout.n_slots, floors.bins * 0)[chosen][..., None]
    signs = np.ones(multipliers.shape)
    signs[:, :n_cells] = floors.signs(point.x)
    weights = signs[fit, chosen][..., None]
    if not (is_bin := chosen >= n_cells).any():
        return bins, slots, weights

    # A bin's level has all its yields, each with its own multiplier.
    by_cell = np.ones((len(chosen), *layout.nominal.shape))
    by_cell.reshape(len(chosen), -1)[:, floors.cells] = multipliers[:, :n_cells]
    every = np.arange(layout.n_slots)
    weights = np.where(is_bin[..., None], by_cell[fit, bins], (slots == every) * weights)
    return bins, np.broadcast_to(every, weights.shape), weights
