"""Run a fit, from the design to its fitted model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from samem.design.blueprint import Blueprint
from samem.design.censoring import heaped_limits
from samem.design.dataset import Dataset
from samem.estimation.em import Effort, maximise
from samem.estimation.initial import initial_problem, starting_parameters
from samem.estimation.paths import rising
from samem.estimation.preparing import plan_of, prepare, with_enough_nodes, with_event
from samem.estimation.sampling import find_subgroups
from samem.estimation.search import SearchResult
from samem.estimation.settings import Settings
from samem.estimation.starts import SAME_FIT
from samem.evidence.recommended import weigh
from samem.evidence.verdicts import Examination, Verdict
from samem.exceptions import DataError
from samem.families.cohort import Cohort
from samem.inference.estimate import finish
from samem.results.fitted import Cache, Findings, FittedModel, initial_gee
from samem.results.notes import remarks
from samem.results.paths import examined_paths
from samem.results.records import Sharpness, Tally
from samem.results.relabelling import named_like
from samem.selection.refitting import FIRST_TAIL
from samem.selection.restating import restate
from samem.selection.structures import candidate_structures
from samem.support.parallel import Tick, one_blas_thread, progress_bar


def run(
    blueprint: Blueprint,
    dataset: Dataset,
    settings: Settings,
    known: tuple[np.ndarray | None, ...],
    labels: dict[int, pd.Index],
    n_jobs: int | None,
    tick: Tick,
    selected: tuple[tuple[str, str, float], ...] = (),
) -> FittedModel:
    """Run the algorithm: GEE, the search, the evidence if it is asked for, and the final labels."""
    if settings.criterion == "strict":
        written = run(
            replace(blueprint, event=None),
            dataset,
            _to_examine(blueprint, dataset, settings),
            known,
            labels,
            n_jobs,
            tick,
            selected,
        )
        return _weigh_evidence(written, written, blueprint, settings, tick)
    cohort, structure = prepare(blueprint, dataset.design, settings, known)
    columns, rng = cohort.columns, np.random.default_rng(settings.seed)
    problem, drawn, rows = initial_problem(cohort, rng, blueprint.constant is not None)
    gee = initial_gee(blueprint, problem)
    start = starting_parameters(columns, drawn, rows, gee, problem)
    if structure.heavy_tails:
        start = start.with_variance(tail=FIRST_TAIL)
    selection = find_subgroups(
        cohort, structure, start, plan_of(settings, cohort, structure, rng, tick, n_jobs)
    )
    fields: dict[str, Any] = {
        "blueprint": blueprint,
        "settings": settings,
        "dataset": dataset,
        "initial": problem,
    }
    fields["selected"] = selected
    return _labelled(cohort, selection, labels, gee, **fields)


def _labelled(
    cohort: Cohort,
    selection: SearchResult,
    labels: dict[int, pd.Index],
    gee: Any,
    **fields: Any,
) -> FittedModel:
    """Label a selection."""
    cohort, selection = with_enough_nodes(cohort, selection)
    estimate, subjects = finish(cohort, selection.fit, fields["blueprint"].constant)
    sizes, weights = estimate.fit.sizes, cohort.design.weights
    fitted = FittedModel(
        estimate=estimate,
        selection=rising(replace(selection, fit=estimate.fit)),
        labels=tuple(labels.get(j, pd.Index(np.arange(m) + 1)) for j, m in enumerate(sizes)),
        tally=Tally.of(fields["dataset"]),
        sharpness=tuple(
            Sharpness.of(posterior, assigned, weights)
            for posterior, assigned in zip(subjects.posteriors, subjects.assigned, strict=True)
        ),
        notes=(),
        known=cohort.known,
        cache=Cache(cohort, subjects, gee),
        **fields,
    )
    fitted.notes = tuple(text for text, _ in remarks(fitted))
    return fitted


def recommended(fitted: FittedModel) -> FittedModel:
    """Return the model to report, which the strict criterion gives; computed on first use."""
    if fitted.settings.criterion == "strict":
        return fitted
    if fitted.found.recommended is None:
        if fitted.dataset is None:
            raise DataError(
                "These results were saved without their data by a version that did not keep the "
                "model to report. Fit again with criterion='strict'."
            )
        progress = None if fitted.progress else fitted.progress
        with one_blas_thread(), progress_bar(progress, "fits") as tick:
            written, settings, blueprint = fitted, fitted.settings, fitted.blueprint
            if (
                by_bic := _to_examine(blueprint, fitted.data, settings)
            ) != settings or blueprint.event:
                known, labels = fitted.cohort.known, _given_labels(fitted)
                written = run(
                    replace(blueprint, event=None),
                    fitted.data,
                    by_bic,
                    known,
                    labels,
                    1,
                    tick,
                    fitted.selected,
                )
            strict = _weigh_evidence(written, fitted, blueprint, settings, tick)
            fitted.found.recommended = strict
    return fitted.found.recommended


def _to_examine(blueprint: Blueprint, dataset: Dataset, settings: Settings) -> Settings:
    """Return the settings of the fit that the evidence sets out from.

    Subjects who rest on a floor would pass for a subgroup, and no BIC compares a density with a
    probability. So a response that piles up at a limit is always examined as censored there.
    """
    starts = settings.n_starts if settings.method == "em" else None
    settings = replace(settings, criterion="bic", method="em", n_starts=starts)
    is_plain = (settings.family, settings.tails, settings.fixed_correlation) == (
        "gaussian",
        "normal",
        None,
    )
    is_plain &= settings.cov_struct not in ("ar1", "car1") and all(
        t.variances == "shared" for t in blueprint.smooths
    )
    if is_plain and not blueprint.is_stacked and (limits := heaped_limits(dataset.design.endog)):
        return replace(settings, family="censored", limits=limits)
    return settings


def verdicts(fitted: FittedModel) -> tuple[Verdict, ...]:
    """Return the evidence on each partition; computed on first use."""
    if fitted.found.verdicts is None:
        recommended(fitted)
    return fitted.found.verdicts or ()


def pairs(fitted: FittedModel) -> tuple[list, ...]:
    """Return, by partition, each pair of subgroups with its distance and p-value."""
    if fitted.found.pairs is None and recommended(fitted) is fitted:
        raise DataError(
            "These results were saved by a version that did not test pairs of subgroups. Fit again."
        )
    return fitted.found.pairs or ()


def is_as_written(fitted: FittedModel) -> bool:
    """Say whether the model to report is this fit, or one that differs only in its criterion."""
    ours, theirs = fitted.estimate.fit, recommended(fitted).estimate.fit
    return (fitted.response, ours.structure, ours.df) == (
        recommended(fitted).response,
        theirs.structure,
        theirs.df,
    ) and abs(ours.llf - theirs.llf) < SAME_FIT


def _given_labels(fitted: FittedModel) -> dict[int, pd.Index]:
    return {j: fitted.labels[j] for j, given in enumerate(fitted.settings.fixed_labels) if given}


def _weigh_evidence(
    written: FittedModel, asking: FittedModel, blueprint: Blueprint, given: Settings, tick: Tick
) -> FittedModel:
    """Examine BIC's fit and return the strict one; ``asking`` gets the evidence too.

    ``blueprint`` and ``given`` are the caller's. ``written`` leaves out any event: a hazard that
    follows the random effects would reward every slice of a continuum. The event joins the model
    once the subgroups have been settled.
    """
    settings, cohort = replace(written.settings, criterion="strict"), written.cohort
    # The evidence has its own generator, so that it is the same whenever it is computed.
    rng = np.random.default_rng([settings.seed, 1])
    plan = plan_of(settings, cohort, written.estimate.fit.structure, rng, tick)
    offered = candidate_structures(written.blueprint, cohort.design)
    examination, cohort, selection, notes = weigh(cohort, written.selection, plan, offered)
    found = examination.verdicts
    if blueprint.event is not None:
        cohort, fit = with_event(blueprint, cohort), selection.fit
        fit = maximise(cohort, fit.structure, fit.parameters, Effort().polished())
        selection = replace(selection, fit=fit, start_scores=())
        found = tuple(map(_as_chosen, found, asking.estimate.fit.sizes))
    if blueprint.event is not None or selection.fit.sizes != examination.model.fit.sizes:
        selection = replace(
            selection,
            paths=tuple({size: selection.fit} for size in selection.fit.sizes),
            pending=(),
            examined=examined_paths(examination, selection.fit, settings.min_size),
        )
    settings = replace(settings, family=given.family, limits=given.limits)
    model = restate(blueprint, written.data, settings, cohort.columns, selection.fit.structure)
    fields = model.fields
    if selection.fit is written.estimate.fit:
        strict = replace(
            written, selection=selection, cache=replace(written.cache), found=Findings(), **fields
        )
    else:
        fields |= {"initial": written.initial, "selected": written.selected}
        cohort = Cohort(fields["dataset"].design, model.columns, cohort.known, cohort.subjects)
        strict = _labelled(
            cohort, selection, _given_labels(written), written.cache.initial_fit, **fields
        )
    strict = strict if strict.estimate is asking.estimate else named_like(strict, asking)
    strict.progress = asking.progress
    for fitted in (strict, asking):
        fitted.notes = tuple(dict.fromkeys(fitted.notes + notes))
        fitted.found.verdicts = fitted.found.verdicts or found
        is_shared = fitted is asking and strict.estimate is asking.estimate and asking is not strict
        fitted.found.pairs = strict.found.pairs if is_shared else _pairs(examination, fitted)
    return strict


def _as_chosen(verdict: Verdict, size: int) -> Verdict:
    """Restate a verdict for a fit whose event led it to another number of subgroups."""
    grade = "continuum" if verdict.verdict == "single" and size > 1 else verdict.verdict
    return replace(verdict, verdict=grade, n_chosen=size)


def _pairs(examination: Examination, fitted: FittedModel) -> tuple[list, ...]:
    order = examination.model.cohort.subjects
    return tuple(
        examination.pairs(j, posterior[order].T) if posterior.shape[1] > 1 and not given else []
        for j, (posterior, given) in enumerate(
            zip(fitted.subjects.posteriors, fitted.settings.fixed_labels, strict=True)
        )
    )
