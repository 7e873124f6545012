"""Data that varies within a cell: which cells it cuts, and its means over those."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh
from scipy import sparse

from ..mesh.geometry import cell_vertices
from ..support.parallel import Array, Indices, Mask, shared_failure
from .forms import expression

# Points in every cell, which meet any layer of a tenth of its width along an axis. Points in the
# cells beside one that is cut, where a slanting layer may clip a corner.
EVERYWHERE, BESIDE = 12, 256
# The points that give a mean: the first many in a cell, or fewer if all would be over the second.
MOST_POINTS, ALL_POINTS = 4096, 3e7
# Points along each edge of a cell, for the direction of its layers.
GRID = 12
# Where κ varies by less than this factor within a cell, its means are within 2 % of each other.
LAYERED = 1.5
# Values that are held at a time.
CHUNK = 2**18


class Sampler:
    """A UFL expression, or a NumPy function of x, at any points of any cells."""

    def __init__(
        self, mesh: Mesh, value: Any, shaped: Callable[[Array], Array] = np.asarray
    ) -> None:
        self.mesh, self._value, self._shaped = mesh, value, shaped
        self.cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element

    def spread(self, count: int) -> Array:
        """Points of the reference cell. On a box, each axis sees them evenly spaced."""
        return _spread(count, self.mesh.topology.dim, self.mesh.ufl_cell().is_simplex)

    def shapes(self, points: Array) -> Array:
        """Those of the vertices, with a row for each point."""
        return self._element.tabulate(0, points)[0, :, :, 0]

    def reduced(self, points: Array, cells: Indices, reduce: Callable[[Array], Array]) -> Array:
        """A row for each cell, from its values as [cell, point, ...]. Collective."""
        symbolic = isinstance(self._value, ufl.core.expr.Expr)
        compiled = expression(self.mesh, self._value, points) if symbolic else None
        shapes, rows = self.shapes(points), []
        with shared_failure(self.mesh.comm), np.errstate(all="ignore"):
            for part in _parts(cells, CHUNK // len(points)):
                if compiled:
                    values = compiled.eval(self.mesh, part)
                    values = values.reshape(len(part) * len(points), *values.shape[2:])
                else:
                    x = self._corners(part).transpose(2, 0, 1) @ shapes.T
                    values = np.asarray(self._value(x.reshape(3, -1)))
                    values = (
                        np.moveaxis(values, -1, 0) if values.ndim else np.full(x[0].size, values)
                    )
                values = self._shaped(values)
                rows.append(reduce(values.reshape(len(part), len(points), *values.shape[1:])))
        return np.concatenate(rows)

    def cut_cells(self, found: Mask, varies: Callable[[Array], Any]) -> Indices:
        """Those `found`, and all that are joined to them and in which a closer look `varies`."""
        mesh, looked = self.mesh, found.copy()
        nodes, touched = cell_vertices(mesh), la.vector(mesh.topology.index_map(0))
        new = self.cells[found]
        while mesh.comm.allreduce(len(new)):
            touched.array[:] = 0.0
            touched.array[nodes[new]] = 1.0
            touched.scatter_reverse(la.InsertMode.add)
            touched.scatter_forward()
            beside = self.cells[(touched.array > 0)[nodes].any(axis=1) & ~looked]
            new = beside[self.reduced(self.spread(BESIDE), beside, varies) > 0]
            looked[beside], found[new] = True, True
        return self.cells[found]

    def dense(self, cells: Indices) -> Array:
        """The points for means over these cells."""
        owned = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        count = self.mesh.comm.allreduce(int((cells < owned).sum()))
        return self.spread(next((n for n in (MOST_POINTS, 1024) if n * count < ALL_POINTS), BESIDE))

    def directions(self, cells: Indices, scalar: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Axes as columns, and the share of the variation that lies along each, the least first."""
        dim = self.mesh.topology.dim
        points, differences = _grid(dim, self.mesh.ufl_cell().is_simplex)

        def structure(values: Array) -> Array:
            slopes = np.stack([scalar(values) @ along for along in differences], axis=1)
            return slopes @ slopes.mT

        tensors = self.reduced(points, cells, structure)
        slopes = self._element.tabulate(1, self.spread(1))[1:, 0, :, 0]
        corners = self._corners(cells)[..., :dim]
        inverses = np.linalg.inv(slopes @ (corners - corners[:, :1]))
        sizes, axes = np.linalg.eigh(inverses @ tensors @ inverses.mT)
        # A slanting edge is a staircase on the grid, which adds a little along it.
        shares = np.divide(sizes, sizes[:, -1:], np.ones_like(sizes), where=sizes[:, -1:] > 0) ** 4
        return axes, shares / shares.sum(axis=1, keepdims=True)

    def _corners(self, cells: Indices) -> Array:
        return self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][cells]]


