"""Seeded workspaces whose μ = 0 likelihood tends to have several minima.

Each has an ordinary search at its core, to which one cause, or a mixture, is added:

  huge       one very large normsys on a small sample
  one-sided  systematics whose up and down variations lie on the same side
  many       a dozen large normsys on one small sample
"""

import numpy as np

CAUSES = ("huge", "one-sided", "many", "mixed")


def hard_workspace(cause, seed):
    rng = np.random.default_rng([CAUSES.index(cause), seed])
    channels = _ordinary(rng)
    add = {"huge": _add_huge, "one-sided": _add_one_sided, "many": _add_many}
    causes = rng.choice(list(add), rng.integers(3, 7)) if cause == "mixed" else None
    for number, name in enumerate([cause] * rng.integers(1, 4) if causes is None else causes):
        add[name](rng, channels, f"{name}{number}")
    config = {"poi": "mu", "parameters": []}
    return {"channels": channels, "measurements": [{"name": "m", "config": config}]}


def _modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def _normsys(name, hi, lo):
    return _modifier(name, "normsys", {"hi": float(hi), "lo": float(lo)})


def _histosys(name, nominal, up, down):
    data = {"hi_data": list(nominal * (1 + up)), "lo_data": list(nominal * (1 + down))}
    return _modifier(name, "histosys", data)


def _ordinary(rng):
    channels = []
    signal_regions, backgrounds = rng.integers(1, 5), rng.integers(1, 4)
    size, strength = 10 ** rng.uniform(0.3, 2), rng.uniform(1.5, 6)
    for index in range(signal_regions + rng.integers(0, 3)):
        bins, is_signal = rng.integers(1, 4), index < signal_regions
        name = f"{'SR' if is_signal else 'CR'}{index}"
        samples, total = [], 0
        for number in range(backgrounds):
            nominal = size * (1 if is_signal else 10) * rng.uniform(0.1, 1, bins)
            total = total + nominal
            modifiers = [_modifier(f"stat_{name}", "staterror", list(0.1 * np.sqrt(nominal)))]
            for systematic in rng.choice(8, 4, replace=False):
                shift = rng.normal(0, 0.08)
                down = -shift * rng.uniform(0.5, 1.5)
                modifiers.append(_normsys(f"norm{systematic}", np.exp(shift), np.exp(down)))
            shift = rng.normal(0, 0.06, bins)
            modifiers.append(_histosys(f"shape{rng.integers(3)}", nominal, shift, -0.8 * shift))
            samples.append({"name": f"bkg{number}", "data": list(nominal), "modifiers": modifiers})
        if is_signal:
            signal = strength * np.sqrt(total + (0.1 * total) ** 2) * rng.uniform(0.2, 1, bins)
            mu = [_modifier("mu", "normfactor")]
            samples.append({"name": "signal", "data": list(signal), "modifiers": mu})
        channels.append({"name": name, "samples": samples})
    if len(channels) > signal_regions:
        for channel in channels:
            channel["samples"][0]["modifiers"].append(_modifier("k", "normfactor"))
    return channels


def _small_samples(rng, channels, name):
    """A new small background in one channel at least."""
    added = []
    for index, channel in enumerate(channels):
        if index == 0 or rng.random() < 0.6:
            main = np.array(channel["samples"][0]["data"])
            nominal = main * 10 ** rng.uniform(-3, -1.2) * rng.uniform(0.5, 1.5, len(main))
            added.append({"name": name, "data": list(nominal), "modifiers": []})
            channel["samples"].append(added[-1])
    return added


def _add_huge(rng, channels, name):
    for sample in _small_samples(rng, channels, name):
        pair = [10 ** rng.uniform(0.5, 2), rng.choice([0.01, 0.3, 1.0, 2.0])]
        sample["modifiers"].append(_normsys(name, *rng.permutation(pair)))


def _add_many(rng, channels, name):
    count = rng.integers(6, 16)
    for sample in _small_samples(rng, channels, name):
        for index in range(count):
            large = rng.uniform(1.3, 3)
            pair = [large, rng.choice([1 / large, 0.01, 1.0, large * rng.uniform(0.8, 1.2)])]
            label = f"{name}_{index}" if rng.random() < 0.8 else f"norm{index % 8}"
            if all(modifier["name"] != label for modifier in sample["modifiers"]):
                sample["modifiers"].append(_normsys(label, *rng.permutation(pair)))


def _add_one_sided(rng, channels, name):
    for index in range(rng.integers(1, 4)):
        for channel in channels:
            sample = channel["samples"][rng.integers(2) % len(channel["samples"])]
            nominal, size = np.array(sample["data"]), rng.uniform(0.05, 0.6)
            size *= 1 if channel["name"].startswith("SR") else rng.uniform(-0.3, 0.3)
            up, down = size * rng.uniform(0.3, 1, (2, len(nominal)))
            label = f"{name}_{index}"
            if rng.random() < 0.5:
                sample["modifiers"].append(_normsys(label, 1 + up[0], 1 + down[0]))
            else:
                sample["modifiers"].append(_histosys(label, nominal, up, down))
