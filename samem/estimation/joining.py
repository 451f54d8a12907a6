"""Find subgroups under a hazard that follows the subjects' curves.

Each step then takes an integral, which is too slow for hundreds of starts. So the starts are made
with a hazard that follows the subgroups alone, and only the best fit of each size is carried on.
"""

from __future__ import annotations

from dataclasses import replace

from samem.estimation.em import Effort, maximise, resume
from samem.estimation.fit import Fit
from samem.estimation.plan import Plan
from samem.estimation.sampling import polish_whole
from samem.estimation.search import Searcher, SearchResult
from samem.families.cohort import Cohort


def join(cohort: Cohort, fit: Fit, effort: Effort) -> Fit:
    """Refit under the cohort's hazard, which starts afresh."""
    extras = {key: x for key, x in fit.parameters.extras.items() if "hazard" not in key[1]}
    return maximise(cohort, fit.structure, replace(fit.parameters, extras=extras), effort)


def polished(cohort: Cohort, fit: Fit, effort: Effort) -> Fit:
    """Converge a fit that is to be reported."""
    if cohort.is_small:
        return resume(cohort, fit, effort.polished())
    return polish_whole(cohort, fit, effort)


def join_search(cohort: Cohort, plain: Cohort, found: SearchResult, plan: Plan) -> SearchResult:
    """Refit the paths that a search of ``plain`` found, and choose among them again."""
    fits: dict[tuple[int, ...], Fit] = {}
    first, effort, criterion = found.fit, plan.effort, plan.criterion
    while True:
        rows = {row.sizes: row for path in found.paths for row in path.values()}
        for sizes in sorted(rows.keys() - fits.keys(), key=lambda sizes: (sum(sizes), sizes)):
            fit = join(cohort, rows[sizes], effort)
            is_finished = (rows[sizes].status, fit.status) == ("finished", "converged")
            fits[sizes] = replace(fit, status="finished") if is_finished else fit
            if effort.admits(fit) and not plan.is_full:
                effort = replace(effort, to_beat=min(effort.to_beat, fit.score(criterion)))
        best = min(
            (fits[sizes] for sizes in rows),
            key=lambda fit: (not effort.admits(fit), fit.score(criterion)),
        )
        if best.sizes == found.fit.sizes or len(found.paths) == 1:
            break
        # Each path is at the other partitions' numbers, which have now changed.
        paths = Searcher(plain, rows[best.sizes], replace(plan, is_rough=True)).paths()
        found = replace(found, fit=rows[best.sizes], paths=paths)
    fits[best.sizes] = best = polished(cohort, best, plan.effort)
    kept = {sizes: fit for sizes, fit in fits.items() if fit is best or effort.admits(fit)}
    paths = tuple(
        {m: kept[row.sizes] for m, row in path.items() if row.sizes in kept} for path in found.paths
    )
    gain = first.score(criterion) - best.score(criterion)
    scores = tuple(score - gain for score in found.start_scores if best.sizes == first.sizes)
    return replace(found, fit=best, paths=paths, start_scores=scores, pending=())
