"""Checks that the data can support the model."""

from __future__ import annotations

import re

import numpy as np

from samem.design.arrays import Design
from samem.design.membership import per_subject
from samem.design.options import DesignOptions
from samem.design.random import RandomEffects
from samem.design.rank import MOST_NAMED, ColumnGroup, check_columns, collinear, first_dependence
from samem.design.terms import SmoothTerm
from samem.exceptions import DataError, FormulaError
from samem.formula.parser import Formula, codes_in
from samem.formula.variables import Variable
from samem.frames.panel import Panel
from samem.frames.subjects import varies_within
from samem.support import limits
from samem.support.messages import Notes, count


def check_bars(parts: Formula, time: str | None, notes: Notes) -> None:
    """Warn of a subject that is plainly a covariate, as in (id|time)."""
    linear = set(codes_in(parts.linear))
    along = {time, *(code for call in parts.smooths for code in call.quantities)}
    for bar in parts.random:
        subject = ":".join(bar.group)
        slopes = [code for code in codes_in(bar.terms) if code not in linear | along]
        is_id = any(re.fullmatch(r"(.*_)?id|subject|patient", code, re.I) for code in slopes)
        if subject in along or is_id or (slopes and subject in linear):
            example = f"(1 + {subject}|{slopes[0] if slopes else 'id'})"
            notes.add(
                f"Each value of {subject} was taken for a subject. If the random term is reversed, "
                f"put the subject column after the bar, as in {example}."
            )


def check_rows(panel: Panel, group: str) -> None:
    """Require several subjects, some of them with repeated visits."""
    n_rows, n_subjects = len(panel.rows), len(panel.ids)
    gaps = ", ".join(f"{n!r} in {count(k, 'row')}" for n, k in panel.missing_by_column.items())
    losses = f" Values are missing: {gaps}." if gaps else ""
    if panel.n_excluded:
        losses += f" subset left out {count(panel.n_excluded, 'row')}."
    if n_rows == 0:
        cause = losses or (" Every weight is zero." if len(panel.dropped) else "")
        raise DataError(
            f"The data have no rows to fit.{cause} samem needs a complete row for each visit."
        )
    if n_subjects < 2:
        raise DataError(
            f"The rows that are used all belong to one subject.{losses} Check that {group!r} is "
            "the subject column."
        )
    if n_subjects == n_rows:
        if gaps:
            name = max(panel.missing_by_column, key=panel.missing_by_column.__getitem__)
            carry = per_subject(name, panel.ids.names, "first")
            losses += f" If {name!r} is given once for a subject, carry it to every visit: {carry}."
        raise DataError(
            f"Every subject has only one row, but samem needs repeated visits.{losses} Check that "
            f"{group!r} is the subject column. If the data are wide, reshape them to one row a "
            "visit with pd.wide_to_long() or data.melt()."
        )


def check_ties(panel: Panel, time: str, options: DesignOptions) -> None:
    """Refuse or question a subject's visits at one time, where the errors are serial."""
    if options.distinct_times:
        panel.refuse_ties(time)
    if options.cov_struct == "ar1" and panel.tied.any():
        panel.rows.notes.add(
            f"Column {time!r} is tied within subjects in {count(panel.tied.sum(), 'row')}. "
            "cov_struct='ar1' takes them as successive visits, ordered by their values. Give "
            "distinct times if the order is known.",
            panel.rows.describe(panel.tied),
        )


def check_dates(variables: dict[str, Variable], notes: Notes) -> None:
    """Warn of dates among the variables of the linear and the random terms."""
    for code, variable in variables.items():
        if variable.scale.kind == "dates":
            notes.add(
                f"Outside s(), the dates in {code} count as days since 1970, so intercepts, fixed "
                "or random, refer to that day and a random slope may fit badly. Use the time "
                "since a start date instead."
            )


def check_response(endog: np.ndarray, name: str) -> None:
    """Refuse a constant response."""
    lowest, highest = endog.min(), endog.max()
    if highest - lowest <= 4 * np.spacing(max(abs(lowest), abs(highest))):
        raise DataError(
            f"The response {name} is constant in the rows that are used, so there is nothing to "
            "model. Check the column."
        )


def can_fit(n_linear: int, smooths: tuple[SmoothTerm, ...]) -> bool:
    """Say whether the terms are few enough to be fitted together."""
    n_columns = n_linear + sum(term.expansion.width for term in smooths)
    return len(smooths) <= limits.MAX_SMOOTHS and n_columns <= limits.MAX_COLUMNS


