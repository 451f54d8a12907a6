"""The random effects' root and the response's shape: their scores, and Newton steps in them."""

from __future__ import annotations

from typing import cast

import numpy as np

from samem.families.columns import Columns
from samem.families.glmm.likelihood import IntegratedLikelihood
from samem.families.glmm.responses import Response
from samem.families.likelihood import Evaluation, Likelihood, ParameterGroup
from samem.families.roots import root_directions
from samem.mixture.structure import Parameters, Structure
from samem.support.steps import capped

_AT_BOUND = 1e-6
_LONGEST_STEP = 1.5  # in a loading or a log shape
_LEAST_CURVATURE = 1e-3  # of a direction that the data say nothing about
#: Marquardt's. Where the random effects are far from normal their scores are nearly collinear, so
#: a step that fails needs another direction, and not just a shorter length.
_DAMPINGS = (0.0, 1.0, 10.0, 100.0)


def groups(columns: Columns, structure: Structure, parameters: Parameters) -> list[ParameterGroup]:
    """Return the root, and the entries of the shape that are not at a bound."""
    directions = root_directions(columns, parameters.variance.root)
    bounds = [(entry.lowest, entry.highest) for entry in cast(Response, columns.family).shapes]
    lowest, highest = np.reshape(bounds, (-1, 2)).T
    shape = np.array(parameters.variance.shape)
    free = np.flatnonzero((lowest + _AT_BOUND < shape) & (shape < highest - _AT_BOUND))

    def move_root(old: Parameters, step: np.ndarray) -> Parameters:
        return old.with_variance(root=old.variance.root + np.tensordot(step, directions, 1))

    def move_shape(old: Parameters, step: np.ndarray) -> Parameters:
        moved = np.array(old.variance.shape)
        moved[free] += step
        return old.with_variance(shape=tuple(np.clip(moved, lowest, highest).tolist()))

    def root_scores(_: Likelihood, state: Evaluation) -> np.ndarray:
        return np.tensordot(directions, state.joined("root_slopes"), 2)

    def shape_scores(at: Likelihood, state: Evaluation) -> np.ndarray:
        return cast(IntegratedLikelihood, at).shape_scores(state)[free]

    return [
        ParameterGroup("root", len(directions), move_root, root_scores, False),
        ParameterGroup("shape", len(free), move_shape, shape_scores, False),
    ]


def improve_variance(
    likelihood: IntegratedLikelihood, state: Evaluation, tolerance: float, n_steps: int
) -> Parameters:
    """Take a safeguarded Newton step in the root and the shape, with the coefficients following.

    The outer product of the subjects' scores stands in for the curvature. Near a variance of zero,
    or a shape at its limit, that vanishes with the slope; the slope's own size then takes over.
    """
    cohort, parameters, columns = likelihood.cohort, state.parameters, likelihood.cohort.columns
    active = [group for group in groups(columns, likelihood.structure, parameters) if group.size]
    if not active:
        return parameters
    constraints = columns.constraints(likelihood.structure)
    free, precision = constraints.free, constraints.precision(parameters)
    scores = np.vstack([group.scores(likelihood, state) for group in active if group.scores])
    slope, weighted = scores @ cohort.weights, scores * cohort.weights

    # How the best coefficients move with these parameters, which also flattens the curvature.
    of_mean = likelihood.coefficient_scores(state, free)
    mean_curvature = (of_mean * cohort.weights) @ of_mean.T + free.T @ (
        precision + state.gram / 10
    ) @ free
    cross = of_mean @ weighted.T
    follow = -np.linalg.lstsq(mean_curvature, cross, rcond=1e-12)[0]
    curvature = scores @ weighted.T + cross.T @ follow

    directions, root = root_directions(columns, parameters.variance.root), parameters.variance.root
    lengths = np.tensordot(directions, root, 2)  # zero but for the directions along an axis
    stiffness = np.abs(slope)
    along = np.abs(slope[: len(lengths)]) * (lengths > 1e-10) / np.maximum(lengths, 1e-10)
    left = np.einsum("kab,kcb->kac", directions, directions)
    stiffness[: len(lengths)] = np.einsum("kac,jac->kj", left, left).round() @ along
    curvature += np.diag(stiffness / 2 + _LEAST_CURVATURE)

    def objective(at: Evaluation) -> float:
        coefficients = at.parameters.coefficients
        return float(
            at.joined("objective") @ cohort.weights - coefficients @ precision @ coefficients / 2
        )

    for damping in _DAMPINGS:
        step = np.linalg.solve(curvature + damping * np.diag(np.diag(curvature)), slope)
        step = capped(step, _LONGEST_STEP)
        if slope @ step < tolerance:
            break
        trial = parameters.with_coefficients(parameters.coefficients + free @ follow @ step)
        for group, part in zip(active, np.split(step, [active[0].size]), strict=False):
            trial = group.moved(trial, part)
        if objective(likelihood(trial)) > objective(state):
            return trial
    likelihood.latest = state
    return parameters
