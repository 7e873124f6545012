"""The local spaces of global snapshots: at each coarse node, the leading modes of the χ_i u_j."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..linalg.native import times
from ..problem.laws.magnitudes import pace
from ..support.errors import SolverError
from ..support.parallel import Array, Indices, shared_failure
from .basis import Basis
from .cell_modes import CellSnapshots
from .construction import Progress, join
from .lifting import Lifting
from .neighborhood import Partition
from .responses import OWN_WEIGHT, Responses, data_times, global_responses
from .spectral import leading_eigenpairs
from .subdomain import Subdomain
from .submesh import with_values

# Modes with less than this share of the snapshots' energy at a node are the round-off of its sums.
ROUND_OFF = 1e-13


class LocalSnapshots:
    """The functions at this rank's coarse nodes, a block at a time, before they are cut by χ_i.

    The first is the constant. The others are the snapshots less what the space has no need to
    hold: their lifting, and the mean of both wherever it has the constant.

    Attributes:
        pinned: Marks the coarse nodes whose χ_i meets a Dirichlet node. They have no constant.
    """

    def __init__(
        self,
        partition: Partition,
        lifting: Lifting,
        responses: Responses,
        progress: Progress | None,
    ) -> None:
        subdomain = self._subdomain = partition.subdomain
        self._shift, self._progress = responses.shift, progress
        self._partition, self._data = partition, np.pad(responses.data, ((1, 0), (0, 0)))
        self._values = np.ones((1 + len(responses.rows), len(subdomain.x)))
        for k, row in enumerate(responses.rows, start=1):
            self._values[k] = subdomain.link.pull(row - responses.levels[k - 1])
        self._levels = np.concatenate([[0.0], responses.levels])
        self.pinned = np.zeros(subdomain.grid.nodes, dtype=bool)
        labels = subdomain.labels[subdomain.dirichlet]
        self.pinned[labels[(partition.chi[subdomain.dirichlet] != 0) & (labels >= 0)]] = True
        self._pieces = {
            node: (around, lifted if self.pinned[node] else lifted - lifted.mean(axis=0))
            for node, (around, lifted) in lifting.pieces.items()
        }

    def energies(self) -> Array:
        """For each of our coarse nodes, the products of its χ_i u_j in A + σM."""
        own, blocks, size = self._subdomain.own, self._partition.blocks, len(self._values)
        energies = np.zeros((len(own), size, size))
        with shared_failure(self._subdomain.problem.comm):
            for done, (number, block) in enumerate(blocks.items()):
                matrix = block.stiffness.data + self._shift * block.mass.data
                corners, parts = self._energies(number, with_values(block.stiffness, matrix))
                energies[corners - own[0]] += parts
                if self._progress:
                    self._progress("offline", done + 1, len(blocks))
        return energies

    def layers(self, weights: Array) -> Array:
        """The sums of each node's χ_i u_j by its rows of `weights`. It uses the snapshots up."""
        subdomain = self._subdomain
        layers = np.zeros((len(subdomain.x), weights.shape[1], subdomain.grid.colours))
        with shared_failure(subdomain.problem.comm):
            for number, block in self._partition.blocks.items():
                layers[block.nodes] = self._combined(number, weights)
        del self._values
        return subdomain.link.push(layers)

    def _energies(self, block: int, matrix: sparse.csr_array) -> tuple[Indices, Array]:
        """Our nodes among the block's corners, and for each the products of its χ_i u_j there."""
        corners, chi, functions = self._on_block(block)
        energies = np.empty((len(corners), len(self._values), len(self._values)))
        for energy, cut, values in zip(energies, chi, functions, strict=True):
            columns = cut[:, None] * values
            np.matmul(columns.T, times(matrix, columns), out=energy)
        return corners, energies

    def _combined(self, block: int, weights: Array) -> Array:
        """The layers on a block: the sums of each corner's χ_i u_j by its rows of `weights`."""
        subdomain, (corners, chi, functions) = self._subdomain, self._on_block(block)
        layers = np.zeros((subdomain.grid.colours, weights.shape[1], chi.shape[1]))
        for corner, cut, values in zip(corners, chi, functions, strict=True):
            layer = layers[subdomain.grid.colour[corner]]
            np.matmul(weights[corner - subdomain.own[0]], values.T, out=layer)
            layer *= cut
        return layers.T

    def _on_block(self, block: int) -> tuple[Indices, Array, list[Array]]:
        """Our corners, their χ_i, and the functions of each as columns."""
        subdomain, nodes = self._subdomain, self._partition.blocks[block].nodes
        corners = subdomain.corners(block)
        corners = corners[subdomain.owner[corners] == subdomain.problem.comm.rank]
        centred, functions = np.ascontiguousarray(self._values.take(nodes, axis=1).T), []
        whole = centred + self._levels if self.pinned[corners].any() else centred
        for corner in corners.tolist():
            values = whole if self.pinned[corner] else centred
            if corner in self._pieces:
                around, lifted = self._pieces[corner]
                values = values - lifted[np.searchsorted(around, nodes)] @ self._data.T
            functions.append(values)
        chi = self._partition.chi[nodes][:, subdomain.grid.colour[corners]].T
        return corners, chi * ~subdomain.dirichlet[nodes], functions


