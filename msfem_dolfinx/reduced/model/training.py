"""`reduce`: trains a model at values of its own choice, until it passes tests at new ones."""

import time
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem

from ...deim.options import Deim
from ...driver.build import build_basis
from ...driver.improve import improve_basis
from ...driver.observers import Observer, observed_run
from ...driver.reduction import Reduction
from ...driver.solution import State
from ...driver.solve import LIBRARY
from ...estimate.propagation import PropagatedError
from ...estimate.scale import Estimate, Scale
from ...offline.basis import Basis
from ...offline.construction import Progress
from ...problem.problem import Problem
from ...stepping.fine_space import FineSpace
from ...stepping.schemes import Scheme, Stage
from ...stepping.setting import Setting
from ...stepping.space import Space, Stored
from ...support.arguments import fraction
from ...support.errors import AccuracyWarning, SolverError
from ...support.parallel import Array, one_thread
from .family import Family
from .members import Members
from .projection import RESERVE, Projection
from .reduced_model import ReducedModel

# POD's first tolerance as a share of the accuracy. It is a mean over the snapshots, where the
# accuracy is the worst case, and the dynamics magnify what it leaves.
POD_SHARE = 0.04
# A multiscale run pays from about this many steps and unknowns: its basis costs 100 fine steps,
# and DEIM's training and the corrections about as many.
MULTISCALE_STEPS, MULTISCALE_DOFS = 250, 10_000
# Training stops after this many runs, and this many more for each parameter.
MOST_RUNS, RUNS_PER_PARAMETER = 15, 15
# Each round asks the model about this many candidates: those furthest from the values so far.
SHORTLIST = 12


