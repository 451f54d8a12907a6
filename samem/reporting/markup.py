"""Numbers and users' text, made fit for a terminal, HTML and LaTeX."""

from __future__ import annotations

import html
import math
import re
import unicodedata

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


def number(value: float) -> str:
    """Format a quantity whose units are the caller's, and so may be of any size."""
    if math.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"


def fixed(value: float, digits: int) -> str:
    """Format a quantity without units."""
    return "-" if math.isnan(value) else f"{value:.{digits}f}"


def pvalue(value: float) -> str:
    """Format a p-value, never as zero."""
    return "<0.001" if value < 0.001 else fixed(value, 3)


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
        space = text.rfind(" ", max(start + 1, end // 3), end + 1)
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
