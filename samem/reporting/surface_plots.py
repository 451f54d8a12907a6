"""Contours of each subgroup's surface, where it has data."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from samem.design.terms import SmoothTerm
from samem.inference.estimate import CELLS
from samem.reporting.canvas import CovariateAxis, label

_SHOWN = 0.98  # the quantile of the heights that the colours run to, since corners can flare


def draw_surfaces(
    axes: list[Axes], smooth: SmoothTerm, table: pd.DataFrame, sizes: np.ndarray, effect: str
) -> None:
    """Draw a panel per subgroup, on one scale of colours."""
    assert smooth.across is not None
    margins = (
        smooth,
        SmoothTerm(smooth.name, smooth.by, smooth.across, scale=smooth.across_scale),
    )
    places = [CovariateAxis(margin) for margin in margins]
    grids = [
        place(np.linspace(m.basis.lower, m.basis.upper, CELLS))
        for place, m in zip(places, margins, strict=True)
    ]
    reach = table["fit"].abs().quantile(_SHOWN) or 1.0
    levels = MaxNLocator(12, symmetric=True).tick_values(-reach, reach)
    subgroups = table.groupby("subgroup", sort=False, observed=True)
    for panel, size, (name, part) in zip(axes, sizes, subgroups, strict=False):
        cells = [
            np.rint(m.basis.unit(m.to_numbers(part[c])) * (CELLS - 1)).astype(int)
            for m, c in zip(margins, "xz", strict=True)
        ]
        heights = np.full((CELLS, CELLS), np.nan)
        heights[cells[1], cells[0]] = part["fit"]
        panel.contourf(*grids, heights, levels, cmap="RdBu_r", extend="both")
        lines = panel.contour(*grids, heights, levels, colors="black", linewidths=0.5)
        panel.clabel(lines, fontsize="x-small")
        label(
            panel,
            places[0].name,
            places[1].name,
            f"{smooth.name}, subgroup {name} (n = {size:,})",
            effect,
        )
        places[0].mark(panel)
        if smooth.across_scale.kind == "dates":
            panel.yaxis_date()
