"""Seeded runs with tables, pulses and wells, each asked for an accuracy and judged on its record.

Every fourth is large enough, and has enough steps, for a basis to be tried. The whole campaign is

    ./run python tests/estimate/records.py 0 200
"""

import sys
import time
import warnings
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from modal import integrated

import msfem_dolfinx as msfem


def table(random, many):
    """A schedule between 0 and about 1, in a run that ends at 1."""
    kind = random.choice(["wave", "walk"] if many else ["wave", "walk", "steps", "flood", "burst"])
    if kind == "wave":
        periods = random.uniform(14, 24) if many else random.uniform(1, 8)
        t = np.linspace(0, 1, int(40 * periods))
        return msfem.Schedule(t, 0.5 - 0.5 * np.cos(2 * np.pi * periods * t))
    if kind == "walk":
        t = np.linspace(0, 1, random.integers(50, 80) if many else random.integers(4, 60))
        return msfem.Schedule(t, random.random(len(t)))
    if kind == "steps":
        t = np.append(0, np.sort(random.random(random.integers(1, 8))))
        return msfem.Schedule(t, random.random(len(t)), between="step")
    start, width = random.uniform(0.001, 0.95), 10 ** random.uniform(-4.5, -2.5)
    count = 1 if kind == "flood" else random.integers(3, 8)
    t = np.r_[0, start + width * np.arange(2 * count + 1), 1]
    pulses = np.r_[0, np.arange(2 * count + 1) % 2, 0]
    return msfem.Schedule(t, pulses + random.uniform(0, 0.2) * t)


def draw(seed):
    """A problem, its data by name, its rate of decay, and the options of `solve`."""
    random, large = np.random.default_rng(seed), seed % 4 == 3
    cells = [160] * 2 if large else [9] * 3 if seed % 8 == 2 else [int(random.integers(20, 40))] * 2
    mesh, dim = msfem.box_mesh(cells, comm=MPI.COMM_SELF), len(cells)
    kind = str(random.choice(["lognormal", "channels", "inclusions"]))
    field = msfem.generate_field(kind, cells, 10 ** random.uniform(1, 4), seed)
    field *= 10 ** random.uniform(-1, 1.5) / np.exp(np.log(field).mean())
    level, kappa = random.choice([0.0, 300.0]), np.exp(np.log(field).mean())
    decay = 0.0 if level or random.random() < 0.6 else random.uniform(1, 20)

    def scaled(size, offset=0.0):
        shape = table(random, large)
        return msfem.Schedule(shape.t, offset + size * shape.values, shape.between)

    data, bcs, wells = {}, [], {}
    for name, at in [("left", 0.0), ("right", 1.0)][: random.integers(1, 3)]:
        kind = random.choice(["value", "value", "transfer", "flux"])
        data[name] = scaled(kappa) if kind == "flux" else scaled(1.0, level)
        if name == "right" and kind != "flux":
            data[name] = msfem.Schedule([0, 1], [level, level])

        def on(x, at=at):
            return np.isclose(x[0], at)

        if kind == "transfer":
            bcs.append(msfem.Robin(on, kappa * 10 ** random.uniform(0, 2), data[name], name=name))
        else:
            bcs.append(
                (msfem.Flux if kind == "flux" else msfem.Dirichlet)(on, data[name], name=name)
            )
    places = list(random.uniform(0.02, 0.98, (random.integers(1, 4), dim)))
    for k in range(random.integers(0, 3)):
        data[f"well {k}"], at = scaled(-kappa), random.uniform(0.1, 0.9, dim)
        wells[f"well {k}"] = msfem.Well(at, rate=data[f"well {k}"])
        places.append(at + random.uniform(-0.08, 0.08, dim))
    rate = fem.Constant(mesh, decay)
    problem = msfem.Problem(
        fem.functionspace(mesh, ("Lagrange", 1)),
        msfem.sample_field(mesh, field),
        (lambda u: -rate * u) if decay else 0.0,
        level,
        bcs,
        mass=str(random.choice(["consistent", "lumped"])),
        wells=wells,
        probes={f"probe {k}": at for k, at in enumerate(places)},
    )
    accuracy = float(random.choice([0.01, 0.03] if large else [0.001, 0.01, 0.01, 0.03]))
    return problem, data, decay, {"end": 1.0, "accuracy": accuracy}


