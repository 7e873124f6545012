"""Fields in NumPy, MATLAB and raw binary files. Nothing here unpickles."""

import math
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import scipy.io
from numpy.lib import format as npy

from ...support import limits
from ...support.errors import InputError
from ..text import decoding
from .layout import (
    AXIS_ORDER,
    Entries,
    Request,
    arrange,
    arrange_matrix,
    choose_columns,
    wrong_count,
)

_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MOST_COMPONENTS = 6


def read_npy(path: Path, request: Request) -> Entries:
    """Map a .npy file into memory."""
    if any(isinstance(column, str) for column in request.columns):
        raise InputError("a .npy file holds one array, with no names to choose from")
    with decoding(".npy"), path.open("rb") as file:
        _require_size(_npy_shape(file, numeric=True), "the array", loaded=False)
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    return _arrange_array(array, "", request)


def read_raw(path: Path, request: Request) -> Entries:
    """Map a file that holds only the numbers, of one type, as a flat list."""
    size, shape = path.stat().st_size, request.shape
    if shape is None or request.dtype is None:
        each = size / math.prod(shape) if shape else 0
        raise InputError(
            'format = "raw" needs shape and dtype, a NumPy type such as "uint8", ">u2" or "float32"'
            + (f". The file has {each:.0f} byte(s) for each cell" if each in (1, 2, 4, 8) else "")
        )
    try:
        dtype = np.dtype(request.dtype)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(f"dtype = {request.dtype!r} is not a NumPy type") from None
    _require_real(dtype)
    if size != (needed := math.prod(shape) * dtype.itemsize):
        raise InputError(
            f"the file has {size:,} bytes, but shape = {list(shape)} with dtype = "
            f'"{request.dtype}" needs {needed:,}. A raw file has no header'
        )
    columns, array = choose_columns(request.columns, 1), np.memmap(path, dtype, "r")[:, None]
    entries = arrange(
        array, shape, request.fastest, columns, lambda index: f"byte {index * dtype.itemsize}"
    )
    return replace(entries, white=np.iinfo(dtype).max if dtype.str[1:] in ("u1", "u2") else None)


def read_npz(path: Path, request: Request) -> Entries:
    """Read arrays from a .npz file."""
    with decoding(".npz"), zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shapes[member.removesuffix(".npy")] = _npy_shape(file, numeric=False)
        if "[Content_Types].xml" in archive.namelist():
            raise InputError("this is an Office document. Save the sheet as CSV")

        def load(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as file:
                _npy_shape(file, numeric=True)
                file.seek(0)
                return npy.read_array(file, allow_pickle=False)

        return _read_named(shapes, load, request)


def read_mat(path: Path, request: Request) -> Entries:
    """Read arrays from a MATLAB file, indexed as they are in MATLAB."""
    with decoding("MATLAB"):
        if not h5py.is_hdf5(path):
            listed = scipy.io.whosmat(path, appendmat=False)
            return _read_named(
                {name: shape for name, shape, kind in listed if kind in _MATLAB_NUMBERS},
                lambda name: scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name],
                request,
            )
        # Version 7.3, which reverses the axes. Reading needs no lock, and a cluster may have none.
        with h5py.File(path, "r", locking=False) as file:
            shapes = {
                name: item.shape[::-1]
                for name, item in file.items()
                if isinstance(item, h5py.Dataset)
                and np.bytes_(item.attrs.get("MATLAB_class", "")).decode() in _MATLAB_NUMBERS
                and not item.attrs.get("MATLAB_empty")
            }
            return _read_named(shapes, lambda name: file[name][...].T, request)


def _npy_shape(file: IO[bytes], *, numeric: bool) -> tuple[int, ...]:
    first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    if numeric:
        _require_real(dtype)
    return shape


