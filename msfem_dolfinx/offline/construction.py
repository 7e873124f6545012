"""Runs a local space on every neighborhood, and joins the results into a basis."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.linalg import lapack

from ..linalg.band import independent
from ..linalg.distributed import fetch
from ..linalg.substructure import is_small
from ..support.errors import InputError
from ..support.parallel import Array, Indices, shared_failure
from .basis import Basis
from .grid import CoarseGrid
from .layers import from_layers, subset
from .local_spaces import LocalSpace
from .neighborhood import Neighborhood, Partition
from .subdomain import Subdomain

Progress = Callable[[str, int, int], None]


def construct(
    subdomain: Subdomain,
    space: LocalSpace,
    modes: Indices,
    options: dict[str, Any],
    progress: Progress | None,
) -> Basis:
    """Build the basis with at most `modes[i]` functions at node i, or one for each piece."""
    comm, grid = subdomain.problem.comm, subdomain.grid
    partition = Partition(subdomain)
    layers = np.zeros((len(subdomain.x), int(modes.max()), grid.colours))
    found: dict[int, Array] = {}
    with shared_failure(comm):
        for done, patch in enumerate(partition.neighborhoods(subdomain.own.tolist())):
            inside = np.flatnonzero((patch.chi != 0) & ~patch.dirichlet)
            functions, values = _functions(patch, space, int(modes[patch.index]), grid, options)
            functions, kept = _orthonormal(functions.take(inside, axis=0) * patch.chi[inside, None])
            layers = _deepened(layers, len(kept))
            layers[:, : len(kept), patch.colour][patch.nodes[inside]] = functions
            found[patch.index] = values[kept]
            if progress:
                progress("offline", done + 1, len(subdomain.own))
    layers = subdomain.link.push(_deepened(layers, comm.allreduce(layers.shape[1], MPI.MAX)))
    return join(partition, layers, found, options)


def join(
    partition: Partition, layers: Array, found: dict[int, Array], options: dict[str, Any]
) -> Basis:
    """Make one basis of the `layers`, and of the eigenvalues that each rank has `found`."""
    subdomain = partition.subdomain
    comm, grid = subdomain.problem.comm, subdomain.grid
    found = {node: values for part in comm.allgather(found) for node, values in part.items()}
    counts = np.array([len(found.get(node, ())) for node in range(grid.nodes)])
    eigenvalues = np.full((grid.nodes, counts.max()), np.nan)
    for node, values in found.items():
        eigenvalues[node, : len(values)] = values
    layers = layers[:, : counts.max()]
    basis = from_layers(subdomain, layers, counts, eigenvalues, options, partition.blocks)

    # The mass matrix shows dependence whatever the contrast; the stiffness would hide it.
    if is_small(basis.M) and not (keep := independent(fetch(basis.M, None, None))).all():
        basis = subset(basis, keep)
    return basis


def _deepened(layers: Array, count: int) -> Array:
    """With room for at least so many functions a node."""
    lacking = count - layers.shape[1]
    return np.pad(layers, ((0, 0), (0, lacking), (0, 0))) if lacking > 0 else layers


def _functions(
    patch: Neighborhood, space: LocalSpace, count: int, grid: CoarseGrid, options: dict[str, Any]
) -> tuple[Array, Array]:
    """The columns φ_k for one neighborhood, and their eigenvalues."""
    size = len(patch.nodes)
    at_side = patch.meets_dirichlet and grid.on_boundary[patch.index]
    boundary = options["boundary"] if at_side else "spectral"
    if boundary == "none" or count == 0:
        return np.zeros((size, 0)), np.zeros(0)
    if boundary == "partition":
        functions, eigenvalues = np.ones((size, 1)), np.full(1, np.nan)
    else:
        functions, eigenvalues = map(np.asarray, space(patch, count))
    if functions.shape != (size, eigenvalues.size) or not np.isfinite(functions).all():
        raise InputError(
            f"a local space must return finite functions of shape ({size}, k) and k eigenvalues, "
            f"but returned shapes {functions.shape} and {eigenvalues.shape}"
        )
    # Constants come first, and a partition of unity needs every one.
    wanted = np.arange(len(eigenvalues)) < max(count, int((eigenvalues == 0).sum()))
    if options["threshold"] is not None:
        wanted[1:] &= ~(eigenvalues[1:] > options["threshold"])
    return functions.compress(wanted, axis=1), eigenvalues[wanted]


def _orthonormal(columns: Array) -> tuple[Array, Indices]:
    """Orthonormalize in order, so that the first k span what they did; drop dependent columns."""
    kept = np.arange(columns.shape[1])
    while len(kept) and len(columns):
        packed, reflectors, *_ = lapack.dgeqrf(columns[:, kept])
        pivots = packed.diagonal()
        lengths = np.hypot.reduce(np.triu(packed[: len(pivots), : len(pivots)]), axis=0)
        if (sound := abs(pivots) > 1e-10 * lengths).all():
            frame = lapack.dorgqr(packed[:, : len(pivots)], reflectors)[0]
            return frame * np.sign(pivots), kept[: len(pivots)]
        kept = np.delete(kept, sound.argmin())
    return columns[:, :0], kept[:0]
