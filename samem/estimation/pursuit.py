"""Find subgroups that the random effects have absorbed.

Once a random curve has widened to cover two subgroups, no split gains with that covariance held
still. So subjects' personal curves are clustered by a normal mixture whose common covariance is
free to shrink, from cuts along the directions in which they look least normal.
"""

from __future__ import annotations

import numpy as np

from samem.estimation.clustering import Clustering
from samem.support.steps import to_posterior

_SAME_RUN = 0.5  # runs this close in log-likelihood have most likely met
_CUTS = (0.15, 0.5, 0.85)  # shares on one side of a first cut: lopsided either way, or even
_WIDEST_AXES = 3
_STEPS = (6, 20)  # of EM: for every run, and then for the best
_RACED = 5
_LEAST_WITHIN = 1e-3  # variance left within subgroups, as a share of the whole in that direction
_NO_SPREAD = 1e-9  # relative to the widest axis


def pursue(
    clustering: Clustering, posterior: np.ndarray, floor: int, count: int
) -> list[np.ndarray]:
    """Return up to ``count`` labellings, (n,), with one subgroup more than ``posterior``."""
    weights, precision = clustering.weights / clustering.weights.sum(), clustering.precision
    points = clustering.personal @ np.linalg.cholesky(clustering.typical)
    points = (points - np.average(points, 0, weights * precision)).T
    values, vectors = np.linalg.eigh((points * weights * precision) @ points.T)
    if values[-1] <= 0:
        return []
    kept = values > _NO_SPREAD * values[-1]
    points = (vectors[:, kept] / np.sqrt(values[kept])).T @ points

    starts = []
    for g, member in enumerate(posterior):
        for position in _projections(points, member * weights * precision + 1e-300):
            order = np.argsort(position)
            below = np.empty(len(order))
            below[order] = np.cumsum((member * weights)[order]) / (member @ weights + 1e-300)
            for cut in _CUTS:
                start = np.vstack([posterior, member * (below > cut)])
                start[g] -= start[-1]
                starts.append(start)

    share = np.stack(starts, axis=1)
    for steps in _STEPS:
        share, loglike = _mixture(points, weights, precision, share, steps)
        smallest = ((share == share.max(axis=0)) & (weights > 0)).sum(axis=2).min(axis=0)
        order = np.lexsort((-loglike.round(9), smallest < max(floor, 1)))
        share, loglike, smallest = share[:, order[:_RACED]], loglike[order], smallest[order]
    found: list[int] = []
    for run in np.flatnonzero(smallest >= max(floor, 1)).tolist():
        if all(abs(loglike[run] - loglike[other]) * len(weights) > _SAME_RUN for other in found):
            found.append(run)
    return [share[:, run].argmax(axis=0) for run in found[:count]]


def _projections(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Project on the widest axes, the direction of skewness, and both extremes of kurtosis."""
    centred = points - np.average(points, 1, weights)[:, None]
    radial = weights * (centred**2).sum(axis=0)
    _, kurtosis = np.linalg.eigh((centred * radial) @ centred.T)
    axes = np.eye(len(points))[-_WIDEST_AXES:]
    return np.vstack([axes, centred @ radial, kurtosis[:, 0], kurtosis[:, -1]]) @ points


def _mixture(
    points: np.ndarray, weights: np.ndarray, precision: np.ndarray, share: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Run EM on points of unit covariance, (d, n), from (m, runs, n) shares."""
    identity, weighted = np.eye(len(points)), weights * precision
    for _ in range(steps):
        mass = share @ weighted + 1e-12
        means = share @ (points * weighted).T / mass[:, :, None]
        within = (1 + _LEAST_WITHIN) * identity - np.einsum("kr,kra,krb->rab", mass, means, means)
        inverse = np.linalg.inv(within)
        slopes = np.einsum("kra,rab->krb", means, inverse)
        share = slopes @ points
        share -= np.einsum("kra,kra->kr", slopes, means)[:, :, None] / 2
        share *= precision
        share += np.log(mass / mass.sum(axis=0))[:, :, None]
        log_density = to_posterior(share)
    spread = np.trace(inverse, axis1=1, axis2=2) + np.linalg.slogdet(within)[1]
    return share, log_density @ weights - spread / 2
