"""Steps a batch of small dense systems, by the same schemes as every other space."""

from dataclasses import dataclass

import numpy as np

from ...stepping.schemes import Scheme, Stage
from ...support.parallel import Array
from .pointwise import Kernel
from .residual import Solved

# On a correction relative to the state. It is far under any accuracy that a model can have.
NEWTON_TOLERANCE, NEWTON_ITERATIONS = 1e-9, 60
# The residual is taken in about so many steps: half of them early, and half evenly spread.
CHECKED_STEPS = 12


@dataclass
class Systems:
    """Reduced problems. A leading axis runs over the batch, or has length 1 if all share it.

    The functions are `size` free ones, then the liftings of the Dirichlet values. A state is their
    coefficients, then for each flow its integral so far less its `content`, as in a record.

    Attributes:
        mass, stiffness: The free functions' rows of M and A.
        drain: The flows' rows of `Functionals`.
        loads: The free functions' products with each pattern of load.
        interiors: The liftings without their Dirichlet nodes, in terms of the free functions.
        data: For each stage, or once for all: the amplitudes of the liftings and of the loads,
            and what the loads add to the flows. Its second axis is the batch.
        constants: Likewise, the source's Constants.
        to_points: The functions at the points where the source is sampled.
        fields: The source's parts that depend on the place alone, at those points.
        from_points: Takes the source there to the free functions' vector, and to the flows.
        implicit: Whether the source depends on u.
    """

    size: int
    mass: Array
    stiffness: Array
    drain: Array
    loads: Array
    interiors: Array
    data: Array
    constants: Array
    to_points: Array
    fields: Array
    from_points: Array
    implicit: bool


