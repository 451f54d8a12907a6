"""Plots of whole paths: subgroups' beside their members' data, percentiles, and survival."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from samem.exceptions import OptionError
from samem.reporting.canvas import (
    LEGEND,
    NEUTRAL,
    CovariateAxis,
    Panels,
    draw_band,
    draw_rug,
    label,
    line_style,
    literal,
    panel_groups,
    panels,
)
from samem.reporting.fonts import with_fonts
from samem.results import events
from samem.results.descriptives import ObservedPaths, is_time, observed_paths, rug, well_seen
from samem.results.fitted import FittedModel
from samem.results.spread import LEAST_SHARE, Spread, spread
from samem.results.trajectories import Paths, axis_of
from samem.support.messages import quietly

_MOST_AXES = 3  # that plot_spread draws
_ROW = 0.045  # of a panel's height, for a line of counts
_QUANTILES = {0.1: ":", 0.5: "-", 0.9: "--"}


@with_fonts
def plot_trajectories(
    fitted: FittedModel,
    terms: list[int],
    most: int,
    seed: int,
    scale: str,
    overlay: bool,
    ax: Panels | None,
    fig: Figure | None,
) -> Figure:
    """Draw a panel per subgroup with at most ``most`` of its subjects, or else one per term."""
    drawn, rng = [observed_paths(fitted, j, scale) for j in terms], np.random.default_rng(seed)
    counts = [1 if overlay else len(found.means) for found in drawn]
    figure, groups = panel_groups(counts, ax, fig, share=len(terms) == 1)
    for term, found, own in zip(terms, drawn, groups, strict=True):
        labels, smooth, visits = fitted.names.labels_of(term), found.axis, found.visits
        place, is_timed = CovariateAxis(smooth, fitted.names), is_time(fitted, term)
        # Lines that jump between two values would show nothing.
        has_subjects = not overlay and visits["y"].nunique() > 2
        is_overlaid, exposure = overlay and len(labels) > 1, Paths(fitted, term).exposure
        for g, name in enumerate(labels):
            panel, members = own[g * (not overlay)], visits[visits["subgroup"] == g]
            shown = members["subject"].unique()
            detail = f"n = {len(shown):,}"
            if has_subjects and len(shown) > most:
                detail = f"fit to all; lines: a random {most:,} of {len(shown):,}"
                shown = rng.choice(shown, most, replace=False)
            if has_subjects and len(shown):
                _draw_subjects(panel, place, members[members["subject"].isin(shown)], g)
            entry = f"{name} ({detail})" if is_overlaid else ""
            curve = found.curves[found.curves["subgroup"] == name]
            _draw_path(panel, place, found, g, curve, entry)
            title = smooth.name + f", subgroup {name}" * (len(own) > 1)
            details = [detail] * (not is_overlaid) + [f"thick line{exposure}"] * bool(exposure)
            label(panel, place.name, found.name, title, *details)
            place.mark(panel, None if smooth.kind == "varying" else well_seen(fitted, term))
            if is_timed:
                _followed(panel, place, found, g, (len(labels) - 1 - g) * overlay)
            elif smooth.kind != "varying":
                draw_rug(panel, place(rug(fitted, term, g)), g, g * overlay)
        heights = [visits["y"]] if has_subjects else [y for _, y, _ in found.means]
        heights += [] if has_subjects else [found.curves["fit"]]
        own[0].legend(loc="upper left", ncols=1 + is_overlaid, **LEGEND)
        below = _ROW * (len(labels) if overlay else 1) * (1 if is_timed else 0.5) + 0.06 + _ROW
        above = 0.06 * ((3 + len(labels)) // 2 if is_overlaid else 3) + 0.03
        for panel in own:
            _room(panel, np.concatenate(heights), found.is_log, min(below, 0.35), min(above, 0.35))
            if np.isfinite(fitted.family.support).any():  # no tick for an impossible value
                lowest, highest = np.clip(panel.get_ylim(), *fitted.family.support)
                panel.set_yticks(
                    [y for y in panel.get_yticks() if lowest <= round(y, 9) <= highest]
                )
    return figure


def _draw_path(
    axes: Axes, place: CovariateAxis, found: ObservedPaths, g: int, curve: pd.DataFrame, entry: str
) -> None:
    """Draw a path with its averages: in black, unless its ``entry`` is one of several."""
    (x, observed, expected), style = found.means[g], line_style(g)
    dots = partial(axes.plot, place(x), color=style["color"] if entry else "black", zorder=4)
    kind = found.curves.attrs.get("quantity", "curve").split()[0]
    average = "observed average" + ", back-transformed" * (kind == "median")
    names = [average, "expected of those observed"] if g == 0 else [None, None]
    dots(observed, "o", markersize=4, label=names[0])
    dots(expected, "--", linewidth=1, label=names[1])
    along, fit = place(found.axis.to_numbers(curve["x"])), curve["fit"].to_numpy()
    entry = entry or f"{kind}, 95% band"
    axes.plot(along, fit, color="white", linewidth=4)
    axes.plot(along, fit, linewidth=2.5, label=literal(entry), **style)
    draw_band(axes, along, curve, g, 0.22, zorder=1.9)


def _draw_subjects(axes: Axes, place: CovariateAxis, visits: pd.DataFrame, subgroup: int) -> None:
    points = np.column_stack([place(visits["x"].to_numpy()), visits["y"]])
    lines = np.split(points, np.flatnonzero(np.diff(visits["subject"])) + 1)
    colour, alpha = line_style(subgroup)["color"], np.clip(1.5 / len(lines) ** 0.5, 0.02, 0.6)
    axes.add_collection(LineCollection(lines, linewidths=0.6, color=colour, alpha=alpha))
    axes.plot(*points.T, ".", markersize=3, markeredgewidth=0, color=colour, alpha=alpha)


def _followed(axes: Axes, place: CovariateAxis, found: ObservedPaths, g: int, row: int) -> None:
    """Write above each tick how many members were seen there or beyond."""
    write = partial(axes.text, fontsize="x-small", color=line_style(g)["color"])
    x, height = place.ticks(axes), 0.015 + _ROW * row
    for at, n in zip(place(x), found.followed(g, x), strict=True):
        write(at, height, f"{n:,}", ha="center", transform=axes.get_xaxis_transform())
    if g == 0 or not axes.texts[len(x) :]:
        write(0.01, height + _ROW, "seen then or later", color=NEUTRAL, transform=axes.transAxes)


def _logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    is_narrow = high < 5 * low  # it might hold no power of ten
    axes.yaxis.set_major_locator(MaxNLocator(6) if is_narrow else LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _room(axes: Axes, values: np.ndarray, is_log: bool, below: float, above: float) -> None:
    """Fit the limits to some values, so that a flaring band runs off; leave shares for words."""
    values = np.log(values[values > 0]) if is_log else values
    height = (np.ptp(values) or 1.0) / (1 - below - above)
    ends = np.array([values.min() - below * height, values.max() + above * height])
    axes.set_ylim(*(np.exp(ends) if is_log else ends))
    if is_log:
        _logarithmic(axes)


@with_fonts
def plot_spread(
    fitted: FittedModel, terms: list[int], ax: Panels | None, fig: Figure | None
) -> Figure:
    """Draw each term's percentile curves along its main axes, and its scores on the first."""
    spreads = {j: found for j in terms if len((found := spread(fitted, j)).explained)}
    if not spreads:
        name = fitted.names.terms[terms[0]]
        raise OptionError(f"The model finds no variation between subjects' curves on {name}.")
    counts = [(s.explained.head(_MOST_AXES) > LEAST_SHARE).sum() + 1 for s in spreads.values()]
    figure, groups = panel_groups(counts, ax, fig)
    for (term, found), (*own, last) in zip(spreads.items(), groups, strict=True):
        smooth, names = axis_of(fitted, term), fitted.names.labels_of(term)
        for axis, panel in enumerate(own, 1):
            _draw_percentiles(panel, fitted, term, found, axis)
        for g, name in enumerate(names if len(names) > 1 else ()):
            own[0].plot([], [], linewidth=4, label=literal(f"subgroup {name}"), **line_style(g))
        own[0].legend(title="Percentile", reverse=True, **LEGEND)
        last.hist(found.scores[1], bins=min(30, 2 * int(len(found.scores) ** 0.5)), color=NEUTRAL)
        label(last, "Score on axis 1", "Subjects", f"Scores on {smooth.name}")
    return figure


