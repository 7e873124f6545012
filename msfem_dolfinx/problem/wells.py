"""Wells and probes: points and lines anywhere in the mesh, as weights on its nodes."""

import itertools
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, SupportsFloat

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import null_space

from ..linalg.distributed import Link, joined
from ..mesh.geometry import bounding_box, owned_cells
from ..mesh.locate import values_at
from ..mesh.numbering import is_on_facets
from ..mesh.periodic import outline, period_lengths, unwrapped
from ..support.arguments import positive_number
from ..support.errors import InputError, Note, warn
from ..support.parallel import Array, Indices, Mask, total
from .coefficients import cell_values
from .faces import Faces
from .near_well import NearWell

# A point this near to a cell, as a share of its size, is in it. It allows for map coordinates,
# whose last digit is a nanometre, and for mesh files with eight digits.
NEAR = 1e-6


@dataclass(frozen=True)
class Well:
    """A point, or a line, at which fluid or heat enters. Give one of `rate` and `value`.

    Attributes:
        at: A point, whose coordinates may be Constants. Several points make one well of them all.
        to: The other end of a line, or of each of several segments.
        rate: The total into the domain, shared out in proportion to κ across the line. It is a
            number, a Constant, a `Schedule` or any function of t.
        value: u there. It holds at the nearest nodes, and takes what `Dirichlet` takes.
        radius: That of the bore. With it, the well has one value along its length, which differs
            from u in its cells by Peaceman's index. A given `value` then takes what `rate` does.
        skin: What damage near the bore adds to the logarithm in that index.
    """

    at: ArrayLike
    to: ArrayLike | None = None
    _: KW_ONLY
    rate: Any = None
    value: Any = None
    radius: float | None = None
    skin: float = 0.0


def as_numbers(given: Any) -> Any:
    """Points as they stand now, in nested lists."""
    if isinstance(given, fem.Constant | np.ndarray):
        return np.asarray(getattr(given, "value", given)).tolist()
    if isinstance(given, list | tuple):
        return [as_numbers(entry) for entry in given]
    return float(given) if isinstance(given, SupportsFloat) else given


class Weights(NamedTuple):
    """A sparse fine vector: some of this rank's own nodes, ascending, and its entries there."""

    nodes: Indices
    values: Array


class _Hits(NamedTuple):
    """Each pair of a point and an owned cell that holds it, with the cell's shape functions."""

    points: Indices
    cells: Indices
    shapes: Array


