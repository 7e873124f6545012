"""Numbers in delimited text: titles, headers, separators and decimal marks."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, repeat

import numpy as np

from ..support import limits
from ..support.errors import InputError

# A spreadsheet's "#N/A" starts none, and nor does "Well #2".
_COMMENT = re.compile(
    r"(?:#(?![A-Z/]+[!?0]|N/A|#|(?<=[a-z] #)\d)|##+ |^[ \t]*(?:%|!|//|--)).*", re.MULTILINE
)
_GAP = re.compile(r"(?i)#?n/?a|null|none|m|--+|")
_FORTRAN_EXPONENT = re.compile(r"[dD](?<=[\d.,].)(?=[-+]?\d)")
_CLOSED_ROW = re.compile(r'[^\s",;][ "]*$', re.MULTILINE)  # one that no separator ends
_SAMPLE = 2**16  # characters from which the separator is found
# Within a label these marks mean nothing, so control characters stand in for them.
_MARKS, _STAND_INS = ",.;|#_ ", "\x01\x02\x03\x04\x05\x06\x07"
_HIDE, _SHOW = str.maketrans(_MARKS, _STAND_INS), str.maketrans(_STAND_INS, _MARKS)
_NUMERIC = r"\d\s.,;|\"'+\-eE"  # all that a row of numbers may hold
_QUOTED = re.compile(r'"[^"\n]*"')
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t])"(?:[^"]|"")*$')
_LONGEST_LABEL = 20  # lines
_USUAL_NAMES = {"t", "time", "x", "y", "z", "i", "j"}


@dataclass(frozen=True)
class Table:
    """The numbers of a text file.

    Attributes:
        values: All of them, in reading order.
        widths: How many stand on each row.
        lines: The line number of each row.
        names: The columns' names, if there is a header.
        heading: The last line of text above the numbers.
        faults: For each column with something other than a number, the first such entry.
            These are NaN in `values`.
        texts: The same, less entries that stand for no value, as "NA" does.
        maybe_decimal_commas: Whether two columns of integers could be one of decimals.
        maybe_empty_column: Whether the separator that ends each row could stand before a
            column whose values are missing.
        labels: The entries of a first column that has no name, and is not among the others.
        spaced: Whether white space parts the entries, so that an empty one does not show.
    """

    values: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    names: tuple[str, ...] = ()
    heading: str = ""
    faults: dict[int, str] = field(default_factory=dict)
    texts: dict[int, str] = field(default_factory=dict)
    maybe_decimal_commas: bool = False
    maybe_empty_column: bool = False
    labels: Sequence[str] = ()
    spaced: bool = False

    def require_numbers(self, columns: Sequence[int] | None = None) -> None:
        """Refuse text or gaps in these columns, or in any."""
        for column, fault in self.faults.items():
            if columns is None or column in columns:
                raise InputError(fault)

    def place(self, index: int) -> str:
        """Where an entry of `values` stands in the file."""
        row = int(np.searchsorted(np.cumsum(self.widths), index, side="right"))
        entry = index - self.widths[:row].sum() + 1
        return f"line {self.lines[row]}" + (f", entry {entry}" if self.widths[row] > 1 else "")


def standard_notation(text: str) -> str:
    """Respell Fortran's exponents and typeset numbers so that `float` reads them."""
    if not text.isascii():
        text = re.sub(r"(?<=\d)[\xa0\u202f\u2009’](?=\d{3}(?!\d))", "", text)
        text = text.replace("−", "-").replace("．", ".").replace("\u200b", "")
    return _FORTRAN_EXPONENT.sub("e", text) if "d" in text or "D" in text else text


def bare_name(name: str) -> str:
    """A column's name in lower case, without a unit in brackets."""
    return re.split(r"[(\[]", unicodedata.normalize("NFKC", name).casefold())[0].strip()


def is_number(word: str) -> bool:
    """Whether a word is a number, with either decimal mark."""
    try:
        float(standard_notation(word).replace(",", ".").replace("_", "?"))
    except ValueError:
        return False
    return True


def is_numeric_line(line: str) -> bool:
    """Whether a line holds numbers and nothing else, whatever separates them."""
    words = re.findall(r"[^\s,;|\"']+", _COMMENT.sub("", standard_notation(line[:_SAMPLE])))
    return bool(words) and all(map(is_number, words[:-1] if len(line) > _SAMPLE else words))


