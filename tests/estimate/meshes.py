"""Seeded runs in time, whose mesh's estimate is compared with runs on a finer mesh.

python tests/estimate/meshes.py FIRST LAST
"""

import sys
import warnings

import numpy as np
import ufl
from dolfinx import fem

import msfem_dolfinx as msfem
from msfem_dolfinx.estimate.scale import Scale
from msfem_dolfinx.mesh.geometry import midpoints

CELLS, FINER = 24, 6
KINDS = ("Lagrange", 1), ("DG", 0)


def drawn(seed, count, element):
    random = np.random.default_rng(seed)
    V = fem.functionspace(msfem.box_mesh([count] * 2), element)
    lengths, variance = random.uniform(0.04, 0.2, 2), random.uniform(0.5, 5)
    field = msfem.random_field(
        "lognormal", [CELLS] * 2, variance=variance, lengths=lengths, seed=seed
    )
    if seed % 4 == 3:
        field = np.where(field > 1.5, 10 ** random.uniform(1, 3), 1.0)
    (a, b), rate, kind = random.uniform(0.2, 0.8, 2), random.uniform(20, 200), seed % 5
    left = msfem.Dirichlet(lambda x: x[0] < 1e-9, lambda t: np.sin(rate * t) if kind else 1.0)
    given = [
        {"bcs": [left]},
        {"bcs": [left]},
        {"source": lambda x: ufl.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.02)},
        {"source": lambda u: rate * (u - u**3), "initial": lambda x: np.cos(7 * a * x[0] + x[1])},
        {
            "initial": lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
            "bcs": [msfem.Dirichlet()],
        },
    ][kind]
    problem = msfem.Problem(V, msfem.sample_field(V.mesh, field), **given)
    return problem, 10 ** random.uniform(-2.3, -1.3)


def cell_means(solution):
    V = solution.problem.V
    means, places = np.zeros((CELLS, CELLS)), (midpoints(V.mesh) * CELLS).astype(int)
    np.add.at(means, tuple(places.T), solution.u.x.array[V.dofmap.list].mean(axis=1))
    return means * CELLS**2 / len(places)


def estimate_over_truth(seed):
    """In L², of the cells' means. The truth is the mean of both elements on the finer mesh."""

    def run(count, element, estimate):
        problem, end = drawn(seed, count, element)
        return msfem.solve(problem, step=end / 80, end=end, scheme="sbdf2", estimate=estimate)

    ours = run(CELLS, KINDS[seed // 5 % 2], "full")
    truth = sum(cell_means(run(FINER * CELLS, kind, "residual")) for kind in KINDS) / 2
    scale = Scale(ours.problem, ours.values, ours.problem.initial_values()).l2
    return ours.estimates.mesh.l2 * scale / np.sqrt(((cell_means(ours) - truth) ** 2).mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    ratios = np.array([estimate_over_truth(seed) for seed in range(*map(int, sys.argv[1:]))])
    print(ratios.round(2), "\nleast, median and most:", np.quantile(ratios, [0, 0.5, 1]).round(2))
