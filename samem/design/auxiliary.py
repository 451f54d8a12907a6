"""Variables outside the model, for comparing subgroups."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from samem.design.blueprint import Blueprint
from samem.design.dataset import Dataset
from samem.design.events import learn_event
from samem.design.layout import check_follow_up
from samem.exceptions import DataError, FormulaError
from samem.formula.environment import Namespace, capture_environment
from samem.formula.events import parse_event
from samem.formula.expressions import Expression, resolve
from samem.formula.habits import advising
from samem.formula.variables import learn
from samem.frames.codes import check_codes
from samem.frames.frame import Frame
from samem.frames.panel import select_rows
from samem.frames.subjects import ids_at, match_ids
from samem.support import limits
from samem.support.messages import Notes, listing, suggest


class _FittedRows(Frame):
    """The rows that a fit used: the model's columns, and the others while they are at hand."""

    def __init__(self, dataset: Dataset) -> None:
        super().__init__(dataset.frame.iloc[dataset.once_each].reset_index(drop=True))
        self.rows = dataset.design.rows[dataset.once_each]
        self.index = dataset.index[self.rows]
        self.others = Frame(
            pd.DataFrame(index=dataset.index) if dataset.source is None else dataset.source
        )
        self.names += [name for name in self.others.names if name not in self.names]
        self.saved = dataset.source is None

    def series(self, name: str) -> pd.Series:
        if name in self.data.columns:
            return self.data[name]
        return self.others.series(name).iloc[self.rows]

    def absent(self, name: str) -> str:
        if self.saved:
            return (
                f"A saved model keeps only the columns that it used, and {name!r} is not one of "
                "them. Pass the frame that holds it as data=."
            )
        message = f"The data have no column {name!r}.{suggest(name, self.names)}"
        return f"{message} If it is in another frame or was added later, pass that frame as data=."


def evaluate_variables(
    variables: list[str], blueprint: Blueprint, dataset: Dataset, data: Any, env: Namespace | int
) -> tuple[np.ndarray, dict[str, pd.Series | Outcomes]]:
    """Evaluate formula expressions on ``data``, or if it is None on the rows that were fitted.

    Returns
    -------
    subjects : ndarray
        The position of each row's subject in ``dataset.ids``, or -1 if it was not in the fit.
    values : dict of Series
        For each variable, floats or categories in row order under a RangeIndex, with NaN where a
        column that it reads is missing. A ``Surv()`` call gives `Outcomes`.
    """
    if data is None:
        frame: Frame = _FittedRows(dataset)
        subjects = dataset.design.subject_of_row[dataset.once_each]
    else:
        frame = Frame(data)
        ids = ids_at(frame, blueprint.subject_columns, np.arange(len(frame)))
        subjects = match_ids(dataset.ids, ids)
        if not (subjects >= 0).any():
            raise DataError(
                f"No id in column {blueprint.group!r} of the data ({listing(ids[:4], 3)}) belongs "
                f"to a fitted subject ({listing(dataset.ids[:4], 3)}). Use the same ids as the fit."
            )
    names, notes = _namespace(blueprint, env), Notes()
    return subjects, {
        code: read_outcomes(code, blueprint, frame, names)
        if code.lstrip().startswith("Surv(")
        else _evaluate(code, frame, names, notes)
        for code in variables
    }


class Outcomes(NamedTuple):
    """Some subjects' entry, exit and cause, (n, 3), which counts from 1 among ``causes``."""

    ids: pd.Index
    events: np.ndarray
    causes: tuple[Hashable, ...]
    weights: np.ndarray | None


def read_outcomes(
    code: str, blueprint: Blueprint, frame: Frame, env: Namespace | int, weights: str | None = None
) -> Outcomes:
    """Evaluate a ``Surv()`` call for each subject that has it."""
    names, group, notes = _namespace(blueprint, env), blueprint.subject_columns, Notes()
    with advising(code):
        formula = parse_event(code)
        resolved = {code: resolve(code, frame, names) for code in formula.codes}
    if formula.calls or any(formula.terms):
        raise FormulaError(f"{code} has covariates, which are not used here. Give Surv() alone.")
    exit, status = (resolved[code][0] for code in (formula.exit, formula.status))
    check_follow_up(
        frame, exit, status, select_rows(frame, group, Notes(quiet=True), group=group), notes
    )
    used = [*group, *(name for expression, _ in resolved.values() for name in expression.columns)]
    columns = tuple(dict.fromkeys([*used, *filter(None, [weights])]))
    panel = select_rows(frame, columns, notes, group=group, weights=weights)
    if not len(panel.ids):
        raise DataError(f"{code} is missing in every row.")
    spec, _, events = learn_event(formula, "spline", resolved, panel, {})
    return Outcomes(panel.ids, events, spec.causes, panel.weights)


def _namespace(blueprint: Blueprint, env: Namespace | int) -> patsy.EvalEnvironment:
    """Return the caller's names, and behind them those that the formula remembers."""
    remembered = {}
    for variable in (*blueprint.variables.values(), *blueprint.quantities.values()):
        names = variable.expression.constants | variable.expression.functions
        remembered.update({name: value for name, value in names.items() if value is not None})
    return capture_environment(env, 0).with_outer_namespace(remembered)


def _evaluate(code: str, frame: Frame, env: Namespace, notes: Notes) -> pd.Series:
    if len(code) > limits.MAX_FORMULA_LENGTH:
        raise FormulaError(f"A variable is longer than {limits.MAX_FORMULA_LENGTH:,} characters.")
    column = frame.find(code)
    with advising(code):
        expression, options = (
            (Expression.of_column(column), {}) if column else resolve(code, frame, env)
        )
    rows = select_rows(frame, expression.columns, notes, group=()).rows
    if len(rows) == 0:
        raise DataError(f"{code} is missing in every row. Leave it out.")
    variable, values, _ = learn(expression, options, rows)
    check_codes(rows, expression.columns, np.arange(len(rows) + 1))
    if variable.width > 1:
        raise FormulaError(f"{code} has several columns. Compare one variable at a time.")
    result = np.full(len(frame), np.nan if variable.levels is None else -1)
    result[rows.positions] = values
    if variable.levels is None:
        return pd.Series(result, name=code)
    levels = pd.Index(variable.levels, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(result, levels), name=code)
