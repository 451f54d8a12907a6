"""Finish the rows of a search's paths, since the search drops a row once it cannot win."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from samem.estimation.candidates import Candidates, Neighbourhood
from samem.estimation.em import resume
from samem.estimation.fit import Fit
from samem.estimation.plan import Plan
from samem.estimation.search import Searcher, SearchResult
from samem.estimation.starts import SAME_FIT, is_confirmed
from samem.families.cohort import Cohort
from samem.mixture.structure import put

#: Subjects, and searched partitions. With more, the rows are finished only on request.
FINISHED_UP_TO, _MOST_SEARCHED = 1000, 3
_NEAR_ENOUGH = 2.0  # points of the criterion by which a finished row may miss a fit at its number
_ROW_STARTS = 10

Sizes = tuple[int, ...]
Afresh = Callable[[Sizes], SearchResult] | None


def finish_paths(
    cohort: Cohort, found: SearchResult, plan: Plan, afresh: Afresh = None
) -> SearchResult:
    """Finish the rows up to one past each chosen number, or all; the choice follows a better one.

    ``afresh`` fits some numbers of subgroups from the beginning, as ``n_subgroups`` does. Without
    it, a row takes a round of random starts and moves from where it stands.
    """
    n_searched = sum(len(allowed) > 1 for allowed in plan.allowed)
    is_quick = cohort.n_subjects <= FINISHED_UP_TO and n_searched <= _MOST_SEARCHED
    if not (cohort.columns.family.likelihood.is_quadratic or plan.is_full):
        # Each step takes integrals, so only a fit as written has its two neighbours finished.
        is_quick, plan, afresh = is_quick and bool(afresh), replace(plan, is_near=True), None
    if not (n_searched and (is_quick or plan.is_full)):
        return found
    rows, partitions = _Rows(cohort, found, plan, afresh), range(len(plan.allowed))
    while any(rows.finds_better(j) for j in partitions):
        pass  # every path is of the others' chosen numbers, so all are taken again
    return replace(rows.found, paths=tuple(map(rows.path, partitions)), pending=())


def rising(found: SearchResult) -> SearchResult:
    """Bound a row that fits worse than the one above by that one, which it contains."""
    paths = []
    for path, chosen in zip(found.paths, found.fit.sizes, strict=True):
        rows, llf = {}, -np.inf
        for size, fit in sorted(path.items()):
            is_worse = fit.llf < llf and size != chosen
            rows[size] = replace(fit, llf=llf, status="stopped") if is_worse else fit
            llf = rows[size].llf
        paths.append(rows)
    return replace(found, paths=tuple(paths))


class _Rows:
    """Every fit that was found, by its numbers of subgroups, and the chosen one."""

    def __init__(self, cohort: Cohort, found: SearchResult, plan: Plan, afresh: Afresh) -> None:
        self.cohort, self.found, self.plan, self.afresh = cohort, found, plan, afresh
        self.fits = {fit.sizes: [fit] for path in found.paths for fit in path.values()}
        self.stepped: set[tuple[float, Sizes]] = set()
        #: Where the starts of each finished row ended.
        self.starts: dict[Sizes, tuple[float, ...]] = {}
        if is_confirmed(found.start_scores) or plan.is_held:
            self.starts[found.fit.sizes] = found.start_scores

    def _score(self, fit: Fit) -> float:
        return fit.score(self.plan.criterion)

    def _best(self, sizes: Sizes) -> Fit | None:
        fits = filter(self.plan.effort.admits, self.fits.get(sizes, ()))
        return min(fits, key=self._score, default=None)

    def finds_better(self, partition: int) -> bool:
        """Work down and then up a partition's path, and adopt a row that beats the chosen fit."""
        chosen, allowed = self.found.fit, self.plan.allowed[partition]
        present = chosen.sizes[partition]
        allowed = tuple(m for m in allowed if abs(m - present) <= 1 or not self.plan.is_near)
        at = {size: put(chosen.sizes, partition, size) for size in allowed}
        for size in reversed(allowed[: allowed.index(present)]):
            self._step(at[size + 1], at[size], partition)
        for size in allowed:
            if size - 1 in at:
                self._step(at[size - 1], at[size], partition)
            if size <= present + 1 or self.plan.is_full:
                self._finish(at[size])

        rows = (fit for sizes in at.values() for fit in self.fits.get(sizes, ()))
        best = min(filter(self.plan.effort.is_sound, rows), key=self._score, default=chosen)
        margin = SAME_FIT * (best.sizes == chosen.sizes)
        if self.plan.is_held or self._score(best) >= self._score(chosen) - margin:
            return False
        self._finish(best.sizes)
        if not self.plan.is_rough:
            best = resume(self.cohort, best, self.plan.effort.polished())
            if self._score(best) >= self._score(chosen):  # the backfit can go downhill
                return False
        scores = sorted(self.starts[best.sizes])
        scores[:1] = [min([*scores, self._score(best)])]  # the best start led on to it
        self.found = replace(self.found, fit=best, start_scores=tuple(scores))
        self.fits[best.sizes] = [best]
        return True

    def _step(self, origin: Sizes, sizes: Sizes, partition: int) -> None:
        """Fit a row from the next one, by splitting, adding or dropping a subgroup."""
        fit, size = self._best(origin), sizes[partition]
        if fit is None or (key := (round(fit.llf, 1), sizes)) in self.stepped:
            return
        self.stepped.add(key)
        around = Neighbourhood(self.cohort, fit, self.plan)
        if (row := Candidates(around, partition, (size,)).fitted(size)) is not None:
            self.fits.setdefault(sizes, []).append(row)

    def _finish(self, sizes: Sizes) -> None:
        if sizes in self.starts:
            return
        if self.afresh:
            row = self.afresh(sizes)
            fit, self.starts[sizes] = row.fit, row.start_scores
        elif start := self._best(sizes):
            plan = replace(self.plan.holding(sizes), is_rough=True)
            searcher = Searcher(self.cohort, start, plan)
            searcher.converge()
            self.starts[sizes] = tuple(searcher.restart(_ROW_STARTS))
            fit = searcher.fit
        else:
            return
        self.fits.setdefault(sizes, []).append(fit)

    def path(self, partition: int) -> dict[int, Fit]:
        """Return each number's best fit whose subgroups are large enough."""
        chosen, floor = self.found.fit, self.plan.effort.floors[partition]
        rows = {chosen.sizes[partition]: chosen}
        for size in self.plan.allowed[partition]:
            sizes = put(chosen.sizes, partition, size)
            fits = sorted(self.fits.get(sizes, ()), key=self._score)
            for fit in fits:
                # A loser may have a small subgroup on another partition, as a fixed number may.
                loses = self._score(fit) > self._score(chosen)
                if self.plan.effort.is_sound(fit) or (
                    loses and fit.counts[partition].min() >= floor
                ):
                    is_best = self._score(fit) < self._score(fits[0]) + _NEAR_ENOUGH
                    is_done = sizes in self.starts or (size == 1 and fit.status == "converged")
                    status = "finished" if is_best and is_done else "stopped"
                    rows.setdefault(size, replace(fit, status=status))
                    break
        return dict(sorted(rows.items()))
