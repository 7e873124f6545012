"""`reduce`: trains a model where its residual is largest, until it passes its tests there."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
from dolfinx import fem

from ...driver.bounds import Overshoot
from ...driver.solve import lumped_note
from ...estimate.equilibrium import instability_warning
from ...estimate.scale import Estimate
from ...offline.construction import Progress
from ...problem.problem import Problem
from ...stepping.schemes import Scheme
from ...stepping.setting import Setting
from ...support.arguments import fraction
from ...support.errors import (
    InputError,
    SolverError,
    warn_once,
)
from ...support.parallel import Array, one_thread
from .family import Family
from .greedy import Candidates, calibrated
from .interpolated import Interpolation
from .projection import RESERVE, Projection
from .reduced_model import ReducedModel, shortfall
from .runs import Runs
from .snapshots import Snapshots, SnapshotSource
from .trial import Test, Trial

# POD's first tolerance as a share of the accuracy. It is a mean over the snapshots, where the
# accuracy is the worst case, and the dynamics magnify what it leaves.
POD_SHARE = 0.04
# Other values will fare worse than those of the training, which must be within the first share of
# the goal. A test must be within the second, as the worst value may lie beside it.
TRAINED_SHARE, TESTED_SHARE = 0.5, 0.8
# Training stops after this many runs, and this many more times the square of the parameters.
MOST_RUNS, RUNS_PER_PARAMETER = 20, 10
# A model must pass this many tests in a row for each parameter, up to that many.
PASSES, MOST_PASSES = 3, 24
# The error of the steps is sought at up to this many corners, and at as many other values.
STEP_SAMPLES = 64


class Source(Protocol):
    """Where the runs come from that a model learns from, as in a `SnapshotSource`."""

    fine_runs: int

    def step_error(self) -> Array:
        """That of the last run's steps, in energy, in L² and in the record."""

    def run[T](
        self, setting: Setting, judge: Callable[[Snapshots], T | None]
    ) -> tuple[Snapshots, T | None]: ...


@one_thread()
def reduce(
    problem: Problem,
    parameters: Mapping[fem.Constant, tuple[float, float]],
    accuracy: float = 0.01,
    *,
    step: float | None = None,
    end: float | None = None,
    scheme: str | Scheme = "implicit-euler",
    names: Sequence[str] | None = None,
    progress: Progress | None = None,
) -> ReducedModel:
    """Make a small model that answers for any values of some Constants. All ranks must call it.

    Args:
        problem: Its source, initial state, boundary data, wells, κ and capacity may hold the
            Constants, and so may its laws. They get their values back.
        parameters: The lowest and the highest value of each Constant.
        accuracy: The relative error to stay under, that of the steps included: at the end in
            energy and in L², and throughout in the record.
        step: The time step. Without it and `end`, the problem is steady.
        end: The final time.
        scheme: As for `solve`.
        names: One for each parameter, for queries, messages and the stored file.
        progress: Called with the name of a stage, the work done and the work in all.

    Raises:
        InputError: If the options do not fit the problem.
        SolverError: If the problem cannot be solved somewhere in the ranges.
    """
    began, accuracy = time.perf_counter(), fraction("accuracy", accuracy)

    def trained(problem: Problem) -> ReducedModel:
        stepping = {"step": step, "end": end, "scheme": scheme}
        family = Family(problem, parameters, names)
        if end is not None and step is None:
            raise InputError("a reduced model takes equal steps: give a step")
        if problem.laws:
            return Interpolation(family, stepping, accuracy, progress).model()
        runs = Runs(family, stepping)
        return Training(runs, accuracy, SnapshotSource(runs.central, accuracy), progress).model()

    try:
        model = trained(problem)
    except Overshoot as overshoot:
        model = trained(problem.renewed(mass="lumped"))
        model.warnings.insert(0, lumped_note(overshoot))
    model.training["seconds"] = time.perf_counter() - began
    warn_once(problem.comm, model.warnings)
    return model


