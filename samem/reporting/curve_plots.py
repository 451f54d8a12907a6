"""Plots of the subgroups' curves, of the search, and of an estimated transform."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from samem.reporting.canvas import (
    COLOURS,
    LEGEND,
    NEUTRAL,
    RUG,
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
from samem.reporting.markup import percent
from samem.reporting.summary import criterion_in_use
from samem.results.curves import curves as curve_table
from samem.results.curves import on_grid, second_margin
from samem.results.descriptives import rug, well_seen
from samem.results.fitted import FittedModel
from samem.results.paths import bic_path
from samem.results.tables import recommended_score
from samem.results.transformation import transformation

_SHOWN = 0.98  # the quantile of a surface's heights that the colours run to: corners can flare


@with_fonts
def plot_curves(
    fitted: FittedModel,
    term: str | None,
    size: int | None,
    alpha: float,
    simultaneous: bool,
    ax: Panels | None,
    fig: Figure | None,
) -> Figure:
    """Draw a panel per term."""
    terms = [*range(len(fitted.names.terms))] * (term is None and size is None)
    terms = terms or [fitted.names.term(term)]
    drawn = [curve_table(fitted, j, None, alpha, simultaneous, size) for j in terms]
    figure, groups = panel_groups([_count_panels(fitted, j, size) for j in terms], ax, fig)
    for j, table, axes in zip(terms, drawn, groups, strict=True):
        smooth, partition = fitted.blueprint.smooths[j], fitted.blueprint.partition_of[j]
        sizes = fitted.estimate.fit.counts[partition]
        detail = f"{percent(1 - alpha)} {'simultaneous' if simultaneous else 'pointwise'} bands"
        if size not in (None, len(sizes)):
            sizes = np.sort(fitted.paths[partition][size].counts[partition])[::-1]
            path = bic_path(fitted).set_index(["term", "n_subgroups"])
            is_bound = path["bound"].get((fitted.names.partitions[partition], size), False)
            detail = f"candidate with {size}, {'not fitted in full' if is_bound else 'not chosen'}"
        elif size is not None:
            detail = f"{size} chosen, {detail}"
        effect = f"Effect on {fitted.linked(j)}"
        if smooth.across:
            _draw_surfaces(axes, fitted, j, table, sizes)
        elif smooth.kind == "varying":
            _draw_coefficients(axes[0], table, sizes)
            label(axes[0], "Coefficient", effect, smooth.name, detail.replace("bands", "intervals"))
        else:
            x, parts = CovariateAxis(smooth, fitted.names).name, [(smooth.name, table)]
            if "level" in table:
                levels, detail = table.groupby("level", sort=False), f"{detail}; n of all levels"
                parts = [(f"s({smooth.covariate}):{name}", part) for name, part in levels]
            for panel, (title, part) in zip(axes, parts, strict=False):
                _draw_curves(panel, fitted, j, part, sizes)
                label(panel, x, effect, title, detail)
    return figure


def _count_panels(fitted: FittedModel, term: int, size: int | None) -> int:
    """Count a term's panels: one, or one per level of ``by``, or per subgroup of a surface."""
    smooth = fitted.blueprint.smooths[term]
    if smooth.across:
        return size or len(fitted.names.labels_of(term))
    return smooth.expansion.n_factors if smooth.kind == "by" else 1


def _draw_curves(
    axes: Axes, fitted: FittedModel, term: int, table: pd.DataFrame, sizes: np.ndarray
) -> None:
    smooth, ends = fitted.blueprint.smooths[term], well_seen(fitted, term)
    place, has_bands = CovariateAxis(smooth, fitted.names), table["se"].notna().any()
    for g, (name, curve) in enumerate(table.groupby("subgroup", sort=False, observed=True)):
        x, entry = place(smooth.to_numbers(curve["x"])), literal(f"{name} (n = {sizes[g]:,})")
        axes.plot(x, curve["fit"].to_numpy(), linewidth=2, label=entry, **line_style(g))
        if has_bands:
            draw_band(axes, x, curve, g, 0.17)
        if has_bands and fitted.dataset is not None:
            draw_rug(axes, place(rug(fitted, term, g)), g, g)
    if smooth.kind == "by":
        axes.axhline(0, color=NEUTRAL, linewidth=0.6)
    columns = 2 if len(sizes) <= 8 else 3
    if len(sizes) > 1:
        axes.legend(title="Subgroup", loc="upper left", ncols=columns, **LEGEND)
    if len(axes.get_shared_y_axes().get_siblings(axes)) == 1:  # shared limits are the caller's
        if has_bands:
            x = smooth.to_numbers(table["x"])
            _keep_curves_legible(axes, table[(ends[0] <= x) & (x <= ends[1])], len(sizes))
        _make_room_for_legend(axes, (1 + math.ceil(len(sizes) / columns)) * (len(sizes) > 1))
    place.mark(axes, ends)


def _draw_surfaces(
    axes: list[Axes], fitted: FittedModel, term: int, table: pd.DataFrame, sizes: np.ndarray
) -> None:
    """Draw each subgroup's contours where it has data, on one scale of colours."""
    smooth, names = fitted.blueprint.smooths[term], fitted.names
    effect = f"Effect on {fitted.linked(term)}"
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


