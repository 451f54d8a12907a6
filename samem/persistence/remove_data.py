"""What a fit must have computed before it is saved, and what is left of it without its data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from samem.design.blueprint import Blueprint
from samem.exceptions import DataWarning
from samem.formula.variables import Variable
from samem.inference.estimate import CELLS
from samem.results.checks import checks
from samem.results.events import independence
from samem.results.fitted import Cache, FittedModel
from samem.results.outlines import outlines
from samem.results.recommended import recommended, verdicts
from samem.results.spread import main_axes, quartiles
from samem.results.trajectories import additive_terms, midpoints
from samem.support.messages import listing, quietly, warn

# A point of a surface's map is kept if so many members lie within so many cells of it.
_CROWD, _NEIGHBOURHOOD = 3, 5


def to_report(fitted: FittedModel) -> FittedModel | None:
    """Return the model to report, with all that its summary needs.

    It is None for a file of format 1, whose summary keeps to the verdicts that it was saved with.
    """
    # Its tests compared BICs and gave no p-value.
    is_old = any(np.isnan(v.pvalue) and not np.isnan(v.survivors) for v in verdicts(fitted))
    if is_old or fitted.found.pairs is None:
        return None
    strict = recommended(fitted)
    if strict.estimate is fitted.estimate:
        strict.found.uncertainty = strict.found.uncertainty or fitted.uncertainty
    main_axes(strict)
    _ = strict.uncertainty, independence(strict)
    return strict


def complete(fitted: FittedModel) -> None:
    """Compute all that needs the data and that a reader of the results will want."""
    _ = fitted.uncertainty, to_report(fitted), independence(fitted)
    for each in filter(None, (fitted, fitted.found.recommended)):
        _ = outlines(each), quartiles(each), each.dataset and checks(each)


def without_data(fitted: FittedModel) -> FittedModel:
    """Return a fit without its subjects, and warn of any estimate that is one subject's."""
    complete(fitted)
    fits = [fit for fit in (fitted, fitted.found.recommended) if fit and fit.dataset]
    if alone := list(dict.fromkeys(name for fit in fits for name in _of_one_subject(fit))):
        warn(
            f"The results keep estimates that describe a single subject: {listing(alone)}. Before "
            "sharing them, merge the rare levels or fit fewer subgroups.",
            DataWarning,
        )

    def bare(full: FittedModel) -> FittedModel:
        blueprint = _without_subjects(full.blueprint)
        if full.dataset is not None:
            _ = full.paths, [midpoints(full, term) for term in additive_terms(full)]
        found = replace(full.found)
        if found.recommended is not None:
            with quietly():  # its formula has the same variables, so it would warn again
                found.recommended = bare(found.recommended)
        if full.dataset and any(cover is not None for cover in full.estimate.covers):
            covers = tuple(_crowded(full, term) for term in range(len(full.names.terms)))
            full = replace(full, estimate=replace(full.estimate, covers=covers))
        return replace(
            full,
            blueprint=blueprint,
            dataset=None,
            known=None,
            initial=None,
            cache=Cache(),
            found=found,
        )

    return bare(fitted)


def _of_one_subject(fitted: FittedModel) -> list[str]:
    """Name the subgroups with one member, and the factors with a level that one subject has."""
    design, sizes = fitted.data.design, fitted.estimate.fit.counts
    names = [
        f"{name}[{label}]"
        for name, labels, counts in zip(fitted.names.partitions, fitted.labels, sizes, strict=True)
        for label in labels[counts == 1]
    ]
    for name, span in fitted.blueprint.linear_terms.items():
        columns = design.linear[:, span]
        # Looking at whole rows also finds the reference level, which has no column.
        if columns.size and np.isin(columns, (-1, 0, 1)).all():
            levels = pd.DataFrame(columns).assign(who=design.subject_of_row).drop_duplicates()
            members = levels.drop(columns="who").value_counts()
            names += [f"a level of {name}"] * bool(members.min() == 1)
    return names


def _crowded(fitted: FittedModel, term: int) -> np.ndarray | None:
    """Return a surface's map of each subgroup's data, less the parts where a subject lies alone."""
    cover, block = fitted.estimate.covers[term], fitted.estimate.columns.blocks[term]
    if cover is None or (across := block.expansion.across) is None:
        return None
    design, assigned = fitted.data.design, fitted.subjects.assigned[block.partition]
    x, by = design.term(term)
    x, z = (np.rint(u * (CELLS - 1)) for u in (block.basis.unit(x), across.unit(by[:, 0])))
    seen = pd.DataFrame({"x": x, "z": z, "who": design.subject_of_row}).drop_duplicates()
    grid, kept = np.indices((CELLS, CELLS))[..., None], cover.copy()
    for g in range(len(cover)):
        # A few members for each cell are enough to tell whether there is a crowd.
        some = seen[assigned[seen["who"]] == g].groupby(["x", "z"]).head(_CROWD)
        steps = abs(grid[0] - some["x"].to_numpy()) + abs(grid[1] - some["z"].to_numpy())
        owners = pd.get_dummies(some["who"]).to_numpy(dtype=float)
        kept[g] &= ((steps <= _NEIGHBOURHOOD) @ owners > 0).sum(axis=2) >= _CROWD
        kept[g] |= not kept[g].any()  # the whole surface says nothing of where they lie
    return kept


def _without_subjects(blueprint: Blueprint) -> Blueprint:
    """Forget the values that the formula sets against ids, and warn of what may still name any."""

    def strip(variable: Variable) -> Variable:
        expression = variable.expression
        # Of site:id, the site alone names nobody.
        if not set(blueprint.subject_columns) <= set(expression.columns):
            # The lists that a transform takes are knots, which the file holds in any case.
            lists = [name for name, value in expression.constants.items() if is_list_like(value)]
            if lists and not expression.transforms:
                warn(
                    f"The results keep your {listing(lists)}, which {expression.code} needs in "
                    "order to predict. If it identifies subjects, compute the term as a column.",
                    DataWarning,
                )
            return variable
        by_subject = variable.levels is not None and set(variable.levels) != {False, True}
        if by_subject or variable.categories or not expression.constants:
            warn(
                f"{expression.code} reads the subject's id, so its text or its levels may name "
                "subjects, and the results keep those. If so, compute the term as a column.",
                DataWarning,
            )
        return replace(variable, expression=expression.without_constants())

    return replace(
        blueprint,
        members=tuple(map(_without_subjects, blueprint.members)),
        variables={code: strip(variable) for code, variable in blueprint.variables.items()},
        quantities={code: strip(variable) for code, variable in blueprint.quantities.items()},
    )