def parse_table(
    text: str,
    *,
    skip: int = 0,
    single_column_rows: int | None = None,
    wanted: Sequence[int | str] = (),
) -> Table:
    """Read the numbers below any title and header.

    Args:
        text: The whole file.
        skip: The lines that the caller has read. If there are any, no header is looked for.
            Otherwise the table may have `faults`, since labels in unused columns do no harm.
        single_column_rows: The row count at which the caller expects a single column.
        wanted: The columns that the caller will use.
    """
    limits.require_memory(8 * len(text) + 200 * text.count("\n"), "the table")
    lines = text.split("\n")
    if '"' in text:
        _join_wrapped_cells(lines)
    start = skip or _first_row(lines)
    above = [line for line in lines[skip:start] if line.strip(" \t,;|\"'#%")]
    body = standard_notation("\n".join(lines[start:]))
    if '"' in body and _has_text(body):
        body = _QUOTED.sub(lambda m: _hidden(m[0]) if _is_label(m[0]) else m[0], body)
    if any(mark in body for mark in ("#", "%", "!", "//", "--")):
        body = _COMMENT.sub("", body)

    heading = above[-1].strip() if above else ""
    names = {str(column).casefold() for column in wanted}

    separator = _separator(body[:_SAMPLE])
    if above and _needs_its_tabs(above[-1], body[:_SAMPLE]):
        separator, body = "|", body.replace("\t", "|")
        above = [line.replace("\t", "|") for line in above]
    pairs = separator == "," and _could_be_one_column(body)
    if pairs and _has_decimal_commas(body, heading, names, single_column_rows):
        separator, pairs = None, False
    header = _header(above[-3:], separator, names)
    first_is_open = separator and body.partition("\n")[0].rstrip().endswith(separator)
    all_are_open = not _CLOSED_ROW.search(body)
    body, separator = _plain_numbers(body, separator, start)

    rows = list(map(str.rstrip, body.split("\n"), repeat(separator and separator + " \t")))
    if separator and len(header) > 2 and not all_are_open and f"{separator}\n" in body + "\n":
        rows = _with_last_cells(rows, body, separator, len(header))
    numbers = np.flatnonzero(np.fromiter(map(bool, rows), bool, len(rows))) + start + 1
    rows = list(filter(None, rows))
    if not rows:
        raise InputError("there are no numbers in the file")
    while separator and all(row.startswith(separator) for row in rows):  # an empty first column
        rows, header = [row[1:] for row in rows], header[1:]
    labels = []
    if separator and len(header) > 1 and not header[0] and all(header[1:]):
        labels = [row.partition(separator)[0] for row in rows]
        rows, header = [row.partition(separator)[2] for row in rows], header[1:]
    values, widths, faults, texts = _floats(rows, separator, numbers, tolerant=not skip)

    # A tab at the end of a row is white space, unless the header has a name for it.
    unexplained = len(header) != widths[0] if separator else len(header) > widths[0]
    width = widths.max() if first_is_open and widths.max() <= len(header) else widths[0]
    header = header[:width] if first_is_open else header
    header = header if len(header) == width else []
    # "k, mD" above "1,5" is one name with its unit.
    has_two_names = bool(header) and ", " not in heading
    return Table(
        values,
        widths,
        numbers,
        tuple(header),
        heading,
        faults,
        texts,
        maybe_decimal_commas=pairs and not has_two_names,
        maybe_empty_column=all_are_open and unexplained,
        labels=labels,
        spaced=separator is None,
    )


def _join_wrapped_cells(lines: list[str]) -> None:
    """Put a row whose quoted cell holds line breaks on one line. Other rows keep their numbers."""
    for first, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            for last in range(first + 1, min(first + _LONGEST_LABEL, len(lines))):
                if lines[last].count('"') % 2:
                    whole = " ".join(lines[first : last + 1])
                    lines[first : last + 1] = [whole] + [""] * (last - first)
                    break
                if is_numeric_line(lines[last]):  # the quote was a stray one
                    break


def _has_text(text: str) -> bool:
    return re.search(f"[^{_NUMERIC}]", text) is not None


def _is_label(quoted: str) -> bool:
    """Whether this is one cell of text. Some programs put quotes round a whole row."""
    parts = quoted[1:-1].split(",")
    return _has_text(quoted) and 2 * sum(map(is_number, parts)) <= len(parts)


def _hidden(label: str) -> str:
    return label.translate(_HIDE)


def _needs_its_tabs(heading: str, sample: str) -> bool:
    """Whether rows line up with the header only at tabs, as cells are empty or hold spaces."""
    rows = [row for row in sample.split("\n")[:-1] if row.strip()]
    names = heading.split("\t")
    if len(names) < 3 or not all(names) or any(row.count("\t") != len(names) - 1 for row in rows):
        return False
    filled = not all(row.endswith("\t") for row in rows)
    return filled and any(len(row.split()) != len(names) for row in rows)


