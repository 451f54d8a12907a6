"""How far apart a subgroup must lie for this cohort to call it distinct."""

from __future__ import annotations

import numpy as np

from samem.estimation.fit import Fit
from samem.estimation.residuals import PartialResiduals
from samem.evidence.projection import Placement, uncorrelated
from samem.evidence.separation import find_dip
from samem.evidence.thresholds import FARTHEST, LEVEL, MOST_PROPOSERS, POWER
from samem.families.cohort import Cohort

_FIRST_DISTANCE = 4.0
_GAIN = 0.6  # of the steps in log distance, which shrink with the root of their number


class Detection:
    """A subgroup whose curve on a term differs by a multiple of ``shape``, or else by a slope.

    Its ``min_size`` and the number of partitions tested, ``n_tests``, are those of the verdict.
    """

    def __init__(
        self,
        cohort: Cohort,
        fit: Fit,
        term: int,
        shape: np.ndarray | None,
        min_size: int,
        n_tests: int,
    ) -> None:
        block = cohort.columns.blocks[term]
        if shape is None:
            line = np.ones(block.width)
            if block.basis.df > 1:
                line = np.tile(block.basis.greville, block.expansion.n_factors)
            shape = line - block.level * (line @ block.average)
        step = np.zeros(cohort.columns.widths[block.partition + 1])
        step[block.span] = shape
        sample = cohort.sample(np.random.default_rng(0), MOST_PROPOSERS)
        self._placement = Placement(uncorrelated(sample, fit), block.partition)
        apart = Placement(PartialResiduals(sample, fit), block.partition).distances(
            np.ones((2, sample.n_subjects)), np.outer([0, 1], step)
        )[0, 1]
        heights = block.values(sample.design, slice(None), shape[:, None])
        self._unit = cohort.columns.unit * np.sqrt(np.mean(heights[heights != 0] ** 2)) / apart
        self._step, self._n_tests = step / apart, n_tests
        self._min_size = max(2, min_size * sample.n_subjects // cohort.n_subjects)

    def least(self, share: float, n_sim: int, seed: int) -> tuple[float, float]:
        """Return how far apart it must lie, in standard deviations and in the response's units.

        Each simulation moves some of the subjects, and tests them all. The distance steps down
        after a find and up after a miss, by amounts that balance at the wanted power (Robbins and
        Monro's method).
        """
        placement, visited = self._placement, [np.log(_FIRST_DISTANCE)]
        members, rng = np.flatnonzero(placement.informed), np.random.default_rng(seed)
        if (size := round(min(share, 1 - share) * len(members))) < self._min_size:
            return np.inf, np.inf
        for done in range(n_sim):
            curves = np.zeros_like(placement.within.score)
            curves[rng.choice(members, size, replace=False)] = np.exp(visited[-1]) * self._step
            moved = placement.within.moved(curves)
            dip, _ = find_dip(placement, moved, members, self._min_size, self._n_tests)
            step = _GAIN * (POWER - (dip.pvalue <= LEVEL)) / np.sqrt(done + 1)
            visited.append(min(visited[-1] + step, np.log(2 * FARTHEST)))
        distance = float(np.exp(np.mean(visited[len(visited) // 4 :])))
        return (distance, distance * self._unit) if distance < FARTHEST else (np.inf, np.inf)
