"""Whole commands with `fast`, before and after compiling, over their time on NumPy.

    python benchmarks/first_run.py FOLDER [--rounds 3] [--only WORDS...] [--cpu]

FOLDER holds the public workspaces. The kernels are compiled first, unless they are already.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SMALL = Path(__file__).parent.parent / "tests/data/small"
COMMAND = [sys.executable, "-m", "pyhf_asymz"]


def commands(folder):
    stau, lbb, erjr = (folder / f"atlas-{name}" for name in ("staus-combined", "1lbb", "3l-erjr"))
    sources = {
        "tHu": [folder / "tHu/workspace.json"],
        "tttt": [folder / "tttt/workspace.json"],
        "ttZ": [folder / "atlas-ttz-3l/workspace.json"],
        "1Lbb": [lbb / "bkgonly.json.gz", "--patch", lbb / "patch.C1N2_Wh_hbb_700_0.json.gz"],
        "stau": [stau / "bkgonly.json", "--patch", stau / "patch.DS_200_1_Staus.json"],
    }
    for command in ("significance", "summary", "project"):
        for name, source in sources.items():
            yield f"{command} {name}", [command, *source]
    alone = ["--workers", "1"]
    yield "scan 3l-erjr", ["scan", erjr / "bkgonly.json", erjr / "patchset.json", *alone]
    yield "toys tHu", ["toys", *sources["tHu"], "--toys", "200", *alone]
    yield "toys counting", ["toys", SMALL / "on-off-10.json", "--toys", "200000", *alone]


def cpu_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def seconds(arguments, variables, clock):
    started = clock()
    subprocess.run(COMMAND + arguments, env=os.environ | variables, check=True, capture_output=True)
    return clock() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=[""], help="rows that have one of these")
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    options = parser.parse_args()
    clock = cpu_of_children if options.cpu else time.perf_counter

    subprocess.run([*COMMAND, "compile"], check=True)
    print(f"{'':20} {'NumPy':>8} {'empty cache':>12} {'compiled':>9}")
    for name, arguments in commands(options.folder):
        if not any(words in name for words in options.only):
            continue
        times = []
        for _ in range(options.rounds):
            with tempfile.TemporaryDirectory() as empty:
                ways = [
                    {"PYHF_ASYMZ_KERNELS": "numpy"},
                    {"PYHF_ASYMZ_KERNELS": "auto", "NUMBA_CACHE_DIR": empty},
                    {"PYHF_ASYMZ_KERNELS": "auto"},
                ]
                times.append([seconds(arguments, way, clock) for way in ways])
        numpy, first, later = np.median(times, 0)
        print(
            f"{name:20} {numpy:6.2f} s {first / numpy:10.2f} x {later / numpy:7.2f} x", flush=True
        )


if __name__ == "__main__":
    main()
