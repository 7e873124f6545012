"""κ as one value or one tensor for each cell, from the forms in which users have it."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_coefficients, extract_type

from ..mesh.geometry import bounding_box, midpoints, owned_cells
from ..mesh.lattice import cell_indices, entry_at, lattice_of
from ..support.errors import InputError
from ..support.parallel import Array, Indices, shared_failure
from .averaging import Sampler, averaged, cell_means
from .forms import QUADRATURE_DEGREE, bind, compile_form, expression


def sample_field(mesh: Mesh, values: ArrayLike, *, name: str = "kappa") -> fem.Function:
    """Stretch an array over the mesh's bounding box, and sample it at the cells' midpoints.

    On a box with uneven widths or inactive cells, the array covers the whole box. Along an axis
    where it has one entry for each cell, each cell takes its own.

    Args:
        mesh: Any mesh.
        values: Indexed [y, x] or [z, y, x], with index 0 at the origin. Further axes make a
            tensor: its diagonal, (xx, yy, xy), (xx, yy, zz, xy, xz, yz), or a matrix.
        name: Of the function, and for messages.
    """
    array, dim = np.asarray(values), mesh.geometry.dim
    if array.ndim < dim or array.size == 0:
        raise InputError(f"a field of shape {array.shape} cannot fill a mesh in {dim}D")
    if lattice := lattice_of(mesh):
        rows, cells = lattice.entries(array.shape[:dim][::-1]), cell_indices(mesh, lattice).T
        index = [row[along] for row, along in zip(rows, cells, strict=True)]
        return cell_function(mesh, array[tuple(index[::-1])], name)
    return stretch_field(mesh, array, name)


def stretch_field(mesh: Mesh, values: np.ndarray, name: str) -> fem.Function:
    """`sample_field` for a medium that is defined in space, whatever the cells' widths."""
    (lower, upper), shape = bounding_box(mesh), values.shape[: mesh.geometry.dim][::-1]
    index = entry_at((midpoints(mesh) - lower) / (upper - lower), np.array(shape))
    return cell_function(mesh, values[tuple(index.T[::-1])], name)


def region_field(
    mesh: Mesh,
    regions: MeshTags | Mapping[str, Indices],
    values: Mapping[Any, ArrayLike],
    *,
    name: str = "kappa",
) -> fem.Function:
    """Give each region its own κ: a number, or a tensor as in `sample_field`.

    Args:
        mesh: Any mesh.
        regions: Tags of its cells, or the `regions` of `read_mesh`.
        values: κ for each tag or name. Where regions overlap, the later one holds.
        name: Of the function, and for messages.
    """
    if isinstance(regions, MeshTags):
        members = [regions.find(tag) for tag in values]
    elif unknown := [key for key in values if str(key) not in regions]:
        known = ", ".join(regions) or "none"
        raise InputError(f"{name} names a region {unknown[0]!r}, but the mesh has {known}")
    else:
        members = [regions[str(key)] for key in values]
    dim, cells = mesh.geometry.dim, mesh.topology.index_map(mesh.topology.dim)
    tensors = [_square(np.array([value], dtype=float), dim, name)[0] for value in values.values()]
    if any(value.ndim for value in tensors):
        tensors = [value if value.ndim else value * np.eye(dim) for value in tensors]
    shape = np.shape(tensors[0]) if tensors else ()
    field = np.full((cells.size_local + cells.num_ghosts, *shape), np.nan)
    covered = np.zeros(len(field), dtype=bool)
    for inside, value in zip(members, tensors, strict=True):
        field[inside], covered[inside] = value, True
    if missing := mesh.comm.allreduce(int((~covered[: cells.size_local]).sum())):
        raise InputError(f"{missing} cells lie in no region that has a value of {name}")
    return cell_function(mesh, field, name)


def cell_function(mesh: Mesh, values: np.ndarray, name: str = "kappa") -> fem.Function:
    """A piecewise constant function from one row for each of this rank's cells."""
    if np.iscomplexobj(values):
        raise InputError(f"{name} has complex values; only real scalars are supported")
    values = _square(values, mesh.geometry.dim, name)
    space = fem.functionspace(mesh, ("DG", 0, values.shape[1:] or None))
    function = fem.Function(space, name=name)
    function.x.array.reshape(-1, *values.shape[1:])[space.dofmap.list[:, 0]] = values
    function.x.scatter_forward()
    return function


def cell_values(kappa: fem.Function) -> Array:
    """The inverse of `cell_function`."""
    return kappa.x.array.reshape(-1, *kappa.ufl_shape)[kappa.function_space.dofmap.list[:, 0]]


def cell_volumes(mesh: Mesh) -> Array:
    """Those of the owned cells."""
    V = fem.functionspace(mesh, ("DG", 0))
    form = compile_form(mesh.comm, ufl.TestFunction(V) * ufl.dx(mesh, degree=QUADRATURE_DEGREE))
    return fem.assemble_vector(bind(form, [V], mesh)).array[V.dofmap.list[: owned_cells(mesh), 0]]


def principal_values(values: Array) -> Array:
    """The eigenvalues of each cell's κ, in ascending order."""
    return values[:, None] if values.ndim == 1 else np.linalg.eigvalsh(values)


def as_kappa(mesh: Mesh, kappa: Any, name: str = "kappa") -> fem.Function:
    """A checked copy of κ, with one value or tensor for each cell."""
    function = cell_function(mesh, in_cells(mesh, kappa, name), name)
    _require_positive(mesh.comm, cell_values(function), midpoints(mesh), name)
    return function


class AtMidpoints(NamedTuple):
    """Marks a κ or a capacity that is to be sampled, and not averaged."""

    given: Any


