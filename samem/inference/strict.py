"""The model with only the surviving subgroups, and the variation that explained the others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samem.estimation.cohort import Cohort
from samem.estimation.columns import Power
from samem.estimation.em import Effort, climb
from samem.estimation.fit import Fit
from samem.estimation.parallel import Tick
from samem.estimation.search import Plan, Searcher, Selection
from samem.estimation.selection import lift_path, polish_whole
from samem.inference.evidence import Examination
from samem.inference.rivals import INTERCEPT, Rival, polynomial


def keep_survivors(
    cohort: Cohort,
    selection: Selection,
    examination: Examination,
    plan: Plan,
    rng: np.random.Generator,
    tick: Tick,
) -> tuple[Cohort, Selection]:
    """Refit with the surviving subgroups; return the cohort under its new random effects too.

    Terms whose number the caller fixed keep it.
    """
    sample = examination.sample
    model = Rival.at(sample, examination.chosen)
    powers = dict.fromkeys(examination.leftover)
    for term, fit in examination.survivors.items():
        if fit.sizes[term] < selection.fit.sizes[term] and len(plan.allowed[term]) > 1:
            model = model.with_subgroups(term, fit.parameters.curves[term], fit.counts[term] + 1.0)
            powers.update(dict.fromkeys(polynomial(sample, "smooth", term)))
    if model.structure.sizes == selection.fit.sizes:
        return cohort, selection

    structure = replace(model.structure, free_dependence=selection.fit.structure.free_dependence)
    rich, fit = _prune(sample, replace(model, structure=structure), list(powers), tick)
    fit = climb(rich, fit.structure, fit.parameters, Effort().polished())
    allowed = tuple(
        tuple(m for m in sizes if m <= size)
        for sizes, size in zip(plan.allowed, fit.sizes, strict=True)
    )
    searcher = Searcher(rich, fit, replace(plan, allowed=allowed, min_size=1), rng, tick)
    paths, _ = searcher.sweep(adopting=False)
    if sample is not cohort:
        rich = cohort.with_columns(rich.columns)
        fit = polish_whole(rich, fit, Effort())
        paths = tuple(lift_path(rich, fit, j, path, Effort(), tick) for j, path in enumerate(paths))
    return rich, replace(selection, fit=fit, paths=paths, start_scores=())


def _prune(plain: Cohort, model: Rival, powers: list[Power], tick: Tick) -> tuple[Cohort, Fit]:
    """Start with every rival in the model, and drop each that BIC does not pay for.

    Going the other way would let the subgroups drift towards the variation not yet modelled.
    """
    model = model.with_effects(plain, [INTERCEPT, *powers]).with_tails(True)
    cohort, best = model.cohort, model.climb()

    def improves(trial: Rival) -> bool:
        nonlocal cohort, best
        fit = trial.climb(best.score())
        tick("strict")
        if fit.score() >= best.score():
            return False
        cohort, best = trial.cohort, fit
        return True

    for degree in sorted({power.power for power in powers}, reverse=True):
        for power in [p for p in powers if p.power == degree]:
            rest = [p for p in powers if p != power]
            is_highest = power._replace(power=degree + 1) not in rest
            if is_highest and improves(
                Rival.at(cohort, best).with_effects(plain, [INTERCEPT, *rest])
            ):
                powers = rest
    if not powers:
        improves(Rival.at(cohort, best).with_effects(plain, []))
    improves(Rival.at(cohort, best).with_tails(False))
    return cohort, best
