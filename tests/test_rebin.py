import copy
import json
from itertools import pairwise

import hist
import numpy as np
import pyhf
import pytest
from builders import (
    correlation,
    counting,
    histosys,
    modifier,
    normfactor,
    normsys,
    sample,
    shapesys,
    signal,
    staterror,
    workspace,
)
from pytest import approx
from rebinning import best_of_all, fine_workspace, meets_limits, merged_by_hand
from references import DATA

import pyhf_asymz as az

FINE = DATA / "small/finely-binned.json"
S, B = [0, 1, 2, 6], [400, 90, 6, 5]


def codes(result):
    return [notice.code for notice in result.warnings]


def settings_of(result, measurement=0):
    listed = result.workspace["measurements"][measurement]["config"]["parameters"]
    return {entry["name"]: entry for entry in listed}


def test_the_command(run, run_json, tmp_path):
    merged, picture = tmp_path / "merged.json", tmp_path / "bins.png"
    flags = "--max-bins", 4, "--output-workspace", merged, "--plot", picture
    result = run_json("rebin", FINE, *flags)
    assert result["edges"] == {"SR": [0, 10, 13, 14, 16]} and "workspace" not in result
    assert result["z0"] == approx(2.772463, abs=1e-6)
    assert result["z0_before"] == approx(az.significance(FINE).z0)
    assert picture.read_bytes().startswith(b"\x89PNG")

    written = pyhf.Workspace(json.loads(merged.read_bytes()))
    model = written.model()
    by_hand = pyhf.Workspace(merged_by_hand(json.loads(FINE.read_bytes()), result["edges"]["SR"]))
    assert written.data(model) == approx(by_hand.data(by_hand.model()))
    point = np.array(model.config.suggested_init()) + 0.3
    expected = by_hand.model().logpdf(point, written.data(model))
    assert model.logpdf(point, written.data(model)) == approx(expected)
    text = run("rebin", FINE, "--max-bins", 4).out
    assert "0, 10, 13, 14, 16" in text and "12 too many for --max-bins 4" in text


def test_the_corrected_z0_is_the_merged_workspaces_in_every_format(run_json):
    result = az.rebin(FINE, max_bins=2, observed=True)
    merged = az.significance(result.workspace, observed=True)
    assert result.z0_corrected == approx(merged.z0_corrected) != result.z0
    assert result.observed.z0_corrected == approx(merged.observed.z0_corrected)
    assert run_json("rebin", FINE, "--max-bins", 2)["z0_corrected"] == approx(result.z0_corrected)
    for format in ("text", "csv", "markdown", "latex"):
        digits = "" if format == "csv" else ".2f"
        assert f"{result.z0_corrected:{digits}}" in result.to_table(format)


def test_the_command_overwrites_no_input(run, save):
    path = save(counting(S, B))
    assert run("rebin", path, "--output-workspace", path).code == 2


@pytest.mark.parametrize(
    ("seed", "kind", "options"),
    [
        (0, {}, {}),
        (1, {"size": 0.5}, {}),
        (2, {"shapefactor": True}, {}),
        (3, {}, {"asimov": "postfit"}),
        (4, {}, {"correlations": correlation(1, ("shape0", "xs")), "response": "classic"}),
        (5, {}, {"fix": ["k", "staterror"], "mu": 0.3, "negative_yields": "floor"}),
    ],
)
def test_against_trying_every_binning(seed, kind, options):
    fine = fine_workspace(seed, 10, **kind)
    untouched = copy.deepcopy(fine)
    result = az.rebin(fine, max_bins=3, **options)
    assert result.z0 >= 0.998 * best_of_all(fine, 3, **options)
    by_hand = merged_by_hand(fine, result.edges["SR"])
    assert meets_limits(by_hand) and len(result.edges["SR"]) <= 4 and fine == untouched
    for merged in (by_hand, result.workspace):
        assert result.z0 == approx(az.significance(merged, **options).z0, rel=1e-6)


