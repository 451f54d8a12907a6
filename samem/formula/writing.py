"""Write the parts of a formula as text again."""

from __future__ import annotations

import ast
import keyword

from samem.formula.expressions import syntax_tree
from samem.formula.parser import Formula, RandomTerm, SmoothCall


def formula_text(parts: Formula, smooths: list[str], bars: list[str] | None = None) -> str:
    """Write a formula with these smooth terms, and these random terms or else its own."""
    linear = [":".join(term) for term in parts.linear if term]
    terms = [*linear, *smooths, *(map(bar_text, parts.random) if bars is None else bars)]
    right = " + ".join(["0"] * (() not in parts.linear) + terms) or "1"
    return f"{' + '.join(parts.responses)} ~ {right}"


def as_variable(column: str) -> str:
    """Write a column's name so that a formula reads it as that column."""
    return column if column.isidentifier() and not keyword.iskeyword(column) else f"Q({column!r})"


def as_term(code: str) -> str:
    """Protect any arithmetic in a variable's code from the formula's operators."""
    return (
        code if isinstance(syntax_tree(code), ast.Name | ast.Call | ast.Attribute) else f"I({code})"
    )


def smooth_text(call: SmoothCall, **changes: object) -> str:
    """Write a smooth term, with some options set."""
    # The variables keep the caller's spelling, since the term's name is made of them.
    options = {str(option.arg): ast.unparse(option.value) for option in call.call.keywords}
    options |= {"by": call.by} if call.kind == "by" else {}
    options |= {name: repr(value) for name, value in changes.items()}
    variables = [call.by] if call.kind == "varying" else call.quantities
    arguments = [*variables, *(f"{name}={code}" for name, code in options.items())]
    return f"{ast.unparse(call.call.func)}({', '.join(arguments)})"


def bar_text(bar: RandomTerm) -> str:
    """Write a random term."""
    effects = ["1" if () in bar.terms else "0", *(":".join(t) for t in bar.terms if t), *bar.curves]
    return f"({' + '.join(effects)}{'|' if bar.correlated else '||'}{':'.join(bar.group)})"
