"""Local processes, executors and Dask clusters, also when they fail."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context

import pytest
from builders import ROOT, on_off
from tasks import Probe

import pyhf_asymz as az
from pyhf_asymz.jobs import cores, local, parallel
from pyhf_asymz.jobs.journal import Journal, checkpointed
from pyhf_asymz.jobs.parallel import Lost, Workers
from pyhf_asymz.spelling import spelled_for


def results(workers, items, function=None):
    found = dict(workers.run(function or Probe(), enumerate(items)))
    return [found[index] for index in range(len(items))]


def test_workers_unpickle_once_and_spell_as_their_parent():
    with spelled_for(command_line=True):
        answers = results(Workers(2), ["print", *[0.01] * 8])
    assert os.getpid() not in {answer.process for answer in answers}
    assert {(answer.copies, answer.spelling) for answer in answers} == {(1, "--mu")}


def test_a_killed_worker_costs_only_its_item():
    answers = results(Workers(2), [0, "die", 0, 0])
    assert [isinstance(answer, Lost) for answer in answers] == [False, True, False, False]


def test_an_error_in_a_worker_is_raised_and_ends_the_others():
    before = threading.active_count()
    with pytest.raises(az.InputError, match="as asked"):
        results(Workers(2), [3600, "raise"])
    assert threading.active_count() <= before


def test_the_job_goes_on_if_no_worker_can_start(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    assert {answer.process for answer in results(Workers(2), [0, 0, 0])} == {os.getpid()}
    assert caplog.text.count("could not start") == 1


def test_a_short_job_starts_no_worker_and_a_long_one_does(monkeypatch):
    monkeypatch.setattr(parallel, "allowed_cores", lambda: 2)
    with monkeypatch.context() as patch:
        patch.setattr(local, "Worker", None)
        assert {answer.process for answer in results(Workers(None), [0] * 50)} == {os.getpid()}
    assert results(Workers(None), [1, 2], lambda item: -item) == [-1, -2]
    processes = set()
    with closing(Workers(None).run(Probe(), enumerate([0.05] * 2000))) as finished:
        while len(processes) < 2:
            processes.add(next(finished)[1].process)
    assert os.getpid() in processes


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        ("0::/host/path", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "200", "cpu/cpu.cfs_period_us": "100"}, 2),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 8),
    ],
)
def test_the_allowed_cores(membership, files, expected, monkeypatch, tmp_path):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert cores.allowed_cores() == expected


SCRIPT = """
import sys, threading
sys.path[:0] = sys.argv[1:]
import pyhf_asymz as az
from builders import on_off
from pyhf_asymz.jobs.parallel import Workers
from tasks import LOCK, Probe

print("started", flush=True)
with LOCK:
    assert len(list(Workers(2).run(Probe(), enumerate(["lock", "lock"])))) == 2
options = {"source": on_off(5, 20, 1), "toys": 40, "batch_size": 20}
assert az.toys(workers=2, **options) == az.toys(**options)
assert "jsonschema" not in sys.modules
"""


def test_a_script_needs_no_main_guard_and_may_hold_locks(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "script.py", ROOT, ROOT / "tests"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout, result.stderr) == (0, "started\n", "")


def test_workers_do_not_outlive_their_parent():
    program = (
        "import os, sys; sys.path[:0] = sys.argv[1:]; from tasks import Probe\n"
        "from pyhf_asymz.jobs.parallel import Workers\n"
        "for _ in Workers(2).run(Probe(), enumerate([3600, 0])): os._exit(7)"
    )
    # The workers share the pipe of standard error, so this returns only once they have ended.
    command = [sys.executable, "-c", program, ROOT, ROOT / "tests"]
    assert subprocess.run(command, capture_output=True, timeout=120).returncode == 7


def stopped_after_one(executor, stop, path, items=600):
    with (
        pytest.raises(az.AsymzError, match=rf"before .* done.*checkpoint=.*{path.name}"),
        checkpointed(path, "scan", {"workspace": "", "negative_yields": "auto"}, {}) as journal,
    ):
        for index, _ in Workers(1, None, executor).run(Probe(), enumerate([0.05] * items)):
            journal.append(index, {})
            if len(journal.positions) == 1:
                stop()
    assert Journal(path, "scan").positions


@pytest.mark.parametrize("items", [30, 600])
def test_an_executor_that_shuts_down(items, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        stopped_after_one(pool, lambda: pool.shutdown(cancel_futures=True), tmp_path / "a", items)
    with pytest.raises(az.AsymzError, match=r"shut down.*no checkpoint"):
        az.toys(on_off(5, 20, 1), 40, executor=pool)


def test_a_broken_executor_loses_the_rest():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        *answers, killer, after = results(Workers(None, None, pool), [0, 0, "die", 0])
    assert [answer.copies for answer in answers] == [1, 1]
    assert isinstance(killer, Lost) and isinstance(after, Lost)


@pytest.fixture
def dask():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, **local
        ) as cluster,
        distributed.Client(cluster, timeout=5) as client,
    ):
        yield cluster, client


def test_dask_gets_the_function_once(dask, monkeypatch):
    client, submit, sizes = dask[1], dask[1].submit, []

    def measuring(function, *arguments, **options):
        sizes.append(sum(len(each) for each in arguments if isinstance(each, bytes)))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(client, "submit", measuring)
    answers = results(Workers(None, None, client), [0.02] * 40, Probe(bytes(100_000)))
    assert 100_000 < sum(sizes) < 200_000
    assert len({answer.thread for answer in answers}) == 2
    assert len({answer.copy for answer in answers}) == 2
    with pytest.raises(az.InputError, match="as asked"):
        results(Workers(None, None, client), ["raise", *[0.05] * 400])
    deadline = time.monotonic() + 10
    while dask[0].scheduler.tasks and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not dask[0].scheduler.tasks


@pytest.mark.parametrize("closes", [0, 1], ids=["cluster", "client"])
def test_a_dask_cluster_that_closes(closes, dask, tmp_path):
    stopped_after_one(dask[1], dask[closes].close, tmp_path / "kept.jsonl")
