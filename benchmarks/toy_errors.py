"""Whether toys can be trusted at low counts, and on published workspaces.

    python benchmarks/toy_errors.py generated [--count 12] [--seeds 6] [--toys 1000]
    python benchmarks/toy_errors.py published FOLDER [--toys 500]

`generated` compares importance sampling with plain toys, and the quoted errors with the scatter
between seeds. `published` counts failed fits for each case of FOLDER that has a signal.
"""

import argparse
import json
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from low_counts import low_count_workspace

import pyhf_asymz as az

PLAIN_TOYS_PER_WEIGHTED = 15


def one_workspace(seed, options):
    model = az.translate(low_count_workspace(seed))
    weighted = [az.toys(model, options.toys, run) for run in range(options.seeds)]
    plain = az.toys(model, PLAIN_TOYS_PER_WEIGHTED * options.toys, 99, sampling="plain")
    z0, errors = np.array([(result.z0, result.z0_error) for result in weighted]).T
    error = np.sqrt(np.mean(errors**2))
    pull = np.nan
    if plain.z0 is not None:
        pull = (z0.mean() - plain.z0) / np.hypot(error / np.sqrt(len(z0)), plain.z0_error)
    failed = plain.failed + sum(result.failed for result in weighted)
    print(
        f"{seed}: Z0 {z0.mean():.3f} ± {error:.3f}, plain {plain.z0}, pull {pull:.1f}", flush=True
    )
    return pull, z0.std(ddof=1) / error, failed


def generated(options):
    with ProcessPoolExecutor() as pool:
        rows = pool.map(partial(one_workspace, options=options), range(6000, 6000 + options.count))
    pulls, scatter, failed = np.array(list(rows)).T
    print(f"weighted less plain, in errors: mean {np.nanmean(pulls):.2f}, ", end="")
    print(f"rms {np.sqrt(np.nanmean(pulls**2)):.2f}, largest {np.nanmax(np.abs(pulls)):.1f}")
    print(f"scatter over error: rms {np.sqrt(np.mean(scatter**2)):.2f}; {failed.sum():.0f} failed")


def published(options):
    names = ("cases.json", "more-cases.json")
    cases = [case for name in names for case in json.loads((options.folder / name).read_text())]
    sources = {
        tuple(case["args"])
        for case in cases
        if case.get("z0") and "command" not in case and "--negative-yields" not in case["args"]
    }
    command = [Path(sys.executable).with_name("pyhf-asymz"), "toys", "--toys", str(options.toys)]

    def failures(source):
        words = [*command, *source, "--json", "--workers", "1"]
        run = subprocess.run(words, cwd=options.folder, capture_output=True, text=True)
        failed = run.stderr[-300:] if run.returncode else json.loads(run.stdout)["failed"]
        if failed:
            print(*source, "->", failed, flush=True)
        return bool(failed)

    with ThreadPoolExecutor(2) as pool:
        print(f"{sum(pool.map(failures, sorted(sources)))} of {len(sources)} have a failed fit")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["generated", "published"])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--count", type=int, default=12)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--toys", type=int)
    arguments = parser.parse_args()
    arguments.toys = arguments.toys or (1000 if arguments.study == "generated" else 500)
    (generated if arguments.study == "generated" else published)(arguments)
