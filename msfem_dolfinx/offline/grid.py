"""The coarse grid: the only part of the numerics that knows that it is a lattice.

A fine cell belongs to the coarse cell that holds its midpoint. The fine cells of one coarse
cell are a *block*, which has a ragged edge where the grids do not match. A fine node's *span* is
the first and the last lattice position, along each axis, of the blocks that touch it. On a periodic
side it runs from -1 to 0.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from dolfinx.mesh import Mesh
from scipy.ndimage import convolve1d
from scipy.spatial import KDTree

from ..mesh.box import cell_corners
from ..mesh.geometry import bounding_box
from ..mesh.lattice import Lattice, lattice_of
from ..mesh.periodic import period_lengths, unwrapped
from ..support.arguments import positive_integers
from ..support.errors import InputError
from ..support.parallel import Array, Indices, Mask

# In coarse cells. It settles points that lie on a coarse line but for round-off.
MARGIN = 1e-9
# Fitted lines share out this much by length and the rest by count of cells. On graded meshes
# equal counts gave 3 to 10 times the error, and equal lengths put most cells in one block.
BY_LENGTH = 0.75


class CoarseGrid:
    """A lattice over a mesh's bounding box. Nodes and blocks are numbered with x fastest.

    Nodes of one *colour* have positions of the same parity, so their neighborhoods share no cell.

    Where the mesh is itself a lattice with uneven or inactive cells, the coarse lines are `fitted`
    to fine ones. They are about evenly spaced, but closer where the cells are small, and never
    closer than the cells allow.

    Attributes:
        lines: The coordinates of the coarse lines along each axis, or None if they are warped.
        spacing: The mean size of a coarse cell.
        across: The count of nodes along each axis. Along a periodic one, the last is the first.
        positions: Each node's index along each axis.
    """

    def __init__(
        self, mesh: Mesh, shape: Sequence[int], name: str = "coarse", fitted: bool = True
    ) -> None:
        self.shape = np.array(positive_integers(name, shape))
        self.dim = mesh.geometry.dim
        if len(self.shape) != self.dim:
            raise InputError(f"{name} = {self.shape.tolist()} needs {self.dim} entries")
        cells = mesh.topology.index_map(self.dim).size_global
        if math.prod(self.shape.tolist()) > cells:
            raise InputError(f"{name} = {self.shape.tolist()} has more cells than the mesh")
        self.lower, self.upper = bounding_box(mesh)
        self.spacing = (self.upper - self.lower) / self.shape
        self.blocks = int(self.shape.prod())
        self.periods = period_lengths(mesh)
        self.periodic = self.periods > 0
        if (self.periodic & ((self.shape < 4) | (self.shape % 2 > 0))).any() and name == "coarse":
            raise InputError(
                f"{name} = {self.shape.tolist()} needs an even count of 4 or more along each "
                "periodic axis"
            )
        self.across = self.shape + ~self.periodic
        self.nodes = int(self.across.prod())
        self.colours = 2**self.dim
        self._block_numbers = np.arange(self.blocks).reshape(self.shape, order="F")
        self._node_numbers = np.arange(self.nodes).reshape(self.across, order="F")
        self.positions = np.column_stack(np.unravel_index(range(self.nodes), self.across, "F"))
        self.colour = (self.positions % 2) @ 2 ** np.arange(self.dim)
        self.points = self.lower + self.positions * self.spacing
        self.lines: list[Array] | None = list(
            map(np.linspace, self.lower, self.upper, self.shape + 1)
        )
        lattice = lattice_of(mesh) if fitted else None
        self.fitted = lattice is not None
        if lattice is not None:
            self._fit(lattice, mesh.geometry.dofmaps[0].shape[1] == self.dim + 1, name)
        ends = (self.positions == 0) | (self.positions == self.shape)
        self.on_boundary = (ends & ~self.periodic).any(axis=1)
        # These nodes' neighborhoods cover the domain. Along an axis of one cell, one side does.
        last = np.maximum(self.shape - 1, 1)
        self.covering = ((self.positions >= 1) & (self.positions <= last) | self.periodic).all(
            axis=1
        )

    def position(self, x: Array) -> Indices:
        """The lattice position of the coarse cell that holds each point."""
        return np.clip((self._scaled(x) + MARGIN).astype(np.int32), 0, self.shape - 1)

    def nearest(self, x: Array) -> Indices:
        """The node that is nearest each point."""
        return KDTree(self.points).query(x)[1]

    def block(self, position: Indices) -> Indices:
        return np.ravel_multi_index(tuple(position.T), self.shape, "wrap", "F")

    def blocks_around(self, node: int, width: float = 0.0) -> Indices:
        """The blocks of a neighborhood that is widened by `width` coarse cells."""
        reach = 1 + math.ceil(width)
        return self._window(self._block_numbers, self.positions[node], -reach, reach)

    def nodes_around(self, block: int, width: float = 0.0) -> Indices:
        """The nodes whose widened neighborhoods reach a block. The first corner comes first."""
        reach = math.ceil(width)
        return self._window(
            self._node_numbers, np.unravel_index(block, self.shape, "F"), -reach, reach + 2
        )

    def neighbour_sums(self, values: Indices) -> Indices:
        """For each node, the sum of the values at all that share a block with it."""
        modes = ["wrap" if wraps else "constant" for wraps in self.periodic]
        sums = values[self._node_numbers]
        for axis, mode in enumerate(modes):
            sums = convolve1d(sums, [1, 1, 1], axis, mode=mode)
        return sums.ravel("F")

    def block_sums(self, values: Array) -> Array:
        """For each node, the sum of the values of its blocks."""
        sums = values[self._block_numbers]
        for axis, wraps in enumerate(self.periodic):
            sums = sums if wraps else np.insert(sums, self.shape[axis], 0, axis)
            sums = sums + np.roll(sums, 1, axis)
        return sums.ravel("F")

    def near(self, node: int, x: Array, width: float) -> Mask:
        """Which midpoints lie in the widened neighborhood."""
        offset = self._scaled(x) + MARGIN - self.positions[node]
        offset = unwrapped(offset, np.zeros(1), self.periodic * self.shape)
        return ((offset >= -1 - width) & (offset < 1 + width)).all(axis=1)

    def faces(self, x: Array) -> Indices:
        """For each point, a bit for each axis at whose end it lies."""
        pairs = zip(self._scaled(x).T, self.shape, strict=True)
        ends = [(along < MARGIN) | (along > count - MARGIN) for along, count in pairs]
        return np.packbits(ends & ~self.periodic[:, None], axis=0)[0]

    def labels(self, first: Indices, last: Indices) -> Indices:
        """For each fine node and colour, the neighborhood that holds all its cells, or -1."""
        labels, stride = np.zeros((1, len(first)), dtype=np.int32), 1
        for low, high, count in zip(first.T, last.T, self.across.tolist(), strict=True):
            position = low + ((low + np.arange(2, dtype=np.int32)[:, None]) & 1)
            # The sum stays negative once any axis has no such position.
            along = np.where(position >= high, stride * (position % count), np.int32(-self.nodes))
            labels, stride = np.concatenate(along[:, None] + labels), stride * count
        return np.ascontiguousarray(labels.clip(min=-1).T)

    def hats(self, x: Array, first: Indices, last: Indices) -> Array:
        """The multilinear hat of each colour, bent so that it follows the blocks' edges."""
        along = np.clip(self._scaled(x) - first, 0, 1)
        along[along < MARGIN] = 0.0
        along[(along > 1 - MARGIN) | (last > first)] = 1.0
        hats = np.ones((1, len(x)))
        for share, odd in zip(along.T, first.T & 1, strict=True):
            pair = np.where([odd, 1 - odd], share, 1 - share)
            hats = (pair[:, None] * hats).reshape(2 * len(hats), len(x))
        return hats.T

    def _window(
        self, numbers: Indices, position: Iterable[np.integer], start: int, stop: int
    ) -> Indices:
        ranges = []
        for at, count, wraps in zip(map(int, position), numbers.shape, self.periodic, strict=True):
            along = np.arange(at + start, at + stop)
            ranges.append(along[:count] % count if wraps else along[(along >= 0) & (along < count)])
        return numbers[np.ix_(*ranges)].ravel("F")

    def _fit(self, lattice: Lattice, simplices: bool, name: str) -> None:
        first, last = lattice.bounds
        if (self.shape > last - first).any():
            raise InputError(
                f"{name} = {self.shape.tolist()} is finer than the mesh, which is "
                f"{(last - first).tolist()} cells across: use fewer coarse cells"
            )
        self._cuts = [
            first[axis] + _cuts(lattice.mean_widths(axis)[first[axis] : last[axis]], count)
            for axis, count in enumerate(self.shape)
        ]
        at = [cuts[along] for cuts, along in zip(self._cuts, self.positions.T, strict=True)]
        self.points = lattice.points(np.column_stack(at))
        if lattice.lines is None:
            self.lines, (self._tree, self._places) = None, _landmarks(lattice, simplices)
        else:
            self.lines = [line[cuts] for line, cuts in zip(lattice.lines, self._cuts, strict=True)]

    def _scaled(self, x: Array) -> Array:
        """Coordinates in which the coarse lines are the integers."""
        if not self.fitted:
            return (x - self.lower) / self.spacing
        if self.lines is None:
            x = self._places[self._tree.query(x)[1]]
        pairs = zip(x.T, self.lines or self._cuts, strict=True)
        return np.column_stack([np.interp(along, at, np.arange(len(at))) for along, at in pairs])


