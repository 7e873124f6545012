"""The observer that gives a solution its `record`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..estimate.scale import SETTLED
from ..mesh.numbering import owned_ids
from ..problem.boundary_terms import Term
from ..problem.laws.magnitudes import mobility_of, throughput
from ..problem.problem import Problem
from ..problem.schedule import Window
from ..stepping.discretization import Discretization, Stored
from ..stepping.record import at_times, records_of
from ..support.errors import InputError
from ..support.parallel import Array, scrambled, total
from .observers import Observer
from .solution import Record, Solution, State, WellState


class Recorder(Observer):
    """Keeps a row for each step, and for each of the user's `times`."""

    def __init__(
        self, system: Discretization, running: Any, times: Sequence[float], field: int
    ) -> None:
        self._system, self._times, self.running = system, np.array(times, dtype=float), running
        self._field, self._problem = field, system.problem.parts[field]
        self._keys = [
            f"{key}{field or ''}" for key in ("record", "summed", "final_flows", "columns")
        ]

    @property
    def rows(self) -> Array:
        """Those of the `running` record, with the user's times among them."""
        rows, times = np.array(self.running.rows), self._times
        if not len(times):
            return rows
        # A step that only round-off keeps from such a time takes its name.
        near = np.searchsorted(rows[:, 0], times * (1 - 1e-8)).clip(max=len(rows) - 1)
        same = abs(rows[near, 0] - times) <= 1e-8 * times
        rows[near[same], 0] = times[same]
        return at_times(rows, np.union1d(rows[:, 0], times[times > rows[0, 0]]))

    def start(self, state: State, stored: Stored | None) -> None:
        running = self.running
        running.start(state.taken)
        if stored and self._keys[0] in stored.shared:
            self._require_same(stored)
            running.final = stored.meta[self._keys[2]] if state.last else None
            running.rows, running.summed = (list(stored.shared[k]) for k in self._keys[:2])

    def observe(self, state: State) -> None:
        with self._system.clock("stepping"):
            self.running.add(state.taken, state.last)

    def save(self, stored: Stored) -> None:
        running, (record, summed, final, columns) = self.running, self._keys
        stored.shared |= {record: np.array(running.rows), summed: np.array(running.summed)}
        stored.meta[final] = running.final
        stored.meta[columns] = self._described(float(running.rows[-1][0]))

    def conclude(self, solution: Solution) -> None:
        fields = [part.values for part in solution.parts]
        solution = solution.parts[self._field]
        problem, running, transient = solution.problem, self.running, self._system.setting.duration
        (times, *rest), count = self.rows.T, len(running.summed[0])
        volumes = flows = np.array(rest[:count])
        if transient:
            flows = np.diff(volumes, prepend=np.nan) / np.diff(times, prepend=np.nan)
        names = [term.name for term in problem.boundary.terms]
        solution.record = Record(
            times,
            dict(zip(names, flows, strict=False)),
            flows[-1],
            dict(zip(names, volumes, strict=False)) if transient else {},
            dict(zip(problem.probes, rest[count:-1], strict=True)),
            rest[-1],
            dict(zip(names, running.final or flows[:, -1].tolist(), strict=False)),
        )
        for term in problem.boundary.wells:
            rate = solution.flows[term.name]
            value = value_in(problem, term, rate, fields, solution.history[-1].time)
            solution.wells[term.name] = WellState(rate, value)
        spans = np.diff(times) if transient else np.ones(1)
        typical = (abs(flows[:, -len(spans) :]) @ spans).max() / spans.sum()
        typical = max(typical, problem.equation.falling if problem.laws else 0.0)
        typical = max(typical, SETTLED * throughput(problem, solution.values))
        doubt = running.functionals.round_off_warning(
            solution.values, typical / mobility_of(problem)
        )
        solution.warnings = [*solution.warnings, *filter(None, [doubt])]

    def _described(self, time: float) -> dict[str, list]:
        """The names of the columns, and numbers that tell probes and schedules apart."""
        problem, ids = self._problem, owned_ids(self._problem.V)
        places = [
            (scrambled(ids[nodes]) % 1000) @ values for nodes, values in problem.probes.values()
        ]
        numbers = total(problem.comm, np.array(places, dtype=float)).tolist()
        window = Window(((1.0, 0.0, time),), self._system.events.integrals)
        rates = [term for term in problem.boundary.wells if term.kind == "rate" and term.data.timed]
        return {
            "names": [*(term.name for term in problem.boundary.terms), *problem.probes],
            "numbers": numbers + [term.amount(time, window) for term in rates],
        }

    def _require_same(self, stored: Stored) -> None:
        then, now = stored.meta[self._keys[3]], self._described(stored.meta["time"])
        same = then["names"] == now["names"] and len(then["numbers"]) == len(now["numbers"])
        # A volume may cancel to round-off, so it is compared with the largest that was reached.
        volumes = stored.shared[self._keys[0]][:, 1 : 1 + len(self.running.summed[0])]
        if not (
            same and np.allclose(then["numbers"], now["numbers"], 1e-8, 1e-10 * abs(volumes).max())
        ):
            raise InputError(
                "the checkpoint was made with other probes, rates or names of sides, so its record "
                "cannot go on: restore them, or start anew"
            )


def recorders_of(system: Discretization, times: Sequence[float] = ()) -> list[Recorder]:
    """One for each field."""
    with system.clock("setup"):
        return [Recorder(system, record, times, k) for k, record in enumerate(records_of(system))]


def value_in(problem: Problem, well: Term, rate: float, fields: list[Array], time: float) -> float:
    """That in a well with this rate, from the values of all fields."""
    comm = problem.comm
    if bore := problem.boundary.bores.get(well.name):
        (nodes, weights), resistance = bore
        if resistance and problem.laws:
            inflow: Any = problem.equation.inflows[problem.boundary.terms.index(well)]
            return inflow.value([values[nodes] for values in fields], rate)
        u = fields[problem.equation.own if problem.laws else 0]
        return float(comm.allreduce(weights @ u[nodes]) + resistance * rate)
    return float(np.divide(*total(comm, np.array([well(time).sum(), well.unit.sum()]))))