def check_size(n_linear: int, smooths: tuple[SmoothTerm, ...], n_random: int) -> None:
    """Refuse a model that is too large even to select from, before its matrices exist."""
    widths = sorted(term.expansion.width for term in smooths)
    n_columns = n_linear + sum(widths[-limits.MAX_SMOOTHS :])
    if n_columns > limits.MAX_COLUMNS:
        raise FormulaError(
            f"The model has {n_linear + sum(widths):,} linear columns and basis functions; the "
            f"limit is {limits.MAX_COLUMNS:,}. Lower df or remove terms."
        )
    if n_random > limits.MAX_RANDOM_EFFECTS:
        raise FormulaError(
            f"The model has {n_random} random effects; the limit is {limits.MAX_RANDOM_EFFECTS}. "
            "Remove random terms."
        )
    if n_columns == 0:
        raise FormulaError("The formula has no fixed terms. Keep at least the intercept.")


def check_mean(
    design: Design, names: list[str], smooths: tuple[SmoothTerm, ...], response: str
) -> np.ndarray | None:
    """Require a mean structure of full rank; return ``a`` with ``linear @ a == 1``, if any."""
    n_rows = len(design.endog)
    n_coefficients = len(names) + sum(t.expansion.width - t.expansion.has_level for t in smooths)
    if n_coefficients >= n_rows:
        raise DataError(
            f"The model has {n_coefficients} coefficients before any subgroups, but the data have "
            f"only {count(n_rows, 'usable row')}. Lower df or remove terms."
        )
    constant, linear = check_columns(design.linear, names, "the linear terms")
    if smooths and constant is None:
        raise FormulaError(
            "A model with smooth terms needs an intercept, because each curve is centred on zero. "
            "Remove the '0 +' or '- 1'."
        )
    blocks = [ColumnGroup.of_smooth(term, *design.term(j)) for j, term in enumerate(smooths)]
    blocks += [linear, ColumnGroup([response], lambda rows: design.endog[rows, None], [1e-12])]
    found = first_dependence(blocks, n_rows)
    if found is not None and found.position < sum(len(block.names) for block in blocks) - 1:
        raise collinear(found, "the terms")
    if found is not None:
        others = ", ".join(found.others[:MOST_NAMED])
        raise DataError(
            f"The response {response} is an exact function of {others}, so "
            "no variation is left to model. Remove that term."
        )
    return constant


def check_random(effects: RandomEffects, starts: np.ndarray, notes: Notes) -> bool:
    """Check that the random effects make sense, and tell whether they span a constant."""
    random, blocks, ranks = effects.matrix, effects.blocks, effects.curves.ranks
    names = [*effects.coding.names, *effects.curves.names]
    for name in names:
        if names.count(name) > 1:
            raise FormulaError(
                f"The random effect {name} appears twice. Every random term has an intercept "
                "unless it starts with '0 +', as in (1|id) + (0 + time|id)."
            )
    most_visits = int(np.diff(starts).max())
    constant, _ = check_columns(random, names, "the random effects")
    if len(names) - sum((blocks == b).sum() - rank for b, rank in ranks.items()) >= most_visits:
        notes.add(
            f"The model has {count(len(names), 'random effect')} but no subject has more than "
            f"{most_visits} visits, so their variances may not be separable from the errors'. "
            "Use fewer random effects."
        )
    for block in np.unique(blocks):
        members = np.flatnonzero(blocks == block)
        if len(members) > 1:
            fixed = [names[j] for j in members if not varies_within(random[:, j], starts).any()]
            if len(fixed) > 1:
                notes.add(
                    f"The random effects {', '.join(fixed)} are constant within every subject, so "
                    "no subject has a slope on them and their covariance may not be identified. "
                    "Keep baseline covariates in the linear part only."
                )
    return constant is not None


def check_variances(smooths: tuple[SmoothTerm, ...]) -> None:
    """Refuse separate variances on two partitions."""
    names = list(dict.fromkeys(t.owner for t in smooths if t.variances == "separate"))
    if len(names) > 1:
        raise FormulaError(
            f"{' and '.join(names)} have variances='separate', but a subject has one covariance, "
            "so only one partition can choose it. Use variances='scaled' on the others."
        )
