"""Plots that check a fit: against its data, by its residuals, and against other variables."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from samem.reporting.canvas import (
    COLOURS,
    LEGEND,
    NEUTRAL,
    Panels,
    fill_style,
    label,
    literal,
    panels,
)
from samem.reporting.fonts import with_fonts
from samem.reporting.markup import p_phrase
from samem.results.checks import check_panels, checks
from samem.results.comparison import Comparison
from samem.results.descriptives import normal_quantiles
from samem.results.evidence import dips
from samem.results.fitted import FittedModel
from samem.results.names import Names
from samem.results.residuals import diagnostic_residuals, fitted_values

_MOST_POINTS = 5000


@with_fonts
def plot_separation(
    fitted: FittedModel, partitions: list[int], ax: Panels | None, fig: Figure | None
) -> Figure:
    """Draw a panel per test: the subjects' positions, and the densities that it compared."""
    tests = dips(fitted, partitions)
    figure, axes = panels(len(tests), ax, fig)
    for panel, (name, p, whole) in zip(axes, tests, strict=True):
        table, beyond = whole.iloc[1:-1], whole["seen"].iloc[[0, -1]]
        bins = table.index
        panel.bar(bins.mid, table["seen"], bins.length, color="0.82", edgecolor="white")
        for k, (curve, dashes) in enumerate({"one peak": "--", "two peaks": "-"}.items()):
            words, colour = f"Best with {curve}", COLOURS[k]
            panel.plot(bins.mid, table[curve], dashes, color=colour, label=words, zorder=3 - k)
        panel.axvspan(0, 1, color="0.95", zorder=0, label="Where a dip is sought")
        left, right = (f"{n:,.0f} more\nbeyond" * (n > 0.5) for n in beyond)
        ticks = [left, "larger\ngroup", "smaller\ngroup", right]
        panel.set_xticks([bins.left[0], 0, 1, bins.right[-1]], ticks)
        test = f"One peak: {p_phrase(p)}"
        label(panel, "Position across the likeliest gap", "Subjects", name, test)
        panel.set_ylim(0, 1.35 * table.to_numpy().max())
        panel.legend(loc="upper center", **LEGEND)
    return figure


