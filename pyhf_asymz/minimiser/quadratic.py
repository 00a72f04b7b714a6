"""Two quadratic models of the likelihood, each solved at a cost linear in the number of bins."""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, dot
from pyhf_asymz.likelihood.derivatives import Derivatives, diagonal
from pyhf_asymz.minimiser.linear import FLAT, Definite, holding, solve

# Woodbury's identity divides by the diagonal, so a free factor needs a little of its own.
_FLAT_IN_BIN_SPACE = 1e-8
# Keeps a parameter with no effect still, though a factor of 0 leaves it a slope of 1e-120.
_LEAST = 1e-80


def _padding(at: Derivatives, curvature: Array) -> tuple[Array, Array | float]:
    """The curvature that the bins give each parameter, and what it lacks for a finite step."""
    shared = (at.weight[:, None] @ at.jacobian**2)[:, 0]
    from_bins = at.layout.joined(shared, at.weight[..., None] * at.local_jacobian**2)
    if not at.has_empty_bins:
        return from_bins, _LEAST
    # With only empty bins to hold it, a free factor has a slope but no curvature at all.
    needed = np.abs(at.gradient) / (100 * (1 + np.abs(at.point.x)))
    return from_bins, np.maximum(needed - from_bins - curvature, 0) + _LEAST


def _constraint_curvature(at: Derivatives) -> Array:
    precision = at.likelihood.constraints.precision
    if precision is None:
        return at.stiffness
    curvature = at.stiffness.copy()
    curvature[:, : len(precision)] += 2 * np.diag(precision)
    return curvature


class GaussNewton:
    """Jᵀ·W·J plus a diagonal: always convex, and cheap where bins are fewer than parameters."""

    def __init__(self, at: Derivatives, damping: Array | float = 0.0) -> None:
        self.at, self.layout = at, at.layout
        self.precision = at.likelihood.constraints.precision
        own = _constraint_curvature(at)
        from_bins, padding = _padding(at, own)
        self.diagonal = np.maximum(at.stiffness + damping, _FLAT_IN_BIN_SPACE * from_bins) + padding
        if not at.likelihood.linear and np.count_nonzero(at.force):
            shared = slice(self.layout.n_shared)
            # A curved response may soften its constraint, but not cancel it.
            softest = -0.8 * own[:, shared] if self.precision is None else 0
            self.diagonal[:, shared] += np.maximum(at.own_curvature(), softest)

    def times(self, step: Array) -> Array:
        """The model's Hessian times a step."""
        at = self.at
        product = at.from_bins(at.weight * at.rate_change(step)) + self.diagonal * step
        if self.precision is not None:
            product[:, : len(self.precision)] += 2 * step[:, : len(self.precision)] @ self.precision
        return product

    def step(self, gradient: Array, free: Array) -> Array:
        """The model's minimum over the free parameters."""
        at, layout = self.at, self.layout
        inverse = free / self.diagonal
        shared, weight = gradient[:, : layout.n_shared], at.weight
        if not layout.n_local:
            return -self._solve_shared(shared[..., None], weight, inverse)[..., 0]

        # Local parameters shift their bin and widen it, and so drop out.
        reach = layout.local_part(inverse) * at.local_jacobian
        weight = weight / (1 + weight * dot(reach, at.local_jacobian))
        shift = dot(reach, layout.local_part(gradient))
        shared = shared - ((weight * shift)[:, None] @ at.jacobian)[:, 0]
        step = -self._solve_shared(shared[..., None], weight, inverse[:, : layout.n_shared])
        force = weight * ((at.jacobian @ step)[..., 0] - shift)
        local = -layout.local_part(inverse * gradient) - reach * force[..., None]
        return layout.joined(step[..., 0], local)

    def compliance(self, free: Array) -> tuple[Array, Array]:
        """For one fit: each bin's weight once its local parameters adapt, and the matrix that
        takes a change of the rates to the shared parameters' answer, by (parameter, bin)."""
        at, layout = self.at, self.layout
        inverse = free[None] / self.diagonal
        widening = (layout.local_part(inverse) * at.local_jacobian**2).sum(2)
        weight = at.weight / (1 + at.weight * widening)
        forces = (weight[..., None] * at.jacobian).swapaxes(1, 2)
        return weight[0], -self._solve_shared(forces, weight, inverse[:, : layout.n_shared])[0]

    def _solve_shared(self, vectors: Array, weight: Array, inverse: Array) -> Array:
        layout = self.layout
        if not layout.n_shared:
            return vectors
        whitened = np.sqrt(weight)[..., None] * self.at.jacobian
        if layout.n_bins < layout.n_shared and self.precision is None:
            # Woodbury's identity moves the solve to the space of the bins.
            spread = whitened * inverse[:, None]
            matrix = spread @ whitened.swapaxes(1, 2)
            diagonal(matrix)[...] += 1
            reaction = spread.swapaxes(1, 2) @ solve(matrix, spread @ vectors)
            return inverse[..., None] * vectors - reaction
        matrix = whitened.swapaxes(1, 2) @ whitened
        if self.precision is not None:
            matrix += 2 * self.precision
        diagonal(matrix)[...] += self.diagonal[:, : layout.n_shared]
        free = inverse > 0
        return solve(holding(matrix, free), vectors * free[..., None])


