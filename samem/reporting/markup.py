"""Numbers and users' text, made fit for a terminal, HTML and LaTeX."""

from __future__ import annotations

import html
import math
import re
import unicodedata
from collections.abc import Callable, Sequence

from samem.frames.scales import Scale

WIDTH = 80

_NUMBER = re.compile(r"[+-]?(\d[\d,]*(\.\d*)?|\.\d+)(e[+-]?\d+)?%?|-")  # "-" is a missing one
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
}


def number(value: float, step: float = math.nan) -> str:
    """Format a quantity of any size, as far as the second digit of ``step``, or to three digits."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    step = step if 0 < step < math.inf else abs(value) / 10 or 1.0
    decimals = 1 - math.floor(math.log10(step))
    if value and (decimals > 6 or abs(value) >= 1e9):
        return f"{value:.{min(max(math.floor(math.log10(abs(value))) + decimals, 1), 9)}e}"
    return f"{round(value, decimals := max(decimals, 0)) + 0.0:.{decimals}f}"


def interval(lower: float, upper: float, step: float) -> str:
    """Format two limits to the same decimals."""
    return "" if math.isnan(lower) else f"{number(lower, step)} to {number(upper, step)}"


def on_scale(scale: Scale, value: float, as_text: Callable[[float], str] = number) -> str:
    """Format a covariate's value; durations are in days."""
    if scale.kind != "dates":
        return as_text(value)
    return str(scale.from_numbers(value)[0].strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00"))


def joined(items: Sequence[str], word: str = "and", once: bool = True) -> str:
    """Write "a, b and c", by default with each item ``once``."""
    items = list(dict.fromkeys(items)) if once else items
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def fixed(value: float, digits: int) -> str:
    """Format a quantity without units."""
    return "-" if math.isnan(value) else f"{value:.{digits}f}"


def pvalue(value: float) -> str:
    """Format a p-value, never as zero."""
    return "<0.001" if value < 0.001 else fixed(value, 3)


def p_phrase(value: float) -> str:
    """Write "p = 0.012" or "p < 0.001", or nothing if there was no test."""
    return "" if math.isnan(value) else "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def percent(share: float) -> str:
    """Format a confidence level without rounding it to 100%."""
    return f"{100 * share:.10g}%"


def visible(text: str) -> str:
    """Spell out control characters, which would break a layout or hide a difference."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text
    )


def width(text: str) -> int:
    """Count terminal columns: East Asian characters take two."""
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def wrap(text: str, limit: int, indent: str = "") -> list[str]:
    """Break text into lines, at a space where there is one; nothing is ever cut off."""
    lines, start = [], 0
    while width(text) > limit:
        end = min(len(text), limit)
        while end > start + 1 and width(text[:end]) > limit:
            end -= 1
        space = text.rfind(" ", start + 1, end + 1)
        lines.append(text[: space if space > 0 else end])
        text, start = indent + text[space + 1 if space > 0 else end :], len(indent)
    return [*lines, text]


def to_html(text: str) -> str:
    """Escape text for HTML. A dollar sign in its own element cannot open a notebook's maths."""
    return html.escape(text).replace("$", "<span>$</span>")


def to_cell(text: str) -> str:
    """Mark as text, with an apostrophe, a CSV cell that a spreadsheet would take for a formula."""
    is_formula = text.lstrip().startswith(tuple("=+-@＝＋－＠")) and not _NUMBER.fullmatch(text)
    return "'" * is_formula + text


def to_latex(text: str) -> str:
    """Escape text for LaTeX."""
    text = re.sub("-(?=-)", "-{}", "".join(_LATEX.get(c, c) for c in text))
    # After a line break, these two would be read as its options.
    return "{}" + text if text.lstrip().startswith(("[", "*")) else text
