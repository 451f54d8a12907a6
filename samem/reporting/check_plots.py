"""Plots that check a fit: its diagnostics, and its subgroups against other variables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.special import ndtri

from samem.design.auxiliary import evaluate_variables
from samem.exceptions import OptionError
from samem.reporting.canvas import LEGEND, NEUTRAL, fill_style, label, literal, panels
from samem.reporting.fonts import with_fonts
from samem.reporting.markup import pvalue
from samem.results.fitted import FittedModel
from samem.results.predictions import diagnostic_residuals, fitted_values
from samem.results.tables import comparison

_MOST_POINTS = 5000
_DOTS: dict[str, Any] = {"color": NEUTRAL, "markersize": 5, "markeredgewidth": 0}


@with_fonts
def plot_comparison(
    fitted: FittedModel,
    variables: Any,
    term: str | None,
    data: Any,
    method: str,
    env: Any,
    ax: Any,
    fig: Any,
) -> Figure:
    """Draw a panel per variable: bars for proportions, and box plots for measurements."""
    dataset, position = fitted.data, fitted.names.partition(term)
    subject, values = evaluate_variables(variables, fitted.blueprint, dataset, data, env)
    if not values:
        raise OptionError("There are no variables to plot. Name at least one.")
    assigned = fitted.subjects.assigned[position]
    labels = fitted.labels[position].tolist()
    table = comparison(fitted, position, values, subject, method)

    figure, axes = panels(len(values), ax, fig)
    grouping, end = f"Subgroup of {fitted.names.partitions[position]}", 0
    for panel, (name, series) in zip(axes, values.items(), strict=True):
        used = (subject >= 0) & (assigned[subject] >= 0) & series.notna().to_numpy()
        series, owner = series[used], subject[used]
        levels = None
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels = list(series.cat.remove_unused_categories().cat.categories)
        start, end = end, end + (len(levels) if levels else 1)
        rows = table.iloc[start:end]
        means, errors = (rows.filter(regex=f"^{part}_").to_numpy() for part in ("mean", "se"))
        p = pvalue(rows["p_overall"].iloc[0])
        title = name, "no test" if p == "-" else f"p < {p[1:]}" if p[0] == "<" else f"p = {p}"
        share = f"Share of {'subjects' if method == 'subject' else 'visits'} (± SE)"
        if levels or series.isin((0, 1)).all():
            if method == "subject" and series.groupby(owner).nunique().max() > 1:
                share = "Mean share of a subject's visits (± SE)"
            _bars(panel, means, errors, levels, labels)
            label(panel, name if levels else grouping, share, *title)
            if levels:
                panel.legend(
                    title=literal(grouping),
                    ncols=max(1, 44 // (6 + max(len(str(text)) for text in labels))),
                    loc="upper center",
                    handlelength=1,
                    **LEGEND,
                )
        else:
            if method == "subject":
                series = series.groupby(owner).mean()
                owner = series.index.to_numpy()
            _boxes(panel, series.to_numpy(), assigned[owner], means[0], labels)
            label(panel, grouping, f"{name}, subject mean" if method == "subject" else name, *title)
    return figure


def _ticks(axes: Axes, names: list[Any]) -> None:
    crowded = max(len(str(name)) for name in names) * len(names) > 30
    slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if crowded else {}
    axes.set_xticks(range(len(names)), [literal(name, 20) for name in names], **slant)


def _bars(
    axes: Axes, means: np.ndarray, errors: np.ndarray, levels: list[Any] | None, labels: list[Any]
) -> None:
    """Draw (levels, subgroups) proportions, side by side within each level if there are any."""
    step = 0.8 / len(labels) if levels else 0.7
    for g, name in enumerate(labels):
        x = np.arange(len(means)) + (g - (len(labels) - 1) / 2) * step if levels else [g]
        axes.bar(x, means[:, g], step, label=literal(name), **fill_style(g))
        axes.errorbar(x, means[:, g], errors[:, g], fmt="none", ecolor="black", elinewidth=0.8)
    _ticks(axes, levels or labels)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if levels:
        bottom, top = axes.get_ylim()
        axes.set_ylim(bottom, top * 1.25)  # room for the legend
        axes.set_yticks([tick for tick in axes.get_yticks() if bottom <= tick <= min(top, 1.001)])


def _boxes(
    axes: Axes, values: np.ndarray, groups: np.ndarray, means: np.ndarray, labels: list[Any]
) -> None:
    for g in range(len(labels)):
        axes.boxplot(
            values[groups == g],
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


def estimated_terms(fitted: FittedModel) -> list[int]:
    """Return the terms that have subgroups which the caller did not give."""
    terms = zip(fitted.estimate.fit.sizes, fitted.settings.fixed_labels, strict=True)
    return [j for j, (size, given) in enumerate(terms) if size > 1 and not given]


def diagnostic_panels(fitted: FittedModel) -> int:
    """Count the panels of `plot_diagnostics`."""
    return (
        2 * len(fitted.names.responses) + len(fitted.names.effects) + len(estimated_terms(fitted))
    )


@with_fonts
def plot_diagnostics(fitted: FittedModel, ax: Any, fig: Any) -> Figure:
    """Draw the residuals, each random effect, and each term's posterior probabilities."""
    means, residuals = (
        found.to_numpy().reshape(len(found), -1).T
        for found in (fitted_values(fitted), diagnostic_residuals(fitted))
    )
    kind = "Residual" if fitted.family.is_linear else "Quantile residual"
    figure, axes = panels(diagnostic_panels(fitted), ax, fig)
    remaining = iter(axes)
    for response, x, y in zip(fitted.names.responses, means, residuals, strict=True):
        panel, shown, title = next(remaining), np.flatnonzero(~np.isnan(y)), ["Residuals"]
        if (size := len(shown)) > _MOST_POINTS:
            shown = np.random.default_rng(0).choice(shown, _MOST_POINTS, replace=False)
            title.append(f"a random {_MOST_POINTS:,} of {size:,} rows")
        panel.plot(x[shown], y[shown], ".", alpha=0.35, **_DOTS)
        panel.axhline(0, color="black", linewidth=0.8)
        label(panel, f"Fitted {response}", kind, *title)
        name = kind + f" of {response}" * (len(means) > 1)
        _quantiles(next(remaining), y[~np.isnan(y)], name, "Residuals against a normal")
    for name, values in zip(fitted.names.effects, fitted.subjects.effects.T, strict=True):
        _quantiles(next(remaining), values, "Predicted effect", f"Random {name}")
    for term, panel in zip(estimated_terms(fitted), remaining, strict=True):
        _posteriors(panel, fitted, term)
    return figure


