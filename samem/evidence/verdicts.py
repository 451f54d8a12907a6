"""Settle how subjects vary, search under that, and test what is found against one population."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from samem.estimation.em import Effort, resume
from samem.estimation.paths import finish_paths
from samem.estimation.plan import Plan
from samem.estimation.residuals import PartialResiduals
from samem.estimation.sampling import extend_to_cohort
from samem.estimation.search import SearchResult, search
from samem.estimation.starts import shares_of
from samem.evidence.separation import LEVEL, Link, Separation, adjusted, kinds, parting_pvalues
from samem.families.cohort import Cohort
from samem.families.columns import Columns
from samem.mixture.structure import Parameters
from samem.selection.covariance import Moves, pooled, select_covariance, with_random_curves
from samem.selection.refitting import Model, Refitter, Variation

RIVALS = ("continuum", "outliers", "level")
_MOST_SUBGROUPS = 6  # fewer would hide the course of a curved continuum
_PLAIN = 2.0  # BIC points per subject: equal halves gain this once they are ten deviations apart
_MOST_PASSES = 4  # of settling and searching; the second seldom changes anything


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
        else the largest.
    pvalue : of one population. NaN if there was no test.
    n_found : the number that BIC chose under the settled variation.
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
    written : the search of the model as written.
    separations, links : by partition that has several of those.
    """

    verdicts: tuple[Verdict, ...]
    refitter: Refitter
    model: Model
    search: SearchResult
    written: SearchResult
    separations: dict[int, Separation]
    links: dict[int, list[Link]]

    def pairs(self, partition: int, posterior: np.ndarray) -> list[tuple[int, int, float, float]]:
        """Give each pair of any fit's subgroups a distance and a p-value, from (m, n) posteriors.

        Each is matched with the examined subgroup that holds most of its members.
        """
        separation = self.separations.get(partition)
        if separation is None:
            separation = Separation(PartialResiduals(self.model.cohort, self.model.fit), partition)
        members = posterior * separation.weights * self.model.cohort.informed[partition]
        match = (members @ separation.posterior.T).argmax(axis=1)
        pvalues = parting_pvalues(len(separation.curves), self.links.get(partition, []))
        grams, crosses = (separation.gram @ members.T).T, members @ separation.cross.T
        grams = grams + 1e-6 * (grams.mean(axis=0) + np.eye(grams.shape[1]))
        distances = separation.distances(
            np.linalg.solve(grams, crosses[:, :, None])[:, :, 0], posterior
        )
        return [
            (g, h, float(distances[g, h]), float(pvalues[match[g], match[h]]))
            for g, h in combinations(range(len(posterior)), 2)
        ]


