"""What a fit keeps of its options, of its data and of its labels, once the data are gone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from samem.design.dataset import Dataset
from samem.design.events import CAUSE, EXIT
from samem.inference.clusters import effective_clusters


@dataclass(frozen=True)
class Settings:
    """The options of a fit, with the defaults filled in.

    ``allowed`` holds each term's permitted numbers of subgroups, ``fixed_labels`` says which
    partitions the caller gave, and ``versions`` those of the libraries that did the fit.
    ``limits`` holds those of a censored response that are numbers, and infinity for the others.
    """

    cov_struct: str
    fixed_correlation: float | None
    method: str
    criterion: str
    allowed: tuple[tuple[int, ...], ...]
    fixed_labels: tuple[bool, ...]
    max_subgroups: int
    min_size: int
    n_starts: int | None
    seed: int
    versions: dict[str, str]
    nugget: bool = False
    tails: str = "normal"
    family: str = "gaussian"
    link: str = "identity"
    limits: tuple[float, float] | None = None
    path: str = "auto"

    @property
    def of_model(self) -> tuple[str, float | None, dict[str, Any]]:
        """The settings that belong to the model, as its constructor takes them."""
        options = {
            name: getattr(self, name) for name in ("nugget", "tails", "family", "link", "limits")
        }
        return self.cov_struct, self.fixed_correlation, options


class Addition(NamedTuple):
    """One thing that the recommended model adds to the model as it was written.

    ``kind`` is a random "level", "slope", "curve" or "effect"; "serial", "nugget" or "tails" of the
    errors; "variances" by subgroup; or a family's name. ``on`` is the covariate or the partition,
    and ``response`` one of several.
    """

    kind: str
    on: str = ""
    response: str = ""


@dataclass(frozen=True)
class Tally:
    """Counts of the data used and lost; ``visits`` is the least, median and most per subject.

    ``n_independent`` is the effective number of clusters, or infinite if there are none.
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

    @classmethod
    def of(cls, dataset: Dataset) -> Tally:
        """Count a dataset."""
        design = dataset.design
        visits = design.visits
        if "response" in design.extras:
            visits = np.bincount(design.subject_of_row[dataset.once_each])
        least, median, most = np.quantile(visits, [0, 0.5, 1]).tolist()
        events = np.zeros((0, 3)) if design.events is None else design.events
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
            0 if design.clusters is None else int(design.clusters.max()) + 1,
            np.inf
            if design.clusters is None
            else effective_clusters(design.clusters, design.weights),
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
