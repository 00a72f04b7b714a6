import io
import os
import sys
import threading
import time

import pytest
from builders import DILEPTON, ROOT

import pyhf_asymz as az
from pyhf_asymz.jobs import progress
from pyhf_asymz.jobs.progress import progress_bar, stage


class Stream(io.StringIO):
    terminal = False

    def isatty(self):
        return self.terminal

    def wait_for(self, words):
        deadline = time.monotonic() + 30
        while words not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.005)


def impatient(monkeypatch):
    for name in ("QUIET_SECONDS", "_LOG_SECONDS", "_NEW_STAGE_SECONDS", "_REDRAW_SECONDS"):
        monkeypatch.setattr(progress, name, 0.01)
    monkeypatch.setattr(sys, "stderr", Stream())
    return sys.stderr


@pytest.mark.parametrize("terminal", [False, True])
def test_the_innermost_stage_shows_even_while_it_counts_nothing(terminal, monkeypatch):
    stream, threads = impatient(monkeypatch), threading.active_count()
    stream.terminal = terminal
    with progress_bar("Outer", None, True):
        stream.wait_for("Outer ...")
        with stage("Aiming"):
            stream.wait_for("Aiming ...")
        with progress_bar("Toys", 8, None) as advance:
            advance(2)
            stream.wait_for("2 of 8, about")
    assert threading.active_count() == threads
    assert ("\n" in stream.getvalue()) != terminal == stream.getvalue().endswith("   \r")


def test_quick_or_unwanted_progress_is_quiet(monkeypatch):
    stream = impatient(monkeypatch)
    with progress_bar("No screen", 1, None), progress_bar("Unwanted", 1, False), stage("Deep"):
        time.sleep(0.05)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 3600)
    with progress_bar("Quick", None, True):
        pass
    assert not stream.getvalue()


def test_every_command_shows_progress(run, monkeypatch):
    stream, significance = impatient(monkeypatch), az.significance

    def slow(**options):
        stream.wait_for("Working ...")
        return significance(**options)

    monkeypatch.setattr(az, "significance", slow)
    assert run("significance", DILEPTON / "workspace.json").code == 0


def test_a_notebook_shows_tables_plots_and_progress_without_warnings(monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), os.pathsep if "PYTHONPATH" in os.environ else None)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    sources = [
        "import time, pyhf_asymz as az; from pyhf_asymz.jobs import progress\n"
        "progress.QUIET_SECONDS = 0\n"
        "with progress.progress_bar('Long', 5, None): time.sleep(0.5)",
        "result = az.scan('background.json', 'patchset.json'); result",
        "result.plot()",
        "import matplotlib.pyplot as plt; plt.close(plt.figure()); result.plot()",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.execute(notebook, cwd=str(DILEPTON), timeout=120)
    outputs = [cell.outputs for cell in notebook.cells]
    assert not [each for cell in outputs for each in cell if each.output_type == "stream"]
    assert [each.data for each in outputs[0]] == [{"text/plain": ""}]
    assert "<table>" in outputs[1][-1].data["text/html"]
    assert [["image/png" in each.data for each in cell] for cell in outputs[2:]] == [[True]] * 2
