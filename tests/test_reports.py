import csv
import io
import re

import pytest
from builders import (
    normsys,
    sample,
    signal,
    workspace,
)

import pyhf_asymz as az
from pyhf_asymz.report.figure import literal

NAMES = ["a_b", "50%", "x|y", "$\\bad{$", "[red]z[/red]", "=1+1", "<b>&"]


@pytest.fixture(scope="module", params=["summary", "scan"])
def result(request):
    if request.param == "summary":
        channels = {name: [signal(5), sample("x", 20, normsys(name, 1.2, 0.8))] for name in NAMES}
        return az.summary(workspace(**channels))
    patch = [{"op": "add", "path": "/channels/0/samples/-", "value": signal(5)}]
    return az.scan(workspace(SR=[sample("x", 20)]), dict.fromkeys(NAMES, patch))


def test_names_stay_plain_in_the_terminal_and_the_notebook(result):
    assert all(name in str(result) for name in NAMES)
    page = result._repr_html_()
    assert "&lt;b&gt;&amp;" in page and "mathjax_ignore" in page


def test_csv_is_a_rectangle_without_formulas(result):
    rows = list(csv.reader(io.StringIO(result.to_table("csv"))))
    cells = {cell for row in rows for cell in row}
    assert len(set(map(len, rows))) == 1
    assert {*NAMES[:5], "'=1+1"} <= cells and "=1+1" not in cells
    assert repr(getattr(result, "points", [result])[0].z0) in cells


def test_markdown_renders_the_names_as_they_are(result):
    from markdown_it import MarkdownIt

    tokens = MarkdownIt("commonmark").enable("table").parse(result.to_table("markdown"))
    cells = {t.children[0].content for t in tokens if t.type == "inline" and len(t.children) == 1}
    assert set(NAMES) <= cells


def test_latex_escapes_everything(result):
    text = result.to_table("latex")
    assert text.isascii() and not re.search(r"(?<!\\)[_%]|\|", text)
    assert r"\$\textbackslash{}bad\{\$" in text and "{[}red{]}z" in text


def test_names_stay_plain_in_plots(result, tmp_path):
    figure = result.plot(tmp_path / "plot.pdf")
    labels = {label.get_text() for label in figure.axes[0].get_yticklabels()}
    assert labels == set(map(literal, NAMES)) and literal("$a$") == r"\$a\$"


def test_control_characters_never_reach_the_terminal():
    document = workspace(**{"SR\x1b[2J\n": [signal(5), sample("x", 20)]})
    assert "\x1b" not in str(az.summary(document)) + str(az.translate(document))
