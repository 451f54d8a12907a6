"""The one door through which frames come in. The caller's frame is only ever read."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like

from samem.exceptions import DataError, OptionError
from samem.frames.columns import Array, Column, clean
from samem.support.messages import Notes, count, listing, suggest


class Frame:
    """A frame's columns and named index levels, and arrays given beside it, by name."""

    def __init__(self, data: Any) -> None:
        self.data = _as_frame(data)
        self.index = self.data.index
        self._arrays: dict[str, pd.Series] = {}
        self._cleaned: dict[str, Column] = {}
        names = [*self.data.columns.tolist(), *self.index.names]
        self.names = list(dict.fromkeys(name for name in names if isinstance(name, str)))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def supplied(self) -> tuple[str, ...]:
        """The names made up for the arrays that were given beside the frame."""
        return tuple(self._arrays)

    def find(self, name: str) -> str | None:
        """Return the column called ``name``, allowing for Python's normalising of identifiers."""
        if name in self.names:
            return name
        wanted = unicodedata.normalize("NFKC", name)
        return next((n for n in self.names if unicodedata.normalize("NFKC", n) == wanted), None)

    def absent(self, name: str) -> str:
        """Say that there is no column ``name``, and what may have gone wrong."""
        message = f"The data have no column {name!r}."
        waves = re.compile(rf"{re.escape(name)}[\W_]*[a-z]{{0,5}}[\W_]*\d+", re.IGNORECASE)
        if len(wide := [other for other in self.names if waves.fullmatch(other)]) > 1:
            return (
                f"{message} They have {listing(wide, 3)}: if these are visits, the data are wide. "
                "Reshape them to one row a visit with pd.wide_to_long() or data.melt()."
            )
        if any(name in re.split(r'["\s]*[;\t|,]["\s]*|"', other) for other in self.names):
            return (
                f"{message} The name is part of a longer header, so the file was probably read "
                "with the wrong separator. Pass sep= to pd.read_csv()."
            )
        if hint := suggest(name, self.names):
            return message + hint
        message += f" The columns are {listing(self.data.columns, 12) or 'none'}."
        if len(self.names) < 2 or any(other.startswith("Unnamed: 1") for other in self.names):
            message += " If the header is not the file's first line, read it with skiprows=."
        return message

    def series(self, name: str) -> pd.Series:
        """Return a column as the caller gave it."""
        found = self.find(name)
        if found is None:
            raise DataError(self.absent(name))
        if found in self._arrays:
            return self._arrays[found]
        if found not in self.data.columns:
            return pd.Series(self.index.get_level_values(self.index.names.index(found)))
        series = self.data[found]
        if isinstance(series, pd.DataFrame):
            raise DataError(f"The data have several columns named {name!r}. Rename or drop one.")
        return series

    def column(self, name: str) -> Column:
        """Return a cleaned column, which may share memory with the caller's."""
        if name not in self._cleaned:
            self._cleaned[name] = clean(self.series(name), f"Column {name!r}")
        return self._cleaned[name]

    def name_of(self, value: Any, option: str) -> str:
        """Resolve an argument that is a column's name, or an array to treat as a column."""
        if isinstance(value, str):
            if (found := self.find(value)) is None:
                raise DataError(f"{self.absent(value)} It is named by {option}=.")
            return found
        series = self._aligned(value, option)
        name = series.name if isinstance(series.name, str) else option
        if name in self.names and self.series(name).array.equals(series.array):
            return name
        while name in self.names:
            name += "_"
        self.names.append(name)
        self._arrays[name] = series
        return name

    def names_of(self, value: Any, option: str) -> tuple[str, ...]:
        """Resolve as :meth:`name_of` does, but allow several columns: a list, or ``"site:id"``."""
        if isinstance(value, str) and not self.find(value):
            names = [part.strip() for part in value.split(":")]
        elif (
            isinstance(value, list | tuple)
            and 0 < len(value) < len(self)
            and all(isinstance(name, str) and self.find(name) for name in value)
        ):
            names = list(value)
        else:
            names = [value]
        return tuple(dict.fromkeys(self.name_of(name, option) for name in names))

    def _aligned(self, value: Any, option: str) -> pd.Series:
        if (
            not is_list_like(value)
            or isinstance(value, Mapping | set)
            or _shape(value) != (len(self),)
        ):
            raise OptionError(
                f"{option} must be the name of a column, or have one value for each of the "
                f"data's {count(len(self), 'row')}."
            )
        if not isinstance(value, pd.Series):
            return pd.Series(value.to_numpy() if _is_polars(value) else value)
        if value.index.equals(self.index):
            return value
        if value.index.is_unique and self.index.is_unique and self.index.isin(value.index).all():
            return value.reindex(self.index)
        raise OptionError(
            f"The index of {option} differs from the data's. Align them, or pass "
            f"{option}.to_numpy() to match rows by position."
        )

    def subset_mask(self, subset: Any, notes: Notes) -> np.ndarray:
        """Mark the rows chosen by a boolean mask, or by index labels as in statsmodels."""
        if not is_list_like(subset) or isinstance(subset, pd.DataFrame):
            raise OptionError(
                "subset must be a boolean mask such as data['age'] > 50, or a list of index labels."
            )
        values = subset if isinstance(subset, pd.Series | np.ndarray) else list(subset)
        if infer_dtype(values, skipna=True) == "boolean":
            return self._aligned(values, "subset").to_numpy(dtype=bool, na_value=False)
        labels = pd.Index(list(values))
        if len(labels) == len(self) > 2 and set(labels) <= {0, 1}:
            raise OptionError("subset holds only 0 and 1. Make it a mask with .astype(bool).")
        if len(unknown := labels[~labels.isin(self.index)]):
            raise OptionError(
                f"subset has labels that are not in the data's index: {listing(unknown)}. "
                "To choose subjects, pass a mask such as data['id'].isin(ids)."
            )
        chosen = self.index.isin(labels)
        if labels.has_duplicates and len(labels) != chosen.sum():
            notes.add(
                "subset repeats index labels, but every row with one of its labels was used once. "
                "To choose rows, pass a boolean mask. To bootstrap, resample whole subjects and "
                "give each copy a new id, or use stability()."
            )
        return chosen

    def snapshot(self, without: tuple[str, ...]) -> pd.DataFrame:
        """Return the other columns as they are now: ``drop`` copies, or copies on write."""
        return self.data.drop(columns=[name for name in without if name in self.data.columns])


