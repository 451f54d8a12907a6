"""A generalised linear mixed model under each joint label: its E step and working least squares.

The slopes of the likelihood are exact. Its curvature is that of a weighted Gaussian approximation,
which also proposes subgroups and serves the screens.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from samem.families.cohort import Cohort
from samem.families.gaussian import algebra
from samem.families.gaussian.crossproducts import CrossProducts
from samem.families.glmm.quadrature import Integral, Piece, at_nodes, clipped, integrate
from samem.families.glmm.responses import Response, Rows
from samem.families.likelihood import Evaluation, Expectation, Likelihood, join
from samem.mixture.labels import Labels, all_labels, is_enumerated
from samem.mixture.structure import Parameters, Structure, Variance
from samem.support.stacks import subject_grams

_CELLS = 2**17  # labels times nodes times rows, which fit the processor's cache
_SHAPE_NUDGE = 1e-3  # its scores are differenced again, which magnifies their rounding
_STALE = 3  # E steps that share one curvature

# glibc hands freed memory back to the system beyond twice the largest array freed so far, and the
# page faults of taking it again would be a fifth of each E step. This one is never touched.
np.empty(16 * _CELLS)


@dataclass(frozen=True)
class GlmmExpectation(Expectation):
    """Adds posterior means: by row (N,), and by subject.

    Attributes
    ----------
    slot_slopes : (M, N) each row's slope, over the labels that hold each slot.
    curvatures : (N,) minus each row's curvature.
    root_slopes : (q, q, n).
    effects : (q, n) the random effects.
    """

    slot_slopes: np.ndarray
    curvatures: np.ndarray
    root_slopes: np.ndarray
    effects: np.ndarray


def _means(found: list[Integral]) -> np.ndarray:
    """Return the posterior mean of v under each label, (L, q, n)."""
    return join([np.einsum("lkn,lkqn->lqn", part.weights, part.points) for part in found])


class IntegratedLikelihood(Likelihood):
    """The likelihood, with each subject's modes kept from one evaluation to the next."""

    is_quadratic = False

    def __init__(
        self,
        cohort: Cohort,
        structure: Structure,
        parameters: Parameters,
        labels_of: IntegratedLikelihood | None = None,
    ) -> None:
        super().__init__(cohort, structure, parameters, labels_of)
        family = cohort.columns.family
        assert isinstance(family, Response)
        self.response, self.nodes = family, family.n_nodes(cohort.columns.n_effects, cohort.visits)
        self.modes: dict[int, np.ndarray] = {} if labels_of is None else dict(labels_of.modes)
        self.latest: Evaluation | None = labels_of.latest if labels_of else None
        self._grams: dict[int, np.ndarray] = {}
        self._calls = 0

    def rows(self, position: int) -> tuple[Rows, np.ndarray]:
        """Return a batch's responses and offsets."""
        batch, design, columns = (
            self.cohort.batches[position],
            self.cohort.design,
            self.cohort.columns,
        )
        if self.response not in batch.cache:
            rows = design.rows_of(batch.subjects)
            extras = {name: values[rows] for name, values in design.extras.items()}
            batch.cache[self.response] = (
                self.response.rows(design.endog[rows], extras, columns.offset, columns.unit),
                extras.get("offset", np.zeros(len(rows))) / columns.unit,
            )
        return batch.cache[self.response]

    def integrals(
        self, position: int, parameters: Parameters, matrix: np.ndarray
    ) -> Iterator[tuple[slice, slice, Piece, np.ndarray, Integral]]:
        """Yield a batch in pieces: their subjects, rows, linear predictors and integrals."""
        batch, width = self.cohort.batches[position], self.cohort.layout.width
        root, shape = parameters.variance.root, parameters.variance.shape
        (rows, offset), by_slot = self.rows(position), self.slots.by_slot(parameters.coefficients)
        by_slot[0, len(parameters.linear)] = 0.0
        values, effects = by_slot @ matrix[:, :width].T, np.ascontiguousarray(matrix[:, width:].T)
        values[0] += offset
        if position not in self.labels:
            self.labels[position] = self._find_labels(position, parameters, matrix, values)
        labels, size = self.labels[position], len(effects)
        count = len(labels.occupancy)
        modes = self.modes.get(position, np.zeros((count, size, len(batch.visits)))).copy()
        ends = batch.starts + batch.visits
        edges = np.flatnonzero(np.diff(ends * count * self.nodes**size // _CELLS)) + 1
        for first, last in zip([0, *edges], [*edges, len(ends)], strict=True):
            subjects, span = slice(first, last), slice(batch.starts[first], ends[last - 1])
            piece = Piece(
                {k: v[span] for k, v in rows.items()}, batch.visits[subjects], effects[:, span]
            )
            eta = labels.take(batch.owner[span]).total(values[:, span])
            earlier = modes[:, :, subjects]
            found = integrate(self.response, piece, eta, root, shape, self.nodes, earlier)
            modes[:, :, subjects] = found.frame[:, :, 0]
            yield subjects, span, piece, eta, found
        self.modes[position] = modes

    def _find_labels(
        self, position: int, parameters: Parameters, matrix: np.ndarray, values: np.ndarray
    ) -> Labels:
        if is_enumerated(self.structure.sizes):
            return all_labels(self.slots)
        # The beam goes by the Gaussian approximation at the average curves.
        batch, width = self.cohort.batches[position], self.cohort.layout.width
        root, shape = parameters.variance.root, parameters.variance.shape
        shares = np.ones((self.slots.count, len(batch.visits)))
        for span in self.slots.partitions:
            shares[span] /= span.stop - span.start
        piece = Piece(self.rows(position)[0], batch.visits, matrix[:, width:].T)
        modes = np.zeros((1, len(root), len(batch.visits)))
        found = integrate(self.response, piece, shares[:, :1].T @ values, root, shape, 1, modes)
        gram = self._working(
            position, parameters, matrix, found.curvatures[0], found.slopes[0], shares
        )
        return self.beam(position, parameters, gram)

    def posterior(
        self, position: int, parameters: Parameters, found: list[Integral]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the labels' posterior, (L, n), and the log-likelihood, from the integrals."""
        posterior, log_mass, _ = self.weigh(
            position, parameters, join([part.log_density for part in found])
        )
        constant = self.response.constant(self.rows(position)[0], parameters.variance.shape)
        return posterior, log_mass + np.add.reduceat(constant, self.cohort.batches[position].starts)

    def __call__(self, parameters: Parameters) -> Evaluation:
        if self.latest is not None and self.latest.parameters is parameters:
            return self.latest
        cohort, slots, expectations = self.cohort, self.slots, []
        sums, gradient = np.zeros(len(slots.left)), np.zeros((slots.count, cohort.layout.width))
        for position, batch in enumerate(cohort.batches):
            matrix = cohort.matrix(position)
            found = [part for *_, part in self.integrals(position, parameters, matrix)]
            posterior, loglike = self.posterior(position, parameters, found)
            labels = self.labels[position]
            by_row = np.repeat(posterior, batch.visits, axis=1)
            expected = GlmmExpectation(
                loglike,
                loglike,
                labels.marginals(posterior),
                labels.moments(posterior),
                labels.take(batch.owner).marginals(by_row * join([part.slopes for part in found])),
                np.einsum("ln,ln->n", by_row, join([part.curvatures for part in found])).clip(0),
                np.einsum("ln,labn->abn", posterior, join([part.root_slopes for part in found])),
                parameters.variance.root @ np.einsum("ln,lqn->qn", posterior, _means(found)),
                posterior=posterior if self.hazard.needs_posterior else None,
            )
            if self._calls % _STALE == 0:
                products = self.products(position, parameters, matrix, expected.curvatures)
                self._grams[position] = algebra.marginalise(
                    cohort.layout, products, parameters.variance.root
                )[0]
            slots.accumulate(sums, expected.moments * batch.weights, self._grams[position])
            slopes = expected.slot_slopes * batch.weights[batch.owner]
            gradient += slopes @ matrix[:, : cohort.layout.width]
            expectations.append(expected)
        self._calls += 1

        # The response's row is set so that the least squares have the likelihood's slope here.
        gram, response = slots.gram(sums), len(parameters.linear)
        pull = gram @ parameters.coefficients + gradient[slots.slot, slots.column]
        gram[response] = gram[:, response] = pull
        gram[response, response] = 0.0
        self.latest = Evaluation(parameters, expectations, gram)
        return self.latest

    def products(
        self, position: int, parameters: Parameters, matrix: np.ndarray, curvatures: np.ndarray
    ) -> CrossProducts:
        """Return the weighted cross-products, with the response's column at zero."""
        layout, rows = self.cohort.layout, matrix * np.sqrt(curvatures.clip(0))[:, None]
        rows[:, len(parameters.linear)] = 0.0
        square = subject_grams(rows, rows, self.cohort.batches[position].visits)
        zw, zz = square[layout.width :, : layout.width], square[layout.width :, layout.width :]
        return CrossProducts(layout.pack(square), zw.copy(), zz.copy(), np.zeros(1))

    def _working(
        self,
        position: int,
        parameters: Parameters,
        matrix: np.ndarray,
        curvatures: np.ndarray,
        slopes: np.ndarray,
        shares: np.ndarray,
    ) -> np.ndarray:
        """Return each subject's least squares, whose slope is its score at its expected curves."""
        layout, response = self.cohort.layout, len(parameters.linear)
        products = self.products(position, parameters, matrix, curvatures)
        square = layout.unpack(algebra.marginalise(layout, products, parameters.variance.root)[0])
        scores = np.add.reduceat(
            matrix[:, : layout.width] * slopes[:, None], self.cohort.batches[position].starts
        ).T
        coefficients = self.slots.by_slot(parameters.coefficients).T @ shares
        coefficients[response] = scores[response] = 0.0
        pull = np.einsum("abn,bn->an", square, coefficients) + scores
        square[response] = square[:, response] = pull
        # Any value that keeps the sums of squares positive would do.
        square[response, response] = ((pull + scores) * coefficients).sum(axis=0) + np.add.reduceat(
            slopes**2 / (curvatures.clip(0) + 1e-6), self.cohort.batches[position].starts
        )
        return layout.pack(square)

    def working_grams(self, state: Evaluation, within: bool = True) -> Iterator[np.ndarray]:
        for position, part in enumerate(state.batches):
            matrix = self.cohort.matrix(position)
            given = part.curvatures, part.slot_slopes[0], part.marginals
            yield self._working(position, state.parameters, matrix, *given)

    def effect_loadings(self, state: Evaluation) -> Iterator[np.ndarray]:
        for position, part in enumerate(state.batches):
            products = self.products(
                position, state.parameters, self.cohort.matrix(position), part.curvatures
            )
            yield algebra.loadings(products, state.parameters.variance.root)

    @property
    def n_parameters(self) -> int:
        return self.cohort.columns.n_covariances + len(self.variance.shape)

    def allows(self, parameters: Parameters) -> bool:
        pairs = zip(parameters.variance.shape, self.response.shapes, strict=True)
        return all(entry.lowest <= x <= entry.highest for x, entry in pairs)

    def effects(self, state: Evaluation) -> np.ndarray:
        return state.joined("effects")

    def label_effects(self, parameters: Parameters) -> Iterator[np.ndarray]:
        for position in range(len(self.cohort.batches)):
            parts = self.integrals(position, parameters, self.cohort.matrix(position))
            yield parameters.variance.root @ _means([part for *_, part in parts])

    def coefficient_scores(self, state: Evaluation, free: np.ndarray) -> np.ndarray:
        pieces, slots = [], self.slots
        for position, (batch, part) in enumerate(
            zip(self.cohort.batches, state.batches, strict=True)
        ):
            by_row = part.slot_slopes[slots.slot] * self.cohort.matrix(position).T[slots.column]
            pieces.append(free.T @ np.add.reduceat(by_row, batch.starts, axis=1))
        return join(pieces)

    def shape_scores(self, state: Evaluation) -> np.ndarray:
        """Return each subject's score in the response's shape, (entries, n)."""
        parameters, pieces = state.parameters, []
        for position in range(len(self.cohort.batches)):
            found, slopes, matrix = [], [], self.cohort.matrix(position)
            for _, _, piece, eta, part in self.integrals(position, parameters, matrix):
                found.append(part)
                slopes.append(self._shape_differences(parameters.variance, piece, eta, part))
            posterior = self.posterior(position, parameters, found)[0]
            pieces.append((join(slopes) * posterior).sum(axis=1))
        return join(pieces) / (2 * _SHAPE_NUDGE)

    def _shape_differences(
        self, variance: Variance, piece: Piece, eta: np.ndarray, part: Integral
    ) -> np.ndarray:
        """Return how the log density moves as each entry is nudged both ways, (entries, L, n)."""
        response, root, shape = self.response, variance.root, np.array(variance.shape)
        at = at_nodes(piece, eta, root, part.frame, self.nodes)
        weights = piece.spread(part.weights)

        def log_density(step: np.ndarray) -> np.ndarray:
            moved = tuple(shape + step)
            constant = piece.total(response.constant(piece.rows, moved))
            if self.nodes == 1:  # Laplace's mode and determinant move too
                again = integrate(response, piece, eta, root, moved, 1, part.frame[:, :, 0])
                return constant + again.log_density
            values = response.terms(piece.rows, at, moved)[0]
            return constant + piece.total(np.einsum("lkn,lkn->ln", values, weights))

        steps = _SHAPE_NUDGE * np.eye(len(shape))
        return np.array([log_density(step) - log_density(-step) for step in steps])

    def simulate(self, parameters: Parameters, rng: np.random.Generator) -> np.ndarray:
        cohort, variance, columns = self.cohort, parameters.variance, self.cohort.columns
        endog = np.empty_like(cohort.design.endog)
        for position, batch in enumerate(cohort.batches):
            matrix, (rows, offset) = cohort.matrix(position), self.rows(position)
            labels = [
                drawn[batch.owner] for drawn in cohort.draw_labels(batch, parameters.logits, rng)
            ]
            effects = rng.standard_normal((len(batch.visits), columns.n_effects)) @ variance.root.T
            eta = cohort.mean_under(matrix, parameters, labels) + offset
            eta += np.einsum("nq,nq->n", matrix[:, cohort.layout.width :], effects[batch.owner])
            drawn = self.response.draw(rows, clipped(eta), variance.shape, rng)
            endog[cohort.design.rows_of(batch.subjects)] = columns.offset + columns.unit * drawn
        lower, upper = map(cohort.design.extras.get, ("lower", "upper"), self.response.support)
        return np.clip(endog, lower, upper)

    def saturated(self, state: Evaluation, partition: int) -> np.ndarray:
        labels = state.marginals[self.slots.partitions[partition]].argmax(axis=0)
        always = join(
            [
                np.logical_and.reduceat(self.response.extremes(self.rows(k)[0]), batch.starts, 1)
                for k, batch in enumerate(self.cohort.batches)
            ]
        )
        members = (always[:, labels == g] for g in range(self.structure.sizes[partition]))
        return np.array([int(top.all()) - int(bottom.all()) for bottom, top in members])
