"""Read ``Surv(time, status) ~ covariates``."""

from __future__ import annotations

import ast
from dataclasses import dataclass

from samem.exceptions import FormulaError, OptionError
from samem.formula.parser import Terms, codes_in, is_call, parse_predictors, syntax_tree

_FORMS = "'Surv(time, status) ~ age', or with late entry 'Surv(entry, exit, status) ~ age'"


@dataclass(frozen=True)
class EventFormula:
    """The text, the codes of the times and of the status, and the covariates with an intercept."""

    text: str
    entry: str | None
    exit: str
    status: str
    terms: Terms

    @property
    def codes(self) -> list[str]:
        """Every variable."""
        return [*filter(None, [self.entry]), self.exit, self.status, *codes_in(self.terms)]


def parse_event(text: object) -> EventFormula:
    """Split an event's formula; without a right-hand side it has no covariates."""
    if not isinstance(text, str):
        raise OptionError(f"event must be a formula, as in {_FORMS}.")
    # A tilde inside Surv() negates a flag.
    tildes = (
        i for i, c in enumerate(text) if c == "~" and text.count("(", 0, i) == text.count(")", 0, i)
    )
    split = next(tildes, len(text))
    left, right = text[:split], text[split + 1 :]
    call = syntax_tree(left if left.strip() else "None")
    if not is_call(call, "Surv") or len(call.args) not in (2, 3) or call.keywords:
        raise FormulaError(f"event={text!r} must have the form {_FORMS}.")
    *entry, exit, status = map(ast.unparse, call.args)
    terms = parse_predictors(right.strip() or "1", "event")
    return EventFormula(text, entry[0] if entry else None, exit, status, terms)
