"""Standard errors for subjects who come in clusters, such as the sites of a trial.

The plain sandwich is too small with few clusters, since each pulls the fit towards itself. So each
cluster's score is enlarged by its leverage, which is Bell and McCaffrey's correction (CR2). The
reference is a t, with their degrees of freedom for the predictors that go by cluster.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import orth

from samem.design.arrays import Design
from samem.design.clusters import by_subject
from samem.inference.information import Curvature

_LARGEST = 50  # clusters whose own information is computed; any others are each under 2%
#: A cluster with more of the information in some direction leaves no others to compare it with.
MOST_LEVERAGE = 0.9
_BY_CLUSTER = 0.5  # a predictor goes by cluster if more of its variance lies between them
_FLAT = 0.1  # in parameters of order 1, information that keeps a flat direction's leverage finite


def cluster_sums(values: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Add up (n, ...) values by cluster."""
    sums = np.zeros((clusters.max() + 1, *values.shape[1:]))
    np.add.at(sums, clusters, values)
    return sums


def effective_clusters(clusters: np.ndarray, weights: np.ndarray | None) -> float:
    """Return Kish's effective number of clusters, which is smaller if their sizes differ."""
    sizes = np.bincount(clusters, weights)
    return max(float(sizes.sum() ** 2 / (sizes @ sizes)), 2.0)


def reference_df(design: Design, clusters: np.ndarray) -> float:
    """Return the fewest degrees of freedom of any predictor that goes by cluster, or of the mean.

    A treatment that three of twenty sites give rests on little more than those three. These are
    Bell and McCaffrey's degrees of freedom in the weighted regression of the clusters' means.
    """
    weights = np.ones(len(clusters)) if design.weights is None else design.weights
    return min(_fewest_df(values, weights, clusters) for values in by_subject(design))


def _fewest_df(values: np.ndarray, weights: np.ndarray, clusters: np.ndarray) -> float:
    values = values[:, np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(axis=0)]
    values = values - np.average(values, 0, weights)
    roots = np.sqrt(cluster_sums(weights, clusters))[:, None]
    means = cluster_sums(values * weights[:, None], clusters) / np.maximum(roots, 1e-150)
    means = means / np.sqrt(weights @ values**2)
    predictors = means[:, (means**2).sum(axis=0) > _BY_CLUSTER]
    axes = orth(np.hstack([roots / np.linalg.norm(roots), predictors]))
    leverages, fewest = (axes**2).sum(axis=1), effective_clusters(clusters, weights) - 1
    for contrast in np.linalg.pinv(predictors) if predictors.size else ():
        # Where one cluster decides, the model's own error stands in, and needs no t.
        if contrast**2 @ (leverages > MOST_LEVERAGE) < contrast @ contrast / 2:
            parts = contrast**2 / (1 - leverages.clip(0, MOST_LEVERAGE))
            spread = parts**2 @ (1 - 2 * leverages) + (((axes.T * parts) @ axes) ** 2).sum()
            fewest = min(fewest, (parts @ (1 - leverages)) ** 2 / spread)
    return max(float(fewest), 1.0)


def clustered_meat(local: Curvature, information: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Return the sandwich's meat, given each subject's cluster in the cohort's order."""
    cohort = local.cohort
    scores = cluster_sums(local.subject_scores().T, clusters)
    shares = np.bincount(clusters, cohort.weights) / cohort.effective_size
    # A cluster that lies far out ties the mean to the variances, but on average nothing does.
    is_mean = np.arange(local.size) < local.n_mean
    within = is_mean[:, None] == is_mean
    values, vectors = np.linalg.eigh(information * within)
    lengths = np.sqrt(np.abs(values) + _FLAT)
    root, inverse_root = vectors * lengths, vectors / lengths
    enlarged, unseen = scores / np.sqrt(1 - shares[:, None]), np.zeros_like(information)
    for cluster in np.argsort(-shares, kind="stable")[:_LARGEST]:
        own = Curvature(cohort.part(np.flatnonzero(clusters == cluster)), local.fit)
        held = (own.information(lambda *_: None) - own.prior_information) * within
        leverages, axes = np.linalg.eigh(inverse_root.T @ held @ inverse_root)
        along = axes.T @ inverse_root.T @ scores[cluster]
        enlarged[cluster] = root @ axes @ (along / np.sqrt(1 - leverages.clip(0, MOST_LEVERAGE)))
        # There its score is near zero whatever the truth, so the model's own variance stands in.
        alone = root @ axes[:, leverages > MOST_LEVERAGE]
        unseen += alone @ alone.T
    return enlarged.T @ enlarged + unseen


def intraclass_correlation(posterior: np.ndarray, clusters: np.ndarray) -> float:
    """Return the share of the variance in (n, m) memberships that lies between clusters.

    This is the one-way analysis of variance estimator, which is near 0 for labels at random.
    """
    clusters = np.unique(clusters, return_inverse=True)[1]
    sizes, n = np.bincount(clusters), len(clusters)
    if not 1 < len(sizes) < n:
        return 0.0
    means = cluster_sums(posterior, clusters) / sizes[:, None]
    between = sizes @ ((means - posterior.mean(axis=0)) ** 2).sum(axis=1) / (len(sizes) - 1)
    within = ((posterior - means[clusters]) ** 2).sum() / (n - len(sizes))
    typical = (n - sizes @ sizes / n) / (len(sizes) - 1)
    return float((between - within) / max(between + (typical - 1) * within, 1e-300))
