"""Test whether positions on a line, each seen with error, dip between two centres at 0 and 1.

A density with one peak is a mixture of uniforms that hold its mode, so the likeliest one is found
by a concave problem for each mode. The alternative adds a normal bump at 1, the smaller group's
centre. Beyond the two centres either may have any shape: a curved population piles up at its
far ends, where no group has its centre.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.linalg import lapack
from scipy.optimize import nnls
from scipy.special import ndtr

from samem.evidence.thresholds import MARGIN, SHALLOWEST
from samem.support.steps import damped_step, to_posterior

_CELL = 1 / 8  # so that either group, and the gap between them, has cells of its own
_TAIL, _CORE = _CELL * np.cumsum(1.6 ** np.arange(1, 9)), np.arange(-4.5, 13) * _CELL
#: Edges of the cells: even around the two groups, with one centred on each, then ever wider.
EDGES = np.concatenate([_CORE[0] - _TAIL[::-1], _CORE, _CORE[-1] + _TAIL])
_CENTRES, _WIDTHS = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(EDGES)
_BETWEEN = np.flatnonzero(np.abs(_CENTRES - 0.5) <= 0.5)
#: Edges of the histograms that are kept. The two outer bins take in all who lie beyond the rest.
BINS = np.linspace(-1, 2, 31)
_OPEN_BINS = np.array([-np.inf, *BINS[1:-1], np.inf])
_GAP, _STEPS, _HALVINGS = 0.02, 60, 10  # the log-likelihood left to gain, and the effort for it


@dataclass(frozen=True)
class Line:
    """Subjects between two groups: the larger has its centre at 0, and the smaller at 1.

    Attributes
    ----------
    positions, errors, weights : (n,).
    spread : the standard deviation of the true positions within a group.
    shares : (2, n) each subject's probability of either group.
    """

    positions: np.ndarray
    errors: np.ndarray
    weights: np.ndarray
    spread: float
    shares: np.ndarray

    @classmethod
    def centred(cls, placed: np.ndarray, weights: np.ndarray, steps: int) -> Line:
        """Centre the groups, by EM among the subjects near them, from positions and errors."""
        (x, errors), centres, variance = placed, np.array([[0.0], [1.0]]), 1 / 16
        shares = np.array([x < 0.5, x >= 0.5])
        for _ in range(steps):
            is_near = (x > centres[0] - 0.5) & (x < centres[1] + 0.5)
            held = (shares * is_near + 1e-12) * weights / (errors**2 + variance + 1e-3)
            sizes = held.sum(axis=1, keepdims=True)
            centres = held @ x[:, None] / sizes
            variance = max(np.average((x - centres) ** 2 - errors**2, weights=held), 0.0)
            shares = np.log(sizes) - (x - centres) ** 2 / (2 * (errors**2 + variance))
            to_posterior(shares)
        order = np.argsort(-sizes[:, 0])
        near, far = centres[order, 0]
        unit = max(abs(far - near), 1e-6)
        positions = np.clip((x - near) / np.copysign(unit, far - near), EDGES[0], EDGES[-1])
        return cls(positions, errors / unit, weights, np.sqrt(variance) / unit, shares[order])

    def second_peak(self, exact: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """Return the likelihood ratio for a second peak, and histograms on `BINS`.

        They count the subjects as seen, then as expected with one peak and with two. ``exact``
        gives log-likelihoods at `EDGES`, (n, edges), in place of normal errors.
        """
        if exact is None:
            cells = (
                np.diff(ndtr((EDGES - self.positions[:, None]) / self.errors[:, None])) / _WIDTHS
            )
        else:
            curve = PchipInterpolator(EDGES, (exact.T - exact.max(axis=1)).clip(-60))
            cells = np.mean([np.exp(curve(_CENTRES + k * _WIDTHS / 3)).T for k in (-1, 0, 1)], 0)
        cells = cells / (cells.max(axis=1, keepdims=True) + 1e-300) + 1e-12
        cell, reach = np.arange(len(_CENTRES))[:, None], MARGIN * np.median(self.errors)
        ends = np.flatnonzero(np.abs(_CENTRES - 0.5) < 0.5 + reach + _CELL / 2)
        beyond = np.delete(np.eye(len(cell)), ends, axis=1)
        bump = np.diff(ndtr((EDGES - 1) / max(self.spread, 1e-6)))

        def best(mode: int, *extra: np.ndarray) -> tuple[float, np.ndarray]:
            uniforms = _WIDTHS[:, None] * ((cell - mode) * (cell - ends) <= 0)
            parts = np.column_stack([uniforms / uniforms.sum(axis=0), beyond, *extra])
            value, shares = _best_mixture(cells @ parts, self.weights)
            return value, parts @ shares

        one = max((best(mode) for mode in _BETWEEN[::2]), key=lambda found: found[0])
        two = max((best(mode, bump) for mode in _BETWEEN[:3:2]), key=lambda found: found[0])
        heights, highest = two[1][_BETWEEN], np.maximum.accumulate
        peaks = np.minimum(highest(heights), highest(heights[::-1])[::-1])
        is_deep = two[0] > one[0] + 2 * _GAP and (heights < SHALLOWEST * peaks).any()
        blurs = np.hypot(np.quantile(self.errors, np.arange(0.025, 1, 0.05))[:, None], _WIDTHS / 2)
        blurred = np.diff(ndtr((_OPEN_BINS - _CENTRES[:, None]) / blurs[:, :, None])).mean(axis=0)
        expected = self.weights.sum() * np.array([one[1], two[1]]) @ blurred
        seen = np.histogram(self.positions, _OPEN_BINS, weights=self.weights)[0]
        return 2 * (two[0] - one[0]) if is_deep else 0.0, np.vstack([seen, expected])


def _best_mixture(likelihoods: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the largest log-likelihood of any mixture of the (n, k) columns, and its shares.

    Each step maximises a quadratic in the shares by non-negative least squares. The steepest
    slope bounds what is left to gain.
    """
    total, size = weights.sum(), likelihoods.shape[1]
    shares = np.full(size, 1 / size)
    for _ in range(3):  # EM's first steps are long and safe
        shares *= (weights / (likelihoods @ shares)) @ likelihoods / total

    def evaluate(shares: np.ndarray) -> tuple[float, tuple[np.ndarray, np.ndarray]]:
        density = likelihoods @ shares
        return weights @ np.log(density), (shares, density)

    value, (shares, density) = evaluate(shares)
    for _ in range(_STEPS):
        ratios = likelihoods / density[:, None]
        slopes = weights @ ratios - total
        if slopes.max() < _GAP:
            break
        curvature = (ratios.T * weights) @ ratios
        curvature.flat[:: size + 1] += 1e-8 * (curvature.diagonal() + total)
        upper = lapack.dpotrf(curvature, clean=True)[0]
        target = nnls(
            upper, upper @ shares + lapack.dtrtrs(upper, slopes, trans=1)[0], maxiter=50 * size
        )[0]
        step = target / target.sum() - shares
        # A quadratic misjudges a subject whose density it would all but wipe out.
        length = min(1.0, 0.9 / max(-(likelihoods @ step / density).min(), 1e-12))
        if not (found := damped_step(evaluate, shares, length * step, value, _HALVINGS)):
            break
        value, (shares, density) = found
    return float(value), shares
