"""Time and Z0 of pyhf-asymz, NextStat and pyhf, side by side.

    python benchmarks/compare.py WORKSPACE... [--pyhf numpy jax minuit]

NextStat and JAX are used if they are installed. pyhf's Minuit takes minutes on large workspaces.
"""

import argparse
import time
from functools import partial
from importlib.util import find_spec

from timing import nextstat_model, nextstat_z0, pyhf_asimov, pyhf_z0, side_by_side

import pyhf_asymz as az

PYHF = {"numpy": ("numpy", "scipy"), "jax": ("jax", "scipy"), "minuit": ("numpy", "minuit")}


def show(name, seconds, z0=None, remark=""):
    print(
        f"  {name:34}{1e3 * seconds:11.2f} ms  {'' if z0 is None else f'{z0:.6f}':>10}  {remark}",
        flush=True,
    )


def in_process(path, rounds):
    model = az.translate(path)
    calls = {
        "model to Z0, search off": lambda: az.significance(model, search="off").z0,
        "model to Z0": lambda: az.significance(model).z0,
        "file to Z0": lambda: az.significance(path).z0,
    }
    if find_spec("nextstat"):
        calls["NextStat, model to Z0"] = partial(nextstat_z0, nextstat_model(path))
        calls["NextStat, file to Z0"] = lambda: nextstat_z0(nextstat_model(path))
    timed = side_by_side(calls, rounds)
    for name, (seconds, z0) in timed.items():
        peer = timed.get(f"NextStat, {name.split(',')[0]}")
        show(name, seconds, z0, f"{peer[0] / seconds:.1f} x NextStat" if peer else "")
    return timed["model to Z0"][0]


def with_pyhf(path, name, ours):
    import pyhf

    pyhf.set_backend(*PYHF[name])
    model, data = pyhf_asimov(path)
    started = time.perf_counter()
    try:
        z0 = pyhf_z0(model, data)
    except pyhf.exceptions.FailedMinimization:
        z0 = float("nan")
    seconds = time.perf_counter() - started
    show(f"pyhf hypotest, {name}", seconds, z0, f"{seconds / ours:,.0f} x slower")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workspaces", nargs="+")
    parser.add_argument("--pyhf", nargs="*", choices=PYHF, default=list(PYHF))
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    for path in options.workspaces:
        print(path)
        ours = in_process(path, options.rounds)
        for name in options.pyhf:
            if find_spec(PYHF[name][0]):
                with_pyhf(path, name, ours)


if __name__ == "__main__":
    main()
