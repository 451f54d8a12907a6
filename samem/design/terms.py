"""A smooth term with the basis that it learned from the data."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from samem.design.expansion import Expansion
from samem.design.spline import SplineBasis
from samem.exceptions import OptionError
from samem.formula.coding import Coding
from samem.frames.scales import Scale
from samem.frames.state import State
from samem.support.messages import listing, suggest

#: A term's covariate, (N,), and its by-variables, (N, k) or None.
TermValues = tuple[np.ndarray, np.ndarray | None]

#: The basis of a term that has no curve: one function, which is 1 everywhere.
CONSTANT = SplineBasis(0.0, 1.0, (), 0)


@dataclass(frozen=True)
class SmoothTerm:
    """One ``s()`` or ``varying()`` term.

    Attributes
    ----------
    name : the call without its options, such as ``"s(log(SGOT))"``.
    covariate : the code of its covariate, such as ``"log(SGOT)"``; empty for ``varying()``.
    basis : its B-splines, on the scale of :meth:`to_numbers`.
    subgroups : the number of subgroups if the formula fixes it.
    shape_only : whether the subgroups share one level.
    penalty : None, a positive roughness weight, or ``"auto"``.
    scale : whether the covariate holds numbers, dates or durations.
    partition : the name of the partition that it follows, or None for one of its own.
    variances : whether its subgroups' variances are "shared", "scaled" or "separate".
    kind : "curve", "by", "surface" or "varying".
    by : the code of ``by``, of a surface's second covariate, or of the varying terms.
    coding : how ``by`` or the varying terms become columns.
    across, across_scale : the splines and the scale of a surface's second covariate.
    response : the position of the response that it belongs to.
    is_stacked : whether there are other responses, in whose rows its by-variables are 0.
    is_split : whether every level of ``by`` has a curve, and not a difference from the first's.
    """

    name: str
    covariate: str
    basis: SplineBasis
    subgroups: int | None = None
    shape_only: bool = False
    penalty: float | str | None = None
    scale: Scale = Scale()
    partition: str | None = None
    variances: str = "shared"
    kind: str = "curve"
    by: str = ""
    coding: Coding | None = None
    across: SplineBasis | None = None
    across_scale: Scale = Scale()
    response: int = 0
    is_split: bool = False
    is_stacked: bool = False

    @property
    def owner(self) -> str:
        """The name of its partition, which is its own name unless it follows another."""
        return self.partition or self.name

    @property
    def by_names(self) -> tuple[str, ...]:
        """The names of the columns that ``coding`` gives."""
        return self.coding.names if self.coding else ()

    @cached_property
    def expansion(self) -> Expansion:
        """How its values become columns."""
        has_level = self.kind != "by" and (not self.coding or "Intercept" in self.by_names)
        n_by = len(self.by_names) or int(self.is_stacked)
        return Expansion(self.basis, n_by, self.across, has_level or self.is_split, self.is_split)

    @property
    def column_names(self) -> list[str]:
        """What follows the subgroup in the names of its coefficients."""
        if self.kind == "varying":
            return list(self.by_names)
        if len(self.by_names) > 1:
            return [f"{name}.{k + 1}" for name in self.by_names for k in range(self.basis.df)]
        return [str(k + 1) for k in range(self.expansion.width)]

    @property
    def quantities(self) -> list[str]:
        """The codes of its covariates."""
        return [code for code in (self.covariate, self.by * bool(self.across)) if code]

    @property
    def codes(self) -> tuple[str, ...]:
        """The variables that its by-variables are made from."""
        return self.coding.codes if self.coding else ()

    def values(
        self, numbers: dict[str, np.ndarray], variables: dict[str, np.ndarray], size: int
    ) -> TermValues:
        """Return its covariate and its by-variables in some rows."""
        x = numbers[self.covariate] if self.covariate else np.zeros(size)
        if self.across:
            return x, numbers[self.by][:, None]
        return x, self.coding.matrix(variables, size) if self.coding else None

    def to_numbers(self, values: Any) -> np.ndarray:
        """Convert values of the covariate to floats; dates and durations become days."""
        return self.scale.to_numbers(values, self.covariate)

    def from_numbers(self, x: ArrayLike) -> Any:
        """Convert floats to the covariate's type: an array, or an Index of times."""
        return self.scale.from_numbers(x)

    def to_state(self) -> State:
        """Return builtins."""
        nested = ("basis", "across", "coding", "scale", "across_scale")
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {name: state[name] and state[name].to_state() for name in nested}

    @classmethod
    def from_state(cls, state: State) -> SmoothTerm:
        """Reverse :meth:`to_state`."""
        readers: dict[str, Callable[..., Any]] = {"coding": Coding.from_state}
        readers |= dict.fromkeys(("basis", "across"), SplineBasis.from_state)
        readers |= dict.fromkeys(("scale", "across_scale"), lambda saved: Scale(*saved))
        nested = {name: read(state[name]) for name, read in readers.items() if state.get(name)}
        return cls(**state | nested)


def find_term(name: object, terms: Sequence[SmoothTerm]) -> int:
    """Return the position of a term, given its name, its partition's, or one of its variables."""
    wanted = _squeezed(str(name))
    if by := re.fullmatch(r"s\((.*),by=(.*)\)", wanted):
        wanted = f"s({by[1]}):{by[2]}"
    spellings = (
        lambda term: [term.name, *([term.covariate] if term.kind == "curve" else [])],
        lambda term: [term.partition or ""],
        lambda term: [term.covariate, term.by, term.name.rpartition(": ")[2]],
        lambda term: [f"{term.name.rpartition(': ')[0]}: {term.covariate}"],
    )
    for rank, spell in enumerate(spellings):
        found = [i for i, term in enumerate(terms) if wanted in _variants(spell(term))]
        if len(found) == 1 or (found and rank == 1):
            return found[0]
        if found:
            raise OptionError(
                f"{name!r} could be any of {listing(terms[i].name for i in found)}. Name one in "
                "full."
            )
    names = [term.name for term in terms]
    raise OptionError(
        "The model has no smooth term "
        f"{name!r}.{suggest(name, names + [t.covariate for t in terms])} "
        + (f"Its smooth terms are {listing(names, 10)}." if names else "It has no s() terms.")
    )


def _variants(codes: list[str]) -> set[str]:
    """Return the codes without spaces, and with any Q() quoting taken off."""
    plain = {_squeezed(code) for code in codes if code}
    return plain | {re.sub(r"Q\('(.*?)'\)", r"\1", code) for code in plain}


def _squeezed(code: str) -> str:
    return "".join(code.split()).replace('"', "'")