class Snapshots(Observer):
    """Keeps fine states: densely after the start and after each jump, where most changes."""

    def __init__(self, space: Space, corrected: bool) -> None:
        setting, problem = space.setting, space.problem
        times, timed = setting.steps.times, problem.boundary.timed or problem.source.depends_on_time
        last, jumps = len(times) - 1, problem.jumps(setting.duration) if timed else np.zeros(0)
        after = np.searchsorted(times, jumps[:: len(jumps) // 16 + 1])[:, None] + [0, 1, 3, 9, 27]
        spread = np.arange(100 if timed else 16) * (5**0.5 - 1) / 2 % 1 * last  # it meets no period
        self._kept = {
            *np.geomspace(1, last, 22).astype(int),
            *after.ravel(),
            *spread.astype(int),
            last,
        }
        self.steps: list[int] = []
        self.states: list[tuple[Array, Stage]] = []
        self.propagated = PropagatedError(space) if corrected else None
        self._setting = setting

    def start(self, state: State, stored: Stored | None) -> None:
        if self.propagated:
            self.propagated.start(state.values)
        if self._setting.duration:
            self.steps, self.states = [0], [(self._setting.start.values, Stage(1.0, 0.0, None))]

    def observe(self, state: State) -> None:
        if self.propagated:
            self.propagated.observe(state.taken, state.last)
        if state.step in self._kept and state.taken.solved:
            self.steps.append(state.step)
            self.states.append((state.values, state.taken.solved[0]._replace(start=None, at=None)))


class Teacher:
    """Runs a problem by the cheapest route that is well within the accuracy."""

    def __init__(self, members: Members, accuracy: float) -> None:
        setting, stepping = members.central, members.stepping
        large = setting.problem.dofs >= MULTISCALE_DOFS
        self.multiscale = large and len(setting.steps.times) > MULTISCALE_STEPS
        self._stepping, self._accuracy, self.fine_runs = stepping, accuracy, 0
        self._basis: Basis | None = None
        self._deim = Deim(min(accuracy / 50, 1e-3))

    def run(self, setting: Setting) -> Snapshots:
        """The states of a run. The last is the fine solution's, or is corrected to it."""
        for improved in (False, True) if self.multiscale else ():
            try:
                if snapshots := self._multiscale(setting, improved):
                    return snapshots
            except SolverError:
                break  # the fine run will tell whether the fault was the space's
        self.multiscale, self._basis, self.fine_runs = False, None, self.fine_runs + 1
        space = FineSpace(setting)
        observed_run(space, [snapshots := Snapshots(space, corrected=False)], None)
        return snapshots

    def _multiscale(self, setting: Setting, improved: bool) -> Snapshots | None:
        problem, basis = setting.problem, self._basis
        if basis is None or basis.problem is not problem:
            modes = 8 if problem.mesh.geometry.dim < 3 else 12
            basis = build_basis(problem, None, modes, snapshots="global", end=setting.duration)
        if improved:
            basis = improve_basis(basis, **self._stepping, deim=self._deim)
        self._basis, space = basis, Reduction(basis, self._deim).space(setting)
        observed_run(space, [snapshots := Snapshots(space, corrected=True)], None)
        propagated, (u, stage) = snapshots.propagated, snapshots.states[-1]
        assert propagated is not None
        error = Scale(problem, u, setting.start.values).of(propagated.error)
        if propagated.lost or not max(error) <= 0.6 * self._accuracy:
            return None
        snapshots.states[-1] = u + propagated.error, stage
        return snapshots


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
    from scipy.stats import qmc  # it takes a quarter of the package's time to import

    began, accuracy = time.perf_counter(), fraction("accuracy", accuracy)
    family = Family(problem, parameters, names)
    members = Members(family, {"step": step, "end": end, "scheme": scheme})
    tolerance, count = POD_SHARE * accuracy, len(family.names)
    projection, teacher = Projection(members, tolerance), Teacher(members, accuracy)
    doubts = members.central.notes + projection.doubts

    # The corners are the hardest, and so are the first to be tested.
    corners = np.random.default_rng(0).integers(0, 2, (8 * 2 ** min(count, 5), count))
    candidates = np.vstack([np.unique(corners, axis=0), qmc.Sobol(count, rng=0).random(256)])
    visited, tests, model = [np.full(count, 0.5)], list[tuple[Estimate, float]](), None
    passes, trained, most = min(count + 1, 5), 0, MOST_RUNS + RUNS_PER_PARAMETER * count
    while True:
        values = family.from_unit(visited[-1])
        with family.at(values) as member:
            run = members.setting(member)
            snapshots = _taught(teacher, run, family, values)
            test = model and _tested(model, values, run, snapshots)
            # The last runs that are allowed only test, so that the error that is reported is real.
            if test and (max(test[0]) <= accuracy or len(visited) > most - passes):
                tests.append(test)
            else:
                projection.add(values, run, snapshots.states)
                tests, trained, model = [], trained + 1, None
            while model is None:
                model = ReducedModel(members, *projection.projected(tolerance))
                # A model that misses its own training is too small, and more runs would not help.
                missed = max(_tested(model, values, run, snapshots)[0]) > 0.7 * accuracy
                if missed and tolerance > RESERVE * POD_SHARE * accuracy:
                    tolerance, model = tolerance / 3, None
        if progress:
            progress("training", len(visited), len(visited) + passes - len(tests))
        if len(tests) == passes:
            break
        visited.append(_most_doubtful(model, candidates, np.array(visited)))

    errors, tails = zip(*tests, strict=True)
    model.error, model.tested_tail = Estimate(*np.max(errors, axis=0).tolist()), max(tails) or 1.0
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
        "fine_runs": teacher.fine_runs,
        "tested": family.from_unit(np.array(visited[-passes:])).tolist(),
        "seconds": time.perf_counter() - began,
    }
    if problem.comm.rank == 0:
        for text in doubts:
            warnings.warn(text, AccuracyWarning, skip_file_prefixes=LIBRARY)
    return model


def _taught(teacher: Teacher, setting: Setting, family: Family, values: Array) -> Snapshots:
    try:
        return teacher.run(setting)
    except SolverError as error:
        at = ", ".join(f"{name} = {v:g}" for name, v in zip(family.names, values, strict=True))
        raise SolverError(f"training failed at {at}: {error}") from None


def _tested(
    model: ReducedModel, values: Array, setting: Setting, snapshots: Snapshots
) -> tuple[Estimate, float]:
    """The model's worst error against a run, at its end and at some times before; and its tail."""
    problem, initial = setting.problem, setting.start.values if setting.duration else None
    ends, (states,) = model.integrate(values[None], states=True)
    chosen = list(zip(snapshots.steps, snapshots.states, strict=True))[::-4]
    # The first steps smooth away a rough initial state, and a state may pass through nothing.
    late = [(step, u) for step, (u, _) in chosen if step >= 0.05 * snapshots.steps[-1]]
    scales = [Scale(problem, u, initial) for _, u in late]
    for scale in scales[1:]:
        scale.energy, scale.l2 = max(scale.energy, scales[0].energy), max(scale.l2, scales[0].l2)
    errors = [s.of(u - states[k] @ model.functions) for s, (k, u) in zip(scales, late, strict=True)]
    worst = np.nan_to_num(np.max(errors, axis=0), nan=np.inf)
    return Estimate(*worst.tolist()), problem.comm.bcast(float(model.tail(ends)[0]))


def _most_doubtful(model: ReducedModel, candidates: Array, visited: Array) -> Array:
    """The candidate with the largest product of its indicator and its distance from the others."""
    distances = np.linalg.norm(candidates[:, None] - visited, axis=2).min(axis=1)
    shortlist = np.argsort(-distances, kind="stable")[:SHORTLIST]
    tails = model.tail(model.integrate(model.family.from_unit(candidates[shortlist]))[0])
    scores = distances[shortlist] * (np.nan_to_num(tails, nan=1.0) + 1e-6)
    best = shortlist[(scores >= scores.max() * (1 - 1e-4)).argmax()]
    return candidates[model.problem.comm.bcast(best)]
