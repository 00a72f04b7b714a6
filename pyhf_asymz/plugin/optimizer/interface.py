"""The object that `pyhf.set_backend` takes, after the contract of pyhf's `optimize/mixins.py`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyhf
from scipy.optimize import OptimizeResult

from pyhf_asymz.errors import FitError, InputError, listing
from pyhf_asymz.minimiser.threads import one_thread
from pyhf_asymz.plugin.optimizer.covariance import Covariance
from pyhf_asymz.plugin.optimizer.fit import Fit
from pyhf_asymz.plugin.optimizer.request import Request
from pyhf_asymz.plugin.optimizer.translation import translation_of
from pyhf_asymz.questions.significance.likelihoods import MATTERS
from pyhf_asymz.settings import CHOICES, NegativeYields, Search, choice
from pyhf_asymz.spelling import option

# They steer SciPy or Minuit. Scripts pass them, and our solver needs none.
_THEIR_OPTIONS = {
    *("do_grad", "do_stitch", "maxiter", "verbose", "tolerance"),
    *("method", "solver_options", "strategy"),
}


class Optimizer:
    """Our solver as pyhf's optimizer, for every fit of `pyhf.infer`.

    A model that it cannot translate goes to pyhf's own optimizer, with one warning.

    >>> import pyhf
    >>> import pyhf_asymz as az
    >>> pyhf.set_backend("numpy", az.Optimizer())
    >>> model = pyhf.simplemodels.uncorrelated_background([12, 11], [50, 52], [3, 7])
    >>> round(float(pyhf.infer.hypotest(1.0, [51, 48, *model.config.auxdata], model)), 4)
    0.0525
    >>> pyhf.set_backend("numpy")

    Args:
        search: How hard each fit looks for the lowest minimum; "off" is one fit from the inits.
        negative_yields: "floor" stops yields at 0, as ROOT does, and "allow" is pyhf's
            likelihood. pyhf subtracts one fit's value from another's, so "auto" cannot choose
            fit by fit: it is "floor", with a warning when the floors first change a result.
    """

    name = "asymz"

    def __init__(self, *, search: Search = "auto", negative_yields: NegativeYields = "auto"):
        self.search = choice("search", search, CHOICES["search"])
        self.negative_yields = choice(
            "negative_yields", negative_yields, CHOICES["negative_yields"]
        )
        self._said: set[str] = set()

    def __repr__(self) -> str:
        return f"Optimizer(search={self.search!r}, negative_yields={self.negative_yields!r})"

    def minimize(
        self,
        objective: Callable[..., Any],
        data: Any,
        pdf: Any,
        init_pars: Sequence[float],
        par_bounds: Sequence[Sequence[float]],
        fixed_vals: Sequence[tuple[int, float]] | None = None,
        return_fitted_val: bool = False,
        return_result_obj: bool = False,
        return_uncertainties: bool = False,
        return_correlations: bool = False,
        **options: Any,
    ) -> Any:
        """What pyhf calls. The arguments and the results are those of its Minuit optimizer."""
        if unknown := sorted(options.keys() - _THEIR_OPTIONS):
            raise pyhf.exceptions.Unsupported(f"Unsupported options were passed in: {unknown}.")
        wants_errors = return_uncertainties or return_correlations
        try:
            if objective is not pyhf.infer.mle.twice_nll:
                raise InputError("its objective is not `pyhf.infer.mle.twice_nll`.")
            request = Request.read(translation_of(pdf), data, init_pars, par_bounds, fixed_vals)
            with one_thread(), np.errstate(all="ignore"):
                fit = self._fit(request)
                covariance = _covariance(fit) if wants_errors or return_result_obj else None
        except FitError as error:
            failure = OptimizeResult(success=False, message=str(error))
            raise pyhf.exceptions.FailedMinimization(failure) from None
        except InputError as error:
            self._warn(f"pyhf's own optimizer fits this model as it stands. Reason: {error}")
            fit = None
        if fit is None:
            # SciPy's is pyhf's default, but gives no uncertainties.
            kind = "minuit" if wants_errors or "strategy" in options else "scipy"
            return getattr(pyhf.optimize, f"{kind}_optimizer")().minimize(
                *(objective, data, pdf, init_pars, par_bounds, fixed_vals),
                *(return_fitted_val, return_result_obj, return_uncertainties, return_correlations),
                **options,
            )

        if wants_errors and covariance is not None:
            self._warn_of_undefined(fit, covariance)
        result = _result(fit, covariance, request.translation.index, return_uncertainties)
        wanted = [result.x]
        wanted += [result.corr] * bool(return_correlations)
        wanted += [result.fun] * bool(return_fitted_val)
        wanted += [result] * bool(return_result_obj)
        return tuple(wanted) if len(wanted) > 1 else result.x

    def _fit(self, request: Request) -> Fit:
        own_floors = request.translation.has_floors
        floored = own_floors or self.negative_yields != "allow"
        if floored and (place := request.bin_place(request.counts < 0)):
            self._warn(
                f"Negative counts are taken as 0, first in {place}. pyhf's Asimov data have no "
                "floors: to give them some, fit the model that `to_pyhf(model)` returns.",
                "negative-count",
            )
            request = request._replace(counts=np.maximum(request.counts, 0))
        fit = request.fit(floored, self.search)
        watched = self.negative_yields == "auto" and not own_floors and "floored" not in self._said
        if watched and fit.change_by_floors() > MATTERS:
            self._warn(
                "A fit ended where pyhf's model has a negative yield. The fit stops such yields "
                "at 0, as ROOT does, but the Asimov data and toys that pyhf makes from it do not. "
                "To give those the floors too, fit the model that `to_pyhf(model)` returns. "
                f"For pyhf's likelihood as it stands, use {option('negative_yields', 'allow')}.",
                "floored",
            )
        return fit

    def _warn_of_undefined(self, fit: Fit, covariance: Covariance) -> None:
        if (undefined := np.flatnonzero(np.isnan(covariance.uncertainties))).size:
            names = listing(repr(fit.model.parameters.names[at]) for at in undefined)
            self._warn(
                f"Some uncertainties are NaN. The likelihood does not curve upwards in {names} "
                "at this minimum. Fix what the data do not determine, or widen a bound."
            )

    def _warn(self, message: str, topic: str | None = None) -> None:
        """Once for each topic, since a limit takes a hundred fits and toys take thousands."""
        if (topic := topic or message) not in self._said:
            warnings.warn(f"pyhf-asymz: {message}", stacklevel=2)
            self._said.add(topic)


def _covariance(fit: Fit) -> Covariance:
    on_bound = (fit.values <= fit.lower) | (fit.values >= fit.upper)
    return Covariance.of(fit.curvature(), fit.lower < fit.upper, on_bound)


def _result(fit: Fit, covariance: Covariance | None, index: Any, stacked: bool) -> Any:
    """In pyhf's order and on its backend. If `stacked`, x has the uncertainties as a column."""
    tensor, x = pyhf.tensorlib.astensor, fit.values[index]
    result = OptimizeResult(success=True, message="Optimization terminated successfully.")
    result.update(fun=tensor(fit.twice_nll), unc=None, corr=None, hess_inv=None)
    if covariance is not None:
        covariance = Covariance(covariance.matrix[np.ix_(index, index)])
        result.update(unc=tensor(covariance.uncertainties), corr=tensor(covariance.correlations))
        result.update(hess_inv=covariance.matrix)
        x = np.column_stack([x, covariance.uncertainties]) if stacked else x
    result.update(x=tensor(x))
    return result
