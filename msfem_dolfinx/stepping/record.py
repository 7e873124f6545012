"""The rows of a run's record."""

from typing import Any

import numpy as np

from ..support.parallel import Array
from .discretization import Discretization
from .functionals import Functionals
from .integrator import Step
from .system import Solved

# The most past states that a scheme combines.
DEPTH = 6


class RunningRecord:
    """Follows a system's steps. In a coarse space that costs no fine work.

    Flows are summed in time by the run's own scheme, so that they balance the stored amount.

    Attributes:
        rows: For the start and each step: the time, the volume of each term and of the source, the
            probes, and the stored amount. A steady problem has one, with flows for volumes.
        summed: The volumes less the content, at the latest states.
        final: The flows at the very end, where they are known better than by their mean.
    """

    def __init__(self, system: Discretization) -> None:
        self._system, steady = system, not system.setting.duration
        self.functionals = functionals = Functionals(system.problem, system.indicators, steady)
        self._read = system.functionals(functionals.rows)
        self._tested = system.measure_source(functionals.tests)

    def start(self, step: Step) -> None:
        readings = self._read(step.states[0])
        self.summed = [-readings[self.functionals.content]]
        self.rows = [self._row(step.time, readings)]
        self.final: list[float] | None = None

    def add(self, step: Step, last: bool = False) -> None:
        readings = self._read(step.states[0])
        flows = [
            self._flows(solved, readings if solved.u is step.states[0] else self._read(solved.u))
            for solved in step.stages
        ]
        if step.weights is None:
            self.summed, self.rows = flows[-1:], []
        else:
            past, summed = step.weights.past, self.summed
            while len(summed) < len(past):  # the checkpoint had no record
                summed.append(summed[-1] - step.length * flows[-1])
            new = past @ summed[: len(past)] + step.weights.stages @ flows
            if len(flows) > 1 and self._system.problem.boundary.timed:
                new += self._imposed(step)
            # A step of one stage has u' at its end. Otherwise the mean must do.
            stage, u, _ = step.stages[-1]
            if last and len(flows) == 1 and stage.time > step.time - 1e-6 * step.length:
                assert stage.start is not None
                change = self._read(u - stage.start)[self.functionals.content] / stage.weight
                self.final = (flows[0] + change).tolist()
            self.summed = [new, *summed[: DEPTH - 1]]
        self.rows.append(self._row(step.time, readings))

    def _row(self, time: float, readings: Array) -> Array:
        functionals = self.functionals
        volumes = self.summed[0] + readings[functionals.content]
        return np.concatenate([[time], volumes, readings[functionals.probes.start :]])

    def _flows(self, solved: Solved, readings: Array) -> Array:
        functionals, stage = self.functionals, solved.stage
        flows = readings[functionals.drain] + functionals.loads(stage.time, stage.window)
        return flows + functionals.shares @ solved.supplied[self._tested]

    def _imposed(self, step: Step) -> Array:
        """What it took to impose the Dirichlet values on a combination of stages."""
        assert step.weights is not None
        functionals, change = self.functionals, step.states[0]
        for weight, u in zip(step.weights.past, step.states[1:], strict=False):
            change = change - weight * u
        for weight, (stage, u, _) in zip(step.weights.stages, step.stages, strict=True):
            assert stage.start is not None
            change = change - weight / stage.weight * (u - stage.start)
        readings = self._read(change)
        counted = readings[functionals.content]
        shares = abs(counted) / (abs(counted).sum() or 1)
        return (readings[functionals.stored] - counted.sum()) * shares


def records_of(system: Discretization) -> list[Any]:
    """A new record for each field."""
    if system.linear:
        return [RunningRecord(system)]
    return [FieldRecord(system, k) for k in range(len(system.problem.parts))]


def at_times(rows: Array, times: Array) -> Array:
    """Rows for these times, on straight lines between the given ones, which keeps the balance."""
    return np.transpose([times, *(np.interp(times, rows[:, 0], column) for column in rows.T[1:])])


class FieldRecord:
    """A `RunningRecord` of one field with laws."""

    def __init__(self, system: Any, field: int) -> None:
        self._system, self._field, self.functionals = system, field, system.tests[field]

    def start(self, step: Step) -> None:
        content = self._system.recorded(self._field, step.states[0], step.time)
        self.summed, self.rows = [-content[: len(self.functionals.mix)]], list[Array]()
        self.final: list[float] | None = None
        self._append(step)

    def add(self, step: Step, last: bool = False) -> None:
        flows, weights = [solved.supplied[self._field] for solved in step.stages], step.weights
        if weights is None:
            self.summed, self.rows = flows[-1:], []
        else:
            new = weights.past @ self.summed[: len(weights.past)] + weights.stages @ flows
            self.summed = [new, *self.summed[: DEPTH - 1]]
        self._append(step)
        if last and weights and len(flows) == 1:
            volumes = np.array(self.rows[: -2 - len(weights.past) : -1])[:, 1 : 1 + len(flows[0])]
            self.final = ((volumes[0] - weights.past @ volumes[1:]) / weights.stages[0]).tolist()

    def _append(self, step: Step) -> None:
        row = self._system.recorded(self._field, step.states[0], step.time)
        row[: len(self.summed[0])] += self.summed[0]
        self.rows.append(np.concatenate([[step.time], row]))
