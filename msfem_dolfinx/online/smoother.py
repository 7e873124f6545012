"""One cheap sweep over the whole fine grid: the edges of the coarse cells, then their insides."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..linalg.choice import direct_options
from ..linalg.distributed import Link, Matrix, local_mat
from ..linalg.solver import Solver
from ..offline.basis import Basis
from ..support.parallel import Array, shared_failure


class Smoother:
    """Jacobi's method on the nodes that coarse cells share, and a direct solve on the others.

    Args:
        basis: Its subdomain is where the local problems are solved.
        matrix: The fine matrix.
        local: Its rows and columns at the subdomain's nodes.
    """

    def __init__(self, basis: Basis, matrix: Matrix, local: sparse.csr_array) -> None:
        subdomain, problem, grid = basis.subdomain, basis.problem, basis.subdomain.grid
        self._comm, free = problem.comm, ~subdomain.dirichlet
        shared = (subdomain.first != subdomain.last).any(axis=1)

        # These weights never overshoot, whatever the shape of the cells. Some rank holds all
        # of a node's row, so the largest sum is the whole one.
        sums = subdomain.link.push((abs(local) @ (1.0 * (shared & free))) * (shared & free), "max")
        self._edges = np.flatnonzero(sums > 0)
        self._weights = 1 / sums[self._edges]
        self._rows = matrix.rows(self._edges)
        self._restrict = Matrix(basis.projection.transposed).rows(self._edges).transposed_times

        ours = np.isin(grid.block(subdomain.first), subdomain.own_blocks())
        inside = np.flatnonzero(ours & free & ~shared)
        self._inside = Link(problem.comm, problem.owned, subdomain.dofs[inside])
        cells = local[inside][:, inside]  # one diagonal block for each coarse cell
        with shared_failure(problem.comm):
            self._solve: Callable[[Array], Array] = np.copy
            if len(inside):
                mat = local_mat(cells)
                self._solve = Solver(mat, direct_options(mat, native=True), None, "cells_").solve

    def smooth(self, residual: Array) -> tuple[Array, Array]:
        """The correction, and the coarse form of what it leaves, which is all at the edges."""
        at_edges = self._weights * residual[self._edges]
        right = self._inside.pull(residual - self._rows.transposed_times(at_edges))
        with shared_failure(self._comm):
            inside = self._solve(right)
        change = self._inside.push(inside)
        change[self._edges] = at_edges
        return change, self._restrict(residual[self._edges] - self._rows @ change)
