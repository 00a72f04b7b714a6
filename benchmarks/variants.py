"""How often the default search misses on published workspaces, changed as an analyst might.

    python benchmarks/variants.py FOLDER

Each workspace gets other signal strengths, each channel masked in turn, and post-fit Asimov data.
A miss is a Z0 that differs from the thorough search's by more than 1e-5.
"""

import argparse
from pathlib import Path

import numpy as np
from corpus import ROUGH, patched

import pyhf_asymz as az

# Cross-section measurements at hundreds of σ, where even the default search takes a second or so.
LEFT_OUT = ("agc-ttbar-ml", "atlas-ttbar-ljets")


def workspaces(folder):
    """Each document by its name."""
    found = {name: patched(folder, files) for name, files in ROUGH.items() if len(files) > 1}
    for path in sorted(folder.glob("*/workspace.json*")):
        if path.parent.name not in LEFT_OUT:
            found[path.parent.name] = patched(folder, [path.relative_to(folder)])
    return found


def variants(channels, rng):
    yield from ({"mu": mu} for mu in (0.3, 0.6, 1.5, 2.5))
    for channel in channels if len(channels) > 1 else ():
        yield {"mask": channel}
        for asimov in ("prefit", "postfit"):
            yield {"mask": channel, "mu": round(rng.uniform(0.3, 2.5), 2), "asimov": asimov}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    rng, errors = np.random.default_rng(1), []
    for name, document in workspaces(parser.parse_args().folder).items():
        for options in variants([channel["name"] for channel in document["channels"]], rng):
            try:
                usual, thorough = (
                    az.significance(document, negative_yields="floor", search=search, **options).z0
                    for search in ("auto", "thorough")
                )
            except az.InputError:
                continue  # Such as a mask that leaves signal over no background.
            errors.append(abs(usual - thorough))
            if errors[-1] > 1e-5:
                print(f"{name} {options}: {usual:.5f}, thorough {thorough:.5f}", flush=True)
    print(f"{sum(e > 1e-5 for e in errors)} misses in {len(errors)}; the worst {max(errors):.2g}")
