"""Summaries as rows of text, for a terminal and for a notebook."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

from .errors import Note

Rows = list[tuple[str, str]]

TRUST = "can it be trusted?"
# Where no accuracy was asked for, an error draws a warning from the first, and no from the second.
NOTABLE_ERROR, POOR_ERROR = 0.02, 0.10
# The same for the mesh's own error. Past the second it is no, whatever was asked for.
NOTABLE_MESH, POOR_MESH = 0.05, 0.25


class Summarized:
    """Shows its rows as a table. Any one rank may print it, so the rows must need no other."""

    def _rows(self) -> Rows:
        raise NotImplementedError

    def __str__(self) -> str:
        return f"{type(self).__name__}\n{aligned(('', *row) for row in self._rows())}"

    def _repr_html_(self) -> str:
        # The classes keep a notebook's MathJax from reading dollars in a name as mathematics.
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{_markup(label)}</th><td {left}>{_markup(text)}</td></tr>"
            for label, text in self._rows()
        )
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption {left}>{type(self).__name__}</caption>{rows}</table>"
        )


def aligned(rows: Iterable[Sequence[object]]) -> str:
    """A line for each row, in columns."""
    cells = [[_printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _markup(text: str) -> str:
    return escape(_printable(text))


def _printable(text: str) -> str:
    """A name may hold a line break or a terminal's control sequence."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def listed(label: str, texts: Iterable[str]) -> Rows:
    """A row for each text, of which the first has the label."""
    return [("" if k else label, text) for k, text in enumerate(texts)]


def percent(fraction: float | None) -> str:
    if fraction is None:
        return "-"
    return f"{100 * fraction:,.0f} %" if 1 <= fraction < 1e4 else f"{100 * fraction:.3g} %"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


class Trust(NamedTuple):
    """Whether an answer can be trusted. As a string, it says so in words.

    Attributes:
        error: The largest relative error that was estimated or measured.
        asked: The accuracy that was asked for.
        warnings: All that it has.
        partial: Whether some kinds of error were not looked for.
        mesh: The mesh's own error, if it was estimated.
    """

    error: float
    asked: float | None
    warnings: Sequence[str]
    partial: bool = False
    mesh: float | None = None

    @property
    def verdict(self) -> str:
        if not self.error <= (self.asked or POOR_ERROR) or (self.mesh or 0.0) > POOR_MESH:
            return "no"
        if not all(isinstance(text, Note) for text in self.warnings):
            return "with care"
        return "in part" if self.partial else "yes"

    def __str__(self) -> str:
        error, asked, verdict = self.error, self.asked, self.verdict
        size = percent(float(f"{error:.2g}"))
        mesh = percent(float(f"{self.mesh or 0.0:.2g}"))
        if (self.mesh or 0.0) > POOR_MESH:
            return f"No: the mesh's own error is about {mesh}."
        if verdict == "no" and asked:
            return f"No: its error is about {percent(error)}, and {percent(asked)} was asked for."
        if verdict == "no":
            return f"No: its error is about {size}."
        if verdict == "with care":
            found = f"Its error seems to be about {size}, but read" if error else "Read"
            warnings = counted(len(self.warnings), "warning").removeprefix("1 ")
            return f"With care. {found} the {warnings}."
        if verdict == "in part":
            found = f"The checks found about {size}, but some" if error else "Some"
            return f"In part. {found} kinds of error were not checked."
        if self.mesh is not None:
            return f"Yes, to about {size} on this mesh, whose own error is about {mesh}."
        if not error:
            return "Yes, as far as the mesh resolves the problem: no other error was found."
        within = f", within the {percent(asked)} that was asked for" if asked else ""
        return f"Yes, to about {size} on this mesh{within}."
