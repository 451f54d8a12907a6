"""Scoring steps on a joint likelihood, for the parameters that have no M step under it.

The errors' correlation, the tails and a transform move the random effects' posterior in ways that
no moment holds. Their scores are found by differences, and the outer product of the subjects'
scores stands for the curvature (BHHH).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samem.families.gaussian.variance import TAIL_RANGE
from samem.families.likelihood import Evaluation, Likelihood
from samem.mixture.structure import Parameters
from samem.support.steps import capped

_NUDGE = 1e-6
_DAMPINGS = (0.1, 10.0, 1e3)  # added to the curvature in turn, until a step gains


def _clipped(likelihood: Likelihood, parameters: Parameters, margin: float = 0.0) -> Parameters:
    """Keep the errors' parameters and the tails within their bounds."""
    variance, bounds = parameters.variance, likelihood.cohort.columns.family.errors.bounds.values()
    pairs = zip((*variance.dependence, variance.tail), (*bounds, TAIL_RANGE), strict=True)
    *dependence, tail = (
        float(min(max(x, low + margin), high - margin)) for x, (low, high) in pairs
    )
    tail = tail if likelihood.structure.heavy_tails else np.inf
    return replace(parameters, variance=replace(variance, dependence=tuple(dependence), tail=tail))


def scoring_step(
    likelihood: Likelihood, state: Evaluation, tolerance: float, names: tuple[str, ...] = ()
) -> tuple[Likelihood, Evaluation]:
    """Step in some of the family's parameter groups, or in all, if that promises enough."""
    cohort, structure, old = likelihood.cohort, likelihood.structure, state.parameters
    groups = likelihood.groups(cohort.columns, structure, _clipped(likelihood, old, 1e-3))
    groups = [group for group in groups if group.size and (group.name in names or not names)]
    edges, here = np.cumsum([group.size for group in groups]), state.joined("loglike")
    axes, renews = _NUDGE * np.eye(edges[-1]), any(group.renews for group in groups)

    def moved(step: np.ndarray) -> Parameters:
        parameters = old
        for group, part in zip(groups, np.split(step, edges[:-1]), strict=True):
            parameters = group.moved(parameters, part) if part.any() else parameters
        return parameters

    def at(parameters: Parameters) -> tuple[Likelihood, Evaluation]:
        other = (
            type(likelihood)(cohort, structure, parameters, likelihood) if renews else likelihood
        )
        return other, other(parameters)

    scores = np.vstack(
        [
            group.scores(likelihood, state)
            if group.scores
            else [(at(moved(axis))[1].joined("loglike") - here) / _NUDGE for axis in own]
            for group, own in zip(groups, np.split(axes, edges[:-1]), strict=True)
        ]
    )
    # A parameter that presses on its bound stays there.
    uphill = axes * np.sign(scores @ cohort.weights)
    scores *= np.array([likelihood.allows(moved(axis)) for axis in uphill])[:, None]
    slope, curvature = scores @ cohort.weights, (scores * cohort.weights) @ scores.T
    for damping in _DAMPINGS:
        step = capped(np.linalg.solve(curvature + damping * np.eye(len(slope)), slope), 1.0)
        if slope @ step < 2 * tolerance:
            break
        if likelihood.allows(trial := _clipped(likelihood, moved(step))):
            found = at(trial)
            if (found[1].joined("loglike") - here) @ cohort.weights > 0:
                return found
    return likelihood, state
