"""`az.Optimizer` inside pyhf: its time beside NextStat's, its results and minima beside pyhf's.

    python benchmarks/optimizer.py hypotest WORKSPACE... [--rounds 3]
    python benchmarks/optimizer.py cabinetry WORKSPACE...
    python benchmarks/optimizer.py minuit WORKSPACE...
    python benchmarks/optimizer.py minima FOLDER [--seconds 20] [--per-background 2]

FOLDER holds public workspaces and their `cases.json`. Each is fitted to its observations, with a
free POI and with the POI at 0 and at 1. "allow" is compared with pyhf's SciPy fit in pyhf's own
-2 ln L. The floored fit is compared with the floored -2 ln L at pyhf's result. A fit of pyhf's
that runs out of time counts with the lowest point that it has reached.
"""

import argparse
import logging
import time
import warnings
from collections import Counter
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jsonpatch
import numpy as np
import pyhf
from corpus import read
from pyhf.infer.intervals.upper_limits import upper_limit
from timing import nextstat_model, side_by_side

import pyhf_asymz as az

MINUIT = pyhf.optimize.minuit_optimizer(tolerance=1e-4, strategy=2)


def model_and_data(document):
    workspace = pyhf.Workspace(document, validate=False)
    model = workspace.model(validate=False)
    return model, workspace.data(model)


def time_hypotest(path, rounds):
    model, data = model_and_data(read(path))

    def hypotest(search):
        # A new optimizer remembers no fit.
        pyhf.set_backend("numpy", az.Optimizer(search=search))
        return pyhf.infer.hypotest(1.0, data, model)

    calls = {f"search {search}": partial(hypotest, search) for search in ("auto", "off")}
    if find_spec("nextstat"):
        import nextstat

        calls["NextStat"] = partial(nextstat.hypotest, 1.0, nextstat_model(path))
    started = time.perf_counter()
    hypotest("auto")
    print(f"{path}\n  {'first call':12}{1e3 * (time.perf_counter() - started):9.1f} ms")
    timed = side_by_side(calls, rounds)
    for name, (seconds, cls) in timed.items():
        ratio = f"{timed['NextStat'][0] / seconds:.1f} x NextStat" if "NextStat" in timed else ""
        print(f"  {name:12}{1e3 * seconds:9.1f} ms  CLs {float(cls):.6g}  {ratio}", flush=True)


def time_cabinetry(path):
    """CPU seconds on Minuit and in its place, and the largest difference between the results."""
    import cabinetry

    model, data = model_and_data(read(path))
    print(path)
    for name, key in [("fit", "bestfit"), ("ranking", "postfit_up"), ("limit", "expected_limit")]:
        seconds, found = [], []
        for context in (nullcontext, az.in_place_of_minuit):
            started = time.process_time()
            with context():
                found.append(getattr(getattr(cabinetry.fit, name)(model, data), key))
            seconds.append(time.process_time() - started)
        print(
            f"  {name:8}{seconds[0]:8.3f} s{seconds[1]:8.3f} s{seconds[0] / seconds[1]:6.0f} x  "
            f"{key} within {np.abs(found[0] - found[1]).max():.1e}",
            flush=True,
        )


def inference(model, data, limits=True):
    cls, band = pyhf.infer.hypotest(1.0, data, model, return_expected_set=True)
    found = {"CLs": cls, "band": band, "p0": pyhf.infer.hypotest(0.0, data, model, test_stat="q0")}
    if limits:
        found["limits"] = np.hstack(upper_limit(data, model, np.geomspace(0.1, 10, 12)))
    return {name: np.array(values, float) for name, values in found.items()}


def uncertainties(model, data, bounded):
    """Minuit bends a parameter that has bounds, which shrinks its uncertainty."""
    bounds = None if bounded else [(-np.inf, np.inf)] * model.config.npars
    return pyhf.infer.mle.fit(data, model, None, bounds, return_uncertainties=True)[:, 1]


def tight_optimizer(model):
    """pyhf's Minuit crashes on a fit in which nothing is free."""
    return MINUIT if model.config.npars > 1 else pyhf.optimize.scipy_optimizer(tolerance=1e-12)


def compare_with_minuit(path):
    """The largest relative difference in each quantity."""
    model, data = model_and_data(read(path))
    found = []
    for for_tests, for_errors in [(az.Optimizer(),) * 2, (tight_optimizer(model), MINUIT)]:
        pyhf.set_backend("numpy", for_tests)
        found.append(inference(model, data))
        pyhf.set_backend("numpy", for_errors)
        found[-1]["uncertainties"] = uncertainties(model, data, bounded=True)
        found[-1]["without bounds"] = uncertainties(model, data, bounded=False)
    ours, theirs = found
    gaps = {name: np.nanmax(np.abs(ours[name] / theirs[name] - 1)) for name in ours}
    print(f"{path.stem:22}", *(f"{name} {gap:.1e} " for name, gap in gaps.items()), flush=True)


