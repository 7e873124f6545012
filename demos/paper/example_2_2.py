"""Example 2.2: dropping the online functions after each step, or keeping them (Figures 3-5).

mpirun -n 2 python demos/paper/example_2_2.py --out out/paper
"""

from itertools import product

from setting import (
    IS_ROOT,
    SIGNS,
    column,
    make_basis,
    make_problem,
    panels,
    percent,
    select,
    start,
    write_table,
)

import msfem_dolfinx as msfem

STEP = 1e-4
# The field, the method and its tolerance. "reset" is the paper's method 1, "accumulate" its 2.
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
}


def run(problem, basis, method, tolerance, steps):
    """The history of a run, and one row that sums it up."""
    solution = msfem.solve(
        problem,
        basis,
        step=STEP,
        end=steps * STEP,
        scheme="etd",
        online=msfem.Online(method, tolerance, operator="stiffness"),
        reference=True,
        reports=20,
    )
    history = [
        {"time": report.time, "dofs": report.dofs}
        | percent(report.errors)
        | {"estimate": 100 * report.estimate}
        for report in solution.history
    ]
    # A run that has settled has the same DOFs throughout its last third.
    late = [report.dofs for report in solution.history if 3 * report.step >= 2 * steps]
    summary = {name: value for name, value in history[-1].items() if name != "time"} | {
        "warned": bool(solution.warnings),
        "late_dofs_min": min(late),
        "late_dofs_max": max(late),
        "local_solves": int(solution.enriched.sum()),
    }
    return history, summary


def draw(path, histories):
    figure, axes = panels(2, 2)
    for (errors, dofs), sign in zip(axes, SIGNS, strict=True):
        for field, method, tolerance in RUNS:
            if rows := select(
                histories, sign=sign, field=field, method=method, tolerance=tolerance
            ):
                label = f"{field}, {method}, {tolerance:g}"
                errors.semilogy(column(rows, "time"), column(rows, "energy"), label=label)
                dofs.plot(column(rows, "time"), column(rows, "dofs"))
        errors.set(title=sign, xlabel="t", ylabel="energy error, %")
        dofs.set(title=sign, xlabel="t", ylabel="DOFs")
    figure.legend(*errors.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(path)


def main():
    V, options = start(__doc__)
    bases = {field: make_basis(V, options, field, modes=2) for field in options.fields}
    steps = 3 if options.quick else 100

    histories, summaries = [], []
    for sign, (field, method, tolerance) in product(SIGNS, RUNS):
        problem = make_problem(V, options.fields[field], sign)
        history, summary = run(problem, bases[field], method, tolerance, steps)
        labels = {"sign": sign, "field": field, "method": method, "tolerance": tolerance}
        histories += [labels | row for row in history]
        summaries.append(labels | summary)
        # After every run, as the twelve of them take a while.
        write_table(options.out, "methods-history", histories)
        write_table(options.out, "methods", summaries)
    write_table(options.out, "methods", summaries, f"At t = {steps * STEP:g}, errors in %")

    if IS_ROOT:
        for name, wanted in FIGURES.items():
            draw(options.out / f"{name}.png", select(histories, **wanted))


if __name__ == "__main__":
    main()
