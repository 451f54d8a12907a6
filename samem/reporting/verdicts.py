"""What to report, in plain words: the finding, its reason, and a sentence for a paper."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from samem.results.fitted import FittedModel
from samem.results.recommended import verdicts

_ADDITIONS = {
    "level": "a level for {whom}",
    "slope": "a slope on {on} for {whom}",
    "curve": "a curve in {on} for {whom}",
    "effect": "an effect of {on} for {whom}",
    "serial": "errors that persist along {on}",
    "nugget": "measurement error",
    "tails": "more noise in some subjects than in others",
    "transform": "an estimated scale for the response",
    "variances": "variances that differ by subgroup of {on}",
    "association": "a hazard that follows each subject's own curve, {on}",
}
_NONE_FOUND = {
    "single": "one curve for all subjects",
    "continuum": "no subgroups, but a continuum",
    "outliers": "no subgroups, but some noisy subjects",
    "level": "no subgroups, but skewed levels",
    "unresolved": "no distinct subgroups were shown",
}
_BY_DEGREES = "subjects may differ from each other by degrees"
_WHY_NONE = {
    "single": "No division into subgroups fits well enough to be worth its parameters.",
    "continuum": f"Once {_BY_DEGREES}, one population fits at least as well as any subgroups.",
    "outliers": "Once some subjects may be noisier than others, one population fits at least as "
    "well as any subgroups. See plot_diagnostics().",
    "level": "Subjects' curves have one shape, at levels that are not normally distributed but "
    "show no clear dip. To search on shape alone, use s(..., shape_only=True).",
    "unresolved": "Subgroups fit better than one normal population, but there is no clear dip "
    "between them. They may overlap, or be slices of one skewed population.",
}


def _is_untested(fitted: FittedModel, j: int) -> bool:
    """Say whether a number that the caller left free stands only because its test failed."""
    is_free = len(fitted.settings.allowed[j]) > 1 and not fitted.settings.fixed_labels[j]
    return is_free and verdicts(fitted)[j].verdict == "fixed"


def finding(fitted: FittedModel, strict: FittedModel, j: int) -> tuple[str, ...]:
    """Return a headline for a partition's verdict, and its reason."""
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
            f"Subjects gather around {kept} curves with fewer between them, which one population "
            "would not give, however skewed."
        ]
        if verdict.n_found > kept:
            text[0] += (
                " A finer division fits better still, but could be a skewed spread within these."
            )
    else:
        headline = f"{name}: {_NONE_FOUND[verdict.verdict]} ({verdict.verdict})"
        text = [_why_none(fitted, strict, j)]
    if reported != kept:
        bound = (
            f"fixed the number at {reported}"
            if len(allowed) == 1
            else f"allowed at most {reported}"
        )
        text.append(
            f"You {bound}, and the model keeps that. To report what is distinct, leave it free."
        )
    elif size < kept:
        text.append(f"The fit as written has only {size}.")
    return headline, " ".join(text)


def _why_none(fitted: FittedModel, strict: FittedModel, j: int) -> str:
    verdict = verdicts(fitted)[j]
    text = _WHY_NONE[verdict.verdict]
    if verdict.verdict == "continuum" and strict.settings.family != fitted.settings.family:
        allowed = f"the model allows for {strict.family.allows_for}"
        is_alone = len(strict.additions) == 1
        text = text.replace(_BY_DEGREES, allowed if is_alone else f"{allowed} and {_BY_DEGREES}")
    if verdict.verdict == "continuum" and strict.settings.transform != fitted.settings.transform:
        text = text.replace(_BY_DEGREES, f"the response's scale is estimated and {_BY_DEGREES}")
    if verdict.verdict == "single" and verdict.n_chosen > 1 and fitted.blueprint.event is not None:
        text = text.replace("No division", "Without the event, no division")
    if verdict.survivors > 0 and verdict.n_found == 1:
        text = text.replace("fit better than", "fit better, within chance, than")
        # A saved fit may have another verdict here.
        text = text.replace("at least as well as", "as well, within chance, as")
    return text


def additions(strict: FittedModel) -> list[str]:
    """Name what a strict fit adds to the model as it was written."""
    words = _ADDITIONS | {strict.family.name: strict.family.allows_for}
    if (transform := strict.family.transform) and transform.limits[1] < np.inf:
        words["transform"] += f" (taken to end at {transform.limits[1]:g})"
    return [
        words[kind].format(on=on, whom="each subject" + f"'s {response}" * bool(response))
        for kind, on, response in strict.additions
    ]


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
