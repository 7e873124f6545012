"""One field with laws, or several fields, as a system on the fine grid."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..linalg.blocks import block_diagonal, block_solver, stacked
from ..linalg.distributed import Matrix, columns, plus_diagonal
from ..linalg.ownership import release
from ..linalg.solver import Linear, Solver
from ..problem.fine_solver import FineSolver, diffusion_time, several_fields, shared_solver
from ..problem.laws.equation import LEAST_RANGE
from ..problem.laws.magnitudes import gains, pace
from ..problem.laws.network import Balance
from ..problem.laws.pointwise import Values
from ..problem.schedule import Window
from ..support.errors import InputError, SolverError
from ..support.parallel import Array, extremes, largest, total
from .calming import calmed
from .discretization import Discretization
from .events import Events
from .fine import FineSystem
from .functionals import Functionals
from .integrator import Step
from .melting import limited_step
from .newton import JACOBIANS, Equations, Goal, Jacobian, NewtonFailure, newton
from .schemes import Stage
from .setting import Setting, Start
from .sizes import Size
from .stability import Rates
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


class FieldSystem(Discretization):
    """A state is the owned values of each field in turn.

    The source is always implicit. A stage's `at` is where the mobility is taken. It has `supplied`
    each field's flows, less what is being stored.

    Attributes:
        constant: Whether all its equations are linear, with a Jacobian that does not change.
        fault: What a law did wrong in the latest stage that failed, if that is known.
        ties: The springs that hold the level of closed steady fields, by their numbers.
        share: Rough stages have one: their iterations may end at this share of how far they came.
    """

    nodal, linear, reacts = True, False, False
    noise, share = 10 * TOLERANCE, 0.0

    def __init__(self, setting: Setting) -> None:
        self.setting, self.problem = setting, setting.problem
        self.parts = setting.problem.parts
        self.equations = [part.equation for part in self.parts]
        owned = self.parts[0].owned
        fixed = [k * owned + part.boundary.fixed for k, part in enumerate(self.parts)]
        super().__init__(self.problem.comm, self.problem.dofs, np.concatenate(fixed))
        self.carries = any(equation.storage for equation in self.equations)
        self.fault: str | None = None
        self.ends = owned * np.arange(len(self.parts) + 1)
        self._linear = [FineSystem(part) for part in setting.parts]
        self.constant = all(equation.is_linear for equation in self.equations)
        self.mobile = any(equation.mobility for equation in self.equations)
        self._frozen: tuple[Any, list[Array]] | None = None
        names = [part.coupling and part.coupling.name for part in self.parts]
        self._flows = [names.index(e.laws.flow) if e.laws.flow else None for e in self.equations]
        self._gains = np.zeros((len(self.parts), len(self.parts) + 1))
        self.ties = {
            k: equation.tie
            for k, equation in enumerate(self.equations)
            if not equation.is_held and (equation.steady or not setting.duration)
        }

    @cached_property
    def mass(self) -> Matrix:
        return Matrix(block_diagonal([part.M for part in self.parts]))

    @cached_property
    def stiffness(self) -> Matrix:
        return Matrix(self.matrix(0.0))

    @cached_property
    def volumes(self) -> Array:
        return np.concatenate([part.lumped_mass for part in self.parts])

    @property
    def approximate(self) -> bool:
        return type(self) is not FieldSystem

    @property
    def events(self) -> Events:
        return self.setting.events

    @property
    def time_scale(self) -> float:
        starts = zip(self.parts, self.problem.split(self.setting.start.values), strict=True)
        return max(diffusion_time(part) / pace(part, [u]) for part, u in starts)

    @cached_property
    def tests(self) -> list[Functionals]:
        """Those of each field's record."""
        return [Functionals(part, None, steady=True) for part in self.parts]

    @cached_property
    def runs(self) -> list[slice]:
        """Where each field stands in a state."""
        return [slice(*pair) for pair in pairwise(self.ends.tolist())]

    def split(self, u: Array) -> Values:
        """Each field's part of a state."""
        return [u[run] for run in self.runs]

    def from_fine(self, values: Array, time: float) -> Array:
        return values

    def to_fine(self, u: Array) -> Array:
        return u

    def restricted(self, vector: Array) -> Array:
        """A fine vector's products with the functions of this system."""
        return vector

    def prescribed(self, time: float) -> Array:
        return np.concatenate([part.prescribed(time) for part in self._linear])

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
        owned, fixed = self.parts[0].owned, self.fixed
        held = np.repeat([not equation.steady for equation in self.equations], owned)
        self.fixed = np.union1d(fixed, np.flatnonzero(held))
        try:
            return self.iterate(Stage(1.0, 0.0, None), values, None).u
        except NewtonFailure as error:
            raise SolverError(f"{self.fault or error}, for the steady fields at t = 0") from None
        finally:
            self.fixed, self.jacobian, self.solvers = fixed, Jacobian(), {}

    @contextmanager
    def at(self, time: float, window: Window | None = None) -> Iterator[None]:
        """Within this, the laws see this time."""
        with ExitStack() as stack:
            for part in self.parts:
                stack.enter_context(part.source.averaged(window))
                part.source.set_time(time)
            yield

    def storage(self, u: Array, time: float = 0.0) -> Array:
        return self.restricted(self.stored(self.to_fine(u), time))

    def stored(self, values: Array, time: float) -> Array:
        """The `storage` of fine values."""
        fields = self.problem.split(values)
        with self.at(time):
            return np.concatenate([equation.stored(list(fields)) for equation in self.equations])

    def balances(self, stage: Stage, values: Array) -> list[Balance]:
        """Those of fine values. A field that carries another comes first."""
        fields, found = list(self.problem.split(values)), dict[int | None, Balance]()
        with self.at(stage.time, stage.window):
            if stage.at is None or not self._frozen or self._frozen[0] is not stage:
                at = self._mobile_at(stage) or fields
                self._frozen = stage, [equation.conductances(at) for equation in self.equations]
            for k in sorted(range(len(fields)), key=lambda k: self._flows[k] is not None):
                flow, links = found.get(self._flows[k]), self._frozen[1][k]
                found[k] = self.equations[k].balance(fields, links, stage.time, stage.window, flow)
        return [found[k] for k in range(len(fields))]

    def residual(self, stage: Stage, u: Array, source: Array | float | None = None) -> Array:
        return self.left_by(stage, self.to_fine(u))

    def left_by(self, stage: Stage, values: Array) -> Array:
        """The `residual` of a state with these fine values."""
        net = [balance.net for balance in self.balances(stage, values)]
        for k, tie in self.ties.items():
            net[k] = net[k] - tie * self.problem.split(values - self.setting.start.values)[k]
        gain = np.concatenate(net)
        if stage.stored is not None:
            gain -= stage.shift * self.stored(values, stage.time)
        residual = self.restricted(gain)
        if stage.stored is not None:
            residual += stage.shift * stage.stored
        residual[self.fixed] = 0.0
        return residual

    def jacobian_matrix(self, stage: Stage, u: Array, steepest: float = math.inf) -> PETSc.Mat:
        fields, rows = list(self.problem.split(values := self.to_fine(u))), []
        frozen = self._mobile_at(stage)
        carries = any(flow is not None for flow in self._flows)
        flows = dict(enumerate(self.balances(stage, values))) if carries else {}
        with self.at(stage.time, stage.window):
            for k, equation in enumerate(self.equations):
                flow = flows.get(self._flows[k])  # type: ignore[arg-type]
                rows.append(row := equation.jacobian(fields, frozen, stage.shift, stage.time, flow))
                if k in self.ties:
                    plus_diagonal(self.comm, row[k], self.ties[k])
        return stacked(rows)

    def matrix(self, shift: float) -> PETSc.Mat:
        zero = np.zeros(self.ends[-1])
        return self.jacobian_matrix(
            Stage(1 / shift, 0.0, zero) if shift else Stage(1.0, 0.0, None), zero
        )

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

    def recorded(self, field: int, u: Array, time: float) -> Array:
        """What each term's volume has of a field's content, its probes, and its stored amount."""
        mix, readings = self.tests[field].mix, self.reading(field, u, time)
        stored, probes = readings[: mix.shape[1]], readings[mix.shape[1] :]
        return np.concatenate([mix @ stored * bool(self.setting.duration), probes, stored[:1]])

    def reading(self, field: int, u: Array, time: float) -> Array:
        """A field's tests of what it stores, and then its probes."""
        values = self.to_fine(u)
        stored = self.tests[field].tests @ self.problem.split(self.stored(values, time))[field]
        return total(self.comm, np.append(stored, self._probes @ self.problem.split(values)[field]))

    def faults(self, values: Array, reach: float = 0.0) -> str | None:
        fields = list(self.problem.split(values))
        return next(filter(None, (e.fault(fields, reach) for e in self.equations)), None)

    def ranges(self, u: Array) -> Array | float:
        """For each entry, that of its field, so that no field's units matter."""
        ends = np.array([extremes(self.comm, part) for part in self.split(u)])
        sizes = abs(ends).max(axis=1)
        least = LEAST_RANGE * np.maximum(sizes, self._gains @ [*sizes, 1.0])
        ranges = np.maximum(ends[:, 1] - ends[:, 0], least) + 1e-140
        return ranges.repeat(np.diff(self.ends)) if len(ranges) > 1 else float(ranges[0])

    def size(self, u: Array) -> Size:
        sizes = [
            part.size(values) for part, values in zip(self._linear, self.split(u), strict=True)
        ]
        return Size(*np.transpose(sizes))

    def probes(self, u: Array) -> Array:
        """A column for each field."""
        return total(self.comm, self._probes @ self.problem.split(u).T)

    def rates(self, u: Array, time: float) -> Rates:
        if not any(equation.reaction for equation in self.equations):
            return super().rates(u, time)
        fields = list(self.problem.split(self.to_fine(u)))
        with self.at(time):
            growth = max(equation.growth(fields) for equation in self.equations)
        return Rates(growth, growth, 0.0, 0.0)

    def comparison(self, setting: Setting, ratio: float) -> Discretization:
        setting.start, setting.settled = self.setting.start, self.setting.settled
        other = FieldSystem(setting)
        other.solvers = self.solvers
        return other

    def source(self, u: Array, time: float, window: Window | None = None) -> Array:
        raise NotImplementedError("it is part of the residual")

    def functionals(self, rows: sparse.csr_array) -> Callable[[Array], Array]:
        return lambda u: total(self.comm, rows @ self.to_fine(u))

    def measure_source(self, tests: sparse.csr_array) -> slice:
        raise NotImplementedError("its stages are `Tested`")

    @cached_property
    def _probes(self) -> sparse.csr_array:
        return columns(self.parts[0].owned, self.problem.probes.values()).T.tocsr()

    def _rung(self, stage: Stage) -> Stage:
        """The stage whose Jacobian serves this one. Rough ones of many lengths share a few."""
        if not (self.share and stage.shift):
            return stage
        first, spacing = self.setting.duration / ROUGH_STAGES, OTHER_LENGTHS**2
        rung = round(math.log(stage.weight / first, spacing))
        return stage._replace(weight=first * spacing**rung)

    def _driven(self, values: Array) -> Array:
        return self._gains @ [*(largest(self.comm, u) for u in self.problem.split(values)), 1.0]

    def _mobile_at(self, stage: Stage) -> list[Array] | None:
        """The fields at which the mobility is taken, if not at the solution."""
        if stage.at is None or not self.mobile:
            return None
        return list(self.problem.split(self.to_fine(stage.at)))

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