@with_fonts
def plot_comparison(
    comparisons: list[Comparison], names: Names, ax: Panels | None, fig: Figure | None
) -> Figure:
    """Draw a panel per variable: bars for proportions, and box plots for measurements."""
    variables = [(each, variable) for each in comparisons for variable in each]
    figure, axes = panels(len(variables), ax, fig)
    for panel, (each, (code, rows, levels, values, varies)) in zip(axes, variables, strict=True):
        labels, by_subject, name = each.labels, each.by_subject, names.label(code)
        grouping = f"Subgroup of {each.name}"
        if len(levels) == 2:  # the first level's bars would only mirror the second's
            name, rows, levels = f"{name}: {levels[1]}", rows[1:], []
        means, errors = (rows.filter(regex=f"^{part}_").to_numpy() for part in ("mean", "se"))
        title = name, p_phrase(rows["p_overall"].iloc[0]) or "no test"
        if values is not None:
            _boxes(panel, values, means[0], labels)
            label(panel, grouping, name + ", subject mean" * by_subject, *title)
            continue
        _bars(panel, means, errors, levels, labels)
        share = f"Share of {'subjects' if by_subject else 'visits'}"
        share = "Mean share of a subject's visits" if varies else share
        label(panel, name if levels else grouping, f"{share} (± SE)", *title)
        if levels:
            ncols = max(1, 44 // (6 + max(len(str(text)) for text in labels)))
            panel.legend(
                title=literal(grouping), ncols=ncols, loc="upper center", handlelength=1, **LEGEND
            )
    return figure


def _ticks(axes: Axes, names: list[Hashable]) -> None:
    crowded = max(len(str(name)) for name in names) * len(names) > 30
    angle, side = (35, "right") if crowded else (None, "center")
    axes.set_xticks(range(len(names)), [literal(n, 20) for n in names], rotation=angle, ha=side)


def _bars(
    axes: Axes,
    means: np.ndarray,
    errors: np.ndarray,
    levels: list[Hashable],
    labels: list[Hashable],
) -> None:
    """Draw (levels, subgroups) proportions, side by side within each level if there are any."""
    step = 0.8 / len(labels) if levels else 0.7
    for g, name in enumerate(labels):
        x = np.arange(len(means)) + (g - (len(labels) - 1) / 2) * step if levels else [g]
        axes.bar(x, means[:, g], step, label=literal(name), **fill_style(g))
        reach = np.minimum(errors[:, g], [means[:, g], 1 - means[:, g]]).clip(0)
        axes.errorbar(x, means[:, g], reach, fmt="none", ecolor="black", elinewidth=0.8)
    _ticks(axes, levels or labels)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if levels:
        bottom, top = axes.get_ylim()
        axes.set_ylim(bottom, top * 1.25)  # room for the legend
        axes.set_yticks([tick for tick in axes.get_yticks() if bottom <= tick <= min(top, 1.001)])


def _boxes(axes: Axes, values: pd.Series, means: np.ndarray, labels: list[Hashable]) -> None:
    for g in range(len(labels)):
        axes.boxplot(
            values[values.index == g].to_numpy(),
            positions=[g],
            widths=0.6,
            patch_artist=True,
            manage_ticks=False,
            boxprops={**fill_style(g), "edgecolor": "black", "alpha": 0.75},
            medianprops={"color": "black"},
            flierprops={"marker": ".", "markersize": 3, "markeredgecolor": NEUTRAL},
        )
    axes.plot(means, "D", color="white", markeredgecolor="black", markersize=5, zorder=3)
    axes.set_xlim(-0.6, len(labels) - 0.4)
    _ticks(axes, labels)


@with_fonts
def plot_check(fitted: FittedModel, ax: Panels | None, fig: Figure | None) -> Figure:
    """Draw each statistic of the data on a bar of the range that the model expects."""
    found = check_panels(fitted)
    figure, axes = panels(len(found), ax, fig)
    for panel, (title, response, table) in zip(axes, found, strict=True):
        x, time = table["at"], fitted.names.label(checks(fitted).time or "Visit")
        if x.isna().all():
            x, time = pd.Series(range(len(table)), table.index), "All visits"
            names = table["statistic"].str.removeprefix("change ")
            panel.set_xticks(x, [literal(name, 15) for name in names])
            panel.set_xlim(-0.6, len(table) - 0.4)
        elif x.dtype.kind == "m":
            x, time = x / pd.Timedelta(days=1), f"{time} (days)"
        elif x.dtype.kind == "M":
            panel.tick_params("x", labelrotation=30)
        for k, (name, rows) in enumerate(table.groupby("statistic", sort=False)):
            at, colour = x[rows.index], COLOURS[(0, 2, 5)[k]]
            panel.vlines(at, rows["lower"], rows["upper"], colour, linewidth=9, alpha=0.35)
            panel.plot(at, rows["observed"], "o-", c=colour, ms=4, lw=0.8, label=name.split()[0])
        failed = table[~table["ok"]]
        panel.plot(x[failed.index], failed["observed"], "o", c=COLOURS[1], ms=11, mfc="none", mew=2)
        if table["at"].notna().all() and table["statistic"].nunique() > 1:
            bottom, top = panel.get_ylim()
            panel.set_ylim(bottom, top + (top - bottom) / 6)  # room for the legend
            panel.legend(loc="upper center", ncols=3, handlelength=1, **LEGEND)
        label(panel, time, fitted.names.label(response), title)
    if ax is None:
        figure.suptitle("Dots: the data. Bars: what the model expects. Rings: a misfit.")
    return figure


@with_fonts
def plot_diagnostics(fitted: FittedModel, ax: Panels | None, fig: Figure | None) -> Figure:
    """Draw the residuals, each random effect, and each term's posterior probabilities."""
    errors, is_plain = diagnostic_residuals(fitted)
    means, residuals = (x.to_numpy().reshape(len(x), -1).T for x in (fitted_values(fitted), errors))
    kind = "Residual" if is_plain else "Quantile residual"
    terms = zip(fitted.estimate.fit.sizes, fitted.settings.fixed_labels, strict=True)
    estimated = [j for j, (size, given) in enumerate(terms) if size > 1 and not given]
    figure, axes = panels(2 * len(means) + len(fitted.names.effects) + len(estimated), ax, fig)
    remaining = iter(axes)
    for response, x, y in zip(
        map(fitted.names.label, fitted.names.responses), means, residuals, strict=True
    ):
        panel, shown, title = next(remaining), np.flatnonzero(~np.isnan(y)), ["Residuals"]
        if (size := len(shown)) > _MOST_POINTS:
            shown = np.random.default_rng(0).choice(shown, _MOST_POINTS, replace=False)
            title.append(f"a random {_MOST_POINTS:,} of {size:,} rows")
        _dots(panel, x[shown], y[shown], 0.35)
        panel.axhline(0, color="black", linewidth=0.8)
        label(panel, f"Fitted {response}", kind, *title)
        name = kind + f" of {response}" * (len(means) > 1)
        _quantiles(next(remaining), y[~np.isnan(y)], name, "Residuals against a normal")
    for name, values in zip(fitted.names.effects, fitted.subjects.effects.T, strict=True):
        _quantiles(next(remaining), values, "Predicted effect", f"Random {name}")
    for term, panel in zip(estimated, remaining, strict=True):
        _posteriors(panel, fitted, term)
    return figure


def _dots(axes: Axes, x: np.ndarray, y: np.ndarray, alpha: float | None = None) -> None:
    axes.plot(x, y, ".", alpha=alpha, color=NEUTRAL, markersize=5, markeredgewidth=0)


def _quantiles(axes: Axes, values: np.ndarray, name: str, title: str) -> None:
    """Draw a normal Q-Q plot; of many values, evenly spaced ones that include both extremes."""
    size, ranks = len(values), np.arange(len(values))
    if size > _MOST_POINTS:
        tail = _MOST_POINTS // 5
        middle = np.linspace(tail, size - tail - 1, _MOST_POINTS - 2 * tail).astype(int)
        ranks = np.concatenate([ranks[:tail], middle, ranks[-tail:]])
    normal, value, line = normal_quantiles(values).to_numpy()[ranks].T
    _dots(axes, normal, value)
    axes.plot(normal[[0, -1]], line[[0, -1]], color="black", linewidth=0.8)
    label(axes, "Normal quantile", name, title)


def _posteriors(axes: Axes, fitted: FittedModel, term: int) -> None:
    """Stack the subgroups' histograms of each member's probability of being a member."""
    posterior, assigned = fitted.subjects.posteriors[term], fitted.subjects.assigned[term]
    edges, below = np.linspace(0, 1, 21), np.zeros(20)
    for g, name in enumerate(fitted.labels[term]):
        counts, _ = np.histogram(posterior[assigned == g, g], edges)
        entry, style = literal(name), fill_style(g)
        axes.bar(edges[:-1], counts, 0.05, below, align="edge", linewidth=0.3, label=entry, **style)
        below = below + counts
    axes.set(xlim=(0, 1), ylim=(0, 1.05 * below.max()))
    axes.legend(title="Subgroup", loc="upper left", ncols=1 + posterior.shape[1] // 8, **LEGEND)
    name = fitted.names.partitions[term]
    label(axes, "Posterior probability of the assigned subgroup", "Subjects", name)
