"""A bounded Newton minimiser for a batch of fits.

Fits start on Gauss-Newton steps, which are cheap, and change to the exact Hessian when those
slow down or arrive. Each sweep evaluates one trial point per fit, so a fit that has to shorten
its step does not hold up the others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyhf_asymz.arrays import Array
from pyhf_asymz.likelihood.core import Data, Likelihood, Point
from pyhf_asymz.likelihood.derivatives import Derivatives
from pyhf_asymz.minimiser.steps import BESIDE_KINK, propose
from pyhf_asymz.minimiser.threads import one_thread

MAX_SWEEPS = 600
_TOLERANCE = 1e-11
# Within this share of the value, one exact step finishes a fit.
_CLOSE = 3e-5
_ROUNDINGS = 10.0 ** -np.arange(1, 10)

_RUNNING, _CONVERGED, _STOPPED = range(3)
# What the pending step is for.
_DESCEND, _FINISH, _ESCAPE, _RESTART = range(4)

Bounds = tuple[Array, Array]
GiveUp = Callable[[Array, Array, Array, Array], tuple[Array, Array]]
"""From running fits' next points, values, expected gains and step counts: which are useless,
and end with an infinite value, and which have gone far enough."""


@dataclass(frozen=True)
class Fits:
    """Where each fit ended. A value counts only if its fit converged."""

    x: Array
    value: Array
    converged: Array

    def __getitem__(self, chosen: Array | slice) -> Fits:
        return Fits(self.x[chosen], self.value[chosen], self.converged[chosen])

    def improve(self, chosen: Array, other: Fits) -> None:
        """Take over those of the other fits that converged lower, or where these failed."""
        better = other.converged & (~self.converged[chosen] | (other.value < self.value[chosen]))
        where = chosen[better]
        self.x[where], self.value[where] = other.x[better], other.value[better]
        self.converged[where] = True


def minimise(
    likelihood: Likelihood,
    data: Data,
    starts: Array,
    bounds: Bounds | None = None,
    *,
    verify: bool = True,
    give_up: GiveUp | None = None,
) -> Fits:
    """Minimise from each start, for one data set or for one each.

    With `verify`, the exact Hessian must confirm that a fit has not ended on a saddle.
    """
    limits = bounds or (likelihood.constraints.lower, likelihood.constraints.upper)
    lower, upper = (limit + np.zeros(starts.shape) for limit in limits)
    data = data if len(data) == len(starts) else data.repeated(len(starts))
    fits = Fits(np.empty(starts.shape), np.empty(len(starts)), np.empty(len(starts), bool))
    with one_thread(), np.errstate(all="ignore"):
        for at in likelihood.chunks(len(starts)):
            run = _Run(likelihood, data[at], starts[at], (lower[at], upper[at]), verify, give_up)
            fits.x[at], fits.value[at], fits.converged[at] = run.finish()
    if likelihood.clipped and not likelihood.rounding and not give_up:
        stalled = np.flatnonzero(~fits.converged & np.isfinite(fits.value))
        if stalled.size:
            limits = lower[stalled], upper[stalled]
            fits.improve(stalled, _round_corners(likelihood, data[stalled], fits[stalled], limits))
    return fits


def best_of(
    likelihood: Likelihood, data: Data, starts: Sequence[Array], bounds: Bounds, *, verify: bool
) -> Fits:
    """For each fit of a batch, its best outcome from several batches of starts."""
    fits = minimise(likelihood, data, starts[0], bounds, verify=verify)
    for start in starts[1:]:
        fits.improve(
            np.arange(len(start)), minimise(likelihood, data, start, bounds, verify=verify)
        )
    return fits


def _round_corners(likelihood: Likelihood, data: Data, fits: Fits, bounds: Bounds) -> Fits:
    """Approach a minimum on the corner of a clip through ever sharper roundings of it."""
    for width in _ROUNDINGS:
        fits = minimise(likelihood.rounded(width), data, fits.x, bounds)
    return Fits(fits.x, likelihood.value(fits.x, data), fits.converged)


class _Run:
    """The fits of one chunk. Each array has an entry for every fit that is still running."""

    def __init__(
        self,
        likelihood: Likelihood,
        data: Data,
        starts: Array,
        bounds: Bounds,
        verify: bool,
        give_up: GiveUp | None,
    ) -> None:
        self.likelihood, self.give_up = likelihood, give_up
        self.verify = verify and not likelihood.linear
        self.data, (self.lower, self.upper) = data, bounds
        batch = len(starts)
        self.number = np.arange(batch)
        self.x = np.minimum(np.maximum(starts, self.lower), self.upper)
        self.value, self.gain = np.full((2, batch), np.inf)
        self.direction, self.length = np.zeros_like(self.x), np.ones(batch)
        self.slope, self.tolerance, self.steps = np.zeros((3, batch))
        self.damping, self.stiffness, self.fraction = np.zeros((3, batch))
        # The estimate of n/ν at the minimum. Starting from 1 makes the first step Fisher scoring.
        self.ratio = (data.counts > 0).astype(float)
        self.ratio_change = np.zeros_like(self.ratio)
        self.exact = np.full(batch, bool(likelihood.rounding))
        self.purpose = np.full(batch, _DESCEND)
        self.status = np.full(batch, _RUNNING)

    def finish(self) -> tuple[Array, Array, Array]:
        x, value, status = self.x.copy(), self.value.copy(), self.status.copy()
        lower, upper = self.lower, self.upper
        for sweep in range(MAX_SWEEPS):
            self._sweep()
            if np.count_nonzero(self.status) or sweep == MAX_SWEEPS - 1:
                at = self.number
                x[at], value[at], status[at] = self.x, self.value, self.status
                if self.status.all():
                    break
                self._keep(self.status == _RUNNING)
        x = self.likelihood.constraints.resolve(np.minimum(np.maximum(x, lower), upper))
        return np.where(np.abs(x) <= BESIDE_KINK, 0.0, x), value, status == _CONVERGED

    def _keep(self, running: Array) -> None:
        for name, state in vars(self).items():
            if isinstance(state, np.ndarray | Data):
                setattr(self, name, state[running])

    def _trial(self) -> Array:
        lower, upper = self.lower, self.upper
        trial = np.minimum(np.maximum(self.x + self.length[:, None] * self.direction, lower), upper)
        if self.likelihood.has_kinks:
            on_kink = self.likelihood.kinked & (np.abs(trial) <= BESIDE_KINK) & (lower < upper)
            side = np.where(((self.x < 0) & (lower < 0)) | (upper <= 0), -BESIDE_KINK, BESIDE_KINK)
            trial = np.where(on_kink, side, trial)
        return trial

    def _sweep(self) -> None:
        trial = self._trial()
        point = self.likelihood.at(trial)
        value = self.likelihood.value(trial, self.data, point.rates)
        drop = self.value - value
        # Leaving a saddle must gain something real; any other step may lose to rounding.
        allowance = np.where(self.purpose == _ESCAPE, -1, 0.01) * self.tolerance
        accepted = drop + 1e-4 * self.length * self.slope + allowance > 0
        if np.count_nonzero(accepted) < len(accepted):
            self._shorten(~accepted, drop)
            trial[~accepted], value[~accepted] = self.x[~accepted], self.value[~accepted]
        self.x, self.value = trial, value

        if np.count_nonzero(last := accepted & (self.purpose == _FINISH)):
            # A last step that gains what was predicted leaves only a negligible cubic term.
            done = last & ((drop - self.gain) ** 2 <= 0.2 * self.tolerance * self.gain)
            self.status[done] = _CONVERGED
            accepted &= ~done
        for exact, chosen in ((False, accepted & ~self.exact), (True, accepted & self.exact)):
            if (count := np.count_nonzero(chosen)) == len(chosen):
                self._plan(slice(None), point, drop, exact)
            elif count:
                self._plan(chosen, point.take(chosen), drop[chosen], exact)

    def _plan(self, fits: Array | slice, point: Point, drop: Array, exact: bool) -> None:
        """From an accepted point, choose the next step or see that none is needed."""
        data, value, length = self.data[fits], self.value[fits], self.length[fits]
        ratio = self.ratio[fits]
        ratio = np.maximum(ratio + length[:, None] * self.ratio_change[fits], ratio / 20)
        if np.count_nonzero(afresh := self.purpose[fits] > _FINISH):
            actual = np.where(data.counts > 0, data.counts / point.rates, 0.0)
            ratio = np.where(afresh[:, None], actual, ratio)
        at = Derivatives(self.likelihood, point, data, ratio)
        damping = self._adapted_damping(fits, drop)
        step = propose(at, data, (self.lower[fits], self.upper[fits]), damping, exact)

        # Rounding in a rate is worth ε·|ν - n| at best.
        noise = (1e-14 * np.abs(point.rates - data.counts) + 1e-29 * data.counts).sum(1)
        tolerance = _TOLERANCE * np.abs(value) + noise + 1e-18
        # A small gain means little in a damped model, or with a stale estimate of n/ν.
        mismatch = (np.abs(ratio - at.actual_ratio) / (ratio + 1e-6)).max(1)
        settled = (mismatch < 0.1) & (damping == 0)
        arrived = settled & (np.abs(step.gain) <= tolerance)
        close = np.minimum(_CLOSE * np.abs(value), 1e-3)
        steps, shrinkage = self.steps[fits] + 1, step.gain / self.gain[fits]

        self.x[fits], self.direction[fits] = step.origin, step.direction
        self.slope[fits] = step.slope
        self.gain[fits], self.fraction[fits] = step.gain, step.fraction
        self.stiffness[fits], self.damping[fits] = step.stiffness, damping
        self.ratio[fits], self.ratio_change[fits] = ratio, step.ratio_change
        self.length[fits], self.steps[fits], self.tolerance[fits] = 1.0, steps, tolerance
        self.purpose[fits] = _DESCEND
        if exact:
            self.purpose[fits] += _FINISH * (settled & (step.gain < close) & (step.stride < 0.01))
            if step.escape is not None:
                arrived = self._leave_saddles(fits, step.escape, arrived)
        elif self.give_up:
            gain = np.where(damping, np.inf, step.gain)
            useless, enough = self.give_up(step.origin + step.direction, value, gain, steps)
            self.status[fits] = _STOPPED * (useless | enough)
            self.value[fits] = np.where(useless, np.inf, value)
        else:
            slow = (steps > 3) & (shrinkage > 0.3) & (shrinkage < 1) & (damping == 0) | (steps > 15)
            near = arrived | ((steps > 1) & (step.gain * shrinkage < close))
            self.exact[fits] = slow | (near & self.verify)
            arrived &= not self.verify
        if np.count_nonzero(arrived):
            # The last step is too small to be worth evaluating, but it sharpens the parameters.
            self.x[fits] += step.direction * (arrived & (step.stride < 1e-4))[:, None]
            self.status[fits] = np.where(arrived, _CONVERGED, self.status[fits])

    def _adapted_damping(self, fits: Array | slice, drop: Array) -> Array:
        """Damp the model so that it proposes what the last step had to be cut to, or relax it."""
        taken, damping = self.fraction[fits] * self.length[fits], self.damping[fits]
        if not (np.count_nonzero(damping) or np.count_nonzero((taken <= 0.4) & (taken > 0))):
            return damping
        stiffness = self.stiffness[fits]
        quality = drop / (-self.slope[fits] * self.length[fits] / 2)
        relaxed = damping * np.where(quality > 0.7, 0.2, np.where(quality < 0.25, 2.0, 0.6))
        relaxed[(relaxed < 0.02 * stiffness) | (self.gain[fits] < 1e3 * self.tolerance[fits])] = 0
        raised = damping + stiffness * (1 / np.maximum(taken, 0.02) - 1) / 2
        damping = np.where(taken > 0.4, relaxed, raised)
        return np.where((self.purpose[fits] == _DESCEND) & (damping > 0), damping, 0.0)

    def _leave_saddles(self, fits: Array | slice, escape: Array, arrived: Array) -> Array:
        """Send fits that arrived on a saddle down its side, and say which have truly arrived."""
        indefinite = escape.any(1)
        numbers = np.arange(len(self.x))[fits]
        self.purpose[numbers[indefinite]] = _DESCEND
        where, escape = numbers[arrived & indefinite], escape[arrived & indefinite]
        x = self.x[where]
        escape = escape / (2 * np.abs(escape / (1 + np.abs(x))).max(1, keepdims=True))
        # Both ways lead down; take the one that the bounds cut less.
        up, down = (
            np.abs(np.clip(x + way, self.lower[where], self.upper[where]) - x).sum(1)
            for way in (escape, -escape)
        )
        self.direction[where] = np.where((down > 1.001 * up)[:, None], -escape, escape)
        self.slope[where], self.purpose[where] = 0, _ESCAPE
        return arrived & ~indefinite

    def _shorten(self, rejected: Array, drop: Array) -> None:
        """Back off after a step that was not good enough, or see that the fit is stuck."""
        escaping = self.purpose == _ESCAPE
        expected = -self.slope * self.length
        parabola = np.fmin(np.fmax(expected / (2 * (expected - drop)), 0.2), 0.6)
        self.length *= np.where(rejected, np.where(escaping, 0.3, parabola), 1.0)
        self.purpose[rejected & (self.purpose == _FINISH)] = _DESCEND

        stuck = rejected & (self.length < 1e-8)
        # With the exact Hessian stuck too, the fit is done only if rounding is to blame.
        over = stuck & self.exact
        self.status[over | (rejected & np.isinf(self.value))] = _STOPPED
        self.status[over & (self.gain <= 1e4 * self.tolerance) & (self.damping == 0)] = _CONVERGED
        self.status[rejected & escaping & (self.length < 1e-3)] = _CONVERGED
        self.exact[stuck], self.purpose[stuck] = True, _RESTART
        self.direction[stuck], self.slope[stuck] = 0, 0
