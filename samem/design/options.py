"""The options that shape a design, and the columns that they name."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from samem.design.response import ResponseSpec
from samem.exceptions import FormulaError, OptionError
from samem.formula.environment import Namespace
from samem.formula.expressions import resolve
from samem.formula.parser import Formula, second_group
from samem.frames.frame import Frame
from samem.frames.panel import Panel, select_rows
from samem.support.messages import Notes
from samem.support.options import one_of


@dataclass(frozen=True)
class DesignOptions:
    """The arguments of ``samem.from_formula`` that a design depends on.

    Attributes
    ----------
    cov_struct : always a string.
    env : the caller's names, from :func:`capture_environment`.
    spec : how to read a response that is not Gaussian.
    companions : by role, the offset, the exposure or the limits that are columns.
    add_intercept : whether to add an uncorrelated random intercept, unless the random effects
        already span a constant.
    """

    groups: Any = None
    time: Any = None
    weights: Any = None
    cluster: Any = None
    subset: Any = None
    membership: Any = None
    event: str | None = None
    hazard: str = "spline"
    cov_struct: str = "independence"
    nugget: bool = False
    missing: str = "drop"
    env: Namespace = None
    spec: ResponseSpec | None = None
    companions: dict[str, object] = field(default_factory=dict)
    add_intercept: bool = False

    def __post_init__(self) -> None:
        one_of("missing", self.missing, ("drop", "raise"))
        if self.cov_struct in ("ar1", "car1") and self.time is None:
            raise OptionError(
                f"cov_struct={self.cov_struct!r} needs to know the order of the visits. Name the "
                "column that gives it with time=."
            )

    @property
    def distinct_times(self) -> bool:
        """Whether a subject's responses must be at different times."""
        return self.cov_struct == "car1" and not self.nugget


@dataclass(frozen=True)
class Roles:
    """The columns that name a subject, and those of the visits' times and of the weights."""

    group: tuple[str, ...]
    time: str | None
    weights: str | None

    @classmethod
    def find(cls, parts: Formula, frame: Frame, options: DesignOptions) -> Roles:
        """Find them in a frame, which gains a column for each that was given as an array."""
        return cls(
            _subject_columns(parts, options.groups, frame, options.env),
            None if options.time is None else frame.name_of(options.time, "time"),
            None if options.weights is None else frame.name_of(options.weights, "weights"),
        )

    def select(
        self, frame: Frame, used: Iterable[str], options: DesignOptions, notes: Notes
    ) -> Panel:
        """Keep the chosen rows that are complete in these columns and in the others ``used``."""
        names = [*self.group, *used, self.time, self.weights]
        columns = tuple(name for name in dict.fromkeys(names) if name is not None)
        return select_rows(
            frame, columns, notes, subset=options.subset, missing=options.missing, **vars(self)
        )


def _subject_columns(parts: Formula, groups: Any, frame: Frame, env: Namespace) -> tuple[str, ...]:
    """Return the columns that name a subject, from the random terms or from ``groups``."""
    named = None if groups is None else frame.names_of(groups, "groups")
    if not parts.random:
        if named is None:
            raise FormulaError(
                "The model does not say which column identifies subjects. Add a random term such "
                "as (1|id) to the formula, or pass groups='id'."
            )
        return named
    first, *others = (
        tuple(dict.fromkeys(_plain_column(code, frame, env) for code in bar.group))
        for bar in parts.random
    )
    if any(set(other) != set(first) for other in others):
        raise second_group(" and ".join(dict.fromkeys(map(":".join, [first, *others]))))
    if named is not None and set(named) != set(first):
        raise FormulaError(
            f"groups is {':'.join(named)!r} but the random terms are by {':'.join(first)!r}; samem "
            "has one grouping factor, the subject. Leave groups out."
        )
    return first


def _plain_column(code: str, frame: Frame, env: Namespace) -> str:
    expression, _ = resolve(code, frame, env)
    if not expression.is_column:
        raise FormulaError(
            f"The subject after the bar must be a column, not {expression.code}. Compute it as a "
            "column first."
        )
    return expression.columns[0]
