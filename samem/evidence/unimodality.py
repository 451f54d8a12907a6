"""Test whether positions on a line, each seen with error, need a second peak.

The larger of two subgroups lies at 0 and the smaller at 1. A density with one peak is a mixture of
uniforms that end at its mode, so the likeliest one is found by a concave problem for each mode. The
alternative adds one bump at the smaller subgroup, which costs one parameter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.linalg import lapack
from scipy.optimize import nnls
from scipy.special import chdtrc, log_ndtr, ndtr

from samem.support.steps import damped_step

_NEAR = 0.35  # a single peak is looked for this far outside the two subgroups
_CELL = 1 / 8  # so that either subgroup, and the gap between them, has cells of its own
#: Edges of the cells: even around the two subgroups, with one centred on each, then ever wider.
_TAIL = _CELL * np.cumsum(1.6 ** np.arange(1, 9))
_CORE = np.arange(-4.5, 13) * _CELL
EDGES = np.concatenate([_CORE[0] - _TAIL[::-1], _CORE, _CORE[-1] + _TAIL])
_MODES = np.flatnonzero((EDGES > -_NEAR) & (EDGES < 1 + _NEAR)).tolist()
_BUMP_WIDTH = 4.0  # standard deviations that one subgroup takes up on the line
_GAP = 0.02  # log-likelihood that may be left to gain
_STEPS = 60
_SHORTEST_STEP = 1e-3  # as a share of a Newton step
_BINNED = 1500  # more subjects than this are grouped with their like


@dataclass(frozen=True)
class Line:
    """Subjects on the line between two subgroups.

    Attributes
    ----------
    cells : (n, cells) each one's likelihood, averaged over each cell.
    elsewhere : (n,) its likelihood of being in any other subgroup, on the same scale.
    weights : (n,).
    spread : the standard deviation of the true positions within a subgroup.
    distance : that between the subgroups, in standard deviations of the positions as seen.
    """

    cells: np.ndarray
    elsewhere: np.ndarray
    weights: np.ndarray
    spread: float
    distance: float

    @classmethod
    def of_normals(
        cls,
        positions: np.ndarray,
        errors: np.ndarray,
        log_elsewhere: np.ndarray,
        weights: np.ndarray,
        spread: float,
        distance: float,
    ) -> Line:
        """Place subjects whose positions have normal errors, of these standard deviations."""
        positions = np.clip(positions, EDGES[0] - errors, EDGES[-1] + errors)
        log_elsewhere = np.clip(log_elsewhere, -100, 100)
        if len(positions) > _BINNED:
            keys = [positions * 64, np.log(errors) * 4, np.clip(log_elsewhere, -12, 12) * 2]
            code = np.floor(np.clip(keys, -2047, 2047)).T @ [2.0**24, 2.0**12, 1.0]
            _, group = np.unique(code, return_inverse=True)
            total = np.bincount(group, weights)
            positions, errors, log_elsewhere = (
                np.bincount(group, weights * x) / total for x in (positions, errors, log_elsewhere)
            )
            weights = total
        scaled = (EDGES - positions[:, None]) / errors[:, None]
        # Differences of the smaller tail keep their digits.
        tails = np.exp(log_ndtr(-np.abs(scaled)))
        mass = np.diff(np.where(scaled < 0, tails, -tails), axis=1) + np.diff(scaled >= 0, axis=1)
        return cls(mass / np.diff(EDGES), np.exp(log_elsewhere), weights, spread, distance)

    @classmethod
    def of_values(
        cls,
        log_values: np.ndarray,
        log_elsewhere: np.ndarray,
        weights: np.ndarray,
        spread: float,
        distance: float,
    ) -> Line:
        """Place subjects whose log-likelihoods are known at `EDGES`, (n, edges)."""
        peak = np.maximum(log_values.max(axis=1), log_elsewhere)
        curve = PchipInterpolator(EDGES, np.maximum(log_values - peak[:, None], -60.0), axis=1)
        cells = np.mean(
            [np.exp(curve(EDGES[:-1] + part * np.diff(EDGES))) for part in (1 / 6, 1 / 2, 5 / 6)],
            axis=0,
        )
        return cls(cells, np.exp(log_elsewhere - peak), weights, spread, distance)

    def with_subjects(self, parts: list[Line]) -> Line:
        """Return this line with the subjects of others in place of its own."""
        names = ("cells", "elsewhere", "weights")
        joined: Any = {name: np.concatenate([getattr(p, name) for p in parts]) for name in names}
        return replace(self, **joined)


def second_peak(line: Line) -> tuple[float, float]:
    """Return the likelihood ratio for a second peak, and its p-value.

    A bump at a given place would call for half of chi-squared's tail on one degree of freedom.
    This one was put where the data suggested. So the whole tail is taken, for its having been
    fitted, and is multiplied by the number of separate places that it could have had.
    """
    scale = np.maximum(line.cells.max(axis=1), line.elsewhere)[:, None] + 1e-300
    cells, elsewhere = line.cells / scale + 1e-12, line.elsewhere[:, None] / scale
    bump = cells @ np.diff(ndtr((EDGES - 1) / max(line.spread, 1e-6)))
    mass = cells * np.diff(EDGES)

    def best(mode: int, *extra: np.ndarray) -> float:
        # Each uniform is summed outwards from the mode, so that far tails keep their digits.
        uniforms = np.hstack(
            [np.cumsum(mass[:, mode - 1 :: -1], axis=1), np.cumsum(mass[:, mode:], axis=1)]
        )
        widths = np.abs(np.append(EDGES[mode - 1 :: -1], EDGES[mode + 1 :]) - EDGES[mode])
        return _best_mixture(np.column_stack([uniforms / widths, elsewhere, *extra]), line.weights)

    one = {mode: best(mode) for mode in _MODES}
    near_larger = sorted(
        (mode for mode in _MODES if EDGES[mode] < 0.5), key=lambda mode: -one[mode]
    )
    ratio = max(2 * (max(best(mode, bump) for mode in near_larger[:2]) - max(one.values())), 0.0)
    if ratio < 4 * _GAP:
        return 0.0, 1.0
    places = max(1.0, line.distance / _BUMP_WIDTH)
    return ratio, min(1.0, places * float(chdtrc(1, ratio)))


def _best_mixture(likelihoods: np.ndarray, weights: np.ndarray) -> float:
    """Return the largest log-likelihood of any mixture of the (n, k) columns.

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
        tries = 1 + max(0, math.ceil(math.log2(length / _SHORTEST_STEP)))
        if not (found := damped_step(evaluate, shares, length * step, value, tries)):
            break
        value, (shares, density) = found
    return float(value)
