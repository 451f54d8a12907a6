"""Classify and predict from the caller's frames."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from samem.design.arrays import Design
from samem.design.course import with_course
from samem.design.dataset import Dataset
from samem.exceptions import DataError, DataWarning, ExtrapolationWarning
from samem.families.cohort import Cohort
from samem.families.effects import TIME
from samem.frames.subjects import match_ids
from samem.inference.estimate import FEW_MEMBERS, Subjects, classify
from samem.inference.prediction import Predicted, Predictor, Quantity, delta_variance, prior_shares
from samem.inference.wald import critical_value
from samem.results.fitted import FittedModel, Known, Labelled
from samem.results.trajectories import categories
from samem.support.display import Displayed, Parts
from samem.support.messages import count, quietly, warn
from samem.support.options import probability
from samem.support.parallel import one_blas_thread

LEVELS = ("subject", "subgroup", "population")
_NUDGE = 1e-4  # standard errors, for the slope of a transform


@dataclass(frozen=True)
class PredictionResults(Displayed):
    """Predictions with their uncertainty, under the names that statsmodels uses.

    Attributes
    ----------
    predicted_mean : ndarray
    se_mean : ndarray
        Standard error of the prediction as an estimate of the mean at its level.
    se_obs : ndarray
        Standard error of the prediction as a forecast of one new observation.
    row_labels : Index

    Under a transform the predictions are still means, and the intervals are symmetric on the
    transformed scale.
    """

    predicted_mean: np.ndarray
    se_mean: np.ndarray
    se_obs: np.ndarray
    row_labels: pd.Index
    _support: tuple[ArrayLike, ArrayLike] = field(default=(-np.inf, np.inf), repr=False)
    _df: float = field(default=np.inf, repr=False)
    #: Under a transform: its inverse, and on its scale the two intervals' centres and errors.
    _bent: tuple[Callable[[np.ndarray], np.ndarray], np.ndarray] | None = field(
        default=None, repr=False
    )

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> np.ndarray:
        """Return confidence intervals, (N, 2), or with ``obs=True`` prediction intervals."""
        plain = [(self.predicted_mean, self.se_mean), (self.predicted_mean, self.se_obs)]
        inverse, intervals = self._bent or (np.asarray, plain)
        centre, se = intervals[1 if obs else 0]
        half = critical_value(probability("alpha", alpha), self._df) * se
        return np.clip(inverse(centre + np.outer([-1, 1], half)), *self._support).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions with both kinds of interval, under the rows' labels."""
        intervals = self.conf_int(False, alpha), self.conf_int(True, alpha)
        limits = [f"{of}_ci_{end}" for of in ("mean", "obs") for end in ("lower", "upper")]
        values = np.column_stack([self.predicted_mean, self.se_mean, *intervals])
        return pd.DataFrame(values, index=self.row_labels, columns=["mean", "mean_se", *limits])

    def _view(self) -> Parts:
        yield from ("Predictions, with 95% intervals", self.summary_frame())


def predict(
    fitted: FittedModel,
    exog: Any,
    level: str,
    history: Any,
    errors: bool,
    named: dict[int, int] | None = None,
    quantity: Quantity = "mean",
) -> PredictionResults:
    """Predict the rows of ``exog``, or the fitted rows; standard errors only if ``errors``.

    ``named`` holds, by partition, a subgroup that every subject is taken to be in.
    """
    asked, estimate, bent = (fitted, exog, level, history, errors, named), fitted.estimate, None
    (mean, se_mean, se_obs, se_fit, lower, upper), labels = _tabulate(*asked, quantity)
    if errors and fitted.family.transform and quantity == "mean":
        with quietly():
            centre, *spreads, without_transform = _tabulate(*asked, "linear")[0][:4]
        # The error of the mean stands for that of the parameters, as it includes the transform's.
        at, nudged = estimate.transformed(mean), estimate.transformed(mean + _NUDGE * se_fit)
        variances = np.square(spreads) - without_transform**2 + ((nudged - at) / _NUDGE) ** 2
        # Doubt about a subject's curve moves its mean off the median, but is in the interval too.
        noise, every = spreads[1] ** 2 - np.square([spreads[0], without_transform])
        at = centre + (at - centre) * noise / np.maximum(every, 1e-300)
        bent = estimate.untransformed, np.stack([[at, centre], np.sqrt(variances.clip(0))], axis=1)
    return PredictionResults(mean, se_mean, se_obs, labels, (lower, upper), fitted.error_df, bent)


