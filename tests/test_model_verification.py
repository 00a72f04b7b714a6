"""A pyhf.Model is held to its specification, whatever it was built with."""

import numpy as np
import pyhf
import pytest
from builders import counting, histosys, normsys, random_workspace, shapesys, staterror
from pytest import approx

import pyhf_asymz as az
from pyhf_asymz.settings import Settings
from pyhf_asymz.workspace.checked import open_source

DOCUMENT = counting(
    10, 50, normsys("a", 1.1, 0.9), histosys("h", 55, 48), shapesys("mc", 4), staterror("st", 3)
)


def built_with(kind, change):
    stock, applier = pyhf.modifiers.histfactory_set[kind]

    class Builder(stock):
        def collect(self, thismod, nom):
            collected = super().collect(thismod, nom)
            return collected | change(collected) if thismod else collected

    modifiers = pyhf.modifiers.histfactory_set | {kind: (Builder, applier)}
    return pyhf.Workspace(DOCUMENT).model(modifier_set=modifiers)


@pytest.mark.parametrize(
    ("kind", "change", "words"),
    [
        ("normsys", lambda c: {"hi": [c["hi"][0] ** 3]}, "expects .* in channel 'SR', bin 0"),
        ("normsys", lambda c: {"lo": [c["lo"][0] ** 3]}, "custom builder"),
        ("histosys", lambda c: {"lo_data": [48.001]}, "custom builder"),
        ("staterror", lambda c: {"uncrt": [3.001]}, "its constraints are not"),
    ],
)
def test_a_custom_builder_is_refused_if_it_changes_the_model(kind, change, words):
    for options in ({}, {"patches": [[]], "response": "classic"}):
        with pytest.raises(az.InputError, match=words):
            az.significance(built_with(kind, change), **options)
    assert az.significance(built_with(kind, lambda _: {})).z0 == az.significance(DOCUMENT).z0


def test_a_subclass_with_another_likelihood_is_refused():
    class Penalised(pyhf.Model):
        def logpdf(self, pars, data):
            return super().logpdf(pars, data) - pars[0] ** 2

    with pytest.raises(az.InputError, match="its likelihood is not"):
        az.significance(Penalised({"channels": DOCUMENT["channels"]}))


def test_changed_auxiliary_data_are_refused():
    model = pyhf.Workspace(DOCUMENT).model()
    az.significance(model)
    model.config.auxdata[0] = 0.5
    with pytest.raises(az.InputError, match=r"auxiliary datum for 'h' is 0\.5"):
        az.significance(model)


def test_a_specification_that_was_edited_afterwards_is_refused():
    model = pyhf.Workspace(DOCUMENT).model()
    az.significance(model)
    model.spec["channels"][0]["samples"][1]["data"][0] = 60.0
    with pytest.raises(az.InputError, match="changed afterwards"):
        az.significance(model)


@pytest.mark.parametrize(
    "keywords",
    [
        {"batch_size": 3},
        {"clip_sample_data": 4.0, "clip_bin_data": 60.0},
        {"modifier_settings": {"normsys": {"interpcode": "code1"}}},
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_stock_models_pass(seed, keywords):
    model = pyhf.Workspace(random_workspace(seed, 0.4)).model(**keywords)
    assert open_source(model, Settings()).document["channels"] == model.spec["channels"]


@pytest.mark.parametrize("error", [1e-6, 1e-3, 1e3])
def test_extreme_widths_pass(error):
    document = counting([1e3, 1], [1e6, 1], shapesys("a", [error, 0]), staterror("b", [1, error]))
    model = pyhf.Workspace(document).model()
    assert az.significance(model).z0 == approx(az.significance(document).z0)


@pytest.mark.parametrize(("backend", "precision"), [("numpy", "32b"), ("jax", "64b")])
def test_other_backends(backend, precision):
    pytest.importorskip(backend)
    # JAX compiles each operation, so the model is a small one.
    document = DOCUMENT if backend == "numpy" else counting(10, 50, staterror("st", 3))
    before = pyhf.get_backend()
    pyhf.set_backend(backend, precision=precision)
    try:
        z0 = az.significance(pyhf.Workspace(document).model()).z0
    finally:
        pyhf.set_backend(*before)
    assert np.isclose(z0, az.significance(document).z0)
