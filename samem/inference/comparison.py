"""Compare subgroups on variables that need not be in the model.

The subject-level method is a two-step estimator, whose errors include those of the fitted mixture.
When no label is in doubt the tests of a measurement are Welch's. It assumes that, within a true
subgroup, the variable says nothing more about the response. The response itself does not meet that.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg, special

from samem.design.auxiliary import Outcomes
from samem.exceptions import DataError, DataWarning
from samem.inference.clusters import MOST_LEVERAGE, cluster_sums, effective_clusters
from samem.inference.covariance import Sensitivity
from samem.inference.incidence import hazard_columns, pseudo_values
from samem.inference.two_step import fit_logit, subgroup_means
from samem.support.messages import warn
from samem.support.multiplicity import holm

MAX_LEVELS = 50  # a variable with more is a quantity or an id
# The usual rule for a trustworthy proportion: five expected events.
EVENTS_TO_TRUST = 5
_SINGULAR = 1e12  # the condition number at which posteriors no longer tell subgroups apart


@dataclass(frozen=True)
class _Means:
    """Estimates for m subgroups and L columns, (m, L), and what their errors are made of.

    The subjects assigned to subgroup s contribute an independent error of covariance
    ``parts[s]``, (m, L, m, L), which is known with ``df[s]`` degrees of freedom.
    """

    mean: np.ndarray
    parts: np.ndarray
    df: np.ndarray
    pooled: bool = False

    def column(self, position: int) -> _Means:
        only = slice(position, position + 1)
        return _Means(self.mean[:, only], self.parts[:, :, only, :, only], self.df, self.pooled)


def compare(
    values: dict[str, pd.Series | Outcomes],
    subject: np.ndarray,
    posterior: np.ndarray,
    assigned: np.ndarray,
    labels: list[Hashable],
    weights: np.ndarray | None,
    method: str,
    mixture: Sensitivity | None = None,
    clusters: np.ndarray | None = None,
) -> pd.DataFrame:
    """Tabulate each variable's mean by subgroup, with tests of the differences.

    Parameters
    ----------
    values : dict of Series
        A value per row: floats with NaN for missing, or a categorical. `Outcomes` are by
        subject, and their ids are positions among the fitted ones.
    subject : (N,) ndarray
        Each row's position among the n fitted subjects, or -1 if it is not one of them.
    posterior : (n, m) ndarray
    assigned : (n,) ndarray
        Each subject's subgroup, from 0; -1 leaves a subject out.
    labels : list
        The m names to show.
    weights : (n,) ndarray or None
        Sampling weights.
    method : {"subject", "pooled"}
        ``"subject"`` averages each subject's rows and corrects for misclassification.
        ``"pooled"`` takes the labels as true and the rows as independent, with one variance.
    mixture : Sensitivity, optional
        Without it the posteriors count as exact, with their average as the prior.
    clusters : (n,) ndarray, optional
        Each subject's cluster, by which the ``"subject"`` method's errors then go.

    Returns
    -------
    DataFrame
        A row per variable, or a level of one. Its columns are ``mean_1..``, the Holm-adjusted
        ``p_12..`` (``p_1_2..`` if a label is longer than a character, and with the labels in
        quotes if two pairs would share a name), ``se_1..``, ``p_overall``
        (over all the levels of a categorical) and ``n_subjects``. A subgroup in which the
        variable was never seen has NaN, as do the tests of a constant.
    """
    weights = np.ones(len(assigned)) if weights is None else weights / weights.mean()
    counted = _fitted_rows(subject) & (weights[subject] > 0) & (assigned[subject] >= 0)

    names, table = [], []
    for name, series in values.items():
        if isinstance(series, Outcomes):
            owner, is_share = series.ids.to_numpy(), True
        else:
            rows = np.flatnonzero(counted & series.notna().to_numpy())
            level_names, y, is_share = _columns(name, series.iloc[rows])
            owner = subject[rows]
            owner, y = _subject_means(owner, y) if method == "subject" else (owner, y)
        seen, group = np.unique(assigned[owner], return_inverse=True)
        sample = _Sample(owner, group, seen, weights, is_share)
        if method == "subject":
            sample.doubt(name, posterior, mixture, clusters)
        if isinstance(series, Outcomes):
            level_names, y = sample.survival(name, series)
        means, are_levels = sample.means(y), sample.pseudo_values is None
        p_overall = _test_equal(means, np.arange(len(seen)), are_levels)
        n_subjects = np.count_nonzero(np.bincount(owner))
        for k in range(y.shape[1]):
            is_alone = y.shape[1] > 1 and sample.is_certain and are_levels
            alone = sample.means(y[:, [k]]) if is_alone else means.column(k)
            table.append([*_describe(alone, seen, len(labels)), p_overall, n_subjects])
        names += level_names
    return pd.DataFrame(table, pd.Index(names, name="variable"), _headings(labels))


def _fitted_rows(subject: np.ndarray) -> np.ndarray:
    fitted = subject >= 0
    if not fitted.any():
        raise DataError("No row belongs to a fitted subject. Check the subject ids in the data.")
    if not fitted.all():
        warn(
            f"{(~fitted).sum()} of {len(fitted)} rows belong to subjects that are not in the fit, "
            "and are left out of the comparison.",
            DataWarning,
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
    """The units on which one variable was seen: rows, or after `doubt`, subjects."""

    def __init__(
        self,
        owner: np.ndarray,
        group: np.ndarray,
        seen: np.ndarray,
        weights: np.ndarray,
        is_share: bool,
    ) -> None:
        self.owner, self.group, self.seen, self.is_share = owner, group, seen, is_share
        self.weights = weights[owner]
        self.members = [np.flatnonzero(group == s) for s in range(len(seen))]
        self.shares = self.weights / np.bincount(group, self.weights)[group]
        self.effective_size = 1 / np.bincount(group, self.shares**2)
        self.posterior: np.ndarray | None = None
        self.is_certain = True
        self.pseudo_values: np.ndarray | None = None
        self.basis: np.ndarray | None = None

    def doubt(
        self,
        name: str,
        posterior: np.ndarray,
        mixture: Sensitivity | None,
        clusters: np.ndarray | None,
    ) -> None:
        """Let the labels be uncertain, and the subjects of a cluster dependent."""
        self.clusters = clusters
        chosen = posterior[self.owner][:, self.seen]
        self.posterior, self.mixture = chosen / chosen.sum(axis=1, keepdims=True), mixture
        self.is_certain = bool((self.posterior.max(axis=1) == 1).all())
        if np.linalg.cond(self.posterior.T @ self.posterior) > _SINGULAR:
            raise DataError(
                f"The subgroups overlap too much to be compared on {name!r}: their members "
                "have the same posterior probabilities. Fit fewer subgroups."
            )
        self.log_prior = np.log(self.posterior.mean(axis=0))
        if mixture is not None:
            self.log_prior = mixture.log_prior[self.owner][:, self.seen]

    def survival(self, name: str, outcomes: Outcomes) -> tuple[list[str], np.ndarray]:
        """Return row names, and (n, L) values whose means are Aalen and Johansen's estimates."""
        assert self.posterior is not None
        events, causes = outcomes.events, outcomes.causes
        self.basis = hazard_columns(events, self.weights, len(causes))
        updated, _ = fit_logit(self.basis, self.weights, self.posterior, self.log_prior)
        times, found = pseudo_values(
            events, updated * self.weights[:, None], self.group, len(causes)
        )
        self.pseudo_values = found if causes[1:] else 1 - found
        what = [f"incidence of {cause}" for cause in causes] if causes[1:] else ["survival"]
        names = [f"{name}[{quantity} at {time:g}]" for time in times for quantity in what]
        return names, np.einsum("ng,ngl->nl", updated, self.pseudo_values)

    def means(self, y: np.ndarray) -> _Means:
        """Estimate the subgroups' means of the (units, L) values."""
        origin, size = y[0].astype(float), len(self.members)
        y = y - origin
        mean = np.array([self.shares[units] @ y[units] for units in self.members])
        overall = _spread(y - np.average(y, axis=0, weights=self.weights), self.weights)
        residual_df = len(y) - size
        common = _spread(y - mean[self.group], self.weights) * len(y) / max(residual_df, 1)
        spread, df = np.array([common] * size), np.full(size, float(residual_df))
        parts = np.zeros((size, *mean.shape, *mean.shape))
        if residual_df == 0:
            return _Means(origin + mean, parts + np.nan, df)
        if self.posterior is None:
            if y.shape[1] > 1:  # the null covariance makes the test Pearson's chi-squared
                spread[:], df[:] = overall, np.inf
        else:
            own = y if self.pseudo_values is None else self.pseudo_values - origin
            mean, influence, carried = self._two_step(own)
            others = np.delete(carried, self.owner, axis=0)
            influence = influence + carried[self.owner]
            for s, units in enumerate(self.members):
                # A subgroup of one borrows the others' spread.
                if self.effective_size[s] > 1 + 1e-8:
                    # Dividing by the root of one minus the leverage is the HC2 sandwich.
                    scores = influence[units] / np.sqrt(1 - self.shares[units])[:, None, None]
                    parts[s] = np.tensordot(scores, scores, (0, 0))
                    df[s], spread[s] = self.effective_size[s] - 1, 0.0
            parts[np.argmax(df)] += np.tensordot(others, others, (0, 0))
            if self.is_share:
                found = spread + np.einsum("ssasb->sab", parts) * self.effective_size[:, None, None]
                steady, df = _steady_shares(found, df, overall)
                spread += steady - found
            if self.clusters is not None:
                carried[self.owner] = influence
                parts[1:], (parts[0], df[:]) = 0.0, self._by_cluster(carried, self.clusters)
        # A trace of the overall spread lets a variable that is constant in a subgroup be tested.
        for s in range(size):
            parts[s, s, :, s] += (spread[s] + 1e-10 * overall) / self.effective_size[s]
        return _Means(origin + mean, parts, df, pooled=self.posterior is None)

    def _by_cluster(self, influence: np.ndarray, clusters: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the means' covariance by cluster, and its degrees of freedom."""
        sums, own = cluster_sums(influence, clusters[: len(influence)]), clusters[self.owner]
        leverages = np.zeros(sums.shape[:2])
        np.add.at(leverages, (own, self.group), self.shares)
        sums /= np.sqrt(1 - leverages.clip(max=MOST_LEVERAGE))[..., None]
        return np.tensordot(sums, sums, (0, 0)), effective_clusters(own, self.weights) - 1

    def _two_step(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the means, each unit's influence, and every subject's through the mixture."""
        assert self.posterior is not None
        mean, influence, leverage = subgroup_means(
            y, self.weights, self.posterior, self.log_prior, self.basis
        )
        if self.mixture is None or self.is_certain:
            return mean, influence, np.zeros((self.owner.max() + 1, *mean.shape))
        slopes = np.tensordot(
            self.mixture.slopes[self.owner][:, self.seen], leverage, ([0, 1], [0, 1])
        )
        return mean, influence, np.tensordot(self.mixture.influence, slopes, 1)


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


def _test_equal(means: _Means, subgroups: np.ndarray, are_levels: bool = False) -> float:
    """P-value of the Wald test that these subgroups share their means.

    It is referred to F: exactly if the variance is pooled, else by Johansen's approximation,
    which is Welch's for a single column.
    """
    if len(subgroups) < 2 or not means.parts.any() or np.isnan(means.parts).any():
        return np.nan
    size, n_columns = means.mean.shape
    # Proportions over all the levels sum to one, so the last is redundant.
    kept = np.eye(n_columns)[: max(n_columns - are_levels, 1)]
    contrast = np.kron(np.eye(size)[subgroups[1:]] - np.eye(size)[subgroups[0]], kept)
    difference = contrast @ means.mean.ravel()
    parts = contrast @ means.parts.reshape(size, means.mean.size, -1) @ contrast.T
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
    se[seen] = np.sqrt(np.diag(means.parts.sum(axis=0)[:, 0, :, 0]))
    grid = np.full((n_subgroups, n_subgroups), np.nan)
    for first, second in combinations(range(len(seen)), 2):
        grid[seen[first], seen[second]] = _test_equal(means, np.array([first, second]))
    return np.concatenate([mean, holm(grid[np.triu_indices(n_subgroups, 1)]), se])


def _headings(labels: list[Hashable]) -> list[str]:
    names = [str(label) for label in labels]
    joint = "" if all(len(name) == 1 for name in names) else "_"
    pairs = [f"p_{first}{joint}{second}" for first, second in combinations(names, 2)]
    if len(set(pairs)) < len(pairs):  # as "a" with "b_c", and "a_b" with "c"
        pairs = [f"p_{first!r}_{second!r}" for first, second in combinations(names, 2)]
    return [
        *(f"mean_{name}" for name in names),
        *pairs,
        *(f"se_{name}" for name in names),
        "p_overall",
        "n_subjects",
    ]
