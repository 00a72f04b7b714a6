"""What crossing a corner costs, and in which direction it lies. floors.py explains the words."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood, Point
from pyhf_asymz.likelihood.derivatives import Slopes


def corner_prices(likelihood: Likelihood, data: Data, point: Point) -> Array:
    """By corner, how much the objective's slope rises there, per unit of level.

    It is positive where the bin expects too much, so that the corner is convex and can hold a
    minimum. A cell's price counts in full only while its bin is above its own floor.
    """
    floors = likelihood.floors
    force = 2 - 2 * data.counts / np.where(data.counts > 0, point.rates, np.inf)
    of_cells = force.take(floors.cells // likelihood.layout.n_slots, 1) * floors.signs(point.x)
    return np.concatenate([of_cells, force.take(floors.bins, 1)], 1)


def enclosing_shares(likelihood: Likelihood, shares: Array) -> Array:
    """By corner, the share of the bin that a cell lies in, and 1 for the bins themselves."""
    floors, layout = likelihood.floors, likelihood.layout
    result = np.ones(shares.shape)
    if floors.bins.size and floors.cells.size:
        of_bins = np.ones((len(shares), layout.n_bins))
        of_bins[:, floors.bins] = shares[:, len(floors.cells) :]
        result[:, : len(floors.cells)] = of_bins.take(floors.cells // layout.n_slots, 1)
    return result


def corner_normals(
    likelihood: Likelihood, point: Point, slopes: Slopes, shares: Array, chosen: Array, real: Array
) -> Array:
    """The gradients of the levels of the corners `chosen`, or 0 where those are not `real`."""
    floors, layout = likelihood.floors, likelihood.layout
    if not chosen.size:
        return np.empty((len(chosen), 0, layout.size))
    n_cells, fit = len(floors.cells), np.arange(len(chosen))[:, None]
    bins = np.append(floors.cells // layout.n_slots, floors.bins)[chosen]
    # A cell's level is one slot of its bin. A bin's is all slots, each with its share.
    slots = np.append(floors.cells % layout.n_slots, floors.bins * 0)[chosen][..., None]
    signs = np.ones(shares.shape)
    signs[:, :n_cells] = floors.signs(point.x)
    counted = signs[fit, chosen][..., None]
    if (whole := chosen >= n_cells).any():
        by_cell = np.ones((len(chosen), *layout.nominal.shape))
        by_cell.reshape(len(chosen), -1)[:, floors.cells] = shares[:, :n_cells]
        every = np.arange(layout.n_slots)
        counted = np.where(whole[..., None], by_cell[fit, bins], (slots == every) * counted)
        slots = np.broadcast_to(every, counted.shape)

    fits, at = fit[..., None], bins[..., None]
    yields = (point.yields[fits, at, slots] * counted)[:, :, None]
    normals = np.zeros((*chosen.shape, layout.size))
    rows = layout.segment[at] * layout.n_slots + slots
    normals[..., : layout.n_scaling] = (yields @ slopes.row_slopes[fits, rows])[:, :, 0]
    if layout.n_shapes:
        scale = (point.scale[fits, at, slots] * counted)[:, :, None]
        slope, asymmetry = np.split((scale @ layout.shapes[at, slots])[:, :, 0], 2, 2)
        normals[..., layout.shaping] += slope + asymmetry * point.bend[:, 1, None]
    if (tie := likelihood.constraints.tie) is not None:
        normals[..., : layout.n_shared] = normals[..., : layout.n_shared] @ tie.T
    if layout.n_local:
        local = (yields @ layout.carries[at, :, slots])[:, :, 0] / point.gammas[fit, bins]
        positions = layout.n_shared + at * layout.n_local + np.arange(layout.n_local)
        np.put_along_axis(normals, positions, local, 2)
    return normals * real[fit, chosen][..., None]
