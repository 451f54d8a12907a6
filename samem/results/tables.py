"""The results' tidy frames: labels on arrays."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import linalg

from samem.design.arrays import Design
from samem.inference.comparison import compare
from samem.inference.estimate import Subjects
from samem.inference.wald import hotelling, wald_table
from samem.results.fitted import FittedModel


def wald(fitted: FittedModel, table: pd.DataFrame, alpha: float = 0.05) -> pd.DataFrame:
    """Add tests and intervals to a table of some of a fit's estimates, ``coef`` and ``se``."""
    return table.assign(
        **wald_table(table["coef"], table["se"], fitted.error_df, alpha).set_axis(table.index)
    )


def linear_coefficients(fitted: FittedModel, alpha: float) -> pd.DataFrame:
    """Return the Wald table of the linear coefficients that the caller sees."""
    table = pd.DataFrame(
        {"coef": fitted.estimate.params, "se": np.sqrt(np.diag(fitted.cov_params))}
    )
    names = list(fitted.linear_names)
    return wald(fitted, table.iloc[fitted.shown].iloc[: len(names)].set_axis(names), alpha)


def memberships(fitted: FittedModel, subjects: Subjects, ids: pd.Index) -> pd.DataFrame:
    """Label each subject's subgroup on each partition; it is missing where that has no effect."""
    table = pd.DataFrame(index=ids.copy())
    for name, labels, assigned in zip(
        fitted.names.partitions, fitted.labels, subjects.assigned, strict=True
    ):
        column = pd.Series(labels[assigned], table.index)
        table[name] = (
            column if (assigned >= 0).all() else column.convert_dtypes().mask(assigned < 0)
        )
    return table


def selection(fitted: FittedModel) -> pd.DataFrame:
    """Tabulate each candidate term's form, and the BIC that it gains over being absent."""
    sizes = [fitted.estimate.fit.sizes[j] for j in fitted.blueprint.partition_of]
    kept = {
        name: "subgroups" if m > 1 else "smooth"
        for name, m in zip(fitted.names.terms, sizes, strict=True)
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
    for partition, (name, sharpness) in enumerate(
        zip(fitted.names.partitions, fitted.sharpness, strict=True)
    ):
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = (
                sharpness.mean_posterior
                / (1 - sharpness.mean_posterior)
                * (1 - sharpness.shares)
                / sharpness.shares
            )
        entropy = fit.relative_entropy(partition)
        columns = (
            fitted.labels[partition],
            fit.counts[partition],
            sharpness.shares,
            sharpness.mean_posterior,
            odds,
        )
        rows += [
            (name, *row, entropy, edf)
            for *row, edf in zip(*columns, fit.edf[partition].sum(axis=1), strict=True)
        ]
    names = [
        "term",
        "subgroup",
        "size",
        "share",
        "mean_posterior",
        "odds_correct",
        "entropy",
        "edf",
    ]
    return pd.DataFrame(rows, columns=names)


def membership_params(fitted: FittedModel) -> pd.DataFrame:
    """Tabulate the log odds of each subgroup against the first, for partitions with predictors."""
    estimate, rows = fitted.estimate, []
    end = estimate.slots.n_coefficients
    for partition, logits in enumerate(estimate.fit.parameters.logits):
        start, end = end, end + logits.size
        scaling, names = (
            estimate.columns.membership_maps[partition],
            fitted.blueprint.membership_names[partition],
        )
        if scaling is None or names is None:
            continue
        covariance = fitted.uncertainty.engine[start:end, start:end].reshape(logits.shape * 2)
        for g in range(1, len(logits)):
            coefficients = scaling @ (logits[g] - logits[0])
            contrast = (
                covariance[g, :, g]
                + covariance[0, :, 0]
                - covariance[g, :, 0]
                - covariance[0, :, g]
            )
            errors = np.sqrt(np.diag(scaling @ contrast @ scaling.T))
            rows += [
                (fitted.names.partitions[partition], fitted.labels[partition][g], *row)
                for row in zip(names, coefficients, errors, strict=True)
            ]
    table = pd.DataFrame(rows, columns=["term", "subgroup", "predictor", "coef", "se"])
    return table.assign(pvalue=wald(fitted, table)["pvalue"])


def smooth_test(fitted: FittedModel, term: int) -> tuple[float, float, float]:
    """Test that all of a term's curves are zero: the Wald statistic, p-value and df."""
    return joint_test(fitted, [term], [])


def joint_test(
    fitted: FittedModel, terms: list[int], linear: list[int]
) -> tuple[float, float, float]:
    """Test that some terms' curves and some linear coefficients are all zero."""
    estimate, fit = fitted.estimate, fitted.estimate.fit
    free = estimate.columns.constraints(fit.structure).free
    identity, spans = np.eye(len(estimate.params)), map(estimate.span, terms)
    curves = [identity[:, s] @ linalg.orth(estimate.to_params[s] @ free, rcond=1e-9) for s in spans]
    directions = np.hstack([*curves, identity[:, linear]])
    directions /= np.sqrt(np.diag(directions.T @ fitted.cov_params @ directions))  # any units
    values = directions.T @ estimate.params
    variances, vectors = np.linalg.eigh(directions.T @ fitted.cov_params @ directions)
    statistic = ((values @ vectors) ** 2 / np.maximum(variances, 1e-14 * variances.max())).sum()
    blocks = [estimate.columns.blocks[j] for j in terms]
    lost = sum((b.width - fit.edf[b.partition][:, b.position]).sum() for b in blocks)
    df = max(1.0, directions.shape[1] - lost)
    pvalue = hotelling(statistic, df, min(fit.n, fitted.tally.n_independent))
    return float(statistic), float(pvalue), df


def partial_residuals(
    fitted: FittedModel, term: int, sample: Design, subjects: np.ndarray
) -> np.ndarray:
    """Take the linear part and the other terms' posterior-mean curves off the response."""
    estimate = fitted.estimate
    residuals = sample.endog - sample.linear @ estimate.params[: sample.linear.shape[1]]
    for j, smooth in enumerate(fitted.blueprint.smooths):
        if j != term:
            curves = estimate.params[estimate.span(j)].reshape(-1, smooth.expansion.width)
            posterior = fitted.subjects.posteriors[fitted.blueprint.partition_of[j]][subjects][
                sample.subject_of_row
            ]
            residuals -= (smooth.expansion(*sample.term(j), curves.T) * posterior).sum(axis=1)
    return np.where(sample.responses == fitted.blueprint.smooths[term].response, residuals, np.nan)


def comparison(
    fitted: FittedModel,
    partition: int,
    values: dict[str, pd.Series],
    subject: np.ndarray,
    method: str,
) -> pd.DataFrame:
    """Compare a partition's subgroups on variables, given each row's subject."""
    posterior, assigned = (
        fitted.subjects.posteriors[partition],
        fitted.subjects.assigned[partition],
    )
    is_needed = method == "subject" and posterior.max(axis=1).min() < 1
    mixture = fitted.sensitivity(partition) if is_needed else None
    labels, design = fitted.labels[partition].tolist(), fitted.data.design
    return compare(
        values,
        subject,
        posterior,
        assigned,
        labels,
        design.weights,
        method,
        mixture,
        design.clusters,
    )