def test_fine_bins_with_no_background_or_a_negative_one():
    fine = counting([1, 2, 3, 4, 5], [50, 0, 8, -1, 7], staterror("mc", [2, 0, 1, 0.5, 0.5]))
    result = az.rebin(fine)
    assert result.z0_before is None and result.edges == {"SR": [0, 1, 3, 5]}
    last = result.bins[-1]
    assert (last.signal, last.background, last.mc_error) == approx((9, 6, 0.5**0.5 / 6))
    assert result.z0 == approx(np.hypot.reduce(az.formulas.gaussian_single(
        [1, 5, 9], [50, 8, 6], np.array([2 / 50, 1 / 8, 0.5**0.5 / 6]) * [50, 8, 6]
    )))  # fmt: skip


def test_each_limit_binds():
    fine = counting(S, B, staterror("mc", [4, 3, 0.8, 2]))
    assert az.rebin(fine).edges["SR"] == [0, 1, 2, 4]
    assert az.rebin(fine, max_mc_error=np.inf, min_background=5.5).edges["SR"] == [0, 1, 2, 4]
    assert az.rebin(fine, max_mc_error=0.1).edges["SR"] == [0, 1, 4]
    assert az.rebin(fine, max_bins=1).edges["SR"] == [0, 4]
    unlimited = az.rebin(fine, max_mc_error=0.4)
    assert unlimited.edges["SR"] == [0, 1, 2, 3, 4] and unlimited.z0 == approx(unlimited.z0_before)


def test_observations_do_not_choose_and_blinded_ones_are_not_read():
    fine = json.loads(FINE.read_bytes())
    plain = az.rebin(fine, max_bins=3, observed=True)
    assert plain.observed == az.significance(plain.workspace, observed=True).observed
    fine["observations"][0]["data"] = "secret"
    blind = az.rebin(fine, max_bins=3, blind="SR")
    assert blind.edges == plain.edges and codes(blind) == ["stand-in-observations"]
    counts = pyhf.Workspace(blind.workspace).observations
    assert counts == {"CR": [400], "SR": approx([each.background for each in blind.bins])}


def test_channels_and_masks():
    fine = workspace(
        SR1=[signal(S), sample("bkg", B, normfactor("k"))],
        SR2=[signal(S[::-1]), sample("bkg", B[::-1], normfactor("k"))],
        CR=[sample("bkg", [70, 2, 30], normfactor("k"))],
    )
    result = az.rebin(fine, channels="SR*", max_bins=2, mask="CR:0")
    assert result.edges == {"SR1": [0, 3, 4], "SR2": [0, 1, 4]}
    assert result.workspace["channels"][2] == fine["channels"][2]
    assert result.z0 == approx(az.significance(result.workspace, mask="CR:0").z0)
    assert result.plot().axes[0].has_data()

    result = az.rebin(fine, max_bins=1, mask=["SR2", "SR1:0"])
    assert result.edges == {"CR": [0, 3], "SR1": [0, 4]}
    assert result.z0 == approx(az.formulas.one_sr_one_cr(9, 101, 102 / 101))


def test_a_channel_of_one_bin_that_breaks_the_limits_is_named():
    result = az.rebin(workspace(SR=[signal(S), sample("bkg", B)], tiny=[sample("bkg", 2)]))
    assert codes(result) == ["limit-not-met"] and "'tiny'" in result.warnings[0].message


@pytest.mark.parametrize(
    ("background", "z0"), [([1, 2], az.formulas.known_background(3, 3)), ([0, 0], 0), ([1, -2], 0)]
)
def test_a_channel_beyond_the_limits_spares_the_others(background, z0, run_json, save):
    tight = [signal([2, 1]), sample("bkg", background)]
    alone, other = az.rebin(workspace(tight=tight)), az.rebin(counting(S, B), max_bins=2)
    both = az.rebin(workspace(SR=[signal(S), sample("bkg", B)], tight=tight), max_bins=2)
    assert both.edges == other.edges | {"tight": [0, 2]}
    assert alone.z0 == approx(z0) and both.z0 == approx(np.hypot(other.z0, z0))
    for result in (alone, both):
        assert "Channel 'tight' has a background of" in result.warnings[-1].message
        assert ("is left empty" in result.warnings[-1].message) == (not z0)
        again = az.significance(result)
        assert again.z0 == approx(result.z0) and "limit-not-met" in codes(again)
    assert alone.plot().axes[0].has_data()
    assert run_json("rebin", save(workspace(tight=tight)))["z0"] == approx(z0)


