"""Error against size and against time, for each space and for a plain coarser mesh."""

import time
import warnings

import numpy as np
from cases import CASES, STEP, STEPS, make_problem
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator

import msfem_dolfinx as msfem

CASE, OPTIONS = CASES["smooth"], {"step": STEP, "end": STEPS * STEP, "scheme": "etd"}
SPACES = {
    "gmsfem": {},
    "gmsfem, random snapshots": {"snapshots": "random"},
    "gmsfem, oversampled": {"oversampling": 0.25},
    "msgfem": {"method": "msgfem"},
}


def on_fine_grid(problem, coarser, cells):
    x = coarser.problem.V.tabulate_dof_coordinates()
    values = coarser.values[np.lexsort(np.rint(x.T * cells))].reshape(cells + 1, -1).T
    interpolate = RegularGridInterpolator([np.linspace(0, 1, cells + 1)] * 2, values)
    return problem.function(interpolate(problem.V.tabulate_dof_coordinates()[:, :2].clip(0, 1)))


def main(out):
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    began = time.perf_counter()
    problem, _ = make_problem(CASE)
    setup = time.perf_counter() - began
    truth = msfem.solve(problem, **OPTIONS)
    fine_seconds, curves = time.perf_counter() - began, {}
    print(f"the fine solve has {truth.dofs} unknowns and takes {fine_seconds:.1f} s\n")
    print("| Space | Size | Unknowns | Energy error | L² error | Total, s |\n" + "| --- " * 6 + "|")

    def row(label, size, dofs, u, seconds):
        errors = msfem.relative_errors(problem, u, truth.u)
        curves.setdefault(label, []).append((dofs, seconds, 100 * errors.energy))
        print(
            f"| {label} | {size} | {dofs} | {100 * errors.energy:.3g} % | {100 * errors.l2:.2g} % | {seconds:.1f} |",
            flush=True,
        )

    for label, options in SPACES.items():
        for modes in (3, 5, 8, 12):
            began = time.perf_counter() - setup
            basis = msfem.build_basis(problem, CASE.coarse, modes, **options)
            solution = msfem.solve(problem, basis, **OPTIONS, **CASE.options)
            row(label, f"{modes} modes", solution.dofs, solution.u, time.perf_counter() - began)
    for cells in (32, 64, 128):
        began = time.perf_counter()
        solution = msfem.solve(make_problem(CASE._replace(cells=(cells, cells)))[0], **OPTIONS)
        seconds = time.perf_counter() - began
        row(
            "plain elements",
            f"{cells}² cells",
            solution.dofs,
            on_fine_grid(problem, solution, cells),
            seconds,
        )

    figure = Figure(figsize=(10, 4), layout="constrained")
    for k, panel in enumerate(figure.subplots(1, 2, sharey=True)):
        for label, points in curves.items():
            panel.loglog(*np.transpose(points)[[k, 2]], "o-", label=label)
        panel.axvline(
            (truth.dofs, fine_seconds)[k], color="0.5", linestyle=":", label="the fine solve"
        )
        panel.set(xlabel=("unknowns", "total time, s")[k])
        panel.grid(alpha=0.3)
    figure.axes[0].set(ylabel="energy error, %")
    figure.axes[0].legend()
    figure.savefig(out / "spaces.png", dpi=90)
