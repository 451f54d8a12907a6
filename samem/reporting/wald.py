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
    "statistic": lambda value: fixed(value, 2) if abs(value) < 1e5 else number(value),
    "pvalue": pvalue,
    "missing": "{:.0%}".format,
}
_ESTIMATES = ("coef", "estimate", "fit", "ratio", "se", "lower", "upper", "interval", "recommended")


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

    def text(value: float, row: pd.Series) -> str:
        if "ratio" in row:
            return number(value, min(value / 10, row["upper"] - row["lower"]))
        return number(value, precision(row["se"]))

    rows = [row for _, row in table.iterrows()]
    cells = {k: [text(row[k], row) for row in rows] for k in _ESTIMATES[:-2] if k in table}
    if "interval" in columns:
        cells["interval"] = [*map("{} to {}".format, cells["lower"], cells["upper"])]
    shown = (cells.get(k) or map(_FORMATS.get(k, str), table[k]) for k in columns)
    headers = [names.get(column, column) for column in columns]
    align = "".join("r" if k in (*_FORMATS, *_ESTIMATES) else "l" for k in columns)
    return Table(title, headers, zip(*shown, strict=True), align, note)


def precision(se: float) -> float:
    """Return `number`'s step for an estimate: three decimals, unless its error is far from 1."""
    return 0.01 if 0.01 <= se < 10 else se
