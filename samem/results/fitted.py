"""Everything that one call of ``fit`` produced, with the costly parts computed on first use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.estimation.fit import Fit
from samem.estimation.initial import InitialProblem, fit_gee
from samem.estimation.sampling import with_far_rows
from samem.estimation.search import SearchResult
from samem.estimation.settings import Settings
from samem.exceptions import ConvergenceWarning, DataError, OptionError
from samem.families.cohort import Cohort
from samem.families.effects import Power
from samem.families.gaussian.errors import errors_of
from samem.families.glmm.responses import Response
from samem.frames.subjects import match_ids
from samem.inference.covariance import Sensitivity, Uncertainty, sensitivity, uncertainty
from samem.inference.estimate import Estimate, Subjects, classify, with_ranges
from samem.results.records import Sharpness, Tally
from samem.selection.restating import Addition
from samem.support.messages import warn
from samem.support.parallel import one_blas_thread

INDEFINITE = (
    "The information matrix is not positive definite, so the fit is not at a maximum and its "
    "standard errors cannot be trusted. Fit fewer subgroups or simpler random effects."
)


@dataclass(eq=False)
class FittedModel:
    """A fit, its search and, unless they were removed, its data.

    Attributes
    ----------
    labels : each partition's names for its subgroups.
    notes : remarks on the fit, for the summary.
    known : each partition's fixed labels by subject, or None.
    initial : the input of the initial GEE.
    selected : after ``select=True``, each candidate term with its form and the BIC that it gains.
    additions : what a recommended model adds to the one that was written.
    computed : the cached parts, by name.
    """

    blueprint: Blueprint
    settings: Settings
    estimate: Estimate
    selection: SearchResult
    labels: tuple[pd.Index, ...]
    tally: Tally
    sharpness: tuple[Sharpness, ...]
    notes: tuple[str, ...]
    dataset: Dataset | None
    known: tuple[np.ndarray | None, ...] | None
    initial: InitialProblem | None
    selected: tuple[tuple[str, str, float], ...] = ()
    additions: tuple[Addition, ...] = ()
    progress: bool | None = None
    computed: dict[str, Any] = field(default_factory=dict)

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

    def _once(self, name: str, compute: Any) -> Any:
        if name not in self.computed:
            with one_blas_thread():
                self.computed[name] = compute()
        return self.computed[name]

    @property
    def cohort(self) -> Cohort:
        """The fitted subjects."""
        columns = self.estimate.columns
        return self._once("cohort", lambda: Cohort(self.data.design, columns, self.known))

    @property
    def subjects(self) -> Subjects:
        """The fitted subjects' posteriors and random effects."""
        return self._once("subjects", lambda: classify(self.cohort, self.estimate.fit))

    @property
    def paths(self) -> tuple[dict[int, Fit], ...]:
        """Each partition's candidates. Their ranges and any far rows are found on first use."""
        if self.selection.examined or self.dataset is None:
            return self.selection.examined or self.selection.paths
        with one_blas_thread():
            if self.selection.pending:
                self.selection = with_far_rows(self.cohort, self.selection, self.settings.min_size)
            paths = tuple(
                {
                    m: row if row.ranges or m == size else with_ranges(self.cohort, row)
                    for m, row in path.items()
                }
                for path, size in zip(self.selection.paths, self.estimate.fit.sizes, strict=True)
            )
        self.selection = replace(self.selection, paths=paths)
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
        is_new = "uncertainty" not in self.computed
        found = self._once("uncertainty", lambda: uncertainty(self.held_cohort, self.estimate))
        if is_new and not found.is_definite:
            warn(INDEFINITE, ConvergenceWarning)
        return found

    def sensitivity(self, partition: int) -> Sensitivity:
        """Return how a partition's posteriors depend on the fitted mixture."""
        return self._once(
            f"sensitivity {partition}",
            lambda: sensitivity(self.held_cohort, self.estimate, partition),
        )

    @property
    def error_df(self) -> float:
        """The degrees of freedom of the t that tests and intervals use; infinite is the normal."""
        return self.tally.n_independent - 1

    @property
    def cov_params(self) -> np.ndarray:
        """The covariance of the reported coefficients."""
        return self.uncertainty.params

    @property
    def initial_fit(self) -> Any:
        """The GEE results, fitted again after loading; None if it failed or has no data."""
        problem = self.initial
        return problem and self._once("initial_fit", lambda: initial_gee(self.blueprint, problem))

    @property
    def response(self) -> Response | None:
        """The kind of response, unless it is Gaussian."""
        return getattr(self.estimate.columns.family, "response", None)

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that the response can take."""
        return self.settings.limits or (
            self.response.support if self.response else (-np.inf, np.inf)
        )

    @property
    def shown(self) -> slice:
        """The coefficients that the caller sees: an ordinal intercept is part of the thresholds."""
        return slice(int(self.settings.family == "ordinal"), None)

    @property
    def linear_names(self) -> tuple[str, ...]:
        """The names of the linear coefficients that the caller sees."""
        return self.blueprint.linear_names[self.shown]

    @property
    def term_names(self) -> list[str]:
        """The names of the smooth terms."""
        return [term.name for term in self.blueprint.smooths]

    @property
    def partition_names(self) -> list[str]:
        """The names of the partitions; one that a single term follows has that term's name."""
        return self.blueprint.partition_names

    def response_of(self, term: int) -> str:
        """Return the response that a term belongs to."""
        return self.blueprint.parts[self.blueprint.smooths[term].response or 0].response

    @property
    def response_names(self) -> list[str]:
        """The responses, of which there is usually one."""
        return [part.response for part in self.blueprint.parts]

    def labels_given(self, ids: pd.Index) -> tuple[np.ndarray | None, ...] | None:
        """Return the labels that the caller fixed for any of these subjects, and -1 for others."""
        if self.known is None or all(labels is None for labels in self.known):
            return None
        where = match_ids(self.data.ids, ids)
        return tuple(None if given is None else np.append(given, -1)[where] for given in self.known)

    def linked(self, term: int) -> str:
        """Return the response on the scale on which the terms add up."""
        link = self.settings.link
        return (
            self.response_of(term) if link == "identity" else f"{link} of {self.response_of(term)}"
        )

    def labels_of(self, term: int) -> pd.Index:
        """Return the names of the subgroups that a term follows."""
        return self.labels[self.blueprint.partition_of[term]]

    @property
    def param_names(self) -> list[str]:
        """The linear coefficients' names, then ``term[subgroup].basis function``."""
        return [
            *self.blueprint.linear_names,
            *(
                f"{term.name}[{label}].{column}"
                for j, term in enumerate(self.blueprint.smooths)
                for label in self.labels_of(j)
                for column in term.column_names
            ),
        ]

    @property
    def effect_names(self) -> list[str]:
        """The random effects' names."""
        added = (effect.name for effect in self.estimate.columns.added if isinstance(effect, Power))
        return [*self.blueprint.random_names, *added]

    @property
    def llf(self) -> float:
        """The log-likelihood of the response in its own units."""
        return self.estimate.fit.llf + self.estimate.log_jacobian

    def criterion(self, name: str) -> float:
        """Return "aic", "bic" or "icl" for the response in its own units."""
        return self.estimate.fit.score(name) - 2 * self.estimate.log_jacobian

    @property
    def converged(self) -> bool:
        """Whether both the search and the chosen fit came to rest."""
        return self.estimate.fit.status == "converged" and self.selection.settled

    @property
    def dep_params(self) -> float | None:
        """The errors' correlation as given, as estimated, or as the random intercept implies."""
        settings, estimate = self.settings, self.estimate
        if settings.fixed_correlation is not None:
            return settings.fixed_correlation
        if settings.cov_struct != "exchangeable" or errors_of(estimate.columns).is_serial:
            return estimate.correlation
        names = self.effect_names
        position = names.index("Intercept") if "Intercept" in names else 0
        if self.response is not None:
            return None
        between = estimate.cov_re[position, position]
        return float(between / (between + estimate.scale))

    def _require_selected(self, name: str) -> None:
        for term, form, _ in self.selected:
            if form in ("absent", "linear") and term in (name, f"s({name})"):
                raise OptionError(
                    f"{term} is {form} in the selected model, so it has no curves. See "
                    "res.selection."
                )

    def term(self, name: str | None) -> int:
        """Find a term by name, or without one the only term that has subgroups."""
        if name is not None:
            self._require_selected(name)
            return self.blueprint.term_index(_text(name))
        sizes = [self.estimate.fit.sizes[j] for j in self.blueprint.partition_of]
        return _only_divided(self.term_names, sizes)

    def partition(self, name: str | None) -> int:
        """Find a partition by its own name or a term's, or else the only one with subgroups."""
        if name is not None:
            self._require_selected(name)
            return self.blueprint.partition_index(_text(name))
        return _only_divided(self.partition_names, self.estimate.fit.sizes)


def _text(name: object) -> str:
    if not isinstance(name, str):
        raise OptionError(
            f"A term is named by text, such as 's(time)', not by a {type(name).__name__}. "
            "Pass a frame as data=."
        )
    return name


def _only_divided(names: list[str], sizes: Sequence[int]) -> int:
    if not sizes:
        raise OptionError("The model has no smooth term. Add one, such as s(time).")
    possible = [j for j, size in enumerate(sizes) if size > 1] or list(range(len(sizes)))
    if len(possible) > 1:
        listed = ", ".join(repr(names[j]) for j in possible)
        raise OptionError(f"Name the term with term=: it could be any of {listed}.")
    return possible[0]


def initial_gee(blueprint: Blueprint, problem: InitialProblem) -> Any:
    """Fit the initial GEE with named parameters."""
    splines = [
        f"{t.name}.{k + 1}"
        for t in blueprint.smooths
        for k in range(t.expansion.width - t.expansion.has_level)
    ]
    return fit_gee(problem, blueprint.response, [*blueprint.linear_names, *splines])
