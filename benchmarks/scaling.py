"""Time and memory against the number of bins, and the formulae against bare NumPy.

python benchmarks/scaling.py
"""

import tracemalloc
from functools import partial

import numpy as np
from timing import side_by_side

import pyhf_asymz as az
from pyhf_asymz import formulas


def large_workspace(bins, channels):
    """5 backgrounds, 100 normsys, 10 histosys and a staterror."""
    rng, size = np.random.default_rng(0), bins // channels
    shifts, listed = rng.normal(0, 0.03, (5, 100)), []
    for channel in range(channels):
        signal = rng.uniform(0, 2, size) ** 3 * np.sqrt(100 / bins)
        mu = {"name": "mu", "type": "normfactor", "data": None}
        samples = [{"name": "signal", "data": signal.tolist(), "modifiers": [mu]}]
        for index in range(5):
            yields = rng.uniform(5, 50, size)
            modifiers = [(f"stat{channel}", "staterror", (0.05 * yields).tolist())]
            modifiers += [
                (f"norm{k}", "normsys", {"hi": 1 + shift, "lo": 1 - 0.9 * shift})
                for k, shift in enumerate(shifts[index].tolist())
            ]
            for k in range(10):
                shift = yields * rng.normal(0, 0.03, size)
                data = {
                    "hi_data": (yields + shift).tolist(),
                    "lo_data": (yields - 0.9 * shift).tolist(),
                }
                modifiers.append((f"shape{k}", "histosys", data))
            named = [dict(zip(("name", "type", "data"), m, strict=True)) for m in modifiers]
            samples.append({"name": f"bkg{index}", "data": yields.tolist(), "modifiers": named})
        listed.append({"name": f"channel{channel}", "samples": samples})
    return {"channels": listed}


def peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def bins():
    for channels in (1, 10):
        calls = {n: partial(az.significance, large_workspace(n, channels)) for n in (1000, 10_000)}
        seconds = [found[0] for found in side_by_side(calls, 7).values()]
        memory = [peak_megabytes(call) for call in calls.values()]
        print(
            f"{channels:2} channel(s), 1,000 to 10,000 bins: "
            f"{seconds[0]:.3f} to {seconds[1]:.3f} s ({seconds[1] / seconds[0]:.1f} x), "
            f"{memory[0]:.0f} to {memory[1]:.0f} MB ({memory[1] / memory[0]:.1f} x)"
        )


def bare_known(s, b, _):
    return np.sqrt(2 * ((s + b) * np.log(1 + s / b) - s))


def bare_one_cr(s, b, tau):
    n, m = s + b, tau * b
    fit = (n + m) / (1 + tau)
    return np.sqrt(-2 * (n * np.log(fit / n) + m * np.log(fit / b)))


def bare_gaussian(s, b, sigma):
    n, variance = s + b, sigma**2
    fit = (b - variance + np.sqrt((b - variance) ** 2 + 4 * n * variance)) / 2
    return np.sqrt(-2 * (n * np.log(fit / n) + n - fit) + (b - fit) ** 2 / variance)


def closed_forms():
    points = np.random.default_rng(0).uniform(1, 100, (3, 1_000_000))
    for name, ours, bare in (
        ("known_background", lambda s, b, _: formulas.known_background(s, b), bare_known),
        ("one_sr_one_cr", formulas.one_sr_one_cr, bare_one_cr),
        ("gaussian_single", formulas.gaussian_single, bare_gaussian),
    ):
        timed = side_by_side({"ours": partial(ours, *points), "bare": partial(bare, *points)}, 7)
        (seconds, _), (reference, _) = timed.values()
        print(f"{name}, 1e6 points: {1e3 * seconds:.0f} ms, {seconds / reference:.2f} x bare")


if __name__ == "__main__":
    bins()
    closed_forms()
