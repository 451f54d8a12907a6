"""The pieces that errors and warnings are made of."""

from __future__ import annotations

import difflib
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from samem.exceptions import DataWarning

# How many values a message quotes: examples of a fault, a usual list, and choices to pick from.
FEW, SOME, MANY = 3, 5, 10
_LONGEST_QUOTE = 60  # characters, so that free text does not swamp a message


def suggest(word: object, choices: Iterable[object]) -> str:
    """Return ``" Did you mean 'x'?"`` for the choice nearest to ``word``, or ``""``."""
    folded = {str(choice).strip().casefold(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(word).strip().casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside samem."""
    frame: FrameType | None = sys._getframe()
    level, libraries = 1, ("samem", "statsmodels")  # the second wraps the results' methods
    while frame is not None and str(frame.f_globals.get("__name__")).split(".")[0] in libraries:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


class _ThisThread:
    """Stands for a warning filter's pattern, and matches only in the thread that made it."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident()


@contextmanager
def quietly() -> Iterator[None]:
    """Ignore the warnings of this thread alone.

    ``warnings.catch_warnings`` swaps the filters of the whole process, so in threads it hides
    other fits' warnings and can leave every warning ignored for good.
    """
    pattern = _ThisThread()
    entry = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # another thread may have copied the filters meanwhile
        present: Any = warnings.filters
        for current in (filters, present):
            with suppress(ValueError):
                current.remove(entry)


def count(number: int, noun: str) -> str:
    """Write ``"1 row"`` or ``"1,200 rows"``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(values: Iterable[object], limit: int = SOME) -> str:
    """Quote the first few values."""
    first = list(islice(values, limit + 1))
    return ", ".join(map(_quote, first[:limit])) + (", ..." if len(first) > limit else "")


def _quote(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_quote, value))})"
    if isinstance(value, str):
        shortened = value[: _LONGEST_QUOTE - len("...")] + "..."
        return repr(str(value) if len(value) <= _LONGEST_QUOTE else shortened)
    return str(value.item() if isinstance(value, np.number) else value)


NoteValue = str | float | tuple[str | int, ...]


class Note(NamedTuple):
    """A remark on a fit, as its kind and its values. It is put in words only to be shown."""

    kind: str
    values: dict[str, NoteValue]


def note(kind: str, **values: NoteValue) -> Note:
    """Make a note of builtins, which any numpy can load."""
    return Note(kind, {k: v.item() if hasattr(v, "item") else v for k, v in values.items()})


class Notes:
    """Issues each data warning once, and keeps its text for the summary."""

    def __init__(self, quiet: bool = False) -> None:
        self.texts: list[str] = []
        self.quiet = quiet

    def record(self, text: str) -> None:
        """Keep a remark for the summary, without a warning."""
        if text not in self.texts:
            self.texts.append(text)

    def add(self, text: str, examples: str = "") -> None:
        """Warn. ``examples`` quotes the data, so it is not kept: notes go into shared files."""
        if text not in self.texts and not self.quiet:
            self.texts.append(text)
            warn(f"{text} For example: {examples}." if examples else text, DataWarning)
