"""The equations of fields with laws, in their subspaces. Every rank solves all of them."""

from itertools import pairwise

from mpi4py import MPI

import numpy as np
from scipy.linalg import block_diag, lapack

from ..linalg.solver import Linear
from ..problem.laws.equation import Equation
from ..problem.laws.inflows import NUDGE
from ..stepping.newton import Equations, Jacobian, NewtonFailure, newton, unit_goal
from ..stepping.schemes import Stage
from ..support.parallel import Array, total
from .subspace import Coordinates, Subspace


class ReducedFields:
    """A state is the coordinates of each field in turn. The laws must see the time of its stage.

    A *gain* has the net gain under each of those functions, and then each field's flows.

    Args:
        mixes: For each field, the `mix` of its `Functionals`.

    Attributes:
        is_linear: Whether a stage is, once its mobility is given.
    """

    def __init__(
        self, subspaces: list[Subspace], equations: list[Equation], mixes: list[Array]
    ) -> None:
        self._subspaces, self._comm = subspaces, equations[0].problem.comm
        ends = np.cumsum([0, *(len(s.coarse) for s in subspaces), *map(len, mixes)]).tolist()
        runs, count = [slice(*pair) for pair in pairwise(ends)], len(subspaces)
        self._columns, self._flows = runs[:count], runs[count:]
        lifted = np.concatenate([np.arange(len(s.coarse)) < s.lifted for s in subspaces])
        self._free, self._kept = np.flatnonzero(~lifted), Jacobian()
        self._mass = block_diag(*(s.mass[s.extra :] for s in subspaces))
        self._matrix, self._constant = np.zeros((ends[-1], ends[count])), np.zeros(ends[-1])
        # What takes a field's tested vectors to a gain: for its outflow, its source and its sides.
        self._moved, self._sourced = list[Array](), list[Array]()
        self._sides: dict[bool, list[tuple[Subspace, int, Array]]] = {False: [], True: []}
        for k, (subspace, mix) in enumerate(zip(subspaces, mixes, strict=True)):
            moved = np.zeros((len(mix) + 1, ends[-1], len(subspace.mass)))
            moved[:, self._columns[k], subspace.extra :] = np.eye(len(subspace.coarse))
            moved[:, self._flows[k], : subspace.extra] = -mix
            moved[:-1, self._flows[k], 0] += np.eye(len(mix))
            self._moved.append(moved[-1])
            self._sourced.append(moved[-2])
            for number, inflow in equations[k].inflows.items():
                self._sides[inflow.varies].append((subspace, number, moved[number]))
            for other, exchange in subspace.exchange.items():
                self._matrix[:, self._columns[other]] += moved[-2] @ exchange
            if "mobility" not in subspace.samples:
                self._flow(k, np.ones(1), self._matrix, self._constant)
        self._forcings = [a @ s.forcing for a, s in zip(self._sourced, subspaces, strict=True)]
        self._mobile = [k for k, s in enumerate(subspaces) if "mobility" in s.samples]
        self.is_linear = not (self._sides[True] or any(s.integrals for s in subspaces))

    def split(self, state: Array) -> Coordinates:
        return [state[run] for run in self._columns]

    def stored(self, state: Array) -> Array:
        """What each function reads of the stored amount."""
        stored = self._mass @ state
        for subspace, run in zip(self._subspaces, self._columns, strict=True):
            if "storage" in subspace.samples:
                stored[run] = subspace.stored(self.split(state))[subspace.extra :]
        return stored

    def solve(
        self, stage: Stage, before: Array, guess: Array, at: Array | None, units: Linear
    ) -> tuple[Array, list[Array]]:
        """The state, and each field's flows.

        Args:
            before: What the functions read of the stage's `stored`.
            guess: It has the liftings' coordinates.
            at: Where the mobility is taken, if not at the solution.
            units: What is negligible in each coordinate of a state.
        """
        free, kept, shift = self._free, self._kept, stage.shift
        frozen = None if at is None and self._mobile else self._operators(at)
        given = self._entering(False, [], stage)
        for subspace, forcing in zip(self._subspaces, self._forcings, strict=True):
            given = given + forcing @ subspace.amplitudes(stage)

        def whole(unknowns: Array) -> Array:
            state = guess.copy()
            state[free] = unknowns
            return state

        def gain(state: Array) -> Array:
            matrix, constant = frozen or self._operators(state)
            found = matrix @ state + constant + given
            return found if self.is_linear else found + self._varying(self.split(state), stage)

        def left(state: Array) -> Array:
            return (gain(state)[: len(state)] + shift * (before - self.stored(state)))[free]

        def residual(unknowns: Array) -> Array:
            return left(whole(unknowns))

        def linearize(unknowns: Array) -> Linear:
            nudges = 1e3 * units(whole(unknowns))[free] + NUDGE * abs(unknowns)
            nudges, here = np.diag(np.where(nudges > 1e-100, nudges, NUDGE)), residual(unknowns)
            rows = [(here - residual(unknowns + row)) / row.max() for row in nudges]
            kept.shift = shift
            return _factored(np.transpose(rows))

        if frozen and self.is_linear:
            if kept.solve is None or kept.shift != shift or self._mobile:
                matrix = shift * self._mass - frozen[0][: len(guess)]
                kept.solve, kept.shift = _factored(matrix[free][:, free]), shift
            state = whole(guess[free] + kept.solve(left(guess)))
        else:
            kept.keep_within(shift, 1.4)
            equations = Equations(residual, linearize, lambda a, b: units(whole(a + b))[free])
            goal = unit_goal(MPI.COMM_SELF, 3)
            state = whole(newton(MPI.COMM_SELF, guess[free], equations, kept, goal))
        if not np.isfinite(found := gain(state)).all():
            raise NewtonFailure("the reduced solution is not finite")
        return state, [found[run] for run in self._flows]

    def _operators(self, at: Array | None) -> tuple[Array, Array]:
        """The gain that is linear in a state, and its constant, with the mobility of this one."""
        if at is None or not self._mobile:
            return self._matrix, self._constant
        found = self._matrix.copy(), self._constant.copy()
        for k in self._mobile:
            self._flow(k, self._subspaces[k].shares("mobility", self.split(at)), *found)
        return found

    def _flow(self, k: int, shares: Array, matrix: Array, constant: Array) -> None:
        """Take a field's outflow off, under these shares of its mobility's modes."""
        flowing, falling = self._subspaces[k].flowing, self._subspaces[k].falling
        outflow = (shares @ flowing.reshape(len(shares), -1)).reshape(flowing.shape[1:])
        matrix[:, self._columns[k]] -= self._moved[k] @ outflow
        constant -= self._moved[k] @ (shares @ falling)

    def _entering(self, varies: bool, coordinates: Coordinates, stage: Stage) -> Array | float:
        """The gain from the sides and wells that depend on the fields, or from the others."""
        found: Array | float = 0.0
        for subspace, number, moved in self._sides[varies]:
            tests = subspace.sides[number][0]
            found = found + moved @ (tests @ subspace.entering(number, coordinates, stage))
        return total(self._comm, found) if isinstance(found, np.ndarray) else found

    def _varying(self, coordinates: Coordinates, stage: Stage) -> Array | float:
        found = self._entering(True, coordinates, stage)
        for subspace, moved in zip(self._subspaces, self._sourced, strict=True):
            if "source" in subspace.samples:
                source = subspace.integrals["source"] @ subspace.shares("source", coordinates)
                found = found + moved @ source
        return found


def _factored(matrix: Array) -> Linear:
    if not np.isfinite(matrix).all():
        raise NewtonFailure("the reduced Jacobian is not finite")
    factors, pivots, _ = lapack.dgetrf(matrix)
    return lambda right: lapack.dgetrs(factors, pivots, right)[0]
