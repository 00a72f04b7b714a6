"""The figure that a result draws on when it is given no axes. This module needs matplotlib."""

from __future__ import annotations

import io

from matplotlib.figure import Figure


class ResultFigure(Figure):
    """Made without pyplot, so that no global state is touched and no screen is needed."""

    def _repr_png_(self) -> bytes:
        """A notebook knows how to show a plain figure only once pyplot has been used."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()
