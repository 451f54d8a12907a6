"""Several responses as one model, whose rows are each response's rows in turn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from samem.design import checks
from samem.design.arrays import Design
from samem.design.baselines import Baselines, time_variables_of
from samem.design.blueprint import Blueprint
from samem.design.builder import build
from samem.design.dataset import Dataset
from samem.design.learning import check_partitions
from samem.design.options import DesignOptions, Roles
from samem.design.random import RandomCurves
from samem.exceptions import FormulaError
from samem.formula.coding import Coding
from samem.formula.habits import advising
from samem.formula.parser import parse
from samem.frames.columns import Array
from samem.frames.frame import Frame
from samem.frames.panel import Panel, select_rows
from samem.support.messages import Notes, listing


@dataclass(frozen=True, eq=False)
class Stack(Blueprint):
    """The blueprints of several responses, side by side. Names have the response as a prefix."""

    def transform(
        self,
        data: Any,
        *,
        response: bool,
        subjects: bool = True,
        effects: bool | None = None,
        membership: bool = True,
        time: bool = True,
        only: int | None = None,
    ) -> Dataset:
        frame = Frame(data)
        wanted = {"response": response, "subjects": subjects, "time": time}
        datasets = [
            part.transform(frame.data, effects=effects, only=None, **wanted)
            if only in (None, k)
            else None
            for k, part in enumerate(self.members)
        ]
        group = self.subject_columns if subjects else ()
        names = tuple(dict.fromkeys([*group, *self.baseline_columns(membership, response)]))
        panel = select_rows(frame, names, Notes(), group=group, subset=_used(frame, datasets))
        dataset = _joined(self, frame, panel, datasets, panel)
        design = self._with_baselines(dataset.design, panel, membership, response)
        return replace(dataset, design=design)


def build_stack(
    formulas: list[str], data: Any, options: DesignOptions
) -> tuple[Blueprint, Dataset]:
    """Build each formula on the rows that it can use, and join them."""
    if len(formulas) == 1:  # with no other rows to agree with, it reads the baselines itself
        return build(formulas[0], data, options)
    frame, notes = Frame(data), Notes()
    baselines = Baselines.read(frame, options)
    with advising(formulas[0]):
        roles = Roles.find(parse(formulas[0]), frame, options)
    baselines.check_layout(frame, roles.group, notes)
    common = roles.select(frame, baselines.columns, options, notes)
    is_common = np.isin(np.arange(len(frame)), common.rows.positions)
    alone = replace(options, subset=is_common, membership=None, event=None, cluster=None)
    built = [build(formula, frame.data, alone) for formula in formulas]
    parts, datasets = zip(*built, strict=True)
    stack = _side_by_side(parts)
    found = [time_variables_of(p, d.design) for p, d in built] if options.event else [{}]
    times = {
        name: all(others[name] for others in found)
        for name in found[0]
        if all(name in others for others in found)
    }
    used = replace(options, subset=_used(frame, datasets))
    panel = roles.select(frame, [*baselines.columns, *times], used, notes)
    dataset = _joined(stack, frame, panel, datasets, common)
    blueprint, design = baselines.added(stack, dataset.design, panel, times)
    columns = tuple(dict.fromkeys([*stack.columns, *baselines.columns]))
    cleaned = dataset.frame[list(columns)]
    dataset = replace(dataset, design=design, frame=cleaned, source=frame.snapshot(without=columns))
    return replace(blueprint, columns=columns), dataset


def _column(name: str, frames: list[pd.DataFrame], rows: np.ndarray, size: int) -> Array:
    """Return a column at some of the caller's ``size`` rows, from the frames that have read it."""
    pieces = [frame[name] for frame in frames if name in frame]
    known = pd.concat(pieces, ignore_index=True)
    if isinstance(pieces[0].dtype, pd.CategoricalDtype):
        known = known.astype("category")
    # Where each of the caller's rows first comes in ``known``; -1 gives a missing value.
    first, end = np.full(size, -1), len(known)
    for piece in reversed(pieces):
        first[piece.index] = np.arange(end - len(piece), end)
        end -= len(piece)
    return known.reindex(first[rows]).array


def _used(frame: Frame, datasets: Sequence[Dataset | None]) -> np.ndarray:
    """Mark the frame's rows that any response uses."""
    used = np.zeros(len(frame), dtype=bool)
    for dataset in filter(None, datasets):
        used[dataset.design.rows] = True
    return used


def _check_parts(parts: tuple[Blueprint, ...]) -> None:
    responses = [part.response for part in parts]
    if len(set(responses)) < len(parts):
        raise FormulaError(f"The responses {listing(responses)} repeat. Give each one formula.")
    for part in parts:
        if set(part.subject_columns) != set(parts[0].subject_columns):
            raise FormulaError(
                f"The formulas' subjects are {parts[0].group} and {part.group}. Use one for all."
            )
        if part.constant is None:
            raise FormulaError(f"{part.response} needs its intercept. Remove the '0 +' or '- 1'.")
        if len(set(part.random_blocks)) > 1 or part.curves.ranks:
            raise FormulaError(
                "The random effects of several responses are all correlated, at full rank. Give "
                f"{part.response} one random term, with a single bar and no rank=."
            )
        if any(term.kind == "surface" for term in part.smooths):
            raise FormulaError(
                f"{part.response} has a surface, which needs a model of one response. Fit it "
                "alone, or use s(x, by=z)."
            )


