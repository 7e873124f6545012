"""The benchmarks. They print Markdown tables, with ratios from this one run.

./run python benchmarks/run.py [smooth large 3d sharp accurate crossing scaling queries spaces]
"""

import argparse
import os
import tempfile
from pathlib import Path

import spaces
from cases import STEPS
from measure import measure
from tables import header, line, percent
from threadpoolctl import threadpool_limits

SPEED = ("smooth", "large", "3d", "sharp", "accurate", "crossing")
# Long runs of the fine solvers are timed on this many steps, where the true solution is known.
FEW_STEPS = 60


def speed(names, folder):
    times = "Baseline: stepping, whole, GB", "Ours: setup, offline, stepping, estimate, GB"
    header("Case", "L²", "Energy", "Estimate", "Stepping", "Whole", *times, "Our fine solver")
    for name in names:
        for solver in ("baseline", "multiscale"):  # warm the compile cache
            measure(solver, "tiny-3d" if name == "3d" else "tiny", 2)
        few = FEW_STEPS if name in ("large", "3d") else STEPS
        steps = few if Path(folder, f"{name}-{STEPS}.npy").exists() else STEPS
        theirs = measure("baseline", name, steps, folder=folder)
        untimed = theirs["stepping"] * (STEPS / steps - 1)
        theirs |= {key: theirs[key] + untimed for key in ("stepping", "whole")}
        ours = measure("multiscale", name, folder=folder)
        fine = measure("fine", name, few)["stepping"] * STEPS / few
        parts = ("setup", "offline", "stepping", "estimate", "memory")
        line(
            name + f" (baseline timed on {steps} steps)" * (steps < STEPS),
            *(percent(ours[key]) for key in ("l2", "energy", "estimated")),
            *(f"{theirs[key] / ours[key]:.3g} x" for key in ("stepping", "whole")),
            ", ".join(f"{theirs[key]:.3g}" for key in ("stepping", "whole", "memory")),
            ", ".join(f"{ours[key]:.3g}" for key in parts),
            f"{fine / theirs['stepping']:.2f}",
        )


def scaling():
    def row(label, first, second, key, unit):
        a, b = first[key], second[key]
        line(label, f"{a:.3g} {unit}", f"{b:.3g} {unit}", f"{b / a:.2f}")

    header("Change", "Before", "After", "Ratio")
    measure("multiscale", "tiny", 2)
    one, two = (measure("multiscale", "large", ranks=ranks) for ranks in (1, 2))
    row("`large`, 1 to 2 ranks: whole time", one, two, "whole", "s")
    row("`large`, 1 to 2 ranks: memory of a rank", one, two, "memory", "GB")
    small = measure("multiscale", "small")
    row("256² to 1024², neighborhoods of 64²: offline time", small, one, "offline", "s")
    row("the same: memory above the imports", small, one, "offline_memory", "GB")
    row(
        "256² to 1024², 16² coarse cells: a DEIM step",
        measure("sampled", "smooth"),
        measure("sampled", "refined"),
        "step",
        "s",
    )
    row(
        "`smooth`, 2,000 to 20,000 steps: memory",
        *(measure("multiscale", "smooth", n) for n in (2000, 20_000)),
        "memory",
        "GB",
    )
    one, eight = (measure("multiscale", "medium", 100, ranks) for ranks in (1, 8))
    row("512², 1 to 8 ranks: memory of a rank above the imports", one, eight, "growth", "GB")
    difference = abs(eight["sum"] / one["sum"] - 1)
    print(f"\nOn 8 ranks, the sum of |u| differs by {difference:.1e} of itself.")


def main():
    parts = (*SPEED, "scaling", "queries", "spaces")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; all by default"
    )
    parser.add_argument("--field", help="a file with a 2D field, in place of the generated one")
    parser.add_argument("--out", type=Path, default=Path("out"), help="where the plot goes")
    parser.add_argument(
        "--keep", help="a folder that keeps one field's true solutions for next time"
    )
    given = parser.parse_args()
    chosen = given.parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {min(unknown)}")
    if given.field:
        os.environ["MSFEM_BENCHMARK_FIELD"] = given.field
    if names := [name for name in chosen if name in SPEED]:
        with tempfile.TemporaryDirectory() as folder:
            speed(names, given.keep or folder)
    if "scaling" in chosen:
        scaling()
    if "queries" in chosen:
        import queries  # only this part needs pyMOR

        with threadpool_limits(1):
            queries.main()
    if "spaces" in chosen:
        given.out.mkdir(parents=True, exist_ok=True)
        spaces.main(given.out)


if __name__ == "__main__":
    main()
