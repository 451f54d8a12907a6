"""Fits to multiply imputed frames: check that they are of one model, match them, and pool them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from samem.exceptions import DataError, OptionError, SAMEMWarning, SubgroupWarning
from samem.frames.subjects import match_ids
from samem.inference.curves import GRID
from samem.inference.wald import exponentiated, rubin
from samem.results import tables
from samem.results.curves import curves
from samem.results.events import event_params
from samem.results.fitted import FittedModel
from samem.results.relabelling import matching, relabelled
from samem.support.messages import listing, quietly, warn

_SAME_SUBGROUPS = 0.7  # fits that label fewer subjects alike have found different subgroups
_OTHER_UNIT = 5  # imputing changes a spread far less, and days for weeks by more


class Imputations:
    """Fits of one model to one cohort, all under the labels of the first."""

    def __init__(self, fits: list[FittedModel]) -> None:
        _check_alike(fits)
        self.first = first = fits[0]
        self.fits = [first, *(_aligned(other, first) for other in fits[1:])]
        self._df = min(first.tally.n_subjects - 1.0, first.error_df)

    def pooled(
        self, table_of: Callable[[FittedModel], pd.DataFrame], alpha: float = 0.05
    ) -> pd.DataFrame:
        """Pool the ``coef`` and ``se`` of a table that each fit has, into a Wald table."""
        each = [table_of(fitted) for fitted in self.fits]
        found = rubin([t["coef"] for t in each], [t["se"] for t in each], self._df, alpha)
        return each[0].assign(**found.set_axis(each[0].index))

    def coefficients(self, alpha: float) -> pd.DataFrame:
        """Pool the coefficients, but not those of a term whose knots differ between the fits."""
        first = self.first
        names = first.names.params[first.shown]
        for j, term in enumerate(first.blueprint.smooths):
            if any(other.blueprint.smooths[j].expansion != term.expansion for other in self.fits):
                names = [n for n in names if n not in first.names.params[first.estimate.span(j)]]
        return self.pooled(lambda fitted: tables.coefficients(fitted).loc[names], alpha)

    def hazard_ratios(self, alpha: float) -> pd.DataFrame:
        """Pool the hazard ratios, on the scale of their logarithms."""
        return exponentiated(self.pooled(event_params, alpha))

    def curves(self, term: int, at: ArrayLike | None, alpha: float) -> pd.DataFrame:
        """Pool each subgroup's curve, point by point."""
        smooth, pieces = self.first.blueprint.smooths[term], []
        ranges = np.median([fitted.estimate.ranges[term] for fitted in self.fits], axis=0)
        shown = curves(self.first, term, at)
        for label, (low, high) in zip(self.first.names.labels_of(term), ranges, strict=True):
            x = at
            if at is None and smooth.across:
                x = shown.loc[shown["subgroup"] == label, ["x", "z"]]
            elif at is None and smooth.kind != "varying":
                x = smooth.from_numbers(np.linspace(low, high, GRID))
            with quietly():
                each = [curves(fitted, term, x) for fitted in self.fits]
            each = [table[table["subgroup"] == label].reset_index(drop=True) for table in each]
            pooled = rubin([t["fit"] for t in each], [t["se"] for t in each], self._df, alpha)
            pieces.append(each[0].assign(fit=pooled["coef"], **pooled[["se", "lower", "upper"]]))
        return pd.concat(pieces, ignore_index=True)

    def posterior(self, partition: int) -> pd.DataFrame:
        """Average each subject's probabilities."""
        ids = self.first.data.ids
        average = np.mean([_posterior(fitted, partition, ids) for fitted in self.fits], axis=0)
        return tables.posterior(self.first, partition, average, ids)

    def memberships(self) -> pd.DataFrame:
        """Label each subject with its likeliest subgroups, by those probabilities."""
        labels = tables.memberships(self.first, self.first.subjects, self.first.data.ids)
        pooled = {name: self.posterior(j).idxmax(axis=1) for j, name in enumerate(labels)}
        return pd.DataFrame(pooled, index=labels.index).astype(labels.dtypes).where(labels.notna())

    def sizes(self, partition: int) -> pd.DataFrame:
        """Tabulate each subgroup's ``size`` by those labels, and its average ``share``."""
        labels, members = self.first.labels[partition], self.memberships().iloc[:, partition]
        shares = np.mean([fitted.sharpness[partition].shares for fitted in self.fits], axis=0)
        return pd.DataFrame(
            {"size": [(members == g).sum() for g in labels], "share": shares}, labels
        )


def _meaning(fitted: FittedModel) -> dict[str, object]:
    """Return all that decides what a fit's coefficients mean."""
    blueprint, event = fitted.blueprint, fitted.blueprint.event
    variables = blueprint.variables | blueprint.quantities
    return {
        "response": blueprint.response,
        "family": (fitted.settings.family, fitted.settings.link),
        "transform": fitted.settings.transform,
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
        "cov_struct": fitted.family.errors.name,
        "dep_params": dep_params,
        "nugget": fitted.family.errors.has_nugget,
        "tails": "t" if fit.structure.heavy_tails else "normal",
        "variances": dict(fit.structure.variances),
        "distribution": fitted.family.name,
        "splines": [(t.expansion.width, t.basis.degree, t.penalty) for t in blueprint.smooths],
        "shape_only": [term.shape_only for term in blueprint.smooths],
        "number of rows": fitted.tally.n_rows,
        "time": blueprint.time,
        "weights": blueprint.weights,
        "cluster": blueprint.cluster,
        "hazard": blueprint.event and blueprint.event.hazard,
        "method": fitted.settings.method,
        "fixed memberships": fitted.settings.fixed_labels,
    }


def _spreads(fitted: FittedModel) -> dict[str, float]:
    """Return the standard deviation of the response and of each predictor."""
    blueprint, design = fitted.blueprint, fitted.data.design
    names = blueprint.response, *blueprint.linear_names, *fitted.names.terms
    columns = design.endog, *design.linear.T, *design.smooth
    return dict(zip(names, map(np.std, columns), strict=True))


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
    spreads = pd.DataFrame(map(_spreads, fits))
    if unlike := list(spreads.columns[spreads.max() > _OTHER_UNIT * spreads.min()]):
        warn(
            f"The spread of {listing(unlike)} differs over {_OTHER_UNIT}-fold between the fits. "
            "Check that every frame has it in the same unit.",
            SAMEMWarning,
        )
    if len(set(found := [fitted.estimate.fit.sizes for fitted in fits])) > 1:
        usual = dict(zip(fits[0].names.partitions, max(found, key=found.count), strict=True))
        raise OptionError(
            "The fits disagree on the numbers of subgroups "
            f"({', '.join(map(str, sorted(set(found))))}), so they cannot be pooled. Fit each with "
            f"the same, as in fit(n_subgroups={usual})."
        )
    if difference := _difference(fits, _assumptions):
        warn(
            f"{difference} Rubin's rules take one model for every frame, so give each the "
            "same rows, formula and options.",
            SAMEMWarning,
        )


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
