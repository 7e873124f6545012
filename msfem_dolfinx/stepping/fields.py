"""How the stages of fields with laws are solved."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..linalg.blocks import block_solver
from ..linalg.ownership import release
from ..linalg.solver import Linear, Solver
from ..problem.fine_solver import FineSolver, several_fields, shared_solver
from ..problem.laws.equation import LEAST_RANGE
from ..problem.laws.magnitudes import gains
from ..support.errors import InputError, SolverError
from ..support.parallel import Array, extremes, largest, total
from .calming import calmed
from .discretization import Discretization
from .field_equations import FieldEquations
from .fine import FineSystem
from .integrator import Step
from .melting import limited_step
from .newton import JACOBIANS, Equations, Goal, Jacobian, NewtonFailure, newton
from .schemes import Stage
from .setting import Setting, Start
from .system import Solved, extrapolated

# Iterations end at this share of each field's range.
TOLERANCE = 1e-9
# The Jacobians that a step may take before it is shortened.
STEP_JACOBIANS = 20
# A Jacobian serves steps whose length is within this factor of its own.
OTHER_LENGTHS = 2.5
# About how many stages an estimate takes over a run.
ROUGH_STAGES = 24


def fine_system(setting: Setting, earlier: Discretization | None = None) -> Discretization:
    return FieldSystem(setting) if setting.problem.laws else FineSystem(setting, earlier)


class FieldSystem(FieldEquations):
    """A solved stage has `supplied` each field's flows, less what is being stored.

    Attributes:
        fault: What a law did wrong in the latest stage that failed, if that is known.
        share: Rough stages have one: their iterations may end at this share of how far they came.
    """

    noise, share = 10 * TOLERANCE, 0.0

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.fault: str | None = None
        self._gains = np.zeros((len(self.parts), len(self.parts) + 1))

    @property
    def approximate(self) -> bool:
        return type(self) is not FieldSystem

    def first_step(self) -> Step:
        """A steady field has no initial state, so it is solved for beside the others'."""
        setting = self.setting
        if not setting.settled:
            fine, values = FieldSystem(setting), setting.start.values
            with fine.at(0.0):
                if fault := fine.faults(values):
                    raise InputError(f"{fault}, in the initial state")
            if setting.duration and any(equation.steady for equation in self.equations):
                setting.start = Start(fine.settled(values), None)
            setting.settled = True
        return super().first_step()

    def settled(self, values: Array) -> Array:
        """These, with each steady field at rest among the others."""
        held, stage = [not equation.steady for equation in self.equations], Stage(1.0, 0.0, None)
        try:
            return self._holding(held, stage, self._flowing(held, stage, values))
        except NewtonFailure as error:
            raise SolverError(f"{self.fault or error}, for the steady fields at t = 0") from None

    def shifted_solver(self, shift: float) -> Solver:
        """Rough stages share theirs, so a pilot run's serves the estimate."""
        make = partial(super().shifted_solver, shift)
        if self.approximate or self.setting.options or not self.share:
            return make()
        return shared_solver(self.problem, ("with laws", shift), make)

    def make_solver(self, mat: PETSc.Mat) -> Solver:
        setting, first = self.setting, self.parts[0]
        solves = 2 * ROUGH_STAGES if self.share else 5 * setting.steps.per_matrix
        solves = solves if self.constant else 8
        if len(self.parts) == 1:
            return FineSolver(first, mat, solves, setting.options, setting.prefix)
        choices = several_fields(first, mat, solves)
        return block_solver(
            mat, len(self.parts), *choices, self.fixed, setting.options, setting.prefix
        )

    def linearize(self, stage: Stage, u: Array, steepest: float = math.inf) -> Linear:
        release(self.comm)
        stage = self._rung(stage)
        self.jacobian.shift = stage.shift
        if len(self.parts) > 1 or self.carries or self.equations[0].laws.gravity is not None:
            fields, duration = list(self.problem.split(self.to_fine(u))), self.setting.duration
            with self.at(stage.time, stage.window):
                self._gains = np.array([gains(e, fields, duration) for e in self.equations])
        try:
            with self.clock("setup"):
                solver = self.solver(stage.shift) if self.constant else None
                solver = solver or self.make_solver(self.jacobian_matrix(stage, u))
        except SolverError as error:
            raise NewtonFailure(str(error)) from None
        if not (solver.direct or self.setting.options):
            return solver.precondition

        def solve(right: Array) -> Array:
            with suppress(SolverError):  # a singular Jacobian
                return solver.solve(right.copy())
            return np.full_like(right, np.nan)

        return solve

    def solve(self, stage: Stage, past: Sequence[Array], goal: Goal | None = None) -> Solved:
        if stage.stored is None and stage.start is not None:
            stage = stage._replace(stored=self.storage(stage.start))
        guess = self.constrain(past[0] if self.constant else self.guess(past), stage.time)
        if stage.start is None:
            guess = self._flowing([False] * len(self.parts), stage, guess)
        try:
            return self.iterate(stage, guess, goal)
        except NewtonFailure:
            if stage.start is not None or not self.mobile:
                raise
        # A dry start conducts nothing. The steady state at a mobility of 1 is wet where it will be.
        guess = np.concatenate([self._wetted(part) for part in self._linear])
        return self.iterate(stage, self.constrain(self.from_fine(guess, 0.0), 0.0), goal)

    def guess(self, past: Sequence[Array]) -> Array:
        return extrapolated(self.comm, past)

    def iterate(
        self, stage: Stage, guess: Array, goal: Goal | None, tolerance: float = TOLERANCE
    ) -> Solved:
        """It goes to its own tolerance whatever the `goal`, so that the flows balance."""
        shift = self._rung(stage).shift
        self.jacobian.keep_within(shift, 1.0 if self.constant else OTHER_LENGTHS)
        tolerance = self.tolerance or tolerance

        def units(u: Array, change: Array) -> Array | float:
            least = tolerance * self.ranges(u + change)
            if not self.share:
                return least
            return np.maximum(least, self.share * self.ranges(u + change - guess))

        melts = stage.start is not None and self.nodal and self.carries
        limited = partial(self._limited, stage) if melts else None
        residual, linearize = partial(self.residual, stage), partial(self.linearize, stage)
        equations = Equations(residual, linearize, units, limited)
        jacobians = JACOBIANS if stage.start is None else STEP_JACOBIANS
        goal = Goal(lambda u, change, rate: self.is_small(change), jacobians)
        # A linear stage contracts as the last one did, so one solve may do.
        if self.constant and math.isclose(shift, stage.shift):
            goal = Goal(lambda u, change, rate: self.is_small(rate * change), floor=1e-16)
        steady = [e.transport for e in self.equations if e.transport and stage.start is None]
        with calmed(self.comm, equations, self.jacobian, steady, tolerance) as equations:
            try:
                u = newton(self.comm, guess, equations, self.jacobian, goal)
            except NewtonFailure:
                with self.at(stage.time, stage.window):
                    self.fault = self.faults(self.to_fine(guess), reach=0.05)
                raise
            return self.accepted(stage, u)

    def is_small(self, change: Array) -> bool:
        """Whether a change is at most one unit."""
        return largest(self.comm, change) <= 1

    def accepted(self, stage: Stage, u: Array) -> Solved:
        values = self.to_fine(u)
        with self.at(stage.time, stage.window):
            self.fault = None if self.constant else self.faults(values)
        if self.fault:
            self.jacobian.solve = None  # that of a wild state would make any other seem a root
            raise NewtonFailure("a law does not hold")
        flows, self.driven = [], self._driven(values)
        for equation, driven in zip(self.equations, self.driven.tolist(), strict=True):
            equation.driven = driven
        for k, balance in enumerate(self.balances(stage, values)):
            tests = self.tests[k]
            flows.append(
                total(self.comm, balance.amounts - tests.mix @ (tests.tests @ balance.net))
            )
            if k in self.ties:
                self.equations[k].require_balance(balance, stage.time)
        return Solved(stage, u, flows)

    def ranges(self, u: Array) -> Array | float:
        """For each entry, that of its field, so that no field's units matter."""
        ends = np.array([extremes(self.comm, part) for part in self.split(u)])
        sizes = abs(ends).max(axis=1)
        least = LEAST_RANGE * np.maximum(sizes, self._gains @ [*sizes, 1.0])
        ranges = np.maximum(ends[:, 1] - ends[:, 0], least) + 1e-140
        return ranges.repeat(np.diff(self.ends)) if len(ranges) > 1 else float(ranges[0])

    def comparison(self, setting: Setting, ratio: float) -> Discretization:
        setting.start, setting.settled = self.setting.start, self.setting.settled
        other = FieldSystem(setting)
        other.solvers = self.solvers
        return other

    def _flowing(self, held: list[bool], stage: Stage, u: Array) -> Array:
        """A steady guess in which the flows have been found. No Jacobian says what they carry."""
        waiting = [holds or flow is not None for holds, flow in zip(held, self._flows, strict=True)]
        if waiting != held and not self.share:
            with suppress(NewtonFailure):
                return self._holding(waiting, stage, u)
        return u

    def _holding(self, held: list[bool], stage: Stage, u: Array) -> Array:
        """The stage's solution, if these fields stay as they are."""
        fixed, self.jacobian = self.fixed, Jacobian()
        self.fixed = np.union1d(fixed, np.flatnonzero(np.repeat(held, np.diff(self.ends))))
        try:
            return self.iterate(stage, u, None).u
        finally:
            self.fixed, self.jacobian, self.solvers = fixed, Jacobian(), {}

    def _rung(self, stage: Stage) -> Stage:
        """The stage whose Jacobian serves this one. Rough ones of many lengths share a few."""
        if not (self.share and stage.shift):
            return stage
        first, spacing = self.setting.duration / ROUGH_STAGES, OTHER_LENGTHS**2
        rung = round(math.log(stage.weight / first, spacing))
        return stage._replace(weight=first * spacing**rung)

    def _driven(self, values: Array) -> Array:
        return self._gains @ [*(largest(self.comm, u) for u in self.problem.split(values)), 1.0]

    def _limited(self, stage: Stage, u: Array, step: Array) -> Array:
        fields, stored = list(self.problem.split(u)), partial(self.stored, time=stage.time)
        with self.at(stage.time):
            passing = np.concatenate([equation.passing(fields) for equation in self.equations])
        return limited_step(self.comm, stored, passing * stage.weight, u, step)

    def _wetted(self, part: FineSystem) -> Array:
        start = part.setting.problem.initial_values()
        if not part.problem.boundary.anchored:
            return start
        return part.solve(Stage(1.0, 0.0, None, at=start), (start,)).u