def with_parts(blueprint: Blueprint, parts: list[Blueprint]) -> Blueprint:
    """Return a model whose responses have these models, with the same linear and smooth terms."""
    if len(parts) == 1:
        return parts[0]
    stack = _side_by_side(tuple(parts))
    changed = ("formula", "smooths", "random", "random_blocks", "members")
    return replace(blueprint, **{name: getattr(stack, name) for name in changed})


def _side_by_side(parts: tuple[Blueprint, ...]) -> Stack:
    _check_parts(parts)
    edges = accumulate((len(part.linear_names) for part in parts), initial=0)
    spans = {
        f"{part.response}: {name}": (edge + start, edge + stop)
        for part, edge in zip(parts, edges, strict=False)
        for name, (start, stop) in part.linear.terms.items()
    }
    smooths = tuple(
        replace(term, name=f"{part.response}: {term.name}", response=k, is_stacked=True)
        for k, part in enumerate(parts)
        for term in part.smooths
    )
    linear = tuple(f"{part.response}: {name}" for part in parts for name in part.linear_names)
    random = tuple(f"{part.response}: {name}" for part in parts for name in part.random_names)
    checks.check_size(len(linear), smooths, len(random))
    checks.check_variances(smooths)
    check_partitions(smooths)
    combined: dict[str, Any] = {
        "formula": "; ".join(part.formula for part in parts),
        "response": ", ".join(part.response for part in parts),
        "constant": np.hstack([np.asarray(part.constant) for part in parts]),
        "smooths": smooths,
        "random_blocks": np.zeros(len(random), dtype=int),
        "columns": tuple(dict.fromkeys(name for part in parts for name in part.columns)),
        "notes": tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        "variables": {code: v for part in parts for code, v in part.variables.items()},
        "quantities": {code: v for part in parts for code, v in part.quantities.items()},
        # These only name the columns, which each response's own blueprint computes.
        "linear": Coding(linear, spans, ()),
        "random": Coding(random, {}, ()),
        "curves": RandomCurves(),
        "members": parts,
    }
    return Stack(**vars(parts[0]) | combined)


def _joined(
    stack: Stack, frame: Frame, panel: Panel, datasets: Sequence[Dataset | None], common: Panel
) -> Dataset:
    """Stack the rows that are in ``panel``; ``common`` accounts for those that all lost."""
    subject = np.full(len(frame), -1)
    subject[panel.rows.positions] = np.repeat(np.arange(len(panel.ids)), np.diff(panel.starts))
    present = {k: dataset.design for k, dataset in enumerate(datasets) if dataset}
    rows = np.concatenate([design.rows for design in present.values()])
    order = np.argsort(subject[rows], kind="stable")
    order = order[subject[rows[order]] >= 0]
    rows, sizes = rows[order], [len(dataset.design.rows) if dataset else 0 for dataset in datasets]
    response, owner = np.repeat(np.arange(len(sizes)), sizes)[order], subject[rows]

    def stacked(name: str, widths: list[int]) -> np.ndarray:
        blocks = [
            getattr(present[k], name) if k in present else np.zeros((0, width))
            for k, width in enumerate(widths)
        ]
        return block_diag(*blocks).take(order, axis=0)

    smooth, by = [], []
    for k, part in enumerate(stack.members):
        mine = response == k
        within = order[mine] - sum(sizes[:k])
        for j, term in enumerate(part.smooths):
            x, given = present[k].term(j, within) if k in present else (np.zeros(0), None)
            # Other responses' rows repeat one of the subject's values, so that no range widens.
            filler = np.full(len(panel.ids), term.basis.lower)
            filler[owner[mine]] = x
            smooth.append(filler[owner])
            by.append(np.zeros((len(rows), max(len(term.by_names), 1))))
            smooth[-1][mine], by[-1][mine] = x, 1.0 if given is None else given
    times = [design.time for design in present.values() if design.time is not None]
    design = Design(
        endog=np.concatenate([design.endog for design in present.values()])[order],
        linear=stacked("linear", [len(part.linear_names) for part in stack.members]),
        smooth=tuple(smooth),
        by=tuple(by),
        random=stacked("random", [len(part.random_names) for part in stack.members]),
        time=np.concatenate(times)[order] if times else None,
        starts=np.searchsorted(owner, np.arange(len(panel.ids) + 1)),
        weights=panel.weights,
        membership=(),
        rows=rows,
        extras={"response": response},
    )
    frames = [d.frame.set_axis(d.design.rows) for d in datasets if d]
    frames.append(panel.rows.frame(panel.ids.names).set_axis(panel.rows.positions))
    names = dict.fromkeys(name for known in frames for name in known)
    lost, missing = [common.dropped], dict(common.missing_by_column)
    for part, dataset in zip(stack.members, datasets, strict=True):
        if dataset:
            lost.append(
                dataset.dropped.assign(reason=dataset.dropped["reason"] + f" (for {part.response})")
            )
            missing |= dataset.missing_by_column
    return replace(
        Dataset.of(panel, design),
        frame=pd.DataFrame({n: _column(n, frames, rows, len(frame)) for n in names}, copy=False),
        dropped=pd.concat([frame for frame in lost if len(frame)] or lost[:1]),
        dropped_subjects=common.dropped_subjects.append(common.ids[~common.ids.isin(panel.ids)]),
        n_excluded=common.n_excluded,
        missing_by_column=missing,
    )
