"""From a formula and a frame to a blueprint and a dataset, a stage at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samem.design import checks
from samem.design.arrays import Design
from samem.design.baselines import Baselines, time_variables_of
from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.design.learning import TermLearner
from samem.design.options import DesignOptions, Roles
from samem.design.overlap import drop_spanned
from samem.design.random import RandomEffects, code_effects
from samem.design.response import ResponseSpec, learn_response
from samem.design.terms import SmoothTerm
from samem.exceptions import FormulaError
from samem.formula.coding import Coding, choose_coding
from samem.formula.expressions import Expression, resolve
from samem.formula.habits import advising
from samem.formula.parser import Formula, codes_in, parse, smooth_call
from samem.formula.smooths import Smooth, read_smooth
from samem.formula.variables import Learned, Resolved, learn_all
from samem.frames.codes import check_codes
from samem.frames.duplicates import check_duplicates
from samem.frames.frame import Frame
from samem.frames.rows import Rows
from samem.support.messages import Notes


@dataclass(frozen=True)
class _Parsed:
    """A formula's parts, and its smooth terms and random curves with their options."""

    text: str
    parts: Formula
    smooths: list[Smooth]
    curves: list[Smooth]

    @property
    def covariates(self) -> list[str]:
        """The codes that curves run along."""
        return [code for call, _ in self.smooths + self.curves for code in call.quantities]

    @property
    def coded(self) -> list[str]:
        """The codes that become columns: linear, random or by-variables."""
        bars = (bar.terms for bar in self.parts.random)
        return codes_in(
            self.parts.linear, *bars, *(s.call.terms for s in self.smooths + self.curves)
        )


def build(formula: str, data: Any, options: DesignOptions) -> tuple[Blueprint, Dataset]:
    """Read a formula and a frame, and check that they make a model."""
    parsed, frame, notes = _parse(formula, options), Frame(data), Notes()
    response, baselines = parsed.parts.response, Baselines.read(frame, options)
    resolved, spec = _resolve(parsed, frame, options)
    roles = Roles.find(parsed.parts, frame, options)
    checks.check_bars(parsed.parts, roles.time, notes)
    baselines.check_layout(frame, roles.group, notes)

    used = [name for expression, _ in resolved.values() for name in expression.columns]
    panel = roles.select(frame, [*used, *baselines.columns], options, notes)
    rows, columns = panel.rows, tuple(panel.rows.columns)
    checks.check_rows(panel, ":".join(roles.group))
    checks.check_ties(panel, str(roles.time), options)
    check_duplicates(frame, rows, panel.starts, resolved[response][0].columns)
    # Numbers are checked first, since a code may be why log() fails; text only once it is read.
    measured = [name for name in columns if name not in (*roles.group, baselines.cluster)]
    text = [name for name in measured if rows.columns[name].text]
    check_codes(rows, (name for name in measured if name not in text), panel.starts)

    quantities = learn_all(
        [*parsed.covariates, *spec.codes.values()], resolved, rows, quantity=True
    )
    spec, endog, extras = _read_response(response, spec, resolved, quantities, rows)
    learner = TermLearner(
        panel, quantities, learn_all(parsed.coded, resolved, rows, quantity=False)
    )
    linear, smooths, effects = _learn_terms(parsed, learner, options.add_intercept)
    terms = [learner.values(term) for term in smooths]
    design = Design.of(panel, endog, extras, learner.matrix(linear), terms, effects.matrix)
    linear, design, constant = _identify_mean(linear, smooths, design, response, notes)
    if spec.kind == "ordinal" and linear.names[:1] != ("Intercept",):
        raise FormulaError(
            "An ordinal model needs its intercept, which places the thresholds. Remove the '0 +' "
            "or '- 1'."
        )

    blueprint = Blueprint(
        formula=str(formula),
        response=response,
        constant=constant,
        smooths=smooths,
        random_blocks=effects.blocks,
        subject_columns=roles.group,
        time=roles.time,
        weights=roles.weights,
        columns=columns,
        supplied=frame.supplied,
        distinct_times=options.distinct_times,
        time_scale=panel.time_scale,
        variables=learner.coded.variables,
        quantities=quantities.variables,
        linear=linear,
        random=effects.coding,
        curves=effects.curves,
        spec=spec,
    )
    times = time_variables_of(blueprint, design) if options.event else {}
    blueprint, design = baselines.added(blueprint, design, panel, times)
    check_codes(rows, text, panel.starts)
    blueprint = replace(blueprint, notes=tuple(notes.texts))
    return blueprint, Dataset.of(panel, design, frame.snapshot(without=columns))


