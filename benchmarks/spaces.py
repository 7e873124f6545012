"""Error against size and against time, for each space and for a plain coarser mesh."""

import time
import warnings

import numpy as np
from cases import CASES, STEP, STEPS, make_problem
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator
from tables import header, line, percent
from threadpoolctl import threadpool_limits

import msfem_dolfinx as msfem

CASE, OPTIONS = CASES["smooth"], {"step": STEP, "end": STEPS * STEP, "scheme": "etd"}
SPACES = {
    "global": {"snapshots": "global", "end": STEPS * STEP},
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


@threadpool_limits.wrap(limits=1)
def main(out):
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    CASES["tiny"].basis(make_problem(CASES["tiny"])[0])  # warm the compile cache
    began = time.process_time()
    problem, _ = make_problem(CASE)
    setup = time.process_time() - began
    truth = msfem.solve(problem, **OPTIONS)
    fine_seconds, curves = time.process_time() - began, {}
    print(f"the fine solve has {truth.dofs} unknowns and takes {fine_seconds:.1f} s\n")
    header("Space", "Size", "Unknowns", "Energy error", "L² error", "Total, s")

    def row(label, size, dofs, u, seconds):
        errors = msfem.relative_errors(u, truth.u, problem)
        curves.setdefault(label, []).append((dofs, seconds, 100 * errors.energy, 100 * errors.l2))
        line(label, size, dofs, percent(errors.energy), percent(errors.l2), f"{seconds:.1f}")

    for label, options in SPACES.items():
        for modes in (3, 5, 8, 12):
            began = time.process_time() - setup
            basis = msfem.build_basis(problem, CASE.coarse, modes, **options)
            solution = msfem.solve(problem, basis, **OPTIONS, **CASE.options)
            row(label, f"{modes} modes", solution.dofs, solution.u, time.process_time() - began)
    for cells in (32, 64, 128):
        began = time.process_time()
        solution = msfem.solve(make_problem(CASE._replace(cells=(cells, cells)))[0], **OPTIONS)
        seconds = time.process_time() - began
        row(
            "plain elements",
            f"{cells}² cells",
            solution.dofs,
            on_fine_grid(problem, solution, cells),
            seconds,
        )

    figure = Figure(figsize=(10, 7), layout="constrained")
    for (error, cost), panel in np.ndenumerate(figure.subplots(2, 2, sharex="col", sharey="row")):
        for label, points in curves.items():
            panel.loglog(*np.transpose(points)[[cost, 2 + error]], "o-", label=label)
        panel.axvline(
            (truth.dofs, fine_seconds)[cost], color="0.5", linestyle=":", label="fine solve"
        )
        panel.set(
            xlabel=("unknowns", "total time, s")[cost],
            ylabel=("energy error, %", "L² error, %")[error],
        )
        panel.xaxis.set_minor_formatter("")
        panel.label_outer()
        panel.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.savefig(out / "spaces.png", dpi=90)
