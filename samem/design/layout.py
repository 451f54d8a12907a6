"""Catches a subject's values that are kept on only some of its rows, or left blank for survivors.

These checks see the incomplete rows too, since dropping those is what would lose the events.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from samem.design.membership import per_subject
from samem.exceptions import DataError
from samem.formula.expressions import Expression
from samem.frames.frame import Frame
from samem.frames.panel import Panel
from samem.support.messages import Notes, count, listing

_MANY = 0.1  # the share of the subjects beyond which blanks are a habit, not lost records


def _is_filled(frame: Frame, name: str, everyone: Panel) -> np.ndarray:
    missing, rows = frame.column(name).missing, everyone.rows.positions
    return np.ones(len(rows), dtype=bool) if missing is None else ~missing[rows]


def check_carried(frame: Frame, names: Iterable[str], everyone: Panel) -> None:
    """Refuse a subject's value that is mostly given on one of its rows alone."""
    for name in names:
        filled = np.add.reduceat(_is_filled(frame, name, everyone), everyone.starts[:-1])
        if ((filled == 1) & (np.diff(everyone.starts) > 1)).sum() > (filled > 1).sum():
            raise DataError(
                f"Column {name!r} is filled in on one row of a subject, and blank on the others, "
                "which would be dropped. Carry it to every visit with "
                f"{per_subject(name, everyone.ids.names, 'first')}."
            )


def check_follow_up(
    frame: Frame, exit: Expression, status: Expression, everyone: Panel, notes: Notes
) -> None:
    """Refuse a status that changes, and question blanks in the event's time and status."""
    first, ids = everyone.starts[:-1], everyone.ids
    found = np.full(len(ids), np.nan)
    if len(status.columns) == 1:
        found = _one_status(frame, status.columns[0], everyone)
    for name in dict.fromkeys([*exit.columns, *status.columns]):
        lost = ~np.logical_or.reduceat(_is_filled(frame, name, everyone), first)
        known = found[lost & ~np.isnan(found)]
        is_apart = len(known) > 1 and not np.isin(known, found[~lost]).any()
        if lost.all() or not (is_apart or lost.mean() >= _MANY):
            continue
        message = (
            f"Column {name!r} is blank for {count(int(lost.sum()), 'subject')}"
            f"{', who share their status with nobody else' * is_apart}. If a blank means no event, "
            "leaving them out overstates the risk. Give each censored subject its last time of "
            "follow-up and a status of censoring, or drop them yourself if those are unknown."
        )
        if is_apart and lost.mean() >= _MANY:
            raise DataError(message)
        notes.add(message, listing(ids[lost][:6]))


def _one_status(frame: Frame, name: str, everyone: Panel) -> np.ndarray:
    """Return a number for each subject's value of a column, or NaN if it has none."""
    column, first = frame.column(name), everyone.starts[:-1]
    is_filled, key = _is_filled(frame, name, everyone), np.full(len(everyone.rows), np.nan)
    key[is_filled] = column.take(everyone.rows.positions[is_filled]).sort_key()
    lowest, highest = np.fmin.reduceat(key, first), np.fmax.reduceat(key, first)
    if (varies := lowest < highest).any():
        at_low, at_high = (
            (key == np.repeat(end, np.diff(everyone.starts))).sum() for end in (lowest, highest)
        )
        # The event is on the fewer rows. Labels have no largest, so their rows' order decides.
        pick = "last" if column.categorical else "max" if at_high <= at_low else "min"
        raise DataError(
            f"The event's status {name} varies within {everyone.describe(varies)}. If it changes "
            "on the last row, "
            f"{'sort the rows by time and ' * column.categorical}give every row that value with "
            f"{per_subject(name, everyone.ids.names, pick)}."
        )
    return lowest
