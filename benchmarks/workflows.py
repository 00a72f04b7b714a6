"""Counting toys and a scan, each against its yardstick.

python benchmarks/workflows.py COUNTING_WORKSPACE BKGONLY PATCHSET
"""

import argparse
import subprocess
import sys
from functools import partial
from pathlib import Path

import pyhf
from timing import pyhf_asimov, side_by_side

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


def scan(*files):
    run = partial(subprocess.run, check=True, capture_output=True)
    command = [Path(sys.executable).with_name("pyhf-asymz"), "scan", *files]
    unit = partial(run, [sys.executable, "-c", "import pyhf"])
    for flags in ([], ["--no-correction"]):
        a, b = seconds(a=partial(run, command + flags), b=unit)
        print("scan", *flags, f"{a:.2f} s; {a / b:.2f} x 'import pyhf'")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs=3)
    counting, *grid = parser.parse_args().files
    counting_toys(counting)
    scan(*grid)
