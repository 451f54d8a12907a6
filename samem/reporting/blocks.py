"""Tables and passages that render as text, HTML, LaTeX and CSV, and the summary that holds them."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from samem.reporting.markup import WIDTH, to_cell, to_html, to_latex, visible, width, wrap

_GAP = 2
_NARROWEST = 6
_LONG_CELL = 32  # characters, past which LaTeX is told to wrap a column


def _csv(rows: Iterable[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(to_cell, row) for row in rows)
    return buffer.getvalue()


def _heading(title: str) -> list[str]:
    *lines, last = wrap(title, WIDTH - 4)
    return [*lines, f"{last} {'=' * (WIDTH - 1 - width(last))}"]


def _longest_word(text: str) -> int:
    return max(map(width, text.split(" ")))


class Table(SimpleTable):
    """A statsmodels table that wraps to the page and escapes its cells.

    ``align`` holds "l" for each column of text, which may wrap, and "r" for each of numbers.
    """

    def __init__(
        self,
        title: str,
        headers: Sequence[str] | None,
        rows: Iterable[Sequence[object]],
        align: str,
        note: str = "",
    ) -> None:
        self.body = [[visible(str(cell)) for cell in row] for row in rows]
        self.head = [[visible(cell) for cell in headers]] if headers else []
        self.align, self.note = align, visible(note)
        super().__init__(self.body, self.head[0] if headers else None, title=visible(title))

    @property
    def fits(self) -> bool:
        """Whether it prints without wrapping any cell."""
        columns = zip(*self.head, *self.body, strict=True)
        return sum(max(map(width, column)) + _GAP for column in columns) <= WIDTH + _GAP

    def _layout(self) -> tuple[list[int], int]:
        """Return the columns' widths, and the gap between them. Text wraps between its words."""
        columns = list(zip(*self.head, *self.body, strict=True))
        widths = [max(map(width, column)) for column in columns]
        text = [k for k, side in enumerate(self.align) if side == "l"]
        least = [
            max(map(_longest_word, c)) if k in text else widths[k] for k, c in enumerate(columns)
        ]
        gap = _GAP if not self.head or sum(least) + _GAP * (len(least) - 1) <= WIDTH else 1
        room = WIDTH - gap * (len(widths) - 1)
        while sum(widths) > room:
            candidates = [k for k in text if widths[k] > least[k]]
            candidates = candidates or [k for k in text if widths[k] > _NARROWEST]
            widths[max(candidates or range(len(widths)), key=widths.__getitem__)] -= 1
        numbers = [k for k, side in enumerate(self.align) if side == "r"]
        for k in numbers:
            widths[k] += min(4, (room - sum(widths)) // (len(numbers) - numbers.index(k)))
        return widths, gap

    def as_text(self, **options: object) -> str:
        """Return the table in at most 80 columns; a name too long for its own gets a whole line."""
        (widths, gap), lines = self._layout(), _heading(self.title)
        for row in [*self.head, *self.body]:
            for k, side in enumerate(self.align):
                if side == "l" and _longest_word(row[k]) > widths[k]:
                    lines += wrap("  ".join(filter(None, row[: k + 1])), WIDTH, "  ")
                    row = [""] * (k + 1) + row[k + 1 :]
            cells = [wrap(cell, limit) for cell, limit in zip(row, widths, strict=True)]
            for depth in range(max(map(len, cells)) * any(row)):
                parts = []
                for cell, limit, side in zip(cells, widths, self.align, strict=True):
                    piece = cell[depth] if depth < len(cell) else ""
                    padding = " " * (limit - width(piece))
                    parts.append(piece + padding if side == "l" else padding + piece)
                lines.append((" " * gap).join(parts).rstrip())
        return "\n".join(lines + wrap(f"  {self.note}", WIDTH, "  ") * bool(self.note))

    def as_html(self, **options: object) -> str:
        """Return the table as HTML."""
        styles = {"l": "left;white-space:pre-wrap", "r": "right;white-space:nowrap"}

        def line(row: list[str], tag: str) -> str:
            cells = (
                f'<{tag} style="padding:.15em .6em;text-align:{styles[side]}">'
                f"{to_html(cell)}</{tag}>"
                for cell, side in zip(row, self.align, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>\n"

        head = "".join(f"<thead>{line(row, 'th')}</thead>\n" for row in self.head)
        body = "".join(line(row, "td") for row in self.body)
        note = f'\n<p class="note"><small>{to_html(self.note)}</small></p>' if self.note else ""
        title = f"<h4>{to_html(self.title)}</h4>\n" * bool(self.title)
        return (
            f'<section>{title}<table class="simpletable" '
            f'style="margin-left:0">\n{head}<tbody>\n{body}</tbody></table>{note}</section>'
        )

    def as_latex_tabular(self, center: bool = True, **options: object) -> str:
        """Return the table as LaTeX; like statsmodels' own, it needs the booktabs package."""
        columns = "".join(
            f"p{{{0.85 * limit / WIDTH:.2f}\\linewidth}}"
            if side == "l" and max(map(len, column)) > min(limit, _LONG_CELL)
            else side
            for side, limit, column in zip(
                self.align, self._layout()[0], zip(*self.head, *self.body, strict=True), strict=True
            )
        )
        rows = [" & ".join(map(to_latex, row)) + r" \\" for row in (*self.head, *self.body)]
        if self.head:
            rows.insert(1, r"\midrule")
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *rows, r"\bottomrule"]
        lines.append(r"\end{tabular}")
        if center:
            lines = [r"\begin{center}", *lines, r"\end{center}"]
        note = [rf"{{\footnotesize {to_latex(self.note)}\par}}"] if self.note else []
        title = [rf"\subsubsection*{{{to_latex(self.title)}}}"] * bool(self.title)
        return "\n".join([*title, *lines, *note])

    def as_csv(self, **options: object) -> str:
        """Return the table as CSV, under its title."""
        return _csv([[self.title], *self.head, *self.body, *([[self.note]] if self.note else [])])


class Passage:
    """Items of prose under a title. Each is a lead, which may be empty, and its paragraphs."""

    def __init__(self, title: str, items: Iterable[Sequence[str]]) -> None:
        self.title, self.items = title, [[visible(text) for text in item] for item in items]

    def as_text(self) -> str:
        """Return the passage in at most 80 columns."""
        lines = _heading(self.title)
        for lead, *paragraphs in self.items:
            lines += wrap(lead, WIDTH, "  ") if lead else []
            for text in paragraphs:
                first, *rest = wrap(text, WIDTH - 2)
                lines += [("  " if lead else "- ") + first, *("  " + line for line in rest)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the passage as HTML."""
        items = "".join(
            "<li>"
            + "<br>".join(
                [f"<strong>{to_html(lead)}</strong>"] * bool(lead) + [*map(to_html, rest)]
            )
            + "</li>\n"
            for lead, *rest in self.items
        )
        return f"<section><h4>{to_html(self.title)}</h4>\n<ul>\n{items}</ul></section>"

    def as_latex_tabular(self) -> str:
        """Return the passage as LaTeX."""
        items = [
            r"\item "
            + " ".join([rf"\textbf{{{to_latex(lead)}.}}"] * bool(lead) + [*map(to_latex, rest)])
            for lead, *rest in self.items
        ]
        title = rf"\subsubsection*{{{to_latex(self.title)}}}"
        return "\n".join([title, r"\begin{itemize}", *items, r"\end{itemize}"])

    def as_csv(self) -> str:
        """Return the passage as CSV, an item per row."""
        return _csv([[self.title], *self.items])


class Code(Passage):
    """Lines of code under a title, which are shown as they are."""

    def __init__(self, title: str, code: str) -> None:
        super().__init__(title, [[line] for line in code.splitlines()])
        self.code = "\n".join(line for (line,) in self.items)

    def as_text(self) -> str:
        """Return the code as text."""
        return "\n".join([*_heading(self.title), self.code])

    def as_html(self) -> str:
        """Return the code as HTML."""
        return f"<section><h4>{to_html(self.title)}</h4>\n<pre>{to_html(self.code)}</pre></section>"

    def as_latex_tabular(self) -> str:
        """Return the code as LaTeX."""
        lines = [rf"\noindent\texttt{{{to_latex(line)}}}\par" for (line,) in self.items]
        return "\n".join([rf"\subsubsection*{{{to_latex(self.title)}}}", *lines])


Section = Table | Passage


class SAMEMSummary(Summary):
    """A statsmodels summary with prose between its tables.

    ``tables`` holds the tables alone.
    """

    def __init__(self, blocks: Iterable[Section]) -> None:
        super().__init__()
        self._blocks = list(blocks)
        self.tables = [block for block in self._blocks if isinstance(block, Table)]

    def _shown(self) -> list[Section]:
        """Return the blocks, following the caller's changes to ``tables`` and ``extra_txt``."""
        tables = iter(self.tables)
        shown = [b if isinstance(b, Passage) else next(tables, None) for b in self._blocks]
        shown += tables
        if self.extra_txt:
            shown.append(Passage("Remarks", [("", line) for line in self.extra_txt.splitlines()]))
        return [block for block in shown if block is not None]

    def as_text(self) -> str:
        """Return the summary as text, at most 80 columns wide."""
        return "\n\n".join(block.as_text() for block in self._shown())

    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""
        body = "\n".join(block.as_html() for block in self._shown())
        return f'<div class="samem-summary tex2jax_ignore mathjax_ignore">\n{body}\n</div>'

    def as_latex(self) -> str:
        """Return the summary as a LaTeX fragment, which needs the booktabs package."""
        return "\n\n".join(block.as_latex_tabular() for block in self._shown())

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        return "\n".join(block.as_csv() for block in self._shown())

    def __repr__(self) -> str:
        return self.as_text()
