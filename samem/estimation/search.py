"""Choose the number of subgroups, term by term, until nothing changes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from samem.estimation.clustering import PartialResiduals, Proposal
from samem.estimation.cohort import Cohort
from samem.estimation.em import Effort, climb
from samem.estimation.fit import Fit, parameter_cost
from samem.estimation.parallel import Tick, silent
from samem.estimation.starts import SAME_FIT, exposed, loosened, restart
from samem.estimation.structure import Parameters

_RUNS = 4  # k-means runs for each candidate
_CLOSE = 12.0  # a candidate this near the best gets further starts
_MOST_SWEEPS = 25


@dataclass(frozen=True)
class Plan:
    """What to search: each term's allowed numbers of subgroups, and how hard to look."""

    allowed: tuple[tuple[int, ...], ...]
    criterion: str = "bic"
    min_size: int = 1
    n_starts: int | None = None
    n_jobs: int | None = 1

    @property
    def effort(self) -> Effort:
        """The effort that a candidate gets; only searched terms have a smallest size."""
        floors = tuple(self.min_size if len(sizes) > 1 else 0 for sizes in self.allowed)
        return Effort(criterion=self.criterion, floors=floors)


@dataclass(frozen=True)
class Selection:
    """The outcome of a search.

    Attributes
    ----------
    fit : the chosen model.
    paths : for each term, its candidates by number of subgroups, given the other terms' final
        numbers. A number whose fit needs a subgroup under the smallest size is absent.
    start_scores : the criterion that each start of the chosen model ended at.
    settled : whether a last sweep changed nothing.
    n_searched : the number of subjects that the starts were run on.
    """

    fit: Fit
    paths: tuple[dict[int, Fit], ...]
    start_scores: tuple[float, ...]
    settled: bool
    n_searched: int


def search(
    cohort: Cohort, start: Fit, plan: Plan, rng: np.random.Generator, tick: Tick = silent
) -> Selection:
    """Search a cohort that is small enough to refit many times."""
    searcher = Searcher(cohort, start, plan, rng, tick)
    scores: list[float] = []
    for _ in range(_MOST_SWEEPS):
        searcher.follow_proposals()
        best, scores = restart(
            cohort, searcher.fit, plan.effort, rng, plan.n_starts, plan.n_jobs, tick
        )
        searcher.adopt(searcher.polish(best))
        paths, changed = searcher.sweep()
        if not changed:
            return Selection(searcher.fit, paths, tuple(scores), True, cohort.n_subjects)
    paths, _ = searcher.sweep(adopting=False)
    return Selection(searcher.fit, paths, tuple(scores), False, cohort.n_subjects)


