"""A hazard that follows each subject's own curve: ``value()`` and ``slope()``.

Given its measurements, its label and its noise scale, a subject's random effects are normal. So
its likelihood is the Gaussian one, times the event's factor averaged over that normal. The factor
depends on the marker's parameters only through the normal's mean and covariance. Its slopes in
those two are added to the Gaussian family's moments, whose M steps and scores then serve as they
are: their fixed point is the joint maximum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samem.design.arrays import Design
from samem.design.course import STEP, time_nodes
from samem.design.events import EventSpec
from samem.families.base import Family
from samem.families.columns import Columns
from samem.families.event.baseline import natural_spline
from samem.families.event.cases import Cases, Factor, integrate_cases, noise_rule
from samem.families.event.hazard import HALVINGS, Hazard
from samem.families.event.integral import apply
from samem.families.event.scoring import scoring_step
from samem.families.gaussian import algebra
from samem.families.gaussian.density import Density, GaussianExpectation, expect
from samem.families.gaussian.family import GaussianLikelihood
from samem.families.likelihood import Evaluation, Likelihood, ParameterGroup, join
from samem.families.observations import Posterior
from samem.mixture.structure import Parameters, Structure
from samem.support.steps import damped_step

_UNLIKELY = 20.0  # a label whose log posterior is this far behind cannot be saved by the event
_CELLS = 2**13  # hazards integrated at once, which keeps their nodes in the cache
_SETTLED = 0.5  # the gain in log-likelihood under which one Newton step is enough for a round
_NEWTON_STEPS = 5
_VARIANCE_STEPS = 3  # the event's pull on the moments holds only near where it was found


def marker_columns(columns: Columns, design: Design) -> np.ndarray:
    """Return [W, Z] of each association at the times of a design's course, (n, times, K, P + q)."""
    found = []
    for (kind, _), course in zip(columns.hazard.associations, design.course, strict=True):
        matrix = columns.matrix(course, slice(None))
        matrix[:, len(columns.linear_map)] = 0.0  # the response
        matrix = matrix if kind == "value" else (matrix[1::2] - matrix[::2]) / STEP
        found.append(matrix.reshape(design.n_subjects, -1, matrix.shape[1]))
    return np.stack(found, axis=2)


@dataclass(frozen=True)
class JointExpectation(GaussianExpectation):
    """Adds the event's ``factor``, and its part of each subject's score in the coefficients."""

    factor: Factor
    gradient: np.ndarray


@dataclass(frozen=True, eq=False)
class JointHazard(Hazard):
    """A hazard whose last covariates are ``associations``: "value" or "slope", and a response."""

    associations: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(cls, plain: Hazard, event: EventSpec, columns: Columns) -> JointHazard:
        """Add an event's associations to a hazard that has none."""
        units = columns.unit * columns.scaling.units
        spreads = [units[k] / event.span ** (kind == "slope") for kind, k in event.associations]
        state: dict[str, Any] = plain.to_state() | {"associations": event.associations}
        state["spreads"] = np.append(plain.spreads, spreads)
        state["start"] = np.pad(plain.start, ((0, 0), (0, len(spreads))))
        return cls(**state)

    def likelihood(self, family: Family) -> type[Likelihood]:
        return JointLikelihood

    @property
    def followed(self) -> slice:
        """The associations' place among a cause's coefficients."""
        return slice(self.start.shape[1] - len(self.associations), self.start.shape[1])

    def along(self, columns: Columns, design: Design) -> Callable[..., np.ndarray]:
        """Return what gives the log hazard ratios at the T times of a design's course.

        It takes the parameters, m of the subjects, and D sets of coefficients of [W, Z] for each,
        (m, P + q, D). It returns (causes, m, T, D).
        """
        matrix = marker_columns(columns, design)

        def log_ratios(parameters: Parameters, who: np.ndarray, own: np.ndarray) -> np.ndarray:
            alpha = self.coefficients(parameters)[:, self.followed]
            return np.einsum("ck,ntkp->cntp", alpha, matrix)[:, who] @ own

        return log_ratios

    def weigh(self, likelihood: Any, position: int, parameters: Parameters, to: np.ndarray) -> None:
        """Leave it to `JointLikelihood`, which knows the random effects."""

    def scores(self, likelihood: Likelihood, state: Evaluation) -> np.ndarray:
        scores = join([b.factor.total(b.factor.cases.scores, b.posterior) for b in state.batches])
        return np.vstack(self._free(state.parameters).T @ scores)

    def improve(self, likelihood: Any, state: Evaluation) -> Parameters:
        """Take safeguarded Newton steps on the likelihood itself."""
        weights = likelihood.cohort.weights

        def objective(values: np.ndarray) -> tuple[float, Evaluation]:
            moved = likelihood(self.with_coefficients(state.parameters, values))
            return moved.joined("loglike") @ weights - self.penalty(moved.parameters), moved

        before = state.joined("loglike") @ weights - self.penalty(state.parameters)
        free, slack = self._free(state.parameters), likelihood.slack * weights.sum()
        for _ in range(_NEWTON_STEPS):
            values = self.coefficients(state.parameters)
            parts = [self._sums(likelihood, k, part) for k, part in enumerate(state.batches)]
            slopes, curvatures = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
            causes = zip(values, slopes, curvatures, strict=True)
            step = np.array([self._step(free, *cause)[0] for cause in causes])
            if not (found := damped_step(objective, values, step, before - slack, HALVINGS)):
                break
            gain, (before, state) = found[0] - before, found
            if gain < _SETTLED:
                break
        return state.parameters

    def _sums(self, likelihood: Any, position: int, part: JointExpectation) -> tuple[Any, Any]:
        """Return each cause's score, and its information if the curves and labels were known."""
        factor, cases = part.factor, part.factor.cases
        shares = part.posterior * likelihood.cohort.batches[position].weights
        weights = shares[factor.label, factor.who]
        columns = np.repeat(factor.fixed[:, None], cases.markers.shape[1], axis=1)
        columns[:, :, : len(self.knots)] = likelihood.course(position)[1][factor.who, :-1]
        columns[:, :, self.followed] = cases.markers
        columns = columns.reshape(-1, columns.shape[2])
        by_cause = (cases.hazards * weights[:, None, None]).swapaxes(0, 1)
        information = np.array([(columns.T * masses.ravel()) @ columns for masses in by_cause])
        return np.tensordot(weights, cases.scores, 1), information


