import json
import os
import signal
import subprocess
import sys
import time

import pytest
from builders import DILEPTON
from references import SMALL

import pyhf_asymz as az

COMMAND = [sys.executable, "-m", "pyhf_asymz"]
WORKSPACE = DILEPTON / "workspace.json"
GRID = DILEPTON / "background.json", DILEPTON / "patchset.json"
DRAWN = {
    "summary": [WORKSPACE],
    "project": [WORKSPACE, "--scale", 2],
    "toys": [WORKSPACE, "--toys", 100],
    "scan": GRID,
}


@pytest.mark.parametrize("command", DRAWN)
def test_json_tables_and_plots(command, run, run_json, tmp_path):
    plot, table = tmp_path / "plot.png", tmp_path / "table.tex"
    document = run_json(command, *DRAWN[command], "--observed", "--plot", plot)
    assert document["settings"]["observed"] and plot.read_bytes().startswith(b"\x89PNG")
    assert "Z0" in run(command, *DRAWN[command], "--output-file", table).out
    assert table.read_text().startswith(r"\begin{table}")
    assert sorted(os.listdir(tmp_path)) == ["plot.png", "table.tex"]


def test_standard_input_and_the_output_file(tmp_path):
    path = tmp_path / "result.json"
    arguments = ["significance", "-", "--json", "--output-file", path]
    done = subprocess.run(
        COMMAND + arguments, input=(SMALL / "gamma-at-bound.json").read_bytes(), capture_output=True
    )
    assert json.loads(done.stdout) == json.loads(path.read_text())
    assert b"warning [bound-active]" in done.stderr


def test_the_main_job_loads_neither_pyhf_nor_scipy():
    script = (
        "import sys, pyhf_asymz as az; print(az.significance(sys.argv[1])); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script, WORKSPACE], capture_output=True, text=True, check=True
    )
    assert not {"pyhf", "scipy", "jsonschema", "iminuit", "matplotlib"} & set(loaded.stdout.split())


@pytest.mark.parametrize("option", ["--output-file", "--plot", "--checkpoint"])
def test_an_unwritable_path_is_noticed_before_the_work(option, run, tmp_path, monkeypatch):
    monkeypatch.setattr("pyhf_asymz.jobs.parallel.Workers.run", None)
    result = run("toys", WORKSPACE, option, tmp_path / "missing" / "file.png")
    assert result.code == 2 and "file.png: cannot be written" in result.err


def test_an_input_is_never_overwritten(run, save):
    path = save(WORKSPACE.read_bytes())
    assert run("significance", path, "--output-file", path).code == 2
    assert run("toys", WORKSPACE, "--checkpoint", path).code == 2
    assert az.significance(path).z0 == az.significance(WORKSPACE).z0


def test_a_failed_write_leaves_the_old_file_and_prints_the_result(run, save, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = save(b"old", "result.json")
    monkeypatch.setattr(os, "fsync", full)
    result = run("significance", WORKSPACE, "--output-file", path)
    assert result.code == 2 and "No space" in result.err and "3.74" in result.out
    assert (
        os.listdir(tmp_path) == ["result.json"]
        and (tmp_path / "result.json").read_bytes() == b"old"
    )


def test_usage_errors(run):
    assert run("significance", WORKSPACE, "--muu", 1).code == 2
    assert run("significance", "no-such.json").code == 2
    assert run("--help").code == run("--version").code == 0


@pytest.mark.parametrize("command", ["significance", "translate", "check", "toys", "summary"])
def test_a_patchset_after_the_workspace_is_explained(command, run):
    result = run(command, *GRID)
    assert result.code == 2 and "--patchset FILE --patch-name NAME" in result.err
    assert "pyhf-asymz scan" in result.err
    assert "Repeat an option" in run(command, WORKSPACE, "--fix", "a", "b").err


def test_a_closed_pipe_ends_quietly():
    process = subprocess.Popen(
        [*COMMAND, "significance", WORKSPACE], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == (b"", 141)


@pytest.mark.parametrize("workers", ["1", "2"])
def test_ctrl_c_ends_quietly_and_keeps_finished_batches(workers, tmp_path):
    path = tmp_path / "toys.jsonl"
    arguments = [
        "toys",
        WORKSPACE,
        "--toys",
        "1000000",
        "--batch-size",
        "50",
        "--workers",
        workers,
        "--checkpoint",
        path,
    ]
    # A job in the background inherits a SIGINT that is ignored.
    script = (
        "import signal; from pyhf_asymz.cli.main import main;"
        "signal.signal(signal.SIGINT, signal.default_int_handler); main()"
    )
    process = subprocess.Popen(
        [sys.executable, "-c", script, *arguments],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    while process.poll() is None and not (path.exists() and path.read_bytes().count(b"\n") > 2):
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGINT)
    message = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "Traceback" not in message and str(path) in message
    assert az.merge_toys(path).toys >= 100
