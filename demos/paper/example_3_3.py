"""Example 3.3: DEIM that is trained on one run and used on another (Figures 6-12).

mpirun -n 2 python demos/paper/example_3_3.py --out out/paper
"""

from itertools import product

import numpy as np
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
FORMS = {"paper": False, "guarded": True}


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


def run_studies(V, options, bases, raster, sign, epsilon):
    """Errors over time, a summary of each run, and images of the last states."""
    step, other_epsilon = EPSILONS[epsilon]
    steps = 6 if options.quick else round(0.06 / step)
    end, window = steps * step, 5 / 6 * steps * step
    every = max(steps // 12, 1)
    settings = {"scheme": "etd", "step": step, "end": end, "every": every, "reports": 1}
    problems = {name: make_problem(V, k, sign, epsilon) for name, k in options.fields.items()}

    # Training. The runs that are wanted anyway, for comparison, train four of the studies.
    pods = {study: msfem.Pod(V) for study in STUDIES}
    pods["field"] = pods["same"]
    learners = {
        "kappa1": {pods["same"]: end, pods["window-1"]: window},
        "kappa2": {pods["window-2"]: window},
    }
    plain = {name: train(problems[name], bases[name], settings, learners[name]) for name in bases}
    for study, other in {
        "epsilon": make_problem(V, options.fields["kappa1"], sign, other_epsilon),
        "initial": make_problem(V, options.fields["kappa1"], sign, epsilon, waves),
    }.items():
        train(other, bases["kappa1"], settings, {pods[study]: end})
    fine = {name: solve_and_keep(problem, **settings)[1] for name, problem in problems.items()}

    histories, summaries, images = [], [], {}

    def record(study, form, kept):
        field, _ = STUDIES[study]
        labels = {"sign": sign, "epsilon": epsilon, "study": study, "form": form}
        for time, u in kept.items():
            errors = msfem.relative_errors(u, fine[field][time], problems[field])
            change = msfem.relative_errors(u, plain[field][time], problems[field])
            histories.append(labels | {"time": time, **percent(errors), "change": 100 * change.l2})
        images[study, form] = raster(u)
        images[study, "fine"] = raster(fine[field][time])
        return {name: value for name, value in histories[-1].items() if name != "time"}

    nothing = dict.fromkeys(["modes", "full_assemblies", "estimate", "warned"])
    for study, (field, _) in STUDIES.items():
        without = record(study, "no DEIM", plain[field])
        if study in ("same", "field"):
            summaries.append(without | nothing)
        for form, guard in FORMS.items():
            begin = window if study.startswith("window") else 0.0
            deim = msfem.Deim(pod=pods[study], guard=guard, start=begin)
            try:
                solution, kept = solve_and_keep(
                    problems[field], bases[field], deim=deim, **settings
                )
            except msfem.SolverError:  # It blew up, and its row stays empty.
                errors = dict.fromkeys(["energy", "h1", "l2", "change"])
                summaries.append(without | {"form": form} | errors | nothing)
                continue
            summaries.append(
                record(study, form, kept)
                | {
                    "modes": solution.deim.modes,
                    "full_assemblies": solution.deim.full_assemblies,
                    "estimate": 100 * solution.estimate,
                    "warned": bool(solution.warnings),
                }
            )
    return histories, summaries, images


def draw_errors(path, histories):
    """One study: the error against the fine solution, with and without DEIM."""
    figure, axes = panels(2, 2)
    for panel, (sign, epsilon) in zip(axes.flat, product(SIGNS, EPSILONS), strict=True):
        for form, style in {"no DEIM": "k-", "paper": "C3x:", "guarded": "C0."}.items():
            rows = select(histories, sign=sign, epsilon=epsilon, form=form)
            # A run that blows up would flatten the others.
            errors = np.minimum(column(rows, "l2"), 1e4)
            panel.semilogy(column(rows, "time"), errors, style, label=form)
        panel.set(title=f"{sign}, ε = {epsilon}", xlabel="t", ylabel="L² error in %, cut at 10⁴")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path)


def draw_states(path, images, study):
    """One study: the last state of Allen-Cahn, on the fine grid and in the multiscale space."""
    figure, axes = panels(len(EPSILONS), 4)
    for row, epsilon in zip(axes, EPSILONS, strict=True):
        for panel, form in zip(row, ["fine", "no DEIM", *FORMS], strict=True):
            image = images["allen-cahn", epsilon].get((study, form))
            if image is None:
                panel.set(title=f"{form}: blew up", xticks=[], yticks=[])
            else:
                show_image(panel, image, f"{form}, ε = {epsilon}")
    figure.savefig(path, dpi=70)


def main():
    V, options = start(__doc__)
    bases = {field: make_basis(V, options, field, modes=2) for field in options.fields}
    raster, out = msfem.Raster(V, pixels=256), options.out

    histories, summaries, images = [], [], {}
    for case in product(SIGNS, EPSILONS):
        history, summary, images[case] = run_studies(V, options, bases, raster, *case)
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
