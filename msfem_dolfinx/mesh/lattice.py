"""Rows, columns and layers of cells, which may be uneven, warped or partly left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from ..support.errors import InputError
from ..support.parallel import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Lattice:
    """Arrays are indexed [y, x] or [z, y, x]. Tuples and rows of indices have x first.

    Attributes:
        coordinates: x, y(, z) of the nodes. Each has length 1 along an axis that it ignores.
        active: The cells that belong to the mesh, or None for all.
        split: Into how many parts each cell of a field has been cut, along each axis.
        frame: The `bounds`, where they are not those of the active cells.
        corners: With faults, x, y and z of each cell's own corners, two for each cell along each
            axis. The `coordinates` are then only their means.
    """

    coordinates: tuple[Array, ...]
    active: Mask | None = None
    split: tuple[int, ...] = (1, 1, 1)
    frame: tuple[Indices, Indices] | None = None
    corners: tuple[Array, ...] = ()

    @cached_property
    def nodes(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(x.shape for x in self.coordinates))[::-1]

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(n - 1 for n in self.nodes)

    @cached_property
    def lines(self) -> list[Array] | None:
        """The nodes along each axis, or None if the lattice is warped."""
        straight = all(x.size == x.shape[-1 - a] for a, x in enumerate(self.coordinates))
        return [x.ravel() for x in self.coordinates] if straight and not self.corners else None

    @cached_property
    def is_plain(self) -> bool:
        """Whether this is a whole box of equal cells."""
        return self.active is None and self.lines is not None and all(map(is_even, self.lines))

    @cached_property
    def bounds(self) -> tuple[Indices, Indices]:
        """The first and the last index, along each axis, of the nodes of active cells."""
        dim = len(self.nodes)
        if self.frame is not None:
            return self.frame
        if self.active is None:
            return np.zeros(dim, dtype=int), np.array(self.cells)
        others = [tuple(set(range(dim)) - {axis}) for axis in reversed(range(dim))]
        used = [np.flatnonzero(self.active.any(axis=axes)) for axes in others]
        return np.array([i[0] for i in used]), np.array([i[-1] + 1 for i in used])

    def mean_widths(self, axis: int) -> Array:
        """The mean length of the edges of each row of cells that cross x (0), y or z."""
        along = len(self.nodes) - 1 - axis
        steps = [np.diff(x, axis=along) for x in self.coordinates if x.shape[along] > 1]
        lengths = np.sqrt(sum(step**2 for step in steps))
        return lengths.mean(axis=tuple(set(range(lengths.ndim)) - {along}))

    def indices(self, ids: Indices) -> Indices:
        """The index along each axis of the nodes with these numbers, on a new last axis."""
        along = np.unravel_index(np.ravel(ids), self.nodes, order="F")
        return np.column_stack(along).reshape(*np.shape(ids), len(self.nodes))

    def points(self, indices: Indices) -> Array:
        at = tuple(indices.T[::-1])
        return np.column_stack([np.broadcast_to(x, self.nodes[::-1])[at] for x in self.coordinates])

    def refined(self, cells: Sequence[int]) -> Self:
        """The whole body with other counts of cells. Uneven cells can only be cut into parts."""
        coordinates, corners = list(self.coordinates), self.corners
        for a, (old, new) in enumerate(zip(self.cells, cells, strict=True)):
            if new == old:
                continue
            if new % old and not (self.lines and is_even(self.lines[a])):
                raise InputError(
                    f"cells = {list(cells)} does not fit the {old} uneven cells along {'xyz'[a]}: "
                    f"give a multiple of {old}"
                )
            axis, place = len(cells) - 1 - a, np.arange(new + 1) * old / new
            before = np.minimum(place.astype(int), old - 1)
            share = along_axis(place - before, a, len(cells))
            coordinates = [
                x.take(before, axis) + share * np.diff(x, axis=axis).take(before, axis)
                if x.shape[axis] > 1
                else x
                for x in coordinates
            ]
            corners = tuple(_cut_corners(x, axis, new // old) for x in corners)
        split = tuple(max(new // old, 1) for old, new in zip(self.cells, cells, strict=True))
        return replace(
            self, coordinates=tuple(coordinates), active=None, split=split, corners=corners
        )

    def cut(self, parts: int) -> Self:
        """The same body, with each cell cut into so many along each edge."""
        active = self.active
        for axis in range(len(self.cells)) if active is not None else ():
            active = np.repeat(np.asarray(active), parts, axis)
        split = tuple(parts * count for count in self.split)
        return replace(self.refined([parts * n for n in self.cells]), active=active, split=split)

    def entries(self, shape: Sequence[int]) -> list[Indices]:
        """For each axis, which of a field's nx, ny(, nz) entries each row of cells takes.

        Along an axis where the counts match they pair up. Otherwise the field is stretched.
        """
        found = []
        for a, count in enumerate(shape):
            if self.lines is None or count * self.split[a] == self.cells[a]:
                middles = (np.arange(self.cells[a]) + 0.5) / self.cells[a]
            else:
                line = self.lines[a]
                middles = ((line[1:] + line[:-1]) / 2 - line[0]) / (line[-1] - line[0])
            found.append(entry_at(middles, count))
        return found


# DOLFINx keeps each node's number in its input, which is its place in the lattice.
_LATTICES: WeakKeyDictionary[Mesh, Lattice] = WeakKeyDictionary()


def remember(mesh: Mesh, lattice: Lattice) -> None:
    _LATTICES[mesh] = lattice


def remember_like(mesh: Mesh, other: Mesh) -> None:
    if other in _LATTICES:
        remember(mesh, _LATTICES[other])


def box_of(mesh: Mesh) -> Lattice | None:
    """`lattice_of`, but for a plain box too."""
    return _LATTICES[mesh] if mesh in _LATTICES and _LATTICES[mesh].is_plain else lattice_of(mesh)


def is_whole_box(mesh: Mesh) -> bool:
    """Whether the mesh is known to have all cells of a lattice."""
    return mesh in _LATTICES and _LATTICES[mesh].active is None


def lattice_of(mesh: Mesh) -> Lattice | None:
    """The lattice of an uneven or incomplete box, unless its nodes have been moved. Collective."""
    lattice = _LATTICES.get(mesh)
    if lattice is None or lattice.is_plain:
        return None
    if lattice.corners:
        return lattice
    points = lattice.points(node_indices(mesh, lattice))
    moved = not np.array_equal(points, mesh.geometry.x[:, : mesh.geometry.dim])
    return None if mesh.comm.allreduce(moved) else lattice


def faulted(mesh: Mesh) -> Lattice | None:
    """The mesh's lattice, if that has faults."""
    return _LATTICES[mesh] if mesh in _LATTICES and _LATTICES[mesh].corners else None


