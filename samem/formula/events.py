"""Read ``Surv(time, status) ~ covariates``."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from itertools import product

from samem.exceptions import FormulaError, OptionError
from samem.formula.expressions import is_call, syntax_tree
from samem.formula.parser import Terms, codes_in, parse_predictors

_FORMS = "'Surv(time, status) ~ age', or with late entry 'Surv(entry, exit, status) ~ age'"


@dataclass(frozen=True)
class EventFormula:
    """The text, the codes of the times and of the status, and the covariates with an intercept.

    ``calls`` holds each ``value()`` and ``slope()``, with the response that it names, if any.
    """

    text: str
    entry: str | None
    exit: str
    status: str
    terms: Terms
    calls: tuple[tuple[str, str], ...]

    @property
    def codes(self) -> list[str]:
        """Every variable."""
        return [*filter(None, [self.entry]), self.exit, self.status, *codes_in(self.terms)]


def split_event(text: str) -> tuple[str, str]:
    """Return the two sides of an event's formula; without a right one it has no covariates."""
    # A tilde inside Surv() negates a flag.
    tildes = (
        i for i, c in enumerate(text) if c == "~" and text.count("(", 0, i) == text.count(")", 0, i)
    )
    split = next(tildes, len(text))
    return text[:split].strip(), text[split + 1 :].strip() or "1"


def parse_event(text: object) -> EventFormula:
    """Read an event's formula."""
    if not isinstance(text, str):
        raise OptionError(f"event must be a formula, as in {_FORMS}.")
    left, right = split_event(text)
    call = syntax_tree(left or "None")
    if not is_call(call, "Surv") or len(call.args) not in (2, 3) or call.keywords:
        raise FormulaError(f"event={text!r} must have the form {_FORMS}.")
    *entry, exit, status = map(ast.unparse, call.args)
    terms = parse_predictors(right, "event")
    calls = {term: found for term in terms if (found := _association(term))}
    terms = tuple(term for term in terms if term not in calls)
    return EventFormula(text, entry[0] if entry else None, exit, status, terms, (*calls.values(),))


def _association(term: tuple[str, ...]) -> tuple[str, str] | None:
    """Return "value" or "slope" and its response, if the term is one of those calls."""
    for tree, kind in product(map(syntax_tree, term), ("value", "slope")):
        if is_call(tree, kind) and len(term) == 1 and len(tree.args) < 2 and not tree.keywords:
            return kind, "".join(map(ast.unparse, tree.args))
        if any(is_call(node, kind) for node in ast.walk(tree)):
            raise FormulaError(
                f"The event cannot follow {':'.join(term)}. Write {kind}() as a term of its own, "
                "with no interaction, function or option."
            )
    return None
