"""Reading κ from a file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...support import limits
from ...support.errors import InputError
from ..text import first_bytes, read_text, reading
from . import arrays, conversion, deck, eclipse, images, tables
from .layout import AXIS_ORDER, Entries, Request

__all__ = ["Field", "read_field"]

_BINARY_READERS = {
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mat": arrays.read_mat,
    "image": images.read_images,
}
_FORMATS = (*_BINARY_READERS, "text", "blocks", "gslib", "eclipse", "eclipse-section")
_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"MATLAB 5.0 MAT": "mat",
    b"MATLAB 7.3 MAT": "mat",
    **dict.fromkeys([b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"], "image"),
}
_SUFFIXES = {".npy": "npy", ".npz": "npz", ".mat": "mat"} | dict.fromkeys(images.SUFFIXES, "image")
# The components of a 3D tensor that act in the plane normal to z, y and x.
_IN_PLANE = {0: [0, 1, 3], 1: [0, 2, 4], 2: [1, 2, 5]}


@dataclass(frozen=True, eq=False)
class Field:
    """κ on a lattice of cells.

    Attributes:
        values: Indexed [y, x] or [z, y, x], with index 0 at the origin. A tensor has one more
            axis: its diagonal, or else xx, yy, xy in 2D and xx, yy, zz, xy, xz, yz in 3D.
            The array may be a read-only view of the file.
        dim: 2 or 3.
    """

    values: np.ndarray
    dim: int

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)


def read_field(
    path: str | Path,
    *,
    shape: Sequence[int] | None = None,
    fastest: str = "x",
    column: int | str | Sequence[int | str] | None = None,
    variable: str | Sequence[str] | None = None,
    layer: int | None = None,
    log: str | None = None,
    facies: Mapping[Any, float] | None = None,
    levels: Sequence[float] | None = None,
    format: str | None = None,
) -> Field:
    """Read κ from an array, a table, an Eclipse deck, an image or a folder of images.

    Args:
        path: The file or folder.
        shape: nx, ny(, nz). A flat list needs it. A 3D field with an axis of length 1
            becomes 2D unless this has three entries.
        fastest: The axis that varies fastest in the file.
        column: A column's index or name, or a list of them for a tensor.
        variable: The name of an array or an Eclipse keyword, or a list of them for a tensor.
        layer: The z layer to keep, counted from 0 in the file's own order.
        log: "10" or "e", if the values are logarithms.
        facies: κ for each integer value, grey level or colour "#rrggbb".
        levels: κ for black and for white, between which grey is interpolated geometrically.
        format: One of "npy", "npz", "mat", "image", "text", "blocks", "gslib", "eclipse" and
            "eclipse-section". By default it is found from the content.

    Returns:
        A field that is finite and positive definite.

    Raises:
        InputError: If the file or an option cannot be used. The message names the cause.
    """
    path = Path(path)
    with reading(path):
        request = _request(shape, fastest, column, variable, layer, format)
        _check_conversion(log, facies, levels)
        entries, kind = _read(path, request)
        mapped = not (log is None and facies is None and levels is None)
        if entries.coloured and facies is None:
            raise InputError(
                'a colour image needs facies, such as { "#ff0000" = 1e4, "#ffffff" = 1 }'
            )
        if kind == "image" and entries.values.dtype.kind != "f" and not mapped:
            raise InputError("grey levels need levels = [κ for black, κ for white], or facies")
        entries, flat_axis = _cut(entries, request)
        dim = 3 if flat_axis is None else 2

        values = entries.values
        if mapped or values.dtype != np.float64 or not values.flags.c_contiguous:
            limits.require_memory((32 if mapped else 16) * values.size, "the field")
        if log is not None:
            if values.shape[3] > dim:
                raise InputError("log applies to a scalar or a diagonal tensor, not to a full one")
            values = conversion.from_logarithms(entries, str(log))
        elif facies is not None:
            values = conversion.from_facies(entries, facies)
        elif levels is not None:
            values = conversion.from_levels(entries, levels)
        values = np.asarray(values, np.float64)
        conversion.require_positive(values, entries, dim, mapped)

        values = np.flip(values, entries.reversed_axes)
        if values.shape[3] == 1 or (entries.may_be_isotropic and (values == values[..., :1]).all()):
            values = values[..., 0]
        if flat_axis is not None:
            values = values.squeeze(flat_axis)
        return Field(np.ascontiguousarray(values), dim)


def _request(
    shape: Any, fastest: str, column: Any, variable: Any, layer: Any, format: str | None
) -> Request:
    if shape is not None:
        lengths = _as_tuple(shape)
        if len(lengths) not in (2, 3) or not all(_is_integer(n) and n > 0 for n in lengths):
            raise InputError(f"shape must be two or three positive integers, not {shape!r}")
        shape = tuple(map(int, lengths))
        limits.require_cells(math.prod(shape), f"shape = {list(shape)}")
    if fastest not in tuple(AXIS_ORDER):
        raise InputError(f'fastest must be "x", "y" or "z", not {fastest!r}')
    if format not in (None, *_FORMATS):
        raise InputError(f"format must be one of {', '.join(_FORMATS)}, not {format!r}")
    if layer is not None and not (_is_integer(layer) and layer >= 0):
        raise InputError(f"layer must be an integer counted from 0, not {layer!r}")
    columns = (*_as_tuple(variable), *_as_tuple(column))
    if not all(isinstance(entry, str) or _is_integer(entry) for entry in columns):
        raise InputError(f"column and variable take names or indices, not {list(columns)!r}")
    columns = tuple(entry if isinstance(entry, str) else int(entry) for entry in columns)
    return Request(shape, fastest, columns, layer, format or "")


def _check_conversion(log: Any, facies: Any, levels: Any) -> None:
    if sum(option is not None for option in (log, facies, levels)) > 1:
        raise InputError("give only one of log, facies and levels")
    if log is not None and str(log) not in ("10", "e"):
        raise InputError(f'log must be "10" or "e", not {log!r}')
    if facies is not None and not isinstance(facies, Mapping):
        raise InputError(f"facies must map each value to κ, not {facies!r}")
    if levels is not None and len(_as_tuple(levels)) != 2:
        raise InputError(f"levels must be [κ for black, κ for white], not {levels!r}")


def _as_tuple(option: Any) -> tuple[Any, ...]:
    if isinstance(option, list | tuple | range | np.ndarray):
        return tuple(option)
    return () if option is None else (option,)


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _read(path: Path, request: Request) -> tuple[Entries, str]:
    """The entries of a file, and its format."""
    if path.is_dir():
        kind = request.format or "image"
    else:
        start = first_bytes(path)
        by_content = next((kind for magic, kind in _MAGIC.items() if start.startswith(magic)), "")
        kind = request.format or by_content or _SUFFIXES.get(path.suffix.lower(), "")
    text = "" if kind in _BINARY_READERS else read_text(path)
    if not kind:
        named_deck = {".grdecl", ".inc"} & {suffix.lower() for suffix in path.suffixes}
        is_deck = deck.is_deck(text) or (named_deck and "PERM" in text.upper())
        kind = "eclipse" if is_deck else "gslib" if tables.is_gslib(text) else "text"

    if request.fastest != "x" and kind.startswith(("image", "eclipse")):
        raise InputError(f"fastest does not apply to the {kind} format, which has its own order")
    if request.columns and kind == "image":
        raise InputError("column and variable do not apply to an image")
    if len(set(map(type, request.columns))) > 1 and kind not in ("npz", "mat", "text", "gslib"):
        raise InputError("give column or variable, as either names or indices")
    if kind in _BINARY_READERS:
        return _BINARY_READERS[kind](path, request), kind
    if kind.startswith("eclipse"):
        return eclipse.read_eclipse(text, path, request), kind
    return (tables.read_gslib if kind == "gslib" else tables.read_table)(text, request), kind


def _cut(entries: Entries, request: Request) -> tuple[Entries, int | None]:
    """Keep the wanted layer and components. Also returns the axis that a 2D field lacks."""
    values, layer = entries.values, request.layer
    limits.require_cells(math.prod(values.shape[:3]), "the field")
    if layer is not None:
        if layer >= len(values):
            raise InputError(f"layer = {layer}, but the file has layers 0 to {len(values) - 1}")
        values = values[layer : layer + 1]
    flat_axis = None
    if layer is not None or request.shape is None or len(request.shape) == 2:
        flat_axis = next((axis for axis in range(3) if values.shape[axis] == 1), None)

    count = values.shape[3]
    components = list(range(count))
    # Three components are a diagonal in a 3D file, and xx, yy, xy in a 2D one.
    if flat_axis is not None and entries.dim == 3 and count in (3, 6):
        components = _IN_PLANE[flat_axis][: 2 if count == 3 else 3]
        values = values[..., components]
    elif count not in ((1, 3, 6) if flat_axis is None else (1, 2, 3)):
        raise InputError(
            f"there are {count} components, but a tensor has 2 or 3 in 2D, and 3 or 6 in 3D"
        )

    def place(z: int, y: int, x: int, component: int) -> str:
        return entries.place(z + (layer or 0), y, x, components[component])

    return replace(entries, values=values, place=place), flat_axis
