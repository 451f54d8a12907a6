"""Compare subgroups on variables that need not be in the model.

The subject-level method is the correction of Bolck, Croon and Hagenaars (BCH). With ``ybar[s]``
the mean of the subjects *assigned* to subgroup s and ``P[s]`` their mean posterior, the means
``mu`` of the *true* subgroups solve ``P @ mu = ybar``. This gives the same estimates as the usual
BCH weights, and its sandwich, on the residuals ``y - posterior @ mu``, also allows for ``P``
having been estimated. When no label is in doubt the tests of a measurement are Welch's.

The correction assumes that, within a true subgroup, the variable says nothing more about the
assignment. The response itself does not meet that. A corrected proportion is not clipped, since
that would bias it, so it can fall a little outside [0, 1].
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from samem.exceptions import DataError, DataWarning, OptionError

MAX_LEVELS = 50
# The usual rule for a trustworthy proportion: five expected events.
EVENTS_TO_TRUST = 5


@dataclass(frozen=True)
class _Means:
    """Estimates for m subgroups and L columns, and what their errors are made of.

    Subgroup s contributes an independent error of covariance ``variance[s]`` (L, L), known with
    ``df[s]`` degrees of freedom, and ``loading`` (m, m) mixes these into the errors of ``mean``.
    """

    mean: np.ndarray
    loading: np.ndarray
    variance: np.ndarray
    df: np.ndarray
    pooled: bool = False


def compare(
    values: dict[str, pd.Series],
    subject: np.ndarray,
    posterior: np.ndarray,
    assigned: np.ndarray,
    labels: list[Any],
    weights: np.ndarray | None,
    method: str,
) -> pd.DataFrame:
    """Tabulate each variable's mean by subgroup, with tests of the differences.

    Parameters
    ----------
    values : dict of Series
        A value a row: floats with NaN for missing, or a categorical.
    subject : (N,) ndarray
        Each row's position among the n fitted subjects, or -1 if it is not one of them.
    posterior : (n, m) ndarray
    assigned : (n,) ndarray
        Each subject's subgroup, from 0.
    labels : list
        The m names to show.
    weights : (n,) ndarray or None
        Sampling weights.
    method : {"subject", "pooled"}
        ``"subject"`` averages each subject's rows and corrects for misclassification.
        ``"pooled"`` takes the labels as true and the rows as independent, with one variance.

    Returns
    -------
    DataFrame
        A row a variable, or a level of one. Its columns are ``mean_1..``, the Holm-adjusted
        ``p_12..`` (``p_1_2..`` if a label is longer than a character), ``se_1..``, ``p_overall``
        (over all the levels of a categorical) and ``n_subjects``. A subgroup in which the
        variable was never seen has NaN, as do the tests of a constant.
    """
    if method not in ("subject", "pooled"):
        raise OptionError(f"There is no comparison method {method!r}. Use 'subject' or 'pooled'.")
    if not values:
        raise OptionError("There are no variables to compare. Name at least one.")
    weights = np.ones(len(assigned)) if weights is None else weights / weights.mean()
    counted = _fitted_rows(subject) & (weights[subject] > 0)

    names, table = [], []
    for name, series in values.items():
        rows = np.flatnonzero(counted & series.notna().to_numpy())
        level_names, y, is_share = _columns(name, series.iloc[rows])
        owner = subject[rows]
        if method == "subject":
            owner, y = _subject_means(owner, y)
        seen, group = np.unique(assigned[owner], return_inverse=True)
        probabilities = posterior[owner][:, seen] if method == "subject" else None
        sample = _Sample(name, group, weights[owner], probabilities, is_share)
        p_overall = _test_equal(sample.means(y), np.arange(len(seen)))
        n_subjects = np.count_nonzero(np.bincount(owner))
        for column in y.T:
            figures = _describe(sample.means(column[:, None]), seen, len(labels))
            table.append([*figures, p_overall, n_subjects])
        names += level_names
    return pd.DataFrame(table, pd.Index(names, name="variable"), _headings(labels))


def _fitted_rows(subject: np.ndarray) -> np.ndarray:
    fitted = subject >= 0
    if not fitted.any():
        raise DataError("No row belongs to a fitted subject. Check the subject ids in the data.")
    if not fitted.all():
        warnings.warn(
            f"{(~fitted).sum()} of {len(fitted)} rows belong to subjects that are not in the fit, "
            "and are left out of the comparison.",
            DataWarning,
            stacklevel=4,
        )
    return fitted


def _columns(name: str, series: pd.Series) -> tuple[list[str], np.ndarray, bool]:
    """Row names, the (N, L) values, and whether their means are proportions."""
    if series.empty:
        raise DataError(f"{name!r} is missing for every fitted subject. Leave it out.")
    if isinstance(series.dtype, pd.CategoricalDtype):
        factor = series.cat.remove_unused_categories().cat
        if len(factor.categories) > MAX_LEVELS:
            raise DataError(
                f"{name!r} has {len(factor.categories)} levels, and at most {MAX_LEVELS} can be "
                "compared. Merge some, or convert it to numbers."
            )
        indicators = np.eye(len(factor.categories), dtype=bool)[factor.codes.to_numpy()]
        return [f"{name}[{level}]" for level in factor.categories], indicators, True
    y = series.to_numpy(dtype=float)
    if np.isinf(y).any():
        raise DataError(
            f"{name!r} is infinite in {np.isinf(y).sum()} rows. Correct them or set them to NaN."
        )
    return [name], y[:, None], bool(((y == 0) | (y == 1)).all())


def _subject_means(owner: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts = np.bincount(owner)
    subjects = np.flatnonzero(counts)
    # Summing about the first value keeps a constant exactly constant.
    origin = y[0].astype(float)
    sums = [
        np.bincount(owner, column - at)[subjects] for column, at in zip(y.T, origin, strict=True)
    ]
    return subjects, origin + np.column_stack(sums) / counts[subjects, None]


class _Sample:
    """The units on which one variable was seen: subjects, or rows if ``posterior`` is None."""

    def __init__(
        self,
        name: str,
        group: np.ndarray,
        weights: np.ndarray,
        posterior: np.ndarray | None,
        is_share: bool,
    ) -> None:
        self.group, self.weights, self.is_share = group, weights, is_share
        self.members = [np.flatnonzero(group == s) for s in range(group.max() + 1)]
        self.shares = weights / np.bincount(group, weights)[group]
        self.effective_size = 1 / np.bincount(group, self.shares**2)
        self.loading = np.eye(len(self.members))
        self.posterior = None
        if posterior is not None:
            self.posterior = posterior / posterior.sum(axis=1, keepdims=True)
            confusion = self._averages(self.posterior)
            if np.linalg.cond(confusion) > 1e8:
                raise DataError(
                    f"The subgroups overlap too much to be compared on {name!r}: their members "
                    "have the same posterior probabilities. Fit fewer subgroups."
                )
            self.loading = np.linalg.inv(confusion)

    def _averages(self, y: np.ndarray) -> np.ndarray:
        return np.array([self.shares[units] @ y[units] for units in self.members])

    def means(self, y: np.ndarray) -> _Means:
        """Estimate the subgroups' means of the (units, L) values."""
        origin = y[0].astype(float)
        y = y - origin
        mean = self.loading @ self._averages(y)
        fitted = mean[self.group] if self.posterior is None else self.posterior @ mean
        deviations = y - np.average(y, axis=0, weights=self.weights)
        overall = _spread(deviations, self.weights)
        residual_df = len(y) - len(mean)
        if residual_df == 0:
            spread, df = np.full((len(mean), *overall.shape), np.nan), np.zeros(len(mean))
        elif self.posterior is None:
            common = _spread(y - fitted, self.weights) * len(y) / residual_df
            # Over several levels, the null covariance makes the test Pearson's chi-squared.
            common, common_df = (overall, np.inf) if y.shape[1] > 1 else (common, residual_df)
            spread, df = np.array([common] * len(mean)), np.full(len(mean), common_df)
        else:
            spread, df = self._own_spreads(y - fitted, residual_df)
            if self.is_share:
                spread, df = _steady_shares(spread, df, overall)
        # A trace of the overall spread lets a variable that is constant in a subgroup be tested.
        variance = (spread + 1e-10 * overall) / self.effective_size[:, None, None]
        return _Means(origin + mean, self.loading, variance, df, pooled=self.posterior is None)

    def _own_spreads(self, residuals: np.ndarray, pooled_df: int) -> tuple[np.ndarray, np.ndarray]:
        """Each subgroup's covariance. A subgroup of one borrows that of the others."""
        pooled = _spread(residuals, self.weights) * len(residuals) / pooled_df
        spreads = np.array([pooled] * len(self.members))
        df = np.full(len(self.members), float(pooled_df))
        for s, units in enumerate(self.members):
            if self.effective_size[s] > 1 + 1e-8:
                # Dividing by the root of one minus the leverage is the HC2 sandwich.
                leverage = self.shares[units]
                spreads[s] = _spread(residuals[units] / np.sqrt(1 - leverage)[:, None], leverage)
                df[s] = self.effective_size[s] - 1
        return spreads, df


