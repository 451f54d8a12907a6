"""The names that a formula can use besides columns."""

from __future__ import annotations

import ast
import builtins
import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from numpy.typing import ArrayLike

from samem.exceptions import FormulaError, OptionError
from samem.support import limits

#: The caller's own variables and functions, if there are any.
Namespace: TypeAlias = patsy.EvalEnvironment | Mapping[str, object] | None

ABSENT = object()


class _Standardize:
    """patsy's ``standardize`` without its Python loop over rows."""

    def memorize_chunk(self, x: ArrayLike, *options: object, **named: object) -> None:
        values = np.asarray(x, dtype=float)
        self.size, self.mean, self.variance = len(values), values.mean(0), values.var(0)

    def memorize_finish(self) -> None:
        """Do nothing: all rows come in one chunk."""

    def transform(
        self, x: ArrayLike, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> np.ndarray:
        values = np.asarray(x, dtype=float) - (self.mean if center else 0.0)
        if rescale and np.all(self.variance > 0):
            values /= np.sqrt(self.variance * self.size / (self.size - ddof))
        return values


class _Center(_Standardize):
    """patsy's ``center``, with a state of plain floats."""

    def transform(self, x: ArrayLike) -> np.ndarray:  # type: ignore[override]
        return super().transform(x, rescale=False)


_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_PYTHON = "abs all any bool dict float int len list max min pow range round sorted str sum tuple"
LIBRARY: dict[str, object] = {
    **{name: getattr(builtins, name) for name in _PYTHON.split()},
    **{name: getattr(np, name) for name in ("log", "exp", "sqrt", "log2", "log10", "log1p")},
    **_PATSY,
    "center": patsy.stateful_transform(_Center),
    "standardize": patsy.stateful_transform(_Standardize),
    "scale": patsy.stateful_transform(_Standardize),
    "np": np,
    "pd": pd,
    "math": math,
}
# Notebooks often use these for something else, such as a logger or a matrix.
_RESERVED = frozenset({"log", "exp", "sqrt", "np", "C", "I", "Q"})


def capture_environment(eval_env: Any, depth: int) -> patsy.EvalEnvironment:
    """Turn an ``eval_env`` argument into the namespace in which formulas are evaluated.

    Parameters
    ----------
    eval_env : int, dict or patsy.EvalEnvironment
        A number of further stack frames to go up (-1 for no namespace), or the namespace itself.
    depth : int
        With ``eval_env=0``, 1 means the caller of the function that calls this one.
    """
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env
    if isinstance(eval_env, Mapping):
        return patsy.EvalEnvironment([dict(eval_env)])
    if eval_env is None or (isinstance(eval_env, Integral) and eval_env == -1):
        return patsy.EvalEnvironment([{}])
    if isinstance(eval_env, Integral) and int(eval_env) >= 0:
        try:
            return patsy.EvalEnvironment.capture(int(eval_env), reference=depth + 1)
        except ValueError:
            raise OptionError(
                f"eval_env={eval_env} is deeper than the call stack. Use 0 for the caller's names."
            ) from None
    raise OptionError(
        "eval_env must be a number of stack frames, a dict of names or a patsy.EvalEnvironment, "
        f"not {eval_env!r}."
    )


def from_caller(name: str, env: Namespace) -> object:
    """Return the caller's variable ``name``, or ``ABSENT``."""
    if env is None:
        return ABSENT
    return (env if isinstance(env, Mapping) else env.namespace).get(name, ABSENT)


def look_up(name: str, env: Namespace, *, called: bool) -> object:
    """Return what a name that is not a column stands for, or ``ABSENT``."""
    value = from_caller(name, env)
    if called and (name in _RESERVED or not callable(value)):
        value = ABSENT
    if value is ABSENT or name == "np" or value is _PATSY.get(name, ABSENT):
        return LIBRARY.get(name, ABSENT)
    return value


def library_key(name: str, value: object) -> str | None:
    """Name a function or module in a way that a fresh process can resolve, if there is one."""
    if LIBRARY.get(name, ABSENT) is value:
        return name
    for key in ("np", "pd", "math"):
        if value is LIBRARY[key]:
            return key
    own_name = getattr(value, "__name__", None) if callable(value) else None
    return f"np.{own_name}" if vars(np).get(str(own_name), ABSENT) is value else None


def from_library(key: str) -> object:
    """Reverse :func:`library_key`."""
    return getattr(np, key[3:]) if key.startswith("np.") else LIBRARY[key]


def check_width(key: str | None, args: tuple[Any, ...], kwargs: dict[str, Any], code: str) -> None:
    """Refuse a call of one of patsy's splines that is too wide, before patsy builds it."""
    if key == "te":
        width = math.prod(math.prod(np.shape(margin)[1:]) for margin in args)
    elif key in ("bs", "cr", "cc"):
        names = ("x", "df", "knots", "degree") if key == "bs" else ("x", "df", "knots")
        given = dict(zip(names, args, strict=False)) | kwargs
        sizes = (given.get("df"), given.get("degree"), np.size(given.get("knots", ())))
        width = max(size for size in sizes if isinstance(size, int | float | np.number))
    else:
        return
    if width > limits.MAX_COLUMNS:
        raise FormulaError(
            f"{code} asks for {width:,} columns; the limit is {limits.MAX_COLUMNS:,}. Lower df."
        )


def evaluate_option(node: ast.expr, env: Namespace, term: str) -> Any:
    """Evaluate an argument that does not depend on the rows, such as ``df=n_knots + 4``."""
    called = {id(call.func) for call in ast.walk(node) if isinstance(call, ast.Call)}
    names = {
        name.id: look_up(name.id, env, called=id(name) in called)
        for name in ast.walk(node)
        if isinstance(name, ast.Name)
    }
    try:
        return eval(ast.unparse(node), {k: v for k, v in names.items() if v is not ABSENT})
    except Exception as error:
        hint = " Define it first, or put text in quotes." if isinstance(error, NameError) else ""
        raise FormulaError(
            f"Cannot evaluate {ast.unparse(node)} in {term}: {error}.{hint}"
        ) from None
