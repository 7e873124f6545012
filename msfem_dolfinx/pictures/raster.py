"""Fine functions as small images, so that a picture needs no mesh on one rank."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..mesh.geometry import bounding_box, midpoints, owned_cells
from ..mesh.lattice import lattice_of
from ..mesh.locate import holding_cells
from ..mesh.numbering import is_cellwise
from ..problem.coefficients import cell_values, principal_values
from ..support.parallel import Array, total


class Raster:
    """Samples functions on a grid of pixels; in 3D, on a plane through the middle.

    Calling it with a nodal function or with κ gives every rank an array [row, column] for
    `imshow(origin="lower", extent=extent)`, with NaN outside the mesh. A pixel takes the value of
    the nearest node or cell, and a tensor shows its largest eigenvalue. All calls are collective.

    Args:
        V: The fine space.
        pixels: How many along each axis.
        normal: In 3D, the axis across which to cut. By default, that with the fewest cells.
        through: In 3D, a point of the plane, in place of the middle.

    Attributes:
        axes: The axes of the columns and of the rows.
        extent: Left, right, bottom and top.
        plane: In 3D, the axis that is cut across and the coordinate on it. In 2D, None.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        pixels: int = 512,
        normal: int | None = None,
        *,
        through: ArrayLike | None = None,
    ) -> None:
        mesh, self._comm, self._pixels = V.mesh, V.mesh.comm, pixels
        dim, (lower, upper) = mesh.geometry.dim, bounding_box(mesh)
        lattice = lattice_of(mesh)
        V = fem.functionspace(mesh, ("Lagrange", 1)) if is_cellwise(V) else V
        vertices = mesh.geometry.dofmaps[0][: owned_cells(mesh)]
        x, centres = mesh.geometry.x[:, :dim], midpoints(mesh)[: len(vertices)]
        low, high = (f.reduce([x[v] for v in vertices.T]) for f in (np.minimum, np.maximum))
        size = total(self._comm, (high - low).sum(axis=0)) / self._comm.allreduce(len(vertices))
        self.axes, cells = [0, 1], np.arange(len(vertices))
        middle = (lower + upper) / 2 if through is None else np.clip(through, lower, upper)
        # A plane along the faces of cells must fall to one side of them.
        shift = 1e-4 * (upper - lower)
        points = np.tile(np.minimum(middle + shift, upper - shift), (pixels**2, 1))
        self.plane: tuple[int, float] | None = None
        if dim == 3:
            across = np.array(lattice.cells) if lattice else np.round((upper - lower) / size)
            normal = 2 - int(across[::-1].argmin()) if normal is None else normal
            self.axes, level = [a for a in range(3) if a != normal], points[0, normal]
            self.plane = normal, float(middle[normal])
            cells = np.flatnonzero((low[:, normal] <= level) & (level <= high[:, normal]))
        self.extent = tuple(float(corner[a]) for a in self.axes for corner in (lower, upper))
        for axis, steps in zip(self.axes, np.indices((pixels, pixels))[::-1], strict=True):
            points[:, axis] = lower[axis] + (steps.ravel() + 0.5) / pixels * (upper - lower)[axis]

        distance, cell = np.full(len(points), np.inf), np.zeros(len(points), dtype=int)
        if lattice is not None:  # the nearest midpoint may be that of a thinner neighbor
            cell = holding_cells(mesh, points, cells)
            distance[cell >= 0] = 0.0
        elif len(cells):
            tree = KDTree(centres[cells] / size, balanced_tree=False)
            distance, nearest = tree.query(points / size, distance_upper_bound=50)
            cell = cells[np.minimum(nearest, len(cells) - 1)]
            reach = 0.7 * (high[cell] - low[cell])
            distance[(abs(points - centres[cell]) > reach).any(axis=1)] = np.inf
        least = np.empty_like(distance)
        self._comm.Allreduce(distance, least, op=MPI.MIN)
        self._own = np.flatnonzero(np.isfinite(distance) & (distance == least))
        self._cells = cell[self._own]
        corners = vertices[self._cells]
        gaps = (((x[corners] - points[self._own, None]) / size) ** 2).sum(axis=2)
        self._nodes = V.dofmap.list[self._cells, gaps.argmin(axis=1)]

    def __call__(self, function: fem.Function) -> Array:
        own = np.full(self._pixels**2, -np.inf)
        if function.ufl_element().embedded_superdegree == 0:
            own[self._own] = principal_values(cell_values(function)[self._cells])[:, -1]
        else:
            own[self._own] = function.x.array[self._nodes]
        self._comm.Allreduce(MPI.IN_PLACE, own, op=MPI.MAX)
        return np.where(np.isfinite(own), own, np.nan).reshape(self._pixels, self._pixels)