def _spread(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    scores = residuals * weights[:, None]
    return scores.T @ scores / (weights @ weights)


def _steady_shares(
    spread: np.ndarray, df: np.ndarray, overall: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Raise the variance of proportions towards the whole sample's, where events are few.

    A small subgroup with no events would otherwise have no variance, and differ from any other.
    """
    rarest = overall.diagonal().min()
    if rarest <= 0:
        return spread, df
    borrowed_df = EVENTS_TO_TRUST / rarest
    shortfall, axes = np.linalg.eigh(overall - spread)
    shortfall = np.maximum(shortfall, 0) * (borrowed_df / (borrowed_df + df))[:, None]
    return spread + np.einsum("sik,sk,sjk->sij", axes, shortfall, axes), df + borrowed_df


def _test_equal(means: _Means, subgroups: np.ndarray) -> float:
    """P-value of the Wald test that these subgroups share their means.

    It is referred to F: exactly if the variance is pooled, else by Johansen's approximation,
    which is Welch's for a single column.
    """
    if len(subgroups) < 2 or not means.variance.any() or np.isnan(means.variance).any():
        return np.nan
    n_columns = means.mean.shape[1]
    # Proportions over all the levels sum to one, so the last is redundant.
    kept = max(n_columns - 1, 1)
    difference = (means.mean[subgroups[1:]] - means.mean[subgroups[0]])[:, :kept].ravel()
    contrast = means.loading[subgroups[1:]] - means.loading[subgroups[0]]
    parts = np.array(
        [
            np.kron(np.outer(column, column), variance[:kept, :kept])
            for column, variance in zip(contrast.T, means.variance, strict=True)
        ]
    )
    precision, rank = linalg.pinvh(parts.sum(axis=0), return_rank=True)
    if rank == 0:
        return np.nan
    statistic = difference @ precision @ difference
    if means.pooled:
        if np.isinf(means.df[0]):
            return float(special.chdtrc(rank, statistic))
        return float(special.fdtrc(rank, means.df[0], statistic / rank))
    shares = parts @ precision
    traces = np.einsum("sii->s", shares) ** 2 + np.einsum("sij,sji->s", shares, shares)
    unsteadiness = (traces / means.df).sum() / 2
    divisor = rank + 2 * unsteadiness - 6 * unsteadiness / (rank + 2)
    return float(special.fdtrc(rank, rank * (rank + 2) / (3 * unsteadiness), statistic / divisor))


def _describe(means: _Means, seen: np.ndarray, n_subgroups: int) -> np.ndarray:
    """One column's means, adjusted pairwise p-values and standard errors, end to end."""
    mean, se = np.full((2, n_subgroups), np.nan)
    mean[seen] = means.mean[:, 0]
    se[seen] = np.sqrt(means.loading**2 @ means.variance[:, 0, 0])
    grid = np.full((n_subgroups, n_subgroups), np.nan)
    for first, second in combinations(range(len(seen)), 2):
        grid[seen[first], seen[second]] = _test_equal(means, np.array([first, second]))
    return np.concatenate([mean, _holm(grid[np.triu_indices(n_subgroups, 1)]), se])


def _holm(pvalues: np.ndarray) -> np.ndarray:
    """Holm's adjustment, leaving NaN out. That of statsmodels runs the garbage collector."""
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    adjusted = pvalues.copy()
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def _headings(labels: list[Any]) -> list[str]:
    names = [str(label) for label in labels]
    joint = "" if all(len(name) == 1 for name in names) else "_"
    return [
        *(f"mean_{name}" for name in names),
        *(f"p_{first}{joint}{second}" for first, second in combinations(names, 2)),
        *(f"se_{name}" for name in names),
        "p_overall",
        "n_subjects",
    ]
