"""What the caller calls the parts of a fit, and the way back from a name to a position."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from samem.design.blueprint import Blueprint
from samem.exceptions import FormulaError, OptionError
from samem.families.effects import Power
from samem.formula.transforms import inverse_of
from samem.inference.estimate import Estimate

#: Each candidate term of ``select=True``, with its form and the BIC that it gains.
Selected = tuple[tuple[str, str, float], ...]


@dataclass(frozen=True, eq=False)
class Names:
    """The names of a fit's terms, subgroups and parameters."""

    blueprint: Blueprint
    estimate: Estimate
    labels: tuple[pd.Index, ...]
    selected: Selected
    variable_labels: dict[str, str]

    @property
    def terms(self) -> list[str]:
        """The smooth terms."""
        return [term.name for term in self.blueprint.smooths]

    @property
    def partitions(self) -> list[str]:
        """The partitions; one that a single term follows has that term's name."""
        return self.blueprint.partition_names

    @property
    def responses(self) -> list[str]:
        """The responses, of which there is usually one."""
        return [part.response for part in self.blueprint.parts]

    @property
    def effects(self) -> list[str]:
        """The random effects."""
        added = (effect.name for effect in self.estimate.columns.added if isinstance(effect, Power))
        return [*self.blueprint.random_names, *added]

    @property
    def params(self) -> list[str]:
        """The linear coefficients, then ``term[subgroup].basis function``."""
        return [
            *self.blueprint.linear_names,
            *(
                f"{term.name}[{label}].{column}"
                for j, term in enumerate(self.blueprint.smooths)
                for label in self.labels_of(j)
                for column in term.column_names
            ),
        ]

    def label(self, code: str) -> str:
        """Return the caller's words for a column, or for its logarithm; else the code itself."""
        for column, words in self.variable_labels.items():
            if code in (column, f"Q({column!r})", f'Q("{column}")', f"C({column})"):
                return words
        with suppress(FormulaError):  # a column's bare name need not be code
            inverse = inverse_of(code) if self.variable_labels else None
            if inverse and not inverse.shift and self.label(inverse.name) != inverse.name:
                return f"{inverse.function} of {self.label(inverse.name)}"
        return code

    def response_of(self, term: int) -> str:
        """Return the response that a term belongs to."""
        return self.responses[self.blueprint.smooths[term].response]

    def labels_of(self, term: int) -> pd.Index:
        """Return the names of the subgroups that a term follows."""
        return self.labels[self.blueprint.partition_of[term]]

    def term(self, name: str | None) -> int:
        """Find a term by name, or without one the only term that has subgroups."""
        if name is not None:
            return self.blueprint.term_index(self._checked(name))
        sizes = [len(self.labels[j]) for j in self.blueprint.partition_of]
        return _only_divided(self.terms, sizes)

    def to_draw(self, name: str | None) -> list[int]:
        """Find a term as `term` does; where that would need a name, return every term."""
        divided = sum(len(self.labels[j]) > 1 for j in self.blueprint.partition_of)
        if name is None and len(self.terms) > 1 and divided != 1:
            smooths = enumerate(self.blueprint.smooths)
            return [j for j, term in smooths if term.kind != "varying"] or [self.term(name)]
        return [self.term(name)]

    def partition(self, name: str | None) -> int:
        """Find a partition by its own name or a term's, or else the only one with subgroups."""
        if name is not None:
            return self.blueprint.partition_index(self._checked(name))
        return _only_divided(self.partitions, self.estimate.fit.sizes)

    def _checked(self, name: object) -> str:
        if not isinstance(name, str):
            raise OptionError(
                f"A term is named by text, such as 's(time)', not by a {type(name).__name__}. "
                "Pass a frame as data=."
            )
        for term, form, _ in self.selected:
            if form in ("absent", "linear") and term in (name, f"s({name})"):
                raise OptionError(
                    f"{term} is {form} in the selected model, so it has no curves. See "
                    "res.selection."
                )
        return name


def _only_divided(names: list[str], sizes: Sequence[int]) -> int:
    if not sizes:
        raise OptionError("The model has no smooth term. Add one, such as s(time).")
    possible = [j for j, size in enumerate(sizes) if size > 1] or list(range(len(sizes)))
    if len(possible) > 1:
        listed = ", ".join(repr(names[j]) for j in possible)
        raise OptionError(f"Name the term with term=: it could be any of {listed}.")
    return possible[0]
