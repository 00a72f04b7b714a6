"""The twins of `likelihood/corners.py`."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.compiled.derivatives import Slopes, shares_by_cell, slopes_of_sums
from pyhf_asymz.compiled.rates import Point, floor_signs
from pyhf_asymz.compiled.tables import Fields
from pyhf_asymz.compiled.twins import twin_of
from pyhf_asymz.likelihood import corners
from pyhf_asymz.likelihood.core import Data


@twin_of(corners.corner_prices)
def corner_prices(tables: Fields, data: Data, point: Point) -> Array:
    floors, slots, rates = tables.floors, tables.nominal.shape[1], point.rates
    prices, signs = np.empty(len(point.levels)), floor_signs(floors, point.x)
    for corner in range(len(prices)):
        is_cell = corner < len(floors.cells)
        b = floors.cells[corner] // slots if is_cell else floors.bins[corner - len(floors.cells)]
        force = 2 - 2 * data.counts[b] / rates[b] if data.counts[b] > 0 else 2.0
        prices[corner] = signs[corner] * force if is_cell else force
    return prices


@twin_of(corners.enclosing_shares)
def enclosing_shares(tables: Fields, shares: Array) -> Array:
    cells, bins, (n_bins, slots) = tables.floors.cells, tables.floors.bins, tables.nominal.shape
    of_bins, result = np.full(n_bins, 1.0), np.full(len(shares), 1.0)
    for i in range(len(bins)):
        of_bins[bins[i]] = shares[len(cells) + i]
    for corner in range(len(cells) if len(bins) else 0):
        result[corner] = of_bins[cells[corner] // slots]
    return result


@twin_of(corners.corner_normals)
def corner_normals(
    tables: Fields, point: Point, slopes: Slopes, shares: Array, chosen: Array, real: Array
) -> Array:
    normals = np.zeros((len(chosen), len(point.x)))
    if not len(chosen):
        return normals
    floors, (_, locals_, slots), size = tables.floors, tables.carries.shape, tables.n_shared
    bins, weights = np.empty(len(chosen), np.int64), np.zeros((len(chosen), slots))
    counted, signs = shares_by_cell(tables, shares), floor_signs(floors, point.x)
    for at in range(len(chosen)):
        corner = chosen[at]
        if corner < len(floors.cells):
            bins[at], slot = divmod(floors.cells[corner], slots)
            weights[at, slot] = signs[corner]
        else:
            bins[at] = floors.bins[corner - len(floors.cells)]
            for slot in range(slots):
                weights[at, slot] = counted[bins[at] * slots + slot]
    shared, local = slopes_of_sums(tables, point, slopes.links, bins, weights)
    for at in range(len(chosen)):
        for i in range(size):
            normals[at, i] = shared[at, i]
        for g in range(locals_):
            normals[at, size + bins[at] * locals_ + g] = local[at, g]
    return normals