def _tabulate(
    fitted: FittedModel,
    exog: Any,
    level: str,
    history: Any,
    errors: bool,
    named: dict[int, int] | None,
    quantity: Quantity,
) -> tuple[np.ndarray, pd.Index]:
    """Return the predictions, their errors and their two limits, (6, N), and the rows' labels.

    The errors are those of the mean, of an observation, and from the parameters alone.
    """
    if named and exog is not None and history is None and not fitted.blueprint.has_subjects(exog):
        level = "population"  # the rows are those of any member
    formulas = fitted.blueprint.membership_formulas
    needs_priors = any(formula and j not in (named or {}) for j, formula in enumerate(formulas))
    dataset = (
        fitted.data if exog is None else _rows_to_predict(fitted, exog, level, errors, needs_priors)
    )
    design, labels = dataset.design, dataset.index
    names, named = fitted.names.responses, named or {}
    estimate, structure = fitted.estimate, fitted.estimate.fit.structure

    def pieces() -> Iterator[Predicted]:
        predictor = Predictor(estimate, design, errors, quantity)
        unknown = np.arange(len(dataset.ids))
        if level != "population":
            for source, known in _sources(fitted, dataset, history):
                where = match_ids(source.ids, dataset.ids[unknown])
                if (found := where >= 0).any():
                    cohort = _cohort(fitted, source, known, where[found], named)
                    # The backfit's labels are part of its fit; anyone else's are in doubt.
                    how = structure if source is fitted.dataset else structure.soft
                    yield from predictor.from_history(
                        cohort, how, unknown[found], level == "subject"
                    )
                unknown = unknown[~found]
            if len(unknown) and needs_priors:
                predictor.design = _with_predictors(fitted, dataset, exog)
        if len(unknown):
            shares = {j: np.eye(structure.sizes[j])[g] for j, g in named.items()}
            yield from predictor.population(unknown, shares)

    covariance = fitted.uncertainty.engine if errors else None
    table, responses = np.full((6, len(names), len(labels)), np.nan), design.responses
    unsupported, averaged = np.zeros(len(fitted.names.terms), dtype=int), [np.zeros(0)]
    with one_blas_thread():
        for part in pieces():
            se = np.full((3, len(part.rows)), np.nan)
            if covariance is not None:
                error = delta_variance(part.gradient, covariance) + (part.drift**2).sum(axis=0)
                # Each level's mean leaves the later of the variances to the observation.
                known = part.variances[: 2 - LEVELS.index(level)].sum(axis=0)
                se = np.sqrt(
                    np.clip([error + known, error + part.variances.sum(axis=0), error], 0, None)
                )
            table[:, responses[part.rows], design.rows[part.rows]] = part.mean, *se, *part.limits
            unsupported += (part.unsupported > 0.5).sum(axis=1)
            if part.draw is None and quantity == "mean":  # no visit told of the random effects
                averaged.append(part.mean)

    _warn_of_tails(fitted, np.concatenate(averaged))
    if exog is None:
        kept = np.unique(design.rows)
        table, labels = table[:, :, kept], labels[kept]
    else:
        _warn_of_thin_support(fitted, unsupported)
    if len(names) > 1:
        labels = pd.concat(dict.fromkeys(names, pd.Series(0, labels)), names=["response"]).index
    return table.reshape(6, -1), labels


