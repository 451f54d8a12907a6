"""Draw a new response from a fitted model, at the same subjects' visits, or the data's errors."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from samem.families.cohort import Cohort
from samem.families.gaussian.crossproducts import transformed_rows
from samem.families.gaussian.density import Density, Grams
from samem.families.likelihood import Likelihood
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


def drawn_errors(
    likelihood: Likelihood,
    parameters: Parameters,
    by_label: Iterable[tuple[int, Grams, Density, np.ndarray]],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the data's errors, decorrelated and scaled, in the design's order.

    Each subject's labels, noise scale and random effects are drawn once from their posterior. Under
    the model, that leaves independent standard normals.
    """
    cohort, variance = likelihood.cohort, parameters.variance
    design, errors, width = cohort.design, cohort.columns.family.errors, cohort.layout.width
    by_slot, found = likelihood.slots.by_slot(parameters.coefficients), np.empty(len(design.endog))
    for position, _, density, shares in by_label:
        batch = cohort.batches[position]
        drawn = (np.log(shares + 1e-300) + rng.gumbel(size=shares.shape)).argmax(axis=0)
        is_drawn, owner = np.arange(len(shares))[:, None] == drawn, batch.owner
        scale = variance.scale / density.weighted(1.0 * is_drawn).sum(axis=0)
        if np.isfinite(df := variance.tail + batch.visits).all():
            scale *= df / rng.chisquare(df)
        matrix = transformed_rows(cohort, position, variance.shape)[0]
        white, _ = errors.whiten(design, batch, matrix, variance.dependence)
        # The response is a column with a coefficient of -1.
        slots = likelihood.labels[position].marginals(1.0 * is_drawn)[:, owner]
        residual = -(slots * (by_slot @ white[:, :width].T)).sum(axis=0) / np.sqrt(scale)[owner]
        masks = density.masks or [np.ones((1, 1))]
        which = np.argmax([(mask * is_drawn).sum(axis=0) for mask in masks], axis=0)
        loadings = np.einsum(
            "na,nab->nb", white[:, width:], np.array(likelihood.roots)[which[owner]]
        )
        # Least squares on perturbed errors and a perturbed prior is a draw from the posterior.
        perturbed = residual + rng.standard_normal(len(residual))
        pull = np.add.reduceat(loadings * perturbed[:, None], batch.starts)
        precision = np.add.reduceat(loadings[:, None] * loadings[:, :, None], batch.starts)
        precision += np.eye(pull.shape[1])
        effects = np.linalg.solve(precision, (pull + rng.standard_normal(pull.shape))[..., None])
        rows = design.rows_of(batch.subjects)[errors.order(design, batch)]
        found[rows] = residual - (loadings * effects[owner, :, 0]).sum(axis=1)
    return found