def _draw_coefficients(axes: Axes, table: pd.DataFrame, sizes: np.ndarray) -> None:
    names = list(dict.fromkeys(table["x"]))
    for g, (name, part) in enumerate(table.groupby("subgroup", sort=False, observed=True)):
        x = np.arange(len(names)) + 0.5 * (g + 0.5) / len(sizes) - 0.25
        half = (part["upper"] - part["fit"]).fillna(0).to_numpy()
        entry = literal(f"{name} (n = {sizes[g]:,})")
        axes.errorbar(
            x, part["fit"].to_numpy(), half, fmt="o", color=line_style(g)["color"], label=entry
        )
    axes.axhline(0, color=NEUTRAL, linewidth=0.6)
    axes.set_xticks(range(len(names)), [literal(name, 16) for name in names])
    axes.set_xlim(-0.6, len(names) - 0.4)
    axes.legend(title="Subgroup", loc="upper left", ncols=2, **LEGEND)
    _make_room_for_legend(axes, 1 + math.ceil(len(sizes) / 2))


def _make_room_for_legend(axes: Axes, lines: int) -> None:
    bottom, top = axes.get_ylim()
    axes.set_ylim(bottom, top + (top - bottom) * 0.09 * lines)


def _keep_curves_legible(axes: Axes, table: pd.DataFrame, rugs: int) -> None:
    """Let a band that flares where there are few visits run off the panel."""
    lowest, highest = table["fit"].min(), table["fit"].max()
    margin = max(0.3 * (highest - lowest), (table["upper"] - table["lower"]).median() * 2)
    bottom, top = (
        max(table["lower"].min(), lowest - margin),
        min(table["upper"].max(), highest + margin),
    )
    if bottom < top:
        axes.set_ylim(bottom - (0.04 + RUG * rugs) * (top - bottom), top + 0.05 * (top - bottom))


@with_fonts
def plot_candidates(fitted: FittedModel, term: int, alpha: float, fig: Figure) -> Figure:
    """Draw a term's curves under every number of subgroups on its path, on one scale."""
    smooth = fitted.blueprint.smooths[term]
    path = fitted.paths[fitted.blueprint.partition_of[term]]
    counts = [_count_panels(fitted, term, size) for size in path]
    figure, groups = panel_groups(counts, None, fig, share=not smooth.across)
    for size, axes in zip(path, groups, strict=True):
        plot_curves(fitted, smooth.name, size, alpha, False, axes, None)
    if not smooth.across:  # the curves set the scale, so that a flaring band runs off
        heights = np.concatenate([line.get_ydata() for panel in fig.axes for line in panel.lines])
        margin = 0.1 * np.ptp(heights) or 1.0
        fig.axes[0].set_ylim(heights.min() - margin, heights.max() + margin)
        _make_room_for_legend(fig.axes[0], 1 + math.ceil(max(path) / 2))
    return figure


@with_fonts
def plot_bic(
    fitted: FittedModel,
    term: str | None,
    criterion: str | None,
    ax: Panels | None,
    fig: Figure | None,
) -> Figure:
    """Draw each term's path on one scale, with its choice ringed and its bounds hollow."""
    table = bic_path(fitted)
    is_all = term is None and fitted.labels
    terms = range(len(fitted.labels)) if is_all else [fitted.names.partition(term)]
    criterion = criterion or criterion_in_use(fitted)
    figure, axes = panels(len(terms), ax, fig, share=True)
    level = recommended_score(fitted, criterion)
    for panel, j in zip(axes, terms, strict=True):
        path = table[table["term"] == fitted.names.partitions[j]]
        detail = _draw_path(panel, path, criterion)
        if level is not None:
            name = f"recommended model: {level:,.0f}"
            panel.axhline(level, color=COLOURS[0], linestyle="--", linewidth=1, label=name)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(markerscale=0.7, **LEGEND)
        panel.set_xticks(table["n_subgroups"].unique())
        panel.margins(0.12)
        panel.ticklabel_format(axis="y", useOffset=False)
        y_name = f"{criterion.upper()} (lower is better)"
        label(panel, "Number of subgroups", y_name, fitted.names.partitions[j], detail)
    ends = [end for panel in axes for end in panel.get_ylim()]
    for panel in axes:  # the caller's axes may not be shared
        panel.set_ylim(min(ends), max(ends))
    return figure


def _draw_path(axes: Axes, path: pd.DataFrame, criterion: str) -> str:
    """Draw one path, and say what was chosen on it."""
    sizes, scores, chosen, bound = (
        path[column].to_numpy() for column in ("n_subgroups", criterion, "selected", "bound")
    )
    best = path.get("by_bic", path["selected"]).to_numpy()
    dots = partial(axes.plot, color=NEUTRAL, markersize=5)
    ring = partial(axes.plot, markersize=12, fillstyle="none")
    dots(sizes, scores, ":", linewidth=1)
    (marked,) = ring(sizes[chosen], scores[chosen], "ko")
    dots(sizes, np.where(bound, np.nan, scores), "o-")
    if bound.any():
        name = "bound: a fit may be lower"
        dots(sizes[bound], scores[bound], "o", markerfacecolor="white", label=name)
    # One poor candidate can flatten the rest of the path, so the differences are written out.
    for size, score in zip(sizes[~best & ~bound], scores[~best & ~bound], strict=True):
        axes.annotate(
            f"{score - scores[best][0]:+,.0f}",
            (size, score),
            (0, 8),
            ha="center" if size > sizes[best][0] else "left",
            textcoords="offset points",
            fontsize="x-small",
        )
    if (best == chosen).all():
        return f"{sizes[chosen][0]} chosen"
    ring(sizes[best], scores[best], "s", color=COLOURS[1], label="BIC's choice")
    marked.set_label("number reported")
    return f"{sizes[best][0]} by BIC, {sizes[chosen][0]} reported"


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
