"""Global snapshots on cell-centred elements, cut by the cells' means of the nodal χ_i."""

import numpy as np

from ..linalg.distributed import Link
from ..mesh.geometry import owned_cells
from ..support.parallel import Array, total
from .cell_blocks import BlockRows, cell_blocks
from .neighborhood import Partition
from .responses import Responses


class CellSnapshots:
    """The constant, and the snapshots less their means. No χ_i meets a fixed value."""

    def __init__(self, partition: Partition, responses: Responses) -> None:
        subdomain = self._subdomain = partition.subdomain
        problem, nodal, self._shift = subdomain.problem, subdomain.nodal, responses.shift
        self._values = np.ones((problem.owned, 1 + len(responses.rows)))
        for k, row in enumerate(responses.rows, start=1):
            self._values[:, k] = row - responses.levels[k - 1]
        cells, self._labels = owned_cells(problem.mesh), subdomain.cell_labels
        self._chi = np.empty((problem.owned, subdomain.grid.colours))
        for mean, chi in zip(self._chi.T, subdomain.link.push(partition.chi, "max").T, strict=True):
            at_nodes = nodal.function(chi).x.array[nodal.V.dofmap.list[:cells]]
            mean[problem.V.dofmap.list[:cells, 0]] = at_nodes.mean(axis=1)
        self._blocks = cell_blocks(subdomain)

    def energies(self) -> Array:
        """For each of our coarse nodes, the products of its χ_i u_j in A + σM."""
        problem, grid = self._subdomain.problem, self._subdomain.grid
        mat = problem.matrix(self._shift, 1.0)
        matrix = BlockRows(mat)
        mat.destroy()
        link = Link(problem.comm, problem.owned, matrix.ghosts)
        values, chi, labels = (
            np.vstack([own, link.pull(own)]) if problem.comm.size > 1 else own
            for own in (self._values, self._chi, self._labels.astype(float))
        )
        energies = np.zeros((grid.nodes, values.shape[1], values.shape[1]))
        for near, inside, block in matrix.on(self._blocks):
            for colour, node in enumerate(self._labels[near[inside[0]]]):
                cut = (chi[near, colour] * (labels[near, colour] == node))[:, None] * values[near]
                energies[node] += cut[inside].T @ (block @ cut)
        return total(problem.comm, energies)[self._subdomain.own]

    def layers(self, weights: Array) -> Array:
        """The sums of each node's χ_i u_j by its rows of `weights`, given for our nodes."""
        weights = np.concatenate(self._subdomain.problem.comm.allgather(weights))
        layers = np.empty((len(self._chi), weights.shape[1], self._chi.shape[1]))
        for rows in self._blocks:
            sums = self._values[rows] @ weights[self._labels[rows[0]]].mT
            layers[rows] = sums.transpose(1, 2, 0) * self._chi[rows, None]
        return layers
