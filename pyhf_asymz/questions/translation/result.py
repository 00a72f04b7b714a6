"""The result of `translate`."""

from __future__ import annotations

from typing import Any

from pyhf_asymz.errors import Notice, inside
from pyhf_asymz.questions.translation.mapping import describe_parts
from pyhf_asymz.questions.translation.tables import mapping_tables
from pyhf_asymz.report.result import Report
from pyhf_asymz.report.table import Table
from pyhf_asymz.translator.build import Translated, model_notices, settings_used


class TranslatedModel(Translated, Report):
    """A compiled workspace with its options. Any function takes it in place of a workspace.

    Printed, it shows how the workspace maps onto the paper's models.
    """

    @property
    def model(self) -> str:
        """Which of the paper's models this is, or `generalized` or `mixed`."""
        return self._model.paper_model

    @property
    def settings(self) -> dict[str, Any]:  # type: ignore[override]
        """The options, with the measurement, POI and interpolation that they led to."""
        return settings_used(self._model, self._settings)

    @property
    def warnings(self) -> tuple[Notice, ...]:  # type: ignore[override]
        """What is worth knowing about the workspace before any fit."""
        return tuple(model_notices(self._model, self._settings))

    def _content(self) -> dict[str, Any]:
        with inside(self._model.workspace.source.label):
            return describe_parts(self._model, self._settings)

    def _tables(self) -> list[Table]:
        return mapping_tables(self._content())
