"""Assembles chosen entries of the source vector, from the cells around them alone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg.projection import Projection
from ..mesh.geometry import owned_cells
from ..problem.problem import Problem
from ..problem.source import Reaction
from ..support.parallel import Array, Indices, total


class Sampler:
    """Nothing here does work in proportion to the fine grid, but for the constructor.

    Each rank assembles those of the cells that it owns, and the entries are summed.

    Attributes:
        part: What is sampled in place of the whole reaction, if any. It has the same slopes.
        cells: How many cells a sample takes, on all ranks.
    """

    def __init__(self, problem: Problem) -> None:
        self._comm, self._map = problem.comm, problem.V.dofmap.index_map
        count = owned_cells(problem.mesh)
        self._vertices = vertices = problem.V.dofmap.list[:count]
        self._state, self._source = problem.source.u.x.array, problem.source
        self._vector = np.zeros(len(self._state))
        pointers = vertices.shape[1] * np.arange(count + 1, dtype=np.int32)
        arrays = (np.ones(vertices.size, dtype=bool), vertices.ravel(), pointers)
        self._cells_at = sparse.csr_array(arrays, (count, len(self._state))).T.tocsr()

    def use(self, reaction: Reaction, part: Reaction | None) -> None:
        """A call of `aim` must follow."""
        self._reaction, self.part = reaction, part

    def aim(self, dofs: Indices, projection: Projection) -> None:
        """Sample these global nodes from now on, for states in terms of these functions."""
        local = self._map.global_to_local(dofs)
        self._size, self._held = len(dofs), np.flatnonzero(local >= 0)
        self._entries = local[self._held].astype(np.intp)
        self._cells = np.unique(self._cells_at[self._entries].indices)
        self._nodes = np.unique(self._vertices[self._cells]).astype(np.intp)
        self._rows = projection.at(self._map.local_to_global(self._nodes.astype(np.int32)))
        self._form = (self.part or self._reaction).form.assembler(self._cells)
        self.__dict__.pop("_slope_form", None)
        self.cells: int = self._comm.allreduce(len(self._cells))

    def values(self, u: Array, time: float) -> Array:
        """The entries of N(u), for a coarse state u."""
        self._state[self._nodes] = self._rows @ u
        self._source.set_time(time)
        return self._assemble(self._form)

    def slopes(self, u: Array, time: float, direction: Array, steepest: float) -> Array:
        """The entries of N'(u) times a coarse direction, with the slope capped."""
        self._state[self._nodes], self._reaction.steepest.value = self._rows @ u, steepest
        self._source.set_time(time)
        self._reaction.directional[1].x.array[self._nodes] = self._rows @ direction
        return self._assemble(self._slope_form)

    @cached_property
    def _slope_form(self) -> Callable[[Array], None]:
        return self._reaction.directional[0].assembler(self._cells)

    def _assemble(self, form: Callable[[Array], None]) -> Array:
        self._vector[self._nodes] = 0.0
        form(self._vector)
        if self._comm.size == 1:
            return self._vector[self._entries]
        samples = np.zeros(self._size)
        samples[self._held] = self._vector[self._entries]
        return total(self._comm, samples)
