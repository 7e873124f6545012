"""Warns where a run leaves the bounds that the maximum principle gives its data."""

from mpi4py import MPI

import numpy as np

from ..problem.boundary_terms import Term
from ..stepping.discretization import Discretization, Stored
from ..support.parallel import Array
from .observers import Observer
from .solution import Solution, State

# An excess under this share of the range of u is ordinary error of discretization. The first steps
# after a jump in smooth media leave about as much, and a multiscale space leaves the second.
FINE_EXCESS, COARSE_EXCESS = 0.02, 0.05
# The times at which the data and the source are looked at, once u has passed its initial range.
DATA_TIMES, SOURCE_TIMES = 2500, 16


class Bounds(Observer):
    """Keeps the extremes of u: at every step if a state is fine, and else at the reports.

    Arrays of two are for -u and for u, so that both bounds are upper ones.
    """

    def __init__(self, system: Discretization) -> None:
        self._system, self._setting, self._comm = system, system.setting, system.problem.comm
        self._fine = system.nodal

    def start(self, state: State, stored: Stored | None) -> None:
        self._initial = self._highest(_extremes(self._setting.start.values))
        # For each sign: the extreme on this rank, its time, and the time and the step before.
        self._peaks = [(float(value), 0.0, 0.0, 0) for value in self._initial]
        self._time = state.time
        if stored and "peaks" in stored.meta:
            self._peaks = [tuple(peak) for peak in stored.meta["peaks"]]

    def observe(self, state: State) -> None:
        if self._fine or state.report:
            for k, value in enumerate(_extremes(state.values).tolist()):
                if value > self._peaks[k][0]:
                    self._peaks[k] = value, state.time, self._time, state.step
        self._time = state.time

    def save(self, stored: Stored) -> None:
        stored.meta["peaks"] = self._gathered()

    def conclude(self, solution: Solution) -> None:
        with self._system.clock("estimate"):
            solution.warnings = [*solution.warnings, *filter(None, [self.cause()])]

    def cause(self) -> str | None:
        problem, peaks = self._system.problem, self._gathered()
        # Between reports, a pulse of the source could explain any extreme.
        if not self._setting.duration or (problem.source.depends_on_time and not self._fine):
            return None
        span = peaks[0][0] + peaks[1][0]
        for sign, initial, (peak, *when) in zip((-1, 1), self._initial, peaks, strict=True):
            least = peak - (FINE_EXCESS if self._fine else COARSE_EXCESS) * span - 1e-6 * abs(peak)
            if (bound := self._bound(sign, initial, least, *when)) is not None:
                digits = 4 + int(np.log10(max(abs(peak) / span, 1)))  # to see past an offset
                side = "above" if sign < 0 else "below"
                return (
                    f"u reached {sign * peak:.{digits}g} at t = {when[0]:g}, though its data keeps "
                    f"it {side} {sign * bound + 0.0:.{digits + 2}g}: {self._advice()}"
                )
        return None

    def _advice(self) -> str:
        more = "" if self._fine else "; or the basis may need more modes"
        if self._system.problem.lumped:
            return (
                "a lumped mass keeps the bounds only with implicit Euler, on cells that are "
                f"neither obtuse nor long and thin as κ sees them{more}"
            )
        return (
            "the consistent mass matrix does this where a front is thinner than a cell, however "
            f'small the step. Set mass = "lumped"{more}'
        )

    def _bound(
        self, sign: int, bound: float, least: float, time: float, before: float, steps: int
    ) -> float | None:
        """A bound on sign * u up to `time` that is under `least`, if the data gives one."""
        problem = self._system.problem
        if not bound < least:
            return None
        edges = np.array([0, *problem.jumps(time), time])
        special = [time, (time + before) / 2, before, *((edges[1:] + edges[:-1]) / 2)]
        for term in problem.boundary.terms:
            count = DATA_TIMES if term.separable else min(steps + 1, DATA_TIMES)
            for t in [*special, *np.linspace(0, time, count)] if term.data.timed else [0.0]:
                highest = self._highest_of(term, sign, t)
                if term.kind in ("value", "transfer"):
                    bound = max(bound, highest)
                elif highest > 0:
                    return None
                if not bound < least:
                    return None
        # The source must not push u over the bound. Where it does, it may still keep u's sign.
        times = [*special, *np.linspace(0, time, SOURCE_TIMES)]
        for level in [bound, 0.0] if bound < 0 < least else [bound]:
            state, reaction = np.full(problem.owned, sign * level), self._setting.reaction
            if all(
                self._highest(np.max(sign * reaction.assemble(state, t), initial=0.0)) <= 0
                for t in (times if problem.source.depends_on_time else [0.0])
            ):
                return level
        return None

    def _highest_of(self, term: Term, sign: int, time: float) -> float:
        if term.separable:
            return sign * term.separable(time)
        return float(self._highest(np.max(sign * np.asarray(term.data(time)), initial=-np.inf)))

    def _highest(self, values: Array | float) -> Array:
        return np.max(self._comm.allgather(values), axis=0)

    def _gathered(self) -> list:
        return [self._comm.allreduce(peak, op=MPI.MAX) for peak in self._peaks]


def _extremes(u: Array) -> Array:
    return np.array([-u.min(initial=np.inf), u.max(initial=-np.inf)])
