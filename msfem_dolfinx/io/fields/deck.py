"""The syntax of Eclipse decks: comments, includes, keywords and their records."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ...support import limits
from ...support.errors import InputError
from ..delimited import standard_notation
from ..text import read_text

EDITS = {"ADD", "COPY", "EQUALS", "MAXVALUE", "MINVALUE", "MULTIPLY"}
OTHER_EDITS = {"ADDREG", "COPYBOX", "COPYREG", "EQUALREG", "MULTIREG", "OPERATE", "OPERATER"}
_ONE_RECORD = {"BOX", "DIMENS", "SPECGRID", "RPTGRID", "RPTGRIDL", "RPTINIT"}
_AFTER_GRID = {"EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END"}
_MAX_INCLUDES = 1000
_CONTENT = re.compile(r"""(?:'[^']*'|"[^"]*"|(?!--)[^/])*+""")
_KEYWORD = re.compile(r"[A-Za-z][\w+-]*")


class Line(NamedTuple):
    """A line without its comment. `closed` says that a slash ended it."""

    text: str
    closed: bool
    number: int
    file: str

    @property
    def place(self) -> str:
        return f"line {self.number}" + (f" of {self.file}" if self.file else "")


@dataclass(frozen=True)
class Keyword:
    """A keyword with its records, each of which is the lines up to a slash."""

    name: str
    line: Line
    records: list[list[Line]]


def is_deck(text: str) -> bool:
    """Whether the text has a line that starts like a keyword, and a slash that ends a record."""
    return (
        "/" in text
        # A slash means nothing in the comments of a table.
        and bool(re.search(r"(?:^|[\d.])[ \t]*/(?:\s|$|--)", re.sub("#.*", "", text), re.M))
        and bool(re.search(r"^[ \t]*[A-Za-z]\w{1,7}(?:[ \t]*(?:$|--)|[ \t]+[-\d'])", text, re.M))
    )


def words(record: list[Line]) -> list[str]:
    """The items of a record, unquoted and in upper case."""
    text = standard_notation(" ".join(line.text for line in record))
    return re.findall(r"""[^\s'"]+""", text.upper())


def read_keywords(text: str, path: Path, arrays: Collection[str]) -> list[Keyword]:
    """List a deck's keywords up to the end of its GRID section.

    Records are read for the named arrays and for keywords that may bear on them. Any other
    keyword comes with none, and is refused if its data start with the name of such an array.
    """
    lines = _lines(text, path.parent, "", [path.resolve()], [])
    known = {*arrays, *EDITS, *OTHER_EDITS, *_ONE_RECORD}
    keywords: list[Keyword] = []
    for line in lines:
        first, rest = [*line.text.split(maxsplit=1), "", ""][:2]
        name = first.upper()
        starts_array = name in arrays and rest[:1] in "+-.0123456789"
        if starts_array or (name in known and name not in arrays):
            start = [line._replace(text=rest)] if rest or line.closed else []
            records = [_record(name, line, start, lines)]
            if name in EDITS | OTHER_EDITS:  # an empty record ends these
                while words(records[-1]):
                    records.append(_record(name, line, [], lines))
                records.pop()
            keywords.append(Keyword(name, line, records))
        elif name.strip("'\"") in arrays and keywords:
            raise InputError(
                f"{line.place}: {line.text[:40]!r} after {keywords[-1].name} is not supported"
            )
        elif not rest and not line.closed and _KEYWORD.fullmatch(name):
            if name in _AFTER_GRID:
                break
            keywords.append(Keyword(name, line, []))
    return keywords


def _record(name: str, keyword: Line, record: list[Line], lines: Iterator[Line]) -> list[Line]:
    while not (record and record[-1].closed):
        line = next(lines, None)
        if line is None:
            raise InputError(f"{keyword.place}: {name} has no closing '/'. Is the file cut short?")
        record.append(line)
    return record


def _plain_lines(text: str, file: str) -> Iterator[Line]:
    limits.require_memory(40 * len(text) + 200 * text.count("\n"), "the deck")
    for number, line in enumerate(text.split("\n"), 1):
        closed = False
        if ("/" in line or "--" in line) and (content := _CONTENT.match(line)):
            line, closed = content[0], line.startswith("/", content.end())
        if (line := line.strip()) or closed:
            yield Line(line, closed, number, file)


def _lines(
    text: str, folder: Path, file: str, parents: list[Path], included: list[Path]
) -> Iterator[Line]:
    """The lines that count, with each INCLUDE replaced by those of its file."""
    lines = _plain_lines(text, file)
    for line in lines:
        name = line.text.split()[0].upper() if line.text[:1].isalpha() else ""
        if line.text == "TITLE":
            next(lines, None)
        elif name == "SKIP":
            next((skipped for skipped in lines if skipped.text.upper() == "ENDSKIP"), None)
        elif name == "ENDINC":
            return
        elif name == "INCLUDE":
            record = _record(name, line, [line._replace(text=line.text[len(name) :])], lines)
            target = " ".join(part.text for part in record).strip(" \t'\"").replace("\\", "/")
            # Paths are relative to the main deck, however deep the include.
            path = folder / target
            included.append(path)
            if path.resolve() in parents or len(included) > _MAX_INCLUDES or len(parents) > 50:
                raise InputError(f"{line.place}: INCLUDE {target!r} is circular or one too many")
            try:
                content = read_text(path)
            except InputError as error:
                raise InputError(f"{line.place}: INCLUDE {error}") from error
            yield from _lines(content, folder, target, [*parents, path.resolve()], included)
        else:
            yield line
