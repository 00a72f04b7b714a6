import copy
import json

import jsonpatch
import pyhf
import pyhf.cli
import pytest
from builders import (
    DILEPTON,
    counting,
    random_workspace,
    sample,
    shapesys,
    workspace,
)
from click.testing import CliRunner
from pytest import approx

import pyhf_asymz as az
from pyhf_asymz.workspace.patches import apply_patch

BACKGROUND, PATCHSET = DILEPTON / "background.json", DILEPTON / "patchset.json"
POINT = {"patchset": PATCHSET, "patch_name": "chargino_400_100"}


def test_a_patchset_equals_pyhfs():
    background, patchset = (
        json.loads(BACKGROUND.read_text()),
        pyhf.PatchSet(json.loads(PATCHSET.read_text())),
    )
    expected = az.significance(patchset.apply(background, POINT["patch_name"])).z0
    assert az.significance(BACKGROUND, **POINT).z0 == expected
    assert (
        az.significance(pyhf.Workspace(background), **POINT | {"patchset": patchset}).z0 == expected
    )
    assert az.significance(background, patches=patchset[POINT["patch_name"]]).z0 == expected


def test_the_digest_is_of_the_content_not_of_the_bytes(save):
    background = json.loads(BACKGROUND.read_text())
    reformatted = save(json.dumps(background, sort_keys=True).encode("utf-16"))
    expected = az.significance(reformatted, **POINT).z0
    background["observations"][0]["data"][0] += 1
    with pytest.raises(az.InputError, match=r"digest.*verify=False"):
        az.significance(background, **POINT)
    assert az.significance(background, verify=False, **POINT).z0 == expected


def test_every_operation_equals_jsonpatch_and_spares_the_original():
    document = random_workspace(1)
    patch = [
        {"op": "add", "path": "/channels/1/samples/-", "value": sample("new", [1])},
        {"op": "copy", "from": "/channels/0", "path": "/channels/-"},
        {"op": "move", "from": "/channels/0", "path": "/channels/1/samples/0"},
        {"op": "replace", "path": "/channels/1/samples/0/name", "value": "moved"},
        {"op": "remove", "path": "/channels/0/samples/0/data/0"},
        {"op": "add", "path": "/extra", "value": {"list": [1]}},
        {"op": "add", "path": "/extra/list/0", "value": 0},
        {"op": "test", "path": "/version", "value": "1.0.0"},
    ]
    before = copy.deepcopy((document, patch))
    assert apply_patch(document, patch, None) == jsonpatch.apply_patch(*copy.deepcopy(before))
    assert (document, patch) == before


def test_a_patch_may_use_the_paths_of_pyhfs_model():
    patch = [{"op": "add", "path": "/parameters/-", "value": {"name": "mc", "fixed": True}}]
    result = az.significance(counting(10, 50, shapesys("mc", 7)), patches=[patch])
    assert result.z0 == approx(az.formulas.known_background(10, 50))


@pytest.mark.parametrize(
    ("patch", "words"),
    [
        (
            [{"op": "remove", "path": "/channels/9"}],
            "operation 0 (remove '/channels/9') does not apply",
        ),
        ([{"op": "test", "path": "/version", "value": 2}], "does not apply"),
        ([{"op": "ad", "path": "/x", "value": 1}], "Did you mean 'add'"),
        ([{"op": "add", "path": "/x"}], "no 'value'"),
        ({"patches": []}, "--patchset"),
        ({"channels": []}, "this is a workspace"),
    ],
)
def test_a_bad_patch_is_named(patch, words, save, run):
    result = run("significance", BACKGROUND, "-p", save(patch, "signal.json"))
    assert result.code == 2 and "signal.json" in result.err and words in result.err


