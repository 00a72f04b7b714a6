"""How often the search misses the lowest minimum where bins hold 0 to 3 events.

    python benchmarks/low_counts.py [--count 400] [--first-seed 5000] [--starts 60]

The yardstick shares no code with the package: pyhf's own rates, floored here, are minimised from
many starts with SciPy.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyhf
from scipy.optimize import minimize

import pyhf_asymz as az


def low_count_workspace(seed):
    """Few events, templates that cross 0 within 2σ, and samples of negative weights."""
    rng, channels, observations = np.random.default_rng([7, seed]), [], []
    n_shapes = rng.integers(2, 6)
    for index in range(rng.integers(1, 3)):
        name, bins = f"SR{index}", rng.integers(1, 5)
        samples = [
            _sample(rng, f"b{number}", rng.uniform(0.1, 1.3, bins), n_shapes)
            for number in range(rng.integers(1, 4))
        ]
        total = np.sum([sample["data"] for sample in samples], 0)
        if rng.random() < 0.4:
            samples.append(_sample(rng, "negative", -total * rng.uniform(0.1, 0.6, bins), n_shapes))
        if rng.random() < 0.4:
            errors = list(0.3 * np.sqrt(samples[0]["data"]))
            samples[0]["modifiers"].append(_modifier(f"stat_{name}", "staterror", errors))
        samples.append(_sample(rng, "signal", rng.uniform(0.2, 2.5, bins), n_shapes))
        samples[-1]["modifiers"].append(_modifier("mu", "normfactor"))
        channels.append({"name": name, "samples": samples})
        observations.append({"name": name, "data": rng.integers(0, 4, bins).tolist()})
    if rng.random() < 0.3:
        control = _sample(rng, "b0", rng.uniform(2, 4, 1), n_shapes)
        channels.append({"name": "CR", "samples": [control]})
        observations.append({"name": "CR", "data": [int(rng.integers(1, 4))]})
        for channel in channels:
            channel["samples"][0]["modifiers"].append(_modifier("k", "normfactor"))
    measurement = {"name": "m", "config": {"poi": "mu", "parameters": []}}
    return {
        "channels": channels,
        "observations": observations,
        "measurements": [measurement],
        "version": "1.0.0",
    }


def _modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def _sample(rng, name, yields, n_shapes):
    modifiers = []
    for shape in rng.choice(n_shapes, rng.integers(name == "b0", 3), replace=False):
        shift = yields * rng.uniform(0.5, 1.4, len(yields)) * rng.choice([-1, 1], len(yields))
        opposite = -shift * rng.choice([1.0, rng.uniform(0.3, 1.5), rng.uniform(-0.5, 0.3)])
        data = {"hi_data": list(yields + shift), "lo_data": list(yields + opposite)}
        modifiers.append(_modifier(f"shape{shape}", "histosys", data))
    if rng.random() < 0.6:
        size = rng.uniform(0.1, 0.5)
        factors = {"hi": 1 + size, "lo": 1 - size * rng.uniform(0.6, 1.2)}
        modifiers.append(_modifier(f"norm{rng.integers(2)}", "normsys", factors))
    return {"name": name, "data": list(yields), "modifiers": modifiers}


class FlooredReference:
    """pyhf's rates with ROOT's floors, for models whose constraints are all Gaussian."""

    def __init__(self, document):
        self.workspace, self.models = pyhf.Workspace(document, validate=False), {}
        config = self.config = self.workspace.model(validate=False).config
        self.bounds = np.array(config.suggested_bounds(), float)
        self.nominal = np.array(config.suggested_init(), float)
        self.weights = np.zeros(config.npars)
        for name in config.auxdata_order:
            self.weights[config.par_slice(name)] = np.array(config.param_set(name).width()) ** -2.0
        self.has_floor = np.zeros((len(config.samples), config.nmaindata), bool)
        for channel in document["channels"]:
            for sample in channel["samples"]:
                if {"histosys", "normsys"} & {modifier["type"] for modifier in sample["modifiers"]}:
                    at = (
                        config.samples.index(sample["name"]),
                        config.channel_slices[channel["name"]],
                    )
                    self.has_floor[at] = np.array(sample["data"]) >= 0
        observed = self.workspace.observations
        self.observed = np.concatenate([observed[name] for name in config.channels]).astype(float)

    def rates(self, points, floors=True):
        if len(points) not in self.models:
            self.models[len(points)] = self.workspace.model(batch_size=len(points), validate=False)
        yields = self.models[len(points)].main_model.expected_data(points, return_by_sample=True)
        if not floors:
            return yields.sum(1)
        return np.maximum(np.where(self.has_floor, np.maximum(yields, 0), yields).sum(1), 0)

    def deviance(self, points, counts):
        rates = self.rates(points)
        with np.errstate(all="ignore"):
            logs = np.where(counts > 0, counts * np.log(counts / rates), 0)
        return 2 * (rates - counts + logs).sum(1) + (points - self.nominal) ** 2 @ self.weights

    def lowest(self, counts, mu, starts):
        """The lowest deviance with the POI at `mu`, or free if that is None.

        Each start gets a random descent, which is blind to corners, and the best few are polished.
        """
        rng, bounds, poi = np.random.default_rng(1), self.bounds.copy(), self.config.poi_index
        bounds[poi] = bounds[poi] if mu is None else mu
        widths = np.where(self.weights > 0, np.maximum(self.weights, 1e-9) ** -0.5, 0.8)
        x = (
            self.nominal
            + widths * rng.normal(size=(starts, len(widths))) * rng.random((starts, 1)) * 2
        )
        x, sizes = np.clip(x, *bounds.T), np.full((starts, 1, 1), 0.3)
        values, everyone = self.deviance(x, counts), np.arange(starts)
        for _ in range(60):
            noise = rng.normal(size=(starts, 24, len(widths)))
            noise *= rng.random(noise.shape) < 0.5
            trials = np.clip(x[:, None] + sizes * widths * noise, *bounds.T)
            found = self.deviance(trials.reshape(-1, len(widths)), counts).reshape(starts, -1)
            best = found.argmin(1)
            better = found[everyone, best] < values
            x[better], values[better] = trials[everyone, best][better], found.min(1)[better]
            sizes *= np.where(better, 1.0, 0.6)[:, None, None]
        chosen = np.unique(values.round(1), return_index=True)[1][:2]
        return min(self._polished(x[at], counts, bounds) for at in {values.argmin(), *chosen})

    def _polished(self, x, counts, bounds):
        steps = 1e-7 * np.vstack([np.zeros(len(x)), np.eye(len(x)), -np.eye(len(x))])
        lowest = [np.inf]

        def value_and_slope(x):
            points = np.clip(x + steps, *bounds.T)
            values = np.minimum(self.deviance(points, counts), 1e6)
            lowest[0] = min(lowest[0], values[0])
            width = np.diag(points[1 : len(x) + 1] - points[len(x) + 1 :]) + 1e-300
            return values[0], (values[1 : len(x) + 1] - values[len(x) + 1 :]) / width

        options = {"ftol": 1e-12, "maxiter": 150}
        minimize(value_and_slope, x, jac=True, method="SLSQP", bounds=bounds, options=options)
        return lowest[0]

    def z0(self, starts):
        """The expected and the observed significance."""
        asimov = self.rates(self.nominal[None])[0]
        gain = self.lowest(self.observed, 0, starts) - self.lowest(self.observed, None, starts)
        return np.sqrt([self.lowest(asimov, 0, starts), max(gain, 0)])


def compare(job):
    """Ours less the yardstick's, in the expected and the observed Z0, for `off` and `auto`."""
    seed, starts = job
    document = low_count_workspace(seed)
    results = (
        az.significance(document, observed=True, negative_yields="floor", search=search)
        for search in ("off", "auto")
    )
    ours = [(result.z0, result.observed.z0) for result in results]
    return ours - FlooredReference(document).z0(starts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=5000)
    parser.add_argument("--starts", type=int, default=60)
    options = parser.parse_args()
    seeds = options.first_seed + np.arange(options.count)
    with ProcessPoolExecutor() as pool:
        found = np.array(list(pool.map(compare, [(seed, options.starts) for seed in seeds])))
    differ = np.abs(found) > 1e-3
    for at, search in enumerate(("off", "auto")):
        print(f"{search}: expected and observed Z0 differ by over 0.001 in {differ[:, at].sum(0)}")
    for seed, row in zip(seeds[differ[:, 1].any(1)], found[differ[:, 1].any(1), 1], strict=True):
        print("seed", seed, "ours less the yardstick's:", row.round(4))


if __name__ == "__main__":
    main()
