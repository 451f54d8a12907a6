"""Set each term's subgroups against rival explanations, and give a verdict."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from samem.estimation.clustering import PartialResiduals
from samem.estimation.cohort import Cohort
from samem.estimation.columns import Power
from samem.estimation.fit import Fit
from samem.estimation.parallel import Tick, silent
from samem.inference.rivals import DEGREE, Rival, leftover_variation, polynomial, prune
from samem.inference.separation import GAP_Z, Separation

RIVALS = ("continuum", "outliers", "level")


@dataclass(frozen=True)
class Verdict:
    """The evidence on one term. A positive BIC difference favours the subgroups.

    Attributes
    ----------
    n_chosen, n_distinct : the number of subgroups examined, and the number that survive.
    continuum, outliers, level : each rival's BIC less the chosen model's.
    survivors : with random curves and heavy tails in both models, one curve's BIC less that of
        the survivors or, if there are none, of the best split.
    gap : the weakest gap between those subgroups, as a z statistic.
    """

    verdict: str
    n_chosen: int
    n_distinct: int
    continuum: float = np.nan
    outliers: float = np.nan
    level: float = np.nan
    survivors: float = np.nan
    gap: float = np.nan

    @property
    def best_rival(self) -> str:
        """The rival with the lowest BIC."""
        return min(RIVALS, key=lambda name: getattr(self, name))


@dataclass(frozen=True)
class Examination:
    """The verdicts, with what a strict fit is built from.

    ``survivors`` holds, by term, the fit with its surviving subgroups, and ``leftover`` the
    random effects that the chosen model lacks.
    """

    verdicts: tuple[Verdict, ...]
    sample: Cohort
    chosen: Fit
    survivors: dict[int, Fit]
    leftover: list[Power]


def examine(cohort: Cohort, fit: Fit, rng: np.random.Generator, tick: Tick = silent) -> Examination:
    """Examine every term whose subgroups were estimated; a large cohort through a sample."""
    verdicts = [Verdict("single" if size == 1 else "fixed", size, size) for size in fit.sizes]
    terms = [j for j, size in enumerate(fit.sizes) if size > 1 and cohort.known[j] is None]
    sample = cohort.sample(rng)
    if not terms:
        return Examination(tuple(verdicts), sample, fit, {}, [])

    # Random curves take over what a changed correlation would explain, so it can stand still.
    structure = replace(fit.structure, hard=False, free_dependence=False)
    chosen = Rival(sample, structure, fit.parameters).climb()
    residuals = PartialResiduals(sample, chosen)
    leftover = leftover_variation(residuals)
    survivors = {}
    for term in terms:
        verdicts[term], survivors[term] = _examine_term(residuals, term, leftover, rng)
        tick("evidence")
    return Examination(tuple(verdicts), sample, chosen, survivors, leftover)


def _examine_term(
    residuals: PartialResiduals, term: int, leftover: list[Power], rng: np.random.Generator
) -> tuple[Verdict, Fit]:
    sample, chosen = residuals.cohort, residuals.fit
    others = [p for p in leftover if (p.source, p.position) != ("smooth", term)]
    own = polynomial(sample, "smooth", term)
    model = Rival.at(sample, chosen)
    single = model.pooled(term, chosen.counts[term])

    rival, continuum = single, np.inf
    for degree in range(1, DEGREE + 1):
        rival = rival.with_effects(sample, own[:degree] + others)
        curved = rival.climb(continuum)
        rival, continuum = Rival.at(rival.cohort, curved), min(continuum, curved.score())
    outliers = single.with_tails(True).climb().score()
    level = replace(model, structure=chosen.structure.with_form(term, "level")).climb().score()

    one = rival.with_tails(True).climb()
    rich = model.with_effects(sample, own + others).with_tails(True)
    # In a close contest, each side may drop the parameters that it does not need.
    spare = (
        one.df - chosen.df + (chosen.sizes[term] - 1) * (chosen.edf[term].mean() + 1)
    ) * np.log(one.n)
    splits = _splits(residuals, replace(rich, cohort=rival.cohort), term, one.score() + spare, rng)
    apart = [(fit, gap) for fit, gap in splits if gap > GAP_Z]
    best, gap = min(apart or splits, key=lambda split: split[0].score())
    margin = one.score() - best.score()
    if apart and abs(margin) < spare:
        leanest = [prune(sample, rival.cohort, fit, own + others)[1].score() for fit in (one, best)]
        margin = leanest[0] - leanest[1]
    standing = bool(apart) and margin > 0

    verdict = Verdict(
        "distinct",
        n_chosen=chosen.sizes[term],
        n_distinct=best.sizes[term] if standing else 1,
        continuum=continuum - chosen.score(),
        outliers=outliers - chosen.score(),
        level=level - chosen.score(),
        survivors=margin,
        gap=gap if np.isfinite(gap) else np.nan,
    )
    return (verdict, best) if standing else (replace(verdict, verdict=verdict.best_rival), one)


def _splits(
    residuals: PartialResiduals, rich: Rival, term: int, to_beat: float, rng: np.random.Generator
) -> list[tuple[Fit, float]]:
    """Fit 2 to m subgroups with every rival allowed for; return each with its weakest gap.

    Each number starts from the next larger one with a pair merged, and from k-means.
    """
    size = rich.structure.sizes[term]
    fresh = {}
    if size > 2:
        sizes = list(range(2, size))
        runs = residuals.without(term).propose(rng, sizes, 4)
        fresh = {
            m: max(own, key=lambda run: run.loglike) for m, own in zip(sizes, runs, strict=True)
        }

    splits, starts = [], [rich]
    while True:
        found = []
        for start in starts:
            fit = start.climb(to_beat, max_rounds=2)
            separation = Separation(PartialResiduals(rich.cohort, fit), term)
            gap = separation.weakest_gap()
            # Slices of a continuum converge slowly, and gain no gap by it.
            if fit.status != "converged" and (gap > 0 or size == 2):
                fit = Rival.at(rich.cohort, fit).climb(to_beat)
                separation = Separation(PartialResiduals(rich.cohort, fit), term)
                gap = separation.weakest_gap()
            splits.append((fit, gap))
            found.append((fit, separation))
            if gap > GAP_Z:
                to_beat = min(to_beat, fit.score())
        size -= 1
        if size == 1:
            return splits
        fit, separation = min(found, key=lambda pair: pair[0].score())
        starts = [
            Rival.at(rich.cohort, fit).with_subgroups(term, *separation.merged()),
            rich.with_subgroups(term, fresh[size].curves, fresh[size].shares),
        ]
