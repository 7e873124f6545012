"""Example 2.2: dropping the online functions after each step, or keeping them (Figures 3-5).

mpirun -n 2 python demos/paper/example_2_2.py --out out/paper
"""

import math
from itertools import pairwise, product

from setting import (
    IS_ROOT,
    NAMES,
    SIGNS,
    column,
    fine_states,
    grid_for,
    make_problem,
    once,
    panels,
    paper_basis,
    percent,
    select,
    solve_and_keep,
    start,
    write_table,
)

import msfem_dolfinx as msfem

EARLY = 0.01  # when the paper's runs have settled
METHODS = {"reset": "method 1", "accumulate": "method 2"}
# The field, the method and its tolerance.
RUNS = [
    ("kappa1", "reset", 1e-3),
    ("kappa1", "reset", 1e-4),
    ("kappa1", "accumulate", 1e-2),
    ("kappa1", "accumulate", 1e-3),
    ("kappa1", "accumulate", 1e-4),
    ("kappa2", "accumulate", 1e-3),
]
FIGURES = {
    "figure-3": {"field": "kappa1", "method": "reset"},
    "figure-4": {"field": "kappa1", "method": "accumulate"},
    "figure-5": {"method": "accumulate", "tolerance": 1e-3},
    "methods": {"field": "kappa1"},
}


def stepping(options, sign):
    """Steps of 1e-4 to t = 0.1, or to 0.09 for the decay, which then nears underflow."""
    scheme, end = ("implicit-euler", 0.09) if sign == "printed" else ("etd", 0.1)
    return {"scheme": scheme, "step": 1e-4, "end": 2e-4 if options.smoke else end}


def history(options, sign, field, method, tolerance):
    """The unknowns and the errors, every twenty steps."""
    steps = stepping(options, sign)
    grid, every = grid_for(options, steps["step"]), 1 if options.smoke else 20
    fine = fine_states(grid, field, sign, 0.01, every=every, **steps)
    problem = make_problem(grid, field, sign)
    # The paper's method 2 keeps every function. No neighborhood can have more than its nodes.
    nodes = (2 * grid.cells // grid.coarse[0]) ** 2
    online = msfem.Online(method, tolerance, operator="stiffness", max_functions=nodes)
    solution, kept = solve_and_keep(
        problem, paper_basis(grid, field), every=every, online=online, reports=len(fine), **steps
    )
    rows = [
        {"time": time, "dofs": report.dofs}
        | percent(msfem.relative_errors(u, fine[time], problem))
        | {"estimate": 100 * report.estimate}
        for (time, u), report in zip(kept.items(), solution.history, strict=True)
    ]
    return rows, {"local_solves": int(solution.enriched.sum()), "warnings": solution.warnings}


def summary(rows):
    """The end of a run, its early state, and when its number of unknowns last changed."""
    early = min(rows, key=lambda row: abs(row["time"] - EARLY))
    changes = [b["time"] for a, b in pairwise(rows) if a["dofs"] != b["dofs"]]
    return rows[-1] | {
        "early_dofs": early["dofs"],
        "early_energy": early["energy"],
        "dofs_fixed_from": max(changes, default=rows[0]["time"]),
    }


def draw(path, histories):
    figure, axes = panels(2, 2)
    for (errors, dofs), sign in zip(axes, SIGNS, strict=True):
        for field, method, tolerance in RUNS:
            if rows := select(
                histories, sign=sign, field=field, method=method, tolerance=tolerance
            ):
                style = {
                    "color": f"C{round(-math.log10(tolerance)) - 2}",
                    "ls": "--" if method == "reset" else "-" if field == "kappa1" else ":",
                    "label": f"{NAMES[field]}, {METHODS[method]}, {tolerance:g}",
                }
                errors.semilogy(column(rows, "time"), column(rows, "energy"), **style)
                dofs.plot(column(rows, "time"), column(rows, "dofs"), **style)
        errors.set(title=NAMES[sign], xlabel="t", ylabel="energy error, %")
        dofs.set(title=NAMES[sign], xlabel="t", ylabel="unknowns")
    figure.legend(*errors.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path)


def main():
    options = start(__doc__)
    histories, summaries = [], []
    for sign, (field, method, tolerance) in product(SIGNS, RUNS):
        rows, totals = once(options, history, sign, field, method, tolerance)
        labels = {"sign": sign, "field": field, "method": method, "tolerance": tolerance}
        histories += [labels | row for row in rows]
        summaries.append(labels | summary(rows) | totals | {"warnings": len(totals["warnings"])})
    write_table(options.out, "methods-history", histories)
    write_table(options.out, "methods", summaries, "At the end, and early at t = 0.01. Errors in %")

    if IS_ROOT:
        for name, wanted in FIGURES.items():
            draw(options.out / f"{name}.png", select(histories, **wanted))


if __name__ == "__main__":
    main()
