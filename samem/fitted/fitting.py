"""Run a fit, from the design to its outcome."""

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
from samem.estimation.search import Selection
from samem.estimation.selection import select
from samem.estimation.starts import SAME_FIT
from samem.evidence.strict import weigh
from samem.evidence.variation import FIRST_TAIL
from samem.evidence.verdicts import Examination, Verdict
from samem.exceptions import DataError
from samem.fitted.menu import menu_of
from samem.fitted.notes import remarks
from samem.fitted.outcome import Outcome, initial_gee
from samem.fitted.paths import examined_paths
from samem.fitted.preparing import plan_of, prepare, with_enough_nodes, with_event
from samem.fitted.records import Settings, Sharpness, Tally
from samem.fitted.relabelling import named_like
from samem.fitted.restating import restate
from samem.inference.estimate import finish
from samem.likelihoods.cohort import Cohort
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
) -> Outcome:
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
    selection = select(
        cohort, structure, start, plan_of(settings, cohort, structure, n_jobs), rng, tick
    )
    fields: dict[str, Any] = {
        "blueprint": blueprint,
        "settings": settings,
        "dataset": dataset,
        "initial": problem,
    }
    fields["selected"] = selected
    return _outcome(cohort, selection, labels, {"initial_fit": gee}, **fields)


def _outcome(
    cohort: Cohort, selection: Selection, labels: dict[int, pd.Index], computed: dict, **fields: Any
) -> Outcome:
    """Label a selection."""
    cohort, selection = with_enough_nodes(cohort, selection)
    estimate, subjects = finish(cohort, selection.fit, fields["blueprint"].constant)
    sizes, weights = estimate.fit.sizes, cohort.design.weights
    outcome = Outcome(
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
        computed={**computed, "cohort": cohort, "subjects": subjects},
        **fields,
    )
    outcome.notes = tuple(text for text, _ in remarks(outcome))
    return outcome


def recommended(outcome: Outcome) -> Outcome:
    """Return the outcome to report, which the strict criterion gives; computed on first use."""
    if outcome.settings.criterion == "strict":
        return outcome
    if "recommended" not in outcome.computed:
        if outcome.dataset is None:
            raise DataError(
                "These results were saved without their data by a version that did not keep the "
                "model to report. Fit again with criterion='strict'."
            )
        progress = None if outcome.progress else outcome.progress
        with one_blas_thread(), progress_bar(progress, "fits") as tick:
            written, settings, blueprint = outcome, outcome.settings, outcome.blueprint
            if (
                by_bic := _to_examine(blueprint, outcome.data, settings)
            ) != settings or blueprint.event:
                known, labels = outcome.cohort.known, _given_labels(outcome)
                written = run(
                    replace(blueprint, event=None),
                    outcome.data,
                    by_bic,
                    known,
                    labels,
                    1,
                    tick,
                    outcome.selected,
                )
            strict = _weigh_evidence(written, outcome, blueprint, settings, tick)
            outcome.computed["recommended"] = strict
    return outcome.computed["recommended"]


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
    if is_plain and len(blueprint.parts) == 1 and (limits := heaped_limits(dataset.design.endog)):
        return replace(settings, family="censored", limits=limits)
    return settings


def verdicts(outcome: Outcome) -> tuple[Verdict, ...]:
    """Return the evidence on each partition; computed on first use."""
    if "verdicts" not in outcome.computed:
        recommended(outcome)
    return outcome.computed["verdicts"]


def pairs(outcome: Outcome) -> tuple[list, ...]:
    """Return, by partition, each pair of subgroups with its distance and p-value."""
    if "pairs" not in outcome.computed and recommended(outcome) is outcome:
        raise DataError(
            "These results were saved by a version that did not test pairs of subgroups. Fit again."
        )
    return outcome.computed["pairs"]


def is_as_written(outcome: Outcome) -> bool:
    """Say whether the model to report is this fit, or one that differs only in its criterion."""
    ours, theirs = outcome.estimate.fit, recommended(outcome).estimate.fit
    return (outcome.response, ours.structure, ours.df) == (
        recommended(outcome).response,
        theirs.structure,
        theirs.df,
    ) and abs(ours.llf - theirs.llf) < SAME_FIT


def _given_labels(outcome: Outcome) -> dict[int, pd.Index]:
    return {j: outcome.labels[j] for j, given in enumerate(outcome.settings.fixed_labels) if given}


def _weigh_evidence(
    written: Outcome, asking: Outcome, blueprint: Blueprint, given: Settings, tick: Tick
) -> Outcome:
    """Examine BIC's fit and return the strict one; ``asking`` gets the evidence too.

    ``blueprint`` and ``given`` are the caller's. ``written`` leaves out any event: a hazard that
    follows the random effects would reward every slice of a continuum. The event joins the model
    once the subgroups have been settled.
    """
    settings, cohort = replace(written.settings, criterion="strict"), written.cohort
    plan = plan_of(settings, cohort, written.estimate.fit.structure, 1)
    # The evidence has its own generator, so that it is the same whenever it is computed.
    rng, menu = np.random.default_rng([settings.seed, 1]), menu_of(written.blueprint, cohort.design)
    examination, cohort, selection, notes = weigh(cohort, written.selection, plan, menu, rng, tick)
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
    shared = {
        k: v for k, v in written.computed.items() if k in ("initial_fit", "cohort", "subjects")
    }
    settings = replace(settings, family=given.family, limits=given.limits)
    model = restate(blueprint, written.data, settings, cohort.columns, selection.fit.structure)
    fields = model.fields
    if selection.fit is written.estimate.fit:
        strict = replace(written, selection=selection, computed=shared, **fields)
    else:
        fields |= {"initial": written.initial, "selected": written.selected}
        cohort = Cohort(fields["dataset"].design, model.columns, cohort.known, cohort.subjects)
        strict = _outcome(cohort, selection, _given_labels(written), shared, **fields)
    strict = strict if strict.estimate is asking.estimate else named_like(strict, asking)
    strict.progress = asking.progress
    for outcome in (strict, asking):
        outcome.notes = tuple(dict.fromkeys(outcome.notes + notes))
        outcome.computed.setdefault("verdicts", found)
        is_shared = (
            outcome is asking and strict.estimate is asking.estimate and asking is not strict
        )
        outcome.computed["pairs"] = (
            strict.computed["pairs"] if is_shared else _pairs(examination, outcome)
        )
    return strict


def _as_chosen(verdict: Verdict, size: int) -> Verdict:
    """Restate a verdict for a fit whose event led it to another number of subgroups."""
    grade = "continuum" if verdict.verdict == "single" and size > 1 else verdict.verdict
    return replace(verdict, verdict=grade, n_chosen=size)


def _pairs(examination: Examination, outcome: Outcome) -> tuple[list, ...]:
    order = examination.model.cohort.subjects
    return tuple(
        examination.pairs(j, posterior[order].T) if posterior.shape[1] > 1 and not given else []
        for j, (posterior, given) in enumerate(
            zip(outcome.subjects.posteriors, outcome.settings.fixed_labels, strict=True)
        )
    )
