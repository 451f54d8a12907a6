"""The M step for the errors' correlation and nugget, which takes passes over the rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from samem.families.gaussian import variance
from samem.families.gaussian.crossproducts import decorrelated_gram, transformed_rows
from samem.families.likelihood import Evaluation, Likelihood, join
from samem.mixture.structure import Parameters
from samem.support.steps import damped_step

_PROBE = 0.01  # for differences; the parameters are of order 1
_LONGEST_STEP = 1.5  # a quadratic says little of them beyond this
_NEWTON_STEPS = 6  # with the coefficients held still, more would be wasted
_MISJUDGED = 0.2  # a step that gains this near its forecast leaves about a twentieth as much
#: A fixed number keeps the profile smooth enough to difference. A correlation near 1 trades off
#: against the random level along a curved ridge, which only a fully profiled root follows.
_ROOT_STEPS, _ROOT_STEPS_ON_A_RIDGE = 2, 20
#: Correlations at the typical gap, with nuggets: no process, a short one, and a faint, long one.
_SERIAL_PROBES = ((0.5, 1 - 1e-12), (0.5, 0.85), (0.9, 0.8))


class _Point(NamedTuple):
    value: float
    at: np.ndarray
    improved: list[variance.Improved]


class _Profile:
    """The expected log-likelihood in the errors' parameters, with the variances profiled out."""

    def __init__(self, likelihood: Likelihood, state: Evaluation, on_ridge: bool = False) -> None:
        self.likelihood, self.state = likelihood, state
        self.root_steps = _ROOT_STEPS_ON_A_RIDGE if on_ridge else _ROOT_STEPS
        cohort, slots = likelihood.cohort, likelihood.slots
        by_slot = slots.by_slot(state.parameters.coefficients)
        # Only each slot's fitted values are needed, and those that everyone has can be summed.
        everyone = [0, *(span.start for span in slots.partitions if span.stop - span.start == 1)]
        kept = [0, *(slot for slot in range(slots.count) if slot not in everyone)]
        by_slot[0] = by_slot[everyone].sum(axis=0)
        self.count, width = len(kept), by_slot.shape[1]
        shape, positions = state.parameters.variance.shape, range(len(cohort.batches))
        self.reduced = [
            np.column_stack([x[:, :width] @ by_slot[kept].T, x[:, width:]])
            for x, _ in (transformed_rows(cohort, position, shape) for position in positions)
        ]
        self.moments = [
            [slots.square(moments)[np.ix_(kept, kept)] for moments in batch.by_root]
            for batch in state.batches
        ]
        self.shares = variance.root_shares(likelihood, state)

    def __call__(self, at: np.ndarray, roots: list[np.ndarray]) -> _Point:
        cohort, count = self.likelihood.cohort, self.count
        pieces: list[list[tuple[np.ndarray, ...]]] = [[] for _ in roots]
        for batch, matrix, by_root in zip(cohort.batches, self.reduced, self.moments, strict=True):
            gram, log_det = decorrelated_gram(cohort, batch, matrix, tuple(at))
            cross, zz = gram[count:, :count].copy(), gram[count:, count:].copy()
            for piece, moments in zip(pieces, by_root, strict=True):
                squares = np.einsum("abn,abn->n", gram[:count, :count], moments)
                piece.append((squares, variance.second_moment(cross, moments), zz, log_det))
        residuals = [
            variance.Residuals(shares, *(join(list(field)) for field in zip(*piece, strict=True)))
            for shares, piece in zip(self.shares, pieces, strict=True)
        ]
        improved = variance.improve_roots(
            self.likelihood, self.state, residuals, roots, -np.inf, self.root_steps
        )
        return _Point(sum(part.value for part in improved), at, improved)


def improve_dependence(
    likelihood: Likelihood, state: Evaluation, tolerance: float, on_ridge: bool
) -> Parameters | None:
    """Take safeguarded Newton steps; return None if they would gain less than ``tolerance``."""
    errors, start = likelihood.cohort.columns.family.errors, state.parameters.variance.dependence
    lowest, highest = np.transpose(list(errors.bounds.values()))
    profile, roots = _Profile(likelihood, state, on_ridge), likelihood.roots
    first = best = profile(np.array(start), roots)
    for other in errors.escapes(start):
        best = max(best, profile(np.array(other), roots), key=lambda point: point.value)

    def within_bounds(at: np.ndarray) -> tuple[float, _Point]:
        point = profile(np.clip(at, lowest, highest), roots)
        return point.value, point

    for _ in range(_NEWTON_STEPS):
        slope, curvature = _derivatives(profile, best, roots)
        free = ~(((best.at <= lowest) & (slope < 0)) | ((best.at >= highest) & (slope > 0)))
        values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)])
        along, step = slope[free] @ vectors, np.zeros_like(slope)
        step[free] = vectors @ (along / np.maximum(values, np.abs(along) / _LONGEST_STEP + 1e-12))
        expected, roots = slope @ step, [part.root for part in best.improved]
        tries = sum(expected / 4**k >= tolerance for k in range(3))
        to_reach = np.nextafter(best.value, np.inf)  # a step that a bound undoes is no step
        if not (found := damped_step(within_bounds, best.at, step, to_reach, tries, shrink=4)):
            break
        gain, best = found[0] - best.value, found[1]
        if abs(gain - expected / 2) < max(tolerance, _MISJUDGED * gain):
            break
    if best is first:
        return None
    moved = variance.adopt(likelihood, state, best.improved)
    return moved.with_variance(dependence=tuple(best.at.tolist()))


def _derivatives(
    profile: _Profile, centre: _Point, roots: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the profile's gradient and minus its Hessian."""
    probes = _PROBE * np.eye(len(centre.at))
    above, below = (
        np.array([profile(centre.at + sign * probe, roots).value for probe in probes])
        for sign in (1, -1)
    )
    curvature = np.diag(2 * centre.value - above - below)
    for j, k in zip(*np.triu_indices(len(probes), 1), strict=True):
        both = profile(centre.at + probes[j] + probes[k], roots).value
        curvature[j, k] = curvature[k, j] = above[j] + above[k] - both - centre.value
    return (above - below) / (2 * _PROBE), curvature / _PROBE**2


def serial_promise(likelihood: Likelihood, state: Evaluation) -> float:
    """Return what a few serial processes with a nugget gain on a fit with independent errors.

    ``likelihood`` has the serial errors, and ``state`` is that of the fit without.
    """
    errors, profile = likelihood.cohort.columns.family.errors, _Profile(likelihood, state)
    points = ([errors.start(rho)[0], logit(nugget)] for rho, nugget in _SERIAL_PROBES)
    none, *some = (profile(np.array(at), likelihood.roots).value for at in points)
    return max(some) - none
