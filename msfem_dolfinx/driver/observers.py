"""What happens between the steps of a run. A new output is a new observer."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ..offline.construction import Progress
from ..problem.norms import Errors
from ..stepping.discretization import Discretization, Stored
from ..stepping.fine import FineSystem, require_determined
from ..stepping.integrator import FailedStep
from ..stepping.stability import round_off_warning, step_warning
from ..support.errors import InputError, SolverError
from ..support.parallel import shared_failure
from ..support.termination import Termination
from .failure import advice
from .resumption import resumed_step, saved_step
from .solution import Report, Solution, State

# The step is checked whenever u has grown by this factor, so that an ignition between two
# reports is seen. A cubic source is then 64 times faster.
GROWTH = 8.0


class Observer:
    """Sees the steps that stand, in order. Every call is collective."""

    def start(self, state: State, stored: Stored | None) -> None:
        """The run starts from this state. If it resumes, `stored` is what `save` filled."""

    def observe(self, state: State) -> None: ...

    def save(self, stored: Stored) -> None:
        """Add what a checkpoint needs."""

    def conclude(self, solution: Solution) -> None:
        """Add what was found."""

    def cause(self) -> str | None:
        """What it has seen that may explain a failed step."""
        return None


def observed_run(
    system: Discretization, observers: Sequence[Observer], stored: Stored | None
) -> Solution:
    """Step to the end, from the initial state or from a checkpoint."""
    if stored:
        system.clock.add(stored.meta["seconds"])
        state = State(system, resumed_step(system, stored))
    else:
        state = State(system, system.first_step())
    for observer in observers:
        observer.start(state, stored)
    try:
        for step in system.run(state.taken):
            state = State(system, step)
            for observer in observers:
                observer.observe(state)
    except SolverError as error:
        text = f"{error} {advice(error)}" if isinstance(error, FailedStep) else str(error)
        if cause := next(filter(None, (observer.cause() for observer in observers)), None):
            text += f". The likelier cause is that {cause}"
        raise SolverError(text) from None
    solution = Solution(system.problem, state.values, [], system.clock.seconds)
    for observer in observers:
        observer.conclude(solution)
    solution.gather()
    return solution


class History(Observer):
    """Gives some steps a `report`, which later observers fill in."""

    def __init__(self, system: Discretization, reports: int) -> None:
        self._system, self._times = system, system.setting.steps.landings(reports)
        self.rows: list[Report] = []

    def start(self, state: State, stored: Stored | None) -> None:
        self.rows += [
            Report(**{**row, "errors": row["errors"] and Errors(*row["errors"])})
            for row in (stored.meta["history"] if stored else [])
        ]

    def observe(self, state: State) -> None:
        if state.time in self._times:
            number = state.step if self._system.setting.duration else 0
            state.report = Report(number, state.time, self._system.dofs, self._system.indicator)
            self.rows.append(state.report)

    def save(self, stored: Stored) -> None:
        stored.meta["history"] = self.rows

    def conclude(self, solution: Solution) -> None:
        solution.history[:] = self.rows  # its fields share the list
        vars(solution).update(self._system.diagnostics())


class Soundness(Observer):
    """Checks that the step still suits the source, and that round-off has not made the solution."""

    def __init__(self, system: Discretization) -> None:
        self._system, self._setting = system, system.setting

    def start(self, state: State, stored: Stored | None) -> None:
        self._warning = stored.meta["step_warning"] if stored else self._setting.start.warning
        self._smallest = state.size

    def observe(self, state: State) -> None:
        system, setting = self._system, self._setting
        grown = state.size > GROWTH * self._smallest > 0
        self._smallest = state.size if grown else min(state.size, self._smallest) or state.size
        # Beside sampled steps even this check is costly, so there it waits for the end.
        if grown or (state.report and (state.last or not system.guard)):
            with system.clock("estimate"):
                self._warning = self._warning or step_warning(
                    setting.reaction, setting.scheme, state.values, state.time, state.taken.length
                )
                if not setting.duration:
                    require_determined(FineSystem(setting), state.values)

    def save(self, stored: Stored) -> None:
        stored.meta["step_warning"] = self._warning

    def conclude(self, solution: Solution) -> None:
        doubts = [self._warning]
        if self._setting.duration:
            doubts.append(round_off_warning(solution.problem, solution.values))
        solution.warnings = [*filter(None, doubts), *solution.warnings]


class Watcher(Observer):
    """Calls the user's `watch`. Data that it changes is refused: much is assembled only once."""

    def __init__(self, system: Discretization, watch: Callable[[State], Any]) -> None:
        self._setting, self._watch, self._data = system.setting, watch, system.problem.data()

    def start(self, state: State, stored: Stored | None) -> None:
        if not stored and self._setting.duration:
            self._call(state)

    def observe(self, state: State) -> None:
        problem = self._setting.problem
        # Looking costs as much as a fine step may, so it is done ever more rarely.
        if state.last or state.step.bit_count() == 1:
            changed = not np.array_equal(problem.data(), self._data, equal_nan=True)
            if problem.comm.allreduce(changed):
                raise InputError(
                    "`watch` changed the source or the boundary data, which a run does not "
                    "follow: write them as functions of t"
                )
        self._call(state)

    def _call(self, state: State) -> None:
        """A rank on which `watch` fails meets the others wherever they next need all ranks."""
        comm, failures = self._setting.problem.comm, list[Exception]()

        def meet(own: Exception | None = None) -> None:
            if failures:
                raise failures[0]
            try:
                with shared_failure(comm):
                    if own:
                        raise own
            except Exception as failure:
                failures.append(failure)
                raise

        idle, state.meet = state.meet, meet
        try:
            self._watch(state)
        except Exception as error:
            meet(error)
        else:
            meet()
        finally:
            state.meet = idle


class ProgressReport(Observer):
    def __init__(self, system: Discretization, progress: Progress, name: str = "stepping") -> None:
        self._steps, self._progress, self._name = system.setting.steps, progress, name

    def observe(self, state: State) -> None:
        steps = self._steps
        if steps.adaptive:  # their count is not known, so the work is in thousandths of the run
            self._progress(self._name, int(1000 * (state.time / steps.end)), 1000)
        else:
            self._progress(self._name, state.step, steps.count)


class Checkpoints(Observer):
    """Hands `write` the state of the run and of the other observers, every so many steps."""

    def __init__(
        self,
        system: Discretization,
        others: Sequence[Observer],
        every: int,
        write: Callable[[Stored], None],
        termination: Termination,
    ) -> None:
        self._system, self._others, self._every, self._write = system, others, every, write
        self._termination = termination

    def observe(self, state: State) -> None:
        stopping = self._termination.asked()
        if not (stopping or state.last or not state.step % self._every):
            return
        system = self._system
        stored = saved_step(system, state.taken)
        for observer in self._others:
            observer.save(stored)
        stored.meta["history"] = [asdict(report) for report in stored.meta["history"]]
        stored.meta["seconds"] = system.clock.seconds
        self._write(stored)
        if stopping:
            self._termination.stop(state.time)
        if state.last:  # nothing that follows needs saving
            self._termination.release()
