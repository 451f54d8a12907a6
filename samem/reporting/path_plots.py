"""Plots of whole paths: subgroups' beside their members' data, percentiles, and survival."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from samem.exceptions import OptionError
from samem.reporting.canvas import (
    LEGEND,
    NEUTRAL,
    CovariateAxis,
    Panels,
    draw_band,
    label,
    line_style,
    literal,
    panels,
)
from samem.reporting.fonts import with_fonts
from samem.results import events
from samem.results.descriptives import observed_paths
from samem.results.fitted import FittedModel
from samem.results.spread import spread
from samem.results.trajectories import axis_of

_MOST_AXES, _LEAST_SHARE = 3, 0.01  # that plot_spread draws
_QUANTILES = {0.1: ":", 0.5: "-", 0.9: "--"}


@with_fonts
def plot_trajectories(
    fitted: FittedModel,
    term: int,
    most: int,
    seed: int,
    scale: str,
    ax: Panels | None,
    fig: Figure | None,
) -> Figure:
    """Draw a panel per subgroup, each with at most ``most`` of its subjects."""
    found, labels = observed_paths(fitted, term, scale), fitted.names.labels_of(term)
    smooth, visits, curves = found.axis, found.visits, found.curves
    place, rng = CovariateAxis(smooth), np.random.default_rng(seed)
    entry = curves.attrs.get("quantity", "curve").split()[0] + ", 95% band"
    figure, axes = panels(len(labels), ax, fig, share=True)
    for g, (panel, name, (x, y)) in enumerate(zip(axes, labels, found.means, strict=True)):
        shown = visits.loc[visits["subgroup"] == g, "subject"].unique()
        detail = f"n = {len(shown):,}"
        if len(shown) > most:
            detail = f"a random {most:,} of {len(shown):,} subjects"
            shown = rng.choice(shown, most, replace=False)
        if len(shown):
            _draw_subjects(panel, place, visits[visits["subject"].isin(shown)], g)
        panel.plot(place(x), y, "o", color="black", markersize=4, zorder=4, label="observed")
        curve = curves[curves["subgroup"] == name]
        along, fit = place(smooth.to_numbers(curve["x"])), curve["fit"].to_numpy()
        panel.plot(along, fit, color="white", linewidth=5)
        panel.plot(along, fit, linewidth=2.5, label=entry, **line_style(g))
        draw_band(panel, along, curve, g, 0.25, zorder=1.9)
        label(panel, place.name, found.name, f"{smooth.name}, subgroup {name}", detail)
        place.mark(panel)
        _followed(panel, place, found.followed[g])
    for panel in axes if found.is_log else ():
        _logarithmic(panel)
    _room(axes, visits["y"].to_numpy())
    axes[0].legend(loc="upper left", **LEGEND)
    return figure


def _draw_subjects(axes: Axes, place: CovariateAxis, visits: pd.DataFrame, subgroup: int) -> None:
    points = np.column_stack([place(visits["x"].to_numpy()), visits["y"]])
    lines = np.split(points, np.flatnonzero(np.diff(visits["subject"])) + 1)
    colour, alpha = line_style(subgroup)["color"], np.clip(1.5 / len(lines) ** 0.5, 0.02, 0.6)
    axes.add_collection(LineCollection(lines, linewidths=0.6, color=colour, alpha=alpha))
    axes.plot(*points.T, ".", markersize=3, markeredgewidth=0, color=colour, alpha=alpha)


def _followed(axes: Axes, place: CovariateAxis, counts: pd.Series) -> None:
    """Write along the foot how many members were seen at or beyond a few points."""
    texts = [(x, 0.015, f"{n:,}") for x, n in counts.items()]
    where = axes.get_xaxis_transform()
    for x, y, text in [*texts, (counts.index[0], 0.065, "still followed")]:
        axes.text(float(place(x)), y, text, fontsize="x-small", color=NEUTRAL, transform=where)


def _logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _room(axes: list[Axes], values: np.ndarray) -> None:
    """Fit the limits to the data, so that a flaring band runs off, with room for the counts."""
    for panel in axes:
        is_log = panel.get_yscale() == "log"
        low, high = np.log([values.min(), values.max()]) if is_log else (values.min(), values.max())
        ends = np.array([low - 0.18 * (high - low), high + 0.12 * (high - low)])
        panel.set_ylim(*(np.exp(ends) if is_log else ends))


@with_fonts
def plot_spread(
    fitted: FittedModel, position: int, ax: Panels | None, fig: Figure | None
) -> Figure:
    """Draw the percentile curves along each main axis, and the scores on the first."""
    found, smooth = spread(fitted, position), axis_of(fitted, position)
    if found.explained.empty:
        raise OptionError(
            f"The model finds no variation between subjects' curves on {smooth.name}."
        )
    shown, place = (found.explained.head(_MOST_AXES) > _LEAST_SHARE).sum(), CovariateAxis(smooth)
    figure, axes = panels(shown + 1, ax, fig)
    for axis, panel in enumerate(axes[:-1], 1):
        curves = found.curves(list(_QUANTILES), axis)
        for g, (_, subgroup) in enumerate(curves.groupby("subgroup", sort=False, observed=True)):
            for level, curve in subgroup.groupby("quantile"):
                style = {**line_style(g), "linestyle": _QUANTILES[level]}
                name = f"{100 * level:.0f}th" if g == 0 else None
                x = place(smooth.to_numbers(curve["x"]))
                panel.plot(x, curve["fit"].to_numpy(), label=name, **style)
        title = (
            f"Axis {axis}: {found.shapes[axis]}",
            f"{found.explained[axis]:.0%} of the variation",
        )
        label(panel, place.name, fitted.linked(position), *title)
        place.mark(panel)
    names = fitted.names.labels_of(position)
    for g, name in enumerate(names if len(names) > 1 else ()):
        axes[0].plot(
            [], [], color=line_style(g)["color"], linewidth=4, label=literal(f"subgroup {name}")
        )
    axes[0].legend(title="Percentile", reverse=True, **LEGEND)
    axes[-1].hist(found.scores[1], bins=min(30, 2 * int(len(found.scores) ** 0.5)), color=NEUTRAL)
    label(axes[-1], "Score on axis 1", "Subjects", f"Scores on {smooth.name}")
    return figure


@with_fonts
def plot_survival(
    fitted: FittedModel, partition: int, alpha: float, ax: Panels | None, fig: Figure | None
) -> Figure:
    """Draw each subgroup's fitted curve and band, beside its observed steps."""
    table, event = events.curves(fitted, partition, None, alpha), events.event_of(fitted)
    figure, axes = panels(len(event.causes), ax, fig, share=True)
    steps = "Aalen-Johansen" if event.causes[1:] else "Kaplan-Meier"
    for cause, panel in zip(event.causes, axes, strict=True):
        for g, name in enumerate(fitted.labels[partition]):
            curve = table[(table["cause"] == cause) & (table["subgroup"] == name)]
            (x, fit, seen), style = curve[["x", "fit", "observed"]].to_numpy().T, line_style(g)
            draw_band(panel, x, curve, g, 0.15)
            panel.step(x, seen, where="post", color=style["color"], linewidth=0.8)
            panel.plot(x, fit, linewidth=2, label=literal(name), **style)
        title = fitted.names.partitions[partition] + f", cause {cause}" * bool(event.causes[1:])
        since = f"; from {table.attrs['since']:.3g}" * bool(table.attrs["since"])
        label(
            panel, event.exit, table.attrs["quantity"].capitalize(), title, f"steps: {steps}{since}"
        )
        panel.set_ylim(-0.02, 1.02)
    axes[0].legend(title="Subgroup", **LEGEND)
    return figure
