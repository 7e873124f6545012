"""The observer that estimates a run's error."""

from contextlib import suppress

import numpy as np

from ..estimate.equilibrium import instability_warning
from ..estimate.error_equation import LOOSE, ErrorEquation
from ..estimate.record_error import RecordError
from ..estimate.scale import Estimate, Estimates, Scale
from ..estimate.swings import Swings
from ..estimate.time_error import Run, time_error
from ..problem.norms import ratio, step_norm
from ..stepping.discretization import Discretization, Stored
from ..stepping.fine import DrivenSystem, FineSystem
from ..stepping.record import at_times
from ..stepping.schemes import Stage
from ..support.errors import SolverError
from ..support.parallel import Array, extremes, norm, total
from .observers import Observer
from .recorder import Recorder
from .reference import Reference
from .solution import Solution, State

NONE = Estimate(0.0, 0.0)
UNCHECKED_SPACE = "error that the source magnifies or moves"
UNCHECKED_TIME = "the error of the time steps"
UNCHECKED_RECORD = "the error of the space in the record"
UNCHECKED_STABILITY = "whether the steady state is stable"


class Estimation(Observer):
    """Gives each report its `estimate` and its `indicator`, and the solution its `estimates`.

    Args:
        system: That of the run.
        recorder: Its record.
        full: Whether to make the further runs that a full estimate may need.
        reference: The fine run, if one is made anyway.
    """

    def __init__(
        self, system: Discretization, recorder: Recorder, full: bool, reference: Reference | None
    ) -> None:
        self._system, self._setting, self._fine = system, system.setting, FineSystem(system.setting)
        self._recorder, self._full, self._reference = recorder, full, reference
        self._approximate = type(system) is not FineSystem
        self._checked = full  # whether the error of the space counts all that the source does
        self._equation: ErrorEquation | None = None
        self._in_record: RecordError | None = None
        self._error: Array | None = None
        self._swing = 0.0

    def start(self, state: State, stored: Stored | None) -> None:
        if stored:
            self._swing, self._error = stored.meta["swing"], stored.nodal.get("error")
        if not (self._approximate and self._setting.duration):
            return
        # The fine solver may not fit, and the run is worth keeping.
        with self._system.clock("estimate"), suppress(SolverError, MemoryError):
            equation = ErrorEquation(self._system, self._full)
            equation.resume(stored) if stored else equation.start(state.values)
            if self._full and not equation.lost:
                functionals = self._recorder.running.functionals
                self._in_record = RecordError(self._system, functionals, equation.shift)
                earlier = stored.shared.get("record_errors") if stored else None
                self._in_record.start(state.time, equation.error, earlier)
            self._equation = equation

    def observe(self, state: State) -> None:
        self._error = None
        with self._system.clock("estimate"):
            if self._equation:
                try:
                    self._follow(self._equation, state)
                except SolverError:
                    self._equation = None
            if state.report:
                low, high = extremes(self._system.comm, state.values)
                self._swing = max(self._swing, high - low)
                if self._approximate:
                    self._report(state)

    def save(self, stored: Stored) -> None:
        stored.meta["swing"] = self._swing
        if self._error is not None:
            stored.nodal["error"] = self._error
        if self._equation:
            self._equation.save(stored)
        if self._in_record:
            stored.shared["record_errors"] = np.array(self._in_record.rows)

    def conclude(self, solution: Solution) -> None:
        system, setting, u = self._system, self._setting, solution.values
        with system.clock("estimate"):
            if not setting.duration and system.reacts:
                self._check_stability(solution)
            if not (setting.duration or self._approximate):
                solution.estimates = Estimates(NONE, NONE, {})
                return
            scale, space = self._scale(u), NONE
            if self._approximate:
                # Without an error, the run was resumed at its end, or every fine solve failed.
                known = Estimate(*[solution.estimate or 0.0] * 2)
                space = known if self._error is None else scale.of(self._error)
                solution.unchecked += [UNCHECKED_SPACE] * (not self._checked)
            if not self._full:
                solution.estimates = Estimates(space, None if setting.duration else NONE)
                solution.unchecked += [UNCHECKED_TIME] * bool(setting.duration)
                solution.unchecked += [UNCHECKED_RECORD] * bool(setting.duration and space != NONE)
                return
            rows, errors = self._recorder.rows, self._record_errors(solution)
            if system.nodal and self._error is not None:  # its comparison runs are fine runs
                u, rows[:, 1:] = u + self._error, rows[:, 1:] + errors[:, 1:]
            initial = setting.start.values if setting.duration else None
            swings = Swings(system.problem, setting.events, rows, u, initial, self._swing)
            steps = np.zeros(2 + len(swings.names))
            if setting.duration:
                steps = time_error(system, [Run(u, scale, swings)])
        parts = zip(swings.of(errors).tolist(), steps[2:].tolist(), strict=True)
        recorded = dict(zip(swings.names, parts, strict=True))
        solution.estimates = Estimates(space, Estimate(*steps[:2].tolist()), recorded)

    def _follow(self, equation: ErrorEquation, state: State) -> None:
        closed = equation.closed
        equation.observe(state.taken)
        if self._in_record and not equation.lost:
            self._in_record.observe(state.taken)
            if self._system.reacts and equation.closed > closed:
                # Only the windows know what the source has made of the error.
                functionals = self._recorder.running.functionals
                values = functionals.rows[functionals.probes.start :] @ equation.error
                values = total(self._system.comm, values)
                row = self._in_record.rows[-1][-len(values) :]
                np.copyto(row, values, where=abs(values) > abs(row))

    def _record_errors(self, solution: Solution) -> Array:
        """The fine run's rows less ours, with the times as they are."""
        rows, errors = self._recorder.rows, None
        if self._equation and self._in_record and not self._equation.lost:
            errors = at_times(np.array(self._in_record.rows), rows[:, 0])
        elif self._approximate and self._checked:
            with suppress(SolverError, MemoryError):
                self._reference = self._reference or Reference(self._system)
                self._reference.at(solution.steps or 1)
                errors = at_times(self._reference.recorders[0].rows, rows[:, 0]) - rows
        if errors is None:
            errors = np.zeros_like(rows)
            solution.unchecked += [UNCHECKED_RECORD] * self._approximate
        errors[:, 0] = rows[:, 0]
        return errors

    def _report(self, state: State) -> None:
        system, problem, report = self._system, self._system.problem, state.report
        assert report is not None
        stage, u, _ = state.taken.stages[-1]
        u = state.values if u is state.taken.states[0] else system.to_fine(u)
        stage, scale = stage.mapped(system.to_fine), self._scale(state.values)
        self._fine.begin_step(state.taken.length)
        residual = self._fine.residual(stage, u)
        if report.indicator is None:
            diagonal = problem.stiffness.diagonal() + stage.shift * problem.lumped_mass
            size = max(step_norm(problem, u, stage.shift), scale.energy)
            report.indicator = ratio(norm(problem.comm, residual / np.sqrt(diagonal)), size)
        self._error = self._distance(state, stage, u, residual)
        report.estimate = report.indicator if self._error is None else scale.of(self._error).energy

    def _distance(self, state: State, stage: Stage, u: Array, residual: Array) -> Array | None:
        """The fine solution with the same steps, less the run's, as well as it can be found."""
        system, equation = self._system, self._equation
        with suppress(SolverError, MemoryError):
            if equation and not equation.lost:
                return equation.at(stage, u, residual)
            if self._checked:
                self._reference = self._reference or Reference(system)
                self._checked = False  # in case it fails
                error, self._checked = self._reference.at(state.step) - state.values, True
                return error
        with suppress(SolverError, MemoryError):
            # The response to the last residual alone. It is exact for a steady linear problem.
            driven = DrivenSystem(self._setting, 1, LOOSE)
            driven.force, duration = residual, self._setting.duration
            regular = system.problem.boundary.anchored and not duration
            return driven.response(0.0 if regular else 1 / (duration or system.time_scale))
        return None

    def _scale(self, u: Array) -> Scale:
        initial = self._setting.start.values if self._setting.duration else None
        return Scale(self._system.problem, u, initial, self._swing)

    def _check_stability(self, solution: Solution) -> None:
        """It takes one more fine solver, which a run in a basis has only with the full estimate."""
        if self._full or not self._approximate:
            with suppress(SolverError, MemoryError):
                warning = instability_warning(self._setting, solution.values)
                solution.warnings += filter(None, [warning])
                return
        solution.unchecked.append(UNCHECKED_STABILITY)
