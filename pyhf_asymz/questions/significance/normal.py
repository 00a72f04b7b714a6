"""Between a significance and its one-sided p-value, also where that underflows."""

from __future__ import annotations

import math
from typing import Any


def p_value(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def log10_p_value(z: float) -> float:
    if z < 30:
        return math.log10(p_value(z))
    # The tail's asymptotic series, whose next term is below 1e-13 here.
    u = 1 / (z * z)
    series = 1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u))))
    return (math.log(series / (z * math.sqrt(2 * math.pi))) - z * z / 2) / math.log(10)


def significance_fields(q0: float) -> dict[str, Any]:
    """q0 with its asymptotic Z0 and p-value."""
    q0 = max(float(q0), 0.0)
    z0 = math.sqrt(q0)
    return {"z0": z0, "q0": q0, "p0": p_value(z0), "log10_p0": log10_p_value(z0)}
