"""What a search for subgroups may try, and how hard it looks."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from samem.estimation.em import Effort
from samem.estimation.starts import AGREEING
from samem.families.cohort import Cohort
from samem.support.parallel import Tick, silent


@dataclass(frozen=True)
class Plan:
    """What to search, and how hard to look.

    Attributes
    ----------
    allowed : each partition's numbers of subgroups.
    rng, tick : the source of random starts, and what to call after each fit.
    min_size, least_sizes : the smallest subgroup of a searched partition, and of some in any case.
    agreeing : the share of the random starts that must reach the best fit before they stop.
    is_rough : take no random starts, and leave the fits a little short of convergence.
    is_near : fit only the numbers next to the present ones.
    is_full : finish every row of the paths.
    is_held : keep the present numbers, whatever the paths show.
    """

    allowed: tuple[tuple[int, ...], ...]
    rng: np.random.Generator
    tick: Tick = silent
    criterion: str = "bic"
    min_size: int = 1
    n_starts: int | None = None
    n_jobs: int | None = 1
    least_sizes: dict[int, int] = field(default_factory=dict)
    agreeing: float = AGREEING
    is_rough: bool = False
    is_near: bool = False
    is_full: bool = False
    is_held: bool = False

    def holding(self, sizes: tuple[int, ...]) -> Plan:
        """Return the plan of a fit with these numbers of subgroups."""
        return replace(self, allowed=tuple((size,) for size in sizes))

    def for_sample(self, sample: Cohort, cohort: Cohort) -> Plan:
        """Lower the smallest size, since a subgroup may fall short of its share in a sample."""
        share = sample.n_subjects / cohort.n_subjects
        return (
            self if share == 1 else replace(self, min_size=max(2, int(self.min_size * share / 2)))
        )

    @property
    def effort(self) -> Effort:
        """The effort that a candidate gets."""
        floors = tuple(
            max(self.min_size * (len(sizes) > 1), self.least_sizes.get(j, 0))
            for j, sizes in enumerate(self.allowed)
        )
        effort = Effort(criterion=self.criterion, floors=floors)
        return replace(effort, tolerance=0.1, errors_tolerance=0.5) if self.is_rough else effort
