"""The twins of `search/estimates.py`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.compiled.factors import answer_cheaply, factorise_cheaply
from pyhf_asymz.compiled.linear import substitute
from pyhf_asymz.compiled.quadratic import scales, softened
from pyhf_asymz.compiled.rates import bends, link_factor
from pyhf_asymz.compiled.tables import Fields, plain, tables_of
from pyhf_asymz.compiled.twins import entry_point, helper
from pyhf_asymz.likelihood.core import Data, Likelihood, evaluate
from pyhf_asymz.likelihood.derivatives import differentiate, rate_change
from pyhf_asymz.minimiser.batch import combine
from pyhf_asymz.minimiser.state import Response


def linear_response(likelihood: Likelihood, data: Data, x: Array, free: Array) -> Response:
    own = Data(plain(data.counts[0]), plain(data.centres[0]))
    return Response(*_linear_response(tables_of(likelihood), own, plain(x), free))


@entry_point
def _linear_response(tables: Fields, data: Data, x: Array, free: Array) -> Any:
    point, (bins, slots), size = evaluate(tables, x), tables.nominal.shape, tables.n_shared
    ratio, shares = np.empty(bins), np.empty(len(point.levels))
    for b in range(bins):
        ratio[b] = data.counts[b] / point.rates[b] if data.counts[b] > 0 else 0.0
    for corner in range(len(shares)):
        shares[corner] = point.levels[corner] >= 0
    slopes = differentiate(tables, data, point, ratio, shares)
    diagonal = softened(tables, point, slopes, *scales(tables, point, slopes, 0.0))
    factors = factorise_cheaply(slopes, diagonal, free)
    drift = answer_cheaply(slopes, factors, slopes.gradient)
    for i in range(len(drift)):
        drift[i] = -drift[i]
    force, pushes = rate_change(tables, slopes, drift), np.empty(bins)
    for b in range(bins):
        force[b] = slopes.force[b] + slopes.weight[b] * force[b]
        pushes[b] = slopes.force[b]
    penalty_slope = combine(pushes, slopes.jacobian)
    for i in range(size):
        penalty_slope[i] = slopes.gradient[i] - penalty_slope[i] + slopes.stiffness[i] * drift[i]

    bare, scale, yields = np.empty((bins, slots)), np.empty((bins, slots)), np.empty((bins, slots))
    for b in range(bins):
        for slot in range(slots):
            cell = b * slots + slot
            bare[b, slot], counted = point.scale[cell], slopes.counted[cell]
            scale[b, slot], yields[b, slot] = counted * bare[b, slot], counted * point.yields[cell]
    answers = _answers_to_rates(slopes.jacobian, factors.weight, factors.inverse, factors.root)
    state = x, point.rates, point.levels, bare, scale, yields
    return state + (slopes.jacobian, factors.weight, answers, drift, force, penalty_slope)  # noqa: RUF005


@helper
def _answers_to_rates(jacobian: Array, weight: Array, inverse: Array, root: Array) -> Array:
    bins, size = jacobian.shape
    answers, vector = np.empty((bins, size)), np.empty(len(root))
    for b in range(bins):
        for i in range(len(root)):
            in_bins = math.sqrt(weight[b]) * (i == b)
            vector[i] = in_bins if bins < size else weight[b] * jacobian[b, i] * (inverse[i] > 0)
        substitute(root, vector)
        for other in range(bins if bins < size else 0):
            vector[other] *= math.sqrt(weight[other])
        solved = combine(vector, jacobian) if bins < size else vector
        for i in range(size):
            answers[b, i] = -solved[i] * (inverse[i] if bins < size else 1.0)
    return answers


@helper
def _row_sums(tables: Fields, scale: Array, yields: Array, weights: Array) -> tuple[Array, Array]:
    """With a weight per bin: each row's yield, and its S and A by (row, parameter)."""
    starts, parameter, slope, asymmetry = tables.cell_shapes
    (bins, slots), bin_rows = scale.shape, tables.bin_rows
    totals = np.zeros(len(tables.row_starts) - 1)
    shapes = np.zeros((len(totals), tables.n_shared, 2))
    for b in range(bins):
        for slot in range(slots if weights[b] != 0 else 0):
            cell, row, weight = b * slots + slot, bin_rows[b] + slot, weights[b] * scale[b, slot]
            totals[row] += weights[b] * yields[b, slot]
            for i in range(starts[cell], starts[cell + 1]):
                shapes[row, parameter[i], 0] += weight * slope[i]
                shapes[row, parameter[i], 1] += weight * asymmetry[i]
    return totals, shapes


def pull_balances(likelihood: Likelihood, at: Response, targets: Array, n_own: int) -> Array:
    arrays = at.x, at.scale, at.yields, at.force, at.penalty_slope
    return _pull_balances(tables_of(likelihood), *arrays, targets)


