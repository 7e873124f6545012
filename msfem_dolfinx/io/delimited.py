"""Numbers in delimited text: titles, headers, separators and decimal marks."""

import csv
import re
from dataclasses import dataclass
from itertools import chain, repeat

import numpy as np

from msfem_dolfinx import limits
from msfem_dolfinx.errors import InputError

_COMMENT = re.compile(r"(?:#(?![A-Z/]+[!?0]|N/A|#)|##+ |^[ \t]*(?:%|!|//|--)).*", re.MULTILINE)
_FORTRAN_EXPONENT = re.compile(r"[dD](?<=[\d.,].)(?=[-+]?\d)")
_SAMPLE = 2**16  # characters from which the separator is found


@dataclass(frozen=True)
class Table:
    """The numbers of a text file.

    Attributes:
        values: All of them, in reading order.
        widths: How many stand on each row.
        lines: The line number of each row.
        names: The columns' names, if there is a header.
        maybe_decimal_commas: Whether two columns of integers could be one of decimals.
    """

    values: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    names: tuple[str, ...] = ()
    maybe_decimal_commas: bool = False

    def place(self, index: int) -> str:
        """Where an entry of `values` stands in the file."""
        row = int(np.searchsorted(np.cumsum(self.widths), index, side="right"))
        entry = index - self.widths[:row].sum() + 1
        return f"line {self.lines[row]}" + (f", entry {entry}" if self.widths[row] > 1 else "")


def standard_notation(text: str) -> str:
    """Respell Fortran's exponents and typeset numbers so that `float` reads them."""
    if not text.isascii():
        text = re.sub(r"(?<=\d)[\xa0\u202f\u2009’](?=\d{3}(?!\d))", "", text)
        text = text.replace("−", "-").replace("\u200b", "")
    return _FORTRAN_EXPONENT.sub("e", text) if "d" in text or "D" in text else text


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


def parse_table(text: str, *, skip: int = 0, single_column_rows: int | None = None) -> Table:
    """Read the numbers below any title and header.

    Args:
        text: The whole file.
        skip: The lines that the caller has read. If there are any, no header is looked for.
        single_column_rows: The row count at which the caller expects a single column.
    """
    limits.require_memory(8 * len(text) + 200 * text.count("\n"), "the table")
    lines = text.split("\n")
    start = skip or _first_row(lines)
    above = [line for line in lines[skip:start] if line.strip(" \t,;|\"'#%")]
    body = standard_notation("\n".join(lines[start:]))
    if any(mark in body for mark in ("#", "%", "!", "//", "--")):
        body = _COMMENT.sub("", body)

    separator = _separator(body[:_SAMPLE])
    pairs = separator == "," and not re.search(r'[."]|,.*,|, ', body)
    if pairs and _has_decimal_commas(body, above, single_column_rows):
        separator, pairs = None, False
    header = _cells(above[-1].lstrip("#%! "), separator) if above else []
    # Beside semicolons a comma is a decimal mark by convention.
    commas_are_decimal = separator == ";"
    if '"' in body and separator == ",":
        body, separator = "\n".join(";".join(_cells(row, ",")) for row in body.split("\n")), ";"
    body = body.replace('"', "").replace("'", "").replace("_", "\\_")  # float("1_0") is 10
    if separator != "," and "," in body:
        body = _with_decimal_points(body, start, commas_are_decimal)

    rows = list(map(str.rstrip, body.split("\n"), repeat(separator and separator + " \t")))
    numbers = np.flatnonzero(np.fromiter(map(bool, rows), bool, len(rows))) + start + 1
    rows = list(filter(None, rows))
    if not rows:
        raise InputError("there are no numbers in the file")
    while separator and all(row.startswith(separator) for row in rows):  # an empty first column
        rows, header = [row[1:] for row in rows], header[1:]
    if separator and len(header) > 1 and not header[0] and all(header[1:]):  # row labels
        rows, header = [row.partition(separator)[2] for row in rows], header[1:]
    values, widths = _floats(rows, separator, numbers)
    names = tuple(header) if len(header) == widths[0] else ()
    return Table(values, widths, numbers, names, pairs)


def _first_row(lines: list[str]) -> int:
    """The index of the first line of data."""
    start = next((i for i, line in enumerate(lines) if is_numeric_line(line)), None)
    if start is None:  # so that the error shows the first line that could have been data
        digit = re.compile(r"(?:^|[\s,;])[-+]?\d")
        return next((i for i, line in enumerate(lines) if digit.search(line)), len(lines))
    sample = "\n".join(lines[start : start + 50])[:_SAMPLE]
    separator = _separator(_COMMENT.sub("", sample))
    first = _cells(lines[start], separator)
    # pandas numbers the columns, and leaves the corner above its row labels empty.
    counted = [str(i) for i in range(len(first))]
    if len(first) > 2 and first == ["", *counted[:-1]]:
        return start + 1
    if len(first) > 2 and first == counted and "." in sample:
        return start + 1
    # A first row with a slip in it must not pass for a header.
    for i in reversed(range(start)):
        if cells := _cells(_COMMENT.sub("", lines[i]), separator):
            mostly_numbers = 2 * sum(map(is_number, cells)) >= len(first) > 1
            return i if mostly_numbers and abs(len(cells) - len(first)) <= 1 else start
    return start


def _separator(sample: str) -> str | None:
    """The separator of some rows of numbers, or None for white space."""
    for mark in ";|":
        if mark in sample:
            return mark
    spaced = re.search(r'[\d."][ \t]+[-+"\d]', sample)
    return "," if "," in sample and not spaced else None


def _cells(line: str, separator: str | None) -> list[str]:
    separator = separator or ("\t" if "\t" in line.strip() else " ")
    try:
        cells = next(csv.reader([line.replace("\t", separator if separator == "\t" else " ")],
                                delimiter=separator, skipinitialspace=True))  # fmt: skip
    except csv.Error:  # a cell of absurd length
        cells = [line]
    cells = [cell.strip() for cell in cells if cell or not separator.isspace()]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _has_decimal_commas(body: str, above: list[str], single_column_rows: int | None) -> bool:
    """Whether rows such as "1,5" are shown to be decimals and not pairs of integers."""
    rows = body.split()
    if re.search(r",0\d", body) or not all("," in row for row in rows[:-1]):
        return True
    one_name = bool(above) and "," not in above[-1]
    return len(rows) == single_column_rows and (one_name or ",0" in body or "," not in rows[-1])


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
    comma = body.index(",")
    line = body[body.rfind("\n", 0, comma) + 1 : comma + 40]
    word = next(word for word in re.split(r"[\s;|]", line) if "," in word)
    raise InputError(
        f"line {start + body.count('\n', 0, comma) + 1}: {word[:40]!r} {problem}. "
        "Save the file with decimal points, one kind of separator, and no grouping of digits"
    )


def _floats(
    rows: list[str], separator: str | None, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values of all rows, and the count on each."""
    widths = np.fromiter(map(len, map(str.split, rows, repeat(separator))), np.int64, len(rows))
    try:
        words = chain.from_iterable(map(str.split, rows, repeat(separator)))
        return np.fromiter(map(float, words), np.float64, widths.sum()), widths
    except ValueError:
        pass
    for number, row in zip(numbers, rows, strict=True):
        for entry, word in enumerate(row.split(separator), 1):
            try:
                float(word)
            except ValueError:
                word = word.replace("\\_", "_").strip()[:40]
                problem = f"{word!r} is not a number" if word else "the value is missing"
                raise InputError(f"line {number}, entry {entry}: {problem}") from None
    raise AssertionError("the same words were read twice")
