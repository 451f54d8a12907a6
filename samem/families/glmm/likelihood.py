"""A generalised linear mixed model under each joint label: its E step and working least squares.

The slopes of the likelihood are exact. Its curvature is that of a weighted Gaussian approximation,
which also proposes subgroups and serves the screens.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from samem.families.cohort import Cohort
from samem.families.gaussian import algebra
from samem.families.gaussian.crossproducts import CrossProducts
from samem.families.glmm.quadrature import Integral, Piece, at_nodes, clipped, integrate
from samem.families.glmm.responses import Response
from samem.families.likelihood import Evaluation, Expectation, Likelihood, join
from samem.mixture.labels import Labels, all_labels, is_enumerated
from samem.mixture.structure import Parameters, Structure, Variance
from samem.support.stacks import subject_grams

_SHAPE_NUDGE = 1e-3  # its scores are differenced again, which magnifies their rounding
_STALE = 3  # E steps that share one curvature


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


class Integrated(NamedTuple):
    """A batch's rows, with its linear predictors (L, N), its labels' posterior and likelihood."""

    matrix: np.ndarray
    piece: Piece
    eta: np.ndarray
    integral: Integral
    posterior: np.ndarray
    loglike: np.ndarray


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

    def _piece(self, position: int, matrix: np.ndarray) -> tuple[Piece, np.ndarray]:
        """Return a whole batch, and its rows' offsets."""
        cohort, batch = self.cohort, self.cohort.batches[position]
        design, columns = cohort.design, cohort.columns
        if self.response not in batch.cache:
            rows = design.rows_of(batch.subjects)
            extras = {name: values[rows] for name, values in design.extras.items()}
            batch.cache[self.response] = (
                self.response.rows(design.endog[rows], extras, columns.offset, columns.unit),
                extras.get("offset", np.zeros(len(rows))) / columns.unit,
            )
        given, offset = batch.cache[self.response]
        return Piece(given, batch.visits, matrix[:, cohort.layout.width :].T.copy()), offset

    def integrals(self, position: int, parameters: Parameters) -> Integrated:
        """Integrate a batch under each label, a few subjects at a time."""
        batch, matrix = self.cohort.batches[position], self.cohort.matrix(position)
        root, shape = parameters.variance.root, parameters.variance.shape
        whole, offset = self._piece(position, matrix)
        by_slot = self.slots.by_slot(parameters.coefficients)
        by_slot[0, len(parameters.linear)] = 0.0
        values = by_slot @ matrix[:, : self.cohort.layout.width].T
        values[0] += offset
        if position not in self.labels:
            self.labels[position] = self._find_labels(position, parameters, matrix, values)
        eta = self.labels[position].take(batch.owner).total(values)
        modes = self.modes.get(position, np.zeros((len(eta), len(root), len(batch.visits))))
        parts = [
            integrate(self.response, piece, eta[:, rows], root, shape, self.nodes, modes[..., who])
            for piece, who, rows in whole.split(len(eta) * self.nodes ** len(root))
        ]
        found = Integral(*(join(list(field)) for field in zip(*parts, strict=True)))
        self.modes[position] = found.frame[:, :, 0]
        posterior, log_mass, _ = self.weigh(position, parameters, found.log_density)
        loglike = log_mass + whole.total(self.response.constant(whole.rows, shape))
        return Integrated(matrix, whole, eta, found, posterior, loglike)

    def _find_labels(
        self, position: int, parameters: Parameters, matrix: np.ndarray, values: np.ndarray
    ) -> Labels:
        if is_enumerated(self.structure.sizes):
            return all_labels(self.slots)
        # The beam goes by the Gaussian approximation at the average curves.
        batch, (piece, _) = self.cohort.batches[position], self._piece(position, matrix)
        root, shape = parameters.variance.root, parameters.variance.shape
        shares = np.ones((self.slots.count, len(batch.visits)))
        for span in self.slots.partitions:
            shares[span] /= span.stop - span.start
        modes = np.zeros((1, len(root), len(batch.visits)))
        found = integrate(self.response, piece, shares[:, :1].T @ values, root, shape, 1, modes)
        given = found.curvatures[0], found.slopes[0], shares
        return self.beam(position, parameters, self._working(position, parameters, matrix, *given))

    def __call__(self, parameters: Parameters) -> Evaluation:
        if self.latest is not None and self.latest.parameters is parameters:
            return self.latest
        cohort, slots, root, expectations = self.cohort, self.slots, parameters.variance.root, []
        sums, gradient = np.zeros(len(slots.left)), np.zeros((slots.count, cohort.layout.width))
        for position, batch in enumerate(cohort.batches):
            matrix, piece, _, found, posterior, loglike = self.integrals(position, parameters)
            labels, by_row = self.labels[position], piece.spread(posterior)
            expected = GlmmExpectation(
                loglike,
                loglike,
                labels.marginals(posterior),
                labels.moments(posterior),
                labels.take(batch.owner).marginals(by_row * found.slopes),
                np.einsum("ln,ln->n", by_row, found.curvatures).clip(0),
                np.einsum("ln,labn->abn", posterior, found.root_slopes),
                root @ np.einsum("ln,lqn->qn", posterior, found.means),
                posterior=posterior if self.hazard.needs_posterior else None,
            )
            if self._calls % _STALE == 0:
                products = self.products(position, parameters, matrix, expected.curvatures)
                self._grams[position] = algebra.marginalise(cohort.layout, products, root)[0]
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
        starts = self.cohort.batches[position].starts
        scores = np.add.reduceat(matrix[:, : layout.width] * slopes[:, None], starts).T
        coefficients = self.slots.by_slot(parameters.coefficients).T @ shares
        coefficients[response] = scores[response] = 0.0
        pull = np.einsum("abn,bn->an", square, coefficients) + scores
        square[response] = square[:, response] = pull
        # Any value that keeps the sums of squares positive would do.
        squares = np.add.reduceat(slopes**2 / (curvatures.clip(0) + 1e-6), starts)
        square[response, response] = ((pull + scores) * coefficients).sum(axis=0) + squares
        return layout.pack(square)

    def working_grams(self, state: Evaluation, within: bool = True) -> Iterator[np.ndarray]:
        for position, part in enumerate(state.batches):
            matrix = self.cohort.matrix(position)
            given = part.curvatures, part.slot_slopes[0], part.marginals
            yield self._working(position, state.parameters, matrix, *given)

    def effect_loadings(self, state: Evaluation) -> Iterator[np.ndarray]:
        for position, part in enumerate(state.batches):
            matrix = self.cohort.matrix(position)
            products = self.products(position, state.parameters, matrix, part.curvatures)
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
            yield parameters.variance.root @ self.integrals(position, parameters).integral.means

    def coefficient_scores(self, state: Evaluation, free: np.ndarray) -> np.ndarray:
        pieces, slots = [], self.slots
        for position, batch in enumerate(self.cohort.batches):
            slopes = state.batches[position].slot_slopes
            by_row = slopes[slots.slot] * self.cohort.matrix(position).T[slots.column]
            pieces.append(free.T @ np.add.reduceat(by_row, batch.starts, axis=1))
        return join(pieces)

    def shape_scores(self, state: Evaluation) -> np.ndarray:
        """Return each subject's score in the response's shape, (entries, n)."""
        variance, pieces = state.parameters.variance, []
        for position in range(len(self.cohort.batches)):
            _, whole, eta, found, posterior, _ = self.integrals(position, state.parameters)
            for piece, who, rows in whole.split(found.weights[..., 0].size):
                own = eta[:, rows], found.frame[..., who], found.weights[..., who]
                differences = self._shape_differences(variance, piece, *own)
                pieces.append((differences * posterior[:, who]).sum(axis=1))
        return join(pieces) / (2 * _SHAPE_NUDGE)

    def _shape_differences(
        self, variance: Variance, piece: Piece, eta: np.ndarray, frame: np.ndarray, mass: np.ndarray
    ) -> np.ndarray:
        """Return how the log density moves as each entry is nudged both ways, (entries, L, n)."""
        response, root, shape = self.response, variance.root, np.array(variance.shape)
        at, weights = at_nodes(piece, eta, root, frame, self.nodes), piece.spread(mass)

        def log_density(step: np.ndarray) -> np.ndarray:
            moved = tuple(shape + step)
            constant = piece.total(response.constant(piece.rows, moved))
            if self.nodes == 1:  # Laplace's mode and determinant move too
                again = integrate(response, piece, eta, root, moved, 1, frame[:, :, 0])
                return constant + again.log_density
            values = response.terms(piece.rows, at, moved)[0]
            return constant + piece.total(np.einsum("lkn,lkn->ln", values, weights))

        steps = _SHAPE_NUDGE * np.eye(len(shape))
        return np.array([log_density(step) - log_density(-step) for step in steps])

    def simulate(self, parameters: Parameters, rng: np.random.Generator) -> np.ndarray:
        cohort, variance, columns = self.cohort, parameters.variance, self.cohort.columns
        endog = np.empty_like(cohort.design.endog)
        for position, batch in enumerate(cohort.batches):
            matrix = cohort.matrix(position)
            piece, offset = self._piece(position, matrix)
            labels = [piece.spread(x) for x in cohort.draw_labels(batch, parameters.logits, rng)]
            effects = rng.standard_normal((len(batch.visits), columns.n_effects)) @ variance.root.T
            eta = cohort.mean_under(matrix, parameters, labels) + offset
            eta += np.einsum("qn,qn->n", piece.effects, piece.spread(effects.T))
            drawn = self.response.draw(piece.rows, clipped(eta), variance.shape, rng)
            endog[cohort.design.rows_of(batch.subjects)] = columns.offset + columns.unit * drawn
        lower, upper = map(cohort.design.extras.get, ("lower", "upper"), self.response.support)
        return np.clip(endog, lower, upper)

    def saturated(self, state: Evaluation, partition: int) -> np.ndarray:
        labels = state.marginals[self.slots.partitions[partition]].argmax(axis=0)
        pieces = (self._piece(k, self.cohort.matrix(k))[0] for k in range(len(state.batches)))
        always = join([p.total(1 * np.array(self.response.extremes(p.rows))) for p in pieces])
        always = always == self.cohort.visits
        members = (always[:, labels == g] for g in range(self.structure.sizes[partition]))
        return np.array([int(top.all()) - int(bottom.all()) for bottom, top in members])
