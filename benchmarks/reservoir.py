"""A reservoir of 60 x 220 x 85 cells: a steady flow across it, and a five-spot on schedules.

    mpirun -n 2 python benchmarks/reservoir.py steady|wells [--field FILE] [--compared STEPS]

FILE is a .npz with `kx` and `kz`, such as SPE10's model 2. Without it the field is generated.
"""

import argparse
import warnings

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from measure import now, peak_gigabytes
from tables import header, line, percent

import msfem_dolfinx as msfem

CELLS, SIZE, COARSE = (60, 220, 85), (1200, 2200, 170), (6, 22, 17)
STEP, END = 0.05, 100.0
# A skilled user would solve each step only as far as the answer needs.
LOOSE = {"ksp_rtol": 1e-4}


def medium(file, elements):
    domain = msfem.box_mesh(CELLS, SIZE)
    if file:
        planar, vertical = (np.load(file)[name] for name in ("kx", "kz"))
    else:
        vertical = (planar := msfem.generate_field("lognormal", CELLS, 1e6, seed=0) / 100) / 10
    kappa = msfem.sample_field(domain, np.stack([planar, planar, vertical], axis=-1))
    return fem.functionspace(domain, ("DG", 0) if elements == "cells" else ("Lagrange", 1)), kappa


def five_spot(V, kappa):
    shifts = msfem.Schedule([0, 10, 25, 30, 55, 70, 90], [1, 0, 2, 1, 0.5, 0, 1], "step")
    rates = {
        (600, 1100): lambda t: 4e4 * (1 + 0.5 * np.sin(2 * np.pi * t / 3)),
        (20, 10): -1e4,
        (1180, 10): lambda t: -1e4 * shifts(t),
        (20, 2190): lambda t: -1e4 * (2 - shifts(t)),
        (1180, 2190): -1e4,
    }
    wells = {str(at): msfem.Well([*at, 0], [*at, SIZE[2]], rate=q) for at, q in rates.items()}
    return msfem.Problem(V, kappa, capacity=1e-3, wells=wells)


def show(*cells):
    if MPI.COMM_WORLD.rank == 0:
        line(*cells)


def wells(given):
    began = now()
    problem = five_spot(*medium(given.field, given.elements))
    _ = problem.A, problem.M
    setup, kept, errors = now() - began, {}, {}

    def keep(state):
        if 0 < state.step <= given.compared and (state.step < 4 or state.step % 15 == 0):
            kept[state.step] = state.u

    basis = msfem.build_basis(problem, COARSE, 12, snapshots="global", end=END)
    offline = now() - began - setup
    solution = msfem.solve(problem, basis, step=STEP, end=END, scheme="sbdf2", watch=keep)
    whole, memory, estimate = now() - began, peak_gigabytes(), max(solution.estimates.total)
    parts = {**solution.seconds, "setup": setup + solution.seconds["setup"], "offline": offline}
    show("Our run", f"{whole:.0f} s, {memory:.2g} GB on the largest rank")
    show("Its parts", ", ".join(f"{name} {seconds:.0f} s" for name, seconds in parts.items()))
    show("Its estimate at the end", percent(estimate))
    del basis, solution

    def fine(label, steps, options):
        stamps = [now()]

        def compare(state):
            stamps.append(now())
            if state.step in kept:
                errors[state.step] = msfem.relative_errors(kept[state.step], state.u, problem)

        run = {"scheme": "sbdf2", "estimate": "residual", "petsc_options": options, "reports": 1}
        msfem.solve(problem, step=STEP, end=steps * STEP, watch=compare, **run)
        # The first steps need more iterations than the rest, so the later half times the rest.
        step = np.diff(stamps)[-steps // 2 :].mean()
        theirs = setup + stamps[-1] - stamps[0] + step * (END / STEP - steps)
        show(label, f"{step:.2g} s a step, {theirs:.0f} s in all: {theirs / whole:.2g} times ours")

    fine("The fine solver at a tolerance of 10⁻⁴", given.compared, LOOSE)
    fine("The fine solver as it comes", max(given.compared // 8, 2), None)
    for norm, name in (("energy", "energy"), ("l2", "L²")):
        found = {step: getattr(error, norm) for step, error in errors.items()}
        worst, median = max(found, key=found.get), np.median(list(found.values()))
        text = f"{percent(median)} in the median, {percent(found[worst])} at step {worst}"
        show(f"Our {name} error, up to step {given.compared}", text)


def steady(given):
    began = now()
    V, kappa = medium(given.field, given.elements)
    ends = (
        mesh.locate_entities_boundary(V.mesh, 2, lambda x, y=y: np.isclose(x[1], y))
        for y in (0, SIZE[1])
    )
    bcs = [msfem.Dirichlet(next(ends), 1.0, name="inlet"), msfem.Dirichlet(next(ends))]
    problem = msfem.Problem(V, kappa, bcs=bcs)
    _ = problem.A
    show("set-up", f"{now() - began:.0f} s")

    def timed(label, solve):
        began = now()
        solution = solve()
        permeability = solution.flows["inlet"] * SIZE[1] / (SIZE[0] * SIZE[2])
        seconds = f"{now() - began:.0f} s, {peak_gigabytes():.2g} GB so far"
        show(label, f"{seconds}, effective permeability {permeability:.5g}")
        return solution

    fine = timed("fine", lambda: msfem.solve(problem))
    coarse = timed(
        "10 global functions a node",
        lambda: msfem.solve(problem, msfem.build_basis(problem, COARSE, 10, snapshots="global")),
    )
    error = msfem.relative_errors(coarse.u, fine.u, problem).energy
    show("their energy error", f"{percent(error)}, estimated {percent(coarse.estimate)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=("steady", "wells"))
    parser.add_argument("--elements", choices=["cells", "nodal"], default="cells")
    parser.add_argument("--field")
    parser.add_argument("--compared", type=int, default=240, help="steps of the fine solver")
    given = parser.parse_args()
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    if MPI.COMM_WORLD.rank == 0:
        header("What", "Result")
    {"steady": steady, "wells": wells}[given.part](given)
