"""From a blueprint, a design and the settings, to what the engine works on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.design.knots import frequencies
from samem.estimation.em import Effort, evaluate
from samem.estimation.fit import Fit
from samem.estimation.plan import Plan
from samem.estimation.sampling import polish_whole
from samem.estimation.search import SearchResult
from samem.estimation.settings import Settings
from samem.families.base import Family
from samem.families.cohort import SAMPLE_SIZE, Cohort
from samem.families.columns import standardise
from samem.families.errors import ByResponse, error_model
from samem.families.scaling import ResponseScaling
from samem.families.table import FAMILIES, with_event, with_transform
from samem.families.transform import Transform
from samem.mixture.assignment import ASSIGNMENTS
from samem.mixture.structure import Structure
from samem.support.parallel import Tick

_PRECISION = 0.005  # in log-likelihood


def prepare(
    blueprint: Blueprint, design: Design, settings: Settings, known: tuple[np.ndarray | None, ...]
) -> tuple[Cohort, Structure]:
    """Return the cohort in standardised columns, and the structure with no subgroups yet."""
    terms = blueprint.smooths
    columns = standardise(
        design,
        [term.expansion for term in terms],
        blueprint.partition_of,
        blueprint.random_blocks,
        _family(blueprint, design, settings),
        blueprint.constant is not None,
        blueprint.curves.ranks,
        ResponseScaling.of(design, tuple(term.response for term in terms)),
    )
    cohort, forms, levelled = with_event(blueprint, Cohort(design, columns, known)), [], set()
    for partition, term in zip(blueprint.partition_of, terms, strict=True):
        # A subgroup has one level per response, which goes with the first term to have any.
        forms.append(
            "shape" if term.shape_only or (partition, term.response) in levelled else "free"
        )
        levelled |= {(partition, term.response)} if term.expansion.has_level else set()
    variances = zip(blueprint.partition_of, (term.variances for term in terms), strict=True)
    structure = Structure(
        sizes=(1,) * len(known),
        forms=tuple(forms),
        penalties=tuple(_penalty(term.penalty, cohort) for term in terms),
        heavy_tails=settings.tails == "t",
        assignment=ASSIGNMENTS[settings.method],
        variances={j: kind for j, kind in variances if kind != "shared"},
    )
    return cohort, structure


def _family(blueprint: Blueprint, design: Design, settings: Settings) -> Family:
    errors = error_model(settings.cov_struct, settings.fixed_correlation, settings.nugget, design)
    if blueprint.is_stacked:
        errors = ByResponse(count=len(blueprint.parts))
    spec = replace(blueprint.spec, limits=settings.limits or blueprint.spec.limits)
    family = FAMILIES[settings.family].of(spec, settings.link, errors)
    return with_transform(family, Transform.of(spec, design)) if settings.transform else family


def plan_of(
    settings: Settings,
    cohort: Cohort,
    structure: Structure,
    rng: np.random.Generator,
    tick: Tick,
    n_jobs: int | None = 1,
) -> Plan:
    """Return the search that the settings ask for."""
    criterion = "guarded" if settings.criterion in ("bic", "strict") else settings.criterion
    # A subgroup with a variance of its own needs more subjects than its curve has coefficients.
    least = {
        j: min(cohort.columns.widths[j + 1] + 1, cohort.n_subjects // (2 * settings.allowed[j][0]))
        for j in structure.variances
        if cohort.known[j] is None
    }
    plan = Plan(
        settings.allowed, rng, tick, criterion, settings.min_size, settings.n_starts, n_jobs
    )
    return replace(plan, least_sizes=least, is_full=settings.path == "full")


def _penalty(given: float | str | None, cohort: Cohort) -> float | str | None:
    """Scale a fixed penalty as weights that count repeats were, so that they act as repeats."""
    if given is None or isinstance(given, str) or cohort.design.weights is None:
        return given
    repeats = frequencies(cohort.design.weights)
    return given if (repeats % 1).any() else float(given * cohort.effective_size / repeats.sum())


def integration_error(cohort: Cohort, fit: Fit) -> float:
    """Return how far the log-likelihood still moved when the nodes ran out, or 0 if they did not.

    It is per `SAMPLE_SIZE` subjects in a larger cohort.
    """
    if (family := cohort.columns.family.before_finest(cohort.columns.n_effects)) is None:
        return 0.0
    coarser = evaluate(cohort.with_family(family), fit.structure, fit.parameters)
    return abs(coarser.llf - fit.llf) / max(1.0, cohort.n_subjects / SAMPLE_SIZE)


def with_enough_nodes(cohort: Cohort, selection: SearchResult) -> tuple[Cohort, SearchResult]:
    """Add quadrature nodes until they no longer change the likelihood, and converge with those."""
    rules, fit = (
        cohort.columns.family.refinements(cohort.columns.n_effects, cohort.visits),
        selection.fit,
    )
    if not rules:
        return cohort, selection
    precise = first = cohort.with_family(rules[0])
    enough = _PRECISION * max(1.0, cohort.n_subjects / SAMPLE_SIZE)
    for trial in map(cohort.with_family, rules[1:]):
        if abs(evaluate(trial, fit.structure, fit.parameters).llf - fit.llf) < enough:
            break
        precise = trial
        fit = (
            replace(evaluate(precise, fit.structure, fit.parameters), status=fit.status)
            if fit.status == "at min_size"
            else polish_whole(precise, fit, Effort())
        )
    if precise is first:
        return precise, selection

    def again(row: Fit) -> Fit:
        if row.status == "finished":  # its maximum moves with the nodes, as the chosen one's did
            return replace(polish_whole(precise, row, Effort()), status=row.status)
        return replace(evaluate(precise, row.structure, row.parameters), status=row.status)

    paths = tuple(
        {m: fit if m == size else again(row) for m, row in path.items()}
        for path, size in zip(selection.paths, fit.sizes, strict=True)
    )
    return precise, replace(selection, fit=fit, paths=paths)
