"""The parametric bootstrap test of one more subgroup, and the stability of the labels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from samem.estimation.em import Effort, maximise
from samem.estimation.fit import Fit
from samem.estimation.pursuit import pursue
from samem.estimation.residuals import PartialResiduals
from samem.estimation.starts import from_labels, restart
from samem.families.cohort import Cohort
from samem.families.likelihood import likelihood_of
from samem.families.roots import exposed, loosened
from samem.support.parallel import Tick, run_all

_EFFORT = Effort(tolerance=0.02, max_rounds=30)
_STABILITY_STARTS = 4  # the original solution, and one fresh start of each kind


def refit(cohort: Cohort, fit: Fit, partition: int, size: int, rng: np.random.Generator) -> Fit:
    """Fit ``size`` subgroups on one partition, from the best few of many k-means runs."""
    base = loosened(cohort.columns, fit.parameters)
    residuals = PartialResiduals(cohort, fit)
    [runs] = residuals.without(partition).propose(rng, [size], 12, soft_steps=6)
    ranked = sorted(runs, key=lambda run: -run.loglike)
    starts = [run.applied(base, partition) for run in ranked[: 1 if size == 1 else 2]]
    if cohort.columns.n_effects and size > 1:
        clustering = PartialResiduals(cohort, fit, within=False).without(partition)
        [runs] = clustering.propose(rng, [size], 2, soft_steps=0)
        starts.append(max(runs, key=lambda run: run.loglike).applied(exposed(base), partition))
    if cohort.columns.n_effects > 1 and size == fit.sizes[partition] + 1:
        found = pursue(residuals.without(partition), residuals.posterior(partition), 1, count=1)
        starts += [from_labels(cohort, fit, partition, labels) for labels in found]
    structure = fit.structure.with_size(partition, size)
    best = maximise(cohort, structure, starts[0], _EFFORT)
    for start in starts[1:]:
        other = maximise(cohort, structure, start, replace(_EFFORT, to_beat=best.score()))
        best = min(best, other, key=Fit.score)
    return best


def _likelihood_ratio(cohort: Cohort, null: Fit, partition: int, rng: np.random.Generator) -> float:
    larger = refit(cohort, null, partition, null.sizes[partition] + 1, rng)
    return max(2 * (larger.llf - null.llf), 0.0)


def _null_ratio(cohort: Cohort, null: Fit, partition: int, seed: np.random.SeedSequence) -> float:
    rng = np.random.default_rng(seed)
    design = replace(
        cohort.design,
        endog=likelihood_of(cohort, null.structure, null.parameters).simulate(null.parameters, rng),
    )
    simulated = Cohort(design, cohort.columns, cohort.known, cohort.subjects)
    fit = maximise(simulated, null.structure, loosened(cohort.columns, null.parameters), _EFFORT)
    return _likelihood_ratio(simulated, fit, partition, rng)


def likelihood_ratios(
    cohort: Cohort,
    fit: Fit,
    partition: int,
    size: int,
    n_boot: int,
    seed: int | None,
    n_jobs: int | None,
    tick: Tick,
) -> tuple[float, np.ndarray]:
    """Return the ratio of ``size`` subgroups to one fewer, and its values under the null.

    The data get exactly the search that each replicate gets. A harder search of the data alone
    would make the test reject too often.
    """
    first, *seeds = np.random.SeedSequence(seed).spawn(n_boot + 1)
    rng = np.random.default_rng(first)
    null = replace(fit, structure=fit.structure.soft)
    if fit.sizes[partition] == size - 1:
        null = maximise(cohort, null.structure, null.parameters, _EFFORT)
    else:
        null = refit(cohort, null, partition, size - 1, rng)
        null, _ = restart(cohort, null, _EFFORT, rng, None if cohort.is_small else 1)
    observed = _likelihood_ratio(cohort, null, partition, rng)
    tasks = [(cohort, null, partition, child) for child in seeds]
    return observed, np.array(run_all(_null_ratio, tasks, n_jobs, tick, "bootstrap"))


def _resampled_fit(cohort: Cohort, fit: Fit, seed: np.random.SeedSequence) -> Fit:
    rng = np.random.default_rng(seed)
    units = np.arange(cohort.n_subjects) if cohort.clusters is None else cohort.clusters
    count = units.max() + 1
    times = np.bincount(rng.integers(count, size=count), minlength=count)[units]
    resample = cohort.take(np.repeat(np.arange(cohort.n_subjects), times))
    refitted = maximise(resample, fit.structure, loosened(cohort.columns, fit.parameters), _EFFORT)
    # Fresh starts let a resample leave the original solution when another suits it better.
    return restart(resample, refitted, _EFFORT, rng, _STABILITY_STARTS if cohort.is_small else 1)[0]


def label_stability(
    cohort: Cohort,
    fit: Fit,
    assigned: tuple[np.ndarray, ...],
    n_boot: int,
    seed: int | None,
    n_jobs: int | None,
    tick: Tick,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Refit on resamples of the subjects or clusters, and relabel every subject each time.

    Returns, for each partition, the Jaccard index of each subgroup with its match in each refit,
    (n_boot, m), and the share of refits in which each subject kept its label, (n,).
    """
    tasks = [(cohort, fit, child) for child in np.random.SeedSequence(seed).spawn(n_boot)]
    jaccard = [np.empty((n_boot, size)) for size in fit.sizes]
    kept = [np.zeros(cohort.n_subjects) for _ in fit.sizes]
    for draw, other in enumerate(run_all(_resampled_fit, tasks, n_jobs, tick, "resamples")):
        likelihood = likelihood_of(cohort, other.structure, other.parameters)
        marginals = likelihood(other.parameters).marginals
        for partition, (size, old) in enumerate(zip(fit.sizes, assigned, strict=True)):
            new = cohort.in_design_order(
                marginals[likelihood.slots.partitions[partition]].argmax(axis=0)
            )
            both = np.bincount((old * size + new)[old >= 0], minlength=size**2).reshape(size, size)
            index = both / np.maximum(both.sum(axis=0) + both.sum(axis=1)[:, None] - both, 1)
            rows, match = linear_sum_assignment(index, maximize=True)
            jaccard[partition][draw] = index[rows, match]
            kept[partition] += np.where(old >= 0, match[old] == new, np.nan)
    return jaccard, [count / n_boot for count in kept]
