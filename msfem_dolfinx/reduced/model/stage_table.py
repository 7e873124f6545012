"""What the stages of a run take from the problem's data, found without solving any."""

from collections.abc import Iterator, Sequence

import numpy as np
from ufl.algorithms.analysis import extract_constants

from ...mesh.numbering import owned_ids
from ...problem.boundary import Sum
from ...problem.problem import Problem
from ...problem.schedule import Integrals
from ...stepping.fine import FineSystem
from ...stepping.functionals import Functionals
from ...stepping.integrator import Step
from ...stepping.newton import Goal
from ...stepping.schemes import Stage
from ...stepping.setting import Setting
from ...stepping.system import Solved
from ...support.parallel import Array, scrambled, total

# Boundary data is told apart by this many random sums. It may then vary in as many ways.
SKETCH = 48


class _Unsolved(FineSystem):
    """Goes through the stages of a run, and leaves each state as it is."""

    def solve(self, stage: Stage, past: Sequence[Array], goal: Goal | None = None) -> Solved:
        return Solved(stage._replace(start=None, at=None), past[0])

    def mended(self, u: Array, time: float, before: Array) -> Array:
        return u


def stages_of(setting: Setting) -> list[Stage]:
    """The stages of a run in order, or only the first where the data never changes.

    The boundary values that end a step are listed as a stage of weight 0.
    """
    problem, stages = setting.problem, list[Stage]()
    for step in _Unsolved(setting).run(Step(0, (0.0,), (np.zeros(1),))):
        stages += [*(solved.stage for solved in step.stages), Stage(0.0, step.time, None)]
        if not (problem.boundary.timed or problem.source.depends_on_time):
            return stages[:1]
    return stages


def boundary_data(
    problem: Problem, stages: Sequence[Stage], functionals: Functionals | None = None
) -> Iterator[tuple[Array, Array, Array]]:
    """For each stage: the Dirichlet values, the load, and what the load adds to the flows."""
    boundary, end = problem.boundary, stages[-1].time
    values = Sum(boundary.valued, boundary.fixed, end)
    load = Sum(boundary.loading, boundary.loaded, end)
    loads = np.zeros(0), np.zeros(0)
    for stage in _afresh(stages):
        if stage.weight:
            flows = functionals.loads(stage.time, stage.window) if functionals else np.zeros(0)
            loads = load(stage.time, stage.window), flows
        yield values(stage.time), *loads


def boundary_sketch(problem: Problem, stages: Sequence[Stage]) -> list[Array]:
    """Two short tables that are linear in `boundary_data`, and differ where it does."""
    mixers = [mixer(problem, nodes) for nodes in (problem.boundary.fixed, problem.boundary.loaded)]
    rows = [
        (mixers[0] @ given, mixers[1] @ load) for given, load, _ in boundary_data(problem, stages)
    ]
    return [total(problem.comm, np.array(table)) for table in zip(*rows, strict=True)]


def source_constants(setting: Setting, stages: Sequence[Stage]) -> Array:
    """For each stage, the Constants of the scheme's integrand."""
    source, rows = setting.problem.source, list[Array]()
    _ = setting.start  # it chooses ETD's rate
    source.set_step(float(setting.steps.times[1]))
    held = extract_constants(setting.reaction.integrand)
    for stage in _afresh(stages):
        if stage.weight:
            with source.averaged(stage.window):
                source.set_time(stage.when)
        rows.append(np.concatenate([[], *(np.ravel(constant.value) for constant in held)]))
    return np.array(rows)


def _afresh(stages: Sequence[Stage]) -> Iterator[Stage]:
    """Without the integrals that their windows remember, which were for other parameters."""
    integrals = None
    for stage in stages:
        if window := stage.window:
            integrals = integrals or Integrals(window.integrals.end)
            stage = stage._replace(window=window._replace(integrals=integrals))
        yield stage


def mixer(problem: Problem, nodes: np.ndarray, sums: int = SKETCH) -> Array:
    """Random weights for these owned nodes, which are the same on any number of ranks."""
    ids = owned_ids(problem.V)[nodes]
    return scrambled(ids * sums + np.arange(sums)[:, None]) / 2.0**63 - 1
