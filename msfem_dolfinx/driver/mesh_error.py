"""The mesh's own error, from a run of the problem's twin with the same steps as ours."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..estimate.scale import FLOW, MeshError, Scale
from ..estimate.swings import Swings
from ..offline.responses import MANY_STEPS
from ..problem.offset import diffused, offset_of
from ..problem.problem import Problem
from ..stepping.control import ControlledSteps
from ..stepping.equal import EqualSteps
from ..stepping.fine import FineSystem
from ..stepping.integrator import Step, Steps
from ..stepping.record import RunningRecord, at_times
from ..stepping.schemes import CONTROLLED, SCHEMES
from ..stepping.setting import Setting, checked_setting
from ..stepping.stability import step_warning
from ..support.errors import AccuracyWarning, InputError, SolverError
from ..support.parallel import Array
from ..support.stopwatch import Stopwatch
from .solution import Ranges, Solution
from .twin import twin_of

UNCHECKED_MESH = "the mesh's own error"
# Longer steps stand for the run if they end this near to it.
ALIKE = 0.3
# That of iterative solves in those steps, and that of a twin which needs steps of its own.
SOLVES, OWN_STEPS = 3e-4, 0.01


class Trace(NamedTuple):
    """A run's rows, as in a `RunningRecord`, and its state and its flows after the last."""

    problem: Problem
    rows: Array
    u: Array
    flows: Array


Pair = tuple[Trace, Trace]


