"""Tables as terminal text, CSV, Markdown, LaTeX and HTML. Names stay plain text in each."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Sequence

from pyhf_asymz.report.table import Cell, Shown, Table, text

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "|": r"\textbar{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "σ": r"$\sigma$",
        "μ": r"$\mu$",
        "τ": r"$\tau$",
        "Σ": r"$\Sigma$",
        "Δ": r"$\Delta$",
        "±": r"$\pm$",
        "√": r"$\surd$",
        "²": r"$^2$",
    }
)


def terminal(tables: Sequence[Table], width: int | None = None) -> str:
    """Aligned text, wrapped to the terminal's width."""
    from rich import box
    from rich.console import Console
    from rich.table import Table as Grid
    from rich.text import Text

    output = io.StringIO()
    console = Console(file=output, width=width, color_system=None, force_jupyter=False)
    for table in (table.shortened() for table in tables):
        frame = box.SIMPLE_HEAD if table.header else None
        grid = Grid(box=frame, show_header=table.header, show_edge=False)
        for title, right in zip(table.columns, table.numeric(), strict=True):
            longest = max((len(text(row[len(grid.columns)])) for row in table.rows), default=0)
            grid.add_column(
                Text(text(title)),
                justify="right" if right else "left",
                overflow="fold",
                min_width=longest if right else None,
            )
        for row in table.rows:
            grid.add_row(*(Text(text(cell)) for cell in row))
        console.print(Text(text(table.title)), grid)
        note = "".join(f"{text(line)}\n" for line in table.note.splitlines())
        console.print(Text(note), width=min(console.width, 100))
    return "\n".join(line.rstrip() for line in output.getvalue().rstrip().splitlines())


def csv(tables: Sequence[Table]) -> str:
    """One rectangle with all digits. Several tables are told apart by a `table` column."""
    import csv

    columns = list(dict.fromkeys(column for table in tables for column in table.columns))
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    if len(tables) == 1:
        writer.writerows(map(_csv_cell, row) for row in (tables[0].columns, *tables[0].rows))
        return output.getvalue().rstrip("\n")
    writer.writerow(map(_csv_cell, ["table", *columns]))
    for table in tables:
        for row in table.rows:
            cells = dict(zip(table.columns, row, strict=True))
            writer.writerow(map(_csv_cell, [table.title, *map(cells.get, columns)]))
    return output.getvalue().rstrip("\n")


def _csv_cell(cell: Cell) -> object:
    if not isinstance(cell, str):
        return cell.value if isinstance(cell, Shown) else cell
    # A spreadsheet would run these as formulas.
    return "'" * text(cell).lstrip().startswith(("=", "+", "-", "@")) + text(cell)


def markdown(tables: Sequence[Table]) -> str:
    """GitHub's table syntax."""

    def escape(cell: Cell) -> str:
        return re.sub(r"([\\`*_\[\]<>|$~&#])", r"\\\1", text(cell))

    blocks = []
    for table in tables:
        rule = ["--:" if right else ":--" for right in table.numeric()]
        rows = [map(escape, table.columns), rule, *(map(escape, row) for row in table.rows)]
        grid = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        blocks += [f"**{escape(table.title)}**", grid, escape(table.note)]
    return "\n\n".join(filter(None, blocks))


def latex(tables: Sequence[Table]) -> str:
    """`table` environments that need no package."""

    def line(row: Sequence[Cell]) -> str:
        return "    " + " & ".join(text(cell).translate(_LATEX) for cell in row) + r" \\"

    blocks = []
    for table in tables:
        caption = text(f"{table.title}. {table.note}".strip()).translate(_LATEX)
        alignment = "".join("r" if right else "l" for right in table.numeric())
        lines = [
            r"\begin{table}",
            r"  \centering",
            rf"  \caption{{{caption}}}",
            rf"  \begin{{tabular}}{{{alignment}}}",
            r"    \hline",
            *([line(table.columns), r"    \hline"] if table.header else []),
            *map(line, table.rows),
            r"    \hline",
            r"  \end{tabular}",
            r"\end{table}",
        ]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def html(tables: Sequence[Table]) -> str:
    """For notebooks. The classes keep MathJax away from names with dollar signs."""
    from html import escape

    def line(row: Sequence[Cell], tag: str, numeric: list[bool]) -> str:
        cells = (
            f'<{tag} style="text-align:{"right" if right else "left"}">{escape(text(cell))}</{tag}>'
            for cell, right in zip(row, numeric, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    blocks = []
    for table in (table.shortened() for table in tables):
        numeric = table.numeric()
        head = f"<thead>{line(table.columns, 'th', numeric)}</thead>" if table.header else ""
        body = "".join(line(row, "td", numeric) for row in table.rows)
        blocks.append(
            f"<p><b>{escape(table.title)}</b></p><table>{head}<tbody>{body}</tbody></table>"
        )
        blocks.append(f"<p>{escape(table.note)}</p>" if table.note else "")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


FORMATS: dict[str, Callable[[Sequence[Table]], str]] = {
    "text": terminal,
    "csv": csv,
    "markdown": markdown,
    "latex": latex,
}