def _parse(formula: str, options: DesignOptions) -> _Parsed:
    with advising(formula):
        parts = parse(formula)
        if options.spec is None or options.spec.kind != "binary":
            parts.require_one_response()
        smooths = [read_smooth(call, options.env) for call in parts.smooths]
        calls = [smooth_call(code) for bar in parts.random for code in bar.curves]
        curves = [read_smooth(call, options.env, random=True) for call in calls]
    return _Parsed(formula, parts, smooths, curves)


def _resolve(
    parsed: _Parsed, frame: Frame, options: DesignOptions
) -> tuple[Resolved, ResponseSpec]:
    """Settle each variable's names, and which variables go with the response."""
    with advising(parsed.text):
        codes = dict.fromkeys([*parsed.parts.responses, *parsed.coded, *parsed.covariates])
        resolved = {code: resolve(code, frame, options.env) for code in codes}
    roles = dict(zip(["failures"], parsed.parts.responses[1:], strict=False))
    for role, column in options.companions.items():
        expression = Expression.of_column(frame.name_of(column, role))
        roles[role], resolved[expression.code] = expression.code, (expression, {})
    return resolved, replace(options.spec or ResponseSpec(), codes=roles)


def _read_response(
    name: str, spec: ResponseSpec, resolved: Resolved, quantities: Learned, rows: Rows
) -> tuple[ResponseSpec, np.ndarray, dict[str, np.ndarray]]:
    """Add the response to ``quantities``; return how to read it, and the design's part of it."""
    spec, quantities.variables[name], quantities.values[name] = learn_response(
        spec, name, resolved, rows
    )
    endog, extras = spec.read(name, quantities.values, rows)
    checks.check_response(endog, name)
    spec.check(name, endog, extras, rows.notes)
    return spec, endog, extras


def _learn_terms(
    parsed: _Parsed, learner: TermLearner, add_intercept: bool
) -> tuple[Coding, tuple[SmoothTerm, ...], RandomEffects]:
    """Return the coding of the linear terms, the smooth terms, and the random effects."""
    panel, coded = learner.panel, learner.coded
    linear = choose_coding(parsed.parts.linear, coded)
    random, blocks, curve_block = code_effects(parsed.parts.random, coded)
    checks.check_dates(
        {c: coded.variables[c] for c in linear.codes + random.codes}, panel.rows.notes
    )
    split = learner.split_terms(parsed.parts)
    smooths, curves = learner.terms(parsed.smooths, split), learner.terms(parsed.curves, split)
    n_random = len(random.names) + sum(term.expansion.width - 1 for term in curves)
    checks.check_size(len(linear.names), smooths, n_random)
    checks.check_variances(smooths)

    effects = RandomEffects(random, blocks, learner.matrix(random))
    ranks = {options.rank for _, options in parsed.curves if options.rank}
    effects = effects.with_curves(curves, [*map(learner.values, curves)], curve_block, ranks)
    has_level = checks.check_random(effects, panel.starts, panel.rows.notes)
    return linear, smooths, effects.with_intercept() if add_intercept and not has_level else effects


def _identify_mean(
    linear: Coding, smooths: tuple[SmoothTerm, ...], design: Design, response: str, notes: Notes
) -> tuple[Coding, Design, np.ndarray | None]:
    """Drop the linear columns that curves span; return also the ``constant`` of those left."""
    # Terms that are too many to fit together are checked once some have been selected.
    together = smooths if checks.can_fit(len(linear.names), smooths) else ()
    linear, matrix = drop_spanned(linear, together, design, notes)
    design = replace(design, linear=matrix)
    return linear, design, checks.check_mean(design, list(linear.names), together, response)
