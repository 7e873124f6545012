"""Laying a file's entries out on a grid. Every field reader ends here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...support.errors import InputError
from ...support.parallel import Array, Mask

# The axes of a file from slowest to fastest, as positions in [z, y, x].
AXIS_ORDER = {"x": (0, 1, 2), "y": (0, 2, 1), "z": (2, 1, 0)}

# x, y and z of the nodes, as in a `Lattice`, with None where the file does not say.
Coordinates = tuple[Array | None, ...]


@dataclass(frozen=True)
class Request:
    """What the user said about a file. Most fields follow `read_field`.

    Attributes:
        compares: Whether the file's geometry is wanted for a warning, if not for the mesh.
        deck_axes: The reversed axes of a deck that has no geometry of its own.
        connections: Whether a deck's edits of its faces will be applied.
        notes: Where readers put what the user must be warned of.
    """

    shape: tuple[int, ...] | None
    fastest: str
    columns: tuple[int | str, ...]
    layer: int | None
    format: str
    dtype: str | None = None
    channel: int | None = None
    realisation: int | None = None
    from_file: bool = False
    compares: bool = True
    deck_axes: tuple[int, ...] | None = None
    connections: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Entries:
    """A file's entries, in its own direction along each axis.

    Attributes:
        values: Indexed [z, y, x, component], with one z layer for a 2D file.
        place: Says where the entry with these four indices stands in the file.
        dim: The number of axes that the file has, counting those of length 1.
        reversed_axes: The axes that the file runs through toward the origin.
        may_be_isotropic: Whether components that agree everywhere stand for a scalar.
        white: The grey level of white, in an image.
        coloured: Whether the values are colours, as 0xRRGGBB or with four digits for each.
        coordinates: Where the nodes are, in the order of the entries.
        active: The cells that count, or None for all.
        no_data: The entries that mark a cell without a value.
        corners: Those of a deck with faults, as in a `Lattice`.
        face_edits: A deck's `Connections`.
    """

    values: np.ndarray
    place: Callable[[int, int, int, int], str]
    dim: int = 3
    reversed_axes: tuple[int, ...] = ()
    may_be_isotropic: bool = False
    white: float | None = None
    coloured: bool = False
    coordinates: Coordinates = (None, None, None)
    active: Mask | None = None
    no_data: tuple[float, ...] = ()
    corners: tuple[Array, ...] = ()
    face_edits: Any = None


def arrange(
    rows: np.ndarray,
    shape: Sequence[int],
    fastest: str,
    columns: Sequence[int],
    place: Callable[[int], str],
) -> Entries:
    """Lay out some columns of a list with one row per cell.

    Args:
        rows: Indexed [cell, column].
        shape: nx, ny(, nz).
        fastest: The axis that varies fastest down the list.
        columns: The columns to keep.
        place: Says where an entry stands in the file, given its flat index in `rows`.
    """
    order, width = AXIS_ORDER[fastest], rows.shape[1]
    stored = _stored_lengths(shape, fastest)

    def place_of_cell(*index: int) -> str:
        row = int(np.ravel_multi_index([index[axis] for axis in order], stored))
        return place(row * width + columns[index[3]])

    kept = rows[:, columns[0], None] if len(columns) == 1 else rows[:, columns]
    # Each order is its own inverse.
    return Entries(kept.reshape(*stored, -1).transpose(*order, 3), place_of_cell, len(shape))


def arrange_matrix(values: np.ndarray, request: Request, place: Callable[[int], str]) -> Entries:
    """Lay out a matrix of scalars, or a list that has been wrapped into one."""
    shape = request.shape
    if shape is None:
        if values.ndim == 1 or 1 in values.shape:
            raise wrong_count(values.size, None)
        shape = values.shape[::-1] if request.fastest == "x" else values.shape
    elif values.size != math.prod(shape):
        found = f"{len(values)} rows of {values.shape[1]}" if values.ndim == 2 else ""
        raise wrong_count(values.size, shape, found if 1 not in values.shape else "")
    elif values.ndim == 2:
        along = [length for length in _stored_lengths(shape, request.fastest) if length > 1]
        if len(along) == 2 and along != list(values.shape) == along[::-1]:
            raise InputError(
                f"there are {len(values)} rows of {values.shape[1]} values, but shape = "
                f'{list(shape)} with fastest = "{request.fastest}" needs {along[0]} rows of '
                f"{along[1]}. Swap the entries of shape or, if the matrix is transposed, change "
                'fastest. For a text list whose line breaks mean nothing, set format = "blocks"'
            )
    return arrange(values.reshape(-1, 1), shape, request.fastest, [0], place)


def _stored_lengths(shape: Sequence[int], fastest: str) -> list[int]:
    """The lengths of a file's three axes, from slowest to fastest."""
    return [(*shape, 1)[2 - axis] for axis in AXIS_ORDER[fastest]]


