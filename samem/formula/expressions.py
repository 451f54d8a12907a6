"""The Python code of one variable, with each name in it settled once and for all."""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from samem.exceptions import DataError, FormulaError
from samem.formula.environment import (
    ABSENT,
    LIBRARY,
    Namespace,
    check_width,
    evaluate_option,
    from_caller,
    from_library,
    library_key,
    look_up,
)
from samem.formula.imports import Address, address_of, find
from samem.frames.frame import Frame
from samem.frames.state import State, decode, encode
from samem.support.messages import quietly, suggest

#: The caller's values or functions, by the names that a formula gives them.
Names = dict[str, object]
#: The contrast and the levels that were given to ``C()``.
FactorOptions = dict[str, Any]

QUOTING = 'Write a column name with spaces or symbols as Q("serum bili").'
_ONE_COLUMN = "_column0"


def syntax_tree(code: str) -> ast.expr:
    """Parse the Python code of one variable."""
    try:
        with quietly():  # Python's remarks on odd literals
            tree = ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", "it is not valid Python")
        raise FormulaError(f"Cannot read {code!r} ({cause}). {QUOTING}") from None
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        raise FormulaError(f"'^' in {code!r} is not a power in Python. Write I(x**2) for a square.")
    return tree


def is_call(node: ast.AST, name: str) -> TypeGuard[ast.Call]:
    """Tell whether ``node`` is a call of the function ``name``."""
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == name


@dataclass(frozen=True, eq=False)
class Expression:
    """Code that can be run again on other rows.

    Attributes
    ----------
    code : as the caller wrote it.
    source : what is run. Column i is ``_column{i}``, and stateful transform i ``_transform{i}``.
    columns : the columns that it reads.
    verbatim : those of them whose text is never read as numbers, such as x in ``x == "1"``.
    labels : whether the code was wrapped in ``C()``.
    library : names that stand for a library's functions, with their keys.
    constants : copies of the caller's values.
    functions : the caller's functions and other objects that cannot be saved; None once lost.
    transforms : the name of each stateful transform.
    memory : the attributes that each of them learned.
    addresses : where those of the functions that can be imported are found.
    """

    code: str
    source: str
    columns: tuple[str, ...]
    verbatim: tuple[str, ...] = ()
    labels: bool = False
    library: dict[str, str] = field(default_factory=dict)
    constants: Names = field(default_factory=dict)
    functions: Names = field(default_factory=dict)
    transforms: tuple[str, ...] = ()
    memory: dict[int, Names] = field(default_factory=dict)
    addresses: dict[str, Address] = field(default_factory=dict)

    @classmethod
    def of_column(cls, name: str) -> Expression:
        """Make the expression that is just a column."""
        return cls(name, _ONE_COLUMN, (name,))

    @property
    def is_column(self) -> bool:
        """Whether there is nothing to compute."""
        return self.source == _ONE_COLUMN

    def require_functions(self) -> None:
        """Refuse to go on without the caller's functions that saving lost."""
        if lost := [name for name, function in self.functions.items() if function is None]:
            pairs = ", ".join(f'"{name}": {name}' for name in lost)
            raise FormulaError(
                f"{self.code} uses your own {', '.join(map(repr, lost))}, which is not saved with "
                "the model and could not be imported as it was. Pass it when loading: "
                f"samem.load(path, eval_env={{{pairs}}})."
            )

    def run(self, inputs: list[pd.Series], *, learn: bool = False) -> Any:
        """Evaluate the code on the given columns; stateful transforms ``learn`` from them."""
        names = {name: from_library(key) for name, key in self.library.items()}
        names |= self.constants | self.functions
        names |= {f"_column{i}": series for i, series in enumerate(inputs)}
        for i, name in enumerate(self.transforms):
            names[f"_transform{i}"] = self._transform(i, names[name], learn)
        with np.errstate(all="ignore"):  # the caller reports the rows that are not finite
            return eval(self.source, names)

    def _transform(self, i: int, function: Any, learn: bool) -> Callable[..., object]:
        def apply(*args: object, **kwargs: object) -> object:
            transform = function.__patsy_stateful_transform__()
            if learn:
                check_width(self.library.get(self.transforms[i]), args, kwargs, self.code)
                transform.memorize_chunk(*args, **kwargs)
                transform.memorize_finish()
                self.memory[i] = dict(vars(transform))
            elif i not in self.memory:
                raise FormulaError(
                    f"What {self.transforms[i]} learned in {self.code} could not be saved. Make "
                    "it keep only numbers and arrays, or compute it as a column, and fit again."
                )
            vars(transform).update(self.memory[i])
            return transform.transform(*args, **kwargs)

        return apply

    def to_state(self) -> State:
        """Return builtins and plain arrays; of the caller's functions, names and addresses."""
        state = {
            name: encode(value)
            for name, value in vars(replace(self, functions={}, memory={})).items()
        }
        state["functions"] = list(self.functions)
        state["memory"] = encode({i: m for i, m in self.memory.items() if _can_save(m)})
        return state

    @classmethod
    def from_state(cls, state: State, env: Namespace) -> Expression:
        """Reverse :meth:`to_state`, with the functions that ``env`` supplies or else imports."""
        values = {name: decode(value) for name, value in state.items()}
        given = {name: from_caller(name, env) for name in state["functions"]}
        supplied = {
            name: value
            for name, value in given.items()
            if value is not ABSENT and value is not None
        }
        addresses = {n: a for n, a in values["addresses"].items() if n not in supplied}
        values["functions"] = dict.fromkeys(given) | supplied
        values["functions"] |= {name: find(address) for name, address in addresses.items()}
        values["addresses"] = addresses | _addresses(supplied)
        return cls(**values)

    def without_constants(self) -> Expression:
        """Forget the caller's values, which must then be supplied as lost functions are."""
        return replace(self, constants={}, functions=self.functions | dict.fromkeys(self.constants))


