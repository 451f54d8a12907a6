"""Fit one model as it was written: the initial GEE, a start from it, and the search."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.design.course import without_associations
from samem.estimation.initial import initial_problem, starting_parameters
from samem.estimation.joining import join_search
from samem.estimation.preparing import plan_of, prepare
from samem.estimation.sampling import find_subgroups
from samem.estimation.search import SearchResult
from samem.estimation.settings import Settings
from samem.families.cohort import Cohort
from samem.families.gee import InitialProblem, fit_gee
from samem.families.table import with_event
from samem.mixture.structure import FIRST_TAIL
from samem.support.parallel import Tick, silent

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_estimating_equations import GEEResults


class Run(NamedTuple):
    """A search, with its cohort and the GEE that it started from; that is None if it failed."""

    cohort: Cohort
    search: SearchResult
    initial: InitialProblem | None
    gee: GEEResults | None


def run(
    blueprint: Blueprint,
    design: Design,
    settings: Settings,
    known: tuple[np.ndarray | None, ...],
    n_jobs: int | None = 1,
    tick: Tick = silent,
) -> Run:
    """Search for the subgroups; ``known`` holds each partition's fixed labels, or None."""
    cohort, structure = prepare(blueprint, design, settings, known)
    rng = np.random.default_rng(settings.seed)
    problem, drawn, rows = initial_problem(cohort, rng, blueprint.constant is not None)
    gee = initial_gee(blueprint, problem)
    start = starting_parameters(cohort.columns, drawn, rows, gee, problem)
    if structure.heavy_tails:
        start = start.with_variance(tail=FIRST_TAIL)
    plan = plan_of(settings, cohort, structure, rng, tick, n_jobs)
    if not (cohort.columns.hazard.associations and max(map(max, plan.allowed), default=1) > 1):
        return Run(cohort, find_subgroups(cohort, structure, start, plan), problem, gee)
    plain = with_event(without_associations(blueprint), cohort)
    found = join_search(cohort, plain, find_subgroups(plain, structure, start, plan), plan)
    return Run(cohort, found, problem, gee)


def initial_gee(blueprint: Blueprint, problem: InitialProblem) -> GEEResults | None:
    """Fit the initial GEE with named parameters."""
    splines = [
        f"{t.name}.{k + 1}"
        for t in blueprint.smooths
        for k in range(t.expansion.width - t.expansion.has_level)
    ]
    return fit_gee(problem, blueprint.response, [*blueprint.linear_names, *splines])
