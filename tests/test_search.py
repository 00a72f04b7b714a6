"""One small workspace for each cause of several minima, against many fits of pyhf's likelihood."""

import numpy as np
import pytest
from builders import (
    additive_workspace,
    counting,
    histosys,
    normfactor,
    normsys,
    sample,
    shapesys,
    signal,
    steep,
    workspace,
)
from hard_workspaces import CAUSES, hard_workspace
from multistart import brute_force_z0
from pytest import approx
from references import codes, pyhf_model, pyhf_q0_at, tight_fit, twice_nll
from scipy.optimize import brentq

import pyhf_asymz as az
from pyhf_asymz.dispatch import minimise
from pyhf_asymz.likelihood.core import Data
from pyhf_asymz.minimiser.fit import FULL

pytestmark = pytest.mark.usefixtures("kernels")
MAIN = sample("main", 10, normsys("rate", 1.15, 0.87))
K = normfactor("k")
HARD = {
    "huge normsys": workspace(
        SR=[signal(14), MAIN, sample("rare", 0.005, normsys("huge", 40, 0.01))]
    ),
    "one-sided": workspace(
        SR=[signal(40), sample("main", 40, histosys("side", 60, 55))],
        CR=[sample("main", 30, histosys("side", 10, 30))],
    ),
    "many normsys": workspace(
        SR=[
            signal(14),
            MAIN,
            sample("rare", 0.01, *(normsys(f"n{i}", 2.2, 0.45) for i in range(12))),
        ]
    ),
    "loose gamma": workspace(
        SR=[signal(20), MAIN, sample("rare", 0.01, normsys("large", 8, 0.2), shapesys("mc", 0.03))]
    ),
    "negative sample": workspace(
        SR=[signal(14), sample("qcd", 10, K)],
        CR=[
            sample("qcd", 60, K),
            sample(
                "rare",
                0.2,
                histosys("flip", -0.2, 0.6),
                *(normsys(f"n{i}", 6, 0.17) for i in range(3)),
            ),
        ],
    ),
}


def lowest_by_pyhf(model):
    rng, truth = np.random.default_rng(0), np.array(model.config.suggested_init())
    data, alpha = model.expected_data(truth), truth == 0
    starts = truth + alpha * rng.normal(0.5, 0.8, (12, len(truth)))
    return min(tight_fit(model, data, 0, start)[1] for start in starts) - twice_nll(
        model, truth, data
    )


@pytest.mark.parametrize("cause", HARD)
def test_the_search_finds_what_a_single_fit_misses(cause):
    document = HARD[cause]
    ours = az.translate(document, negative_yields="allow" if "negative" in cause else "auto")
    single, result = az.significance(ours, search="off"), az.significance(ours)
    assert (single.minimum, result.minimum) == ("single-fit", "lowest-found")
    assert result.z0 < single.z0 - 0.05
    model = pyhf_model(document)
    assert result.q0 == approx(pyhf_q0_at(model, result.null_fit), abs=1e-8)
    assert result.q0 <= lowest_by_pyhf(model) + 1e-6
    assert az.significance(ours, search="thorough").z0 == approx(result.z0, rel=1e-8)

    message = result.warnings[codes(result).index("several-minima")].message
    assert f"{single.z0:.4f}" in message and f"{result.z0:.4f}" in message
    assert ("main" if cause == "one-sided" else "rare") in message
    negative = [notice.message for notice in result.warnings if notice.code == "negative-yield"]
    assert len(negative) == (cause == "negative sample")
    assert all("rare in CR:0" in message for message in negative)
    assert result.z0_single_fit == approx(single.z0)


def test_a_single_fit_leaves_a_saddle():
    document = counting(30, 50, histosys("a", 65, 65))
    assert abs(az.significance(document, search="off").null_fit["a"]) > 1


@pytest.mark.parametrize("cause", CAUSES)
@pytest.mark.parametrize("seed", range(4))
def test_generated_workspaces_against_many_starts(cause, seed):
    document = hard_workspace(cause, seed)
    assert az.significance(document).z0 <= brute_force_z0(document, 60) + 1e-7


def test_a_background_that_starts_at_zero_can_hide_a_minimum():
    main = sample(
        "main",
        [252, 244, 73],
        normsys("a", 1.2, 0.85),
        histosys("tilt", [227, 275, 68], [277, 212, 79]),
    )
    free = sample(
        "free", [36, 54, 40], K, normsys("b", 1.3, 0.8), histosys("h", [42, 50, 37], [32, 56, 42])
    )
    document = workspace(
        [{"name": "k", "inits": [0]}],
        SR=[signal([50, 125, 201]), main, free],
        CR=[sample("free", 210, K), sample("main", 140, normsys("a", 1.1, 0.9))],
    )
    z0 = az.significance(document).z0
    assert z0 < az.significance(document, search="off").z0 - 1
    assert z0 <= brute_force_z0(document, 100) + 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_workspaces_without_products_against_many_starts(seed):
    document = additive_workspace(seed)
    ours = az.significance(document, negative_yields="floor")
    assert ours.z0 <= brute_force_z0(document, 40) + 1e-7


def test_a_fit_follows_the_valley_beside_a_root():
    """The auxiliary data ask for a factor of 1e8, which only the root's factor can undo."""
    document = workspace(SR=[signal(3), sample("main", 5), steep(8)])
    model, theirs = az.translate(document)._model, pyhf_model(document)
    whole, names = model.parts[0].likelihood, np.array(model.parameters.names)
    start = whole.gather(model.at_strength(0))
    centres = whole.gather(np.where(names == "root", -0.2, 0.75))
    goal = FULL._replace(most_steps=16)
    fit = minimise(whole, Data(np.array([[8.0]]), centres[None]), start[None], goal=goal)

    def excess(alpha):
        values = [{"mu": 0, "root": alpha}.get(name, 0.75) for name in theirs.config.par_names]
        return theirs.expected_actualdata(values)[0] - 8

    assert fit.converged[0]
    assert fit.value[0] == approx((brentq(excess, -0.5, 0) + 0.2) ** 2, abs=1e-5)
