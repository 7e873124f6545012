"""What happens between the steps of a run. A new output is a new observer."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ..estimate.estimator import ResidualEstimator
from ..estimate.inherited import InheritedError
from ..offline.construction import Progress
from ..problem.norms import Errors, errors_between
from ..stepping.fine_space import FineSpace, require_determined
from ..stepping.loop import first_step, march, resumed_step, save_step
from ..stepping.space import Space, Stored
from ..stepping.stability import round_off_warning, step_warning
from ..support.errors import InputError, SolverError
from ..support.parallel import Array, shared_failure
from ..support.termination import Termination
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


def observed_run(space: Space, observers: Sequence[Observer], stored: Stored | None) -> Solution:
    """Step to the end, from the initial state or from a checkpoint."""
    if stored:
        space.resume(stored.meta["space"], stored.shared, stored.nodal)
        space.clock.add(stored.meta["seconds"])
        state = State(space, resumed_step(space, stored))
    else:
        state = State(space, first_step(space))
    for observer in observers:
        observer.start(state, stored)
    try:
        for step in march(space, state.taken):
            state = State(space, step)
            for observer in observers:
                observer.observe(state)
    except SolverError as error:
        if cause := next(filter(None, (observer.cause() for observer in observers)), None):
            raise SolverError(f"{error}. The likelier cause is that {cause}") from None
        raise
    solution = Solution(space.problem, state.values, [], space.clock.seconds)
    for observer in observers:
        observer.conclude(solution)
    return solution


class History(Observer):
    """Gives some steps a `report`, which later observers fill in."""

    def __init__(self, space: Space, reports: int) -> None:
        self._space, self._times = space, space.setting.steps.landings(reports)
        self.rows: list[Report] = []

    def start(self, state: State, stored: Stored | None) -> None:
        self.rows += [
            Report(**{**row, "errors": row["errors"] and Errors(*row["errors"])})
            for row in (stored.meta["history"] if stored else [])
        ]

    def observe(self, state: State) -> None:
        if state.time in self._times:
            number = state.step if self._space.setting.duration else 0
            state.report = Report(number, state.time, self._space.dofs, self._space.indicator)
            self.rows.append(state.report)

    def save(self, stored: Stored) -> None:
        stored.meta["history"] = self.rows

    def conclude(self, solution: Solution) -> None:
        solution.history = self.rows
        vars(solution).update(self._space.diagnostics())


class Soundness(Observer):
    """Checks that the step still suits the source, and that round-off has not made the solution."""

    def __init__(self, space: Space) -> None:
        self._space, self._setting = space, space.setting

    def start(self, state: State, stored: Stored | None) -> None:
        self._warning = stored.meta["step_warning"] if stored else self._setting.start.warning
        self._smallest = state.size

    def observe(self, state: State) -> None:
        space, setting = self._space, self._setting
        grown = state.size > GROWTH * self._smallest > 0
        self._smallest = state.size if grown else min(state.size, self._smallest) or state.size
        # Beside sampled steps even this check is costly, so there it waits for the end.
        if grown or (state.report and (state.last or not space.guard)):
            with space.clock("estimate"):
                self._warning = self._warning or step_warning(
                    setting.reaction, setting.scheme, state.values, state.time, state.taken.length
                )
                if not setting.duration:
                    require_determined(FineSpace(setting), state.values)

    def save(self, stored: Stored) -> None:
        stored.meta["step_warning"] = self._warning

    def conclude(self, solution: Solution) -> None:
        doubts = [self._warning]
        if self._setting.duration:
            doubts.append(round_off_warning(solution.problem, solution.values))
        solution.warnings = [*filter(None, doubts), *solution.warnings]


class ResidualEstimate(Observer):
    """Fills in each report's `estimate`, and its `indicator` if the space has none of its own."""

    def __init__(self, space: Space, estimator: ResidualEstimator) -> None:
        self._space, self._estimator, self._fine = space, estimator, FineSpace(space.setting)
        self._inherited: InheritedError | None = None
        self._waiting: list[Report] = []

    def start(self, state: State, stored: Stored | None) -> None:
        space = self._space
        self._estimator.clear()
        if not (self._estimator.inherits and space.setting.duration):
            return
        if stored and "lost" in stored.nodal:
            self._inherited = InheritedError(space, stored.nodal["lost"], stored.meta["peak"])
        elif not stored:
            with space.clock("estimate"):
                lost = space.problem.mass @ (space.setting.start.values - state.values)
            self._inherited = InheritedError(space, lost, state.size)

    def observe(self, state: State) -> None:
        space, step, report = self._space, state.taken, state.report
        if self._inherited:
            self._inherited.observe(step, state.size)
        if report and step.solved:
            with space.clock("estimate"):
                stage, u = step.solved
                u = state.values if u is step.past[0] else space.to_fine(u)
                stage = stage.mapped(space.to_fine)
                indicator = self._estimator.add(self._fine, stage, u, self._inherited)
            report.indicator = indicator if report.indicator is None else report.indicator
            self._waiting.append(report)
            if len(self._waiting) >= self._estimator.batch or state.last:
                self._flush()

    def save(self, stored: Stored) -> None:
        self._flush()
        if self._inherited:
            stored.nodal["lost"] = self._inherited.total(self._fine)
            stored.meta["peak"] = self._inherited.peak

    def _flush(self) -> None:
        with self._space.clock("estimate"):
            for report, estimate in zip(self._waiting, self._estimator.flush(), strict=True):
                report.estimate = estimate
        self._waiting = []


