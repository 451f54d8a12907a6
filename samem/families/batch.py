"""Some subjects, who are worked on at once."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Batch:
    """Some subjects, in order of their number of visits.

    Attributes
    ----------
    subjects : (n,) positions in the design.
    span : their place in the cohort.
    visits, weights : (n,).
    predictors : for each partition, the standardised predictors of subgroup (r, n), or None.
    known : for each partition, labels that are held fixed (n,), with -1 for a free one, or None.
    cache : what has been worked out from these subjects' rows.
    """

    subjects: np.ndarray
    span: slice
    visits: np.ndarray
    weights: np.ndarray
    predictors: tuple[np.ndarray | None, ...]
    known: tuple[np.ndarray | None, ...]
    cache: dict[Hashable, Any] = field(default_factory=dict)

    @cached_property
    def owner(self) -> np.ndarray:
        """(N,) the subject of each row."""
        return np.repeat(np.arange(len(self.visits)), self.visits)

    @cached_property
    def starts(self) -> np.ndarray:
        """(n,) the position of each subject's first row."""
        return np.cumsum(self.visits) - self.visits
