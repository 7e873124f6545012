"""A stage of fields with laws, in their subspaces. Every rank solves all of it."""

from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.linalg import block_diag, lu_factor, lu_solve

from ..problem.laws.equation import Equation
from ..problem.laws.inflows import NUDGE
from ..stepping.newton import Equations, Jacobian, NewtonFailure, newton, unit_goal
from ..stepping.schemes import Stage
from ..support.parallel import Array, total
from .subspace import Subspace

Coordinates = list[Array]


def shares(subspace: Subspace, law: str, coordinates: Coordinates) -> Array:
    """Those of a sampled law's modes."""
    samples = zip(coordinates, subspace.samples[law], strict=True)
    return subspace.interpolants[law]([a @ rows for a, rows in samples])


def stored(subspace: Subspace, field: int, coordinates: Coordinates) -> Array:
    """`Equation.stored`, tested."""
    if "storage" in subspace.samples:
        return subspace.integrals["storage"] @ shares(subspace, "storage", coordinates)
    return subspace.mass @ coordinates[field]


class ReducedStage:
    """The laws must see the stage's time while it is in use.

    Args:
        before: What each field's functions read of the stage's `stored`.
        at: Where the mobility is taken, if not at the solution.

    Attributes:
        gains: For each field, its `Balance`'s net gain, tested, and its amounts.
    """

    def __init__(
        self,
        subspaces: list[Subspace],
        equations: list[Equation],
        stage: Stage,
        before: Coordinates,
        at: Coordinates | None,
    ) -> None:
        self._subspaces, self._equations, self._stage = subspaces, equations, stage
        self._before, self._comm = np.concatenate(before), equations[0].problem.comm
        self._free = np.concatenate([np.arange(len(s.coarse)) >= s.lifted for s in subspaces])
        self._ends = np.cumsum([len(s.coarse) for s in subspaces])[:-1]
        self._data = [self._given(*pair) for pair in zip(subspaces, equations, strict=True)]
        self._frozen = [
            self._matrix(s, at or []) if at or "mobility" not in s.samples else None
            for s in subspaces
        ]
        self.gains: list[tuple[Array, Array]] = []

    def solve(self, guess: Coordinates, kept: Jacobian, units: Any) -> Coordinates:
        """`units(coordinates)` gives what is negligible in each."""
        flat, free, stage = np.concatenate(guess), self._free, self._stage

        def whole(unknowns: Array) -> Coordinates:
            flat[free] = unknowns
            return np.split(flat.copy(), self._ends)

        def residual(unknowns: Array) -> Array:
            return self._residual(whole(unknowns))

        def linearize(unknowns: Array) -> Any:
            nudges = 1e3 * units(whole(unknowns))[free] + NUDGE * abs(unknowns)
            left = residual(unknowns)
            nudges = np.diag(np.where(nudges > 1e-100, nudges, NUDGE))
            return factored(
                np.transpose([(left - residual(unknowns + row)) / row.max() for row in nudges])
            )

        def factored(matrix: Array) -> Any:
            if not np.isfinite(matrix).all():
                raise NewtonFailure("the reduced Jacobian is not finite")
            kept.shift, factors = stage.shift, lu_factor(matrix, check_finite=False)
            return lambda right: lu_solve(factors, right, check_finite=False)

        if self._is_linear():
            if (
                kept.solve is None
                or kept.shift != stage.shift
                or any("mobility" in s.samples for s in self._subspaces)
            ):
                kept.solve = factored(self._jacobian())
            root = (start := flat[free]) + kept.solve(residual(start))
        else:
            kept.keep_within(stage.shift, 1.4)
            equations = Equations(residual, linearize, lambda a, b: units(whole(a + b))[free])
            root = newton(MPI.COMM_SELF, flat[free], equations, kept, unit_goal(MPI.COMM_SELF, 3))
        if not np.isfinite(residual(root)).all():
            raise NewtonFailure("the reduced solution is not finite")
        return whole(root)

    def _is_linear(self) -> bool:
        sides = any(inflow.varies for e in self._equations for inflow in e.inflows.values())
        return all(self._frozen) and not (sides or any(s.integrals for s in self._subspaces))

    def _jacobian(self) -> Array:
        """That of a stage which `_is_linear`."""
        pairs = zip(self._subspaces, self._frozen, strict=True)
        blocks = [
            (frozen[0] + self._stage.shift * s.mass)[s.extra :] for s, frozen in pairs if frozen
        ]
        matrix = blocks[0] if len(blocks) == 1 else block_diag(*blocks)
        for subspace, rows in zip(self._subspaces, np.split(matrix, self._ends), strict=True):
            if subspace.exchange is not None:
                rows -= subspace.exchange[subspace.extra :, :-1]
        return matrix[self._free][:, self._free]

    def _residual(self, coordinates: Coordinates) -> Array:
        self.gains = [self._gain(k, coordinates) for k in range(len(coordinates))]
        shift = self._stage.shift
        found = []
        for k, (subspace, (net, _)) in enumerate(zip(self._subspaces, self.gains, strict=True)):
            found.append((net - shift * stored(subspace, k, coordinates))[subspace.extra :])
        return (np.concatenate(found) + shift * self._before)[self._free]

    def _given(self, subspace: Subspace, equation: Equation) -> tuple[Array, Array]:
        """The gain that does not depend on the fields."""
        stage, amounts = self._stage, np.zeros(len(equation.terms) + 1)
        net = equation.problem.source.amplitudes(stage.time) @ subspace.forcing
        amounts[-1] = net[0]
        for number, (tests, _) in subspace.sides.items():
            if not (inflow := equation.inflows[number]).varies:
                entering = total(self._comm, tests @ inflow([], stage.time, stage.window))
                net, amounts[number] = net + entering, entering[0]
        return net, amounts

    def _matrix(self, subspace: Subspace, coordinates: Coordinates) -> tuple[Array, Array]:
        if "mobility" not in subspace.samples:
            return subspace.flowing[0], subspace.falling[0]
        weights, flowing = shares(subspace, "mobility", coordinates), subspace.flowing
        return (weights @ flowing.reshape(len(weights), -1)).reshape(
            flowing.shape[1:]
        ), weights @ subspace.falling

    def _gain(self, k: int, coordinates: Coordinates) -> tuple[Array, Array]:
        subspace, stage, (net, amounts) = self._subspaces[k], self._stage, self._data[k]
        matrix, falling = self._frozen[k] or self._matrix(subspace, coordinates)
        net, amounts, source = net - matrix @ coordinates[k] - falling, amounts.copy(), None
        if subspace.exchange is not None:
            source = subspace.exchange @ np.concatenate([*coordinates, [1.0]])
        elif "source" in subspace.samples:
            source = subspace.integrals["source"] @ shares(subspace, "source", coordinates)
        if source is not None:
            net, amounts[-1] = net + source, amounts[-1] + source[0]
        for number, (tests, functions) in subspace.sides.items():
            if (inflow := self._equations[k].inflows[number]).varies:
                values = [a @ rows for a, rows in zip(coordinates, functions, strict=True)]
                entering = total(self._comm, tests @ inflow(values, stage.time, stage.window))
                net, amounts[number] = net + entering, entering[0]
        return net, amounts
