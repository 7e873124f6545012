"""One field in a few modes of its basis, with its laws taken at a few points."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from ..offline.coarse_system import CoarseSystem
from ..problem.laws.equation import LEAST_RANGE, Equation
from ..problem.laws.pointwise import Values
from ..problem.offset import diffused
from ..support.parallel import Array, extremes, largest, scrambled, total
from .selection import Modes, least_squares

# A mode adds nothing if less than this share of it is new.
DEPENDENT = 1e-7
# A law may be missed by so many times more at a point than in the mean.
LOCAL = 25.0
# Nodes whose products are summed at a time, so that they stay in the cache.
CHUNK = 512
# The points that each mode of a law brings, besides that where it is largest.
SPARE_POINTS = 3
# Misses that are this near tie, as iterations leave them that far apart on other ranks.
TIED = 1e-6


class Rows:
    """Fine vectors that only grow in number. Memory is taken as they come."""

    def __init__(self, length: int) -> None:
        self._all, self._count = np.empty((8, length)), 0

    def __call__(self) -> Array:
        return self._all[: self._count]

    def add(self, row: Array) -> None:
        if self._count == len(self._all):
            self._all, earlier = np.empty((4 * self._count, len(row))), self._all
            self._all[: self._count] = earlier
        self._all[self._count], self._count = row, self._count + 1


class Products:
    """Those of two growing lists of rows. Only the new ones are formed."""

    def __init__(self) -> None:
        self._known = np.zeros((0, 0))

    def __call__(
        self, summed: Callable, left: Array, right: Array, weights: Array | float = 1.0
    ) -> Array:
        (rows, columns), found = self._known.shape, np.zeros((len(left), len(right)))
        found[rows:, :columns] = (left[rows:] * weights) @ right[:columns].T
        found[:, columns:] = left @ (right[columns:] * weights).T
        found = summed(found)
        found[:rows, :columns] = self._known
        self._known = found
        return found


class SampledLaw:
    """A least-squares fit of one law. Each snapshot that it misses adds a mode and points.

    Attributes:
        modes: At this rank's points.
        images: What the caller makes of each mode.
        parameters: Those of the law at the chosen points. Every rank has all.
    """

    def __init__(
        self, equation: Equation, law: Callable[[Values, Array], Array], image: Callable
    ) -> None:
        network, comm = equation.network, equation.problem.comm
        self._network, self._comm, self._law, self._image = network, comm, law, image
        count = len(network.volumes)
        self.modes, self.images = Rows(count), Rows(equation.problem.owned)
        self._chosen, self._fit = list[int](), np.zeros((0, 0))
        self.parameters = network.parameters[:, :0]
        numbers = sum(comm.allgather(count)[: comm.rank]) + np.arange(count)
        self._points = Modes(comm, self.modes(), numbers, network.point_ids)

    def __call__(self, samples: Values) -> Array:
        """The coefficients of the modes, from each field's values at the chosen points."""
        return self._fit @ self._law(samples, self.parameters) if self._chosen else np.zeros(0)

    def sampled(self, rows: Array) -> Array:
        """The entries at the chosen points, of rows at the owned nodes."""
        network = self._network
        points = rows if network.plain else [network.at_points(row) for row in rows]
        return self._at_chosen(np.reshape(points, (len(rows), len(network.volumes))))

    def learn(self, points: Values, tolerance: float, relative: bool) -> bool:
        """Say if it has missed the law by more than this share of its range, or of each value."""
        values = self._law(points, self._network.parameters)
        missed = values - (self._fit @ self._at_chosen(values[None])[0]) @ self.modes()
        low, high = extremes(self._comm, values)
        span = max(high - low, LEAST_RANGE * abs(high)) or 1.0
        shares = abs(missed) / (values if relative else span)
        volumes = self._network.volumes
        square, volume = total(self._comm, np.array([volumes @ shares**2, volumes.sum()]))
        if not max((square / volume) ** 0.5, largest(self._comm, shares) / LOCAL) > tolerance:
            return False
        self._chosen.append(self._points.argmax(shares, margin=TIED))
        # Points that are spread evenly keep the fit from swinging between the chosen ones.
        for _ in range(SPARE_POINTS):
            draws = scrambled(self._points.ids + len(self._chosen)) >> np.uint64(40)
            self._chosen.append(self._points.argmax(draws.astype(float)))
        self.parameters = self._at_chosen(self._network.parameters)
        self.modes.add(mode := missed / largest(self._comm, missed))
        self.images.add(self._image(mode))
        self._fit = least_squares(self._at_chosen(self.modes()).T)[0]
        return True

    def _at_chosen(self, rows: Array) -> Array:
        return np.ascontiguousarray(self._points.at(self._chosen, rows).T)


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
        exchange: A linear source's, on the coordinates of all fields. Its constant is last.
        integrals: For the storage and the source, those of their modes.
        samples: For each sampled law and each field, its functions at the law's points.
        sides: For each term that lets anything in, the tests at its nodes, and each field's
            functions there.
        energy: The products of its functions in A + σM. `means` are those with the constant.
    """

    def __init__(self, space: CoarseSystem, equation: Equation, tests: sparse.csr_array) -> None:
        problem, network = equation.problem, equation.network
        self._space = space
        self._equation = equation
        self._comm = space.comm
        self.extra = tests.shape[0]
        self._diffusion = partial(diffused, space.comm, problem.diffusion)
        self._tests, self._diffused = Rows(problem.owned), Rows(problem.owned)
        for row in tests.toarray():
            self._tests.add(row)
            self._diffused.add(self._diffusion(row))
        self.coarse = self.dual = np.zeros((0, space.projection.owned))
        laws = {
            "mobility": (equation.mobility and equation.mobile, self._bent),
            "storage": (equation.storage, lambda mode: network.at_nodes(network.capacities * mode)),
            "source": (
                not equation.is_proportional and equation.reaction,
                lambda mode: network.at_nodes(network.volumes * mode),
            ),
        }
        self.interpolants = {n: SampledLaw(equation, *law) for n, law in laws.items() if law[0]}  # type: ignore[arg-type]
        self.flowing, self._falls = np.zeros((0, self.extra, 0)), Rows(problem.owned)
        self._products = dict[object, Products]()
        self._chunks = [np.s_[..., k : k + CHUNK] for k in range(0, problem.owned, CHUNK)]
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
        equation, tests, summed = self._equation, self._tests(), partial(total, self._comm)
        problem = equation.problem
        network = equation.network
        mobility = self.interpolants.get("mobility")

        def tested(key: object, rows: Array, weights: Array | float = 1.0) -> Array:
            return self._products.setdefault(key, Products())(summed, tests, rows, weights)

        mass = tested("mass", self.fine, problem.lumped_mass)
        diffusing = tested("diffusion", self._diffused()[self.extra :])
        self.mass = mass * (not equation.steady)
        self.energy = (diffusing + shift * mass)[self.extra :]
        self.means = mass[0] * (shift / self._comm.allreduce(problem.lumped_mass.sum())) ** 0.5
        self.flowing = self._flowing(mobility) if mobility else diffusing[None]
        self.falling = np.zeros(self.flowing.shape[:2])
        if equation.laws.gravity is not None:
            for k in range(len(self._falls()), len(self.flowing)):
                links = (
                    network.conducting(mobility.modes()[k]) if mobility else network.conductances
                )
                self._falls.add(-network.outflow(links * equation.rises))
            self.falling = tested("gravity", self._falls()).T
        laws = self.interpolants.items()
        self.samples = {name: [law.sampled(other.fine) for other in fields] for name, law in laws}
        self.integrals = {
            name: tested(name, law.images()) for name, law in laws if law is not mobility
        }
        self.forcing, self.exchange = tested("forcing", equation.shapes).T, None
        if (source := equation.reaction) and equation.is_proportional:
            zero = [np.zeros(len(network.volumes))] * len(fields)
            parts = [source.slope(k, zero, network.parameters) for k in range(len(fields))]
            parts = [
                network.at_nodes(network.volumes * p)
                for p in (*parts, source(zero, network.parameters))
            ]
            rows = [*(other.fine for other in fields), np.ones((1, problem.owned))]
            self.exchange = np.hstack(
                [tested(k, *pair) for k, pair in enumerate(zip(rows, parts, strict=True))]
            )
        nodes = np.unique(probes.indices)
        self.probes = summed(probes[:, nodes] @ self.fine[:, nodes].T)
        self.sides = {
            number: (tests[:, inflow.nodes], [other.fine[:, inflow.nodes] for other in fields])
            for number, inflow in equation.inflows.items()
        }

    def _bent(self, mobility: Array) -> Array:
        plain = self._equation.network.plain
        return self._diffusion(mobility) if plain else np.zeros(self._equation.problem.owned)

    def _flowing(self, mobility: SampledLaw) -> Array:
        (known, tests, functions), modes = self.flowing.shape, len(mobility.modes())
        found = np.zeros((modes, len(self._tests()), len(self.fine)))
        for k in range(known, modes):
            found[k] = self._under_mode(mobility.modes()[k], mobility.images()[k])
        for j in range(functions, len(self.fine)) if known else ():
            found[:known, :, j] = self._of_function(
                j, mobility.modes()[:known], mobility.images()[:known]
            )
        found[:known, tests:, :functions] = found[:known, self.extra : tests, functions:].mT
        found = total(self._comm, found)
        found[:known, :tests, :functions] = self.flowing
        return found

    # With one mobility m at each node, the outflow is (m Du + D(mu) - u Dm) / 2.
    def _under_mode(self, m: Array, bend: Array) -> Array:
        """This rank's share of the functions' tested outflows. `bend` is Dm."""
        tests, diffused = self._tests(), self._diffused()
        if not self._equation.network.plain:
            return self._along_links(m[None], self.fine).T
        half = np.zeros((len(tests),) * 2)
        for k in self._chunks:
            half += tests[k] @ (m[k] * diffused[k] - bend[k] / 2 * tests[k]).T
        return (half + half.T)[:, self.extra :] / 2

    def _of_function(self, number: int, modes: Array, bends: Array) -> Array:
        """The same for one function, with a row for each mode."""
        tests, diffused = self._tests(), self._diffused()
        u, flow = tests[self.extra + number] / 2, diffused[self.extra + number] / 2
        if not self._equation.network.plain:
            return self._along_links(modes, 2 * u[None])
        found = np.zeros((len(modes), len(tests)))
        for k in self._chunks:
            found += (modes[k] * flow[k] - bends[k] * u[k]) @ tests[k].T
            found += (modes[k] * u[k]) @ diffused[k].T
        return found

    def _along_links(self, modes: Array, functions: Array) -> Array:
        network = self._equation.network
        falls = (network.conducting(m) * (network.drops @ u) for m in modes for u in functions)
        return np.array([self._tests() @ network.outflow(fall) for fall in falls])

    def _append(self, function: Array, dual: Array) -> None:
        self.coarse, self.dual = np.vstack([self.coarse, function]), np.vstack([self.dual, dual])
        self._tests.add(values := self._space.projection.prolong(function))
        self._diffused.add(self._diffusion(values))
