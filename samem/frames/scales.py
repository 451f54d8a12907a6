"""Dates and durations as numbers of days, and back."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from samem.exceptions import DataError
from samem.frames.columns import Array

_PER_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


@dataclass(frozen=True)
class Scale:
    """What a variable holds: ``"numbers"``, ``"dates"`` (in ``zone``) or ``"durations"``."""

    kind: str = "numbers"
    zone: str | None = None

    @classmethod
    def of(cls, values: Array) -> Scale:
        """Find the scale of an array."""
        if values.dtype.kind == "M":
            return cls("dates", zone_name(getattr(values.dtype, "tz", None)))
        return cls("durations" if values.dtype.kind == "m" else "numbers")

    def to_numbers(self, values: Any, name: str) -> np.ndarray:
        """Convert to floats; dates count days from 1970-01-01, in UTC if they have a zone."""
        if np.ndim(values) == 0:
            values = [values]
        given = values if hasattr(values, "dtype") else pd.Series(list(values))
        found = Scale.of(given).kind
        if found != self.kind and given.dtype.kind in "biufmM" and len(given):
            raise DataError(
                f"{name} held {self.kind} when the model was built, but these are {found}. "
                f"Give {self.kind} here too."
            )
        try:
            if self.kind == "numbers":
                return np.asarray(given, dtype=float)
            stamps = pd.TimedeltaIndex(given) if self.kind == "durations" else self._dates(given)
        except Exception as error:  # time zone libraries raise classes of their own
            raise DataError(
                f"{name} cannot be read as {self.kind}: {str(error).rstrip('.')}. "
                f"Give {self.kind}, as when the model was built."
            ) from None
        # Whole days and the rest are converted apart, so that the resolution does not matter.
        days, rest = np.divmod(stamps.asi8, _PER_DAY[stamps.unit])
        return np.where(stamps.isna(), np.nan, days + rest / _PER_DAY[stamps.unit])

    def _dates(self, values: Array) -> pd.DatetimeIndex:
        dates = pd.DatetimeIndex(values)
        if dates.tz is not None and self.zone is None:
            raise ValueError(
                "the model's dates have no time zone; remove it with tz_localize(None)"
            )
        return dates.tz_localize(self.zone) if dates.tz is None and self.zone else dates

    def from_numbers(self, numbers: ArrayLike) -> Any:
        """Reverse :meth:`to_numbers`, to the microsecond."""
        numbers = np.atleast_1d(np.asarray(numbers, dtype=float))
        if self.kind == "numbers":
            return numbers
        rest, days = np.modf(np.nan_to_num(numbers))
        ticks = days.astype(np.int64) * _PER_DAY["us"]
        ticks += np.rint(rest * _PER_DAY["us"]).astype(np.int64)
        ticks[np.isnan(numbers)] = np.iinfo(np.int64).min
        if self.kind == "durations":
            return pd.TimedeltaIndex(ticks.view("m8[us]"))
        dates = pd.DatetimeIndex(ticks.view("M8[us]"))
        return dates.tz_localize("UTC").tz_convert(self.zone) if self.zone else dates

    def to_state(self) -> list[str | None]:
        """Return its fields, which the constructor takes back."""
        return [self.kind, self.zone]


def zone_name(zone: tzinfo | None) -> str | None:
    """Name a time zone so that pandas can find it again; UTC, the same instants, failing that."""
    if zone is None:
        return None
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError, OSError):
        return "UTC"
    return str(zone)
