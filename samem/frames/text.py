"""Tells labels from numbers and dates that were left as text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd

from samem.exceptions import DataError
from samem.support.messages import Notes, listing

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_LOCAL_NUMBER = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?[-]?")
_DECORATED = re.compile(rf"[^\w]{{0,3}}{_LOCAL_NUMBER.pattern}\D{{0,12}}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}"
    rf"|\d{{1,2}}[-\s]?{_MONTH}[-\s,]*\d{{2,4}}|{_MONTH}\s\d{{1,2}},?\s\d{{4}})([\sT].*)?"
    r"|\d{4}[-/](0\d|1[0-2])|(-?\d+ days? \+?)?\d+:\d\d:\d\d.*",
    re.IGNORECASE,
)
# Zeros that lead a number, as in "001", "P001" or "2-001", or that end "1.0". Not those of "1.05".
_PADDING = re.compile(r"(^[^\d.]*|[-_/:])0+(?=\d)|(?<=\d)\.0+$")
_MISSING_MARKS = frozenset(
    [".", "..", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "\u2014"]
)
_BOUNDED = re.compile(
    r"[<>\u2264\u2265]|(bl?[dq]l?|blo[dq]|n\.?d\.?|below .*|undetect.*|not detect.*)$", re.I
)
# A handful of values such as "<40" or "10 mg" are the names of bands or doses.
_MOST_BANDS = 12

Describe = Callable[[np.ndarray], str]


def as_text(label: object) -> str:
    """Return a label as text. ``pd.read_sas`` leaves text as bytes."""
    return label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)


def spelling(label: object, *, padded: bool = True) -> str:
    """Return what is left of a label without its case, spaces, type and any padding zeros."""
    if isinstance(label, tuple):
        return "\0".join(map(spelling, label))
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    key = "".join(unicodedata.normalize("NFKC", as_text(label)).split()).casefold()
    return _PADDING.sub(r"\1", key) if padded and "0" in key else key


def read_numbers(
    labels: pd.Categorical, name: str, describe: Describe, notes: Notes, *, required: bool
) -> np.ndarray | None:
    """Convert text that is all numbers, and refuse text that is nearly numbers or is dates.

    Text that is plainly labels gives None, or an error if numbers are ``required``.
    ``describe`` turns a mask into the words for those rows.
    """
    texts = [as_text(label).strip() for label in labels.categories.tolist()]
    plain = _matches(_NUMBER, texts)
    if plain.all():
        notes.add(
            f"{name} holds numbers stored as text, and was read as numbers. Convert it with "
            "pd.to_numeric(), or wrap it in C() if the values are labels."
        )
        return np.array([float(text) for text in texts])[labels.codes]
    if _matches(_DATE, texts[:1000]).mean() >= 0.5:
        raise DataError(
            f"{name} holds dates or times stored as text ({listing(texts, 3)}). Convert it with "
            "pd.to_datetime(), giving the format, or with pd.to_timedelta()."
        )
    marks = np.array([text.casefold() in _MISSING_MARKS for text in texts])
    numeric = _matches(_LOCAL_NUMBER, texts)
    mostly_numbers = numeric.sum() > (~numeric & ~marks).sum() or numeric[labels.codes].mean() > 0.8
    if mostly_numbers or (len(texts) > _MOST_BANDS and _matches(_DECORATED, texts).mean() > 0.5):
        odd = [text for text, fine in zip(texts, plain, strict=True) if not fine]
        raise DataError(
            f"{name} looks like numbers but is text, because of values such as {listing(odd)} in "
            f"{describe(~plain[labels.codes])}. {_remedy(odd, name)}"
            + ("" if required else " If the values are labels, wrap the column in C().")
        )
    if required:
        raise DataError(
            f"{name} must be numeric, but it holds labels ({listing(texts)}). "
            "Recode it as numbers, or use another column."
        )
    return None


def _remedy(odd: list[str], name: str) -> str:
    if any(_BOUNDED.match(text) and text != "<NA>" for text in odd):
        column = f"data[{name.removeprefix('Column ')}]" if name.startswith("Column ") else "column"
        remedy = "Write the limit in their place"
        if all(_NUMBER.fullmatch(text.lstrip("<>\u2264\u2265= ")) for text in odd):
            numbers = f"pd.to_numeric({column}.astype('string').str.lstrip('<>\u2264\u2265= '))"
            remedy = f"Read them as the limit with {column} = {numbers}"
        return (
            "These are beyond a detection limit, and dropping them would bias the fit. "
            f"{remedy}, and for a response pass that limit in limits=(lower, upper)."
        )
    if marks := [text for text in odd if text.casefold() in _MISSING_MARKS]:
        return f"If these mean missing, read the file with na_values={marks!r}."
    if any("," in text for text in odd):
        return "Read the file with decimal=',' or thousands=',', whichever it uses."
    return "Replace them with numbers or NaN, then convert the column with pd.to_numeric()."


def _matches(pattern: re.Pattern[str], texts: list[str]) -> np.ndarray:
    return np.array([len(t) < 80 and bool(pattern.fullmatch(t)) for t in texts], dtype=bool)


def check_value_labels(categories: Sequence[Hashable], name: str, notes: Notes) -> None:
    """Catch a quantity that became a category because some of its values have labels."""
    texts = [as_text(label).strip() for label in categories]
    plain = _matches(_NUMBER, texts)
    words = [text for text, is_number in zip(texts, plain, strict=True) if not is_number]
    if not words or plain.sum() <= len(words):
        return
    message = (
        f"{name} is a category that mixes numbers with the labels {listing(words)}, as "
        "pd.read_stata() and pd.read_spss() make of a quantity with value labels, so each of its "
        "values gets a coefficient. If the labels mean missing, convert it with "
        "pd.to_numeric(column.astype(object), errors='coerce'); if it is categorical, write "
        f"C({name})."
    )
    if plain.sum() > _MOST_BANDS or not all(isinstance(label, str) for label in categories):
        notes.add(message)


def check_labels(labels: Sequence[Hashable], name: str, noun: str, notes: Notes) -> None:
    """Warn of labels that were probably meant to be the same, or to be missing."""
    first: dict[str, Hashable] = {}
    twins = []
    # Text of one width cannot differ by padding, which spares most large cohorts the search.
    padded = set(map(type, labels)) != {str} or len({len(str(label)) for label in labels}) > 1
    for label in labels:
        key = spelling(label, padded=padded)
        if first.setdefault(key, label) is not label:
            twins.append((first[key], label))
    if twins:
        notes.add(
            f"{name} has {noun} that differ only by case, spaces or type, or by leading zeros, "
            "and they were kept apart. If they are the same, tidy the column with pd.to_numeric(), "
            "or with .astype('string').str.strip().str.lower().",
            listing(twins, 3),
        )
    if marks := [first[mark] for mark in sorted(_MISSING_MARKS) if mark in first]:
        notes.add(
            f"{name} has {noun} that look like marks for a missing value, and they were kept. "
            "If they mean missing, replace them with NaN or read the file with na_values=.",
            listing(marks),
        )
