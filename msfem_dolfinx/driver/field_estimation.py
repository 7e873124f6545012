"""The observer that estimates the error of fields with laws."""

from contextlib import suppress

import numpy as np

from ..estimate.defects import Defects
from ..estimate.scale import Estimate, Estimates, Scale
from ..estimate.swings import Swings
from ..estimate.time_error import Run, time_error
from ..stepping.discretization import Stored
from ..stepping.fields import FieldSystem
from ..support.errors import SolverError
from ..support.parallel import Array, extremes
from .estimation import NONE, UNCHECKED_TIME
from .observers import Observer
from .recorder import Recorder
from .solution import Solution, State

UNCHECKED_BASIS = "the error of the space"


class FieldEstimation(Observer):
    """Like `Estimation`. Each field is measured against its own size."""

    def __init__(self, system: FieldSystem, recorders: list[Recorder], full: bool) -> None:
        self._system = system
        self._setting = system.setting
        self._recorders = recorders
        self._full = full
        self._defects = Defects(system) if system.approximate else None
        self._swings = np.zeros(len(recorders))

    def start(self, state: State, stored: Stored | None) -> None:
        self._swings += stored.meta["swings"] if stored else 0.0
        if self._defects:
            with self._system.clock("estimate"):
                self._defects.start(state.taken, stored)

    def observe(self, state: State) -> None:
        system, report = self._system, state.report
        with system.clock("estimate"):
            if report:
                spans = [
                    np.ptp(extremes(system.comm, u)) for u in system.problem.split(state.values)
                ]
                self._swings = np.maximum(self._swings, spans)
            defects = self._defects
            if defects and (state.last or (defects.is_due(state.taken) if self._full else report)):
                self._defects = None
                with suppress(SolverError, MemoryError):  # the run is worth keeping
                    defects.close(state.taken)
                    self._defects = defects
            if report and system.approximate:
                report.estimate = max(error.energy for error in self._space(state.values))

    def save(self, stored: Stored) -> None:
        stored.meta["swings"] = self._swings.tolist()
        if self._defects:
            self._defects.save(stored)

    def conclude(self, solution: Solution) -> None:
        system, transient, runs = self._system, bool(self._setting.duration), list[Run]()
        with system.clock("estimate"):
            given = zip(solution.parts, self._recorders, self._initial(), self._swings, strict=True)
            for (part, recorder, initial, span), scale in zip(
                given, self._scales(solution.values), strict=True
            ):
                swings = Swings(
                    part.problem, system.events, recorder.rows, part.values, initial, span
                )
                runs.append(Run(part.values, scale, swings))
            steps = [np.zeros(2 + len(run.swings.names)) for run in runs]
            if transient and self._full:
                ends = np.cumsum([len(errors) for errors in steps])[:-1]
                steps = np.split(time_error(system, runs), ends)
            spaces = self._space(solution.values)
        for k, (part, run, errors) in enumerate(zip(solution.parts, runs, steps, strict=True)):
            rows = np.array(self._defects.rows[k]) if self._defects else run.swings.rows[-1:] * 0
            space = run.swings.of(rows) if self._defects else 0 * errors[2:]
            recorded = dict(
                zip(
                    run.swings.names,
                    zip(space.tolist(), errors[2:].tolist(), strict=True),
                    strict=True,
                )
            )
            part.estimates = Estimates(spaces[k], Estimate(*errors[:2].tolist()), recorded)
            if transient and not self._full:
                part.estimates = Estimates(spaces[k], None)
        solution.unchecked += [UNCHECKED_TIME] * (transient and not self._full)
        solution.unchecked += [UNCHECKED_BASIS] * (system.approximate and not self._defects)

    def _initial(self) -> list[Array | None]:
        rows = self._system.problem.split(self._setting.start.values)
        return [row if self._setting.duration else None for row in rows]

    def _scales(self, values: Array) -> list[Scale]:
        problem = self._system.problem
        given = zip(
            problem.parts, problem.split(values), self._initial(), self._swings, strict=True
        )
        return [Scale(*arguments) for arguments in given]

    def _space(self, values: Array) -> list[Estimate]:
        if not self._defects:
            return [NONE] * len(self._recorders)
        errors = self._system.problem.split(self._defects.error)
        return [scale.of(error) for scale, error in zip(self._scales(values), errors, strict=True)]
