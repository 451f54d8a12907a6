"""The event in the summary, and its plot."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from samem.evidence.separation import LEVEL
from samem.inference.wald import exponentiated
from samem.reporting.blocks import Table
from samem.reporting.fonts import with_fonts
from samem.reporting.markup import number, percent, pvalue, statistic_name
from samem.results import events
from samem.results.fitted import FittedModel
from samem.results.tables import wald
from samem.support.messages import count

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def describe_event(fitted: FittedModel) -> Iterator[tuple[str, str]]:
    """Yield the overview's rows on the event, with its counts under the caller's labels."""
    if event := fitted.blueprint.event:
        tally = fitted.tally
        counts = zip(event.causes, tally.n_events, strict=True)
        seen = [f"{count(n, 'event')} ({cause})" for cause, n in counts]
        labels = f" ({', '.join(map(str, event.censored))})" * bool(event.censored)
        yield "Event", f"{event.formula}; {event.hazard} baseline"
        yield (
            "Status",
            f"{', '.join(seen)}, {tally.n_subjects - sum(tally.n_events):,} censored{labels}",
        )


def ratio_table(fitted: FittedModel, table: pd.DataFrame, alpha: float) -> Iterator[Table]:
    """Yield a table of hazard ratios, from the Wald table of their logarithms."""
    rows = [
        (
            r.cause,
            r.predictor,
            number(r.ratio),
            pvalue(r.pvalue),
            f"{number(r.lower)} to {number(r.upper)}",
        )
        for r in exponentiated(table).itertuples()
    ]
    if rows:
        test, interval = f"P>|{statistic_name(table)}|", f"{percent(1 - alpha)} interval"
        headers = ["cause", "predictor", "hazard ratio", test, interval]
        note = "Cause-specific hazards, for one unit of a covariate or against the first subgroup."
        if max(fitted.estimate.fit.sizes, default=1) > 1 and events.event_of(fitted).coding.names:
            note += (
                " A covariate's ratio is within subgroups, so it is not a treatment's overall "
                "effect: for that, fit n_subgroups=1."
            )
        yield Table("Hazard ratios", headers, rows, "llrrr", note)


def hazard_ratios(fitted: FittedModel, alpha: float) -> Iterator[Table]:
    """Yield the hazard ratios, and the test of the assumption behind them."""
    if fitted.blueprint.event is None:
        return
    yield from ratio_table(fitted, wald(fitted, events.event_params(fitted), alpha), alpha)
    if test := events.independence(fitted):
        note = "Given the subgroups, the model takes the event to be unrelated to the measurements."
        if test[2] < LEVEL:
            note += (
                " That is rejected: risk also follows the differences within subgroups. More "
                "subgroups would then fit better without being real, so the verdicts go by the "
                "measurements alone. Slices of a continuum can still serve predict_survival()."
            )
        row = "Event against the random effects", f"{test[0]:.1f}", test[1], pvalue(test[2])
        yield Table("Score test of independence", ["", "chi2", "df", "p"], [row], "lrrr", note)


@with_fonts
def plot_survival(fitted: FittedModel, partition: int, alpha: float, ax: Any, fig: Any) -> Figure:
    """Draw each subgroup's fitted curve and band, beside its observed steps."""
    from samem.reporting.canvas import LEGEND, label, line_style, literal, panels

    table, event = events.curves(fitted, partition, None, alpha), events.event_of(fitted)
    figure, axes = panels(len(event.causes), ax, fig, share=True)
    steps = "Aalen-Johansen" if event.causes[1:] else "Kaplan-Meier"
    for cause, panel in zip(event.causes, axes, strict=True):
        for g, name in enumerate(fitted.labels[partition]):
            curve, style = (
                table[(table["cause"] == cause) & (table["subgroup"] == name)],
                line_style(g),
            )
            x, fit, lower, upper, seen = (
                curve[["x", "fit", "lower", "upper", "observed"]].to_numpy().T
            )
            panel.fill_between(x, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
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
