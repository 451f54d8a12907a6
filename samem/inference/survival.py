"""What a fit says of its event: incidence by subgroup, a subject's risk, and a score test."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import chdtrc, softmax

from samem.design.events import CAUSE, ENTRY, EXIT
from samem.estimation.fit import Fit, evaluation
from samem.families.cohort import Cohort
from samem.families.event.baseline import Timeline
from samem.families.likelihood import join
from samem.inference.clusters import cluster_sums
from samem.inference.wald import hotelling
from samem.mixture.structure import Parameters

_STEPS = 40  # of a period, within each of which the causes keep their proportions
_MEMBERS = 1000  # pairs of a subject and a label, which stand for a subgroup
_NO_VARIANCE = 1e-6  # relative to the largest: a direction in which random effects do not vary


class ScoreTest(NamedTuple):
    """A chi-squared test."""

    statistic: float
    df: int
    pvalue: float


def _incidence(integrals: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """Return (causes, steps, ...) cumulative incidences, from the baselines' running integrals."""
    hazards = np.diff(integrals, axis=1) * risks[:, None]
    total = hazards.sum(axis=0)
    ended = np.exp(total - total.cumsum(axis=0)) * -np.expm1(-total)
    return (hazards / np.maximum(total, 1e-300) * ended).cumsum(axis=1)


def _integrals(hazard: Any, timeline: Timeline, coefficients: np.ndarray) -> np.ndarray:
    masses = (timeline.masses(values[: len(hazard.knots)]) for values in coefficients)
    return np.array([timeline.running(mass.sum(axis=1)) for mass in masses])


