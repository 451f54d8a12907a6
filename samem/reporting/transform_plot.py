"""The plot of an estimated transform of the response."""

from __future__ import annotations

from matplotlib.figure import Figure

from samem.reporting.canvas import NEUTRAL, Panels, draw_band, label, line_style, panels
from samem.reporting.fonts import with_fonts
from samem.results.fitted import FittedModel
from samem.results.transformation import transformation


@with_fonts
def plot_transformation(fitted: FittedModel, ax: Panels | None, fig: Figure | None) -> Figure:
    """Draw the transform with its band, beside the line of no transform."""
    table, response = transformation(fitted, None, 0.05), fitted.blueprint.response
    figure, (axes,) = panels(1, ax, fig)
    draw_band(axes, table["y"].to_numpy(), table, 0, 0.2)
    axes.plot(table["y"], table["fit"], **line_style(0), label="estimate, with 95% band")
    axes.set_ylim(axes.get_ylim())  # the line would flatten a strong transform
    axes.plot(table["y"], table["y"], color=NEUTRAL, linestyle=":", label="no transform")
    axes.legend(frameon=False)
    label(axes, response, f"Transformed {response}", f"Transform of {response}")
    return figure