def probabilities(
    fitted: FittedModel, exog: Any, level: str, history: Any, named: dict[int, int]
) -> pd.DataFrame:
    """Predict the probability of each category, with a column for each."""
    labels = categories(fitted, "which")
    of_category = partial(predict, fitted, exog, level, history, False, named)
    found = [of_category(0)]
    with quietly():  # the first has given any warning
        found += map(of_category, range(1, len(labels)))
    values = np.column_stack([each.predicted_mean for each in found])
    return pd.DataFrame(values.clip(0), found[0].row_labels, labels)


def by_response(fitted: FittedModel, values: np.ndarray, labels: pd.Index) -> Labelled:
    """Label one response's values as a Series, and several as a frame with a column for each."""
    if len(names := fitted.names.responses) == 1:
        return pd.Series(values, labels)
    values = values.reshape(len(names), -1).T
    return pd.DataFrame(values, labels[: len(values)].droplevel(0), names)


def _rows_to_predict(
    fitted: FittedModel, exog: Any, level: str, errors: bool, priors: bool
) -> Dataset:
    """Read only the columns that this level of prediction needs."""
    columns, group = fitted.estimate.columns, fitted.blueprint.group
    if level != "population" and not fitted.blueprint.has_subjects(exog):
        raise DataError(
            f"A prediction at level={level!r} needs the subject column {group!r}. Add it, or "
            "pass level='population' to predict for no subject in particular."
        )
    noise = columns.family.errors
    serial = level == "subject" and noise.is_serial and noise.time_variable == TIME
    uses_time = any(added.covariate == TIME for added in columns.added)
    dataset = fitted.blueprint.transform(
        exog,
        response=False,
        subjects=level != "population",
        effects=level == "subject" or errors or uses_time or not columns.family.is_linear,
        time=serial or uses_time,
        membership=level == "population" and priors,
    )
    return _with_trials(fitted, dataset, exog) if errors else dataset


def _with_trials(fitted: FittedModel, dataset: Dataset, exog: Any) -> Dataset:
    """Add a binomial's trials where the frame has them; any other row is a single trial."""
    blueprint, design = fitted.blueprint, dataset.design
    if "failures" not in blueprint.spec.codes or not blueprint.has_response(exog):
        return dataset
    with quietly():
        counted = blueprint.transform(exog, response=True, subjects=False, membership=False).design
    trials = np.ones(len(dataset.index))
    trials[counted.rows] = counted.extras["trials"]
    extras = {**design.extras, "trials": trials[design.rows]}
    return replace(dataset, design=replace(design, extras=extras))


def _sources(
    fitted: FittedModel, wanted: Dataset, history: Any
) -> list[tuple[Dataset, Known | None]]:
    """Return where to look for a subject's visits, in order, each with its fixed labels."""
    sources: list[tuple[Dataset, Known | None]] = []
    if history is not None:
        past = read_visits(fitted, history, "history")
        sources.append((past, fitted.labels_given(past.ids)))
        if len(past.ids) and len(wanted.ids) and (match_ids(past.ids, wanted.ids) < 0).all():
            warn(
                "No subject in history is among the rows to predict, so it was not used. Give "
                f"both frames the same ids in {fitted.blueprint.group!r}.",
                DataWarning,
            )
    if fitted.dataset is not None:
        sources.append((fitted.dataset, fitted.known))
    if not sources:
        warn(
            "The fitted subjects' data were removed, so every row gets the population's value. "
            "Pass their visits as history=, or ask for level='population'.",
            DataWarning,
        )
    return sources


def _cohort(
    fitted: FittedModel,
    source: Dataset,
    known: Known | None,
    subjects: np.ndarray,
    named: dict[int, int],
) -> Cohort:
    is_whole = source is fitted.dataset and np.array_equal(subjects, np.arange(len(source.ids)))
    if is_whole and not named:
        return fitted.cohort
    labels = [
        None if given is None else given[subjects] for given in known or [None] * len(fitted.labels)
    ]
    for partition, subgroup in named.items():
        labels[partition] = np.full(len(subjects), subgroup)
    return Cohort(source.design.take(subjects), fitted.estimate.columns, tuple(labels))


