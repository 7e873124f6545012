"""Global snapshots: responses of the whole domain, nearly all from one solver for A + σM."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..linalg.ownership import release
from ..linalg.solver import Solver
from ..mesh.numbering import node_coordinates
from ..problem.fine_solver import diffusion_time, shifted_solver
from ..problem.problem import Problem
from ..stepping.equal import EqualSteps
from ..stepping.fine import DrivenSystem, FineSystem
from ..stepping.integrator import FailedStep, Step, integrate
from ..stepping.schemes import STEADY, Scheme, Solve, Stage
from ..stepping.setting import Setting
from ..stepping.steady import SteadyStep
from ..support.limits import release_memory
from ..support.parallel import Array, largest, total
from .grid import CoarseGrid
from .lifting import Lifting

# An iterative solve stops at this relative error, as a snapshot has only to show the right shapes.
# The problem's own responses are solved further, since the space can come as close to them.
RANDOM_TOLERANCE, OWN_TOLERANCE = 1e-2, 1e-3
# A pilot run takes a few Euler steps. Their shift is small, so its responses hold the slow states
# of other sources too. Where the source is too fast for those, it takes as many SBDF2 steps as the
# error equation, which then finds its solver ready. The last number is for a steady problem.
FEW_STEPS, MANY_STEPS, STEADY_STEPS = 4, 16, 12
# So many random responses serve up to 12 modes. With the pilot's states they are the second number.
RANDOM_RESPONSES, SNAPSHOTS = 16, 28
# The weight of the problem's own states together, against 4 for all random responses. More would
# cost accuracy between those states, and for other sources.
OWN_WEIGHT = 10.0
# Past this many patterns of data, random mixtures stand for them. Few reach any one neighborhood.
MOST_PATTERNS = 12
# Soon after a pump starts or a value jumps, u has shapes that no slow response holds. So such data
# is also solved for with this over the run's length as the shift. Quicker data takes further
# shifts, up to so many in all, each that many times the last.
QUICK, MOST_SHIFTS, SPACING = 400.0, 5, 12.0
# Cosines along each axis of a square. The last has a sixtieth of the weight of the first.
WAVES = {2: 9, 3: 6}


class Pilot(NamedTuple):
    """The steps of a pilot run.

    Attributes:
        shift: The σ of their matrix.
        order: That of the backward difference.
        extrapolated: Whether the source is. Taken at the old state, it bears three times the decay.
    """

    shift: float
    steps: int
    order: int = 1
    extrapolated: bool = False

    def advance(self, solve: Solve, past: Sequence[Array], time: float, step: float) -> Array:
        """A step as a `Scheme` takes it. The first change, of a rough state, does not go on."""
        u, change = past[0], past[0] - past[:2][-1]
        start = u + change / 3 if self.order > 1 else u
        at = u + change if self.extrapolated and len(past) > 2 else u
        return solve(Stage(1 / self.shift, time + step, start, at))


@dataclass(frozen=True)
class Responses:
    """Weighted snapshots.

    Attributes:
        shift: σ.
        solver: For A + σM. It is kept so that later solves with this shift find it ready.
        end: The length of the runs that they are for, if it is known.
        rows: The snapshots, each at the owned nodes.
        data: For each, how much it holds of each pattern of the problem's `Lifting`.
        levels: Each one's mean, which an offset of u would make far larger than its variation.
    """

    shift: float
    solver: Solver | None
    end: float | None
    rows: tuple[Array, ...]
    data: Array
    levels: Array

    def extended(
        self, problem: Problem, rows: Iterable[Array], data: Iterable[Array], weight: float
    ) -> "Responses":
        """With these too, each scaled so that its variation has the norm `weight` in K."""
        comm, mass, kept = problem.comm, problem.lumped_mass, []
        volume = comm.allreduce(mass.sum())
        for row, amplitudes in zip(rows, data, strict=True):
            if not 0 < (scale := largest(comm, row)) < np.inf:
                continue
            level = comm.allreduce(mass @ row) / volume / scale
            rest = row / scale - level
            energy = rest @ (problem.diffusion @ rest) + self.shift * (mass * rest) @ rest
            # What varies by less than this is a constant with round-off.
            if largest(comm, rest) > 1e-9:
                factor = weight / math.sqrt(comm.allreduce(energy))
                kept.append((factor / scale * row, factor / scale * amplitudes, factor * level))
        return replace(
            self,
            rows=(*self.rows, *(row for row, _, _ in kept)),
            data=np.vstack([self.data, *(amplitudes for _, amplitudes, _ in kept)]),
            levels=np.array([*self.levels, *(level for _, _, level in kept)]),
        )


def data_times(end: float | None) -> Array:
    """When the boundary data is sampled. Irrational gaps keep a period from hiding in them."""
    return (
        np.append(np.sort(np.arange(100) * (5**0.5 - 1) / 2 % 1), 1.0) * end if end else np.zeros(2)
    )


def global_responses(
    problem: Problem,
    grid: CoarseGrid,
    lifting: Lifting,
    modes: int,
    seed: int,
    end: float | None,
    progress: Callable[[str, int, int], None] | None = None,
    pace: float = 1.0,
) -> Responses:
    """The responses to smooth random sources and to the data, and the states of a pilot run.

    Laws make u diffuse `pace` times faster, which the shifts allow for.
    """
    random = np.random.default_rng(seed)
    shift, steps, *_ = pilot = pilot_for(problem, end)
    count = max(min(RANDOM_RESPONSES, SNAPSHOTS - steps), modes + 4)
    # A problem without time has one set of data, which the pilot run holds.
    mixtures = _mixtures(lifting.size, random) if end else np.zeros((0, lifting.size))
    shapes = _timed_shapes(problem, random) if end else np.zeros((0, problem.owned))
    patterns = len(mixtures) + len(shapes)
    switched = patterns and (problem.boundary.timed or lifting.rates.any() or len(shapes))
    setting = Setting(problem, STEADY, EqualSteps(end / steps, end) if end else SteadyStep())
    quick = [each / pace for each in _quick_shifts(setting)] if switched and end else []
    shift /= pace if end else 1.0
    done, work = 0, count + steps + 2 * patterns * (1 + len(quick))
    solver = shifted_solver(problem, shift, count + steps)

    def reported[T](found: T, solves: int = 1) -> T:
        nonlocal done
        done += solves
        if progress:
            progress("snapshots", done, work)
        return found

    def with_data(responses: Responses, shift: float) -> Responses:
        """With two responses to each mixture of the data's patterns, and to each shape."""
        system, rows = DrivenSystem(setting, 2 * patterns, OWN_TOLERANCE), []
        data = np.vstack([mixtures, np.zeros((len(shapes), lifting.size))])
        for amplitudes, shape in zip(data, [*[0.0] * len(mixtures), *shapes], strict=True):
            system.values = (lifting.functions @ amplitudes)[system.fixed]
            system.force = lifting.loads @ amplitudes + shape
            rows.append(reported(system.response(shift)))
        # Under data that switches, these are the problem's own states as much as the pilot's are.
        weight = OWN_WEIGHT / math.sqrt(patterns) if switched else 1.0
        responses = responses.extended(problem, rows, data, weight)
        # Tight rock around a well fills slowly, in a shape that the first response lacks.
        loads = np.array([problem.mass @ row for row in rows])
        later = reported(system.solver(shift).solve(loads, RANDOM_TOLERANCE), patterns)
        return responses.extended(problem, later, 0 * data, weight)

    responses = Responses(shift, solver, end, (), np.zeros((0, lifting.size)), np.zeros(0))
    for quicker in quick:
        responses = with_data(responses, quicker)
        release(problem.comm)
        release_memory()

    rows = _smooth_functions(problem, grid, count, random)
    # The source is not multiplied by the capacity, and u_t is.
    rows[0::2] *= problem.lumped_mass
    rows[1::2] *= problem.volumes
    for part in [rows] if solver.direct else rows[:, None]:  # multigrid gains nothing by blocks
        part[:] = reported(solver.solve(part, RANDOM_TOLERANCE), len(part))
    responses = responses.extended(problem, rows, np.zeros((count, lifting.size)), 1.0)
    del rows, part
    if patterns:
        responses = with_data(responses, shift)
    if problem.laws:  # the caller has made the pilot run, and nothing else solves without them
        return replace(responses, solver=None)
    if states := [reported(state) for state in _pilot_run(setting, pilot)]:
        own, held = [u for u, _ in states], [lifting.amplitudes(time) for _, time in states]
        responses = responses.extended(problem, own, held, OWN_WEIGHT / math.sqrt(len(own)))
    return responses


