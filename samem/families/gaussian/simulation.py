"""Draw a new response from a fitted model, at the same subjects' visits."""

from __future__ import annotations

import numpy as np

from samem.families.cohort import Cohort
from samem.mixture.structure import Parameters, Structure


def simulate_response(
    cohort: Cohort, structure: Structure, parameters: Parameters, rng: np.random.Generator
) -> np.ndarray:
    """Return a response in the caller's units, in the design's row order."""
    design, columns, separate = cohort.design, cohort.columns, structure.separate
    variance, roots = parameters.variance, np.array(parameters.roots(separate))
    endog = np.empty_like(design.endog)
    for position, batch in enumerate(cohort.batches):
        matrix, n, owner = cohort.matrix(position), len(batch.visits), batch.owner
        labels = cohort.draw_labels(batch, parameters.logits, rng)
        mean = cohort.mean_under(matrix, parameters, [drawn[owner] for drawn in labels])

        root = roots[np.zeros(n, dtype=int) if separate is None else labels[separate]]
        effects = np.einsum("nab,nb->na", root, rng.standard_normal((n, columns.n_effects)))
        deviation = np.einsum("nq,nq->n", matrix[:, cohort.layout.width :], effects[owner])
        noise = rng.standard_normal(len(owner))
        deviation += columns.family.errors.colour(design, batch, noise, variance.dependence)
        scale = np.full(n, variance.scale)
        for partition in structure.scaled:
            scale *= np.exp(parameters.log_scales(partition))[labels[partition]]
        if np.isfinite(variance.tail):
            scale *= variance.tail / rng.chisquare(variance.tail, n)
        response = mean + np.sqrt(scale)[owner] * deviation
        rows = design.rows_of(batch.subjects)
        offset, unit = columns.units(design, rows)
        endog[rows] = offset + unit * response
    transform = columns.family.transform
    return endog if transform is None else transform.recorded(endog, variance.shape)
