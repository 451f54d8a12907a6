"""Choose by BIC between subgroups and the other ways in which subjects may differ."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from samem.estimation.em import Effort, resume
from samem.estimation.fit import Fit
from samem.estimation.paths import finish_paths
from samem.estimation.plan import Plan
from samem.estimation.sampling import extend_to_cohort
from samem.estimation.search import SearchResult, search
from samem.estimation.starts import shares_of
from samem.families.cohort import Cohort
from samem.families.columns import Columns
from samem.mixture.structure import Parameters
from samem.selection.covariance import (
    Moves,
    pooled,
    select_covariance,
    select_scale,
    with_random_curves,
)
from samem.selection.refitting import Model, Refitter, Variation
from samem.support.parallel import run_all

MOST_SUBGROUPS = 6  # searched for even where the caller allowed fewer
_MOST_PASSES = 4  # of choosing the variation and searching; the second seldom changes anything


@dataclass(frozen=True)
class Choice:
    """The variation and the subgroups that BIC prefers.

    Attributes
    ----------
    model, search : their fit to everyone, and its search.
    on_sample : their fit to the refitter's subjects.
    behind : by partition with subgroups as written, each rival's BIC less theirs.
    leads : by partition whose subgroups stood throughout, a random curve's BIC less theirs.
    """

    model: Model
    search: SearchResult
    on_sample: Model
    behind: dict[int, dict[str, float]]
    leads: dict[int, float]


def choose(
    cohort: Cohort, written: SearchResult, plan: Plan, refitter: Refitter, free: list[int]
) -> Choice:
    """Choose the variation, and search the ``free`` partitions afresh under it, in turn."""
    sample, fit = refitter.plain, written.fit
    most = max(1, cohort.n_subjects // plan.min_size)
    allowed = tuple(
        tuple(range(1, min(max(*sizes, MOST_SUBGROUPS), most) + 1)) if j in free else sizes
        for j, sizes in enumerate(plan.allowed)
    )
    wide = replace(plan, allowed=allowed, n_starts=None, is_rough=True)
    # The search as written stands, unless the caller's bounds had a say in it.
    is_free = all(
        1 in plan.allowed[j]
        and (fit.sizes[j] < plan.allowed[j][-1] or plan.allowed[j] == allowed[j])
        for j in free
    )
    searches = {Variation(): written} if is_free else {}

    if sample is not cohort:
        fit = resume(sample, fit, Effort(tolerance=0.1))
    first = model = Model(Variation(), sample, fit)
    behind: dict[int, dict[str, float]] = {}
    standing: dict[int, Model] = {}
    singles: dict[int, Model] = {}
    for j, rivals in _fit_rivals(refitter, first, free, plan).items():
        behind[j] = {name: rival.score - first.score for name, rival in rivals.items()}
        curve = rivals["continuum"]
        # Subgroups that beat a random curve stand while the rest is settled.
        if first.score < curve.score:
            standing[j] = curve
        else:
            model = curve if model is first else pooled(refitter, model, j)
    # Under a skew every search runs to its last subgroup. A power, unlike a spline, hides no peak.
    model = select_scale(refitter, model, plan.tick, ["power"])
    for done in range(_MOST_PASSES):
        # What subgroups take over stays in the model, or they would be judged by a poorer one.
        dropping = [] if done else [Moves.drop]
        model = select_covariance(refitter, model, plan.tick, Moves.knots, *dropping, Moves.add)
        if model.variation in searches:
            # Subgroups that stood have not yet met a random curve under this variation.
            singles = {
                j: curve if model is first else one_population(refitter, model, j)
                for j, curve in standing.items()
                if model.fit.sizes[j] > 1
            }
            best = min([model, *singles.values()], key=lambda other: other.score)
            if best is model:
                break
            model, singles = best, {}
        found = search(model.cohort, model.fit, wide.for_sample(sample, cohort))
        searches[model.variation], model = found, replace(model, fit=found.fit)

    chosen, whole = searches[model.variation], model.cohort
    if sample is not cohort:
        whole = cohort if model.cohort is sample else cohort.with_columns(model.cohort.columns)
        if chosen is not written:
            chosen = extend_to_cohort(whole, model.cohort, chosen, wide)
    if chosen is not written:
        chosen = finish_paths(whole, chosen, wide)
    leads = {j: _lead(model.fit, single.fit, chosen.fit.n) for j, single in singles.items()}
    return Choice(Model(model.variation, whole, chosen.fit), chosen, model, behind, leads)


def _fit_rivals(
    refitter: Refitter, model: Model, free: list[int], plan: Plan
) -> dict[int, dict[str, Model]]:
    """Fit the rivals of each free partition that has subgroups, on the plan's workers."""
    portable = Refitter(model.cohort, refitter.written, replace(refitter.offered, grade=None))
    portable.barred = refitter.barred
    tasks = {j: (portable, model, j) for j in free if model.fit.sizes[j] > 1}
    compared, found = run_all(rivals_of, tasks.values(), plan.n_jobs, plan.tick, "rivals"), {}
    for j, (rivals, skipped) in zip(tasks, compared, strict=True):
        refitter.skipped = skipped | refitter.skipped
        curve = rivals["continuum"]  # which, from a worker, has only a copy of the cohort
        found[j] = rivals | {"continuum": replace(curve, cohort=refitter.cohort(curve.variation))}
    return found


