"""Which rows of a response are at a detection limit, and whether it seems to have one."""

from __future__ import annotations

import numpy as np

from samem.exceptions import DataError
from samem.formula.transforms import inverse_of
from samem.frames.rows import Rows
from samem.support.messages import Notes, count

_FEW_VALUES = 10  # a response with no more is a set of grades
_HEAPED = 0.1  # the share of the rows at an extreme that makes it a floor or a ceiling
_HEAP = 3  # and how many times as common as any other value it must be
_NEIGHBOURS = 5  # the values that an extreme is compared with, where a limit is known to exist
_MOST_LIMITS = 20  # of a column of limits, which are then each looked at
_ROUNDED = 0.01  # standard deviations of the response, by which a rounded limit may be off
_BLUR = 3e-7  # a few roundings in single precision


def at_limits(
    y: np.ndarray, lower: np.ndarray, upper: np.ndarray, name: str, rows: Rows
) -> np.ndarray:
    """Return the response with each censored value made equal to its limit."""
    is_transformed = bool(inverse_of(name))
    for limit, sign, side in ((lower, -1, "lower"), (upper, 1, "upper")):
        # A logarithm turns the column's relative error into an absolute one.
        blur = _BLUR * (np.abs(y) + is_transformed)
        beyond = sign * (y - limit) > blur
        # One stand-in for each limit is a laboratory's habit; more suggest a wrong limit.
        if len(np.unique(y[beyond].astype(np.float32))) > len(np.unique(limit[beyond])):
            raise DataError(
                f"The response {name} must be within its limits"
                + " (which are on that scale, and not its column's)" * is_transformed
                + f", but passes the {side} one in {rows.describe(beyond)}. Correct the limit, or "
                "if those values are censored, set them to it with .clip()."
            )
        if beyond.any():
            rows.notes.add(
                f"The response {name} passes its {side} limit in {count(beyond.sum(), 'row')}, "
                "with one value such as half the limit. They were taken as censored at the limit. "
                "If they were measured, correct the limit.",
                rows.describe(beyond),
            )
        y = np.where(sign * (y - limit) >= -blur, limit, y)
    return y


def check_reached(y: np.ndarray, limit: np.ndarray, side: str, name: str, notes: Notes) -> None:
    """Warn of a heap that a "lower" or "upper" limit misses, as a rounded one does."""
    ends = np.unique(limit[np.isfinite(limit)])
    if len(ends) > _MOST_LIMITS:
        # Each subject has its own limit, so a heap shows only in the distances from them.
        gap = (y - limit) * (1 if side == "lower" else -1) / (_ROUNDED * y.std())
        near, further = np.histogram(gap[gap > 0], [0, 1, _NEIGHBOURS])[0].tolist()
        if near > 2 * max(further, _NEIGHBOURS):
            notes.add(
                f"The response {name} has {count(near, 'row')} just inside its {side} limits, "
                "which do not censor them. If they are censored, give the limits with the same "
                "rounding as the response."
            )
        return
    for end in ends:
        values, counts = np.unique(y[limit == end], return_counts=True)
        values, counts = (x if side == "lower" else x[::-1] for x in (values, counts))
        if values[0] != end and counts[0] > 2 * counts[1 : 1 + _NEIGHBOURS].max(initial=1):
            notes.add(
                f"The response {name} has {count(counts[0], 'row')} at a "
                f"{'floor' if side == 'lower' else 'ceiling'} of {values[0]:.8g}, which its {side} "
                f"limit of {end:g} does not censor. If they are censored, give {values[0]:.8g} as "
                "the limit."
            )


def heaped_limits(y: np.ndarray) -> tuple[float, float] | None:
    """Return the floor and the ceiling at which a measurement piles up, or None if neither."""
    ends = []
    for extreme, absent in ((y.min(), -np.inf), (y.max(), np.inf)):
        ends.append(float(extreme) if (y == extreme).mean() >= _HEAPED else absent)
    if np.isinf(ends).all():
        return None
    values, counts = np.unique(y, return_counts=True)
    if len(values) <= _FEW_VALUES:
        return None
    lower, upper = (
        end if heap >= _HEAP * counts[1:-1].max() else absent
        for end, heap, absent in zip(ends, counts[[0, -1]], (-np.inf, np.inf), strict=True)
    )
    return None if np.isinf([lower, upper]).all() else (lower, upper)
