"""Find a cohort's subgroups. A large one is searched on a sample, then refitted whole."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace

import numpy as np

from samem.estimation.candidates import CLOSE, Candidates, Neighbourhood
from samem.estimation.em import Effort, evaluate, maximise, resume
from samem.estimation.fit import Fit
from samem.estimation.paths import finish_paths, rising
from samem.estimation.plan import Plan
from samem.estimation.search import Searcher, SearchResult, search
from samem.estimation.starts import drawn_in
from samem.families.cohort import Cohort
from samem.families.roots import loosened
from samem.mixture.structure import Parameters, Structure

_DRAWN_IN = 0.7  # a needless split is narrowed a little more than its sample size calls for
_MOST_SWEEPS = 25  # each changes one number of subgroups
_ROW_TOLERANCE = 0.5  # in log-likelihood: a row of the path is then within a point or two


def find_subgroups(
    cohort: Cohort, structure: Structure, pooled: Parameters, plan: Plan
) -> SearchResult:
    """Search a cohort of any size, from parameters with one curve per partition."""
    structure, pooled = with_known(cohort, structure, pooled)
    unused = deepcopy(plan.rng)  # so that a row has the very starts that n_subgroups would give it

    def afresh(sizes: tuple[int, ...]) -> SearchResult:
        # A needless split has many optima that are nearly as good, so few starts agree on one.
        held = replace(plan.holding(sizes), agreeing=plan.agreeing * plan.is_full)
        return _find(cohort, structure, pooled, replace(held, rng=deepcopy(unused)))

    return finish_paths(cohort, _find(cohort, structure, pooled, plan), plan, afresh)


def _find(cohort: Cohort, structure: Structure, pooled: Parameters, plan: Plan) -> SearchResult:
    sample = cohort.sample(plan.rng)
    # Unsplit subgroups pass for correlation, so the errors wait for the first splits.
    is_searched = any(sizes != (1,) for sizes in plan.allowed)
    effort = Effort(errors_within=-np.inf) if is_searched else Effort()
    start = maximise(sample, structure, loosened(cohort.columns, pooled, 0.0), effort)
    start = start if start.parameters.variance.is_plain else replace(start, status="stopped")
    found = search(sample, start, plan.for_sample(sample, cohort))
    return extend_to_cohort(cohort, sample, found, plan)


def with_known(
    cohort: Cohort, structure: Structure, pooled: Parameters
) -> tuple[Structure, Parameters]:
    """Give the partitions whose labels are held fixed their subgroups, all on one curve."""
    for partition, known in enumerate(cohort.known):
        if known is not None:
            counts = np.bincount(known[known >= 0])
            structure = structure.with_size(partition, len(counts))
            curves = np.repeat(pooled.curves[partition], len(counts), axis=0)
            pooled = pooled.with_subgroups(partition, curves, counts)
    return structure, pooled


def extend_to_cohort(
    cohort: Cohort, sample: Cohort, found: SearchResult, plan: Plan
) -> SearchResult:
    """Carry a search of a sample on with every subject."""
    if sample.n_subjects == cohort.n_subjects:
        return found
    fit, paths = found.fit, found.paths
    for sweep in range(_MOST_SWEEPS):
        plan.tick("all subjects")
        fit = polish_whole(cohort, fit, plan.effort)
        around = Neighbourhood(cohort, fit, plan)
        rows = tuple(
            _near_rows(Candidates(around, j, allowed), path)
            for j, (allowed, path) in enumerate(zip(plan.allowed, paths, strict=True))
        )
        candidates = [other for path in rows for other in path.values() if other is not fit]
        if plan.effort.admits(fit):
            candidates.insert(0, fit)
        best = min(candidates, key=lambda other: other.score(plan.criterion), default=fit)
        best = fit if plan.is_held else best
        if best is fit or sweep == _MOST_SWEEPS - 1:
            break
        fit = best
        on_sample = evaluate(sample, fit.structure, fit.parameters)
        paths = Searcher(sample, on_sample, plan.for_sample(sample, cohort)).paths()
    pending = tuple(
        {size: other for size, other in path.items() if not is_near(size, chosen)}
        for path, chosen in zip(paths, fit.sizes, strict=True)
    )
    settled = found.settled and best is fit
    return replace(found, fit=fit, paths=rows, settled=settled, pending=pending)


def is_near(size: int, chosen: int) -> bool:
    """Say whether a number of subgroups is one that a search fits to the end."""
    return size == 1 or abs(size - chosen) <= 1


def with_far_rows(cohort: Cohort, found: SearchResult, min_size: int) -> SearchResult:
    """Score the sample's other candidates on everyone. They are only bounds, so they can wait."""
    chosen, paths = found.fit, []
    for partition, (path, pending) in enumerate(zip(found.paths, found.pending, strict=True)):
        rows = dict(path)
        for size, candidate in pending.items():
            # Another correlation would mean rebuilding the cross-products for a loser.
            start = candidate.parameters.with_errors_of(chosen.parameters)
            if size > chosen.sizes[partition] and chosen.structure.assignment.ascends:
                # A split that only fits the sample's noise is worth that much less on everyone.
                start = drawn_in(
                    start, chosen, partition, _DRAWN_IN * (candidate.n / chosen.n) ** 0.25
                )
            structure = chosen.structure.with_size(partition, size)
            fit = maximise(cohort, structure, start, Effort(max_rounds=0))
            if fit.counts[partition].min() >= min_size:
                rows[size] = fit
        paths.append(dict(sorted(rows.items())))
    return rising(replace(found, paths=tuple(paths), pending=()))