def _addresses(functions: Names) -> dict[str, Address]:
    found = {name: address_of(name, function) for name, function in functions.items()}
    return {name: address for name, address in found.items() if address is not None}


def resolve(code: str, frame: Frame, env: Namespace) -> tuple[Expression, FactorOptions]:
    """Settle what each name in ``code`` is. Also return the options of an enclosing ``C()``."""
    tree, options = syntax_tree(code), {}
    labels = False
    if is_call(tree, "C") and tree.args:
        nodes = dict(zip(("contrast", "levels", "a fourth argument"), tree.args[1:], strict=False))
        nodes |= {str(keyword.arg): keyword.value for keyword in tree.keywords}
        for name in nodes.keys() - {"contrast", "levels"}:
            raise FormulaError(f"C() takes contrast and levels, not {name}, in {code}.")
        options = {name: evaluate_option(node, env, code) for name, node in nodes.items()}
        tree, labels = tree.args[0], True
    names = _Resolver(code, tree, frame, env)
    try:
        source = ast.unparse(names.visit(tree))
    except RecursionError:
        raise FormulaError(f"{code[:40]}... is nested too deeply. Make it a column.") from None
    if not names.columns:
        if outside := [*names.constants, *(n for n in names.functions if n not in names.called)]:
            raise names.not_a_column(outside[0])
        if names.library.keys() - names.called:
            raise DataError(frame.absent(min(names.library.keys() - names.called)))
        raise FormulaError(f"{code} uses no column of the data. Name a column, without quotes.")
    verbatim = names.columns if labels and source == _ONE_COLUMN else names.verbatim
    expression = Expression(
        code,
        source,
        tuple(names.columns),
        tuple(verbatim),
        labels,
        names.library,
        names.constants,
        names.functions,
        tuple(names.transforms),
        addresses=_addresses(names.functions),
    )
    return expression, options