def _header(lines: list[str], separator: str | None, wanted: set[str]) -> list[str]:
    """The columns' names. A title may stand above them, and a row of units below."""
    rows = [[c.rstrip(",") for c in _cells(line.lstrip("#%! "), separator)] for line in lines]

    def merit(cells: list[str]) -> tuple[int, int]:
        names = {*map(str.casefold, cells), *map(bare_name, cells)}
        # A row of units may leave its last cells empty.
        lines_up = len(cells) >= len(rows[-1]) if separator else len(cells) == len(rows[-1])
        return len(names & wanted), lines_up * len(names & _USUAL_NAMES)

    return max(rows[::-1], key=merit, default=[])


def _with_last_cells(rows: list[str], body: str, separator: str, width: int) -> list[str]:
    """Give back their empty last cells to rows of a table whose other rows fill the header."""
    gaps = [width - 1 - row.count(separator) for row in rows]
    if 0 not in gaps:
        return rows
    return [
        row + separator * gap if row and line.count(separator) >= width - 1 else row
        for row, gap, line in zip(rows, gaps, body.split("\n"), strict=True)
    ]


def _first_row(lines: list[str]) -> int:
    """The index of the first line of data."""
    start = next((i for i, line in enumerate(lines) if is_numeric_line(line)), None)
    if start is None:  # every row has text in it: take those that are shaped like the last
        last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
        separator = _separator(last)
        width = len(_cells(last, separator))
        rows = enumerate(_cells(line, separator) for line in lines)
        return next((i for i, r in rows if len(r) == width and any(map(is_number, r))), len(lines))
    sample = "\n".join(lines[start : start + 50])[:_SAMPLE]
    separator = _separator(_COMMENT.sub("", sample))
    first = _cells(lines[start], separator)
    # pandas numbers the columns, and leaves the corner above its row labels empty.
    counted = [str(i) for i in range(len(first))]
    if len(first) > 2 and first == ["", *counted[:-1]]:
        return start + 1
    if len(first) > 2 and first == counted and "." in sample:
        return start + 1
    # The first rows must not pass for a header because they have a slip, or a note, in them.
    for i in reversed(range(start)):
        if cells := _cells(_COMMENT.sub("", lines[i]), separator):
            mostly_numbers = 2 * sum(map(is_number, cells)) >= len(first) > 1
            has_notes = separator and all(map(is_number, cells[: len(first)]))
            if not (mostly_numbers and (abs(len(cells) - len(first)) <= 1 or has_notes)):
                break
            start = i
    return start


def _separator(sample: str) -> str | None:
    """The separator of some rows of numbers, or None for white space."""
    rows = [row for row in sample.split("\n", 200)[:200] if row.strip()]
    for mark in ";|":
        # One that stands in a few rows only is part of a label.
        if mark in sample and (
            "," not in sample or 2 * sum(mark in row for row in rows) >= len(rows)
        ):
            return mark
    spaced = re.search(r'[\d."][ \t]+[-+"\d]', sample)
    return "," if "," in sample and not spaced else None


