"""Everything that one call of ``fit`` produced, with the costly parts computed on first use."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.estimation.fit import Fit
from samem.estimation.running import initial_gee
from samem.estimation.sampling import with_far_rows
from samem.estimation.search import SearchResult
from samem.estimation.settings import Settings
from samem.evidence.verdicts import Verdict
from samem.evidence.weighing import Pair
from samem.exceptions import ConvergenceWarning, DataError
from samem.families.base import Family
from samem.families.cohort import Cohort
from samem.families.gee import InitialProblem
from samem.frames.subjects import match_ids
from samem.inference.checking import Checks
from samem.inference.covariance import Sensitivity, Uncertainty, sensitivity, uncertainty
from samem.inference.estimate import Estimate, Subjects, classify, with_ranges
from samem.results.names import Names, Selected
from samem.results.notes import worded
from samem.results.records import Sharpness, Tally
from samem.selection.restating import Addition
from samem.support.messages import Note, warn
from samem.support.parallel import Tick, one_blas_thread, progress_bar

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_estimating_equations import GEEResults

INDEFINITE = (
    "The information matrix is not positive definite, so the fit is not at a maximum and its "
    "standard errors cannot be trusted. Fit fewer subgroups or simpler random effects."
)


#: Each partition's fixed labels by subject, or None.
Known = tuple[np.ndarray | None, ...]
#: One response's values, or several responses' with a column for each.
Labelled: TypeAlias = pd.Series | pd.DataFrame


@dataclass
class Cache:
    """What has been computed about the fitted subjects. It goes when their data do."""

    cohort: Cohort | None = None
    subjects: Subjects | None = None
    initial_fit: GEEResults | None = None
    fitted_values: Labelled | None = None
    sensitivities: dict[int, Sensitivity] = field(default_factory=dict)


@dataclass
class Findings:
    """What has been computed from the data and describes no subject. It is saved without them.

    Attributes
    ----------
    verdicts, pairs : by partition.
    axes : by term, the share and the shape of each axis along which subjects' curves vary.
    midpoints : by additive term, its averages in the middle of each subgroup's follow-up.
    outlines : by term, a few round values of its covariate, and each subgroup's averages there.
    quartiles : one term, what varies between subjects along it, and its quartiles there.
    independence : the statistic, df and p-value of the event's test of conditional independence.
    checks : statistics of the data, beside what the fit expects of them.
    """

    uncertainty: Uncertainty | None = None
    recommended: FittedModel | None = None
    verdicts: tuple[Verdict, ...] | None = None
    pairs: tuple[list[Pair], ...] | None = None
    axes: list[list[tuple[float, str]]] | None = None
    midpoints: dict[int, np.ndarray] = field(default_factory=dict)
    outlines: dict[int, tuple[np.ndarray, np.ndarray | None]] = field(default_factory=dict)
    quartiles: tuple[int, str, np.ndarray] | None = None
    independence: tuple[float, int, float] | None = None
    checks: Checks | None = None


@dataclass(eq=False)
class FittedModel:
    """A fit, its search and, unless they were removed, its data.

    Attributes
    ----------
    labels : each partition's names for its subgroups.
    remarks : what a reader should be told about the fit; `notes` puts them in words.
    known : each partition's fixed labels by subject, or None.
    initial : the input of the initial GEE.
    selected : after ``select=True``, each candidate term with its form and the BIC that it gains.
    additions : what a recommended model adds to the one that was written.
    progress, n_jobs : as the fit was given them, for the work that is left until first use.
    cache, found : the costly parts, each filled in on first use.
    """

    blueprint: Blueprint
    settings: Settings
    estimate: Estimate
    search: SearchResult
    labels: tuple[pd.Index, ...]
    tally: Tally
    sharpness: tuple[Sharpness, ...]
    dataset: Dataset | None
    known: Known | None
    initial: InitialProblem | None
    remarks: tuple[Note, ...] = ()
    selected: Selected = ()
    additions: tuple[Addition, ...] = ()
    progress: bool | None = None
    n_jobs: int | None = 1
    cache: Cache = field(default_factory=Cache)
    found: Findings = field(default_factory=Findings)

    @property
    def names(self) -> Names:
        """The names of its terms, subgroups and parameters."""
        return Names(
            self.blueprint, self.estimate, self.labels, self.selected, self.settings.variable_labels
        )

    @property
    def notes(self) -> list[str]:
        """The remarks, in words."""
        return list(dict.fromkeys(worded(self.remarks, self.names)))

    @property
    def data(self) -> Dataset:
        """The data, for whatever cannot do without them."""
        if self.dataset is None:
            raise DataError(
                "This needs the fitted subjects, but the results were saved with "
                "remove_data=True. Use results saved with their data, or pass new data to "
                "classify(), posterior() or predict(history=...)."
            )
        return self.dataset

    @contextmanager
    def working(self, stage: str, unit: str = "") -> Iterator[Tick]:
        """Do work that was left until first use, with a progress bar if it is slow."""
        with one_blas_thread(), progress_bar(self.progress, unit, None, stage, waits=True) as tick:
            yield tick

    @property
    def cohort(self) -> Cohort:
        """The fitted subjects."""
        if self.cache.cohort is None:
            with one_blas_thread():
                self.cache.cohort = Cohort(self.data.design, self.estimate.columns, self.known)
        return self.cache.cohort

    @property
    def subjects(self) -> Subjects:
        """The fitted subjects' posteriors and random effects."""
        if self.cache.subjects is None:
            with one_blas_thread():
                self.cache.subjects = classify(self.cohort, self.estimate.fit)
        return self.cache.subjects

    @property
    def paths(self) -> tuple[dict[int, Fit], ...]:
        """Each partition's candidates. Their ranges and any far rows are found on first use."""
        if self.search.examined or self.dataset is None:
            return self.search.examined or self.search.paths
        with self.working("BIC paths"):
            if self.search.pending:
                self.search = with_far_rows(self.cohort, self.search, self.settings.min_size)
            paths = tuple(
                {
                    m: row if row.ranges or m == size else with_ranges(self.cohort, row)
                    for m, row in path.items()
                }
                for path, size in zip(self.search.paths, self.estimate.fit.sizes, strict=True)
            )
        self.search = replace(self.search, paths=paths)
        return paths

    @property
    def held_cohort(self) -> Cohort:
        """The subjects, with the backfit's labels held fixed, as its standard errors take them."""
        cohort = self.cohort
        if self.estimate.fit.structure.assignment.by_distance:
            return Cohort(cohort.design, cohort.columns, self.subjects.assigned, cohort.subjects)
        return cohort

    @property
    def uncertainty(self) -> Uncertainty:
        """The standard errors; it warns, once, if they cannot be trusted."""
        if self.found.uncertainty is None:
            with self.working("standard errors"):
                self.found.uncertainty = uncertainty(self.held_cohort, self.estimate)
            if not self.found.uncertainty.is_definite:
                warn(INDEFINITE, ConvergenceWarning)
        return self.found.uncertainty

    def sensitivity(self, partition: int) -> Sensitivity:
        """Return how a partition's posteriors depend on the fitted mixture."""
        known = self.cache.sensitivities
        if partition not in known:
            with self.working("standard errors"):
                known[partition] = sensitivity(self.held_cohort, self.estimate, partition)
        return known[partition]

    @property
    def error_df(self) -> float:
        """The degrees of freedom of the t that tests and intervals use; infinite is the normal."""
        return self.tally.error_df

    @property
    def cov_params(self) -> np.ndarray:
        """The covariance of the reported coefficients."""
        return self.uncertainty.params

    @property
    def initial_fit(self) -> GEEResults | None:
        """The GEE results, fitted again after loading; None if it failed or has no data."""
        if self.cache.initial_fit is None and self.initial is not None:
            with one_blas_thread():
                self.cache.initial_fit = initial_gee(self.blueprint, self.initial)
        return self.cache.initial_fit

    @property
    def family(self) -> Family:
        """The distribution of the response."""
        return self.estimate.columns.family

    @property
    def shown(self) -> slice:
        """The coefficients that the caller sees: an ordinal intercept is part of the thresholds."""
        return slice(int(bool(self.family.categories)), None)

    @property
    def linear_names(self) -> tuple[str, ...]:
        """The names of the linear coefficients that the caller sees."""
        return self.blueprint.linear_names[self.shown]

    def labels_given(self, ids: pd.Index) -> Known | None:
        """Return the labels that the caller fixed for any of these subjects, and -1 for others."""
        if self.known is None or all(labels is None for labels in self.known):
            return None
        where = match_ids(self.data.ids, ids)
        return tuple(None if given is None else np.append(given, -1)[where] for given in self.known)

    def linked(self, term: int) -> str:
        """Return the response on the scale on which the terms add up."""
        link, response = self.settings.link, self.names.label(self.names.response_of(term))
        if self.family.transform:
            return f"transformed {response}"
        return response if link == "identity" else f"{link} of {response}"

    @property
    def llf(self) -> float:
        """The log-likelihood of the response in its own units."""
        return float(self.estimate.fit.llf + self.estimate.log_jacobian)

    def criterion(self, name: str) -> float:
        """Return "aic", "bic" or "icl" for the response in its own units."""
        return float(self.estimate.fit.score(name) - 2 * self.estimate.log_jacobian)

    @property
    def converged(self) -> bool:
        """Whether both the search and the chosen fit came to rest."""
        return self.estimate.fit.status == "converged" and self.search.settled

    @property
    def dep_params(self) -> float | None:
        """The errors' correlation as given, as estimated, or as the random intercept implies."""
        settings, estimate = self.settings, self.estimate
        if settings.fixed_correlation is not None:
            return settings.fixed_correlation
        if settings.cov_struct != "exchangeable" or estimate.columns.family.errors.is_serial:
            return estimate.correlation
        names = self.names.effects
        position = names.index("Intercept") if "Intercept" in names else 0
        if not self.family.has_scale:
            return None
        between = estimate.cov_re[position, position]
        return float(between / (between + estimate.scale))
