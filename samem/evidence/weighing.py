"""The entrance to the evidence: a fit as written goes in; verdicts and the fit to report come out.

No other package sees how the test is made. `weigh` asks `recommended.recommend` for it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.design.censoring import heaped_limits
from samem.estimation.em import Effort, resume
from samem.estimation.fit import Fit
from samem.estimation.paths import rising
from samem.estimation.plan import Plan
from samem.estimation.sampling import with_far_rows
from samem.estimation.search import SearchResult
from samem.estimation.settings import Settings
from samem.evidence.recommended import recommend
from samem.evidence.verdicts import Examination, Verdict
from samem.families.cohort import Cohort
from samem.families.table import FAMILIES, with_event
from samem.selection.refitting import Structures
from samem.support.messages import Note

#: Two subgroups, their distance, and the p-value of one population.
Pair = tuple[int, int, float, float]
#: Adds to a row of a path what needs its cohort, before that is let go.
Describe = Callable[[Cohort, Fit], Fit]


@dataclass(frozen=True)
class Evidence:
    """What the test of one population found.

    Attributes
    ----------
    verdicts : one for each partition.
    cohort, search : the model to report. Its fit is the very one given if nothing was changed.
    notes : on the models that could not be fitted.
    pairs : tests each pair of any fit's subgroups, given a partition and its (n, m) posteriors.
    """

    verdicts: tuple[Verdict, ...]
    cohort: Cohort
    search: SearchResult
    notes: tuple[Note, ...]
    pairs: Callable[[int, np.ndarray], list[Pair]]

    def verdicts_for(self, sizes: tuple[int, ...]) -> tuple[Verdict, ...]:
        """Restate the verdicts for a fit whose event led it to other numbers of subgroups."""
        return tuple(replace(v, n_chosen=m) for v, m in zip(self.verdicts, sizes, strict=True))


def to_examine(
    blueprint: Blueprint, design: Design, settings: Settings
) -> tuple[Blueprint, Settings]:
    """Return the model whose fit `weigh` sets out from.

    It has no event: a hazard that follows the random effects would reward every slice of a
    continuum. Subjects who rest on a floor would pass for a subgroup, and no BIC compares a density
    with a probability. So a response that piles up at a limit is examined as censored there.
    """
    starts = settings.n_starts if settings.method == "em" else None
    settings = replace(settings, criterion="bic", method="em", n_starts=starts)
    censored = FAMILIES[settings.family].with_limits
    is_plain = bool(censored) and (
        (settings.tails, settings.fixed_correlation, settings.transform) == ("normal", None, None)
        and not (blueprint.is_stacked or (blueprint.event and blueprint.event.associations))
        and settings.cov_struct not in ("ar1", "car1")
        and all(term.variances == "shared" for term in blueprint.smooths)
    )
    if is_plain and (limits := heaped_limits(design.endog)):
        settings = replace(settings, family=censored, limits=limits)
    return replace(blueprint, event=None), settings


def weigh(
    blueprint: Blueprint,
    cohort: Cohort,
    written: SearchResult,
    plan: Plan,
    offered: Structures,
    describe: Describe,
) -> Evidence:
    """Examine the search of the model that `to_examine` gave, with the ``offered`` additions.

    ``blueprint`` is the caller's. Its event joins the model once the subgroups are settled.
    """
    examination, cohort, search, notes = recommend(cohort, written, plan, offered)
    fit = search.fit
    if blueprint.event is not None:
        cohort = with_event(blueprint, cohort)
        fit = resume(cohort, fit, Effort().polished())
        search = replace(search, fit=fit, start_scores=())
    if blueprint.event is not None or fit.sizes != examination.model.fit.sizes:
        examined = _examined_paths(examination, fit, plan.min_size, describe)
        paths = tuple({size: fit} for size in fit.sizes)
        search = replace(search, paths=paths, pending=(), examined=examined)
    return Evidence(examination.verdicts, cohort, search, notes, examination.pairs)


def _examined_paths(
    examination: Examination, reported: Fit, min_size: int, describe: Describe
) -> tuple[dict[int, Fit], ...]:
    """Return the paths that the verdicts rest on, ready to be shown without their cohort."""
    model, search = examination.model, examination.search
    if search.pending:
        search = with_far_rows(model.cohort, search, min_size)
    plain = replace(model.variation, refined=())

    def shown(fit: Fit) -> Fit:
        # The test may have used more knots, but curves are drawn on the caller's.
        parameters = examination.refitter.start(replace(model, fit=fit), plain)
        return replace(describe(model.cohort, fit), parameters=parameters)

    # A number whose examined fit had too small a subgroup is missing, yet it may be reported.
    return tuple(
        dict(sorted(({size: reported} | {m: shown(fit) for m, fit in path.items()}).items()))
        for path, size in zip(rising(search).paths, reported.sizes, strict=True)
    )
