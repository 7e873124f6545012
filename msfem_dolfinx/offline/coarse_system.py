"""The multiscale problem: the paper's (6)."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..linalg.distributed import Matrix, joined
from ..linalg.recycling import Recycled
from ..linalg.solver import Linear, Solver
from ..mesh.numbering import owned_ids
from ..problem.laws.magnitudes import pace
from ..problem.offset import dominant_offset
from ..problem.schedule import Window
from ..stepping.discretization import Discretization
from ..stepping.fine import FineSystem
from ..stepping.projected import ProjectedSystem
from ..stepping.setting import Setting
from ..support.parallel import Array, largest, scrambled, total
from .basis import Basis
from .lifting import Lifting, mapped
from .well_responses import well_responses

# Solutions are kept up to this share of the unknowns in a layer of coarse nodes, which is half
# the memory of band factors.
RECYCLED_SHARE = 0.25
# Fewer than the first would not span a run, and more than the second are slow to search.
FEWEST_RECYCLED, MOST_RECYCLED = 64, 200
# So many probes all read an error a hundred times too low once in 10⁸ steps.
PROBES = 4
# Boundary values that a step misses by more than this share of their change have jumped within it.
# Less is part of the scheme's own error.
ABRUPT = 0.05


class CoarseSystem(ProjectedSystem[FineSystem], Discretization):
    """The fine system on a basis, the responses to its wells, and the liftings of its data.

    Args:
        setting: The problem, with its scheme and the options of its solver.
        basis: The multiscale functions.
        earlier: A system in this basis with the same options. Its matrices serve, if they can.

    Attributes:
        slack: The relative error that a solve may leave.
    """

    nodal, slack = False, 1e-7
    lifting: Lifting

    def __init__(
        self, setting: Setting, basis: Basis, earlier: Discretization | None = None
    ) -> None:
        self.setting, self.problem, self.basis = setting, setting.problem, basis
        earlier = earlier if isinstance(earlier, CoarseSystem) and earlier.basis is basis else None
        if earlier and earlier.setting is setting:
            self.lifting = lifting = earlier.lifting
        else:
            self.lifting = lifting = basis.lifting(setting.problem, setting.steps.times)
        starts = [self.problem.initial_values()] if self.problem.laws else []
        duration = setting.duration * pace(self.problem, starts)
        responses = well_responses(basis, lifting.loads[:, lifting.rates], duration)
        self._further = sparse.hstack([responses, lifting.functions[:, ~lifting.rates]], "csc")
        same = earlier if earlier and self._has_functions_of(earlier) else None
        projection = same.projection if same else basis.projection.extended(self._further)
        fixed = projection.further[responses.shape[1] :]
        super().__init__(FineSystem(setting), projection, fixed, setting.options, setting.prefix)
        self.indicators = lifting.indicators
        self._loads = projection.restrict_columns(lifting.loads)
        self._recycled: dict[Solver, Recycled] = same._recycled if same else {}
        if same:
            self.solvers, built = same.solvers, vars(same).keys() & _SHARED
            vars(self).update({name: vars(same)[name] for name in built})
        # With no given value, nothing but the mass holds the mean against round-off.
        loose = self.problem.free_dofs == self.problem.dofs
        if (
            setting.duration
            and not self.problem.laws
            and (level := dominant_offset(self.comm, setting.start.values) or loose)
        ):
            self.anchor(self.from_fine(np.full(self.problem.owned, float(level)), 0.0))

    @cached_property
    def mass(self) -> Matrix:
        if not self._further.shape[1]:
            return Matrix(self.basis.M)
        return Matrix(self.projection.galerkin(self.problem.M, self.basis.M))

    @cached_property
    def stiffness(self) -> Matrix:
        return Matrix(self.projection.galerkin(self.problem.A, self.basis.A))

    def prescribed(self, time: float) -> Array:
        """The liftings' amplitudes, on the rank that owns them."""
        return self.lifting.amplitudes(time, rates=False)[~self.lifting.rates][: len(self.fixed)]

    def load(self, time: float, window: Window | None = None) -> Array | float:
        return self._loads @ self.lifting.amplitudes(time, window) if self.lifting.size else 0.0

    def source(self, u: Array, time: float, window: Window | None = None) -> Array:
        if not self.problem.source.is_separable:
            return super().source(u, time, window)
        amplitudes = self.fine.amplitudes(time, window)
        self.supplied = self.fine.supplied
        return amplitudes @ self._shapes

    def mended(self, u: Array, time: float, before: Array) -> Array:
        """Only the boundary nodes should move. The basis offsets the rest of their lifting."""
        if (mended := self.constrain(u, time)) is u:
            return u
        change, whole = (joined(self.comm, (mended - state)[self.fixed]) for state in (u, before))
        if abs(change).max() <= ABRUPT * abs(whole).max():
            return mended
        return mended - self.mass_solver.solve(self._insides @ change)

    def matrix(self, shift: float) -> PETSc.Mat:
        if self.fine.closed:
            return self.projection.galerkin(self.fine.matrix(shift))
        return super().matrix(shift)

    def inverse(self, shift: float) -> Linear:
        """Where the coarse factors are wide, as in 3D, earlier solutions answer far sooner."""
        solver = self.solver(shift)
        if not (self._room and shift and solver.direct):
            return solver.solve
        if solver not in self._recycled:
            for gone in self._recycled.keys() - self.solvers.values():
                del self._recycled[gone]
            self._recycled[solver] = Recycled(self.comm, solver.solve, self._probes, self._room)
        return partial(self._recycled[solver], tolerance=self.slack)

    def to_fine(self, u: Array) -> Array:
        return self.fine.to_fine(self.projection.prolong(u))

    def functionals(self, rows: sparse.csr_array) -> Callable[[Array], Array]:
        if self.fine.closed:  # they are read once, and `to_fine` takes the mean off
            return lambda u: total(self.comm, rows @ self.to_fine(u))
        restricted = np.ascontiguousarray(self.projection.restrict_columns(rows.T).T)
        return lambda u: total(self.comm, restricted @ u)

    def measure_source(self, tests: sparse.csr_array) -> slice:
        return self.fine.measure_source(tests)

    def comparison(self, setting: Setting, ratio: float) -> Discretization:
        return CoarseSystem(setting, self.basis, self)

    def _has_functions_of(self, other: "CoarseSystem") -> bool:
        if self._further.shape != other._further.shape:
            return False
        comm, change = self.problem.comm, self._further - other._further
        return largest(comm, change.data) <= 1e-12 * largest(comm, self._further.data)

    @cached_property
    def _shapes(self) -> Array:
        return np.array([self.projection.restrict(shape) for shape in self.fine.shapes])

    @cached_property
    def _insides(self) -> Array:
        """The products of the liftings, less their Dirichlet nodes, with M and all functions."""

        def stored(lifting: Array) -> Array:
            lifting[self.fine.fixed] = 0.0
            return self.problem.mass @ lifting

        liftings = self.lifting.functions[:, ~self.lifting.rates]
        return self.projection.restrict_columns(mapped(stored, liftings, self.problem.owned))

    @cached_property
    def _room(self) -> int:
        room = min(int(RECYCLED_SHARE * self.dofs / self.projection.shape.max()), MOST_RECYCLED)
        return room if room >= FEWEST_RECYCLED else 0

    @cached_property
    def _probes(self) -> Array:
        """White noise, whose products with a function are on the scale of its L² norm."""
        ids, weights = owned_ids(self.problem.V), np.sqrt(self.problem.lumped_mass)
        noise = (scrambled(PROBES * ids + k) / 2.0**64 - 0.5 for k in range(PROBES))
        return np.array([self.projection.restrict(weights * row) for row in noise])


# What follows from the functions alone.
_SHARED = {"mass", "stiffness", "volumes", "mass_solver", "_probes"}
