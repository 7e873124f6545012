"""Tables whose rows carry their own coordinates or indices."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...mesh.lattice import along_axis
from ...support import limits
from ...support.errors import InputError
from ...support.parallel import Array, Indices
from ..delimited import Table
from .layout import Entries, Request, choose_columns, require_same_shape

_LENGTHS = [r"x|east(ing)?|lon(gitude)?", r"y|north(ing)?|lat(itude)?", r"z|elev(ation)?|depth"]
_INDICES = [r"i|ix", r"j|[ij]y", r"k|[ik]z"]
_DECORATION = re.compile(
    r"\s*[(\[/].*|[ _.-]?(coord(inate)?s?|cent(er|re|roid)|pos(ition)?|loc(ation)?|index)$"
    r"|[ _](m|[mck]m|ft)$|^(coord|cent(er|re|roid)|pos|cell)[ _.]?"
)
# Scattered points make a lattice of rows² cells. A reservoir fills more of its box than this.
_LEAST_FILLED = 0.02
# Coordinates that were rounded for printing are even within this share of a step.
_ROUNDING = 0.02


def read_points(table: Table, names: Sequence[str], request: Request) -> Entries | None:
    """Lay the rows out by their coordinates, or return None if they have none."""
    if (width := len(names) or int(table.widths[0])) < 3:
        if list(map(_plain, names)) == ["x", "y"] and not request.columns:
            raise InputError("it has the coordinates x and y, but no column of values")
        return None
    rows = table.values.reshape(-1, width)
    wanted = choose_columns(request.columns, width, names) if request.columns else []
    axes, are_indices = _named_axes(names, wanted)
    named = len(axes) > 1
    if named:
        for column in axes:
            if (bad := ~np.isfinite(rows[:, column])).any():
                line = table.place(int(bad.argmax()) * width).partition(",")[0]
                raise InputError(f"{line}: {names[column]} is missing or not a number")
    elif not (axes := _unnamed_axes(rows, wanted, request)):
        return None

    lines, indices = map(list, zip(*(_levels(rows[:, a], are_indices) for a in axes), strict=True))
    if len(axes) == 3 and _are_distinct(indices[:2]) and min(map(len, lines[:2])) > 1:
        # One point in each column: the third is a surface's height, or no coordinate at all.
        axes, lines, indices = axes[:2], lines[:2], indices[:2]
    flattened = len(axes) == 3 and _as_layers(lines, indices, len(rows), request)
    shape = [*map(len, lines), 1][:3]
    if len(rows) < _LEAST_FILLED * math.prod(shape):
        raise InputError(
            f"its {len(rows)} points are scattered, with {' x '.join(map(str, shape))} different "
            "coordinates. Interpolate them onto the cells of a lattice"
        )
    require_same_shape(shape, request.shape)
    limits.require_memory(16 * width * math.prod(shape), "the table's lattice")
    cells = np.ravel_multi_index(indices, shape[: len(axes)], order="F")
    row_of_cell = np.full(math.prod(shape), -1)
    row_of_cell[cells] = np.arange(len(rows))
    if (repeated := row_of_cell[cells] != np.arange(len(rows))).any():
        first = int(repeated.argmax())
        both = [
            table.place(r * width).partition(",")[0] for r in (first, row_of_cell[cells[first]])
        ]
        raise InputError(f"{both[0]} and {both[1]} have the same coordinates")
    # Where they only confirm the user's shape and order, nothing was assumed.
    if not (named or (request.shape and request.fastest == "x" and (np.diff(cells) > 0).all())):
        request.notes.append(
            f"its first {len(axes)} columns form a lattice, and were taken for coordinates. A "
            f'header such as "{" ".join("xyz"[: len(axes)])} k" says so, and shape = '
            f"[{width}, {len(rows)}] reads a matrix"
        )

    others = [column for column in range(width) if column not in axes]
    others = [column for column in others if np.isfinite(rows[:, column]).any()] or others
    wanted = wanted or (others if len(others) == 1 else choose_columns([], width, names))
    if faults := [table.texts[column] for column in wanted if column in table.texts]:
        raise InputError(faults[0])
    values = rows[:, wanted][row_of_cell]
    values[row_of_cell < 0] = np.nan
    row_of_cell = row_of_cell.reshape(shape[::-1])

    def place(z: int, y: int, x: int, component: int) -> str:
        if (row := row_of_cell[z, y, x]) >= 0:
            return table.place(row * width + wanted[component])
        at = ", ".join(f"{line[i]:g}" for line, i in zip(lines, (x, y, z), strict=False))
        return f"the cell at ({at}), which has no row"

    entries = Entries(
        values.reshape(*shape[::-1], -1),
        place,
        len(request.shape or axes),
        no_data=(np.nan,),
    )
    downward = named and _plain(names[axes[-1]]) == "depth"
    coordinates: list[Array | None] = [None] * 3
    for axis, line in enumerate([] if are_indices else lines[: 2 if flattened else 3]):
        if len(line) > 1:
            edges = _edges(line, "xyz"[axis], request)
            edges = edges[-1] - edges if downward and axis == len(axes) - 1 else edges
            coordinates[axis] = along_axis(edges, axis, 3)
    reversed_axes = (3 - len(axes),) * downward
    return replace(entries, coordinates=tuple(coordinates), reversed_axes=reversed_axes)


def _plain(name: str) -> str:
    return _DECORATION.sub("", name.strip(" \"',;").lower())


def _named_axes(names: Sequence[str], wanted: list[int]) -> tuple[list[int], bool]:
    """The columns that are named like coordinates, and whether they count cells."""
    free = {column: _plain(name) for column, name in enumerate(names) if column not in wanted}
    for patterns in (_LENGTHS, _INDICES):
        found = [[c for c, name in free.items() if re.fullmatch(p, name)] for p in patterns]
        axes = [columns[0] for columns in found if columns]
        # In "x y z" and "i j k" the last is the value.
        axes = axes[: len(names) - 1]
        if len(axes) > 1 and (patterns is _LENGTHS or (found[0] and found[1])):
            return axes, patterns is _INDICES
    return [], False


def _unnamed_axes(rows: Array, wanted: list[int], request: Request) -> list[int]:
    """The leading columns, if each point of a lattice has exactly one row in them."""
    # With under six rows, a matrix of facies may do that by chance.
    if len(rows) < 6 or (request.shape and math.prod(request.shape) != len(rows)):
        return []
    for count in (3, 2):
        if count < rows.shape[1] and min(wanted, default=count) >= count:
            if not np.isfinite(rows[:, :count]).all():
                continue
            lines, indices = zip(*(_levels(x, False) for x in rows.T[:count]), strict=True)
            lengths = [len(line) for line in lines]
            spread = sum(n > 1 for n in lengths) > 1
            if spread and math.prod(lengths) == len(rows) and _are_distinct(indices):
                return list(range(count))
    return []


def _levels(x: Array, are_indices: bool) -> tuple[Array, Indices]:
    """The different coordinates, where round-off makes no difference, and that of each row."""
    found, inverse = np.unique(x, return_inverse=True)
    if are_indices and (found % 1 == 0).all() and np.ptp(found) <= len(x) / _LEAST_FILLED:
        return np.arange(found[0], found[-1] + 1), (x - found[0]).astype(np.intp)
    gaps = np.diff(found)
    starts = np.concatenate([[True], gaps > 1e-6 * gaps.max(initial=0)])
    return found[starts], (starts.cumsum() - 1)[inverse]


def _are_distinct(indices: Sequence[Indices]) -> bool:
    cells = np.sort(np.ravel_multi_index(tuple(indices), [i.max() + 1 for i in indices]))
    return bool((cells[1:] != cells[:-1]).all())


def _as_layers(lines: list[Array], indices: list[Indices], rows: int, request: Request) -> bool:
    """Count z from the lowest point of each column, if that fills the shape that the user gave."""
    shape = request.shape or ()
    if len(shape) < 3 or rows != math.prod(shape) or len(lines[2]) <= shape[2]:
        return False
    order = np.lexsort([indices[2], *indices[:2]])
    indices[2] = np.empty(rows, dtype=np.intp)
    indices[2][order], lines[2] = np.arange(rows) % shape[2], np.arange(float(shape[2]))
    request.notes.append("z varies within its layers, which were taken to be flat")
    return True


def _edges(centres: Array, axis: str, request: Request) -> Array:
    count, gaps = len(centres), np.diff(centres)
    if np.ptp(gaps) <= _ROUNDING * gaps.mean():
        return centres[0] + gaps.mean() * (np.arange(count + 1) - 0.5)
    # Each centre is the mean of two edges, which settles them all if the first is 0.
    signs = (-1.0) ** np.arange(count)
    edges = np.concatenate([[0.0], 2 * signs * np.cumsum(signs * centres)])
    if (np.diff(edges) > _ROUNDING * gaps.min()).all() and centres[0] < gaps[0]:
        return edges
    if request.from_file:
        request.notes.append(
            f"{axis} is unevenly spaced, so cells were made to meet halfway between the points"
        )
    inner = centres[:-1] + gaps / 2
    return np.concatenate([[centres[0] - gaps[0] / 2], inner, [centres[-1] + gaps[-1] / 2]])
