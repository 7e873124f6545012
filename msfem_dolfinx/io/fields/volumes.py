"""Fields in NRRD and VTK files, each through its own library."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from ...mesh.lattice import along_axis
from ...support import limits
from ...support.errors import InputError, Note
from ...support.parallel import Array
from ..text import decoding, first_bytes
from .layout import Coordinates, Entries, Request, choose_columns, require_same_shape
from .rasters import raster_coordinates

# VTK's symmetric tensors have xx, yy, zz, xy, yz, xz, and its full ones all nine by rows.
_OUR_COMPONENTS = {6: [0, 1, 2, 3, 5, 4], 9: [0, 4, 8, 1, 2, 5]}


def read_nrrd(path: Path, request: Request) -> Entries:
    """Its origin is the centre of the first voxel."""
    choose_columns(request.columns, 1)
    with decoding("NRRD"):
        header = nrrd.read_header(str(path))
        require_room(math.prod(map(int, header["sizes"])))
        kinds, dim = set(header.get("kinds", ())), header["dimension"]
        if dim not in (2, 3) or kinds - {"domain", "space", "???", "none"}:
            raise InputError("it must hold one number for each voxel of a 2D or 3D image")
        values = nrrd.read(str(path), index_order="C")[0]
        steps, first = header.get("spacings"), header.get("space origin")
        if "space directions" in header:
            steps, first = _unturned(np.array(header["space directions"]), first, request)
    steps = list(steps) if steps is not None and np.isfinite(steps).all() else None
    corner = None if first is None or not steps else list(first[:dim] - np.array(steps) / 2)
    values = values.reshape(-1, *values.shape[-2:], 1)
    return entries_of(
        [values], dim, raster_coordinates(values.shape[2::-1], steps, corner), request
    )


def read_vtk(path: Path, request: Request) -> Entries:
    """An image or a rectilinear grid. Values at its points are those of voxels around them."""
    limits.require_memory(8 * path.stat().st_size, "the file")
    with decoding("VTK"), _vtk_reader(path) as (reader, to_numpy):
        reader.Update()
        grid = reader.GetOutputDataObject(0)
    if not (grid and (grid.IsA("vtkImageData") or grid.IsA("vtkRectilinearGrid"))):
        raise InputError("it holds no image or rectilinear grid. A mesh goes under [domain]")
    arrays = {
        data.GetArrayName(k): (data.GetArray(k), at_points)
        for at_points, data in ((True, grid.GetPointData()), (False, grid.GetCellData()))
        for k in range(data.GetNumberOfArrays())
        if data.GetArray(k) and not data.GetArrayName(k).startswith("vtk")
    }
    if grid.IsA("vtkImageData"):
        turn = np.reshape(grid.GetDirectionMatrix().GetData(), (3, 3)).T
        first = np.array(grid.GetPoint(0))
        steps, corner = _unturned(np.array(grid.GetSpacing())[:, None] * turn, first, request)
        starts = np.zeros(3) if corner is None else corner
        counts = grid.GetDimensions()
        lines = [x + h * np.arange(n) for x, h, n in zip(starts, steps, counts, strict=True)]
    else:
        lines = [to_numpy(getattr(grid, f"Get{axis}Coordinates")()) for axis in "XYZ"]
    parts = []
    for name in picked(list(arrays), request):
        array, at_points = arrays[name]
        nodes = [around(x) if at_points else x for x in lines]
        values = to_numpy(array).reshape(*(max(len(x) - 1, 1) for x in nodes[::-1]), -1)
        parts.append(values[..., _OUR_COMPONENTS.get(values.shape[3], slice(None))].copy())
    coordinates = tuple(
        along_axis(np.array(x, float), a, 3) if len(x) > 1 else None for a, x in enumerate(nodes)
    )
    dim = 3 if len(parts) == 1 or len(nodes[2]) > 1 else 2
    entries = entries_of(parts, dim, coordinates, request)
    if grid.HasAnyBlankCells():
        shown = [grid.IsCellVisible(k) for k in range(grid.GetNumberOfCells())]
        entries = replace(entries, active=np.reshape(shown, entries.values.shape[:3]) > 0)
    return entries


@contextmanager
def _vtk_reader(path: Path) -> Iterator[tuple[Any, Any]]:
    """VTK prints what is wrong with a file, and returns the rest."""
    try:
        from vtkmodules import vtkCommonCore as core
        from vtkmodules import vtkIOLegacy, vtkIOXML
        from vtkmodules.util.numpy_support import vtk_to_numpy
    except ImportError:
        raise InputError("VTK files need an extra: pip install 'msfem-dolfinx[vtk]'") from None
    if first_bytes(path).startswith(b"# vtk"):
        reader: Any = vtkIOLegacy.vtkDataSetReader()
        for kind in ("Scalars", "Vectors", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    else:
        reader = vtkIOXML.vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    earlier, log = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    core.vtkOutputWindow.SetInstance(log)
    try:
        yield reader, vtk_to_numpy
    finally:
        core.vtkOutputWindow.SetInstance(earlier)
    if complaint := log.GetOutput().strip():
        raise ValueError(re.sub(r" ?\(0x\w+\)", "", complaint.split("\n\n")[0].split("\n")[-1]))


def picked(names: Sequence[str], request: Request) -> list[str]:
    if not request.columns and len(names) != 1:
        raise InputError(f"choose one array with variable. It has: {', '.join(names) or 'none'}")
    return [names[k] for k in choose_columns(request.columns, len(names), names)]


def _unturned(directions: Array, first: Array | None, request: Request) -> tuple[Array, Any]:
    """The step along each of an image's axes, and its first point if those are the space's."""
    steps, lengths = directions.diagonal(), np.linalg.norm(directions, axis=1)
    if np.allclose(abs(steps), lengths, rtol=1e-9, atol=0):
        return steps, first
    if request.from_file:
        if not np.allclose(np.linalg.svd(directions / lengths[:, None])[1], 1, atol=1e-3):
            raise InputError("its voxels are sheared. Resample it, or set from_file = false")
        request.notes.append(Note("it is turned in space: x, y and z run along its own axes"))
    return lengths, None


def around(centres: Array) -> Array:
    if len(centres) < 2:
        return centres
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def require_room(cells: int) -> None:
    limits.require_cells(cells, "the field")
    limits.require_memory(32 * cells, "the field")


def entries_of(parts: list[Array], dim: int, coordinates: Coordinates, request: Request) -> Entries:
    """Each part is indexed [z, y, x, component]."""
    if len({part.shape[:3] for part in parts}) > 1:
        raise InputError("a tensor's components must be arrays of one shape")
    values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=3)
    require_same_shape(values.shape[2::-1], request.shape)
    falls = [x is not None and x.flat[-1] < x.flat[0] for x in coordinates[::-1]]
    return Entries(
        values,
        lambda z, y, x, _: f"index {[int(z), int(y), int(x)]}",
        dim,
        tuple(axis for axis in range(3) if falls[axis]),
        coordinates=coordinates,
        no_data=(np.nan,) * (values.dtype.kind == "f"),
    )
