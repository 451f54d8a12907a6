"""Fits to multiply imputed frames, combined by Rubin's rules."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from samem.exceptions import DataError, OptionError, SAMEMWarning, SubgroupWarning
from samem.frames.subjects import match_ids
from samem.inference.curves import GRID
from samem.inference.wald import wald_table
from samem.interface.results import SAMEMResults, SAMEMResultsWrapper
from samem.results import curves, tables
from samem.results.events import event_params
from samem.results.fitted import FittedModel
from samem.results.relabelling import matching, relabelled
from samem.support import options
from samem.support.messages import quietly, warn

_SAME_SUBGROUPS = 0.7  # fits that label fewer subjects alike have found different subgroups


def pool(fits: Iterable[Any]) -> PooledResults:
    """Combine fits of one model to several imputations of one cohort.

    Each fit's subgroups are matched with the first's, whose labels they take.

    Parameters
    ----------
    fits : sequence of SAMEMResults
        Two or more, with the same numbers of subgroups. Fits whose coefficients mean different
        things are refused. Any other difference, such as in the random effects, gets a warning.

    Returns
    -------
    PooledResults

    Examples
    --------
    >>> frames = [data.assign(age=data["age"] + data["id"] % k) for k in (2, 3)]
    >>> fits = [samem.from_formula(formula, frame).fit(n_subgroups=2) for frame in frames]
    >>> samem.pool(fits).n_imputations
    2
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(given) < 2 or not all(isinstance(f, SAMEMResults | SAMEMResultsWrapper) for f in given):
        raise OptionError("pool() needs a list of two or more fits, one for each imputed frame.")
    first, *others = (fit._fitted for fit in given)
    _check_alike([first, *others])
    sizes = {fitted.estimate.fit.sizes for fitted in (first, *others)}
    if len(sizes) > 1:
        found = [fitted.estimate.fit.sizes for fitted in (first, *others)]
        usual = dict(zip(first.names.partitions, max(found, key=found.count), strict=True))
        raise OptionError(
            "The fits disagree on the numbers of subgroups "
            f"({', '.join(map(str, sorted(sizes)))}), so they cannot be pooled. Fit each with the "
            f"same, as in fit(n_subgroups={usual})."
        )
    if difference := _difference([first, *others], _assumptions):
        warn(
            f"{difference} Rubin's rules take one model for every frame, so write the same "
            "formula and options for each.",
            SAMEMWarning,
        )
    return PooledResults([first, *(_aligned(other, first) for other in others)])


def _meaning(fitted: FittedModel) -> dict[str, object]:
    """Return all that decides what a fit's coefficients mean."""
    blueprint, event = fitted.blueprint, fitted.blueprint.event
    variables = blueprint.variables | blueprint.quantities
    return {
        "response": blueprint.response,
        "family": (fitted.settings.family, fitted.settings.link),
        "offset, exposure, trials or limits": blueprint.spec.codes,
        "categories of the response": blueprint.spec.values,
        "linear terms": fitted.linear_names,
        "smooth terms": [(term.name, term.by_names) for term in blueprint.smooths],
        "partitions": blueprint.partition_of,
        "predictors of subgroup": blueprint.membership_names,
        "event": event and (_squeezed(event.formula), event.causes),
        "covariates of the event": event and event.coding.names,
        **{f"levels of {code}": v.levels for code, v in variables.items() if v.levels},
        **{
            f"value of {name}": repr(value)
            for variable in variables.values()
            for name, value in variable.expression.constants.items()
        },
    }


def _assumptions(fitted: FittedModel) -> dict[str, object]:
    """Return the rest of a fit's model, as fitted, which leaves the coefficients' meaning."""
    blueprint, columns, fit = fitted.blueprint, fitted.estimate.columns, fitted.estimate.fit
    _, dep_params, given = fitted.settings.of_model
    return given | {
        "random effects": (fitted.names.effects, [rank for _, rank in columns.effect_blocks]),
        "cov_struct": columns.family.errors.name,
        "dep_params": dep_params,
        "nugget": columns.family.errors.has_nugget,
        "tails": "t" if fit.structure.heavy_tails else "normal",
        "variances": dict(fit.structure.variances),
        "distribution": fitted.family.name,
        "splines": [(t.expansion.width, t.basis.degree, t.penalty) for t in blueprint.smooths],
        "shape_only": [term.shape_only for term in blueprint.smooths],
        "time": blueprint.time,
        "weights": blueprint.weights,
        "cluster": blueprint.cluster,
        "hazard": blueprint.event and blueprint.event.hazard,
        "method": fitted.settings.method,
        "fixed memberships": fitted.settings.fixed_labels,
    }


