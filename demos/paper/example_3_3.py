"""Example 3.3: DEIM that is trained on one run and used on another (Figures 6-12).

mpirun -n 2 python demos/paper/example_3_3.py --out out/paper
"""

from itertools import product

import numpy as np
from setting import (
    FIELDS,
    IS_ROOT,
    SPACES,
    column,
    fine_states,
    grid_for,
    make_basis,
    make_problem,
    once,
    panels,
    percent,
    select,
    show_image,
    solve_and_keep,
    start,
    write_table,
)

import msfem_dolfinx as msfem

SIGN = "allen-cahn"  # as in the paper's section 3
# For each ε: the time step, and another ε to train at. ETD needs step ≤ ε², so 0.009 is out.
EPSILONS = {0.1: (1e-3, 0.09), 0.01: (1e-4, 0.011)}
# For each study: the field that it solves on, and the paper's figure.
STUDIES = {
    "same": ("kappa1", 6),
    "epsilon": ("kappa1", 7),
    "initial": ("kappa1", 9),
    "field": ("kappa2", 10),
    "window-1": ("kappa1", 11),
    "window-2": ("kappa2", 12),
}
# Without its guard, DEIM is the paper's: it trusts its modes. With it, it checks and learns.
# The guard is tried only in the space that is worth guarding.
FORMS = {"paper": ["unguarded"], "global": ["unguarded", "guarded"]}


def waves(x):
    """The other initial state."""
    return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])


def train(problem, basis, settings, pods):
    """Run without DEIM, and give each `Pod` the source vectors up to its own last time."""

    def add_snapshot(state):
        source = state.source
        for pod, until in pods.items():
            if state.time < until * (1 - 1e-9):
                pod.add(source)

    return solve_and_keep(problem, basis, watch=add_snapshot, **settings)[1]


def studies(options, epsilon, space):
    """Errors over time, a summary of each run, and images of the last states."""
    step, other_epsilon = EPSILONS[epsilon]
    grid, end = grid_for(options, step), 6 * step if options.smoke else 0.1
    window = (5 * step, end) if options.smoke else (0.05, 0.06)
    steps = {"scheme": "etd", "step": step, "end": end}
    settings = steps | {"every": 1 if options.smoke else round(0.005 / step)}
    problems = {field: make_problem(grid, field, SIGN, epsilon) for field in FIELDS}
    bases = {field: make_basis(space, grid, field, SIGN, epsilon, **steps) for field in FIELDS}
    fine = {field: fine_states(grid, field, SIGN, epsilon, **settings) for field in FIELDS}

    # Training. The runs that are wanted anyway, for comparison, train four of the studies.
    pods = {study: msfem.Pod(grid.V) for study in STUDIES}
    pods["field"] = pods["same"]
    learners = {
        "kappa1": {pods["same"]: end, pods["window-1"]: window[0]},
        "kappa2": {pods["window-2"]: window[0]},
    }
    plain = {name: train(problems[name], bases[name], settings, learners[name]) for name in bases}
    for study, other in {
        "epsilon": make_problem(grid, "kappa1", SIGN, other_epsilon),
        "initial": make_problem(grid, "kappa1", SIGN, epsilon, waves),
    }.items():
        train(other, bases["kappa1"], settings, {pods[study]: end})

    histories, summaries, images = [], [], {}
    raster = msfem.Raster(grid.V, pixels=grid.cells)

    def draw(name, u):
        image = raster(u)
        if IS_ROOT:
            images[name] = image.round(4).tolist()

    def record(study, form, kept, report=None):
        field, _ = STUDIES[study]
        labels = {"epsilon": epsilon, "space": space, "study": study, "form": form}
        last = dict.fromkeys(["time", "energy", "h1", "l2", "change"])
        for time, u in kept.items():
            errors = msfem.relative_errors(u, fine[field][time], problems[field])
            change = msfem.relative_errors(u, plain[field][time], problems[field])
            last = {"time": time, **percent(errors), "change": 100 * change.l2}
            histories.append(labels | last)
        work = {name: report and getattr(report, name) for name in ("modes", "full_assemblies")}
        summaries.append(labels | last | {"dofs": bases[field].size} | work)
        if kept:
            draw(f"{study} {form}", u)
        if form == "no DEIM":
            draw(f"{study} fine", fine[field][time])

    for study, (field, _) in STUDIES.items():
        begin, stop = window if study.startswith("window") else (0.0, end)
        record(study, "no DEIM", {t: u for t, u in plain[field].items() if t <= stop + step / 2})
        for form in FORMS[space]:
            deim = msfem.Deim(pod=pods[study], guard=form == "guarded", start=begin)
            run = settings | {"end": stop, "deim": deim, "kept": (kept := {})}
            try:
                solution, _ = solve_and_keep(problems[field], bases[field], **run)
            except msfem.SolverError:  # It blew up, and its row has the last state that was kept.
                record(study, form, kept)
            else:
                record(study, form, kept, solution.deim)
    return histories, summaries, images


def draw_errors(path, histories):
    """One study: the error against the fine solution, with and without DEIM."""
    figure, axes = panels(1, 2)
    for panel, epsilon in zip(axes.flat, EPSILONS, strict=True):
        for space, colour in zip(SPACES, ("C1", "C0"), strict=True):
            for form in ["no DEIM", *FORMS[space]]:
                rows = select(histories, epsilon=epsilon, space=space, form=form)
                errors = column(rows, "l2")
                style = colour + {"no DEIM": "-", "unguarded": "x:", "guarded": "."}[form]
                panel.semilogy(column(rows, "time"), errors, style, label=f"{space} space, {form}")
        panel.set(title=f"ε = {epsilon}", xlabel="t", ylabel="L² error, %")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.set_figheight(3.6)
    figure.savefig(path)


def draw_states(path, images, study):
    """One study: the last state, on the fine grid and in the spaces, each on its own scale."""
    columns = {
        "fine": ("global", "fine"),
        "paper's space": ("paper", "no DEIM"),
        "global space": ("global", "no DEIM"),
        "global + DEIM": ("global", "unguarded"),
    }
    figure, axes = panels(len(EPSILONS), len(columns))
    for row, epsilon in zip(axes, EPSILONS, strict=True):
        for panel, (title, (space, form)) in zip(row, columns.items(), strict=True):
            image = images[epsilon, space].get(f"{study} {form}")
            if image is None:
                panel.set(title=f"{title}: blew up", xticks=[], yticks=[])
            else:
                show_image(panel, image, f"{title}, ε = {epsilon}")
    figure.savefig(path, dpi=75)


def main():
    options = start(__doc__)
    out, histories, summaries, images = options.out, [], [], {}
    for case in product(EPSILONS, SPACES):
        history, summary, images[case] = once(options, studies, *case)
        histories += history
        summaries += summary
    write_table(out, "deim-history", histories)
    title = "At the end, in %: errors, and the L² change from the run without DEIM"
    write_table(out, "deim", summaries, title)

    if IS_ROOT:
        for study, (_, number) in STUDIES.items():
            draw_errors(out / f"figure-{number}.png", select(histories, study=study))
        draw_states(out / "figure-8.png", images, "same")
        for study in ("field", "window-1", "window-2"):
            draw_states(out / f"figure-{STUDIES[study][1]}-states.png", images, study)


if __name__ == "__main__":
    main()