def _lead(fit: Fit, other: Fit, n: float) -> float:
    """Return the BIC by which a sample's fit would lead another among ``n`` subjects."""
    return 2 * (fit.llf - other.llf) * n / fit.n - (fit.df - other.df) * float(np.log(n))


def one_population(refitter: Refitter, model: Model, partition: int) -> Model:
    """Put random curves in the place of a partition's subgroups."""
    return with_random_curves(refitter, pooled(refitter, model, partition), partition, model.score)


def rivals_of(
    refitter: Refitter, model: Model, partition: int
) -> tuple[dict[str, Model], dict[str, str]]:
    """Fit the three plainest explanations of a partition's subgroups; return the failures too."""
    single = pooled(refitter, model, partition)
    rivals: dict[str, Model | None] = {
        "continuum": with_random_curves(refitter, single, partition, model.score)
    }
    if model.cohort.columns.family.has_scale:
        rivals["outliers"] = refitter.attempt(
            single, replace(single.variation, heavy=True), model.score + model.fit.n
        )
    rivals["level"] = of_one_shape(refitter, model, partition)
    return {name: rival for name, rival in rivals.items() if rival is not None}, refitter.skipped


def of_one_shape(refitter: Refitter, model: Model, partition: int) -> Model | None:
    """Refit with a partition's subgroups differing only in level, if they can."""
    columns, structure, parameters = model.cohort.columns, model.fit.structure, model.fit.parameters
    if not columns.levels_of(partition).size:
        return None
    for term in columns.terms_of(partition):
        has_level = structure.forms[term] == "free" and columns.blocks[term].expansion.has_level
        structure = structure.with_form(term, "level" if has_level else "same")
    if not columns.family.has_scale:  # its steps never leave a start for a worse
        parameters = _levelled(columns, parameters, partition)
    start = replace(model, fit=replace(model.fit, structure=structure, parameters=parameters))
    to_beat = model.score + model.fit.n
    return refitter.attempt(start, model.variation, to_beat, "subgroups of one shape")


def _levelled(columns: Columns, parameters: Parameters, partition: int) -> Parameters:
    """Give a partition's subgroups their average shape, each at its own level."""
    curves, shares = parameters.curves[partition], shares_of(parameters, partition)
    average = np.concatenate([columns.blocks[j].average for j in columns.terms_of(partition)])
    levels = np.outer((curves - shares @ curves) @ average, columns.levels_of(partition)[:, 0])
    return parameters.with_subgroups(partition, shares @ curves + levels, shares)
