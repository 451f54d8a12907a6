"""The event's results, as frames."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like
from scipy.special import expit, logit

from samem.design.arrays import Design
from samem.design.auxiliary import read_outcomes
from samem.design.course import association_names, with_course
from samem.design.dataset import Dataset
from samem.design.events import CAUSE, COVARIATES, ENTRY, EXIT, EventSpec
from samem.design.knots import frequencies, quantiles
from samem.exceptions import (
    DataError,
    DataWarning,
    ExtrapolationWarning,
    OptionError,
    SubgroupWarning,
)
from samem.families.cohort import Cohort
from samem.formula.environment import Namespace
from samem.formula.events import split_event
from samem.formula.variables import evaluate_all
from samem.frames.frame import Frame
from samem.frames.panel import select_rows
from samem.frames.scales import Scale
from samem.frames.subjects import match_ids
from samem.frames.text import spelling
from samem.inference import survival
from samem.inference.curves import GRID
from samem.inference.incidence import AalenJohansen, accuracy
from samem.inference.standardisation import Given, checked_given
from samem.inference.wald import critical_value, wald_table
from samem.mixture.structure import Parameters
from samem.results.fitted import FittedModel
from samem.results.predictions import read_visits
from samem.support.messages import Notes, count, listing, warn
from samem.support.parallel import one_blas_thread

_FIRST_ENTRIES = 0.1  # with late entry, curves begin once this share of the subjects has entered
_SHORTEST = 1e-300  # of a horizon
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
        against_first = [part[:, 1:] - part[:, :1] for part in by_partition]
        return np.hstack([*against_first, covariates]).ravel()

    names += [*event.coding.names, *association_names(fitted.blueprint)]
    keys = [(cause, name) for cause in event.causes for name in names]
    coefficients, errors = ratios(parameters), fitted.uncertainty.of(ratios, parameters)
    table = pd.DataFrame(keys, columns=columns[:2]).assign(coef=coefficients, se=errors)
    return table.assign(pvalue=wald_table(coefficients, errors, fitted.error_df)["pvalue"])


def independence(fitted: FittedModel) -> tuple[float, int, float] | None:
    """Return the score test of conditional independence, which outlasts the data."""
    if fitted.found.independence is None and fitted.blueprint.event and fitted.dataset:
        fitted.found.independence = survival.independence_test(fitted.cohort, fitted.estimate.fit)
    return fitted.found.independence


def curves(
    fitted: FittedModel,
    partition: int | None,
    at: ArrayLike | None,
    alpha: float,
    given: Given | None = None,
) -> pd.DataFrame:
    """Tabulate each subgroup's survival, or with several causes their cumulative incidences.

    Without a partition, the whole cohort is one subgroup.
    """
    event, design, fit = event_of(fitted), fitted.data.design, fitted.estimate.fit
    events, dataset = np.asarray(design.events), _with_given(fitted, given)
    labels, first = pd.Index([1]), 0
    assigned, posterior = np.zeros(len(events)), np.ones((len(events), 1))
    if partition is not None:
        labels, first = fitted.labels[partition], fitted.estimate.slots.partitions[partition].start
        assigned = fitted.subjects.assigned[partition]
        posterior = fitted.subjects.posteriors[partition]

    def course(subjects: np.ndarray, times: np.ndarray) -> Design:
        grid = np.tile(times, (len(subjects), 1))
        return with_course(fitted.blueprint, dataset.take(subjects), grid).design

    repeats = None if design.weights is None else frequencies(design.weights)
    origin = float(quantiles(events[:, ENTRY], repeats, np.array([_FIRST_ENTRIES]))[0])
    asked = None if at is None else _times(_in_days(at, event, "at"), origin, events[:, EXIT].max())
    causes, pieces = event.causes, []
    weights = (assigned >= 0) * (1.0 if design.weights is None else design.weights)
    for g, label in enumerate(labels):
        end = events[assigned == g, EXIT].max(initial=origin)
        # A band depends on its neighbours, so it is found on the whole grid whatever is asked.
        grid = np.linspace(origin, end, GRID)
        x = grid if asked is None else np.union1d(grid, asked)
        wanted = np.searchsorted(x, grid if asked is None else asked)
        incidence = survival.Incidence(
            fitted.cohort, fit, first + g, origin, x, dataset.design, course
        )
        values = incidence(fit.parameters)
        se = fitted.uncertainty.of(partial(incidence, is_rough=True), fit.parameters)
        se = np.sqrt(se**2 + incidence.sampling_variance(fit.parameters))
        members = weights * posterior[:, g] * (events[:, EXIT] > origin)
        seen = AalenJohansen(events, members, len(causes))(x)
        seen[:, (x > end) | (dataset is not fitted.data)] = np.nan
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


def _with_given(fitted: FittedModel, given: Given | None) -> Dataset:
    """Return the fitted subjects with some of the columns that their hazard uses set."""
    blueprint, event, dataset = fitted.blueprint, event_of(fitted), fitted.data
    followed = (blueprint.parts[k].mean_columns for _, k in event.associations)
    own = [name for code in event.coding.codes for name in blueprint.columns_of(code)]
    moving = tuple(filter(None, [event.time_variable]))
    columns = [name for name in dict.fromkeys(chain(own, *followed)) if name not in moving]
    if not (given := checked_given(given, columns, moving, "survival", "hazard")):
        return dataset
    if any(pd.isna(value) for value in given.values()):
        raise DataError("given= holds a missing value. Give each column a value, or leave it out.")
    frame, events = dataset.frame.assign(**given), np.array(dataset.design.events)
    first = Frame(frame.iloc[dataset.design.starts[:-1]])
    rows = select_rows(first, tuple(dict.fromkeys(own)), Notes(), group=()).rows
    values = evaluate_all({code: blueprint.variables[code] for code in event.coding.codes}, rows)
    events[:, COVARIATES] = event.coding.matrix(values, len(events))
    return replace(dataset, frame=frame, design=replace(dataset.design, events=events))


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


def _length(value: Any, event: EventSpec, option: str, least: float) -> float:
    """Return a time that is at least ``least``, in the event's unit."""
    value = _in_days(value, event, option)
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) < np.inf:
        what = "a positive length of time" if least else "a time of 0 or more"
        raise OptionError(f"{option} must be {what}, not {value!r}.")
    return float(value)


