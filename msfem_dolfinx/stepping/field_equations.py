"""The equations of one field with laws, or of several fields, on the fine grid."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..linalg.blocks import block_diagonal, stacked
from ..linalg.distributed import Matrix, columns, plus_diagonal
from ..problem.fine_solver import diffusion_time
from ..problem.laws.magnitudes import pace
from ..problem.laws.network import Balance
from ..problem.laws.pointwise import Values
from ..problem.schedule import Window
from ..support.parallel import Array, total
from .discretization import Discretization
from .events import Events
from .fine import FineSystem
from .functionals import Functionals
from .schemes import Stage
from .setting import Setting
from .sizes import Size
from .stability import Rates


class FieldEquations(Discretization):
    """A state is the owned values of each field in turn.

    The source is always implicit. A stage's `at` is where the mobility is taken.

    Attributes:
        constant: Whether all its equations are linear, with a Jacobian that does not change.
        ties: The springs that hold the level of closed steady fields, by their numbers.
    """

    nodal, linear, reacts = True, False, False

    def __init__(self, setting: Setting) -> None:
        self.setting, self.problem = setting, setting.problem
        self.parts = setting.problem.parts
        self.equations = [part.equation for part in self.parts]
        owned = self.parts[0].owned
        fixed = [k * owned + part.boundary.fixed for k, part in enumerate(self.parts)]
        super().__init__(self.problem.comm, self.problem.dofs, np.concatenate(fixed))
        self.carries = any(equation.storage for equation in self.equations)
        self.ends = owned * np.arange(len(self.parts) + 1)
        self._linear = [FineSystem(part) for part in setting.parts]
        self.constant = all(equation.is_linear for equation in self.equations)
        self.mobile = any(equation.mobility for equation in self.equations)
        self._frozen: tuple[Any, list[Array]] | None = None
        names = [part.coupling and part.coupling.name for part in self.parts]
        self._flows = [names.index(e.laws.flow) if e.laws.flow else None for e in self.equations]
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

    def source(self, u: Array, time: float, window: Window | None = None) -> Array:
        raise NotImplementedError("it is part of the residual")

    def functionals(self, rows: sparse.csr_array) -> Callable[[Array], Array]:
        return lambda u: total(self.comm, rows @ self.to_fine(u))

    def measure_source(self, tests: sparse.csr_array) -> slice:
        raise NotImplementedError("its stages are `Tested`")

    @cached_property
    def _probes(self) -> sparse.csr_array:
        return columns(self.parts[0].owned, self.problem.probes.values()).T.tocsr()

    def _mobile_at(self, stage: Stage) -> list[Array] | None:
        """The fields at which the mobility is taken, if not at the solution."""
        if stage.at is None or not self.mobile:
            return None
        return list(self.problem.split(self.to_fine(stage.at)))
