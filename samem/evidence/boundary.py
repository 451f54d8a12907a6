"""Search the subjects' own curves for the likeliest gap, and measure each subject against it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from samem.evidence import thresholds
from samem.evidence.projection import Scores
from samem.support.steps import to_posterior

_STEPS = 12  # of EM
_PROBES = np.array([0, 0.35, 0.5, 0.65, 1])  # where a rough count looks for the peaks and the dip


@dataclass(frozen=True)
class Boundary:
    """Normals with one covariance, each of which lies on the near or the far side of a gap.

    Attributes
    ----------
    near, far : (g, d) and (h, d), their curves.
    normals, offsets : (g, h, d) and (g, h). A score times a normal, less its offset, is the
        distance past the plane between two of them.
    widths : (g, h) the distances between them, relative to the least.
    is_chain : whether it was fitted as a chain.
    """

    near: np.ndarray
    far: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray
    widths: np.ndarray
    is_chain: bool

    def place(self, scores: Scores) -> np.ndarray:
        """Return the subjects' positions and their errors: the closest two are at 0 and 1."""
        past = self.normals @ scores.score.T - self.offsets[:, :, None]
        h = past.min(axis=0).argmax(axis=0)
        g = past[:, h, np.arange(len(h))].argmin(axis=0)
        normal, near, far = self.normals[g, h], self.near[g], self.far[h]
        pull = np.einsum("nab,nb->na", scores.gram, normal)
        unit = (pull * (far - near)).sum(axis=1) / self.widths[g, h]
        unit = np.where(np.abs(unit) < 1e-12, 1e-12, unit)
        positions = 0.5 + (scores.score * normal - pull * (near + far) / 2).sum(axis=1) / unit
        total = (pull * normal).sum(axis=1).clip(1e-12) / unit**2
        noise = np.einsum("na,nab,nb->n", normal, scores.noise, normal) / unit**2
        noise = noise.clip(1e-4 * total)
        # Where a subject misses visits that others have, its other differences blur its position.
        usual = normal @ scores.gram.mean(axis=0)
        usual_unit = (usual * (far - near)).sum(axis=1) / self.widths[g, h]
        true = ((usual - normal @ scores.noise.mean(axis=0)) * normal).sum(axis=1)
        blur = (total - noise - true / np.maximum(usual_unit**2, 1e-24)).clip(0)
        return np.array([positions, np.sqrt(noise / scores.precision + blur)])


