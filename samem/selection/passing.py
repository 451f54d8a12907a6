"""Pass over BIC's choice for a neighbour that describes the data where it does not."""

from __future__ import annotations

from dataclasses import replace

from samem.selection.refitting import Model, Refitter, Variation

_CLEARLY = 0.25  # of a range's width: a mean can pass a check by less through luck alone


def prefer_passing(refitter: Refitter, model: Model) -> Model:
    """Return the nearest model that passes its checks, or else one whose means are clearly better.

    BIC judges the bulk of the data. It can prefer a t that centres on the mode of a skewed
    response, or a random curve so wide where counts are rare that their mean runs to millions.
    """
    grade, others, smaller = refitter.offered.grade, *_neighbours(refitter, model)
    if grade is None or not others + smaller:
        return model
    best, (passes, gap) = model, grade(model.cohort, model.fit)
    for variation in others + smaller:
        if passes or (variation in smaller and gap <= _CLEARLY):
            break
        if trial := refitter.attempt(best, variation):
            passes, other = grade(trial.cohort, trial.fit)
            if passes or other < gap - _CLEARLY:
                best, gap = trial, other
    refitter.passed_over = max(best.score - model.score, 0.0)
    return best


def _neighbours(refitter: Refitter, model: Model) -> tuple[list[Variation], list[Variation]]:
    """List a model under other distributions, and under ever smaller random curves.

    Smaller curves give wider ranges, which pass more easily. So they are listed only for a rate,
    whose mean grows with their variance.
    """
    variation, names = model.variation, refitter.plain.columns.family.richer
    others = [replace(variation, heavy=False)] * variation.heavy
    others += [replace(variation, response=name) for name in names if name != variation.response]
    smaller, largest = [], max((size for _, size in variation.effects), default=0)
    for most in range(largest - 1, 0, -1) if model.cohort.columns.family.link == "log" else ():
        for covariate, size in variation.effects:
            sizes = (k for k in refitter.offered.sizes[covariate] if k <= min(size, most))
            variation = variation.with_effect(covariate, max(sizes, default=0))
        smaller.append(variation)
    return others, smaller