def errors_of(solution, data, decay=0.0):
    """The true errors at the end, and those of the record over each number's swing."""
    problem, record = solution.problem, solution.record
    knots = np.unique(np.concatenate([schedule.t for schedule in data.values()]))
    truth, times = integrated(problem, data, knots, record.times, decay), record.times
    level = problem.initial_values().min()
    final = msfem.relative_errors(
        *(problem.function(u - level) for u in (solution.values, truth.values)), problem
    )
    # A state that has all but settled is judged by the library against a floor, and not here.
    span = max(np.ptp(truth.values), *map(np.ptp, truth.probes.values()))
    errors = {"energy": final.energy, "L2": final.l2} if np.ptp(truth.values) > span / 100 else {}

    def compare(kind, found, true, beside=0.0):
        faint = 1e-3 * max(beside, *map(np.ptp, true.values())) if true else 0.0
        for name, values in true.items():
            errors[f"{kind} {name}"] = abs(found[name] - values).max() / max(np.ptp(values), faint)

    compare("probe", record.probes, truth.probes, max(span, truth.span))
    amounts = truth.volumes | {"stored": truth.stored}
    compare("volume", record.volumes | {"stored": record.stored}, amounts)
    # Flows are excused in three steps after a jump, and for a twentieth of the time to the next.
    jumps = np.unique([0, *problem.jumps(times[-1]), times[-1]])
    judged = np.ones(len(times) - 1, dtype=bool)
    for jump, gap in zip(jumps, np.diff(jumps), strict=False):
        first = np.searchsorted(times, jump * (1 - 1e-9))
        judged[first : max(first + 3, np.searchsorted(times, jump + gap / 20))] = False
    flows = {name: (np.diff(v) / np.diff(times))[judged] for name, v in truth.volumes.items()}
    if judged.any():
        beside = max(abs(values).max() for values in flows.values())
        compare("flow", {name: v[1:][judged] for name, v in record.flows.items()}, flows, beside)
    return errors


class Outcome(NamedTuple):
    """The worst true error as a multiple of the request, and what has it."""

    solution: msfem.Solution
    excess: float
    name: str


def outcome(seed):
    problem, data, decay, options = draw(seed)
    solution = msfem.solve(problem, **options)
    errors = errors_of(solution, data, decay)
    name = max(errors, key=errors.get)
    return Outcome(solution, errors[name] / options["accuracy"], name)


def main(first, last):
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    yes, in_basis = [], 0
    for seed in range(first, last):
        began, (solution, excess, name) = time.perf_counter(), outcome(seed)
        route, estimated = solution.route, solution.estimates.worst / solution.route.accuracy
        print(
            f"{seed}: {solution.verdict}, {route.space}, {route.runs} run(s), {solution.steps} "
            f"steps, {time.perf_counter() - began:.1f} s. Of the request: estimated "
            f"{estimated:.2f}, true {excess:.2f} in {name}",
            flush=True,
        )
        yes += [excess] * (solution.verdict == "yes")
        in_basis += route.space == "multiscale"
    worst = max(yes, default=0.0)
    print(f"{len(yes)} of {last - first} said yes, {in_basis} in a basis; worst: {worst:.2f}")
    return worst > 1.5


if __name__ == "__main__":
    # The truth is on the same mesh, so the verdict is judged without the mesh's own error.
    sys.modules["msfem_dolfinx.driver.solve"].check_mesh = lambda *_: None
    sys.exit(main(*map(int, sys.argv[1:])))
