"""What makes two runs the same, so that their stored work may be combined."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from pyhf_asymz.settings import Settings
from pyhf_asymz.workspace.checked import RawWorkspace
from pyhf_asymz.workspace.patchset import digest


def run_identity(source: RawWorkspace, settings: Settings) -> dict[str, Any]:
    """The contents of the inputs and the options. File names are no part of it."""
    options = settings.to_dict()
    for key in ("patches", "patchset", "patch_name", "verify"):
        del options[key]
    # Format 1 has no entry for what came later.
    for key, default in (("data", None), ("blind", []), ("negative_yields", "auto")):
        if options[key] == default:
            del options[key]
    return options | {
        "workspace": digest([source.document, asdict(source.keywords), source.live_settings]),
        "correlations": source.correlations and digest(source.correlations[0]),
    }
