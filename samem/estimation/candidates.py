"""Fit other numbers of subgroups on one partition, given a fit of the rest."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from samem.estimation.clustering import Clustering, Proposal
from samem.estimation.em import Effort, evaluate, maximise
from samem.estimation.fit import Fit, parameter_cost
from samem.estimation.plan import Plan
from samem.estimation.pursuit import pursue
from samem.estimation.residuals import PartialResiduals
from samem.estimation.splitting import SplitMerge
from samem.estimation.starts import SAME_FIT, drawn_in, from_labels, shares_of
from samem.families.cohort import Cohort
from samem.families.roots import exposed, loosened
from samem.mixture.structure import Parameters

_MOST_OF_GAIN = 0.8  # a number of subgroups that brings this much of the best gain is taken first
CLOSE = 12.0  # a candidate this near the best gets further starts
_SHARES_OF_A_START = (0.3, 0.1, 0.03, 0.01, 0.001)  # of its distance from the fit
_SEED_EFFORT = 8000  # added subgroups times subjects
_FEWEST_SEEDS, _MOST_SEEDS = 4, 32
_SAME_SPLIT = 1.0  # log-likelihood by which a later move may trail the best, and still be fitted
#: Enough to place a row within a point or so, on the flat likelihood of a needless split.
_ROW_TOLERANCE = 0.05


class Neighbourhood:
    """A fit, and what its partitions' candidates share."""

    def __init__(self, cohort: Cohort, fit: Fit, plan: Plan) -> None:
        self.cohort, self.fit, self.rng, self.tick = cohort, fit, plan.rng, plan.tick
        self.score, self.effort = fit.score(plan.criterion), plan.effort.against(fit)
        self.plan = plan
        self._residuals: dict[bool, PartialResiduals] = {}

    @cached_property
    def base(self) -> Parameters:
        """The fit's parameters, ready to move from."""
        return loosened(self.cohort.columns, self.fit.parameters)

    def residuals(self, within: bool = True) -> PartialResiduals:
        """Return the fit's partial residuals."""
        if within not in self._residuals:
            self._residuals[within] = PartialResiduals(self.cohort, self.fit, within=within)
        return self._residuals[within]

    def is_beaten_by(self, fit: Fit, margin: float = SAME_FIT) -> bool:
        """Say whether another fit is sound and better."""
        return self.effort.is_sound(fit) and fit.score(self.effort.criterion) < self.score - margin

    def admits(self, fit: Fit) -> bool:
        """Say whether a fit is a candidate. One that wins only at the smallest size is not."""
        wins = fit.score(self.effort.criterion) < self.score
        return self.effort.is_sound(fit) if wins else self.effort.admits(fit)