def global_basis(
    subdomain: Subdomain,
    modes: Indices,
    options: dict[str, Any],
    end: float | None,
    progress: Progress | None,
    earlier: Responses | None = None,
    states: Sequence[tuple[Array, float]] = (),
) -> Basis:
    """The basis with at most `modes[i]` functions at node i.

    `earlier` saves solving for the responses again. `states` are more snapshots, with times.
    """
    problem, partition = subdomain.problem, Partition(subdomain, weighted=False)
    with shared_failure(problem.comm):
        for block in subdomain.blocks():
            partition.solve(block)
    lifting = Lifting(problem, subdomain, data_times(end), partition)
    if earlier and earlier.data.shape[1] != lifting.size:  # a Constant has changed the data
        earlier = None
    try:
        most, faster = int(modes.max()), pace(problem, [u for u, _ in states])
        responses = earlier or global_responses(
            problem, subdomain.grid, lifting, most, options["seed"], end, progress, faster
        )
    except SolverError as error:
        raise SolverError(
            f"a global snapshot could not be found, as {error}. The local spaces need no global "
            'solve: use method = "msgfem", or snapshots = "harmonic"'
        ) from None
    if states:
        data = np.array([lifting.amplitudes(time) for _, time in states])
        responses = responses.extended(
            problem, np.array([u for u, _ in states]), data, OWN_WEIGHT / len(states) ** 0.5
        )
    return _from_responses(partition, lifting, responses, modes, options, progress)


def _from_responses(
    partition: Partition,
    lifting: Lifting,
    responses: Responses,
    modes: Indices,
    options: dict[str, Any],
    progress: Progress | None,
) -> Basis:
    subdomain, grid = partition.subdomain, partition.subdomain.grid
    coefficients = np.zeros((len(subdomain.own), int(modes.max()), 1 + len(responses.rows)))
    snapshots: CellSnapshots | LocalSnapshots
    if subdomain.problem.cellwise:
        snapshots, pinned = CellSnapshots(partition, responses), np.zeros(grid.nodes, dtype=bool)
    else:
        snapshots = LocalSnapshots(partition, lifting, responses, progress)
        pinned = snapshots.pinned
    energies, found = snapshots.energies(), {}
    with shared_failure(subdomain.problem.comm):
        for node, energy, rows in zip(subdomain.own.tolist(), energies, coefficients, strict=True):
            boundary = (
                options["boundary"] if pinned[node] and grid.on_boundary[node] else "spectral"
            )
            if boundary == "none" or not energy[0, 0] > 0:
                continue
            if boundary == "partition":
                vectors, values = np.eye(1, len(energy)), np.full(1, np.nan)
            else:
                vectors, values = _modes(energy, modes[node], not pinned[node])
                values /= grid.nodes
            if options["threshold"] is not None:
                values = values[: max(np.count_nonzero(values <= options["threshold"]), 1)]
            rows[: len(values)], found[node] = vectors[: len(values)], values
    layers = snapshots.layers(coefficients)
    del snapshots
    basis = join(partition, layers, found, options)
    basis.responses = responses
    return basis


def _modes(energy: Array, count: int, constant: bool) -> tuple[Array, Array]:
    """Rows of weights for the leading functions, and the inverse of the energy of each."""
    size = len(energy)
    frame = np.eye(size)[:, 1:]
    if constant:  # the rest is made orthogonal to it
        frame[0] = -energy[0, 1:] / energy[0, 0]
    floor = ROUND_OFF * np.trace(energy[1:, 1:])
    values, vectors = leading_eigenpairs(frame.T @ energy @ frame, count - constant, floor)
    # Each gets the energy of χ_i, so that its coefficient is on the scale of u.
    modes = frame @ vectors * np.sqrt(energy[0, 0] / values)
    rows = np.vstack([np.eye(int(constant), size), modes.T])
    return rows, np.concatenate([np.zeros(int(constant)), 1 / values])
