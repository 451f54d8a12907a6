"""What a fit keeps of its data and of its labels, once the data are gone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samem.design.dataset import Dataset
from samem.design.events import CAUSE, EXIT
from samem.inference.clusters import effective_clusters, reference_df


@dataclass(frozen=True)
class Tally:
    """Counts of the data used and lost; ``visits`` is the least, median and most per subject.

    ``n_independent`` is the effective number of clusters, and ``error_df`` the degrees of freedom
    of the t that goes with them. Without clusters both are infinite.
    """

    n_rows: int
    n_subjects: int
    visits: tuple[float, float, float]
    rows_dropped: int
    subjects_dropped: int
    rows_excluded: int
    missing_by_column: dict[str, int]
    n_events: tuple[int, ...] = ()
    last_exit: float = 0.0
    n_clusters: int = 0
    n_independent: float = np.inf
    error_df: float = np.inf

    @classmethod
    def of(cls, dataset: Dataset) -> Tally:
        """Count a dataset."""
        design = dataset.design
        visits = np.bincount(design.subject_of_row[dataset.once_each])
        least, median, most = np.quantile(visits, [0, 0.5, 1]).tolist()
        events = np.zeros((0, 3)) if design.events is None else design.events
        clusters = design.clusters
        return cls(
            len(design.endog),
            design.n_subjects,
            (least, median, most),
            len(dataset.dropped),
            len(dataset.dropped_subjects),
            dataset.n_excluded,
            dict(dataset.missing_by_column),
            tuple(np.bincount(events[:, CAUSE].astype(int))[1:].tolist()),
            float(events[:, EXIT].max(initial=0.0)),
            0 if clusters is None else int(clusters.max()) + 1,
            np.inf if clusters is None else effective_clusters(clusters, design.weights),
            np.inf if clusters is None else reference_df(design, clusters),
        )


@dataclass(frozen=True)
class Sharpness:
    """By subgroup of one term: its share of the subjects, and its members' mean posterior."""

    shares: np.ndarray
    mean_posterior: np.ndarray

    @classmethod
    def of(
        cls, posterior: np.ndarray, assigned: np.ndarray, weights: np.ndarray | None
    ) -> Sharpness:
        """Summarise one term's posteriors."""
        size, informed = posterior.shape[1], assigned >= 0
        posterior, assigned = posterior[informed], assigned[informed]
        weights = None if weights is None else weights[informed]
        certainty = posterior[np.arange(len(assigned)), assigned]
        counts = np.bincount(assigned, minlength=size)
        mean = np.bincount(assigned, certainty, size) / np.where(counts > 0, counts, np.nan)
        return cls(np.average(posterior, axis=0, weights=weights), mean)
