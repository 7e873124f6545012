"""The fine run with the same steps as another."""

from collections.abc import Sequence

import numpy as np

from ..estimate.scale import Scale
from ..problem.norms import Errors, errors_between
from ..stepping.discretization import Discretization, Stored
from ..stepping.fields import fine_system
from ..support.parallel import Array, extremes
from .observers import Observer
from .recorder import recorders_of
from .solution import Report, Solution, State


class Reference(Observer):
    """Gives true errors. It catches up with the run only where it is asked for them."""

    def __init__(self, system: Discretization, times: Sequence[float] = ()) -> None:
        self._system, self._fine = system, fine_system(system.setting)
        self._step = self._fine.first_step()
        self.recorders = recorders_of(self._fine, times)
        for recorder in self.recorders:
            recorder.start(State(self._fine, self._step), None)
        self._steps = self._fine.run(self._step, system.setting.steps.repeated())

    def at(self, number: int) -> Array:
        """The fine values after so many steps, which are no fewer than at the last call."""
        while self._step.number < number:
            self._step = next(self._steps)
            for recorder in self.recorders:
                recorder.observe(State(self._fine, self._step))
        return self._fine.to_fine(self._step.states[0])

    def start(self, state: State, stored: Stored | None) -> None:
        self._number, self._swings = state.step, np.zeros(len(self.recorders))

    def observe(self, state: State) -> None:
        self._number = state.step
        if state.report:
            state.report.errors = self._errors(state.values)
            fields = self._fine.problem.split(self.at(self._number))
            spans = [np.ptp(extremes(self._fine.comm, u)) for u in fields]
            self._swings = np.maximum(self._swings, spans)

    def conclude(self, solution: Solution) -> None:
        fine, last = self._fine, solution.history[-1]
        if self._step.number < self._number:  # the run was resumed at its end
            last.errors = self._errors(solution.values)
        end, values = Report(last.step, last.time, fine.dofs), self.at(self._number)
        solution.reference = Solution(fine.problem, values, [end], fine.clock.seconds)
        for recorder in self.recorders:
            recorder.conclude(solution.reference)
        solution.reference.gather()
        starts = fine.problem.split(fine.setting.start.values)
        given = zip(solution.parts, solution.reference.parts, starts, self._swings, strict=True)
        for part, truth, start, swing in given:
            initial = start if fine.setting.duration else None
            error = Scale(part.problem, truth.values, initial, swing).of(part.values - truth.values)
            part.measured = errors_between(part.problem, part.values, truth.values), error
        for k, u in enumerate(self._system.iterates):
            solution.levels[k] = solution.levels[k]._replace(errors=self._errors(u))

    def _errors(self, u: Array) -> Errors:
        """The worst of any field."""
        problem = self._fine.problem
        given = zip(
            problem.parts, problem.split(u), problem.split(self.at(self._number)), strict=True
        )
        return Errors(*map(max, zip(*(errors_between(*part) for part in given), strict=True)))
