"""The twins of `likelihood/derivatives.py` and `likelihood/corners.py`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.compiled.rates import Point, at_links, gamma_at, sign_of
from pyhf_asymz.compiled.tables import Fields
from pyhf_asymz.compiled.twins import helper, record, twin_of
from pyhf_asymz.likelihood import corners, derivatives
from pyhf_asymz.likelihood.core import ZERO, Data
from pyhf_asymz.minimiser.batch import combine, project


@record
class Slopes(NamedTuple):
    gradient: Array
    jacobian: Array
    local_jacobian: Array
    inverse_rates: Array
    force: Array
    weight: Array
    stiffness: Array
    counted: Array  # each cell's share
    links: Array  # each factor's slope, and then its curvature, over its value


@helper
def _link_derivatives(tables: Fields, point: Point) -> Array:
    c, limit, up, down = tables.polynomial, tables.limit, tables.up, tables.down
    alpha, bent, parameter = at_links(tables, point.x), tables.bent, tables.link_parameter
    result = np.empty((2, len(alpha)))
    for i in range(0 if len(bent) else len(alpha)):
        # Horner's scheme for the value and both derivatives at once.
        a, value, slope, half = alpha[i], c[6, i], 0.0, 0.0
        for power in range(5, -1, -1):
            half, slope, value = half * a + slope, slope * a + value, value * a + c[power, i]
        inverse = 1 / (value if value != 0 else ZERO)
        rise, fall, beyond = up[i], down[i], abs(a) > limit[i]
        rate = rise if a > 0 else fall
        result[0, i] = rate if beyond else slope * inverse
        result[1, i] = rate * rate if beyond else 2 * half * inverse
    for i in range(len(bent)):
        value = c[0, i] + c[1, i] * alpha[i] + bent[i] * point.bend[0, parameter[i]]
        inverse = 1 / (value if value != 0 else ZERO)
        result[0, i] = (c[1, i] + bent[i] * point.bend[1, parameter[i]]) * inverse
        result[1, i] = bent[i] * point.bend[2, parameter[i]] * inverse
    return result


@helper
def add_slopes(
    tables: Fields, point: Point, links: Array, b: int, weights: Array, into: Array
) -> None:
    """Add the shared parameters' derivatives of bin b's cells, with a weight for each slot."""
    row_starts, link_parameter = tables.row_starts, tables.link_parameter
    cell_starts, parameter = tables.cell_starts, tables.shape_parameter
    slope, asymmetry, bend = tables.shape_slope, tables.shape_asymmetry, point.bend
    first_row = tables.bin_rows[b]
    for slot in range(len(weights)):
        if weights[slot] != 0:
            cell, row = b * len(weights) + slot, first_row + slot
            amount, scale = weights[slot] * point.yields[cell], weights[slot] * point.scale[cell]
            for i in range(row_starts[row], row_starts[row + 1]):
                into[link_parameter[i]] += amount * links[0, i]
            for i in range(cell_starts[cell], cell_starts[cell + 1]):
                into[parameter[i]] += scale * (slope[i] + asymmetry[i] * bend[1, parameter[i]])


@helper
def add_local_slopes(tables: Fields, point: Point, b: int, weights: Array, into: Array) -> None:
    """Likewise for the bin's local parameters."""
    carries = tables.carries
    for g in range(len(into)):
        total = 0.0
        for slot in range(len(weights)):
            total += carries[b, g, slot] * weights[slot] * point.yields[b * len(weights) + slot]
        into[g] += total / gamma_at(point.x, tables.n_shared + b * len(into) + g)


@helper
def _shares_by_cell(tables: Fields, shares: Array) -> Array:
    cells, counted = tables.floors.cells, np.full(tables.nominal.size, 1.0)
    for corner in range(len(cells)):
        counted[cells[corner]] = shares[corner]
    return counted


@twin_of(derivatives.differentiate)
def differentiate(tables: Fields, data: Data, point: Point, ratio: Array, shares: Array) -> Slopes:
    bins, locals_, slots = tables.carries.shape
    x, counts, centres = point.x, data.counts, data.centres
    counted, links = _shares_by_cell(tables, shares), _link_derivatives(tables, point)
    for i, b in enumerate(tables.floors.bins):
        for slot in range(slots):
            counted[b * slots + slot] *= shares[len(tables.floors.cells) + i]
    jacobian, local = np.zeros((bins, tables.n_shared)), np.zeros((bins, locals_))
    inverse, force, weight, pushes = np.empty(bins), np.empty(bins), np.empty(bins), np.empty(bins)
    for b in range(bins):
        weights = counted[b * slots : (b + 1) * slots]
        add_slopes(tables, point, links, b, weights, jacobian[b])
        add_local_slopes(tables, point, b, weights, local[b])
        inverse[b] = 1 / point.rates[b] if counts[b] > 0 else 0.0
        force[b], weight[b] = 2 - 2 * ratio[b], 2 * ratio[b] * inverse[b]
        pushes[b] = 2 - 2 * counts[b] * inverse[b]

    gradient, stiffness = _from_bins(jacobian, local, pushes), np.empty(len(x))
    gaussian, poisson, tau = tables.gaussian_weight, tables.poisson, tables.tau
    for i in range(len(x)):
        stiffness[i] = 2 * gaussian[i]
        gradient[i] += stiffness[i] * (x[i] - centres[i])
    for term in range(len(poisson)):
        i = poisson[term]
        gradient[i] += 2 * tau[term] / x[i] * (x[i] - centres[i])
        stiffness[i] = 2 * tau[term] / x[i] * centres[i] / x[i]
    return Slopes(gradient, jacobian, local, inverse, force, weight, stiffness, counted, links)


