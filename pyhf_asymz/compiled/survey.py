"""The twin of `Likelihood.survey`.

The innermost loops run over the points, which all take the same path. That lets them use vector
instructions, and is several times quicker than one point after another.
"""

from __future__ import annotations

import math

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.compiled.rates import bends, nonzero, sum_above_floors
from pyhf_asymz.compiled.tables import Fields, plain, tables_of
from pyhf_asymz.compiled.twins import borrowed, entry_point, helper
from pyhf_asymz.likelihood.core import Likelihood, Survey, evaluate

# How many points go side by side: at least, at most, and in multiples of.
_FEWEST, _MOST, _VECTOR = 5, 64, 8


def survey(likelihood: Likelihood, x: Array) -> Survey:
    return Survey(*_survey(tables_of(likelihood), plain(x)))


@entry_point
def _survey(tables: Fields, x: Array) -> tuple[Array, Array, Array]:
    (bins, slots), bin_rows, count = tables.nominal.shape, tables.bin_rows, len(x)
    rates, lowest = np.empty((count, bins)), np.empty(count)
    rows = np.zeros((count, len(tables.row_starts) - 1))
    floors, x = tables.floors, borrowed(x)
    for first in range(0, count, _MOST):
        points = x[first : first + _MOST]
        together = _yields(tables, points if len(points) >= _FEWEST else points[:0])
        for at in range(first, first + len(points)):
            yields = together[at - first] if len(together) else evaluate(tables, x[at]).yields
            floored, levels = sum_above_floors(floors, x[at], yields, bins)
            lowest[at] = np.inf
            for level in levels:
                lowest[at] = min(lowest[at], level)
            for b in range(bins):
                rates[at, b] = floored[b]
                for slot in range(slots):
                    rows[at, bin_rows[b] + slot] += yields[b * slots + slot]
    return rates, lowest, rows


@helper
def _yields(tables: Fields, points: Array) -> Array:
    """By (point, cell), before any floor."""
    nominal, carries, bin_rows = tables.nominal, tables.carries, tables.bin_rows
    starts, parameter, slopes, asymmetries = tables.cell_shapes
    (bins, locals_, slots), size = carries.shape, tables.n_shared
    yields, width = np.empty((len(points), bins * slots)), -(-len(points) // _VECTOR) * _VECTOR
    if not width:
        return yields
    x, bend = np.zeros((points.shape[1], width)), np.zeros((size, width))
    for at in range(len(points)):
        bent = bends(tables, points[at])
        for i in range(len(x)):
            x[i, at] = points[at, i]
        for i in range(size):
            bend[i, at] = bent[0, i]

    rows, total = _row_factors(tables, x, bend), np.empty(width)
    for cell in range(bins * slots):
        b, slot = divmod(cell, slots)
        total.fill(nominal[b, slot])
        for link in range(starts[cell], starts[cell + 1]):
            i, slope, asymmetry = parameter[link], slopes[link], asymmetries[link]
            for at in range(width):
                total[at] += slope * x[i, at] + asymmetry * bend[i, at]
        for g in range(locals_):
            for at in range(width if carries[b, g, slot] else 0):
                total[at] *= nonzero(x[size + b * locals_ + g, at])
        for at in range(len(points)):
            yields[at, cell] = total[at] * rows[bin_rows[b] + slot, at]
    return yields


@helper
def _row_factors(tables: Fields, x: Array, bend: Array) -> Array:
    """By (row, point), from `x` and `bend` by (parameter, point)."""
    c, starts, parameter = tables.factors, tables.row_starts, tables.link_parameter
    rows, exponent = np.full((len(starts) - 1, x.shape[1]), 1.0), np.empty(x.shape[1])
    for row in range(len(rows)):
        exponent.fill(0.0)
        for link in range(starts[row], starts[row + 1]):
            i, (c0, c1, c2, c3, c4, c5, c6, limit, rise, fall, bent) = parameter[link], c[:, link]
            for at in range(len(exponent)):
                a = x[i, at]
                value = c0 + a * (c1 + a * (c2 + a * (c3 + a * (c4 + a * (c5 + a * c6)))))
                value, beyond = nonzero(value + bent * bend[i, at]), abs(a) > limit
                rows[row, at] *= 1.0 if beyond else value
                exponent[at] += a * (rise if a > 0 else fall) if beyond else 0.0
        for at in range(len(exponent)):
            if exponent[at] != 0:
                rows[row, at] *= math.exp(exponent[at])
    return rows
