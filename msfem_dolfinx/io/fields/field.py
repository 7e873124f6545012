"""Reading κ from a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import DTypeLike

from ...mesh.box import Widths, lattice_mesh
from ...mesh.lattice import Lattice
from ...support import limits
from ...support.errors import InputError, warn
from ...support.parallel import Array, Indices, Mask, shared_failure
from ..text import reading
from . import conversion, placement
from .decks.connections import Connections
from .formats import as_tuple, check_conversion, make_request, read_entries
from .layout import Coordinates, Entries, Request

__all__ = ["Field", "read_field"]


@dataclass(frozen=True, eq=False)
class Field:
    """κ on a lattice of cells.

    Attributes:
        values: Indexed [y, x] or [z, y, x], with index 0 at the origin. A tensor has one more
            axis: its diagonal, or else xx, yy, xy in 2D and xx, yy, zz, xy, xz, yz in 3D.
            An inactive cell holds NaN. The array may be a read-only view of the file.
        dim: 2 or 3.
        active: Which cells belong to the mesh, or None if all do.
        coordinates: x, y(, z) of the nodes, as arrays that broadcast, or None where the file
            does not say.
        from_file: Whether `mesh` uses these coordinates.
        facies: The keys of the facies that are not inactive, as text.
        labels: The place in `facies` of each cell's facies, where it has just one.
        face_edits: With `connections`, what `Problem` takes by that name on the field's own `mesh`.
    """

    values: np.ndarray
    dim: int
    active: Mask | None = None
    coordinates: Coordinates = ()
    from_file: bool = False
    facies: tuple[str, ...] = ()
    labels: Indices | None = None
    _deck_axes: tuple[int, ...] | None = None
    face_edits: Connections | None = None
    _corners: tuple[Array, ...] = ()
    _margin: bool = False  # whether the file itself leaves cells out

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    @property
    def cells(self) -> tuple[int, ...]:
        """nx, ny(, nz)."""
        return self.values.shape[: self.dim][::-1]

    def mesh(
        self,
        cells: Sequence[int] | None = None,
        size: Sequence[float] | None = None,
        *,
        comm: MPI.Comm = MPI.COMM_WORLD,
        simplices: bool = False,
        widths: Widths | None = None,
    ) -> Mesh:
        """Mesh the active cells, for `sample_field`. The arguments are those of `box_mesh`.

        By default there is one cell for each entry. With `from_file`, `size` and `widths` are
        needed only along axes of which the file says nothing.
        """
        with shared_failure(comm):
            lattice = self.lattice(cells, size, widths)
        return lattice_mesh(lattice, comm, simplices)

    def lattice(
        self, cells: Sequence[int] | None, size: Sequence[float] | None, widths: Widths | None
    ) -> Lattice:
        stated = self.coordinates if self.from_file else ()
        cells = self.cells if cells is None else cells
        return placement.field_lattice(
            self.cells, stated, self.active, cells, size, widths, self._corners
        )


def read_field(
    path: str | Path,
    *,
    shape: Sequence[int] | None = None,
    fastest: str = "x",
    column: int | str | Sequence[int | str] | None = None,
    variable: str | Sequence[str] | None = None,
    layer: int | None = None,
    log: str | None = None,
    facies: Mapping[Any, float | Sequence[float]] | None = None,
    levels: Sequence[float] | None = None,
    format: str | None = None,
    dtype: str | None = None,
    channel: int | None = None,
    realisation: int | None = None,
    flip: Sequence[str] = (),
    inactive: Sequence[float | str] = (),
    from_file: bool | None = None,
    like: Field | None = None,
    connections: bool = False,
    signed: bool = False,
) -> Field:
    """Read κ from an array, a table, a raster, an Eclipse deck, an image or a folder of images.

    Args:
        path: The file or folder.
        shape: nx, ny(, nz). A flat list needs it. A 3D field with an axis of length 1
            becomes 2D unless this has three entries.
        fastest: The axis that varies fastest in the file.
        column: A column's index or name, or a list of them for a tensor.
        variable: The name of an array or an Eclipse keyword, or a list of them for a tensor.
        layer: The z layer to keep, counted from 0 in the file's own order.
        log: "10" or "e", if the values are logarithms.
        facies: κ, as a number or a tensor, for each integer value, grey level or colour "#rrggbb".
        levels: κ for black and for white, between which grey is interpolated geometrically.
        format: One of "npy", "npz", "mat", "raw", "image", "text", "blocks", "gslib",
            "ascii-grid", "netcdf", "nrrd", "vtk", "modflow", "eclipse" and "eclipse-section". By
            default it is found from the content.
        dtype: The NumPy type of a raw file's numbers.
        channel: The channel, band or colour of an image, counted from 0.
        realisation: One of a GSLIB file's realisations or a TIFF file's frames, counted from 0.
        flip: The axes of the field to reverse, from "x", "y" and "z".
        inactive: The file's entries, or "nan", whose cells `Field.mesh` leaves out.
        from_file: True takes the file's geometry and inactive cells, for `Field.mesh`. False
            keeps a box. So does None, with a warning if the file's cells are uneven.
        like: A field on the same cells, as κ is for a porosity. Its inactive cells may hold
            anything, and a deck with no grid of its own runs in the same directions.
        connections: Keep a deck's multipliers, TRAN, NNC and PINCH as its `face_edits`.
        signed: Read a scalar of any sign, such as a source or a law's parameter.

    Returns:
        A field that is finite and positive definite in its active cells.

    Raises:
        InputError: If the file or an option cannot be used. The message names the cause.

    Warns:
        AccuracyWarning: Of whatever in the file bears on the field and is not applied.
    """
    path = Path(path)
    with reading(path):
        request = replace(
            make_request(
                shape, fastest, column, variable, layer, format, dtype, channel, realisation
            ),
            from_file=bool(from_file),
            compares=from_file is not False,
            deck_axes=like._deck_axes if like else None,
            connections=connections,
        )
        check_conversion(log, facies, levels)
        entries, kind = read_entries(path, request)
        entries, flat_axis = placement.cut(entries, request, like is not None and like.dim == 3)
        kept = [axis for axis in range(3) if axis != flat_axis]
        dim, flipped = len(kept), _axes(flip, len(kept))
        backward = tuple(set(entries.reversed_axes) ^ {kept[-1 - axis] for axis in flipped})

        def upright(array: np.ndarray) -> np.ndarray:
            array = np.flip(array, backward)
            return array if flat_axis is None else array.squeeze(flat_axis)

        if (
            like
            and like.active is not None
            and like.active.shape == upright(entries.values).shape[:dim]
        ):
            entries = _without(
                entries, ~np.flip(like.active.reshape(entries.values.shape[:3]), backward)
            )
        margin = bool(as_tuple(inactive)) and _has_margin(entries)
        entries, facies = _leave_out(entries, request, as_tuple(inactive), facies)
        if entries.coloured and facies is None:
            raise InputError(
                'a colour image needs facies, such as { "#ff0000" = 1e4, "#ffffff" = 1 }, '
                "or a channel"
            )
        mapped = not (log is None and facies is None and levels is None)
        if kind == "image" and entries.values.dtype.kind != "f" and not mapped:
            raise InputError("grey levels need levels = [κ for black, κ for white], or facies")
        values, rows = _converted(entries, dim, log, facies, levels, signed)
        labels = upright(rows[..., 0]) if rows is not None and rows.shape[3] == 1 else None
        active = None if entries.active is None else upright(entries.active)

        coordinates = placement.rising_coordinates(entries, flat_axis, request)
        coordinates = placement.mirrored(coordinates, flipped)
        names = tuple(map(str, facies or ()))
        deck_axes = entries.reversed_axes if kind.startswith("eclipse") else None
        field = Field(
            upright(values), dim, active, coordinates, request.from_file, names, labels, deck_axes
        )
        corners: Any = [np.flip(x, entries.reversed_axes) for x in entries.corners]
        field = replace(field, _corners=placement.mirrored(corners, flipped))  # type: ignore[arg-type]
        field = replace(
            field, values=_finished(field, entries.may_be_isotropic, request), _margin=margin
        )
        if entries.face_edits is not None:
            numbers: Indices = np.arange(values[..., 0].size).reshape(values.shape[:3])
            numbers = upright(numbers + (request.layer or 0) * numbers.size)
            axes, turned = [2 - a for a in kept[::-1]], [a in backward for a in kept[::-1]]
            field = replace(field, face_edits=entries.face_edits.placed(numbers, axes, turned))
    if from_file is None and like is None and (doubt := placement.unapplied(coordinates, None)):
        request.notes.append(doubt)
    for note in dict.fromkeys(request.notes):
        warn(type(note)(f"{path}: {note}"))
    return field


def _axes(flip: Any, dim: int) -> list[int]:
    names = as_tuple(flip)
    if not all(name in tuple("xyz"[:dim]) and names.count(name) == 1 for name in names):
        raise InputError(
            f"flip takes each of the axes {list('xyz'[:dim])} of this {dim}D field at most once, "
            f"not {flip!r}"
        )
    return ["xyz".index(name) for name in names]


def _has_margin(entries: Entries) -> bool:
    cut = entries.active is not None and not entries.active.all()
    return cut or bool(conversion.matching(entries, list(entries.no_data)).any())


def _without(entries: Entries, cells: Mask) -> Entries:
    active = ~cells if entries.active is None else entries.active & ~cells
    return replace(entries, active=None if active.all() else active)


def _leave_out(
    entries: Entries, request: Request, inactive: Sequence[Any], facies: Mapping[Any, Any] | None
) -> tuple[Entries, Mapping[Any, Any] | None]:
    """Make cells inactive by their entries. Also returns the facies of the others."""
    listed = [
        c for codes in conversion.codes_of(entries, inactive, "inactive").values() for c in codes
    ]
    no_data = list(entries.no_data)
    if facies is not None:
        codes = conversion.codes_of(entries, facies, "facies")
        facies = {key: facies[key] for key in facies if not set(codes[key]) & set(listed)}
        no_data = [value for value in no_data if not any(value in codes[key] for key in facies)]
    if inactive or entries.active is not None:
        found = conversion.matching(entries, listed)
        if inactive and not found.any():
            request.notes.append(f"no entry is in inactive = {list(inactive)}")
        entries = _without(entries, found.all(axis=3))
    if no_data and (missing := conversion.matching(entries, no_data)).any():
        if request.from_file:
            entries = _without(entries, missing.any(axis=3))
        entries = _without(entries, (missing & conversion.matching(entries, listed)).any(axis=3))
        conversion.require_data(entries, missing)
    if entries.active is not None and not entries.active.any():
        raise InputError("every cell is inactive")
    return entries, facies


def _converted(
    entries: Entries, dim: int, log: Any, facies: Any, levels: Any, signed: bool
) -> tuple[Array, Indices | None]:
    """κ, and the row of `facies` that each entry took."""
    rows = None
    values, mapped = entries.values, not (log is None and facies is None and levels is None)
    if mapped or values.dtype != np.float64 or not values.flags.c_contiguous:
        limits.require_memory((32 if mapped else 16) * values.size, "the field")
    if log is not None:
        if values.shape[3] > dim:
            raise InputError("log applies to a scalar or a diagonal tensor, not to a full one")
        values = conversion.from_logarithms(entries, str(log))
    elif facies is not None and signed:
        if not all(isinstance(value, Real) for value in facies.values()):
            raise InputError("each of these facies needs one number")
        rows = conversion.from_facies(entries, dict.fromkeys(facies, 1.0), dim)[1]
        values = np.array([*facies.values()], dtype=float)[rows]
    elif facies is not None:
        values, rows = conversion.from_facies(entries, facies, dim)
    elif levels is not None:
        values = conversion.from_levels(entries, levels)
    values = np.asarray(values, np.float64)
    checked = np.where(np.isfinite(values), 1.0, values) if signed else values
    conversion.require_positive(checked, entries, dim, mapped)
    return values, rows


def _finished(field: Field, may_be_isotropic: bool, request: Request) -> np.ndarray:
    """The values as a scalar where they are one, in the mesh's axes, and NaN where inactive."""
    values, counted = field.values, True if field.active is None else field.active[..., None]
    if values.shape[-1] == 1 or (
        may_be_isotropic and (values == values[..., :1]).all(where=counted)
    ):
        values = values[..., :1]
    elif request.from_file and values.shape[-1] == field.dim:
        lattice = field.lattice(None, None, None)
        if lattice.lines is None:
            values = placement.along_layers(values, lattice)
    if field.active is not None:
        values = np.where(counted, values, np.nan)
    return np.ascontiguousarray(values[..., 0] if values.shape[-1] == 1 else values)
