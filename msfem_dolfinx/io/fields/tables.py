"""Fields in text tables: flat lists, columns, matrices and GSLIB files."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...support import limits
from ...support.errors import InputError
from ..delimited import Table, is_number, is_numeric_line, parse_table
from .layout import (
    Entries,
    Request,
    arrange,
    arrange_matrix,
    choose_columns,
    chosen,
    require_same_shape,
    wrong_count,
)
from .points import read_points
from .rasters import raster_coordinates

_GSLIB_COUNT = re.compile(r"\s*(\d{1,4})(?![^\s,;])")
_NO_NAME = re.compile(r"#|\s*[-+.\d]+[,;]")  # a comment, or a row of a table
_GSLIB_SHAPE = re.compile(r"\s*(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})(?!\S)")
_SGEMS_SHAPE = re.compile(r"(?<![\d.])(\d{1,18}) ?x ?(\d{1,18}) ?x ?(\d{1,18})")
# GSLIB trims values beyond 1e21, which single precision rounds. The rest are the usual marks of
# GSLIB and SGeMS, and would pass for logarithms.
_GSLIB_TRIM, _GSLIB_MISSING = 0.999999e21, (-99, -999, -9999, -99999, -9966699)


def read_table(text: str, request: Request) -> Entries:
    """Read a flat list, a list with several columns, or a matrix."""
    shape = request.shape
    cells = math.prod(shape) if shape else None
    single_column_rows = None if request.columns else cells
    table = parse_table(text, single_column_rows=single_column_rows, wanted=request.columns)
    values, rows = table.values, len(table.widths)
    is_list = request.format != "blocks" and (table.widths == table.widths[0]).all()
    if is_list and (entries := read_points(table, table.names, request)):
        return entries
    if rows != cells or request.format == "blocks":
        table.require_numbers()
    if table.heading and values.size + 1 == cells:
        raise wrong_count(values.size, shape, f"below {table.heading[:40]!r}, taken for a header")
    if shape and values[: table.widths[0]].tolist() == list(shape) and _has_size_line(table, shape):
        rest = values[len(shape) :], table.widths[1:], table.lines[1:]
        table = Table(*rest, faults=table.faults, maybe_decimal_commas=table.maybe_decimal_commas)
        values, rows = table.values, rows - 1
    # Asking for a second column says that there is one.
    wants_one_column = rows == cells and set(request.columns) <= {0}
    if table.maybe_decimal_commas and (wants_one_column or request.format == "blocks"):
        raise InputError(
            f"line {table.lines[0]} may be two columns or one number with a decimal comma. "
            'For two columns, put a header such as "a,b" above them and choose with column. '
            "For one, save the file with decimal points"
        )
    if request.format == "blocks":
        return _blocks(table, request)

    ragged = (table.widths != table.widths[0]).any()
    if ragged and values.size == cells and not request.columns and rows != cells:
        return arrange_matrix(values, request, table.place)
    if ragged and not request.columns and (table.widths[:-1] == table.widths[0]).all():
        last = f"the last row, line {table.lines[-1]}, has {table.widths[-1]}"
        raise wrong_count(values.size, shape, f"rows of {table.widths[0]}, but {last}")
    matrix = _rectangle(table, cells)
    if shape and rows == cells:
        return _columns(table, shape, request, table.names)
    _require_matrix(table, request, cells)
    return arrange_matrix(matrix, request, table.place)


def _require_matrix(table: Table, request: Request, cells: int | None) -> None:
    """Refuse rows that may be a list with several columns, or a matrix that has lost one."""
    values, shape = table.values, request.shape
    rows, width = len(table.widths), int(table.widths[0])
    # A matrix so narrow is far rarer than a list of kx, ky, kz whose shape was left out.
    narrow = 1 < width <= 9 and rows > 10 * width and values.size != cells
    if narrow or (request.columns and width > 1):
        error = wrong_count(rows, shape, f"in each of {width} columns")
        blocks = cells and values.size % cells == 0
        raise InputError(
            f"{error}"
            + (f". For a matrix, set shape = [{width}, {rows}]" if narrow and not shape else "")
            + ('. If whole fields follow one another, set format = "blocks"' if blocks else "")
        )
    if table.maybe_empty_column and not shape and 1 not in (rows, width):
        fit = [width, rows] if request.fastest == "x" else [rows, width]
        raise InputError(
            f"every row ends in a separator, so the values of column {width + 1} may be missing. "
            f"If the matrix has only {width} columns, set shape = {fit}"
        )
    choose_columns(request.columns, 1, table.names)


def is_gslib(text: str) -> bool:
    """Whether the text starts with a title, a count of variables and that many names."""
    return _gslib_header(text) is not None


def read_gslib(text: str, request: Request) -> Entries:
    """Read a GSLIB (Geo-EAS) or SGeMS file, whose first two lines may give the grid's size."""
    header = _gslib_header(text)
    if header is None:
        raise InputError(
            "a GSLIB file starts with a title, the number of variables and a line for the name "
            'of each. For plain numbers, set format = "text"'
        )
    title, after_count, names, length = header
    match = (
        _GSLIB_SHAPE.match(after_count) or _GSLIB_SHAPE.match(title) or _SGEMS_SHAPE.search(title)
    )
    stored = tuple(map(int, match.groups())) if match else None
    shape: Sequence[int] | None = request.shape
    if stored and min(stored) > 0:
        limits.require_cells(math.prod(stored), "the grid in the header")
        require_same_shape(stored, shape)
        shape = stored
    cells = math.prod(shape) if shape else None
    table = parse_table(text, skip=length, single_column_rows=cells if len(names) == 1 else None)
    if table.values.size % len(names):
        _rectangle(table, None)
        raise InputError(
            f"the header names {len(names)} variables, but line {table.lines[0]} "
            f"has {table.widths[0]} values"
        )
    count = table.values.size // len(names)
    several = bool(cells and count > cells and count % cells == 0)
    if several or not (entries := read_points(table, names, request)):
        if shape is None or not (count == cells or several):
            raise wrong_count(count, shape, "of each variable" if len(names) > 1 else "")
        # Realisations follow one another.
        size = math.prod(shape) * len(names)
        start = size * chosen("realisation", request.realisation, table.values.size // size)
        rows = table.values[start : start + size].reshape(-1, len(names))
        columns = choose_columns(request.columns, len(names), names)
        entries = arrange(rows, shape, request.fastest, columns, lambda i: table.place(start + i))
        # After the counts may stand the first cell's centre, and the cells' sizes.
        stated = after_count.split()[3:9]
        if stored and len(stated) == 6 and all(map(is_number, stated)):
            centre, steps = np.reshape([float(w.replace(",", ".")) for w in stated], (2, 3))
            if steps.min() > 0:
                corner = list(centre - steps / 2)
                entries = replace(entries, coordinates=raster_coordinates(shape, [*steps], corner))
    else:
        chosen("realisation", request.realisation, 1)
    trimmed = np.unique(entries.values[abs(entries.values) >= _GSLIB_TRIM])
    return replace(entries, no_data=(np.nan, *_GSLIB_MISSING, *trimmed[:100]))


def _gslib_header(text: str) -> tuple[str, str, list[str], int] | None:
    """The title, what follows the count of variables, their names, and the header's length."""
    lines = [(n, line) for n, line in enumerate(text[: 2**16].split("\n"), 1) if line.strip()]
    for at in (1, 0, 2, 3):  # the title may be blank, or have another above it
        if at < len(lines) and (match := _GSLIB_COUNT.match(lines[at][1])):
            count = int(match[1])
            names = lines[at + 1 : at + 1 + count]
            numeric = [is_numeric_line(line) for _, line in lines[at + 1 : at + 2 + count]]
            if count and numeric == [False] * count + [True] and not _NO_NAME.match(names[0][1]):
                title = lines[at - 1][1] if at else ""
                rest = lines[at][1][match.end() :]
                return title, rest, [name.strip() for _, name in names], names[-1][0]
    return None


def _has_size_line(table: Table, shape: Sequence[int]) -> bool:
    """Whether the first row is one too many for the shape."""
    cells = math.prod(shape)
    return cells in (table.values.size - len(shape), len(table.widths) - 1)


def _rectangle(table: Table, cells: int | None) -> np.ndarray:
    lengths, counts = np.unique(table.widths, return_counts=True)
    if len(lengths) > 1:
        usual = lengths[counts == counts.max()][-1]
        row = np.argmax(table.widths != usual)
        total = f" ({table.values.size} in all, and shape needs {cells})" if cells else ""
        raise InputError(
            f"line {table.lines[row]} has {table.widths[row]} values, "
            f"but other lines have {usual}{total}"
        )
    return table.values.reshape(len(table.widths), -1)


def _columns(table: Table, shape: Sequence[int], request: Request, names: Sequence[str]) -> Entries:
    rows = table.values.reshape(math.prod(shape), -1)
    columns = choose_columns(request.columns, rows.shape[1], names)
    table.require_numbers(columns)
    return arrange(rows, shape, request.fastest, columns, table.place)


def _blocks(table: Table, request: Request) -> Entries:
    """Read whole fields that follow one another, as kx, ky and kz do in SPE10's own file."""
    if request.shape is None or table.values.size % math.prod(request.shape):
        raise wrong_count(table.values.size, request.shape)
    blocks = table.values.reshape(-1, math.prod(request.shape))
    count, cells = blocks.shape
    return arrange(
        blocks.T,
        request.shape,
        request.fastest,
        choose_columns(request.columns, count),
        lambda index: table.place(index % count * cells + index // count),
    )
