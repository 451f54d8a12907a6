"""Several responses as one model, whose rows are each response's rows in turn."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from samem.design import checks
from samem.design.arrays import Design
from samem.design.baselines import Baselines, time_variables_of
from samem.design.blueprint import Blueprint
from samem.design.builder import build, subject_columns
from samem.design.dataset import Dataset
from samem.design.learning import check_partitions
from samem.design.membership import formulas_by_partition
from samem.design.random import RandomCurves
from samem.exceptions import FormulaError
from samem.formula.coding import Coding
from samem.formula.habits import advising
from samem.formula.parser import parse
from samem.frames.selection import SelectedRows, select_rows
from samem.frames.table import Table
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
        env: Any = None,
    ) -> Dataset:
        table = Table(data)
        options: dict[str, Any] = {"subjects": subjects, "effects": effects, "time": time}
        datasets = [
            part.transform(table.frame, response=response, env=env, **options)
            if only in (None, k)
            else None
            for k, part in enumerate(self.members)
        ]
        group = self.subject_columns if subjects else ()
        names = tuple(dict.fromkeys([*group, *self.baseline_columns(membership, response)]))
        selection = select_rows(table, names, Notes(), group=group, subset=_used(table, datasets))
        dataset = _joined(self, table, selection, datasets, selection)
        baselines = self.baselines(selection, membership, response, env)
        return replace(dataset, design=replace(dataset.design, **baselines))

    @classmethod
    def from_state(cls, state: dict[str, Any], env: Any = None) -> Blueprint:
        """Rebuild a blueprint of any number of responses."""
        whole = Blueprint.from_state(state, env)
        return cls(**_fields(whole)) if whole.members else whole


def _fields(blueprint: Blueprint) -> dict[str, Any]:
    return {item.name: getattr(blueprint, item.name) for item in fields(Blueprint)}


def build_stack(
    formulas: list[str],
    data: Any,
    *,
    membership: Any,
    event: Any,
    hazard: str,
    cluster: Any,
    subset: Any,
    **options: Any,
) -> tuple[Blueprint, Dataset]:
    """Build each formula on the rows that it can use, and join them; options are `build`'s."""
    table, notes, env = Table(data), Notes(), options["env"]
    baselines = Baselines.read(membership, event, hazard, cluster, table, env)
    with advising(formulas[0]):
        group = subject_columns(parse(formulas[0]), options["groups"], table, env)
    time, weights = (
        None if options[role] is None else table.name_of(options[role], role)
        for role in ("time", "weights")
    )

    def select(subset: Any, *more: str) -> SelectedRows:
        names = tuple(
            dict.fromkeys(filter(None, [*group, *baselines.columns, time, weights, *more]))
        )
        roles = {"group": group, "time": time, "weights": weights, "missing": options["missing"]}
        return select_rows(table, names, notes, subset=subset, **roles)

    baselines.check_layout(table, group, subset, notes)
    common = select(subset)
    is_common = np.isin(np.arange(len(table)), common.rows.positions)
    built = [build(formula, table.frame, subset=is_common, **options) for formula in formulas]
    parts, datasets = zip(*built, strict=True)
    stack = _side_by_side(parts)
    time_variables = (
        [time_variables_of(part, dataset.design) for part, dataset in built] if event else [{}]
    )
    shared = {
        name: all(others[name] for others in time_variables)
        for name in time_variables[0]
        if all(name in others for others in time_variables)
    }
    selection = select(_used(table, datasets), *shared)
    dataset = _joined(stack, table, selection, datasets, common)
    predictors = formulas_by_partition(membership, stack.smooths, stack.smooths)
    blueprint, design = baselines.added(stack, dataset.design, predictors, selection, shared)
    columns = tuple(dict.fromkeys([*stack.columns, *baselines.columns]))
    frames = [d.frame.set_axis(d.design.rows) for d in datasets]
    frames.append(selection.rows.frame(group).set_axis(selection.rows.positions))
    frame = pd.DataFrame({name: _column(name, frames, design.rows) for name in columns})
    dataset = replace(dataset, design=design, frame=frame, source=table.snapshot(without=columns))
    return replace(blueprint, columns=columns), dataset


def _column(name: str, frames: list[pd.DataFrame], rows: np.ndarray) -> Any:
    """Return a column at some of the caller's rows, from the frames that have read it."""
    pieces = [frame[name] for frame in frames if name in frame]
    known = pd.concat(pieces)
    if isinstance(pieces[0].dtype, pd.CategoricalDtype):
        known = known.astype("category")
    return known[~known.index.duplicated()].reindex(rows).array


def _used(table: Table, datasets: Any) -> np.ndarray:
    """Mark the frame's rows that any response uses."""
    used = np.zeros(len(table), dtype=bool)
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
    return Stack(**_fields(parts[0]) | combined)


def _joined(
    stack: Stack, table: Table, selection: SelectedRows, datasets: Any, common: SelectedRows
) -> Dataset:
    """Stack the rows that are in ``selection``; ``common`` accounts for those that all lost."""
    subject = np.full(len(table), -1)
    subject[selection.rows.positions] = np.repeat(
        np.arange(len(selection.ids)), np.diff(selection.starts)
    )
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
        return block_diag(*blocks)[order]

    smooth, by = [], []
    for k, part in enumerate(stack.members):
        mine = response == k
        within = order[mine] - sum(sizes[:k])
        for j, term in enumerate(part.smooths):
            x, given = present[k].term(j, within) if k in present else (np.zeros(0), None)
            # Other responses' rows repeat one of the subject's values, so that no range widens.
            filler = np.full(len(selection.ids), term.basis.lower)
            filler[owner[mine]] = x
            smooth.append(filler[owner])
            by.append(np.zeros((len(rows), max(len(term.by_names), 1))))
            smooth[-1][mine], by[-1][mine] = x, 1.0 if given is None else given
    times = [design.time for design in present.values()]
    design = Design(
        endog=np.concatenate([design.endog for design in present.values()])[order],
        linear=stacked("linear", [len(part.linear_names) for part in stack.members]),
        smooth=tuple(smooth),
        by=tuple(by),
        random=stacked("random", [len(part.random_names) for part in stack.members]),
        time=None if times[0] is None else np.concatenate(times)[order],
        starts=np.searchsorted(owner, np.arange(len(selection.ids) + 1)),
        weights=selection.weights,
        membership=(),
        rows=rows,
        extras={"response": response},
    )
    lost, missing = [common.dropped], dict(common.missing_by_column)
    for part, dataset in zip(stack.members, datasets, strict=True):
        if dataset:
            lost.append(
                dataset.dropped.assign(reason=dataset.dropped["reason"] + f" (for {part.response})")
            )
            missing |= dataset.missing_by_column
    return replace(
        Dataset.of(selection, design),
        dropped=pd.concat([frame for frame in lost if len(frame)] or lost[:1]),
        dropped_subjects=common.dropped_subjects.append(
            common.ids[~common.ids.isin(selection.ids)]
        ),
        n_excluded=common.n_excluded,
        missing_by_column=missing,
    )
