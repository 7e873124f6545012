"""Example 2.1: adaptive against uniform online enrichment (Tables 1-4, Figures 1 and 2).

mpirun -n 2 python demos/paper/example_2_1.py --out out/paper
"""

from itertools import product

import numpy as np
from matplotlib.patches import Rectangle
from setting import (
    IS_ROOT,
    SIGNS,
    column,
    make_basis,
    make_problem,
    panels,
    percent,
    select,
    show_image,
    solve_and_keep,
    start,
    write_table,
)

import msfem_dolfinx as msfem

MODES = (1, 2, 3)
# "reset" is the paper's method 1, and "stiffness" the operator of its local problems (8).
# An adaptive level enriches the fewest neighborhoods that hold 70 % of the squared residual.
MARKINGS = {"uniform": {"uniform": True, "levels": 2}, "adaptive": {"share": 0.7, "levels": 4}}


def stepping(sign, epsilon):
    """The paper's step, except where Allen-Cahn's growth needs step ≤ ε²."""
    if sign == "allen-cahn" and epsilon**2 < 1e-3:
        return {"scheme": "etd", "step": 1e-4}
    return {"scheme": "implicit-euler", "step": 1e-3}


def level_rows(solution, **labels):
    """The last step of a run, before its first level of enrichment and after each."""
    return [
        {**labels, "level": number, "dofs": level.dofs, **percent(level.errors)}
        for number, level in enumerate(solution.levels)
    ]


def enrich_every_step(problem, bases, sign, end):
    """Tables 1-3. Also gives the fine solution at the end."""
    rows, settings = [], {"end": end, "reference": True, "reports": 1, **stepping(sign, 0.01)}
    for modes, marking in product(MODES, MARKINGS):
        online = msfem.Online("reset", operator="stiffness", **MARKINGS[marking])
        solution = msfem.solve(problem, bases[modes], online=online, **settings)
        labels = {"sign": sign, "modes": modes, "marking": marking}
        levels = level_rows(solution, **labels)
        rows += [{**row, "estimate": None, "warned": None} for row in levels]
        rows[-1] |= {"estimate": 100 * solution.estimate, "warned": bool(solution.warnings)}
    return rows, solution.reference.u


def enrich_one_step(problem, bases, sign):
    """From a fine state, no error is inherited, so the levels show their own convergence."""
    rows, settings = [], stepping(sign, 0.01)
    for modes, marking in product(MODES, MARKINGS):
        choice = MARKINGS[marking] | {"levels": 2 * MARKINGS[marking]["levels"]}
        online = msfem.Online("reset", operator="stiffness", **choice)
        solution = msfem.solve(
            problem, bases[modes], end=settings["step"], online=online, reference=True, **settings
        )
        rows += level_rows(solution, sign=sign, modes=modes, marking=marking)
    return rows


def without_enrichment(problem, bases, sign, epsilon, end):
    """Table 4: the errors half way and at the end. The paper does not give its modes."""
    rows, settings = [], {"end": end, **stepping(sign, epsilon)}
    half = round(end / settings["step"] / 2)
    _, fine = solve_and_keep(problem, every=half, **settings)
    for modes, basis in bases.items():
        solution, kept = solve_and_keep(problem, basis, every=half, reports=2, **settings)
        for time, report in zip(fine, solution.history, strict=True):
            rows.append(
                {"sign": sign, "epsilon": epsilon, "modes": modes, "time": time}
                | percent(msfem.relative_errors(kept[time], fine[time], problem))
                | {"estimate": 100 * report.estimate, "warned": bool(solution.warnings)}
            )
    return rows


def draw_setting(options):
    """Figures 1 and 2: the coarse grid with a cell and a neighborhood, and the two fields."""
    figure, (axes,) = panels(1, 3)
    H, lines = 1 / options.coarse, np.linspace(0, 1, options.coarse + 1)
    axes[0].hlines(lines, 0, 1, "0.6", lw=0.5)
    axes[0].vlines(lines, 0, 1, "0.6", lw=0.5)
    for width, corner, colour, label in (
        (3, 1.5, "0.85", "oversampled"),
        (2, 2, "C0", "neighborhood"),
        (1, 2, "C1", "coarse cell"),
    ):
        patch = Rectangle((corner * H,) * 2, width * H, width * H, color=colour, label=label)
        axes[0].add_patch(patch)
    axes[0].set(title=f"H = 1/{options.coarse}", aspect=1, xlim=(0, 1), ylim=(0, 1))
    axes[0].legend(loc="upper right")
    for panel, (name, field) in zip(axes[1:], options.fields.items(), strict=True):
        show_image(panel, field, name, cmap="Greys", norm="log")
    figure.savefig(options.out / "figures-1-2.png")


def draw_levels(out, rows):
    figure, axes = panels(1, 2)
    for panel, sign in zip(axes[0], SIGNS, strict=True):
        for modes, (marking, style) in product(MODES, [("uniform", "s--"), ("adaptive", ".-")]):
            run = select(rows, sign=sign, modes=modes, marking=marking)
            label = f"{modes}, {marking}"
            panel.semilogy(
                column(run, "dofs"), column(run, "energy"), f"C{modes - 1}{style}", label=label
            )
        panel.set(title=sign, xlabel="DOFs", ylabel="energy error, %")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right", title="modes")
    figure.set_figwidth(8.5)
    figure.savefig(out / "levels.png")


def main():
    V, options = start(__doc__)
    field, out = options.fields["kappa1"], options.out
    bases = {modes: make_basis(V, options, "kappa1", modes) for modes in MODES}
    # Allen-Cahn's steps are ten times shorter, and its phases have formed by t = 0.005.
    ends = {"printed": 0.1, "allen-cahn": 0.005}
    if options.quick:
        ends = {"printed": 0.003, "allen-cahn": 0.0003}

    every_step, one_step, offline = [], [], []
    for sign in SIGNS:
        rows, fine = enrich_every_step(make_problem(V, field, sign), bases, sign, ends[sign])
        every_step += rows
        one_step += enrich_one_step(make_problem(V, field, sign, initial=fine), bases, sign)
    write_table(out, "tables-1-3", every_step, "Tables 1-3: the last step's levels, errors in %")
    write_table(out, "one-step", one_step, "One more step, from the fine solution, errors in %")

    for sign, epsilon in product(SIGNS, (0.1, 0.01)):
        problem = make_problem(V, field, sign, epsilon)
        end = 0.004 if options.quick else 0.2
        offline += without_enrichment(problem, bases, sign, epsilon, end)
    write_table(out, "table-4", offline, "Table 4: no enrichment, errors in %")

    if IS_ROOT:
        draw_setting(options)
        draw_levels(out, one_step)


if __name__ == "__main__":
    main()
