"""The M step for the errors' correlation and nugget, which takes passes over the rows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logit

from samem.families.gaussian import variance
from samem.families.gaussian.crossproducts import decorrelated_gram, transformed_rows
from samem.families.gaussian.newton import RootExpansion
from samem.families.likelihood import Evaluation, Likelihood, join
from samem.mixture.structure import Parameters

_PROBE = 1e-3  # for differences; the parameters are of order 1
_LONGEST_STEP = 1.5  # a quadratic says little of them beyond this
_NEWTON_STEPS = 6  # with the coefficients held still, more would be wasted
_MISJUDGED = 0.2  # a step that gains this near its forecast leaves about a twentieth as much
_ROOT_STEPS = 1  # of EM, whose first step is long and safe
_TRIES = 4
#: Correlations at the typical gap, with nuggets: no process, a short one, and a faint, long one.
_SERIAL_PROBES = ((0.5, 1 - 1e-12), (0.5, 0.85), (0.9, 0.8))


class _Point(NamedTuple):
    value: float
    at: np.ndarray
    parts: list[RootExpansion]


class _Profile:
    """The expected log-likelihood in the errors' parameters, with the variances profiled out."""

    def __init__(self, likelihood: Likelihood, state: Evaluation, tolerance: float) -> None:
        self.likelihood, self.state, self.tolerance = likelihood, state, tolerance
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
        self.floors = variance.least_scales(likelihood, state.parameters)

    def residuals(self, at: np.ndarray) -> list[variance.Residuals]:
        cohort, count = self.likelihood.cohort, self.count
        pieces: list[list[tuple[np.ndarray, ...]]] = [[] for _ in self.shares]
        for batch, matrix, by_root in zip(cohort.batches, self.reduced, self.moments, strict=True):
            gram, log_det = decorrelated_gram(cohort, batch, matrix, tuple(at))
            cross, zz = gram[count:, :count].copy(), gram[count:, count:].copy()
            for piece, moments in zip(pieces, by_root, strict=True):
                squares = np.einsum("abn,abn->n", gram[:count, :count], moments)
                piece.append((squares, variance.second_moment(cross, moments), zz, log_det))
        return [
            variance.Residuals(shares, *(join(list(field)) for field in zip(*piece, strict=True)))
            for shares, piece in zip(self.shares, pieces, strict=True)
        ]

    def __call__(self, at: np.ndarray, roots: list[np.ndarray]) -> _Point:
        residuals = self.residuals(at)
        improved = variance.improve_roots(
            self.likelihood, self.state, residuals, roots, -np.inf, _ROOT_STEPS
        )
        parts = [
            RootExpansion(self.likelihood.cohort, own, part.root, floor).maximised(self.tolerance)
            for own, part, floor in zip(residuals, improved, self.floors, strict=True)
        ]
        return _Point(sum(part.value for part in parts), at, parts)


def improve_dependence(
    likelihood: Likelihood, state: Evaluation, tolerance: float
) -> Parameters | None:
    """Take safeguarded Newton steps; return None if they would gain less than ``tolerance``."""
    errors, start = likelihood.cohort.columns.family.errors, state.parameters.variance.dependence
    lowest, highest = np.transpose(list(errors.bounds.values()))
    profile, roots = _Profile(likelihood, state, tolerance), likelihood.roots
    first = best = profile(np.array(start), roots)
    for other in errors.escapes(start):
        best = max(best, profile(np.array(other), roots), key=lambda point: point.value)

    radius = _LONGEST_STEP
    for _ in range(_NEWTON_STEPS):
        slope, curvature = _derivatives(profile, best)
        free = ~(((best.at <= lowest) & (slope < 0)) | ((best.at >= highest) & (slope > 0)))
        values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)])
        along, step, centre = slope[free] @ vectors, np.zeros_like(slope), best
        for _ in range(_TRIES):
            # A trust region shortens a step along a flat ridge, and not the step onto it.
            lengths = along / np.maximum(values, np.abs(along) / radius + 1e-12)
            if (expected := along @ lengths) < tolerance:
                break
            step[free] = vectors @ lengths
            point = profile(np.clip(best.at + step, lowest, highest), [p.root for p in best.parts])
            if point.value > best.value:
                best = point
                break
            radius = np.abs(lengths).max() / 4
        gain = best.value - centre.value
        if best is centre or abs(gain - expected / 2) < max(tolerance, _MISJUDGED * gain):
            break
    if best is first:
        return None
    moved = variance.adopt(likelihood, state, [part.improved for part in best.parts])
    return moved.with_variance(dependence=tuple(best.at.tolist()))


def _derivatives(profile: _Profile, centre: _Point) -> tuple[np.ndarray, np.ndarray]:
    """Return the profile's gradient and minus its Hessian.

    The differences hold the roots still. What they would gain by following comes from their own
    curvature, which is exact, so that a ridge between the two is seen as flat as it is.
    """
    probes, held = _PROBE * np.eye(len(centre.at)), centre.parts

    def moved(move: np.ndarray) -> list[RootExpansion]:
        residuals = profile.residuals(centre.at + move)
        return [replace(part, residuals=r) for part, r in zip(held, residuals, strict=True)]

    def probe(move: np.ndarray) -> np.ndarray:
        parts = moved(move)
        value = sum(part.value for part in parts)
        noise = sum(np.log(part.improved.scale) * np.sqrt(part.n_rows / 2) for part in parts)
        return np.append([value, noise], [part.gradient for part in parts])

    above, below = (np.array([probe(sign * move) for move in probes]) for sign in (1, -1))
    slope, of_noise, cross = np.split((above - below) / (2 * _PROBE), [1, 2], axis=1)
    # Several responses' variances, which may be many, meet only through the noise that they share.
    curvature = -of_noise * of_noise.T * _PROBE**2
    np.fill_diagonal(curvature, 2 * centre.value - above[:, 0] - below[:, 0])
    if len(probes) == 2:
        both = sum(part.value for part in moved(probes.sum(axis=0)))
        curvature[0, 1] = curvature[1, 0] = above[:, 0].sum() - both - centre.value
    follow = cross @ block_diag(*(part.inverse_curvature for part in held))
    slope = slope[:, 0] + follow @ np.ravel([part.gradient for part in held])
    return slope, curvature / _PROBE**2 - follow @ cross.T


def serial_promise(likelihood: Likelihood, state: Evaluation) -> float:
    """Return what a few serial processes with a nugget gain on a fit with independent errors.

    ``likelihood`` has the serial errors, and ``state`` is that of the fit without.
    """
    errors, profile = likelihood.cohort.columns.family.errors, _Profile(likelihood, state, 0.5)
    points = ([errors.start(rho)[0], logit(nugget)] for rho, nugget in _SERIAL_PROBES)
    none, *some = (profile(np.array(at), likelihood.roots).value for at in points)
    return max(some) - none
