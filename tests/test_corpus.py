"""Public workspaces. These skip unless PYHF_ASYMZ_CORPUS names their folder."""

import json

import jsonpatch
import pyhf
import pytest
from pytest import approx
from references import pyhf_q0_at

import pyhf_asymz as az


def patched(corpus, arguments):
    def read(name):
        return json.loads((corpus / name).read_text())

    document, options = (
        read(arguments[0]),
        dict(zip(arguments[1::2], arguments[2::2], strict=False)),
    )
    if "--patchset" in options:
        return pyhf.PatchSet(read(options["--patchset"]))[options["--patch-name"]].apply(document)
    return jsonpatch.apply_patch(document, read(options["-p"])) if "-p" in options else document


def test_every_reference_is_met_or_beaten_with_pyhfs_confirmation(corpus, run, monkeypatch):
    monkeypatch.chdir(corpus)
    for case in json.loads((corpus / "cases.json").read_text()):
        result = run("significance", *case["args"], "--json")
        if "refused" in case:
            assert result.code == 2 and all(word in result.err for word in case["refused"])
            continue
        found = json.loads(result.out)
        assert found["z0"] <= case["z0"] * (1 + 1e-6) + 1e-5 * (case["z0"] == 0), case
        if found["z0"] < case["z0"] * (1 - 1e-6):
            model = pyhf.Workspace(patched(corpus, case["args"]), validate=False).model(
                validate=False
            )
            assert pyhf_q0_at(model, found["null_fit"]) == approx(found["q0"], rel=1e-6), case


def test_check_tells_when_pyhf_stops_higher(corpus):
    folder = corpus / "atlas-3l-erjr"
    point = {"patchset": folder / "patchset.json", "patch_name": "ERJR_300p0_200p0"}
    result = az.check(folder / "bkgonly.json", optimizers="scipy", **point)
    assert result.agree
    assert [check.verdict for check in result.checks] == ["agrees", "pyhf-stopped-higher"]


@pytest.mark.parametrize("name", ["tHu", "tttt", "belle2-b2kpi-tutorial"])
def test_toy_fits_converge(corpus, name):
    assert az.toys(corpus / name / "workspace.json", 40).failed == 0
