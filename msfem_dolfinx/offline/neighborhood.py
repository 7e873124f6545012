"""The multiscale partition of unity, and the neighborhoods that local spaces are built on."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ..support.parallel import Array, Indices
from .condensation import Condensed
from .subdomain import Subdomain
from .submesh import Block, Memo, Patch, Submeshes


class Partition:
    """The χ_i: hats on the blocks' edges, and κ-harmonic inside. Blocks are solved on demand.

    Attributes:
        chi: For each node of the subdomain and each colour, the χ_i of that colour.
        kappa_hat: H² Σ_i ∇χ_i·κ∇χ_i for each cell, if `weighted`.
        blocks: The matrices of the blocks that were solved, so that none is assembled twice.
        weights: Their mass matrices with κ̂, if `weighted`.
    """

    def __init__(self, subdomain: Subdomain, weighted: bool = True) -> None:
        self.subdomain, self.submeshes = subdomain, Submeshes(subdomain)
        self.chi = np.zeros((len(subdomain.x), subdomain.grid.colours))
        self._faces = subdomain.grid.faces(subdomain.x)
        between = np.not_equal(subdomain.first.T, subdomain.last.T, order="C").any(axis=0)
        self._set_hats(np.flatnonzero(between | (self._faces > 0)))
        self.kappa_hat = np.zeros(len(subdomain.cells))
        self.blocks: dict[int, Block] = {}
        self.weights: dict[int, sparse.csr_array] = {}
        self._weighted = weighted
        self._memo = Memo[tuple[Array, tuple[Array, sparse.csr_array] | None]]()

    def neighborhoods(self, nodes: Iterable[int]) -> Iterator["Neighborhood"]:
        """The neighborhoods of these coarse nodes, less those where χ_i vanishes."""
        subdomain, grid = self.subdomain, self.subdomain.grid
        for node in nodes:
            blocks = grid.blocks_around(node, subdomain.oversampling).tolist()
            for block in blocks:
                self.solve(block)
            cells = np.concatenate([subdomain.cells_of(block) for block in blocks])
            whole = [] if subdomain.oversampling else [b for b in blocks if b in self.blocks]
            if subdomain.oversampling:
                midpoints = subdomain.midpoints.take(cells, axis=0)
                cells = cells[grid.near(node, midpoints, subdomain.oversampling)]
                # In this order, patches of one shape share a submesh however blocks divide them.
                cells = cells[np.argsort(subdomain.cells[cells, 0], kind="stable")]
            if len(cells) and (neighborhood := Neighborhood(self, node, cells, whole)).chi.any():
                yield neighborhood

    def solve(self, block: int) -> None:
        subdomain, grid = self.subdomain, self.subdomain.grid
        if block in self.blocks or not len(cells := subdomain.cells_of(block)):
            return
        patch = Patch(self.submeshes, cells)
        self.blocks[block] = patch.block()
        faces = self._faces[patch.nodes]
        # Along an axis where the mesh is one cell thick, the faces are no edges.
        given = patch.cut | (faces != np.bitwise_and.reduce(faces))
        if (islands := patch.apart_from(given)).any():
            given |= islands
            self._set_hats(patch.nodes[islands])
        # With the corners in lattice order, a shifted copy has the same data.
        colours = grid.colour[subdomain.corners(block)]
        chi = self.chi.take(patch.nodes, axis=0).take(colours, axis=1)

        def extend() -> tuple[Array, tuple[Array, sparse.csr_array] | None]:
            harmonic = chi - patch.factor(given, patch.diffusion).solve(patch.diffusion @ chi)
            # The sum is one but for round-off, which the contrast magnifies.
            harmonic /= harmonic.sum(axis=1, keepdims=True)
            if not self._weighted:
                return harmonic, None
            kappa_hat = grid.spacing.prod() ** (2 / grid.dim) * patch.energy_density(harmonic)
            return harmonic, (kappa_hat, patch.mass(kappa_hat))

        harmonic, weighted = self._memo.get(patch.digest(given, chi), extend)
        inside = np.flatnonzero(~given)
        self.chi[patch.nodes[inside]] = harmonic.take(inside, 0).take(colours.argsort(), 1)
        if weighted:
            self.kappa_hat[cells], self.weights[block] = weighted

    def _set_hats(self, nodes: Indices) -> None:
        subdomain = self.subdomain
        span = (end.take(nodes, axis=0) for end in (subdomain.first, subdomain.last))
        self.chi[nodes] = subdomain.grid.hats(subdomain.x.take(nodes, axis=0), *span)


class Neighborhood(Patch):
    """The patch D_i around one coarse node, widened where there is oversampling.

    A local space gets one of these, and returns functions as their values at its nodes.
    `stiffness`, `mass(weight)` and `assemble(form)` give SciPy matrices on those nodes.

    Attributes:
        index: The coarse node's number.
        x: The nodes' coordinates.
        kappa: κ for each cell.
        kappa_hat: The paper's κ̂ for each cell.
        chi: χ_i at the nodes.
        held: Marks the nodes where local functions vanish, for a Dirichlet condition.
        rim: Marks the nodes where a harmonic function is free to take any value. The domain's
            own boundary is no rim where it has no Dirichlet condition.
    """

    def __init__(self, partition: Partition, index: int, cells: Indices, blocks: list[int]) -> None:
        """`blocks` are listed if the cells are just theirs, in turn."""
        super().__init__(partition.submeshes, cells, partition.subdomain.grid.points[index])
        self._partition, self._blocks = partition, blocks
        subdomain = partition.subdomain
        self.index, self.colour = index, subdomain.grid.colour[index]
        self.kappa_hat = partition.kappa_hat[cells]
        inside = subdomain.labels[self.nodes, self.colour] == index
        self.chi = np.where(inside, partition.chi[self.nodes, self.colour], 0.0)

        self.dirichlet = subdomain.dirichlet[self.nodes]
        self.meets_dirichlet = bool(self.chi[self.dirichlet].any())
        self.held = self.apart_from(self.chi != 0)
        # Otherwise χ_i meets the condition, and the paper's snapshots cover the whole rim.
        if self.meets_dirichlet or subdomain.oversampling:
            self.held |= self.dirichlet
        self.rim = (self.cut | self.dirichlet) & ~self.held
        # A piece that touches nothing gets one rim node, which stands for its constant.
        if len(islands := np.flatnonzero(self.apart_from(self.rim | self.held))):
            self.rim[islands[np.unique(self.pieces[islands], return_index=True)[1]]] = True

    @cached_property
    def diffusion(self) -> sparse.csr_array:
        """∫ κ∇u·∇v."""
        parts = [self._partition.blocks[block].diffusion for block in self._blocks]
        return self._summed(parts) if parts else super().diffusion

    def spectral_weight(self) -> sparse.csr_array:
        """∫ κ̂ u v."""
        parts = [self._partition.weights[block] for block in self._blocks]
        return self._summed(parts) if parts else self.mass(self.kappa_hat)

    def solve(self, load: Array) -> Array:
        """Solve -div(κ∇u) = load with u = 0 on the rim, for one assembled vector or several."""
        return self.condensed.factor.solve(load.T, np.zeros_like).T

    def extend(self, values: Array) -> Array:
        """The κ-harmonic functions with these values, or columns of values, on the rim."""
        return self.condensed.factor.extend(values.T).T

    def respond(self, load: Array) -> Array:
        """Solve with the rim free. The load must sum to zero on each floating piece."""
        found = self.condensed.factor.solve(load.T, self.condensed.on_rim).T
        stiffest = np.argmax(self.constants * self.stiffness.diagonal()[:, None], axis=0)
        return found - self.constants @ found[stiffest]

    @cached_property
    def constants(self) -> Array:
        """A column for each floating piece, which nothing holds: one there, zero elsewhere."""
        anchored = self.held if self.robin is None else self.held | (self.robin.diagonal() > 0)
        floating = np.flatnonzero(np.bincount(self.pieces, weights=anchored) == 0)
        return (self.pieces[:, None] == floating).astype(float)

    @cached_property
    def condensed(self) -> Condensed:
        dissection = self._submesh.dissection(self.x, self.rim, self.held)
        return Condensed(self.stiffness, self.diagonal, dissection, self.constants[self.rim])

    def _summed(self, parts: list[sparse.csr_array]) -> sparse.csr_array:
        sizes = [len(self._subdomain.cells_of(block)) for block in self._blocks]
        return self._submesh.summed(parts, np.array(sizes))
