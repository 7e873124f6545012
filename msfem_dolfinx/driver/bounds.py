"""Finds where a run leaves the bounds that the maximum principle gives its data."""

import numpy as np

from ..problem.boundary_terms import Term
from ..stepping.discretization import Discretization, Stored
from ..support.errors import Note
from ..support.parallel import Array, extremes
from .observers import Observer
from .recorder import Recorder
from .solution import Solution, State

# An excess under this share of the range of u is ordinary error of discretization. The first steps
# after a jump in smooth media leave about as much, and a multiscale space leaves the second.
FINE_EXCESS, COARSE_EXCESS = 0.02, 0.05
# A probe may pass a bound by the first share of its own swing, or by this share of that range.
PROBE_EXCESS = 1e-3
# An excess lasts if it does for this share of the run. A briefer one is of a layer that the mesh
# has not resolved yet, where the lumped mass is no more accurate.
LASTING = 0.005
# The times at which the data and the source are looked at, once u has passed its initial range.
DATA_TIMES, SOURCE_TIMES = 2500, 16


class Overshoot(Exception):
    """The consistent mass, which nobody asked for, has taken u past its bounds."""


class Bounds(Observer):
    """Keeps the extremes of u: at every step if a state is fine, and else at the reports.

    Arrays of two are for -u and for u, so that both bounds are upper ones.

    Args:
        system: That of the run.
        recorder: Its record.
        may_lump: Whether the run can start over with the lumped mass, on an `Overshoot`.
    """

    def __init__(self, system: Discretization, recorder: Recorder, may_lump: bool) -> None:
        self._system, self._setting, self._comm = system, system.setting, system.problem.comm
        self._fine, self._recorder, self._may_lump = system.nodal, recorder, may_lump

    def start(self, state: State, stored: Stored | None) -> None:
        self._initial = self._highest(_extremes(self._setting.start.values))
        # For each sign: the extreme, its time, and the time and the step before. The lasting ones
        # are the highest of the lowest in each stretch of the run.
        start = [(float(value), 0.0, 0.0, 0) for value in self._initial]
        meta = stored.meta if stored else {}
        self._peaks, self._lasting = (
            [tuple(peak) for peak in meta.get(key, start)] for key in ("peaks", "lasting")
        )
        self._time, (self._since, self._lowest) = state.time, meta.get("stretch", (state.time, []))
        self._may_lump &= not (stored and stored.version == 1)  # it goes on as it was begun

    def observe(self, state: State) -> None:
        if self._fine or state.report:
            values = self._highest(_extremes(state.values)).tolist()
            now = [(value, state.time, self._time, state.step) for value in values]
            self._peaks = list(map(max, self._peaks, now))
            lowest = [tuple(peak) for peak in self._lowest] if not state.last else []
            self._lowest = list(map(min, lowest or now, now))
            if state.last or state.time - self._since >= LASTING * self._setting.duration:
                self._lasting = list(map(max, self._lasting, self._lowest))
                self._since, self._lowest = state.time, []
        self._time = state.time

    def save(self, stored: Stored) -> None:
        stored.meta |= {"peaks": self._peaks, "lasting": self._lasting}
        stored.meta["stretch"] = self._since, self._lowest

    def conclude(self, solution: Solution) -> None:
        with self._system.clock("estimate"):
            solution.warnings = [*solution.warnings, *filter(None, [self.cause()])]

    def cause(self) -> str | None:
        problem, rows = self._system.problem, np.array(self._recorder.running.rows)
        if not self._setting.duration:
            return None
        span = self._peaks[0][0] + self._peaks[1][0]
        margin = (FINE_EXCESS if self._fine else COARSE_EXCESS) * span
        # Between reports, a pulse of the source could explain any extreme.
        seen = self._fine or not problem.source.depends_on_time
        text = self._breach("u", self._lasting, margin) if seen else None
        readings = rows.T[-1 - len(problem.probes) : -1]
        for name, values in zip(problem.probes, readings, strict=True) if self._fine else ():
            peaks = [
                (sign * values[k], rows[k, 0], rows[max(k - 1, 0), 0], k)
                for sign, k in ((-1, values.argmin()), (1, values.argmax()))
            ]
            allowed = max(FINE_EXCESS * np.ptp(values), PROBE_EXCESS * span)
            text = text or self._breach(f"the probe {name}", peaks, allowed)
        if text and self._may_lump and self._is_of_the_mass(np.diff(rows[:, 0])):
            raise Overshoot(text)
        if text:
            return f"{text}: {self._advice()}"
        if seen and (text := self._breach("u", self._peaks, margin)):
            return Note(f"{text}, for a moment that no probe shows: {self._advice()}")
        return None

    def _breach(self, what: str, peaks: list, margin: float) -> str | None:
        """Say if one of these extremes passes its bound by more than the margin."""
        for sign, initial, (peak, *when) in zip((-1, 1), self._initial, peaks, strict=True):
            least = peak - margin - 1e-6 * abs(peak)
            if (bound := self._bound(sign, initial, least, *when)) is not None:
                digits = 4 + int(
                    np.log10(max(abs(peak / (peak - bound)) / 50, 1))
                )  # past an offset
                side = "above" if sign < 0 else "below"
                return (
                    f"{what} reached {sign * peak:.{digits}g} at t = {when[0]:g}, though its data "
                    f"keeps it {side} {sign * bound + 0.0:.{digits + 2}g}"
                )
        return None

    def _is_of_the_mass(self, lengths: Array) -> bool:
        """Whether a step was so short that M outweighed A between some neighbours."""
        problem = self._system.problem
        slowest = extremes(self._comm, problem.stiffness.diagonal() / problem.lumped_mass)[0]
        return bool(slowest * lengths.min(initial=np.inf) < 2)

    def _advice(self) -> str:
        more = "" if self._fine else "; or the basis may need more modes"
        if self._system.problem.cellwise:
            return f"cell values keep the bounds only with implicit Euler{more}"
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


def _extremes(u: Array) -> Array:
    return np.array([-u.min(initial=np.inf), u.max(initial=-np.inf)])
