"""The event in the summary."""

from __future__ import annotations

import math
from collections.abc import Iterator

import pandas as pd

from samem.design.course import association_names
from samem.formula.transforms import inverse_of
from samem.reporting.blocks import Table
from samem.reporting.markup import interval, joined, number, percent, pvalue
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


def association_sentences(fitted: FittedModel, alpha: float) -> Iterator[str]:
    """Give the hazard ratio of each value() and slope() in words."""
    if (event := fitted.blueprint.event) is None or not event.associations:
        return
    label, table = fitted.names.label, events.event_params(fitted)
    within = ", within a subgroup" * (max(fitted.estimate.fit.sizes, default=1) > 1)
    for k, (kind, position) in enumerate(event.associations, -len(event.associations)):
        rows = table.groupby("cause", sort=False).nth(k)
        response = fitted.names.responses[position]
        step = f"Each unit more of a subject's current {kind} of {label(response)}"
        step += ", on its transformed scale," * bool(fitted.settings.transform)
        inverse = None if fitted.settings.transform else inverse_of(response)
        if kind == "value" and inverse and inverse.function == "log" and not inverse.shift:
            step = f"Each doubling of a subject's current {label(inverse.name)}"
            rows = rows.assign(coef=rows["coef"] * math.log(2), se=rows["se"] * math.log(2))
        figures = [
            f"of {row.cause if isinstance(row.cause, str) else f'cause {row.cause}'} "
            * bool(event.causes[1:])
            + f"by {number(row.ratio, digit := min(row.upper - row.lower, row.lower))} "
            f"({percent(1 - alpha)} CI {interval(row.lower, row.upper, digit)})"
            for row in ratios(fitted, rows, alpha).itertuples()
        ]
        yield f"{step} multiplied the hazard {joined(figures)}{within}."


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
                "measurements alone."
            )
            note += _remedy(fitted)
        row = "Event against the random effects", f"{test[0]:.1f}", test[1], pvalue(test[2])
        yield Table("Score test of independence", ["", "chi2", "df", "p"], [row], "lrrr", note)


def _remedy(fitted: FittedModel) -> str:
    """Advise value(), unless the family cannot have it or the model to report has weighed it."""
    strict = fitted if fitted.settings.criterion == "strict" else fitted.found.recommended
    if (strict or fitted).family.refusal:
        return ""
    if strict is None:
        return " To allow for it, add value() to the event."
    if added := joined(association_names(strict.blueprint)):
        return f" res.recommended allows for it, with {added} in the event."
    return " The model to report has no value(): it could not be fitted, or did not lower BIC."
