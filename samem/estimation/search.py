"""Choose the number of subgroups, partition by partition, until nothing changes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, permutations, product

import numpy as np

from samem.estimation.candidates import Candidates, Neighbourhood
from samem.estimation.em import resume
from samem.estimation.fit import Fit
from samem.estimation.plan import Plan
from samem.estimation.starts import SAME_FIT, restart
from samem.families.cohort import Cohort

_MOST_SWEEPS = 60  # a search that has not settled by then is going in circles


@dataclass(frozen=True)
class SearchResult:
    """The outcome of a search.

    Attributes
    ----------
    fit : the chosen model.
    paths : for each partition, its candidates by number of subgroups, given the others' final
        numbers. A number whose fit needs a subgroup under the smallest size is absent.
    start_scores : the criterion that each start of the chosen model ended at.
    settled : whether a last sweep changed nothing.
    n_searched : the number of subjects that the starts were run on.
    examined : the paths that the evidence went by, if the fit is not the one that they chose.
    pending : for each partition, a sample's candidates that have yet to be scored on everyone.
    """

    fit: Fit
    paths: tuple[dict[int, Fit], ...]
    start_scores: tuple[float, ...]
    settled: bool
    n_searched: int
    pending: tuple[dict[int, Fit], ...] = ()
    examined: tuple[dict[int, Fit], ...] = ()


def search(cohort: Cohort, start: Fit, plan: Plan) -> SearchResult:
    """Search a cohort that is small enough to refit many times."""
    searcher = Searcher(cohort, start, plan)
    scores: list[float] = []
    paths, restarted = None, None
    for _ in range(_MOST_SWEEPS):
        searcher.follow_proposals()
        if (paths := searcher.sweep()) is None:
            continue
        if searcher.fit.sizes == restarted:
            break
        before, restarted = searcher.around.score, searcher.fit.sizes
        scores = searcher.restart(1 if plan.is_rough else plan.n_starts)
        if searcher.around.score > before - SAME_FIT:
            break
        paths = None

    settled = paths is not None
    if not plan.is_rough:
        searcher.adopt(resume(cohort, searcher.fit, plan.effort.polished()))
    fit = searcher.fit
    paths = tuple(
        {**path, size: fit} for path, size in zip(paths or searcher.paths(), fit.sizes, strict=True)
    )
    return SearchResult(fit, paths, tuple(scores), settled, cohort.n_subjects)


class Searcher:
    """The best fit so far, and the moves that try to better it."""

    def __init__(self, cohort: Cohort, fit: Fit, plan: Plan) -> None:
        self.cohort, self.plan = cohort, plan
        self.free = [j for j, known in enumerate(cohort.known) if known is None]
        self.adopt(fit)

    def adopt(self, fit: Fit) -> None:
        """Make ``fit`` the best so far."""
        self.fit = fit
        self.around = Neighbourhood(self.cohort, fit, self.plan)
        self.candidates = [
            Candidates(self.around, j, allowed) for j, allowed in enumerate(self.plan.allowed)
        ]

    def converge(self) -> None:
        """Carry the best fit on, if it was stopped early."""
        if self.fit.status != "converged":
            self.adopt(resume(self.cohort, self.fit, self.plan.effort))

    def follow_proposals(self) -> None:
        """Move quickly: fit only the number of subgroups that k-means favours."""
        partitions = [j for j in self.free if self.plan.allowed[j] != (1,)]
        unchanged = 0
        for visit in range(_MOST_SWEEPS * len(partitions)):
            j = partitions[visit % len(partitions)]
            candidate, unchanged = self.candidates[j].favoured(), unchanged + 1
            is_forced = self.fit.sizes[j] not in self.plan.allowed[j]
            if candidate is not None and (is_forced or self.around.is_beaten_by(candidate)):
                self.adopt(candidate)
                unchanged = 0
            if unchanged >= len(partitions):
                break
        self.converge()

    def restart(self, n_starts: int | None) -> list[float]:
        """Look for a better fit with the present numbers; return where each start ended."""
        plan = self.plan
        best, scores = restart(
            self.cohort,
            self.fit,
            plan.effort,
            plan.rng,
            n_starts,
            plan.n_jobs,
            plan.tick,
            plan.agreeing,
        )
        if best is not self.fit:
            self.adopt(best)
        if plan.n_starts == 1 or not self.fit.structure.assignment.ascends:
            return scores
        for _ in range(_MOST_SWEEPS):
            moved = (self.candidates[j].relocated() for j in self.free if self.fit.sizes[j] > 1)
            if (better := next(filter(None, chain(moved, self._handed_over())), None)) is None:
                break
            self.adopt(better)
        if self.around.score < min(scores) - SAME_FIT:  # the best start led on to it
            scores[int(np.argmin(scores))] = self.around.score
        return scores

    def _handed_over(self) -> Iterator[Fit]:
        """Yield better fits in which a subgroup has gone to another term on the same covariate."""
        cohort, allowed, sizes = self.cohort, self.plan.allowed, self.fit.sizes
        values = cohort.design.smooth
        for giver, taker in permutations(self.free, 2):
            is_allowed = sizes[giver] - 1 in allowed[giver] and sizes[taker] + 1 in allowed[taker]
            pairs = product(*map(cohort.columns.terms_of, (giver, taker)))
            if not (is_allowed and any(np.array_equal(values[a], values[b]) for a, b in pairs)):
                continue
            if (fewer := self.candidates[giver].fitted(sizes[giver] - 1)) is not None:
                around = Neighbourhood(cohort, fewer, self.plan)
                fit = Candidates(around, taker, allowed[taker]).fitted(sizes[taker] + 1)
                if fit is not None and self.around.is_beaten_by(fit):
                    yield fit

    def sweep(self) -> tuple[dict[int, Fit], ...] | None:
        """Fit every candidate; or adopt the first that is better and return None."""
        self.converge()
        sizes = self.fit.sizes
        paths = tuple({size: self.fit} for size in sizes)
        moves = [(j, m) for j, allowed in enumerate(self.plan.allowed) for m in allowed]
        moves = [(j, m) for j, m in moves if abs(m - sizes[j]) == 1 or not self.plan.is_near]
        # Neighbours go first, as they are the likeliest to end the sweep.
        for j, size in sorted(moves, key=lambda move: abs(move[1] - sizes[move[0]])):
            if size != sizes[j] and (candidate := self.candidates[j].fitted(size)) is not None:
                if self.around.is_beaten_by(candidate, margin=0.0):
                    self.adopt(candidate)
                    return None
                paths[j][size] = candidate
        return tuple(dict(sorted(path.items())) for path in paths)

    def paths(self) -> tuple[dict[int, Fit], ...]:
        """Fit every candidate of every partition, and adopt none."""
        paths = []
        for candidates in self.candidates:
            present = candidates.size
            fits = {
                m: self.fit if m == present else candidates.fitted(m) for m in candidates.allowed
            }
            paths.append({size: fit for size, fit in fits.items() if fit is not None})
        return tuple(paths)