def _quantiles(axes: Axes, values: np.ndarray, name: str, title: str) -> None:
    """Draw a normal Q-Q plot; of many values, evenly spaced ones that include both extremes."""
    size, ranks = len(values), np.arange(len(values))
    if size > _MOST_POINTS:
        tail = _MOST_POINTS // 5
        middle = np.linspace(tail, size - tail - 1, _MOST_POINTS - 2 * tail).astype(int)
        ranks = np.concatenate([ranks[:tail], middle, ranks[-tail:]])
    normal = ndtri((ranks + 0.5) / size)
    axes.plot(normal, np.sort(values)[ranks], ".", **_DOTS)
    lower, upper = np.quantile(values, [0.25, 0.75])
    ends = normal[[0, -1]]
    line = (lower + upper) / 2 + ends * (upper - lower) / (2 * ndtri(0.75))
    axes.plot(ends, line, color="black", linewidth=0.8)
    label(axes, "Normal quantile", name, title)


def _posteriors(axes: Axes, fitted: FittedModel, term: int) -> None:
    """Stack the subgroups' histograms of each member's probability of being a member."""
    posterior, assigned = fitted.subjects.posteriors[term], fitted.subjects.assigned[term]
    edges, below = np.linspace(0, 1, 21), np.zeros(20)
    for g, name in enumerate(fitted.labels[term]):
        counts, _ = np.histogram(posterior[assigned == g, g], edges)
        axes.bar(
            edges[:-1],
            counts,
            0.05,
            below,
            align="edge",
            linewidth=0.3,
            label=literal(name),
            **fill_style(g),
        )
        below = below + counts
    axes.set(xlim=(0, 1), ylim=(0, 1.05 * below.max()))
    axes.legend(title="Subgroup", loc="upper left", ncols=1 + posterior.shape[1] // 8, **LEGEND)
    label(
        axes,
        "Posterior probability of the assigned subgroup",
        "Subjects",
        fitted.names.partitions[term],
    )
