"""The likelihood's analytic gradient, and the Jacobian J = ∂ν/∂x of the rates.

With ρ = n/ν, the deviance's first derivative in a bin's rate is the *force* 2·(1 - ρ), and its
second is the *weight* 2ρ/ν. So the gradient is

    Jᵀ·force  +  the penalty's gradient.

A yield is a product, so its derivative through one factor is the yield times ∂ ln(factor). Through
a histosys it is the scale times S + A·bend'(α).

A solver may pass its own estimate of ρ at the minimum, which makes for better steps. That enters
the forces and weights. The gradient always has the true ρ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array, add_at, dot
from pyhf_asymz.likelihood.core import Data, Likelihood, Point


class Slopes(NamedTuple):
    """First derivatives at a point. Each shape follows the batch's axis."""

    gradient: Array  # (parameter,)
    jacobian: Array  # (bin, shared parameter)
    local_jacobian: Array  # (bin, local slot)
    inverse_rates: Array  # (bin,), and 0 where there are no counts
    force: Array  # (bin,)
    weight: Array  # (bin,)
    stiffness: Array  # (parameter,): the penalty's second derivative
    scale: Array  # (bin, slot): the point's, times the corners' multipliers
    yields: Array  # likewise
    row_slopes: Array  # (row, parameter of rows): ∂ ln(factor)
    asymmetry: Array  # (bin, histosys parameter): ∂ν / ∂ bend


def differentiate(
    likelihood: Likelihood,
    data: Data,
    point: Point,
    ratio: Array | None = None,
    multipliers: Array | None = None,
) -> Slopes:
    """`ratio` estimates ρ, by bin, and `multipliers` are by corner. Both default to the point's."""
    layout, batch = likelihood.layout, len(point.x)
    inverse_rates = 1 / np.where(data.counts > 0, point.rates, np.inf)
    actual = data.counts * inverse_rates
    ratio = actual if ratio is None else ratio
    scale, yields = point.scale, point.yields
    if point.levels.size:
        multipliers = point.levels >= 0 if multipliers is None else multipliers
        if multipliers.min() < 1:
            counted = _multipliers_by_cell(likelihood, multipliers)
            scale, yields = scale * counted, yields * counted

    link_slopes = 1 / point.row_factors
    link_slopes[:, : layout.n_norms] *= point.norms[:, 1]
    row_slopes = np.zeros((batch, layout.n_rows, layout.n_scaling))
    row_slopes.reshape(batch, -1)[:, layout.link_position] = link_slopes
    jacobian, asymmetry = slopes_of_sums(
        likelihood, point, row_slopes, yields[:, :, None], scale[:, :, None]
    )
    jacobian = jacobian[:, :, 0]
    local_jacobian = np.einsum("bgs,tbs->tbg", layout.carries, yields) / point.gammas

    gradient, stiffness = likelihood.constraints.derivatives(point.x, data.centres)
    force, weight = 2 - 2 * ratio, 2 * ratio * inverse_rates
    slopes = Slopes(
        gradient,
        jacobian,
        local_jacobian,
        inverse_rates,
        force,
        weight,
        stiffness,
        scale,
        yields,
        row_slopes,
        asymmetry[:, :, 0],
    )
    gradient += from_bins(likelihood, slopes, 2 - 2 * actual)
    return slopes


def _multipliers_by_cell(likelihood: Likelihood, multipliers: Array) -> Array:
    floors = likelihood.floors
    counted = np.ones((len(multipliers), *likelihood.layout.nominal.shape))
    counted.reshape(len(multipliers), -1)[:, floors.cells] = multipliers[:, : len(floors.cells)]
    if floors.bins.size:
        counted[:, floors.bins] *= multipliers[:, len(floors.cells) :, None]
    return counted


def slopes_of_sums(
    likelihood: Likelihood, point: Point, row_slopes: Array, yields: Array, scale: Array
) -> tuple[Array, Array]:
    """The shared parameters' derivatives of several weighted sums over each bin's cells.

    `yields` and `scale` come weighted, by (batch, bin, sum, slot). The second result is the
    part that multiplies the histosys bend.
    """
    layout, tie = likelihood.layout, likelihood.constraints.tie
    batch, bins, sums, slots = yields.shape
    result = np.zeros((batch, bins, sums, layout.n_shared))
    asymmetry = result[..., :0]
    if layout.n_scaling:
        padded = yields.take(layout.padded_bins, 1).reshape(batch, layout.n_segments, -1, slots)
        product = padded @ row_slopes.reshape(batch, layout.n_segments, slots, -1)
        product = product.reshape(batch, -1, sums, layout.n_scaling)
        result[..., : layout.n_scaling] = product.take(layout.padded_position, 1)
    if layout.n_shapes:
        product = scale.swapaxes(0, 1).reshape(bins, -1, slots) @ layout.shapes
        product = product.reshape(bins, batch, sums, -1).swapaxes(0, 1)
        slope, asymmetry = product[..., : layout.n_shapes], product[..., layout.n_shapes :]
        result[..., layout.shaping] += slope + asymmetry * point.bend[:, 1, None, None]
    return result if tie is None else result @ tie.T, asymmetry


def from_bins(likelihood: Likelihood, slopes: Slopes, values: Array) -> Array:
    """Jᵀ·values."""
    shared = (values[:, None] @ slopes.jacobian)[:, 0]
    return likelihood.layout.joined(shared, values[..., None] * slopes.local_jacobian)


def rate_change(likelihood: Likelihood, slopes: Slopes, step: Array) -> Array:
    """J·step."""
    layout = likelihood.layout
    change = (slopes.jacobian @ step[:, : layout.n_shared, None])[..., 0]
    if layout.n_local:
        change += dot(slopes.local_jacobian, layout.local_part(step))
    return change


def own_curvature(likelihood: Likelihood, point: Point, slopes: Slopes) -> Array:
    """The diagonal of Σ force·∇²ν, from each response's own second derivative, before any tie."""
    layout, links, norms = likelihood.layout, likelihood.layout.row_links, point.norms
    if layout.n_norms:
        row_force = layout.sum_by_row(slopes.force[..., None] * slopes.yields)
        forces = row_force.take(links.target[: layout.n_norms], 1) * norms[:, 2]
        forces /= point.row_factors[:, : layout.n_norms]
        curvature = add_at(links.parameter[: layout.n_norms], forces, layout.n_shared)
    else:
        curvature = np.zeros((len(norms), layout.n_shared))
    if layout.n_shapes:
        asymmetry = (slopes.force[:, None] @ slopes.asymmetry)[:, 0]
        curvature[:, layout.shaping] += asymmetry * point.bend[:, 2]
    return curvature
