"""Contours of each subgroup's surface, where it has data."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from samem.design.terms import SmoothTerm
from samem.reporting.canvas import CovariateAxis, label
from samem.results.curves import on_grid, second_margin
from samem.results.names import Names

_SHOWN = 0.98  # the quantile of the heights that the colours run to, since corners can flare


def draw_surfaces(
    axes: list[Axes],
    smooth: SmoothTerm,
    table: pd.DataFrame,
    sizes: np.ndarray,
    effect: str,
    names: Names,
) -> None:
    """Draw a panel per subgroup, on one scale of colours."""
    across, up = CovariateAxis(smooth, names), CovariateAxis(second_margin(smooth), names)
    reach = table["fit"].abs().quantile(_SHOWN) or 1.0
    levels = MaxNLocator(12, symmetric=True).tick_values(-reach, reach)
    subgroups = table.groupby("subgroup", sort=False, observed=True)
    for panel, size, (name, part) in zip(axes, sizes, subgroups, strict=False):
        heights = on_grid(smooth, part)
        surface = across(heights.columns.to_numpy()), up(heights.index.to_numpy()), heights, levels
        panel.contourf(*surface, cmap="RdBu_r", extend="both")
        panel.clabel(panel.contour(*surface, colors="black", linewidths=0.5), fontsize="x-small")
        label(panel, across.name, up.name, f"{smooth.name}, subgroup {name} (n = {size:,})", effect)
        across.mark(panel)
        if smooth.across_scale.kind == "dates":
            panel.yaxis_date()