def _cuts(widths: Array, count: int) -> Indices:
    """The fine lines that bound `count` coarse cells."""
    shares = BY_LENGTH * widths / widths.sum() + (1 - BY_LENGTH) / len(widths)
    middles = np.cumsum(shares) - shares / 2
    cuts = np.searchsorted(middles, np.arange(count + 1) / count + MARGIN)
    # Each keeps two cells if there are enough, so that it has nodes inside.
    least = min(2, len(widths) // count) * np.arange(count + 1)
    cuts = np.maximum.accumulate(cuts - least)
    return np.minimum(cuts, len(widths) - least[-1]) + least


def _landmarks(lattice: Lattice, simplices: bool) -> tuple[KDTree, Array]:
    """The nodes and midpoints of a warped mesh, and their places in units of fine cells.

    These are the only points that are ever asked for, so the map needs no inverting.
    """
    dim = len(lattice.nodes)
    active = np.ones(lattice.cells[::-1], bool) if lattice.active is None else lattice.active
    first, used = np.argwhere(active)[:, ::-1], np.zeros(lattice.nodes, dtype=bool)
    for step in cell_corners(dim, False)[0]:
        used[tuple((first + step).T)] = True
    places: list[np.ndarray] = [np.argwhere(used)]
    points = [lattice.points(places[0])]
    for steps in cell_corners(dim, simplices):
        points.append(np.mean([lattice.points(first + step) for step in steps], axis=0))
        places.append(first + steps.mean(axis=0))
    return KDTree(np.concatenate(points), balanced_tree=False), np.concatenate(places)
