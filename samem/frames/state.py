"""Values as builtins and plain numpy arrays, which outlive upgrades of pandas and patsy.

Builtin scalars, lists and non-object arrays stand for themselves. Anything else is a tuple whose
first item says what it is.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from samem.frames.columns import Array
from samem.frames.scales import zone_name

#: An object's fields by name, each as builtins and plain arrays.
State = dict[str, Any]
Tagged = tuple[object, ...]


def encode(value: object, *, strict: bool = True) -> Any:
    """Encode a value. An unknown type raises TypeError if ``strict``, and else becomes text."""

    def each(values: Iterable[object]) -> list[object]:
        return [encode(item, strict=strict) for item in values]

    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if value is pd.NA or value is pd.NaT:
        return ("NA" if value is pd.NA else "NaT",)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return ("item", np.array([value]))
    if isinstance(value, np.generic):
        return float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, np.ndarray):
        return ("objects", each(value)) if value.dtype.hasobject else np.asarray(value)
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple | range):
        return ("tuple", each(value))
    if isinstance(value, set | frozenset):
        return ("set", each(value))
    if type(value) is dict:
        return ("dict", each(value), each(value.values()))
    if isinstance(value, dt.datetime):
        return ("item", _encode_index(pd.DatetimeIndex([value])))
    if isinstance(value, dt.timedelta):
        return ("item", _encode_index(pd.TimedeltaIndex([value])))
    if isinstance(value, pd.Interval):
        return ("interval", *each([value.left, value.right]), value.closed)
    if isinstance(value, pd.Period):
        return ("period", str(value), value.freqstr)
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, pd.Series):
        return ("series", _encode_index(value.index), _encode_values(value))
    for tag, kind in (("date", dt.date), ("time", dt.time), ("decimal", Decimal), ("uuid", UUID)):
        if isinstance(value, kind):
            return (tag, str(value))
    if strict:
        raise TypeError(f"{type(value).__name__} cannot be saved")
    return str(value)


def decode(state: Any) -> Any:
    """Reverse :func:`encode` or :func:`encode_frame`."""
    if isinstance(state, list):
        return [decode(item) for item in state]
    if isinstance(state, tuple):
        return _DECODERS[state[0]](*map(decode, state[1:]))
    return state


def encode_frame(frame: pd.DataFrame) -> Tagged:
    """Encode a frame whose column names are distinct strings."""
    columns = [_encode_values(frame[name]) for name in frame.columns]
    return ("frame", _encode_index(frame.index), [str(name) for name in frame.columns], columns)


def _encode_index(index: pd.Index) -> Tagged:
    names = encode(list(index.names), strict=False)
    if isinstance(index, pd.MultiIndex):
        codes = [np.asarray(codes) for codes in index.codes]
        return ("multiindex", [_encode_index(level) for level in index.levels], codes, names)
    if isinstance(index, pd.RangeIndex):
        return ("rangeindex", int(index.start), int(index.stop), int(index.step), names[0])
    return ("index", _encode_values(index), names[0])


def _encode_values(values: pd.Series | pd.Index) -> Tagged | np.ndarray:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = np.asarray(values.array.codes)
        return ("categorical", codes, _encode_index(dtype.categories), bool(dtype.ordered))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return ("zoned", values.array.tz_convert(None).to_numpy(), zone_name(dtype.tz))
    if isinstance(dtype, np.dtype) and not dtype.hasobject:
        return values.to_numpy()
    objects = ("objects", encode(values.tolist(), strict=False))
    return objects if isinstance(dtype, np.dtype) else ("extension", objects, str(dtype))


def _objects(items: list[object]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items))


def _extension(objects: np.ndarray, dtype: str) -> Array:
    if dtype == "str" and not isinstance(pd.api.types.pandas_dtype(dtype), pd.StringDtype):
        return objects  # pandas 2 would write a missing value as "nan"
    try:
        return pd.array(objects, dtype=dtype)
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return objects  # the same values, where this installation lacks the dtype


def _frame(index: pd.Index, names: list[str], columns: list[Array]) -> pd.DataFrame:
    series = {n: pd.Series(c, dtype=c.dtype) for n, c in zip(names, columns, strict=True)}
    return pd.DataFrame(series, index=pd.RangeIndex(len(index))).set_axis(index)


_DECODERS: dict[str, Callable[..., Any]] = {
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "item": lambda values: values[0],
    "objects": _objects,
    "tuple": tuple,
    "set": set,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "interval": pd.Interval,
    "period": pd.Period,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "decimal": Decimal,
    "uuid": UUID,
    "categorical": pd.Categorical.from_codes,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).array,
    "extension": _extension,
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "rangeindex": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multiindex": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "series": lambda index, values: pd.Series(values, index=index),
    "frame": _frame,
}
