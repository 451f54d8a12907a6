"""From a model to its fitted model: run the search, and label what it found."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from samem.design.blueprint import Blueprint
from samem.design.course import with_course
from samem.design.dataset import Dataset
from samem.estimation.paths import rising
from samem.estimation.preparing import with_enough_nodes
from samem.estimation.running import Run, run
from samem.estimation.settings import Settings
from samem.inference.estimate import finish
from samem.results.fitted import Cache, FittedModel, Known
from samem.results.names import Selected
from samem.results.records import Sharpness, Tally
from samem.results.remarks import remarks
from samem.selection.restating import Addition
from samem.selection.terms import select_terms
from samem.support.parallel import Tick


@dataclass(frozen=True)
class Request:
    """A model to fit, with its data. `FittedModel` describes the attributes.

    ``labels`` holds the caller's names for the subgroups of each partition that is ``known``.
    """

    blueprint: Blueprint
    dataset: Dataset
    settings: Settings
    known: Known
    labels: dict[int, pd.Index]
    selected: Selected = ()
    additions: tuple[Addition, ...] = ()

    @classmethod
    def of(cls, fitted: FittedModel) -> Request:
        """Return what a fit was asked for."""
        settings, known = fitted.settings, fitted.cohort.known
        labels = {j: fitted.labels[j] for j, given in enumerate(settings.fixed_labels) if given}
        return cls(fitted.blueprint, fitted.data, settings, known, labels, fitted.selected)

    def with_selected_terms(self, tick: Tick) -> Request:
        """Return the model in which each smooth term is absent, linear, smooth or subgrouped."""
        plain = replace(self.blueprint, event=None)
        chosen = select_terms(plain, self.dataset, self.settings, self.known, tick)
        return Request(
            replace(chosen.blueprint, event=self.blueprint.event),
            chosen.dataset,
            chosen.settings,
            tuple(self.known[p] for p in chosen.partitions),
            {k: self.labels[p] for k, p in enumerate(chosen.partitions) if p in self.labels},
            chosen.table,
        )


def fit_as_written(request: Request, n_jobs: int | None, tick: Tick) -> FittedModel:
    """Fit a model by any criterion but the strict one."""
    request = replace(request, dataset=with_course(request.blueprint, request.dataset))
    design = request.dataset.design
    found = run(request.blueprint, design, request.settings, request.known, n_jobs, tick)
    return labelled(request, found)


def labelled(request: Request, found: Run) -> FittedModel:
    """Order and name the subgroups that a search found, and make the notes on it."""
    cohort, search = with_enough_nodes(found.cohort, found.search)
    estimate, subjects = finish(cohort, search.fit, request.blueprint.constant)
    numbers = (pd.Index(np.arange(m) + 1) for m in estimate.fit.sizes)
    fitted = FittedModel(
        blueprint=request.blueprint,
        settings=request.settings,
        estimate=estimate,
        search=rising(replace(search, fit=estimate.fit)),
        labels=tuple(request.labels.get(j, default) for j, default in enumerate(numbers)),
        tally=Tally.of(request.dataset),
        sharpness=tuple(
            Sharpness.of(posterior, assigned, cohort.design.weights)
            for posterior, assigned in zip(subjects.posteriors, subjects.assigned, strict=True)
        ),
        dataset=request.dataset,
        known=cohort.known,
        initial=found.initial,
        selected=request.selected,
        additions=request.additions,
        cache=Cache(cohort, subjects, found.gee),
    )
    fitted.remarks = remarks(fitted)
    return fitted
