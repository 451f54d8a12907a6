"""Chooses the usable rows of a frame, puts them in order, and accounts for the rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samem.exceptions import DataError
from samem.frames.frame import Frame
from samem.frames.rows import Rows, describe_rows
from samem.frames.scales import Scale
from samem.frames.subjects import (
    check_ids,
    group_rows,
    ids_at,
    order_visits,
    subject_key,
    varies_within,
)
from samem.support.messages import Notes, count, listing


@dataclass(frozen=True)
class Panel:
    """The kept rows, sorted by subject and time; ``tied`` marks those that share a time."""

    rows: Rows
    starts: np.ndarray
    ids: pd.Index
    time: np.ndarray | None
    time_scale: Scale | None
    tied: np.ndarray
    weights: np.ndarray | None
    dropped: pd.DataFrame
    dropped_subjects: pd.Index
    n_excluded: int
    missing_by_column: dict[str, int]

    def describe(self, mask: np.ndarray) -> str:
        """Count the marked subjects and give the first few ids."""
        return f"{count(int(mask.sum()), 'subject')} ({listing(self.ids[mask][:6])})"

    def refuse_ties(self, time: str) -> None:
        """Raise if a subject has two rows at one time."""
        if self.tied.any():
            raise DataError(
                f"Column {time!r} is tied within subjects in {self.rows.describe(self.tied)}, and "
                "cov_struct='car1' would make those errors perfectly correlated. Average or drop "
                "the repeated visits, or pass nugget=True, or use cov_struct='ar1'."
            )


def select_rows(
    frame: Frame,
    names: tuple[str, ...],
    notes: Notes,
    *,
    group: tuple[str, ...],
    time: str | None = None,
    time_scale: Scale | None = None,
    weights: str | None = None,
    subset: Any = None,
    missing: str = "drop",
) -> Panel:
    """Keep the rows that are complete in ``names``.

    ``group`` holds the columns that name a subject; with none, each row is a subject.
    """
    chosen = np.ones(len(frame), dtype=bool) if subset is None else frame.subset_mask(subset, notes)
    gaps = _gaps(frame, [name for name in names if name != weights], chosen)
    if gaps and missing == "raise":
        where = (
            f"{n!r} in {describe_rows(frame.index, np.flatnonzero(m))}" for n, m in gaps.items()
        )
        raise DataError(
            f"Values are missing: {'; '.join(where)}. Fill them in, or pass missing='drop' to "
            "leave those rows out."
        )
    keep = chosen.copy()
    for mask in gaps.values():
        keep &= ~mask

    positions = None if keep.all() else np.flatnonzero(keep)
    if not group:
        starts = np.arange(keep.sum() + 1)
    else:
        order, starts = group_rows(subject_key(frame, group, positions))
        positions = _compose(positions, order)

    subject_weights = None
    if weights is not None:
        subject_weights = _weights(frame, weights, positions, starts, notes)
        if not (positive := subject_weights > 0).all():
            positions = np.arange(len(frame)) if positions is None else positions
            visits = np.diff(starts)
            counted = np.repeat(positive, visits)
            keep[positions[~counted]] = False
            positions, subject_weights = positions[counted], subject_weights[positive]
            starts = np.concatenate([[0], np.cumsum(visits[positive])])

    times: np.ndarray | None = None
    tied = np.zeros(0, dtype=bool)
    if time is not None:
        timed = Rows.take(frame, [time], positions, notes)
        times = np.zeros(0)
        if len(timed):
            times, time_scale = timed.measure_column(time, time_scale)

        def tie_keys(rows: np.ndarray) -> list[np.ndarray]:
            return [frame.column(n).take(_compose(positions, rows)).sort_key() for n in names]

        order, tied = order_visits(times, starts, tie_keys)
        positions, times = _compose(positions, order), times if order is None else times[order]

    rows = Rows.take(frame, names, positions, notes)
    first = rows.positions[starts[:-1]]
    ids = ids_at(frame, group, first) if group else frame.index[first]
    for name in () if notes.quiet else group:  # comparing spellings is slow
        check_ids(frame, name, first, notes)
    lost = np.flatnonzero(chosen & ~keep)
    return Panel(
        rows=rows,
        starts=starts,
        ids=ids,
        time=times,
        time_scale=time_scale,
        tied=tied,
        weights=subject_weights,
        dropped=_dropped(frame, lost, gaps, group, weights),
        dropped_subjects=_lost_subjects(frame, lost, first, group),
        n_excluded=len(frame) - int(chosen.sum()),
        missing_by_column={name: int(mask.sum()) for name, mask in gaps.items()},
    )


def _gaps(frame: Frame, names: list[str], chosen: np.ndarray) -> dict[str, np.ndarray]:
    masks = {name: frame.column(name).missing for name in names}
    gaps = {name: mask & chosen for name, mask in masks.items() if mask is not None}
    return {name: mask for name, mask in gaps.items() if mask.any()}


def _compose(positions: np.ndarray | None, order: np.ndarray | None) -> np.ndarray | None:
    if positions is None or order is None:
        return order if positions is None else positions
    return positions[order]


def _weights(
    frame: Frame, name: str, positions: np.ndarray | None, starts: np.ndarray, notes: Notes
) -> np.ndarray:
    rows = Rows.take(frame, [name], positions, notes)
    label = f"The weights column {name!r}"
    missing = frame.column(name).missing
    if missing is not None and (absent := missing[rows.positions]).any():
        raise DataError(
            f"{label} is missing in {rows.describe(absent)}. Give every row its subject's weight; "
            "a weight of 0 leaves a subject out."
        )
    values, scale = rows.measure(rows.columns[name].values, label, None)
    if scale.kind != "numbers":
        raise DataError(f"{label} holds {scale.kind}. Weights must be numbers.")
    if (values < 0).any():
        raise DataError(
            f"{label} is negative in {rows.describe(values < 0)}. Weights must be 0 or more."
        )
    if (varying := varies_within(values, starts, 1e-12 * values.max(initial=0))).any():
        raise DataError(
            f"{label} varies within {count(varying.sum(), 'subject')}, in "
            f"{rows.describe(np.repeat(varying, np.diff(starts)))}. Give each subject one weight."
        )
    return values[starts[:-1]]


def _dropped(
    frame: Frame,
    lost: np.ndarray,
    gaps: dict[str, np.ndarray],
    group: tuple[str, ...],
    weights: str | None,
) -> pd.DataFrame:
    # Each distinct pattern of gaps is worded once, since millions of rows may share it.
    pattern = np.zeros(len(lost), dtype=np.intp)
    faults: list[list[str]] = [[]]
    for name, mask in gaps.items():
        pattern, seen = pd.factorize(2 * pattern + mask[lost])
        faults = [faults[code // 2] + [name] * (code % 2) for code in seen.tolist()]
    reasons = [f"missing {', '.join(f)}" if f else f"zero weight in {weights}" for f in faults]
    columns = {}
    for name in group:
        columns["subject" if name == "reason" else name] = frame.series(name).iloc[lost].array
    columns["reason"] = np.array(reasons, dtype=object)[pattern]
    return pd.DataFrame(columns, index=frame.index[lost])


def _lost_subjects(
    frame: Frame, lost: np.ndarray, kept: np.ndarray, group: tuple[str, ...]
) -> pd.Index:
    if not group:
        return frame.index[lost]
    for name in group:
        if (missing := frame.column(name).missing) is not None:
            lost = lost[~missing[lost]]
    if len(lost):
        key = subject_key(frame, group, np.concatenate([lost, kept]))
        distinct, first = np.unique(key[: len(lost)], return_index=True)
        lost = lost[first[~np.isin(distinct, key[len(lost) :])]]
    return ids_at(frame, group, lost)
