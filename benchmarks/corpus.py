"""The published workspaces that several benchmarks use."""

import gzip
import json

import jsonpatch

ROUGH = {
    "stau DS_200_1": (
        "atlas-staus-combined/bkgonly.json",
        "atlas-staus-combined/patch.DS_200_1_Staus.json",
    ),
    "ttz": ("combine-ttz-roundtrip/workspace.json.gz",),
    "sleptons": (
        "atlas-compressed-sleptons/bkgonly.json.gz",
        "atlas-compressed-sleptons/invented-signal.json",
    ),
    "1Lbb 700_0": ("atlas-1lbb/bkgonly.json.gz", "atlas-1lbb/patch.C1N2_Wh_hbb_700_0.json.gz"),
}


def patched(folder, files):
    raws = [(folder / name).read_bytes() for name in files]
    document, *patches = (json.loads(gzip.decompress(r) if r[0] == 0x1F else r) for r in raws)
    for patch in patches:
        document = jsonpatch.apply_patch(document, patch)
    return document
