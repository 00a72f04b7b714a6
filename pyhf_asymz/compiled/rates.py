"""The twins of `likelihood/core.py` and `likelihood/responses.py`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.compiled.tables import Fields
from pyhf_asymz.compiled.twins import helper, record, twin_of
from pyhf_asymz.likelihood import core
from pyhf_asymz.likelihood.core import NO_RATE, ZERO, Data
from pyhf_asymz.likelihood.floors import Floors


@record
class Point(NamedTuple):
    x: Array
    rates: Array
    levels: Array
    scale: Array
    yields: Array
    bend: Array  # by (order, shared parameter)
    at_links: Array  # the value of each row link's parameter


@helper
def _step(code: int, x: float) -> tuple[float, float, float]:
    """As in `likelihood/weights.py`; the codes are those of `tables.BENDS`."""
    if code == 1:
        return 1.0 * (x > 0) - (x < 0), 0.0, 0.0
    if code == 2:
        y = math.pi / 2 * x
        slope = 1 / (1 + y * y)
        return 2 / math.pi * math.atan(y), slope, -math.pi * y * slope * slope
    if code == 4:
        slope = 2 / math.sqrt(math.pi) * math.exp(-x * x)
        return math.erf(x), slope, -2 * x * slope
    rate = 1.0 if code == 3 else 0.5
    value = math.tanh(rate * x)
    slope = rate * (1 - value * value)
    return value, slope, -2 * rate * value * slope


@helper
def bends(tables: Fields, x: Array) -> Array:
    size, code, kappa = tables.n_shared, tables.bend_code, tables.kappa
    bend = np.empty((3, size))
    for i in range(size if code == 0 else 0):
        inner = min(max(x[i], -1.0), 1.0)
        square = inner * inner
        bend[0, i] = ((3 * square - 10) * square + 15) / 8 * inner * x[i]
        bend[1, i] = ((18 * square - 40) * square + 30) / 8 * inner
        bend[2, i] = ((90 * square - 120) * square + 30) / 8
    for i in range(size if code != 0 else 0):
        sign, slope, curvature = _step(code, kappa * x[i])
        bend[0, i] = x[i] * sign
        bend[1, i] = sign + x[i] * kappa * slope
        bend[2, i] = kappa * (2 * slope + x[i] * kappa * curvature)
    return bend


@helper
def _at_links(tables: Fields, x: Array) -> Array:
    """Each row link's parameter value. Gathered apart, it lets the other loops use vectors."""
    parameter = tables.link_parameter
    values = np.empty(len(parameter))
    for link in range(len(parameter)):
        values[link] = x[parameter[link]]
    return values


@helper
def _row_factors(tables: Fields, alpha: Array, bend: Array) -> Array:
    c, starts, parameter = tables.factors, tables.row_starts, tables.link_parameter
    factors, exponents = np.empty(len(alpha)), np.empty(len(alpha))
    for i in range(len(factors)):
        a = alpha[i]
        high = c[3, i] + a * (c[4, i] + a * (c[5, i] + a * c[6, i]))
        value = c[0, i] + a * (c[1, i] + a * (c[2, i] + a * high))
        rise, fall, beyond = c[8, i] * a, c[9, i] * a, abs(a) > c[7, i]
        factors[i] = 1.0 if beyond else value
        exponents[i] = (rise if a > 0 else fall) if beyond else 0.0
    for i in range(len(factors) * tables.has_bent_factors):
        factors[i] += c[10, i] * bend[0, parameter[i]]

    rows = np.empty(len(starts) - 1)
    for row in range(len(rows)):
        product, exponent = 1.0, 0.0
        for i in range(starts[row], starts[row + 1]):
            product *= nonzero(factors[i])
            exponent += exponents[i]
        rows[row] = product * math.exp(exponent) if exponent != 0 else product
    return rows