def _warn_of_thin_support(fitted: FittedModel, unsupported: np.ndarray) -> None:
    for name, rows in zip(fitted.names.terms, unsupported, strict=True):
        if rows:
            warn(
                f"On {name}, the prediction of {count(rows, 'row')} lies past the follow-up of "
                f"the subject's likely subgroup, or where fewer than {FEW_MEMBERS} of its members "
                "were seen. The curve rests on few visits there, so go by its intervals.",
                ExtrapolationWarning,
            )


def _warn_of_tails(fitted: FittedModel, means: np.ndarray) -> None:
    """Warn of means over the random effects that a transform's inverse carries past the data."""
    if (transform := fitted.family.transform) is None:
        return
    (low, high), slack = transform.ends, 1e-9 * np.ptp(transform.ends)
    if rows := int(((means < low - slack) | (means > high + slack)).sum()):
        warn(
            f"The predicted mean of {count(rows, 'row')} leaves the range of the observed values "
            f"({low:.4g} to {high:.4g}). It rests on the transform where there are no data, so do "
            "not report it. trajectories() gives medians, which do not depend on the tails.",
            ExtrapolationWarning,
        )


def _with_predictors(fitted: FittedModel, dataset: Dataset, exog: Any) -> Design:
    """Add the predictors of subgroup, which only subjects without any visit need."""
    ids, predictors = fitted.blueprint.membership_rows(exog)
    where = match_ids(ids, dataset.ids)
    return replace(
        dataset.design, membership=tuple(x if x is None else x[where] for x in predictors)
    )


def read_visits(fitted: FittedModel, data: Any, name: str) -> Dataset:
    """Read visits with their responses, and report the rows that cannot be used."""
    dataset = fitted.blueprint.transform(data, response=True)
    if len(dataset.dropped):
        gaps = f"rows of {name} have missing values in {', '.join(dataset.missing_by_column)}"
        unused = len(dataset.index) - len(np.unique(dataset.design.rows))
        warn(
            f"{unused} of the {gaps} and were not used. A subject left with no visit there is "
            "treated as if none had been given."
            if unused
            else f"Some {gaps}. They were used for their other responses.",
            DataWarning,
        )
    if (event := fitted.blueprint.event) and event.time_variable is None:
        warn(
            "The model does not know when the visits took place, so it cannot use that these "
            "subjects were still at risk at their last visit. Fit it with time=, naming a column "
            f"in the unit, and from the origin, of {event.exit}.",
            DataWarning,
        )
    fixed = fitted.settings.fixed_correlation
    longest = dataset.design.visits.max(initial=1)
    if fitted.settings.cov_struct == "exchangeable" and 1 + (longest - 1) * (fixed or 0) <= 0:
        raise DataError(
            f"A subject in {name} has {longest} visits, too many for an exchangeable correlation "
            f"of {fixed}. Pass fewer visits, or refit with a correlation nearer zero."
        )
    return with_course(fitted.blueprint, dataset) if len(dataset.ids) else dataset


def classify_frame(fitted: FittedModel, data: Any) -> tuple[Subjects, pd.Index]:
    """Classify every subject in a frame; one with no usable visit gets its prior probabilities."""
    blueprint, estimate = fitted.blueprint, fitted.estimate
    ids, predictors = blueprint.membership_rows(data)
    posteriors = [prior_shares(estimate, j, x, len(ids)).T for j, x in enumerate(predictors)]
    assigned = [np.nan_to_num(posterior).argmax(axis=1) for posterior in posteriors]
    effects = np.zeros((len(ids), estimate.columns.n_effects))
    if blueprint.has_visits(data):
        dataset = read_visits(fitted, data, "data")
        if len(dataset.ids):
            with one_blas_thread():
                seen = classify(Cohort(dataset.design, estimate.columns), estimate.fit)
            where = match_ids(ids, dataset.ids)
            for whole, part in zip(
                (*posteriors, *assigned, effects),
                (*seen.posteriors, *seen.assigned, seen.effects),
                strict=True,
            ):
                whole[where] = part
    return Subjects(tuple(posteriors), tuple(assigned), effects), ids
