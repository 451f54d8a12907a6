"""What a fit says of its event: incidence by subgroup, a subject's risk, and a score test."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import chdtrc, chdtri, logsumexp, ndtri, softmax

from samem.design.arrays import Design
from samem.design.course import time_nodes
from samem.design.events import CAUSE
from samem.estimation.fit import Fit, evaluation
from samem.families.cohort import Cohort
from samem.families.event.baseline import Timeline
from samem.families.likelihood import join, likelihood_of
from samem.inference.clusters import cluster_sums
from samem.inference.prediction import prior_scales
from samem.inference.wald import hotelling
from samem.mixture.structure import Parameters

_STEPS = 40  # of a period, within each of which the causes keep their proportions
_MEMBERS = 1000  # pairs of a subject and a label, which stand for a subgroup
_DRAWS = 4096, 512  # curves shared among those members: for the estimate, and for its slopes
_LARGEST = 50.0  # of a log hazard ratio
_NO_VARIANCE = 1e-6  # relative to the largest: a direction in which random effects do not vary


def _incidence(hazards: np.ndarray) -> np.ndarray:
    """Return the cumulative incidences, given the hazards' (causes, steps, ...) integrals."""
    total = hazards.sum(axis=0)
    if len(hazards) == 1:
        return -np.expm1(-total.cumsum(axis=0))[None]
    ended = -np.diff(np.exp(-total.cumsum(axis=0)), axis=0, prepend=1.0)
    return (hazards / np.maximum(total, 1e-300) * ended).cumsum(axis=1)


def _integrals(hazard: Any, timeline: Timeline, coefficients: np.ndarray) -> np.ndarray:
    masses = (timeline.masses(values[: len(hazard.knots)]) for values in coefficients)
    return np.array([timeline.running(mass.sum(axis=1)) for mass in masses])


class _Members(NamedTuple):
    """Pairs of a subject and a label.

    Each has its share, and that of its subject over all labels. ``own`` and ``given`` are the
    hazard's `Follow.fixed` columns: as they were, and where it is predicted.
    """

    shares: np.ndarray
    of_subject: np.ndarray
    entries: np.ndarray
    subjects: np.ndarray
    occupancy: np.ndarray
    own: np.ndarray
    given: np.ndarray