def _cells(line: str, separator: str | None) -> list[str]:
    separator = separator or ("\t" if "\t" in line.strip() else " ")
    row = line if separator == "\t" else line.replace("\t", " ")
    try:
        cells = next(csv.reader([row], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell of absurd length
        cells = [line]
    cells = [cell.strip() for cell in cells if cell or not separator.isspace()]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _could_be_one_column(body: str) -> bool:
    """Whether some rows are like "1,5", and none rules out that the comma is a decimal mark."""
    ruled_out = re.search(r'\.(?!\d{3}[.,])|"|,.*,|, ', body)  # a point may group digits
    return not ruled_out and bool(re.search(r"^[ \t]*[-+]?\d*,\d", body, re.MULTILINE))


def _has_decimal_commas(
    body: str, heading: str, wanted: set[str], single_column_rows: int | None
) -> bool:
    """Whether rows such as "1,5" are shown to be decimals and not pairs of integers."""
    if "." in body:
        return False
    rows = body.split()
    if re.search(r",0\d", body) or not all("," in row for row in rows[:-1]):
        return True
    one_name = bool(heading) and "," not in heading
    if one_name and heading.casefold() in wanted:
        return True
    unlike_a_pair = re.search(",0|[eE]", body) is not None or "," not in rows[-1]
    return len(rows) == single_column_rows and (one_name or unlike_a_pair)


def _plain_numbers(body: str, separator: str | None, start: int) -> tuple[str, str | None]:
    """The rows without quotes and with decimal points, and what then separates their values."""
    # Beside semicolons a comma is a decimal mark by convention.
    commas_are_decimal = separator == ";"
    if '"' in body and separator == ",":
        body, separator = "\n".join(";".join(_cells(row, ",")) for row in body.split("\n")), ";"
    body = body.replace('"', "").replace("'", "").replace("_", "\\_")  # float("1_0") is 10
    if separator != ",":
        if (separator or "," in body) and _has_text(body):
            edge = separator + r"\n" if separator else r"\s"
            label = rf"(?<![^{edge}])(?=[^{edge}]*?[^{_NUMERIC}])[^{edge}]+"
            body = re.sub(label, lambda match: _hidden(match[0].strip()), body)
        if "," in body:
            return _with_decimal_points(body, start, commas_are_decimal), separator
        _refuse_grouping_points(body, start, commas_are_decimal)
    return body, separator


def _with_decimal_points(body: str, start: int, commas_are_decimal: bool) -> str:
    """Settle what the commas inside numbers mean."""
    if "." in body:
        if re.search(r"\.\d{3},", body) and not re.search(r"\.(?!\d{3}(?!\d))", body):
            return body.replace(".", "").replace(",", ".")
        if re.search(r",\d{3}\.", body) and not re.search(r",(?!\d{3}(?!\d))", body):
            return body.replace(",", "")
        problem = "has a comma, and other numbers have a decimal point"
    elif commas_are_decimal or re.search(r",(?!\d{3}(?![\deE]))|\d{4},|(?<!\d)0,", body):
        return body.replace(",", ".")
    else:
        problem = "may have a decimal comma or a thousands separator"
    raise _unclear_mark(body, start, ",", problem)


def _refuse_grouping_points(body: str, start: int, commas_are_decimal: bool) -> None:
    """Refuse "1.000" among plain integers, where every point could be grouping digits."""
    if "." not in body or re.search(r"\.(?!\d{3}(?![\deE]))|\d{4}|(?<![\d.])0?\.", body):
        return
    # A program that drops the point from integers would drop trailing zeros as well.
    suspect = commas_are_decimal or re.search(r"\.\d\d0", body)
    if suspect and re.search(r"(?<![\d.])\d+(?![\d.])", body):
        raise _unclear_mark(body, start, ".", "may have a decimal point or a thousands separator")


def _unclear_mark(body: str, start: int, mark: str, problem: str) -> InputError:
    at = body.index(mark)
    line = body[body.rfind("\n", 0, at) + 1 : at + 40]
    word = next(word for word in re.split(r"[\s;|]", line) if mark in word)
    return InputError(
        f"line {start + body.count('\n', 0, at) + 1}: {word[:40]!r} {problem}. "
        "Save the file with a decimal point in every number, and no grouping of digits"
    )


def _floats(
    rows: list[str], separator: str | None, numbers: np.ndarray, *, tolerant: bool
) -> tuple[np.ndarray, np.ndarray, dict[int, str], dict[int, str]]:
    """The values of all rows, the count on each, and a `Table`'s faults and texts."""
    widths = np.fromiter(map(len, map(str.split, rows, repeat(separator))), np.int64, len(rows))
    with suppress(ValueError):
        words = chain.from_iterable(map(str.split, rows, repeat(separator)))
        return np.fromiter(map(float, words), np.float64, widths.sum()), widths, {}, {}
    values = np.full(widths.sum(), np.nan)
    faults: dict[int, str] = {}
    texts: dict[int, str] = {}
    for number, row, first in zip(numbers, rows, np.cumsum(widths) - widths, strict=True):
        for column, word in enumerate(row.split(separator)):
            try:
                values[first + column] = float(word)
            except ValueError:
                word = word.translate(_SHOW).replace("\\_", "_").strip()[:40]
                problem = f"{word!r} is not a number" if word else "the value is missing"
                if word.isalpha() and number == numbers[0]:
                    problem += ". If the line is a title, start it with #"
                if word == "-":
                    problem += ": a spreadsheet may mean 0 by it, or no value. Write 0 or NA"
                for found in (faults,) if _GAP.fullmatch(word) else (faults, texts):
                    found.setdefault(column, f"line {number}, entry {column + 1}: {problem}")
                if not tolerant:
                    raise InputError(faults[column]) from None
    return values, widths, faults, texts
