"""The Gaussian family's parameter groups, and each subject's scores."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from samem.families.columns import Columns
from samem.families.gaussian import algebra
from samem.families.gaussian.shape import shape_scores
from samem.families.gaussian.variance import TAIL_RANGE, residual_moments
from samem.families.likelihood import Evaluation, LabelScores, Likelihood, ParameterGroup, join
from samem.families.roots import root_directions
from samem.mixture.structure import Parameters, Structure
from samem.support.stacks import times

_CERTAIN = 1 - 1e-12  # a label this probable leaves no information missing
_CELLS = 2**21  # scores held at once
_AT_BOUND = 1e-6


def variance_groups(
    columns: Columns, structure: Structure, parameters: Parameters
) -> list[ParameterGroup]:
    """Return the log variances, the roots, and the errors' and tails' parameters not at a bound."""
    variance, separate = parameters.variance, structure.separate
    groups = [ParameterGroup("scale", 1, _move_scale, _scale_scores, renews=False)]
    for j in structure.scaled:
        move, score = partial(_move_multiples, j), partial(_multiple_scores, j)
        groups.append(ParameterGroup("multiples", structure.sizes[j] - 1, move, score, False))

    directions = np.array([root_directions(columns, root) for root in parameters.roots(separate)])

    def move_roots(old: Parameters, step: np.ndarray) -> Parameters:
        shifts = np.einsum("ck,ckab->cab", step.reshape(directions.shape[:2]), directions)
        roots = np.array(old.roots(separate)) + shifts
        if separate is None:
            return old.with_variance(root=roots[0])
        return old.with_extra(separate, "root", roots)

    size = len(directions) * columns.n_covariances
    groups.append(ParameterGroup("root", size, move_roots, partial(_root_scores, directions)))
    groups.append(ParameterGroup("transform", len(variance.shape), _move_shape, shape_scores))
    for k, (name, (lowest, highest)) in enumerate(columns.family.errors.bounds.items()):
        if lowest + _AT_BOUND < variance.dependence[k] < highest - _AT_BOUND:
            groups.append(ParameterGroup(name, 1, partial(move_dependence, k)))
    if TAIL_RANGE[0] + _AT_BOUND < variance.tail < TAIL_RANGE[1] - _AT_BOUND:
        groups.append(ParameterGroup("tail", 1, _move_tail, renews=False))
    return groups


def _move_scale(old: Parameters, step: np.ndarray) -> Parameters:
    return old.with_variance(scale=old.variance.scale * np.exp(step[0]))


def _move_multiples(partition: int, old: Parameters, step: np.ndarray) -> Parameters:
    return old.with_extra(partition, "log_scale", old.log_scales(partition) + np.append(0, step))


def move_dependence(position: int, old: Parameters, step: np.ndarray) -> Parameters:
    """Step in one entry of ``dependence``."""
    dependence = list(old.variance.dependence)
    dependence[position] += float(step[0])
    return old.with_variance(dependence=tuple(dependence))


def _move_shape(old: Parameters, step: np.ndarray) -> Parameters:
    return old.with_variance(shape=tuple((old.variance.shape + step).tolist()))


def _move_tail(old: Parameters, step: np.ndarray) -> Parameters:
    return old.with_variance(tail=old.variance.tail * np.exp(step[0]))


def _scale_scores(likelihood: Likelihood, state: Evaluation) -> np.ndarray:
    squares = state.joined("squares") / state.parameters.variance.scale
    return (squares - likelihood.cohort.visits)[None] / 2


def _multiple_scores(partition: int, likelihood: Likelihood, state: Evaluation) -> np.ndarray:
    span = likelihood.slots.partitions[partition]
    squares = state.joined("slot_squares")[span] / state.parameters.variance.scale
    return (squares - state.marginals[span] * likelihood.cohort.visits)[1:] / 2


def _root_scores(directions: np.ndarray, likelihood: Likelihood, state: Evaluation) -> np.ndarray:
    scale, scores = state.parameters.variance.scale, []
    for root, along, residuals in zip(
        likelihood.roots, directions, residual_moments(likelihood, state), strict=True
    ):
        covariance, _ = algebra.effect_covariance(root, residuals.zz)
        left = np.eye(len(root))[:, :, None] - times(residuals.zz, covariance)
        excess = times(times(left, residuals.effects), left.transpose(1, 0, 2)) / scale
        excess -= times(left, residuals.zz) * residuals.shares
        scores.append(np.tensordot(along @ root.T, excess, 2))
    return np.vstack(scores)


def coefficient_scores(likelihood: Any, state: Evaluation, free: np.ndarray) -> np.ndarray:
    """Return each subject's score along the ``free`` directions, (F, n)."""
    slots, layout, pieces = likelihood.slots, likelihood.cohort.layout, []
    by_slot = slots.by_slot(state.parameters.coefficients)
    for grams, batch in zip(likelihood.grams(), state.batches, strict=True):
        scores = np.zeros((slots.n_coefficients, len(batch.loglike)))
        for (gram, _), pairs in zip(grams, batch.by_root, strict=True):
            square = layout.unpack(gram)
            for slot, moments in enumerate(slots.square(pairs)):
                places = np.flatnonzero(slots.slot == slot)
                rows = slice(slots.column[places[0]], slots.column[places[-1]] + 1)
                scores[places] += np.einsum("abn,bn->an", square[rows], by_slot.T @ moments)
        pieces.append(free.T @ scores / -state.parameters.variance.scale)
    return join(pieces)


def label_scores(likelihood: Any, state: Evaluation) -> Iterator[LabelScores]:
    """Yield the scores under each label of subjects in doubt, and with heavy tails of all."""
    slots, cohort, variance = likelihood.slots, likelihood.cohort, state.parameters.variance
    by_slot = slots.by_slot(state.parameters.coefficients)
    if (
        np.isinf(variance.tail)
        and (np.minimum(state.marginals, 1 - state.marginals) < 1 - _CERTAIN).all()
    ):
        return
    for position, grams, density, posterior in likelihood.by_label(state.parameters):
        batch = cohort.batches[position]
        needed = np.flatnonzero((posterior.max(axis=0) < _CERTAIN) | np.isfinite(variance.tail))
        weights = density.weighted(np.full(posterior.shape, -1 / variance.scale))
        cells = len(needed) * len(posterior) * slots.n_coefficients
        for part in np.array_split(needed, 1 + cells // _CELLS) if len(needed) else []:
            occupancy = likelihood.labels[position].take(part).occupancy
            coefficients = by_slot.T @ occupancy
            gradient: Any = 0.0
            for (gram, _), mask in zip(grams, density.masks or [1.0], strict=True):
                square = cohort.layout.unpack(gram[:, part])
                product = np.einsum("abn,lbn->lan", square, coefficients)
                gradient += product * (weights * mask)[:, None, part]
            yield LabelScores(
                batch.span.start + part,
                occupancy,
                posterior[:, part],
                gradient[:, slots.column] * occupancy[:, slots.slot],
                2 / (variance.tail + batch.visits[part]),
            )
