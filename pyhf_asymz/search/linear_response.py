"""How a fit answers to a small change of its rates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood, evaluate
from pyhf_asymz.likelihood.derivatives import differentiate, rate_change
from pyhf_asymz.minimiser.quadratic import answers, factorise, quadratic, shared_answers


class Response(NamedTuple):
    """The Gauss-Newton model of one fit at one point.

    Away from a minimum, the forces are those at the model's minimum, which is `drift` away.
    """

    rates: Array
    levels: Array
    bare_scale: Array  # by (bin, slot)
    scale: Array  # 0 where a floor hides the cell
    yields: Array  # likewise
    jacobian: Array
    weight: Array  # of each bin, once its local parameters adapt
    answer: Array  # of the shared parameters to a change of each rate, by (bin, parameter)
    drift: Array
    force: Array
    penalty_slope: Array


def linear_response(likelihood: Likelihood, data: Data, x: Array, free: Array) -> Response:
    """The response at `x`, in which only the `free` parameters move."""
    shared = slice(likelihood.layout.n_shared)
    point = evaluate(likelihood, x[None])
    slopes = differentiate(likelihood, data, point)
    model = quadratic(likelihood, point, slopes, np.zeros(1), np.empty(0), exact=False)
    factors = factorise(likelihood, slopes, model, free[None])
    weight, jacobian = factors.link[0], slopes.jacobian[0]
    drift = -answers(likelihood, slopes, model, factors, slopes.gradient[:, None])[:, 0]
    answer = shared_answers(likelihood, slopes, factors, (weight[:, None] * jacobian).T[None])
    penalty_slope = likelihood.constraints.derivatives(x[None], data.centres)[0]
    return Response(
        point.rates[0],
        point.levels[0],
        point.scale[0],
        slopes.scale[0],
        slopes.yields[0],
        jacobian,
        weight,
        -answer[0].T,
        drift[0],
        (slopes.force + slopes.weight * rate_change(likelihood, slopes, drift))[0],
        (penalty_slope + slopes.stiffness * drift)[0, shared],
    )