class Reference(Observer):
    """Takes the same steps on the fine grid, for true errors."""

    def __init__(self, space: Space, recorder: Callable[[Space], Observer]) -> None:
        self._space = space
        self._fine = fine = FineSpace(space.setting)
        self._step = first_step(fine)
        self._recorder = recorder(fine)
        self._recorder.start(State(fine, self._step), None)
        self._steps = march(fine, self._step, space.setting.steps.repeated())

    def start(self, state: State, stored: Stored | None) -> None:
        self._number = state.step

    def observe(self, state: State) -> None:
        self._number = state.step
        if state.report:
            state.report.errors = self._errors(state.values)

    def conclude(self, solution: Solution) -> None:
        fine, last = self._fine, solution.history[-1]
        if self._step.number < self._number:  # the run was resumed at its end
            last.errors = self._errors(solution.values)
        end = Report(last.step, last.time, fine.dofs)
        solution.reference = Solution(fine.problem, self._values(), [end], fine.clock.seconds)
        self._recorder.conclude(solution.reference)
        for k, u in enumerate(self._space.iterates):
            solution.levels[k] = solution.levels[k]._replace(errors=self._errors(u))

    def _errors(self, u: Array) -> Errors:
        while self._step.number < self._number:
            self._step = next(self._steps)
            self._recorder.observe(State(self._fine, self._step))
        return errors_between(self._fine.problem, u, self._values())

    def _values(self) -> Array:
        return self._fine.to_fine(self._step.past[0])


class Watcher(Observer):
    """Calls the user's `watch`. Data that it changes is refused: much is assembled only once."""

    def __init__(self, space: Space, watch: Callable[[State], Any]) -> None:
        self._setting, self._watch, self._data = space.setting, watch, space.problem.data()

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
    def __init__(self, space: Space, progress: Progress, name: str = "stepping") -> None:
        self._steps, self._progress, self._name = space.setting.steps, progress, name

    def observe(self, state: State) -> None:
        steps = self._steps
        if steps.adaptive:  # their count is not known, so the work is in thousandths of the run
            self._progress(self._name, int(1000 * (state.time / steps.end)), 1000)
        else:
            self._progress(self._name, state.step, steps.count)


class Checkpoints(Observer):
    """Hands `write` the state of the space and of the other observers, every so many steps."""

    def __init__(
        self,
        space: Space,
        others: Sequence[Observer],
        every: int,
        write: Callable[[Stored], None],
        termination: Termination,
    ) -> None:
        self._space, self._others, self._every, self._write = space, others, every, write
        self._termination, self._due = termination, False

    def observe(self, state: State) -> None:
        stopping = self._termination.asked()
        self._due |= stopping or state.last or not state.step % self._every
        if state.taken.interior or not self._due:
            return
        self._due = False
        space, stored = self._space, self._space.state()
        stored.meta = {"space": stored.meta}
        save_step(space, state.taken, stored)
        for observer in self._others:
            observer.save(stored)
        stored.meta["history"] = [asdict(report) for report in stored.meta["history"]]
        stored.meta["seconds"] = space.clock.seconds
        self._write(stored)
        if stopping:
            self._termination.stop(state.time)
        if state.last:  # nothing that follows needs saving
            self._termination.release()
