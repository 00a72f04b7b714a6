"""The compiled kernels against their NumPy twins, and the choice between them."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from builders import DILEPTON, random_workspace, sample, signal, steep, workspace
from hard_workspaces import CAUSES, hard_workspace
from low_counts import low_count_workspace
from pytest import approx
from references import pyhf_model

import pyhf_asymz as az
from pyhf_asymz import acceleration
from pyhf_asymz.dispatch import linearise, minimise, survey
from pyhf_asymz.likelihood.core import Data
from pyhf_asymz.minimiser import threads
from pyhf_asymz.minimiser.fit import FULL
from pyhf_asymz.search import estimates

RESPONSES = ["default", "classic", "heaviside", "arctan", "tanh", "erf", "sigmoid"]
MODELS = [
    *((random_workspace(seed, 0.4), {"response": name}) for seed, name in enumerate(RESPONSES)),
    *((low_count_workspace(seed), {}) for seed in range(8)),
    *((hard_workspace(cause, 0), {}) for cause in CAUSES),
]


def on_both(compute):
    pytest.importorskip("numba")
    with acceleration.pinned(True):
        assert acceleration.kernels(), "`pyhf-asymz compile` says why"
    results = []
    for compiled in (False, True):
        with acceleration.pinned(compiled), np.errstate(all="ignore"):
            results.append(compute())
    return results


def assert_same(compute):
    for twin, kernel in zip(*on_both(compute), strict=True):
        assert kernel == approx(twin, rel=1e-9, abs=1e-9)


def problem(source, options):
    model = az.translate(source, **options)._model.floored
    whole, rng = model.whole, np.random.default_rng(0)
    x = whole.gather(model.at_strength(1))
    points = np.where(whole.constraints.alpha, rng.normal(0, 0.8, (12, len(x))), x)
    return whole, Data(1.1 * whole.rates(x[None]), x[None]), points


@pytest.mark.parametrize(("source", "options"), MODELS)
def test_rates_and_the_searchs_estimates(source, options):
    whole, data, points = problem(source, options)
    for some in points, points[:3]:
        assert_same(lambda some=some: survey(whole, some))
    x, alpha = (
        points[0] / 8 + data.centres[0] * 7 / 8,
        whole.constraints.alpha[: whole.layout.n_shared],
    )
    free = whole.constraints.lower < whole.constraints.upper
    # Woodbury's identity costs digits where a factor is free.
    twin, kernel = on_both(lambda: linearise(whole, data, x, free))
    assert all(a == approx(b, rel=1e-5, abs=1e-6) for a, b in zip(twin, kernel, strict=True))

    at, weights = kernel, 1 / (1 + data.counts[0])
    rows = np.flatnonzero(whole.layout.sum_by_row(at.yields[None] * weights[:, None])[0] > 0)
    targets = np.vstack([-x[: len(alpha)], np.outer([-2.0, 0.3, 1.4, 5.0], np.ones(len(alpha)))])
    assert_same(lambda: [estimates.least_rises(whole, at, targets, 1)[:, alpha]])
    for sign in (1, -1):
        assert_same(lambda s=sign: estimates.steepest_lines(whole, at, alpha, weights, rows, s))


@pytest.mark.parametrize(("source", "options"), MODELS)
def test_fits_take_the_same_steps_to_the_same_end(source, options):
    whole, data, points = problem(source, options)
    for most_steps, tolerance in ((2, 1e-5), (FULL.most_steps, 1e-9)):
        goal = FULL._replace(most_steps=most_steps)
        twin, kernel = on_both(lambda goal=goal: minimise(whole, data, points, goal=goal))
        assert kernel.value == approx(twin.value, rel=tolerance, abs=1e-9)
    assert (kernel.converged == np.isfinite(kernel.value)).all()


@pytest.mark.parametrize(("source", "options"), MODELS[:15])
def test_significances(source, options):
    def compute():
        result = az.significance(source, observed=True, **options)
        return result.q0, result.observed.q0

    assert_same(compute)


def test_steps_along_a_valley():
    whole, _, points = problem(workspace(SR=[signal(3), sample("main", 5), steep(6)]), {})
    data, starts = Data(np.full((12, 1), 8.0), points), np.tile(whole.constraints.nominal, (12, 1))
    goal = FULL._replace(most_steps=3)
    twin, kernel = on_both(lambda: minimise(whole, data, starts, goal=goal))
    assert kernel.x == approx(twin.x, abs=1e-5)


@pytest.mark.parametrize("can_start", [True, False])
def test_threads_change_no_digit(fast, monkeypatch, can_start):
    whole, data, points = problem(*MODELS[0])
    starts, started, start = np.tile(points, (100, 1)), [], threading.Thread.start

    def counted_start(thread):
        started.append(thread)
        if not can_start:
            raise RuntimeError("can't start new thread")
        start(thread)

    alone = minimise(whole, data, starts)
    monkeypatch.setattr(threading.Thread, "start", counted_start)
    with acceleration.on_threads(3):
        shared = minimise(whole, data, starts)
    assert started and all(map(np.array_equal, alone, shared))


def test_clips():
    model = pyhf_model(random_workspace(1, 0.4), clip_sample_data=5.0, clip_bin_data=60.0)
    assert_same(lambda: [az.significance(model).z0])


def in_a_new_process(code, **variables):
    environment = os.environ | {"PYHF_ASYMZ_KERNELS": ""} | variables
    script = f"import sys, pyhf_asymz as az\nw = {str(DILEPTON / 'workspace.json')!r}\n{code}"
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    return run.stdout.decode().split()


def test_short_jobs_do_without_numba_and_a_process_that_keeps_calling_changes_over(fast):
    az.significance(DILEPTON / "workspace.json")  # fills the cache
    code = (
        "az.significance(w); az.toys(w, 50); az.summary(w); print('numba' in sys.modules)\n"
        "first = az.significance(w).z0\n"
        "az.acceleration.count_work(3)\n"
        "while 'numba' not in sys.modules: az.significance(w)\n"
        "print(abs(az.significance(w).z0 - first) < 1e-9)\n"
        "from pyhf_asymz.compiled.entry import _descend\n"
        "print(len(_descend.signatures), len(_descend.stats.cache_misses))"
    )
    assert in_a_new_process(code) == ["False", "True", "1", "0"]


def test_a_limit_that_holds_for_one_thread_is_set_in_each(monkeypatch):
    class LikeMkl:
        limits = threading.local()

        @property
        def num_threads(self):
            return getattr(self.limits, "threads", None)

        def set_num_threads(self, threads):
            self.limits.threads = threads

    mkl, seen = LikeMkl(), []
    monkeypatch.setattr(threads, "_libraries", lambda real=threads._libraries(): (real[0], [mkl]))  # noqa: B008

    def work():
        with threads.one_thread():
            seen.append(mkl.limits.threads)
        seen.append(mkl.limits.threads)

    with threads.one_thread():
        other = threading.Thread(target=work)
        other.start()
        other.join()
        seen.append(mkl.limits.threads)
    assert [*seen, mkl.limits.threads] == [1, None, 1, None]
