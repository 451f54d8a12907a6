"""Each subject's time to event, and the checks of it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from samem.design.membership import subject_matrix, subject_values
from samem.design.rank import check_columns
from samem.design.status import bare, censoring, check_answers
from samem.exceptions import DataError
from samem.formula.coding import Coding, choose_coding
from samem.formula.events import EventFormula
from samem.formula.parser import codes_in
from samem.formula.variables import Resolved, Variable, learn, learn_all
from samem.frames.panel import Panel
from samem.frames.rows import Rows
from samem.frames.scales import Scale
from samem.frames.state import State, decode, encode
from samem.frames.subjects import varies_within
from samem.frames.text import spelling
from samem.support.messages import Notes, listing

#: The columns of ``Design.events``. A cause counts from 1, and 0 is censoring.
ENTRY, EXIT, CAUSE, COVARIATES = 0, 1, 2, slice(3, None)
_MOST_CAUSES = 10  # a status with more values is a measurement
_ROUNDING = 1e-6  # a follow-up may be the last visit's time, in single precision
_EARLY_EXITS = 10  # each would have an even chance or so of ruling out any other covariate
_OTHER_UNIT = 0.15  # visits in weeks cover at most a seventh of a follow-up in days
_LABELS = ("causes", "censored")
_USAGE = "Give the status as 0 for censoring and 1, 2, ... for the causes, or as labels."


@dataclass(frozen=True, eq=False)
class EventSpec:
    """What an event's formula learned.

    Attributes
    ----------
    formula, hazard : as the caller gave them.
    entry, exit : the codes of the times.
    causes : the status of each cause.
    coding : how the covariates become columns, with no intercept.
    time_variable : the column that gives the visits' times on the event's scale, if there is one.
    censored : the values of the status that mean censoring.
    in_days : whether any of the times were durations, which count as days.
    associations : what the hazard follows: "value" or "slope", and the position of a response.
    span : the average follow-up, which is the unit of time of a standardised slope.
    """

    formula: str
    hazard: str
    entry: str | None
    exit: str
    causes: tuple[Hashable, ...]
    coding: Coding
    time_variable: str | None = None
    censored: tuple[Hashable, ...] = ()
    in_days: bool = False
    associations: tuple[tuple[str, int], ...] = ()
    span: float = 1.0

    @property
    def codes(self) -> list[str]:
        """The variables that are known when a subject enters."""
        return [*filter(None, [self.entry]), *self.coding.codes]

    def visit_times(self, rows: Rows) -> np.ndarray:
        """Return the times of new visits, on the event's scale."""
        name = str(self.time_variable)
        is_days = rows.as_numbers(name, required=True).values.dtype.kind == "m" and self.in_days
        return rows.measure_column(name, Scale("durations" if is_days else "numbers"))[0]

    def so_far(self, values: dict[str, np.ndarray], panel: Panel) -> np.ndarray:
        """Return the events of new subjects, who are only known to have reached their visits."""
        starts, ids = panel.starts, panel.ids
        entry = np.zeros(len(ids)) if self.entry is None else values[self.entry][starts[:-1]]
        last = entry
        if self.time_variable is not None and len(ids):
            times = self.visit_times(panel.rows)
            last = np.maximum(np.maximum.reduceat(times, starts[:-1]), entry)
        covariates = subject_matrix(self.coding, values, panel, "event's covariate")
        return np.column_stack([entry, last, np.zeros(len(ids)), covariates])

    def to_state(self) -> State:
        """Return builtins."""
        labels = {name: encode(getattr(self, name), strict=False) for name in _LABELS}
        return vars(self) | labels | {"coding": self.coding.to_state()}

    @classmethod
    def from_state(cls, state: State) -> EventSpec:
        """Reverse :meth:`to_state`."""
        read = {name: decode(state[name]) for name in _LABELS}
        read["coding"] = Coding.from_state(state["coding"])
        return cls(**state | read)


def learn_event(
    formula: EventFormula,
    hazard: str,
    resolved: Resolved,
    panel: Panel,
    time_variables: dict[str, bool],
) -> tuple[EventSpec, dict[str, Variable], np.ndarray]:
    """Return the event, the variables that new rows need, and ``Design.events``.

    ``time_variables`` are the columns that may hold the visits' times, and whether each does.
    """
    rows = panel.rows
    codes = [*filter(None, [formula.entry]), formula.exit]
    times, numbers, _ = learn_all(codes, resolved, rows, quantity=True)
    ends = [np.zeros(len(panel.ids))]
    for code in codes:
        if times[code].scale.kind == "dates":
            raise DataError(
                f"The event's time {code} holds dates. Give the time since the start in the "
                "visits' unit, such as (end - start).dt.days / 365.25."
            )
        pick = "max" if code == formula.exit else "min"
        ends.append(subject_values(code, numbers[code], panel, "event's time", pick))
        _require(ends[-1] >= 0, panel, f"The event's time {code} is negative", "Count it from 0.")
    entry, exit = ends[-2:]
    censored, causes, cause = _causes(formula.status, resolved, panel)
    _require(
        (entry < exit) | ((entry == exit) & (cause == 0)),
        panel,
        f"The event's time {formula.exit} is not after {formula.entry or 0}",
        "An event needs some time at risk, such as half a day.",
    )
    covariates = learn_all(codes_in(formula.terms), resolved, rows, quantity=False)
    coding = choose_coding(formula.terms, covariates)
    matrix = subject_matrix(coding, covariates.values, panel, "event's covariate")
    check_columns(matrix, list(coding.names), "the event's covariates")
    time_variable = _time_variable(time_variables, panel, entry, exit, formula.exit)
    in_days = any(time.scale.kind == "durations" for time in times.values())
    in_days |= time_variable is not None and rows.read(time_variable).values.dtype.kind == "m"
    spec = EventSpec(
        formula.text,
        hazard,
        formula.entry,
        formula.exit,
        causes,
        coding.without([0]),
        time_variable,
        censored,
        in_days,
    )
    variables = covariates.variables | {code: times[code] for code in codes[:-1]}
    return spec, variables, np.column_stack([entry, exit, cause, matrix[:, 1:]])


