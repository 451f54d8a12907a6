"""What a formula itself reveals about subjects, once their data are removed."""

from __future__ import annotations

from dataclasses import replace

from pandas.api.types import is_list_like

from samem.design.blueprint import Blueprint
from samem.exceptions import DataWarning
from samem.formula.variables import Variable
from samem.support.messages import listing, warn


def without_subjects(blueprint: Blueprint) -> Blueprint:
    """Forget the values that the formula sets against ids, and warn of what may still name any."""

    def strip(variable: Variable) -> Variable:
        expression = variable.expression
        # Of site:id, the site alone names nobody.
        if not set(blueprint.subject_columns) <= set(expression.columns):
            # The lists that a transform takes are knots, which the file holds in any case.
            lists = [name for name, value in expression.constants.items() if is_list_like(value)]
            if lists and not expression.transforms:
                warn(
                    f"The results keep your {listing(lists)}, which {expression.code} needs in "
                    "order to predict. If it identifies subjects, compute the term as a column.",
                    DataWarning,
                )
            return variable
        by_subject = variable.levels is not None and set(variable.levels) != {False, True}
        if by_subject or variable.categories or not expression.constants:
            warn(
                f"{expression.code} reads the subject's id, so its text or its levels may name "
                "subjects, and the results keep those. If so, compute the term as a column.",
                DataWarning,
            )
        return replace(variable, expression=expression.without_constants())

    return replace(
        blueprint,
        members=tuple(map(without_subjects, blueprint.members)),
        variables={code: strip(variable) for code, variable in blueprint.variables.items()},
        quantities={code: strip(variable) for code, variable in blueprint.quantities.items()},
    )
