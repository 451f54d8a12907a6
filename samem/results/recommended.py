"""The model to report and the verdicts on a fit, which are computed on first use."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from samem.design.course import association_names, without_associations
from samem.estimation.preparing import plan_of
from samem.estimation.running import Run
from samem.estimation.starts import SAME_FIT
from samem.evidence.verdicts import Verdict
from samem.evidence.weighing import Evidence, Pair, to_examine, weigh
from samem.exceptions import DataError
from samem.families.cohort import Cohort
from samem.inference.estimate import with_ranges
from samem.results.checks import grade_of
from samem.results.fitted import Findings, FittedModel
from samem.results.fitting import Request, fit_as_written, labelled
from samem.results.relabelling import named_like
from samem.selection.association import Joint, with_associations
from samem.selection.refitting import Structures
from samem.selection.restating import Addition, restate
from samem.selection.structures import candidate_structures
from samem.support.parallel import Tick


def fit_strictly(
    request: Request, n_jobs: int | None, tick: Tick, asking: FittedModel | None = None
) -> FittedModel:
    """Fit the model to report. A fit of the same request that is ``asking`` gets the evidence."""
    blueprint, settings = to_examine(request.blueprint, request.dataset.design, request.settings)
    if asking is not None and settings == asking.settings and asking.blueprint.event is None:
        written = asking
    else:
        plain = replace(request, blueprint=blueprint, settings=settings)
        written = fit_as_written(plain, n_jobs, tick)
    asking, cohort = asking or written, written.cohort
    offered = candidate_structures(blueprint, cohort.design)
    offered = replace(offered, grade=partial(grade_of, blueprint, settings.seed))

    def report(offered: Structures) -> tuple[Evidence, FittedModel]:
        # The evidence has its own generator, so that it is the same whenever it is computed.
        rng, structure = np.random.default_rng([settings.seed, 1]), written.search.fit.structure
        plan = plan_of(settings, cohort, structure, rng, lambda s: tick(f"verdict: {s}"), n_jobs)
        unjoined = without_associations(request.blueprint)
        evidence = weigh(unjoined, cohort, written.search, plan, offered, with_ranges)
        return evidence, _reported(request, written, evidence)

    evidence, strict = report(offered)
    if request.blueprint.event and any(added.kind == "serial" for added in strict.additions):
        # A hazard follows no serial errors, and they can take all that random effects would hold.
        both = (evidence, strict), report(replace(offered, time_variables={}))
        evidence, strict = min(both, key=lambda pair: pair[1].estimate.fit.score())
    is_same = strict.estimate is asking.estimate
    strict = strict if is_same else named_like(strict, asking)
    strict.progress, strict.n_jobs, found = asking.progress, asking.n_jobs, evidence.verdicts
    if request.blueprint.event is not None:
        found = evidence.verdicts_for(asking.estimate.fit.sizes)
    for fitted in (strict, asking):
        fitted.remarks += tuple(note for note in evidence.notes if note not in fitted.remarks)
        fitted.found.verdicts = fitted.found.verdicts or found
    strict.found.pairs = _pairs(evidence, strict)
    asking.found.pairs = strict.found.pairs if is_same else _pairs(evidence, asking)
    return strict


def _reported(request: Request, written: FittedModel, evidence: Evidence) -> FittedModel:
    """Return the evidence's fit as that of the model which a caller would write for it."""
    cohort, search, given = evidence.cohort, evidence.search, request.settings
    settings = replace(
        written.settings, criterion="strict", family=given.family, limits=given.limits
    )
    model = restate(
        request.blueprint, request.dataset, settings, cohort.columns, search.fit.structure
    )
    if search.fit is written.estimate.fit:
        cache = replace(written.cache)
        return replace(written, search=search, cache=cache, found=Findings(), **model.fields)
    request = replace(request, **model.fields)
    cohort = Cohort(request.dataset.design, model.columns, cohort.known, cohort.subjects)
    joint = with_associations(Joint(request.blueprint, request.dataset, cohort, search.fit))
    if joint.fit is not search.fit:
        search = replace(
            search, fit=joint.fit, paths=tuple({m: joint.fit} for m in joint.fit.sizes)
        )
        is_added = joint.blueprint is not request.blueprint
        added = [Addition("association", name) for name in association_names(joint.blueprint)]
        additions = (*request.additions, *added * is_added)
        request = replace(
            request, blueprint=joint.blueprint, dataset=joint.dataset, additions=additions
        )
    return labelled(request, Run(joint.cohort, search, written.initial, written.cache.initial_fit))


def _pairs(evidence: Evidence, fitted: FittedModel) -> tuple[list[Pair], ...]:
    partitions = zip(fitted.subjects.posteriors, fitted.settings.fixed_labels, strict=True)
    return tuple(
        evidence.pairs(j, posterior) if posterior.shape[1] > 1 and not given else []
        for j, (posterior, given) in enumerate(partitions)
    )


def recommended(fitted: FittedModel) -> FittedModel:
    """Return the model to report, which the strict criterion gives."""
    if fitted.settings.criterion == "strict":
        return fitted
    if fitted.found.recommended is None:
        if fitted.dataset is None:
            raise DataError(
                "These results were saved without their data by a version that did not keep the "
                "model to report. Fit again with criterion='strict'."
            )
        with fitted.working("verdict", "fits") as tick:
            fitted.found.recommended = fit_strictly(Request.of(fitted), fitted.n_jobs, tick, fitted)
    return fitted.found.recommended


def verdicts(fitted: FittedModel) -> tuple[Verdict, ...]:
    """Return the evidence on each partition."""
    if fitted.found.verdicts is None:
        recommended(fitted)
    return fitted.found.verdicts or ()


def pairs(fitted: FittedModel) -> tuple[list[Pair], ...]:
    """Return, by partition, each pair of subgroups with its distance and p-value."""
    if fitted.found.pairs is None and recommended(fitted) is fitted:
        raise DataError(
            "These results were saved by a version that did not test pairs of subgroups. Fit again."
        )
    return fitted.found.pairs or ()


def is_as_written(fitted: FittedModel) -> bool:
    """Say whether the model to report is this fit, or one that differs only in its criterion."""
    strict = recommended(fitted)
    ours, theirs = fitted.estimate.fit, strict.estimate.fit
    is_same_model = (ours.structure, ours.df) == (theirs.structure, theirs.df)
    is_same_model &= fitted.family.name == strict.family.name
    return is_same_model and abs(ours.llf - theirs.llf) < SAME_FIT
