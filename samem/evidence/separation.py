"""Which of a partition's subgroups are apart, and which are parts of one population.

A likelihood ratio alone cannot tell: any skewed or flat spread of curves is fitted better by two
normals than by one. What no single population gives is a second peak. Each subgroup is tested
against its nearest neighbours, along the shortest tree that joins them all, so that a curved
continuum is followed rather than cut across.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree, shortest_path

from samem.estimation.em import Effort, maximise
from samem.estimation.residuals import PartialResiduals
from samem.evidence.projection import Placement
from samem.evidence.unimodality import second_peak
from samem.support.multiplicity import holm

LEVEL = 0.05  # of the test of one population
_MUCH_SMALLER = 0.5  # a subgroup under this share of both its neighbours may hide their gap
_FOLDS = 10
_OVERWHELMING = 30.0  # a ratio that cross-fitting, which takes off a few points, cannot overturn
_REFIT = Effort(tolerance=0.05, max_rounds=4, errors_within=-np.inf)  # from the whole cohort's fit


@dataclass(frozen=True)
class Link:
    """Two neighbouring subgroups, with the ratio for a second peak and its p-value.

    The ratio is NaN if they differ only in level, which no test counts as a difference in kind.
    """

    first: int
    second: int
    ratio: float
    pvalue: float


def adjusted(links: dict[int, list[Link]]) -> dict[int, list[Link]]:
    """Apply Holm's adjustment over every partition's tests, and keep each link's strongest."""
    raw = np.array([link.pvalue for found in links.values() for link in found], dtype=float)
    pvalues, kept = iter(np.nan_to_num(holm(raw), nan=1.0).tolist()), {}
    for j, found in links.items():
        tests = [replace(link, pvalue=next(pvalues)) for link in found]
        tests.sort(key=lambda link: -link.pvalue)
        kept[j] = list({(link.first, link.second): link for link in tests}.values())
    return kept


def kinds(size: int, links: list[Link], level: float = LEVEL) -> np.ndarray:
    """Number each subgroup by its kind: those that no significant link parts are of one."""
    joined = np.zeros((size, size))
    for link in links:
        joined[link.first, link.second] = not link.pvalue <= level
    return connected_components(joined, directed=False)[1]


def parting_pvalues(size: int, links: list[Link]) -> np.ndarray:
    """Return, (m, m), the least p-value on the path between each pair."""
    pvalues = np.ones((size, size))
    for level in sorted((link.pvalue for link in links), reverse=True):
        kind = kinds(size, links, level)
        pvalues[kind[:, None] != kind] = level
    return pvalues


class Separation(Placement):
    """The tests between one partition's subgroups."""

    def test(self, g: int, h: int, via: Sequence[int] = ()) -> tuple[float, float]:
        """Return the ratio for a second peak between two subgroups, and its p-value.

        The search put the curves, and shaped the variation, to suit these subjects' chance gaps.
        So a peak counts only if it stays when each subject is placed by a fit made without it.
        """
        ratio, pvalue = second_peak(line := self.line(g, h, via))
        if pvalue > LEVEL or ratio > _OVERWHELMING:
            return ratio, pvalue
        return second_peak(line.with_subjects([fold.line(g, h, via) for fold in self._folds]))

    @cached_property
    def _folds(self) -> list[Placement]:
        """Each tenth of every subgroup's members, under a fit to the other subjects."""
        cohort, fit, folds = self.residuals.cohort, self.residuals.fit, []
        order = np.lexsort((self.posterior.argmax(axis=0), cohort.informed[self.partition]))
        fold_of = np.argsort(order) % _FOLDS
        for fold in np.unique(fold_of):
            held, rest = np.flatnonzero(fold_of == fold), np.flatnonzero(fold_of != fold)
            refit = maximise(cohort.take(rest), fit.structure, fit.parameters, _REFIT)
            residuals = PartialResiduals(cohort.take(held), refit)
            folds.append(Placement(residuals, self.partition, (self.sizes, self.weights[held])))
        return folds

    def links(self) -> list[Link]:
        """Test each link of the shortest tree.

        A small subgroup has too few members to show a dip on either side. So two that it lies
        between are also tested across it, which counts for the strongest link on their path.
        """
        size, distances = len(self.curves), self.distances(self.curves, self.posterior)
        is_alike = np.zeros((size, size), dtype=bool)
        for pair in combinations(range(size), 2):
            is_alike[pair] = not self._differ_in_shape(*pair)
        tree = minimum_spanning_tree(np.triu(distances + 1 + distances.max() * ~is_alike, 1))
        links = {}
        for g, h in np.transpose(tree.nonzero()).tolist():
            test = (np.nan, np.nan) if is_alike[g, h] else self.test(g, h)
            links[g, h] = Link(g, h, *test)

        across, sizes = [], self.sizes
        before = shortest_path(tree, directed=False, return_predecessors=True)[1]
        for g, h in combinations(range(size), 2):
            path = [h]
            while path[-1] != g:
                path.append(int(before[g, path[-1]]))
            steps = [links[min(pair), max(pair)] for pair in pairwise(path)]
            steps = [link for link in steps if not np.isnan(link.ratio)]
            via = path[1:-1]
            if (
                via
                and steps
                and not is_alike[g, h]
                and sizes[via].max() < _MUCH_SMALLER * sizes[[g, h]].min()
            ):
                ratio, pvalue = self.test(g, h, via)
                across.append(
                    replace(max(steps, key=lambda link: link.ratio), ratio=ratio, pvalue=pvalue)
                )
        return [*links.values(), *across]

    def _differ_in_shape(self, g: int, h: int) -> bool:
        """Say whether two curves differ by more than a constant, by BIC's penalty for a shape."""
        constants = self.residuals.cohort.columns.levels_of(self.partition)
        saturated = self.residuals.likelihood.saturated(self.residuals.state, self.partition)
        # A subgroup that never leaves an end of the range has no shape, and is a kind of its own.
        if not constants.size or saturated[g] != saturated[h]:
            return True
        shapes = self.gram  # each subject's information, once its levels are free
        for constant in constants.T:
            level = np.einsum("abn,b->an", shapes, constant)
            shapes = shapes - level[:, None] * (level / np.maximum(constant @ level, 1e-300))
        first, second = (shapes @ member for member in self.posterior[[g, h]] * self.weights)
        difference = self.curves[h] - self.curves[g]
        wald = (
            difference
            @ first
            @ np.linalg.pinv(first + second, 1e-10, hermitian=True)
            @ second
            @ difference
        )
        return bool(wald > (len(constants) - constants.shape[1]) * np.log(self.residuals.fit.n))