class Stepper:
    """With the operators folded into one matrix, a stage is two products and one kernel."""

    def __init__(self, systems: Systems, kernel: Kernel | None) -> None:
        self._systems, self._maps, self._row = systems, dict[float, Array](), 0
        batch, points = systems.data.shape[1], systems.to_points.shape[1]
        self._functions = functions = systems.mass.shape[2]
        self.width = width = functions + systems.drain.shape[1]
        given = systems.data.shape[2]
        # The stage's start, the source at the points and the data, side by side.
        self._inputs = np.zeros((batch, width + points + given))
        self._start, self._source, self._given = np.split(self._inputs, [width, width + points], 1)
        self._data, self._timed = systems.data, len(systems.data) > 1
        self._given[:], self._evaluate = self._data[0], None
        if kernel:
            self._table = kernel.arranged(systems.constants)
            self._constants = self._table[0].copy()
            arguments = np.empty((batch, kernel.inputs, points))
            self._u, arguments[:, 1:] = arguments[:, 0], systems.fields
            self._evaluate = kernel.bind(self._source, arguments, self._constants)
            self._to_points = np.pad(systems.to_points, ((0, width - functions), (0, 0)))
        self._inverse: Array | None = None

    def states(
        self, scheme: Scheme, times: Array, depths: list[int], initial: Array
    ) -> tuple[Array, list[Solved]]:
        """The states of each member at all times, and the stages of some steps."""
        spread = (f(1, len(times) - 1, CHECKED_STEPS // 2) for f in (np.geomspace, np.linspace))
        checked, stages = set(np.concatenate([*spread]).round().tolist()), list[Solved]()

        def kept(stage: Stage) -> Array:
            u, functions = self._solve(stage), self._functions
            steady, own = stage.start is None, u[:, :functions]
            change = own - self._start[:, :functions]
            loads = self._given[:, functions - size :][:, : len(self._systems.loads)]
            shift = 0.0 if steady else stage.shift
            stages.append(
                Solved(stage.time, shift, own.copy(), change, self._source.copy(), loads.copy())
            )
            return u

        history, size = np.empty((len(times), *initial.shape)), self._systems.size
        past: tuple[Array, ...] = (initial,)
        history[0], length, lifted = initial, float(times[1]), self._functions - size
        with np.errstate(all="ignore"):  # what is not finite is reported with its value
            for k, time in enumerate(times[:-1].tolist(), start=1):
                self._latest, past = past[0], past[: depths[k - 1]]
                history[k] = scheme.advance(
                    kept if k in checked else self._solve, past, time, length
                )
                if self._timed:
                    self._mend(history[k], self._data[self._row, :, :lifted])
                    self._row += 1
                past = history[k], *past[:2]
            return history.transpose(1, 0, 2), stages

    def _mend(self, u: Array, values: Array) -> None:
        """Give a step's result its boundary values. No other node moves, as on the fine grid."""
        size = self._systems.size
        u[:, :size] -= (values - u[:, size : self._functions]) @ self._systems.interiors
        u[:, size : self._functions] = values

    def _solve(self, stage: Stage) -> Array:
        if self._timed:
            self._given[:] = self._data[self._row]
            if self._evaluate:
                self._constants[:] = self._table[self._row]
            self._row += 1
        if (matrix := self._maps.get(stage.weight)) is None:
            matrix = self._maps[stage.weight] = self._map(stage)
        if stage.start is not None:
            self._start[:] = stage.start
        if stage.at is None and self._systems.implicit and self._evaluate:
            return self._newton(matrix, steady=stage.start is None)
        return self._mapped(self._latest if stage.at is None else stage.at, matrix)

    def _mapped(self, at: Array, matrix: Array) -> Array:
        if self._evaluate:
            np.matmul(at, self._to_points, out=self._u)
            self._evaluate()
        return _times(self._inputs, matrix)

    def _map(self, stage: Stage) -> Array:
        """The matrix that takes the inputs to the stage's solution."""
        systems = self._systems
        size = self._systems.size
        functions = self._functions
        weight = stage.weight
        mass, stiffness, flows = systems.mass, systems.stiffness, self.width - functions
        if stage.start is None:  # A alone may be singular, so Newton's iterate serves as a start
            scale = np.trace(stiffness, 0, 1, 2) / np.trace(mass, 0, 1, 2)
            scale[scale <= 0] = 1.0  # where the model's only function is a constant
            mass = mass * (
                1e-6 * scale[:, None, None] if systems.implicit and self._evaluate else 0
            )
        columns = np.eye(self._inputs.shape[1])
        cuts = np.cumsum(
            [functions, flows, len(systems.from_points), functions - size, len(systems.loads)]
        )
        start, summed, source, values, loads, fed = np.split(columns, cuts, axis=1)
        supplied, matrix = source @ systems.from_points, (mass + weight * stiffness).mT
        right = start @ mass.mT + weight * (supplied[:, :size] + loads @ systems.loads)
        free = _solved(matrix[:, :size].mT, (right - values @ matrix[:, size:]).mT).mT
        u = np.concatenate([free, np.broadcast_to(values, (len(free), *values.shape))], axis=2)
        rates = u @ systems.drain.mT + supplied[:, size:] + fed
        result = np.concatenate([u, summed + weight * rates], axis=2)
        return result[0] if len(result) == 1 else result

    def _newton(self, matrix: Array, steady: bool) -> Array:
        """Find the u that `_mapped` leaves as it is. A Jacobian is kept while it contracts well."""
        functions, u, before = self._functions, self._latest, np.inf
        lost = np.finfo(float).eps * abs(u[:, :functions]).max(axis=1) if steady else np.zeros(0)
        for _ in range(NEWTON_ITERATIONS):
            if steady:
                self._start[:, :functions] = u[:, :functions]
            image = self._mapped(u, matrix)
            residual = (image - u)[:, :functions]
            change = residual if self._inverse is None else _times(residual, self._inverse)
            scale = (
                abs(u[:, :functions]).max(axis=1) + abs(image[:, :functions]).max(axis=1) + 1e-300
            )
            sizes = np.nan_to_num(abs(change).max(axis=1) / scale, nan=0.0)
            if sizes.max() <= NEWTON_TOLERANCE:
                if steady:  # where A is singular, the image magnifies what is left
                    image[:, :functions] = u[:, :functions] + change
                return image
            if steady or sizes.max() > 0.1 * before:
                self._inverse = self._inverse_jacobian(matrix, steady)
                change = _times(residual, self._inverse)
            u, before = u.copy(), sizes.max()
            u[:, :functions] += change
            if steady:  # a root at zero would never meet a relative tolerance
                gone = abs(u[:, :functions]).max(axis=1) < lost
                u[gone, :functions], lost[gone] = 0.0, 0.0
        image[sizes > NEWTON_TOLERANCE] = np.nan
        return image

    def _inverse_jacobian(self, matrix: Array, steady: bool) -> Array:
        assert self._evaluate
        functions, source = self._functions, self._source.copy()
        shift = 1e-7 * (np.ptp(self._u, axis=1, keepdims=True) + 0.01 * abs(self._u)) + 1e-100
        self._u += shift
        self._evaluate()
        slopes = np.nan_to_num((self._source - source) / shift)
        effect = matrix[..., self.width : self.width + source.shape[1], :functions]
        jacobian = np.eye(functions) - (self._systems.to_points * slopes[:, None]) @ effect
        return _solved(jacobian - steady * matrix[..., :functions, :functions], np.eye(functions))


def _solved(matrices: Array, right: Array) -> Array:
    """NaN where a matrix is singular, which is reported with its value."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(matrices).sign[:, None, None] == 0
        return np.linalg.solve(np.where(singular, np.nan, matrices), right)


def _times(rows: Array, matrix: Array) -> Array:
    """Each row times the shared matrix, or times its own."""
    return rows.dot(matrix) if matrix.ndim == 2 else (rows[:, None] @ matrix)[:, 0]