class Searcher:
    """The best fit so far, and the moves that try to better it."""

    def __init__(
        self, cohort: Cohort, fit: Fit, plan: Plan, rng: np.random.Generator, tick: Tick = silent
    ) -> None:
        self.cohort, self.plan, self.rng, self.tick = cohort, plan, rng, tick
        self.effort = plan.effort
        self.adopt(fit)

    def adopt(self, fit: Fit) -> None:
        """Make ``fit`` the best so far."""
        self.fit = fit
        self.score = fit.score(self.plan.criterion)
        self._residuals: dict[bool, PartialResiduals] = {}
        self._proposed: dict[int, dict[int, list[Proposal]]] = {}

    def polish(self, fit: Fit) -> Fit:
        """Converge a fit fully."""
        return climb(self.cohort, fit.structure, fit.parameters, self.effort.polished())

    def follow_proposals(self) -> None:
        """Move quickly: fit only the number of subgroups that k-means favours for each term."""
        terms = [j for j, known in enumerate(self.cohort.known) if known is None]
        terms = [j for j in terms if self.plan.allowed[j] != (1,)]
        unchanged = 0
        for visit in range(_MOST_SWEEPS * len(terms)):
            unchanged = 0 if self._follow(terms[visit % len(terms)]) else unchanged + 1
            if unchanged >= len(terms):
                break

    def _follow(self, term: int) -> bool:
        proposals = self._proposals(term)
        current = self.fit.sizes[term]
        price = parameter_cost(self.plan.criterion, self.fit.n) * (self.fit.edf[term].mean() + 1)
        usable = [size for size, runs in proposals.items() if self._fits(term, runs[0])]
        size = min(usable, key=lambda m: price * m - 2 * proposals[m][0].loglike, default=current)
        if size == current:
            return False
        forced = current not in proposals
        rival = np.inf if forced else self.score
        candidate = self._climb(term, proposals[size][0].applied(self._base, term), rival)
        if forced or self._wins(candidate):
            self.adopt(candidate)
            return True
        return False

    def sweep(self, adopting: bool = True) -> tuple[tuple[dict[int, Fit], ...], bool]:
        """Fit every candidate of every term, stopping at the first term that finds a better one."""
        paths = []
        for term, allowed in enumerate(self.plan.allowed):
            path = {self.fit.sizes[term]: self.fit}
            for size in allowed:
                if size not in path and (candidate := self._candidate(term, size)) is not None:
                    path[size] = candidate
            best = min(path.values(), key=lambda fit: fit.score(self.plan.criterion))
            if adopting and best is not self.fit:
                self.adopt(best)
                return (), True
            paths.append(dict(sorted(path.items())))
        return tuple(paths), False

    def _candidate(self, term: int, size: int) -> Fit | None:
        """Fit one number of subgroups as well as its chance of winning deserves."""
        proposals = self._proposals(term)[size]
        starts = [proposal.applied(self._base, term) for proposal in proposals]
        fits = [self._climb(term, starts[0], self.score)]
        if 0 < size - self.fit.sizes[term] <= 2 and self.cohort.columns.n_effects:
            [runs] = (
                self._partial(False)
                .without(term)
                .propose(self.rng, [size], 2, self._warm(term), soft_steps=0)
            )
            start = self._ranked(term, runs)[0].applied(exposed(self._base), term)
            fits.append(self._climb(term, start, self.score))
        if size > 1 and (
            min(fit.score(self.plan.criterion) for fit in fits) < self.score + _CLOSE
            or not any(map(self.effort.admits, fits))
        ):
            fits += [self._climb(term, start, self.score) for start in starts[1:]]

        for fit in sorted(fits, key=lambda fit: fit.score(self.plan.criterion)):
            if self._wins(fit, margin=0.0):
                fit = self.polish(fit)
            # A fit that wins only while it is held at the smallest size is no candidate.
            undercuts = fit.score(self.plan.criterion) < self.score
            if self.effort.admits(fit) and not (undercuts and fit.status == "pinned"):
                return fit
        return None

    def _wins(self, fit: Fit, margin: float = SAME_FIT) -> bool:
        sound = fit.status != "pinned" and self.effort.admits(fit)
        return sound and fit.score(self.plan.criterion) < self.score - margin

    def _climb(self, term: int, start: Parameters, rival: float) -> Fit:
        structure = self.fit.structure.with_size(term, len(start.curves[term]))
        fit = climb(self.cohort, structure, start, replace(self.effort, rival=rival))
        self.tick("search")
        return fit

    @property
    def _base(self) -> Parameters:
        return loosened(self.fit.parameters)

    def _partial(self, within: bool) -> PartialResiduals:
        if within not in self._residuals:
            self._residuals[within] = PartialResiduals(self.cohort, self.fit, within=within)
        return self._residuals[within]

    def _warm(self, term: int) -> np.ndarray:
        return self.fit.parameters.curves[term][np.argsort(-self.fit.counts[term], kind="stable")]

    def _fits(self, term: int, proposal: Proposal) -> bool:
        return len(proposal.shares) == 1 or proposal.smallest >= self.effort.floors[term]

    def _ranked(self, term: int, runs: list[Proposal]) -> list[Proposal]:
        return sorted(runs, key=lambda run: (not self._fits(term, run), -round(run.loglike, 3)))

    def _proposals(self, term: int) -> dict[int, list[Proposal]]:
        """Return each allowed number's k-means runs, best first."""
        if term not in self._proposed:
            sizes = list(self.plan.allowed[term])
            clustering = self._partial(True).without(term)
            runs = clustering.propose(
                self.rng,
                sizes,
                _RUNS,
                self._warm(term),
                soft_steps=0 if self.fit.structure.hard else 3,
            )
            self._proposed[term] = {
                size: self._ranked(term, own) for size, own in zip(sizes, runs, strict=True)
            }
        return self._proposed[term]
