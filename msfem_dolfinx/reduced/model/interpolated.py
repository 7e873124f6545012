"""A model of fields with laws: their record and their last state, as polynomials in the parameters.

A projection would need a sampling of its own for each law, side and limiter. The runs' results are
smooth in the parameters all the same, so they are interpolated on a sparse grid.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...driver.mesh_error import traced
from ...driver.reduction import Reduction
from ...driver.route import Search
from ...driver.solution import Solution
from ...driver.solve import Outputs, run
from ...driver.timing import Timing
from ...estimate.scale import Estimate, Scale
from ...estimate.swings import MINOR, Swings
from ...offline.construction import Progress
from ...support.errors import SolverError
from ...support.parallel import Array
from ...support.stopwatch import Stopwatch
from .family import NODES, Family, next_degrees, polynomials
from .reduced_model import Answer, ReducedModel, shortfall

# Training stops after this many runs, and this many more times the square of the parameters.
MOST_RUNS, RUNS_PER_PARAMETER = 30, 15
# The share of the accuracy that a run is asked for, and the least that the polynomials are left.
RUN_SHARE, LEAST_SHARE = 0.4, 0.25
# The worst value may lie beside a test, so the tests' errors count this many times.
BESIDE = 1.5
# It is tested at up to so many corners, and at as many other values for each parameter.
CORNERS, INNER = 4, 2


class InterpolatedModel(ReducedModel):
    """Its `size` is its number of polynomials. `arrays` has these, with a row for each.

    `degrees` are those in each parameter. `readings` are its rows of the record, with the fields
    side by side, above one of the final flows. `sizes` is its relative size if none succeeds it.
    """

    def __init__(
        self, family: Family, stepping: dict[str, Any], arrays: dict[str, Any], functions: Array
    ) -> None:
        self._hold(family, stepping, arrays, functions)
        self.size, self.points = len(functions), 0

    def weights(self, rows: Array) -> Array:
        return polynomials(self.arrays["degrees"], 2 * self.family.to_unit(rows) - 1)

    def _answer(self, given: Array) -> Answer:
        weights = self.weights(rows := np.atleast_2d(given))
        self._require_finite(rows, weights)
        weights, times = weights if given.ndim > 1 else weights[0], self.arrays["times"]
        columns = iter(np.moveaxis(np.tensordot(weights, self.arrays["readings"], 1), -1, 0))
        flows, final, probes, stored = {}, {}, dict[str, Array](), 0.0
        for part in self.problem.parts:
            prefix = f"{part.coupling.name}." if part.coupling else ""
            for name in (prefix + term.name for term in part.boundary.terms):
                flows[name], final[name] = (column := next(columns))[..., :-1], column[..., -1]
                if len(times) > 1:
                    lengths = np.diff(times, prepend=np.nan)
                    flows[name] = np.diff(flows[name], prepend=np.nan) / lengths
            next(columns)  # the source's
            probes |= {prefix + name: next(columns)[..., :-1] for name in part.probes}
            stored = stored + next(columns)[..., :-1]
        indicator = self.calibration[0] * abs(weights) @ self.arrays["sizes"]
        return Answer(
            given, times, probes, flows, final, np.asarray(stored), indicator, self, weights
        )


class _Run(NamedTuple):
    unit: Array
    values: Array
    readings: Array
    measures: list[tuple[Scale, Swings]]


class Interpolation:
    """Adds the successors of the polynomial that changed the most, until none changes much."""

    def __init__(
        self, family: Family, stepping: dict[str, Any], accuracy: float, progress: Progress | None
    ) -> None:
        self._family, self._stepping, self._accuracy = family, stepping, accuracy
        self._progress, self._count = progress, len(family.names)
        self._most = MOST_RUNS + RUNS_PER_PARAMETER * self._count**2
        self._degrees, self._functions, self._readings = list[tuple](), list[Array](), list[Array]()
        self._newest = dict[tuple[int, ...], float]()
        # Those of the runs themselves: in all, and of their steps.
        self._own, self._steps, self._runs, self._fine = np.zeros(3), 0.0, 0, 0
        self._doubts: list[str] = []
        self._centre = self._run(np.full(self._count, 0.5))

    def model(self) -> InterpolatedModel:
        self._add((0,) * self._count, self._centre)
        generator, accuracy = np.random.default_rng(0), self._accuracy
        corners = np.unique(generator.integers(0, 2, (8 * CORNERS, self._count)), axis=0)
        places = list(generator.permutation(corners)[:CORNERS] * 1.0) * (self._count > 1)
        tests, largest = list[_Run](), list(self._newest)
        while True:
            goal = max(accuracy - self._own.max(), LEAST_SHARE * accuracy)
            if grown := self._runs < self._most and self._grow(largest):
                largest = sorted(self._newest, key=lambda d: np.float32(self._newest[d]))[-1:]
                if sum(self._newest.values()) > goal:
                    continue
            # Each test that the training has waited for is joined by new ones.
            places += list(generator.random((INNER * self._count + 2 * (not tests), self._count)))
            tests += [self._run(unit) for unit in places]
            places, errors = [], np.array([self._errors(test) for test in tests])
            if BESIDE * errors.max() <= goal or not grown:
                return self._finished(tests, errors)
            largest = list(self._newest)  # symmetry may have hidden one

    def _grow(self, chosen: list[tuple[int, ...]]) -> bool:
        for degrees in chosen:
            del self._newest[degrees]
        settled = set(self._degrees) - set(self._newest)
        for degrees in next_degrees(settled, set(self._newest)):
            self._add(degrees, self._run((NODES[list(degrees)] + 1) / 2))
        return bool(self._newest)

    def _add(self, degrees: tuple[int, ...], found: _Run) -> None:
        self._newest[degrees] = float(self._errors(found).max())
        values, readings = self._missed(found)
        self._degrees.append(degrees)
        self._functions.append(values)
        self._readings.append(readings)

    def _missed(self, found: _Run) -> tuple[Array, Array]:
        if not self._degrees:
            return found.values, found.readings
        (weights,) = polynomials(np.array(self._degrees), 2 * found.unit[None] - 1)
        values, readings = (
            sum(map(np.multiply, weights, terms)) for terms in (self._functions, self._readings)
        )
        return found.values - values, found.readings - readings

    def _errors(self, found: _Run) -> Array:
        """In energy, in L² and in the record. A run that is all but zero has the centre's scale."""
        values, readings = self._missed(found)
        ends = np.cumsum([swings.rows.shape[1] - 1 for _, swings in found.measures])
        parts = zip(
            self._family.problem.split(values), np.hsplit(readings[:-1], ends), strict=False
        )
        errors = [
            [
                [*scale.of(u), swings.of(np.c_[swings.rows[:, 0], rows]).max()]
                for scale, swings in (found.measures[k], self._centre.measures[k])
            ]
            for k, (u, rows) in enumerate(parts)
        ]
        own, central = np.swapaxes(errors, 0, 1)
        return np.minimum(own, central / MINOR).max(axis=0)

    def _run(self, unit: Array) -> _Run:
        values, clock = self._family.from_unit(unit), Stopwatch()
        steps = Timing(**self._stepping) if self._stepping["end"] else Timing()
        with self._family.at(values) as problem:
            try:
                search = Search(problem, RUN_SHARE * self._accuracy, steps, Reduction(), clock)
                solution, setting = search.solve(partial(run, clock=clock, outputs=Outputs()))
            except SolverError as error:
                where = self._family.named(values)
                raise SolverError(f"training failed at {where}: {error}") from None
            solution.gather()
            self._doubts = self._doubts or setting.doubts() + solution.warnings
            readings, measures = [], []
            for part, start in zip(
                solution.parts, problem.split(setting.start.values), strict=True
            ):
                trace, initial = traced(part), start if setting.duration else None
                last = np.pad(trace.flows, (0, trace.rows.shape[1] - 1 - len(trace.flows)))
                readings.append(np.vstack([trace.rows[:, 1:], last]))
                swings = Swings(part.problem, setting.events, trace.rows, part.values, initial)
                measures.append((Scale(part.problem, part.values, initial), swings))
        self._count_in(solution)
        return _Run(unit, solution.values, np.hstack(readings), measures)

    def _count_in(self, solution: Solution) -> None:
        estimates = solution.estimates
        assert estimates is not None
        recorded = max(estimates.record or 0.0, estimates.flows or 0.0)
        self._own = np.maximum(self._own, [*estimates.total, recorded])
        self._steps = max(self._steps, *(steps for _, steps in estimates.parts.values()))
        self._runs, self._fine = self._runs + 1, self._fine + (solution.estimate is None)
        if self._progress:
            self._progress("training", self._runs, self._runs + len(self._newest) + CORNERS)

    def _finished(self, tests: list[_Run], errors: Array) -> InterpolatedModel:
        arrays = {
            "degrees": np.array(self._degrees),
            "readings": np.array(self._readings),
            "sizes": np.array([self._newest.get(degrees, 0.0) for degrees in self._degrees]),
            "times": self._centre.measures[0][1].rows[:, 0],
        }
        model = InterpolatedModel(self._family, self._stepping, arrays, np.array(self._functions))
        tested = self._family.from_unit(np.array([test.unit for test in tests]))
        indicators = abs(model.weights(tested)) @ arrays["sizes"]
        model.calibration = np.full(2, errors.max() / (indicators.max() + 1e-300))
        energy, l2, model.record_error = whole = (BESIDE * errors.max(axis=0) + self._own).tolist()
        model.error, model.step_error = Estimate(energy, l2), self._steps
        model.warnings = list(dict.fromkeys(self._doubts))
        if not max(whole) <= self._accuracy:
            blamed = self._steps if self._steps > max(whole) / 2 else None
            model.warnings.append(shortfall(self._accuracy, max(whole), self._runs, blamed))
        model.training = {
            "accuracy": self._accuracy,
            "trained": len(self._degrees),
            "runs": self._runs,
            "fine_runs": self._fine,
            "tested": tested.tolist(),
        }
        return model
