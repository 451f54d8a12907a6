"""Past its subgroup's follow-up, a curve goes on as a straight line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samem.design.spline import CHORD
from samem.inference.estimate import Estimate

_MARGIN = 0.05  # of a covariate's range: a value this far past the visits needs no warning
_THIN = 0.2  # a longer stretch with few visits or none leaves a spline free to swing


@dataclass(frozen=True)
class Continuation:
    """One subgroup's curve at N values of its covariate, of which B lie past its data.

    Attributes
    ----------
    beyond : (B,) their positions.
    shift : (B, df) what to add to the basis there.
    error : (B, df) times the coefficients, the standard error of going on straight: the change in
        slope between the last two chords, carried as far.
    is_thin : (N,) whether few members were seen that far out, though it is within the whole range.
    """

    beyond: np.ndarray
    shift: np.ndarray
    error: np.ndarray
    is_thin: np.ndarray


def _is_outside(x: np.ndarray, reach: np.ndarray, width: float) -> np.ndarray:
    return (x < reach[0] - _MARGIN * width) | (x > reach[1] + _MARGIN * width)


def is_well_seen(estimate: Estimate, term: int, subgroup: int, x: np.ndarray) -> np.ndarray:
    """Say where several of a subgroup's members were seen, so that its curve can be quoted."""
    basis = estimate.columns.blocks[term].basis
    return ~_is_outside(x, estimate.cores[term][subgroup], basis.upper - basis.lower)


def continuation(
    estimate: Estimate, term: int, subgroup: int, x: np.ndarray, seen: np.ndarray | None = None
) -> Continuation:
    """Continue a curve from where its members' visits end.

    ``seen``, (2, N), is the range of each row's own subject's visits. A row within that is no
    forecast. Outside it, the curve already goes straight from where those visits grow thin.
    """
    basis, reach = estimate.columns.blocks[term].basis, estimate.ranges[term][subgroup]
    ends, width = np.array([basis.lower, basis.upper]), basis.upper - basis.lower
    core = reach if seen is None else estimate.cores[term][subgroup]
    is_thin = _is_outside(x, core, width)
    reach = np.where(np.abs(reach - ends) > _MARGIN * width, reach, ends)
    low, high = np.where(np.abs(core - ends) > _THIN * width, core, reach)
    if seen is not None:
        is_thin &= (x < seen[0]) | (x > seen[1])
        low, high = np.clip([np.minimum(low, seen[0]), np.maximum(high, seen[1])], *ends)
    is_thin &= (ends[0] <= x) & (x <= ends[1])

    edge = np.clip(x, low, high)
    if not len(beyond := np.flatnonzero(edge != x)):
        return Continuation(beyond, np.zeros((0, basis.df)), np.zeros((0, basis.df)), is_thin)
    x, edge, span = x[beyond], edge[beyond], np.broadcast_to(high - low, x.shape)[beyond]
    # The chords keep within a short follow-up, since the spline rests on nothing beyond it.
    step = np.where(span >= CHORD * width, CHORD * width, np.maximum(span, _MARGIN * width) / 2)
    step *= np.sign(x - edge)
    last, before, earlier = (basis(edge - k * step) for k in range(3))
    chords = ((x - edge) / step)[:, None]
    straight = last + chords * (last - before)
    return Continuation(
        beyond, straight - basis(x), chords * (last - 2 * before + earlier), is_thin
    )
