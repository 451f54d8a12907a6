"""Brings a column of any dtype to one of five: float, integer, boolean, time or category."""

from __future__ import annotations

from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from samem.exceptions import DataError

#: Numbers and booleans are in numpy arrays; dates, durations and categories in pandas' own.
Array: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray

_NUMBERS = {
    "integer": np.int64,
    "boolean": np.bool_,
    "floating": np.float64,
    "mixed-integer-float": np.float64,
    "decimal": np.float64,
    "empty": np.float64,
}


@dataclass(frozen=True)
class Column:
    """A cleaned column.

    Attributes
    ----------
    values : a numpy array, a pandas array of dates or durations, or a Categorical. Integers and
        booleans hold an arbitrary value where they are missing.
    missing : mask of the missing rows, or None if there are none.
    text : whether the categories were made from text, rather than declared by the caller.
    declared : the categories before any unused ones were forgotten, if there were such.
    """

    values: Any
    missing: np.ndarray | None = None
    text: bool = False
    declared: pd.Index | None = None

    @property
    def categorical(self) -> bool:
        """Whether the values are labels."""
        return isinstance(self.values, pd.Categorical)

    def take(self, positions: np.ndarray | None) -> Column:
        """Copy complete rows, by default all, and forget the levels that they do not use."""
        values = self.values.copy() if positions is None else self.values[positions]
        if not self.categorical:
            return Column(values)
        used, declared = _used(values), self.declared
        if declared is None and used is not values and not self.text:
            declared = values.categories
        return Column(used, None, self.text, declared)

    def as_declared(self) -> Column:
        """Bring back the unused categories, on which codes and comparisons depend."""
        if self.declared is None:
            return self
        return replace(self, values=self.values.set_categories(self.declared), declared=None)

    def sort_key(self) -> np.ndarray:
        """Numbers that order the rows by value, whatever order the categories were declared in."""
        if not self.categorical:
            return getattr(self.values, "asi8", self.values)
        if self.text:
            return self.values.codes
        return np.argsort(label_order(self.values.categories))[self.values.codes]


def clean(series: pd.Series, name: str) -> Column:
    """Clean a column without copying it where its dtype is already plain."""
    series = _from_dictionary(series)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        labels = series.array
        blank = labels.categories[_blank(labels.categories)]
        labels = labels.remove_categories(blank) if len(blank) else labels
        return Column(labels, _any(labels.codes < 0))
    if dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers. Use their real part or their modulus.")
    if dtype.kind == "f":
        if not isinstance(dtype, np.dtype):
            series = pd.Series(series.to_numpy(float, na_value=np.nan), copy=False)
        values = series.to_numpy(float)
        return Column(values, _any(np.isnan(values)))
    if dtype.kind in "iub":
        # Narrow integers would overflow in a formula's arithmetic.
        wide: type = bool if dtype.kind == "b" else np.int64
        if dtype.kind == "u" and (series > np.iinfo(np.int64).max).any():
            wide = np.uint64
        if isinstance(dtype, np.dtype):
            return Column(series.to_numpy().astype(wide, copy=False))
        return Column(series.to_numpy(wide, na_value=wide(0)), _any(np.asarray(series.isna())))
    if dtype.kind in "mM" and isinstance(dtype, np.dtype | pd.DatetimeTZDtype):
        return Column(series.array, _any(np.asarray(series.isna())))
    return _clean_objects(series, name)


def _from_dictionary(series: pd.Series) -> pd.Series:
    """Turn an Arrow dictionary into the Categorical that Arrow itself gives, in the same order."""
    if not hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):
        return series
    try:
        return series.array.__arrow_array__().to_pandas()
    except (ValueError, TypeError, NotImplementedError):  # such as a null among its values
        return series.astype(object)


def _clean_objects(series: pd.Series, name: str) -> Column:
    """Decide what objects are from the distinct ones, which are usually few."""
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name} holds lists or other containers. Give each row one value, for example with "
            "data.explode()."
        ) from None
    distinct = np.asarray(found.astype(object), dtype=object)
    if (blank := _blank(distinct)).any():
        codes = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes]
        distinct = distinct[~blank]
    missing = _any(codes < 0)
    if (values := _typed(distinct, name)) is not None:
        return Column(values[codes] if len(values) else np.full(len(codes), np.nan), missing)
    order = label_order(distinct)
    codes = np.append(np.argsort(order), -1)[codes]
    categories = pd.Index(distinct[order], dtype=object, tupleize_cols=False)
    return Column(pd.Categorical.from_codes(codes, categories), missing, text=True)


def _typed(distinct: np.ndarray, name: str) -> Array | None:
    """Return the objects as numbers, dates or durations, or None if they are labels."""
    kind = infer_dtype(distinct)
    if kind.startswith("mixed") and all(isinstance(v, Real | Decimal) for v in distinct):
        kind = "floating"
    try:
        if kind in _NUMBERS:
            return distinct.astype(_NUMBERS[kind])
        if kind == "period":
            return pd.PeriodIndex(distinct).to_timestamp().array
        if kind in ("timedelta", "timedelta64"):
            return pd.to_timedelta(distinct).array
        if kind in ("date", "datetime", "datetime64"):
            zones = {getattr(value, "tzinfo", None) for value in distinct}
            return pd.to_datetime(distinct, utc=len(zones) > 1 and None not in zones).array
    except OverflowError:
        return None
    except (ValueError, TypeError) as error:
        raise DataError(
            f"Cannot read the dates in {name} ({error}). Convert them with pd.to_datetime()."
        ) from None
    return None


def label_order(labels: np.ndarray | pd.Index) -> np.ndarray:
    """Positions that sort labels of any mixture of types: numbers first, then the rest as text."""
    values = labels.tolist()
    try:
        order = sorted(range(len(values)), key=values.__getitem__)
    except TypeError:
        keys = [(0, v, "") if isinstance(v, Real) else (1, str(v), repr(v)) for v in values]
        order = sorted(range(len(values)), key=keys.__getitem__)
    return np.array(order, dtype=np.intp)


def _used(labels: pd.Categorical) -> pd.Categorical:
    used = np.zeros(len(labels.categories), dtype=bool)
    used[labels.codes] = True
    if used.all():
        return labels
    codes = (np.cumsum(used) - 1)[labels.codes]
    return pd.Categorical.from_codes(codes, labels.categories[used], ordered=labels.ordered)


def _blank(labels: np.ndarray | pd.Index) -> np.ndarray:
    return np.array(
        [isinstance(v, str | bytes) and not v.strip() for v in labels.tolist()], dtype=bool
    )


def _any(mask: np.ndarray) -> np.ndarray | None:
    return mask if mask.any() else None