@entry_point
def _pull_balances(
    tables: Fields, x: Array, scale: Array, yields: Array, force: Array, penalty: Array, to: Array
) -> Array:
    c, starts, parameter, alpha = (
        tables.factors,
        tables.row_starts,
        tables.link_parameter,
        tables.alpha,
    )
    (count, size), now = to.shape, bends(tables, x)
    totals, shapes = _row_sums(tables, scale, yields, force)
    summed = np.zeros((size, 2))
    for row in range(len(totals)):
        for i in range(size):
            summed[i, 0] += shapes[row, i, 0]
            summed[i, 1] += shapes[row, i, 1]
    # The targets lie side by side, in whole vectors.
    there, bend, balance = np.zeros((3, size, -(-count // 8) * 8))
    for t in range(count):
        bent = bends(tables, to[t])
        for i in range(size):
            there[i, t], bend[i, t], step = to[t, i], bent[0, i], to[t, i] - x[i]
            balance[i, t] = step * (summed[i, 0] + penalty[i] + step)
            balance[i, t] += (bent[0, i] - now[0, i]) * summed[i, 1]

    for row in range(len(totals)):
        for link in range(starts[row], starts[row + 1]):
            i, (c0, c1, c2, c3, c4, c5, c6, limit, rise, fall, c10) = parameter[link], c[:, link]
            present = link_factor(c, link, x[i], now[0, i])
            inverse = 1 / present if present != 0 else 0.0
            slope, asymmetry = shapes[row, i, 0], shapes[row, i, 1]
            offset = totals[row] - x[i] * slope - now[0, i] * asymmetry
            for t in range(there.shape[1] if alpha[i] else 0):
                a = there[i, t]
                inside = c0 + a * (c1 + a * (c2 + a * (c3 + a * (c4 + a * (c5 + a * c6)))))
                outside = _exp(a * (rise if a > 0 else fall))
                factor = outside if abs(a) > limit else inside + c10 * bend[i, t]
                pushed = offset + a * slope + bend[i, t] * asymmetry
                balance[i, t] += pushed * (factor * inverse - 1)
    return balance[:, :count].T


@helper
def _exp(z: float) -> float:
    """Right to 1e-12 for |z| up to 30. Unlike `math.exp`, it can use vector instructions."""
    z = max(z, -250.0) / 256
    value = 1 / 24 + z * (1 / 120 + z * (1 / 720 + z * (1 / 5040 + z * (1 / 40320 + z / 362880))))
    value = 1 + z * (1 + z * (1 / 2 + z * (1 / 6 + z * value)))
    for _ in range(8):
        value *= value
    return value


def steepest_lines(
    likelihood: Likelihood, at: Response, alpha: Array, weights: Array, rows: Array, sign: int
) -> tuple[Array, Array, Array]:
    return _steepest_lines(
        tables_of(likelihood), at.x, at.scale, at.yields, alpha, weights, rows, sign
    )


@entry_point
def _steepest_lines(
    tables: Fields,
    x: Array,
    scale: Array,
    yields: Array,
    alpha: Array,
    weights: Array,
    rows: Array,
    sign: int,
) -> tuple[Array, Array, Array]:
    size, (worth, shapes) = tables.n_shared, _row_sums(tables, scale, yields, weights)
    now, at_ends = bends(tables, x), bends(tables, np.full(size, 1.0))  # the bend is even
    # By (end, parameter), for the way to α = -1 and to α = 1.
    per_unit, steps, bent, log_ratios = np.empty((4, 2, size))
    for end in range(2):
        for i in range(size):
            per_unit[end, i] = alpha[i] / max(abs(2 * end - 1 - x[i]), 0.5)
            steps[end, i] = (2 * end - 1 - x[i]) * per_unit[end, i]
            bent[end, i] = (at_ends[0, i] - now[0, i]) * per_unit[end, i]

    directions, shifts, logs = np.zeros((len(rows), size)), np.zeros(len(rows)), np.zeros(len(rows))
    for at, row in enumerate(rows):
        _set_log_ratios(log_ratios, tables, row, x, now, at_ends)
        length, inverse = 0.0, 1 / worth[row]
        for i in range(size):
            slope, asymmetry = shapes[row, i, 0] * inverse, shapes[row, i, 1] * inverse
            if slope == 0 and asymmetry == 0 and log_ratios[0, i] == 0 and log_ratios[1, i] == 0:
                continue
            best = best_shift = best_log = 0.0
            for end in range(2):
                shift = steps[end, i] * slope + bent[end, i] * asymmetry
                log = log_ratios[end, i] * per_unit[end, i]
                benefit = log + (math.log1p(abs(shift)) if sign * shift > 0 else sign * shift)
                if benefit >= best:
                    best, best_shift, best_log = benefit, shift, log
                    directions[at, i] = benefit * (2 * end - 1)
            shifts[at], logs[at] = shifts[at] + best * best_shift, logs[at] + best * best_log
            length += best * best
        inverse = 1 / (math.sqrt(length) + 1e-300)
        shifts[at], logs[at] = shifts[at] * inverse, logs[at] * inverse
        for i in range(size):
            directions[at, i] *= inverse
    return directions, shifts, logs


@helper
def _set_log_ratios(
    logs: Array, tables: Fields, row: int, x: Array, now: Array, at_ends: Array
) -> None:
    """How much each normsys of a row grows on its way to either end, as a logarithm."""
    c, starts, parameter = tables.factors, tables.row_starts, tables.link_parameter
    alpha, exponential, least = tables.alpha, not tables.has_bent_factors, math.log(1e-3)
    logs[:] = 0.0
    for link in range(starts[row], starts[row + 1]):
        i = parameter[link]
        present = link_factor(c, link, x[i], now[0, i])
        if exponential and alpha[i] and present > 0:
            here = math.log(present)
            logs[0, i], logs[1, i] = max(-c[9, link] - here, least), max(c[8, link] - here, least)
            continue
        for end in range(2 if alpha[i] else 0):
            there = link_factor(c, link, 2.0 * end - 1, at_ends[0, i])
            logs[end, i] = math.log(max(there / present, 1e-3)) if present != 0 else least
