import ast
import re

from builders import ROOT

import pyhf_asymz as az

PACKAGE = ROOT / "pyhf_asymz"
LAYERS = [
    "errors", "arrays", "limits", "context", "spelling", "acceleration", "settings", "workspace",
    "likelihood", "minimiser", "compiled", "search",
    "formulas", "report", "translator", "jobs", "questions", "plugin", "cli",
]  # fmt: skip


def imports():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and layer in LAYERS:
                for alias in node.names:
                    yield layer, f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")


def test_imports_point_one_way():
    for layer, name in imports():
        if name[0] == "pyhf_asymz" and len(name) > 1:
            assert LAYERS.index(name[1]) <= LAYERS.index(layer), (layer, name)


def test_only_the_plugin_imports_pyhf():
    assert {layer for layer, name in imports() if name[0] in ("pyhf", "iminuit")} == {"plugin"}


def test_every_export_exists_and_is_documented():
    manual = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.md"))
    for module in (az, az.formulas):
        for name in module.__all__:
            assert getattr(module, name).__doc__ and re.search(rf"`(az\.)?{name}\b", manual), name


def test_every_warning_is_documented():
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    page = (ROOT / "docs/messages.md").read_text(encoding="utf-8")
    assert set(re.findall(r'Notice\(\s*"([a-z-]+)"', source)) == set(
        re.findall(r"^\| `([a-z-]+)` \|", page, re.M)
    )
