import json
import shutil

import pyhf
import pytest
from builders import (
    DILEPTON,
    counting,
    normfactor,
    sample,
    signal,
    workspace,
)
from pytest import approx
from references import DATA

import pyhf_asymz as az
from pyhf_asymz.errors import UnmatchedOption
from pyhf_asymz.jobs.parallel import Lost, Workers
from pyhf_asymz.questions.scan.points import Evaluate

BACKGROUND, PATCHSET = DILEPTON / "background.json", DILEPTON / "patchset.json"
SMALL_BACKGROUND = workspace(
    SR=[sample("bkg", 50, normfactor("k"))], CR=[sample("bkg", 90, normfactor("k"))]
)


def adding(s):
    return [{"op": "add", "path": "/channels/0/samples/-", "value": signal(s)}]


@pytest.mark.parametrize("options", [{}, {"asimov": "postfit", "observed": True, "fix": "lumi"}])
def test_each_point_equals_significance(options):
    result = az.scan(BACKGROUND, PATCHSET, **options)
    assert result.labels == ("m_chargino", "m_neutralino") and result.points[3].values == (400, 100)
    for point in result.points:
        alone = az.significance(BACKGROUND, patchset=PATCHSET, patch_name=point.name, **options)
        assert (point.z0, point.observed) == (alone.z0, alone.observed)


def test_patches_of_every_kind_and_a_point_that_fails(save, run_json):
    held = {
        "op": "add",
        "path": "/measurements/0/config/parameters/-",
        "value": {"name": "k", "fixed": True},
    }
    patches = {
        "patch.m_100.json": [*adding(10), {"op": "remove", "path": "/channels/1"}],
        "patch.m_200.json": [*adding(10), held],
        "patch.m_300.json": adding([1, 2]),
        "patch.m_400.json": b"{",
        "patch.m_500p5.json": adding(10),
    }
    result = run_json("scan", save(SMALL_BACKGROUND), *map(save, patches.values(), patches), code=3)
    points = result["points"]
    assert [point["values"] for point in points] == [[100], [200], [300], [400], [500.5]]
    expected = [
        0,
        az.formulas.known_background(10, 50),
        None,
        None,
        az.formulas.one_sr_one_cr(10, 50, 1.8),
    ]
    assert [point.get("z0") for point in points] == approx(expected, abs=1e-7)
    assert "length 2" in points[2]["error"] and "line 1" in points[3]["error"]


def test_a_fault_of_the_background_is_refused_once(save, run):
    assert run("scan", save(SMALL_BACKGROUND), PATCHSET).code == 2
    assert run("scan", save({"channels": 1}), save(adding(1), "p.json")).code == 2


def test_values_from_file_names(save):
    paths = (save(adding(5), f"C1N2_{text}.json") for text in ("1e-3", "-2", "62p5"))
    assert [point.values for point in az.scan(SMALL_BACKGROUND, paths).points] == [
        (0.001,),
        (-2,),
        (62.5,),
    ]


@pytest.mark.parametrize(
    "options", [{"mask": "nowhere", "workers": 2}, {"blind": "nowhere"}, {"fix": "nowhere"}]
)
def test_an_option_that_suits_no_point_is_bad_input(options):
    with pytest.raises(UnmatchedOption, match="matches no"):
        az.scan(BACKGROUND, PATCHSET, **options)


def test_an_option_that_suits_some_points_fails_the_others():
    patches = {"both": adding(10), "one": [*adding(10), {"op": "remove", "path": "/channels/1"}]}
    both, one = az.scan(SMALL_BACKGROUND, patches, mask="CR").points
    assert both.error is None and "matches no channel" in one.error


