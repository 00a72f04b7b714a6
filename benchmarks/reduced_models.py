"""How far the reduced model's Z0 is from the exact one, on a folder of public workspaces.

    python benchmarks/reduced_models.py FOLDER

The folder has a cases.json, and perhaps a more-cases.json, whose `args` are those of the command.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np

import pyhf_asymz as az
from pyhf_asymz.cli.commands import cli

OUTPUT_OPTIONS = {"as_json", "format", "output_file"}


def inputs():
    """The options of each distinct input that has a Z0."""
    files = [Path("cases.json"), *Path().glob("more-cases.json")]
    cases = [case for path in files for case in json.loads(path.read_text())]
    seen = set()
    for case in cases:
        if case.get("z0") and case.get("command", "significance") == "significance":
            options = cli.commands["translate"].make_context("", list(case["args"])).params
            if (key := (options["source"], options["patches"], options["patch_name"])) not in seen:
                seen.add(key)
                yield {name: options[name] for name in options.keys() - OUTPUT_OPTIONS}


def main():
    os.chdir(sys.argv[1])
    ratios = {}
    for options in inputs():
        reduced = az.translate(**options).reduced
        if reduced and reduced.error:
            print(f"no exact Z0: {reduced.error}", file=sys.stderr)
        elif reduced:
            analysis = Path(options["source"]).parts[0]
            ratios.setdefault(analysis, []).append(reduced.z0_approximate / reduced.z0_exact)

    print("| analysis | points | median of approximate / exact | range |\n|---|--:|--:|--:|")
    for analysis, values in sorted(ratios.items()):
        spread = f"{min(values):.2f} to {max(values):.2f}" * (len(values) > 1)
        print(f"| {analysis} | {len(values)} | {np.median(values):.2f} | {spread} |")
    # Each analysis counts once, or the large grids would decide.
    gaps = [np.median(np.abs(np.subtract(values, 1))) for values in ratios.values()]
    every = np.concatenate(list(ratios.values()))
    print(
        f"\n{len(gaps)} analyses: half differ by under {np.median(gaps):.0%}, and "
        f"{sum(gap < 0.25 for gap in gaps)} by under 25%. "
        f"{len(every)} points: the ratio is from {every.min():.2f} to {every.max():.2f}."
    )


if __name__ == "__main__":
    main()
