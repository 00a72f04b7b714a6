"""Toys, a scan and a summary, each against its yardstick. Needs NextStat.

python benchmarks/workflows.py COUNTING_WORKSPACE LARGE_WORKSPACE BKGONLY PATCHSET
"""

import argparse
import subprocess
import sys
from functools import partial
from pathlib import Path

import nextstat
import pyhf
from timing import nextstat_model, nextstat_truth, nextstat_z0, pyhf_asimov, side_by_side

import pyhf_asymz as az


def seconds(rounds=3, **calls):
    return [found[0] for found in side_by_side(calls, rounds).values()]


def counting_toys(path, ours=200_000, theirs=200):
    model, data = pyhf_asimov(path)
    peer = pyhf.infer.calculators.ToyCalculator(
        data, model, test_stat="q0", ntoys=theirs, track_progress=False
    )
    a, b, c = seconds(
        a=partial(az.toys, path, ours),
        b=partial(az.toys, path, ours // 10),
        c=partial(peer.distributions, 0.0),
    )
    for toys, ours_each in ((ours, a / ours / 2), (ours // 10, b / ours * 5)):
        each = c / theirs / 2
        print(
            f"{toys} counting toys: {1e6 * ours_each:.2f} us each; "
            f"pyhf {1e3 * each:.1f} ms; {each / ours_each:.0f} x"
        )


def large_toys(path, ours=200, theirs=20):
    model, peer = az.translate(path), nextstat_model(path)
    a, b = seconds(
        a=partial(az.toys, model, ours),
        b=partial(nextstat.fit_toys, peer, nextstat_truth(peer), n_toys=theirs),
    )
    # We make two fits for each toy of two hypotheses; NextStat makes one per toy, on all cores.
    a, b = a / ours / 4, b / theirs
    print(f"toy fit: {1e3 * a:.2f} ms; NextStat {1e3 * b:.0f} ms; {b / a:.0f} x")


def summary(path):
    a, b = seconds(5, a=partial(az.summary, path), b=partial(nextstat_z0, nextstat_model(path)))
    print(f"summary: {a:.2f} s; {a / b:.2f} of NextStat's single fits")


def scan(*files):
    run = partial(subprocess.run, check=True, capture_output=True)
    command = [Path(sys.executable).with_name("pyhf-asymz"), "scan", *files]
    a, b = seconds(
        5, a=partial(run, command), b=partial(run, [sys.executable, "-c", "import pyhf"])
    )
    print(f"scan, whole command: {a:.2f} s; {a / b:.2f} x 'import pyhf'")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs=4)
    counting, large, *grid = parser.parse_args().files
    counting_toys(counting)
    large_toys(large)
    summary(large)
    scan(*grid)
