"""Find what a reader should be told about a fit, beyond its numbers. `notes` has the words."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from samem.design.events import CAUSE
from samem.estimation.fit import evaluation
from samem.estimation.preparing import integration_error
from samem.estimation.starts import SAME_FIT
from samem.families.likelihood import LEAST_VARIANCE_RATIO
from samem.inference.clusters import intraclass_correlation
from samem.mixture import membership
from samem.mixture.labels import MAX_ENUMERATED, is_enumerated
from samem.results.fitted import FittedModel
from samem.results.notes import warning_of, worded
from samem.results.paths import passed_over
from samem.support.messages import Note, note

_NO_VARIANCE = 1e-3  # of the noise in a subject's mean: a random effect this small is none
_EXACT = 1e-10  # of the response's variance: errors this small are rounding
_FROM_PRIOR = 0.03  # a share of the information that only separation leaves to the weak prior
_IMPRECISE = 0.1  # in log-likelihood; an integral this far off shows in the standard errors
_NO_EVENT = 0.5  # expected events, under which a subgroup most likely had none


def remarks(fitted: FittedModel) -> tuple[Note, ...]:
    """Return every note on a fit, the gravest first."""
    return (
        *_convergence(fitted),
        *_boundaries(fitted),
        *_saturation(fitted),
        *_separation(fitted),
        *_eventless(fitted),
        *_by_cluster(fitted),
        *_choices(fitted),
        *_same_partitions(fitted),
        note("coverage"),  # it names subgroups, if any, so they are found when it is worded
        *_approximations(fitted),
    )


def warnings_of(fitted: FittedModel) -> Iterator[tuple[str, type[Warning]]]:
    """Yield the notes that are warnings, except on what the strict criterion chose by itself."""
    chosen = ["largest", "no nugget", "errors at edge"] * (fitted.settings.criterion == "strict")
    chosen += ["zero variance", "singular"] * bool(fitted.additions)
    for remark in fitted.remarks:
        if (category := warning_of(remark)) and remark.kind not in chosen:
            yield next(worded([remark], fitted.names)), category


def starts_at_best(fitted: FittedModel) -> int:
    """Count the starts that reached the best fit."""
    scores = np.array(fitted.search.start_scores)
    return int((scores < scores.min(initial=np.inf) + SAME_FIT).sum())


def _convergence(fitted: FittedModel) -> Iterator[Note]:
    fit, tried = fitted.estimate.fit, len(fitted.search.start_scores)
    if fit.status == "at min_size":
        kind = "at min_size with variances" if fit.structure.scaled else "at min_size"
        yield note(kind, min_size=fitted.settings.min_size)
    elif fit.status != "converged":
        yield note("still rising")
    if integration_error(fitted.cohort, fit) > _IMPRECISE:
        yield note("imprecise")
    if not fitted.search.settled:
        yield note("unsettled")
    if tried > 1 and starts_at_best(fitted) == 1:
        yield note("one start", tried=tried)


def _boundaries(fitted: FittedModel) -> Iterator[Note]:
    fit, columns = fitted.estimate.fit, fitted.estimate.columns
    variance, visits = fit.parameters.variance, fitted.tally.n_rows / fitted.tally.n_subjects
    for members, rank in columns.effect_blocks:
        least = np.linalg.svd(variance.root[members], compute_uv=False)[rank - 1] ** 2
        if least * visits < _NO_VARIANCE:
            effects = tuple(fitted.names.effects[k] for k in members)
            yield note("singular" if effects[1:] else "zero variance", effects=effects)
    bounds = columns.family.errors.bounds.items()
    for value, (name, (low, high)) in zip(variance.dependence, bounds, strict=False):
        if not low < value < high:
            is_absent = name == "nugget" and value < 0
            yield note("no nugget") if is_absent else note("errors at edge", parameter=name)
    for j in fit.structure.scaled:
        if np.exp(fit.parameters.log_scales(j)).min() < 1.1 * LEAST_VARIANCE_RATIO:
            name = fitted.names.partitions[j]
            yield note("least variance", name=name, ratio=LEAST_VARIANCE_RATIO)
    if variance.scale < _EXACT:
        yield note("exact")


def _saturation(fitted: FittedModel) -> Iterator[Note]:
    if ends := fitted.family.ends:
        likelihood, state = evaluation(fitted.cohort, fitted.estimate.fit)
        for j, name in enumerate(fitted.names.partitions):
            for end in set(likelihood.saturated(state, j).tolist()) - {0}:
                yield note("saturated", name=name, end=ends[end > 0])
    for text in fitted.family.remarks(fitted.estimate.fit.parameters):
        yield note("verbatim", text=text)


def _separation(fitted: FittedModel) -> Iterator[Note]:
    cohort = fitted.cohort
    for j, logits in enumerate(fitted.estimate.fit.parameters.logits):
        if (predictors := cohort.predictors[j]) is None or len(logits) == 1:
            continue
        width = logits.shape[1]
        data = membership.information(logits, predictors, cohort.weights)[width:, width:]
        prior = membership.slope_precision(*logits.shape)[width:, width:]
        # The share of some combination's information that comes from the weak prior alone.
        if np.linalg.eigvals(np.linalg.pinv(data + prior) @ prior).real.max() > _FROM_PRIOR:
            yield note("separation", name=fitted.names.partitions[j])


def _eventless(fitted: FittedModel) -> Iterator[Note]:
    if (event := fitted.blueprint.event) is None:
        return
    cause = np.asarray(fitted.data.design.events)[:, CAUSE]
    for name, posterior in zip(fitted.names.partitions, fitted.subjects.posteriors, strict=True):
        for k, label in enumerate(event.causes, 1):
            if posterior[cause == k].sum(axis=0).min() < _NO_EVENT:
                yield note("no event", name=name, cause=str(label))


def _by_cluster(fitted: FittedModel) -> Iterator[Note]:
    if (clusters := fitted.data.design.clusters) is None:
        return
    subjects, cluster = fitted.subjects, str(fitted.blueprint.cluster)
    for j, name in enumerate(fitted.names.partitions):
        informed = subjects.assigned[j] >= 0
        share = intraclass_correlation(subjects.posteriors[j][informed], clusters[informed])
        if share > 0.5 and not fitted.settings.fixed_labels[j]:
            yield note("by cluster", name=name, cluster=cluster, share=share)


def _choices(fitted: FittedModel) -> Iterator[Note]:
    fit, settings, search = fitted.estimate.fit, fitted.settings, fitted.search
    is_searched = settings.criterion != "strict"
    for j, name in enumerate(fitted.names.partitions):
        size, allowed = fit.sizes[j], settings.allowed[j]
        if is_searched and len(allowed) > 1 and size == allowed[-1]:
            is_most = size == settings.max_subgroups
            change, option = ("Raise", "max_subgroups") if is_most else ("Lower", "min_size")
            yield note("largest", name=name, size=size, change=change, option=option)
        if empty := int((fit.counts[j] == 0).sum()):
            yield note("empty", name=name, size=size, empty=empty)
        for other, lead in passed_over(fitted, j).items():
            yield note("passed over", name=name, size=other, lead=lead)
        tried = {*search.paths[j], *(search.pending[j] if search.pending else ())}
        if is_searched and (absent := tuple(m for m in allowed if m not in tried)):
            yield note("left out", name=name, sizes=absent, min_size=settings.min_size)


def _same_partitions(fitted: FittedModel) -> Iterator[Note]:
    fit, assigned, names = fitted.estimate.fit, fitted.subjects.assigned, fitted.names.partitions
    blocks = zip(fitted.estimate.columns.blocks, fit.structure.forms, strict=True)
    with_levels = {b.partition for b, form in blocks if form == "free" and b.expansion.has_level}
    for j, k in combinations(sorted(with_levels), 2):
        size = fit.sizes[k]
        if 1 < fit.sizes[j] == size == len(np.unique(assigned[j] * size + assigned[k])):
            yield note("same partition", first=names[j], second=names[k])


def _approximations(fitted: FittedModel) -> Iterator[Note]:
    fit, settings, tally = fitted.estimate.fit, fitted.settings, fitted.tally
    if fitted.selected:
        kept = sum(form != "absent" for _, form, _ in fitted.selected)
        yield note("selected", kept=kept, offered=len(fitted.selected))
    for name, counts in zip(fitted.names.partitions, fit.counts, strict=True):
        if len(counts) > 1 and (others := tally.n_subjects - counts.sum()):
            yield note("no effect", name=name, subjects=others)
    if not is_enumerated(fit.sizes):
        yield note("lower bound", most=MAX_ENUMERATED)
    if fitted.search.n_searched < tally.n_subjects:
        yield note("sampled", subjects=fitted.search.n_searched)
    if fitted.initial_fit is None:
        yield note("no gee")
    if settings.cov_struct == "exchangeable" and settings.fixed_correlation is None:
        yield note("exchangeable" if fitted.dep_params is None else "implied correlation")
    if settings.method == "backfit" and max(fit.sizes, default=1) > 1:
        pairs = zip(fitted.subjects.posteriors, fitted.subjects.assigned, strict=True)
        wrong = max(1 - posterior[range(len(labels)), labels].mean() for posterior, labels in pairs)
        yield note("backfit", wrong=wrong)
    if settings.cov_struct == "ar1" and tally.rows_dropped:
        yield note("ar1 gaps")