def risks(fitted: FittedModel, history: Any, horizon: Any, landmark: Any = None) -> pd.DataFrame:
    """Tabulate each subject's risk of each cause within each horizon of its last visit.

    With a ``landmark``, the horizons start there, and later visits are left out.
    """
    event, blueprint, is_list = event_of(fitted), fitted.blueprint, is_list_like(horizon)
    asked = list(horizon) if is_list and len(horizon) else [horizon]
    horizons = [_length(length, event, "horizon", _SHORTEST) for length in asked]
    if event.time_variable is None:
        raise OptionError(
            "The model does not know when the visits took place. Fit it with time=, naming a "
            f"column in the unit, and from the origin, of {event.exit}."
        )
    if max(fitted.estimate.fit.sizes, default=1) == 1 and not event.associations:
        warn(
            "The model has no subgroups and no value() in its event, so these risks take nothing "
            "from the measurements. To use those, add value(), or predict from subgroups.",
            SubgroupWarning,
        )
    ids = blueprint.membership_rows(history)[0]
    if landmark is not None:
        landmark, frame = _length(landmark, event, "landmark", 0.0), Frame(history)
        rows = select_rows(frame, (event.time_variable,), Notes(quiet=True), group=()).rows
        is_kept = np.ones(len(frame), dtype=bool)
        is_kept[rows.positions] = event.visit_times(rows) <= landmark
        history = frame.data[is_kept]
    dataset = read_visits(fitted, history, "history")
    if not len(dataset.ids):
        by = " by the landmark" * (landmark is not None)
        raise DataError(f"history has no complete visit{by}. Give each subject at least one.")
    events = np.asarray(dataset.design.events)
    start = events[:, EXIT] if landmark is None else np.maximum(events[:, ENTRY], landmark)

    def ending(exits: np.ndarray) -> Design:
        moved = np.column_stack([events[:, ENTRY], exits, events[:, CAUSE:]])
        design = replace(dataset.design, events=moved)
        return with_course(blueprint, replace(dataset, design=design)).design

    with one_blas_thread():
        cohort = Cohort(dataset.design, fitted.estimate.columns, fitted.labels_given(dataset.ids))
        found = [
            survival.risks_within(cohort, fitted.estimate.fit, start, h, ending) for h in horizons
        ]
    end = fitted.tally.last_exit
    if late := int((start + max(horizons) > end).sum()):
        warn(
            f"The horizon of {count(late, 'subject')} ends after the fitted follow-up ({end:g}). "
            "The hazard is continued there, so treat those risks with care.",
            ExtrapolationWarning,
        )
    causes = pd.Index(event.causes, name="cause")
    columns = pd.MultiIndex.from_product([asked, causes], names=["horizon", "cause"])
    table = pd.DataFrame(np.vstack(found).T, dataset.ids, columns if is_list else causes)
    return table.reindex(ids)


def scores(
    fitted: FittedModel, data: Any, landmark: Any, horizon: Any, env: Namespace
) -> pd.DataFrame:
    """Tabulate how well the `risks` at a landmark foretell the events in ``data``."""
    event, blueprint, frame = event_of(fitted), fitted.blueprint, Frame(data)
    start = _length(landmark, event, "landmark", 0.0)
    end = start + _length(horizon, event, "horizon", _SHORTEST)
    weights = blueprint.weights if blueprint.weights and frame.find(blueprint.weights) else None
    seen = read_outcomes(split_event(event.formula)[0], blueprint, frame, env, weights)
    known, events = [*map(spelling, event.causes)], seen.events.copy()
    if unknown := [cause for cause in seen.causes if spelling(cause) not in known]:
        raise DataError(
            f"data has the cause {listing(unknown)}, and the fit has {listing(event.causes)}."
        )
    codes = np.array([0, *(1 + known.index(spelling(cause)) for cause in seen.causes)])
    events[:, CAUSE] = codes[events[:, CAUSE].astype(int)]
    is_used = (events[:, ENTRY] <= start) & (start < events[:, EXIT])
    if events[is_used, EXIT].max(initial=-np.inf) < end:
        raise DataError(
            f"Nobody in data who is at risk at {start:g} is followed until {end:g}. Choose an "
            "earlier landmark or a shorter horizon."
        )
    predicted = risks(fitted, data, horizon, landmark)
    predicted = predicted.to_numpy()[match_ids(predicted.index, seen.ids)]
    if lost := int((is_used & np.isnan(predicted[:, 0])).sum()):
        warn(
            f"{count(lost, 'subject')} at risk had no visit by the landmark to be scored on.",
            DataWarning,
        )
    is_used &= ~np.isnan(predicted[:, 0])
    counts = np.ones(len(events)) if seen.weights is None else seen.weights
    brier, auc = accuracy(events[is_used], counts[is_used], predicted[is_used].T, end)
    figures = {"brier": brier, "auc": auc, "n_at_risk": int(is_used.sum())}
    return pd.DataFrame(figures, pd.Index(event.causes, name="cause"))