class Candidates:
    """The candidates of one partition, each fitted as well as its place in the path deserves."""

    def __init__(self, around: Neighbourhood, partition: int, allowed: tuple[int, ...]) -> None:
        self.around, self.partition, self.allowed = around, partition, allowed
        self.cohort, self.fit, self.effort = around.cohort, around.fit, around.effort
        self.size, self.floor = self.fit.sizes[partition], self.effort.floors[partition]
        self.assignment, self._last_gain = self.fit.structure.assignment, np.inf
        #: By number of subgroups, a fit that won only by having one at the smallest size.
        self._pinned: dict[int, Fit] = {}

    @cached_property
    def clustering(self) -> Clustering:
        """The partition's problem with all else held still."""
        within = not self.fit.structure.plain_distance
        return self.around.residuals(within).without(self.partition)

    @cached_property
    def proposals(self) -> dict[int, list[Proposal]]:
        """Each allowed number's k-means runs, best first."""
        how, sizes = self.assignment, list(self.allowed)
        runs = self.clustering.propose(
            self.around.rng, sizes, how.runs, self._warm, how.hard_steps, how.soft_steps
        )
        return dict(zip(sizes, map(self._ranked, runs), strict=True))

    @cached_property
    def moves(self) -> SplitMerge:
        """The splits, merges and moves from the fit."""
        posterior = self.around.residuals().posterior(self.partition)
        present = self.as_proposal(self.fit)
        return SplitMerge(self.clustering, present, posterior, self.floor, self.around.rng)

    def as_proposal(self, fit: Fit) -> Proposal:
        """Return a fit's subgroups on this partition."""
        parameters = fit.parameters
        shares = shares_of(parameters, self.partition)
        return Proposal(
            parameters.curves[self.partition], shares, parameters.variance.scale, 0.0, 0
        )

    @property
    def n_seeds(self) -> int:
        """How many subjects an added subgroup is tried at."""
        return int(np.clip(_SEED_EFFORT // self.cohort.n_subjects, _FEWEST_SEEDS, _MOST_SEEDS))

    @property
    def _warm(self) -> np.ndarray:
        order = np.argsort(-self.fit.counts[self.partition], kind="stable")
        return self.fit.parameters.curves[self.partition][order]

    def _is_large_enough(self, proposal: Proposal) -> bool:
        return len(proposal.shares) == 1 or proposal.smallest >= self.floor

    def _ranked(self, runs: list[Proposal]) -> list[Proposal]:
        return sorted(runs, key=lambda r: (not self._is_large_enough(r), -round(r.loglike, 3)))

    def _start(self, proposal: Proposal, base: Parameters | None = None) -> Parameters:
        """Return a proposal's parameters, drawn towards the fit while they are absurdly worse.

        It comes from least squares, which for other families hold only near the present curves.
        """
        base, partition = base or self.around.base, self.partition
        start = proposal.applied(base, partition)
        if self.cohort.columns.family.likelihood.is_quadratic:
            return start
        present, new = base.curves[partition], proposal.curves
        nearest = present[((new[:, None] - present) ** 2).sum(axis=2).argmin(axis=1)]
        structure = self.fit.structure.with_size(partition, len(new))
        for share in _SHARES_OF_A_START:
            if evaluate(self.cohort, structure, start).trace[-1] > self.fit.llf - self.fit.n:
                break
            drawn = replace(proposal, curves=nearest + share * (new - nearest))
            start = drawn.applied(base, partition)
        return start

    def maximise(self, start: Parameters, effort: Effort | None = None) -> Fit:
        """Fit from a start, for as long as it may still win."""
        structure = self.fit.structure.with_size(self.partition, len(start.curves[self.partition]))
        fit = maximise(self.cohort, structure, start, effort or self.effort)
        self._last_gain = fit.trace[-1] - fit.trace[0] if self.effort.admits(fit) else np.inf
        self.around.tick("search")
        return fit

    def _costs(self) -> dict[int, float]:
        """Return the criterion that k-means expects of each number, up to a constant."""
        each = parameter_cost(self.effort.criterion, self.fit.n)
        each *= self.fit.subgroup_df(self.partition) + 1
        return {size: each * size - 2 * runs[0].loglike for size, runs in self.proposals.items()}

    def favoured(self) -> Fit | None:
        """Fit, briefly, the number that k-means favours; None if that is the present one."""
        cost = {
            m: c for m, c in self._costs().items() if self._is_large_enough(self.proposals[m][0])
        }
        cost = cost or self._costs()
        gains = {size: cost.get(self.size, max(cost.values())) - c for size, c in cost.items()}
        # While other partitions are unsplit, their subgroups pass for further ones here, so
        # the smallest number that brings most of the gain is taken.
        size = min(
            size for size, gain in gains.items() if gain >= _MOST_OF_GAIN * max(gains.values())
        )
        if size == self.size:
            return None
        to_beat = self.effort.to_beat if self.size in self.allowed else np.inf
        brief = replace(self.effort, max_rounds=4, to_beat=to_beat)
        candidate = self.maximise(self._start(self.proposals[size][0]), brief)
        # The backfit's k-means stands unless it has clearly missed something.
        for start in self._from_other_distance(size) if self.assignment.by_distance else []:
            other = self.maximise(start, brief)
            candidate = other if other.score() < candidate.score() - CLOSE else candidate
        return candidate

    def fitted(self, size: int) -> Fit | None:
        """Fit one number of subgroups; None if it needs a subgroup that is too small."""
        if size == 1:
            return self._best_of([self._start(self.proposals[1][0])], thorough=True)
        if abs(size - self.size) == 1 and self.assignment.ascends:
            return self._best_of(self._next_to(size), thorough=True)
        if size > self.size and (pinned := self._pinned.get(size - 1)):
            # That fit may not be chosen, but the way to a sound one can lead through it.
            past = Neighbourhood(self.cohort, pinned, self.around.plan)
            fit = Candidates(past, self.partition, (size,)).fitted(size)
            if fit is not None and self.around.is_beaten_by(fit):
                return fit
        best, *rest = self.proposals[size]
        starts, later = [self._start(best)], map(self._start, rest)
        if self.assignment.by_distance:
            return self._best_of([*starts, *self._from_other_distance(size), *later])
        if size < self.size:
            return self._best_of(chain(starts, later))
        if best.loglike < self.proposals.get(self.size, [best])[0].loglike:
            # k-means pulls the halves of a uniform subgroup too far apart for EM to undo soon.
            spread = min(1.0, (12 * size / self.fit.n) ** 0.25)
            starts.insert(0, drawn_in(starts[0], self.fit, self.partition, spread))
        # A far row is only a bound, which is not worth many integrals.
        margin = 2 * CLOSE if self.cohort.columns.family.likelihood.is_quadratic else -np.inf
        if self._costs()[size] - self._costs().get(self.size, np.inf) <= margin:
            return self._best_of(chain(starts, later))
        start = starts[0].with_variance(root=self.fit.parameters.variance.root)
        bound = evaluate(self.cohort, self.fit.structure.with_size(self.partition, size), start)
        if self.effort.admits(bound) and not self.around.is_beaten_by(bound, -CLOSE):
            return bound
        return self._best_of(starts[:1])  # the runs are ranked, so the later ones are no larger

    def relocated(self) -> Fit | None:
        """Return a better fit with the present number, if moving one subgroup leads to one."""

        def starts() -> Iterator[Parameters]:
            yield from map(self._start, self.moves.relocated(self.n_seeds // 2))
            posterior = self.around.residuals().posterior(self.partition)
            kept = np.delete(posterior, posterior.sum(axis=1).argmin(), axis=0) + 1e-12
            yield from self._absorbed(kept / kept.sum(axis=0))

        return next(filter(self.around.is_beaten_by, map(self.maximise, starts())), None)

    def _next_to(self, size: int) -> Iterator[Parameters]:
        """Yield starts with one subgroup more or fewer, the most promising first."""
        others = self.proposals[size]
        runs = (
            self.moves.grown(self.n_seeds, others)
            if size > self.size
            else self.moves.shrunk(others)
        )
        # Holding the variances still misjudges a run by more, the more that it gains.
        gain = abs(runs[0].loglike - self.clustering.refine([self.moves.present], 0)[0].loglike)
        reach = runs[0].loglike - max(_SAME_SPLIT, gain / 4)
        for run in (run for run in runs if run.loglike >= reach):
            yield self._start(run)
            if self._last_gain < _SAME_SPLIT:  # then it judged the later runs well, too
                break
        if size > self.size:
            yield from self._absorbed(self.around.residuals().posterior(self.partition))
            yield from self._from_other_distance(size)

    def _absorbed(self, posterior: np.ndarray) -> Iterator[Parameters]:
        """Yield starts with one more subgroup, of kinds that only the variances would show."""
        cohort, partition = self.cohort, self.partition
        found = []
        if cohort.columns.n_effects > 1 or not self.fit.parameters.variance.is_plain:
            found = pursue(self.clustering, posterior, self.floor, count=2)
        if partition in self.fit.structure.variances:
            labels = posterior.argmax(axis=0)
            nearest = self.clustering.distances(self.moves.centres).min(axis=0)
            noise = (self.clustering.squares + nearest) / cohort.visits
            largest = labels == np.bincount(labels).argmax()
            found.append(
                np.where(largest & (noise > np.median(noise[largest])), len(posterior), labels)
            )
        for labels in found:
            if labels.max() == len(posterior):
                yield from_labels(cohort, self.fit, partition, labels)

    def _from_other_distance(self, size: int) -> list[Parameters]:
        """Return a start from k-means with the random effects treated the other way round.

        Allowing for them can hide subgroups that differ as they do; ignoring them can split a
        large subgroup by level rather than find a small one.
        """
        if size == 1 or not self.cohort.columns.n_effects:
            return []
        around, within = self.around, self.fit.structure.plain_distance
        clustering = around.residuals(within).without(self.partition)
        [runs] = clustering.propose(around.rng, [size], 3, self._warm, soft_steps=0)
        base = around.base if within else exposed(around.base)
        return [self._start(self._ranked(runs)[0], base)]

    def _best_of(self, starts: Iterable[Parameters], thorough: bool = False) -> Fit | None:
        """Fit the starts in turn; unless ``thorough``, only while the number is in contention."""
        around, criterion = self.around, self.effort.criterion
        fits: list[Fit] = []
        row = replace(self.effort, tolerance=max(_ROW_TOLERANCE, self.effort.tolerance))
        for start in starts:
            best = min((f.score(criterion) for f in fits if self.effort.admits(f)), default=np.inf)
            is_out = around.score + CLOSE < best < np.inf
            if is_out and not thorough and len(fits) > self.assignment.by_distance:
                break
            effort = replace(row, to_beat=best, patience=4.0 if best < np.inf else row.patience)
            fits.append(self.maximise(start, effort if thorough else self.effort))
            if around.is_beaten_by(fits[-1]):
                break
        closer = replace(self.effort, tolerance=self.effort.tolerance / 10)
        for fit in sorted(fits, key=lambda fit: fit.score(criterion)):
            if around.is_beaten_by(fit, margin=0.0):
                fit = self.maximise(fit.parameters, closer)
            if around.admits(fit):
                return fit
            if self.effort.admits(fit):
                self._pinned.setdefault(fit.sizes[self.partition], fit)
        return None
