"""Sorts rows into subjects, and matches subject ids between frames."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from samem.exceptions import DataWarning
from samem.frames.frame import Frame
from samem.frames.text import check_labels, spelling
from samem.support.messages import Notes, listing, warn

# The chance that this many ids are all exact in single precision by accident is under 1e-6.
_LEAST_ROUNDED_IDS = 20


def group_rows(key: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the stable order that sorts ``key`` (None if it is sorted) and each run's start."""
    size = len(key)
    if size == 0:
        return None, np.zeros(1, dtype=np.intp)
    if (key[1:] >= key[:-1]).all():
        return None, np.concatenate([[0], np.flatnonzero(key[1:] != key[:-1]) + 1, [size]])
    codes = pd.factorize(key, sort=True)[0].astype(np.int64, copy=False)
    starts = np.concatenate([[0], np.cumsum(np.bincount(codes))])
    # Sorting code and position packed into one integer is several times faster than argsort.
    codes *= size
    codes += np.arange(size)
    codes.sort()
    codes %= size
    return codes, starts


def order_visits(
    time: np.ndarray, starts: np.ndarray, tie_keys: Callable[[np.ndarray], list[np.ndarray]]
) -> tuple[np.ndarray | None, np.ndarray]:
    """Sort each subject's rows by time.

    Returns the order (None if nothing moves) and a mask of the sorted rows that share a time.
    Those are ordered by ``tie_keys(rows)``, their values, so that the caller's order has no say.
    """
    within = _within_subject(starts)
    order = None
    if ((time[1:] < time[:-1]) & within).any():
        order = np.empty(len(time), dtype=np.intp)
        visits = np.diff(starts)
        for size in np.unique(visits):
            block = starts[:-1][visits == size, None] + np.arange(size)
            order[block] = block[:, :1] + np.argsort(time[block], axis=1)
        time = time[order]
    repeats = np.concatenate([[False], (time[1:] == time[:-1]) & within])[: len(time)]
    tied = repeats | np.roll(repeats, -1)
    if tied.any():
        order = np.arange(len(time)) if order is None else order
        rows = order[tied]
        order[tied] = rows[np.lexsort([*tie_keys(rows), np.cumsum(~repeats[tied])])]
    return order, tied


def varies_within(values: np.ndarray, starts: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """Mark the subjects whose ``values``, of shape (N,), are not all the same."""
    if len(values) == 0:
        return np.zeros(0, dtype=bool)
    first = starts[:-1]
    return np.maximum.reduceat(values, first) - np.minimum.reduceat(values, first) > tolerance


def _within_subject(starts: np.ndarray) -> np.ndarray:
    """(N - 1,) whether each row and the next belong to one subject."""
    within = np.ones(max(starts[-1] - 1, 0), dtype=bool)
    within[starts[1:-1] - 1] = False
    return within


def subject_key(frame: Frame, columns: tuple[str, ...], positions: np.ndarray | None) -> np.ndarray:
    """Return numbers that sort some complete rows by the columns that name their subject."""
    key = frame.column(columns[0]).take(positions).sort_key()
    for name in columns[1:]:
        inner, distinct = pd.factorize(frame.column(name).take(positions).sort_key(), sort=True)
        key = pd.factorize(key, sort=True)[0].astype(np.int64) * len(distinct) + inner
    return key


def ids_at(frame: Frame, columns: tuple[str, ...], positions: np.ndarray) -> pd.Index:
    """Return the ids in some rows as the caller gave them; several columns give a MultiIndex."""
    levels = []
    for name in columns:
        chosen = frame.series(name).iloc[positions]
        ids = pd.Index(chosen.array, dtype=chosen.dtype, name=name, tupleize_cols=False)
        levels.append(
            ids.remove_unused_categories() if isinstance(ids, pd.CategoricalIndex) else ids
        )
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def check_ids(frame: Frame, name: str, positions: np.ndarray, notes: Notes) -> None:
    """Warn of ids, in one row per subject, that may have split or merged subjects."""
    column = frame.column(name).take(positions)
    if column.categorical:
        check_labels(column.values.categories.tolist(), f"Column {name!r}", "ids", notes)
    elif column.values.dtype.kind in "iuf" and (
        precision := _rounded_to(column.values, frame.series(name).dtype)
    ):
        notes.add(
            f"Column {name!r} holds ids too long for floating point ({precision}), so different "
            "subjects may have been merged. Export and read the ids again as text or integers."
        )


def _rounded_to(ids: np.ndarray, dtype: np.dtype | pd.api.extensions.ExtensionDtype) -> str | None:
    """Name the floating-point type that cannot tell neighbouring ids apart, if they were in one."""

    def beyond(precision: np.dtype) -> np.ndarray:
        return ids[np.abs(ids) >= 2 ** (np.finfo(precision).nmant + 1)]

    if ids.dtype.kind == "f":
        given = np.dtype(getattr(dtype, "numpy_dtype", dtype))
        precision = given if given.kind == "f" else ids.dtype
        if len(beyond(precision)):
            return precision.name
    # A wider type does not bring the digits back: the ids stay on single precision's grid.
    long = np.unique(beyond(np.dtype(np.float32)))
    if len(long) >= _LEAST_ROUNDED_IDS and long[-1] < np.finfo(np.float32).max:
        single = long.astype(np.float32)
        if (single.astype(long.dtype) == long).all() and (
            np.diff(single) <= np.spacing(single[:-1])
        ).any():
            return "float32"
    return None


def match_ids(ids: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Find each of ``wanted`` among the distinct ``ids``: its position, or -1.

    Ids match by value whatever their dtype, so 1 matches 1.0, but not "1".
    """
    ids, wanted = pd.Index(ids).to_flat_index(), pd.Index(wanted).to_flat_index()
    if isinstance(ids.dtype, np.dtype) and ids.dtype == wanted.dtype and ids.dtype != object:
        return ids.get_indexer(wanted)
    codes, distinct = pd.factorize(wanted)
    position = {label: i for i, label in enumerate(ids.tolist())}
    labels = distinct.tolist()
    found = np.array([*(position.get(label, -1) for label in labels), -1], dtype=np.intp)
    if unmatched := [label for label, i in zip(labels, found, strict=False) if i < 0]:
        spellings = {spelling(label) for label in position}
        if near := [label for label in unmatched if spelling(label) in spellings]:
            warn(
                f"Subject ids such as {listing(near, 3)} differ from known ids only by case, "
                "spaces or type, or by leading zeros, and count as other subjects. If they are the "
                "same subjects, write the ids the same way in both frames.",
                DataWarning,
            )
    return found[codes]