def as_corners(coordinates: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Those of nodes as `Lattice.corners`."""
    found = []
    for x in coordinates:
        for axis in np.flatnonzero(np.array(x.shape) > 1):
            x = np.delete(x.repeat(2, axis), [0, -1], axis)
        found.append(x)
    return tuple(found)


def cell_edges(corners: Sequence[Array], at: Sequence[float]) -> Array:
    """[cell..., axis, coordinate]: the map of each cell, differentiated at a place in it."""
    dim, shape = len(corners), np.broadcast_shapes(*(x.shape for x in corners))
    found = np.empty((*(n // 2 for n in shape), dim, dim))
    for along, k in np.ndindex(dim, dim):
        x = corners[k]
        for a in range(dim):
            low, high = _ends(x, dim - 1 - a)
            x = high - low if a == along else low + at[a] * (high - low)
        found[..., along, k] = x
    return found


def _ends(x: Array, axis: int) -> tuple[Array, Array]:
    if x.shape[axis] == 1:
        return x, x
    return x[(*[np.s_[:]] * axis, np.s_[::2])], x[(*[np.s_[:]] * axis, np.s_[1::2])]


def _cut_corners(x: Array, axis: int, parts: int) -> Array:
    if x.shape[axis] == 1:
        return x
    low, high = (end.repeat(2 * parts, axis) for end in _ends(x, axis))
    shares = np.resize(np.arange(1, 2 * parts + 1) // 2 / parts, low.shape[axis])
    return low + along_axis(shares, x.ndim - 1 - axis, x.ndim) * (high - low)


def node_indices(mesh: Mesh, lattice: Lattice) -> Indices:
    """The place in the lattice of each row of `mesh.geometry.x`."""
    return lattice.indices(np.asarray(mesh.geometry.input_global_indices, dtype=np.int64))


def cell_indices(mesh: Mesh, lattice: Lattice) -> Indices:
    """The place in the lattice of each owned and ghost cell, or of the box that it is cut from."""
    ids = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    return lattice.indices(ids[mesh.geometry.dofmaps[0]].min(axis=1))


def along_axis(values: Array, axis: int, dim: int) -> Array:
    """A list as an array that varies along x (0), y or z alone."""
    return np.reshape(values, [-1 if a == axis else 1 for a in reversed(range(dim))])


def entry_at(fractions: Array, count: int | Indices) -> Indices:
    """Which of `count` equal parts of the unit interval holds each fraction."""
    # The margin settles a point on the edge between two parts.
    return np.minimum((fractions * count + 1e-9).astype(np.intp), count - 1)


def is_even(line: Array) -> bool:
    """Whether the steps are equal but for round-off, which grows with the coordinates."""
    steps = np.diff(line)
    return bool(np.ptp(steps) <= 1e-9 * abs(steps).max() + 1e-14 * abs(line).max())
