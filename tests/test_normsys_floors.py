"""The floor of a sample with a normsys, and factors that multiply after a floor."""

import numpy as np
import pytest
from builders import counting, histosys, modifier, normfactor, normsys, sample, signal, workspace
from pytest import approx
from references import pyhf_model
from scipy.optimize import minimize_scalar

import pyhf_asymz as az
from pyhf_asymz.dispatch import minimise
from pyhf_asymz.likelihood.core import Data
from pyhf_asymz.minimiser.fit import FULL

SMOOTH = ["heaviside", "arctan", "tanh", "erf", "sigmoid"]


def all_rates(document, values, **options):
    """From the model's terms, from its likelihood, and from the exported pyhf model."""
    model = az.translate(document, **options)._model.floored
    exported, whole = az.to_pyhf(document, **options), model.whole
    ours = np.array([values[name] for name in model.parameters.names], float)
    theirs = [float(values[name]) for name in exported.config.par_names]
    return [
        model.rates(ours).tolist(),
        whole.rates(whole.gather(ours)[None])[0].tolist(),
        exported.expected_actualdata(theirs).tolist(),
    ]


def test_a_polynomial_that_crosses_zero_cannot_empty_a_control_region(kernels):
    scale = normfactor("k")
    document = workspace(
        SR=[signal(14), sample("qcd", 10, scale)],
        CR=[sample("qcd", 60, scale), sample("rare", 2, normsys("u", 1, 230))],
    )
    model = pyhf_model(document)

    def profile(u):
        point = [{"k": 0.0, "mu": 0.0, "u": u}[name] for name in model.config.par_names]
        rare = max(model.expected_actualdata(point)[0], 0)

        def q0(k):
            rates, counts = np.array([10 * k, 60 * k + rare]), np.array([24, 62])
            return 2 * (rates - counts + counts * np.log(counts / rates)).sum() + u * u

        return minimize_scalar(q0, bounds=(0.1, 5), options={"xatol": 1e-9}).fun

    lowest = min(map(profile, np.linspace(-0.1, 0.2, 301)))
    assert az.significance(document).z0 == approx(np.sqrt(lowest), abs=2e-4)
    assert az.significance(document, negative_yields="allow").z0 < 1.81


@pytest.mark.parametrize("response", SMOOTH)
def test_an_additive_normsys_stops_at_zero(response):
    document = workspace(SR=[signal(5), sample("a", 4, normsys("u", 2, 0)), sample("b", 10)])
    assert all_rates(document, {"mu": 1, "u": -3}, response=response) == [[15]] * 3


def test_a_floor_beyond_a_linear_normsys_can_hide_the_lowest_minimum():
    """Once `falling` is gone, `rising` can fill the excess."""
    falling, rising = normsys("u", 0, 2), normsys("u", 1.4, 0.6)
    document = workspace(
        SR=[signal(30), sample("falling", 4, falling), sample("rising", 10, rising)]
    )
    u = np.linspace(-5, 5, 200_001)
    rates = np.maximum(4 - 4 * u, 0) + np.maximum(10 + 4 * u, 0)
    lowest = (2 * (rates - 44 + 44 * np.log(44 / rates)) + u * u).min()
    assert az.significance(document, response="tanh").z0 == approx(np.sqrt(lowest), abs=1e-6)


@pytest.mark.parametrize("response", ["default", "classic", "tanh"])
def test_a_floor_out_of_reach_changes_nothing(response):
    whole = az.translate(counting(10, 50, normsys("u", 1.1, 0.9)), response=response)._model.whole
    assert whole.floored is whole


def test_the_floor_of_an_only_background_leaves_the_proof():
    result = az.significance(counting(300, 10, normsys("u", 2, 0)), response="tanh")
    assert result.minimum == "proven"


@pytest.mark.parametrize("kind", ["normfactor", "shapefactor", "fixed"])
@pytest.mark.parametrize(("mu", "rates"), [(1, [20 - 8, 20]), (-1, [20 + 8, 20])])
def test_negative_factors_multiply_after_the_floor(kind, mu, rates, kernels):
    size = 2 if kind == "shapefactor" else 1
    factor = modifier("k", kind.replace("fixed", "normfactor"))
    settings = [{"name": "k", "bounds": [[-5, 5]] * size}, {"name": "mu", "bounds": [[-5, 5]]}]
    if kind == "fixed":
        settings[0] |= {"inits": [-2], "fixed": True}
    shape = histosys("a", [4, -2], [0, 6])
    document = workspace(settings, SR=[signal([2, 2], shape, factor), sample("bkg", [20, 20])])
    values = {"mu": mu, "a": 1, "k": -2, "k[0]": -2, "k[1]": -2}
    assert all_rates(document, values) == [rates] * 3


@pytest.mark.parametrize("size", [1e4, 1e9, 1e12])
@pytest.mark.parametrize("start", [0.01, 0.012, 0.3])
def test_fits_end_on_either_side_of_a_very_steep_floor(size, start, kernels):
    """Beside the root at 0.0109, `vast` fills any excess for nothing, and cannot cure a deficit."""
    vast = sample("vast", size, normsys("edge", 1, 230))
    document = workspace(SR=[signal(5), sample("main", 10, histosys("a", 12, 8)), vast])
    model = az.translate(document)._model.floored
    whole, counts = model.parts[0].likelihood.floored, np.arange(4.5, 25)
    names = np.array(model.parameters.names)
    starts = np.tile(whole.gather(start * (names == "edge")), (len(counts), 1))
    goal = FULL._replace(precision=1e-5, verify=False, most_steps=60)
    fits = minimise(whole, Data(counts[:, None], 0 * starts), starts, goal=goal)

    a = np.linspace(-3, 0, 3001)[:, None]
    rates = np.maximum(10 + 2 * a, counts)
    deficits = (2 * (rates - counts + counts * np.log(counts / rates)) + a * a).min(0)
    assert fits.converged.all()
    assert fits.value == approx(deficits + 0.0109**2, abs=0.01)