def _draw_percentiles(axes: Axes, fitted: FittedModel, term: int, found: Spread, axis: int) -> None:
    with quietly():  # the title warns of what is drawn
        paths, curves = Paths(fitted, term), found.curves(list(_QUANTILES), axis, scale="response")
    place = CovariateAxis(smooth := paths.smooth, fitted.names)
    if smooth.kind != "varying":
        x, (low, high) = smooth.to_numbers(curves["x"]), well_seen(fitted, term)
        curves = curves[(low <= x) & (x <= high)]
    for g, (_, subgroup) in enumerate(curves.groupby("subgroup", sort=False, observed=True)):
        for level, curve in subgroup.groupby("quantile"):
            style = {**line_style(g), "linestyle": _QUANTILES[level]}
            name = f"{100 * level:.0f}th" if g == 0 else None
            x = place(smooth.to_numbers(curve["x"]))
            axes.plot(x, curve["fit"].to_numpy(), label=name, **style)
    if paths.inverse and paths.inverse.function != "sqrt" and (curves["fit"] > 0).all():
        _logarithmic(axes)
    title = f"Axis {axis}: {found.shapes[axis]}", f"{found.explained[axis]:.0%} of the variation"
    is_beyond = fitted.family.has_scale and paths.is_beyond(curves["fit"])
    warning = ["Goes beyond the observed values"] * is_beyond
    label(axes, place.name, curves.attrs["quantity"], *title, *warning)
    place.mark(axes)


@with_fonts
def plot_survival(
    fitted: FittedModel, partition: int | None, alpha: float, ax: Panels | None, fig: Figure | None
) -> Figure:
    """Draw each subgroup's fitted curve and band, beside its observed steps."""
    table, event = events.curves(fitted, partition, None, alpha), events.event_of(fitted)
    figure, axes = panels(len(event.causes), ax, fig, share=True)
    steps = "Aalen-Johansen" if event.causes[1:] else "Kaplan-Meier"
    since = f"; from {table.attrs['since']:.3g}" * bool(table.attrs["since"])
    time, quantity = fitted.names.label(event.exit), table.attrs["quantity"].capitalize()
    for cause, panel in zip(event.causes, axes, strict=True):
        for g, name in enumerate(table["subgroup"].unique()):
            curve = table[(table["cause"] == cause) & (table["subgroup"] == name)]
            (x, fit, seen), style = curve[["x", "fit", "observed"]].to_numpy().T, line_style(g)
            draw_band(panel, x, curve, g, 0.15)
            panel.step(x, seen, where="post", color=style["color"], linewidth=0.8)
            panel.plot(x, fit, linewidth=2, label=literal(name), **style)
        title = "All subjects" if partition is None else fitted.names.partitions[partition]
        title += f", cause {cause}" * bool(event.causes[1:])
        label(panel, time, quantity, title, f"steps: {steps}{since}")
        panel.set_ylim(-0.02, 1.02)
    if partition is not None:
        axes[0].legend(title="Subgroup", **LEGEND)
    return figure
