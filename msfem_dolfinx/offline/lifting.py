"""Fine functions that carry boundary data, which the basis cannot: it vanishes at Dirichlet nodes.

A lifting is Σ χ_i ψ_i, where ψ_i solves the equation on D_i with the data. What is left of the
solution is then locally harmonic with zero data, which is what the basis approximates.
"""

from collections.abc import Callable, Iterable

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..problem.problem import Problem
from ..support.parallel import Array, Indices, norm, shared_failure, total
from .neighborhood import Partition
from .subdomain import Subdomain


class Lifting:
    """Liftings for the few patterns that the boundary data of one run is made of.

    Args:
        problem: Supplies the data.
        subdomain: Where the local problems are solved.
        times: When the data will be needed.

    Attributes:
        size: The number of patterns: zero where all data is zero.
        functions: A column for each pattern, at the owned fine nodes.
        loads: ∫ q v ds for each pattern.
    """

    def __init__(self, problem: Problem, subdomain: Subdomain, times: Array) -> None:
        self._comm, self._boundary = problem.comm, problem.boundary
        boundary, duration = problem.boundary, float(times[-1])
        needed = times if boundary.timed else times[:1]
        self._values = _patterns(self._comm, boundary.values, needed, len(boundary.fixed))
        self._fluxes = _patterns(self._comm, boundary.load, needed, len(boundary.loaded))
        self.size = len(self._values) + len(self._fluxes)
        self._latest: tuple[float, Array] | None = None

        values = _columns(problem.owned, boundary.fixed, self._values)
        loads = _columns(problem.owned, boundary.loaded, self._fluxes)
        self.loads = sparse.hstack([0 * values, loads], format="csc")
        self.functions = self.loads
        if self.size:
            self.functions = _lift(subdomain, values, loads, duration)

    def amplitudes(self, time: float) -> Array:
        """How much of each pattern the data holds."""
        if self._latest is None or (self._boundary.timed and self._latest[0] != time):
            values, load = self._boundary.values(time), self._boundary.load(time)
            local = np.concatenate([self._values @ values, self._fluxes @ load])
            self._latest = time, total(self._comm, local)
        return self._latest[1]

    def mending(self, u: Array, time: float) -> Array:
        """A smooth function that takes the Dirichlet values of `u` to those at `time`."""
        count = len(self._values)
        missing = self.amplitudes(time)[:count] - total(
            self._comm, self._values @ u[self._boundary.fixed]
        )
        return self.functions @ np.pad(missing, (0, len(self._fluxes)))


def _patterns(
    comm: MPI.Comm, data: Callable[[float], Array], times: Iterable[float], size: int
) -> Array:
    """Orthonormal rows that span the data at all these times."""
    patterns = np.zeros((0, size))
    for time in times:
        rest = data(time)
        length = norm(comm, rest)
        for _ in range(2):
            rest = rest - total(comm, patterns @ rest) @ patterns
        if (left := norm(comm, rest)) > 1e-10 * length:
            patterns = np.vstack([patterns, rest / left])
    return patterns


def _columns(size: int, nodes: Indices, rows: Array) -> sparse.csc_array:
    pointers = np.arange(len(rows) + 1) * len(nodes)
    return sparse.csc_array((rows.ravel(), np.tile(nodes, len(rows)), pointers), (size, len(rows)))


def _lift(
    subdomain: Subdomain, values: sparse.csc_array, loads: sparse.csc_array, duration: float
) -> sparse.csc_array:
    link, count = subdomain.link, values.shape[1]
    given = sparse.hstack([values, loads], format="csc")
    data = np.column_stack([link.pull(column.toarray()) for column in given.T.tocsr()])
    lifted = np.zeros_like(data)
    partition = Partition(subdomain)
    with shared_failure(subdomain.problem.comm):
        reached = subdomain.labels[data.any(axis=1)]
        nodes = subdomain.own if subdomain.oversampling else np.intersect1d(subdomain.own, reached)
        for patch in partition.neighborhoods(nodes.tolist()):
            local = data[patch.nodes]
            value, load = local[:, :count] * patch.held[:, None], local[:, count:]
            if value.any():
                # With no flow through the rim, this is the extension of least energy.
                extension = patch.factor(patch.held | patch.apart_from(patch.held))
                value -= extension.solve(patch.stiffness @ value)
                lifted[patch.nodes, :count] += patch.chi[:, None] * value
            if load.any():
                matrix = patch.stiffness.copy()
                if duration:  # a flux reaches no further than it can diffuse in the run
                    matrix.data += patch.mass().data / duration
                response = patch.factor(patch.held | patch.rim, matrix).solve(load)
                lifted[patch.nodes, count:] += patch.chi[:, None] * response
    return sparse.hstack([sparse.csc_array(link.push(c)[:, None]) for c in lifted.T], format="csc")