def _require(is_valid: np.ndarray, panel: Panel, fault: str, remedy: str) -> None:
    if not is_valid.all():
        raise DataError(f"{fault} in {panel.describe(~is_valid)}. {remedy}")


def _causes(
    code: str, resolved: Resolved, panel: Panel
) -> tuple[tuple[Hashable, ...], tuple[Hashable, ...], np.ndarray]:
    """Return the labels of censoring and those of the causes, and each subject's cause."""
    (expression, options), rows = resolved[code], panel.rows
    # The remarks on a covariate's labels do not apply: "Dead" and "dead" are one cause.
    variable, values, _ = learn(expression, options, replace(rows, notes=Notes(quiet=True)))
    column = rows.read(expression.columns[0]) if expression.is_column else None
    labels, is_text = list(variable.levels or ()), False
    if is_listed := options.get("levels") is not None:
        labels = list(dict.fromkeys(options["levels"]))
    elif labels and all(isinstance(label, bool) for label in labels):
        labels = [False, True]
    elif column and column.categorical and not column.text:
        labels = column.as_declared().values.categories.tolist()
    elif not (is_text := not all(isinstance(label, Real) for label in labels)):
        labels = []
    status = subject_values(code, values, panel, "event's status", "last")
    if variable.levels is not None:
        status = np.array(variable.levels, dtype=object)[status]
    if not labels:
        if "~" in code and status.min() < 0:
            raise DataError(f"In {code}, '~' negates only booleans. Compare with == 0 instead.")
        is_valid = (status >= 0) & (status % 1 == 0) & (variable.scale.kind == "numbers")
        _require(is_valid, panel, f"{code} is not a status", _USAGE)
        labels = np.union1d(status.astype(int), [0]).tolist()
        if status.min() > 0 and len(labels) > 2:
            rows.notes.add(
                f"{code} is never 0, so nobody is censored and each value is a cause. If 1 means "
                f"censored, as it may in R, write {bare(expression)} - 1."
            )
    if len(set(map(spelling, labels))) > _MOST_CAUSES + 1:
        raise DataError(f"{code} has {len(labels)} values, which is too many causes. {_USAGE}")
    check_answers(labels, code, rows.notes)
    censored = labels[:1] if is_listed else censoring(labels, expression, is_text, rows.notes)
    causes: dict[str, Hashable] = {}
    cause = np.zeros(len(status), dtype=int)
    for label in labels:
        if (key := spelling(label)) not in map(spelling, censored):
            causes.setdefault(key, label)
            cause[status == label] = 1 + list(causes).index(key)
    empty = [label for k, label in enumerate(causes.values(), 1) if not (cause == k).any()]
    if empty or not causes:
        raise DataError(
            f"{code} has no events{f' of the cause {listing(empty)}' * bool(empty)} among the "
            "subjects used, so there is no hazard to estimate. Remove that cause from the "
            "categories, or leave event= out."
        )
    return tuple(censored), tuple(causes.values()), cause


def _time_variable(
    names: dict[str, bool], panel: Panel, entry: np.ndarray, exit: np.ndarray, code: str
) -> str | None:
    """Return the first of some columns that is on the event's scale, and check the visits."""
    for name, is_known in names.items():
        if panel.rows.read(name).values.dtype.kind not in "iufm":
            continue
        times, _ = panel.rows.measure_column(name)
        if not varies_within(times, panel.starts).any():  # such as an exit called "time"
            continue
        last = np.maximum.reduceat(times, panel.starts[:-1])
        is_before = last <= exit * (1 + _ROUNDING)
        # No other covariate would stop short of the exit in everyone who leaves early.
        stops = is_before.all() and (exit < np.quantile(last, 0.75)).sum() >= _EARLY_EXITS
        if (last < entry).mean() > 0.5 or not (is_known or stops):
            continue
        if (last > entry).any() and (last - entry <= _OTHER_UNIT * (exit - entry)).all():
            panel.rows.notes.add(
                f"Every visit is at the very start of the follow-up: {name} ends at "
                f"{last.max():g}, and {code} at {exit.max():g}. If their units differ, give both "
                "in one, or predicted risks will be wrong."
            )
        _require(
            is_before,
            panel,
            f"There are visits after the event or censoring ({name} is over {code})",
            "Give both in one unit and from one origin, or leave those visits out.",
        )
        return name
    return None
