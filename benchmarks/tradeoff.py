"""Time against the whole error: each solver at several steps, against the time-converged answer."""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from measure import measure
from tables import header, line, percent

STEPS = {"etd": (250, 1000), "sbdf2": (40, 80, 160, 320)}
# SBDF2 with this many steps is under a tenth of the smallest error that is plotted.
CONVERGED = 1500
NAMES = {"baseline": "script", "multiscale": "global space"}


def main(out, names=("smooth",)):
    figure = Figure(figsize=(7 * len(names), 4.2), layout="constrained")
    header("Case", "Solver", "Scheme", "Steps", "Energy", "L²", "Whole, s")
    for name, panel in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        with tempfile.TemporaryDirectory() as folder:
            truth = Path(folder, "truth.npy")
            measure("baseline", name, steps=CONVERGED, scheme="sbdf2", keep=truth)
            for (solver, label), colour in zip(NAMES.items(), ("C1", "C0"), strict=True):
                for (scheme, counts), style in zip(STEPS.items(), ("s:", "o-"), strict=True):
                    measure(solver, "tiny", steps=100, scheme=scheme)  # warm the compile cache
                    runs = [
                        measure(solver, name, steps=n, scheme=scheme, truth=truth) for n in counts
                    ]
                    points = [(run["whole"], 100 * run["energy"]) for run in runs]
                    panel.loglog(
                        *zip(*points, strict=True), style, c=colour, label=f"{label}, {scheme}"
                    )
                    for steps, run, point in zip(counts, runs, points, strict=True):
                        errors = percent(run["energy"]), percent(run["l2"])
                        line(f"`{name}`", label, scheme, steps, *errors, f"{run['whole']:.3g}")
                        panel.annotate(f" {steps}", point, fontsize=8)
        panel.set(title=name, xlabel="whole run, s", ylabel="energy error, %")
        panel.grid(alpha=0.3, which="both")
    figure.axes[0].legend(title="with the number of steps")
    figure.savefig(out / "tradeoff.png", dpi=90)
