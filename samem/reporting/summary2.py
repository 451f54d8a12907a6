"""The summary in statsmodels' second layout, whose tables are frames."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Real

import pandas as pd
from statsmodels.iolib.summary2 import Summary

from samem.reporting.blocks import Code, Passage, Table
from samem.reporting.markup import to_html, to_latex, visible
from samem.reporting.opening import differing, opening
from samem.reporting.summary import overview
from samem.reporting.wald import FIGURES, headings
from samem.results.fitted import FittedModel
from samem.results.tables import linear_coefficients


class EscapedSummary(Summary):
    """statsmodels' own puts sentences and labels into HTML and LaTeX as they are."""

    def _as_tables(self) -> Iterator[Table]:
        for frame, settings in zip(self.tables, self.settings, strict=True):
            stub, style = int(settings["index"]), settings["float_format"]
            rows = [
                [*[name] * stub, *(style % x if isinstance(x, Real) else x for x in cells)]
                for name, *cells in frame.itertuples(name=None)
            ]
            headers = [""] * stub + [*map(str, frame.columns)] if settings["header"] else None
            yield Table("", headers, rows, "l" * stub + settings["align"] * frame.shape[1])

    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""
        parts = [f"<h4>{to_html(self.title or '')}</h4>", *(t.as_html() for t in self._as_tables())]
        body = "\n".join([*parts, *(f"<p>{to_html(text)}</p>" for text in self.extra_txt)])
        return f'<div class="samem-summary tex2jax_ignore mathjax_ignore">\n{body}\n</div>'

    def as_latex(self, label: str = "") -> str:
        """Return the summary as a LaTeX fragment, which needs the booktabs package."""
        lines = [
            r"\begin{table}",
            rf"\caption{{{to_latex(self.title or '')}}}",
            rf"\label{{{label}}}",
        ]
        lines += [*(table.as_latex_tabular() for table in self._as_tables()), r"\end{table}"]
        return "\n\n".join(["\n".join(lines), *map(to_latex, self.extra_txt)])


def summarise_in_frames(
    fitted: FittedModel, title: str | None, alpha: float, float_format: str
) -> Summary:
    """Lay out the overview and the linear coefficients, then the verdicts and the notes."""
    summary = EscapedSummary()
    for block in (*opening(fitted, alpha), *overview(fitted)):
        if isinstance(block, Code):
            continue
        if isinstance(block, Passage):
            for lead, *text in block.items:
                summary.add_text(" ".join([f"{lead}."] * bool(lead) + text))
        else:
            summary.add_df(pd.DataFrame(block.body), index=False, header=False, align="l")
            summary.add_title(summary.title or title or block.title)
    if fitted.linear_names:
        summary.add_df(_coefficients(fitted, alpha, "Coef."), float_format=float_format)
        if strict := differing(fitted):
            summary.add_df(_coefficients(strict, alpha, "To report"), float_format=float_format)
    return summary


def _coefficients(fitted: FittedModel, alpha: float, heading: str) -> pd.DataFrame:
    table = linear_coefficients(fitted, alpha).rename(index=visible)
    names = headings(table, alpha) | {"coef": heading, "se": "Std.Err."}
    return table[list(FIGURES)].rename(columns=names)
