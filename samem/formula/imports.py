"""Finds the caller's functions and modules again by name, as pickle does, but never fails."""

from __future__ import annotations

import hashlib
import sys
from functools import reduce
from importlib import import_module
from types import CodeType, FunctionType, ModuleType
from typing import Any

# The module, the path within it, and for a notebook's or script's function a digest of its code.
Address = tuple[str, str, str | None]

_MAIN = "__main__"


def address_of(name: str, value: object) -> Address | None:
    """Say where what a formula calls ``name`` can be imported from, if anywhere."""
    if isinstance(value, ModuleType):
        return None if value.__name__ == _MAIN else (value.__name__, "", None)
    if not callable(value):
        return None
    module = getattr(value, "__module__", None) or "scipy.special"  # its ufuncs name no module
    path = getattr(value, "__qualname__", None) or getattr(value, "__name__", name)
    if module == _MAIN:
        # Another notebook may use the name for something else, so the code must match too.
        plain = isinstance(value, FunctionType) and value.__closure__ is None
        return (module, name if "<" in path else path, _digest(value)) if plain else None
    for candidate in (path, name):
        if module in sys.modules and find((module, candidate, None)) is value:
            return module, candidate, None
    return None


def find(address: Address) -> object:
    """Import what an address names, or return None."""
    module, path, digest = address
    try:
        value = reduce(getattr, path.split(".") if path else [], import_module(module))
        return value if digest is None or _digest(value) == digest else None
    except Exception:  # importing runs the module's code, which can raise anything
        return None


def _digest(function: Any) -> str:
    """Digest a function's code and defaults, and the plain values that it reads from outside."""

    def describe(item: object) -> object:
        if isinstance(item, CodeType):
            outside = [function.__globals__.get(name) for name in item.co_names]
            plain = [v for v in outside if isinstance(v, int | float | str | tuple | list | dict)]
            return item.co_code, item.co_names, [*map(describe, item.co_consts)], plain
        return sorted(map(repr, item)) if isinstance(item, frozenset) else item

    parts = describe(function.__code__), function.__defaults__, function.__kwdefaults__
    return hashlib.sha256(ascii(parts).encode()).hexdigest()