def check_mesh(solution: Solution, setting: Setting, wanted: bool) -> None:
    """Give a solution its `ranges` and `estimates.mesh`, or say that it has none."""
    clock = Stopwatch()
    # A well may be too wide for the other kind, or a part may hang on by a corner alone.
    with suppress(InputError, SolverError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        if wanted:
            with clock("mesh"):
                _judge(solution, setting, _pairs(solution, setting))
    for name, seconds in clock.seconds.items():
        solution.seconds[name] = solution.seconds.get(name, 0.0) + seconds
    if solution.ranges is None:
        solution.unchecked.append(UNCHECKED_MESH)


def _pairs(solution: Solution, setting: Setting) -> list[Pair]:
    """Ours and the twin's, over some stretches of the run. The last one reaches its end."""
    ours, (problem, freed) = _traced(solution), twin_of(setting, solution.values)
    if not setting.duration:
        twin = FineSystem(checked_setting(problem))
        return [(ours, _run(twin, twin.first_step())[0])]
    theirs, steps, whole = _like(setting, problem=problem), setting.steps, not ours.rows[0, 0]
    # Error-controlled steps on the fine grid are cheap to repeat, and reach every time scale.
    count = solution.steps if steps.adaptive and solution.estimate is None else MANY_STEPS
    while 2 * count < solution.steps and not freed:
        with suppress(SolverError):
            return _with_long_steps(ours, setting, theirs, count)
        count *= 2
    known = isinstance(steps, EqualSteps) or len(steps.taken) == solution.steps
    if whole and known and not freed:
        with suppress(SolverError):
            twin = FineSystem(theirs)
            return [(ours, _run(twin, twin.first_step(), steps.repeated())[0])]
    own = ControlledSteps(setting.events, OWN_STEPS)
    landed = sorted(own.land(ours.rows[:: -(len(ours.rows) // MANY_STEPS + 1), 0].tolist()))
    twin = FineSystem(_like(theirs, steps=own, scheme=CONTROLLED))
    other = _run(twin, twin.first_step())[0]
    return [(ours, other._replace(rows=at_times(other.rows, np.array([ours.rows[0, 0], *landed]))))]


def _with_long_steps(run: Trace, ours: Setting, theirs: Setting, count: int) -> list[Pair]:
    """Both take `count` steps, whose error cancels in the gap.

    Those miss the thin layers that quick data makes. So a few short ones follow it where it is
    liveliest, and at the end.
    """
    end, scheme, events = ours.duration, SCHEMES["sbdf2"], ours.events
    long, start, reaction = EqualSteps(end / count, end), ours.start.values, ours.reaction
    if any(
        step_warning(reaction, scheme, u, t, long.length) for u, t in ((start, 0), (run.u, end))
    ):
        raise SolverError("the steps are too long for the source")
    rate, time = events.liveliest
    shortest = max(np.diff(run.rows[:, 0]).min(), 1e-6 * end)
    parts = int(min(2 * rate, 1 / shortest) * long.length) if events.timed else 1
    short = EqualSteps(long.length / max(parts, 1), end)
    middle = round(time / short.length) - MANY_STEPS // 2
    last = short.count - MANY_STEPS
    firsts = sorted({min(max(middle, 0), last), last}) if parts > 1 else []

    def traces(setting: Setting) -> list[Trace]:
        system = FineSystem(_like(setting, steps=long, scheme=scheme))
        system.tolerance, marks = SOLVES, [first // parts for first in firsts]
        whole, states = _run(system, system.first_step(), kept=marks)
        system = FineSystem(_like(system.setting, steps=short))
        system.tolerance = SOLVES
        starts = (
            Step(k, (float(short.times[k]),), (states[mark],))
            for k, mark in zip(firsts, marks, strict=True)
        )
        return [whole, *(_run(system, step, most=MANY_STEPS)[0] for step in starts)]

    own = traces(ours)
    if not firsts and not Scale(run.problem, run.u, start).of(own[0].u - run.u).l2 < ALIKE:
        raise SolverError("the steps are too long to stand for the run")
    return list(zip(own, traces(theirs), strict=True))


def _like(setting: Setting, **changes: object) -> Setting:
    """Another setting with the same data, and with solvers of our own choice."""
    other = replace(setting, **changes, options=None, prefix=Setting.prefix)  # type: ignore[arg-type]
    other.events = setting.events
    if other.problem is setting.problem:
        other.start = setting.start
    return other


def _run(
    system: FineSystem,
    step: Step,
    steps: Steps | None = None,
    kept: Iterable[int] = (),
    most: int | None = None,
) -> tuple[Trace, dict[int, Array]]:
    """The steps after this one, and the states after those whose numbers are `kept`."""
    record, states = RunningRecord(system), dict.fromkeys(kept, step.states[0])
    record.start(step)
    for step in islice(system.run(step, steps), most):  # noqa: B020
        record.add(step, last=system.setting.steps.is_last(step))
        if step.number in states:
            states[step.number] = step.states[0]
    rows, volumes = np.array(record.rows), slice(1, 1 + len(system.problem.boundary.terms))
    flows = rows[-1, volumes]
    if system.setting.duration:
        flows = (flows - rows[-2, volumes]) / (rows[-1, 0] - rows[-2, 0])
    flows = np.array(record.final[:-1]) if record.final else flows
    if not np.isfinite(rows).all():
        raise SolverError("the twin is not finite")
    return Trace(system.problem, rows, system.to_fine(step.states[0]), flows), states


def _traced(solution: Solution) -> Trace:
    record = solution.record
    assert record is not None
    volumes = [*record.flows.values(), record.source]
    if solution.steps:
        supplied = np.cumsum(np.append(0.0, record.source[1:] * np.diff(record.times)))
        volumes = [*record.volumes.values(), supplied]
    rows = np.transpose([record.times, *volumes, *record.probes.values(), record.stored])
    return Trace(solution.problem, rows, solution.values, np.array([*solution.flows.values()]))


def _judge(solution: Solution, setting: Setting, pairs: list[Pair]) -> None:
    problem, estimates, transient = solution.problem, solution.estimates, bool(setting.duration)
    assert estimates is not None
    initial, run = setting.start.values if transient else None, _traced(solution)
    swings = Swings(problem, setting.events, run.rows, run.u, initial)
    shares = np.max([swings.of(_half_gap(*pair)) for pair in pairs], axis=0)
    norms = Scale(problem, run.u, initial).of_norms(*_distance(*pairs[-1], setting.duration))
    error = MeshError(*norms, dict(zip(swings.names, shares.tolist(), strict=True)))
    solution.estimates = estimates._replace(mesh=error)

    def around(name: str, value: float, gap: float, bounded: bool) -> list[float]:
        """Where no principle keeps the truth between the two, the range is twice as wide."""
        others = sum((estimates.recorded or {}).get(name, ()))
        width = abs(gap) / (1 + bounded) + (others and others * swings.scale(name))
        return [value + gap / 2 - width, value + gap / 2 + width]

    (ours, theirs), flows, probes = pairs[-1], {}, {}
    for (name, flow), gap in zip(solution.flows.items(), theirs.flows - ours.flows, strict=True):
        flows[name] = around(FLOW + name, flow, float(gap), not transient)
    gaps = (theirs.rows[-1] - ours.rows[-1])[-1 - len(problem.probes) : -1].tolist()
    for (name, value), gap in zip(solution.probes.items(), gaps, strict=True):
        probes[name] = around(f"the probe {name}", value, gap, False)
    solution.ranges = Ranges(flows, probes)


def _half_gap(ours: Trace, theirs: Trace) -> Array:
    """The truth is taken to lie halfway."""
    times = theirs.rows[:, 0]
    gap = (theirs.rows - (at_times(ours.rows, times) if len(times) > 1 else ours.rows)) / 2
    volumes = slice(1, 2 + len(ours.flows))
    if len(times) > 1:  # a record that was resumed may begin late
        gap[:, volumes] -= gap[0, volumes]
    gap[:, 0] = times
    return gap


def _distance(ours: Trace, theirs: Trace, time: float) -> tuple[float, float]:
    """Ours from the truth, in energy and in L²."""
    nodal, other = (theirs, ours) if ours.problem.cellwise else (ours, theirs)
    problem, comm = other.problem, ours.problem.comm
    seen = fem.Function(problem.V)
    seen.interpolate(nodal.problem.function(nodal.u))
    gap = seen.x.array[: problem.owned] - other.u
    # The two potential energies differ by half the sum of the squared errors in energy. In time,
    # the source less what is being stored drives both.
    supply = problem.outflow(other.u)
    supply[problem.boundary.loaded] -= problem.boundary.load(time)
    supply[problem.boundary.fixed] = 0.0
    level, work = offset_of(comm, ours.u), comm.allreduce(supply @ gap)
    energy = np.sqrt(abs(_potential(nodal, level, time) - _potential(other, level, time) - work))
    return energy, np.sqrt(comm.allreduce(problem.volumes @ gap**2)) / 2


def _potential(trace: Trace, level: float, time: float) -> float:
    """Half the energy of u less `level`, less the work of the sides and the wells."""
    problem, u = trace.problem, trace.u - level
    value = u @ diffused(problem.comm, problem.diffusion, u) / 2
    value += u @ (problem.robin @ u) / 2 if problem.robin else 0.0
    for term in problem.boundary.loading:
        load = term(time)
        if term.transfer is not None:
            load = load - level * term.transfer
            value += (load**2 / np.where(term.transfer > 0, term.transfer, np.inf)).sum() / 2
        value -= load @ u[term.nodes]
    return problem.comm.allreduce(value)
