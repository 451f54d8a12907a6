"""What to report, in plain words: the finding, its reason, and a sentence for a paper."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from samem.design.terms import SmoothTerm
from samem.results.fitted import FittedModel
from samem.results.recommended import verdicts
from samem.results.spread import main_axes

_ADDITIONS = {
    "level": "a level for {whom}",
    "slope": "a slope on {on} for {whom}",
    "curve": "a curve in {on} for {whom}",
    "effect": "an effect of {on} for {whom}",
    "serial": "errors that persist along {on}",
    "nugget": "measurement error",
    "tails": "more noise in some subjects than in others",
    "variances": "variances that differ by subgroup of {on}",
}
_DESCRIBED = 0.9  # axes are named until they explain this much
_MOST_AXES = 3
_NONE_FOUND = {
    "single": "one curve for all subjects",
    "continuum": "no subgroups, but a continuum",
    "outliers": "no subgroups, but some noisy subjects",
    "level": "no subgroups of different shape",
    "unresolved": "subgroups are possible, but not shown",
}
_BY_DEGREES = "subjects may differ from each other by degrees"
_WHY_NONE = {
    "single": "No division into subgroups fits well enough to be worth its parameters.",
    "continuum": f"Once {_BY_DEGREES}, one population fits at least as well as any subgroups.",
    "outliers": "Once some subjects may be noisier than others, one population fits at least as "
    "well as any subgroups. See plot_diagnostics().",
    "level": "Subjects do gather at different levels, but their curves have one shape. To search "
    "on shape alone, use s(..., shape_only=True).",
    "unresolved": "Subgroups fit better than one normal population, but there is no clear dip "
    "between them: one skewed population could have given these data too.",
}


def joined(items: Sequence[str]) -> str:
    """Write "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def advice(fitted: FittedModel, strict: FittedModel) -> Iterator[tuple[str, ...]]:
    """Yield a headline with its paragraphs for each partition, then for the model and the paper."""
    yield from (_finding(fitted, strict, j) for j in range(len(fitted.labels)))
    added = additions(strict)
    is_same = fitted.estimate.fit.sizes == strict.estimate.fit.sizes and not added
    if fitted is strict:
        model = f"This one. To what you wrote it adds {joined(added)}." if added else "This one."
    elif is_same and fitted.settings.method == "em":
        model = "This one: res.recommended is the model that you wrote."
    else:
        change = "keeps only the distinct subgroups" if not is_same else "is the likeliest fit"
        change = f"adds {joined(added)}" if added else change
        model = (
            f"res.recommended, and not the fit as written. It {change}. Its coefficients are "
            "tabulated with those of the fit as written."
        )
    yield "The model", model
    yield "For a paper", " ".join(_sentences(fitted, strict))


def _is_untested(fitted: FittedModel, j: int) -> bool:
    """Say whether a number that the caller left free stands only because its test failed."""
    is_free = len(fitted.settings.allowed[j]) > 1 and not fitted.settings.fixed_labels[j]
    return is_free and verdicts(fitted)[j].verdict == "fixed"


def _finding(fitted: FittedModel, strict: FittedModel, j: int) -> tuple[str, ...]:
    verdict = verdicts(fitted)[j]
    name, size, kept = fitted.names.partitions[j], fitted.estimate.fit.sizes[j], verdict.n_distinct
    allowed, reported = fitted.settings.allowed[j], strict.estimate.fit.sizes[j]
    if _is_untested(fitted, j):
        return f"{name}: not tested (fixed)", f"BIC chose {size}, but the test failed: see Notes."
    if verdict.verdict == "fixed":
        return f"{name}: {size} subgroups, given by you (fixed)", "They were not tested."
    if np.isnan(verdict.pvalue):
        return (
            f"{name}: {_NONE_FOUND['single']} (single)",
            "The selection of terms found none."
            if fitted.selected
            else "Only one subgroup was allowed, so no split was tried.",
        )
    if verdict.verdict == "distinct":
        headline = f"{name}: {kept} distinct subgroups"
        text = [
            f"Subjects gather around {kept} curves with few between them, which one population "
            "would not give, however skewed."
        ]
        if verdict.n_found > kept:
            text[0] += (
                " A finer division fits better still, but could be a skewed spread within these."
            )
        step = "Describe them with trajectories(), plot_trajectories() and compare()."
    else:
        headline = f"{name}: {_NONE_FOUND[verdict.verdict]} ({verdict.verdict})"
        text = [_why_none(fitted, strict, j)]
        step = "spread() shows how subjects differ; detectable() what this cohort could have found."
        if not main_axes(strict)[strict.estimate.columns.terms_of(j)[0]]:
            step = "detectable() shows what this cohort could have found."
    if reported != kept:
        bound = (
            f"fixed the number at {reported}"
            if len(allowed) == 1
            else f"allowed at most {reported}"
        )
        text.append(
            f"You {bound}, and the model keeps that. To report what is distinct, leave it free."
        )
    elif size > kept:
        text.append(f"Do not report the {size} subgroups of the fit as written.")
    elif size < kept:
        text.append(f"The fit as written has only {size}.")
    return headline, " ".join(text), step