def test_a_rerun_resumes_and_refuses_other_inputs(tmp_path, monkeypatch):
    path, evaluate, seen = tmp_path / "scan.jsonl", Evaluate.__call__, []
    patches = {f"p{s}": adding(s) for s in range(1, 6)}
    whole = az.scan(SMALL_BACKGROUND, patches, observed=True)

    def interrupted(self, point):
        seen.append(point.name)
        if len(seen) == 3:
            raise KeyboardInterrupt
        return evaluate(self, point)

    monkeypatch.setattr(Evaluate, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        az.scan(SMALL_BACKGROUND, patches, observed=True, checkpoint=path)
    assert az.scan(SMALL_BACKGROUND, patches, observed=True, checkpoint=path) == whole
    assert seen == ["p1", "p2", "p3", "p3", "p4", "p5"]
    with pytest.raises(az.InputError, match="differs in: observed"):
        az.scan(SMALL_BACKGROUND, patches, checkpoint=path)
    with pytest.raises(az.InputError, match="differs in: patches"):
        az.scan(SMALL_BACKGROUND, patches | {"p1": adding(9)}, observed=True, checkpoint=path)


def test_a_stored_checkpoint_of_format_1_still_resumes(tmp_path, monkeypatch):
    path, patches = shutil.copy(DATA / "format-1-scan.jsonl", tmp_path), {"one": adding(10)}
    monkeypatch.setattr(Evaluate, "__call__", None)
    result = az.scan(SMALL_BACKGROUND, patches, checkpoint=path)
    (point,) = result.points
    assert point.likelihood == "pyhf" and result.settings["negative_yields"] == "allow"
    assert [notice.code for notice in result.warnings] == ["old-checkpoint"]
    assert point.z0 == approx(az.formulas.one_sr_one_cr(10, 50, 1.8))


def test_a_lost_worker_costs_only_its_point(monkeypatch):
    patches = {f"p{s}": adding(s) for s in range(1, 5)}
    whole = az.scan(SMALL_BACKGROUND, patches)

    def losing_one(self, function, items):
        yield from ((index, Lost() if index == 2 else function(item)) for index, item in items)

    monkeypatch.setattr(Workers, "run", losing_one)
    result = az.scan(SMALL_BACKGROUND, patches)
    assert "worker died" in result.points[2].error and result.failed == 1
    assert result.points[:2] + result.points[3:] == whole.points[:2] + whole.points[3:]


@pytest.mark.parametrize(
    "values",
    [
        [[1], [2], [3]],
        [[1, 1], [2, 2], [3, 3]],
        [[1, 1], [2, 1], [1, 2]],
        [["a", 1], ["b", 1], ["c", 2]],
        [[5, 5]],
    ],
)
def test_any_grid_can_be_drawn(values):
    entries = [
        {"metadata": {"name": f"p{i}", "values": v}, "patch": adding(30 * i + 5)}
        for i, v in enumerate(values)
    ]
    labels = ["x", "y"][: len(values[0])]
    patchset = {"metadata": {"labels": labels, "digests": {"md5": ""}}, "patches": entries}
    figure = az.scan(SMALL_BACKGROUND, json.loads(json.dumps(patchset)), verify=False).plot()
    figure.draw_without_rendering()
    assert figure.axes[0].has_data()


def test_an_empty_patch_is_a_point_with_no_signal():
    no_poi = [{"op": "replace", "path": "/channels/0/samples/0/data", "value": [40]}]
    result = az.scan(
        SMALL_BACKGROUND, {"empty": [], "one": adding(10), "odd": no_poi}, observed=True
    )
    empty, one, odd = result.points
    assert (empty.z0, empty.observed.z0) == approx((0, 0), abs=1e-6)
    assert [notice.code for notice in empty.warnings] == ["no-signal"]
    assert one.z0 > 0 and one.likelihood == "pyhf" and "POI" in odd.error


def test_a_repeated_warning_or_error_is_said_once():
    patches = {"a": [], "b": [], "c": adding([1, 2]), "d": adding([1, 2])}
    notices = az.scan(SMALL_BACKGROUND, patches).warnings
    assert [notice.code for notice in notices] == ["no-signal", "failed-point"]
    assert all("2 of 4" in notice.message for notice in notices)


def test_candidates_are_ranked_and_one_may_fail(save):
    candidates = {
        0.3: counting(10, 50),
        "absent": "no-such-file.json",
        "file": save(counting(9, 10)),
        "empty bin": counting(3, 0),
        "channels": pyhf.Workspace(counting(10, 30)).model(),
    }
    result = az.scan(candidates, mu=2)
    assert [p.name for p in result.points] == ["file", "channels", "0.3", "absent", "empty bin"]
    expected = az.formulas.known_background([18, 20, 20], [10, 30, 50])
    assert [point.z0 for point in result.points[:3]] == approx(expected)
    assert result.labels == () and result.failed == 2
    assert "no such file" in result.points[3].error and "empty bin: " in result.points[4].error
    assert result.plot().axes[0].has_data()


def test_candidates_take_patches_workers_and_checkpoints(tmp_path, monkeypatch):
    candidates = {f"b = {b}": workspace(SR=[sample("bkg", b)]) for b in (50, 20, 30)}
    options = {"patches": [adding(10)], "checkpoint": tmp_path / "cuts.jsonl"}
    result = az.scan(candidates, workers=2, **options)
    assert [p.z0 for p in result.points] == approx(az.formulas.known_background(10, [20, 30, 50]))
    monkeypatch.setattr(Evaluate, "__call__", None)
    assert az.scan(candidates, **options) == result
    for other in (candidates | {"b = 20": SMALL_BACKGROUND}, dict(reversed(candidates.items()))):
        with pytest.raises(az.InputError, match="differs in: workspace"):
            az.scan(other, **options)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (({"a": SMALL_BACKGROUND}, {"p": adding(1)}), "take no signals="),
        (({"a": "no-such-file.json"},), "No candidate can be read"),
        (({1: SMALL_BACKGROUND, "1": SMALL_BACKGROUND},), "read the same"),
        (({"version": "1.0.0", "measurements": []}, {"p": []}), "has no 'channels'"),
        ((SMALL_BACKGROUND,), "nothing to scan"),
    ],
)
def test_what_is_no_set_of_candidates(arguments, words):
    with pytest.raises(az.InputError, match=words):
        az.scan(*arguments)