def test_it_says_which_limits_cost_z0():
    result = az.rebin(counting([1, 2, 6], [90, 6, 1], staterror("mc", [3, 1.3, 0.5])))
    assert result.limits_broken == {"max_bins": 0, "min_background": 1, "max_mc_error": 2}
    text = " ".join(result.to_table().split())
    assert "1 below min_background=5, 2 above max_mc_error=0.2" in text
    assert "no limit least background 5 largest MC error 20.0%" in text


def test_edges_in_the_units_of_the_axis():
    def histogram(values, *edges):
        made = hist.Hist.new.Var(edges, label="MET [GeV]").Weight()
        made.view().value = values
        return made

    edges = 200, 250, 300, 400, 600
    made = az.from_histograms(histogram(S, *edges), B)
    result = az.rebin(made, max_bins=2)
    assert result.edges == {"SR": [0, 3, 4]} and result.axis_edges == {"SR": [200, 400, 600]}
    assert "edges of SR, MET [GeV] 200, 400, 600" in " ".join(result.to_table().split())
    assert "SR,400.0,600.0,6.0,5.0" in result.to_table("csv")
    axes = result.plot().axes[0]
    assert axes.get_xlim() == (200, 600) and axes.get_xlabel() == "MET [GeV]"

    given = histogram(B, *edges)
    for axis in (edges, given, given.axes[0], (given.values(), np.array(edges)), {"S*": edges}):
        assert az.rebin(counting(S, B), max_bins=2, axis=axis).axis_edges == result.axis_edges
    assert az.rebin(made, max_bins=2, axis=(0, 1)).axis_edges == {"SR": [0, 0.75, 1]}
    open_ended = az.rebin(made, max_bins=2, axis=[0, 1, 2, 5, np.inf])
    assert json.loads(open_ended.to_json())["axis_edges"] == {"SR": [0, 5, None]}
    assert [tick.get_text() for tick in open_ended.plot().axes[0].get_xticklabels()][-1] == "inf"


@pytest.mark.parametrize("sizes", [(2, 2, 17), (2,) * 12])
def test_no_labels_overlap_in_the_plot(sizes):
    channels = {
        f"a_long_channel_name{at}": [signal([1] * size), sample("bkg", np.arange(size) + 9)]
        for at, size in enumerate(sizes)
    }
    figure = az.rebin(workspace(**channels), axis=(0, 1000)).plot()
    figure.draw_without_rendering()
    for axes, least in ((figure.axes[0], 3), (figure.axes[0].child_axes[0], len(sizes))):
        boxes = [each.get_window_extent() for each in axes.get_xticklabels() if each.get_text()]
        assert len(boxes) >= least and all(a.x1 < b.x0 for a, b in pairwise(boxes))


def test_a_merged_bin_is_blinded_if_any_of_its_fine_bins_is():
    fine = counting([0, 0, 2, 6], [400, 90, 4, 3], normfactor("k"))
    fine["observations"][0]["data"] = [600, 135, 1, None]
    result = az.rebin(fine, max_bins=2, blind="SR:3", asimov="postfit")
    assert result.z0 == approx(az.formulas.one_sr_one_cr(8, 10.5, 70))
    assert result.workspace["observations"] == [{"name": "SR", "data": [735, 7]}]
    assert codes(result) == ["stand-in-observations"] and "SR:1" in result.warnings[0].message


def test_per_bin_settings_are_carried_over():
    errors = np.array([8, 4, 1, 0.5])
    entries = [
        {"name": "mc", "sigmas": list(errors / B), "auxdata": [1] * 4, "bounds": [[0, 3]] * 4},
        {"name": "dd", "factors": list((B / errors) ** 2), "auxdata": list((B / errors) ** 2)},
    ]
    overridden = counting(
        S, B, staterror("mc", [0.1] * 4), shapesys("dd", [0.1] * 4), parameters=entries
    )
    other = {"poi": "mu", "parameters": [{"name": "mc", "inits": [1.1] * 4, "fixed": True}]}
    overridden["measurements"].append({"name": "other", "config": other})
    result = az.rebin(overridden, max_bins=2)
    direct = az.rebin(counting(S, B, staterror("mc", errors), shapesys("dd", errors)), max_bins=2)
    assert result.edges == direct.edges and result.z0 == approx(direct.z0)
    assert settings_of(result)["mc"]["bounds"] == [[0, 3]] * 2
    assert settings_of(result, 1)["mc"] == {"name": "mc", "inits": [1.1] * 2, "fixed": True}
    for name in ("main", "other"):
        assert pyhf.Workspace(result.workspace).model(measurement_name=name).config.nmaindata == 2


