"""The words of each kind of note. A fit keeps a note's kind and its values, and not its text."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from samem.exceptions import BoundaryWarning, ConvergenceWarning, SubgroupWarning
from samem.results.names import Names
from samem.support.messages import Note

_COVERED = 0.75  # of a covariate's range; a subgroup seen in less gets a note
_AT_MIN_SIZE = "The fit stopped where a subgroup would fall under min_size={min_size}"
_LOWER_MIN_SIZE = "Lower min_size, or ask for fewer subgroups."
_EXCHANGEABLE = "An estimated exchangeable correlation is a random intercept, and is fitted as one"


#: The notes that are warnings too. Saved files hold the kinds, so none may be renamed or removed.
_WARNINGS: dict[type[Warning], dict[str, str]] = {
    ConvergenceWarning: {
        "at min_size": f"{_AT_MIN_SIZE}. {_LOWER_MIN_SIZE}",
        "at min_size with variances": f"{_AT_MIN_SIZE}, or be too small for a variance of its own. "
        f"{_LOWER_MIN_SIZE}",
        "still rising": "The likelihood was still rising when the fit stopped. Try fewer subgroups "
        "or fewer random effects.",
        "imprecise": "The integrals over the random effects are imprecise even with the most "
        "nodes, so the estimates and standard errors are rough. Subjects who are always at one end "
        "of the response's range cause this, if subjects differ far more than their visits do. Try "
        "fewer random effects.",
        "unsettled": "The numbers of subgroups were still changing when the search stopped. Fix "
        "some with n_subgroups, or lower max_subgroups.",
        "no gee": "The initial GEE gave no usable estimate, so the fit started from least squares "
        "and initial_fit is None. The results do not depend on it.",
    },
    BoundaryWarning: {
        "zero variance": "The variance of the random {effects} is at zero. The fit is valid.",
        "singular": "The covariance of the random effects ({effects}) is singular: subjects vary "
        "in fewer ways than there are effects. The fit is valid.",
        "no nugget": "The errors' nugget is at the edge of its range. The fit is valid without it.",
        "errors at edge": "The errors' {parameter} is at the edge of its range. Try another "
        "cov_struct.",
        "least variance": "A subgroup's variance on {name} is held at its bound, {ratio:.0%} of "
        "the average. Its members may have constant or copied values; otherwise fit fewer "
        "subgroups.",
        "exact": "The model fits the response exactly, so the likelihood and the standard errors "
        "mean little. Ask for fewer subgroups or a lower df, and check the covariates.",
        "separation": "The predictors of membership show separation on {name}: some combination of "
        "them rules a subgroup in or out. A weak prior keeps the odds ratios finite, but their "
        "sizes and tests mean little. Drop the predictor or merge its levels.",
    },
    SubgroupWarning: {
        "largest": "{size} subgroups on {name} is the largest number tried, which often means "
        "that subjects differ by degrees. summary() tests that. {change} {option} only if all "
        "{size} are distinct.",
        "empty": "{empty} of the {size} subgroups on {name} is no subject's most probable one. Ask "
        "for fewer subgroups.",
        "by cluster": "The subgroups of {name} mostly follow {cluster}, which explains {share:.0%} "
        "of the variation in membership. They may be differences between clusters rather than "
        "kinds of subject, and the test of one population cannot tell which.",
    },
}
_WORDS = {kind: text for texts in _WARNINGS.values() for kind, text in texts.items()} | {
    "verbatim": "{text}",
    "one start": "Only one of {tried} starts reached the best fit, so a better one may exist. "
    "Raise n_starts, or compare another seed.",
    "saturated": "A subgroup on {name} is {end}. That is a real kind of subject, but the data set "
    "no bound to its curve: a weak prior keeps it finite, and its shape and band mean nothing. "
    "Read it with trajectories().",
    "no event": "A subgroup on {name} has no event of cause {cause}. A weak prior keeps its hazard "
    "ratio finite, but that ratio's size and test mean little.",
    "passed over": "{size} subgroups on {name} have a BIC lower by {lead:.1f}, which chance can "
    "give in a cohort this small, so the path leaves them out. To see them, fit with "
    "n_subgroups={{{name!r}: {size}}}.",
    "left out": "The path of {name} leaves out {sizes} subgroups, whose fits needed a subgroup of "
    "fewer than {min_size} subjects (min_size).",
    "same partition": "{first} and {second} have the same partition, so the data cannot say which "
    "term a difference in level belongs to. It is shared between them.",
    "selected": "{kept} of {offered} smooth terms were selected (see res.selection). Intervals and "
    "p-values do not allow for the selection, so they are too optimistic.",
    "no effect": "{name} has no effect on {subjects:,} of the subjects. They keep their prior "
    "probabilities, have no label in memberships, and are left out of its tables.",
    "lower bound": "There are over {most} combinations of subgroups, so the likelihood sums over "
    "each subject's most probable ones and is a lower bound.",
    "sampled": "Starts, and the choice of how subjects vary, used a random {subjects:,} subjects. "
    "The estimates, the criteria and the test of one population use every subject.",
    "exchangeable": f"{_EXCHANGEABLE}: its variance is in cov_re.",
    "implied correlation": f"{_EXCHANGEABLE}: dep_params is the correlation that it implies, not a "
    "further parameter.",
    "backfit": "The backfit's standard errors take its subgroups as known, but the model expects "
    "{wrong:.1%} of its labels on one term to be wrong. Even a few wrong labels bias the curves by "
    "more than their bands show, whatever the entropy: use method='em'.",
    "ar1 gaps": "'ar1' takes the visits on either side of a dropped row as adjacent, which "
    "understates the correlation. 'car1' goes by the time between them.",
    "rival skipped": "A rival model with {rival} could not be fitted ({cause}), and was skipped. "
    "The verdict and the model to report rest on the others.",
    "failed check": "A model with other tails, another family or larger random curves has a BIC "
    "lower by {lead:.0f} than the model to report. It was passed over because it fails check().",
    "untested": "The subgroups were not tested, because the models to compare them with could not "
    "be fitted ({cause}). The model to report is only the one that you wrote. Try a simpler model.",
}


def warning_of(note: Note) -> type[Warning] | None:
    """Return the class of a note's warning, or None if it belongs in the summary alone."""
    return next((category for category, kinds in _WARNINGS.items() if note.kind in kinds), None)


def worded(notes: Iterable[Note], names: Names) -> Iterator[str]:
    """Put notes in words, under the subgroups' present labels."""
    for kind, values in notes:
        if kind == "coverage":
            yield from _coverage(names)
        else:
            lists = {k: ", ".join(map(str, v)) for k, v in values.items() if isinstance(v, tuple)}
            yield _WORDS[kind].format_map({**values, **lists})


def _coverage(names: Names) -> Iterator[str]:
    """Name the subgroups that were seen in only part of a range."""
    for j, term in enumerate(names.blueprint.smooths):
        seen = np.diff(term.basis.unit(names.estimate.ranges[j]))[:, 0]
        short = [str(label) for label in names.labels_of(j)[seen < _COVERED]]
        if short and term.kind != "varying":
            yield (
                f"On {term.name}, subgroup{'s' * (len(short) > 1)} {', '.join(short)} had no "
                "visits in over a quarter of the range. Curves stop where their members do; values "
                "asked for beyond that rest on little."
            )
