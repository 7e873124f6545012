"""The observer that estimates a run's error."""

from contextlib import suppress

import numpy as np

from ..estimate.equilibrium import instability_warning
from ..estimate.error_equation import LOOSE, ErrorEquation
from ..estimate.scale import Estimate, Estimates, Scale
from ..estimate.time_error import time_error
from ..problem.norms import ratio, step_norm
from ..stepping.discretization import Discretization, Stored
from ..stepping.fine import DrivenSystem, FineSystem
from ..stepping.schemes import Stage
from ..support.errors import SolverError
from ..support.parallel import Array, extremes, norm
from .observers import Observer
from .reference import Reference
from .solution import Solution, State

NONE = Estimate(0.0, 0.0)
UNCHECKED_SPACE = "error that the source magnifies or moves"
UNCHECKED_TIME = "the error of the time steps"
UNCHECKED_STABILITY = "whether the steady state is stable"


class Estimation(Observer):
    """Gives each report its `estimate` and its `indicator`, and the solution its `estimates`.

    Args:
        system: That of the run.
        full: Whether to make the further runs that a full estimate may need.
        reference: The fine run, if one is made anyway.
    """

    def __init__(self, system: Discretization, full: bool, reference: Reference | None) -> None:
        self._system, self._setting, self._fine = system, system.setting, FineSystem(system.setting)
        self._full, self._reference = full, reference
        self._approximate = type(system) is not FineSystem
        self._checked = full  # whether the error of the space counts all that the source does
        self._equation: ErrorEquation | None = None
        self._error: Array | None = None
        self._swing = 0.0

    def start(self, state: State, stored: Stored | None) -> None:
        if stored:
            self._swing, self._error = stored.meta["swing"], stored.nodal.get("error")
        if self._approximate and self._setting.duration:
            # The fine solver may not fit, and the run is worth keeping.
            with self._system.clock("estimate"), suppress(SolverError, MemoryError):
                equation = ErrorEquation(self._system, self._full)
                equation.resume(stored) if stored else equation.start(state.values)
                self._equation = equation

    def observe(self, state: State) -> None:
        self._error = None
        with self._system.clock("estimate"):
            if self._equation:
                try:
                    self._equation.observe(state.taken)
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

    def conclude(self, solution: Solution) -> None:
        system, setting, u = self._system, self._setting, solution.values
        with system.clock("estimate"):
            if not setting.duration and system.reacts:
                self._check_stability(solution)
            if not (setting.duration or self._approximate):
                solution.estimates = Estimates(NONE, NONE)
                return
            scale, space = self._scale(u), NONE
            if self._approximate:
                # Without an error, the run was resumed at its end, or every fine solve failed.
                known = Estimate(*[solution.estimate or 0.0] * 2)
                space = known if self._error is None else scale.of(self._error)
                solution.unchecked += [UNCHECKED_SPACE] * (not self._checked)
            time: Estimate | None = NONE
            if setting.duration and self._full:
                # The comparison runs of a run on fine vectors are fine runs.
                u = u + self._error if system.nodal and self._error is not None else u
                time = time_error(system, u, scale)
            elif setting.duration:
                time = None
                solution.unchecked.append(UNCHECKED_TIME)
        solution.estimates = Estimates(space, time)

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
            regular = system.problem.boundary.anchored
            if self._checked and (self._setting.duration or system.reacts or not regular):
                self._reference = self._reference or Reference(system, recorded=False)
                self._checked = False  # in case it fails
                error, self._checked = self._reference.at(state.step) - state.values, True
                return error
        with suppress(SolverError, MemoryError):
            # The response to the last residual alone. It is exact for a steady linear problem.
            driven = DrivenSystem(self._setting, 1, LOOSE)
            driven.force, duration = residual, self._setting.duration
            regular = system.problem.boundary.anchored and not duration
            self._checked &= regular and not system.reacts
            return driven.response(0.0 if regular else 1 / (duration or system.time_scale))
        self._checked = False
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