def _why_none(fitted: FittedModel, strict: FittedModel, j: int) -> str:
    verdict = verdicts(fitted)[j]
    text = _WHY_NONE[verdict.verdict]
    if verdict.verdict == "continuum" and strict.settings.family != fitted.settings.family:
        allowed = f"the model allows for {strict.family.allows_for}"
        is_alone = len(strict.additions) == 1
        text = text.replace(_BY_DEGREES, allowed if is_alone else f"{allowed} and {_BY_DEGREES}")
    if verdict.survivors > 0 and verdict.n_found == 1:
        text = text.replace(
            "at least as well as any subgroups", "as well as any subgroups, within chance"
        )
    return text


def additions(strict: FittedModel) -> list[str]:
    """Name what a strict fit adds to the model as it was written."""
    words = _ADDITIONS | {strict.family.name: strict.family.allows_for}
    return [
        words[kind].format(on=on, whom="each subject" + f"'s {response}" * bool(response))
        for kind, on, response in strict.additions
    ]


def _sentences(fitted: FittedModel, strict: FittedModel) -> Iterator[str]:
    opening = f"In {strict.tally.n_subjects:,} subjects, the"
    for j, verdict in enumerate(verdicts(fitted)):
        terms = strict.estimate.columns.terms_of(j)
        along = joined(
            list(dict.fromkeys(_subject_matter(strict.blueprint.smooths[k]) for k in terms))
        )
        responses = joined(list(dict.fromkeys(map(strict.names.response_of, terms))))
        topic = f"{opening} relation of {responses} to {along}"
        shares = joined([f"{share:.0%}" for share in strict.sharpness[j].shares])
        size = strict.estimate.fit.sizes[j]
        whom = " that it applies to" * int(
            strict.estimate.fit.counts[j].sum() < strict.tally.n_subjects
        )
        if _is_untested(fitted, j):
            yield f"{topic} was not tested for distinct subgroups."
        elif verdict.verdict == "fixed":
            yield f"{topic} was estimated in {size} given groups ({shares})."
        elif np.isnan(verdict.pvalue):
            yield f"{topic} was modelled by one curve."
        elif size != verdict.n_distinct:
            found = (
                f"{verdict.n_distinct} were" if verdict.n_distinct > 1 else "none were shown to be"
            )
            yield f"{topic} was described by {size} subgroups ({shares}); {found} distinct."
        elif size > 1:
            yield f"{topic} fell into {size} distinct subgroups, of {shares} of the subjects{whom}."
        else:
            doubt = "; subgroups could not be told from a skewed population" * (
                verdict.verdict == "unresolved"
            )
            yield f"{topic} showed no distinct subgroups{doubt}."
            yield from _variation(main_axes(strict)[terms[0]])
        opening = "The"


def _subject_matter(term: SmoothTerm) -> str:
    if term.kind == "by":
        return f"{term.by} along {term.covariate}"
    return " and ".join(term.quantities) or term.by


def _variation(axes: list[tuple[float, str]]) -> Iterator[str]:
    shares: dict[str, float] = {}
    for share, shape in axes[:_MOST_AXES]:
        if sum(shares.values()) < _DESCRIBED:
            shares[shape] = shares.get(shape, 0.0) + share
    if len(axes) > 1:
        ways = joined([f"{shape} ({share:.0%})" for shape, share in shares.items()])
        yield f"Subjects' curves varied by degrees, mainly in {ways}."
    elif axes:
        yield f"Subjects' curves varied in {axes[0][1]}."


def first_release(fitted: FittedModel) -> Iterator[tuple[str, ...]]:
    """Restate the verdicts of a file of format 1, which came from other tests."""
    for name, size, verdict in zip(
        fitted.names.partitions, fitted.estimate.fit.sizes, verdicts(fitted), strict=True
    ):
        if size == 1:
            yield (f"{name}: {_NONE_FOUND['single']} (single)",)
        elif verdict.verdict in ("distinct", "fixed"):
            yield (f"{name}: {verdict.n_distinct} {verdict.verdict} subgroups, of {size}",)
        else:
            yield (f"{name}: {size} subgroups, not shown to be distinct ({verdict.verdict})",)
    yield "", "These verdicts were saved by an earlier samem. Fit again for the model to report."
