"""The published workspaces that several benchmarks use."""

import gzip
import json
from pathlib import Path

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


def read(path):
    raw = Path(path).read_bytes()
    return json.loads(gzip.decompress(raw) if str(path).endswith(".gz") else raw)


def patched(folder, files):
    document, *patches = (read(folder / name) for name in files)
    for patch in patches:
        document = jsonpatch.apply_patch(document, patch)
    return document
