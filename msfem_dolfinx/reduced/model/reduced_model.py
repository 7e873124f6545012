"""The reduced model, and its answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...estimate.scale import SETTLED, Estimate
from ...problem.norms import Errors, errors_between
from ...problem.problem import Problem
from ...stepping.fields import fine_system
from ...stepping.setting import checked_setting
from ...stepping.weights import step_weights
from ...support.display import TRUST, Rows, Summarized, Trust, counted, listed, percent
from ...support.errors import InputError, SolverError, warn_once
from ...support.parallel import Array, one_thread, shared_failure, total
from .dynamics import Stepper, Systems
from .family import Expansion, Family
from .residual import PREFIX, residuals
from .runs import Runs

# The values that are stepped together. More would push their matrices out of the cache.
BATCH = 32
# Bytes for the states and the data of one batch, which a long run would otherwise exceed.
BATCH_BYTES = 2**27


@dataclass(frozen=True)
class Answer:
    """What a model gives. For several values, each array has a leading axis that runs over them.

    Attributes:
        values: The parameters, in the model's order.
        times: The start and the end of each step. A steady problem has one entry.
        probes: u at each probe, at those times.
        flows: For each side and well, the rate into the domain as its mean over the step that
            ends at that time. It is NaN at the start.
        final_flows: The flows at the very end, to the order of the scheme.
        stored: The integral of c u.
        indicator: The answer's relative residual, scaled to the errors of the model's tests.
            It follows the distance to the fine solution with the same steps.
    """

    values: Array
    times: Array = field(repr=False)
    probes: dict[str, Array] = field(repr=False)
    flows: dict[str, Array] = field(repr=False)
    final_flows: dict[str, Array] = field(repr=False)
    stored: Array = field(repr=False)
    indicator: Array
    _model: "ReducedModel" = field(repr=False)
    _coefficients: Array = field(repr=False)

    @property
    def names(self) -> list[str]:
        """The names of the parameters, in the order of `values`."""
        return list(self._model.ranges)

    def u(self, index: int = 0) -> Any:
        """The last state for one of the values, as a `Solution` has it. It is collective."""
        return self._model.problem.function(self._fine(index))

    def check(self, index: int = 0) -> Errors:
        """The true errors at the end for one of the values, from a fine run. It is collective."""
        model = self._model
        with one_thread(), model.family.at(np.atleast_2d(self.values)[index]) as problem:
            setting = checked_setting(problem, **model.stepping)
            states = self._fine(index), fine_system(setting).final_values()
            errors = map(errors_between, problem.parts, *map(problem.split, states))
            return Errors(*np.max([*errors], axis=0).tolist())

    def _fine(self, index: int) -> Array:
        return np.atleast_2d(self._coefficients)[index] @ self._model.functions


class Found(NamedTuple):
    """For each of some values: the last coefficients, all readings, both residuals, all states."""

    ends: Array
    readings: Array
    residuals: Array
    states: Array


class ReducedModel(Summarized):
    """A small model of one problem over ranges of its parameters, from `reduce` or `load_model`.

    Printing it gives a summary.

    Attributes:
        problem: What it is a model of.
        ranges: The lowest and the highest value of each parameter, by its name.
        size: Its number of unknowns.
        points: At how many points it evaluates the source.
        error: The largest error in its ranges, with that of its steps, in energy and in L².
        record_error: The same for its probes, flows and stored amount, each over its swing.
        step_error: The most that its steps add to any of these, or None if that is not known.
        warnings: What fell short of the accuracy that was asked for.
    """

    def __init__(self, runs: Runs, arrays: dict[str, Any], functions: Array) -> None:
        """`arrays` are those of `Projection`, for the fine `functions` in rows."""
        self._hold(runs.family, runs.stepping, arrays, functions)
        self.runs, self._setting = runs, runs.central
        self.size, self.points = arrays["mass"].shape[1], arrays["to_points"].shape[1]
        self._kernel = runs.kernel(self.points) if self.points else None
        self._fields = runs.fields(arrays["operators/samples"], arrays["cells"], arrays["places"])
        self._interiors = _interiors(self._setting.problem, *np.split(functions, [self.size]))

    def _hold(
        self, family: Family, stepping: dict[str, Any], arrays: dict[str, Any], functions: Array
    ) -> None:
        self.family, self.problem, self.stepping = family, family.problem, stepping
        self.arrays, self.functions = arrays, functions
        ends = zip(family.low.tolist(), family.high.tolist(), strict=True)
        self.ranges = dict(zip(family.names, ends, strict=True))
        self.error, self.calibration = Estimate(np.inf, np.inf), np.ones(2)
        self.record_error: float | None = None
        self.step_error: float | None = None
        self.warnings: list[str] = []
        self.training: dict[str, Any] = {}

    def __repr__(self) -> str:
        energy, l2 = map(percent, self.error)
        return (
            f"<ReducedModel: tested error {energy} in energy, {l2} in L2; "
            f"{counted(self.size, 'unknown')}, for {list(self.ranges)}>"
        )

    def _rows(self) -> Rows:
        return [*model_rows(self, self.warnings), *listed("warnings", self.warnings)]

    @property
    def verdict(self) -> str:
        """Whether it can be trusted: `"yes"`, `"with care"`, `"in part"` or `"no"`."""
        return model_trust(self, self.warnings).verdict

    def query(
        self, values: Mapping[Any, ArrayLike] | ArrayLike, *, extrapolate: bool = False
    ) -> Answer:
        """Answer for one set of values, or for many, which are shared out among the ranks.

        All ranks must call it, and all get the whole answer. It does no work on any grid.

        Args:
            values: A number or a list for each parameter, by its Constant or its name. Or an
                array whose last axis runs over the parameters, in the model's order.
            extrapolate: Allow values outside the ranges, with a warning.

        Raises:
            InputError: If a value is missing, or outside its range.
            SolverError: If the model blows up.
        """
        return self._answer(self._checked(values, extrapolate))

    def _require_finite(self, rows: Array, ends: Array) -> None:
        if not (finite := np.isfinite(ends).all(axis=1)).all():
            at = dict(zip(self.ranges, rows[finite.argmin()].tolist(), strict=True))
            raise SolverError(f"the reduced model has no finite answer at {at}: use `solve` there")

    def _answer(self, given: Array) -> Answer:
        ends, readings, residuals, _ = self.shared_out(rows := np.atleast_2d(given))
        self._require_finite(rows, ends)
        indicator = (self.calibration * residuals).max(axis=1)
        if given.ndim == 1:
            ends, readings, indicator = ends[0], readings[0], indicator[0]
        times, names = self._setting.steps.times, [t.name for t in self.problem.boundary.terms]
        if not self._setting.duration:
            times, readings = times[1:], readings[..., 1:, :]
        columns = np.moveaxis(readings, -1, 0)
        flows = columns[: len(names)]
        final = flows[..., -1]
        if self._setting.duration:
            final = self._final_rates(flows)
            flows = np.diff(flows, prepend=np.nan) / np.diff(times, prepend=np.nan)
        probes = dict(zip(self.problem.probes, columns[len(names) + 1 : -1], strict=True))
        named, last = (dict(zip(names, part, strict=True)) for part in (flows, final))
        return Answer(given, times, probes, named, last, columns[-1], indicator, self, ends)

    def _final_rates(self, volumes: Array) -> Array:
        """As in a record: a step of one stage has the rate at its end. Else the mean must do."""
        times, advance = self._setting.steps.times, self._setting.scheme.advance
        count, length = min(self.runs.depths[-1], len(times) - 1), float(times[1])
        weights = step_weights(lambda solve, past: advance(solve, past, times[-2], length), count)
        if len(weights.stages) > 1:
            return (volumes[..., -1] - volumes[..., -2]) / length
        earlier = volumes[..., -2::-1][..., :count] @ weights.past
        return (volumes[..., -1] - earlier) / weights.stages[0]

    def doubts(self, values: Array) -> list[str]:
        """One for each parameter that leaves its range in these rows of values."""
        rows, family = np.atleast_2d(values), self.family
        outside = abs(family.scaled(rows)) > 1 + 1e-9
        return [
            f"{name} = {rows[marks.argmax(), k]:g} is outside the range that the model was tested "
            f"on, {family.low[k]:g} to {family.high[k]:g}"
            for k, (name, marks) in enumerate(zip(family.names, outside.T, strict=True))
            if marks.any()
        ]

    def shared_out(self, rows: Array, readings: bool = True) -> Found:
        """`integrate`, with each rank taking its share of the rows."""
        comm = self.problem.comm
        with shared_failure(comm), one_thread():
            own = self.integrate(np.array_split(rows, comm.size)[comm.rank], readings)
        return _joined([part for part in comm.allgather(own) if len(part.ends)] or [own])

    def integrate(self, rows: Array, readings: bool = True, states: bool = False) -> Found:
        """On this rank alone. What is not asked for has no entry for any time."""
        times, (_, count, functions) = self._setting.steps.times, self.arrays["readings"].shape
        room = BATCH_BYTES // (
            8 * len(times) * (functions + count + 4 * self.arrays["data"].shape[2])
        )
        batch = int(np.clip(room, 1, BATCH))
        parts = [
            self._batch(rows[k : k + batch], readings, states) for k in range(0, len(rows), batch)
        ]
        none = np.zeros((0, functions)), np.zeros((0, len(times), count)), np.zeros((0, 2))
        return _joined(parts or [Found(*none, none[0])])

    def relative_energies(self, rows: Array, changes: Array, states: Array) -> Array:
        """Those of some coefficients over those of others, each with its own row of values."""
        energy = np.tensordot(self._shares("operators", rows), self.arrays[PREFIX + "energy"], 1)
        change, size = (abs(np.einsum("bi,bij,bj->b", a, energy, a)) for a in (changes, states))
        return np.sqrt(change / (size + SETTLED**2 * size.max() + 1e-300))

    def _shares(self, name: str, rows: Array) -> Array:
        parts = (self.arrays[f"{name}/{part}"] for part in Expansion._fields)
        return Expansion._make(parts)(self.family.scaled(rows))

    def _batch(self, rows: Array, read: bool, states: bool) -> Found:
        arrays, scaled = self.arrays, self.family.scaled(rows)
        operators, initial, data = (
            self._shares(name, rows) for name in ("operators", "initial", "boundary")
        )
        if len(arrays["mass"]) == 1 and np.allclose(operators, 1, 0, 1e-12):
            operators = operators[:1]
        mass, stiffness, drain, readings = (
            np.tensordot(operators, arrays[name], 1)
            for name in ("mass", "stiffness", "drain", "readings")
        )
        systems = Systems(
            self.size,
            mass,
            stiffness,
            drain,
            arrays["loads"],
            self._interiors,
            data @ arrays["data"].transpose(1, 0, 2),
            self.runs.expansion(scaled) @ self.runs.constants.transpose(1, 0, 2),
            arrays["to_points"],
            np.tensordot(operators, self._fields, 1),
            arrays["from_points"],
            self.problem.source.depends_on_u,
        )
        start = initial @ arrays["start"]
        flows = drain.shape[1]
        transient = self._setting.duration > 0
        readings[:, :flows] *= transient  # the content, which a steady flow does not have
        start = np.hstack([start, -(readings[:, :flows] @ start[..., None])[..., 0]])
        volumes = np.broadcast_to(
            np.eye(flows, readings.shape[1]), (len(readings), flows, readings.shape[1])
        )
        readings = np.concatenate([readings.mT, volumes], axis=1)
        steps, stepper = self._setting.steps.times, Stepper(systems, self._kernel)
        history, stages = stepper.states(self._setting.scheme, steps, self.runs.depths, start)
        with np.errstate(all="ignore"):
            # A model of format version 1 has no rows, so its indicator is its tested error.
            known = PREFIX + "counts" in arrays
            found = (
                residuals(arrays, operators, initial, stages) if known else np.ones((len(rows), 2))
            )
            readings = history[:, : None if read else 0] @ readings
        history = history[..., : len(self.functions)]
        return Found(
            history[:, -1].copy(), readings, found, history[:, : None if states else 0].copy()
        )

    def _checked(self, values: Any, extrapolate: bool) -> Array:
        family = self.family
        try:
            if isinstance(values, Mapping):
                names = dict(zip(family.constants, family.names, strict=True))
                named = {names.get(key, key): value for key, value in values.items()}
                if set(named) != set(family.names):
                    raise ValueError(f"they are for {', '.join(map(str, named)) or 'none'}")
                values = np.stack(np.broadcast_arrays(*(named[n] for n in family.names)), axis=-1)
            rows = np.array(values, dtype=float, ndmin=1)
            if rows.ndim > 2 or rows.shape[-1] != len(family.names) or not np.isfinite(rows).all():
                raise ValueError(f"they have the shape {rows.shape}, or are not finite")
        except (TypeError, ValueError) as error:
            wanted = ", ".join(family.names)
            raise InputError(f"a query needs values for just {wanted}, but {error}") from None
        if doubts := self.doubts(rows):
            if not extrapolate:
                raise InputError(f"{doubts[0]}: reduce over a wider range, or ask to extrapolate")
            warn_once(self.problem.comm, doubts[:1])
        return rows


def _interiors(problem: Problem, free: Array, liftings: Array) -> Array:
    """Those of `Systems`, by projection. Only Dirichlet values that change have a use for them."""
    if not (problem.boundary.timed and len(liftings)):
        return np.zeros((len(liftings), len(free)))
    inside = liftings.copy()
    inside[:, problem.boundary.fixed] = 0.0
    stored = np.array([problem.mass @ row for row in free])
    return np.linalg.solve(*(total(problem.comm, stored @ rows.T) for rows in (free, inside))).T


def _joined(parts: list[Found]) -> Found:
    return Found(*map(np.concatenate, zip(*parts, strict=True)))


def shortfall(accuracy: float, error: float, runs: int, steps: float | None) -> str:
    """The warning of a model that has missed its accuracy. `steps` are given if at fault."""
    cause = f"in {runs} runs: it is up to {percent(error)} off. Narrow the ranges"
    if steps is not None:
        cause = f"as its steps leave {percent(steps)}. Use a shorter step"
    return f"the model did not reach an accuracy of {percent(accuracy)} {cause}"


def model_trust(model: ReducedModel, warnings: Sequence[str], measured: float = 0.0) -> Trust:
    """`measured` is the largest error that a check of its answers has found."""
    error = float(np.max([*model.error, model.record_error or 0.0, measured]))
    return Trust(error, model.training.get("accuracy"), warnings, model.record_error is None)


def model_rows(model: ReducedModel, warnings: Sequence[str]) -> Rows:
    """The summary of a model, which is also the command line's."""
    runs, (energy, l2) = model.training, map(percent, model.error)
    tests = counted(len(runs.get("tested", ())), "new value")
    sampled = f", and the source at {model.points} points" * bool(model.points)
    ranges = [f"{name} from {low:g} to {high:g}" for name, (low, high) in model.ranges.items()]
    rows = [
        ("largest error", f"energy {energy}, L2 {l2}, record {percent(model.record_error)}"),
        *listed("of that, the steps", [percent(model.step_error)] if model.step_error else []),
        ("tested at", tests),
        (TRUST, str(model_trust(model, warnings))),
        *listed("ranges", ranges),
        ("fine unknowns", f"{model.problem.dofs:,}"),
        ("model", counted(model.size, "unknown") + sampled),
    ]
    if runs:
        text = f"{runs['runs']} runs, of which {runs['fine_runs']} on the fine grid"
        rows.append(("training", f"{text}, in {runs['seconds']:.2f} seconds"))
    return rows
