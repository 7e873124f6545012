"""Checks the options of `read_field`, finds a file's format, and calls its reader."""

import math
import re
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ...support import limits
from ...support.errors import InputError
from ..text import BinaryFileError, first_bytes, read_text
from . import arrays, images, modflow, netcdf, rasters, tables, volumes
from .decks import deck, eclipse
from .geography import IN_DEGREES, is_in_degrees
from .layout import AXIS_ORDER, Entries, Request

_BINARY_READERS = {
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mat": arrays.read_mat,
    "raw": arrays.read_raw,
    "image": images.read_images,
    "netcdf": netcdf.read_netcdf,
    "nrrd": volumes.read_nrrd,
    "vtk": volumes.read_vtk,
}
_TEXT_READERS = {
    "text": tables.read_table,
    "blocks": tables.read_table,
    "gslib": tables.read_gslib,
    "ascii-grid": rasters.read_ascii_grid,
}
_FORMATS = (*_BINARY_READERS, *_TEXT_READERS, "modflow", "eclipse", "eclipse-section")
_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"MATLAB 5.0 MAT": "mat",
    b"MATLAB 7.3 MAT": "mat",
    **dict.fromkeys([b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"], "image"),
    **dict.fromkeys([b"CDF\x01", b"CDF\x02", b"CDF\x05"], "netcdf"),
    **dict.fromkeys([b"# vtk DataFile", b"<VTKFile"], "vtk"),
    b"NRRD000": "nrrd",
}
# Their lines are no rows, so they would be misread as a matrix under a title.
_FOREIGN = {
    r"\A\s*<\?xml": "this XML",
    r"\A\s*(# vtk DataFile|NRRD000)": "this re-encoded VTK or NRRD",
}
_SUFFIXES = {".npy": "npy", ".npz": "npz", ".mat": "mat"} | dict.fromkeys(images.SUFFIXES, "image")
_SUFFIXES |= {".nc": "netcdf", ".nc4": "netcdf", ".vti": "vtk", ".vtr": "vtk"}
_OWN_ORDER = ("image", "eclipse", "ascii-grid", "netcdf", "nrrd", "vtk", "modflow")


def make_request(
    shape: Any,
    fastest: str,
    column: Any,
    variable: Any,
    layer: Any,
    format: str | None,
    dtype: Any,
    channel: Any,
    realisation: Any,
) -> Request:
    if shape is not None:
        lengths = as_tuple(shape)
        if len(lengths) not in (2, 3) or not all(_is_integer(n) and n > 0 for n in lengths):
            raise InputError(f"shape must be two or three positive integers, not {shape!r}")
        shape = tuple(map(int, lengths))
        limits.require_cells(math.prod(shape), f"shape = {list(shape)}")
    if fastest not in tuple(AXIS_ORDER):
        raise InputError(f'fastest must be "x", "y" or "z", not {fastest!r}')
    if format not in (None, *_FORMATS):
        raise InputError(f"format must be one of {', '.join(_FORMATS)}, not {format!r}")
    if dtype is not None and format != "raw":
        raise InputError('dtype goes with format = "raw"')
    for name, index in [("layer", layer), ("channel", channel), ("realisation", realisation)]:
        if index is not None and not (_is_integer(index) and index >= 0):
            raise InputError(f"{name} must be an integer counted from 0, not {index!r}")
    columns = (*as_tuple(variable), *as_tuple(column))
    if not all(isinstance(entry, str) or _is_integer(entry) for entry in columns):
        raise InputError(f"column and variable take names or indices, not {list(columns)!r}")
    columns = tuple(entry if isinstance(entry, str) else int(entry) for entry in columns)
    return Request(shape, fastest, columns, layer, format or "", dtype, channel, realisation)


def check_conversion(log: Any, facies: Any, levels: Any) -> None:
    if sum(option is not None for option in (log, facies, levels)) > 1:
        raise InputError("give only one of log, facies and levels")
    if log is not None and str(log) not in ("10", "e"):
        raise InputError(f'log must be "10" or "e", not {log!r}')
    if facies is not None and not isinstance(facies, Mapping):
        raise InputError(f"facies must map each value to κ, not {facies!r}")
    if levels is not None and len(as_tuple(levels)) != 2:
        raise InputError(f"levels must be [κ for black, κ for white], not {levels!r}")


def as_tuple(option: Any) -> tuple[Any, ...]:
    if isinstance(option, list | tuple | range | np.ndarray):
        return tuple(option)
    return () if option is None else (option,)


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def read_entries(path: Path, request: Request) -> tuple[Entries, str]:
    """The entries of a file, and its format."""
    if path.is_dir():
        kind = request.format or "image"
    else:
        start = first_bytes(path)
        by_content = next((kind for magic, kind in _MAGIC.items() if start.startswith(magic)), "")
        kind = request.format or by_content or _SUFFIXES.get(path.suffix.lower(), "")
    text = "" if kind in _BINARY_READERS else _text(path)
    kind = kind or _kind_of_text(text, path)

    if request.fastest != "x" and kind.startswith(_OWN_ORDER):
        raise InputError(f"fastest does not apply to the {kind} format, which has its own order")
    if request.columns and kind == "image":
        raise InputError("column and variable do not apply to an image, but channel does")
    if request.channel is not None and kind != "image":
        raise InputError(f"channel applies to an image, and not to the {kind} format")
    if request.realisation is not None and kind not in ("gslib", "image", "netcdf"):
        raise InputError(f"realisation applies to GSLIB, TIFF and NetCDF, not to the {kind} format")
    if len(set(map(type, request.columns))) > 1 and kind not in ("npz", "mat", "text", "gslib"):
        raise InputError("give column or variable, as either names or indices")
    if kind in _BINARY_READERS:
        return _BINARY_READERS[kind](path, request), kind
    if kind == "ascii-grid" and request.from_file and is_in_degrees(path):
        request.notes.append(IN_DEGREES)
    if kind in _TEXT_READERS:
        return _TEXT_READERS[kind](text, request), kind
    if kind == "modflow":
        return modflow.read_modflow(text, path, request), kind
    return eclipse.read_eclipse(text, path, request), kind


def _text(path: Path) -> str:
    try:
        return read_text(path)
    except BinaryFileError as error:
        raise InputError(
            f'{error}. If it holds only numbers, set format = "raw", with shape and dtype'
        ) from None


def _kind_of_text(text: str, path: Path) -> str:
    named_deck = {".grdecl", ".inc"} & {suffix.lower() for suffix in path.suffixes}
    if modflow.is_modflow(text):
        return "modflow"
    for pattern, name in _FOREIGN.items():
        if re.search(pattern, text[:65536]):
            raise InputError(f"{name} file cannot be read: save the array as .npy, or as a TIFF")
    if rasters.is_ascii_grid(text):
        return "ascii-grid"
    if deck.is_deck(text) or (named_deck and "PERM" in text.upper()):
        return "eclipse"
    return "gslib" if tables.is_gslib(text) else "text"
