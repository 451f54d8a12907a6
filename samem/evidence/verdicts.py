"""Test each partition for a dip, and name what BIC prefers where there is none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from samem.estimation.em import Effort, maximise
from samem.estimation.fit import Fit
from samem.estimation.plan import Plan
from samem.estimation.residuals import PartialResiduals
from samem.estimation.search import SearchResult
from samem.estimation.starts import from_labels
from samem.evidence.projection import Placement, uncorrelated
from samem.evidence.separation import Kinds, find_kinds
from samem.evidence.thresholds import LEAST_DF, MOST_SUBJECTS, SAME_LABELS
from samem.families.cohort import Cohort
from samem.selection.refitting import Model, Refitter, Variation
from samem.selection.rivals import MOST_SUBGROUPS, Choice, choose, of_one_shape

RIVALS = ("continuum", "outliers", "level")


@dataclass(frozen=True)
class Verdict:
    """The evidence on one partition. A positive BIC difference favours the subgroups.

    Attributes
    ----------
    n_chosen, n_distinct : the numbers of subgroups as written, and with a peak of their own.
    continuum, outliers, level : the BIC of one curve with random curves, of one curve with heavy
        tails, and of subgroups with one shape, each less that of the subgroups as written.
    survivors : under the settled variation, one curve's BIC less that of the best subgroups.
    gap : the root of the likelihood ratio for a second peak: the least of those that count, or
        else that of the one test.
    pvalue : of one population. NaN if there was no test.
    n_found : the number that BIC chose under the settled variation.
    dips : the p-value and the histograms of each test that parted subjects, or else of the first.
    """

    verdict: str
    n_chosen: int
    n_distinct: int
    continuum: float = np.nan
    outliers: float = np.nan
    level: float = np.nan
    survivors: float = np.nan
    gap: float = np.nan
    pvalue: float = np.nan
    n_found: int = 0
    dips: tuple[tuple[float, tuple[tuple[float, ...], ...]], ...] = ()

    @property
    def best_rival(self) -> str | None:
        """The explanation without subgroups that has the lowest BIC, if any was fitted."""
        fitted = [name for name in RIVALS if not np.isnan(getattr(self, name))]
        return min(fitted, key=lambda name: getattr(self, name), default=None)


@dataclass(frozen=True)
class Examination:
    """The verdicts, and what they rest on.

    Attributes
    ----------
    refitter : fits a sample of the cohort, or all of a small one.
    model, search : the subgroups that BIC chose under the settled variation, on everyone.
    divided : ``model`` on the tested subjects, refitted if its subgroups were not their kinds.
    tested : those subjects' positions in the cohort.
    kinds : by partition that was tested.
    """

    verdicts: tuple[Verdict, ...]
    refitter: Refitter
    model: Model
    search: SearchResult
    divided: Model
    tested: np.ndarray
    kinds: dict[int, Kinds]

    def pairs(self, partition: int, posterior: np.ndarray) -> list[tuple[int, int, float, float]]:
        """Give each pair of any fit's subgroups a distance and a p-value, from (n, m) posteriors.

        Each is matched with the kind that holds most of its members.
        """
        model, shares = self.divided, posterior[self.model.cohort.subjects[self.tested]].T
        cohort = model.cohort
        placement = Placement(PartialResiduals(cohort, model.fit), partition)
        distances, pvalues = placement.distances(shares), np.ones((len(shares),) * 2)
        if kinds := self.kinds.get(partition):
            members = np.eye(len(kinds.pvalues))[kinds.labels]
            match = (shares * cohort.weights * placement.informed @ members).argmax(axis=1)
            pvalues = kinds.pvalues[np.ix_(match, match)]
        every = combinations(range(len(shares)), 2)
        return [(g, h, float(distances[g, h]), float(pvalues[g, h])) for g, h in every]


def examine(cohort: Cohort, written: SearchResult, plan: Plan, refitter: Refitter) -> Examination:
    """Examine a cohort, given BIC's search of the model as it was written."""
    free = [j for j, sizes in enumerate(plan.allowed) if sizes != (1,) and cohort.known[j] is None]
    choice = choose(cohort, written, plan, refitter, free)
    tested = np.linspace(0, cohort.n_subjects - 1, min(cohort.n_subjects, MOST_SUBJECTS), dtype=int)
    divided = choice.model
    if len(tested) < cohort.n_subjects:
        divided = replace(divided, cohort=divided.cohort.take(tested))
    min_size, kinds = max(2, plan.min_size * len(tested) // cohort.n_subjects), {}
    # Kinds that differ in level would show on every term, so the first to find them takes them.
    for j in sorted(free, key=lambda j: -choice.model.fit.sizes[j]):
        plan.tick("tests")
        most = max(*plan.allowed[j], MOST_SUBGROUPS)
        kinds[j] = find_kinds(placed(refitter, divided, j), min_size, most, len(free))
        divided = _with_kinds(divided, j, kinds[j].labels)
    verdicts = []
    for j, size in enumerate(written.fit.sizes):
        verdict = Verdict("single" if size == 1 else "fixed", size, size)
        verdicts.append(_graded(verdict, refitter, choice, j, kinds[j]) if j in free else verdict)
    return Examination(
        tuple(verdicts), refitter, choice.model, choice.search, divided, tested, kinds
    )


def on_scale(examination: Examination, model: Model, search: SearchResult) -> Examination:
    """Grade again, by BIC on an estimated scale, the partitions that have no distinct subgroups.

    ``model`` has that scale, and ``search`` holds its paths. No peak is tested on it.
    """
    verdicts = list(examination.verdicts)
    for j, (verdict, path) in enumerate(zip(verdicts, search.paths, strict=True)):
        if model.fit.sizes[j] > 1 or np.isnan(verdict.pvalue) or verdict.verdict == "distinct":
            continue
        graded = replace(verdict, survivors=_gain(path), n_found=1)
        if 2 in path and path[2].score("guarded") < model.score:
            if verdict.n_found == 1:
                verdicts[j] = replace(graded, verdict="unresolved", n_found=2)
        else:
            is_tails = verdict.verdict == "outliers" and model.variation.heavy
            name = _undivided(verdict.n_chosen, graded.survivors, is_tails)
            verdicts[j] = replace(graded, verdict=name)
    examination = replace(examination, verdicts=tuple(verdicts))
    if any(verdict.n_found > m for verdict, m in zip(verdicts, model.fit.sizes, strict=True)):
        return examination
    return replace(examination, model=model, search=search)


def _undivided(n_chosen: int, survivors: float, is_tails: bool) -> str:
    """Name a partition that has one curve, once more variation is allowed for."""
    if n_chosen == 1:
        return "single"
    if survivors > 0:  # by no more than chance can give, but the rival was not shown to win
        return "unresolved"
    return "outliers" if is_tails else "continuum"


def _gain(path: dict[int, Fit]) -> float:
    """Return one curve's BIC less that of the best subgroups."""
    split = min((fit.score() for size, fit in path.items() if size > 1), default=np.nan)
    return path[1].score() - split if 1 in path else np.nan


def placed(refitter: Refitter, model: Model, partition: int) -> Placement:
    """Return a partition as it is tested.

    The test estimates its curves' covariance for itself, so it does without BIC's choice of that.
    Other families need the choice, to be approximated near each subject's own curve.
    """
    cohort, fit, variation = model.cohort, model.fit, model.variation
    terms, refined = cohort.columns.terms_of(partition), variation.refined
    for j in terms:
        basis = cohort.columns.blocks[j].basis
        if basis.degree == 3 and basis.df < LEAST_DF and cohort.design.by[j] is None:
            refined += (j,) * (j not in refined)
    plain = replace(variation, refined=tuple(sorted(refined)))
    if cohort.columns.family.likelihood.is_quadratic and not cohort.columns.scaling.is_stacked:
        others = (e for e in variation.effects if not (e[0].is_of_term and e[0].position in terms))
        plain = Variation(tuple(others), refined=plain.refined)
    if plain != variation:
        other = refitter.refit(model, plain)
        cohort, fit = cohort.with_columns(other.cohort.columns), other.fit
    return Placement(uncorrelated(cohort, fit), partition)


def _with_kinds(model: Model, partition: int, labels: np.ndarray) -> Model:
    """Refit from the kinds, unless there is only one, or they are the subgroups already."""
    if (size := int(labels.max()) + 1) == 1:
        return model
    cohort, fit = model.cohort, model.fit
    members = np.eye(size)[labels] * cohort.informed[partition][:, None]
    table = PartialResiduals(cohort, fit).posterior(partition) @ members
    is_match = table > SAME_LABELS * members.sum(axis=0)
    if len(table) == size and (is_match.sum(axis=1) == 1).all():
        return model
    start, structure = from_labels(cohort, fit, partition, labels), fit.structure
    return replace(
        model, fit=maximise(cohort, structure.with_size(partition, size), start, Effort())
    )


def _graded(verdict: Verdict, refitter: Refitter, choice: Choice, j: int, kinds: Kinds) -> Verdict:
    """Name a partition's verdict. Without a dip, it is the model that BIC preferred."""
    path, model, found = choice.search.paths[j], choice.on_sample, choice.model.fit.sizes[j]
    added = replace(model.variation, refined=())
    survivors = min(_gain(path), choice.leads.get(j, np.inf))
    if len(kinds.pvalues) > 1:
        name = "distinct"
    elif found > 1:
        levels = of_one_shape(refitter, model, j) if model.fit.sizes[j] > 1 else None
        name = "level" if levels and levels.score < model.score else "unresolved"
    elif added == Variation():
        name = "single"
    else:
        name = _undivided(verdict.n_chosen, survivors, added == Variation(heavy=True))
    return replace(
        verdict,
        verdict=name,
        n_distinct=len(kinds.pvalues),
        survivors=survivors,
        gap=float(np.sqrt(min(dip.ratio for dip in kinds.dips))),
        pvalue=kinds.dips[0].pvalue,
        n_found=found,
        dips=tuple((dip.pvalue, dip.counts) for dip in kinds.dips if dip.counts),
        **choice.behind.get(j, {}),  # type: ignore[arg-type]
    )
