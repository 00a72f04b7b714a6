"""How a yield responds to a systematic's parameter α.

With U the shift at α = +1 and -D the shift at α = -1, every additive response is
S·α + A·bend(α), where S = (U + D)/2 and A = (U - D)/2 and the bend is a smoothed |α|.
The formulae for code0, code1, code4 and code4p are pyhf's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.weights import STEPS, Curve, step

# Row k gives code4's coefficient of α^(k+1) from the even and odd parts of the value,
# slope and curvature at α = ±1, in the order S0 - 1, A0, S1, A1, S2, A2.
_CODE4 = (
    np.array(
        [
            [0, 15, -7, 0, 0, 1],
            [24, 0, 0, -9, 1, 0],
            [0, -10, 10, 0, 0, -2],
            [-24, 0, 0, 14, -2, 0],
            [0, 3, -3, 0, 0, 1],
            [8, 0, 0, -5, 1, 0],
        ]
    )
    / 8
)


@dataclass(frozen=True)
class Response:
    """The interpolation of normsys and of histosys: a pyhf code or a weight function's name."""

    normsys: str = "code4"
    histosys: str = "code4p"
    kappa: float = 10.0

    @property
    def exponential(self) -> bool:
        """Whether a normsys acts as a power of its factors, which must then be positive."""
        return self.normsys not in STEPS

    def bend(self, alpha: Array) -> Curve:
        """The even part of a histosys response."""
        return _bend(self.histosys, alpha, self.kappa)


def _bend(code: str, alpha: Array, kappa: float) -> Curve:
    if code == "code4p":
        # At |α| = 1 the polynomial has the slope and curvature of |α|, so clipping joins them.
        x = np.minimum(np.maximum(alpha, -1.0), 1.0)
        x2 = x * x
        value = x * alpha * (1.875 + x2 * (0.375 * x2 - 1.25))
        return value, x * (3.75 + x2 * (2.25 * x2 - 5)), 3.75 + x2 * (11.25 * x2 - 15)
    sign, slope, curvature = step("heaviside" if code == "code0" else code, alpha, kappa)
    return alpha * sign, sign + alpha * slope, 2 * slope + alpha * curvature


def split_shifts(hi: Array, nominal: Array | float, lo: Array) -> tuple[Array, Array]:
    """S and A. An asymmetry that is only the rounding of the inputs counts as none."""
    slope, asymmetry = (hi - lo) / 2, ((hi - nominal) - (nominal - lo)) / 2
    asymmetry[np.abs(asymmetry) <= 2e-16 * (np.abs(hi) + np.abs(lo))] = 0
    return slope, asymmetry


class NormFactors:
    """The factors of many normsys uses, each with its own hi and lo."""

    def __init__(self, response: Response, hi: Array, lo: Array) -> None:
        self.response = response
        if not response.exponential:
            self.slope, self.asymmetry = split_shifts(hi, 1.0, lo)
            self.curved = self.asymmetry != 0
            self.kinked = self.curved & (response.normsys == "heaviside")
            return
        # The logarithmic slope on each side: a factor is exp(up·α) or exp(down·α).
        self.up, self.down = np.log(hi), -np.log(lo)
        self.curved = np.ones(len(hi), bool)
        self.kinked = self.curved & (response.normsys == "code1")
        if response.normsys == "code4":
            self.polynomials = self._code4_polynomials(hi, lo)

    def _code4_polynomials(self, hi: Array, lo: Array) -> Array:
        """Coefficients by power of α, order of derivative and use."""
        right = np.array([hi - 1, hi * self.up, hi * self.up**2])
        left = np.array([lo - 1, lo * self.down, lo * self.down**2])
        parts = np.stack([right + left, right - left], 1).reshape(6, len(hi)) / 2
        polynomials = np.zeros((7, 3, len(hi)))
        polynomials[0, 0], polynomials[1:, 0] = 1, _CODE4 @ parts
        for order in (1, 2):
            polynomials[:-1, order] = np.arange(1, 7)[:, None] * polynomials[1:, order - 1]
        return polynomials

    def __call__(self, alpha: Array, orders: int = 3) -> Array:
        """From α by (batch, use), the value and derivatives by (batch, order, use)."""
        if not self.response.exponential:
            bend = np.stack(_bend(self.response.normsys, alpha, self.response.kappa)[:orders], 1)
            line = np.stack([1 + self.slope * alpha, self.slope + 0 * alpha, 0 * alpha][:orders], 1)
            return line + self.asymmetry * bend
        if self.response.normsys == "code1":
            return np.stack(_exponential(alpha, self.up, self.down)[:orders], 1)

        alpha3, polynomials = alpha[:, None], self.polynomials[:, :orders]
        factors = polynomials[6] * alpha3
        for coefficient in polynomials[5:0:-1]:
            factors += coefficient
            factors *= alpha3
        factors += polynomials[0]
        outside = np.flatnonzero(np.abs(alpha) >= 1)
        if outside.size:
            fit, use = np.divmod(outside, alpha.shape[1])
            curve = _exponential(alpha.ravel()[outside], self.up[use], self.down[use])
            for order in range(orders):
                factors[fit, order, use] = curve[order]
        return factors


def _exponential(alpha: Array, up: Array, down: Array) -> Curve:
    rate = np.where(alpha > 0, up, down)
    value = np.exp(rate * alpha)
    slope = rate * value
    return value, slope, rate * slope