def find_boundary(scores: Scores, min_size: int, is_chain: bool | None = None) -> Boundary | None:
    """Return the likeliest gap with ``min_size`` subjects on either side, if there is room for one.

    A straight line can fold a curved population into two heaps. So where a chain of normals fits
    better than two, the gap is measured between the links that face each other across it.
    """
    weights = scores.weights * scores.precision / (scores.weights @ scores.precision)
    centred = scores.moved(-scores.mean()).score
    values, axes = np.linalg.eigh((centred.T * weights) @ centred)
    axes = axes[:, values > 1e-9 * values[-1]] / np.sqrt(values[values > 1e-9 * values[-1]])
    # The main axes are those along which least of the variation is noise.
    noise = axes.T @ np.tensordot(weights, scores.noise + 1e-3 * scores.gram, 1) @ axes
    axes = (axes @ np.linalg.eigh(noise)[1])[:, : len(weights) // thresholds.SUBJECTS_PER_AXIS]
    points = axes.T @ centred.T
    if not len(points) or (split := _best_split(points, scores, min_size)) is None:
        return None
    used = slice(max(thresholds.CHAIN_AXES, np.count_nonzero(split[0])))
    axes, points, direction, far = axes[:, used], points[used], split[0][used], split[1]
    shares, is_far, inverse = np.array([1 - far, far]), np.array([False, True]), np.eye(len(points))
    means = np.outer([0, 1], direction)

    # Subjects who say little of this line crowd its middle, where they would pass for a link.
    known = (scores.gram @ (step := scores.mean(far) - scores.mean(1 - far))) @ step
    counts = scores.weights * (known / np.quantile(known, 0.75).clip(1e-300)).clip(1e-6, 1) ** 2
    cuts = (np.linspace(0, 1, size + 1) for size in thresholds.CHAINS)
    starts = [-np.diff(_beyond(points[0], quantiles), axis=0) for quantiles in cuts]
    starts = {None: [shares, *starts], True: starts[-1:], False: []}[is_chain]
    fits = [_mixture(points, counts, scores.precision, start) for start in starts]
    to_show, to_face = np.array(thresholds.LINKS) * counts.sum()
    if is_chain is None:
        is_chain = any(fit[0] > fits[0][0] and sum(fit[1] @ counts > to_show) > 2 for fit in fits)
    if is_chain:
        _, links, centres, metric = fits[-1]
        kept = links @ counts > to_face
        sides = links[kept] @ ((far - 0.5) * counts) > 0
        if sides.any() and not sides.all():
            shares, is_far, means, inverse = links[kept], sides, centres[kept], metric

    apart, middle = means[is_far] - means[~is_far, None], (means[is_far] + means[~is_far, None]) / 2
    widths = np.sqrt((apart @ inverse * apart).sum(axis=2)).clip(1e-12)
    normals = apart @ inverse / widths[:, :, None]
    offsets = (normals * (middle + weights @ scores.score @ axes)).sum(axis=2)
    curves, widths = np.array([scores.mean(share) for share in shares]), widths / widths.min()
    return Boundary(curves[~is_far], curves[is_far], normals @ axes.T, offsets, widths, is_chain)


def _beyond(line: np.ndarray, cuts: ArrayLike) -> np.ndarray:
    """Return each subject's share beyond some quantiles of a line, (cuts, n).

    Those who lie on a cut are shared out, so that rounding does not choose their side. Many
    may: all who say nothing of a line, as of another arm's curve, are tied at its centre.
    """
    line = (line / np.abs(line).max().clip(1e-300)).round(5)
    low, high = (np.searchsorted(np.sort(line), line, side) for side in ("left", "right"))
    return ((high - len(line) * np.reshape(cuts, (-1, 1))) / (high - low)).clip(0, 1)


def _best_split(
    points: np.ndarray, scores: Scores, min_size: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Fit two normals from many cuts; return the best one's direction and far side's shares.

    Likelihood favours a few outliers, or a skewed tail. So of the splits that are worth their
    parameters, the best is that with the clearest dip.
    """
    counts, size = scores.weights, len(points)
    precision = scores.precision / np.average(scores.precision, weights=counts)
    n, weights = counts.sum(), counts * precision / counts.sum()
    starts: list[np.ndarray] = []
    ranks: list[int] = []
    for rank in sorted({min(rank, size) for rank in (*thresholds.RANKS, size)}):
        some = points[:rank]
        radial = weights * (some**2).sum(axis=0)
        flattest = np.linalg.eigh((some * radial) @ some.T)[1][:, 0]
        lines = np.vstack([np.eye(min(rank, thresholds.RANKS[-1]), rank), some @ radial, flattest])
        lines = lines[: rank**2] @ some  # one axis has only one line
        starts += [side for line in lines for side in _beyond(line, thresholds.CUTS)]
        ranks += [rank] * (len(starts) - len(ranks))
    far, is_used = np.array(starts, dtype=float), np.arange(size) < np.array(ranks)[:, None]
    for _ in range(_STEPS):
        share = (far @ weights).clip(1e-6, 1 - 1e-6)[:, None]
        direction = far @ (points * weights).T * is_used / (share * (1 - share))
        length = (direction**2).sum(axis=1, keepdims=True) + 1e-12
        within = np.maximum(1 / length - share * (1 - share), 1e-4)
        x = direction / length @ points + share
        odds = (x - 0.5) / within * precision + np.log(share / (1 - share))
        far = 1 / (1 + np.exp(-odds.clip(-30, 30)))
    gain = 2 * np.logaddexp(0, odds) + ((x - share) ** 2 * length - x**2 / within) * precision
    gain = (gain + np.log((1 - share) ** 2 / (within * length))) @ counts
    gain -= (np.array(ranks) + 1) * np.log(n)
    near = (1 - (4 * (x - _PROBES[:, None, None])) ** 2).clip(0) @ counts
    dip = np.sqrt(near[[0, -1]].min(axis=0)) - np.sqrt(near[1:-1].min(axis=0) + 0.5)
    n_far = (odds > 0).sum(axis=1)
    is_allowed = np.minimum(n_far, len(counts) - n_far) >= min_size
    best = np.lexsort((np.where(gain > 0, dip, gain), gain > 0, is_allowed))[-1]
    # Among the fits of that same split, the criterion chooses how many axes it needs.
    differ, smaller = ((odds > 0) != (odds[best] > 0)).mean(axis=1), 0.5 - abs(share[best] - 0.5)
    is_alike = np.minimum(differ, 1 - differ) <= thresholds.ALIKE * smaller
    best = np.lexsort((gain, is_alike, is_allowed))[-1]
    return (direction[best], far[best]) if is_allowed[best] else None


def _mixture(
    points: np.ndarray, counts: np.ndarray, precision: np.ndarray, shares: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Fit normals with one covariance: their criterion, shares, means and inverse covariance."""
    n, precision = counts.sum(), precision / np.average(precision, weights=counts)
    weights = counts * precision / n
    squares = (points * weights) @ points.T
    for _ in range(_STEPS):
        mass = shares @ weights + 1e-12
        means = shares @ (points * weights).T / mass[:, None]
        inverse = np.linalg.inv(squares - (means.T * mass) @ means + 1e-4 * np.eye(len(points)))
        slopes = means @ inverse
        shares = (slopes @ points - (slopes * means).sum(axis=1)[:, None] / 2) * precision
        shares += np.log(mass)[:, None]
        loglike = to_posterior(shares) @ counts
    apart = means[:, None] - means
    count, peak = connected_components((apart @ inverse * apart).sum(axis=2) < thresholds.MERGED**2)
    if 1 < count < len(mass):
        return _mixture(points, counts, precision, (np.arange(count)[:, None] == peak) @ shares)
    loglike -= n * ((inverse * squares).sum() - np.linalg.slogdet(inverse)[1]) / 2
    penalty = thresholds.CHAIN_PENALTY * np.log(max(n, 2)) * len(mass) * (len(points) + 1)
    return 2 * loglike - penalty, shares, means, inverse