class Training:
    """A greedy search. Each run first tests the model, and teaches it if that test fails.

    Args:
        runs: What the model is of.
        accuracy: For the model's error and that of its steps together.
        source: Where the runs come from.
        progress: As for `reduce`.
        counts_steps: Whether the error of the steps counts.
    """

    def __init__(
        self,
        runs: Runs,
        accuracy: float,
        source: Source,
        progress: Progress | None,
        counts_steps: bool = True,
    ) -> None:
        self._runs, self._family, self._source, self._progress = runs, runs.family, source, progress
        self._accuracy, self._tolerance = accuracy, POD_SHARE * accuracy
        self._halved = runs.halved() if counts_steps and runs.central.duration else None
        self._projection = Projection(runs, self._tolerance, self._halved)
        self._candidates, count = Candidates(runs.family), len(runs.family.names)
        self._passes = min(PASSES * count, MOST_PASSES)
        self._most, self._made, self._trained = MOST_RUNS + RUNS_PER_PARAMETER * count**2, 0, 0
        self._doubts: dict[str, str] = {}
        self._model: ReducedModel | None = None
        self._failed: tuple[Test, Setting, Snapshots] | None = None  # the worst of this round

    @property
    def is_smooth(self) -> bool:
        """Whether polynomials in the parameters hold all the data."""
        return self._projection.is_smooth

    def model(self) -> ReducedModel:
        accuracy, steps = self._accuracy, np.zeros(3)
        model, errors, tests = self._within(accuracy)
        if self._halved:
            steps = self._step_error(model)
            if (errors + steps).max() > accuracy > steps.max() / TESTED_SHARE:
                model, errors, tests = self._within(accuracy - steps.max())
        energy, l2, model.record_error = whole = (errors + steps).tolist()
        model.error, model.step_error = Estimate(energy, l2), float(steps.max())
        model.calibration = calibrated(tests)
        doubts = [*self._runs.central.notes, *self._doubts.values(), *self._projection.doubts]
        doubts += self._family.doubts
        model.warnings = list(dict.fromkeys(doubts))
        if not max(whole) <= accuracy:
            blamed = steps.max() if steps.max() > errors.max() else None
            model.warnings.append(shortfall(accuracy, max(whole), self._made, blamed))
        model.training = {
            "accuracy": accuracy,
            "trained": self._trained,
            "runs": self._made,
            "fine_runs": self._source.fine_runs,
            "tested": [test.values.tolist() for test in tests],
        }
        return model

    def _within(self, goal: float) -> tuple[ReducedModel, Array, list[Test]]:
        """A model, its largest errors as a `Test` lists them, and the tests that it has passed."""
        candidates, calibration, aim = self._candidates, np.ones(2), goal
        if self._model is None:
            self._run(self._family.centre, 0.0)
        while True:
            if self._failed:
                self._model, self._failed = self._sized(*self._failed, aim), None
            assert self._model
            # The last runs that are allowed only test, so that the error that is reported is real.
            allowed = TESTED_SHARE * aim if self._made + self._passes < self._most else np.inf
            candidates.ask(self._model, calibration, whole=False)
            first = candidates.next(calibration, 1 + self._trained // 4, 0)
            tests = [self._run(values, allowed) for values in first]
            if not self._failed:
                if not candidates.whole:
                    candidates.ask(self._model, calibration, whole=True)
                count = max(self._passes - len(tests), self._passes // 2)
                for values in candidates.next(calibration, count // 2, count - count // 2):
                    tests += [] if self._failed else [self._run(values, allowed)]
            calibration = calibrated(tests)
            if not self._failed:
                ratios = [t.errors / (t.residuals[[0, 1, 0]] + 1e-9) for t in tests]
                expected = np.nan_to_num(ratios).max(axis=0) * candidates.largest()[[0, 1, 0]]
                errors = np.max([expected, *(test.errors for test in tests)], axis=0)
                if errors.max() <= goal or allowed == np.inf:
                    return self._model, errors, tests
                aim *= goal / errors.max() / 2

    def _run(self, values: Array, allowed: float) -> Test:
        with self._family.at(values) as problem:
            setting, test = self._runs.setting(problem), Test(values, np.ones(3), np.ones(2))
            trial = self._model and Trial(self._model, values, setting)

            def passes(run: Snapshots) -> bool:
                nonlocal test
                test = trial(run) if trial else test
                return bool(trial and test.errors.max() <= allowed)

            where = self._family.named(values)
            try:
                snapshots, passed = self._source.run(setting, passes)
            except SolverError as error:
                raise SolverError(f"training failed at {where}: {error}") from None
            if "source" not in self._doubts and (doubts := setting.doubts()):
                self._doubts["source"] = doubts[0]
            if not (setting.duration or "stability" in self._doubts) and (
                warning := instability_warning(setting, snapshots.values(1))
            ):
                self._doubts["stability"] = f"at {where}, {warning}"
            if not passed:
                self._projection.add(values, setting, snapshots.with_stages())
                self._trained += 1
                if not self._failed or test.errors.max() > self._failed[0].errors.max():
                    self._failed = test, setting, snapshots
        self._made += 1
        if self._progress:
            self._progress("training", self._made, self._made + self._passes)
        return test

    def _sized(self, test: Test, setting: Setting, run: Snapshots, aim: float) -> ReducedModel:
        """A model that holds this run, which it has learned.

        One that misses it is too small, and more runs would not help. But where no size helps much
        either, the run itself is off, as near a tipping point, and the model stays small.
        """
        tolerance, tried = self._tolerance, []
        while True:
            model = ReducedModel(self._runs, *self._projection.projected(tolerance))
            missed = Trial(model, test.values, setting)(run).errors.max() / aim
            tried.append((missed, tolerance, model))
            if missed <= TRAINED_SHARE or tolerance <= RESERVE * POD_SHARE * self._accuracy:
                break
            tolerance /= 3
        enough = max(1.5 * min(each[0] for each in tried), TRAINED_SHARE)
        missed, self._tolerance, model = next(each for each in tried if not each[0] > enough)
        if missed > 1:  # it cannot grow, so half of the runs that are left are given up
            self._most = (self._most + self._made + self._passes) // 2
        return model

    def _step_error(self, model: ReducedModel) -> Array:
        """A real run's, where the model differs most from itself with half the step."""
        assert self._halved
        values = self._candidates.sample(STEP_SAMPLES if len(self._family.names) > 2 else 8)
        arrays = model.arrays | {"data": self._projection.halved_data}
        ours = model.shared_out(values)
        finer = ReducedModel(self._halved, arrays, model.functions).shared_out(values)
        changes = abs(finer.readings[:, ::2] - ours.readings).max(axis=1)
        swings = np.ptp(ours.readings, axis=1) + 1e-6 * abs(ours.readings).max(axis=1)
        recorded = np.nan_to_num(changes / (swings + 1e-3 * np.median(swings, axis=0) + 1e-300))
        final = np.nan_to_num(model.relative_energies(values, finer.ends - ours.ends, ours.ends))
        errors, worst = [], recorded.T[recorded.max(axis=0).argsort()[-2:]]
        for k in sorted({int(shares.astype(np.float32).argmax()) for shares in (final, *worst)}):
            with self._family.at(values[k]) as problem:
                self._source.run(self._runs.setting(problem), lambda _: False)
                errors.append(self._source.step_error())
            self._made += 1
        return np.max(errors, axis=0)