def _draws(total: int, members: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread normal effects, (members, size, D), and uniforms, (members, 1, D)."""
    from scipy.stats import qmc

    each = 2 ** max(int(np.ceil(np.log2(total / members))), 0)
    points = qmc.Sobol(size + 1, seed=0).random(2 * total)[: members * each]
    points = points.reshape(members, each, -1).swapaxes(1, 2).clip(1e-9)
    return ndtri(points[:, :-1]), points[:, -1:]


class Incidence:
    """The cumulative incidences since ``origin`` of those in one slot, (causes, times).

    They are averaged over its members' covariates, their subgroups on the other partitions, and
    their random effects. Late entrants were selected for a low risk, so each is weighted by the
    inverse of its chance of lasting from the origin until it entered, relative to a member of
    average risk.

    ``at`` is the design with the covariates to predict at. ``course`` gives that of some of its
    subjects along some times, for a hazard that follows their curves.
    """

    def __init__(
        self,
        cohort: Cohort,
        fit: Fit,
        slot: int,
        origin: float,
        times: np.ndarray,
        at: Design,
        course: Callable[[np.ndarray, np.ndarray], Design],
    ) -> None:
        hazard: Any = cohort.columns.hazard
        self.hazard, self.structure, knots = hazard, fit.structure, hazard.knots
        self.slots, pieces = cohort.columns.slots(fit.structure), []
        moved = Cohort(at, cohort.columns, cohort.known, cohort.subjects)
        elsewhere = likelihood_of(moved, fit.structure, fit.parameters)
        for k, (batch, labels, follow, posterior) in enumerate(_by_batch(cohort, fit)):
            shape = *labels.occupancy.shape[:2], len(batch.visits)
            occupancy = np.broadcast_to(labels.occupancy, shape)
            mass = posterior * occupancy[:, slot] * follow.applies[slot] * batch.weights
            label, who = np.nonzero(mass > 1e-4 * mass.max())
            held, given = occupancy[label, :, who], hazard.follow(elsewhere, moved.batches[k])
            columns = (f.fixed(who, held, len(hazard.associations)) for f in (follow, given))
            about = mass[label, who], mass.sum(axis=0)[who], follow.timeline.times[0, who]
            pieces.append(_Members(*about, batch.subjects[who], held, *columns))
        members = _Members(*map(np.concatenate, zip(*pieces, strict=True)))
        members.of_subject[:] /= members.shares.sum()
        members.shares[:] /= members.shares.sum()
        self.typical = members.shares @ members.own
        self._hold(members, origin)
        if len(members.shares) > _MEMBERS:  # take quantiles of the risk
            risks, weights = self._risks(hazard.coefficients(fit.parameters))
            order, places = np.argsort(risks[0]), (np.arange(_MEMBERS) + 0.5) / _MEMBERS
            members.shares[:] /= np.maximum(weights, 1e-300) * _MEMBERS
            chosen = order[weights[order].cumsum().searchsorted(places)]
            self._hold(_Members(*(field[chosen] for field in members)), origin)
        steps = np.union1d(times, np.linspace(origin, times.max(), _STEPS + 1))
        self.timeline, self.places = Timeline(steps, knots), np.searchsorted(steps, times)
        if hazard.associations:
            subjects, self.who = np.unique(self.members.subjects, return_inverse=True)
            middles = np.append((steps[1:] + steps[:-1]) / 2, steps[-1])
            self.along = hazard.along(cohort.columns, course(subjects, middles))
            self.draws = [_draws(n, len(self.who), cohort.columns.n_effects) for n in _DRAWS]

    def _hold(self, members: _Members, origin: float) -> None:
        self.members = members
        self.entries = Timeline(np.append(origin, members.entries), self.hazard.knots)

    def _risks(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the members' relative risks, (causes, members), and their weights."""
        members, before = self.members, _integrals(self.hazard, self.entries, coefficients)
        own, typical = np.exp(coefficients @ members.own.T), np.exp(coefficients @ self.typical)
        excess = (before[:, 1:] - before[:, :1]) * (own - typical[:, None])
        weights = softmax(np.log(members.shares) + excess.sum(axis=0))
        return np.exp(coefficients @ members.given.T), weights

    def _from_curves(self, parameters: Parameters, is_rough: bool) -> np.ndarray:
        """Return the hazard ratios of each member's drawn curves, (causes, steps, members, D)."""
        (normal, uniform), held = self.draws[is_rough], self.members.occupancy
        tail = parameters.variance.tail
        normal_tails = parameters.with_variance(tail=np.inf)
        scales = prior_scales(self.slots, self.structure, normal_tails, held.T[None])[0]
        roots = np.tensordot(np.sqrt(scales).T, parameters.roots(self.structure.separate), 1)
        noise = 1.0 if np.isinf(tail) else np.sqrt(tail / chdtri(tail, uniform))
        mean = (held @ self.slots.by_slot(parameters.coefficients))[:, :, None]
        own = np.hstack([np.repeat(mean, normal.shape[2], axis=2), roots @ normal * noise])
        log_ratios = self.along(parameters, self.who, own).swapaxes(1, 2)[:, :-1]
        return np.exp(np.minimum(log_ratios, _LARGEST))

    def _by_member(
        self, parameters: Parameters, is_rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the members' incidences, (causes, times, members), and their weights."""
        coefficients = self.hazard.coefficients(parameters)
        risks, weights = self._risks(coefficients)
        masses = np.diff(_integrals(self.hazard, self.timeline, coefficients), axis=1)
        hazards = (masses[:, :, None] * risks[:, None])[..., None]
        if self.hazard.associations:
            hazards = hazards * self._from_curves(parameters, is_rough)
        found = _incidence(hazards).mean(axis=3)
        return np.pad(found, ((0, 0), (1, 0), (0, 0)))[:, self.places], weights

    def __call__(self, parameters: Parameters, is_rough: bool = False) -> np.ndarray:
        """Return the incidences; ``is_rough`` draws fewer curves, which is enough for a slope."""
        found, weights = self._by_member(parameters, is_rough)
        return found @ weights

    def sampling_variance(self, parameters: Parameters) -> np.ndarray:
        """Return the variance that comes from averaging over these members and not others."""
        found, weights = self._by_member(parameters)
        squares = (found - (found @ weights)[:, :, None]) ** 2
        return squares @ (weights**2 * self.members.of_subject / self.members.shares)


def _by_batch(cohort: Cohort, fit: Fit) -> Iterator[tuple[Any, ...]]:
    """Yield each batch with its labels, its follow-up and its posterior."""
    hazard: Any = cohort.columns.hazard
    likelihood, state = evaluation(cohort, fit)
    for position, (batch, part) in enumerate(zip(cohort.batches, state.batches, strict=True)):
        yield batch, likelihood.labels[position], hazard.follow(likelihood, batch), part.posterior


def _risks_by_label(cohort: Cohort, fit: Fit, horizon: float) -> np.ndarray:
    """Average each label's risks so long after a subject's exit, which takes only one E step."""
    hazard: Any = cohort.columns.hazard
    coefficients, found = hazard.coefficients(fit.parameters), []
    for _, labels, follow, posterior in _by_batch(cohort, fit):
        steps = follow.timeline.times[1] + np.linspace(0, horizon, _STEPS + 1)[:, None]
        masses = np.diff(_integrals(hazard, Timeline(steps, hazard.knots), coefficients), axis=1)
        risks = np.exp([hazard.log_risks(labels, follow, values) for values in coefficients])
        by_label = [_incidence(masses * risk[:, None])[:, -1] for risk in risks.swapaxes(0, 1)]
        found.append(np.einsum("lcn,ln->cn", by_label, posterior))
    return cohort.in_design_order(join(found))


def risks_within(
    cohort: Cohort,
    fit: Fit,
    start: np.ndarray,
    horizon: float,
    ending: Callable[[np.ndarray], Design],
) -> np.ndarray:
    """Return the risks of each cause, (causes, n), within ``horizon`` of each subject's ``start``.

    Where the hazard follows the subject's curve, they are the shares of the likelihood of its
    visits and each fate: an event at one of the period's nodes, or none by its end. ``ending``
    gives the design with other exits.
    """
    hazard: Any = cohort.columns.hazard

    def fated(design: Design, cause: int) -> Cohort:
        events = np.array(design.events)
        events[:, CAUSE] = cause
        design = replace(design, events=events)
        return Cohort(design, cohort.columns, cohort.known, cohort.subjects)

    def loglike(design: Design, cause: int) -> np.ndarray:
        other = fated(design, cause)
        other.cache = cohort.cache  # the visits' cross-products are the same
        state = likelihood_of(other, fit.structure, fit.parameters)(fit.parameters)
        return other.in_design_order(state.joined("loglike"))

    if not hazard.associations:
        return _risks_by_label(fated(ending(start), 0), fit, horizon)
    times, weights = time_nodes(start, start + horizon)
    causes = range(1, len(hazard.start) + 1)
    logs = [[loglike(design, k) for k in causes] for design in map(ending, times.T[:-1])]
    by_cause = logsumexp(logs, axis=0, b=weights.T[:, None])
    return softmax(np.vstack([by_cause, loglike(ending(times[:, -1]), 0)]), axis=0)[:-1]


def independence_test(cohort: Cohort, fit: Fit) -> tuple[float, int, float] | None:
    """Test that the hazards do not depend on the random effects, given the labels.

    The score is each label's martingale residual times its predicted effects. Its variance is
    empirical, once the hazard's own scores are regressed out. Returns the chi-squared statistic,
    its df and the p-value; None if no effect varies, or if the hazard follows them already.
    """
    hazard: Any = cohort.columns.hazard
    root, (likelihood, state) = fit.parameters.variance.root, evaluation(cohort, fit)
    axes, pieces = linalg.orth(root, _NO_VARIANCE**0.5) if root.size else root, []
    if hazard.associations or not axes.size or np.abs(root).max() < _NO_VARIANCE**0.5:
        return None
    by_label = likelihood.label_effects(fit.parameters)
    coefficients = hazard.coefficients(fit.parameters)
    for _, labels, follow, posterior in _by_batch(cohort, fit):
        scores, effects = [], next(by_label)
        for happened, values in zip(follow.happened, coefficients, strict=True):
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
        return statistic, int(df), float(chdtrc(df, statistic))
    # Uncentred scores keep the statistic under the number of clusters; Hotelling's centres them.
    n = left.shape[1]
    centred = (n - 1) * statistic / max(n - statistic, 1e-9)
    return statistic, int(df), hotelling(centred, df, n)
