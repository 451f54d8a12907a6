"""The scores and the M step for a transform of the response, which take passes over the rows.

D holds the slopes of the standardised h(y) in the transform's k parameters.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import block_diag

from samem.families.cohort import Cohort
from samem.families.gaussian import algebra
from samem.families.gaussian.crossproducts import cross_products, sets_kept, transformed_rows
from samem.families.likelihood import Evaluation, Likelihood, join, likelihood_of
from samem.families.transform import is_too_steep
from samem.mixture.structure import Parameters, Variance
from samem.support.stacks import subject_grams, times
from samem.support.steps import damped_step

_MOST_STEPS, _TRIES, _ROOT_STEPS = 8, 4, 4
_LONGEST_STEP = 3.0  # in a log slope


def _slope_products(cohort: Cohort, variance: Variance) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """Give each batch's D'R^-1 [D, W, Z], and the slopes of its rows' log Jacobians, (k, N)."""
    columns, design = cohort.columns, cohort.design
    if (transform := columns.family.transform) is None:
        return []

    def compute() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for position, batch in enumerate(cohort.batches):
            y = design.endog[design.rows_of(batch.subjects)]
            slopes, jacobian = transform.slopes(y, variance.shape)
            matrix, _ = transformed_rows(cohort, position, variance.shape)
            rows = np.hstack([slopes.T / columns.unit, matrix])
            white, _ = columns.family.errors.whiten(design, batch, rows, variance.dependence)
            yield subject_grams(white[:, : len(slopes)], white, batch.visits), jacobian

    if not sets_kept(cohort):
        return compute()
    key = variance.dependence, variance.shape
    return cohort.remembered("slopes", key, lambda: list(compute()), 1)


def _with_slopes(likelihood: Likelihood, state: Evaluation) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield each batch's cross-products with D, and the slopes of its rows' log Jacobians, (k, N).

    The first are E[u D'V^-1 W z] by coefficient, (k, C, n), and E[u D'V^-1 D], (k, k, n).
    """
    cohort, slots, variance = likelihood.cohort, likelihood.slots, likelihood.variance
    for position, (gram, jacobian) in enumerate(_slope_products(cohort, variance)):
        products, k = cross_products(cohort, variance)[position], len(variance.shape)
        own, on_effects = np.split(gram, [k + cohort.layout.width], axis=1)
        effects = np.concatenate([on_effects.swapaxes(0, 1), products.zw], axis=1)
        cross = square = np.zeros(1)
        for root, moments in zip(likelihood.roots, state.batches[position].by_root, strict=True):
            explained = times(algebra.effect_covariance(root, products.zz)[0], effects)
            gram, shares = own - times(on_effects, explained), slots.square(moments)[0]
            cross = cross + gram[:, k + slots.column] * shares[slots.slot]
            square = square + gram[:, :k] * shares[0]
        yield cross, square, jacobian


def shape_scores(likelihood: Likelihood, state: Evaluation) -> np.ndarray:
    """Return each subject's score in the shape, (k, n)."""
    pull = state.parameters.coefficients / state.parameters.variance.scale
    parts = zip(_with_slopes(likelihood, state), likelihood.cohort.batches, strict=True)
    return join([pull @ cross + np.add.reduceat(j, b.starts, 1) for (cross, _, j), b in parts])


def _scoring_step(likelihood: Likelihood, state: Evaluation) -> tuple[np.ndarray, float]:
    """Return Fisher's step in ``Parameters.flat``, and the gain that it expects.

    Bending the scale moves every curve and the noise, so those take the step with it. Its entries
    are the free coefficients, the log of 1 / sigma, and the shape.
    """
    cohort, parameters = likelihood.cohort, state.parameters
    coefficients, variance = parameters.coefficients, parameters.variance
    cross = square = jacobian = np.zeros(1)
    for (c, s, j), batch in zip(_with_slopes(likelihood, state), cohort.batches, strict=True):
        j = np.vstack([np.ones(j.shape[1]), j])
        cross, square = cross + c @ batch.weights, square + s @ batch.weights
        jacobian = jacobian + (j * batch.weights[batch.owner]) @ j.T
    constraints = cohort.columns.constraints(likelihood.structure)
    free, penalty = constraints.free, constraints.precision(parameters)
    along = block_diag(np.column_stack([free, coefficients]), -np.eye(len(square)))
    gram = along.T @ np.block([[state.gram, cross.T], [cross, square]]) @ along / variance.scale
    width = free.shape[1]
    gradient = np.append(-free.T @ penalty @ coefficients, jacobian[0]) - gram[width]
    information = gram + block_diag(free.T @ penalty @ free, jacobian)
    step = np.linalg.lstsq(information, gradient, rcond=1e-13)[0]
    gain = step @ gradient / 2
    step /= max(1.0, np.abs(step[width:]).max() / _LONGEST_STEP)
    moved = parameters.with_coefficients(coefficients + free @ step[:width]).with_variance(
        scale=variance.scale * np.exp(-2 * step[width]),
        shape=tuple(variance.shape + step[width + 1 :]),
    )
    return moved.flat - parameters.flat, gain


def improve_shape(likelihood: Likelihood, state: Evaluation, tolerance: float) -> Parameters | None:
    """Take safeguarded scoring steps; return None if they would gain less than ``tolerance``."""
    cohort, structure, first = likelihood.cohort, likelihood.structure, state

    def value(state: Evaluation) -> float:
        coefficients = state.parameters.coefficients
        precision = cohort.columns.constraints(structure).precision(state.parameters)
        objective = state.joined("objective") @ cohort.weights
        return float(objective - coefficients @ precision @ coefficients / 2)

    def at(flat: np.ndarray) -> tuple[float, tuple[Likelihood, Evaluation]]:
        parameters = first.parameters.with_flat(flat)
        if is_too_steep(parameters.variance.shape):
            return -np.inf, (likelihood, state)
        other = likelihood_of(cohort, structure, parameters, likelihood)
        return value(moved := other(parameters)), (other, moved)

    for _ in range(_MOST_STEPS if state.parameters.variance.shape else 0):
        step, gain = _scoring_step(likelihood, state)
        tries = _TRIES if gain >= tolerance else 0
        if not (found := damped_step(at, state.parameters.flat, step, value(state), tries, 3)):
            break
        # The random effects' size, relative to the noise, changes with the scale too.
        bent, bent_state = found[1]
        likelihood, state = at(bent.improve_variance(bent_state, tolerance, _ROOT_STEPS).flat)[1]
    return None if state is first else state.parameters
