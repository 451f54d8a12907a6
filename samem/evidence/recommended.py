"""The model to report: the distinct subgroups, and the variation that explains the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samem.estimation.em import Effort, resume
from samem.estimation.paths import finish_paths
from samem.estimation.plan import Plan
from samem.estimation.residuals import PartialResiduals
from samem.estimation.sampling import extend_to_cohort
from samem.estimation.search import Searcher, SearchResult, search
from samem.estimation.starts import SAME_FIT
from samem.evidence.thresholds import SAME_LABELS
from samem.evidence.verdicts import Examination, Verdict, examine, on_scale
from samem.families.cohort import Cohort
from samem.selection.covariance import Moves, pooled, select_covariance, select_scale
from samem.selection.passing import prefer_passing
from samem.selection.refitting import BREAKDOWN, Model, Refitter, Structures, Variation
from samem.support.messages import Note, note

_MOST_ATTEMPTS = 3  # each does without the variation under which the last broke down


def recommend(
    cohort: Cohort, written: SearchResult, plan: Plan, offered: Structures
) -> tuple[Examination, Cohort, SearchResult, tuple[Note, ...]]:
    """Return the evidence, the model to report in its columns, and notes on rivals that failed."""
    refitter = Refitter(cohort.sample(plan.rng), written.fit.structure, offered)
    for _ in range(_MOST_ATTEMPTS):
        refitter.settled = Variation()
        try:
            with np.errstate(all="ignore"):
                examination = examine(cohort, written, plan, refitter)
                reported = keep_distinct(cohort, written, examination, plan)
        except BREAKDOWN as error:
            cause = str(error).rstrip(".") or type(error).__name__
            if refitter.settled == Variation():
                break
            refitter.skip(refitter.settled.description, error)
            refitter.barred.add(refitter.settled.effects or refitter.settled)
        else:
            notes = tuple(
                note("rival skipped", rival=name, cause=why)
                for name, why in refitter.skipped.items()
            )
            notes += (note("failed check", lead=refitter.passed_over),) * bool(refitter.passed_over)
            return *reported, notes
    verdicts = tuple(Verdict("fixed", size, size) for size in written.fit.sizes)
    model = Model(Variation(), cohort, written.fit)
    everyone = np.arange(cohort.n_subjects)
    examination = Examination(verdicts, refitter, model, written, model, everyone, {})
    return examination, cohort, written, (note("untested", cause=cause),)


def _keeps_labels(model: Model, other: Model) -> bool:
    """Say whether a refit has the same subgroups. Any others were not shown to be distinct."""
    if other is model or max(model.fit.sizes, default=1) == 1:
        return True
    ours, theirs = (PartialResiduals(each.cohort, each.fit) for each in (model, other))
    return all(
        np.mean(ours.posterior(j).argmax(axis=0) == theirs.posterior(j).argmax(axis=0))
        > SAME_LABELS
        for j in range(len(model.fit.sizes))
    )


def keep_distinct(
    cohort: Cohort, written: SearchResult, examination: Examination, plan: Plan
) -> tuple[Examination, Cohort, SearchResult]:
    """Refit with the distinct subgroups; return the cohort in its new columns too.

    A partition whose number the caller fixed keeps it, and none gets more than it was allowed. The
    peaks were tested on the response as written, so no scale can flatten one or make one.
    """
    refitter, examined = examination.refitter, examination.model
    sample = refitter.cohort(examined.variation)
    is_whole = sample.n_subjects == cohort.n_subjects
    model = Model(examined.variation, sample, examination.divided.fit)
    if not is_whole:
        fit = resume(sample, model.fit, Effort(max_rounds=1))
        model = replace(model, fit=fit)
    # ``first`` is the model that BIC chose, if the kinds have left it as it was.
    first = model if examination.divided.fit is examined.fit else replace(model, fit=examined.fit)
    sizes, score = list(model.fit.sizes), model.score

    for j, (verdict, allowed) in enumerate(zip(examination.verdicts, plan.allowed, strict=True)):
        sizes[j] = min(allowed[-1], max(allowed[0], verdict.n_distinct))
        if sizes[j] == 1 < model.fit.sizes[j]:
            model = pooled(refitter, model, j)
    plain = replace(model.variation, refined=())
    if max(sizes, default=1) > 1:  # the kinds were found on the scale as written
        plain = replace(plain, scale=None)
    if plain != model.variation:
        model = refitter.refit(model, plain)
    held = plan.holding(tuple(sizes))
    if model.fit.sizes != tuple(sizes):
        model = replace(model, fit=search(model.cohort, model.fit, held).fit)
    rescaled = select_scale(refitter, model, plan.tick)
    model = rescaled if _keeps_labels(model, rescaled) else model
    # The variation was settled for the examined subgroups, and was never cut back after them.
    adding = [] if model is first else [Moves.add]
    model = select_covariance(refitter, model, plan.tick, *adding, Moves.drop, Moves.variances)
    model = prefer_passing(refitter, model)
    fit = resume(model.cohort, model.fit, Effort().polished() if is_whole else Effort())
    if model.variation == Variation() and fit.sizes == written.fit.sizes:
        again = resume(model.cohort, written.fit, Effort())
        if abs(again.score() - fit.score()) < SAME_FIT:
            return examination, cohort, written

    if model is first:
        reported = replace(model, fit=fit) if is_whole else examined
        rows = zip(examination.search.paths, fit.sizes, strict=True)
        paths = tuple({**path, m: reported.fit} for path, m in rows)
        found = replace(examination.search, fit=reported.fit, paths=paths, start_scores=())
        return examination, reported.cohort, found

    # With other numbers than BIC's, the path to show is the one that was examined.
    is_same = fit.sizes == examined.fit.sizes
    # Unless it is on a new scale, which may explain those subgroups: one more is then tried.
    is_rescaled = model.variation.scale not in (None, examined.variation.scale)
    if is_rescaled := is_rescaled and (is_same or model.score < score):
        pairs = zip(plan.allowed, sizes, strict=True)
        plan = replace(plan, allowed=tuple(tuple(m for m in ms if m <= k + 1) for ms, k in pairs))
    plan = replace(plan if is_same or is_rescaled else held, is_rough=True, is_held=True)
    whole = model.cohort if is_whole else cohort.with_columns(model.cohort.columns)
    paths = Searcher(model.cohort, fit, plan.for_sample(model.cohort, whole)).paths()
    found = replace(examination.search, fit=fit, paths=paths, start_scores=(), pending=())
    found = extend_to_cohort(whole, model.cohort, found, plan)
    if not (is_rescaled and is_same):  # bounds will do where no verdict rests on the rows
        found = finish_paths(whole, found, plan)
    if is_rescaled:
        examination = on_scale(examination, Model(model.variation, whole, found.fit), found)
    return examination, whole, found
