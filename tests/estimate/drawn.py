"""Seeded problems of many kinds on small grids, each with a run as a user might set it up."""

from functools import cache
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from problems import side, space

import msfem_dolfinx as msfem

OFFSETS = (293.0, 1e5)


class Drawn(NamedTuple):
    """A problem, its end, and the longest step that its source allows."""

    problem: msfem.Problem
    end: float
    longest: float


def cubic(V, offset, *coefficients):
    """A polynomial in u - offset. All share one compiled form."""
    zero, a, b, c = (fem.Constant(V.mesh, float(value)) for value in (offset, *coefficients))
    return lambda u: (u - zero) * (a + (u - zero) * (b + (u - zero) * c))


def field(V, random, kinds=("channels", "inclusions", "strands"), scale=1.0):
    cells = [48] * 2 if V.mesh.geometry.dim == 2 else [12] * 3
    kind, contrast = str(random.choice(kinds)), 10 ** random.uniform(1, 4)
    values = msfem.generate_field(kind, cells, contrast, int(random.integers(100)))
    return msfem.sample_field(V.mesh, scale * values)


def boxes(V, random, count, widths, inside):
    dim = V.mesh.geometry.dim
    centres, halves = random.uniform(0.25, 0.75, (count, dim, 1)), random.uniform(*widths, count)

    def kappa(x):
        within = [(abs(x[:dim] - c) < h).all(axis=0) for c, h in zip(centres, halves, strict=True)]
        return np.where(np.any(within, axis=0), inside, 1.0)

    return kappa


def front(V, random, offset=0.0):
    rate, width = 100.0, random.uniform(0.04, 0.08)

    def initial(x):
        return offset + 0.5 - 0.5 * np.tanh((x[0] - 0.12) / (0.6 * width))

    source = cubic(V, offset, rate, -rate, 0)
    problem = msfem.Problem(V, rate * width**2 / 4, source, initial)
    return Drawn(problem, random.uniform(0.05, 0.09), 0.5 / rate)


def ignition(V, random):
    """A warm spot near the threshold of a bistable source, which lights or dies."""
    rate, threshold, height = 200.0, 0.25, random.uniform(0.5, 0.9)
    centre = random.uniform(0.35, 0.65, (V.mesh.geometry.dim, 1))

    def initial(x):
        return height * np.exp(-((x[: len(centre)] - centre) ** 2).sum(axis=0) / 0.15**2)

    source = cubic(V, 0, -rate * threshold, rate * (1 + threshold), -rate)
    kappa = field(V, random, ("inclusions",), 0.05)
    return Drawn(msfem.Problem(V, kappa, source, initial), random.uniform(0.06, 0.12), 0.6 / rate)


def allen_cahn(V, random, offset=0.0):
    """A closed box, with a circle that is well on its way to collapse."""
    eps, radius = random.uniform(0.04, 0.07), random.uniform(0.25, 0.33)
    dim = V.mesh.geometry.dim

    def initial(x):
        distance = np.sqrt(((x[:dim] - 0.47) ** 2).sum(axis=0))
        return offset + np.tanh((radius - distance) / eps / 2**0.5)

    problem = msfem.Problem(V, 1.0, cubic(V, offset, eps**-2, 0, -(eps**-2)), initial)
    return Drawn(problem, random.uniform(0.4, 0.9) * radius**2 / (2 * dim - 2), 0.5 * eps**2)


def lenses(V, random, offset=0.0):
    kappa = boxes(V, random, 3, (0.08, 0.2), 10 ** random.uniform(-6, -3))
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), offset + 1.0)]
    return Drawn(msfem.Problem(V, kappa, 0.0, offset, bcs), random.uniform(0.3, 3), np.inf)


def barrier(V, random):
    at, gap, tight = (
        random.uniform(0.35, 0.65),
        random.uniform(0, 0.2),
        10 ** random.uniform(-5, -2),
    )

    def kappa(x):
        return np.where((abs(x[0] + 0.2 * (x[1] - 0.5) - at) < 0.05) & (x[1] > gap), tight, 1.0)

    bcs = [msfem.Dirichlet(side(V, 0, 0.0), 1.0), msfem.Dirichlet(side(V, 0, 1.0), 0.0)]
    return Drawn(msfem.Problem(V, kappa, 0.0, 0.0, bcs), random.uniform(0.05, 0.5), np.inf)


def spot(V, centre, radius):
    x = ufl.SpatialCoordinate(V.mesh)
    return ufl.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / radius**2)


def constants(V, *values):
    return [fem.Constant(V.mesh, float(value)) for value in values]


def pulse(V, random):
    on = random.uniform(0.3, 0.9)
    on, off, a, b = constants(V, on, on + random.uniform(0.01, 0.05), *random.uniform(0.3, 0.7, 2))

    def source(t):
        return 0.2 + ufl.conditional(ufl.And(t > on, t < off), 100, 0) * spot(V, (a, b), 0.06)

    kappa = field(V, random, ("inclusions",), 0.02)
    return Drawn(msfem.Problem(V, kappa, source, 0.0, [msfem.Dirichlet()]), 1.0, np.inf)


