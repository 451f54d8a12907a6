"""The starting point: statsmodels' GEE, with one curve a term."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from samem.design.arrays import Design
from samem.families.cohort import Cohort
from samem.families.columns import Columns
from samem.mixture.structure import Parameters
from samem.support.messages import quietly

_SAFE_CORRELATION = 0.9  # stands in where the GEE's passes 1, and bounds the start's
_LEAST_CORRELATION, _USUAL_CORRELATION = 0.05, 0.3  # from zero, EM could not grow a variance
_DIVERGED = 1e12  # a fitted mean beyond this has run away
# GEE loops over subjects in Python, and a starting point needs no more than this.
_MOST_SUBJECTS = 400
_MOST_VISITS = 100
_LINKED_STEPS, _LINKED_TOLERANCE = 10, 1e-2  # a start needs no more, and separation never ends
_LINKED_REACH = 6.0  # about the median, on the scale of the link


@dataclass(frozen=True)
class InitialProblem:
    """The GEE's input, in the caller's units; it is enough to repeat the fit.

    ``exog`` holds the linear columns, then each term's basis, centred and less one function.
    ``working`` is "independence", "exchangeable" or "ar1"; ``fixed`` is its parameter, if given.
    ``family`` and ``link`` go by statsmodels' names.
    """

    endog: np.ndarray
    exog: np.ndarray
    groups: np.ndarray
    weights: np.ndarray | None
    working: str
    fixed: float | None
    family: str = "Gaussian"
    link: str = "identity"
    offset: np.ndarray | None = None


def initial_problem(
    cohort: Cohort, rng: np.random.Generator, has_constant: bool
) -> tuple[InitialProblem, Design, np.ndarray]:
    """Lay out the GEE; also return the design and the rows that it was drawn from."""
    columns = cohort.columns
    design = cohort.sample(rng, _MOST_SUBJECTS).design
    subject = design.subject_of_row
    visit = np.arange(len(subject)) - design.starts[subject]
    rows = np.flatnonzero(visit % -(-design.visits[subject] // _MOST_VISITS) == 0)

    linear = design.linear[rows]
    if has_constant:
        # The normal equations have no digits left for a covariate such as a time stamp.
        centre, spread = linear.mean(axis=0), linear.std(axis=0)
        linear = linear - np.where(
            (np.abs(centre) > 1e4 * spread) & (np.ptp(linear, 0) > 0), centre, 0
        )
    splines = [block.values(design, rows, block.shapes) for block in columns.blocks]
    working, fixed = columns.family.working(columns.n_effects > 0)
    weights = None if design.weights is None else design.weights[subject[rows]]
    endog, exog = design.endog[rows], np.column_stack([linear, *splines])
    # One GEE can hold several responses only once they are in like units.
    centre, unit = columns.scaling.at(design, rows)
    endog, exog = (endog - centre) / unit, columns.scaling.per_unit(exog, design, rows)
    problem = InitialProblem(
        endog,
        exog,
        subject[rows],
        None if weights is None else weights / weights.mean(),
        working,
        fixed,
    )
    if response := getattr(columns.family, "response", None):
        offset = design.extras["offset"][rows] if "offset" in design.extras else None
        problem = replace(problem, family=response.gee, link=response.link, offset=offset)
    return problem, design, rows


def fit_gee(problem: InitialProblem, response: str, names: list[str]) -> Any:
    """Return statsmodels' GEE results, or None if it gave no usable estimate.

    Its estimate of a high correlation can pass 1; the correlation is then held at 0.9.
    """
    import pandas as pd
    from statsmodels.genmod import cov_struct
    from statsmodels.genmod.generalized_estimating_equations import GEE

    structure = cov_struct.Independence()
    if problem.working == "exchangeable":
        structure = cov_struct.Exchangeable()
    elif problem.working == "ar1":
        structure = cov_struct.Autoregressive(grid=True)

    if problem.family != "Gaussian":
        return _fit_linked_gee(problem, structure, response, names)
    size = np.sqrt((problem.exog**2).mean(axis=0))
    size[size == 0] = 1.0
    start = np.linalg.lstsq(problem.exog / size, problem.endog, rcond=None)[0] / size
    spread = np.std(problem.endog - problem.exog @ start)
    # GEE's tolerance is absolute, so it is put in the data's units: a thousandth of the noise
    # in its estimating equations.
    tolerance = 1e-3 * spread * np.linalg.norm(size) * np.sqrt(len(problem.endog))
    with quietly(), np.errstate(all="ignore"):
        try:
            model = GEE(
                pd.Series(problem.endog, name=response),
                pd.DataFrame(problem.exog, columns=names),
                problem.groups,
                cov_struct=structure,
                weights=problem.weights,
                offset=problem.offset,
                update_dep=problem.fixed is None,
            )
            if problem.fixed is not None:
                structure.dep_params = problem.fixed
            results = model.fit(start_params=start, ctol=tolerance, maxiter=30)
        except (ValueError, ArithmeticError):
            results = None
    is_correlation = structure.dep_params is None or abs(structure.dep_params) < 1
    if results is not None and np.isfinite(results.params).all() and is_correlation:
        return results
    if problem.fixed is not None or problem.working == "independence":
        return None
    return fit_gee(replace(problem, fixed=_SAFE_CORRELATION), response, names)


def _fit_linked_gee(
    problem: InitialProblem, structure: Any, response: str, names: list[str]
) -> Any:
    import pandas as pd
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_estimating_equations import GEE, OrdinalGEE

    endog, exog = pd.Series(problem.endog, name=response), pd.DataFrame(problem.exog, columns=names)
    link = {"log": "Log", "logit": "Logit", "probit": "Probit", "cloglog": "CLogLog"}[problem.link]
    with quietly(), np.errstate(all="ignore"):
        try:
            if problem.family == "Ordinal":
                exog = exog.drop(columns="Intercept")
                model = OrdinalGEE(endog, exog, problem.groups, cov_struct=structure)
            else:
                family = getattr(families, problem.family)(getattr(families.links, link)())
                options = {"offset": problem.offset, "weights": problem.weights}
                model = GEE(
                    endog, exog, problem.groups, family=family, cov_struct=structure, **options
                )
            results = model.fit(maxiter=_LINKED_STEPS, ctol=_LINKED_TOLERANCE)
        except (ValueError, ArithmeticError, IndexError, Warning):
            results = None
    if (
        results is not None
        and np.abs(results.fittedvalues).max() < _DIVERGED
        and np.isfinite(results.params).all()
    ):
        return results
    if problem.working == "independence":
        return None
    return fit_gee(replace(problem, working="independence"), response, names)


def _linear_predictor(problem: InitialProblem, gee: Any) -> np.ndarray:
    """Return the GEE's, without any offset; an ordinal one has an intercept for each cut."""
    params = np.asarray(gee.params)
    if problem.family == "Ordinal":
        params = np.append(params[0], params[len(params) - problem.exog.shape[1] + 1 :])
    return problem.exog @ params


