"""A design together with the caller's labels for it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from samem.design.arrays import Design
from samem.frames.panel import Panel
from samem.frames.state import State, decode, encode, encode_frame


@dataclass(frozen=True, eq=False)
class Dataset:
    """Everything that depends on particular rows or subjects.

    Attributes
    ----------
    design : the numbers.
    ids : subject ids as the caller gave them, in the design's order.
    index : the caller's whole row index; ``index[design.rows]`` labels the design's rows.
    frame : a cleaned copy of the columns that the model uses, in the design's order.
    dropped : the rows lost, under the caller's labels, with the subject's columns and a ``reason``.
    dropped_subjects : ids of the subjects that lost every row.
    n_excluded : number of rows left out by ``subset``.
    missing_by_column : number of missing values in each column that has any.
    source : the caller's other columns, all rows, as they were. It is not saved.
    """

    design: Design
    ids: pd.Index
    index: pd.Index
    frame: pd.DataFrame
    dropped: pd.DataFrame
    dropped_subjects: pd.Index
    n_excluded: int
    missing_by_column: dict[str, int]
    source: pd.DataFrame | None = None

    @classmethod
    def of(cls, panel: Panel, design: Design, source: pd.DataFrame | None = None) -> Dataset:
        """Join the design made from the selected rows to their labels."""
        return cls(
            design=design,
            ids=panel.ids,
            index=panel.rows.index.copy(),
            frame=panel.rows.frame(panel.ids.names),
            dropped=panel.dropped,
            dropped_subjects=panel.dropped_subjects,
            n_excluded=panel.n_excluded,
            missing_by_column=panel.missing_by_column,
            source=source,
        )

    @property
    def once_each(self) -> np.ndarray | slice:
        """The design's rows, less those that repeat a row of the frame for another response."""
        if "response" not in self.design.extras:
            return slice(None)
        return np.sort(np.unique(self.design.rows, return_index=True)[1])

    def take(self, subjects: np.ndarray) -> Dataset:
        """Return some of the subjects."""
        frame = self.frame.iloc[self.design.rows_of(subjects)]
        return replace(self, design=self.design.take(subjects), ids=self.ids[subjects], frame=frame)

    def in_time_order(self, time: np.ndarray) -> Dataset:
        """Return it with (N,) visit times, and each subject's rows sorted by them."""
        design = replace(self.design, time=time)
        rows = np.lexsort((time, design.subject_of_row))
        if (np.diff(rows) > 0).all():
            return replace(self, design=design)
        design = design.take(np.arange(design.n_subjects), rows)
        return replace(self, design=design, frame=self.frame.iloc[rows].set_axis(self.frame.index))

    def to_state(self) -> State:
        """Return all but ``source`` as builtins and plain arrays."""
        return {
            "design": _design_state(self.design),
            "ids": encode(self.ids),
            "index": encode(self.index),
            "frame": encode_frame(self.frame),
            "dropped": encode_frame(self.dropped),
            "dropped_subjects": encode(self.dropped_subjects),
            "n_excluded": self.n_excluded,
            "missing_by_column": encode(self.missing_by_column),
        }

    @classmethod
    def from_state(cls, state: State) -> Dataset:
        """Reverse :meth:`to_state`."""
        design = _design_from(state["design"])
        return cls(design, **{k: decode(value) for k, value in state.items() if k != "design"})


def _design_state(design: Design) -> State:
    arrays = {f.name: encode(getattr(design, f.name)) for f in fields(Design) if f.name != "course"}
    return arrays | {"course": [_design_state(part) for part in design.course]}


def _design_from(state: State) -> Design:
    arrays = {name: decode(value) for name, value in state.items() if name != "course"}
    return Design(**arrays, course=tuple(map(_design_from, state["course"])))
