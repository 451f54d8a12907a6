"""The event in the summary."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from samem.reporting.blocks import Table
from samem.reporting.markup import pvalue
from samem.reporting.wald import tabulate
from samem.results import events
from samem.results.fitted import FittedModel
from samem.results.hypotheses import is_event_dependent
from samem.results.tables import ratios
from samem.support.messages import count


def describe_event(fitted: FittedModel) -> Iterator[tuple[str, str]]:
    """Yield the overview's rows on the event, with its counts under the caller's labels."""
    if event := fitted.blueprint.event:
        tally = fitted.tally
        counts = zip(event.causes, tally.n_events, strict=True)
        seen = [f"{count(n, 'event')} ({cause})" for cause, n in counts]
        labels = f" ({', '.join(map(str, event.censored))})" * bool(event.censored)
        yield "Event", f"{event.formula}; {event.hazard} baseline"
        censored = tally.n_subjects - sum(tally.n_events)
        yield "Status", f"{', '.join(seen)}, {censored:,} censored{labels}"


def ratio_table(fitted: FittedModel, table: pd.DataFrame, alpha: float) -> Iterator[Table]:
    """Lay out some hazard ratios, if there are any."""
    if len(table):
        columns = ["cause", "predictor", "ratio", "pvalue", "interval"]
        note = "Cause-specific hazards, for one unit of a covariate or against the first subgroup."
        if max(fitted.estimate.fit.sizes, default=1) > 1 and events.event_of(fitted).coding.names:
            note += (
                " A covariate's ratio is within subgroups, so it is not a treatment's overall "
                "effect: for that, fit n_subgroups=1."
            )
        yield tabulate("Hazard ratios", table, columns, note, alpha, ratio="hazard ratio")


def hazard_ratios(fitted: FittedModel, alpha: float) -> Iterator[Table]:
    """Yield the hazard ratios, and the test of the assumption behind them."""
    if fitted.blueprint.event is None:
        return
    yield from ratio_table(fitted, ratios(fitted, events.event_params(fitted), alpha), alpha)
    if test := events.independence(fitted):
        note = "Given the subgroups, the model takes the event to be unrelated to the measurements."
        if is_event_dependent(fitted):
            note += (
                " That is rejected: risk also follows the differences within subgroups. More "
                "subgroups would then fit better without being real, so the verdicts go by the "
                "measurements alone. Slices of a continuum can still serve predict_survival()."
            )
        row = "Event against the random effects", f"{test[0]:.1f}", test[1], pvalue(test[2])
        yield Table("Score test of independence", ["", "chi2", "df", "p"], [row], "lrrr", note)
