"""Our solver for code that sets pyhf's Minuit optimizer by itself, as cabinetry does."""

from __future__ import annotations

from abc import ABC
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
import pyhf

from pyhf_asymz.arrays import Array
from pyhf_asymz.plugin.optimizer.fitter import Fitter
from pyhf_asymz.plugin.optimizer.interface import Optimizer, real_minuit
from pyhf_asymz.plugin.optimizer.request import Request
from pyhf_asymz.settings import NegativeYields, Search


@contextmanager
def in_place_of_minuit(
    *, search: Search = "auto", negative_yields: NegativeYields = "auto"
) -> Iterator[None]:
    """Inside this block, code that sets pyhf's Minuit optimizer gets our solver.

    Afterwards pyhf has its Minuit back, and the backend and optimizer that it had before. The
    options are those of `Optimizer`.

    >>> import pyhf
    >>> import pyhf_asymz as az
    >>> model = pyhf.simplemodels.uncorrelated_background([12, 11], [50, 52], [3, 7])
    >>> data = [62, 60, *model.config.auxdata]
    >>> with az.in_place_of_minuit():
    ...     pyhf.set_backend("numpy", "minuit")
    ...     _, result = pyhf.infer.mle.fit(data, model, return_result_obj=True)
    >>> round(result.minuit.minos("mu").merrors["mu"].upper, 2)
    0.57
    """
    shared = Optimizer(search=search, negative_yields=negative_yields)
    stand_in: Any = type("minuit_optimizer", (_StandIn,), {"shared": shared})
    # pyhf refuses an optimizer that is named "minuit" and is no instance of this class.
    stand_in.register(real_minuit())
    minuit, (backend, optimizer) = pyhf.optimize.minuit_optimizer, pyhf.get_backend()
    pyhf.optimize.minuit_optimizer = stand_in
    try:
        if type(optimizer) is real_minuit():
            pyhf.set_backend(backend, stand_in().replacing(optimizer))
        yield
    finally:
        pyhf.optimize.minuit_optimizer = minuit
        pyhf.set_backend(backend, optimizer)


class _StandIn(Optimizer, ABC):
    """Takes the options of pyhf's Minuit optimizer, and keeps one for what we cannot fit."""

    # cabinetry makes an optimizer for each fit, and they should not all give the same warning.
    shared: ClassVar[Optimizer]

    def __init__(self, **options: Any) -> None:
        vars(self).update(vars(self.shared))
        self.replacing(real_minuit()(**options))

    def replacing(self, real: Any) -> _StandIn:
        self._real, self.errordef, self.strategy = real, real.errordef, real.strategy
        self.maxiter, self.tolerance, self.verbose = real.maxiter, real.tolerance, real.verbose
        return self

    def _pyhfs_own(self, minuit: bool) -> Any:
        return self._real

    def _add_minuit(
        self, result: Any, pdf: Any, fitter: Fitter, request: Request, options: dict[str, Any]
    ) -> None:
        """A real `iminuit.Minuit` at our minimum, which does no work until it is asked."""
        result.hess_inv *= self.errordef
        result.minuit = minuit = _seeded(result, pdf.config.par_names, fitter, request)
        minuit.errordef, minuit.tol = self.errordef, options.get("tolerance", self.tolerance)
        if (strategy := options.get("strategy", self.strategy)) is not None:
            minuit.strategy = strategy
        # Minuit gives a number even where nothing curves upwards, and a ranking needs one.
        if np.isnan(result.hess_inv).any() and minuit.hesse().covariance is not None:
            # On a bound its covariance vanishes, and only `errors` has the parameter's range.
            errors = np.array(minuit.errors)
            result.hess_inv = np.array(minuit.covariance.correlation()) * np.outer(errors, errors)


def _seeded(result: Any, names: list[str], fitter: Fitter, request: Request) -> Any:
    """It minimises our likelihood, which has the floors and is the quicker one."""
    from iminuit import Minuit  # type: ignore[import-untyped]

    translation, objective = fitter.translation, None

    def twice_nll(values: Array) -> float:
        nonlocal objective
        objective = objective or fitter.objective(request, request.lower, request.upper)
        return objective(translation.ours(values))

    minuit = Minuit(twice_nll, result.x, name=names)
    minuit.limits = np.column_stack([request.lower, request.upper])[translation.index]
    minuit.fixed = np.equal(*request.bounds())[translation.index]
    errors = np.sqrt(np.diag(result.hess_inv))
    minuit.errors = np.where(errors > 0, errors, minuit.errors)
    return minuit
