"""What candidate terms would gain, judged by their scores at a fit that lacks them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from samem.estimation.fit import Fit
from samem.estimation.residuals import PartialResiduals
from samem.families.cohort import Cohort


class ScoreTest(NamedTuple):
    """The deviance that a term would gain as a line, as one curve, and further by subgroups."""

    line: float
    curve: float
    subgroups: float


def score_tests(cohort: Cohort, fit: Fit, terms: list[int]) -> list[ScoreTest]:
    """Score some terms, each of which has a partition to itself and a curve that is zero."""
    residuals = PartialResiduals(cohort, fit)
    slots, parameters, columns = residuals.likelihood.slots, fit.parameters, cohort.columns
    gram = residuals.state.gram / parameters.variance.scale
    score, free = -gram @ parameters.coefficients, columns.constraints(fit.structure).free
    candidates = np.concatenate([slots.places(columns.blocks[j]).ravel() for j in terms])
    present = free[:, ~free[candidates].any(axis=0)]
    # The information that is left once the terms in the model have had their share.
    gram = gram - gram @ present @ linalg.pinvh(present.T @ gram @ present) @ present.T @ gram

    found = []
    for block in map(columns.blocks.__getitem__, terms):
        places = slots.places(block).ravel()

        def gain(along: np.ndarray, places: np.ndarray = places) -> float:
            pull, left = score[places] @ along, along.T @ gram[np.ix_(places, places)] @ along
            return float(pull @ linalg.pinvh(left, atol=1e-8 * cohort.n_rows) @ pull)

        has_line = block.width == block.basis.df > 1
        line = gain(block.basis.greville[:, None]) if has_line else 0.0
        spread = _overdispersion(residuals, block.partition, block.shapes)
        found.append(ScoreTest(line, gain(block.shapes), spread))
    return found


def _overdispersion(residuals: PartialResiduals, partition: int, shapes: np.ndarray) -> float:
    """Return the squared z of the direction in which the scores most exceed their variance."""
    cohort = residuals.cohort
    precision = residuals.state.residual_weights / residuals.fit.parameters.variance.scale
    scores = (
        shapes.T @ residuals.gradient[cohort.layout.columns[partition + 1]] * np.sqrt(precision)
    )
    scores -= cohort.average(scores)[:, None]
    gram = residuals.gram(partition)
    expected = shapes.T @ (gram @ cohort.weights) @ shapes
    expected += 1e-9 * np.trace(expected) * np.eye(len(expected))
    direction = linalg.eigh((scores * cohort.weights) @ scores.T, expected)[1][:, -1]
    variances = np.einsum("a,abn,b->n", shapes @ direction, gram, shapes @ direction)
    excess = ((direction @ scores) ** 2 - variances) @ cohort.weights
    return float(max(excess, 0.0) ** 2 / (2 * variances**2 @ cohort.weights))