def _squeezed(code: str) -> str:
    return "".join(code.split()).replace('"', "'")


def _difference(
    fits: list[FittedModel], describe: Callable[[FittedModel], dict[str, object]]
) -> str:
    """Say where a fit first departs from the first fit; nothing if none does."""
    first, *others = map(describe, fits)
    for number, other in enumerate(others, 2):
        for name in first | other:
            if first.get(name) != other.get(name):
                return (
                    f"Fits 1 and {number} differ in the {name}: {first.get(name) or None!r} "
                    f"against {other.get(name) or None!r}."
                )
    return ""


def _check_alike(fits: list[FittedModel]) -> None:
    if difference := _difference(fits, _meaning):
        raise OptionError(
            f"The fits have different terms, levels or families, so they cannot be pooled. "
            f"{difference} Fit one model to every frame, with the same levels in the same order."
        )
    ids = fits[0].data.ids
    for other in fits[1:]:
        if len(ids) != len(other.data.ids) or (match_ids(other.data.ids, ids) < 0).any():
            raise DataError("The fits are of different subjects. Pool imputations of one cohort.")


def _posterior(fitted: FittedModel, partition: int, ids: pd.Index) -> np.ndarray:
    return fitted.subjects.posteriors[partition][match_ids(fitted.data.ids, ids)]


def _aligned(fitted: FittedModel, first: FittedModel) -> FittedModel:
    for j, labels in enumerate(first.labels):
        order, agreement = matching(
            first.subjects.posteriors[j], _posterior(fitted, j, first.data.ids)
        )
        if agreement < _SAME_SUBGROUPS:
            warn(
                f"Two fits give only {agreement:.0%} of the subjects the same subgroup on "
                f"{first.names.partitions[j]}, so they may not be the same subgroups. Read their "
                "evidence.",
                SubgroupWarning,
            )
        fitted = relabelled(fitted, j, order, labels)
    return fitted


