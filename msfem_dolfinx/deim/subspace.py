"""One field in a few modes of its basis, with its laws taken at a few points."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import mul

import numpy as np
from scipy import sparse

from ..linalg.distributed import Matrix
from ..offline.coarse_system import CoarseSystem
from ..problem.laws.equation import Equation
from ..problem.offset import diffused
from ..stepping.schemes import Stage
from ..support.parallel import Array, total
from .outflows import Outflows
from .sampled_law import Rows, SampledLaw

# A mode adds nothing if less than this share of it is new.
DEPENDENT = 1e-7

Coordinates = Sequence[Array]


class Subspace:
    """The liftings of a field's space, and modes that are orthonormal in its mass.

    Its equations are tested with the `extra` tests of the record, and then with those functions.
    `tabulate` gives it their operators, whose rows are the tests and whose columns are coordinates.

    Attributes:
        coarse: The functions in the basis, as rows. `fine` has them on the fine grid.
        dual: Rows whose products with a coarse state are its coordinates.
        lifted: How many of the functions are liftings.
        interpolants: For the mobility, the storage and the source, where they are sampled.
        flowing: The outflow under each mode of the mobility. `falling` is what gravity adds.
        exchange: A linear source's, on the coordinates of each field that it holds.
        forcing: That of each fixed shape of the source, and then of its linear part's constant.
        integrals: For the storage and the source, those of their modes.
        samples: For each sampled law and each field, its functions at the law's points.
        sides: For each term that lets anything in, the tests at its nodes, and each field's
            functions there.
        energy: The products of its functions in A + σM. `means` are those with the constant.
    """

    def __init__(self, space: CoarseSystem, equation: Equation, tests: sparse.csr_array) -> None:
        problem, network, source = equation.problem, equation.network, equation.reaction
        self._space, self._equation, self._comm = space, equation, space.comm
        self.extra = extra = tests.shape[0]
        self._tests, self._outflows = Rows(problem.owned), Outflows(equation, extra)
        for row in tests.toarray():
            self._tests.add(row)
        self.coarse = self.dual = np.zeros((0, space.projection.owned))
        self._stiffened = Rows(space.projection.owned)
        # Fine vectors under the extra tests and the whole basis, which serves any later mode.
        self._images = defaultdict[object, Rows](partial(Rows, extra + space.projection.owned))
        laws = {
            "mobility": equation.mobility and equation.mobile,
            "storage": equation.storage,
            "source": None if equation.is_proportional else source,
        }
        self.interpolants = {name: SampledLaw(equation, law) for name, law in laws.items() if law}
        self._shapes = np.vstack([equation.shapes, np.zeros(problem.owned)])
        self._slopes: dict[int, Array] = {}
        if source and equation.is_proportional:
            zero = [np.zeros(len(network.volumes))] * len(problem.source.fields)
            for k in source.slopes:
                self._slopes[k] = self._summed(source.slope(k, zero, network.parameters))
            self._shapes[-1] = self._summed(source(zero, network.parameters))
        restrict = space.projection.restrict
        self._held = np.array([restrict(problem.lumped_mass * test) for test in self._tests()])
        self.lifted = self._comm.allreduce(len(space.fixed))
        for k in range(self.lifted):
            unit = np.zeros(space.projection.owned)
            unit[space.fixed[k : k + 1]] = 1.0
            self._append(unit, unit)

    @property
    def fine(self) -> Array:
        return self._tests()[self.extra :]

    def add(self, u: Array) -> bool:
        """Take in a coarse state, and say if that needed another mode."""
        space, size = self._space, None
        for _ in range(3):
            u = u.copy()
            u[space.fixed] = 0.0
            image = space.mass @ u
            image[space.fixed] = 0.0
            length = abs(self._comm.allreduce(u @ image)) ** 0.5
            if not length > DEPENDENT * (size := size or length):
                return False
            mode = u / length, image / length
            u -= total(self._comm, self.dual @ u) @ self.coarse
        self._append(*mode)
        return True

    def tabulate(self, fields: list["Subspace"], probes: sparse.csr_array, shift: float) -> None:
        equation, tests, laws = self._equation, self._tests(), self.interpolants
        problem, network, tested = equation.problem, equation.network, self._tested
        mass = self._table("mass")
        diffusing = tested("diffusion", self.fine, partial(diffused, self._comm, problem.diffusion))
        self.mass = mass * (not equation.steady)
        self.energy = (diffusing + shift * mass)[self.extra :]
        self.means = mass[0] * (shift / self._comm.allreduce(problem.lumped_mass.sum())) ** 0.5
        modes = laws["mobility"].modes() if "mobility" in laws else np.ones((1, 1))
        self.flowing = self._outflows(modes, tests) if "mobility" in laws else diffusing[None]
        self.falling = np.zeros(self.flowing.shape[:2])
        if equation.laws.gravity is not None:
            self.falling = tested("gravity", modes, self._fall).T
        self.samples = {name: [law.sampled(f.fine) for f in fields] for name, law in laws.items()}
        weights = {"storage": network.capacities, "source": network.volumes}
        self.integrals = {
            name: tested(name, laws[name].modes(), partial(self._summed, weights=weights[name]))
            for name in weights
            if name in laws
        }
        self.forcing = tested("forcing", self._shapes, np.asarray)
        self.exchange = {
            k: tested(k, fields[k].fine, partial(mul, slope)) for k, slope in self._slopes.items()
        }
        nodes = np.unique(probes.indices)
        self.probes = total(self._comm, probes[:, nodes] @ self.fine[:, nodes].T)
        self.sides = {
            number: (tests[:, inflow.nodes], [other.fine[:, inflow.nodes] for other in fields])
            for number, inflow in equation.inflows.items()
        }

    def shares(self, law: str, coordinates: Coordinates) -> Array:
        """Those of a sampled law's modes."""
        samples = zip(coordinates, self.samples[law], strict=True)
        return self.interpolants[law]([a @ rows for a, rows in samples])

    def stored(self, coordinates: Coordinates) -> Array:
        """`Equation.stored`, tested."""
        if "storage" in self.samples:
            return self.integrals["storage"] @ self.shares("storage", coordinates)
        return self.mass @ coordinates[self._equation.own]

    def amplitudes(self, stage: Stage) -> Array:
        """Those of the `forcing`."""
        return np.array([*self._equation.problem.source.amplitudes(stage.time), 1.0])

    def entering(self, number: int, coordinates: Coordinates, stage: Stage) -> Array:
        """What a term lets in at its nodes."""
        inflow, functions = self._equation.inflows[number], self.sides[number][1]
        values = list(map(np.matmul, coordinates, functions)) if inflow.varies else []
        return inflow(values, stage.time, stage.window)

    def left(self, coordinates: Coordinates, start: Array, stage: Stage) -> Array:
        """A stage's residual in the whole basis, with no fine work. No law may be sampled.

        `start` has this field's coordinates of the stage's.
        """
        assert not self.interpolants
        own = coordinates[self._equation.own]
        shares = [("forcing", self.amplitudes(stage)), ("diffusion", -own)]
        shares += [("mass", stage.shift * (start - own))] * (not self._equation.steady)
        shares += [("gravity", -np.ones(1))] * ("gravity" in self._images)
        parts = [*shares, *((k, coordinates[k]) for k in self.exchange)]
        left = np.sum([a @ self._images[key]() for key, a in parts], axis=0)[self.extra :]
        for number, functions in self._at_sides.items():
            left += functions.transposed_times(self.entering(number, coordinates, stage))
        left[self._space.fixed] = 0.0
        return left

    def within(self, residual: Array, shift: float) -> float:
        """The energy in A + shift M of what its own modes make of a coarse residual."""
        if not self.interpolants:  # Galerkin's equations hold exactly
            return 0.0
        modes = self.coarse[self.lifted :]
        images = self._stiffened.of(modes, self._space.stiffness.__matmul__)
        matrix, tested = (total(self._comm, modes @ each) for each in (images.T, residual))
        return float(tested @ np.linalg.solve(matrix + shift * np.eye(len(modes)), tested))

    @cached_property
    def _at_sides(self) -> dict[int, Matrix]:
        first, inflows = self._equation.problem.A.getOwnershipRange()[0], self._equation.inflows
        return {k: self._space.projection.at(first + i.nodes) for k, i in inflows.items()}

    def _tested(self, key: object, rows: Array, vector: Callable[[Array], Array]) -> Array:
        """The fine `vector` of each of a growing list of rows, as tested columns."""
        extra, restrict = self._tests()[: self.extra], self._space.projection.restrict

        def image(row: Array) -> Array:
            return np.concatenate([extra @ (values := vector(row)), restrict(values)])

        self._images[key].of(rows, image)
        return self._table(key)

    def _table(self, key: object) -> Array:
        extra, rest = np.split(self._images[key]().T, [self.extra])
        return total(self._comm, np.vstack([extra, self.coarse @ rest]))

    def _summed(self, values: Array, weights: Array | None = None) -> Array:
        network = self._equation.network
        return network.at_nodes((network.volumes if weights is None else weights) * values)

    def _fall(self, mobility: Array) -> Array:
        equation, network = self._equation, self._equation.network
        links = network.conducting(mobility) if equation.mobility else network.conductances
        return -network.outflow(links * equation.rises)

    def _append(self, function: Array, dual: Array) -> None:
        self.coarse, self.dual = np.vstack([self.coarse, function]), np.vstack([self.dual, dual])
        self._tests.add(self._space.projection.prolong(function))
        self._images["mass"].add(np.append(self._held @ function, self._space.mass @ function))
