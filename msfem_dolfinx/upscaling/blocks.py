"""`upscale`, and the tensors of the blocks of a coarse lattice."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..mesh.box import lattice_mesh
from ..mesh.geometry import owned_cells
from ..mesh.lattice import Lattice, along_axis, box_of, cell_indices
from ..mesh.periodic import FEWEST_ACROSS
from ..offline.construction import Progress
from ..problem.coefficients import as_kappa, cell_values, means_within, principal_values
from ..problem.given import material
from ..problem.problem import Problem
from ..support.arguments import one_of, positive_integers
from ..support.errors import InputError
from ..support.parallel import Array, Indices, exchange, extremes, one_thread, shared_failure, total
from .effective import CONDITIONS, Upscaled, effective

# A block that nothing crosses gets this share of the least κ, as a κ must be positive.
CLOSED = 1e-9


class Blocks(NamedTuple):
    """Arrays are indexed [y, x] or [z, y, x], and tensors have two more axes.

    Attributes:
        widths: Those of the blocks along each axis.
        flows: For each axis, the conductivity under a drop along it, on the `"fine"` and on the
            `"upscaled"` field, and the `"error"` of the latter as a share of the former.
    """

    widths: list[Array]
    tensor: Array
    lower: Array
    upper: Array
    capacity: Array
    porosity: Array
    flows: dict[str, dict[str, float]]


@one_thread()
def upscale(
    medium: Problem | fem.Function,
    conditions: str = "periodic",
    *,
    blocks: Sequence[int] | None = None,
    progress: Progress | None = None,
) -> Upscaled:
    """The effective tensor of κ, with bounds that take in the mesh's error. All ranks must call it.

    Args:
        medium: A problem, of which only the mesh, κ and c count; or κ as a `Function`.
        conditions: On the sides of the box. u less a linear function is `"periodic"`; or u is
            `"linear"` on all sides; or it takes a `"drop"` between two and the others are closed,
            which gives the diagonal alone.
        blocks: Also upscale each of so many blocks along each axis of a `box_mesh`.
        progress: As for `solve`.
    """
    if isinstance(medium, fem.Function):
        return upscaled(medium.function_space.mesh, medium, None, conditions, blocks, progress)
    if not isinstance(medium, Problem):
        raise InputError(f"upscale takes a Problem or a Function, not {type(medium).__name__}")
    if medium.edited:
        raise InputError("upscaling cannot take a deck's changes to its faces")
    given = medium.materials
    return upscaled(medium.mesh, given["kappa"], given["capacity"], conditions, blocks, progress)


def upscaled(
    mesh: Mesh,
    kappa: Any,
    capacity: Any,
    conditions: str,
    blocks: Sequence[int] | None,
    progress: Progress | None,
) -> Upscaled:
    """`upscale` for the arguments of a `Problem`."""
    one_of("conditions", conditions, CONDITIONS)
    cuts = None if blocks is None else _cuts(mesh, blocks)
    kappa = material("kappa", kappa, mesh)
    media = [cell_values(as_kappa(mesh, kappa)), *means_within(mesh, kappa)]
    if capacity is not None:
        capacity = cell_values(as_kappa(mesh, material("capacity", capacity, mesh), "capacity"))
    found = effective(mesh, media, capacity, conditions)
    if cuts:
        found.blocks = _blocks(mesh, media, capacity, conditions, cuts, progress)
    return found


def _cuts(mesh: Mesh, blocks: Sequence[int]) -> list[Indices]:
    """The fine lines between the blocks, along each axis."""
    lattice, counts = box_of(mesh), positive_integers("blocks", blocks)
    if lattice is None or lattice.lines is None or mesh.ufl_cell().is_simplex:
        raise InputError("blocks need a box of rectangular cells")
    if len(counts) != len(lattice.cells) or np.greater(counts, lattice.cells).any():
        raise InputError(
            f"blocks = {list(counts)} does not fit a box of {list(lattice.cells)} cells"
        )
    return [np.arange(k + 1) * n // k for k, n in zip(counts, lattice.cells, strict=True)]


def _blocks(
    mesh: Mesh,
    media: list[Array],
    capacity: Array | None,
    conditions: str,
    cuts: list[Indices],
    progress: Progress | None,
) -> Blocks:
    comm, count, dim, lattice = mesh.comm, owned_cells(mesh), len(cuts), box_of(mesh)
    assert lattice and lattice.lines
    shape, cells = [len(along) - 1 for along in cuts], cell_indices(mesh, lattice)[:count]
    places = [np.searchsorted(c, i, "right") - 1 for c, i in zip(cuts, cells.T, strict=True)]
    numbers = np.ravel_multi_index(places, shape, order="F")
    columns = [
        np.ones(count) if capacity is None else capacity[:count],
        *(k[:count] for k in media),
    ]
    numbers, cells, *columns = exchange(comm, numbers % comm.size, numbers, cells, *columns)
    order = np.argsort(numbers, kind="stable")
    ours, starts = np.unique(numbers[order], return_index=True)
    tensors, amounts = np.zeros((3, math.prod(shape), dim, dim)), np.zeros((2, math.prod(shape)))
    with shared_failure(comm):
        for done, (number, rows) in enumerate(zip(ours, np.split(order, starts[1:]), strict=False)):
            place = np.unravel_index(number, shape, order="F")
            ends = [along[k : k + 2] for along, k in zip(cuts, place, strict=True)]
            widths = [np.diff(x[a : b + 1]) for x, (a, b) in zip(lattice.lines, ends, strict=True)]
            inside = cells[rows] - [first for first, _ in ends]
            block = _alone(widths, inside, [column[rows] for column in columns], conditions)
            tensors[:, number] = block.tensor, block.lower, block.upper
            amounts[:, number] = block.capacity, block.porosity
            if progress:
                progress("blocks", done + 1, len(ours))
    tensors, amounts = total(comm, tensors), total(comm, amounts)
    least = CLOSED * extremes(comm, principal_values(media[0]))[0]
    tensors[0] += least * np.eye(dim) * (principal_values(tensors[0])[:, :1, None] < least)
    widths = [np.diff(line[along]) for line, along in zip(lattice.lines, cuts, strict=True)]

    coarse = lattice_mesh(_lattice(widths), comm, simplices=False)
    own = np.ravel_multi_index(tuple(cell_indices(coarse, _lattice(widths)).T), shape, order="F")
    pairs = (mesh, media), (coarse, [tensors[0, own]])
    fine, got = (effective(m, k, None, "drop").tensor.diagonal().tolist() for m, k in pairs)
    flows = {
        axis: {"fine": a, "upscaled": b, "error": abs(b - a) / (a or max(b, least / CLOSED))}
        for axis, a, b in zip("xyz", fine, got, strict=False)
    }
    fields = [*tensors.reshape(3, *shape[::-1], dim, dim), *amounts.reshape(2, *shape[::-1])]
    return Blocks(widths, *fields, flows)  # type: ignore[call-arg,arg-type]


def _alone(widths: list[Array], cells: Indices, columns: list[Array], conditions: str) -> Upscaled:
    """That of one block, on this rank. `columns` are its capacity and its media."""
    rows = np.full([len(along) for along in widths], -1)
    rows[tuple(cells.T)] = range(len(cells))
    if conditions == "periodic":  # a thin block is the same when it is repeated
        repeats = [math.ceil(FEWEST_ACROSS * along.max() / along.sum() - 1e-9) for along in widths]
        rows, widths = np.tile(rows, repeats), list(map(np.tile, widths, repeats))
    lattice = _lattice(widths, None if rows.min() >= 0 else rows.T >= 0)
    mesh = lattice_mesh(lattice, MPI.COMM_SELF, simplices=False)
    capacity, *media = (c[rows[tuple(cell_indices(mesh, lattice).T)]] for c in columns)
    return effective(mesh, media, capacity, conditions)


def _lattice(widths: list[Array], active: Any = None) -> Lattice:
    lines = (np.append(0.0, np.cumsum(along)) for along in widths)
    return Lattice(tuple(along_axis(x, a, len(widths)) for a, x in enumerate(lines)), active)