def test_a_staterror_that_spans_channels_keeps_its_other_settings():
    def region():
        return [signal(S), sample("bkg", B, staterror("mc", [1] * 4))]

    bounds = [[0, 2], [0, 3], [0, 4], [0, 5]]
    fine = workspace([{"name": "mc", "bounds": [[0, 9]] * 4 + bounds}], B=region(), A=region())
    result = az.rebin(fine, channels="A", max_bins=2)
    assert settings_of(result)["mc"]["bounds"] == [[0, 9]] * 2 + bounds


def test_other_sources():
    modifiers = staterror("mc", [4, 3, 0, 0.5]), histosys("h", [410, 95, 0, 13], [395, 80, 0, 10])
    fine = counting([0, 1, 0, 6], [400, 90, 0, 11], *modifiers, normsys("n", 1.2, 0.9))
    expected, model = az.rebin(fine, max_bins=2), pyhf.Workspace(fine).model()
    for source in (model, az.translate(fine), {"channels": fine["channels"]}):
        result = az.rebin(source, max_bins=2)
        assert result.z0 == approx(expected.z0)
        assert az.significance(pyhf.Workspace(result.workspace).model()).z0 == approx(result.z0)

    data = pyhf.Workspace(fine).data(model)
    postfit = az.rebin(model, data=data, max_bins=2, asimov="postfit")
    assert postfit.z0 == approx(az.rebin(fine, max_bins=2, asimov="postfit").z0)
    with pytest.raises(az.InputError, match="auxiliary data"):
        az.rebin(model, data=[*data[:-1], 1.1], asimov="postfit")
    model.config.param_set("n").suggested_fixed = True
    result = az.rebin(model, max_bins=2)
    assert result.z0 == approx(az.rebin(fine, max_bins=2, fix="n").z0)
    assert settings_of(result)["n"]["fixed"]


def test_no_signal():
    result = az.rebin(counting([0] * 4, B))
    assert result.z0 == 0 and codes(result) == ["no-signal"] and result.plot().axes[0].has_data()


MC, FREE = staterror("mc", [9, 3, 1, 1]), modifier("f", "shapefactor")
NAMED = {"channels": "SR"}
TIED = workspace(SR=[signal(S), sample("bkg", B, FREE)], CR=[sample("bkg", B, FREE)])


@pytest.mark.parametrize(
    ("fine", "options", "words"),
    [
        (counting(S, B), NAMED | {"min_background": 600}, "'SR'.*bins 0 to 3.*501, below min_b"),
        (counting(S, B, MC), NAMED | {"max_mc_error": 0.01}, "'SR'.*0.0191, above max_mc_error"),
        (counting(S, [0] * 4), NAMED | {"min_background": 0}, "over a background of 0"),
        (counting(1, 2), NAMED, "its only bin"),
        (counting(S, B), {"axis": [0, 1, 2]}, "has 3 edges, but its 4 bins have 5"),
        (counting(S, B), {"axis": [1, 0]}, "must be rising edges"),
        (counting(S, B), {"axis": {"RS": [0, 1]}}, "matches no channel"),
        (counting(S, B), {"channels": "RS"}, "matches no channel"),
        (counting(S, B), {"max_bins": 0}, "max_bins= must be"),
        (counting(S, B), {"max_mc_error": -1}, "max_mc_error= must be"),
        (counting(S, B, MC), {"fix": "mc[1]"}, "only some bins of 'mc'"),
        (counting(S, B, MC, parameters=[{"name": "mc", "auxdata": [1, 1, 2, 1]}]), {}, "'mc'"),
        (counting(S, B, FREE, parameters=[{"name": "f", "inits": [1, 1, 2, 1]}]), {}, "'inits'"),
        (TIED, {"channels": "SR"}, "shapefactor 'f' ties"),
        (TIED, {"channels": "CR", "mask": "CR"}, "only masked channels"),
        (counting(S, B) | {"observations": []}, {"asimov": "postfit"}, "no observation"),
    ],
)
def test_refusals(fine, options, words):
    with pytest.raises(az.InputError, match=words):
        az.rebin(fine, **options)