def choose_columns(wanted: Sequence[int | str], count: int, names: Sequence[str] = ()) -> list[int]:
    """Find the wanted columns among `count`, by index or by name."""
    known = f" ({', '.join(names)})" if names else ""
    present = f"{count} column{'s' * (count != 1)}{known}"
    if not wanted and count > 1:
        raise InputError(
            f"there are {present}. Choose one with column, counting from 0, "
            "or a list of them for a tensor"
        )
    found = []
    for column in wanted or [0]:
        if isinstance(column, str):
            matches = [i for i, name in enumerate(names) if name == column] or [
                i for i, name in enumerate(names) if name.casefold() == column.casefold()
            ]
        else:
            matches = [column] if 0 <= column < count else []
        if len(matches) != 1:
            problem = "more than one" if matches else "no"
            raise InputError(
                f"there is {problem} column {column!r}: the file has {present}, counted from 0"
            )
        found += matches
    return found


def chosen(key: str, index: int | None, count: int, advice: str = "") -> int:
    """The index that the user gave for `key`, which is needed where there is a choice."""
    if index is None and count > 1:
        raise InputError(f"it has {count} {key}s. Pick one with {key} = 0 to {count - 1}{advice}")
    if index is not None and index >= count:
        raise InputError(f"{key} = {index}, but the file has {count}, counted from 0")
    return index or 0


def require_same_shape(stored: Sequence[int], shape: Sequence[int] | None) -> None:
    """Check the user's shape against a file's own nx, ny, nz, from which it may drop a 1."""
    fits = [list(stored)]
    fits += [[*stored[:axis], *stored[axis + 1 :]] for axis in range(3) if stored[axis] == 1]
    if shape is not None and list(shape) not in fits:
        raise InputError(
            f"shape = {list(shape)}, but the file's own nx, ny, nz are {list(stored)}. "
            "Correct shape or leave it out"
        )


def wrong_count(count: int, shape: Sequence[int] | None, detail: str = "") -> InputError:
    """The error for `count` values that do not fill `shape`, with shapes that they would."""
    found = f"found {count} values" + (f" ({detail})" if detail else "")
    if shape is None:
        problem = f"{found} in a flat list, which needs shape = [nx, ny] or [nx, ny, nz]"
    else:
        problem = f"{found}, but shape = {list(shape)} needs {math.prod(shape)}"
    fits = []
    if shape is not None and len(shape) == 1:
        return InputError(f"{found}, but the grid needs {shape[0]}")
    if shape is not None:  # those that change one entry are the likeliest
        for axis, length in enumerate(shape):
            others = math.prod(shape) // length
            if count and count % others == 0:
                fits.append([*shape[:axis], count // others, *shape[axis + 1 :]])
    divisors = [n for n in range(math.isqrt(count), 0, -1) if count % n == 0]
    for n in divisors[:6]:
        fits += [[n, count // n], [count // n, n]] if n > 1 or len(divisors) == 1 else []
    listed = ", ".join(dict.fromkeys(map(str, fits)))
    return InputError(problem + (f". Shapes that fit include {listed}" if fits else ""))
