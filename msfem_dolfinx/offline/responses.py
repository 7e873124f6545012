"""Global snapshots: responses of the whole domain, nearly all from one solver for A + σM."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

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
# The fewest and the most steps of the pilot run. The shift σ is their inverse length. Under the
# first it would miss the transient, and far over the second the responses would miss slow states.
FEWEST_STEPS, MOST_STEPS = 4, 12
# The weight of the problem's own states together, against 4 for all random responses. More would
# cost accuracy between those states, and for other sources.
OWN_WEIGHT = 10.0
# Past this many patterns of data, random mixtures stand for them. Few reach any one neighborhood.
MOST_PATTERNS = 12
# Soon after a pump starts or a value jumps, u has shapes that no slow response holds. So such data
# is also solved for with this many times the shift. On ten layers of SPE10, that took the worst
# error of 2000 steps from 10 % to 2 %, and it did not raise the error at the end.
QUICK = 100.0
# Cosines along each axis of a square. The last has a sixtieth of the weight of the first.
WAVES = {2: 9, 3: 6}
# Solves for each row to a tolerance, and reports the progress.
Solve = Callable[[FineSolver, Array, float], Array]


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
    count: int,
    seed: int,
    end: float | None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Responses:
    """The responses to `count` smooth random sources, to the boundary data, and a pilot run."""
    random = np.random.default_rng(seed)
    shift, steps = shift_for(problem, end)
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
    if switched:
        quick = shifted_solver(problem, QUICK * shift, 2 * patterns)
        responses = _with_data(responses, *data, QUICK * shift, quick, solve, weight)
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
    if states := list(_pilot(problem, lifting, responses, steps, solve)):
        own, held = zip(*states, strict=True)
        responses = responses.extended(problem, own, held, OWN_WEIGHT / math.sqrt(len(own)))
    return responses


def shift_for(problem: Problem, end: float | None) -> tuple[float, int]:
    """The shift, and how many steps of length 1/shift to take. They resolve the source's rate."""
    rate = 0.0
    if problem.source.depends_on_u:
        reaction = problem.source.reaction(_as_given)
        slopes = reaction.rates(problem.initial_values(), 0.0)[2]
        rate = largest(problem.comm, np.nan_to_num(slopes, nan=0.0, posinf=0.0, neginf=0.0))
    if end:
        steps = int(np.clip(math.ceil(rate * end - 1e-6), FEWEST_STEPS, MOST_STEPS))
        return steps / end, steps
    if problem.boundary.anchored and not problem.source.depends_on_u:
        return 0.0, 1
    return rate + 1 / diffusion_time(problem), MOST_STEPS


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
    left = loads - np.array([_times_k(problem, shift, row) for row in lifted])
    rows = lifted + solve(solver, np.ascontiguousarray(left), OWN_TOLERANCE)
    for load, guess, row in zip(loads, lifted, rows, strict=True):
        row[:] = _sharpened(problem, shift, solver, load, guess, row, OWN_TOLERANCE)
    responses = responses.extended(problem, rows, mixtures, weight)
    # Tight rock around a well fills slowly, in a shape that the first response lacks.
    rows = solve(solver, np.array([problem.mass @ row for row in rows]), RANDOM_TOLERANCE)
    return responses.extended(problem, rows, 0 * mixtures, weight)


def _pilot(
    problem: Problem,
    lifting: Lifting,
    responses: Responses,
    steps: int,
    solve: Solve,
) -> Iterator[tuple[Array, Array]]:
    """Long Euler steps with the source lagged, for as long as they are stable.

    They are too crude to be an answer, but they take the shapes that the answer will.
    """
    comm, shift, solver = problem.comm, responses.shift, responses.solver
    assert solver
    reaction = problem.source.reaction(_as_given)
    u, held, before = problem.initial_values(), lifting.amplitudes(0.0), None
    for step in range(1, steps + 1):
        # The first step solves for the whole state, and a later one for a small change.
        tolerance = OWN_TOLERANCE if step == 1 or not responses.end else RANDOM_TOLERANCE
        time = step / shift if responses.end else 0.0
        amplitudes = lifting.amplitudes(time)
        with np.errstate(all="ignore"):
            guess = (
                u + lifting.functions @ (amplitudes - held) if shift else lifting.functions @ held
            )
            load = reaction.assemble(u, time) + lifting.loads @ amplitudes
            residual = load - problem.outflow(guess)
            load += shift * (problem.mass @ u)
            if lifting.size:
                residual += shift * (problem.mass @ (u - guess))
            found = guess + solve(solver, residual[None], tolerance)[0]
            change = _sharpened(problem, shift, solver, load, guess, found, tolerance) - u
            if largest(comm, change) == np.inf:
                return
            if before is not None:
                weighted = problem.lumped_mass * before
                along, length = total(comm, np.array([weighted @ change, weighted @ before]))
                if (
                    along < -length
                    and not problem.source.depends_on_time
                    and not problem.boundary.timed
                ):
                    return  # it swings ever wider
        u, held, before = u + change, amplitudes, change
        yield u, amplitudes


def _sharpened(
    problem: Problem,
    shift: float,
    solver: FineSolver,
    load: Array,
    guess: Array,
    u: Array,
    tolerance: float,
) -> Array:
    """Solve K u = `load` further, where `u` has met the tolerance only relative to its guess.

    A guess without the offset, or with a lifting across a channel, errs by far more than u varies.
    """
    if solver.direct and shift:  # only the round-off of a steady offset would be left to mend
        return u
    error = tolerance * _k_norm(problem, shift, u - guess)
    for _ in range(MOST_REFINEMENTS):
        goal = tolerance * _k_norm(problem, shift, u - offset_of(problem.comm, u))
        if not error > SLACK * goal:
            break
        gain = max(goal / error, OWN_TOLERANCE)
        correction = solver.solve(load - _times_k(problem, shift, u), gain)
        u, error = u + correction, gain * _k_norm(problem, shift, correction)
    return u


def _k_norm(problem: Problem, shift: float, u: Array) -> float:
    """With the lumped mass, as it only tells whether to solve on."""
    energy = matrix_norm(problem, problem.stiffness, u)
    stored = norm(problem.comm, np.sqrt(problem.lumped_mass) * u)
    return math.hypot(energy, math.sqrt(shift) * stored)


def _as_given(f: Callable[[Expr], Expr], u: Expr, step: Expr) -> Expr:
    return f(u)


def _times_k(problem: Problem, shift: float, u: Array) -> Array:
    return problem.outflow(u) + shift * (problem.mass @ u)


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
