"""From a formula and a frame to a blueprint and a dataset."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from samem.design import checks
from samem.design.arrays import Design
from samem.design.baselines import Baselines, time_variables_of
from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.design.learning import Learned
from samem.design.membership import formulas_by_partition
from samem.design.overlap import drop_spanned
from samem.design.random import add_curves, code_effects
from samem.design.response import ResponseSpec, learn_response
from samem.exceptions import FormulaError, OptionError
from samem.formula.coding import Coding, choose_coding
from samem.formula.expressions import Expression, resolve
from samem.formula.habits import advising
from samem.formula.parser import (
    Formula,
    parse,
    second_group,
    smooth_call,
)
from samem.formula.smooths import read_options
from samem.formula.variables import learn_all
from samem.frames.codes import check_codes
from samem.frames.duplicates import check_duplicates
from samem.frames.selection import SelectedRows, select_rows
from samem.frames.table import Table
from samem.support.messages import Notes, count, suggest


def build(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    time: Any = None,
    cov_struct: str = "independence",
    membership: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    env: Any = None,
    nugget: bool = False,
    spec: ResponseSpec | None = None,
    companions: dict[str, Any] | None = None,
    add_intercept: bool = False,
    event: Any = None,
    hazard: str = "spline",
    cluster: Any = None,
) -> tuple[Blueprint, Dataset]:
    """Read a formula and a frame, and check that they make a model.

    The arguments are those of ``samem.from_formula``, except that ``cov_struct`` is always a
    string, ``env`` comes from :func:`capture_environment`, and ``add_intercept`` asks for an
    uncorrelated random intercept if the random effects do not already span a constant.
    ``spec`` says how to read a response that is not Gaussian, and ``companions`` holds the offset,
    the exposure or the limits that are columns.
    """
    _check_options(cov_struct, time, missing)
    with advising(formula):
        parts = parse(formula)
        if spec is None or spec.kind != "binary":
            parts.require_one_response()
        options = [read_options(smooth, env) for smooth in parts.smooths]
        curve_calls = tuple(smooth_call(code) for bar in parts.random for code in bar.curves)
        curve_options = [read_options(call, env, random=True) for call in curve_calls]
    calls = (*parts.smooths, *curve_calls)
    covariates = [code for call in calls for code in call.quantities]
    membership_formulas = formulas_by_partition(membership, parts.smooths, options)
    termlists = [parts.linear, *(bar.terms for bar in parts.random)]
    termlists += [call.terms for call in calls]
    codes = [code for terms in termlists for term in terms for code in term]

    table = Table(data)
    baselines = Baselines.read(membership, event, hazard, cluster, table, env)
    with advising(formula):
        every_code = dict.fromkeys([*parts.responses, *codes, *covariates])
        resolved = {code: resolve(code, table, env) for code in every_code}
    roles = dict(zip(["failures"], parts.responses[1:], strict=False))
    for role, column in (companions or {}).items():
        expression = Expression.of_column(table.name_of(column, role))
        roles[role], resolved[expression.code] = expression.code, (expression, {})
    group = subject_columns(parts, groups, table, env)
    time = None if time is None else table.name_of(time, "time")
    weights = None if weights is None else table.name_of(weights, "weights")
    used = [*group, *(name for e, _ in resolved.values() for name in e.columns)]
    used += [*baselines.columns, time, weights]
    columns = tuple(name for name in dict.fromkeys(used) if name is not None)

    notes = Notes()
    _check_bars(parts, time, notes)
    baselines.check_layout(table, group, subset, notes)
    selection = select_rows(
        table,
        columns,
        notes,
        group=group,
        time=time,
        weights=weights,
        subset=subset,
        missing=missing,
    )
    checks.check_rows(selection, ":".join(group))
    _check_ties(selection, cov_struct, time, nugget)
    rows, size = selection.rows, len(selection.rows)
    check_duplicates(table, rows, selection.starts, resolved[parts.response][0].columns)
    # Numbers are checked first, since a code may be why log() fails; text only once it is read.
    measured = [name for name in columns if name not in (*group, baselines.cluster)]
    text = [name for name in measured if rows.columns[name].text]
    check_codes(rows, (name for name in measured if name not in text), selection.starts)

    quantities, numbers, _ = learn_all(
        [*covariates, *roles.values()], resolved, rows, quantity=True
    )
    spec = replace(spec or ResponseSpec(), codes=roles)
    spec, quantities[parts.response], numbers[parts.response] = learn_response(
        spec, parts.response, resolved, rows
    )
    endog, extras = spec.read(parts.response, numbers, rows)
    checks.check_response(endog, parts.response)
    spec.check(parts.response, endog, extras, notes)
    variables, values, contrasts = learn_all(codes, resolved, rows, quantity=False)
    linear = choose_coding(parts.linear, variables, contrasts)
    random, blocks, curve_block = code_effects(parts.random, variables, contrasts)
    for code in dict.fromkeys([*linear.codes, *random.codes]):
        if variables[code].scale.kind == "dates":
            notes.add(
                f"Outside s(), the dates in {code} count as days since 1970, so intercepts, fixed "
                "or random, refer to that day and a random slope may fit badly. Use the time "
                "since a start date instead."
            )
    learned = Learned(selection, quantities, numbers, variables, values, contrasts)
    split = learned.split_terms(parts)
    smooths = learned.terms(parts.smooths, options, split)
    curve_terms = learned.terms(curve_calls, curve_options, split)
    checks.check_size(
        len(linear.names),
        smooths,
        len(random.names) + sum(t.expansion.width - 1 for t in curve_terms),
    )
    checks.check_variances(smooths)

    effects, ranks = random.matrix(values, size), [option.rank for option in curve_options]
    curve_values = [term.values(numbers, values, size) for term in curve_terms]
    curves, blocks = add_curves(effects, blocks, curve_block, curve_terms, curve_values, ranks)
    effects, names = curves.beside(effects, curve_values), [*random.names, *curves.names]
    has_level = checks.check_random(effects, names, blocks, curves.ranks, selection.starts, notes)
    if add_intercept and not has_level:
        random = Coding(("Intercept", *random.names), {}, ((), *random.products))
        effects, blocks = random.matrix(values, size), np.append(0, blocks + 1)
    smooth = [term.values(numbers, values, size) for term in smooths]
    # Terms that are too many to fit together are checked once some have been selected.
    together = smooths if checks.can_fit(len(linear.names), smooths) else ()
    linear, exog = drop_spanned(linear, linear.matrix(values, size), together, smooth, notes)
    design = Design(
        endog=endog,
        extras=extras,
        linear=exog,
        smooth=tuple(x for x, _ in smooth),
        by=tuple(by for _, by in smooth),
        random=effects,
        time=selection.time,
        starts=selection.starts,
        weights=selection.weights,
        membership=(),
        rows=rows.positions,
    )
    constant = checks.check_mean(design, list(linear.names), together, parts.response)
    if spec.kind == "ordinal" and linear.names[:1] != ("Intercept",):
        raise FormulaError(
            "An ordinal model needs its intercept, which places the thresholds. Remove the '0 +' "
            "or '- 1'."
        )

    blueprint = Blueprint(
        formula=str(formula),
        response=parts.response,
        constant=constant,
        smooths=smooths,
        random_blocks=blocks,
        subject_columns=group,
        time=time,
        weights=weights,
        membership_formulas=(),
        columns=columns,
        supplied=table.supplied,
        notes=tuple(notes.texts),
        distinct_times=cov_struct == "car1" and not nugget,
        time_scale=selection.time_scale,
        variables=variables,
        quantities=quantities,
        linear=linear,
        random=random,
        curves=curves,
        spec=spec,
        membership=(),
    )
    time_variables = time_variables_of(blueprint, design) if event else {}
    blueprint, design = baselines.added(
        blueprint, design, membership_formulas, selection, time_variables
    )
    check_codes(rows, text, selection.starts)
    blueprint = replace(blueprint, notes=tuple(notes.texts))
    return blueprint, Dataset.of(selection, design, table.snapshot(without=columns))


def _check_bars(parts: Formula, time: str | None, notes: Notes) -> None:
    """Warn of a subject that is plainly a covariate, as in (id|time)."""
    linear = {code for term in parts.linear for code in term}
    along = {time, *(code for call in parts.smooths for code in call.quantities)}
    for bar in parts.random:
        subject = ":".join(bar.group)
        slopes = [code for term in bar.terms for code in term if code not in linear | along]
        is_id = any(re.fullmatch(r"(.*_)?id|subject|patient", code, re.I) for code in slopes)
        if subject in along or is_id or (slopes and subject in linear):
            example = f"(1 + {subject}|{slopes[0] if slopes else 'id'})"
            notes.add(
                f"Each value of {subject} was taken for a subject. If the random term is reversed, "
                f"put the subject column after the bar, as in {example}."
            )


def _check_options(cov_struct: str, time: Any, missing: Any) -> None:
    if not isinstance(missing, str) or missing not in ("drop", "raise"):
        hint = suggest(missing, ["drop", "raise"])
        raise OptionError(f"missing must be 'drop' or 'raise', not {missing!r}.{hint}")
    if cov_struct in ("ar1", "car1") and time is None:
        raise OptionError(
            f"cov_struct={cov_struct!r} needs to know the order of the visits. Name the column "
            "that gives it with time=."
        )


def subject_columns(parts: Formula, groups: Any, table: Table, env: Any) -> tuple[str, ...]:
    """Return the columns that name a subject, from the random terms or from ``groups``."""
    named = None if groups is None else table.names_of(groups, "groups")
    if not parts.random:
        if named is None:
            raise FormulaError(
                "The model does not say which column identifies subjects. Add a random term such "
                "as (1|id) to the formula, or pass groups='id'."
            )
        return named
    first, *others = (
        tuple(dict.fromkeys(_plain_column(code, table, env) for code in bar.group))
        for bar in parts.random
    )
    if any(set(other) != set(first) for other in others):
        raise second_group(" and ".join(dict.fromkeys(map(":".join, [first, *others]))))
    if named is not None and set(named) != set(first):
        raise FormulaError(
            f"groups is {':'.join(named)!r} but the random terms are by {':'.join(first)!r}; samem "
            "has one grouping factor, the subject. Leave groups out."
        )
    return first


def _plain_column(code: str, table: Table, env: Any) -> str:
    expression, _ = resolve(code, table, env)
    if not expression.is_column:
        raise FormulaError(
            f"The subject after the bar must be a column, not {expression.code}. Compute it as a "
            "column first."
        )
    return expression.columns[0]


def _check_ties(selection: SelectedRows, cov_struct: str, time: str, nugget: bool) -> None:
    if cov_struct == "car1" and not nugget:
        selection.refuse_ties(time)
    if cov_struct == "ar1" and selection.tied.any():
        selection.rows.notes.add(
            f"Column {time!r} is tied within subjects in {count(selection.tied.sum(), 'row')}. "
            "cov_struct='ar1' takes them as successive visits, ordered by their values. Give "
            "distinct times if the order is known.",
            selection.rows.describe(selection.tied),
        )
