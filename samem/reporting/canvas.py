"""What the plots share: figures, panels, subgroups' colours, and axes in the caller's units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from samem.design.terms import SmoothTerm
from samem.exceptions import OptionError
from samem.reporting.markup import visible, wrap
from samem.results.names import Names

#: Okabe and Ito's palette, without the yellow that is lost on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
NEUTRAL = "#555555"
RUG = 0.02  # of a panel's height, for each subgroup
LEGEND: dict[str, Any] = {"fontsize": "x-small", "title_fontsize": "x-small", "columnspacing": 1}
#: The caller's axes, one for each panel.
Panels = Axes | Sequence[Axes] | np.ndarray
_DASHES = ("-", "--", ":", "-.")
_HATCHES = (None, "///", "...", "xxx")
_PER_DAY = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86_400}


class OnceFigure(Figure):
    """A pyplot figure that a notebook shows once, whether or not it is the value of its cell."""

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        # The inline backend shows every figure still open at the end of a cell, even if the cell
        # has just displayed it. The empty bundle leaves the drawing to the usual formatters.
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


class OffscreenFigure(Figure):
    """A figure that pyplot does not know, so no backend is chosen; its panels give it its size."""

    def __init__(self) -> None:
        super().__init__(layout="constrained")


def line_style(subgroup: int) -> dict[str, Any]:
    """Return the colour and dashes of the subgroup at this position."""
    turn, colour = divmod(subgroup, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def fill_style(subgroup: int) -> dict[str, Any]:
    """Return the colour and hatching of the subgroup at this position."""
    turn, colour = divmod(subgroup, len(COLOURS))
    hatch = _HATCHES[turn % len(_HATCHES)]
    return {"facecolor": COLOURS[colour], "edgecolor": "white", "hatch": hatch}


def literal(text: object, limit: int = 38) -> str:
    """Wrap a label, and keep matplotlib from reading it as maths or as a hidden legend entry."""
    shown = "\n".join(wrap(visible(str(text)), limit))
    if matplotlib.rcParams["text.parse_math"]:
        shown = shown.replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def label(axes: Axes, x: object, y: object, *title: object) -> None:
    """Label both axes, and give the title a line for each of its parts."""
    axes.set_xlabel(literal(x))
    axes.set_ylabel(literal(y, 32))
    axes.set_title("\n".join(map(literal, title)), fontsize="medium")


def panels(
    count: int, ax: Panels | None, fig: Figure | None, share: bool = False
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels: the caller's axes, new ones in their figure, or all new."""
    if ax is not None:
        if fig is not None:
            raise OptionError("Both ax and fig were given. Pass one of them.")
        axes = list(np.ravel(np.asarray(ax, dtype=object)))
        if not all(isinstance(panel, Axes) for panel in axes):
            raise OptionError("ax must be matplotlib Axes. To draw in a Figure, pass it as fig=.")
        if len(axes) != count:
            raise OptionError(
                f"This plot needs {count} Axes, one a panel, but ax holds {len(axes)}. Pass that "
                "many, or pass fig= instead."
            )
        return axes[0].figure.figure, axes
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    inches = {1: 6.0, 2: 9.0, 3: 11.0}[columns], 3.9 if rows == 1 else 3.2 * rows
    if fig is None:
        from matplotlib import pyplot

        fig = pyplot.figure(figsize=inches, layout="constrained", FigureClass=OnceFigure)
    elif isinstance(fig, OffscreenFigure):
        fig.set_size_inches(inches)
    elif not isinstance(fig, FigureBase):
        raise OptionError("fig must be a matplotlib Figure. To draw in Axes, pass them as ax=.")
    elif fig.axes:
        raise OptionError("fig already has axes. Pass them as ax=, or pass an empty figure.")
    axes, cells = [], fig.add_gridspec(rows, columns)
    for k in range(count):
        first = axes[0] if share and axes else None
        axes.append(fig.add_subplot(cells[k], sharex=first, sharey=first))
        axes[-1].spines[["top", "right"]].set_visible(False)
    return fig.figure, axes


def panel_groups(
    counts: Sequence[int], ax: Panels | None, fig: Figure | None, share: bool = False
) -> tuple[Figure, list[list[Axes]]]:
    """Return `panels` in runs of these lengths, such as one run for each term."""
    figure, axes = panels(sum(counts), ax, fig, share)
    return figure, [axes[start:end] for start, end in pairwise(accumulate(counts, initial=0))]


def draw_band(
    axes: Axes, x: np.ndarray, curve: pd.DataFrame, subgroup: int, alpha: float, zorder: float = 1
) -> None:
    """Shade a subgroup's curve from ``lower`` to ``upper``."""
    band, colour = curve[["lower", "upper"]].to_numpy().T, line_style(subgroup)["color"]
    axes.fill_between(x, *band, color=colour, alpha=alpha, linewidth=0, zorder=zorder)


def draw_rug(axes: Axes, x: np.ndarray, subgroup: int, row: int) -> None:
    """Mark along the foot of a panel where a subgroup was seen."""
    marks = np.column_stack([x.repeat(2), np.tile(RUG * (row + np.array([0.1, 1])), len(x))])
    path = Path(marks, np.tile([Path.MOVETO, Path.LINETO], len(x)))
    colour, where = line_style(subgroup)["color"], axes.get_xaxis_transform()
    axes.add_artist(PathPatch(path, transform=where, color=colour, linewidth=0.4, alpha=0.6))


class CovariateAxis:
    """Places a smooth term's covariate, held as numbers or days, on a horizontal axis."""

    def __init__(self, term: SmoothTerm, names: Names) -> None:
        self._term, self._factor, self._shift = term, 1, 0.0
        self.name = names.label(term.covariate)
        if term.scale.kind == "dates":
            self._shift = float(dates.date2num(np.datetime64("1970-01-01")))
        elif term.scale.kind == "durations":
            span = term.basis.upper - term.basis.lower
            unit = next((name for name, n in _PER_DAY.items() if span * n >= 3), "seconds")
            self._factor, self.name = _PER_DAY[unit], f"{self.name} ({unit})"

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        return numbers * self._factor + self._shift

    def ticks(self, axes: Axes) -> np.ndarray:
        """Return the covariate's values at the ticks that show."""
        ticks, (left, right) = axes.get_xticks(), axes.get_xlim()
        return (ticks[(left <= ticks) & (ticks <= right)] - self._shift) / self._factor

    def mark(self, axes: Axes, ends: tuple[float, float] | None = None) -> None:
        """Give the axis ticks of the covariate's kind, and stop it just past some ``ends``."""
        if ends is not None and ends[0] < ends[1]:
            axes.set_xlim(*self(np.array(ends) + (ends[1] - ends[0]) * np.array([-0.04, 0.04])))
        if self._term.scale.kind == "dates":
            zone = self._term.from_numbers(0.0).tz or dates.UTC
            axes.xaxis_date(zone)
            locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
        else:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
