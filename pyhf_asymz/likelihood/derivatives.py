"""The likelihood's analytic gradient and Hessian.

With ν the rates, J their Jacobian and ρ = n/ν, the Hessian is

    Jᵀ·diag(2ρ/ν)·J  +  Σ_bins 2(1 - ρ)·∇²ν  +  the constraints' curvature.

A solver may pass its own estimate of ρ at the minimum, which makes for better steps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array, add_at, dot
from pyhf_asymz.likelihood.core import Data, Likelihood, Point


class Hessian(NamedTuple):
    """The blocks that are not zero: local parameters of different bins never meet."""

    shared: Array  # (batch, shared, shared)
    cross: Array  # (batch, bin, local, shared)
    local: Array  # (batch, bin, local, local)


def diagonal(matrices: Array) -> Array:
    """A writable view of the diagonals."""
    return np.einsum("...ii->...i", matrices)


class Derivatives:
    """The gradient and the Jacobian at a point, and on request the second derivatives."""

    def __init__(
        self, likelihood: Likelihood, point: Point, data: Data, ratio: Array | None = None
    ) -> None:
        self.likelihood, self.point = likelihood, point
        self.layout = layout = likelihood.layout
        self.tie = likelihood.constraints.tie
        batch = len(point.x)

        self.has_empty_bins = np.count_nonzero(data.counts) < data.counts.size
        rates = (
            np.where(data.counts > 0, point.rates, np.inf) if self.has_empty_bins else point.rates
        )
        self.inverse_rates = 1 / rates
        self.actual_ratio = data.counts * self.inverse_rates
        self.ratio = self.actual_ratio if ratio is None else ratio
        self.force = 2 - 2 * self.ratio
        self.weight = 2 * self.ratio * self.inverse_rates
        if likelihood.rounding and layout.clip_bin is not None:
            self.weight += np.maximum(self.force, 0) * point.bin_stiffness

        # ∂ ln(row factor) / ∂ parameter
        self._link_slopes = 1 / point.row_factors
        self._link_curvatures = self._link_slopes[:, : layout.n_norms] * point.norms[:, 2]
        self._link_slopes[:, : layout.n_norms] *= point.norms[:, 1]
        slopes = np.zeros((batch, layout.n_rows * layout.n_scaling))
        slopes[:, layout.link_position] = self._link_slopes
        self._slopes = slopes.reshape(batch, layout.n_rows, layout.n_scaling)

        jacobian, self._asymmetry = self._differentiate(
            point.yields[:, :, None], point.scale[:, :, None]
        )
        self.jacobian = jacobian[:, :, 0]
        self._local_slopes = layout.carries / point.gammas[..., None]
        self.local_jacobian = (self._local_slopes @ point.yields[..., None])[..., 0]

        gradient, self.stiffness = likelihood.constraints.derivatives(point.x, data.centres)
        self.gradient = gradient + self.from_bins(2 - 2 * self.actual_ratio)

    def from_bins(self, values: Array) -> Array:
        """Jᵀ·values."""
        shared = (values[:, None] @ self.jacobian)[:, 0]
        return self.layout.joined(shared, values[..., None] * self.local_jacobian)

    def rate_change(self, step: Array) -> Array:
        """J·step."""
        shared = (self.jacobian @ step[:, : self.layout.n_shared, None])[..., 0]
        return shared + dot(self.local_jacobian, self.layout.local_part(step))

    def _differentiate(self, yields: Array, scale: Array) -> tuple[Array, Array]:
        """The shared parameters' derivatives of several weighted sums over each bin's cells.

        `yields` and `scale` come weighted, by (batch, bin, sum, slot). The second result is
        the part that multiplies the histosys bend.
        """
        layout = self.layout
        batch, bins, sums, slots = yields.shape
        result = np.zeros((batch, bins, sums, layout.n_shared))
        asymmetry = result[..., :0]
        if layout.n_scaling:
            padded = yields.take(layout.padded_bins, 1).reshape(batch, layout.n_segments, -1, slots)
            product = padded @ self._slopes.reshape(batch, layout.n_segments, slots, -1)
            product = product.reshape(batch, -1, sums, layout.n_scaling)
            result[..., : layout.n_scaling] = product.take(layout.padded_position, 1)
        if layout.n_shapes:
            product = scale.swapaxes(0, 1).reshape(bins, -1, slots) @ layout.shapes
            product = product.reshape(bins, batch, sums, -1).swapaxes(0, 1)
            slope, asymmetry = product[..., : layout.n_shapes], product[..., layout.n_shapes :]
            result[..., layout.shaping] += slope + asymmetry * self.point.bend[:, 1, None, None]
        return result if self.tie is None else result @ self.tie.T, asymmetry

    def own_curvature(self) -> Array:
        """The diagonal of Σ force·∇²ν, from each response's own second derivative."""
        curvature = self._untied_curvature(self._row_force())
        return curvature if self.tie is None else curvature @ (self.tie**2).T

    def _row_force(self) -> Array:
        return self.layout.sum_by_row(self.force[..., None] * self.point.yields)

    def _untied_curvature(self, row_force: Array) -> Array:
        layout, links = self.layout, self.layout.row_links
        forces = row_force.take(links.target[: layout.n_norms], 1) * self._link_curvatures
        curvature = add_at(links.parameter[: layout.n_norms], forces, layout.n_shared)
        if layout.n_shapes:
            asymmetry = (self.force[:, None] @ self._asymmetry[:, :, 0])[:, 0]
            curvature[:, layout.shaping] += asymmetry * self.point.bend[:, 2]
        return curvature

    def _shared_curvature(self) -> Array:
        """Σ force·∇²ν among the shared parameters."""
        layout, links, batch = self.layout, self.layout.shape_links, len(self.force)
        row_force = self._row_force()
        own = self._untied_curvature(row_force)
        partners = np.zeros((batch, layout.n_rows, layout.n_shared))
        if layout.n_shapes:
            cells = (self.force[..., None] * self.point.scale).reshape(batch, -1)
            slope = links.data[0] + links.data[1] * self.point.bend[:, 1].take(links.parameter, 1)
            slope *= cells.take(links.target, 1)
            partners = add_at(layout.shape_position, slope, partners[0].size)
            partners = partners.reshape(batch, layout.n_rows, layout.n_shared)
            both = slice(layout.shaping.start, layout.n_scaling)
            own[:, both] += 2 * np.einsum(
                "trk,trk->tk", self._slopes[..., both], partners[..., both]
            )
        partners[..., : layout.n_scaling] += row_force[..., None] / 2 * self._slopes

        half = self._slopes.swapaxes(1, 2) @ partners
        matrix = np.zeros((batch, layout.n_shared, layout.n_shared))
        matrix[:, : layout.n_scaling] = half
        matrix[:, :, : layout.n_scaling] += half.swapaxes(1, 2)
        # A factor does not multiply itself.
        diagonal(matrix)[...] = own
        return matrix if self.tie is None else self.tie @ matrix @ self.tie.T

    def hessian(self) -> Hessian:
        """All second derivatives."""
        layout, point, constraints = self.layout, self.point, self.likelihood.constraints
        weighted = self.weight[..., None] * self.jacobian
        shared = self.jacobian.swapaxes(1, 2) @ weighted
        cross = self.local_jacobian[..., None] * weighted[:, :, None]
        local = self.local_jacobian[..., None] * self.local_jacobian[:, :, None]
        local *= self.weight[..., None, None]

        if not self.likelihood.linear:
            shared += self._shared_curvature()
        if not self.likelihood.linear and layout.n_local:
            forces = self.force[..., None, None] * self._local_slopes
            yields = forces * point.yields[:, :, None]
            cross += self._differentiate(yields, forces * point.scale[:, :, None])[0]
            if layout.n_local > 1:
                pairs = yields @ self._local_slopes.swapaxes(2, 3)
                diagonal(pairs)[...] = 0
                local += pairs
        if self.likelihood.rounding and layout.floors is not None:
            self._add_rounded_corners(Hessian(shared, cross, local))

        diagonal(shared)[...] += self.stiffness[:, : layout.n_shared]
        diagonal(local)[...] += layout.local_part(self.stiffness)
        if constraints.precision is not None:
            shared += 2 * constraints.precision
        return Hessian(shared, cross, local)

    def _add_rounded_corners(self, hessian: Hessian) -> None:
        """The curvature of rounded sample clips, which acts on each cell's own gradient."""
        point, each = self.point, np.eye(self.layout.n_slots)
        cells, _ = self._differentiate(
            each * point.yields[:, :, None], each * point.scale[:, :, None]
        )
        local = self._local_slopes * point.yields[:, :, None]
        weight = self.force[..., None] * point.cell_stiffness
        weighted = weight[..., None] * cells
        hessian.shared[...] += (cells.swapaxes(2, 3) @ weighted).sum(1)
        hessian.cross[...] += local @ weighted
        hessian.local[...] += (local * weight[:, :, None]) @ local.swapaxes(2, 3)