def step_shift(end: float, steps: int = MANY_STEPS) -> float:
    """The σ for which A + σM is the matrix of so many SBDF2 steps."""
    return 1.5 * steps / end


def pilot_for(problem: Problem, end: float | None) -> Pilot:
    rate = 0.0
    if problem.source.depends_on_u and not problem.laws:
        reaction = problem.source.reaction(STEADY.integrand)
        slopes = reaction.rates(problem.initial_values(), 0.0)[2]
        rate = largest(problem.comm, np.nan_to_num(slopes, nan=0.0, posinf=0.0, neginf=0.0))
    if end and rate * end > FEW_STEPS:
        return Pilot(step_shift(end), MANY_STEPS, 2, rate * end / MANY_STEPS <= 4 / 3)
    if end:
        return Pilot(FEW_STEPS / end, FEW_STEPS)
    if problem.boundary.anchored and not problem.source.depends_on_u:
        return Pilot(0.0, 1)
    return Pilot(rate + 1 / diffusion_time(problem), STEADY_STEPS)


def _quick_shifts(setting: Setting) -> list[float]:
    """They go past the data's quickest rate, as a kink in it is quicker still."""
    lowest = QUICK / setting.duration
    span = max(SPACING * setting.events.quickest / lowest, 1.0)
    count = min(1 + round(math.log(span, SPACING)), MOST_SHIFTS)
    return (lowest * np.geomspace(1, span, count)).tolist()