class Locator:
    """Finds points and lines in the mesh. All calls are collective."""

    def __init__(
        self, V: fem.FunctionSpace, kappa: fem.Function, faces: Faces | None, on_edges: bool
    ) -> None:
        self._V, self._kappa, self._comm, self._dim = V, kappa, V.mesh.comm, V.mesh.geometry.dim
        self._cells, self.faces = V.mesh.geometry.dofmaps[0][: owned_cells(V.mesh)], faces
        self._corners, self._on_facets = basix.geometry(V.mesh.basix_cell()), is_on_facets(V)
        nodal = "edges" if on_edges else "nodal"
        self._elements = "cells" if faces else "facets" if self._on_facets else nodal

    def probe(self, name: str, point: ArrayLike) -> Weights:
        """The functional u ↦ u(point)."""
        points = self._points(name, point)
        if len(points) > 1:
            raise InputError(f"{name} must be one point")
        hits, shares = self._at(name, points)
        if self.faces:
            numbers, weights = self.faces.interpolation(hits.cells, hits.shapes @ self._corners)
            return self._gathered(numbers, shares[:, None] * weights)
        shapes = hits.shapes
        if self._on_facets and len(shapes):
            shapes = self._V.element.basix_element.tabulate(0, shapes @ self._corners)[0, :, :, 0]
        return self._spread(hits, shares[:, None] * (shapes if len(shapes) else self._shapes(hits)))

    def bore(self, name: str, well: Well, held: Mask) -> tuple[Weights, Indices, sparse.sparray]:
        """Peaceman's index as weights on the nodes, and as a matrix on some global numbers.

        `held` marks the owned nodes of the sides with a value or a transfer.
        """
        radius = positive_number(f"{name}.radius", well.radius)
        if not (isinstance(well.skin, Real) and np.isfinite(float(well.skin))):
            raise InputError(f"{name}.skin must be a finite number, not {well.skin!r:.60}")
        if (well.to is None) == (self._dim == 3):
            raise InputError(f"{name}: a well with a radius is a point in 2D, and a line in 3D")
        hits, weights, planes = self._sample(name, well)
        counts = total(self._comm, np.bincount(hits.points, minlength=self._sampled).astype(float))
        kappa, mesh = cell_values(self._kappa), self._V.mesh
        vertices = self._x[self._cells[hits.cells]]
        places = np.einsum("hv,hvd->hd", hits.shapes, vertices)
        each = zip(vertices - places[:, None], kappa[hits.cells], planes, hits.shapes, strict=True)
        found = [
            NearWell(mesh.basix_cell(), self._elements, *hit, sharing, radius)
            for hit, sharing in zip(each, counts[hits.points], strict=True)
        ]
        radii = np.array([near.radius for near in found])
        logarithms = np.log(radii / radius) + well.skin
        if self._comm.allreduce(bool((logarithms <= 0).any())):
            least = min(joined(self._comm, radii))
            raise InputError(
                f"{name} is wider than its cells, whose equivalent radius is {least:.3g}: use "
                "coarser cells there, or give it no radius"
            )
        numbers = self._numbers(hits)
        holds = Link(self._comm, len(held), numbers.ravel()).pull(1.0 * held).reshape(numbers.shape)
        box = np.mean(outline(mesh), axis=0), period_lengths(mesh)
        rings = [unwrapped(at + near.rings, *box) for at, near in zip(places, found, strict=True)]
        index, shapes = 2 * np.pi * weights, self._shapes(hits)
        for k, around in enumerate(values_at(mesh, kappa, rings, self._near)):
            shares = _across(around, planes[k]) / self._across(hits.cells[[k]], planes[k])
            index[k] *= found[k].index(logarithms[k], shares, closed=not holds[k].any())
        blocks = [k * np.outer(shape, shape) for k, shape in zip(index, shapes, strict=True)]
        matrix = sparse.block_diag([sparse.coo_array((0, 0)), *map(sparse.coo_array, blocks)])
        return self._spread(hits, index[:, None] * shapes), numbers.ravel(), matrix

    def shares(self, name: str, well: Well) -> Weights:
        """The load of a unit rate."""
        hits, weights, _ = self._sample(name, well)
        weights = weights / self._comm.allreduce(weights.sum())
        return self._spread(hits, weights[:, None] * self._shapes(hits))

    def nearest(self, name: str, well: Well, watertight: bool = True) -> Indices:
        """The owned nodes at which a well's value holds."""
        hits, _, planes = self._sample(name, well)
        if self.faces or self._on_facets:
            return self._spread(hits, self._shapes(hits)).nodes
        x = self._x[self._cells[hits.cells]]
        # Of two nodes that are equally near, the lower wins, in whichever cell the point is found.
        order = np.lexsort([*np.moveaxis(x, 2, 0), -hits.shapes.round(5)], axis=-1)
        held = np.arange(x.shape[1]) == order[:, :1]
        if watertight and self._dim == 2 and well.to is not None:
            # A cell joins all its nodes, so a line parts it only if it holds those on one side.
            normals = np.reshape(planes, (-1, 2, 1))
            normals = normals * np.sign(normals.mT @ [[1.0], [1e-9]])
            heights = ((x - hits.shapes[:, None] @ x) @ normals)[..., 0]
            heights = (heights / np.ptp(heights, axis=1, keepdims=True)).round(5)
            lower = heights.max(axis=1, keepdims=True) >= -heights.min(axis=1, keepdims=True)
            slants = (abs(normals) > NEAR).all(axis=1)
            held |= slants & np.where(lower, heights < 0, heights > 0)
        return self._spread(hits, held).nodes

    @cached_property
    def _x(self) -> Array:
        return self._V.mesh.geometry.x[:, : self._dim]

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        lower = self._x[self._cells[:, 0]]
        upper = lower.copy()
        for vertex in self._cells.T[1:]:
            x = self._x.take(vertex, axis=0)
            lower, upper = np.minimum(lower, x), np.maximum(upper, x)
        margin = NEAR * (upper - lower)
        return lower - margin, upper + margin

    def _points(self, name: str, given: ArrayLike) -> Array:
        try:
            points = np.atleast_2d(np.array(as_numbers(given), dtype=float))
        except (TypeError, ValueError):
            raise InputError(f"{name}: a point is a list of numbers, not {given!r:.60}") from None
        if points.ndim == 2 and points.shape[1] == 3 and not points[:, self._dim :].any():
            points = points[:, : self._dim]  # DOLFINx pads points with zeros
        if points.shape[1:] != (self._dim,) or not points.size or not np.isfinite(points).all():
            raise InputError(f"{name} needs {self._dim} finite coordinates, not {given!r:.60}")
        lower, upper = bounding_box(self._V.mesh)
        margin = NEAR * (upper - lower)
        if (outside := ((points < lower - margin) | (points > upper + margin)).any(axis=1)).any():
            raise InputError(
                f"{name}: the point {points[outside.argmax()].tolist()} is outside the mesh, "
                f"which reaches from {lower.tolist()} to {upper.tolist()}"
            )
        return points

    def _sample(self, name: str, well: Well) -> tuple[_Hits, Array, list[Array]]:
        """Quadrature points on the well; each hit's weight, with κ; and its axes across it."""
        starts = self._points(name, well.at)
        if well.to is None:
            hits, shares = self._at(name, starts)
            self._sampled, axes = len(starts), np.eye(self._dim)
            return hits, shares * self._across(hits.cells, axes), [axes] * len(shares)
        ends = self._points(name, well.to)
        if ends.shape != starts.shape or not (ends - starts).any(axis=1).all():
            raise InputError(f"{name}: each segment needs two different ends; a point has no `to`")
        near, parts, weights = self._near(np.vstack([starts, ends])), [], []
        planes, self._sampled = list[Array](), 0
        lengths = np.zeros(2)  # outside the mesh, and in all
        for start, end in zip(starts, ends, strict=True):
            cells, along = self._near(np.array([start, end]), near), end - start
            cells, cuts = self._cuts(cells, start, along)
            # Two Gauss points on each piece: along a line a shape function is at most cubic.
            half = np.repeat(np.diff(cuts) / 2, 2)
            s = np.repeat(cuts[:-1], 2) + half * (1 + np.resize([-1, 1], len(half)) / np.sqrt(3))
            hits, counts = self._find(start + s[:, None] * along, cells)
            ds = half * np.linalg.norm(along)
            across = self._across(hits.cells, axes := null_space(along[None]))
            parts.append(hits._replace(points=self._sampled + hits.points))
            planes, self._sampled = planes + [axes] * len(across), self._sampled + len(s)
            weights.append(ds[hits.points] / counts[hits.points] * across)
            lengths += ds[counts == 0].sum(), ds.sum()
        if (outside := lengths[0] / lengths[1]) > 1 - NEAR:
            raise InputError(f"{name} is outside the mesh: its line meets no cell")
        if outside > 1e-3:
            doubt = f"{100 * outside:.2g} % of {name} is outside the mesh; the rest is the well"
            warn(Note(doubt))
        return (
            _Hits(*map(np.concatenate, zip(*parts, strict=True))),
            np.concatenate(weights),
            planes,
        )

    def _at(self, name: str, points: Array) -> tuple[_Hits, Array]:
        hits, counts = self._find(points, self._near(points))
        if not counts.all():
            place = points[counts.argmin()].tolist()
            raise InputError(f"{name}: the point {place} is outside the mesh, in none of its cells")
        return hits, 1 / counts[hits.points]

    def _near(self, points: Array, cells: Indices | None = None) -> Indices:
        """Those of the cells whose boxes meet that of the points."""
        lower, upper = self._boxes if cells is None else (box[cells] for box in self._boxes)
        meets = ((lower <= points.max(axis=0)) & (upper >= points.min(axis=0))).all(axis=1)
        return np.flatnonzero(meets) if cells is None else cells[meets]

    def _cuts(self, cells: Indices, start: Array, along: Array) -> tuple[Indices, Array]:
        """The cells that start + s along may cross, and the s at which it meets their facets."""
        with np.errstate(all="ignore"):
            ends = np.array([(box[cells] - start) / along for box in self._boxes])
            enter, leave = np.nanmax(ends.min(axis=0), 1), np.nanmin(ends.max(axis=0), 1)
            cells, enter, leave = (a[enter <= leave] for a in (cells, enter, leave))
            facets = basix.topology(self._V.mesh.basix_cell())[self._dim - 1]
            x = self._x[self._cells[cells][:, [facet[: self._dim] for facet in facets]]] - start
            edges = x[:, :, 1:] - x[:, :, :1]
            if self._dim == 2:
                normals = edges[:, :, 0, ::-1] * [1, -1]
            else:
                normals = np.cross(edges[:, :, 0], edges[:, :, 1])
            s = (normals * x[:, :, 0]).sum(axis=2) / (normals @ along)
        s = s[(s >= np.maximum(enter, 0)[:, None]) & (s <= np.minimum(leave, 1)[:, None])]
        cuts = np.unique(np.concatenate([[0.0, 1.0], *self._comm.allgather(s)]))
        return cells, cuts[np.diff(cuts, prepend=-1) > 1e-9]

    def _find(self, points: Array, cells: Indices) -> tuple[_Hits, Array]:
        """The hits among these cells, and how many cells of the whole mesh hold each point."""
        element = self._V.mesh.ufl_domain().ufl_coordinate_element().basix_element
        cmap = self._V.mesh.geometry.cmaps[0]
        lower, upper = self._boxes
        found: list[tuple[int, int, Array]] = []
        # A point on a periodic side lies on the opposite one too.
        shifts = itertools.product(
            *({0.0, -length, length} for length in period_lengths(self._V.mesh))
        )
        images = [points + shift for shift in shifts if any(shift)]
        searches = [(points, cells), *((image, self._near(image)) for image in images)]
        for points, cell in ((x, cell) for x, near in searches for cell in near):
            corners = self._x[self._cells[cell]]
            # At unit size, so that the pull-back's tolerance means the same in any units.
            origin, size = corners[0], upper[cell] - lower[cell]
            for k in np.flatnonzero(((points >= lower[cell]) & (points <= upper[cell])).all(1)):
                try:
                    at = cmap.pull_back((points[[k]] - origin) / size, (corners - origin) / size)
                except RuntimeError:  # outside a distorted cell, the map may have no inverse
                    continue
                shape = element.tabulate(0, at).ravel()
                if shape.min() > -NEAR:
                    shape[shape < 1e-12] = 0.0
                    found.append((int(k), cell, shape / shape.sum()))
        hits = _Hits(
            np.array([hit[0] for hit in found], dtype=np.intp),
            np.array([hit[1] for hit in found], dtype=np.intp),
            np.reshape([hit[2] for hit in found], (-1, self._cells.shape[1])),
        )
        counts = np.bincount(hits.points, minlength=len(points)).astype(float)
        return hits, total(self._comm, counts)

    def _across(self, cells: Indices, directions: Array) -> Array:
        return _across(cell_values(self._kappa)[cells], directions)

    def _shapes(self, hits: _Hits) -> Array:
        """How a source is shared among a cell's values."""
        count = self._V.dofmap.list.shape[1]
        if self.faces or self._on_facets:
            return np.full((len(hits.cells), count), 1 / count)
        return hits.shapes

    def _numbers(self, hits: _Hits) -> Indices:
        dofs = self._V.dofmap.list[hits.cells]
        return self._V.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)

    def _spread(self, hits: _Hits, entries: np.ndarray) -> Weights:
        return self._gathered(self._numbers(hits), entries)

    def _gathered(self, numbers: Indices, entries: np.ndarray) -> Weights:
        link = Link(self._comm, self._V.dofmap.index_map.size_local, numbers.ravel())
        vector = link.push(entries.ravel())
        nodes = np.flatnonzero(vector).astype(np.int32)
        return Weights(nodes, vector[nodes])


def _across(kappa: Array, directions: Array) -> Array:
    """The geometric mean of each κ over the orthonormal columns of `directions`."""
    if kappa.ndim == 1:
        return kappa
    return np.linalg.det(directions.T @ kappa @ directions) ** (1 / directions.shape[1])
