"""The fine problem as a system."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..linalg.distributed import Matrix
from ..linalg.solver import Solver
from ..problem import closed
from ..problem.boundary_terms import Sum
from ..problem.fine_solver import FineSolver, diffusion_time, shifted_solver
from ..problem.norms import step_norm
from ..problem.offset import dominant_offset
from ..problem.schedule import Window
from ..support.errors import InputError
from ..support.parallel import Array, largest, total
from .discretization import Discretization
from .events import Events
from .schemes import Stage
from .setting import Setting
from .stability import SWAMPED, Rates, fastest_rates


class FineSystem(Discretization):
    """A state is the values at this rank's nodes.

    Args:
        setting: The problem, with its scheme and the options of its solver.
        earlier: A system with the same matrices and options, whose solvers then serve.

    Attributes:
        closed: Whether the problem is steady, and fixes u only up to a constant.
    """

    nodal = True

    def __init__(self, setting: Setting, earlier: Discretization | None = None) -> None:
        problem, boundary = setting.problem, setting.problem.boundary
        super().__init__(problem.comm, problem.dofs, boundary.fixed)
        self.setting, self.problem, self.reacts = setting, problem, problem.source.depends_on_u
        self.closed = closed.is_closed(problem, setting.duration)
        self.tests: sparse.csr_array | None = None
        self._values = Sum(boundary.valued, boundary.fixed, setting.duration)
        self._load = Sum(boundary.loading, boundary.loaded, setting.duration)
        self._loaded = boundary.timed or largest(self.comm, self._load(0.0)) > 0
        if isinstance(earlier, FineSystem):
            self.solvers = earlier.solvers

    @property
    def mass(self) -> Matrix:
        return self.problem.mass

    @property
    def stiffness(self) -> Matrix:
        return self.problem.stiffness

    @property
    def volumes(self) -> Array:
        return self.problem.lumped_mass

    @property
    def events(self) -> Events:
        return self.setting.events

    @property
    def time_scale(self) -> float:
        return diffusion_time(self.problem)

    def outflow(self, u: Array) -> Array:
        return self.problem.outflow(u)

    def anchor(self, u: Array) -> bool:
        return bool(dominant_offset(self.comm, u))

    def prescribed(self, time: float) -> Array:
        return self._values(time)

    def load(self, time: float, window: Window | None = None) -> Array | float:
        """The boundary fluxes and the wells' rates."""
        if not self._loaded:
            return 0.0
        load = np.zeros(self.problem.owned)
        load[self.problem.boundary.loaded] = self._load(time, window)
        return load

    def source(self, u: Array, time: float, window: Window | None = None) -> Array:
        f, setting = self.problem.source, self.setting
        if f.is_separable:
            return self.amplitudes(time, window) @ self.shapes
        with f.averaged(window):
            if unforced := setting.unforced:
                vector = unforced.assemble(u, time) + f.amplitudes(time) @ self._forcing
            else:
                vector = setting.reaction.assemble(u, time)
        if self.tests is not None:
            self.supplied = total(self.comm, self.tests @ vector)
        return vector

    @cached_property
    def shapes(self) -> Array:
        """The vectors of a source that only scales them with time. They are assembled once."""
        f, zero, rows = self.problem.source, np.zeros(self.problem.owned), []
        for k in range(len(f.forcing) if f.depends_on_time else 1):
            with f.alone(k):
                rows.append(self.setting.reaction.assemble(zero, 0.0))
        return np.array([closed.balanced(self.problem, rows[0])] if self.closed else rows)

    def amplitudes(self, time: float, window: Window | None = None) -> Array:
        """How much of each of the `shapes` the source holds."""
        f = self.problem.source
        with f.averaged(window):
            amplitudes = f.amplitudes(time) if f.depends_on_time else np.ones(1)
        if self.tests is not None:
            self.supplied = self._tested_shapes @ amplitudes
        return amplitudes

    def rates(self, u: Array, time: float) -> Rates:
        if not self.reacts:
            return super().rates(u, time)
        return fastest_rates(self.setting.reaction, u, time)

    def begin_step(self, length: float) -> None:
        self.problem.source.set_step(length)

    def energy(self, u: Array, shift: float) -> float:
        return step_norm(self.problem, u, shift)

    def matrix(self, shift: float) -> PETSc.Mat:
        mat = super().matrix(shift)
        if self.closed:
            closed.ground(self.problem, mat)
        return mat

    def jacobian_matrix(self, stage: Stage, u: Array, steepest: float) -> PETSc.Mat:
        mat, reaction = self.matrix(stage.shift), self.setting.reaction
        reaction.steepest.value = steepest
        with self.problem.source.averaged(stage.window):
            slope = reaction.jacobian(u, stage.when, self.problem.A)
        mat.axpy(-1.0, slope, structure=PETSc.Mat.Structure.SAME)
        slope.destroy()
        return mat

    def make_solver(self, mat: PETSc.Mat) -> Solver:
        setting = self.setting
        return FineSolver(self.problem, mat, self.solves, setting.options, setting.prefix)

    def shifted_solver(self, shift: float) -> Solver:
        if self.closed or self.setting.options or self.setting.prefix != Setting.prefix:
            return super().shifted_solver(shift)
        return shifted_solver(self.problem, shift, self.solves)

    @property
    def solves(self) -> float:
        """About how many one matrix will serve."""
        return self.setting.steps.per_matrix

    def from_fine(self, values: Array, time: float) -> Array:
        return values

    def to_fine(self, u: Array) -> Array:
        return closed.centred(self.problem, u) if self.closed else u

    def functionals(self, rows: sparse.csr_array) -> Callable[[Array], Array]:
        return lambda u: total(self.comm, rows @ self.to_fine(u))

    def measure_source(self, tests: sparse.csr_array) -> slice:
        self.tests = tests if self.tests is None else sparse.vstack([self.tests, tests], "csr")
        return slice(self.tests.shape[0] - tests.shape[0], self.tests.shape[0])

    def comparison(self, setting: Setting, ratio: float) -> Discretization:
        return FineSystem(setting, self)

    @cached_property
    def _forcing(self) -> Array:
        return self.problem.source.shapes()

    @cached_property
    def _tested_shapes(self) -> Array:
        assert self.tests is not None
        return total(self.comm, self.tests @ self.shapes.T)


