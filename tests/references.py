"""Independent answers: the 40-digit values, and pyhf's own likelihood."""

import json
from pathlib import Path

import numpy as np
import pyhf
import pytest
from scipy.optimize import minimize

DATA = Path(__file__).parent / "data"
SMALL = DATA / "small"
PAPER = json.loads((DATA / "paper.json").read_text())

# For tests whose reference is slow. test_kernels.py holds the compiled kernels to their twins.
on_numpy_only = pytest.mark.parametrize("kernels", ["numpy"], indirect=True)
# For tests that make thousands of fits.
on_numba_only = pytest.mark.parametrize("kernels", ["numba"], indirect=True)


def codes(result):
    return [notice.code for notice in result.warnings]


def pyhf_model(document, **keywords):
    return pyhf.Workspace({k: v for k, v in document.items() if k != "correlations"}).model(
        **keywords
    )


def twice_nll(model, pars, data):
    return float(-2 * model.logpdf(np.asarray(pars, float), data)[0])


def tight_fit(model, data, mu=None, start=None):
    """Minimise pyhf's likelihood far more closely than its own optimizers do."""
    config = model.config
    start = np.array(config.suggested_init() if start is None else start, float)
    free = ~np.array(config.suggested_fixed())
    if mu is not None:
        start[config.poi_index], free[config.poi_index] = mu, False

    def full(x):
        pars = start.copy()
        pars[free] = x
        return pars

    def objective(x):
        with np.errstate(all="ignore"):
            return np.nan_to_num(twice_nll(model, full(x), data), nan=1e10, posinf=1e10)

    best = start[free]
    if free.any():
        bounds = np.array(config.suggested_bounds(), float)[free]
        options = {"ftol": 1e-13, "maxiter": 500}
        best = minimize(objective, best, method="SLSQP", bounds=bounds, options=options).x
    return full(best), objective(best)


def pyhf_z0(model, mu=1.0, truth=None):
    """Z0 of a model or a workspace, on the Asimov data of `truth` or else of its inits."""
    model = pyhf_model(model) if isinstance(model, dict) else model
    truth = np.array(model.config.suggested_init() if truth is None else truth, float)
    truth[model.config.poi_index] = mu
    data = model.expected_data(truth)
    return np.sqrt(max(tight_fit(model, data, 0, truth)[1] - twice_nll(model, truth, data), 0))


def pyhf_q0_at(model, null_fit):
    """q0 by pyhf's likelihood at our fit, which must be inside its bounds."""
    config = model.config
    truth = np.array(config.suggested_init(), float)
    truth[config.poi_index] = 1
    point, data = (
        np.array([null_fit[name] for name in config.par_names]),
        model.expected_data(truth),
    )
    lower, upper = np.array(config.suggested_bounds(), float).T
    assert ((lower <= point) & (point <= upper)).all()
    return twice_nll(model, point, data) - twice_nll(model, truth, data)


def floored_rates(model, pars):
    """pyhf's rates, where a sample with a histosys or normsys stops at 0 and so does each bin."""
    config, yields = model.config, model.main_model.expected_data(pars, return_by_sample=True)
    for channel in model.spec["channels"]:
        for sample in channel["samples"]:
            if any(modifier["type"] in ("histosys", "normsys") for modifier in sample["modifiers"]):
                own = yields[
                    config.samples.index(sample["name"]), config.channel_slices[channel["name"]]
                ]
                own[(np.array(sample["data"]) >= 0) & (own < 0)] = 0
    return np.maximum(yields.sum(0), 0)
