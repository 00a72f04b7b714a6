"""What every result can do: become JSON or a table, in a terminal or a notebook."""

from __future__ import annotations

import json
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from pyhf_asymz.errors import Notice
from pyhf_asymz.report import formats
from pyhf_asymz.report.table import Table
from pyhf_asymz.settings import choice

SCHEMA_VERSION = 1


class Report:
    """A subclass gives its JSON `_content` and its `_tables`."""

    settings: dict[str, Any]
    warnings: tuple[Notice, ...]

    def _content(self) -> dict[str, Any]:
        raise NotImplementedError

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        common = {"settings": self.settings, "warnings": self.warnings}
        document: dict[str, Any] = plain({"schema_version": SCHEMA_VERSION} | self._content() | common)
        return document

    def to_json(self) -> str:
        """The same as strict JSON text."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_table(self, format: str = "text") -> str:
        """The result as `text`, `csv`, `markdown` or `latex`."""
        return formats.FORMATS[choice("format", format, formats.FORMATS)](self._tables())

    def _with_warnings(self) -> list[Table]:
        rows = [(notice.code, notice.message) for notice in self.warnings]
        table = Table("Warnings", ("code", "message"), rows, header=False)
        return self._tables() + [table] * bool(rows)

    def __repr__(self) -> str:
        return formats.terminal(self._with_warnings())

    def _repr_html_(self) -> str:
        return formats.html(self._with_warnings())


@dataclass(frozen=True, repr=False, kw_only=True)
class Result(Report):
    """An immutable result whose fields are its JSON keys."""

    settings: dict[str, Any]
    warnings: tuple[Notice, ...]

    def _content(self) -> dict[str, Any]:
        common = ("settings", "warnings")
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in common}


def plain(value: Any) -> Any:
    """Dataclasses as dicts, and tuples as lists. A field marked `sparse` is left out if None."""
    if is_dataclass(value):
        return {
            field.name: plain(getattr(value, field.name))
            for field in fields(value)
            if not (field.metadata.get("sparse") and getattr(value, field.name) is None)
        }
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return list(map(plain, value)) if isinstance(value, list | tuple) else value
