"""The starting point: statsmodels' GEE, with one curve a term."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from samem.design.arrays import Design
from samem.families.cohort import Cohort
from samem.families.columns import Columns
from samem.families.gee import SAFE_CORRELATION, InitialProblem, linear_predictor
from samem.mixture.structure import Parameters

_LEAST_CORRELATION, _USUAL_CORRELATION = 0.05, 0.3  # from zero, EM could not grow a variance
# GEE loops over subjects in Python, and a starting point needs no more than this.
_MOST_SUBJECTS = 400
_MOST_VISITS = 100
_LINKED_REACH = 6.0  # about the median, on the scale of the link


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
        columns.family.gee,
        columns.family.link,
        design.extras["offset"][rows] if "offset" in design.extras else None,
    )
    return problem, design, rows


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
        fitted = (linear_predictor(problem, gee) - columns.offset) / columns.unit
        if not columns.family.is_measured:  # separation leaves a start with no slope to follow
            fitted = np.clip(fitted, *(np.median(fitted) + np.array([-1, 1]) * _LINKED_REACH))
        correlation = float(gee.model.cov_struct.dep_params or 0.0)
    coefficients = np.linalg.lstsq(exog, fitted, rcond=None)[0]
    total = max(float(np.mean((response - exog @ coefficients) ** 2)), 1e-8)
    linear, *curves = np.split(
        coefficients, np.cumsum([n_linear, *(s.shape[1] for s in shapes)])[:-1]
    )

    correlation = float(np.clip(correlation, _LEAST_CORRELATION, SAFE_CORRELATION))
    return Parameters(
        linear=linear,
        curves=tuple((shape @ c)[None] for shape, c in zip(shapes, curves, strict=True)),
        logits=tuple(np.zeros((1, 1 if m is None else len(m))) for m in columns.membership_maps),
        smoothing=tuple(np.ones((1, len(widths))) for widths in columns.block_widths),
        variance=columns.family.start(total, correlation, columns.n_effects),
    )
