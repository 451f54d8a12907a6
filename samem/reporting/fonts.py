"""Fonts for the characters in users' labels that matplotlib's own lacks, such as Chinese."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import ParamSpec

from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.text import Text

Arguments = ParamSpec("Arguments")


def with_fonts(plot: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Make a plot's labels fall back on installed fonts, where they would show empty boxes."""

    @wraps(plot)
    def legible(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        figure = plot(*args, **kwargs)
        for text in figure.findobj(Text):
            if unusual := sorted(c for c in set(text.get_text()) if not c.isascii()):
                font = get_font(findfont(text.get_fontproperties()))
                others = (_family_with(c) for c in unusual if not font.get_char_index(ord(c)))
                text.set_fontfamily(
                    [*dict.fromkeys([*text.get_fontfamily(), *filter(None, others)])]
                )
        return figure

    return legible


@cache
def _family_with(character: str) -> str | None:
    for entry in sorted(fontManager.ttflist, key=lambda e: ("Sans" not in e.name, e.name)):
        # The Last Resort font has a box for every character.
        if entry.style == "normal" and "LastResort" not in entry.name.replace(" ", ""):
            with suppress(OSError, RuntimeError):  # a font that was removed, or holds only bitmaps
                if get_font(entry.fname).get_char_index(ord(character)):
                    return entry.name
    return None
