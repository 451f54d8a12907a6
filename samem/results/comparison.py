"""A partition's subgroups compared on other variables, with the values behind each figure."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import pandas as pd
from patsy import EvalEnvironment

from samem.design.auxiliary import Outcomes, evaluate_variables
from samem.design.events import CAUSE
from samem.exceptions import DataError, OptionError
from samem.frames.subjects import match_ids
from samem.inference.comparison import compare
from samem.results.fitted import FittedModel


class Variable(NamedTuple):
    """One variable's ``rows`` of the table, one for each of any ``levels``, and its ``values``.

    The values are those of rows, or subjects' means, under their subgroups' positions. A proportion
    has none, and ``varies`` says whether it was averaged over visits that differ.
    """

    name: str
    rows: pd.DataFrame
    levels: list[Hashable]
    values: pd.Series | None
    varies: bool


class Comparison:
    """Evaluates some formula expressions, and compares the subgroups on them in ``table``."""

    def __init__(
        self,
        fitted: FittedModel,
        partition: int,
        variables: list[str],
        data: pd.DataFrame | None,
        method: str,
        env: EvalEnvironment,
    ) -> None:
        design, posterior = fitted.data.design, fitted.subjects.posteriors[partition]
        self.name = fitted.names.partitions[partition]
        self.labels = fitted.labels[partition].tolist()
        self.by_subject, self._assigned = method == "subject", fitted.subjects.assigned[partition]
        subject, values = evaluate_variables(variables, fitted.blueprint, fitted.data, data, env)
        for name, found in values.items():
            if isinstance(found, Outcomes):
                values[name] = self._of_members(fitted, name, found)
        is_in_doubt = self.by_subject and posterior.max(axis=1).min() < 1
        mixture = fitted.sensitivity(partition) if is_in_doubt else None
        self._subject, self._values = subject, values
        subgroups = posterior, self._assigned, self.labels
        self.table = compare(
            values, subject, *subgroups, design.weights, method, mixture, design.clusters
        )

    def _of_members(self, fitted: FittedModel, name: str, outcomes: Outcomes) -> Outcomes:
        """Keep the subjects who have a subgroup, under their positions in the fit."""
        if fitted.blueprint.event is not None:
            raise OptionError(
                f"These subgroups were fitted with an event, so comparing them on {name} would "
                "count it twice. Use survival() and event_params, or fit without event=."
            )
        if not self.by_subject:
            raise OptionError(f"{name} has one value a subject, so it needs method='subject'.")
        where = match_ids(fitted.data.ids, outcomes.ids)
        is_kept = (where >= 0) & (self._assigned[where] >= 0)
        if not outcomes.events[is_kept, CAUSE].any():
            raise DataError(f"{name} has no event among the fitted subjects. Leave it out.")
        return outcomes._replace(ids=pd.Index(where[is_kept]), events=outcomes.events[is_kept])

    def __iter__(self) -> Iterator[Variable]:
        counted, end = (self._subject >= 0) & (self._assigned[self._subject] >= 0), 0
        for name, whole in self._values.items():
            if isinstance(whole, Outcomes):
                start, end = end, end + 2 * len(whole.causes)
                rows = self.table.iloc[start:end]
                yield Variable(name, rows, [*rows.index.str[len(name) + 1 : -1]], None, False)
                continue
            values, levels = whole.set_axis(self._subject)[counted].dropna(), []
            if isinstance(values.dtype, pd.CategoricalDtype):
                levels = list(values.cat.remove_unused_categories().cat.categories)
            start, end = end, end + (len(levels) or 1)
            rows, of_subject = self.table.iloc[start:end], values.groupby(level=0)
            if levels or values.isin((0, 1)).all():
                varies = self.by_subject and of_subject.nunique().max() > 1
                yield Variable(name, rows, levels, None, varies)
            else:
                values = of_subject.mean() if self.by_subject else values
                yield Variable(name, rows, [], values.set_axis(self._assigned[values.index]), False)
