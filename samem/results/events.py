"""The event's results, as frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from samem.design.events import ENTRY, EXIT, EventSpec
from samem.design.knots import frequencies, quantiles
from samem.exceptions import DataError, ExtrapolationWarning, OptionError, SubgroupWarning
from samem.families.cohort import Cohort
from samem.frames.scales import Scale
from samem.inference import survival
from samem.inference.curves import GRID
from samem.inference.wald import critical_value, wald_table
from samem.mixture.structure import Parameters
from samem.results.fitted import FittedModel
from samem.results.predictions import read_visits
from samem.support.messages import count, warn
from samem.support.parallel import one_blas_thread

_FIRST_ENTRIES = 0.1  # with late entry, curves begin once this share of the subjects has entered
_WIDEST = 10.0  # of a band, in log odds


def event_of(fitted: FittedModel) -> EventSpec:
    """Return the event, for what cannot do without one."""
    if fitted.blueprint.event is None:
        raise OptionError(
            "The model has no event. Pass one to from_formula(), as in "
            "event='Surv(followup, status) ~ age'."
        )
    return fitted.blueprint.event


def event_params(fitted: FittedModel) -> pd.DataFrame:
    """Tabulate the log hazard ratios: each subgroup's against the first, then the covariates'."""
    columns, event = ["cause", "predictor", "coef", "se", "pvalue"], fitted.blueprint.event
    if event is None:
        return pd.DataFrame(columns=columns)
    hazard: Any = fitted.estimate.columns.hazard
    shared, parameters = hazard.start.shape[1], fitted.estimate.fit.parameters
    names = [
        f"{name}[{label}]"
        for name, labels in zip(fitted.names.partitions, fitted.labels, strict=True)
        for label in labels[1:]
    ]

    def ratios(at: Parameters) -> np.ndarray:
        values = hazard.coefficients(at)
        by_partition = (values[:, shared:][:, span] for span in fitted.estimate.slots.partitions)
        covariates = values[:, len(hazard.knots) : shared] / hazard.spreads
        return np.hstack(
            [*(part[:, 1:] - part[:, :1] for part in by_partition), covariates]
        ).ravel()

    keys = [(cause, name) for cause in event.causes for name in (*names, *event.coding.names)]
    coefficients, errors = ratios(parameters), fitted.uncertainty.of(ratios, parameters)
    table = pd.DataFrame(keys, columns=columns[:2]).assign(coef=coefficients, se=errors)
    return table.assign(pvalue=wald_table(coefficients, errors, fitted.error_df)["pvalue"])


def independence(fitted: FittedModel) -> tuple[float, int, float] | None:
    """Return the score test of conditional independence, which outlasts the data."""
    if fitted.found.independence is None and fitted.blueprint.event and fitted.dataset:
        found = survival.independence_test(fitted.cohort, fitted.estimate.fit)
        fitted.found.independence = found and found[:]
    return fitted.found.independence


def curves(fitted: FittedModel, partition: int, at: ArrayLike | None, alpha: float) -> pd.DataFrame:
    """Tabulate each subgroup's survival, or with several causes their cumulative incidences."""
    event, design, fit = event_of(fitted), fitted.data.design, fitted.estimate.fit
    events, assigned = np.asarray(design.events), fitted.subjects.assigned[partition]
    repeats = None if design.weights is None else frequencies(design.weights)
    origin = float(quantiles(events[:, ENTRY], repeats, np.array([_FIRST_ENTRIES]))[0])
    given = None if at is None else _times(_in_days(at, event, "at"), origin, events[:, EXIT].max())
    causes, pieces = event.causes, []
    weights = (assigned >= 0) * (1.0 if design.weights is None else design.weights)
    for g, label in enumerate(fitted.labels[partition]):
        end = events[assigned == g, EXIT].max(initial=origin)
        # A band depends on its neighbours, so it is found on the whole grid whatever is asked.
        grid = np.linspace(origin, end, GRID)
        x = grid if given is None else np.union1d(grid, given)
        wanted = np.searchsorted(x, grid if given is None else given)
        incidence = survival.Incidence(fitted.cohort, fit, partition, g, origin, x)
        values, se = incidence(fit.parameters), fitted.uncertainty.of(incidence, fit.parameters)
        se = np.sqrt(se**2 + incidence.sampling_variance(fit.parameters))
        members = weights * fitted.subjects.posteriors[partition][:, g]
        seen = survival.observed_incidence(
            events, members * (events[:, EXIT] > origin), len(causes), x
        )
        seen[:, x > end] = np.nan
        inside = values.clip(1e-12, 1 - 1e-12)
        critical = critical_value(alpha, fitted.error_df)
        half = np.minimum(critical * se / (inside * (1 - inside)), _WIDEST)
        # Incidence never falls, so a lower limit holds later too, and an upper one earlier.
        lower = np.maximum.accumulate(expit(logit(inside) - half), axis=1)
        upper = np.minimum.accumulate(expit(logit(inside) + half)[:, ::-1], axis=1)[:, ::-1]
        if len(causes) == 1:
            values, seen, lower, upper = 1 - values, 1 - seen, 1 - upper, 1 - lower
        for k, cause in enumerate(causes):
            figures = {"fit": values[k], "se": se[k], "lower": lower[k], "upper": upper[k]}
            where = {"subgroup": label, "cause": cause, "x": x}
            pieces.append(pd.DataFrame(where | figures | {"observed": seen[k]}).iloc[wanted])
    table = pd.concat(pieces, ignore_index=True)
    table.attrs["quantity"] = "survival" if len(causes) == 1 else "cumulative incidence"
    table.attrs["since"] = origin
    return table


