"""The syntax of Eclipse decks: comments, includes, keywords and their records."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from ....support.errors import InputError
from ...delimited import standard_notation
from ...text import read_text
from . import keywords as known

_MAX_INCLUDES = 1000
_CHUNK = 2**20  # characters of numbers that are split into words at a time
_CONTENT = re.compile(r"""(?:'[^']*'|"[^"]*"|(?!--)[^/])*+""")
_KEYWORD = re.compile(r"[A-Z][\w+-]*")
_NUMBER_START = re.compile(r"[-+.\d*]")
_NUMBERS = re.compile(r"[ \t]*[\d.][\d\s.,*+]*+(?:(?:(?<=[\d.])[eEdD]|-(?!-))[\d\s.,*+]*+)*+")
_INLINE_EDIT = re.compile(r"""['"]?[A-Za-z][\w-]*['"]?[\s,]+\S+(?:[\s,]+[\d*]+)*(?:\s+\S)?""")


class Line(NamedTuple):
    """A line without its comment, or a run of lines of numbers. `closed`: a slash ended it."""

    text: str
    closed: bool
    number: int
    file: str

    @property
    def place(self) -> str:
        return f"line {self.number}" + (f" of {self.file}" if self.file else "")


@dataclass(frozen=True)
class Keyword:
    """A keyword with its records, each of which is the lines up to a slash.

    Attributes:
        inline: Numbers on the keyword's own line. They mean nothing to OPM, but other programs
            write data there, so they count where the record is short without them.
    """

    name: str
    line: Line
    section: str
    records: list[list[Line]] = field(default_factory=list)
    inline: Line | None = None

    def readings(self) -> list[list[Line]]:
        """The first record, and then that record with the rest of the keyword's line."""
        found = self.records[:1]
        if self.inline:
            found.append([self.inline, *([] if self.inline.closed or not found else found[0])])
        if not (found := [record for record in found if record[-1].closed]):
            raise _unclosed(self.name, self.line)
        return found


def is_deck(text: str) -> bool:
    """Whether the text has a line that starts like a keyword, and a slash that ends a record."""
    if "/" not in text:
        return False
    text = re.sub("#.*", "", text)  # a slash means nothing in the comments of a table
    keyword = r"^[ \t]*(?:PERM[XYZ]\s|[A-Za-z]\w{1,7}(?:[ \t]*(?:$|--)|[ \t]+[-\d']))"
    ends = (text[max(m.start() - 80, 0) : m.start()] for m in re.finditer(r"/(?:\s|$|--)", text))
    closed = any(re.search(r"(?:^|[\n\d.*])[ \t,]*\Z", before) for before in ends)
    return closed and bool(re.search(keyword, text, re.MULTILINE))


def words(record: list[Line]) -> list[str]:
    """The items of a record, unquoted and in upper case."""
    text = standard_notation(" ".join(line.text for line in record))
    return re.findall(r"""[^\s'",]+""", text.upper())


def items(record: list[Line]) -> list[str]:
    """The items of a short record, with n*value spelled out and "" for a default."""
    found: list[str] = []
    for word in words(record):
        repeated = re.fullmatch(r"([1-9]\d?)?\*(.*)", word)
        found += [repeated[2]] * int(repeated[1] or 1) if repeated else [word]
    return found


def read_keywords(text: str, path: Path, notes: list[str]) -> list[Keyword]:
    """List a deck's keywords, up to the last section that can change an array."""
    deck = _Deck(path, notes)
    whole = deck.lines(text, "", [path.resolve()])
    lines = takewhile(lambda _: deck.section not in known.LAST, whole)
    keywords: list[Keyword] = []
    for line in lines:
        name, rest = _split(line)
        last = keywords[-1] if keywords else None
        foreign = last is not None and last.name not in known.APPLIED
        if name in known.MANY_RECORDS:
            start = [rest] if rest.closed and _INLINE_EDIT.fullmatch(rest.text) else []
            if start and name in known.EDITS:
                notes.append(f"{line.place}: the record on {name}'s own line is read; OPM skips it")
            records = list(_records(name, line, start, lines))
            keywords.append(Keyword(name, line, deck.section, records))
        elif name in known.ONE_RECORD:
            record = _record(name, line, [rest] if rest.closed else [], lines)
            keywords.append(Keyword(name, line, deck.section, [record]))
        elif _KEYWORD.fullmatch(name) and (known.is_known(name) or not (line.closed and foreign)):
            inline = rest if _NUMBER_START.match(rest.text) else None
            keywords.append(Keyword(name, line, deck.section, inline=inline))
        elif last and name.strip("'\"") in known.PERMEABILITY:
            raise InputError(f"{line.place}: {line.text[:40]!r} after {last.name} is not supported")
        elif last and last.name not in known.MANY_RECORDS:
            if not last.records or last.records[-1][-1].closed:
                last.records.append([])
            last.records[-1].append(line)
    later: dict[str, None] = {}
    with suppress(InputError):  # the arrays are whole, whatever is amiss here
        for line in whole:
            if deck.section == "SCHEDULE" and known.SCHEDULED.fullmatch(name := _split(line)[0]):
                later[name] = None
    if later:
        notes.append(f"SCHEDULE changes the medium, which is not applied: {', '.join(later)}")
    return keywords