def test_a_patch_name_is_needed_and_suggested():
    with pytest.raises(az.InputError, match="patch_name="):
        az.significance(BACKGROUND, patchset=PATCHSET)
    with pytest.raises(az.InputError, match="Did you mean 'chargino_400_100'"):
        az.significance(BACKGROUND, patchset=PATCHSET, patch_name="chargino-400-100")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("ERJR_200_100", "Did you mean 'ERJR_200p0_100p0'"),
        ("erjr 62.5 0", "Did you mean 'ERJR_62p5_0p0'"),
        ("ERJR_205_100", "The nearest point is 'ERJR_200p0_100p0'"),
    ],
)
def test_patch_names_are_matched_on_their_numbers(name, words):
    names = ["ERJR_250p0_190p0", "ERJR_200p0_100p0", "ERJR_200p0_10p0", "ERJR_62p5_0p0"]
    entries = [{"metadata": {"name": each, "values": [each]}, "patch": []} for each in names]
    patchset = {"metadata": {"labels": ["x"], "digests": {"md5": ""}}, "patches": entries}
    with pytest.raises(az.InputError, match=words):
        az.significance(BACKGROUND, patchset=patchset, patch_name=name)


def test_a_patch_that_pyhf_extracts_with_its_metadata(tmp_path):
    path = tmp_path / "signal.json"
    arguments = [PATCHSET, "--name", POINT["patch_name"], "--with-metadata", "--output-file", path]
    CliRunner().invoke(pyhf.cli.cli, ["patchset", "extract", *map(str, arguments)])
    extracted, expected = json.loads(path.read_text()), az.significance(BACKGROUND, **POINT).z0
    for patches in (path, extracted, [extracted]):
        assert az.significance(BACKGROUND, patches=patches).z0 == expected
    with pytest.raises(az.InputError, match="this is a patch, not a workspace"):
        az.significance(path)


@pytest.mark.parametrize(
    ("operation", "warns"),
    [
        ({"op": "replace", "path": "/channels/0/samples/01/data/0", "value": 50}, True),
        ({"op": "replace", "path": "/channels/0/samples/1/data/0", "value": 50}, False),
        ({"op": "test", "path": "/channels/0/samples/0/data", "value": [True]}, True),
        ({"op": "test", "path": "/channels/0/samples/0/data", "value": [1]}, False),
        ({"op": "test", "path": "/parameters/0", "value": {"name": "mu", "fixed": 0}}, True),
        ({"op": "test", "path": "/parameters/0/fixed", "value": False}, False),
    ],
)
def test_what_rfc_6902_forbids_is_applied_with_a_warning(operation, warns):
    document = counting(1, 50, parameters=[{"name": "mu", "fixed": False}])
    result = az.significance(document, patches=[operation])
    assert result.z0 == approx(az.formulas.known_background(1, 50))
    assert [notice.code for notice in result.warnings] == ["nonstandard-patch"] * warns


@pytest.mark.parametrize("version", ["1.0.0", "2.0.0", 1])
def test_a_patchset_of_an_unknown_version_warns(version):
    patchset = json.loads(PATCHSET.read_text()) | {"version": version}
    result = az.significance(BACKGROUND, **POINT | {"patchset": patchset})
    assert ("patchset-version" in {n.code for n in result.warnings}) == (version != "1.0.0")


@pytest.mark.parametrize("position", ["0", "-"])
@pytest.mark.parametrize("added", [1, 2])
def test_a_patchs_sample_of_the_wrong_length_is_blamed(position, added):
    patch = [
        {"op": "add", "path": f"/channels/0/samples/{position}", "value": sample(f"s{i}", [1, 2])}
        for i in range(added)
    ]
    with pytest.raises(az.InputError, match=r"'s0', data has length 2, but the channel has 1 bin"):
        az.significance(workspace(SR=[sample("bkg", 50)]), patches=patch)


def test_a_patch_with_its_metadata_is_taken_wherever_a_patch_is(save):
    def scaling(position, data):
        path = f"/channels/0/samples/{position}/data"
        return {"metadata": {}, "patch": [{"op": "replace", "path": path, "value": data}]}

    before, first, second = counting([1, 1], [9, 9]), scaling(0, [3, 8]), scaling(1, [50, 20])
    z0 = az.significance(counting([3, 8], [50, 20])).z0
    for patches in ([first, second], [save(first), second]):
        assert az.significance(az.translate(before, patches=patches)).z0 == approx(z0)
    halfway = counting([3, 8], [9, 9])
    assert az.significance(az.translate(halfway, patches=second)).z0 == approx(z0)
    assert az.rebin(halfway, patches=second).z0 == approx(z0)
