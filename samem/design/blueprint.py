"""What a formula learned from the fitted frame, and how to apply it to another."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samem.design.arrays import Design
from samem.design.dataset import Dataset
from samem.design.events import EventSpec
from samem.design.membership import membership_matrices, subject_matrix
from samem.design.random import RandomCurves
from samem.design.response import ResponseSpec
from samem.design.terms import SmoothTerm, find_term
from samem.exceptions import DataError, ExtrapolationWarning
from samem.formula.coding import Coding
from samem.formula.environment import Namespace
from samem.formula.variables import Variable, evaluate_all
from samem.frames.codes import check_codes
from samem.frames.duplicates import check_duplicates
from samem.frames.frame import Frame
from samem.frames.panel import Panel, select_rows
from samem.frames.scales import Scale
from samem.frames.state import State, decode, encode
from samem.frames.subjects import match_ids
from samem.support.messages import Notes, count, warn

_PLAIN_FIELDS = ["formula", "response", "constant", "random_blocks", "time", "weights", "columns"]
_PLAIN_FIELDS += ["membership_formulas", "notes", "distinct_times"]


@dataclass(frozen=True, eq=False)
class Blueprint:
    """The structure of a model. It holds no rows and no subject ids.

    patsy's designs cannot be pickled, so it replays stored levels, contrasts and transform states.

    Attributes
    ----------
    formula, response : as the caller wrote them.
    constant : (k,) vector with ``linear @ constant == 1``, or None if there is none.
    smooths : the smooth terms, in the formula's order.
    random_blocks : (q,) random effects with the same number are correlated.
    subject_columns : the columns that together name a subject.
    time, weights, cluster : column names, or None.
    membership_formulas : for each partition, its predictors of subgroup, or None.
    columns : every column that the model uses.
    supplied : those of them that were given as values, and are not in the caller's frame.
    notes : the warnings and remarks made while building, without any quoted data.
    distinct_times : whether a subject's responses must be at different times.
    variables : those of the linear, random and membership terms, by their code.
    quantities : the response and the covariates of the smooth terms, by their code.
    spec : how to read the response, and the columns that go with it.
    curves : the random curves.
    linear, random, membership : how the variables become columns.
    event : the time to event, or None.
    members : the models that it was stacked from, if it has several responses.
    """

    formula: str
    response: str
    constant: np.ndarray | None
    smooths: tuple[SmoothTerm, ...]
    random_blocks: np.ndarray
    subject_columns: tuple[str, ...]
    time: str | None
    weights: str | None
    columns: tuple[str, ...]
    distinct_times: bool = field(repr=False)
    time_scale: Scale | None = field(repr=False)
    variables: dict[str, Variable] = field(repr=False)
    quantities: dict[str, Variable] = field(repr=False)
    linear: Coding = field(repr=False)
    random: Coding = field(repr=False)
    curves: RandomCurves = field(repr=False)
    spec: ResponseSpec = field(repr=False)
    notes: tuple[str, ...] = ()
    membership_formulas: tuple[str | None, ...] = ()
    membership: tuple[Coding | None, ...] = field(default=(), repr=False)
    event: EventSpec | None = field(default=None, repr=False)
    supplied: tuple[str, ...] = ()
    cluster: str | None = None
    members: tuple[Blueprint, ...] = field(default=(), repr=False)

    #: Pickled models of every release call `from_state`, so persistence/ puts its migration here.
    migrate: ClassVar[Callable[[State], State]] = dict

    @property
    def parts(self) -> tuple[Blueprint, ...]:
        """The model of each response."""
        return self.members or (self,)

    @property
    def is_stacked(self) -> bool:
        """Whether it has several responses."""
        return bool(self.members)

    @property
    def written(self) -> str | list[str]:
        """The formula, or the list of them, that the caller gave."""
        return [part.formula for part in self.members] or self.formula

    @property
    def group(self) -> str:
        """The subject as a formula writes it, such as ``"id"`` or ``"site:id"``."""
        return ":".join(self.subject_columns)

    @property
    def linear_names(self) -> tuple[str, ...]:
        """The names that patsy gives the linear columns."""
        return self.linear.names

    @property
    def linear_terms(self) -> dict[str, slice]:
        """The columns of each linear term."""
        return {name: slice(*span) for name, span in self.linear.terms.items()}

    @property
    def random_names(self) -> tuple[str, ...]:
        """The names of the random effects."""
        return self.random.names + self.curves.names

    @property
    def membership_names(self) -> tuple[tuple[str, ...] | None, ...]:
        """For each partition, the names of its predictors of subgroup, or None."""
        return tuple(None if coding is None else coding.names for coding in self.membership)

    @property
    def partition_names(self) -> list[str]:
        """The partitions' names, in order of first appearance."""
        return list(dict.fromkeys(term.owner for term in self.smooths))

    @property
    def partition_of(self) -> tuple[int, ...]:
        """The position of each smooth term's partition."""
        names = self.partition_names
        return tuple(names.index(term.owner) for term in self.smooths)

    def partition_index(self, name: str) -> int:
        """Return the position of a partition, given its name or that of one of its terms."""
        if name in self.partition_names:
            return self.partition_names.index(name)
        return self.partition_of[self.term_index(name)]

    def term_index(self, name: str) -> int:
        """Return the position of the smooth term called ``"s(time)"`` or ``"time"``."""
        return find_term(name, self.smooths)

    def columns_of(self, code: str) -> tuple[str, ...]:
        """Return the frame's columns that a variable reads."""
        return (self.quantities.get(code) or self.variables[code]).expression.columns

    def mean_codes(self, without: int = -1) -> list[str]:
        """Return the variables that the mean uses, less the covariate of one term."""
        codes = [*self.linear.codes, *self.spec.needed(with_response=False)]
        for j, term in enumerate(self.smooths):
            codes += [*term.quantities[j == without :], *term.codes]
        return codes

    @property
    def mean_columns(self) -> list[str]:
        """The frame's columns that the mean uses."""
        return list(dict.fromkeys(c for code in self.mean_codes() for c in self.columns_of(code)))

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
        """Build the design of a new frame with the fitted levels, knots and transforms.

        Parameters
        ----------
        data : DataFrame
            Its incomplete rows are left out, and listed in the result's ``dropped``.
        response : bool
            Whether to read the response. If not, ``endog`` is NaN.
        subjects : bool
            If False, each row is its own subject.
        effects : bool, optional
            If False, ``random`` is zero and ``time`` is None. By default, as ``subjects``.
        membership, time : bool
            Whether to read the predictors of subgroup, and the time column.
        only : int, optional
            Of several responses, the one whose rows are wanted.
        """
        effects = subjects if effects is None else effects
        curved = self.curves.terms if effects else ()
        codings = [self.linear, self.random if effects else None]
        codings += [term.coding for term in (*self.smooths, *curved)]
        variables = {c: self.variables[c] for coding in codings if coding for c in coding.codes}
        measured = [code for term in (*self.smooths, *curved) for code in term.quantities]
        measured += self.spec.needed(response)
        quantities = {code: self.quantities[code] for code in [self.response] * response + measured}
        group = self.subject_columns if subjects else ()
        time_variable = self.time if effects and time else None
        names = _columns([*quantities.values(), *variables.values()], *group, time_variable)
        names = tuple(dict.fromkeys([*names, *self.baseline_columns(membership, response)]))
        frame = Frame(data)
        panel = select_rows(
            frame, names, Notes(), group=group, time=time_variable, time_scale=self.time_scale
        )
        if response and time_variable and self.distinct_times:
            panel.refuse_ties(time_variable)
        rows, size = panel.rows, len(panel.rows)
        values, numbers = evaluate_all(variables, rows), evaluate_all(quantities, rows)
        visits = panel.starts if response and group else None
        check_codes(rows, (name for name in names if name not in group), visits)
        if visits is not None:
            check_duplicates(frame, rows, visits, quantities[self.response].expression.columns)
        endog, extras = self.spec.read(self.response if response else "", numbers, rows)
        smooth = [term.values(numbers, values, size) for term in self.smooths]
        random = np.zeros((size, len(self.random_names)))
        if effects:
            covariates = [term.values(numbers, values, size) for term in curved]
            random = self.curves.beside(self.random.matrix(values, size), covariates)
        design = Design.of(panel, endog, extras, self.linear.matrix(values, size), smooth, random)
        design = self._with_baselines(design, panel, membership, response)
        self._warn_of_extrapolation(design)
        return Dataset.of(panel, design)

    def _baseline_variables(self, membership: bool, event: bool) -> dict[str, Variable]:
        codes = [code for c in self.membership if c and membership for code in c.codes]
        codes += self.event.codes if self.event and event else []
        return {code: self.variables[code] for code in codes}

    def baseline_columns(self, membership: bool, event: bool) -> tuple[str, ...]:
        """Return the columns that new rows need for the predictors of subgroup, and the event."""
        time_variable = self.event.time_variable if self.event and event else None
        return _columns(self._baseline_variables(membership, event).values(), time_variable)

    def _with_baselines(
        self, design: Design, panel: Panel, membership: bool, event: bool
    ) -> Design:
        """Give the design of new rows its predictors of subgroup, and its events."""
        values = evaluate_all(self._baseline_variables(membership, event), panel.rows)
        codings = self.membership if membership else (None,) * len(self.membership)
        matrices = membership_matrices(codings, values, panel)
        events = self.event.so_far(values, panel) if self.event and event else None
        return replace(design, membership=matrices, events=events)

    def has_subjects(self, data: Any) -> bool:
        """Say whether a frame names its subjects. One with only some of the columns is refused."""
        frame = Frame(data)
        absent = [name for name in self.subject_columns if not frame.find(name)]
        if 0 < len(absent) < len(self.subject_columns):
            raise DataError(f"{frame.absent(absent[0])} Subjects are named by {self.group}.")
        return not absent

    def has_response(self, data: Any) -> bool:
        """Say whether a frame has every column that the response is read from."""
        codes, frame = [self.response, *self.spec.needed(with_response=True)], Frame(data)
        return all(map(frame.find, _columns(self.quantities[code] for code in codes)))

    def has_visits(self, data: Any) -> bool:
        """Say whether a frame holds visits, rather than only what is known before any."""
        frame = Frame(data)
        baseline = self._baseline_variables(membership=True, event=False).values()
        measured = set(_columns(self.quantities.values())) - set(_columns(baseline))
        return any(map(frame.find, measured))

    def membership_rows(self, data: Any) -> tuple[pd.Index, tuple[np.ndarray | None, ...]]:
        """Return the subjects of a frame and each partition's predictors of subgroup for them.

        The frame needs only those predictors. Without the subject column, each row is a subject
        labelled by the index. A subject with no complete row of a term's predictors gets NaN.
        """
        frame, notes = Frame(data), Notes()
        group = self.subject_columns if self.has_subjects(frame.data) else ()
        ids = select_rows(frame, group, notes, group=group).ids
        matrices: list[np.ndarray | None] = []
        for coding in self.membership:
            if coding is None:
                matrices.append(None)
                continue
            variables = {code: self.variables[code] for code in coding.codes}
            found = select_rows(frame, _columns(variables.values(), *group), notes, group=group)
            values = evaluate_all(variables, found.rows)
            check_codes(found.rows, _columns(variables.values()), None)
            matrix = np.full((len(ids), len(coding.names)), np.nan)
            where = match_ids(ids, found.ids) if group else found.rows.positions
            matrix[where] = subject_matrix(coding, values, found)
            matrices.append(matrix)
        return ids, tuple(matrices)

    def _warn_of_extrapolation(self, design: Design) -> None:
        beyond = []
        for term, x, by in zip(self.smooths, design.smooth, design.by, strict=True):
            margins = [(term.basis, term.scale, x)]
            if by is not None and term.across:
                margins.append((term.across, term.across_scale, by[:, 0]))
            elif by is not None:
                margins = [(term.basis, term.scale, x[by.any(axis=1)])]
            for basis, scale, values in margins:
                if number := int(basis.is_outside(values).sum()):
                    ends = scale.from_numbers([basis.lower, basis.upper])
                    span = " to ".join(f"{e:.6g}" if isinstance(e, float) else str(e) for e in ends)
                    beyond.append(f"{term.name} ({span}) in {count(number, 'row')}")
        if beyond:
            warn(
                f"The data go beyond the fitted range of {' and of '.join(beyond)}. Curves "
                "continue as straight lines there, so treat those results with care.",
                ExtrapolationWarning,
            )

    def to_state(self) -> State:
        """Return builtins and plain arrays. The caller's own functions are left out."""
        return {
            **{name: encode(getattr(self, name)) for name in _PLAIN_FIELDS},
            "subject_columns": list(self.subject_columns),
            "supplied": list(self.supplied),
            "cluster": self.cluster,
            "smooths": [term.to_state() for term in self.smooths],
            "time_scale": self.time_scale and self.time_scale.to_state(),
            "variables": {code: v.to_state() for code, v in self.variables.items()},
            "quantities": {code: v.to_state() for code, v in self.quantities.items()},
            "linear": self.linear.to_state(),
            "random": self.random.to_state(),
            "spec": encode(vars(self.spec)),
            "curves": self.curves.to_state(),
            "event": self.event and self.event.to_state(),
            "membership": [c and c.to_state() for c in self.membership],
            "members": [part.to_state() for part in self.members],
        }

    @classmethod
    def from_state(cls, state: State, env: Namespace = None) -> Blueprint:
        """Reverse :meth:`to_state`; ``env`` supplies the caller's own functions."""
        state = Blueprint.migrate(state)
        return cls(
            **{name: decode(state[name]) for name in _PLAIN_FIELDS},
            subject_columns=tuple(state["subject_columns"]),
            supplied=tuple(state["supplied"]),
            cluster=state["cluster"],
            smooths=tuple(map(SmoothTerm.from_state, state["smooths"])),
            time_scale=None if state["time_scale"] is None else Scale(*state["time_scale"]),
            variables={c: Variable.from_state(v, env) for c, v in state["variables"].items()},
            quantities={c: Variable.from_state(v, env) for c, v in state["quantities"].items()},
            linear=Coding.from_state(state["linear"]),
            random=Coding.from_state(state["random"]),
            spec=ResponseSpec(**decode(state["spec"])),
            curves=RandomCurves.from_state(state["curves"]),
            membership=tuple(c and Coding.from_state(c) for c in state["membership"]),
            event=state["event"] and EventSpec.from_state(state["event"]),
            members=tuple(Blueprint.from_state(part, env) for part in state["members"]),
        )

    def __reduce__(self) -> tuple[object, ...]:
        return type(self).from_state, (self.to_state(),)

    def __deepcopy__(self, memo: dict[int, object]) -> Blueprint:
        # Nothing here changes, and a copy made through the state would lose the functions.
        return self


def _columns(variables: Iterable[Variable], *others: str | None) -> tuple[str, ...]:
    names = [name for variable in variables for name in variable.expression.columns]
    return tuple(name for name in dict.fromkeys([*others, *names]) if name is not None)