def starting_parameters(
    columns: Columns,
    design: Design,
    rows: np.ndarray,
    gee: Any,
    problem: InitialProblem | None = None,
) -> Parameters:
    """Express the GEE's fit on the standardised columns; least squares stands in if it failed."""
    n_linear = len(columns.linear_map)
    matrix = columns.matrix(design, rows)
    response = matrix[:, n_linear]
    members = map(columns.terms_of, range(len(columns.membership_maps)))
    shapes = [block_diag(*(columns.blocks[j].shapes for j in terms)) for terms in members]
    edges = np.cumsum(columns.widths)
    splines = [
        matrix[:, a:b] @ shape for a, b, shape in zip(edges, edges[1:], shapes, strict=False)
    ]
    exog = np.column_stack([matrix[:, :n_linear], *splines])

    fitted, correlation = response, _USUAL_CORRELATION
    if not columns.family.is_measured:
        fitted = -design.extras.get("offset", np.zeros(1)).mean() + np.zeros(len(rows))
    if gee is not None and problem is not None:
        fitted = (_linear_predictor(problem, gee) - columns.offset) / columns.unit
        if not columns.family.is_measured:  # separation leaves a start with no slope to follow
            fitted = np.clip(fitted, *(np.median(fitted) + np.array([-1, 1]) * _LINKED_REACH))
        correlation = float(gee.model.cov_struct.dep_params or 0.0)
    coefficients = np.linalg.lstsq(exog, fitted, rcond=None)[0]
    total = max(float(np.mean((response - exog @ coefficients) ** 2)), 1e-8)
    linear, *curves = np.split(
        coefficients, np.cumsum([n_linear, *(s.shape[1] for s in shapes)])[:-1]
    )

    correlation = float(np.clip(correlation, _LEAST_CORRELATION, _SAFE_CORRELATION))
    return Parameters(
        linear=linear,
        curves=tuple((shape @ c)[None] for shape, c in zip(shapes, curves, strict=True)),
        logits=tuple(np.zeros((1, 1 if m is None else len(m))) for m in columns.membership_maps),
        smoothing=tuple(np.ones((1, len(widths))) for widths in columns.block_widths),
        variance=columns.family.start(total, correlation, columns.n_effects),
    )
