"""Two quadratic models of the likelihood, each solved at a cost linear in the number of bins.

Gauss-Newton has H = Jᵀ·W·J + D, with the bins' weights W and a diagonal D. A local parameter only
widens its bin, as a Gaussian uncertainty would, so it drops out if 1/W grows by J²/D. Where the
bins are fewer than the shared parameters, Woodbury's identity leaves a matrix of (bin, bin):

    H⁻¹ = D⁻¹ - D⁻¹·Jᵀ·(W⁻¹ + J·D⁻¹·Jᵀ)⁻¹·J·D⁻¹.

Newton has the exact Hessian. Its local block L is block diagonal, so with the shared block S and
the cross terms C only the Schur complement S - Cᵀ·L⁻¹·C is a dense matrix.

`quadratic` makes a model, `factorise` prepares it for a set of free parameters, and `answer` gives
H⁻¹ times a vector. Every shape below follows the batch's axis.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array, diagonal, dot
from pyhf_asymz.likelihood.core import Likelihood, Point
from pyhf_asymz.likelihood.derivatives import Slopes, from_bins, own_curvature, rate_change
from pyhf_asymz.likelihood.hessian import Hessian, hessian
from pyhf_asymz.minimiser.linear import FLAT, holding, made_definite, solve

# Woodbury's identity divides by the diagonal, so a free factor needs a little of its own.
FLAT_IN_BIN_SPACE = 1e-8
# Keeps a parameter with no effect still, though a factor of 0 leaves it a slope of 1e-120.
LEAST = 1e-80
# With only empty bins to hold it, a free factor has no curvature. It may move this many units.
LONGEST_FREE_FALL = 100.0
# A curved response may cancel this much of its constraint in the Gauss-Newton model.
SOFTEST = 0.8
# Across a corner that holds a fit, the curvature may be negative. This much hides that.
CORNER_STIFFNESS = 30.0


class GaussNewton(NamedTuple):
    """Jᵀ·W·J plus a diagonal: always convex, and cheap where bins are fewer than parameters."""

    diagonal: Array  # (parameter,)


class Newton(NamedTuple):
    """The exact Hessian. `metric` is the unit in which it is shifted if it is indefinite."""

    hessian: Hessian
    metric: Array  # (parameter,)


class Factors(NamedTuple):
    """A model with its local parameters eliminated, which leaves `matrix` to be solved."""

    free: Array  # (parameter,)
    matrix: Array  # (shared, shared), or (bin, bin) after Woodbury's identity
    shift: Array  # that an indefinite Hessian needed
    local: Array  # Gauss-Newton: D⁻¹ by parameter. Newton: L by (bin, local, local).
    link: Array  # Gauss-Newton: the widened W by bin. Newton: L⁻¹·C by (bin, local, shared).


def quadratic(
    likelihood: Likelihood,
    point: Point,
    slopes: Slopes,
    damping: Array,
    normals: Array,
    exact: bool,
) -> GaussNewton | Newton:
    """The model, with a Levenberg-Marquardt `damping`. `normals` are those of the held corners."""
    layout, constraints = likelihood.layout, likelihood.constraints
    shared, unit = slice(layout.n_shared), 1 + np.abs(point.x)
    # Each parameter's curvature from its constraint, and from the bins.
    own = slopes.stiffness
    if constraints.precision is not None:
        own = own.copy()
        own[:, shared] += 2 * np.diag(constraints.precision)
    from_shared = (slopes.weight[:, None] @ slopes.jacobian**2)[:, 0]
    of_bins = layout.joined(from_shared, slopes.weight[..., None] * slopes.local_jacobian**2)
    # What is added to the diagonal, to keep every step finite.
    needed = np.abs(slopes.gradient) / (LONGEST_FREE_FALL * unit)
    padding = np.maximum(needed - of_bins - own, 0) + LEAST
    if np.count_nonzero(damping):
        padding += damping[:, None] / unit**2

    if exact:
        blocks, scale = hessian(likelihood, point, slopes), own + of_bins
        padding += FLAT * scale
        diagonal(blocks.shared)[...] += padding[:, shared]
        diagonal(blocks.local)[...] += layout.local_part(padding)
        metric = np.maximum(own, 1 / unit**2) + FLAT_IN_BIN_SPACE * scale
        if normals.size:
            across = normals[..., shared]
            lengths = (normals**2 / metric[:, None]).sum(2, keepdims=True) + LEAST
            blocks.shared[...] += across.swapaxes(1, 2) @ (CORNER_STIFFNESS / lengths * across)
        return Newton(blocks, metric)

    entries = np.maximum(slopes.stiffness, FLAT_IN_BIN_SPACE * of_bins) + padding
    if not likelihood.linear and np.count_nonzero(slopes.force):
        curvature = own_curvature(likelihood, point, slopes)
        if constraints.tie is not None:
            curvature = curvature @ (constraints.tie**2).T
        entries[:, shared] += np.maximum(curvature, -SOFTEST * slopes.stiffness[:, shared])
    return GaussNewton(entries)


def times(
    likelihood: Likelihood, slopes: Slopes, model: GaussNewton | Newton, step: Array
) -> Array:
    """The model's Hessian times a step."""
    layout, precision = likelihood.layout, likelihood.constraints.precision
    shared = step[:, : layout.n_shared]
    if isinstance(model, Newton):
        blocks, local = model.hessian, layout.local_part(step)
        return layout.joined(
            np.einsum("tij,tj->ti", blocks.shared, shared)
            + np.einsum("tbgi,tbg->ti", blocks.cross, local),
            np.einsum("tbgi,ti->tbg", blocks.cross, shared)
            + np.einsum("tbgh,tbh->tbg", blocks.local, local),
        )
    product = from_bins(likelihood, slopes, slopes.weight * rate_change(likelihood, slopes, step))
    product += model.diagonal * step
    if precision is not None:
        product[:, : layout.n_shared] += 2 * shared @ precision
    return product


