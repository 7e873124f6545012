"""Estimates, and what they are fractions of."""

from typing import Any, NamedTuple

import numpy as np

from ..problem.norms import matrix_norm, ratio, seminorm
from ..problem.problem import Problem
from ..support.parallel import Array, extremes, largest

# A u that keeps less than this share of its range over the run has become constant. Its error
# is then measured against that share, or a harmless one would read as 100 %.
SETTLED = 1e-3
# A u that dies out is measured against itself, until it is under this share of that range.
EXTINCT = 1e-9
# Round-off leaves differences of up to a tenth of these shares of u: smooth ones at the contrasts
# that we serve, and ones from node to node.
SMOOTH_NOISE, NODAL_NOISE = 1e-8, 1e-14
NORMS, FLOW = ("energy", "L2"), "the flow of "


class Estimate(NamedTuple):
    """An estimated relative error, as fractions: in the energy norm and in L²."""

    energy: float
    l2: float

    def times(self, factor: float) -> "Estimate":
        return Estimate(factor * self.energy, factor * self.l2)


class MeshError(NamedTuple):
    """The estimated distance from the fine solution to that of the equation itself.

    Attributes:
        recorded: That of each number of the record.
    """

    energy: float
    l2: float
    recorded: dict[str, float]

    @property
    def worst(self) -> tuple[float, str]:
        """That which the verdict goes by, and its name. The energy's is always far larger."""
        return max((error, name) for name, error in {NORMS[1]: self.l2, **self.recorded}.items())


class Estimates(NamedTuple):
    """The error of a run, in two parts. A part that does not apply is zero.

    Attributes:
        space: The distance to the fine solution with the same steps, at the end.
        time: The error of those steps at the end, or None if it was not estimated.
        recorded: Both parts for each number of the record, at their worst, over its swing.
        mesh: The mesh's own error, where it was estimated. It is no part of the others.
    """

    space: Estimate
    time: Estimate | None
    recorded: dict[str, tuple[float, float]] | None = None
    mesh: MeshError | None = None

    @property
    def record(self) -> float | None:
        """The largest error of any probe, volume or stored amount, or None if not estimated."""
        return self._largest(flows=False)

    @property
    def flows(self) -> float | None:
        """The same for the flows, except just after a jump."""
        return self._largest(flows=True)

    @property
    def parts(self) -> dict[str, tuple[float, float]]:
        """Those of the space and of the steps, for both norms and all that is `recorded`."""
        norms = zip(self.space, self.time or (0.0, 0.0), strict=True)
        return dict(zip(NORMS, norms, strict=True)) | (self.recorded or {})

    @property
    def worst(self) -> float:
        return float(np.max([*map(sum, self.parts.values())]))  # unlike max, it keeps a NaN

    def _largest(self, flows: bool) -> float | None:
        if self.recorded is None:
            return None
        chosen = (parts for name, parts in self.recorded.items() if name.startswith(FLOW) == flows)
        return max(map(sum, chosen), default=0.0)

    @property
    def total(self) -> Estimate:
        """The sum of the parts."""
        time = self.time or Estimate(0.0, 0.0)
        return Estimate(self.space.energy + time.energy, self.space.l2 + time.l2)


def worst_of(fields: dict[str, Estimates]) -> Estimates:
    """Those of several fields as one."""

    def worst(errors: list) -> Any:
        return (
            Estimate(*np.max([error[:2] for error in errors], axis=0).tolist())
            if all(errors)
            else None
        )

    def named(tables: list) -> Any:
        if any(table is None for table in tables):
            return None
        pairs = zip(fields, tables, strict=True)
        return {f"{key} in {name}": value for name, table in pairs for key, value in table.items()}

    spaces, times, recorded, meshes = map(list, zip(*fields.values(), strict=True))
    norms = worst(meshes)
    mesh = norms and MeshError(norms.energy, norms.l2, named([m.recorded for m in meshes]))
    return Estimates(worst(spaces), worst(times), named(recorded), mesh)


class Scale:
    """Measures errors against a solution, so that a constant added to the data changes nothing.

    Args:
        problem: What was solved.
        u: The solution.
        initial: The initial state, or None if the problem is steady.
        swing: The widest range of values that the run is known to have passed through.

    Attributes:
        fallen: By how many e-folds u lies under the range that it has passed through.
    """

    def __init__(
        self, problem: Problem, u: Array, initial: Array | None, swing: float = 0.0
    ) -> None:
        self._problem, comm = problem, problem.comm
        weights = problem.volumes
        volume = comm.allreduce(weights.sum())
        # The offset is the mean at the start, or the lowest given value if that is lower.
        level = comm.allreduce(weights @ (u if initial is None else initial)) / volume
        level = min(level, extremes(comm, u[problem.boundary.fixed])[0])
        l2 = self._l2(u - level)
        if l2 < 2 * abs(level) * np.sqrt(volume):  # u may have died out, and then has no offset
            l2 = min(l2, 2 * self._l2(u))
        low, high = extremes(comm, u)
        energy = self._energy(u)

        size = largest(comm, u)
        first = (low, high) if initial is None else extremes(comm, initial)
        swing = max(max(high, first[1]) - min(low, first[0]), swing)
        noise = SMOOTH_NOISE * max(size, problem.equation.driven if problem.laws else 0.0)
        least = max(SETTLED * min(swing, size), EXTINCT * swing, noise)
        # A variation of `least` across a domain of the typical κ has about this energy.
        dim = problem.mesh.topology.dim
        smooth = np.sqrt(problem.typical_kappa * volume ** (1 - 2 / dim))
        self.energy = max(energy, least * smooth, NODAL_NOISE * size * np.sqrt(problem.trace))
        self.l2 = max(l2, least * np.sqrt(volume))
        self.fallen = float(np.log(max(ratio(swing * np.sqrt(volume), self.l2), 1.0)))

    def of(self, error: Array) -> Estimate:
        return self.of_norms(*self.norms(error))

    def norms(self, u: Array) -> tuple[float, float]:
        return self._energy(u), self._l2(u)

    def of_norms(self, energy: float, l2: float) -> Estimate:
        return Estimate(float(ratio(energy, self.energy)), float(ratio(l2, self.l2)))

    def _energy(self, u: Array) -> float:
        return seminorm(self._problem, self._problem.diffusion, u)

    def _l2(self, u: Array) -> float:
        return matrix_norm(self._problem, self._problem.l2_mass, u)
