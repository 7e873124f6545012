"""Global snapshots: responses of the whole domain, nearly all from one solver for A + σM."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..linalg.ownership import release
from ..mesh.geometry import bounding_box
from ..mesh.numbering import node_coordinates
from ..problem.fine_solver import FineSolver, shifted_solver
from ..problem.norms import matrix_norm
from ..problem.problem import Problem
from ..problem.source import Expr
from ..support.limits import release_memory
from ..support.parallel import Array, largest, norm, offset_of, total
from .grid import CoarseGrid
from .lifting import Lifting

# An iterative solve stops at this relative error, as a snapshot has only to show the right shapes.
# The problem's own responses are solved further, since the space can come as close to them.
RANDOM_TOLERANCE, OWN_TOLERANCE = 1e-2, 1e-3
# Such a response is solved for again, up to so often, while its error is that many times too large.
MOST_REFINEMENTS, SLACK = 3, 3.0
# A pilot run takes a few Euler steps. Their shift is small, so its responses hold the slow states
# of other sources too. Where the source is too fast for those, it takes as many SBDF2 steps as the
# error equation, which then finds its solver ready. The last number is for a steady problem.
FEW_STEPS, MANY_STEPS, STEADY_STEPS = 4, 16, 12
# Enough for up to 12 modes: twice as many did not lower the error. Beside a long pilot run fewer
# do as well, and the two together are the second number.
RANDOM_RESPONSES, SNAPSHOTS = 16, 28
# The weight of the problem's own states together, against 4 for all random responses. More would
# cost accuracy between those states, and for other sources.
OWN_WEIGHT = 10.0
# Past this many patterns of data, random mixtures stand for them. Few reach any one neighborhood.
MOST_PATTERNS = 12
# Soon after a pump starts or a value jumps, u has shapes that no slow response holds. So such data
# is also solved for with this over the run's length as the shift. On ten layers of SPE10, that took
# the worst error of 2000 steps from 10 % to 2 %, and it did not raise the error at the end.
QUICK = 400.0
# Cosines along each axis of a square. The last has a sixtieth of the weight of the first.
WAVES = {2: 9, 3: 6}
# Solves for each row to a tolerance, and reports the progress.
Solve = Callable[[FineSolver, Array, float], Array]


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
    solver: FineSolver | None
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
) -> Responses:
    """The responses to smooth random sources and to the data, and the states of a pilot run."""
    random = np.random.default_rng(seed)
    shift, steps, *_ = pilot = pilot_for(problem, end)
    count = max(min(RANDOM_RESPONSES, SNAPSHOTS - steps), modes + 4)
    # A problem without time has one set of data, which the pilot run holds.
    mixtures = _mixtures(lifting.size, random) if end else np.zeros((0, lifting.size))
    shapes = _timed_shapes(problem, random) if end else np.zeros((0, problem.owned))
    patterns = len(mixtures) + len(shapes)
    switched = patterns and (problem.boundary.timed or lifting.rates.any() or len(shapes))
    done, work = 0, count + steps + 2 * patterns * (2 if switched else 1)
    solver = shifted_solver(problem, shift, count + steps)

    def solve(solver: FineSolver, rows: Array, tolerance: float) -> Array:
        nonlocal done
        found = []
        for part in [rows] if solver.direct else rows[:, None]:  # multigrid gains nothing by blocks
            found.append(solver.solve(part, tolerance))
            done += len(part)
            if progress:
                progress("snapshots", done, work)
        return found[0] if solver.direct else np.vstack(found)

    responses = Responses(shift, solver, end, (), np.zeros((0, lifting.size)), np.zeros(0))
    data = problem, lifting, mixtures, shapes
    # Under data that switches, these responses are the problem's own states as much as the pilot's.
    weight = OWN_WEIGHT / math.sqrt(patterns) if switched else 1.0
    if switched and end:
        quick = shifted_solver(problem, QUICK / end, 2 * patterns)
        responses = _with_data(responses, *data, QUICK / end, quick, solve, weight)
        del quick
        release(problem.comm)
        release_memory()

    rows = _smooth_functions(problem, grid, count, random)
    # The source is not multiplied by the capacity, and u_t is.
    rows[0::2] *= problem.lumped_mass
    rows[1::2] *= problem.volumes
    rows = solve(solver, rows, RANDOM_TOLERANCE)
    responses = responses.extended(problem, rows, np.zeros((count, lifting.size)), 1.0)
    del rows
    if patterns:
        responses = _with_data(responses, *data, shift, solver, solve, weight)
    if states := list(_pilot_run(problem, lifting, responses, pilot, solve)):
        own, held = zip(*states, strict=True)
        responses = responses.extended(problem, own, held, OWN_WEIGHT / math.sqrt(len(own)))
    return responses


def step_shift(end: float, steps: int = MANY_STEPS) -> float:
    """The σ for which A + σM is the matrix of so many SBDF2 steps."""
    return 1.5 * steps / end


def pilot_for(problem: Problem, end: float | None) -> Pilot:
    rate = 0.0
    if problem.source.depends_on_u:
        reaction = problem.source.reaction(_as_given)
        slopes = reaction.rates(problem.initial_values(), 0.0)[2]
        rate = largest(problem.comm, np.nan_to_num(slopes, nan=0.0, posinf=0.0, neginf=0.0))
    if end and rate * end > FEW_STEPS:
        return Pilot(step_shift(end), MANY_STEPS, 2, rate * end / MANY_STEPS <= 4 / 3)
    if end:
        return Pilot(FEW_STEPS / end, FEW_STEPS)
    if problem.boundary.anchored and not problem.source.depends_on_u:
        return Pilot(0.0, 1)
    return Pilot(rate + 1 / diffusion_time(problem), STEADY_STEPS)


def diffusion_time(problem: Problem) -> float:
    """About how long u takes to spread along the mesh's longest axis."""
    lower, upper = bounding_box(problem.mesh)
    capacity = 1.0
    if problem.capacity is not None:
        sums = np.array([problem.lumped_mass.sum(), problem.volumes.sum()])
        capacity = np.divide(*total(problem.comm, sums))
    return float(capacity * ((upper - lower) ** 2).max() / problem.typical_kappa)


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


