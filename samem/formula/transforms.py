"""The transforms on a formula's left that can be undone."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from samem.formula.expressions import syntax_tree

_INVERSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "": np.asarray,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda values: 10.0**values,
    "log1p": np.expm1,
    "sqrt": lambda values: np.maximum(values, 0.0) ** 2,
}


@dataclass(frozen=True)
class Inverse:
    """Undoes ``function(name + shift)``; without a function, it changes nothing."""

    function: str
    name: str
    shift: float = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return _INVERSES[self.function](values) - self.shift


def inverse_of(code: str) -> Inverse | None:
    """Return the inverse of a logarithm or a square root, or None for any other response."""
    call = syntax_tree(code)
    if not isinstance(call, ast.Call) or len(call.args) != 1 or call.keywords:
        return None
    function = ast.unparse(call.func).removeprefix("np.").removeprefix("numpy.")
    (inner,) = call.args
    if function == "I":
        return inverse_of(ast.unparse(inner))
    if function not in _INVERSES:
        return None
    if isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Add):
        for number, rest in ((inner.right, inner.left), (inner.left, inner.right)):
            if isinstance(number, ast.Constant) and isinstance(number.value, int | float):
                return Inverse(function, ast.unparse(rest), number.value)
    return Inverse(function, ast.unparse(inner))
