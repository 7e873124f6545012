"""A ParaView time series that survives a kill and can be continued on another rank count.

DOLFINx's writers cannot continue a series, so the VTK XML files are written here:
`solution.pvd` lists `series/frame_N.pvtu`, which lists each rank's `series/frame_N_R.vtu`.
"""

import base64
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from numpy.typing import NDArray

from ...mesh.geometry import owned_cells
from ...problem.coefficients import at_midpoints
from ...support.errors import InputError
from ...support.parallel import Array, on_root, shared_failure
from ..atomic import atomic_path

_VTK_CELL_TYPES = {"triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
_VTK_NUMBERS = {"float64": "Float64", "int32": "Int32", "uint8": "UInt8"}
_BLOCK_BYTES = 2**20
_FRAME_FILE = re.compile(r"\.?frame_(\d+)(_\d+)?(\.partial)?\.p?vtu(\.lock)?")


class Series:
    """A time series of `u` and `kappa`. Every call is collective.

    Args:
        folder: Where `solution.pvd` and `series/` go.
        kappa: A DG0 function, scalar or (d, d), which is read once, here.
        keep_until: Continue the series in `folder`, if there is one, and keep its frames up to
            this time. By default any series there is replaced.
        flux: Also write -κ∇u, at each cell's midpoint.
        cellwise: Whether `u` has one value in each cell, and not at each node.
        fields: The names of the fields, where there are several.

    Raises:
        InputError: `kappa` has another shape, or the index to continue is damaged.
    """

    def __init__(
        self,
        folder: str | Path,
        kappa: fem.Function,
        keep_until: float | None = None,
        *,
        flux: bool = False,
        cellwise: bool = False,
        fields: Sequence[str] = ("u",),
    ) -> None:
        mesh = kappa.function_space.mesh
        self._comm, self._kappa, self._with_flux = mesh.comm, kappa, flux
        self._flux: tuple[fem.Function, fem.Expression] | None = None
        self._index, self._pieces = Path(folder, "solution.pvd"), Path(folder, "series")
        with shared_failure(self._comm):
            owned = owned_cells(mesh)
            cells = mesh.geometry.dofmaps[0][:owned]
            corners = cells.shape[1]
            to_vtk = np.argsort(cell_perm_vtk(mesh.topology.cell_type, corners))
            self._used = np.zeros(len(mesh.geometry.x), dtype=bool)
            self._used[cells] = True
            arrays = {
                "points": mesh.geometry.x[self._used],
                "connectivity": (self._used.cumsum(dtype=np.int32) - 1)[cells[:, to_vtk]].ravel(),
                "offsets": corners * np.arange(1, owned + 1, dtype=np.int32),
                "types": np.full(owned, _VTK_CELL_TYPES[mesh.topology.cell_name()], np.uint8),
                "kappa": _cell_values(kappa, owned),
            }
            # Every frame repeats these, so they are compressed, and only once.
            self._fixed = {name: _element(name, array, level=1) for name, array in arrays.items()}
            self._sizes = len(arrays["points"]), owned
            arrays |= {name: np.empty(0) for name in map(_key, fields)}
            if flux:
                arrays["flux"] = np.empty((0, 3))
            self._cellwise, self._declarations = cellwise, _declarations(arrays, cellwise, fields)
        counts = self._comm.allgather(owned)
        self._writers = [rank for rank, count in enumerate(counts) if count]
        self._frames = on_root(self._comm, lambda: self._start(keep_until))

    def write(self, u: Any, time: float) -> None:
        """Add a frame. It replaces any frame at this time or later."""
        number = max(self._frames, default=-1) + 1
        stem = f"frame_{number:06d}"
        fields = u if isinstance(u, dict) else {"u": u}
        for field in fields.values():
            field.x.scatter_forward()
        changing = {"flux": self._flux_of(u)} if self._with_flux else {}
        with shared_failure(self._comm):
            if self._comm.rank in self._writers:
                changing |= {_key(name): self._values(field) for name, field in fields.items()}
                elements = {name: _element(name, a, level=0) for name, a in changing.items()}
                piece = _piece(*self._sizes, self._fixed | elements, self._cellwise, list(fields))
                _save(self._pieces / f"{stem}_{self._comm.rank}.vtu", *piece)
        frames = {k: t for k, t in self._frames.items() if t < time and not _same(t, time)}
        frames[number] = float(time)

        def publish() -> None:
            pieces = "".join(f'<Piece Source="{stem}_{rank}.vtu"/>\n' for rank in self._writers)
            grid = _document("PUnstructuredGrid", self._declarations + pieces)
            _save(self._pieces / f"{stem}.pvtu", grid)
            self._write_index(frames)
            if len(frames) <= len(self._frames):
                self._remove_all_but(frames)

        on_root(self._comm, publish)
        self._frames = frames

    def _values(self, u: fem.Function) -> Array:
        if self._cellwise:
            return _cell_values(u, self._sizes[1])
        values, V = np.zeros(len(self._used)), u.function_space
        values[V.mesh.geometry.dofmaps[0]] = u.x.array[V.dofmap.list]
        return values[self._used]

    def _flux_of(self, u: fem.Function) -> Array:
        mesh = u.function_space.mesh
        if self._flux is None:
            copy = fem.Function(u.function_space)
            self._flux = copy, at_midpoints(mesh, -self._kappa * ufl.grad(copy))
        self._flux[0].x.array[:] = u.x.array
        cells, dim = np.arange(owned_cells(mesh), dtype=np.int32), mesh.geometry.dim
        return np.pad(self._flux[1].eval(mesh, cells).reshape(-1, dim), [(0, 0), (0, 3 - dim)])

    def _start(self, keep_until: float | None) -> dict[int, float]:
        frames = {}
        if keep_until is not None and self._index.exists():
            listed = _read_index(self._index).items()
            frames = {k: t for k, t in listed if t < keep_until or _same(t, keep_until)}
        self._pieces.mkdir(parents=True, exist_ok=True)
        # The index goes first, so that it never lists a file that is gone.
        if frames:
            self._write_index(frames)
        else:
            self._index.unlink(missing_ok=True)
        self._remove_all_but(frames)
        return frames

    def _write_index(self, frames: dict[int, float]) -> None:
        rows = (
            f'<DataSet timestep="{time!r}" file="series/frame_{number:06d}.pvtu"/>\n'
            for number, time in frames.items()
        )
        _save(self._index, _document("Collection", "".join(rows)))

    def _remove_all_but(self, frames: dict[int, float]) -> None:
        for path in self._pieces.iterdir():
            if (match := _FRAME_FILE.fullmatch(path.name)) and int(match[1]) not in frames:
                path.unlink()


def _key(field: str) -> str:
    """A field's name in a file, which must not be that of another array."""
    return f"{field}_" if field in ("kappa", "connectivity", "offsets", "types", "flux") else field


def _same(a: float, b: float) -> bool:
    return abs(a - b) <= 1e-12 * abs(b)


def _read_index(path: Path) -> dict[int, float]:
    """The time of each frame, by its number."""
    try:
        rows = [row.attrib for row in ElementTree.parse(path).iter("DataSet")]
        stems = [Path(row["file"]).stem.removeprefix("frame_") for row in rows]
        return {int(stem): float(row["timestep"]) for stem, row in zip(stems, rows, strict=True)}
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Remove it to start anew.") from error


def _cell_values(kappa: fem.Function, owned: int) -> Array:
    """One value per owned cell, or the nine of a tensor, as VTK knows only 3 x 3 ones."""
    V, shape = kappa.function_space, kappa.ufl_shape
    d, width = V.mesh.geometry.dim, V.dofmap.bs
    if V.dofmap.list.shape[1] != 1 or (shape, width) not in [((), 1), ((d, d), d * d)]:
        raise InputError(f"kappa must be a DG0 function, scalar or with all {d} x {d} entries.")
    values = kappa.x.array.reshape(-1, width)[V.dofmap.list[:owned, 0]]
    if not shape:
        return values[:, 0]
    return np.pad(values.reshape(-1, d, d), [(0, 0), (0, 3 - d), (0, 3 - d)]).reshape(-1, 9)


def _element(name: str, array: NDArray, level: int) -> bytes:
    """An array as XML: a table of block sizes, then the zlib blocks, each in base64.

    Raw appended data would be smaller, but a ParaView that is built with expat 2.6 cannot read it.
    """
    raw = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).ravel().view(np.uint8)
    starts = range(0, len(raw), _BLOCK_BYTES)
    blocks = [zlib.compress(raw[start : start + _BLOCK_BYTES].data, level) for start in starts]
    table = np.array([len(blocks), _BLOCK_BYTES, len(raw) % _BLOCK_BYTES, *map(len, blocks)], "<u8")
    head = f'<DataArray {_describe(name, array)} format="binary">'.encode()
    data = map(base64.b64encode, (table.tobytes(), b"".join(blocks)))
    return b"".join([head, *data, b"</DataArray>"])


