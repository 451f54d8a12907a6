"""The subjects of a fit, in batches."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from samem.design.arrays import Design
from samem.families.base import Family
from samem.families.batch import Batch
from samem.families.columns import Columns
from samem.mixture.membership import log_shares
from samem.mixture.slots import layout_of
from samem.mixture.structure import Parameters, put

#: Larger cohorts are searched on a sample of this many subjects, then fitted whole.
SAMPLE_SIZE = 3000
_BATCH_ROWS = 2**16  # with _BATCH_CELLS, keeps a batch within the processor's cache
_BATCH_CELLS = 2**18
_FEWEST_IN_BATCH = 256  # below this, Python costs more than the cache saves
#: Rows and marginal cross-products are kept between steps while each takes under 400 MB.
KEPT_CELLS = 50_000_000

_T = TypeVar("_T")


class Cohort:
    """Subjects of a design, possibly a sample or a resample of them.

    Parameters
    ----------
    design, columns : the rows, and how to standardise them.
    known : for each partition, every design subject's fixed label (from 0), or None.
    subjects : the design's subjects to use, in order of their number of visits; all by default.
    """

    def __init__(
        self,
        design: Design,
        columns: Columns,
        known: tuple[np.ndarray | None, ...] | None = None,
        subjects: np.ndarray | None = None,
    ) -> None:
        self.design = design
        self.columns = columns
        self.known = known or (None,) * len(design.membership)
        self.subjects = _canonical_order(design, columns) if subjects is None else subjects
        self.layout = layout_of(columns.widths)
        self.n_subjects = len(self.subjects)
        self.is_small = self.n_subjects <= SAMPLE_SIZE
        self.visits = design.visits[self.subjects]
        self.weights = np.ones(self.n_subjects)
        if design.weights is not None:
            # Weights sum to Kish's effective sample size, whatever their scale.
            weights = design.weights[self.subjects] / design.weights.max()
            self.weights = weights * (weights.sum() / (weights @ weights))
        self.effective_size = float(self.weights.sum())
        self.n_rows = float(self.weights @ self.visits)
        #: What a likelihood has worked out from the rows, such as cross-products.
        self.cache: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Send workers the rows alone: rebuilding the rest is quicker than shipping it."""
        return {k: v for k, v in vars(self).items() if k != "batches"} | {"cache": {}}

    @cached_property
    def batches(self) -> list[Batch]:
        """The subjects, cut into pieces whose cross-products fit the processor's cache."""
        cached = max(_FEWEST_IN_BATCH, _BATCH_CELLS // self.layout.size)
        most = SAMPLE_SIZE if self.is_small else cached
        piece = np.arange(self.n_subjects) // most + np.cumsum(self.visits) // _BATCH_ROWS
        edges = [0, *(np.flatnonzero(np.diff(piece)) + 1), self.n_subjects]
        return [self._batch(slice(*edge)) for edge in pairwise(edges)]

    @cached_property
    def predictors(self) -> tuple[np.ndarray | None, ...]:
        """For each partition, the standardised predictors of subgroup, (r, n), or None."""
        return tuple(
            None if x is None or scaling is None else (x[self.subjects] @ scaling).T
            for x, scaling in zip(self.design.membership, self.columns.membership_maps, strict=True)
        )

    @cached_property
    def informed(self) -> tuple[np.ndarray, ...]:
        """For each partition, whether it has any effect on each subject, (n,)."""
        masks = (self.columns.informed(self.design, j) for j in range(len(self.known)))
        everyone = np.ones(self.n_subjects, dtype=bool)
        return tuple(everyone if mask is None else mask[self.subjects] for mask in masks)

    def _batch(self, span: slice) -> Batch:
        subjects = self.subjects[span]
        predictors = tuple(None if x is None else x[:, span] for x in self.predictors)
        known = tuple(None if labels is None else labels[subjects] for labels in self.known)
        return Batch(subjects, span, self.visits[span], self.weights[span], predictors, known)

    def matrix(self, position: int) -> np.ndarray:
        """Rows of [W, Z] for one batch; a very large cohort does not keep them."""
        batch = self.batches[position]
        if (matrix := batch.cache.get("matrix")) is None:
            matrix = self.columns.matrix(self.design, self.design.rows_of(batch.subjects))
            if self.is_small or 4 * self.n_rows * matrix.shape[1] < KEPT_CELLS:
                batch.cache["matrix"] = matrix
        return matrix

    def remembered(self, kind: str, key: Any, compute: Callable[[], _T], most: int) -> _T:
        """Return ``compute()``, keeping the ``most`` values of a kind that were used last."""
        kept = self.cache.setdefault(kind, {})
        if key in kept:
            kept[key] = kept.pop(key)
        else:
            for stale in list(kept)[: max(len(kept) + 1 - most, 0)]:
                del kept[stale]
            kept[key] = compute()
        return kept[key]

    def rows_of_term(self, term: int) -> float:
        """Return the weighted number of rows of a term's response."""
        return self.rows_of_response(self.columns.scaling.of_terms[term])

    def rows_of_response(self, response: int) -> float:
        """Return the weighted number of rows of a response."""
        if not self.columns.scaling.is_stacked:  # which spares a sample a pass over the whole
            return self.n_rows
        is_own = self.design.responses == response
        counts = np.add.reduceat(is_own.astype(int), self.design.starts[:-1])
        return float(counts[self.subjects] @ self.weights)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted mean of (..., n) values over the subjects."""
        return values @ self.weights / self.effective_size

    def holding(self, partition: int, labels: np.ndarray) -> Cohort:
        """Return the same cohort with (n,) labels, in its order, held fixed on a partition."""
        held = copy.copy(self)
        held.cache = self.cache
        held.known = put(self.known, partition, self.in_design_order(labels))
        held.batches = [
            replace(batch, known=put(batch.known, partition, labels[batch.span]))
            for batch in self.batches
        ]
        return held

    def draw_labels(
        self, batch: Batch, logits: tuple[np.ndarray, ...], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Draw the batch's subgroups on each partition, unless they are held fixed."""
        drawn = []
        for odds, predictors, known in zip(logits, batch.predictors, batch.known, strict=True):
            noise = rng.gumbel(size=(len(odds), len(batch.visits)))
            free = (log_shares(odds, predictors) + noise).argmax(axis=0)
            drawn.append(free if known is None else np.where(known < 0, free, known))
        return drawn

    def mean_under(
        self, matrix: np.ndarray, parameters: Parameters, labels: list[np.ndarray]
    ) -> np.ndarray:
        """Return the mean of some rows of [W, Z], given each row's subgroup on each partition."""
        mean = matrix[:, : len(parameters.linear)] @ parameters.linear
        for span, curves, of_row in zip(
            self.layout.columns[1:], parameters.curves, labels, strict=True
        ):
            mean += np.einsum("nd,nd->n", matrix[:, span], curves[of_row])
        return mean

    def in_design_order(self, values: np.ndarray) -> np.ndarray:
        """Reorder (..., n) values of a whole cohort to follow the design's subjects."""
        ordered = np.empty_like(values)
        ordered[..., self.subjects] = values
        return ordered

    def with_columns(self, columns: Columns) -> Cohort:
        """Return the same subjects under other random effects or errors."""
        return Cohort(self.design, columns, self.known, self.subjects)

    def with_family(self, family: Family) -> Cohort:
        """Return the same subjects under another family."""
        return self.with_columns(replace(self.columns, family=family))

    def take(self, positions: np.ndarray) -> Cohort:
        """Return a cohort of the subjects at sorted ``positions``, which may repeat.

        Its design is cut down, so that it travels to workers without the other subjects' rows.
        """
        subjects = self.subjects[positions]
        known = tuple(None if labels is None else labels[subjects] for labels in self.known)
        return Cohort(self.design.take(subjects), self.columns, known, np.arange(len(subjects)))

    def part(self, positions: np.ndarray) -> Cohort:
        """Return `take` with the subjects' weights unchanged, so that the parts' sums add up."""
        part = self.take(positions)
        part.weights = self.weights[positions]
        part.effective_size, part.n_rows = part.weights.sum(), part.weights @ part.visits
        return part

    @cached_property
    def clusters(self) -> np.ndarray | None:
        """(n,) each subject's cluster, numbered in the cohort's order, whatever its name."""
        if self.design.clusters is None:
            return None
        given = self.design.clusters[self.subjects]
        _, first, clusters = np.unique(given, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[clusters]

    def sample(self, rng: np.random.Generator, size: int = SAMPLE_SIZE) -> Cohort:
        """Draw ``size`` subjects; a cohort that has no more is its own sample."""
        if self.n_subjects <= size:
            return self
        return self.take(np.sort(rng.choice(self.n_subjects, size, replace=False)))


def _canonical_order(design: Design, columns: Columns) -> np.ndarray:
    """Order subjects by their number of visits, then by a fingerprint of their data.

    Random starts pick subjects by position, so the order must not depend on ids or units.
    """
    if design.n_subjects == 0:
        return np.zeros(0, dtype=int)
    offset, unit = columns.units(design)
    mix = (design.endog - offset) / unit
    for position, (block, x) in enumerate(zip(columns.blocks, design.smooth, strict=True)):
        mix += np.sqrt(position + 2.5) * block.basis.unit(x)
    np.sin(mix.astype(np.float32), out=mix)
    return np.lexsort((np.add.reduceat(mix, design.starts[:-1]), design.visits))