def in_cells(mesh: Mesh, kappa: Any, name: str) -> np.ndarray:
    """κ as it now stands, with a row for each of this rank's cells."""
    if isinstance(kappa, AtMidpoints):
        return _at_middles(mesh, kappa.given, name)
    values = _at_middles(mesh, kappa, name)
    if not _may_vary(mesh, kappa, values, name):
        return values
    _require_positive(mesh.comm, values, midpoints(mesh), name)
    sampler = Sampler(mesh, kappa, partial(_square, dim=mesh.geometry.dim, name=name))
    return averaged(sampler, values, conducts=name == "kappa")


def means_within(mesh: Mesh, kappa: Any) -> list[Array]:
    """The `cell_means` of κ, or none if it has one value in each cell."""
    if not _may_vary(mesh, kappa, _at_middles(mesh, kappa, "kappa"), "kappa"):
        return []
    means = cell_means(Sampler(mesh, kappa, partial(_square, dim=mesh.geometry.dim, name="kappa")))
    return means * mesh.comm.allreduce(not np.allclose(means[0], means[1], 1e-9, 0), op=MPI.LOR)


def two_point(kappa: fem.Function) -> fem.Function:
    """The best diagonal tensors that conduct no better: all that two-point fluxes can take."""
    if not kappa.ufl_shape:
        return kappa
    values = cell_values(kappa)
    diagonals, least = np.diagonal(values, axis1=1, axis2=2), principal_values(values)[:, :1]
    coupled = np.count_nonzero(values, axis=2) > 1
    return cell_function(kappa.function_space.mesh, np.where(coupled, least, diagonals))


def _may_vary(mesh: Mesh, kappa: Any, middles: np.ndarray, name: str) -> bool:
    """Whether it has values between the midpoints, as noise or a list for the cells has not."""
    if isinstance(kappa, ufl.core.expr.Expr):
        degrees = [f.ufl_element().embedded_superdegree for f in extract_coefficients(kappa)]
        return any(degrees) or bool(extract_type(kappa, ufl.SpatialCoordinate))
    if not callable(kappa) or mesh.comm.allreduce(np.iscomplexobj(middles)):
        return False
    x, same = padded(midpoints(mesh)[::-1][:7]), False
    with suppress(InputError, ValueError), np.errstate(all="ignore"):
        again = np.asarray(kappa(x))
        again = np.moveaxis(again, -1, 0) if again.ndim else np.full(x.shape[1], again)
        again = _square(again, mesh.geometry.dim, name)
        same = len(again) == x.shape[1] and np.allclose(again, middles[::-1][:7], 1e-9, 0)
    return not mesh.comm.allreduce(not same)


def _at_middles(mesh: Mesh, kappa: Any, name: str) -> np.ndarray:
    count = len(mesh.geometry.dofmaps[0])
    if isinstance(kappa, Real):
        values = np.full(count, float(kappa))
    elif isinstance(kappa, fem.Function) and kappa.function_space.mesh is not mesh:
        raise InputError(f"{name} lives on another mesh than V")
    elif isinstance(kappa, fem.Function) and kappa.ufl_element().embedded_superdegree == 0:
        values = cell_values(kappa)
    elif isinstance(kappa, ufl.core.expr.Expr):
        values = at_midpoints(mesh, kappa).eval(mesh, np.arange(count, dtype=np.int32))[:, 0]
    elif callable(kappa):
        with shared_failure(mesh.comm), np.errstate(all="ignore"):
            values = np.asarray(kappa(padded(midpoints(mesh))))
            values = np.moveaxis(values, -1, 0) if values.ndim else np.full(count, values)
    else:
        raise InputError(
            f"{name} must be a real number, a Function, a UFL expression or a function of x, "
            f"not {type(kappa).__name__}; sample_field turns an array into a Function"
        )
    return _square(values, mesh.geometry.dim, name)


def at_midpoints(mesh: Mesh, value: ufl.core.expr.Expr) -> fem.Expression:
    centre = mesh.ufl_domain().ufl_coordinate_element().basix_element.points.mean(axis=0)
    return expression(mesh, value, centre[None])


def padded(x: Array) -> Array:
    """Points as DOLFINx hands them to a user's function: of shape (3, n)."""
    return np.vstack([x.T, np.zeros((3 - x.shape[1], len(x)))])


def _square(values: np.ndarray, dim: int, name: str) -> Array:
    """Expand rows of tensor components to matrices."""
    if values.shape[1:] in ((), (dim, dim)):
        return values
    if values.shape[1:] not in ((dim,), (dim * (dim + 1) // 2,)):
        raise InputError(f"{name} has values of shape {values.shape[1:]}, no tensor in {dim}D")
    pairs = [(k, k) for k in range(dim)] + list(zip(*np.triu_indices(dim, 1), strict=True))
    matrices = np.zeros((len(values), dim, dim))
    for (i, j), component in zip(pairs, values.T, strict=False):
        matrices[:, i, j] = matrices[:, j, i] = component
    return matrices


def _require_positive(comm: MPI.Comm, values: Array, x: Array, name: str) -> None:
    good = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    good[good] = principal_values(values[good])[:, 0] > 0
    demand = "finite and positive"
    if values.ndim > 1:
        demand = "finite, symmetric and positive definite"
        skew = abs(values[good] - values[good].transpose(0, 2, 1)).max(axis=(1, 2), initial=0)
        good[good] = skew <= 1e-12 * abs(values[good]).max(axis=(1, 2), initial=0)
    with shared_failure(comm):
        if not good.all():
            cell = np.argmin(good)
            raise InputError(
                f"{name} must be {demand}, but is {values[cell].tolist()} "
                f"in the cell at {x[cell].round(9).tolist()}"
            )
