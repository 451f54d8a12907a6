"""How an object shows itself as the last line of a notebook's cell, or in a terminal."""

from __future__ import annotations

import html
from collections.abc import Iterator

import pandas as pd

Parts = Iterator[str | pd.DataFrame]
_FIGURES = "{:.4g}".format


class Displayed:
    """Shows a title, then sentences and frames. It sets no colours, so it suits any theme."""

    def _view(self) -> Parts:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(
            part if isinstance(part, str) else part.to_string(float_format=_FIGURES)
            for part in self._view()
        )

    def _repr_html_(self) -> str:
        title, *parts = self._view()
        body = "\n".join(
            f"<p>{html.escape(part)}</p>"
            if isinstance(part, str)
            else part.to_html(border=0, float_format=_FIGURES, max_rows=30, na_rep="")
            for part in parts
        )
        body = f"<p><strong>{html.escape(str(title))}</strong></p>\n{body}"
        # A dollar sign in its own element cannot open a notebook's maths.
        body = body.replace("$", "<span>$</span>").replace(
            "<table ", '<table style="margin-left:0" '
        )
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'
