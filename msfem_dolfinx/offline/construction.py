"""Runs a local space on every neighborhood, and joins the results into a basis."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.linalg.blas import dnrm2

from ..linalg.band import independent
from ..linalg.coarse_matrix import is_small
from ..linalg.distributed import fetch
from ..support.errors import InputError
from ..support.parallel import Array, Indices, shared_failure
from .basis import Basis
from .grid import CoarseGrid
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
            functions, values = _functions(patch, space, int(modes[patch.index]), grid, options)
            layers, inside = _deepened(layers, len(values)), np.flatnonzero(patch.chi)
            layers[patch.nodes[inside], : len(values), patch.colour] = functions.T[inside]
            found[patch.index] = values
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
    basis = Basis(subdomain, layers, counts, eigenvalues, options, partition.blocks)

    # The mass matrix shows dependence whatever the contrast; the stiffness would hide it.
    if is_small(basis.M) and not (keep := independent(fetch(basis.M, None, None))).all():
        basis = basis.subset(keep)
    return basis


def _deepened(layers: Array, count: int) -> Array:
    """With room for at least so many functions a node."""
    lacking = count - layers.shape[1]
    return np.pad(layers, ((0, 0), (0, lacking), (0, 0))) if lacking > 0 else layers


def _functions(
    patch: Neighborhood, space: LocalSpace, count: int, grid: CoarseGrid, options: dict[str, Any]
) -> tuple[Array, Array]:
    """The rows χ_i φ_k for one neighborhood, and their eigenvalues."""
    size = len(patch.nodes)
    at_side = patch.meets_dirichlet and grid.on_boundary[patch.index]
    boundary = options["boundary"] if at_side else "spectral"
    if boundary == "none" or count == 0:
        return np.zeros((0, size)), np.zeros(0)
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
    rows = functions.T[wanted] * np.where(patch.dirichlet, 0.0, patch.chi)
    rows, kept = _orthonormal(rows)
    return rows, eigenvalues[wanted][kept]


def _orthonormal(rows: Array) -> tuple[Array, list[int]]:
    """Orthonormalize in order, so that the first k span what they did; drop dependent rows."""
    result, kept = np.empty(rows.shape), list[int]()
    for k, row in enumerate(rows):
        length, earlier = dnrm2(row), result[: len(kept)]
        for _ in range(2):
            row = row - (earlier @ row) @ earlier
        if (rest := dnrm2(row)) > 1e-10 * length:
            result[len(kept)] = row / rest
            kept.append(k)
    return result[: len(kept)], kept
