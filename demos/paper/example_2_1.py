"""Example 2.1: adaptive against uniform online enrichment (Tables 1-4, Figures 1 and 2).

mpirun -n 2 python demos/paper/example_2_1.py --out out/paper
"""

from itertools import product

import numpy as np
from matplotlib.patches import Rectangle
from setting import (
    IS_ROOT,
    NAMES,
    SIGNS,
    SPACES,
    column,
    fine_states,
    grid_for,
    make_basis,
    make_grid,
    make_problem,
    once,
    panels,
    paper_basis,
    percent,
    select,
    show_image,
    solve,
    solve_and_keep,
    start,
    write_table,
)

import msfem_dolfinx as msfem

MODES = (1, 2, 3)
# An adaptive level enriches the fewest neighborhoods that hold 70 % of the squared residual.
MARKINGS = {"uniform": {"uniform": True}, "adaptive": {"share": 0.7}}


def stepping(options, sign, epsilon=0.01, end=0.1):
    """The paper's step, except where Allen-Cahn's growth needs step ≤ ε²."""
    fronts = sign == "allen-cahn" and epsilon**2 < 1e-3
    scheme, step = ("etd", 1e-4) if fronts else ("implicit-euler", 1e-3)
    return {"scheme": scheme, "step": step, "end": 2 * step if options.smoke else end}


def enrich(problem, basis, marking, levels, **steps):
    """The last step of a run, before its first level of enrichment and after each."""
    # "reset" is the paper's method 1, and "stiffness" the operator of its local problems (8).
    online = msfem.Online("reset", levels=levels, operator="stiffness", **MARKINGS[marking])
    solution = solve(problem, basis, online=online, reference=True, **steps)
    return [
        {"marking": marking, "level": number, "dofs": level.dofs, **percent(level.errors)}
        for number, level in enumerate(solution.levels)
    ]


def every_step(options, sign, modes, marking):
    """Tables 1-3. The uniform levels are as many as the paper's."""
    steps = stepping(options, sign)
    grid = grid_for(options, steps["step"])
    # So many adaptive levels add about as many functions as one uniform level does.
    adaptive = 4 if grid.coarse[0] >= 16 else 3
    levels = adaptive if marking == "adaptive" else 2 if modes == 1 else 1
    problem, basis = make_problem(grid, "kappa1", sign), paper_basis(grid, "kappa1", modes)
    rows = enrich(problem, basis, marking, levels, **steps)
    return [{"sign": sign, "modes": modes} | row for row in rows]


def one_step(options, sign):
    """From the fine state no error is inherited, so the levels show their own convergence."""
    steps, grid = stepping(options, sign), make_grid(options, "short")
    fine = solve(make_problem(grid, "kappa1", sign), **steps).u
    problem = make_problem(grid, "kappa1", sign, initial=fine)
    steps["end"] = steps["step"]
    return [
        {"sign": sign, "modes": modes} | row
        for modes, (marking, levels) in product(MODES, {"uniform": 3, "adaptive": 10}.items())
        for row in enrich(problem, paper_basis(grid, "kappa1", modes), marking, levels, **steps)
    ]


def without_enrichment(options, sign, epsilon, space):
    """Table 4: the errors half way and at the end. The paper does not give its modes."""
    steps, grid = stepping(options, sign, epsilon, end=0.2), make_grid(options, "long")
    half = round(steps["end"] / steps["step"] / 2)
    fine = fine_states(grid, "kappa1", sign, epsilon, every=half, **steps)
    # The solution has its shape by half way, so the space need look no further.
    basis = make_basis(space, grid, "kappa1", sign, epsilon, **steps | {"end": min(fine)})
    problem = make_problem(grid, "kappa1", sign, epsilon)
    _, kept = solve_and_keep(problem, basis, every=half, **steps)
    return [
        {"sign": sign, "epsilon": epsilon, "space": space, "dofs": basis.size, "time": time}
        | percent(msfem.relative_errors(u, fine[time], problem))
        for time, u in kept.items()
    ]


def draw_setting(out, grid):
    """Figures 1 and 2: the coarse grid with a cell and a neighborhood, and the two fields."""
    figure, (axes,) = panels(1, 3)
    H, lines = 1 / grid.coarse[0], np.linspace(0, 1, grid.coarse[0] + 1)
    axes[0].hlines(lines, 0, 1, "0.6", lw=0.5)
    axes[0].vlines(lines, 0, 1, "0.6", lw=0.5)
    for width, corner, colour, label in (
        (2, 2, "C0", "neighborhood"),
        (1, 2, "C1", "coarse cell"),
    ):
        patch = Rectangle((corner * H,) * 2, width * H, width * H, color=colour, label=label)
        axes[0].add_patch(patch)
    axes[0].set(title=f"H = 1/{grid.coarse[0]}", aspect=1, xlim=(0, 1), ylim=(0, 1))
    axes[0].legend(loc="upper right")
    for panel, (name, field) in zip(axes[1:], grid.fields.items(), strict=True):
        show_image(panel, field, NAMES[name], cmap="Greys", norm="log")
    figure.savefig(out / "figures-1-2.png")


def draw_levels(out, rows):
    figure, axes = panels(1, 2)
    for panel, sign in zip(axes[0], SIGNS, strict=True):
        for modes, (marking, style) in product(MODES, [("uniform", "s--"), ("adaptive", ".-")]):
            run = select(rows, sign=sign, modes=modes, marking=marking)
            label = f"{modes}, {marking}"
            panel.semilogy(
                column(run, "dofs"), column(run, "h1"), f"C{modes - 1}{style}", label=label
            )
        panel.set(title=NAMES[sign], xlabel="unknowns", ylabel="H¹ error, %")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right", title="modes")
    figure.set_figwidth(8.5)
    figure.savefig(out / "levels.png")


def main():
    options = start(__doc__)

    def table(name, title, function, runs):
        rows = [row for labels in runs for row in once(options, function, *labels)]
        write_table(options.out, name, rows, f"{title}, errors in %")
        return rows

    # Allen-Cahn takes ten times the steps, so without --full it gets Table 2 alone.
    runs = [*product(SIGNS, MODES, MARKINGS)]
    runs = [run for run in runs if options.full or run[0] == "printed" or run[1] == 2]
    table("tables-1-3", "Tables 1-3: the last step's levels", every_step, runs)
    levels = table("one-step", "One more step, from the fine solution", one_step, product(SIGNS))
    runs = product(SIGNS, (0.1,) if options.smoke else (0.1, 0.01), SPACES)
    table("table-4", "Table 4: no enrichment", without_enrichment, runs)
    grid = make_grid(options, "short")
    if IS_ROOT:
        draw_setting(options.out, grid)
        draw_levels(options.out, levels)


if __name__ == "__main__":
    main()
