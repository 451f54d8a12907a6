"""One variable of a formula: learned from the fitted rows, and replayed on others."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from samem.exceptions import DataError, FormulaError, SAMEMError
from samem.formula.environment import Namespace
from samem.formula.expressions import Expression, FactorOptions
from samem.frames.columns import Column, clean
from samem.frames.rows import Rows
from samem.frames.scales import Scale
from samem.frames.state import State, decode, encode
from samem.frames.text import check_labels, check_value_labels, read_numbers
from samem.support import limits
from samem.support.messages import listing, quietly, suggest

#: By code: the expression, and the options of any ``C()`` around it.
Resolved = dict[str, tuple[Expression, FactorOptions]]


@dataclass(frozen=True, eq=False)
class Variable:
    """An expression and what it turned out to be.

    Attributes
    ----------
    numeric : the columns that held numbers, and so must again.
    levels : the labels of a categorical variable, whose values are (N,) positions in them.
    scale : the scale of a quantity, whose values are floats, (N,) or (N, width).
    rowwise : whether a row's value is the same whatever other rows come with it.
    categories : for each column whose order or codes the expression can see, its categories in
        the fit and whether they were ordered.
    """

    expression: Expression
    numeric: tuple[str, ...]
    levels: tuple[Hashable, ...] | None = None
    scale: Scale = Scale()
    width: int = 1
    rowwise: bool = True
    categories: dict[str, tuple[list[Hashable], bool]] = field(default_factory=dict)

    def evaluate(self, rows: Rows) -> np.ndarray:
        """Compute the variable on new rows, with the levels and transforms that were learned."""
        code = self.expression.code
        self.expression.require_functions()
        if len(rows) == 0:
            shape = (0,) if self.width == 1 else (0, self.width)
            return np.zeros(shape, dtype=float if self.levels is None else np.intp)
        if not self.rowwise:
            rows.notes.add(
                f"{code} depends on the other rows of its frame, so it may not mean here what it "
                "meant in the fit. Use center() or standardize(), which remember the fitted "
                "data, or compute it as a column."
            )
        columns = [self._column(name, rows) for name in self.expression.columns]
        result, _ = _compute(self.expression, columns, rows, learn=False)
        if self.levels is not None:
            return _recode(_as_labels(result), self.levels, code, rows)
        if result.values.shape[1:] != (() if self.width == 1 else (self.width,)):
            raise DataError(f"{code} gives another number of columns than it did in the fit.")
        return _quantity(result, code, rows, self.scale)[0]

    def _column(self, name: str, rows: Rows) -> Column:
        """Return a column of new rows with the type that it had in the fit."""
        if name in self.numeric:
            return rows.as_numbers(name, required=True)
        if name not in self.categories:
            return rows.columns[name]
        levels, ordered = self.categories[name]
        codes = _recode(_as_labels(rows.columns[name]), tuple(levels), f"Column {name!r}", rows)
        categories = pd.Index(levels, tupleize_cols=False)
        return Column(pd.Categorical.from_codes(codes, categories, ordered=ordered))

    def to_state(self) -> State:
        """Return builtins and plain arrays."""
        return {
            "expression": self.expression.to_state(),
            "numeric": list(self.numeric),
            "levels": encode(self.levels, strict=False),
            "scale": self.scale.to_state(),
            "width": self.width,
            "rowwise": self.rowwise,
            "categories": encode(self.categories, strict=False),
        }

    @classmethod
    def from_state(cls, state: State, env: Namespace) -> Variable:
        """Reverse :meth:`to_state`."""
        return cls(
            Expression.from_state(state["expression"], env),
            tuple(state["numeric"]),
            decode(state["levels"]),
            Scale(*state["scale"]),
            state["width"],
            state["rowwise"],
            decode(state["categories"]),
        )


def learn(
    expression: Expression, options: FactorOptions, rows: Rows, *, quantity: bool = False
) -> tuple[Variable, np.ndarray, object]:
    """Compute a variable for the first time; return it, its values and any contrast asked for.

    ``options`` are those of ``C()``. A ``quantity`` must be one column of numbers, dates or
    durations.
    """
    code = expression.code
    columns = [
        rows.columns[name] if name in expression.verbatim else rows.as_numbers(name, required=False)
        for name in expression.columns
    ]
    numeric = tuple(
        name
        for name, column in zip(expression.columns, columns, strict=True)
        if column.values.dtype.kind in "iuf"
    )
    categories = {}
    for i, name in enumerate(expression.columns):
        if not expression.is_column and _stays_categorical(expression, columns[i]):
            columns[i] = columns[i].as_declared()
            categories[name] = (columns[i].values.categories.tolist(), columns[i].values.ordered)
    result, boxed = _compute(expression, columns, rows, learn=True)
    declared = expression.labels or bool(boxed)
    rowwise = _is_rowwise(expression, columns, result)
    variable = Variable(expression, numeric, rowwise=rowwise, categories=categories)
    if quantity and (declared or result.values.ndim > 1):
        raise FormulaError(
            f"{code} must be a single numeric variable here, but it "
            f"{'is categorical' if declared else 'has several columns'}."
        )
    if result.text and not (declared or quantity or expression.is_column):
        numbers = read_numbers(result.values, code, rows.describe, rows.notes, required=False)
        result = result if numbers is None else Column(numbers)
    if quantity or not (declared or result.categorical or result.values.dtype == bool):
        values, scale = _quantity(result, code, rows, None)
        width = 1 if values.ndim == 1 else values.shape[1]
        return replace(variable, scale=scale, width=width), values, None

    options = {**boxed, **options}
    labels = _as_labels(result)
    levels = labels.categories.tolist()
    if not (declared or result.text) and result.categorical:
        check_value_labels(result.as_declared().values.categories.tolist(), code, rows.notes)
    if not declared and len(levels) > limits.MAX_TEXT_LEVELS:
        raise DataError(
            f"{code} holds {len(levels):,} different labels ({listing(levels, 3)}), each of "
            f"which would get a coefficient. Convert it to numbers, or write C({code}) if that is "
            "what you want."
        )
    check_labels(levels, code, "levels", rows.notes)
    if options.get("levels") is not None:
        levels = _levels_with_rows(options["levels"], levels, code, rows)
    elif result.values.dtype == bool:
        levels = [level for level in (False, True) if level in levels]
    elif result.declared is not None and result.declared[0] != levels[0]:
        rows.notes.record(
            f"The first category of {code} has no rows, so {listing(levels[:1])} is the first."
        )
    values = _recode(labels, tuple(levels), code, rows)
    return replace(variable, levels=tuple(levels)), values, options.get("contrast")


def _levels_with_rows(asked: Any, found: list[Hashable], code: str, rows: Rows) -> list[Hashable]:
    """Keep those of ``C(levels=)`` that occur, and warn of the rest: the contrasts change."""
    if not pd.api.types.is_list_like(asked):
        raise FormulaError(f"levels must be a list in {code}.")
    wanted, seen = list(dict.fromkeys(asked)), set(found)
    levels = [level for level in wanted if level in seen]
    if len(levels) == len(found) < len(wanted):
        empty = listing(level for level in wanted if level not in seen)
        first = "" if wanted[0] in seen else f", and {listing(levels[:1])} is now the first"
        rows.notes.add(
            f"{code} has no rows at {empty}, so its contrasts are among the other levels{first}. "
            "List only the levels that occur."
        )
    return levels


def _stays_categorical(expression: Expression, column: Column) -> bool:
    """Tell whether the code gets a Categorical, which refuses most operations, or plain labels."""
    return column.categorical and (column.values.ordered or ".cat." in expression.source)


def _inputs(expression: Expression, columns: list[Column]) -> list[pd.Series]:
    inputs = []
    for name, column in zip(expression.columns, columns, strict=True):
        values = column.values
        if column.categorical and not _stays_categorical(expression, column):
            values = np.asarray(values)
        elif values.dtype.kind in "iu" and "**" in expression.source and not expression.labels:
            values = values.astype(float)  # powers of integers overflow silently
        # The caller's function may write to its argument.
        inputs.append(pd.Series(values, name=name, copy=bool(expression.functions)))
    return inputs


def _compute(
    expression: Expression, columns: list[Column], rows: Rows, *, learn: bool
) -> tuple[Column, FactorOptions]:
    """Run the code and clean its result. Also return the options of a ``C()`` inside it."""
    if expression.is_column:
        return columns[0], {}
    code = expression.code
    for name, column in zip(expression.columns, columns, strict=True):
        if column.values.dtype.kind == "f":
            rows.measure(column.values, f"Column {name!r}", None)
    try:
        result, options = _unbox(expression.run(_inputs(expression, columns), learn=learn))
    except SAMEMError:
        raise
    except Exception as error:
        text = [n for n, c in zip(expression.columns, columns, strict=True) if c.categorical]
        hint = f"Note that {listing(text)} holds labels, not numbers." if text else ""
        raise (FormulaError if learn else DataError)(
            f"Cannot evaluate {code}: {type(error).__name__}: {str(error).rstrip('.')}. "
            + (hint or "Check that it works on whole columns of these data.")
        ) from error
    if result.ndim not in (1, 2) or len(result) != len(rows) or result.size == 0:
        raise FormulaError(
            f"{code} must give one value for each of the {len(rows):,} rows, but its result has "
            f"shape {result.shape}."
        )
    if result.ndim == 2:
        if result.dtype.kind not in "biuf":
            raise FormulaError(f"{code} gives several columns, so they must be numeric.")
        column = Column(result.astype(float, copy=False))
        undefined = ~np.isfinite(column.values).all(axis=1)
    else:
        column = clean(pd.Series(result, copy=False), code)
        undefined = np.zeros(len(rows), dtype=bool) if column.missing is None else column.missing
        if column.values.dtype.kind == "f":
            undefined = ~np.isfinite(column.values)
    if undefined.any():
        cause = "Correct the values"
        if "log" in expression.source:
            cause = "The log of zero or of a negative number is not defined. Add a constant"
        raise DataError(
            f"{code} is infinite or undefined in {rows.describe(undefined)}. {cause}, or set "
            f"{listing(expression.columns)} to NaN there to leave those rows out."
        )
    return column, options


def _unbox(result: Any) -> tuple[Any, FactorOptions]:
    options = {}
    if hasattr(result, "contrast") and hasattr(result, "levels"):  # what patsy's C() returns
        result, options = result.data, {"contrast": result.contrast, "levels": result.levels}
    if isinstance(result, pd.Series) and result.index.dtype.kind == "i":
        # A function that sorts or groups returns the rows in another order, but still labelled.
        result = result if result.index.is_monotonic_increasing else result.sort_index()
    if not isinstance(result, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        result = np.asarray(result)
    return result[:, 0] if result.shape[1:] == (1,) else result, options


def _is_rowwise(expression: Expression, columns: list[Column], result: Column) -> bool:
    """Recompute a few rows on their own, which exposes code such as ``x - x.mean()``."""
    if expression.is_column:
        return True
    size = len(result.values)
    key = columns[0].sort_key()
    for few in ([key.argmin()], [key.argmax()], [size - 1, size // 3, 0]):
        inputs = _inputs(expression, [replace(c, values=c.values[few]) for c in columns])
        try:
            with quietly():
                again = np.asarray(_unbox(expression.run(inputs))[0])
            before = np.asarray(result.values[few])
            if before.dtype.kind == "f":
                same = np.allclose(again.astype(float), before, 1e-9, 1e-12 * abs(before).max())
            else:
                same = bool((again == before).all())
        except Exception:
            same = False
        if not same:
            return False
    return True


def _quantity(
    result: Column, code: str, rows: Rows, scale: Scale | None
) -> tuple[np.ndarray, Scale]:
    if result.values.ndim == 2:
        return result.values, Scale()
    return rows.measure(result.values, code, scale)


def _as_labels(column: Column) -> pd.Categorical:
    if column.values.ndim > 1:
        raise FormulaError("C() takes one column of labels, but it was given several.")
    return column.take(None).values if column.categorical else pd.Categorical(column.values)


def _recode(
    labels: pd.Categorical, levels: tuple[Hashable, ...], code: str, rows: Rows
) -> np.ndarray:
    position = {level: i for i, level in enumerate(levels)}
    found = labels.categories.tolist()
    codes = np.array([position.get(label, -1) for label in found], dtype=np.int32)[labels.codes]
    if unseen := [label for label in found if label not in position]:
        hint = suggest(unseen[0], levels) if isinstance(unseen[0], str) else ""
        raise DataError(
            f"{code} has the unknown level {listing(unseen)} in {rows.describe(codes < 0)}. The "
            f"model knows {listing(levels, 10) or 'none'}.{hint} Recode or drop those rows."
        )
    return codes


class Learned(NamedTuple):
    """Some variables, their values in the fitted rows and the contrasts asked for, by code."""

    variables: dict[str, Variable]
    values: dict[str, np.ndarray]
    contrasts: dict[str, object]


def learn_all(codes: Iterable[str], resolved: Resolved, rows: Rows, *, quantity: bool) -> Learned:
    """Learn some variables."""
    variables, values, contrasts = {}, {}, {}
    for code in dict.fromkeys(codes):
        expression, options = resolved[code]
        learned = learn(replace(expression, memory={}), options, rows, quantity=quantity)
        variables[code], values[code], contrasts[code] = learned
    return Learned(variables, values, contrasts)


def evaluate_all(variables: Mapping[str, Variable], rows: Rows) -> dict[str, np.ndarray]:
    """Compute some variables on new rows."""
    return {code: variable.evaluate(rows) for code, variable in variables.items()}
