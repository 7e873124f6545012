"""The runs that a model learns from and is tested against, by the cheapest route that will do."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...deim.options import Deim
from ...driver.bounds import Bounds
from ...driver.build import build_basis
from ...driver.improve import CorrectedStates
from ...driver.observers import Observer, observed_run
from ...driver.recorder import recorders_of
from ...driver.reduction import Reduction
from ...driver.route import AIM, DEIM_MODES
from ...driver.solution import Solution, State
from ...estimate.error_equation import ErrorEquation
from ...estimate.record_error import RecordError
from ...estimate.scale import Scale
from ...estimate.swings import Swings
from ...estimate.time_error import Run, time_error
from ...offline.basis import Basis
from ...offline.global_modes import global_basis
from ...stepping.discretization import Discretization, Stored
from ...stepping.fine import FineSystem
from ...stepping.integrator import Step
from ...stepping.schemes import Stage
from ...stepping.setting import Setting
from ...support.errors import SolverError
from ...support.parallel import Array

# A multiscale run pays from about this many steps and unknowns: its basis costs 100 fine steps,
# and DEIM's training and the corrections about as many.
MULTISCALE_STEPS, MULTISCALE_DOFS = 250, 10_000
# The largest correction of a multiscale run, as a share of the accuracy.
CORRECTION_SHARE = 0.6
# DEIM's tolerance, likewise, and by how much it falls if that proves too loose. It mostly leaves a
# few times that, which the correction of a test takes out.
DEIM_SHARE, TIGHTER = 0.1, 5
# A global basis is off by about this over the root of its threshold. No node takes more than so
# many modes.
TAIL, MOST_MODES = 0.05, 12
# A basis that falls short is built again with this many corrected states of its run, and with a
# threshold that is that many times higher.
IMPROVING_STATES, RAISED = 4, 10
# Bytes for the coarse states that wait to learn whether their error is needed.
WAITING_BYTES = 2**27


class Snapshots(Observer):
    """Keeps states: densely after the start and after each jump, where most changes.

    Attributes:
        steps: Those that were kept.
        corrected: What stands for the last state, once its error is known.
    """

    def __init__(self, system: Discretization, shift: float | None = None) -> None:
        """With the `shift` of a fine solver, the record is corrected by its estimated error."""
        setting, problem = system.setting, system.problem
        self.recorder, self._in_record = recorders_of(system)[0], None
        if shift:
            self._in_record = RecordError(system, self.recorder.running.functionals, shift)
        times, timed = setting.steps.times, problem.boundary.timed or problem.source.depends_on_time
        jumps = setting.events.jumps if timed and setting.duration else times[:0]
        last = len(times) - 1
        after = np.searchsorted(times, jumps[:: len(jumps) // 16 + 1])[:, None] + [0, 1, 3, 9, 27]
        spread = np.arange(100 if timed else 16) * (5**0.5 - 1) / 2 % 1 * last  # it meets no period
        self._kept = {
            *np.geomspace(1, last, 22).astype(int),
            *after.ravel(),
            *spread.astype(int),
            last,
        }
        self.steps: list[int] = []
        self.corrected: Array | None = None
        self._states: list[tuple[Array, Stage]] = []
        self._inner: list[tuple[Array, Stage]] = []
        self._setting, self._to_fine = setting, system.to_fine

    def start(self, state: State, stored: Stored | None) -> None:
        self.recorder.start(state, stored)
        if self._in_record:
            self._in_record.start(0.0, self._setting.start.values - state.values)
        if self._setting.duration:
            self.steps, self._states = [0], [(state.taken.states[0], Stage(1.0, 0.0, None))]

    def observe(self, state: State) -> None:
        self.recorder.observe(state)
        if self._in_record:
            self._in_record.observe(state.taken)
        if state.step in self._kept:
            self.steps.append(state.step)
            stages = [(u, s._replace(start=None, at=None)) for s, u, _ in state.taken.stages]
            self._states.append((state.taken.states[0], stages[-1][1]))
            if len(stages) > 1:
                self._inner += stages

    def conclude(self, solution: Solution) -> None:
        setting, self._rows = self._setting, self.recorder.rows
        self.corrections = np.array(self._in_record.rows) if self._in_record else None
        self._initial = setting.start.values if setting.duration else None

    def swings(self, corrected: bool = True) -> Swings:
        rows, setting = self._rows.copy(), self._setting
        if corrected and self.corrections is not None:
            rows[:, 1:] += self.corrections[:, 1:]
        return Swings(
            setting.problem, setting.events, rows, self.values(self.steps[-1]), self._initial
        )

    def values(self, step: int) -> Array:
        """A kept state on the fine grid. A test looks at few of them."""
        if step == self.steps[-1] and self.corrected is not None:
            return self.corrected
        if not step:
            return self._setting.start.values
        return self._to_fine(self._states[self.steps.index(step)][0])

    def with_stages(self) -> list[tuple[Array, Stage]]:
        """The fine states, and before the last those of the stages that steps combined."""
        *early, last = [
            (self.values(step), stage)
            for step, (_, stage) in zip(self.steps, self._states, strict=True)
        ]
        return [*early, *((self._to_fine(u), stage) for u, stage in self._inner), last]


class Corrections(Observer):
    """Keeps the coarse states of a run, to make only the corrections that are asked for."""

    def __init__(self, system: Discretization, basis: Basis) -> None:
        assert basis.responses and basis.responses.solver
        self._system, self._solver = system, basis.responses.solver
        self._due = system.setting.steps.landings(IMPROVING_STATES)
        self._landed, self._waiting = list[State](), list[Step]()
        self._equation: ErrorEquation | None = None

    def start(self, state: State, stored: Stored | None) -> None:
        self._initial = state

    def observe(self, state: State) -> None:
        if state.time in self._due:
            self._landed.append(state)
        self._waiting.append(state.taken)
        if 8 * self._system.dofs * len(self._waiting) > WAITING_BYTES:
            self._follow()

    def states(self, count: int) -> list[tuple[Array, float]]:
        """The last of those that were kept, with the shapes that the space lacks, and when."""
        corrected = CorrectedStates(self._system, self._solver, self._system.setting.steps.count)
        for state in self._landed[-count:]:
            corrected.observe(state)
        return corrected.states

    def error(self) -> Array | None:
        """The distance to the fine solution at the end, if the error equation can follow it."""
        if (equation := self._follow()).lost:
            return None
        (stage, u, _), to_fine = self._landed[-1].taken.stages[-1], self._system.to_fine
        stage, u = stage.mapped(to_fine), to_fine(u)
        return equation.at(stage, u, FineSystem(self._system.setting).residual(stage, u))

    def _follow(self) -> ErrorEquation:
        if self._equation is None:
            self._equation = ErrorEquation(self._system, coupled=True)
            self._equation.start(self._initial.values)
        for step in self._waiting:
            self._equation.observe(step)
        self._waiting = []
        return self._equation


class SnapshotSource:
    """Runs a problem by the cheapest route that is well within the accuracy."""

    def __init__(self, central: Setting, accuracy: float) -> None:
        problem, many = central.problem, len(central.steps.times) > MULTISCALE_STEPS
        # Neither DEIM nor the estimate follows a source that moves.
        self.multiscale = many and problem.dofs >= MULTISCALE_DOFS and not problem.source.moves
        self._accuracy, self.fine_runs = accuracy, 0
        self._deim = Deim(min(DEIM_SHARE * accuracy, 1e-3), max_modes=DEIM_MODES)
        self._basis: Basis | None = None
        self._system: Discretization | None = None
        self._last: tuple[Discretization, Snapshots, Array]
        self._corrections: Corrections | None = None  # the next ones share its solver

    def run[T](
        self, setting: Setting, judge: Callable[[Snapshots], T | None]
    ) -> tuple[Snapshots, T | None]:
        """The states of a run, and the test that `judge` makes of them, if the model passes it.

        Such a test rests on the fine solution at the end, or on a state that is corrected to it.
        """
        with suppress(SolverError):  # the fine run will tell whether the fault was the space's
            if found := self.multiscale and self._multiscale(setting, judge):
                return found
        self._forget()
        self.multiscale, self.fine_runs = False, self.fine_runs + 1
        snapshots = Snapshots(fine := FineSystem(setting))
        bounds = [Bounds(fine, snapshots.recorder, True)] if setting.problem.may_lump else []
        self._last = fine, snapshots, observed_run(fine, [*bounds, snapshots], None).values
        fine.solvers.clear()  # a round of training holds many runs
        return snapshots, judge(snapshots)

    def step_error(self) -> Array:
        """That of the last run's steps, in energy, in L² and in the record."""
        system, snapshots, u = self._last
        scale = Scale(system.problem, u, system.setting.start.values)
        errors = time_error(system, [Run(u, scale, snapshots.swings(corrected=False))])
        return np.array([*errors[:2], errors[2:].max()])

    def _multiscale[T](
        self, setting: Setting, judge: Callable[[Snapshots], T | None]
    ) -> tuple[Snapshots, T | None] | None:
        problem, end, basis = setting.problem, setting.duration, self._basis
        if basis is None or basis.problem is not problem:
            self._forget()
            threshold = (TAIL / (AIM * self._accuracy)) ** 2
            basis = build_basis(
                problem, None, MOST_MODES, snapshots="global", threshold=threshold, end=end
            )
        for improved in (False, True):
            system = Reduction(basis, self._deim).system(setting, self._system)
            self._basis, self._system = basis, system
            assert basis.responses
            snapshots = Snapshots(system, basis.responses.shift)
            corrections = Corrections(system, basis)
            observed_run(system, [snapshots, corrections], None)
            self._last = system, snapshots, (u := snapshots.values(snapshots.steps[-1]))
            # Shapes are all that a model learns from, and the true error costs as much as the run.
            if self._corrected(setting, snapshots, u, corrections.states(1)[0][0] - u):
                if not judge(snapshots):
                    return snapshots, None
                error, self._corrections = corrections.error(), corrections
                if error is None:
                    break
                if self._corrected(setting, snapshots, u, error):
                    return snapshots, judge(snapshots)
                # The run has magnified its errors, and DEIM's may be among them.
                self._deim = replace(self._deim, tolerance=self._deim.tolerance / TIGHTER)
                self._system = None
            if not improved:
                counts = np.full_like(basis.counts, MOST_MODES)
                options = basis.options | {"threshold": RAISED * basis.options["threshold"]}
                states = corrections.states(IMPROVING_STATES)
                basis = global_basis(
                    basis.subdomain, counts, options, end, None, basis.responses, states
                )
        return None

    def _corrected(self, setting: Setting, snapshots: Snapshots, u: Array, error: Array) -> bool:
        """End the snapshots with `u + error`, and say whether so small an error can be trusted."""
        snapshots.corrected = u + error
        size = Scale(setting.problem, u, setting.start.values).of(error)
        assert snapshots.corrections is not None
        recorded = snapshots.swings().of(snapshots.corrections)
        return all(part <= CORRECTION_SHARE * self._accuracy for part in (*size, *recorded))

    def _forget(self) -> None:
        self._basis = self._system = self._corrections = None
