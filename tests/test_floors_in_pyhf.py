"""`to_pyhf` and `check` with the floors."""

import pickle

import numpy as np
import pyhf
import pytest
from builders import counting, histosys, normsys, sample, shapesys, signal, workspace
from low_counts import FlooredReference, low_count_workspace
from pytest import approx
from references import pyhf_model

import pyhf_asymz as az
from pyhf_asymz.likelihood.core import Likelihood
from pyhf_asymz.plugin.check import comparisons

# The second bin pulls the first one's background below 0, in the observations and at μ = 0.
SINKING = workspace(
    observed={"SR": [0, 30]},
    SR=[
        signal([0, 10]),
        sample("small", [1, 0], histosys("a", [-1, 0], [3, 0])),
        sample("large", [3, 20], histosys("a", [3, 26], [3, 14])),
    ],
)


def verdicts(result):
    return {check.name: check.verdict for check in result.checks}


@pytest.mark.parametrize("seed", range(8))
def test_the_rates_are_the_floored_ones(seed, monkeypatch):
    document = low_count_workspace(seed)
    model, reference = az.to_pyhf(document), FlooredReference(document)
    monkeypatch.delattr(Likelihood, "rates")
    noise = np.random.default_rng(seed).normal(0, 1.5, (12, model.config.npars))
    points = np.clip(reference.nominal + noise, *reference.bounds.T)
    rates = np.array([model.expected_actualdata(point) for point in points])
    assert rates == approx(reference.rates(points))
    assert rates != approx(reference.rates(points, floors=False))
    assert pickle.loads(pickle.dumps(model)).expected_actualdata(points[0]) == approx(rates[0])


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_a_negative_poi_multiplies_after_the_floor(backend):
    pytest.importorskip(backend)
    shape = histosys("a", [4, -2], [0, 6])
    model = az.to_pyhf(workspace(SR=[signal([2, 2], shape), sample("bkg", [10, 10])]))
    pyhf.set_backend(backend)
    try:
        found = [model.expected_actualdata([1.0, mu]).tolist() for mu in (1.0, -1.0, -3.0)]
    finally:
        pyhf.set_backend("numpy")
    assert found == [[14, 10], [6, 10], [0, 10]]


def test_auto_gives_floors_only_where_they_are_in_reach():
    def is_stock(document, **options):
        return type(az.to_pyhf(document, **options).main_model) is pyhf.pdf._MainModel

    mild = counting(10, 50, histosys("a", 55, 45))
    assert is_stock(mild) and is_stock(SINKING, negative_yields="allow")
    assert not (is_stock(SINKING) or is_stock(mild, negative_yields="floor"))
    assert not is_stock(mild, bounds="open")


def test_clips_stay_beside_the_floors():
    for keywords, rate in [({"clip_bin_data": 3.5}, 3.5), ({"clip_sample_data": 0.25}, 3.5)]:
        model = az.to_pyhf(pyhf_model(SINKING, **keywords), negative_yields="floor")
        assert model.expected_actualdata([2.0, 1.0])[0] == approx(rate)


@pytest.mark.parametrize("negative_yields", ["auto", "floor", "allow"])
def test_a_floored_model_is_a_source_like_its_workspace(negative_yields):
    found, expected = (
        az.significance(source, negative_yields=negative_yields)
        for source in (az.to_pyhf(SINKING), SINKING)
    )
    assert found.z0 == approx(expected.z0) and found.likelihood == expected.likelihood


@pytest.mark.parametrize("negative_yields", ["auto", "allow"])
@pytest.mark.parametrize("asimov", ["prefit", "postfit"])
def test_check_has_the_likelihood_of_each_result(negative_yields, asimov):
    options = {"negative_yields": negative_yields, "asimov": asimov, "observed": True}
    result = az.check(SINKING, optimizers="scipy", mu=0.8, **options)
    assert set(verdicts(result).values()) == {"agrees"}
    assert result.observed.likelihood == ("floored" if negative_yields == "auto" else "pyhf")


@pytest.mark.parametrize("negative_yields", ["auto", "floor", "allow"])
@pytest.mark.parametrize("seed", range(4))
def test_check_confirms_our_points_at_low_counts(seed, negative_yields):
    options = {"negative_yields": negative_yields, "observed": True}
    result = az.check(low_count_workspace(seed), optimizers=[], **options)
    assert list(verdicts(result).values()) == ["agrees"] * 2


def test_check_catches_floors_that_are_missing(monkeypatch):
    monkeypatch.setattr(Likelihood, "floored", property(lambda likelihood: likelihood))
    assert not az.check(SINKING, optimizers=[], negative_yields="floor").agree


def test_with_allow_an_empty_bin_moves_the_free_fit():
    background = sample("bkg", [0, 20], histosys("a", [0.5, 23], [-0.5, 17]))
    document = workspace(SR=[signal([0, 10]), background])
    result = az.check(document, optimizers="scipy", negative_yields="allow")
    assert set(verdicts(result).values()) == {"agrees"}
    assert result.z0 > az.significance(document).z0 + 0.05


@pytest.mark.parametrize(("negative_yields", "rate"), [("auto", 3), ("allow", 0)])
def test_toys_have_the_floors_unless_told_otherwise(negative_yields, rate, monkeypatch):
    def look(claim, *_):
        return comparisons.Outcome("agrees", "", float(claim.model.expected_data([2.0, 1.0])[0]))

    monkeypatch.setattr(comparisons, "run_toys", look)
    result = az.check(SINKING, optimizers=[], toys=5, mu=0.1, negative_yields=negative_yields)
    assert result.likelihood == "pyhf" and result.checks[-1].z0 == approx(rate)


def test_check_never_reads_a_blinded_channel():
    shared = normsys("a", 1.2, 0.8)
    channels = {
        "SR": [signal(10), sample("bkg", 20, shared, shapesys("mc", 2))],
        "CR": [sample("bkg", 100, shared)],
    }
    for observed in ({"CR": 120}, {"CR": 120, "SR": 500}):
        document = workspace(observed=observed, **channels)
        result = az.check(document, optimizers="scipy", asimov="postfit", blind="SR")
        assert verdicts(result)["pyhf fit with scipy, post-fit point"] == "agrees"
        assert set(verdicts(result).values()) == {"agrees"}


def test_check_takes_the_auxiliary_part_of_the_data():
    model = pyhf_model(counting(10, 50, normsys("a", 1.2, 0.8), shapesys("mc", 5)))
    options = {"data": [75, 0.6, 91], "observed": True, "asimov": "postfit"}
    result = az.check(model, optimizers="scipy", **options)
    assert list(verdicts(result).values()) == ["agrees"] * 5