def _mixtures(patterns: int, random: np.random.Generator) -> Array:
    if patterns > MOST_PATTERNS:
        return random.standard_normal((MOST_PATTERNS, patterns))
    return np.eye(patterns)


def _timed_shapes(problem: Problem, random: np.random.Generator) -> Array:
    """The loads of the source's fixed shapes that swell and fade, as a well's rate does."""
    timed = [bool(term.amplitude) for term in problem.source.forcing]
    if not any(timed):
        return np.zeros((0, problem.owned))
    return _mixtures(sum(timed), random) @ problem.source.shapes()[timed]


def _pilot_run(setting: Setting, pilot: Pilot) -> Iterator[tuple[Array, float]]:
    """Long steps, for as long as they are stable: each state, and the time of its data.

    They are too crude to be an answer, but they take the shapes that the answer will.
    """
    system, steps, scheme = FineSystem(setting), setting.steps, Scheme(pilot.advance)
    system.closed, system.tolerance, problem = False, OWN_TOLERANCE, setting.problem
    if pilot.shift and not setting.duration:  # time only leads to the steady state
        steps = EqualSteps(1 / pilot.shift, pilot.steps / pilot.shift)
        scheme = Scheme(lambda solve, past, time, step: pilot.advance(solve, past, 0.0, 0.0))
    with suppress(FailedStep):
        for step in integrate(system, scheme, steps, Step(0, (0.0,), (problem.initial_values(),))):
            if len(step.states) > 2 and not system.events.timed:
                change, before = -np.diff(step.states[:3], axis=0)
                sums = np.array([change, before]) @ (problem.lumped_mass * before)
                if total(problem.comm, sums).sum() < 0:
                    return  # it swings ever wider
            yield step.states[0], min(step.time, setting.duration)


def _smooth_functions(
    problem: Problem, grid: CoarseGrid, count: int, random: np.random.Generator
) -> Array:
    """Random cosine series, about as wavy along each axis when measured in coarse cells."""
    stretch = grid.shape / grid.shape.prod() ** (1 / grid.dim)
    waves = [np.arange(max(round(WAVES[grid.dim] * s), 2)) for s in stretch]
    squares = sum(k**2 for k in np.ix_(*(k / s for k, s in zip(waves, stretch, strict=True))))
    weights = random.standard_normal((count, np.size(squares))) / np.ravel(1 + squares / 9) ** 2
    x = (node_coordinates(problem.V)[: problem.owned] - grid.lower) / (grid.upper - grid.lower)
    functions = np.empty((count, problem.owned))
    for start in range(0, problem.owned, 2048):  # so that the table stays in the cache
        table = np.ones((1, len(part := x[start : start + 2048])))
        for along, k in zip(part.T, waves, strict=True):
            cosines = np.polynomial.chebyshev.chebvander(np.cos(np.pi * along), k[-1]).T
            table = (table[:, None] * cosines).reshape(-1, len(part))
        functions[:, start : start + 2048] = weights @ table
    return functions
