"""The numbers that a formula and a frame come down to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from samem.design.expansion import Expansion
from samem.design.terms import TermValues
from samem.frames.panel import Panel


@dataclass(frozen=True)
class Design:
    """Complete rows in the caller's units, sorted by subject and then by visit.

    With N rows, n subjects, k linear columns and q random effects:

    Attributes
    ----------
    endog : (N,) response; NaN throughout when new rows come without one.
    linear : (N, k) linear covariates.
    smooth : one (N,) covariate for each smooth term.
    by : for each smooth term, its (N, k) other columns, or None; see `Expansion`.
    random : (N, q) random-effect covariates; q may be 0.
    time : (N,) visit times, or None when no ``time`` column was named.
    starts : (n + 1,) subject i owns rows ``starts[i]:starts[i + 1]``.
    weights : (n,) positive subject weights, or None.
    membership : for each partition, (n, r) predictors whose first column is 1, or None.
    rows : (N,) position of each row in the caller's frame.
    extras : (N,) values by name: any of "offset", "trials", "lower" and "upper"; and where
        several responses are stacked, the position of each row's "response".
    events : (n, 3 + r) each subject's entry, exit, cause and covariates, or None.
    clusters : (n,) each subject's cluster, numbered from 0, or None.
    course : for each curve that the event follows, the same subjects' rows along their follow-up.
    """

    endog: np.ndarray
    linear: np.ndarray
    smooth: tuple[np.ndarray, ...]
    random: np.ndarray
    time: np.ndarray | None
    starts: np.ndarray
    weights: np.ndarray | None
    membership: tuple[np.ndarray | None, ...]
    rows: np.ndarray
    by: tuple[np.ndarray | None, ...]
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    events: np.ndarray | None = None
    clusters: np.ndarray | None = None
    course: tuple[Design, ...] = ()

    @classmethod
    def of(
        cls,
        panel: Panel,
        endog: np.ndarray,
        extras: dict[str, np.ndarray],
        linear: np.ndarray,
        terms: list[TermValues],
        random: np.ndarray,
    ) -> Design:
        """Join the columns that were computed on a panel's rows; it has no baselines yet."""
        return cls(
            endog=endog,
            extras=extras,
            linear=linear,
            smooth=tuple(x for x, _ in terms),
            by=tuple(by for _, by in terms),
            random=random,
            time=panel.time,
            starts=panel.starts,
            weights=panel.weights,
            membership=(),
            rows=panel.rows.positions,
        )

    def term(self, term: int, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, Any]:
        """Return some rows of a term's covariate and of its by-variables."""
        by = self.by[term]
        return self.smooth[term][rows], None if by is None else by[rows]

    @property
    def n_subjects(self) -> int:
        """Number of subjects."""
        return len(self.starts) - 1

    @property
    def visits(self) -> np.ndarray:
        """(n,) number of rows of each subject."""
        return np.diff(self.starts)

    @property
    def subject_of_row(self) -> np.ndarray:
        """(N,) the subject that owns each row."""
        return np.repeat(np.arange(self.n_subjects), self.visits)

    @property
    def responses(self) -> np.ndarray:
        """(N,) the position of each row's response."""
        return self.extras.get("response", np.zeros(len(self.endog), dtype=np.intp))

    @property
    def caller_order(self) -> np.ndarray:
        """The rows in the order of the caller's frame, one response after another."""
        return np.argsort(self.rows + self.responses * (self.rows.max(initial=0) + 1))

    @property
    def row_weights(self) -> np.ndarray | None:
        """(N,) the weight of each row's subject, or None."""
        return None if self.weights is None else np.repeat(self.weights, self.visits)

    def informed(self, terms: list[int], expansions: list[Expansion]) -> np.ndarray | None:
        """Mark the subjects on whom any of some terms has an effect; None if that is all."""
        acts = np.zeros(len(self.endog), dtype=bool)
        for term, expansion in zip(terms, expansions, strict=True):
            if (by := self.by[term]) is None or expansion.across or not len(acts):
                return None
            acts |= by.any(axis=1)
        informed = np.logical_or.reduceat(acts, self.starts[:-1])
        return None if informed.all() else informed

    def measured(self, responses: Sequence[int]) -> np.ndarray:
        """Mark the subjects who have a row of any of some responses."""
        return np.logical_or.reduceat(np.isin(self.responses, responses), self.starts[:-1])

    def reaches(self) -> list[np.ndarray]:
        """Return, for each smooth term, each subject's least and greatest covariate, (2, n)."""
        ends, first = (np.minimum, np.maximum), self.starts[:-1]
        return [np.array([end.reduceat(x, first) for end in ends]) for x in self.smooth]

    def rows_of(self, subjects: np.ndarray) -> np.ndarray:
        """Positions of the rows of ``subjects``, one subject after another."""
        visits = self.starts[subjects + 1] - self.starts[subjects]
        ends = np.cumsum(visits)
        return np.repeat(self.starts[subjects] - ends + visits, visits) + np.arange(visits.sum())

    def take(self, subjects: np.ndarray, rows: np.ndarray | None = None) -> Design:
        """Return the design of ``subjects``, which may repeat, with their rows in any order."""
        rows = self.rows_of(subjects) if rows is None else rows
        # take() is several times faster than indexing, on a matrix that is stored row by row.
        return Design(
            endog=self.endog[rows],
            linear=self.linear.take(rows, axis=0),
            smooth=tuple(x[rows] for x in self.smooth),
            random=self.random.take(rows, axis=0),
            time=None if self.time is None else self.time[rows],
            starts=np.append(0, np.cumsum(self.starts[subjects + 1] - self.starts[subjects])),
            weights=None if self.weights is None else self.weights[subjects],
            membership=tuple(None if x is None else x[subjects] for x in self.membership),
            rows=self.rows[rows],
            events=None if self.events is None else self.events[subjects],
            clusters=None if self.clusters is None else self.clusters[subjects],
            extras={name: values[rows] for name, values in self.extras.items()},
            by=tuple(None if x is None else x.take(rows, axis=0) for x in self.by),
            course=tuple(part.take(subjects) for part in self.course),
        )