def averaged(sampler: Sampler, middles: Array, conducts: bool) -> Array:
    """The values at the cells' `middles`, but means where those would not stand for a cell.

    What `conducts` becomes the tensor of a laminate. Anything else takes its plain mean.
    """
    cells = _layered_cells(sampler)
    if not sampler.mesh.comm.allreduce(len(cells)):
        return middles
    points, values = sampler.dense(cells), middles.astype(float)
    if not conducts:
        values[cells] = sampler.reduced(points, cells, lambda found: found.mean(axis=1))
        return values
    axes, shares = sampler.directions(cells, lambda found: np.log(_diagonals(found)).sum(axis=2))
    if middles.ndim == 1:
        values = values[:, None, None] * np.eye(axes.shape[1])
        means = sampler.reduced(points, cells, lambda k: np.stack([k, 1 / k], 1).mean(axis=2))
        # Across layers this is the harmonic mean, and for a texture it is Matheron's.
        principal = means[:, :1] ** (1 - shares) / means[:, 1:] ** shares
        tensors = axes * principal[:, None] @ axes.mT
    else:
        normals = _parts(axes[..., -1], CHUNK // len(points))
        tensors = sampler.reduced(points, cells, lambda found: _laminate(found, next(normals)))
    roots = np.sqrt(_diagonals(tensors[:, None]))
    tensors[abs(tensors) < 1e-9 * roots * roots.mT] = 0.0  # layers along the axes stay diagonal
    values[cells] = (tensors + tensors.mT) / 2
    return values


def cell_means(sampler: Sampler) -> list[Array]:
    """Each cell's harmonic and arithmetic mean, and then two that bound its conductivity.

    In a cell that is cut, the flux may lean towards any vertex, so a bound takes the worst.
    """

    def worst(values: Array, weights: Array) -> Array:
        means = np.einsum("cp...,pv->cv...", values, weights / weights.sum(axis=0), optimize=True)
        return means[range(len(means)), _diagonals(means).sum(axis=2).argmax(axis=1)]

    def means(values: Array, weights: Array) -> Array:
        inverse: Any = np.reciprocal if values.ndim == 2 else np.linalg.inv
        both = weights.sum(axis=1, keepdims=True), weights
        pairs = [(inverse(worst(inverse(values), w)), worst(values, w)) for w in both]
        return np.stack([*pairs[0], *pairs[1]], axis=1)

    points, weights = basix.make_quadrature(sampler.mesh.basix_cell(), 5)
    found = sampler.reduced(points, sampler.cells, partial(means, weights=weights[:, None]))
    points = sampler.dense(cells := _layered_cells(sampler))
    found[cells] = sampler.reduced(points, cells, partial(means, weights=sampler.shapes(points)))
    return list(found.swapaxes(0, 1))


def _layered_cells(sampler: Sampler) -> Indices:
    found = sampler.reduced(sampler.spread(EVERYWHERE), sampler.cells, _is_layered) > 0
    return sampler.cut_cells(found, _is_layered)


def _laminate(kappa: Array, normals: Array) -> Array:
    """The effective tensor of layers of any tensors, as [cell, point, i, j]."""
    fluxes = np.einsum("cpij,cj->cpi", kappa, normals)
    across = np.einsum("cpi,ci->cp", fluxes, normals)[..., None]
    tilt, count = (fluxes / across).mean(axis=1), kappa.shape[1]
    along = kappa.mean(axis=1) - fluxes.mT @ (fluxes / across) / count
    return along + tilt[:, :, None] * tilt[:, None] / (1 / across).mean(axis=1)[..., None]


def _diagonals(values: Array) -> Array:
    return values[..., None] if values.ndim == 2 else np.diagonal(values, axis1=2, axis2=3)


def _is_layered(values: Array) -> Array:
    diagonals = _diagonals(values)
    return (diagonals.max(axis=1) > LAYERED * diagonals.min(axis=1)).any(axis=1).astype(float)


def _parts(rows: Any, size: int) -> Iterator[Any]:
    """At least one, so that a rank without rows learns their shape."""
    return (rows[start : start + size] for start in range(0, max(len(rows), 1), size))


@cache
def _spread(count: int, dim: int, simplex: bool) -> Array:
    # Multiples of the golden or the plastic ratio fill a box evenly. Their ranks keep that.
    steps = np.outer([[0.6180339887], [0.7548776662, 0.5698402910]][dim - 2], range(count)) % 1
    points = (np.vstack([np.arange(count), steps.argsort().argsort()]).T + 0.5) / count
    return np.diff(np.sort(points), prepend=0.0) * (1 - 1e-6) + 1e-7 if simplex else points


@cache
def _grid(dim: int, simplex: bool) -> tuple[Array, Any]:
    """Points in rows, and for each axis a matrix that takes their values to its slopes."""
    places = np.array(list(itertools.product(range(GRID), repeat=dim)))
    places = places[places.sum(axis=1) + dim / 2 < GRID] if simplex else places
    numbers = np.full([GRID + 1] * dim, -1)
    numbers[tuple(places.T)] = range(len(places))
    corners = basix.geometry(basix.CellType[("quadrilateral", "hexahedron")[dim - 2]]).astype(int)
    boxes = numbers[tuple((places[:, None] + corners).T)].T
    boxes = boxes[(boxes >= 0).all(axis=1)]
    at = boxes.ravel(), np.arange(len(boxes)).repeat(2**dim)
    shape = len(places), len(boxes)
    slopes = [sparse.csc_array((np.tile(2.0 * k - 1, len(boxes)), at), shape) for k in corners.T]
    return (places + 0.5) / GRID, slopes