class _Resolver(ast.NodeTransformer):
    """A name that is called is a function. Any other is a column if it can be."""

    def __init__(self, code: str, tree: ast.expr, frame: Frame, env: Namespace) -> None:
        self.code, self.frame, self.env = code, frame, env
        nodes = list(ast.walk(tree))
        self.parent = {id(child): node for node in nodes for child in ast.iter_child_nodes(node)}
        self.local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        self.columns: list[str] = []
        self.verbatim: list[str] = []
        self.transforms: list[str] = []
        self.called: set[str] = set()
        self.library: dict[str, str] = {}
        self.constants: Names = {}
        self.functions: Names = {}

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if not isinstance(node.func, ast.Name) or node.func.id in self.local:
            self.generic_visit(node)
            return node
        name = node.func.id
        if name == "Q":
            quoted = [evaluate_option(argument, self.env, self.code) for argument in node.args]
            if len(quoted) != 1 or not isinstance(quoted[0], str):
                raise FormulaError(f"Q() takes one column name in quotes, unlike in {self.code}.")
            if (column := self.frame.find(quoted[0])) is None:
                raise DataError(self.frame.absent(quoted[0]))
            return self._column(column, node)
        function = look_up(name, self.env, called=True)
        if function is ABSENT:
            hint = suggest(name, [*LIBRARY, "s"])
            raise FormulaError(
                f"{self.code} calls {name!r}, which is not a known function.{hint} "
                "Define your own functions before building the model, or pass them in eval_env."
            )
        self.called.add(name)
        self._bind(name, function)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if hasattr(function, "__patsy_stateful_transform__"):
            node.func = ast.Name(f"_transform{len(self.transforms)}", ast.Load())
            self.transforms.append(name)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        # Files written by R have names such as alk.phos.
        parent = self.parent.get(id(node))
        is_method = isinstance(parent, ast.Call) and parent.func is node
        if not is_method and (column := self.frame.find(ast.unparse(node))):
            return self._column(column, node)
        self.generic_visit(node)
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name, parent = node.id, self.parent.get(id(node))
        if name in self.local:
            return node
        has_attribute = isinstance(parent, ast.Attribute)
        if not (has_attribute and name == "np") and (column := self.frame.find(name)):
            return self._column(column, node)
        value = look_up(name, self.env, called=False)
        operand = parent is None or isinstance(parent, ast.BinOp | ast.UnaryOp | ast.Compare)
        if (
            value is ABSENT
            or (isinstance(value, ModuleType) and not has_attribute)
            or (callable(value) and operand)
        ):
            raise DataError(
                self.frame.absent(ast.unparse(parent) if has_attribute and parent else name)
            )
        # A variable with a value a row would not follow the rows as they are dropped and sorted.
        size = len(value) if isinstance(value, list | tuple | pd.Series | pd.DataFrame) else None
        shape = value.shape[:1] if isinstance(value, np.ndarray) else (size,)
        if shape == (len(self.frame),) and not isinstance(parent, ast.keyword):
            raise self.not_a_column(name)
        self._bind(name, value)
        return node

    def not_a_column(self, name: str) -> DataError:
        """Make the error for a variable of the caller's that stands where a column should."""
        return DataError(
            f"{self.frame.absent(name)} Your variable {name!r} is not used in its place: "
            "add it to the frame as a column."
        )

    def _column(self, name: str, node: ast.expr) -> ast.expr:
        if name not in self.columns:
            self.columns.append(name)
        if self._may_want_text(self.parent.get(id(node))):
            self.verbatim.append(name)
        return ast.Name(f"_column{self.columns.index(name)}", ast.Load())

    def _may_want_text(self, parent: ast.AST | None) -> bool:
        if isinstance(parent, ast.Compare):
            sides = [parent.left, *parent.comparators]
            values = [
                from_caller(side.id, self.env)
                if isinstance(side, ast.Name)
                else getattr(side, "value", 0)
                for side in sides
            ]
            return any(isinstance(value, str) for value in values)
        if isinstance(parent, ast.Call) and isinstance(parent.func, ast.Name):
            return parent.func.id == "C" or parent.func.id in self.functions
        return isinstance(parent, ast.Attribute) and parent.attr in _TEXT_METHODS

    def _bind(self, name: str, value: object) -> None:
        if (key := library_key(name, value)) is not None:
            self.library[name] = key
        elif _can_save(value):
            self.constants[name] = copy.deepcopy(value)
        else:
            self.functions[name] = value


_TEXT_METHODS = ("str", "isin", "map", "replace", "apply", "astype", "eq", "ne")


def _can_save(value: object) -> bool:
    try:
        encode(value)
    except (TypeError, RecursionError):
        return False
    return True
