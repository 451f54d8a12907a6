"""The one layout of estimates with their errors, tests and intervals."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import pandas as pd

from samem.reporting.blocks import Table
from samem.reporting.markup import fixed, number, percent, pvalue

#: A whole Wald table's columns, in statsmodels' order.
FIGURES = ("coef", "se", "statistic", "pvalue", "lower", "upper")
_FORMATS: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(("coef", "estimate", "fit", "ratio", "se", "lower", "upper"), number),
    "statistic": lambda value: fixed(value, 2) if abs(value) < 1e5 else number(value),
    "pvalue": pvalue,
    "missing": "{:.0%}".format,
    "interval": str,
    "written": str,
}


def headings(table: pd.DataFrame, alpha: float) -> dict[str, str]:
    """Head a Wald table's columns as statsmodels does, after its reference distribution."""
    test = "t" if "df" in table and (table["df"] < math.inf).any() else "z"
    return {
        "index": "",
        "se": "std err",
        "statistic": test,
        "pvalue": f"P>|{test}|",
        "lower": f"[{alpha / 2:.10g}",
        "upper": f"{1 - alpha / 2:.10g}]",
        "interval": f"{percent(1 - alpha)} interval",
    }


def tabulate(
    title: str,
    table: pd.DataFrame,
    columns: Sequence[str],
    note: str = "",
    alpha: float = 0.05,
    **renamed: str,
) -> Table:
    """Lay out some ``columns`` of a table of estimates; ``renamed`` gives any their headings.

    ``"index"`` shows the rows' names, and ``"interval"`` both limits in one cell.
    """
    table, names = table.assign(index=table.index), headings(table, alpha) | renamed
    if "interval" in columns:
        table["interval"] = table["lower"].map(number) + " to " + table["upper"].map(number)
    cells = (map(_FORMATS.get(column, str), table[column]) for column in columns)
    headers = [names.get(column, column) for column in columns]
    align = "".join("r" if column in _FORMATS else "l" for column in columns)
    return Table(title, headers, zip(*cells, strict=True), align, note)
