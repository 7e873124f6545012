"""The mesh's own error, from a run of the problem's twin with the same steps as ours."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..estimate.scale import FLOW, SMOOTH_NOISE, MeshError, Scale
from ..estimate.swings import Swings
from ..offline.responses import MANY_STEPS
from ..problem.norms import ratio, seminorm
from ..problem.offset import diffused, offset_of
from ..problem.problem import Problem
from ..stepping.control import ControlledSteps
from ..stepping.discretization import Discretization
from ..stepping.equal import EqualSteps
from ..stepping.fields import fine_system
from ..stepping.integrator import Step, Steps
from ..stepping.record import at_times, records_of
from ..stepping.schemes import CONTROLLED, LONG_STEPS, SCHEMES
from ..stepping.setting import Setting, checked_setting
from ..support.errors import AccuracyWarning, InputError, SolverError
from ..support.parallel import Array, extremes
from ..support.stopwatch import Stopwatch
from .recorder import value_in
from .solution import Ranges, Solution
from .twin import twin_of

UNCHECKED_MESH = "the mesh's own error"
# Longer steps stand for the run if they end this near to it. Errors are shares of their own size.
ALIKE = 0.5
# That of iterative solves in those steps, and that of a twin which needs steps of its own.
SOLVES, OWN_STEPS = 3e-4, 0.01
# That of the iterations of a twin with laws, in the run's own steps.
LAWS = 1e-6
# Its limiter diffuses so much more that half the gap is about what ours has smeared.
SMEARING = 3.0


class Trace(NamedTuple):
    """A run's rows, as in a `RunningRecord`, and its state, flows and bores' values after them."""

    problem: Problem
    rows: Array
    u: Array
    flows: Array
    wells: dict[str, float]


# Ours and the twin's, each with a trace for each field.
Pair = tuple[list[Trace], list[Trace]]


def check_mesh(solution: Solution, setting: Setting, wanted: bool) -> None:
    """Give a solution its `ranges` and `estimates.mesh`, or say that it has none."""
    clock = Stopwatch()
    # A well may be too wide for the other kind, or a part may hang on by a corner alone.
    with suppress(InputError, SolverError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        if wanted:
            with clock("mesh"):
                pairs = _pairs(solution, setting)
                for k, part in enumerate(solution.parts):
                    start = setting.problem.split(setting.start.values)[k]
                    _judge(part, setting, start, [(ours[k], theirs[k]) for ours, theirs in pairs])
    for name, seconds in clock.seconds.items():
        solution.seconds[name] = solution.seconds.get(name, 0.0) + seconds
    if solution.parts[-1].ranges is None:
        solution.unchecked.append(UNCHECKED_MESH)


def _pairs(solution: Solution, setting: Setting) -> list[Pair]:
    """Ours and the twin's, over some stretches of the run. The last one reaches its end."""
    ours, (problem, freed) = [*map(traced, solution.parts)], twin_of(setting, solution.values)
    transports = [part.equation.transport for part in problem.parts if part.laws]
    for transport in filter(None, transports):  # both kinds of element would smear a front alike
        transport.smearing = SMEARING
    if not setting.duration:
        twin = fine_system(checked_setting(problem))
        return [(ours, _run(twin, twin.first_step())[0])]
    theirs, steps, times = _like(setting, problem=problem), setting.steps, ours[0].rows[:, 0]
    # Error-controlled steps on the fine grid are cheap to repeat, and reach every time scale.
    count = solution.steps if steps.adaptive and solution.estimate is None else MANY_STEPS
    while 2 * count < solution.steps and not (freed or any(transports)):
        with suppress(SolverError):
            return _with_long_steps(ours, setting, theirs, count)
        count *= 2
    known = isinstance(steps, EqualSteps) or len(steps.taken) == solution.steps
    if not times[0] and known and not freed:
        with suppress(SolverError):
            twin = fine_system(theirs)
            # What is stored in a carrier is conserved only as far as that field is solved.
            if problem.laws and not (twin.carries and any(transports)):
                twin.tolerance = LAWS
            return [(ours, _run(twin, twin.first_step(), steps.repeated())[0])]
    own = ControlledSteps(setting.events, OWN_STEPS)
    landed = np.array(
        [times[0], *sorted(own.land(times[:: -(len(times) // MANY_STEPS + 1)].tolist()))]
    )
    twin = fine_system(_like(theirs, steps=own, scheme=CONTROLLED))
    others = _run(twin, twin.first_step())[0]
    return [(ours, [other._replace(rows=at_times(other.rows, landed)) for other in others])]


def _with_long_steps(run: list[Trace], ours: Setting, theirs: Setting, count: int) -> list[Pair]:
    """Both take `count` steps, whose error cancels in the gap.

    Those miss the thin layers that quick data makes. So a few short ones follow it where it is
    liveliest, and at the end.
    """
    end, events = ours.duration, ours.events
    scheme = SCHEMES["sbdf2"] if ours.problem.laws else LONG_STEPS
    long, start = EqualSteps(end / count, end), ours.start.values
    if any(ours.step_warning(scheme, u, t, long.length) for u, t in ((start, 0), (run[0].u, end))):
        raise SolverError("the steps are too long for the source")
    rate, time = events.liveliest
    shortest = max(np.diff(run[0].rows[:, 0]).min(), 1e-6 * end)
    parts = int(min(2 * rate, 1 / shortest) * long.length) if events.timed else 1
    short = EqualSteps(long.length / max(parts, 1), end)
    middle = round(time / short.length) - MANY_STEPS // 2
    last = short.count - MANY_STEPS
    firsts = sorted({min(max(middle, 0), last), last}) if parts > 1 else []

    def traces(setting: Setting) -> list[list[Trace]]:
        system = fine_system(_like(setting, steps=long, scheme=scheme))
        system.tolerance, marks = SOLVES, [first // parts for first in firsts]
        whole, states = _run(system, system.first_step(), kept=marks)
        found, bursts = [whole], _like(system.setting, steps=short)
        for first, mark in zip(firsts, marks, strict=True):
            system = fine_system(bursts, system if len(found) > 1 else None)
            system.tolerance = SOLVES
            step = Step(first, (float(short.times[first]),), (states[mark],))
            found.append(_run(system, step, most=MANY_STEPS)[0])
        return found

    own = traces(ours)
    for real, stand_in, initial in zip(run, own[0], ours.problem.split(start), strict=True):
        if not (firsts or _ends_alike(real, stand_in, initial)):
            raise SolverError("the steps are too long to stand for the run")
    return list(zip(own, traces(theirs), strict=True))


def _ends_alike(real: Trace, stand_in: Trace, initial: Array) -> bool:
    scale = Scale(real.problem, real.u, initial)
    left = np.clip(scale.of(real.u).l2, 0.01, 1.0)  # where u has died out, the other must too
    return bool(scale.of(stand_in.u - real.u).l2 < ALIKE * left)


def _like(setting: Setting, **changes: object) -> Setting:
    """Another setting with the same data, and with solvers of our own choice."""
    other = replace(setting, **changes, options=None, prefix=Setting.prefix)  # type: ignore[arg-type]
    other.events = setting.events
    if other.problem is setting.problem:
        other.start, other.settled = setting.start, setting.settled
    return other


def _run(
    system: Discretization,
    step: Step,
    steps: Steps | None = None,
    kept: Iterable[int] = (),
    most: int | None = None,
) -> tuple[list[Trace], dict[int, Array]]:
    """The steps after this one, and the states after those whose numbers are `kept`."""
    records, states = records_of(system), dict.fromkeys(kept, step.states[0])
    for record in records:
        record.start(step)
    for step in islice(system.run(step, steps), most):  # noqa: B020
        for record in records:
            record.add(step, last=system.setting.steps.is_last(step))
        if step.number in states:
            states[step.number] = step.states[0]
    fields, traces = system.problem.split(system.to_fine(step.states[0])), []
    for problem, record, u in zip(system.problem.parts, records, fields, strict=True):
        rows, volumes = np.array(record.rows), slice(1, 1 + len(problem.boundary.terms))
        flows = rows[-1, volumes]
        if system.setting.duration:
            flows = (flows - rows[-2, volumes]) / (rows[-1, 0] - rows[-2, 0])
        if not np.isfinite(rows).all():
            raise SolverError("the twin is not finite")
        flows = np.array(record.final[:-1]) if record.final else flows
        wells = {
            term.name: value_in(problem, term, rate, list(fields), step.time)
            for term, rate in zip(problem.boundary.terms, flows.tolist(), strict=True)
            if term.is_rate and term.name in problem.boundary.exchanges
        }
        traces.append(Trace(problem, rows, u, flows, wells))
    return traces, states


def traced(solution: Solution) -> Trace:
    record = solution.record
    assert record is not None
    volumes = [*record.flows.values(), record.source]
    if solution.steps:
        supplied = np.cumsum(np.append(0.0, record.source[1:] * np.diff(record.times)))
        volumes = [*record.volumes.values(), supplied]
    rows = np.transpose([record.times, *volumes, *record.probes.values(), record.stored])
    flows = np.array([*solution.flows.values()])
    wells = {name: well.value for name, well in solution.wells.items()}
    return Trace(solution.problem, rows, solution.values, flows, wells)


def _judge(
    solution: Solution, setting: Setting, start: Array, pairs: list[tuple[Trace, Trace]]
) -> None:
    problem, estimates, transient = solution.problem, solution.estimates, bool(setting.duration)
    assert estimates is not None
    initial, run = start if transient else None, traced(solution)
    whole = pairs[0][0] if len(pairs) == 1 else run  # stretches do not show the run's size
    swings = Swings(problem, setting.events, run.rows, run.u, initial)
    gaps = [_half_gap(*pair) for pair in pairs]
    if transient:  # the two begin apart, in what they store or at rest, which the norms count
        apart = gaps[0][0].copy()
        apart[: 2 + len(run.flows)] = 0.0
        # Elsewhere than at rest, a difference between the probes may fade.
        stays = abs(gaps[0] - apart).max(axis=0) < abs(gaps[0]).max(axis=0)
        stays[-1] = True
        gaps = [gap - apart * (stays | problem.derives_start) for gap in gaps]
    # A mesh is off by a share of a flow, also of one that has settled.
    sized = stand_in = Swings(problem, setting.events, run.rows, run.u, initial, by_size=True)
    if whole is not run:
        stand_in = Swings(problem, setting.events, whole.rows, whole.u, initial, by_size=True)
    shares = np.max([*map(stand_in.of, gaps)], axis=0)
    norms = Scale(problem, whole.u, initial).of_norms(*_distance(*pairs[-1], setting.duration))
    ours, theirs = pairs[-1]
    in_wells, wells = _in_wells(run, ours, theirs, initial)
    recorded = dict(zip(swings.names, shares.tolist(), strict=True)) | in_wells
    solution.estimates = estimates._replace(mesh=MeshError(*norms, recorded))

    def around(name: str, value: float, gap: float, bounded: bool) -> list[float]:
        """Where no principle keeps the truth between the two, the range is twice as wide."""
        others = sum((estimates.recorded or {}).get(name, ()))
        gap *= sized.scale(name) / stand_in.scale(name) if transient else 1.0
        width = abs(gap) / (1 + bounded) + (others and others * swings.scale(name))
        return [value + gap / 2 - width, value + gap / 2 + width]

    is_bound = not (transient or problem.laws or problem.boundary.exchanges)
    flows, probes = {}, {}
    for (name, flow), gap in zip(solution.flows.items(), theirs.flows - ours.flows, strict=True):
        flows[name] = around(FLOW + name, flow, float(gap), is_bound)
    ends = (theirs.rows[-1] - ours.rows[-1])[-1 - len(problem.probes) : -1].tolist()
    for (name, value), end in zip(solution.probes.items(), ends, strict=True):
        probes[name] = around(f"the probe {name}", value, end, False)
    solution.ranges = Ranges(flows, probes, wells)


def _in_wells(
    run: Trace, ours: Trace, theirs: Trace, initial: Array | None
) -> tuple[dict[str, float], dict[str, list[float]]]:
    """The error of the last value in each bore, as a share of the range of u, and its range."""
    errors, ranges = {}, {}
    low, high = extremes(run.problem.comm, run.u if initial is None else np.append(run.u, initial))
    for name, other in theirs.wells.items():
        value, gap = run.wells[name], other - ours.wells[name]
        span = max(high, value) - min(low, value) + SMOOTH_NOISE * abs(value)
        errors[f"the value in {name}"] = float(ratio(abs(gap) / 2, span))
        ranges[name] = sorted([value - gap / 2, value + 3 * gap / 2])
    return errors, ranges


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
    l2 = np.sqrt(comm.allreduce(problem.volumes @ gap**2)) / 2
    if problem.laws:  # they have no potential, so only the gap's own gradient is known
        return seminorm(problem, problem.diffusion, gap), l2
    # The two potential energies differ by half the sum of the squared errors in energy. In time,
    # the source less what is being stored drives both.
    supply = problem.outflow(other.u)
    supply[problem.boundary.loaded] -= problem.boundary.load(time)
    supply[problem.boundary.fixed] = 0.0
    level, work = offset_of(comm, ours.u), comm.allreduce(supply @ gap)
    energy = np.sqrt(abs(_potential(nodal, level, time) - _potential(other, level, time) - work))
    return energy, l2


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