def examine(cohort: Cohort, written: SearchResult, plan: Plan, refitter: Refitter) -> Examination:
    """Examine a cohort, given BIC's search of the model as it was written."""
    sample, fit = refitter.plain, written.fit
    free = [j for j, sizes in enumerate(plan.allowed) if sizes != (1,) and cohort.known[j] is None]
    most = max(1, cohort.n_subjects // plan.min_size)
    allowed = tuple(
        tuple(range(1, min(max(*sizes, _MOST_SUBGROUPS), most) + 1)) if j in free else sizes
        for j, sizes in enumerate(plan.allowed)
    )
    wide = replace(plan, allowed=allowed, n_starts=None, is_rough=True)
    # The search as written stands, unless the caller's bounds had a say in it.
    is_free = all(
        1 in plan.allowed[j]
        and (fit.sizes[j] < plan.allowed[j][-1] or plan.allowed[j] == allowed[j])
        for j in free
    )
    searches = {Variation(): written} if is_free else {}

    if sample is not cohort:
        fit = resume(sample, fit, Effort(tolerance=0.1))
    first = model = Model(Variation(), sample, fit)
    rivals = {j: _rivals(refitter, first, j) for j in free if fit.sizes[j] > 1}
    for j, explained in rivals.items():
        # Subgroups that a random curve does not come near can stand while the rest is settled.
        if explained["continuum"].score < first.score + _PLAIN * fit.n:
            model = explained["continuum"] if model is first else pooled(refitter, model, j)
    for done in range(_MOST_PASSES):
        # What subgroups take over stays in the model, or they would be judged by a poorer one.
        dropping = [] if done else [Moves.drop]
        model = select_covariance(refitter, model, plan.tick, Moves.knots, Moves.add, *dropping)
        if model.variation in searches:
            break
        found = search(model.cohort, model.fit, wide.for_sample(sample, cohort))
        searches[model.variation], model = found, replace(model, fit=found.fit)

    chosen, whole = searches[model.variation], model.cohort
    if sample is not cohort:
        whole = cohort if model.cohort is sample else cohort.with_columns(model.cohort.columns)
        if chosen is not written:
            chosen = extend_to_cohort(whole, model.cohort, chosen, wide)
    if chosen is not written:
        chosen = finish_paths(whole, chosen, wide)
    model = Model(model.variation, whole, chosen.fit)

    divided = [j for j in free if model.fit.sizes[j] > 1]
    residuals = PartialResiduals(whole, model.fit) if divided else None
    separations = {j: Separation(residuals, j) for j in divided if residuals}
    links = adjusted({j: separation.links() for j, separation in separations.items()})
    verdicts = []
    for j, size in enumerate(fit.sizes):
        verdict = Verdict("single" if size == 1 else "fixed", size, size)
        if j in free:
            behind = {name: other.score - first.score for name, other in rivals.get(j, {}).items()}
            verdict = _grade(replace(verdict, **behind), chosen.paths[j], links.get(j, []))  # type: ignore[arg-type]
        verdicts.append(verdict)
    return Examination(tuple(verdicts), refitter, model, chosen, written, separations, links)


def on_scale(examination: Examination, model: Model, search: SearchResult) -> Examination:
    """Grade again, by BIC on an estimated scale, the partitions that have no distinct subgroups.

    ``model`` has that scale, and ``search`` holds its paths. No peak is tested on it.
    """
    verdicts = list(examination.verdicts)
    for j, (verdict, path) in enumerate(zip(verdicts, search.paths, strict=True)):
        if model.fit.sizes[j] > 1 or np.isnan(verdict.pvalue) or verdict.verdict == "distinct":
            continue
        graded = _grade(verdict, path, [])
        if 2 in path and path[2].score("guarded") < model.score:
            if verdict.n_found == 1:
                verdicts[j] = replace(graded, verdict="unresolved", n_found=2)
        elif graded.verdict == "single" or (graded.verdict == "outliers" and model.variation.heavy):
            verdicts[j] = graded
        else:
            verdicts[j] = replace(graded, verdict="continuum")
    examination = replace(examination, verdicts=tuple(verdicts))
    if any(verdict.n_found > m for verdict, m in zip(verdicts, model.fit.sizes, strict=True)):
        return examination
    links = {j: found for j, found in examination.links.items() if model.fit.sizes[j] > 1}
    separations = {j: examination.separations[j] for j in links}
    return replace(examination, model=model, search=search, separations=separations, links=links)


def _rivals(refitter: Refitter, model: Model, partition: int) -> dict[str, Model]:
    """Fit the three plainest explanations of a partition's subgroups as they were written."""
    single, structure = pooled(refitter, model, partition), model.fit.structure
    rivals: dict[str, Model | None] = {
        "continuum": with_random_curves(refitter, single, partition, model.score)
    }
    if model.cohort.columns.family.has_scale:
        rivals["outliers"] = refitter.attempt(
            single, replace(single.variation, heavy=True), model.score + model.fit.n
        )
    if model.cohort.columns.levels_of(partition).size:
        for term in model.cohort.columns.terms_of(partition):
            has_level = (
                structure.forms[term] == "free"
                and model.cohort.columns.blocks[term].expansion.has_level
            )
            structure = structure.with_form(term, "level" if has_level else "same")
        parameters = model.fit.parameters
        if not model.cohort.columns.family.has_scale:  # its steps never leave a start for a worse
            parameters = _levelled(model.cohort.columns, parameters, partition)
        one_shape = replace(
            model, fit=replace(model.fit, structure=structure, parameters=parameters)
        )
        rivals["level"] = refitter.attempt(
            one_shape, model.variation, model.score + model.fit.n, "subgroups of one shape"
        )
    return {name: rival for name, rival in rivals.items() if rival is not None}


def _levelled(columns: Columns, parameters: Parameters, partition: int) -> Parameters:
    """Give a partition's subgroups their average shape, each at its own level."""
    curves, shares = parameters.curves[partition], shares_of(parameters, partition)
    average = np.concatenate([columns.blocks[j].average for j in columns.terms_of(partition)])
    levels = np.outer((curves - shares @ curves) @ average, columns.levels_of(partition)[:, 0])
    return parameters.with_subgroups(partition, shares @ curves + levels, shares)


def _grade(verdict: Verdict, path: dict, links: list[Link]) -> Verdict:
    """Grade a partition by its path and its links under the settled variation."""
    split = min((fit.score() for size, fit in path.items() if size > 1), default=np.nan)
    tested = [link for link in links if not np.isnan(link.ratio)]
    counted = [link.ratio for link in tested if link.pvalue <= LEVEL]
    if counted:
        grade = "distinct"
    elif links:
        grade = "unresolved" if tested else "level"
    else:
        grade = "single" if verdict.n_chosen == 1 else verdict.best_rival or "continuum"
    ratio = min(counted) if counted else max((link.ratio for link in tested), default=np.nan)
    return replace(
        verdict,
        verdict=grade,
        n_distinct=int(kinds(len(links) + 1, links).max()) + 1,
        survivors=path[1].score() - split if 1 in path else np.nan,
        gap=float(np.sqrt(ratio)),
        pvalue=min((link.pvalue for link in links), default=1.0),
        n_found=len(links) + 1,
    )
