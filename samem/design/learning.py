"""Give smooth terms their bases and their by-variables' coding, from the fitted rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samem.design.knots import frequencies, place_knots
from samem.design.terms import CONSTANT, SmoothTerm
from samem.exceptions import DataError, FormulaError
from samem.formula.coding import choose_coding
from samem.formula.parser import Formula, SmoothCall
from samem.formula.smooths import SmoothOptions
from samem.formula.variables import Variable
from samem.frames.selection import SelectedRows
from samem.frames.subjects import varies_within


@dataclass(frozen=True)
class Learned:
    """The formula's variables and quantities, by code, with their values in the selected rows."""

    selection: SelectedRows
    quantities: dict[str, Variable]
    numbers: dict[str, np.ndarray]
    variables: dict[str, Variable]
    values: dict[str, np.ndarray]
    contrasts: dict[str, Any]

    def split_terms(self, formula: Formula) -> set[str]:
        """Name the terms in which, as in mgcv, every level of ``by`` has a curve of its own.

        Those are the terms with no main curve for the levels to depart from.
        """
        calls, split = formula.smooths, set()
        drawn = {code for call in calls if call.kind != "by" for code in call.quantities}
        for call in calls:
            if call.kind != "by" or call.covariate in drawn:
                continue
            if self.variables[call.by].levels is not None:
                split.add(call.name)
                drawn.add(call.covariate)
            elif (call.covariate,) not in formula.linear and set(
                np.unique(self.values[call.by])
            ) == {0, 1}:
                self.selection.rows.notes.add(
                    f"{call.name} has no curve where {call.by} is 0, so the mean is flat "
                    f"along {call.covariate} there. Add s({call.covariate}) for a curve to depart "
                    f"from, or write by=C({call.by}) to give each level its own."
                )
        return split

    def terms(
        self, calls: tuple[SmoothCall, ...], options: list[SmoothOptions], split: set[str]
    ) -> tuple[SmoothTerm, ...]:
        """Return the smooth terms, or the random curves."""
        owners = [
            option.partition or call.name for call, option in zip(calls, options, strict=True)
        ]
        curved = {
            name
            for name, call in zip(owners, calls, strict=True)
            if call.kind in ("curve", "surface") or call.name in split
        }
        terms = []
        for call, option, owner in zip(calls, options, owners, strict=True):
            # Subgroups get their own intercept, unless another of their terms gives them one.
            terms.append(self._term(call, option, owner not in curved, call.name in split))
            curved |= {owner} if call.kind == "varying" else set()
        check_partitions(terms)
        return tuple(terms)

    def _term(
        self, call: SmoothCall, option: SmoothOptions, needs_level: bool, is_split: bool
    ) -> SmoothTerm:
        selection = self.selection
        if (option.subgroups or 1) > len(selection.ids):
            raise DataError(
                f"{call.name} asks for {option.subgroups} subgroups, but there are only "
                f"{len(selection.ids)} subjects. Ask for fewer."
            )
        term = SmoothTerm(
            call.name,
            call.covariate,
            CONSTANT,
            option.subgroups,
            option.shape_only,
            option.penalty,
            partition=option.partition,
            variances=option.variances,
            kind=call.kind,
            by=call.by,
            is_split=is_split,
        )
        rows: Any = slice(None)
        if call.terms:
            coding = choose_coding(
                ((),) * (not is_split) + call.terms,
                self.variables,
                {} if is_split else self.contrasts,
            )
            is_whole = is_split or (call.kind == "varying" and needs_level)
            term = replace(term, coding=coding if is_whole else coding.without([0]))
            by = term.values(self.numbers, self.values, len(selection.rows))[1]
            assert by is not None
            if call.kind == "varying":
                self._warn_of_baseline(term, by)
                return term
            if not (rows := by.any(axis=1)).any():
                raise DataError(
                    f"{call.by} is zero in every row, so {call.name} has no curve. Remove it."
                )
        repeats = None
        if selection.weights is not None:
            repeats = np.repeat(frequencies(selection.weights), np.diff(selection.starts))[rows]
        scales = [self.quantities[code].scale for code in call.quantities]
        bases = [
            place_knots(
                call.name, self.numbers[code][rows], repeats, margin, scale, selection.rows.notes
            )
            for code, margin, scale in zip(
                call.quantities, (option, option.across or option), scales, strict=False
            )
        ]
        term = replace(term, basis=bases[0], scale=scales[0])
        return replace(term, across=bases[1], across_scale=scales[1]) if option.across else term

    def _warn_of_baseline(self, term: SmoothTerm, by: np.ndarray) -> None:
        starts = self.selection.starts
        if (
            term.expansion.has_level
            and term.subgroups != 1
            and not any(varies_within(column, starts).any() for column in by.T)
        ):
            self.selection.rows.notes.add(
                f"The columns of {term.name} are constant within every subject, so its subgroups "
                "differ only in level, and are hardly identified beside a random intercept. Give "
                "it the partition of a smooth term, or use membership=."
            )


def check_partitions(terms: Sequence[SmoothTerm]) -> None:
    """Require the terms of each partition to agree on its settings."""
    for name in dict.fromkeys(term.partition for term in terms if term.partition):
        members = [term for term in terms if term.partition == name]
        for setting, default in (("subgroups", None), ("variances", "shared")):
            if len({getattr(term, setting) for term in members} - {default}) > 1:
                raise FormulaError(
                    f"The terms of partition {name!r} give different values of {setting}=. "
                    "Give it once."
                )