def _rubin(values: Any, errors: Any, df_complete: float, alpha: float = 0.05) -> pd.DataFrame:
    """Pool (fits, k) estimates, with Barnard and Rubin's degrees of freedom for a finite sample."""
    values, count = np.asarray(values, dtype=float), len(values)
    between = (1 + 1 / count) * values.var(axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    missing = np.divide(between, total, out=np.zeros_like(total), where=total > 0)
    observed = (df_complete + 1) / (df_complete + 3) * df_complete * (1 - missing)
    df = 1 / (missing**2 / (count - 1) + 1 / np.maximum(observed, 1.0))
    return wald_table(values.mean(axis=0), np.sqrt(total), df, alpha).assign(missing=missing)


class PooledResults:
    """What `samem.pool` returns.

    Attributes
    ----------
    params, bse, pvalues : Series
        As for one fit. A term whose knots differ between the fits, because its covariate was
        imputed, has no coefficients here; `curves` pools it point by point.
    frac_miss_info : Series
        The share of each coefficient's variance that comes from the imputation.
    n_imputations : int
    """

    def __init__(self, fits: list[FittedModel]) -> None:
        self._outcomes, self._first, self.n_imputations = fits, fits[0], len(fits)
        first = self._first
        self._df = min(first.tally.n_subjects - 1.0, first.error_df)
        names = first.names.params[first.shown]
        for j, term in enumerate(first.blueprint.smooths):
            if any(other.blueprint.smooths[j].expansion != term.expansion for other in fits):
                names = [n for n in names if n not in first.names.params[first.estimate.span(j)]]
        values = [pd.Series(o.estimate.params, o.names.params)[names] for o in fits]
        errors = [pd.Series(np.sqrt(np.diag(o.cov_params)), o.names.params)[names] for o in fits]
        self._table = _rubin(values, errors, self._df).set_axis(names)
        self.params, self.bse, self.pvalues, self.frac_miss_info = (
            self._table[column].rename(None) for column in ("coef", "se", "pvalue", "missing")
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients' confidence intervals, from the t distribution."""
        return self._coefficients(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def _coefficients(self, alpha: float) -> pd.DataFrame:
        known, alpha = self._table, options.probability("alpha", alpha)
        return known.assign(
            **wald_table(known["coef"], known["se"], known["df"], alpha).set_axis(known.index)
        )

    def curves(self, term: str | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return each subgroup's pooled curve, as `SAMEMResults.curves` does."""
        first, position, pieces = self._first, self._first.names.term(term), []
        smooth, ranges = (
            first.blueprint.smooths[position],
            np.array([o.estimate.ranges[position] for o in self._outcomes]),
        )
        shown, alpha = curves.curves(first, position, at), options.probability("alpha", alpha)
        for g, label in enumerate(first.names.labels_of(position)):
            low, high = np.median(ranges[:, g], axis=0)
            x = smooth.from_numbers(np.linspace(low, high, GRID)) if at is None else at
            if smooth.kind == "varying":
                x = at
            elif smooth.across and at is None:
                x = shown.loc[shown["subgroup"] == label, ["x", "z"]]
            with quietly():
                each = [curves.curves(fitted, position, x) for fitted in self._outcomes]
            each = [table[table["subgroup"] == label].reset_index(drop=True) for table in each]
            pooled = _rubin([t["fit"] for t in each], [t["se"] for t in each], self._df, alpha)
            pieces.append(each[0].assign(fit=pooled["coef"], **pooled[["se", "lower", "upper"]]))
        return pd.concat(pieces, ignore_index=True)

    @property
    def membership_params(self) -> pd.DataFrame:
        """The pooled log odds of each subgroup against the first."""
        return self._pooled([tables.membership_params(fitted) for fitted in self._outcomes])

    @property
    def event_params(self) -> pd.DataFrame:
        """The pooled log hazard ratios."""
        return self._pooled([event_params(fitted) for fitted in self._outcomes])

    def _pooled(self, each: list[pd.DataFrame], alpha: float | None = None) -> pd.DataFrame:
        pooled = _rubin(
            [t["coef"] for t in each],
            [t["se"].astype(float) for t in each],
            self._df,
            alpha or 0.05,
        )
        return each[0].assign(**(pooled if alpha else pooled[["coef", "se", "pvalue"]]))

    def posterior(self, term: str | None = None) -> pd.DataFrame:
        """Return each subject's probabilities, averaged over the fits."""
        first, partition = self._first, self._first.names.partition(term)
        average = np.mean(
            [_posterior(o, partition, first.data.ids) for o in self._outcomes], axis=0
        )
        return tables.posterior(first, partition, average, first.data.ids)

    @property
    def memberships(self) -> pd.DataFrame:
        """Each subject's likeliest subgroup on each term, by those probabilities."""
        first = self._first
        labels = tables.memberships(first, first.subjects, first.data.ids)
        pooled = {name: self.posterior(name).idxmax(axis=1) for name in first.names.partitions}
        return pd.DataFrame(pooled, index=labels.index).astype(labels.dtypes).where(labels.notna())

    def summary(self, alpha: float = 0.05) -> Any:
        """Summarise the pooled coefficients and subgroups."""
        from samem.reporting.pooled import summarise_pooled

        table = self._coefficients(alpha).loc[list(self._first.linear_names)]
        shares = {
            name: pd.Series(
                np.mean([o.sharpness[j].shares for o in self._outcomes], axis=0), labels
            )
            for j, (name, labels) in enumerate(
                zip(self._first.names.partitions, self._first.labels, strict=True)
            )
        }
        ratios = self._pooled([event_params(fitted) for fitted in self._outcomes], alpha)
        return summarise_pooled(
            self._outcomes, table, shares, self.memberships, self.membership_params, ratios, alpha
        )

    def __repr__(self) -> str:
        return f"<PooledResults: {self.n_imputations} imputations; see summary()>"
