"""Refit from other starts, because a mixture likelihood has many local maxima."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from samem.estimation.em import Effort, maximise
from samem.estimation.fit import Fit
from samem.estimation.residuals import PartialResiduals
from samem.families.cohort import Cohort
from samem.families.roots import exposed, loosened
from samem.mixture.labels import is_enumerated
from samem.mixture.membership import log_shares
from samem.mixture.structure import Parameters, put
from samem.support.parallel import Tick, run_all, silent

#: Starts that end within this many points of the criterion have reached the same fit.
SAME_FIT = 0.2
_ROUND = 9  # three starts of each kind
_MOST_STARTS = 100  # beyond these, moves from the best fit do better than chance
_EFFORT = 20_000  # starts times subjects
_CONFIRMATIONS = 5  # starts that must reach the best fit before no more are drawn
AGREEING = 1 / 3  # and their least share of all the starts
#: Enough for the variances to follow new labels, before the labels are let go.
_HELD = Effort(tolerance=0.5, max_rounds=2, variance_steps=8, errors_within=-np.inf)


def drawn_in(start: Parameters, fit: Fit, partition: int, spread: float) -> Parameters:
    """Return ``fit`` with its subgroups on one partition split as in ``start``, but less widely.

    Each old subgroup is shared equally among the new curves nearest to it, so that all of them
    keep members however close they come.
    """
    old, new = fit.parameters.curves[partition], start.curves[partition]
    new = new + np.average(old, 0, fit.counts[partition] + 1e-9) - shares_of(start, partition) @ new
    distance = ((new[:, None] - old) ** 2).sum(axis=2)
    parents = distance.argmin(axis=1)
    children, adopters = linear_sum_assignment(distance)  # no old subgroup goes without a child
    parents[children] = adopters
    siblings = parents[:, None] == parents
    curves = old[parents] + spread * (new - siblings @ new / siblings.sum(axis=1, keepdims=True))
    logits = fit.parameters.logits[partition][parents]
    logits[:, 0] -= np.log(siblings.sum(axis=1))
    moved = fit.parameters.with_subgroups(partition, curves, np.ones(len(new)))
    before, after = fit.parameters.variance.scale, start.variance.scale
    return replace(moved, logits=put(moved.logits, partition, logits)).with_variance(
        scale=before + spread**2 * min(after - before, 0.0)
    )


def from_labels(cohort: Cohort, fit: Fit, partition: int, labels: np.ndarray) -> Parameters:
    """Return the parameters that suit (n,) labels on one partition, in the cohort's order."""
    counts, labels = np.bincount(labels), np.where(cohort.informed[partition], labels, -1)
    parameters = loosened(cohort.columns, fit.parameters)
    average = shares_of(parameters, partition) @ parameters.curves[partition]
    start = parameters.with_subgroups(partition, np.tile(average, (len(counts), 1)), counts)
    structure = fit.structure.with_size(partition, len(counts))
    held = maximise(cohort.holding(partition, labels), structure, start, _HELD)
    return loosened(cohort.columns, held.parameters)


def shares_of(parameters: Parameters, partition: int) -> np.ndarray:
    """Return the subgroups' shares, at the average of any predictors."""
    return np.exp(log_shares(parameters.logits[partition], None)[:, 0])


def restart(
    cohort: Cohort,
    fit: Fit,
    effort: Effort,
    rng: np.random.Generator,
    n_starts: int | None,
    n_jobs: int | None = 1,
    tick: Tick = silent,
    share: float = AGREEING,
) -> tuple[Fit, list[float]]:
    """Return the best fit with these subgroup numbers, and the criterion each start ended at.

    ``fit`` counts as the first start. With ``n_starts=None``, starts are added in rounds until
    five, and a ``share`` of all, have reached the best fit: clear data cost little and rugged
    data get many.
    """
    free = [j for j, size in enumerate(fit.sizes) if size > 1 and cohort.known[j] is None]
    scores = [fit.score(effort.criterion)]
    # Larger cohorts have smoother likelihoods, and each of their starts costs more.
    most = n_starts or int(np.clip(_EFFORT // cohort.n_subjects, 2 * _ROUND, _MOST_STARTS))
    while free and len(scores) < most:
        count = n_starts - 1 if n_starts else _ROUND
        racing = replace(effort.against(fit), patience=2 * effort.patience)
        tasks = [
            (cohort, fit.structure, start, racing)
            for start in _draw_starts(cohort, fit, free, rng, count)
        ]
        for other in run_all(maximise, tasks, n_jobs, tick, "starts"):
            scores.append(other.score(effort.criterion) if effort.is_sound(other) else np.inf)
            if scores[-1] < fit.score(effort.criterion) - SAME_FIT / 4:
                fit = other
        if is_confirmed(scores, share):
            break
    return fit, scores


def is_confirmed(scores: Sequence[float], share: float = AGREEING) -> bool:
    """Say whether so many starts ended at the best score that more would be wasted."""
    agreeing = sum(score < min(scores) + SAME_FIT for score in scores)
    return agreeing >= max(_CONFIRMATIONS, len(scores) * share)


def _draw_starts(
    cohort: Cohort, fit: Fit, free: list[int], rng: np.random.Generator, count: int
) -> list[Parameters]:
    """Draw starts of three kinds in turn.

    Every partition is clustered afresh; or the same with the random effects left in the residuals;
    or one partition is clustered afresh, given the others' subgroups. With very many joint labels
    every start redraws one partition, since redrawing them all would repeat the whole search.
    """
    # Each kind is its residuals, whether it redraws every partition, and where it sets out from.
    base = loosened(cohort.columns, fit.parameters)
    few = is_enumerated(fit.sizes)
    kinds = [
        (PartialResiduals(cohort, fit, pooled=few), few, base),
        (PartialResiduals(cohort, fit, pooled=few, within=False), few, exposed(base)),
        (PartialResiduals(cohort, fit), False, base),
    ]
    starts = []
    for kind, (residuals, every, origin) in enumerate(kinds):
        runs = len(range(kind, count, len(kinds)))
        drawn = [origin] * runs
        chosen = rng.choice(free, runs)
        for partition in free:
            owners = [r for r in range(runs) if every or chosen[r] == partition]
            if owners:
                [proposals] = residuals.without(partition).propose(
                    rng, [fit.sizes[partition]], len(owners), hard_steps=3, soft_steps=0
                )
                for r, proposal in zip(owners, proposals, strict=True):
                    drawn[r] = proposal.applied(drawn[r], partition)
        starts += drawn
    return starts
