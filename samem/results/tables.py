"""The results' tidy frames: labels on arrays."""

from __future__ import annotations

import numpy as np
import pandas as pd

from samem.estimation.starts import SAME_FIT
from samem.inference.estimate import Subjects
from samem.inference.wald import exponentiated, wald_table
from samem.results.fitted import FittedModel


def wald(fitted: FittedModel, table: pd.DataFrame, alpha: float = 0.05) -> pd.DataFrame:
    """Add tests and intervals to a table of some of a fit's estimates, ``coef`` and ``se``."""
    return table.assign(
        **wald_table(table["coef"], table["se"], fitted.error_df, alpha).set_axis(table.index)
    )


def ratios(fitted: FittedModel, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return the Wald table of some log odds or log hazard ratios, as ratios."""
    return exponentiated(wald(fitted, table, alpha))


def coefficients(fitted: FittedModel) -> pd.DataFrame:
    """Tabulate the ``coef`` and ``se`` of each coefficient that the caller sees."""
    figures = {"coef": fitted.estimate.params, "se": np.sqrt(np.diag(fitted.cov_params))}
    return pd.DataFrame(figures, fitted.names.params).iloc[fitted.shown]


def linear_coefficients(fitted: FittedModel, alpha: float) -> pd.DataFrame:
    """Return the Wald table of the linear ones."""
    return wald(fitted, coefficients(fitted).iloc[: len(fitted.linear_names)], alpha)


def memberships(fitted: FittedModel, subjects: Subjects, ids: pd.Index) -> pd.DataFrame:
    """Label each subject's subgroup on each partition; it is missing where that has no effect."""
    table = pd.DataFrame(index=ids.copy())
    for j, name in enumerate(fitted.names.partitions):
        column = pd.Series(fitted.labels[j][subjects.assigned[j]], table.index)
        has_none = subjects.assigned[j] < 0
        table[name] = column.convert_dtypes().mask(has_none) if has_none.any() else column
    return table


def selection(fitted: FittedModel) -> pd.DataFrame:
    """Tabulate each candidate term's form, and the BIC that it gains over being absent."""
    kept = {
        name: "subgroups" if len(fitted.names.labels_of(j)) > 1 else "smooth"
        for j, name in enumerate(fitted.names.terms)
    }
    terms = fitted.selected or [(name, "", np.nan) for name in kept]
    # A gain belongs to the form that was selected, which the evidence may since have undone.
    rows = [
        (name, kept.get(name, form), gain if kept.get(name, form) == form else np.nan)
        for name, form, gain in terms
    ]
    return pd.DataFrame(rows, columns=["term", "form", "bic_gain"]).set_index("term")


def posterior(
    fitted: FittedModel, partition: int, values: np.ndarray, ids: pd.Index
) -> pd.DataFrame:
    """Label one partition's (n, m) probabilities."""
    columns = fitted.labels[partition].rename("subgroup")
    return pd.DataFrame(values, index=ids.copy(), columns=columns, copy=True)


def classification(fitted: FittedModel) -> pd.DataFrame:
    """Tabulate each subgroup's size and how surely its members belong to it."""
    fit, rows = fitted.estimate.fit, []
    for j, name in enumerate(fitted.names.partitions):
        shares, sure = fitted.sharpness[j].shares, fitted.sharpness[j].mean_posterior
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = sure / (1 - sure) * (1 - shares) / shares
        columns = fitted.labels[j], fit.counts[j], shares, sure, odds, fit.edf[j].sum(axis=1)
        entropy = fit.relative_entropy(j)
        rows += [(name, *row, entropy, edf) for *row, edf in zip(*columns, strict=True)]
    figures = ["size", "share", "mean_posterior", "odds_correct", "entropy", "edf"]
    return pd.DataFrame(rows, columns=["term", "subgroup", *figures])


def membership_params(fitted: FittedModel) -> pd.DataFrame:
    """Tabulate the log odds of each subgroup against the first, for partitions with predictors."""
    estimate, rows = fitted.estimate, []
    end = estimate.slots.n_coefficients
    for partition, logits in enumerate(estimate.fit.parameters.logits):
        start, end = end, end + logits.size
        scaling = estimate.columns.membership_maps[partition]
        names = fitted.blueprint.membership_names[partition]
        if scaling is None or names is None:
            continue
        covariance = fitted.uncertainty.engine[start:end, start:end].reshape(logits.shape * 2)
        for g in range(1, len(logits)):
            coefficients = scaling @ (logits[g] - logits[0])
            against_first = covariance[g] - covariance[0]
            contrast = against_first[:, g] - against_first[:, 0]
            errors = np.sqrt(np.diag(scaling @ contrast @ scaling.T))
            rows += [
                (fitted.names.partitions[partition], fitted.labels[partition][g], *row)
                for row in zip(names, coefficients, errors, strict=True)
            ]
    table = pd.DataFrame(rows, columns=["term", "subgroup", "predictor", "coef", "se"])
    return table.assign(pvalue=wald(fitted, table)["pvalue"])


def recommended_score(fitted: FittedModel, criterion: str) -> float | None:
    """Return the recommended model's criterion if it is known, comparable, and not on the path."""
    if fitted.search.examined:  # those paths leave out any event
        return None if fitted.blueprint.event else fitted.criterion(criterion)
    other = fitted.found.recommended
    if other is None or other.family.censored_at != fitted.family.censored_at:
        return None
    score = other.criterion(criterion)
    return score if abs(score - fitted.criterion(criterion)) > SAME_FIT else None