def _in_days(times: ArrayLike, event: EventSpec, option: str) -> ArrayLike:
    """Convert durations to days, if that is the event's unit. Leave anything else as it is."""
    try:
        given = pd.Series(times if np.ndim(times) else [times]).infer_objects()
    except (TypeError, ValueError):
        return times
    if (scale := Scale.of(given)).kind == "numbers":
        return times
    if scale.kind == "dates" or not event.in_days:
        raise OptionError(
            f"{option}= holds {scale.kind}. Give numbers in the unit of {event.exit}."
        )
    days = scale.to_numbers(given, option)
    return days if np.ndim(times) else days[0]


def _times(at: ArrayLike, origin: float, end: float) -> np.ndarray:
    try:
        times = np.atleast_1d(np.asarray(at, dtype=float)).ravel()
    except (TypeError, ValueError):
        times = np.zeros(0)
    if not (times.size and np.isfinite(times).all() and times.min() >= origin):
        raise OptionError(f"at= must hold times of {origin:g} or more, on the event's scale.")
    if times.max() > end:
        warn(f"at= goes beyond the follow-up, which ends at {end:g}.", ExtrapolationWarning)
    return times


def risks(fitted: FittedModel, history: Any, horizon: ArrayLike) -> pd.DataFrame:
    """Tabulate each subject's risk of each cause within ``horizon`` of its last visit."""
    event = event_of(fitted)
    horizon = _in_days(horizon, event, "horizon")
    if (
        isinstance(horizon, bool)
        or not isinstance(horizon, int | float | np.number)
        or not 0 < horizon < np.inf
    ):
        raise OptionError(f"horizon must be a positive length of time, not {horizon!r}.")
    if event.time_variable is None:
        raise OptionError(
            "The model does not know when the visits took place. Fit it with time=, naming a "
            f"column in the unit, and from the origin, of {event.exit}."
        )
    if max(fitted.estimate.fit.sizes, default=1) == 1:
        warn(
            "The model has no subgroups, so these risks take nothing from the measurements. To "
            "use those, predict from a fit with subgroups, even if they only grade a continuum.",
            SubgroupWarning,
        )
    dataset = read_visits(fitted, history, "history")
    ids = fitted.blueprint.membership_rows(history)[0]
    if not len(dataset.ids):
        raise DataError("history has no complete visit. Give each subject at least one.")
    with one_blas_thread():
        cohort = Cohort(dataset.design, fitted.estimate.columns, fitted.labels_given(dataset.ids))
        found = survival.risks_within(cohort, fitted.estimate.fit, float(horizon))
    end = fitted.tally.last_exit
    if late := int((np.asarray(dataset.design.events)[:, EXIT] + horizon > end).sum()):
        warn(
            f"The horizon of {count(late, 'subject')} ends after the fitted follow-up ({end:g}). "
            "The hazard is continued there, so treat those risks with care.",
            ExtrapolationWarning,
        )
    return pd.DataFrame(found.T, dataset.ids, pd.Index(event.causes, name="cause")).reindex(ids)
