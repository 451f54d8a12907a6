"""Complete rows of cleaned columns, and their conversion to finite numbers."""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from samem.exceptions import DataError
from samem.frames.columns import Array, Column
from samem.frames.frame import Frame
from samem.frames.scales import Scale
from samem.frames.text import read_numbers
from samem.support.messages import Notes, count, listing


@dataclass
class Rows:
    """Private copies of some rows, with their ``positions`` in a frame that has ``index``."""

    columns: dict[str, Column]
    positions: np.ndarray
    index: pd.Index
    notes: Notes
    _numbers: dict[str, Column] = field(default_factory=dict)

    @classmethod
    def take(
        cls, frame: Frame, names: Iterable[str], positions: np.ndarray | None, notes: Notes
    ) -> Rows:
        """Copy the rows at ``positions``, or all, of the named columns."""
        columns = {name: frame.column(name).take(positions) for name in names}
        positions = np.arange(len(frame)) if positions is None else positions
        return cls(columns, positions, frame.index, notes)

    def __len__(self) -> int:
        return len(self.positions)

    def describe(self, mask: np.ndarray) -> str:
        """Count the marked rows and give the first few of the caller's labels."""
        return describe_rows(self.index, np.sort(self.positions[mask]))

    def as_numbers(self, name: str, *, required: bool) -> Column:
        """Return a column, read as numbers if it is text that should be."""
        column = self.columns[name]
        if column.text and name not in self._numbers:
            label = f"Column {name!r}"
            values = read_numbers(
                column.values, label, self.describe, self.notes, required=required
            )
            if values is not None:
                self._numbers[name] = Column(values)
        return self._numbers.get(name, column)

    def read(self, name: str) -> Column:
        """Return a column as it has been read so far: as numbers, if its text was."""
        return self._numbers.get(name, self.columns[name])

    def measure(self, values: Array, name: str, scale: Scale | None) -> tuple[np.ndarray, Scale]:
        """Convert values that must be a quantity to finite floats, on ``scale`` if it is known."""
        if isinstance(values, pd.Categorical):
            if values.categories.dtype.kind in "biufmM":
                values = values.categories.array[values.codes]
            else:
                values = read_numbers(values, name, self.describe, self.notes, required=True)
        scale = scale or Scale.of(values)
        numbers = scale.to_numbers(values, name)
        if not (finite := np.isfinite(numbers)).all():
            raise DataError(
                f"{name} is infinite in {self.describe(~finite)}. Correct those values, or replace "
                "them with NaN to leave the rows out."
            )
        return numbers, scale

    def measure_column(self, name: str, scale: Scale | None = None) -> tuple[np.ndarray, Scale]:
        """Convert a column as :meth:`measure` does."""
        return self.measure(self.read(name).values, f"Column {name!r}", scale)

    def frame(self, ids: Container[str]) -> pd.DataFrame:
        """Return the columns as a frame, without another copy.

        Categories are as declared, except in the columns ``ids``, where they would name subjects
        who were left out.
        """
        columns = {**self.columns, **self._numbers}
        arrays = {n: (c if n in ids else c.as_declared()).values for n, c in columns.items()}
        return pd.DataFrame(arrays, index=pd.RangeIndex(len(self)), copy=False)


def describe_rows(index: pd.Index, positions: np.ndarray) -> str:
    """Write ``"2 rows (index 4, 17)"``."""
    return f"{count(len(positions), 'row')} (index {listing(index[positions[:6]])})"