class JointLikelihood(GaussianLikelihood):
    """The Gaussian likelihood with a `JointHazard`."""

    is_quadratic, slack = False, 1e-5
    hazard: JointHazard
    _latest: Evaluation | None = None

    def course(self, position: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a batch's `marker_columns` and baseline splines, and its nodes' log weights.

        The times are T nodes of each follow-up, and then its end.
        """
        cohort, batch = self.cohort, self.cohort.batches[position]
        if "course" not in batch.cache:
            design = cohort.design.take(batch.subjects)
            times, weights = time_nodes(*np.asarray(design.events)[:, :2].T)
            batch.cache["course"] = (
                marker_columns(cohort.columns, design),
                natural_spline(np.log(np.maximum(times, 1e-300)), self.hazard.knots),
                np.log(weights, out=np.full_like(weights, -1e9), where=weights > 0),
            )
        return batch.cache["course"]

    def factor(self, position: int, parameters: Parameters, density: Density) -> Factor:
        """Average the event's factor over the random effects, under each likely label."""
        batch, labels, hazard = self.cohort.batches[position], self.labels[position], self.hazard
        likely = density.kernel + labels.total(self.log_prior(batch, parameters))
        who, label = np.nonzero(~(likely < likely.max(axis=0) - _UNLIKELY).T)

        def picked(table: np.ndarray) -> np.ndarray:
            shape = len(likely), *table.shape[1:-1], likely.shape[1]
            return np.broadcast_to(table, shape)[label, ..., who]

        products, follow = self.products[position], hazard.follow(self, batch)
        occupancy = picked(labels.occupancy)
        roots = picked(np.argmax(density.masks or [np.ones((1, 1))], axis=0))
        own = occupancy @ self.slots.by_slot(parameters.coefficients)
        zw = products.zw.transpose(2, 0, 1)[who]
        spreads = np.array([algebra.effect_covariance(r, products.zz)[0] for r in self.roots])
        spreads, residuals = spreads[roots, :, :, who], -apply(zw, own)
        own, absorbed = np.hstack([own, apply(spreads, residuals)]), spreads @ zw
        fixed = follow.fixed(who, occupancy, len(hazard.associations))
        noise = parameters.variance.scale / picked(density.weighted(np.ones_like(likely)))
        multiples, log_weights = noise_rule(parameters.variance.tail, batch.visits)
        noise = noise[:, None] * multiples[who]

        values, course, pieces = hazard.coefficients(parameters), self.course(position), []
        size = max(_CELLS // (len(values) * course[2].shape[1] * len(log_weights)), 1)
        for part in (slice(k, k + size) for k in range(0, len(who), size)):
            about: Any = (table[who[part]] for table in (*course, follow.happened.T))
            normal: Any = own[part], absorbed[part], spreads[part], noise[part], log_weights
            pieces.append(integrate_cases(hazard.followed, values, fixed[part], *about, *normal))
        cases = Cases(*map(np.concatenate, zip(*pieces, strict=True)))
        return Factor(who, label, occupancy, residuals, roots, fixed, cases)

    def _tilted(self, position: int, parameters: Parameters, density: Density) -> tuple[Any, ...]:
        """Return the event's factor, and then what `_shares` does."""
        factor = self.factor(position, parameters, density)
        kernel = density.kernel + factor.by_label(factor.cases.log, density.kernel, -np.inf)
        return factor, *super()._shares(position, parameters, replace(density, kernel=kernel))

    def _shares(self, position: int, parameters: Parameters, density: Density) -> Any:
        return self._tilted(position, parameters, density)[1:]

    def _expect(self, position: int, parameters: Parameters, density: Density) -> JointExpectation:
        factor, shares, *totals = self._tilted(position, parameters, density)
        cases, labels, scale = factor.cases, self.labels[position], parameters.variance.scale
        stretch = factor.by_label(cases.stretch, shares)
        if density.inverse_scale is not None:  # an event that was unlikely speaks for more noise
            df = parameters.variance.tail + self.cohort.batches[position].visits
            density = replace(density, inverse_scale=density.inverse_scale * (1 - 2 * stretch / df))
        plain, squares = expect(labels, density, shares, *totals), 2 * scale * stretch * shares
        cross = cases.slope[:, :, None] * factor.residuals[:, None]
        pull = scale * (cross + cross.swapaxes(1, 2) + 2 * cases.bend)
        pulls = [factor.total(pull, shares * mask) for mask in density.masks or [np.ones(1)]]
        gradient = factor.occupancy[:, self.slots.slot] * cases.gradient[:, self.slots.column]
        found: dict[str, Any] = vars(plain) | {"posterior": shares, "pulls": pulls}
        found["squares"] = plain.squares + squares.sum(axis=0)
        if plain.slot_squares is not None:
            found["slot_squares"] = plain.slot_squares + labels.marginals(squares)
        return JointExpectation(**found, factor=factor, gradient=factor.total(gradient, shares))

    def __call__(self, parameters: Parameters) -> Evaluation:
        if self._latest is None or self._latest.parameters is not parameters:
            self._latest = state = super().__call__(parameters)
            state.gram[:] += parameters.variance.scale * self._event_gram(state)
        return self._latest

    def _event_gram(self, state: Evaluation) -> np.ndarray:
        """Return least squares with the event's slope and curvature in the coefficients."""
        slots, response, sums = self.slots, len(state.parameters.linear), np.zeros(1)
        for batch, part in zip(self.cohort.batches, state.batches, strict=True):
            factor = part.factor
            pairs = factor.occupancy[:, slots.first] * factor.occupancy[:, slots.second]
            pairs *= (part.posterior * batch.weights)[factor.label, factor.who, None]
            sums = sums + pairs.T @ factor.cases.curvature.reshape(len(pairs), -1)
        places = slots.column[:, None] * self.cohort.layout.width + slots.column
        gram = slots.square(sums)[slots.slot[:, None], slots.slot, places]
        gram[response] = gram[:, response] = 0.0
        slope = state.joined("gradient") @ self.cohort.weights
        gram[response] = gram[:, response] = slope + gram @ state.parameters.coefficients
        return gram

    def improve_scale(self, state: Evaluation, coefficients: np.ndarray) -> float:
        """Leave it to `improve_variance`, since ``gram`` no longer holds the sum of squares."""
        return state.parameters.variance.scale

    def improve_variance(self, state: Evaluation, tolerance: float, n_steps: int) -> Parameters:
        return super().improve_variance(state, tolerance, min(n_steps, _VARIANCE_STEPS))

    def improve_tail(self, state: Evaluation) -> Parameters:
        return scoring_step(self, state, self.slack, ("scale", "tail"))[1].parameters

    def improve_shape(self, state: Evaluation, tolerance: float) -> Parameters | None:
        """Step as for the errors' parameters, unless there are some: their step takes both."""
        variance = state.parameters.variance
        is_alone = variance.shape and not variance.dependence
        return self.improve_dependence(state, tolerance) if is_alone else None

    def improve_dependence(self, state: Evaluation, tolerance: float) -> Parameters | None:
        found: tuple[Likelihood, Evaluation] = self, state
        tolerance = max(tolerance, self.slack * self.cohort.effective_size / 10)
        for _ in range(_NEWTON_STEPS):
            before, found = found[1], scoring_step(*found, tolerance)
            if found[1] is before:
                break
        return None if found[1] is state else found[1].parameters

    @staticmethod
    def groups(
        columns: Columns, structure: Structure, parameters: Parameters
    ) -> list[ParameterGroup]:
        """Keep only the scores that come from the moments, which the event has moved."""
        return [
            group if group.name in ("scale", "multiples", "root") else replace(group, scores=None)
            for group in GaussianLikelihood.groups(columns, structure, parameters)
        ]

    def coefficient_scores(self, state: Evaluation, free: np.ndarray) -> np.ndarray:
        return super().coefficient_scores(state, free) + free.T @ state.joined("gradient")

    def label_scores(self, state: Evaluation) -> None:
        return None

    def effects(self, state: Evaluation) -> np.ndarray:
        shifts = [b.factor.total(b.factor.cases.shift, b.posterior) for b in state.batches]
        return super().effects(state) + join(shifts)

    def posteriors(
        self, parameters: Parameters, design: Design, targets: np.ndarray
    ) -> Iterator[Posterior]:
        plain: Any = super().posteriors(parameters, design, targets)
        for posterior, part in zip(plain, self(parameters).batches, strict=True):
            shift = part.factor.by_label(part.factor.cases.shift, part.posterior)
            yield replace(posterior, shift=shift)