def _describe(name: str, array: NDArray) -> str:
    components = array.shape[1] if array.ndim == 2 else 1
    return (
        f'Name="{name}" type="{_VTK_NUMBERS[array.dtype.name]}" NumberOfComponents="{components}"'
    )


def _piece(
    points: int, cells: int, elements: dict[str, bytes], cellwise: bool, fields: Sequence[str]
) -> list[bytes]:
    head = f"""<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64"
  compressor="vtkZLibDataCompressor">
<UnstructuredGrid>
<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">
<Points>"""
    return [
        head.encode(),
        elements["points"],
        b"</Points>\n<Cells>",
        *(elements[name] for name in ("connectivity", "offsets", "types")),
        f'</Cells>\n<{"Cell" if cellwise else "Point"}Data Scalars="{_key(fields[0])}">'.encode(),
        *(elements[_key(name)] for name in fields),
        b"" if cellwise else b"</PointData>\n<CellData>",
        elements["kappa"],
        elements.get("flux", b""),
        b"</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n",
    ]


def _declarations(arrays: dict[str, NDArray], cellwise: bool, fields: Sequence[str]) -> str:
    tag = {name: f"<PDataArray {_describe(name, array)}/>" for name, array in arrays.items()}
    own = f'Scalars="{_key(fields[0])}">' + "".join(tag[_key(name)] for name in fields)
    u = f"<PCellData {own}"
    if not cellwise:
        u = f"<PPointData {own}</PPointData>\n<PCellData>"
    return (
        f"<PPoints>{tag['points']}</PPoints>\n{u}{tag['kappa']}{tag.get('flux', '')}</PCellData>\n"
    )


def _document(kind: str, body: str) -> bytes:
    head = f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0">\n'
    return f"{head}<{kind}>\n{body}</{kind}>\n</VTKFile>\n".encode()


def _save(path: Path, *blocks: bytes) -> None:
    with atomic_path(path) as draft, draft.open("wb") as file:
        file.writelines(blocks)
