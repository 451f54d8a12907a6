"""Proportional hazards by cause, with a log hazard ratio for each subgroup.

Given the labels, the event is independent of the measurements, so it adds to each label's log
density. A cause's coefficients are the baseline's, the covariates', and one for each slot.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from samem.design.events import CAUSE, COVARIATES, ENTRY, EXIT
from samem.design.knots import frequencies
from samem.families.base import Event
from samem.families.batch import Batch
from samem.families.cohort import Cohort
from samem.families.errors import State
from samem.families.event.baseline import Timeline, natural_spline, place_knots
from samem.families.likelihood import Evaluation, Likelihood, ParameterGroup, join
from samem.mixture.labels import Labels
from samem.mixture.structure import EVERYONE, Parameters
from samem.support.steps import capped, damped_step

#: Of a weak prior on all but the Weibull's two coefficients: finite where a subgroup has no event.
_PRECISION = 0.01
_LONGEST_STEP = 2.0  # in a log hazard; Newton's steps overshoot where events are rare
_LARGEST_RISK = 50.0  # in logs
HALVINGS = 8


@dataclass(frozen=True)
class Follow:
    """A batch's follow-up.

    Attributes
    ----------
    timeline : of (2, n) entries and exits.
    happened : (causes, n).
    columns : (n, knots + r) the spline at the exit, and the standardised covariates.
    applies : (M, n) whether a slot's hazard ratio applies to a subject.
    """

    timeline: Timeline
    happened: np.ndarray
    columns: np.ndarray
    applies: np.ndarray

    def fixed(self, who: np.ndarray, occupancy: np.ndarray, n_associations: int) -> np.ndarray:
        """Return the hazard's columns for N cases, with zeros in those that move with time."""
        moving = np.zeros((len(who), n_associations))
        columns = np.hstack([self.columns[who], moving, occupancy * self.applies.T[who]])
        columns[:, : len(self.timeline.knots)] = 0.0
        return columns


