"""Summaries of results, as text and as notebook HTML."""

import html
import sys
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple


class Summary(NamedTuple):
    """A title, any trouble, a table whose first row is its header, and closing facts."""

    title: str
    trouble: Sequence[str]
    table: Sequence[Sequence[str]]
    facts: Sequence[str]

    def text(self) -> str:
        """Plain text in aligned columns, with the trouble first."""
        lines = [
            textwrap.fill(_printable(line), 88, initial_indent="! ", subsequent_indent="  ")
            for line in self.trouble
        ]
        table = [[_printable(cell) for cell in row] for row in self.table]
        widths = [max(map(_width, column)) for column in zip(*table, strict=True)]
        lines.append(_printable(self.title))
        for first, *rest in table:
            cells = [" " * (w - _width(c)) + c for c, w in zip(rest, widths[1:], strict=True)]
            first += " " * (widths[0] - _width(first))
            lines.append("  " + "   ".join([first, *cells]).rstrip())
        return "\n".join([*lines, *map(_printable, self.facts)])

    def html(self) -> str:
        """The same as HTML, with all text escaped."""
        escape = html.escape
        parts = [f'<p style="color:#c0392b"><b>{escape(line)}</b></p>' for line in self.trouble]
        parts.append(f"<p><b>{escape(self.title)}</b></p><table>")
        for index, row in enumerate(self.table):
            tag = "td" if index else "th"
            parts.append(f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>")
        parts.append(f"</table><p>{'<br/>'.join(map(escape, self.facts))}</p>")
        # Without these classes, a notebook would typeset names that hold dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _printable(text: str) -> str:
    """Text that the console can encode, without control characters, which it would obey."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace("±", "+/-")
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _width(text: str) -> int:
    """The columns that text takes on a terminal."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
