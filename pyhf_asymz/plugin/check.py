"""`check`: the quick number beside pyhf's own likelihood, fits and toys."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal

import numpy as np
import pyhf

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import inside
from pyhf_asymz.jobs.progress import progress_bar
from pyhf_asymz.plugin import comparisons
from pyhf_asymz.plugin.check_result import (
    AGREES,
    DISAGREES,
    PYHF_FAILED,
    SKIPPED,
    Check,
    Comparison,
)
from pyhf_asymz.plugin.comparisons import Claim, Outcome
from pyhf_asymz.plugin.export import build_model
from pyhf_asymz.plugin.global_state import borrowed_pyhf, use_optimizer
from pyhf_asymz.questions.keywords import with_model_options
from pyhf_asymz.questions.significance.baseline import Baseline, baseline
from pyhf_asymz.settings import (
    Asimov,
    BoundsChoice,
    NegativeYields,
    Patterns,
    ResponseName,
    Search,
    Settings,
    choice,
    count,
    texts,
)

Minimiser = Literal["scipy", "minuit"]
# The most free parameters with which each optimizer ends within a minute or two on NumPy.
_AFFORDABLE = {"scipy": 400, "minuit": 100}


@with_model_options
def check(
    source: Any,
    *,
    optimizers: Minimiser | Iterable[Minimiser] | None = None,
    backend: Literal["numpy", "jax"] = "numpy",
    toys: int = 0,
    seed: int = 0,
    progress: bool | None = None,
    patches: Any = (),
    patchset: Any = None,
    patch_name: str | None = None,
    verify: bool = True,
    measurement: str | None = None,
    poi: str | None = None,
    mu: float | None = None,
    asimov: Asimov = "prefit",
    observed: bool = False,
    data: Any = None,
    blind: Patterns = (),
    response: ResponseName | None = None,
    kappa: float | None = None,
    correlations: Any = None,
    bounds: BoundsChoice = "workspace",
    fix: Patterns = (),
    mask: Patterns = (),
    clip_bin: float | None = None,
    negative_yields: NegativeYields = "auto",
    search: Search = "auto",
) -> Check:
    """Compare Z0 with pyhf's likelihood at our fit, with its own fits, and with its toys.

    >>> import pyhf_asymz as az
    >>> az.check("workspaces/one-sr-one-cr.json", optimizers="scipy").agree
    True

    Args:
        optimizers: pyhf's optimizers to run; by default both, where they are quick enough.
        backend: pyhf's backend.
        toys: How many toys pyhf's `ToyCalculator` runs.
        seed: The seed of those toys.
        progress: Whether to show progress; by default only on a terminal or in a notebook.
    """
    settings = Settings.among(locals())
    chosen = None
    if optimizers is not None:
        chosen = [choice("optimizer", name, _AFFORDABLE) for name in texts("optimizer", optimizers)]
    choice("backend", backend, ("numpy", "jax"))
    toys, seed = count("toys", toys, 0), count("seed", seed, 0)

    started = time.perf_counter()
    with baseline(source, settings) as base:
        seconds = time.perf_counter() - started
        base.require_reachable_truth()
    with inside(base.model.workspace.source.label), borrowed_pyhf(backend):
        run = _Run(base, progress)
        run.compare_points()
        for name in _AFFORDABLE:
            if chosen is None or name in chosen:
                run.compare_fits(name, forced=chosen is not None)
        if toys:
            use_optimizer(chosen[0] if chosen else "scipy")
            run.compare_toys(toys, seed)
        agree = all(row.verdict != DISAGREES for row in run.rows)
        return Check(
            z0=base.fit.z0, seconds=seconds, agree=agree, checks=tuple(run.rows), **base.common()
        )


class _Run:
    """The comparisons so far. There is a claim for the Asimov data, and one for any observed."""

    def __init__(self, base: Baseline, progress: bool | None) -> None:
        self.base, self.progress = base, progress
        self.model = model = build_model(base.model, base.settings.strength)
        self.rows: list[Comparison] = []
        self.confirmed: dict[str, bool] = {}
        self.fits_are_sound = True

        null, truth = self._vector(base.fit.values), self._vector(base.fit.truth)
        asimov = model.expected_data(pyhf.tensorlib.astensor(truth))
        self.claims = {"": Claim(model, asimov, null, truth, max(base.fit.q0, 0))}
        if base.observed:
            observed = base.observed.chosen
            null, free = (self._vector(fit.values) for fit in observed)
            self.claims[", observed"] = Claim(
                model, self._observations(), null, free, observed.z0**2
            )

    def _vector(self, values: Array) -> Array:
        """Our parameter values in pyhf's order. Those that follow a tie are fixed there."""
        config, sets = self.model.config, self.base.model.parameters.sets
        vector = np.concatenate([values[sets[name]] for name in config.par_order])
        ours = np.concatenate([self.base.model.parameters.fixed[sets[n]] for n in config.par_order])
        return np.where(np.array(config.suggested_fixed()) & ~ours, config.suggested_init(), vector)

    def _observations(self) -> Any:
        ours = self.base.model
        counts = np.where(ours.kept, ours.workspace.observations, 1.0)
        return pyhf.tensorlib.astensor([*counts, *self.model.config.auxdata])

    def _add(self, name: str, claim: Claim, ask: Callable[[], Outcome], slow: bool = True) -> str:
        started = time.perf_counter()
        try:
            with progress_bar(name, None, self.progress if slow else False):
                outcome = ask()
        except (
            pyhf.exceptions.FailedMinimization,
            ValueError,
            RuntimeError,
            ArithmeticError,
        ) as error:
            said = " ".join(str(error).split())[:150].rstrip(".")
            confirmed = all(self.confirmed.values())
            stance = "confirms" if confirmed else "contradicts"
            reason = f"pyhf failed ({said}); its likelihood {stance} our point."
            outcome = Outcome(PYHF_FAILED if confirmed else DISAGREES, reason)
        verdict, reason, z0, z0_error = outcome
        difference = None if z0 is None else z0 - math.sqrt(claim.q0)
        seconds = time.perf_counter() - started
        self.rows.append(Comparison(name, z0, z0_error, difference, verdict, reason, seconds))
        return verdict

    def compare_points(self) -> None:
        for suffix, claim in self.claims.items():
            self.confirmed[suffix] = False
            ask = partial(comparisons.evaluate, claim)
            verdict = self._add(f"pyhf likelihood at our fit{suffix}", claim, ask, slow=False)
            self.confirmed[suffix] = verdict == AGREES

    def compare_fits(self, optimizer: str, forced: bool) -> None:
        name, asimov = f"pyhf fit with {optimizer}", self.claims[""]
        free = self.model.config.suggested_fixed().count(False)
        if free > _AFFORDABLE[optimizer] and not forced:
            reason = (
                f"It takes minutes with {free} parameters. Run it with --optimizer {optimizer}."
            )
            self.rows.append(Comparison(name, None, None, None, SKIPPED, reason, 0.0))
            return
        use_optimizer(optimizer)
        for suffix, claim in self.claims.items():
            ask = partial(comparisons.refit, claim, self.confirmed[suffix])
            self.fits_are_sound &= self._add(name + suffix, claim, ask) in (AGREES, DISAGREES)
        if self.base.settings.asimov == "postfit":
            ask = partial(
                comparisons.refit_true_point, self.model, self._observations(), asimov.free
            )
            self._add(f"{name}, post-fit point", asimov, ask)

    def compare_toys(self, toys: int, seed: int) -> None:
        # pyhf draws a bar of its own.
        on_screen = self.progress is not False and sys.stderr.isatty()
        claim = self.claims[""]
        ask = partial(comparisons.run_toys, claim, toys, seed, on_screen, self.fits_are_sound)
        self._add(f"pyhf toys ({toys})", claim, ask, slow=not on_screen)
