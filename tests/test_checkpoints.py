"""The formats of checkpoints, the check of their first line, and their lock."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
from builders import ROOT, on_off
from references import DATA

import pyhf_asymz as az
from pyhf_asymz.jobs.identity import resumed_settings
from pyhf_asymz.jobs.journal import Journal, checkpointed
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


def in_use(path):
    return checkpointed(path, "scan", {"workspace": "", "negative_yields": "auto"}, {})


def test_further_keys_are_allowed_and_kept(tmp_path):
    header = first_line(OLD_TOYS) | {"further": {"a": 1}}
    identity = header.pop("identity") | {"negative_yields": "auto"}
    del header["schema_version"]
    with checkpointed(tmp_path / "a", "toys", identity, header) as journal:
        journal.append(0, {"observed_null": [1]})
    stored = Journal(tmp_path / "a", "toys")
    assert stored.header["further"] == {"a": 1}
    assert list(stored.records()) == [{"index": 0, "observed_null": [1]}]


def test_a_second_run_is_refused_under_any_name_and_cuts_nothing(tmp_path):
    path, link = tmp_path / "first.jsonl", tmp_path / "link.jsonl"
    link.symlink_to(path)
    with in_use(path) as journal:
        journal.append(0, {})
        for name in path, link:
            with pytest.raises(az.InputError, match=f"{name.name}: another run is using"):
                az.toys(on_off(5, 20, 1), 40, checkpoint=name)
        journal.append(1, {})
        assert list(Journal(path, "scan").positions) == [0, 1]
    with in_use(path) as journal:
        assert list(journal.positions) == [0, 1]
    assert sorted(tmp_path.iterdir()) == [path, link]


FORKS_AND_WAITS = """
import os, sys
from pyhf_asymz.jobs.journal import checkpointed

with checkpointed(sys.argv[1], "scan", {"workspace": "", "negative_yields": "auto"}, {}) as journal:
    journal.append(0, {})
    if not os.fork():
        print("forked", flush=True)
    sys.stdin.read()
    os._exit(0)
"""


def test_a_killed_run_leaves_no_lock_even_if_its_forked_worker_lives_on(tmp_path):
    command = [sys.executable, "-c", FORKS_AND_WAITS, path := tmp_path / "killed.jsonl"]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        assert run.stdout.readline() == b"forked\n"
        with pytest.raises(az.InputError, match="another run"), in_use(path):
            pass
        run.kill()
        assert run.wait() == -signal.SIGKILL
        with in_use(path) as journal:
            assert list(journal.positions) == [0]


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(code, monkeypatch, tmp_path):
    monkeypatch.setattr("fcntl.flock", failing(code))
    for index in range(2):
        with in_use(tmp_path / "a") as journal:
            journal.append(index, {})
    assert list(journal.records()) == [{"index": 0}, {"index": 1}]


def test_a_header_that_does_not_fit_the_quota_leaves_the_name_usable(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing(errno.EDQUOT))
        with pytest.raises(az.InputError, match="cannot be written"), in_use(tmp_path / "a"):
            pass
    assert not (tmp_path / "a").read_bytes()