def _shape(value: Any) -> tuple[int, ...]:
    return getattr(value, "shape", (len(value),) if hasattr(value, "__len__") else ())


def _is_polars(data: object) -> bool:
    return type(data).__module__.split(".")[0] == "polars"


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        if isinstance(data.columns, pd.MultiIndex):
            raise DataError(
                "The data have several levels of column names, as wide data do. Reshape them to "
                "one row a visit with data.stack(), or flatten the names."
            )
        return data
    if _is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if isinstance(data, pd.Series):
        raise DataError("data is a Series. For one row of a frame, use data.iloc[[i]].")
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    records = isinstance(data, list) and bool(data) and isinstance(data[0], Mapping)
    if isinstance(data, Mapping) or records or getattr(getattr(data, "dtype", 0), "names", None):
        if isinstance(data, Mapping):
            single = not any(map(is_list_like, data.values()))
            data = [dict(data)] if single and data else dict(data)
        try:
            return _as_frame(pd.DataFrame(data))
        except (ValueError, TypeError) as error:
            raise DataError(
                f"Cannot make a frame of the data ({error}). Give one-dimensional columns of "
                "equal length."
            ) from None
    raise DataError(
        f"data must be a pandas or polars DataFrame or a dict of arrays, not {type(data).__name__}."
        " Read a file with pd.read_csv(), and collect or compute a lazy frame first."
    )


def _from_polars(column: Any) -> Array | pd.Series:
    """Convert without ``to_pandas``, which needs pyarrow and rounds large integers with nulls."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    inexact = column.null_count() and column.dtype.is_integer()
    if inexact or column.dtype.is_nested() or getattr(column.dtype, "time_zone", None):
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()
