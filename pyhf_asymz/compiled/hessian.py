"""The twin of `likelihood/hessian.py`."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.compiled.derivatives import Slopes, add_local_slopes, add_slopes, row_forces
from pyhf_asymz.compiled.linear import add_gram
from pyhf_asymz.compiled.rates import Point, gamma_at
from pyhf_asymz.compiled.tables import Fields
from pyhf_asymz.compiled.twins import helper, twin_of
from pyhf_asymz.likelihood import hessian as original
from pyhf_asymz.likelihood.derivatives import own_curvature
from pyhf_asymz.likelihood.hessian import Hessian


@twin_of(original.hessian)
def hessian(tables: Fields, point: Point, slopes: Slopes) -> Hessian:
    """Only the upper triangle of `shared` is filled. `cross` is by (local parameter, shared)."""
    (bins, locals_, slots), size = tables.carries.shape, tables.n_shared
    carries, jacobian, local_jacobian = tables.carries, slopes.jacobian, slopes.local_jacobian
    weighted, weights = np.empty((bins, size)), np.empty(slots)
    cross, local = np.empty((bins * locals_, size)), np.zeros((bins, locals_, locals_))
    for b in range(bins):
        for i in range(size):
            weighted[b, i] = slopes.weight[b] * jacobian[b, i]
        for g in range(locals_):
            at = b * locals_ + g
            for i in range(size):
                cross[at, i] = local_jacobian[b, g] * weighted[b, i]
            force = slopes.force[b] / gamma_at(point.x, size + at)
            for slot in range(slots):
                weights[slot] = force * carries[b, g, slot] * slopes.counted[b * slots + slot]
            add_slopes(tables, point, slopes.links, b, weights, cross[at])
            add_local_slopes(tables, point, b, weights, local[b, g])
            # A factor does not multiply itself.
            local[b, g, g] = slopes.stiffness[size + at]
            for h in range(locals_):
                local[b, g, h] += slopes.weight[b] * local_jacobian[b, g] * local_jacobian[b, h]

    shared, own = (
        _factors_times_partners(tables, point, slopes),
        own_curvature(tables, point, slopes),
    )
    for i in range(size):
        shared[i, i] += own[i] + slopes.stiffness[i]
    add_gram(shared, 1.0, jacobian, weighted)
    return Hessian(shared, cross, local)


@helper
def _factors_times_partners(tables: Fields, point: Point, slopes: Slopes) -> Array:
    """The part of Σ force·∇²ν in which a row's factor multiplies its other factors and shapes."""
    (bins, slots), size, links = tables.nominal.shape, tables.n_shared, slopes.links
    row_starts, link_parameter, bin_rows = tables.row_starts, tables.link_parameter, tables.bin_rows
    cell_starts, parameter = tables.cell_starts, tables.shape_parameter
    slope, asymmetry = tables.shape_slope, tables.shape_asymmetry
    forces = row_forces(tables, point, slopes)
    partners, half = np.zeros((len(forces), size)), np.zeros((size, size))
    for b in range(bins):
        for slot in range(slots):
            cell, row = b * slots + slot, bin_rows[b] + slot
            force = slopes.force[b] * slopes.counted[cell] * point.scale[cell]
            for i in range(cell_starts[cell], cell_starts[cell + 1]):
                change = slope[i] + asymmetry[i] * point.bend[1, parameter[i]]
                partners[row, parameter[i]] += force * change

    own = np.zeros(size)
    for row in range(len(forces)):
        for i in range(row_starts[row], row_starts[row + 1]):
            own[link_parameter[i]] += 2 * links[0, i] * partners[row, link_parameter[i]]
            partners[row, link_parameter[i]] += forces[row] / 2 * links[0, i]
        for i in range(row_starts[row], row_starts[row + 1]):
            at, factor = link_parameter[i], links[0, i]
            for j in range(size):
                half[at, j] += factor * partners[row, j]
    for i in range(size):
        half[i, i] = own[i]
        for j in range(i + 1, size):
            half[i, j] += half[j, i]
    return half
