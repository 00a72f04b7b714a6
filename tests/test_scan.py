import json
import multiprocessing
import os
import shutil
import signal as signals

import pytest
from builders import (
    DILEPTON,
    normfactor,
    sample,
    signal,
    workspace,
)
from pytest import approx
from references import DATA

import pyhf_asymz as az
from pyhf_asymz.questions.scan.compute import _Evaluate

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


def test_an_option_that_suits_no_point_is_bad_input():
    with pytest.raises(az.InputError, match="matches no channel"):
        az.scan(BACKGROUND, PATCHSET, mask="nowhere")


def test_a_rerun_resumes_and_refuses_other_inputs(tmp_path, monkeypatch):
    path, evaluate, seen = tmp_path / "scan.jsonl", _Evaluate.__call__, []
    patches = {f"p{s}": adding(s) for s in range(1, 6)}
    whole = az.scan(SMALL_BACKGROUND, patches, observed=True)

    def interrupted(self, point):
        seen.append(point.name)
        if len(seen) == 3:
            raise KeyboardInterrupt
        return evaluate(self, point)

    monkeypatch.setattr(_Evaluate, "__call__", interrupted)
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
    monkeypatch.setattr(_Evaluate, "__call__", None)
    (point,) = az.scan(SMALL_BACKGROUND, patches, checkpoint=path).points
    assert point.z0 == approx(az.formulas.one_sr_one_cr(10, 50, 1.8))


@pytest.mark.skipif(multiprocessing.get_start_method() != "fork", reason="patches the workers")
def test_a_killed_worker_costs_only_its_point(monkeypatch):
    evaluate, patches = _Evaluate.__call__, {f"p{s}": adding(s) for s in range(1, 9)}
    whole = az.scan(SMALL_BACKGROUND, patches)

    def lethal(self, point):
        if point.name == "p3":
            os.kill(os.getpid(), signals.SIGKILL)
        return evaluate(self, point)

    monkeypatch.setattr(_Evaluate, "__call__", lethal)
    result = az.scan(SMALL_BACKGROUND, patches, workers=2)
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
