"""The random effects of a formula: columns from patsy, and random curves."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from samem.design.rank import independent_columns
from samem.design.terms import SmoothTerm, TermValues
from samem.exceptions import FormulaError
from samem.formula.coding import Coding, choose_coding
from samem.formula.parser import RandomTerm
from samem.formula.variables import Learned
from samem.frames.state import State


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

    def beside(self, coded: np.ndarray, covariates: list[TermValues]) -> np.ndarray:
        """Return the coded effects' (N, q) columns, followed by the curves'."""
        parts = zip(self.terms, self.kept, covariates, strict=True)
        return np.hstack([coded, *(term.expansion(*x)[:, kept] for term, kept, x in parts)])

    def to_state(self) -> State:
        """Return builtins."""
        return vars(self) | {"terms": [term.to_state() for term in self.terms]}

    @classmethod
    def from_state(cls, state: State) -> RandomCurves:
        """Reverse :meth:`to_state`."""
        return cls(tuple(map(SmoothTerm.from_state, state["terms"])), state["kept"], state["ranks"])


@dataclass(frozen=True)
class RandomEffects:
    """The coded effects and any curves, with each one's block, (q,), and their columns, (N, q)."""

    coding: Coding
    blocks: np.ndarray
    matrix: np.ndarray
    curves: RandomCurves = field(default_factory=RandomCurves)

    def with_curves(
        self,
        terms: tuple[SmoothTerm, ...],
        covariates: list[TermValues],
        block: int,
        ranks: set[int],
    ) -> RandomEffects:
        """Choose the columns of some curves, which join ``block`` and may give it a rank."""
        kept, matrix, blocks = [], self.matrix, self.blocks
        for term, x in zip(terms, covariates, strict=True):
            kept.append(new_functions(matrix[:, blocks == block], values := term.expansion(*x)))
            matrix = np.hstack([matrix, values.take(np.array(kept[-1], dtype=int), axis=1)])
            blocks = np.append(blocks, np.full(len(kept[-1]), block))
        width = int((blocks == block).sum())
        if len(ranks) > 1 or max(ranks, default=0) > width:
            raise FormulaError(
                f"rank is that of the whole random term, which has {width} effects. Give one "
                f"rank from 1 to {width}, or leave it out."
            )
        reduced = {block: max(ranks)} if max(ranks, default=width) < width else {}
        return RandomEffects(self.coding, blocks, matrix, RandomCurves(terms, tuple(kept), reduced))

    def with_intercept(self) -> RandomEffects:
        """Put first an intercept that is correlated with no other effect."""
        coding = Coding.beside([Coding(("Intercept",), {}, ((),)), self.coding])
        matrix = np.column_stack([np.ones(len(self.matrix)), self.matrix])
        return RandomEffects(coding, np.append(0, self.blocks + 1), matrix)


def code_effects(bars: tuple[RandomTerm, ...], learned: Learned) -> tuple[Coding, np.ndarray, int]:
    """Code the random terms; return also each effect's block, and the block of any curves."""
    joined, curved = Coding((), {}, ()), -1
    blocks: list[int] = []
    for bar in bars:
        coding = choose_coding(bar.terms, learned)
        joined = Coding.beside([joined, coding])
        first = max(blocks, default=-1) + 1
        blocks += [first if bar.correlated else first + j for j in range(len(coding.names))]
        curved = first if bar.curves else curved
    return joined, np.array(blocks, dtype=np.intp), curved


def new_functions(present: np.ndarray, values: np.ndarray) -> tuple[int, ...]:
    """Return the basis functions, (N, d), that add to some columns; the last are preferred."""
    width = present.shape[1] + values.shape[1]
    found = independent_columns(np.hstack([present, values[:, ::-1]]))
    return tuple(sorted(width - 1 - k for k in found if k >= present.shape[1]))
