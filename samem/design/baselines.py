"""What a model reads once per subject: the predictors of subgroup, the event and the cluster."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from samem.design.arrays import Design
from samem.design.blueprint import Blueprint
from samem.design.clusters import read_clusters
from samem.design.course import following
from samem.design.events import COVARIATES, learn_event
from samem.design.layout import check_carried, check_follow_up
from samem.design.membership import formulas_by_partition, membership_matrices
from samem.design.options import DesignOptions
from samem.design.rank import check_columns
from samem.exceptions import FormulaError, OptionError
from samem.formula.coding import choose_coding
from samem.formula.events import EventFormula, parse_event
from samem.formula.expressions import resolve
from samem.formula.habits import advising
from samem.formula.parser import Terms, codes_in, parse_predictors
from samem.formula.variables import Resolved, learn_all
from samem.frames.frame import Frame
from samem.frames.panel import Panel, select_rows
from samem.support.messages import Notes


@dataclass(frozen=True)
class Baselines:
    """The parsed ``membership`` formulas by their text, the event, and their variables."""

    options: DesignOptions
    predictors: dict[str, Terms]
    event: EventFormula | None
    resolved: Resolved
    cluster: str | None

    @classmethod
    def read(cls, frame: Frame, options: DesignOptions) -> Baselines:
        """Parse the options, and find their variables in a frame."""
        membership, event = options.membership, options.event
        if not isinstance(membership, str | Mapping | None):
            raise OptionError(
                "membership must be a formula such as 'gender + age', or a dict of them by smooth "
                f"term, not {type(membership).__name__}."
            )
        texts = membership.values() if isinstance(membership, Mapping) else [membership]
        with advising(f"{membership} {event}"):
            predictors = {text: parse_predictors(text) for text in texts if text is not None}
            parsed = None if event is None else parse_event(event)
            codes = codes_in(*predictors.values()) + (parsed.codes if parsed else [])
            resolved = {code: resolve(code, frame, options.env) for code in codes}
        cluster = None if options.cluster is None else frame.name_of(options.cluster, "cluster")
        return cls(options, predictors, parsed, resolved, cluster)

    @property
    def columns(self) -> list[str]:
        """The frame's columns that they read."""
        names = [name for expression, _ in self.resolved.values() for name in expression.columns]
        return names if self.cluster is None else [*names, self.cluster]

    def check_layout(self, frame: Frame, group: tuple[str, ...], notes: Notes) -> None:
        """Check how a frame keeps them, before any incomplete row is dropped."""
        if not self.columns:
            return
        everyone = select_rows(
            frame, group, Notes(quiet=True), group=group, subset=self.options.subset
        )
        if len(everyone.rows):
            check_carried(frame, self.columns, everyone)
            if self.event is not None:
                exit, status = (self.resolved[c][0] for c in (self.event.exit, self.event.status))
                check_follow_up(frame, exit, status, everyone, notes)

    def added(
        self, blueprint: Blueprint, design: Design, panel: Panel, time_variables: dict[str, bool]
    ) -> tuple[Blueprint, Design]:
        """Return a model with each partition's predictors, and the event."""
        formulas = formulas_by_partition(self.options.membership, blueprint.smooths)
        codes = codes_in(*self.predictors.values())
        variables, values, _ = learned = learn_all(codes, self.resolved, panel.rows, quantity=False)
        codings = {text: choose_coding(terms, learned) for text, terms in self.predictors.items()}
        by_partition = tuple(None if text is None else codings[text] for text in formulas)
        design = replace(design, membership=membership_matrices(by_partition, values, panel))
        for coding, matrix in dict(zip(by_partition, design.membership, strict=True)).items():
            if coding is not None and matrix is not None:
                check_columns(matrix, list(coding.names), "the membership predictors")
        spec = None
        if self.event is not None:
            spec, more, events = learn_event(
                self.event, self.options.hazard, self.resolved, panel, time_variables
            )
            variables, design = variables | more, replace(design, events=events)
            _check_arms(blueprint, design, events[:, COVARIATES])
        blueprint = replace(
            blueprint,
            cluster=self.cluster,
            membership_formulas=formulas,
            membership=by_partition,
            variables=variables | blueprint.variables,
            event=spec,
        )
        if self.cluster is not None:
            clusters = read_clusters(self.cluster, panel, blueprint, design)
            design = replace(design, clusters=clusters)
        notes = tuple(dict.fromkeys([*blueprint.notes, *panel.rows.notes.texts]))
        blueprint = replace(blueprint, notes=notes)
        if self.event is not None and self.event.calls:
            blueprint = following(blueprint, design, self.event.calls)
        return blueprint, design


def time_variables_of(blueprint: Blueprint, design: Design) -> dict[str, bool]:
    """Return ``time=``, or else the columns that may be the visits' times, and whether they are.

    A column is taken for them if it is called time, or if it rises with each of a subject's rows.
    """
    if blueprint.time is not None:
        return {blueprint.time: True}
    found = {name: True for name in blueprint.columns if name.lower() == "time"}
    is_later = np.diff(design.subject_of_row) == 0
    for term, x in zip(blueprint.smooths, design.smooth, strict=True):
        expression = blueprint.quantities[term.covariate].expression if term.covariate else None
        if expression and expression.is_column:
            found.setdefault(expression.columns[0], bool((np.diff(x)[is_later] > 0).all()))
    return found


def _check_arms(blueprint: Blueprint, design: Design, covariates: np.ndarray) -> None:
    """Subgroups of the treated alone would otherwise stand in for the treatment's own effect."""
    columns = np.column_stack([np.ones(len(covariates)), covariates])
    for partition, name in enumerate(blueprint.partition_names):
        members = [j for j, owner in enumerate(blueprint.partition_of) if owner == partition]
        terms = [blueprint.smooths[j] for j in members]
        informed = design.informed(members, [term.expansion for term in terms])
        if terms[0].is_split:  # a subgroup then has a different curve in each arm
            others = design.term(members[0])[1][:, 1:].any(axis=1)
            informed = np.logical_or.reduceat(others, design.starts[:-1])
        if informed is None or any(term.kind != "by" or term.subgroups == 1 for term in terms):
            continue
        seen = design.measured([term.response for term in terms])
        fitted = columns[seen] @ np.linalg.lstsq(columns[seen], 1.0 * informed[seen], rcond=None)[0]
        if not np.allclose(fitted, informed[seen], atol=1e-6):
            raise FormulaError(
                f"The subgroups of {name} depend on {terms[0].by}, so the event needs that "
                "as a covariate. Add it to the event's formula."
            )