def documents(folder, per_background):
    """The patched workspaces of the cases that have an answer."""
    cases = read(folder / "cases.json") + read(folder / "more-cases.json")
    seen, taken = set(), Counter()
    for first, *rest in (case["args"] for case in cases if "refused" not in case):
        files = [rest[at + 1] for at, flag in enumerate(rest) if flag in ("-p", "--patchset")]
        name = rest[rest.index("--patch-name") + 1] if "--patch-name" in rest else None
        if (key := (first, *files, name)) in seen or taken[first] >= per_background:
            continue
        seen.add(key)
        taken[first] += 1
        document = read(folder / first)
        for patch in (read(folder / file) for file in files):
            if isinstance(patch, dict):
                patch = next(p["patch"] for p in patch["patches"] if p["metadata"]["name"] == name)
            document = jsonpatch.apply_patch(document, patch)
        yield f"{Path(first).parent} {name or ' '.join(Path(f).stem for f in files)}", document


def value(model, pars, data):
    return float(pyhf.infer.mle.twice_nll(pars, data, model)[0])


def pyhf_fit(model, data, inits, fixed, seconds):
    """Its result and how it ended. The lowest point so far stands in for a result."""
    config, deadline, lowest = model.config, time.process_time() + seconds, [np.inf, inits]
    held = [(at, inits[at]) for at in np.flatnonzero(fixed).tolist()]

    def objective(pars, data, pdf):
        if time.process_time() > deadline:
            raise TimeoutError
        found = pyhf.infer.mle.twice_nll(pars, data, pdf)
        if found[0] < lowest[0]:
            lowest[:] = found[0], np.array(pars)
        return found

    minimize = pyhf.optimize.scipy_optimizer().minimize
    try:
        bounds = config.suggested_bounds()
        return minimize(objective, data, model, list(inits), bounds, held, do_stitch=True), "ended"
    except TimeoutError:
        return lowest[1], "timed out"
    except (pyhf.exceptions.FailedMinimization, ValueError):
        return lowest[1], "failed"


def compare_minima(name, document, seconds, tally):
    model, data = model_and_data(document)
    floored, config = az.to_pyhf(document, negative_yields="floor"), model.config
    # pyhf sums terms of the size n ln n, and its value is no better than their rounding.
    tolerance = 1e-6 + 4e-15 * sum(abs(n) * np.log1p(abs(n)) for n in data)
    for mu in (None, 0.0, 1.0):
        inits, fixed = config.suggested_init(), config.suggested_fixed()
        if mu is not None:
            inits[config.poi_index], fixed[config.poi_index] = mu, True
        theirs, ending = pyhf_fit(model, data, inits, fixed, seconds)
        tally[f"pyhf {ending}"] += 1
        line = f"{name:58.58} mu={mu!s:5} pyhf {ending:10}"
        for mode, judge in (("allow", model), ("floor", floored)):
            pyhf.set_backend("numpy", az.Optimizer(negative_yields=mode))
            started = time.process_time()
            try:
                ours, claimed = pyhf.infer.mle.fit(
                    data, model, inits, None, fixed, return_fitted_val=True
                )
            except (pyhf.exceptions.FailedMinimization, ValueError):
                verdict, gap = "failed", np.nan
            else:
                gap = value(judge, ours, data) - value(judge, theirs, data)
                verdict = "higher" if gap > tolerance else "lower" if gap < -0.01 else "equal"
                if not abs(claimed - value(judge, ours, data)) < tolerance:
                    verdict = "wrong value"
            tally[f"{mode}: {verdict}"] += 1
            line += f" | {mode} {verdict:6} {gap:+9.2g} {time.process_time() - started:6.2f} s"
        print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["hypotest", "cabinetry", "minuit", "minima"])
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=20, help="for each of pyhf's fits")
    parser.add_argument("--per-background", type=int, default=2, help="signal points")
    parser.add_argument("--only", default="", help="a part of the workspaces' names")
    options = parser.parse_args()
    logging.getLogger("pyhf").setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", category=RuntimeWarning)
    tally = Counter()
    for path in options.paths:
        if options.study == "hypotest":
            time_hypotest(path, options.rounds)
        elif options.study == "cabinetry":
            time_cabinetry(path)
        elif options.study == "minuit":
            compare_with_minuit(path)
        else:
            for name, document in documents(path, options.per_background):
                if options.only in name:
                    compare_minima(name, document, options.seconds, tally)
    for outcome, count in sorted(tally.items()):
        print(f"{count:5} {outcome}")


if __name__ == "__main__":
    main()
