"""Blinding, `data=` beside a pyhf.Model, and masks by pattern."""

import copy

import numpy as np
import pyhf
import pytest
from builders import on_off, random_workspace, sample, shapesys, signal, workspace
from pytest import approx

import pyhf_asymz as az
from pyhf_asymz.errors import UnmatchedOption
from pyhf_asymz.jobs.identity import run_identity
from pyhf_asymz.settings import Settings
from pyhf_asymz.workspace.checked import check_workspace, open_source

REGIONS = workspace(
    **{
        "CR": [sample("bkg", 90, shapesys("mc", 9))],
        "SR*": [signal(3), sample("bkg", 30)],
        "SR1": [signal([4, 5]), sample("bkg", [20, 10])],
        "SR2": [signal([6, 7, 8]), sample("bkg", [40, 30, 20])],
        "SR2:0": [signal(9), sample("bkg", 50)],
    }
)
MODEL = pyhf.Workspace(REGIONS).model()
DATA = pyhf.Workspace(REGIONS).data(MODEL)


def checked(source, **options):
    settings = Settings().updated(options)
    return check_workspace(open_source(source, settings), settings)


def identity(source, **options):
    settings = Settings().updated(options)
    return run_identity(open_source(source, settings), settings)


@pytest.mark.parametrize(
    ("mask", "bins"),
    [
        ("SR[12]", [2, 3, 4, 5, 6]),
        ("SR*", [1]),
        ("SR?:1", [3, 5]),
        ("S*:2", [6]),
        ("SR2:0", [7]),
        ("SR2:0:0", [7]),
        ("SR[2]:0", [4]),
    ],
)
def test_a_mask_takes_patterns_and_a_name_wins(mask, bins):
    assert np.flatnonzero(~checked(REGIONS).channels.unmasked([mask])).tolist() == bins


@pytest.mark.parametrize(
    "options", [{"mask": "VR*"}, {"mask": "VR*:0"}, {"mask": "S*:3"}, {"blind": "VR*"}]
)
def test_a_pattern_must_match(options):
    with pytest.raises(UnmatchedOption, match="matches no"):
        az.significance(REGIONS, **options)


@pytest.mark.parametrize("entry", [{"data": [7, 7]}, {"data": "secret"}, {"data": [1]}, {}, None])
def test_blinded_observations_are_never_read(entry):
    document = copy.deepcopy(REGIONS)
    document["observations"][2:3] = [] if entry is None else [{"name": "SR1"} | entry]
    found = checked(document, blind="SR[1]")
    assert np.flatnonzero(found.blinded).tolist() == [2, 3]
    np.testing.assert_equal(found.observations, [90, 33, np.nan, np.nan, 46, 37, 28, 59])
    assert identity(document, blind="SR[1]") == identity(REGIONS, blind="SR[1]")
    assert identity(document, blind="SR2") != identity(REGIONS, blind="SR2")


def test_blinded_data_are_never_read():
    hidden = [*DATA[:2], None, np.inf, *DATA[4:]]
    assert np.isnan(checked(MODEL, data=hidden, blind="SR1").observations).sum() == 2
    assert identity(MODEL, data=hidden, blind="SR1") == identity(MODEL, data=DATA, blind="SR1")
    for other in ([91, *DATA[1:]], [*DATA[:-1], 99]):
        assert identity(MODEL, data=other, blind="SR1") != identity(MODEL, data=DATA, blind="SR1")


@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_parameters_and_data_is_pyhfs(seed):
    document = pyhf.Workspace(random_workspace(seed))
    model, plain = document.model(), checked(document)
    np.testing.assert_array_equal(plain.observed_centres, plain.parameters.centre)

    # The auxiliary data that are expected at a point have their centres there.
    point = np.random.default_rng(seed).uniform(0.9, 1.1, model.config.npars)
    data = model.expected_data(point)
    found = checked(model, data=data)
    index = found.source.order.parameter_index(found.parameters)
    assert [found.parameters.names[at] for at in index] == model.config.par_names
    constrained = found.parameters.weight[index] > 0
    assert found.observed_centres[index][constrained] == approx(point[constrained])
    assert found.observations == approx(data[: model.config.nmaindata])


def test_data_may_be_a_tensor():
    tensor = pytest.importorskip("jax.numpy").asarray(DATA)
    assert checked(MODEL, data=tensor).observations.tolist() == DATA[:-1]


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (MODEL, {"data": DATA[:-1]}, "8 values, but the model takes 9: 8 for its bins, then 1"),
        (MODEL, {"data": [DATA, DATA]}, r"shape \(2, 9\)"),
        (MODEL, {"data": "data.json"}, "list, array or tensor"),
        (MODEL, {"data": [np.nan, *DATA[1:]]}, "channel 'CR', bin 0 must be a number"),
        (MODEL, {"data": [*DATA[:-1], -1]}, r"auxiliary datum of 'mc\[0\]'"),
        (REGIONS, {"data": DATA}, "data= goes with a pyhf.Model"),
        (REGIONS, {"blind": "SR1", "observed": True}, "observed=True needs .* blind= hides"),
    ],
)
def test_unsuitable_data_are_refused(source, options, words):
    with pytest.raises(az.InputError, match=words):
        az.significance(source, **options)


def test_mu_is_the_poi_of_a_model_that_names_none():
    document = on_off(10, 50, 2)
    model = pyhf.Model({"channels": document["channels"]}, poi_name=None)
    assert az.significance(model).z0 == approx(az.formulas.one_sr_one_cr(10, 50, 2))
