"""Solve a part by the paper's formula, where that is exact for its Asimov data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.formulas.one_bin import gaussian_constraint, pure_controls
from pyhf_asymz.formulas.scale_factors import one_scale_factor
from pyhf_asymz.likelihood.core import Data, Likelihood, evaluate
from pyhf_asymz.likelihood.derivatives import differentiate
from pyhf_asymz.translator.parts import Part

Solution = tuple[Array, Array]
"""q0, perhaps by bin, and the parameters' shifts from the true point."""


@dataclass(frozen=True)
class Linearised:
    """A part's background at `x`, and its slopes by (bin, parameter) and (bin, local slot)."""

    likelihood: Likelihood
    x: Array
    background: Array
    shared: Array
    local: Array

    @classmethod
    def at(cls, likelihood: Likelihood, x: Array) -> Linearised:
        point = evaluate(likelihood, x[None])
        # A shapesys at 0 has no finite constraint terms, but only the rates' slopes are kept.
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = differentiate(likelihood, Data(np.maximum(point.rates, 0), x[None]), point)
        return cls(likelihood, x, point.rates[0], slopes.jacobian[0], slopes.local_jacobian[0])

    def by_bin(self, vector: Array) -> Array:
        return self.likelihood.layout.local_part(vector[None])[0]

    def gaussian_spread(self) -> tuple[Array, Array, Array]:
        """Each bin's variance from Gaussian constraints, and its covariance with the parameters."""
        constraints = self.likelihood.constraints
        shared = constraints.covariance_times(self.shared)
        local = self.by_bin(constraints.variances()) * self.local
        variance = (shared * self.shared).sum(1) + (local * self.local).sum(1)
        return variance, shared, local

    def auxiliary_counts(self) -> Array:
        """The control count that each shapesys stands for, by (bin, local slot)."""
        constraints, counts = self.likelihood.constraints, np.zeros(len(self.x))
        counts[constraints.poisson] = constraints.tau * self.x[constraints.poisson]
        return self.by_bin(counts)


def solve_by_formula(part: Part, x: Array, signal: Array) -> tuple[float, Array] | None:
    """q0 and the μ = 0 fit, without floors, or None if no formula applies within the bounds."""
    if not part.likelihood.linear or part.terms.clipped or not (solver := _SOLVERS.get(part.model)):
        return None
    line = Linearised.at(part.likelihood, x)
    if line.background.min() <= 0 or (solution := solver(line, signal)) is None:
        return None
    constraints, moved = part.likelihood.constraints, x + solution[1]
    fit = constraints.resolve(moved[None])[0]
    movable = constraints.lower < constraints.upper
    inside = (constraints.lower <= moved) & (moved <= constraints.upper)
    if not (inside | (~movable & (solution[1] == 0))).all():
        return None
    return float(solution[0].sum()), fit


def _gaussian(line: Linearised, signal: Array) -> Solution:
    variance, shared, local = line.gaussian_spread()
    q0, excess = gaussian_constraint(signal, line.background, variance)
    return q0, np.append(excess @ shared, excess[:, None] * local)


def _one_factor(line: Linearised, signal: Array) -> Solution | None:
    if line.local.size or not _equal(line.shared[:, 0] * line.x, line.background):
        return None
    q0, shift = one_scale_factor(signal, line.background)
    return q0, line.x * shift


def _pure_controls(line: Linearised, signal: Array) -> Solution | None:
    """Each signal bin's backgrounds are scaled by a shapesys, or by a factor with pure CRs."""
    b, m = line.local * line.by_bin(line.x), line.auxiliary_counts()
    signal_bins = np.arange(len(signal))
    if size := line.shared.shape[1]:
        signal_bins, controls = np.flatnonzero(signal), np.flatnonzero(signal == 0)
        scaled = line.shared * line.x[:size]
        pure = np.count_nonzero(scaled[controls], 1) == 1
        complete = _equal(scaled[controls].sum(1), line.background[controls])
        if len(signal_bins) != 1 or not pure.all() or not complete or b[controls].any():
            return None
        b = np.append(scaled[signal_bins], b[signal_bins], 1)
        m = np.append(scaled[controls].sum(0)[None], m[signal_bins], 1)
    known = line.background[signal_bins] - b.sum(1)
    known[np.abs(known) <= 1e-14 * b.sum(1)] = 0
    unconstrained = ((m <= 0) & (b > 0)).any() or not b.any(1).all()
    if unconstrained or min(b.min(), known.min(), signal.min()) < 0:
        return None

    tau = np.where(b > 0, m / np.where(b > 0, b, 1), 1.0)
    q0, excess = pure_controls(signal[signal_bins], b, tau, known)
    growth = np.where(b > 0, excess[:, None] / (tau - excess[:, None]), 0)
    local = np.zeros(line.local.shape)
    local[signal_bins] = growth[:, size:]
    return q0, line.x * np.append(growth[0, :size], local)


def _equal(one: Array, other: Array) -> bool:
    return bool((np.abs(one - other) <= 1e-14 * np.abs(other)).all())


_SOLVERS = {
    "1sr-1cr": _pure_controls,
    "1sr-ncr": _pure_controls,
    "nsr-1cr": _one_factor,
    "1sr-gaussian": _gaussian,
}