def _require_real(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError("the array holds pickled Python objects, which are never loaded")
    if dtype.kind not in "biuf":
        raise InputError(f"the array must hold real numbers, not {dtype}")


def _require_size(shape: Sequence[int], what: str, *, loaded: bool) -> None:
    size = math.prod(shape)
    if size == 0:
        raise InputError(f"{what} is empty")
    has_components = len(shape) > 1 and shape[-1] <= _MOST_COMPONENTS
    limits.require_cells(size // shape[-1] if has_components else size, what)
    if loaded:
        limits.require_memory(16 * size, what)


def _read_named(
    shapes: dict[str, tuple[int, ...]], load: Callable[[str], np.ndarray], request: Request
) -> Entries:
    """Read the named arrays as components, or else the only array there is."""
    names = [name for name in request.columns if isinstance(name, str)]
    request = replace(request, columns=tuple(c for c in request.columns if isinstance(c, int)))
    listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items()) or "none"
    if not names:
        names = [name for name, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
        if len(names) != 1:
            raise InputError(f"choose one array with variable. The numeric arrays are: {listed}")
    parts = []
    for name in names:
        if name not in shapes:
            raise InputError(f"there is no dense numeric array {name!r}. There are: {listed}")
        _require_size(shapes[name], f"the array {name!r}", loaded=True)
        parts.append(_arrange_array(load(name), f" of {name!r}", request))
    if len(parts) == 1:
        return parts[0]
    if {part.values.shape for part in parts} != {(*parts[0].values.shape[:3], 1)}:
        raise InputError(f"a tensor's components must be scalar arrays of one shape: {listed}")
    return Entries(
        np.concatenate([part.values for part in parts], axis=3),
        lambda z, y, x, component: parts[component].place(z, y, x, 0),
        parts[0].dim,
    )


def _arrange_array(array: np.ndarray, owner: str, request: Request) -> Entries:
    _require_real(array.dtype)
    if not array.flags.c_contiguous:
        limits.require_memory(array.nbytes, "reordering the array")

    def place(index: int) -> str:
        return f"index {[int(i) for i in np.unravel_index(index, array.shape)]}{owner}"

    shape = request.shape
    if not 1 <= array.ndim <= 4:
        raise InputError(
            f"an array of shape {list(array.shape)} is not [y, x] or [z, y, x], "
            "with or without a last tensor axis"
        )
    if array.ndim <= 2:
        if shape and array.ndim == 2 and len(array) == math.prod(shape):
            columns = choose_columns(request.columns, array.shape[1])
            return arrange(array, shape, request.fastest, columns, place)
        if request.columns and array.ndim == 2 and array.shape[1] > 1:
            raise wrong_count(len(array), shape, f"in each of {array.shape[1]} columns")
        choose_columns(request.columns, 1)
        return arrange_matrix(array, request, place)

    lengths, count = _only_reading(array, request)
    columns = choose_columns(request.columns or range(count), count)
    return arrange(array.reshape(-1, count), lengths, request.fastest, columns, place)


def _only_reading(array: np.ndarray, request: Request) -> tuple[Sequence[int], int]:
    """The shape and the count of components of an array with three or four axes."""
    shape = request.shape

    def grid(lengths: Sequence[int]) -> list[int]:
        """nx, ny(, nz) for array axes of these lengths."""
        if len(lengths) == 2:
            return list(lengths[::-1] if request.fastest == "x" else lengths)
        return [lengths[axis] for axis in AXIS_ORDER[request.fastest]][::-1]

    readings = [(grid(array.shape), 1)] if array.ndim == 3 and not request.columns else []
    if array.ndim == 4 or array.shape[-1] in (2, 3) or request.columns:
        readings.append((grid(array.shape[:-1]), array.shape[-1]))
    fitting = [
        (lengths, count)
        for lengths, count in readings
        if shape is None or [n for n in shape if n > 1] == [n for n in lengths if n > 1]
    ]
    if len(fitting) != 1:
        choices = " or ".join(
            f"shape = {lengths} for a {'tensor' if count > 1 else 'scalar'} field"
            for lengths, count in readings
        )
        problem = f"does not fit shape = {list(shape)}" if shape else "has two readings"
        raise InputError(f"an array of shape {list(array.shape)} {problem}. Set {choices}")
    lengths, count = fitting[0]
    return (shape if shape and len(shape) == 3 else lengths), count
