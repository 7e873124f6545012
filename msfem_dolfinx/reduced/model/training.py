"""`reduce`: trains a model at values of its own choice, until it passes tests at new ones."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from ...driver.solve import LIBRARY
from ...estimate.equilibrium import instability_warning
from ...estimate.scale import Estimate, Scale
from ...offline.construction import Progress
from ...problem.norms import ratio
from ...problem.problem import Problem
from ...stepping.schemes import Scheme
from ...stepping.setting import Setting
from ...support.arguments import fraction
from ...support.errors import AccuracyWarning, SolverError
from ...support.parallel import Array, one_thread
from .family import Family
from .projection import RESERVE, Projection
from .reduced_model import ReducedModel
from .runs import Runs
from .snapshots import Snapshots, SnapshotSource

# POD's first tolerance as a share of the accuracy. It is a mean over the snapshots, where the
# accuracy is the worst case, and the dynamics magnify what it leaves.
POD_SHARE = 0.04
# Other values will fare worse than those of the training, which must be within this share.
TRAINED_SHARE = 0.7
# Training stops after this many runs, and this many more for each parameter.
MOST_RUNS, RUNS_PER_PARAMETER = 15, 15
# The most tests that a model must pass in a row.
MOST_PASSES = 5
# Each round asks the model about this many candidates, from all the gaps between the values so far.
SHORTLIST = 12

Test = tuple[Estimate, float]


class Source(Protocol):
    """Where the runs come from that a model learns from, as in a `SnapshotSource`."""

    fine_runs: int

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
            Constants. They get their values back.
        parameters: The lowest and the highest value of each Constant.
        accuracy: The relative error to stay under, in energy and in L², against the fine solution
            with the same steps.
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
    runs = Runs(Family(problem, parameters, names), {"step": step, "end": end, "scheme": scheme})
    model = trained_model(runs, accuracy, SnapshotSource(runs.central, accuracy), progress)
    model.training["seconds"] = time.perf_counter() - began
    if problem.comm.rank == 0:
        for text in model.warnings:
            warnings.warn(text, AccuracyWarning, skip_file_prefixes=LIBRARY)
    return model


def trained_model(
    runs: Runs, accuracy: float, source: Source, progress: Progress | None
) -> ReducedModel:
    from scipy.stats import qmc  # it takes a quarter of the package's time to import

    family, tolerance, count = runs.family, POD_SHARE * accuracy, len(runs.family.names)
    least, projection = RESERVE * tolerance, Projection(runs, tolerance)
    unresolved, unstable = list[str](), list[str]()

    # The corners are the hardest, and so are the first to be tested.
    corners = np.random.default_rng(0).integers(0, 2, (8 * 2 ** min(count, 5), count))
    candidates = np.vstack([np.unique(corners, axis=0), qmc.Sobol(count, rng=0).random(256)])
    visited, tests, model = [np.full(count, 0.5)], list[Test](), None
    passes, trained, most = min(count + 1, MOST_PASSES), 0, MOST_RUNS + RUNS_PER_PARAMETER * count
    while True:
        values = family.from_unit(visited[-1])
        with family.at(values) as varied:
            run = runs.setting(varied)
            unresolved = unresolved or run.doubts()
            # The last runs that are allowed only test, so that the error that is reported is real.
            allowed = np.inf if len(visited) > most - passes else accuracy
            judge = partial(_passed, Trial(model, values, run) if model else None, allowed)
            snapshots, test = _run(source, run, judge, family, values)
            if not (run.duration or unstable) and (
                warning := instability_warning(run, snapshots.values(1))
            ):
                unstable = [f"at {_named(family, values)}, {warning}"]
            if test:
                tests.append(test)
            else:
                projection.add(values, run, snapshots.with_stages())
                tests, trained, model = [], trained + 1, None
                # A family that needs many runs changes quickly, and may do so in any gap.
                passes = min(max(passes, trained - 1), MOST_PASSES)
            if model is None:
                fits = partial(_missed, values, run, snapshots, accuracy)
                model, tolerance, missed = _sized(runs, projection, tolerance, least, fits)
                if missed > 1:  # it cannot grow, so half of the runs that are left are given up
                    most = (most + len(visited) + passes) // 2
        if progress:
            progress("training", len(visited), len(visited) + passes - len(tests))
        if len(tests) == passes:
            break
        visited.append(_most_doubtful(model, candidates, np.array(visited)))

    errors, tails = zip(*tests, strict=True)
    model.error, model.tested_tail = Estimate(*np.max(errors, axis=0).tolist()), max(tails) or 1.0
    doubts = runs.central.notes + unresolved + unstable + projection.doubts
    if not max(model.error) <= accuracy:
        doubts.append(
            f"the model did not reach an accuracy of {100 * accuracy:.3g} % in {len(visited)} "
            f"runs: its tests found up to {100 * max(model.error):.3g} %. Narrow the ranges, or "
            "use `sweep`"
        )
    model.warnings = doubts
    model.training = {
        "accuracy": accuracy,
        "trained": trained,
        "runs": len(visited),
        "fine_runs": source.fine_runs,
        "tested": family.from_unit(np.array(visited[-passes:])).tolist(),
    }
    return model


def _sized(
    runs: Runs,
    projection: Projection,
    tolerance: float,
    least: float,
    missed: Callable[[ReducedModel], float],
) -> tuple[ReducedModel, float, float]:
    """A model that holds its own training, with its tolerance, and by how much it has `missed`.

    One that misses is too small, and more runs would not help. But where no size helps much either,
    the run itself is off, as near a tipping point, and the model stays small.
    """
    tried = []
    while True:
        model = ReducedModel(runs, *projection.projected(tolerance))
        tried.append((tolerance, miss := missed(model)))
        if miss <= TRAINED_SHARE:
            return model, tolerance, miss
        if tolerance <= least:
            break
        tolerance /= 3
    tolerance, miss = next(pair for pair in tried if not pair[1] > 1.5 * min(m for _, m in tried))
    return ReducedModel(runs, *projection.projected(tolerance)), tolerance, miss


def _missed(
    values: Array, setting: Setting, run: Snapshots, accuracy: float, model: ReducedModel
) -> float:
    return max(Trial(model, values, setting)(run)[0]) / accuracy


def _run(
    source: Source,
    setting: Setting,
    judge: Callable[[Snapshots], Test | None],
    family: Family,
    values: Array,
) -> tuple[Snapshots, Test | None]:
    try:
        return source.run(setting, judge)
    except SolverError as error:
        raise SolverError(f"training failed at {_named(family, values)}: {error}") from None


def _named(family: Family, values: Array) -> str:
    return ", ".join(f"{name} = {v:g}" for name, v in zip(family.names, values, strict=True))


def _passed(trial: "Trial | None", allowed: float, run: Snapshots) -> Test | None:
    test = trial and trial(run)
    return test if test and max(test[0]) <= allowed else None


class Trial:
    """A model's run at some values, to be held against a real one as that is corrected."""

    def __init__(self, model: ReducedModel, values: Array, setting: Setting) -> None:
        self._model, self._problem = model, setting.problem
        self._initial = setting.start.values if setting.duration else None
        ends, (self._states,) = model.integrate(values[None], states=True)
        self._tail = setting.problem.comm.bcast(float(model.tail(ends)[0]))
        self._earlier = WeakKeyDictionary[Snapshots, list[Array]]()

    def __call__(self, run: Snapshots) -> Test:
        """The worst error, at the end and at some times before; and the model's tail."""
        # The first steps smooth away a rough initial state, and a state may pass through nothing.
        last, *earlier = [step for step in run.steps[::-4] if step >= 0.05 * run.steps[-1]]
        if run not in self._earlier:
            self._earlier[run] = [self._norms(run, step) for step in earlier]
        errors, sizes = np.stack([self._norms(run, last), *self._earlier[run]], axis=1)
        worst = np.vectorize(ratio, [float])(errors, np.maximum(sizes, sizes[0])).max(axis=0)
        return Estimate(*np.nan_to_num(worst, nan=np.inf).tolist()), self._tail

    def _norms(self, run: Snapshots, step: int) -> Array:
        """Those of the error, above those of the state."""
        scale = Scale(self._problem, u := run.values(step), self._initial)
        error = scale.norms(u - self._states[step] @ self._model.functions)
        return np.array([error, (scale.energy, scale.l2)])


def _most_doubtful(model: ReducedModel, candidates: Array, visited: Array) -> Array:
    """The candidate with the largest product of its indicator and its distance from the others."""
    distances = np.linalg.norm(candidates[:, None] - visited, axis=2).min(axis=1)
    gaps, shortlist = distances, np.empty(SHORTLIST, dtype=int)
    for k in range(SHORTLIST):
        shortlist[k] = gaps.argmax()
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[shortlist[k]], axis=1))
    tails = model.tail(model.integrate(model.family.from_unit(candidates[shortlist]))[0])
    scores = distances[shortlist] * (np.nan_to_num(tails, nan=1.0) + 1e-6)
    best = shortlist[(scores >= scores.max() * (1 - 1e-4)).argmax()]
    return candidates[model.problem.comm.bcast(best)]
