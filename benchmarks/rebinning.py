"""How close `rebin` comes to trying every binning, and how long it takes.

python benchmarks/rebinning.py speed
python benchmarks/rebinning.py quality [--seeds 20] [--size 0.15] [--shapefactor] [--postfit]
"""

import argparse
import time
from contextlib import suppress
from itertools import combinations, pairwise

import numpy as np

import pyhf_asymz as az


def fine_workspace(seed, bins, shapes=3, size=0.15, shapefactor=False, backgrounds=2):
    """Falling backgrounds with MC noise under a rising or peaked signal, and a control region."""
    rng = np.random.default_rng(seed)
    x = (np.arange(bins) + 0.5) / bins

    def modifier(name, kind, data=None):
        return {"name": name, "type": kind, "data": data}

    def sample(name, yields, *modifiers):
        return {"name": name, "data": np.asarray(yields).tolist(), "modifiers": list(modifiers)}

    def background(name, events, kind, *modifiers):
        shape, weight = np.exp(-rng.uniform(2, 7) * x), rng.uniform(0.05, 0.4)
        simulated = rng.poisson(events / weight * shape / shape.sum())
        yields, errors = weight * simulated, (weight * np.sqrt(simulated)).tolist()
        modifiers = [modifier(kind, kind, errors), *modifiers]
        for index in range(shapes):
            wave = np.cos(rng.uniform(0, 9) * x + rng.uniform(0, 6))
            shift = yields * wave * rng.uniform(0, size) * min(1, (3 / shapes) ** 0.5)
            up, down = yields + shift, yields - shift * rng.uniform(0.5, 1.3)
            data = {"hi_data": up.tolist(), "lo_data": down.tolist()}
            modifiers.append(modifier(f"shape{index}", "histosys", data))
        return sample(name, yields, *modifiers)

    peak = np.exp(-0.5 * ((x - rng.uniform(0.3, 1.1)) / rng.uniform(0.08, 0.3)) ** 2)
    scale, rate = modifier("k", "normfactor"), {"hi": 1 + 2 * size, "lo": 1 / (1 + 1.5 * size)}
    other = "shapesys" if seed % 2 else "staterror"
    channels = {
        "SR": [
            sample("signal", rng.uniform(15, 60) * peak / peak.sum(), modifier("mu", "normfactor")),
            background("top", rng.uniform(300, 1500), "staterror", scale),
            background("diboson", rng.uniform(50, 300), other, modifier("xs", "normsys", rate)),
        ][: 1 + backgrounds],
        "CR": [sample("top", [rng.uniform(50, 800)], scale)],
    }
    if shapefactor:
        fakes, factor = 300 / bins * np.exp(-2 * x), modifier("fakes", "shapefactor")
        channels["SR"].append(sample("fakes", fakes, factor))
        channels["loose"] = [sample("fakes", fakes * (1 + 3 * x), factor)]
    totals = {name: np.sum([s["data"] for s in own], 0) for name, own in channels.items()}
    return {
        "channels": [{"name": name, "samples": own} for name, own in channels.items()],
        "observations": [{"name": k, "data": rng.poisson(n).tolist()} for k, n in totals.items()],
        "measurements": [{"name": "main", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


def varied_problem(seed):
    """A workspace and options of `rebin`, drawn from kinds that are hard in different ways."""
    rng = np.random.default_rng([1, seed])
    bins, size = rng.choice([8, 14, 30, 60]), rng.choice([0.05, 0.15, 0.4, 0.7])
    workspace = fine_workspace(seed, bins, rng.integers(1, 7), size, rng.random() < 0.15)
    options = {"max_bins": rng.choice([2, 3, 4, 6, None])}
    signal, _, diboson, *_ = workspace["channels"][0]["samples"]
    signal["data"] = (rng.choice([1, 1, 4, 15]) * np.array(signal["data"])).tolist()
    settings = workspace["measurements"][0]["config"]["parameters"]
    if rng.random() < 0.2:
        diboson["modifiers"][1]["data"] = {"hi": rng.uniform(2, 9), "lo": rng.uniform(0.1, 3)}
    if rng.random() < 0.15:
        settings.append({"name": "shape0", "bounds": [[-0.3, 0.3]]})
    elif rng.random() < 0.15:
        pair = {"name": "pair", "vars": ["shape0", "xs"], "corr": [[1, 0.9], [0.9, 1]]}
        options["correlations"] = [pair]
    if rng.random() < 0.1:
        settings.append({"name": "staterror", "sigmas": rng.uniform(0.02, 0.4, bins).tolist()})
    elif rng.random() < 0.25:
        second = fine_workspace(seed + 1, 10, 2, size)
        for each in second["channels"][0]["samples"][1:]:
            each["modifiers"][0]["name"] += "2"
        for key in ("channels", "observations"):
            workspace[key].append(second[key][0] | {"name": "SR2"})
    if rng.random() < 0.25:
        options |= {"min_background": 0.5, "max_mc_error": 1}
    if rng.random() < 0.1:
        options["asimov"] = "postfit"
    return workspace, options


def merged_by_hand(item, edges, power=1):
    """Slow and obvious: each list of numbers as long as the fine axis is merged."""
    if isinstance(item, dict):
        power = 2 if item.get("type") in ("staterror", "shapesys") else 1
        return {key: merged_by_hand(value, edges, power) for key, value in item.items()}
    if not isinstance(item, list):
        return item
    if len(item) == edges[-1] and not isinstance(item[0], dict):
        return [sum(x**power for x in item[a:b]) ** (1 / power) for a, b in pairwise(edges)]
    return [merged_by_hand(each, edges) for each in item]


def meets_limits(workspace, min_background=5, max_mc_error=0.2):
    for channel in workspace["channels"]:
        samples = [each for each in channel["samples"] if each["name"] != "signal"]
        background = np.sum([each["data"] for each in samples], 0)
        modifiers = [modifier for each in samples for modifier in each["modifiers"]]
        errors = [m["data"] for m in modifiers if m["type"] in ("staterror", "shapesys")]
        error = np.sqrt(np.sum(np.square(errors), 0))
        if (
            (background < min_background - 1e-9) | (error > max_mc_error * background + 1e-9)
        ).any():
            return False
    return True


def best_of_all(workspace, max_bins, **options):
    """The highest Z0 of every binning that meets the default limits."""
    bins, best = len(workspace["channels"][0]["samples"][0]["data"]), 0
    for count in range(max_bins):
        for inner in combinations(range(1, bins), count):
            if meets_limits(merged := merged_by_hand(workspace, (0, *inner, bins))):
                with suppress(az.FitError):
                    best = max(best, az.significance(merged, **options).z0)
    return best


def quality(arguments):
    ratios, options = [], {"asimov": "postfit"} if arguments.postfit else {}
    for seed in range(arguments.seeds):
        workspace = fine_workspace(seed, 14, 1 + seed % 5, arguments.size, arguments.shapefactor)
        found = az.rebin(workspace, max_bins=4, **options).z0
        ratios.append(found / best_of_all(workspace, 4, **options))
    print(f"14 bins to at most 4, {len(ratios)} workspaces: the best of all binnings in ", end="")
    print(f"{sum(r > 1 - 1e-9 for r in ratios)}, and at worst {min(ratios):.5f} of its Z0")


def speed(arguments):
    def seconds(call, repeats):
        times = []
        for _ in range(repeats):
            started = time.process_time()
            call()
            times.append(time.process_time() - started)
        return min(times)

    print("| seed | backgrounds | significance | rebin | ratio | Z0 |\n|--:|--:|--:|--:|--:|--:|")
    for seed in range(4):
        workspace = fine_workspace(seed, 200, 50, backgrounds=1 + seed % 2)
        total = np.sum([each["data"] for each in workspace["channels"][0]["samples"][1:]], 0)
        mask = [f"SR:{index}" for index in np.flatnonzero(total <= 0)]
        one = seconds(lambda: az.significance(workspace, mask=mask), 10)  # noqa: B023
        whole = seconds(lambda: az.rebin(workspace, max_bins=8), 3)  # noqa: B023
        z0 = az.rebin(workspace, max_bins=8).z0
        print(
            f"| {seed} | {1 + seed % 2} | {1e3 * one:.1f} ms | {1e3 * whole:.0f} ms "
            f"| {whole / one:.0f} | {z0:.4f} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["speed", "quality"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--size", type=float, default=0.15, help="of the systematics")
    parser.add_argument("--shapefactor", action="store_true")
    parser.add_argument("--postfit", action="store_true")
    arguments = parser.parse_args()
    {"speed": speed, "quality": quality}[arguments.study](arguments)
