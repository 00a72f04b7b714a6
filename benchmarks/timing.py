"""Timing that survives a noisy machine, and the peers' ways to the same Z0."""

import json
import time
from pathlib import Path

import numpy as np


def side_by_side(calls, rounds):
    """Each call's median seconds and its result. They take turns, so all see the same load."""
    seconds, results = {name: [] for name in calls}, {}
    for _ in range(rounds):
        for name, call in calls.items():
            deadline = time.perf_counter() + 0.1
            while (started := time.perf_counter()) < deadline:
                results[name] = call()
                seconds[name].append(time.perf_counter() - started)
    return {name: (float(np.median(seconds[name])), results[name]) for name in calls}


def nextstat_model(path):
    import nextstat

    return nextstat.HistFactoryModel.from_workspace(Path(path).read_text())


def nextstat_truth(model):
    truth = list(model.suggested_init())
    truth[model.poi_index()] = 1.0
    return truth


def nextstat_z0(model):
    import nextstat

    truth, bounds, poi = nextstat_truth(model), list(model.suggested_bounds()), model.poi_index()
    asimov = model.with_observed_main(nextstat.asimov_data(model, truth))
    start, bounds[poi] = [*truth[:poi], 0.0, *truth[poi + 1 :]], (0.0, 0.0)
    fit = nextstat.MaximumLikelihoodEstimator().fit_minimum(asimov, init_pars=start, bounds=bounds)
    return np.sqrt(max(2 * (fit.nll - asimov.nll(truth)), 0))


def pyhf_asimov(path):
    import pyhf

    model = pyhf.Workspace(json.loads(Path(path).read_text())).model()
    truth = model.config.suggested_init()
    truth[model.config.poi_index] = 1.0
    return model, model.expected_data(truth)


def pyhf_z0(model, data):
    import pyhf

    *_, calculator = pyhf.infer.hypotest(0.0, data, model, test_stat="q0", return_calculator=True)
    return float(calculator.sqrtqmuA_v)
