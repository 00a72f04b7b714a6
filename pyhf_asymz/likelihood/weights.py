"""The paper's weight functions, which blend a downward response into an upward one.

Each is w(θ) = (1 - step(κθ))/2, where the step rises from -1 to 1 and κ sets how sharply.
The bend of responses.py is then θ·step(κθ).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyhf_asymz.arrays import Array

Curve = tuple[Array, Array, Array]
"""A function's value with its first and second derivative."""


def _heaviside(x: Array) -> Curve:
    return np.sign(x), np.zeros_like(x), np.zeros_like(x)


def _arctan(x: Array) -> Curve:
    y = np.pi / 2 * x
    slope = 1 / (1 + y * y)
    return 2 / np.pi * np.arctan(y), slope, -np.pi * y * slope**2


def _tanh(x: Array) -> Curve:
    value = np.tanh(x)
    slope = 1 - value**2
    return value, slope, -2 * value * slope


def _erf(x: Array) -> Curve:
    # Imported late: SciPy takes longer to load than most answers take.
    from scipy.special import erf

    slope = 2 / np.sqrt(np.pi) * np.exp(-x * x)
    return erf(x), slope, -2 * x * slope


def _sigmoid(x: Array) -> Curve:
    # 2/(1 + exp(-x)) - 1 = tanh(x/2), which cannot overflow.
    value, slope, curvature = _tanh(x / 2)
    return value, slope / 2, curvature / 4


STEPS: dict[str, Callable[[Array], Curve]] = {
    "heaviside": _heaviside,
    "arctan": _arctan,
    "tanh": _tanh,
    "erf": _erf,
    "sigmoid": _sigmoid,
}


def step(name: str, theta: Array, kappa: float | Array) -> Curve:
    """1 - 2w(θ) and its derivatives with respect to θ."""
    value, slope, curvature = STEPS[name](kappa * theta)
    return value, kappa * slope, kappa**2 * curvature