def _in_bin_space(likelihood: Likelihood) -> bool:
    layout = likelihood.layout
    return layout.n_bins < layout.n_shared and likelihood.constraints.precision is None


def factorise(
    likelihood: Likelihood, slopes: Slopes, model: GaussNewton | Newton, free: Array
) -> Factors:
    """Prepare the model's solution over the free parameters."""
    layout, precision = likelihood.layout, likelihood.constraints.precision
    shared = slice(layout.n_shared)
    if isinstance(model, Newton):
        return _factorise_exact(likelihood, model, free)
    inverse, weight = free / model.diagonal, slopes.weight
    if layout.n_local:
        # Local parameters shift their bin and widen it, and so drop out.
        weight = weight / (1 + weight * dot(layout.local_part(inverse), slopes.local_jacobian**2))
    whitened = np.sqrt(weight)[..., None] * slopes.jacobian
    if _in_bin_space(likelihood):
        # Woodbury's identity moves the solve to the space of the bins.
        matrix = (whitened * inverse[:, None, shared]) @ whitened.swapaxes(1, 2)
        diagonal(matrix)[...] += 1
    else:
        matrix = whitened.swapaxes(1, 2) @ whitened
        if precision is not None:
            matrix += 2 * precision
        diagonal(matrix)[...] += model.diagonal[:, shared]
        matrix = holding(matrix, free[:, shared])
    return Factors(free, matrix, np.zeros(len(free)), inverse, weight)


def _factorise_exact(likelihood: Likelihood, model: Newton, free: Array) -> Factors:
    """Eliminate each bin's block, which leaves the Schur complement."""
    layout, blocks = likelihood.layout, model.hessian
    shared, flat = slice(layout.n_shared), (len(free), layout.size - layout.n_shared, -1)
    matrix, local, link = blocks.shared, blocks.local, blocks.cross
    local_shift = np.zeros(len(free))
    if layout.n_local:
        local_free = layout.local_part(free)
        local, shifts = made_definite(holding(local, local_free), layout.local_part(model.metric))
        link, local_shift = solve(local, link * local_free[..., None]), shifts.max(1)
        if layout.n_shared:
            matrix = matrix - blocks.cross.reshape(flat).swapaxes(1, 2) @ link.reshape(flat)
    matrix, shift = made_definite(holding(matrix, free[:, shared]), model.metric[:, shared])
    return Factors(free, matrix, np.maximum(shift, local_shift), local, link)


def answers(
    likelihood: Likelihood,
    slopes: Slopes,
    model: GaussNewton | Newton,
    factors: Factors,
    forces: Array,
) -> Array:
    """H⁻¹ times `forces` by (batch, force, parameter), over the free parameters."""
    layout, size = likelihood.layout, likelihood.layout.n_shared
    forces = (forces * factors.free[:, None]).swapaxes(1, 2)
    batch, _, count = forces.shape
    shared, free = forces[:, :size], factors.free[:, :size, None]
    local = forces[:, size:].reshape(batch, layout.n_bins, layout.n_local, count)
    if isinstance(model, Newton):
        link = factors.link.reshape(batch, layout.size - size, size)
        shared = solve(factors.matrix, (shared - link.swapaxes(1, 2) @ forces[:, size:]) * free)
        local = solve(factors.local, local).reshape(batch, -1, count) - link @ shared
        return np.concatenate([shared, local], 1).swapaxes(1, 2)

    jacobian, weight = slopes.jacobian, factors.link[..., None]
    if layout.n_local:
        inverse = layout.local_part(factors.local)[..., None]
        slope = slopes.local_jacobian[..., None]
        shift = (slope * inverse * local).sum(2)
        shared = shared - jacobian.swapaxes(1, 2) @ (weight * shift)
    shared = shared_answers(likelihood, slopes, factors, shared)
    if layout.n_local:
        local = inverse * (local - slope * (weight * (jacobian @ shared + shift))[:, :, None])
        shared = np.concatenate([shared, local.reshape(batch, -1, count)], 1)
    return shared.swapaxes(1, 2)


def shared_answers(
    likelihood: Likelihood, slopes: Slopes, factors: Factors, forces: Array
) -> Array:
    """Gauss-Newton's answers to forces on the shared parameters, by (batch, parameter, force)."""
    shared, jacobian = slice(likelihood.layout.n_shared), slopes.jacobian
    if not _in_bin_space(likelihood):
        return solve(factors.matrix, forces * factors.free[:, shared, None])
    root, variance = np.sqrt(factors.link)[..., None], factors.local[:, shared, None]
    reaction = root * solve(factors.matrix, root * (jacobian @ (variance * forces)))
    return variance * (forces - jacobian.swapaxes(1, 2) @ reaction)


def answer(
    likelihood: Likelihood,
    slopes: Slopes,
    model: GaussNewton | Newton,
    factors: Factors,
    force: Array,
) -> Array:
    """H⁻¹ times one force."""
    return answers(likelihood, slopes, model, factors, force[:, None])[:, 0]