@helper
def link_factor(c: Array, i: int, a: float, bend: float) -> float:
    """Link i's factor at α = a, from the table of `tables.Fields`."""
    if abs(a) > c[7, i]:
        return math.exp(a * (c[8, i] if a > 0 else c[9, i]))
    high = c[3, i] + a * (c[4, i] + a * (c[5, i] + a * c[6, i]))
    return c[0, i] + a * (c[1, i] + a * (c[2, i] + a * high)) + c[10, i] * bend


@helper
def nonzero(factor: float) -> float:
    return factor if factor != 0 else ZERO


@helper
def floor_signs(floors: Floors, x: Array) -> Array:
    if not len(floors.flipped):
        return floors.fixed_signs
    signs = floors.fixed_signs.copy()
    for i in range(len(floors.flipped)):
        if x[floors.flipping[i]] < 0:
            signs[floors.flipped[i]] *= -1
    return signs


@twin_of(core.evaluate)
def evaluate(tables: Fields, x: Array) -> Point:
    nominal, carries, bin_rows = tables.nominal, tables.carries, tables.bin_rows
    starts, cells, slope, asymmetry = tables.parameter_shapes
    (bins, locals_, slots), size = carries.shape, tables.n_shared
    bend, at_links = bends(tables, x), _at_links(tables, x)
    rows = _row_factors(tables, at_links, bend)

    scale, yields = np.empty(bins * slots), np.zeros(bins * slots)
    for i in range(size):
        alpha, bent = x[i], bend[0, i]
        for link in range(starts[i], starts[i + 1]):
            yields[cells[link]] += slope[link] * alpha + asymmetry[link] * bent
    for b in range(bins):
        for slot in range(slots):
            cell, factor = b * slots + slot, rows[bin_rows[b] + slot]
            for g in range(locals_):
                if carries[b, g, slot]:
                    factor *= nonzero(x[size + b * locals_ + g])
            scale[cell], yields[cell] = factor, (nominal[b, slot] + yields[cell]) * factor

    rates, levels = sum_above_floors(tables.floors, x, yields, bins)
    return Point(x, rates, levels, scale, yields, bend, at_links)


@helper
def sum_above_floors(floors: Floors, x: Array, yields: Array, bins: int) -> tuple[Array, Array]:
    cells, slots, signs = floors.cells, len(yields) // bins, floor_signs(floors, x)
    levels, floored, rates = np.empty(len(cells) + len(floors.bins)), yields.copy(), np.zeros(bins)
    for corner in range(len(cells)):
        levels[corner] = signs[corner] * yields[cells[corner]] - floors.cell_floors[corner]
        if levels[corner] < 0:
            floored[cells[corner]] = floors.cell_floors[corner]
    for b in range(bins):
        total = 0.0
        for cell in range(b * slots, (b + 1) * slots):
            total += floored[cell]
        rates[b] = total
    for i in range(len(floors.bins)):
        levels[len(cells) + i] = rates[floors.bins[i]] - floors.bin_floor
        if levels[len(cells) + i] < 0:
            rates[floors.bins[i]] = floors.bin_floor
    for b in range(bins):
        if abs(rates[b]) < NO_RATE:
            rates[b] = 0.0
    return rates, levels


@helper
def _deviance(count: float, rate: float) -> float:
    excess = rate - count
    u = excess / count
    if count == 0 or u == np.inf:
        return 2 * excess
    if u > -0.999:
        return 2 * count * (u - math.log1p(u))
    return 2 * (excess - count * math.log(rate / count)) if rate > 0 else np.inf


@twin_of(core.objective)
def objective(tables: Fields, data: Data, x: Array, rates: Array) -> float:
    counts, centres, weight = data.counts, data.centres, tables.gaussian_weight
    poisson, tau, total = tables.poisson, tables.tau, 0.0
    for b in range(len(rates)):
        total += _deviance(counts[b], rates[b])
    for i in range(len(x)):
        pull = x[i] - centres[i]
        total += weight[i] * (pull * pull)
    for i in range(len(poisson)):
        total += tau[i] * _deviance(centres[poisson[i]], x[poisson[i]])
    return total if math.isfinite(total) else np.inf
