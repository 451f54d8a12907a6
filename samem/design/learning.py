"""Give smooth terms their bases and their by-variables' coding, from the fitted rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from samem.design.knots import frequencies, place_knots
from samem.design.spline import SplineBasis
from samem.design.terms import CONSTANT, SmoothTerm, TermValues
from samem.exceptions import DataError, FormulaError
from samem.formula.coding import Coding, choose_coding
from samem.formula.parser import Formula, SmoothCall
from samem.formula.smooths import Smooth, SmoothOptions
from samem.formula.variables import Learned
from samem.frames.panel import Panel
from samem.frames.scales import Scale
from samem.frames.subjects import varies_within


@dataclass(frozen=True)
class TermLearner:
    """The fitted rows, with the quantities and the variables to be ``coded`` learned from them."""

    panel: Panel
    quantities: Learned
    coded: Learned

    def matrix(self, coding: Coding) -> np.ndarray:
        """Return the columns of a coding."""
        return coding.matrix(self.coded.values, len(self.panel.rows))

    def values(self, term: SmoothTerm) -> TermValues:
        """Return a term's covariate and by-variables."""
        return term.values(self.quantities.values, self.coded.values, len(self.panel.rows))

    def split_terms(self, formula: Formula) -> set[str]:
        """Name the terms in which, as in mgcv, every level of ``by`` has a curve of its own.

        Those are the terms with no main curve for the levels to depart from.
        """
        calls, split = formula.smooths, set()
        drawn = {code for call in calls if call.kind != "by" for code in call.quantities}
        for call in calls:
            if call.kind != "by" or call.covariate in drawn:
                continue
            if self.coded.variables[call.by].levels is not None:
                split.add(call.name)
                drawn.add(call.covariate)
                continue
            is_flag = set(np.unique(self.coded.values[call.by])) == {0, 1}
            if is_flag and (call.covariate,) not in formula.linear:
                self.panel.rows.notes.add(
                    f"{call.name} has no curve where {call.by} is 0, so the mean is flat "
                    f"along {call.covariate} there. Add s({call.covariate}) for a curve to depart "
                    f"from, or write by=C({call.by}) to give each level its own."
                )
        return split

    def terms(self, smooths: list[Smooth], split: set[str]) -> tuple[SmoothTerm, ...]:
        """Return the smooth terms, or the random curves."""
        curved = {
            option.partition or call.name
            for call, option in smooths
            if call.kind in ("curve", "surface") or call.name in split
        }
        terms = []
        for call, option in smooths:
            owner = option.partition or call.name
            # Subgroups get their own intercept, unless another of their terms gives them one.
            terms.append(self._term(call, option, owner not in curved, call.name in split))
            curved |= {owner} if call.kind == "varying" else set()
        check_partitions(terms)
        return tuple(terms)

    def _term(
        self, call: SmoothCall, option: SmoothOptions, needs_level: bool, is_split: bool
    ) -> SmoothTerm:
        panel = self.panel
        if (option.subgroups or 1) > len(panel.ids):
            raise DataError(
                f"{call.name} asks for {option.subgroups} subgroups, but there are only "
                f"{len(panel.ids)} subjects. Ask for fewer."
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
        rows: np.ndarray | slice = slice(None)
        if call.terms:
            coded = self.coded._replace(contrasts={}) if is_split else self.coded
            coding = choose_coding(((),) * (not is_split) + call.terms, coded)
            is_whole = is_split or (call.kind == "varying" and needs_level)
            coding = coding if is_whole else coding.without([0])
            term, by = replace(term, coding=coding), self.matrix(coding)
            if call.kind == "varying":
                self._warn_of_baseline(term, by)
                return term
            rows = np.flatnonzero(by.any(axis=1))
            if not len(rows):
                raise DataError(
                    f"{call.by} is zero in every row, so {call.name} has no curve. Remove it."
                )
        repeats = None
        if panel.weights is not None:
            repeats = np.repeat(frequencies(panel.weights), np.diff(panel.starts))[rows]

        def margin(code: str, options: SmoothOptions) -> tuple[SplineBasis, Scale]:
            x, scale = self.quantities.values[code][rows], self.quantities.variables[code].scale
            return place_knots(call.name, x, repeats, options, scale, panel.rows.notes), scale

        basis, scale = margin(call.covariate, option)
        across, across_scale = margin(call.by, option.across) if option.across else (None, Scale())
        return replace(term, basis=basis, scale=scale, across=across, across_scale=across_scale)

    def _warn_of_baseline(self, term: SmoothTerm, by: np.ndarray) -> None:
        starts = self.panel.starts
        if (
            term.expansion.has_level
            and term.subgroups != 1
            and not any(varies_within(column, starts).any() for column in by.T)
        ):
            self.panel.rows.notes.add(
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