def polish_whole(cohort: Cohort, fit: Fit, effort: Effort) -> Fit:
    """Converge a fit on every subject; 0.001 in log-likelihood is 0.05 standard errors."""
    effort = replace(effort.polished(), tolerance=1e-3, errors_tolerance=1e-3, variance_steps=10)
    return resume(cohort, fit, effort)


def _near_rows(candidates: Candidates, on_sample: dict[int, Fit]) -> dict[int, Fit]:
    """Score a partition's nearest candidates on every subject, and converge those that may win."""
    around, effort, present = candidates.around, candidates.effort, candidates.size
    rows = {present: candidates.fit}
    for size in (size for size in candidates.allowed if is_near(size, present)):
        if size == present or (fit := _row(candidates, size, on_sample.get(size))) is None:
            continue
        if fit.status != "converged" and fit.score(effort.criterion) < around.score + CLOSE:
            fit = candidates.maximise(fit.parameters, replace(effort, tolerance=0.1))
        if around.admits(fit):
            rows[size] = fit if size < present else replace(fit, status="stopped")
        around.tick("all subjects")
    return dict(sorted(rows.items()))


def _row(candidates: Candidates, size: int, on_sample: Fit | None) -> Fit | None:
    cohort, chosen, partition = candidates.cohort, candidates.fit, candidates.partition
    structure, effort = chosen.structure.with_size(partition, size), candidates.effort
    if size == candidates.size + 1 and structure.assignment.ascends:
        # A rare subgroup can be lost in a sample's noise, so the whole cohort is searched for it.
        others = [] if on_sample is None else [candidates.as_proposal(on_sample)]
        runs = candidates.moves.grown(candidates.n_seeds, others)
        starts = [runs[0].applied(chosen.parameters, partition)]
        if on_sample is not None and cohort.columns.n_effects > 1:  # its variances have moved too
            starts.append(on_sample.parameters.with_errors_of(starts[0]))
        fits = [evaluate(cohort, structure, start) for start in starts]
        best = min(fits, key=Fit.score)
        # What the first steps leave to gain grows with what they gained.
        if 2 * (best.llf - chosen.llf) > (best.df - chosen.df) * np.log(chosen.n) / 2:
            best = candidates.maximise(best.parameters, replace(effort, tolerance=0.1))
        return best
    if on_sample is None:
        return None
    if size > candidates.size:
        return candidates.maximise(on_sample.parameters, replace(effort, max_rounds=0))
    effort = replace(effort, tolerance=_ROW_TOLERANCE, to_beat=np.inf, errors_best_at=np.nan)
    return candidates.maximise(on_sample.parameters, effort)
