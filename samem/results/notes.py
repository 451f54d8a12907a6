"""What a reader should be told about a fit, beyond its numbers."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from samem.design.events import CAUSE
from samem.estimation.fit import evaluation
from samem.estimation.preparing import integration_error
from samem.estimation.starts import SAME_FIT
from samem.exceptions import BoundaryWarning, ConvergenceWarning, SubgroupWarning
from samem.families.gaussian.errors import errors_of
from samem.families.gaussian.variance import LEAST_VARIANCE_RATIO
from samem.inference.clusters import intraclass_correlation
from samem.mixture import membership
from samem.mixture.labels import MAX_ENUMERATED, is_enumerated
from samem.results.fitted import FittedModel
from samem.support.messages import warn

_NO_VARIANCE = 1e-3  # of the noise in a subject's mean: a random effect this small is none
_EXACT = 1e-10  # of the response's variance: errors this small are rounding
_FROM_PRIOR = 0.03  # a share of the information that only separation leaves to the weak prior
_IMPRECISE = 0.1  # in log-likelihood; an integral this far off shows in the standard errors
_NO_EVENT = 0.5  # expected events, under which a subgroup most likely had none
_COVERED = 0.75  # of a covariate's range; a subgroup seen in less gets a note
#: A remark, with the class of its warning, or None if it belongs in the summary alone.
Remark = tuple[str, type[Warning] | None]


def remarks(fitted: FittedModel) -> list[Remark]:
    """Return every remark on a fit, the gravest first."""
    checks = (
        _convergence,
        _boundaries,
        _saturation,
        _separation,
        _eventless,
        _by_cluster,
        _choices,
        coverage,
        _approximations,
    )
    return [remark for check in checks for remark in check(fitted)]


def starts_at_best(fitted: FittedModel) -> int:
    """Count the starts that reached the best fit."""
    scores = np.array(fitted.selection.start_scores)
    return int((scores < scores.min(initial=np.inf) + SAME_FIT).sum())


def passed_over(fitted: FittedModel, partition: int) -> dict[int, float]:
    """Return the larger candidates whose BIC is lower, but by no more than chance gives."""
    if fitted.settings.criterion not in ("bic", "strict"):
        return {}
    fit, path = fitted.estimate.fit, fitted.selection.paths[partition]
    return {
        size: fit.score() - other.score()
        for size, other in path.items()
        if other.score() < fit.score() and other.score("guarded") >= fit.score("guarded")
    }


def _convergence(fitted: FittedModel) -> Iterator[Remark]:
    status, tried = fitted.estimate.fit.status, len(fitted.selection.start_scores)
    if status == "at min_size":
        floor = ", or be too small for a variance of its own" * bool(
            fitted.estimate.fit.structure.scaled
        )
        yield (
            f"The fit stopped where a subgroup would fall under min_size="
            f"{fitted.settings.min_size}{floor}. Lower min_size, or ask for fewer subgroups.",
            ConvergenceWarning,
        )
    elif status != "converged":
        yield (
            "The likelihood was still rising when the fit stopped. Try fewer subgroups or "
            "fewer random effects.",
            ConvergenceWarning,
        )
    if integration_error(fitted.cohort, fitted.estimate.fit) > _IMPRECISE:
        yield (
            "The integrals over the random effects are imprecise even with the most nodes, so the "
            "estimates and standard errors are rough. Subjects who are always at one end of the "
            "response's range cause this, if subjects differ far more than their visits do. Try "
            "fewer random effects.",
            ConvergenceWarning,
        )
    if not fitted.selection.settled:
        yield (
            "The numbers of subgroups were still changing when the search stopped. Fix some "
            "with n_subgroups, or lower max_subgroups.",
            ConvergenceWarning,
        )
    if tried > 1 and starts_at_best(fitted) == 1:
        yield (
            f"Only one of {tried} starts reached the best fit, so a better one may exist. Raise "
            "n_starts, or compare another seed.",
            None,
        )


def _boundaries(fitted: FittedModel) -> Iterator[Remark]:
    estimate = fitted.estimate
    variance, columns = estimate.fit.parameters.variance, estimate.columns
    visits = fitted.tally.n_rows / fitted.tally.n_subjects
    for members, rank in columns.effect_blocks:
        if (
            np.linalg.svd(variance.root[members], compute_uv=False)[rank - 1] ** 2 * visits
            < _NO_VARIANCE
        ):
            names = ", ".join(fitted.names.effects[k] for k in members)
            if len(members) == 1:
                text = f"The variance of the random {names} is at zero"
            else:
                text = f"The random effects ({names}) have a variance at zero or a correlation of 1"
            yield (
                f"{text}. The fit is valid; a simpler random part would fit as well.",
                None if fitted.additions else BoundaryWarning,
            )
    is_strict = fitted.settings.criterion == "strict"
    for value, (name, ends) in zip(
        variance.dependence, errors_of(columns).bounds.items(), strict=False
    ):
        if not ends[0] < value < ends[1]:
            remedy = (
                "The fit is valid without it"
                if name == "nugget" and value < 0
                else "Try another cov_struct"
            )
            yield (
                f"The errors' {name} is at the edge of its range. {remedy}.",
                None if is_strict else BoundaryWarning,
            )
    for j in estimate.fit.structure.scaled:
        if np.exp(estimate.fit.parameters.log_scales(j)).min() < 1.1 * LEAST_VARIANCE_RATIO:
            yield (
                f"A subgroup's variance on {fitted.names.partitions[j]} is held at its bound, "
                f"{LEAST_VARIANCE_RATIO:.0%} of the average. Its members may have constant or "
                "copied values; otherwise fit fewer subgroups.",
                BoundaryWarning,
            )
    if variance.scale < _EXACT:
        yield (
            "The model fits the response exactly, so the likelihood and the standard errors "
            "mean little. Ask for fewer subgroups or a lower df, and check the covariates.",
            BoundaryWarning,
        )


def _saturation(fitted: FittedModel) -> Iterator[Remark]:
    if (response := fitted.response) is None:
        return
    likelihood, state = evaluation(fitted.cohort, fitted.estimate.fit)
    ends = {
        -1: "all zeros" if response.support[0] == 0 else "always at the bottom of the range",
        1: "all ones" if response.name == "binomial" else "always at the top of the range",
    }
    for j, name in enumerate(fitted.names.partitions):
        for end in set(likelihood.saturated(state, j).tolist()) - {0}:
            yield (
                f"A subgroup on {name} is {ends[end]}. That is a real kind of subject, but the "
                "data set no bound to its curve: a weak prior keeps it finite, and its shape and "
                "band mean nothing. Read it with trajectories().",
                None,
            )
    for value, (name, (lowest, _)) in zip(
        fitted.estimate.fit.parameters.variance.dependence, response.bounds.items(), strict=True
    ):
        if response.name in ("negbin", "zip") and value < lowest / 2:
            yield (
                f"The {name.replace('_', ' ')} is as good as zero: family='poisson' would fit as "
                "well.",
                None,
            )


def _separation(fitted: FittedModel) -> Iterator[Remark]:
    cohort = fitted.cohort
    for name, logits, predictors in zip(
        fitted.names.partitions,
        fitted.estimate.fit.parameters.logits,
        cohort.predictors,
        strict=True,
    ):
        if predictors is None or len(logits) == 1:
            continue
        width = logits.shape[1]
        data = membership.information(logits, predictors, cohort.weights)[width:, width:]
        prior = membership.slope_precision(*logits.shape)[width:, width:]
        # The share of some combination's information that comes from the weak prior alone.
        if np.linalg.eigvals(np.linalg.pinv(data + prior) @ prior).real.max() > _FROM_PRIOR:
            yield (
                f"The predictors of membership show separation on {name}: some combination of "
                "them rules a subgroup in or out. A weak prior keeps the odds ratios finite, but "
                "their sizes and tests mean little. Drop the predictor or merge its levels.",
                BoundaryWarning,
            )


def _eventless(fitted: FittedModel) -> Iterator[Remark]:
    if (event := fitted.blueprint.event) is None:
        return
    cause = np.asarray(fitted.data.design.events)[:, CAUSE]
    for name, posterior in zip(fitted.names.partitions, fitted.subjects.posteriors, strict=True):
        for k, label in enumerate(event.causes, 1):
            if posterior[cause == k].sum(axis=0).min() < _NO_EVENT:
                yield (
                    f"A subgroup on {name} has no event of cause {label}. A weak prior keeps its "
                    "hazard ratio finite, but that ratio's size and test mean little.",
                    None,
                )


def _choices(fitted: FittedModel) -> Iterator[Remark]:
    fit, settings = fitted.estimate.fit, fitted.settings
    for partition, (name, allowed) in enumerate(
        zip(fitted.names.partitions, settings.allowed, strict=True)
    ):
        size, path = fit.sizes[partition], fitted.selection.paths[partition]
        if len(allowed) > 1 and size == allowed[-1] and settings.criterion != "strict":
            remedy = "Raise max_subgroups" if size == settings.max_subgroups else "Lower min_size"
            yield (
                f"{size} subgroups on {name} is the largest number tried. A criterion that keeps "
                "falling often means a continuum: read res.evidence, and report res.recommended. "
                f"{remedy} only if all {size} are distinct.",
                SubgroupWarning,
            )
        if empty := int((fit.counts[partition] == 0).sum()):
            yield (
                f"{empty} of the {size} subgroups on {name} is no subject's most probable one. "
                "Ask for fewer subgroups.",
                SubgroupWarning,
            )
        for other, lead in passed_over(fitted, partition).items():
            yield (
                f"{other} subgroups on {name} have a BIC lower by {lead:.1f}, which chance can "
                "give in a cohort this small, so the path leaves them out. To see them, fit with "
                f"n_subgroups={{{name!r}: {other}}}.",
                None,
            )
        pending = fitted.selection.pending[partition] if fitted.selection.pending else {}
        absent = [str(m) for m in allowed if m not in path and m not in pending]
        if absent and settings.criterion != "strict":
            yield (
                f"The path of {name} leaves out {', '.join(absent)} subgroups, whose fits needed "
                f"a subgroup of fewer than {settings.min_size} subjects (min_size).",
                None,
            )
    assigned, blocks = fitted.subjects.assigned, fitted.estimate.columns.blocks
    with_levels = {
        b.partition
        for b, form in zip(blocks, fit.structure.forms, strict=True)
        if form == "free" and b.expansion.has_level
    }
    for j, k in combinations(range(len(assigned)), 2):
        free = {j, k} <= with_levels
        pairs = (
            len(np.unique(assigned[j] * fit.sizes[k] + assigned[k]))
            if free and fit.sizes[j] == fit.sizes[k] > 1
            else 0
        )
        if free and 1 < fit.sizes[j] == fit.sizes[k] == pairs:
            yield (
                f"{fitted.names.partitions[j]} and {fitted.names.partitions[k]} have the same "
                "partition, so the data cannot say which term a difference in level belongs to. "
                "It is shared between them.",
                None,
            )


def _by_cluster(fitted: FittedModel) -> Iterator[Remark]:
    if (clusters := fitted.data.design.clusters) is None:
        return
    subjects, cluster = fitted.subjects, fitted.blueprint.cluster
    for j, name in enumerate(fitted.names.partitions):
        informed = subjects.assigned[j] >= 0
        share = intraclass_correlation(subjects.posteriors[j][informed], clusters[informed])
        if share > 0.5 and not fitted.settings.fixed_labels[j]:
            yield (
                f"The subgroups of {name} mostly follow {cluster}, which explains {share:.0%} of "
                "the variation in membership. They may be differences between clusters rather "
                "than kinds of subject, and the test of one population cannot tell which.",
                SubgroupWarning,
            )


def coverage(fitted: FittedModel) -> Iterator[Remark]:
    """Name the subgroups that were seen in only part of a range."""
    for j, term in enumerate(fitted.blueprint.smooths):
        ranges, labels = fitted.estimate.ranges[j], fitted.names.labels_of(j)
        short = [str(label) for label in labels[np.diff(term.basis.unit(ranges))[:, 0] < _COVERED]]
        if short and term.kind != "varying":
            yield (
                f"On {term.name}, subgroup{'s' * (len(short) > 1)} {', '.join(short)} had no "
                "visits in over a quarter of the range. Curves stop where their members do; values "
                "asked for beyond that rest on little.",
                None,
            )


def _approximations(fitted: FittedModel) -> Iterator[Remark]:
    if fitted.selected:
        kept = sum(form != "absent" for _, form, _ in fitted.selected)
        yield (
            f"{kept} of {len(fitted.selected)} smooth terms were selected (see res.selection). "
            "Intervals and p-values do not allow for the selection, so they are too optimistic.",
            None,
        )
    for name, counts in zip(fitted.names.partitions, fitted.estimate.fit.counts, strict=True):
        if len(counts) > 1 and (others := fitted.tally.n_subjects - counts.sum()):
            yield (
                f"{name} has no effect on {others:,} of the subjects. They keep their prior "
                "probabilities, have no label in memberships, and are left out of its tables.",
                None,
            )
    if not is_enumerated(fitted.estimate.fit.sizes):
        yield (
            f"There are over {MAX_ENUMERATED} combinations of subgroups, so the likelihood sums "
            "over each subject's most probable ones and is a lower bound.",
            None,
        )
    if fitted.selection.n_searched < fitted.tally.n_subjects:
        yield (
            f"Starts, and the choice of how subjects vary, used a random "
            f"{fitted.selection.n_searched:,} subjects. The estimates, the criteria and the test "
            "of one population use every subject.",
            None,
        )
    if fitted.initial_fit is None:
        yield (
            "The initial GEE gave no usable estimate, so the fit started from least squares and "
            "initial_fit is None. The results do not depend on it.",
            ConvergenceWarning,
        )
    if fitted.settings.cov_struct == "exchangeable" and fitted.settings.fixed_correlation is None:
        yield (
            "An estimated exchangeable correlation is a random intercept, and is fitted as one: "
            + (
                "its variance is in cov_re."
                if fitted.dep_params is None
                else "dep_params is the correlation that it implies, not a further parameter."
            ),
            None,
        )
    if fitted.settings.method == "backfit" and max(fitted.estimate.fit.sizes, default=1) > 1:
        pairs = zip(fitted.subjects.posteriors, fitted.subjects.assigned, strict=True)
        wrong = max(1 - posterior[range(len(labels)), labels].mean() for posterior, labels in pairs)
        yield (
            f"The backfit's standard errors take its subgroups as known, but the model expects "
            f"{wrong:.1%} of its labels on one term to be wrong. Even a few wrong labels bias the "
            "curves by more than their bands show, whatever the entropy: use method='em'.",
            None,
        )
    if fitted.settings.cov_struct == "ar1" and fitted.tally.rows_dropped:
        yield (
            "'ar1' takes the visits on either side of a dropped row as adjacent, which understates "
            "the correlation. 'car1' goes by the time between them.",
            None,
        )


def warn_of(fitted: FittedModel) -> None:
    """Issue the remarks that are warnings."""
    for text, category in remarks(fitted):
        if category is not None:
            warn(text, category)
