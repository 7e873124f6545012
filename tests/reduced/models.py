"""Seeded reduced models, each judged at its corners and at 100 other values.

The truth is SciPy's solve, or for a run in time the modal integrator. The whole campaign is

    ./run python tests/reduced/models.py 0 30
"""

import itertools
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.sparse.linalg import spsolve

import msfem_dolfinx as msfem

sys.path.append(str(Path(__file__).parents[1] / "estimate"))
from modal import as_scipy, integrated


def draw(seed, facies=None, decades=None):
    """A problem with a parameter for κ in each facies, its ranges, its data and its options."""
    random, cells = np.random.default_rng(seed), 24
    mesh, transient = msfem.box_mesh([cells] * 2, comm=MPI.COMM_SELF), seed % 3 == 2
    facies = facies or int(random.integers(2, 4 if transient else 9))
    decades = decades or random.uniform(1, 2 if transient else 3)
    blocks = int(random.integers(3, 5))
    labels = random.permutation(np.arange(blocks**2) % facies).reshape(blocks, blocks)
    if random.random() < 0.5:  # folded layers
        x, y = np.indices((cells, cells)) / cells
        height = x * random.uniform(-1, 1) + y + 0.15 * np.sin(random.uniform(3, 8) * x)
        labels = np.digitize(height, np.quantile(height, np.arange(1, facies) / facies))
    constants = [fem.Constant(mesh, 1.0) for _ in range(facies)]

    def kappa(x):
        places = (x[:2] * len(labels)).astype(int)
        return np.array([float(k) for k in constants])[labels[tuple(places)]]

    ramp = msfem.Schedule([0, random.uniform(0.2, 0.6), 1], [0, 1, random.random()])
    given = {"left": ramp if transient else 1.0, "right": 0.0}
    bcs = [
        msfem.Dirichlet(lambda x, at=at: np.isclose(x[0], at), value, name=name)
        for at, (name, value) in enumerate(given.items())
    ]
    wells = {}
    if random.random() < 0.5:
        given["well"] = -(10 ** (-decades / 2))
        wells["well"] = msfem.Well(random.uniform(0.2, 0.8, 2), rate=given["well"])
    probes = {f"probe {k}": random.uniform(0.1, 0.9, 2) for k in range(2)}
    V = fem.functionspace(mesh, ("Lagrange", 1))
    problem = msfem.Problem(V, kappa, bcs=bcs, wells=wells, probes=probes, mass="lumped")
    options = {"accuracy": float(random.choice([0.01, 0.01, 0.05]))}
    if transient:
        options |= {"step": 1 / random.choice([20, 200, 400]), "end": 1.0, "scheme": "sbdf2"}
    top = 10.0 if transient else 1.0
    data = {k: v if callable(v) else msfem.Schedule([0, 1], [v, v]) for k, v in given.items()}
    return problem, dict.fromkeys(constants, (top / 10**decades, top)), data, options


def steady_errors(problem, data, answer, k):
    A, fixed, terms = as_scipy(problem.A), problem.boundary.fixed, problem.boundary.terms
    u, load, free = problem.initial_values(), np.zeros(problem.dofs), np.ones(problem.dofs, bool)
    load[problem.boundary.loaded], free[fixed] = problem.boundary.load(0.0), False
    u[free] = spsolve(A[free][:, free].tocsc(), (load - A @ u)[free])
    flows = {t.name: (A @ u - load)[t.nodes].sum() for t in terms if t.kind == "value"}
    largest = max(map(abs, [*flows.values(), load.sum()]))
    errors = [abs(answer.final_flows[name][k] - q) / largest for name, q in flows.items()]
    for name, (nodes, weights) in problem.probes.items():
        errors.append(abs(answer.probes[name][k, -1] - weights @ u[nodes]) / np.ptp(u))
    return u, errors


def transient_errors(problem, data, answer, k):
    times, errors = answer.times, []
    truth = integrated(problem, data, data["left"].t, times)
    for name, values in truth.probes.items():
        swing = max(np.ptp(values), 1e-3 * max(np.ptp(truth.values), 1))
        errors.append(abs(answer.probes[name][k] - values).max() / swing)
    errors.append(abs(answer.stored[k] - truth.stored).max() / np.ptp(truth.stored))
    later = times[1:] > max(0.05, times[3])
    flows = {name: (np.diff(v) / np.diff(times))[later] for name, v in truth.volumes.items()}
    faint = 1e-3 * max(abs(values).max() for values in flows.values())
    for name, values in flows.items():
        off = abs(answer.flows[name][k, 1:][later] - values).max()
        errors.append(off / max(np.ptp(values), faint))
    return truth.values, errors


def outcome(seed, count=100, **choices):
    """The model, its true error at each value, and its indicator there."""
    problem, ranges, data, options = draw(seed, **choices)
    model = msfem.reduce(problem, ranges, **options)
    corners = list(itertools.product((0, 1), repeat=len(ranges)))
    inside = np.random.default_rng(seed + 1).random((count, len(ranges)))
    answer, worst = model.query(model.family.from_unit(np.vstack([corners, inside]))), []
    for k, row in enumerate(answer.values):
        with model.family.at(row) as varied:
            judge = transient_errors if "end" in options else steady_errors
            u, errors = judge(varied, data, answer, k)
            final = msfem.relative_errors(answer.u(k), varied.function(u), varied)
        worst.append(max(*errors, final.energy, final.l2))
    return model, np.array(worst), answer.indicator


def main(first, last):
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    yes = []
    for seed in range(first, last):
        began, (model, true, indicator) = time.perf_counter(), outcome(seed)
        asked, stated = model.training["accuracy"], max(*model.error, model.record_error)
        low, high = np.quantile(indicator / true, [0.05, 0.95])
        print(
            f"{seed}: {model.verdict}, {len(model.ranges)} parameters, {model.size} unknowns, "
            f"{model.training['runs']} runs, {model.training['seconds']:.0f} s of "
            f"{time.perf_counter() - began:.0f}. Of the request: stated {stated / asked:.2f}, "
            f"steps {model.step_error / asked:.2f}, true {true.max() / asked:.2f}. "
            f"Indicator over error: {low:.2g} to {high:.2g}",
            flush=True,
        )
        yes += [true.max() / asked] * (model.verdict == "yes")
    worst = max(yes, default=0.0)
    print(f"{len(yes)} of {last - first} said yes; worst: {worst:.2f}")
    return worst > 1.5


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
