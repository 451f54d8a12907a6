"""A fit's residual cross-products, from which any one partition can be taken out."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from samem.estimation.clustering import Clustering
from samem.estimation.fit import Fit, evaluation
from samem.families.cohort import Cohort
from samem.families.likelihood import join
from samem.support.stacks import sandwich


class PartialResiduals:
    """What is left of each subject once the other partitions are at their expected curves.

    With ``within=False`` the random effects are left in the residuals, which shows subgroups
    that they would otherwise absorb. With ``pooled=True`` every partition has one average curve.

    Attributes
    ----------
    coefficients : (P, n) each subject's expected coefficients.
    gradient : (P, n) W'V^-1 times minus its residual.
    """

    def __init__(
        self, cohort: Cohort, fit: Fit, *, within: bool = True, pooled: bool = False
    ) -> None:
        self.cohort, self.fit, self._within = cohort, fit, within
        self.likelihood, self.state = evaluation(cohort, fit)
        marginals = self.state.marginals
        if pooled:
            marginals = np.broadcast_to(marginals.mean(axis=1, keepdims=True), marginals.shape)
        self.coefficients = self.likelihood.slots.by_slot(fit.parameters.coefficients).T @ marginals
        grams = zip(self.likelihood.working_grams(self.state, within), cohort.batches, strict=True)
        self.gradient = join(
            [
                cohort.layout.multiply(gram, self.coefficients[:, batch.span])
                for gram, batch in grams
            ]
        )

    def posterior(self, partition: int) -> np.ndarray:
        """Return one partition's posterior probabilities, (m, n)."""
        return self.state.marginals[self.likelihood.slots.partitions[partition]]

    def gram(self, partition: int) -> np.ndarray:
        """Return each subject's W'V^-1 W on one partition's columns, (d, d, n)."""
        layout, grams = self.cohort.layout, self.likelihood.working_grams(self.state, self._within)
        return join([layout.block(gram, partition + 1, partition + 1).copy() for gram in grams])

    def without(self, partition: int) -> Clustering:
        """Take one partition out of the fitted values."""
        cohort, structure, parameters = self.cohort, self.fit.structure, self.fit.parameters
        columns, gram = cohort.layout.columns[partition + 1], self.gram(partition)
        centre = self.coefficients[columns].mean(axis=1)
        shift = centre[:, None] - self.coefficients[columns]
        moved = np.einsum("abn,bn->an", gram, shift)
        squares = np.einsum("an,an->n", self.coefficients, self.gradient)
        squares += np.einsum("an,an->n", shift, 2 * self.gradient[columns] + moved)
        spans, penalties = [], []
        for term in cohort.columns.terms_of(partition):
            block, weight = cohort.columns.blocks[term], 0.0
            if structure.penalties[term] is not None:
                weight = parameters.smoothing[partition][:, block.position].min()
            spans.append(block.directions(structure.forms[term]))
            penalties.append(
                min(weight * parameters.variance.scale, 1.0) * block.expansion.roughness
            )
        directions, penalty = block_diag(*spans), block_diag(*penalties)
        if not np.array_equal(directions, np.eye(len(directions))):
            gram = sandwich(directions.T, gram)
        cross = directions.T @ (self.gradient[columns] + moved)
        return Clustering(
            centre=centre,
            directions=directions,
            features=np.vstack([gram.reshape(-1, cohort.n_subjects), 2 * cross]),
            squares=squares,
            weights=cohort.weights * cohort.informed[partition],
            precision=self.state.residual_weights,
            visits=cohort.visits if cohort.columns.family.has_scale else None,
            penalty=directions.T @ penalty @ directions,
            by_distance=structure.assignment.by_distance,
        )