class DrivenSystem(FineSystem):
    """The problem's matrices under other data: u = `values` where it is fixed, and a `force`.

    Its solvers are ours to choose, and are shared with all others that have the same matrix.
    """

    def __init__(self, setting: Setting, solves: float, tolerance: float) -> None:
        super().__init__(setting)
        self.values: Array | float = 0.0
        self.force: Array | float = 0.0
        self.closed, self.reacts, self.tolerance, self._solves = False, False, tolerance, solves

    @property
    def events(self) -> Events:
        return Events()

    def prescribed(self, time: float) -> Array:
        return np.broadcast_to(self.values, len(self.fixed))

    def load(self, time: float, window: Window | None = None) -> Array | float:
        return self.force

    def source(self, u: Array, time: float, window: Window | None = None) -> Array:
        return np.zeros_like(u)

    def begin_step(self, length: float) -> None:
        pass

    def shifted_solver(self, shift: float) -> Solver:
        return shifted_solver(self.problem, shift, self._solves)

    def response(self, shift: float, start: Array | None = None) -> Array:
        """The solution of A u + shift M (u - start) = force."""
        start = np.zeros(self.problem.owned) if start is None else start
        stage = Stage(1 / shift, 0.0, start) if shift else Stage(1.0, 0.0, None)
        return self.solve(stage, (start,)).u


def require_determined(fine: FineSystem, u: Array) -> None:
    """Refuse a steady solution that round-off has made, as it does where the system is singular."""
    problem = fine.problem
    supply = fine.source(u, 0.0) + fine.load(0.0)
    if problem.boundary.anchored or fine.closed:
        forces = abs(supply) + abs(problem.stiffness @ fine.constrain(0 * u, 0.0))
        noise = np.finfo(float).eps * abs(problem.stiffness.diagonal() * u)
        fault, scale = total(problem.comm, np.array([noise.sum(), forces.sum()]))
    else:  # nothing can leave, so the supply must sum to zero
        forces = abs(supply) + abs(fine.source(0 * u, 0.0)) + abs(fine.source(u / 2, 0.0))
        fault, scale = total(problem.comm, np.array([supply.sum(), np.nansum(forces)]))
    if abs(fault) > SWAMPED * scale > 0:
        raise InputError(
            "the steady problem is singular to round-off. Each piece of the mesh needs a Dirichlet "
            "side or a source that depends on u, and the contrast must be well under 1e16"
        )