@helper
def _from_bins(jacobian: Array, local: Array, values: Array) -> Array:
    shared, (bins, locals_) = combine(values, jacobian), local.shape
    result = np.empty(len(shared) + local.size)
    for i in range(len(shared)):
        result[i] = shared[i]
    for b in range(bins):
        for g in range(locals_):
            result[len(shared) + b * locals_ + g] = values[b] * local[b, g]
    return result


@twin_of(derivatives.from_bins)
def from_bins(tables: Fields, slopes: Slopes, values: Array) -> Array:
    return _from_bins(slopes.jacobian, slopes.local_jacobian, values)


@twin_of(derivatives.rate_change)
def rate_change(tables: Fields, slopes: Slopes, step: Array) -> Array:
    change, local, first = project(slopes.jacobian, step), slopes.local_jacobian, tables.n_shared
    for b in range(len(change)):
        for g in range(local.shape[1]):
            change[b] += local[b, g] * step[first + b * local.shape[1] + g]
    return change


@helper
def row_forces(tables: Fields, point: Point, slopes: Slopes) -> Array:
    (bins, slots), bin_rows = tables.nominal.shape, tables.bin_rows
    forces = np.zeros(len(tables.row_starts) - 1)
    for b in range(bins):
        for slot in range(slots):
            cell = b * slots + slot
            forces[bin_rows[b] + slot] += (
                slopes.force[b] * slopes.counted[cell] * point.yields[cell]
            )
    return forces


@twin_of(derivatives.own_curvature)
def own_curvature(tables: Fields, point: Point, slopes: Slopes) -> Array:
    curvature, (bins, slots) = np.zeros(tables.n_shared), tables.nominal.shape
    starts, parameter, asymmetry = (
        tables.cell_starts,
        tables.shape_parameter,
        tables.shape_asymmetry,
    )
    for b in range(bins):
        for cell in range(b * slots, (b + 1) * slots):
            force = slopes.force[b] * slopes.counted[cell] * point.scale[cell]
            for i in range(starts[cell], starts[cell + 1]):
                curvature[parameter[i]] += force * asymmetry[i]
    for i in range(len(curvature)):
        curvature[i] *= point.bend[2, i]
    forces, starts, parameter = (
        row_forces(tables, point, slopes),
        tables.row_starts,
        tables.link_parameter,
    )
    for row in range(len(forces)):
        for i in range(starts[row], starts[row + 1]):
            curvature[parameter[i]] += forces[row] * slopes.links[1, i]
    return curvature


@twin_of(corners.corner_prices)
def corner_prices(tables: Fields, data: Data, point: Point) -> Array:
    cells, bins, slots = tables.floors.cells, tables.floors.bins, tables.nominal.shape[1]
    prices = np.empty(len(point.levels))
    for corner in range(len(prices)):
        is_cell = corner < len(cells)
        b = cells[corner] // slots if is_cell else bins[corner - len(cells)]
        force = 2 - 2 * data.counts[b] / point.rates[b] if data.counts[b] > 0 else 2.0
        prices[corner] = force * sign_of(tables, point.x, corner) if is_cell else force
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
    cells, (_, locals_, slots) = tables.floors.cells, tables.carries.shape
    normals = np.zeros((len(chosen), len(point.x)))
    for i, corner in enumerate(chosen):
        if corner < len(cells):
            b, weights = cells[corner] // slots, np.zeros(slots)
            weights[cells[corner] % slots] = sign_of(tables, point.x, corner)
        else:
            b = tables.floors.bins[corner - len(cells)]
            weights = _shares_by_cell(tables, shares)[b * slots : (b + 1) * slots]
        first = tables.n_shared + b * locals_
        add_slopes(tables, point, slopes.links, b, weights, normals[i])
        add_local_slopes(tables, point, b, weights, normals[i][first : first + locals_])
    return normals