def _with_data(
    responses: Responses,
    problem: Problem,
    lifting: Lifting,
    mixtures: Array,
    shapes: Array,
    shift: float,
    solver: FineSolver,
    solve: Solve,
    weight: float,
) -> Responses:
    """With two responses to each mixture of the data's patterns, and to each of the `shapes`.

    `solver` is for A + shift M.
    """
    mixtures = np.vstack([mixtures, np.zeros((len(shapes), lifting.size))])
    lifted, loads = ((columns @ mixtures.T).T for columns in (lifting.functions, lifting.loads))
    loads[len(loads) - len(shapes) :] += shapes
    residuals = [partial(_residual, problem, shift, load, 0.0) for load in loads]
    first = np.array([left(guess) for left, guess in zip(residuals, lifted, strict=True)])
    rows = solve(solver, first, OWN_TOLERANCE)
    for left, guess, right, row in zip(residuals, lifted, first, rows, strict=True):
        row[:] = _sharpened(problem, shift, solver, left, guess, right, row, OWN_TOLERANCE)
    responses = responses.extended(problem, rows, mixtures, weight)
    # Tight rock around a well fills slowly, in a shape that the first response lacks.
    rows = solve(solver, np.array([problem.mass @ row for row in rows]), RANDOM_TOLERANCE)
    return responses.extended(problem, rows, 0 * mixtures, weight)


def _pilot_run(
    problem: Problem,
    lifting: Lifting,
    responses: Responses,
    pilot: Pilot,
    solve: Solve,
) -> Iterator[tuple[Array, Array]]:
    """Long steps, for as long as they are stable.

    They are too crude to be an answer, but they take the shapes that the answer will.
    """
    comm, shift, solver, end = problem.comm, responses.shift, responses.solver, responses.end
    assert solver
    reaction = problem.source.reaction(_as_given)
    timed = problem.source.depends_on_time or problem.boundary.timed
    u, before = problem.initial_values(), np.zeros(problem.owned)
    times = np.linspace(0, end or 0.0, pilot.steps + 1).tolist()
    data = [lifting.amplitudes(time) for time in times]
    for step, time in enumerate(times[1:], start=1):
        # The first step solves for the whole state, and a later one for a small change.
        tolerance = OWN_TOLERANCE if step == 1 or not end else RANDOM_TOLERANCE
        with np.errstate(all="ignore"):
            start, at, held = u + before / 3 if pilot.order > 1 else u, u, data[step - 1]
            # The first change, of a rough state, does not go on.
            if pilot.extrapolated and step > 2:
                at, held = u + before, 2 * held - data[step - 2]
            lifted = lifting.functions @ (data[step] - held if shift else held)
            guess = at + lifted if shift else lifted
            load = reaction.assemble(at, time) + lifting.loads @ data[step]
            left = partial(_residual, problem, shift, load, start)
            found = solve(solver, (right := left(guess))[None], tolerance)[0]
            change = _sharpened(problem, shift, solver, left, guess, right, found, tolerance) - u
            if largest(comm, change) == np.inf:
                return
            weighted = problem.lumped_mass * before
            along, length = total(comm, np.array([weighted @ change, weighted @ before]))
            if along < -length and not timed:
                return  # it swings ever wider
        u, before = u + change, change
        yield u, data[step]


def _sharpened(
    problem: Problem,
    shift: float,
    solver: FineSolver,
    left: Callable[[Array], Array],
    guess: Array,
    right: Array,
    correction: Array,
    tolerance: float,
) -> Array:
    """A guess plus the `correction` for its residual `right`, and more for what is then `left`.

    A solve meets its tolerance only relative to the guess's error. A guess without the offset, or
    with a lifting across a channel, errs by far more than u varies.
    """
    u, gain = guess + correction, tolerance
    if solver.direct and shift:  # only the round-off of a steady offset would be left to mend
        return u
    for _ in range(MOST_REFINEMENTS):
        scale = largest(problem.comm, correction) or 1.0
        energy = abs(problem.comm.allreduce((correction / scale) @ right))
        error = gain * math.sqrt(scale) * math.sqrt(energy)
        goal = tolerance * _k_norm(problem, shift, u - offset_of(problem.comm, u))
        if not error > SLACK * goal:
            break
        gain = max(goal / error, OWN_TOLERANCE)
        correction = solver.solve(right := left(u), gain)
        u = u + correction
    return u


def _k_norm(problem: Problem, shift: float, u: Array) -> float:
    """With the lumped mass, as it only tells whether to solve on."""
    energy = matrix_norm(problem, problem.stiffness, u)
    stored = norm(problem.comm, np.sqrt(problem.lumped_mass) * u)
    return math.hypot(energy, math.sqrt(shift) * stored)


def _as_given(f: Callable[[Expr], Expr], u: Expr, step: Expr) -> Expr:
    return f(u)


def _residual(problem: Problem, shift: float, load: Array, start: Array | float, u: Array) -> Array:
    """What u leaves of A u + σM (u - `start`) = `load`."""
    return load - problem.outflow(u) + shift * (problem.mass @ (start - u))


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
