"""The way down from a saddle, such as a one-sided systematic has at α = 0.

There the gradient vanishes, and the objective falls along each eigenvector of the Hessian that has
a negative eigenvalue. Those are taken from the Schur complement of the shared parameters and from
each bin's local block (see quadratic.py). Their sum is tried at several lengths, both ways.
"""

from __future__ import annotations

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Likelihood, evaluate, objective
from pyhf_asymz.minimiser.kinks import allowed, smooth_bounds
from pyhf_asymz.minimiser.linear import holding, spectrum
from pyhf_asymz.minimiser.newton import approximate
from pyhf_asymz.minimiser.quadratic import factorise
from pyhf_asymz.minimiser.state import Goal, Memory, Problem, State
from pyhf_asymz.minimiser.threads import one_thread

# Both ways, in units of each parameter. The first wins a tie, so that rounding does not decide.
_LENGTHS = np.outer([0.5, 0.15, 0.05, 0.015, 0.005, 0.001], [1.0, -0.999]).ravel()
_NEGATIVE = -1e-7


def way_down(
    likelihood: Likelihood, problem: Problem, x: Array, held: Array, goal: Goal
) -> Array | None:
    """For one fit, a lower point along its directions of negative curvature, if there is one."""
    point = evaluate(likelihood, allowed(likelihood, problem, x, x))
    value = objective(likelihood, problem.data, point.x, point.rates)
    ratio = problem.data.counts / np.maximum(point.rates, 1e-300)
    state = State(point, value, Memory(ratio, held, np.zeros(1), np.zeros(1)))
    with one_thread():
        local, _ = approximate(likelihood, problem, state, goal, exact=True)
        x, gradient = local.point.x, local.slopes.gradient
        lower, upper = smooth_bounds(likelihood, x, problem.lower, problem.upper)
        free = (lower < upper) & ((gradient == 0) | (np.where(gradient > 0, lower, upper) != x))

        layout, blocks, metric = likelihood.layout, local.model.hessian, local.model.metric
        shared = slice(layout.n_shared)
        flat = layout.size - layout.n_shared, layout.n_shared
        link = factorise(likelihood, local.slopes, local.model, free).link.reshape(flat)
        reduced = blocks.shared - blocks.cross.reshape(flat).T @ link
        across = _negative_axes(holding(reduced, free[:, shared]), metric[:, shared])[0]
        within = _negative_axes(
            holding(blocks.local, layout.local_part(free)), layout.local_part(metric)
        )
    direction = np.append(across, within.ravel() - link @ across)
    if not direction.any():
        return None
    direction /= np.abs(direction / (1 + np.abs(x[0]))).max()
    points = np.clip(x + _LENGTHS[:, None] * direction, problem.lower, problem.upper)
    values = likelihood.value(points, problem.data)
    best = int(values.argmin())
    return points[best : best + 1] if values[best] < value[0] - local.tolerance[0] else None


def _negative_axes(matrices: Array, metric: Array) -> Array:
    """The sum of each matrix's eigenvectors with a negative eigenvalue."""
    if not metric.size:
        return metric
    values, axes = spectrum(matrices, metric)
    leading = np.take_along_axis(axes, np.abs(axes).argmax(-2)[..., None, :], -2)
    return (axes * np.sign(leading) * (values < _NEGATIVE)[..., None, :]).sum(-1)