class Incidence:
    """A subgroup's cumulative incidences since ``origin``, (causes, times).

    They are averaged over its members' covariates, and their subgroups on the other partitions.
    Late entrants were selected for a low risk, so each is weighted by the inverse of its chance of
    lasting from the origin until it entered, relative to a member of average risk.
    """

    def __init__(
        self,
        cohort: Cohort,
        fit: Fit,
        partition: int,
        subgroup: int,
        origin: float,
        times: np.ndarray,
    ) -> None:
        hazard: Any = cohort.columns.hazard
        self.hazard, knots = hazard, hazard.knots
        (likelihood, state), pieces = evaluation(cohort, fit), []
        slot = likelihood.slots.partitions[partition].start + subgroup
        for position, (batch, part) in enumerate(zip(cohort.batches, state.batches, strict=True)):
            follow = hazard.follow(likelihood, batch)
            occupancy = likelihood.labels[position].occupancy
            occupancy = np.broadcast_to(occupancy, (*occupancy.shape[:2], len(batch.visits)))
            mass = part.posterior * occupancy[:, slot] * follow.applies[slot] * batch.weights
            label, who = np.nonzero(mass > 1e-4 * mass.max())
            about = mass[label, who], mass.sum(axis=0)[who], follow.timeline.times[0, who]
            columns = follow.columns[who, len(knots) :], (occupancy * follow.applies)[label, :, who]
            pieces.append(np.column_stack([*about, *columns]))
        members = np.vstack(pieces)
        members[:, :2] /= members[:, 0].sum()
        self.typical = members[:, 0] @ members[:, 3:]
        self._hold(members, origin)
        if len(members) > _MEMBERS:  # take quantiles of the risk
            risks, weights = self._risks(hazard.coefficients(fit.parameters))
            order, places = np.argsort(risks[0]), (np.arange(_MEMBERS) + 0.5) / _MEMBERS
            members[:, 0] /= np.maximum(weights, 1e-300) * _MEMBERS
            self._hold(members[order[weights[order].cumsum().searchsorted(places)]], origin)
        steps = np.union1d(times, np.linspace(origin, times.max(), _STEPS + 1))
        self.timeline, self.places = Timeline(steps, knots), np.searchsorted(steps, times)

    def _hold(self, members: np.ndarray, origin: float) -> None:
        #: Each member's share, that of its subject over all labels, and its columns.
        self.shares, self.of_subject, self.columns = members[:, 0], members[:, 1], members[:, 3:]
        self.entries = Timeline(np.append(origin, members[:, 2]), self.hazard.knots)

    def _risks(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the members' relative risks, (causes, members), and their weights."""
        slopes = coefficients[:, len(self.hazard.knots) :]
        risks, typical = np.exp(slopes @ self.columns.T), np.exp(slopes @ self.typical)
        before = _integrals(self.hazard, self.entries, coefficients)
        excess = (before[:, 1:] - before[:, :1]) * (risks - typical[:, None])
        return risks, softmax(np.log(self.shares) + excess.sum(axis=0))

    def _by_member(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Return the members' incidences, (causes, times, members), and their weights."""
        coefficients = self.hazard.coefficients(parameters)
        risks, weights = self._risks(coefficients)
        found = _incidence(_integrals(self.hazard, self.timeline, coefficients)[:, :, None], risks)
        return np.pad(found, ((0, 0), (1, 0), (0, 0)))[:, self.places], weights

    def __call__(self, parameters: Parameters) -> np.ndarray:
        found, weights = self._by_member(parameters)
        return found @ weights

    def sampling_variance(self, parameters: Parameters) -> np.ndarray:
        """Return the variance that comes from averaging over these members and not others."""
        found, weights = self._by_member(parameters)
        squares = (found - (found @ weights)[:, :, None]) ** 2
        return squares @ (weights**2 * self.of_subject / self.shares)


def observed_incidence(
    events: np.ndarray, weights: np.ndarray, n_causes: int, times: np.ndarray
) -> np.ndarray:
    """Return Aalen and Johansen's estimate, (causes, times); with one cause, 1 - Kaplan-Meier."""
    when, cause = np.unique(events[events[:, CAUSE] > 0, EXIT]), events[:, CAUSE].astype(int)

    def before(column: int) -> np.ndarray:
        places = np.searchsorted(when, events[:, column], side="right")
        return np.bincount(places, weights, len(when) + 1).cumsum()[:-1]

    counts = np.zeros((n_causes + 1, len(when) + 1))
    np.add.at(counts, (cause, np.searchsorted(when, events[:, EXIT])), weights)
    hazards = counts[1:, :-1] / np.maximum(before(ENTRY) - before(EXIT), 1e-9)
    alive = np.append(1.0, (1 - hazards.sum(axis=0)).clip(0).cumprod())[:-1]
    found = np.pad((hazards * alive).cumsum(axis=1), ((0, 0), (1, 0)))
    return found[:, np.searchsorted(when, times, side="right")]


def _by_batch(cohort: Cohort, fit: Fit) -> Iterator[tuple[Any, ...]]:
    """Yield each batch with its labels, its follow-up and its posterior."""
    hazard: Any = cohort.columns.hazard
    likelihood, state = evaluation(cohort, fit)
    for position, (batch, part) in enumerate(zip(cohort.batches, state.batches, strict=True)):
        yield batch, likelihood.labels[position], hazard.follow(likelihood, batch), part.posterior


def risks_within(cohort: Cohort, fit: Fit, horizon: float) -> np.ndarray:
    """Return each subject's risk of each cause, (causes, n), so long after its exit."""
    hazard: Any = cohort.columns.hazard
    coefficients, found = hazard.coefficients(fit.parameters), []
    for _, labels, follow, posterior in _by_batch(cohort, fit):
        steps = follow.timeline.times[1] + np.linspace(0, horizon, _STEPS + 1)[:, None]
        integrals = _integrals(hazard, Timeline(steps, hazard.knots), coefficients)
        risks = np.exp([hazard.log_risks(labels, follow, values) for values in coefficients])
        by_label = [_incidence(integrals, risk)[:, -1] for risk in risks.swapaxes(0, 1)]
        found.append(np.einsum("lcn,ln->cn", by_label, posterior))
    return cohort.in_design_order(join(found))


def independence_test(cohort: Cohort, fit: Fit) -> ScoreTest | None:
    """Test that the hazards do not depend on the random effects, given the labels.

    The score is each label's martingale residual times its predicted effects. Its variance is
    empirical, once the hazard's own scores are regressed out. None if no effect varies.
    """
    hazard: Any = cohort.columns.hazard
    root, (likelihood, state) = fit.parameters.variance.root, evaluation(cohort, fit)
    axes, pieces = linalg.orth(root, _NO_VARIANCE**0.5) if root.size else root, []
    if not axes.size or np.abs(root).max() < _NO_VARIANCE**0.5:
        return None
    by_label = likelihood.label_effects(fit.parameters)
    for (_, labels, follow, posterior), effects in zip(
        _by_batch(cohort, fit), by_label, strict=True
    ):
        scores = []
        for happened, values in zip(
            follow.happened, hazard.coefficients(fit.parameters), strict=True
        ):
            risks, exposure, _ = hazard.expected(labels, follow, values)
            residuals = posterior * (happened - exposure * np.exp(risks))
            scores.append(axes.T @ np.einsum("ln,lqn->qn", residuals, effects))
        pieces.append(np.vstack(scores))
    scores, fitted = (x * cohort.weights for x in (join(pieces), hazard.scores(likelihood, state)))
    left = scores - np.linalg.lstsq(fitted.T, scores.T, rcond=1e-6)[0].T @ fitted
    left = left if cohort.clusters is None else cluster_sums(left.T, cohort.clusters).T
    precision, df = linalg.pinvh(left @ left.T, return_rank=True)
    statistic = float(scores.sum(axis=1) @ precision @ scores.sum(axis=1))
    if cohort.clusters is None:
        return ScoreTest(statistic, int(df), float(chdtrc(df, statistic)))
    # Uncentred scores keep the statistic under the number of clusters; Hotelling's centres them.
    n = left.shape[1]
    centred = (n - 1) * statistic / max(n - statistic, 1e-9)
    return ScoreTest(statistic, int(df), hotelling(centred, df, n))
