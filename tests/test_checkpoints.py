"""The formats of checkpoints, and the check of their first line."""

import json
import shutil
from pathlib import Path

import jsonschema
import pytest
from builders import ROOT, on_off
from references import DATA

import pyhf_asymz as az
from pyhf_asymz.jobs.identity import resumed_settings
from pyhf_asymz.jobs.journal import Journal
from pyhf_asymz.settings import Settings

OLD_TOYS = DATA / "format-1-toys.jsonl"
OLD_WORKSPACE = DATA / "small/on-off-3.json"


def first_line(path):
    return json.loads(Path(path).read_text().splitlines()[0])


def test_a_new_checkpoint_has_format_2_and_follows_the_schema(tmp_path):
    az.toys(on_off(5, 20, 1), 40, checkpoint=(path := tmp_path / "new.jsonl"))
    header = first_line(path)
    jsonschema.validate(header, json.loads((ROOT / "schemas/checkpoint.json").read_bytes()))
    assert (Journal(path, "toys").version, header["identity"]["negative_yields"]) == (2, "auto")
    assert resumed_settings(path, Settings()) == (Settings(), [])


@pytest.mark.parametrize("kind", ["scan", "toys"])
def test_format_1_goes_on_without_floors(kind):
    path, allow = DATA / f"format-1-{kind}.jsonl", Settings(negative_yields="allow")
    journal = Journal(path, kind)
    assert (journal.version, journal.header["identity"]["negative_yields"]) == (1, "allow")
    settings, (notice,) = resumed_settings(path, Settings())
    assert (settings, notice.code) == (allow, "old-checkpoint")
    assert resumed_settings(path, allow) == (allow, [])
    with pytest.raises(az.InputError, match=r"format 1.*new name"):
        resumed_settings(path, Settings(negative_yields="floor"))


def test_only_a_stored_checkpoint_changes_the_settings(save, tmp_path):
    for path in (None, tmp_path / "missing", save(b""), save({"schema_version": 1}, "result")):
        assert resumed_settings(path, Settings()) == (Settings(), [])


def test_format_1_merges_as_it_did_and_only_with_work_that_has_no_floors(tmp_path):
    assert az.merge_toys(OLD_TOYS).z0 == pytest.approx(1.6457963375367881, rel=1e-12)
    for choice in ("allow", "auto"):
        az.toys(OLD_WORKSPACE, 100, 8, negative_yields=choice, checkpoint=tmp_path / choice)
    assert az.merge_toys([OLD_TOYS, tmp_path / "allow"]).toys == 400
    with pytest.raises(az.InputError, match="differ in negative_yields"):
        az.merge_toys([OLD_TOYS, tmp_path / "auto"])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"seed": 7', '"seed": "7"', "in identity/seed, '7' is not of type 'integer'"),
        ('"z0_asymptotic"', '"z"', "'z0_asymptotic' is a required property"),
        ('"schema_version": 1', '"schema_version": 2', "'negative_yields' is a required"),
        ('"schema_version": 1', '"schema_version": 3', "newer pyhf-asymz"),
    ],
)
def test_a_damaged_header_is_named(old, new, words, tmp_path):
    path = Path(shutil.copy(OLD_TOYS, tmp_path))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(az.InputError, match=words):
        az.merge_toys(path)


def test_a_merge_of_format_1_says_that_it_has_no_floors(tmp_path):
    path = Path(shutil.copy(OLD_TOYS, tmp_path))
    header, *records = path.read_text().splitlines()
    header = json.dumps(json.loads(header) | {"z0_asymptotic": 3.2})
    path.write_text("\n".join([header, *records, ""]))
    result = az.merge_toys(path)
    assert (result.z0, result.asymptotics) == (az.merge_toys(OLD_TOYS).z0, "differ")
    assert "old-checkpoint" in [notice.code for notice in result.warnings]
    said = " ".join([str(result), *(notice.message for notice in result.warnings)])
    assert "none: the toys are from an old" in said and "quote the" not in said.lower()
