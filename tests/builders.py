"""Workspaces for the tests, written out or drawn at random."""

from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
WORKSPACES = ROOT / "workspaces"
DILEPTON = WORKSPACES / "dilepton"
LUMI = {"name": "lumi", "auxdata": [1], "sigmas": [0.03], "inits": [1], "bounds": [[0.8, 1.2]]}


def floats(values):
    return np.atleast_1d(values).astype(float).tolist()


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def normfactor(name):
    return modifier(name, "normfactor")


def normsys(name, hi, lo):
    return modifier(name, "normsys", {"hi": float(hi), "lo": float(lo)})


def histosys(name, hi, lo):
    return modifier(name, "histosys", {"hi_data": floats(hi), "lo_data": floats(lo)})


def shapesys(name, errors):
    return modifier(name, "shapesys", floats(errors))


def staterror(name, errors):
    return modifier(name, "staterror", floats(errors))


def sample(name, yields, *modifiers):
    return {"name": name, "data": floats(yields), "modifiers": list(modifiers)}


def signal(yields, *modifiers):
    return sample("signal", yields, normfactor("mu"), *modifiers)


def workspace(parameters=(), observed=None, **channels):
    """Channels by name. By default the observations are the rounded expectations."""
    observed = observed or {
        name: np.sum([each["data"] for each in samples], 0).round()
        for name, samples in channels.items()
    }
    return {
        "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
        "observations": [{"name": name, "data": floats(n)} for name, n in observed.items()],
        "measurements": [{"name": "main", "config": {"poi": "mu", "parameters": list(parameters)}}],
        "version": "1.0.0",
    }


def counting(s, b, *modifiers, **more):
    return workspace(SR=[signal(s), sample("bkg", b, *modifiers)], **more)


def on_off(s, b, tau, **more):
    scale = normfactor("k")
    channels = {"SR": [signal(s), sample("bkg", b, scale)], "CR": [sample("bkg", b * tau, scale)]}
    return workspace(**channels, **more)


def steep(count, nominal=4e-4):
    """A rare sample that every systematic multiplies, and whose factor `root` can cross 0."""
    factors = [normsys(f"up{i}", 24, 24 - i / 10) for i in range(count)]
    return sample("rare", nominal, normsys("root", 24, 0.01), *factors)


def additive_workspace(seed):
    """No two of its parameters multiply, but they are large and uneven."""
    rng = np.random.default_rng(seed)
    main = 10 ** rng.uniform(0, 2) * rng.uniform(0.1, 1, 3)
    shifts, rare = main * rng.normal(0, 0.25, (3, 3)), main * 10 ** rng.uniform(-2, 0)
    shapes = [
        histosys(f"a{i}", main + shift, main - shift * rng.uniform(-0.5, 1.5))
        for i, shift in enumerate(shifts)
    ]
    backgrounds = [
        sample("main", main, *shapes),
        sample("rare", rare, normsys(f"a{rng.integers(5)}", *np.exp(rng.normal(0, 1, 2)))),
    ]
    return workspace(SR=[signal(np.sqrt(main) * rng.uniform(0, 3, 3)), *backgrounds])


def correlation(rho, names=("a", "b")):
    matrix = np.where(np.eye(len(names)), 1.0, rho)
    return [{"name": "pair", "vars": list(names), "corr": matrix.tolist()}]


def random_workspace(seed, size=0.15):
    """All seven modifier types, shared in every way that pyhf allows, with some settings."""
    rng = np.random.default_rng(seed)
    shared_bins, channels = rng.integers(1, 4), {}
    for index in range(rng.integers(2, 5)):
        name, bins = f"c{index}", shared_bins if index < 2 else rng.integers(1, 7)
        samples = [
            _random_sample(rng, f"b{number}", name, bins, size)
            for number in range(4)
            if number == 0 or rng.random() < 0.6
        ]
        if index < 2 and seed % 3 == 0:
            samples.append(sample("qcd", rng.uniform(5, 30, bins), modifier("f", "shapefactor")))
        if index == 0 or rng.random() < 0.4:
            samples.append(_random_sample(rng, "signal", name, bins, size))
            samples[-1]["modifiers"].append(normfactor("mu"))
        channels[name] = samples
    channels["c0"][0]["modifiers"] += [normsys("a", 1.1, 0.85), modifier("lumi", "lumi")]
    channels["c1"][0]["modifiers"] += [normsys("b", 0.9, 1.2), normsys("c", 1.05, 0.9)]
    settings = [LUMI]
    if seed % 4 == 1:
        settings.append({"name": "c", "inits": [0.7], "fixed": True})
    if seed % 4 == 2:
        settings.append({"name": "c", "inits": [0.3], "auxdata": [0.3], "bounds": [[-2, 3]]})
    observed = {
        name: rng.poisson(np.sum([each["data"] for each in samples], 0))
        for name, samples in channels.items()
    }
    return workspace(settings, observed, **channels)


def _random_sample(rng, name, channel, bins, size):
    yields = rng.uniform(3, 20 if name == "signal" else 80, bins)
    if name != "b0":
        yields *= rng.random(bins) > 0.15
    modifiers = [staterror(f"stat_{channel}", yields * rng.uniform(0.02, size, bins))]
    modifiers = modifiers if rng.random() < 0.7 else []
    if rng.random() < 0.35:
        modifiers.append(shapesys(f"mc_{name}_{channel}", yields * rng.uniform(0.05, size, bins)))
    if name == "b1":
        modifiers.append(normfactor("k"))
    if name == "b2":
        modifiers.append(modifier("lumi", "lumi"))
    for systematic in rng.choice(6, rng.integers(0, 4), replace=False):
        shift = rng.normal(0, size)
        opposite = np.exp(-shift * rng.uniform(0.3, 1.5))
        modifiers.append(normsys(f"s{systematic}", np.exp(shift), opposite))
    for systematic in rng.choice(6, rng.integers(0, 3), replace=False):
        shift = yields * rng.normal(0, size, bins)
        opposite = yields - shift * rng.uniform(0.3, 1.5)
        modifiers.append(histosys(f"s{systematic}", yields + shift, opposite))
    return sample(name, yields, *modifiers)