def _split(line: Line) -> tuple[str, Line]:
    """The first word in upper case, and the rest."""
    if not (first := re.match(r"[^\s,]+", line.text)) or first[0][0].isdigit():
        return "", line
    return first[0].upper(), line._replace(text=line.text[first.end() :].strip())


def _records(name: str, at: Line, start: list[Line], lines: Iterator[Line]) -> Iterator[list[Line]]:
    """The records up to an empty one."""
    while words(record := _record(name, at, start, lines)):
        yield record
        start = []


def _record(name: str, keyword: Line, record: list[Line], lines: Iterator[Line]) -> list[Line]:
    while not (record and record[-1].closed):
        if (line := next(lines, None)) is None:
            raise _unclosed(name, keyword)
        record.append(line)
    return record


def _unclosed(name: str, keyword: Line) -> InputError:
    return InputError(
        f"{keyword.place}: {name} has no closing '/'. Is the file cut short, "
        "or is there a word among its numbers?"
    )


def _plain_lines(text: str, file: str) -> Iterator[Line]:
    at, number = 0, 1
    while at < len(text):
        numbers = _NUMBERS.match(text, at, at + _CHUNK)
        end = text.rfind("\n", at, numbers.end()) if numbers else -1
        if end < 0 and (end := text.find("\n", at)) < 0:
            end = len(text)
        line, closed = text[at:end], False
        if ("/" in line or "--" in line) and (content := _CONTENT.match(line)):
            line, closed = content[0], line.startswith("/", content.end())
        if (line := line.strip()) or closed:
            yield Line(line, closed, number, file)
        at, number = end + 1, number + 1 + text.count("\n", at, end)


class _Deck:
    """What the files of a deck share while they are read."""

    def __init__(self, path: Path, notes: list[str]) -> None:
        self.section = "GRID"  # an include file has no sections of its own
        self._folder, self._notes, self._includes = path.parent, notes, 0
        self._aliases: dict[str, str] = {}

    def lines(self, text: str, file: str, parents: list[Path]) -> Iterator[Line]:
        """The lines that count, with each INCLUDE replaced by those of its file."""
        lines, title = _plain_lines(text, file), None
        for line in lines:
            name, rest = _split(line)
            if title and not (line.number > title.number + 1 and known.is_known(line.text)):
                title = None
                continue
            title = line if name == "TITLE" else None  # the next line is text, unless it is empty
            if name in known.SECTIONS | known.LAST:
                self.section = name
            if name in ("SKIP", "SKIP100"):
                next((skipped for skipped in lines if _split(skipped)[0] == "ENDSKIP"), None)
            elif name == "PATHS":
                for record in _records(name, line, [], lines):
                    alias, folder = [*_names(record), ""][:2]
                    self._aliases[alias] = folder
            elif name == "INCLUDE":
                start = [rest] if rest.text and (rest.closed or rest.text[0] in "'\"") else []
                yield from self._included(line, _record(name, line, start, lines), parents)
            elif name not in ("ENDINC", "SKIP300", "TITLE"):
                yield line
            if name == "ENDINC" or self.section == "END":
                return

    def _included(self, line: Line, record: list[Line], parents: list[Path]) -> Iterator[Line]:
        target = " ".join(part.text for part in record).strip(" \t'\"")
        target = re.sub(r"\$([\w-]+)", lambda m: self._aliases.get(m[1], m[0]), target)
        # Paths are relative to the main deck, however deep the include.
        target = target.replace("\\", "/")
        path, self._includes = _in_any_case(self._folder / target), self._includes + 1
        if path.resolve() in parents or self._includes > _MAX_INCLUDES or len(parents) > 50:
            raise InputError(f"{line.place}: INCLUDE {target!r} is circular or one too many")
        try:
            content = read_text(path)
        except InputError as error:
            if self.section in ("RUNSPEC", "GRID"):
                raise InputError(f"{line.place}: INCLUDE {error}") from error
            if self.section == "EDIT":  # later sections hold tables of the fluids
                self._notes.append(f"{line.place}: EDIT is not applied in full: INCLUDE {error}")
            return
        yield from self.lines(content, target, [*parents, path.resolve()])


def _in_any_case(path: Path) -> Path:
    """A deck from Windows may spell its files in another letter case."""
    if path.exists() or not (folder := _in_any_case(path.parent)).is_dir():
        return path
    alike = [file for file in folder.iterdir() if file.name.casefold() == path.name.casefold()]
    return alike[0] if len(alike) == 1 else path


def _names(record: list[Line]) -> list[str]:
    found = re.findall(r"""'[^']*'|"[^"]*"|[^\s,]+""", " ".join(line.text for line in record))
    return [name.strip("'\"") for name in found]