@dataclass(frozen=True, eq=False)
class Hazard(Event):
    """The event's factor of the likelihood.

    Attributes
    ----------
    knots : the baseline's, in log time.
    centres, spreads : (r,) standardise the covariates.
    start : (causes, knots + r) the coefficients that a fit sets out from.
    partial : for each partition that exists only in one arm, the (1 + r,) combination of a constant
        and the standardised covariates that marks that arm.
    precision : that of the weak prior.
    """

    knots: tuple[float, ...]
    centres: np.ndarray
    spreads: np.ndarray
    start: np.ndarray
    partial: dict[int, np.ndarray]
    precision: float

    needs_posterior = True

    def to_state(self) -> State:
        return vars(self) | {"knots": tuple(map(float, self.knots))}

    def coefficients(self, parameters: Parameters) -> np.ndarray:
        """Return each cause's, (causes, knots + r + M). A partition's average zero."""
        parts = [parameters.extras.get((EVERYONE, "hazard"), self.start), 0 * self.start[:, :1]]
        for j, curves in enumerate(parameters.curves):
            ratios = parameters.extras.get((j, "log_hazard"), np.zeros((len(curves), 1))).T
            parts.append(ratios - ratios.mean(axis=1, keepdims=True) + 0 * self.start[:, :1])
        return np.hstack(parts)

    def with_coefficients(self, parameters: Parameters, values: np.ndarray) -> Parameters:
        """Invert `coefficients`."""
        edges = np.cumsum([self.start.shape[1], 1, *map(len, parameters.curves)])
        shared, _, *ratios = np.split(values, edges[:-1], axis=1)
        extras = {(j, "log_hazard"): part.T for j, part in enumerate(ratios)}
        extras[EVERYONE, "hazard"] = shared
        return replace(parameters, extras={**parameters.extras, **extras})

    def complete(self, parameters: Parameters) -> Parameters:
        return self.with_coefficients(parameters, self.coefficients(parameters))

    def n_parameters(self, sizes: tuple[int, ...]) -> int:
        return self.start.size + len(self.start) * (sum(sizes) - len(sizes))

    def _prior(self, size: int) -> np.ndarray:
        return self.precision * (np.arange(size) >= 2)

    def penalty(self, parameters: Parameters) -> float:
        squares = (parameters.extras.get((EVERYONE, "hazard"), self.start)[:, 2:] ** 2).sum()
        for (_, name), ratios in parameters.extras.items():
            if name == "log_hazard":
                squares += (ratios**2).sum() - (ratios.sum(axis=0) ** 2).sum() / len(ratios)
        return self.precision * float(squares) / 2

    def _free(self, parameters: Parameters) -> np.ndarray:
        """Return, as columns, the directions in which one cause's coefficients can move."""
        contrasts = [(np.eye(len(c)) - 1 / len(c))[:, 1:] for c in parameters.curves]
        return block_diag(np.eye(self.start.shape[1]), np.zeros((1, 0)), *contrasts)

    def standardised(self, covariates: np.ndarray) -> np.ndarray:
        """Centre and scale the (n, r) covariates of the event's formula."""
        return (covariates - self.centres) / self.spreads[: len(self.centres)]

    def follow(self, likelihood: Likelihood, batch: Batch) -> Follow:
        """Return a batch's follow-up."""
        if self not in batch.cache:
            events = np.asarray(likelihood.cohort.design.events)[batch.subjects]
            at_exit = natural_spline(np.log(np.maximum(events[:, EXIT], 1e-300)), self.knots)
            batch.cache[self] = (
                Timeline(events[:, [ENTRY, EXIT]].T, self.knots),
                1.0 * (events[:, CAUSE] == np.arange(1, len(self.start) + 1)[:, None]),
                np.hstack([at_exit, self.standardised(events[:, COVARIATES])]),
            )
        timeline, happened, columns = batch.cache[self]
        applies = np.ones((likelihood.slots.count, len(batch.visits)))
        for j, arm in self.partial.items():
            in_arm = arm[0] + columns[:, len(self.knots) :] @ arm[1:]
            applies[likelihood.slots.partitions[j]] = in_arm > 0.5
        return Follow(timeline, happened, columns, applies)

    def log_risks(self, labels: Labels, follow: Follow, values: np.ndarray) -> np.ndarray:
        """Return one cause's log hazard over its baseline, (L, n)."""
        knots, shared = len(self.knots), self.start.shape[1]
        risks = labels.total(values[shared:, None] * follow.applies)
        return np.minimum(risks + follow.columns[:, knots:] @ values[knots:shared], _LARGEST_RISK)

    def expected(
        self, labels: Labels, follow: Follow, values: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return one cause's `log_risks`, and the baseline's integral over the follow-up, (n,)."""
        masses = follow.timeline.masses(values[: len(self.knots)])
        entry, exit = follow.timeline.running(masses.sum(axis=1))
        return self.log_risks(labels, follow, values), exit - entry, masses

    def _log_density(
        self, labels: Labels, follow: Follow, cause: int, values: np.ndarray
    ) -> np.ndarray:
        (risks, exposure, _), knots = self.expected(labels, follow, values), len(self.knots)
        baseline = follow.columns[:, :knots] @ values[:knots]
        return follow.happened[cause] * (risks + baseline) - exposure * np.exp(risks)

    def weigh(
        self, likelihood: Likelihood, position: int, parameters: Parameters, to: np.ndarray
    ) -> None:
        batch, labels = likelihood.cohort.batches[position], likelihood.labels[position]
        # These coefficients move once in many E steps.
        kept = batch.cache.get("hazard")
        if kept is None or kept[0] is not labels or kept[1] is not parameters.extras:
            follow, values = self.follow(likelihood, batch), self.coefficients(parameters)
            parts = [self._log_density(labels, follow, *cause) for cause in enumerate(values)]
            kept = batch.cache["hazard"] = labels, parameters.extras, sum(parts)
        to += kept[2]

    def _derivatives(
        self,
        likelihood: Likelihood,
        position: int,
        posterior: np.ndarray,
        cause: int,
        values: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the subjects' scores, (size, n), and the information with the labels known."""
        batch, labels = likelihood.cohort.batches[position], likelihood.labels[position]
        follow, knots, weights = self.follow(likelihood, batch), len(self.knots), batch.weights
        timeline, covariates = follow.timeline, follow.columns[:, knots:].T
        risks, exposure, masses = self.expected(labels, follow, values)
        entry, exit = timeline.running(np.einsum("ck,cka->ca", masses, timeline.basis))
        risks, slopes = posterior * np.exp(risks), (exit - entry).T
        by_slot, risk = labels.marginals(risks) * follow.applies, risks.sum(axis=0)
        seen = np.vstack([follow.columns.T, labels.marginals(posterior) * follow.applies])
        others = np.vstack([covariates * risk, by_slot])
        scores = follow.happened[cause] * seen - np.vstack([slopes * risk, others * exposure])

        at_risk = masses * timeline.beyond(np.outer([-1, 1], risk * weights))[:, None]
        basis, slots = timeline.basis.reshape(-1, knots), likelihood.slots
        pairs = labels.moments(risks) * follow.applies[slots.first] * follow.applies[slots.second]
        information = np.zeros((len(scores),) * 2)
        information[:knots, :knots] = (basis.T * at_risk.ravel()) @ basis
        information[:knots, knots:] = (slopes * weights) @ others.T
        information[knots : -slots.count, knots:] = (covariates * exposure * weights) @ others.T
        by_pair = pairs @ (exposure * weights)
        information[-slots.count :, -slots.count :] = slots.square(by_pair[:, None])[:, :, 0]
        return scores, np.triu(information) + np.triu(information, 1).T

    def steps(self, likelihood: Likelihood) -> list[Callable[[Evaluation], Parameters]]:
        return [lambda state: self.improve(likelihood, state)]

    def _step(
        self, free: np.ndarray, values: np.ndarray, slope: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return one cause's Newton step under the prior, and twice the gain that it promises."""
        prior = self._prior(len(free))
        slope, curvature = slope - prior * values, curvature + np.diag(prior + 1e-9)
        step = free @ np.linalg.solve(free.T @ curvature @ free, slope @ free)
        step = capped(step, _LONGEST_STEP)
        return step, float(slope @ step)

    def improve(self, likelihood: Likelihood, state: Evaluation) -> Parameters:
        """Take a safeguarded Newton step for each cause, with the labels' posterior held still."""
        batches, free = likelihood.cohort.batches, self._free(state.parameters)
        posteriors = [part.posterior for part in state.batches]
        coefficients, prior = self.coefficients(state.parameters), self._prior(len(free))

        def objective(cause: int, values: np.ndarray) -> tuple[float, np.ndarray]:
            total = -prior @ values**2 / 2
            for k, batch in enumerate(batches):
                follow = self.follow(likelihood, batch)
                density = self._log_density(likelihood.labels[k], follow, cause, values)
                total += (posteriors[k] * density).sum(axis=0) @ batch.weights
            return total, values

        for cause, values in enumerate(coefficients):
            slope, curvature = np.zeros(len(free)), np.zeros((len(free),) * 2)
            for k, batch in enumerate(batches):
                scores, information = self._derivatives(likelihood, k, posteriors[k], cause, values)
                slope, curvature = slope + scores @ batch.weights, curvature + information
            (step, gain), at = self._step(free, values, slope, curvature), partial(objective, cause)
            if gain <= 1:  # so small a gain is within the reach of its quadratic
                values += step
            elif found := damped_step(at, values, step, at(values)[0], HALVINGS):
                values[:] = found[1]
        return self.with_coefficients(state.parameters, coefficients)

    def scores(self, likelihood: Likelihood, state: Evaluation) -> np.ndarray:
        """Return each subject's score in the free coordinates, (size, n)."""
        free, found = self._free(state.parameters), []
        for cause, values in enumerate(self.coefficients(state.parameters)):
            parts = [
                self._derivatives(likelihood, k, part.posterior, cause, values)[0]
                for k, part in enumerate(state.batches)
            ]
            found.append(free.T @ join(parts))
        return np.vstack(found)

    def groups(self, parameters: Parameters) -> list[ParameterGroup]:
        """Return every cause's coefficients."""
        free, causes = self._free(parameters), len(self.start)

        def moved(old: Parameters, step: np.ndarray) -> Parameters:
            shift = step.reshape(causes, -1) @ free.T
            return self.with_coefficients(old, self.coefficients(old) + shift)

        precision = np.kron(np.eye(causes), (free.T * self._prior(len(free))) @ free)
        return [ParameterGroup("hazard", len(precision), moved, self.scores, False, precision)]


def hazard_of(cohort: Cohort, is_smooth: bool) -> Hazard:
    """Lay out the hazard of a cohort's events, starting from a constant rate."""
    events, columns = cohort.design.events, cohort.columns
    assert events is not None
    cause, covariates = events[:, CAUSE].astype(int), events[:, COVARIATES]
    weights = cohort.design.weights
    repeats = np.ones(len(events)) if weights is None else frequencies(weights)
    counts = np.bincount(cause, repeats)[1:]
    fewest, precision = np.bincount(cause)[1:].min(), _PRECISION
    if weights is not None and not (repeats % 1).any():
        # Whole weights act as repeats, though the cohort scales them to its effective size.
        fewest, precision = counts.min(), precision * repeats.sum() / (repeats @ repeats)
    knots = place_knots(events[cause > 0, EXIT], repeats[cause > 0], int(fewest), is_smooth)
    start = np.zeros((len(counts), len(knots) + covariates.shape[1]))
    start[:, 0] = np.log(counts / (repeats @ (events[:, EXIT] - events[:, ENTRY])))
    centres, partial = repeats @ covariates / repeats.sum(), {}
    spreads = np.sqrt(repeats @ (covariates - centres) ** 2 / repeats.sum())
    standard = np.column_stack([np.ones(len(events)), (covariates - centres) / spreads])
    for j, informed in enumerate(cohort.informed):
        terms = columns.terms_of(j)
        blocks = [columns.blocks[k] for k in terms]
        if not any(block.expansion.has_level or block.basis.df == 1 for block in blocks):
            # A subject who lacks the term's response is still in its arm.
            responses = [columns.scaling.of_terms[k] for k in terms]
            seen = cohort.design.measured(responses)[cohort.subjects]
            rows = standard[cohort.subjects[seen]]
            partial[j] = np.linalg.lstsq(rows, 1.0 * informed[seen], rcond=None)[0]
    return Hazard(knots, centres, spreads, start, partial, float(precision))