class Newton:
    """The exact Hessian. After a solve, `escape` is a direction of negative curvature, or 0."""

    def __init__(self, at: Derivatives, damping: Array | float = 0.0) -> None:
        self.layout = layout = at.layout
        self.hessian = at.hessian()
        own = _constraint_curvature(at)
        from_bins, padding = _padding(at, own)
        self.scale = own + from_bins + padding
        padding = padding + FLAT * self.scale + damping
        diagonal(self.hessian.shared)[...] += padding[:, : layout.n_shared]
        diagonal(self.hessian.local)[...] += layout.local_part(padding)
        self.escape = np.zeros_like(own)

    def times(self, step: Array) -> Array:
        """The Hessian times a step."""
        hessian, layout = self.hessian, self.layout
        shared, local = step[:, : layout.n_shared], layout.local_part(step)
        return layout.joined(
            np.einsum("tij,tj->ti", hessian.shared, shared)
            + np.einsum("tbgi,tbg->ti", hessian.cross, local),
            np.einsum("tbgi,ti->tbg", hessian.cross, shared)
            + np.einsum("tbgh,tbh->tbg", hessian.local, local),
        )

    def step(self, gradient: Array, free: Array) -> Array:
        """Newton's step over the free parameters, with negative curvatures made positive."""
        hessian, layout = self.hessian, self.layout
        batch, size = len(gradient), layout.n_shared
        gradient, scale = gradient * free, np.where(free, self.scale, 1.0)
        matrix, vector = hessian.shared, gradient[:, :size, None]
        if not layout.n_local:
            shared = Definite(holding(matrix, free), scale)
            self.escape = shared.escape
            return -shared.solve(vector)[..., 0] * free

        # Eliminate each bin's block, which leaves the Schur complement.
        local_free = layout.local_part(free)
        local = Definite(holding(hessian.local, local_free), layout.local_part(scale))
        sides = np.concatenate([hessian.cross, layout.local_part(gradient)[..., None]], 3)
        sides *= local_free[..., None]
        solved = local.solve(sides).reshape(batch, -1, size + 1)
        reduction = sides.reshape(batch, -1, size + 1)[..., :size].swapaxes(1, 2) @ solved
        free = free[:, :size]
        shared = Definite(holding(matrix - reduction[..., :size], free), scale[:, :size])
        step = -shared.solve((vector - reduction[..., size:]) * free[..., None]) * free[..., None]

        follow = -solved[..., :size]
        escape = local.escape.reshape(batch, -1) + (follow @ shared.escape[..., None])[..., 0]
        self.escape = layout.joined(shared.escape, escape)
        return layout.joined(step[..., 0], (follow @ step)[..., 0] - solved[..., size])
