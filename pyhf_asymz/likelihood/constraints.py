"""The auxiliary measurements, as a penalty on each parameter's distance from its centre c.

    Gaussian      (x - c)² / σ²                   normsys, histosys, staterror, lumi
    correlated    (x - c)ᵀ·C⁻¹·(x - c)            Gaussian ones with a covariance C
    Poisson       2τ·[γ - c + c·ln(c/γ)]          shapesys, with τ·c auxiliary counts

If C is singular, a Cholesky decomposition with pivoting picks independent *leaders*. The other
members are linear functions of those, and are said to *follow* them.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array, indices
from pyhf_asymz.likelihood.deviance import deviance
from pyhf_asymz.workspace.correlations import ROUNDING, Correlation
from pyhf_asymz.workspace.parameters import FREE, GAUSSIAN, POISSON, Parameters


class Constraints:
    """Bounds and penalties for a vector whose entry i is the model's parameter `index[i]`.

    Padding (index -1) stays at 1. `weight` is 1/σ² by parameter, and `tau` belongs to the positions
    `poisson`. If there are correlations, `precision` is C⁻¹ and `tie` maps leaders to followers,
    both by (shared, shared). A follower's own entry in the vector is held.
    """

    def __init__(
        self,
        parameters: Parameters,
        correlations: list[Correlation],
        index: Array,
        n_shared: int,
    ) -> None:
        real = index >= 0
        kind = np.where(real, parameters.constraint[index], -1)
        self.n_shared = n_shared
        self.nominal = np.where(real, parameters.nominal[index], 1.0)
        held = ~real | parameters.fixed[index]
        self.lower = np.where(held, self.nominal, parameters.lower[index])
        self.upper = np.where(held, self.nominal, parameters.upper[index])
        self.alpha = real & parameters.of_kind("normsys", "histosys")[index]
        self.weight = np.where(kind == GAUSSIAN, parameters.weight[index], 0.0)
        self.poisson = indices(kind == POISSON)
        self.is_free_factor = kind == FREE
        self.is_gamma = kind == POISSON
        self.has_gammas = bool(self.poisson.size)
        self.tau = parameters.weight[index[self.poisson]]

        self.precision: Array | None = None
        self.tie: Array | None = None
        self._offset = np.zeros(n_shared)
        self._limits = np.full(len(index), -np.inf), np.full(len(index), np.inf)
        self._groups: list[tuple[Array, Array]] = []
        shared = index[:n_shared].tolist() if correlations else []
        position = {parameter: at for at, parameter in enumerate(shared)}
        for correlation in correlations:
            if correlation.members[0] in position:
                members = np.array([position[member] for member in correlation.members])
                self._correlate(members, correlation.matrix)

    def _correlate(self, members: Array, matrix: Array) -> None:
        root, pivots = matrix_root(matrix, first=self.lower[members] == self.upper[members])
        # All members of a correlation have one weight.
        strength = self.weight[members[0]]
        self._groups.append((members, root / np.sqrt(strength)))
        self.weight[members] = 0
        if self.precision is None:
            self.precision = np.zeros((self.n_shared, self.n_shared))
        inverse = np.linalg.inv(matrix[np.ix_(pivots, pivots)])
        leaders = members[pivots]
        self.precision[np.ix_(leaders, leaders)] = strength * inverse

        for follower in np.setdiff1d(np.arange(len(members)), pivots):
            at, slopes = members[follower], matrix[follower, pivots] @ inverse
            slopes[np.abs(slopes) < ROUNDING] = 0
            if self.tie is None:
                self.tie = np.eye(self.n_shared)
            self.tie[at, at], self.tie[leaders, at] = 0, slopes
            self._offset[at] = self.nominal[at] - slopes @ self.nominal[leaders]
            if np.count_nonzero(slopes) == 1:
                # With ρ = ±1 the follower's bounds are simply more bounds on its leader.
                leader, slope = leaders[slopes != 0][0], slopes.sum()
                ends = (np.array([self.lower[at], self.upper[at]]) - self._offset[at]) / slope
                self.lower[leader] = max(self.lower[leader], ends.min())
                self.upper[leader] = min(self.upper[leader], ends.max())
            self._limits[0][at], self._limits[1][at] = self.lower[at], self.upper[at]
            self.lower[at] = self.upper[at] = self.nominal[at]

    def resolve(self, x: Array) -> Array:
        """Give tied parameters the values that their leaders imply."""
        if self.tie is None:
            return x
        shared = x[:, : self.n_shared] @ self.tie + self._offset
        return np.concatenate([shared, x[:, self.n_shared :]], 1)

    def widest_bounds(self) -> tuple[Array, Array]:
        """The bounds, with those of its own for a parameter that follows a tie."""
        if self.tie is None:
            return self.lower, self.upper
        follows = np.append(np.diag(self.tie) == 0, np.zeros(len(self.lower) - self.n_shared, bool))
        lower, upper = self._limits
        return np.where(follows, lower, self.lower), np.where(follows, upper, self.upper)

    def trespass(self, x: Array) -> Array:
        """Which of the entries that follow a tie lie past their own bounds."""
        return (x < self._limits[0] - 1e-6) | (x > self._limits[1] + 1e-6)

    def penalty(self, x: Array, centres: Array) -> Array:
        """-2 ln L of the constraints, less its lowest value."""
        pull = x - centres
        total = (pull * pull) @ self.weight
        if self.poisson.size:
            total += deviance(centres.take(self.poisson, 1), x.take(self.poisson, 1)) @ self.tau
        if self.precision is not None:
            shared = pull[:, : self.n_shared]
            total += ((shared @ self.precision) * shared).sum(1)
        return total

    def derivatives(self, x: Array, centres: Array) -> tuple[Array, Array]:
        """The penalty's gradient, and its diagonal curvature apart from 2·`precision`."""
        pull = x - centres
        curvature = (2 * self.weight)[None].repeat(len(x), 0)
        if self.poisson.size:
            gamma = x.take(self.poisson, 1)
            curvature[:, self.poisson] = secant = 2 * self.tau / gamma
        gradient = curvature * pull
        if self.poisson.size:
            curvature[:, self.poisson] = secant * centres.take(self.poisson, 1) / gamma
        if self.precision is not None:
            gradient[:, : self.n_shared] += 2 * pull[:, : self.n_shared] @ self.precision
        return gradient, curvature

    def variances(self) -> Array:
        """Of the movable parameters that have a Gaussian constraint to themselves; else 0."""
        return (self.lower < self.upper) / np.where(self.weight > 0, self.weight, np.inf)

    def widest_variances(self) -> Array:
        """Upper limits to the shared parameters' variances, whatever their correlations."""
        variances = self.variances()[: self.n_shared]
        for members, root in self._groups:
            variances[members] = (root**2).sum()
        return variances

    def covariance_times(self, vectors: Array) -> Array:
        """Each vector over the shared parameters times their Gaussian covariance."""
        movable = self.lower < self.upper
        result = vectors * self.variances()[: self.n_shared]
        if self.precision is not None:
            at = np.flatnonzero(movable[: self.n_shared] & (np.diag(self.precision) > 0))
            result[:, at] = np.linalg.solve(self.precision[np.ix_(at, at)], vectors[:, at].T).T
        return result

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        """The centres that repeated auxiliary measurements give, for each true point in `x`."""
        centres = x.copy()
        gaussian = np.flatnonzero(self.weight)
        noise = rng.standard_normal((len(x), len(gaussian)))
        centres[:, gaussian] += noise / np.sqrt(self.weight[gaussian])
        centres[:, self.poisson] = poisson(x[:, self.poisson] * self.tau, rng) / self.tau
        for members, root in self._groups:
            centres[:, members] += rng.standard_normal((len(x), root.shape[1])) @ root.T
        return centres


def poisson(means: Array, rng: np.random.Generator) -> Array:
    """Poisson counts. NumPy's sampler loses accuracy at huge means, where they are Gaussian."""
    huge = means > 1e12
    counts = rng.poisson(np.where(huge, 0, means)).astype(float)
    counts[huge] = np.rint(rng.normal(means[huge], np.sqrt(means[huge])))
    return counts


def matrix_root(matrix: Array, first: Array) -> tuple[Array, Array]:
    """A thin R with R·Rᵀ = matrix, and its pivots, taken from those marked `first` if possible."""
    rest, columns, pivots = matrix.copy(), [], []
    for _ in matrix:
        variance = np.diag(rest)
        pivot = int(np.argmax(np.where(variance > 10 * ROUNDING, variance + 2 * first, 0)))
        if variance[pivot] <= 10 * ROUNDING:
            break
        columns.append(rest[:, pivot] / np.sqrt(variance[pivot]))
        pivots.append(pivot)
        rest = rest - np.outer(columns[-1], columns[-1])
    return np.array(columns).T, np.array(pivots)
