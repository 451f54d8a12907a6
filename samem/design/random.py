"""The random effects of a formula: columns from patsy, and random curves."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from samem.design.rank import independent_columns
from samem.design.terms import SmoothTerm
from samem.exceptions import FormulaError
from samem.formula.coding import Coding, choose_coding
from samem.formula.parser import RandomTerm
from samem.formula.variables import Variable


@dataclass(frozen=True, eq=False)
class RandomCurves:
    """The curves that follow the coded effects, and the rank of their block if it is reduced.

    A curve keeps only the basis functions that the effects before it do not span. Its first is
    never kept, since the intercept and the others make it up.
    """

    terms: tuple[SmoothTerm, ...] = ()
    kept: tuple[tuple[int, ...], ...] = ()
    ranks: dict[int, int] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of their columns."""
        pairs = zip(self.terms, self.kept, strict=True)
        return tuple(f"{term.name}.{k + 1}" for term, kept in pairs for k in kept)

    def beside(self, coded: np.ndarray, covariates: list[Any]) -> np.ndarray:
        """Return the coded effects' (N, q) columns, followed by the curves'."""
        parts = zip(self.terms, self.kept, covariates, strict=True)
        return np.hstack([coded, *(term.expansion(*x)[:, kept] for term, kept, x in parts)])

    def to_state(self) -> dict[str, Any]:
        """Return builtins."""
        return {"terms": [t.to_state() for t in self.terms], "kept": self.kept, "ranks": self.ranks}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> RandomCurves:
        """Reverse :meth:`to_state`."""
        return cls(tuple(map(SmoothTerm.from_state, state["terms"])), state["kept"], state["ranks"])


def code_effects(
    bars: tuple[RandomTerm, ...], variables: dict[str, Variable], contrasts: dict[str, Any]
) -> tuple[Coding, np.ndarray, int]:
    """Code the random terms; return also each effect's block, and the block of any curves."""
    joined, curved = Coding((), {}, ()), -1
    blocks: list[int] = []
    for bar in bars:
        coding = choose_coding(bar.terms, variables, contrasts)
        joined = Coding.beside([joined, coding])
        first = max(blocks, default=-1) + 1
        blocks += [first if bar.correlated else first + j for j in range(len(coding.names))]
        curved = first if bar.curves else curved
    return joined, np.array(blocks, dtype=np.intp), curved


def add_curves(
    coded: np.ndarray,
    blocks: np.ndarray,
    block: int,
    terms: tuple[SmoothTerm, ...],
    covariates: list[Any],
    ranks: list[int | None],
) -> tuple[RandomCurves, np.ndarray]:
    """Choose the curves' columns, which join ``block``; return them, and every effect's block."""
    kept, matrix = [], coded[:, blocks == block]
    for term, x in zip(terms, covariates, strict=True):
        kept.append(new_functions(matrix, values := term.expansion(*x)))
        matrix = np.hstack([matrix, values[:, kept[-1]]])
    given = {rank for rank in ranks if rank is not None}
    if len(given) > 1 or max(given, default=0) > matrix.shape[1]:
        raise FormulaError(
            f"rank is that of the whole random term, which has {matrix.shape[1]} effects. Give one "
            f"rank from 1 to {matrix.shape[1]}, or leave it out."
        )
    reduced = {block: max(given)} if given and max(given) < matrix.shape[1] else {}
    blocks = np.append(blocks, np.full(sum(map(len, kept)), block))
    return RandomCurves(terms, tuple(kept), reduced), blocks


def new_functions(present: np.ndarray, values: np.ndarray) -> tuple[int, ...]:
    """Return the basis functions, (N, d), that add to some columns; the last are preferred."""
    width = present.shape[1] + values.shape[1]
    found = independent_columns(np.hstack([present, values[:, ::-1]]))
    return tuple(sorted(width - 1 - k for k in found if k >= present.shape[1]))