def moving_spot(V, random):
    speed, radius = constants(V, random.uniform(2, 8), random.uniform(0.05, 0.15))

    def source(t):
        return spot(V, (0.5 + 0.3 * ufl.cos(speed * t), 0.5 + 0.3 * ufl.sin(speed * t)), radius)

    kappa = field(V, random, scale=10 ** random.uniform(-2, 0))
    return Drawn(msfem.Problem(V, kappa, source, 0.0, [msfem.Dirichlet()]), 1.0, np.inf)


def offset(V, random):
    kind = (front, allen_cahn, lenses)[random.integers(3)]
    return kind(V, random, float(random.choice(OFFSETS)))


def oscillating_side(V, random):
    frequency = 2 * np.pi * random.uniform(2, 10)
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), lambda x, t: np.sin(frequency * t) + 0 * x[0])]
    kappa = field(V, random, scale=10 ** random.uniform(-1, 0))
    return Drawn(msfem.Problem(V, kappa, 0.0, 0.0, bcs), 1.0, np.inf)


def channels(V, random):
    rate = random.uniform(50, 150)

    def initial(x):
        return 4 * (0.5 - x[0]) * (0.5 - x[1])

    source = cubic(V, 0, rate, 0, -rate)
    problem = msfem.Problem(V, field(V, random), source, initial, [msfem.Dirichlet()])
    return Drawn(problem, 0.1, 0.5 / rate)


KINDS = (
    *(front, ignition, allen_cahn, lenses, barrier),
    *(pulse, moving_spot, offset, oscillating_side, channels),
)
COUNT = 5 * len(KINDS)


def draw(seed: int) -> tuple[Drawn, dict[str, Any] | None, dict[str, Any]]:
    """A problem, the options of its basis, and those of `solve`. Every fifth round is in 3D."""
    random, solid = np.random.default_rng(seed), seed // len(KINDS) % 5 == 4
    V = space([12] * 3 if solid else [48] * 2)
    drawn = KINDS[seed % len(KINDS)](V, random)
    drawn = drawn._replace(problem=drawn.problem.renewed(mass="consistent"))  # as in its basis
    count = max(int(10 ** random.uniform(1.3, 2.8)), int(drawn.end / drawn.longest) + 1)
    scheme = str(random.choice(["implicit-euler", "etd", "sbdf2", "sbdf2"]))
    run = {"step": drawn.end / count, "end": drawn.end, "scheme": scheme}
    if random.random() < 0.2:
        run = {"end": drawn.end, "time_tolerance": 10 ** random.uniform(-3, -1.7)}
    basis = {"coarse": [3] * 3 if solid else [6] * 2, "modes": int(random.integers(4, 13))}
    way = random.choice(["fine", "gmsfem", "msgfem", "msgfem", "global", "global", "online"])
    if way == "online":
        run["online"] = msfem.Online(tolerance=10 ** random.uniform(-4, -2))
    elif way != "fine" and random.random() < 0.5:
        run["deim"] = msfem.Deim()
    basis |= {"snapshots": "global", "end": drawn.end} if way == "global" else {}
    basis |= {"method": "msgfem"} if way == "msgfem" else {}
    return drawn, None if way == "fine" else basis, run


def name(seed: int) -> str:
    return KINDS[seed % len(KINDS)].__name__


def converged(drawn: Drawn) -> msfem.Solution:
    """The fine solution, with a time error far under any that is judged."""
    return msfem.solve(drawn.problem, end=drawn.end, time_tolerance=1e-5, estimate="residual")


class Outcome(NamedTuple):
    """The estimated and the true error of a run, each in energy and in L²."""

    estimated: np.ndarray
    true: np.ndarray
    solution: msfem.Solution


def judged(solution: msfem.Solution, truth: msfem.Solution) -> Outcome:
    """The true errors are taken without the offset, which would hide them in L²."""
    problem = solution.problem
    level = min((0.0, *OFFSETS), key=lambda offset: abs(offset - truth.values.mean()))
    u, reference = (problem.function(run.values - level) for run in (solution, truth))
    errors = msfem.relative_errors(u, reference, problem)
    return Outcome(np.array(solution.estimates.total), np.array(errors[::2]), solution)


@cache
def with_truth(seed: int) -> tuple[Drawn, dict[str, Any] | None, dict[str, Any], msfem.Solution]:
    drawn, basis, run = draw(seed)
    return drawn, basis, run, converged(drawn)


def as_drawn(seed: int) -> Outcome:
    drawn, options, run, truth = with_truth(seed)
    basis = options and msfem.build_basis(drawn.problem, **options)
    return judged(msfem.solve(drawn.problem, basis, **run), truth)


def to_accuracy(seed: int, accuracy: float) -> Outcome:
    drawn, *_, truth = with_truth(seed)
    return judged(msfem.solve(drawn.problem, end=drawn.end, accuracy=accuracy), truth)
