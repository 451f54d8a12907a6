"""Plots of whole paths: each subgroup's beside its members' data, and a continuum's percentiles."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from samem.exceptions import OptionError
from samem.formula.transforms import inverse_of
from samem.inference import standardisation
from samem.reporting.canvas import (
    LEGEND,
    NEUTRAL,
    CovariateAxis,
    label,
    line_style,
    literal,
    panels,
)
from samem.reporting.fonts import with_fonts
from samem.results import tables
from samem.results.curves import curves as curve_table
from samem.results.fitted import FittedModel
from samem.results.spread import spread
from samem.results.trajectories import axis_of, observed, observed_means, trajectories

_COUNTS = 5  # places along the axis at which the number still followed is written
_MOST_AXES, _LEAST_SHARE = 3, 0.01  # that plot_spread draws
_QUANTILES = {0.1: ":", 0.5: "-", 0.9: "--"}


@with_fonts
def plot_trajectories(
    fitted: FittedModel, term: str | None, most: int, seed: int, scale: str, ax: Any, fig: Any
) -> Figure:
    """Draw a panel per subgroup, each with at most ``most`` of its subjects."""
    design, position = fitted.data.design, fitted.names.term(term)
    smooth, x = standardisation.axis_of(fitted.blueprint, fitted.data, position)
    labels = fitted.names.labels_of(position)
    partition, response = (
        fitted.blueprint.partition_of[position],
        fitted.names.response_of(position),
    )
    if scale != "response" and not fitted.family.is_linear:
        raise OptionError(
            f"A {fitted.family.name} response is seen only on its own scale. Use plot_curves() "
            "for the link's."
        )
    place, rng, inverse = CovariateAxis(smooth), np.random.default_rng(seed), None
    if scale == "partial" and smooth.kind == "varying":
        raise OptionError(f"{smooth.name} has no curve of its own. Use scale='response'.")
    if scale == "partial":
        curves, y_name = curve_table(fitted, position), f"Partial residual of {response}"
        values = tables.partial_residuals(fitted, position, design, np.arange(design.n_subjects))
    else:
        curves, values = (
            trajectories(fitted, position, None, None, scale, 0.05),
            observed(fitted, position, scale),
        )
        inverse = inverse_of(response) if curves.attrs["quantity"].startswith("median") else None
        y_name = inverse.name if inverse else response
    weights = 1.0 if design.weights is None else design.weights / design.weights.mean()
    undo = inverse or (lambda y: y)
    owner, seen = design.subject_of_row, ~np.isnan(values)

    figure, axes = panels(len(labels), ax, fig, share=True)
    for g, (panel, name) in enumerate(zip(axes, labels, strict=True)):
        is_member = fitted.subjects.assigned[partition] == g
        members = np.flatnonzero(is_member & np.bincount(owner, seen).astype(bool))
        shown, detail, style = members, f"n = {len(members):,}", line_style(g)
        if len(members) > most:
            shown = np.sort(rng.choice(members, most, replace=False))
            detail = f"a random {most:,} of {len(members):,} subjects"
        if len(shown):
            rows = design.rows_of(shown)
            rows = rows[np.lexsort((x[rows], owner[rows]))]
            rows = rows[seen[rows]]
            points = np.column_stack([place(x[rows]), undo(values[rows])])
            faint = {"color": style["color"], "alpha": np.clip(1.5 / len(shown) ** 0.5, 0.02, 0.6)}
            lines = np.split(points, np.flatnonzero(np.diff(owner[rows])) + 1)
            panel.add_collection(LineCollection(lines, linewidths=0.6, **faint))
            panel.plot(*points.T, ".", markersize=3, markeredgewidth=0, **faint)
        curve = curves[curves["subgroup"] == name]
        along = place(smooth.to_numbers(curve["x"]))
        where, means = observed_means(
            x[seen],
            values[seen],
            (weights * fitted.subjects.posteriors[partition][:, g])[owner[seen]],
        )
        panel.plot(
            place(where), undo(means), "o", color="black", markersize=4, zorder=4, label="observed"
        )
        panel.plot(along, curve["fit"].to_numpy(), color="white", linewidth=5)
        panel.plot(
            along,
            curve["fit"].to_numpy(),
            linewidth=2.5,
            label=curves.attrs.get("quantity", "curve").split()[0] + ", 95% band",
            **style,
        )
        _band(panel, along, curve, style["color"])
        label(panel, place.name, y_name, f"{smooth.name}, subgroup {name}", detail)
        place.mark(panel)
        _followed(
            panel,
            place,
            np.maximum.reduceat(np.where(seen, x, -np.inf), design.starts[:-1])[members],
            x[seen],
        )
    if inverse and inverse.function != "sqrt" and (undo(values[seen]) > 0).all():
        for panel in axes:
            _logarithmic(panel)
    _room(axes, undo(values[seen]))
    axes[0].legend(loc="upper left", **LEGEND)
    return figure


def _band(axes: Axes, x: np.ndarray, curve: pd.DataFrame, colour: str) -> None:
    band = curve["lower"].to_numpy(), curve["upper"].to_numpy()
    axes.fill_between(x, *band, color=colour, alpha=0.25, linewidth=0, zorder=1.9)


def _followed(axes: Axes, place: CovariateAxis, last: np.ndarray, x: np.ndarray) -> None:
    """Write along the foot how many members were seen at or beyond a few points."""
    where = axes.get_xaxis_transform()
    style: dict[str, Any] = {"fontsize": "x-small", "color": NEUTRAL, "transform": where}
    for point in np.linspace(x.min(), x.max(), _COUNTS + 1)[:-1]:
        axes.text(float(place(point)), 0.015, f"{(last >= point).sum():,}", **style)
    axes.text(float(place(x.min())), 0.065, "still followed", **style)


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
def plot_spread(fitted: FittedModel, position: int, ax: Any, fig: Any) -> Figure:
    """Draw the percentile curves along each main axis, and the scores on the first."""
    found, smooth = spread(fitted, position), axis_of(fitted, position)
    if found.explained.empty:
        raise OptionError(
            f"The model finds no variation between subjects' curves on {smooth.name}."
        )
    shown, place = shown_axes(found.explained.tolist()), CovariateAxis(smooth)
    figure, axes = panels(shown + 1, ax, fig)
    for axis, panel in enumerate(axes[:-1], 1):
        curves = found.curves(list(_QUANTILES), axis)
        for g, (_, subgroup) in enumerate(curves.groupby("subgroup", sort=False, observed=True)):
            for level, curve in subgroup.groupby("quantile"):
                style = {**line_style(g), "linestyle": _QUANTILES[level]}
                name = f"{100 * level:.0f}th" if g == 0 else None
                panel.plot(
                    place(smooth.to_numbers(curve["x"])),
                    curve["fit"].to_numpy(),
                    label=name,
                    **style,
                )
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


def shown_axes(shares: list[float]) -> int:
    """Count the axes that `plot_spread` draws."""
    return sum(share > _LEAST_SHARE for share in shares[:_MOST_AXES])
