"""The benchmarks. They print Markdown tables, with ratios from this one run.

./run python benchmarks/run.py [PART ...]
"""

import argparse
import os
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import fine_parts
import spaces
import tradeoff
from baseline import available
from cases import CASES
from measure import measure
from tables import header, line, percent
from threadpoolctl import threadpool_limits

SPEED = ("smooth", "crossing", "large", "3d", "paper", "sharp")
# The script takes minutes on these.
LONG = ("3d", "large")


def warm(solver, name):
    """Fill the compile cache."""
    measure(solver, "tiny-3d" if name == "3d" else "tiny", steps=100)


def median_pair(first, second, count):
    """Measures both in turn, and keeps the pair whose ratio of times is the median."""
    pairs = [(first(), second()) for _ in range(count)]
    return sorted(pairs, key=lambda pair: pair[0]["whole"] / pair[1]["whole"])[count // 2]


def speed(names, folder):
    """The same 1000 ETD steps for both."""
    times = "Script: whole s, GB", "Ours: set-up, offline, stepping, estimate, mesh s, GB"
    ratios = "Whole", "Over our fine solver", "Offline, steps", "Pays at step"
    header("Case", "Energy", "L²", "Estimate", *ratios, *times)
    for name in names:
        for solver in ("baseline", "multiscale"):
            warm(solver, name)
        truth = Path(folder, f"{name}.npy")
        script = partial(measure, "baseline", name, keep=truth)
        if truth.exists():
            script = partial(measure, "timed_baseline", name)
        library = partial(measure, "multiscale", name, truth=truth)
        theirs, ours = median_pair(script, library, 1 if name in LONG else 5)
        # Over a run of the same length, DEIM learns as much in fewer steps: all its work is fixed.
        saved = ours["whole"] - (theirs["whole"] - 1000 * theirs["step"])
        parts = ("setup", "offline", "stepping", "estimate", "mesh", "memory")
        line(
            f"`{name}`",
            *(percent(ours[key]) for key in ("energy", "l2", "estimated")),
            f"{theirs['whole'] / ours['whole']:.2g} x",
            f"{measure('fine', name)['whole'] / ours['whole']:.2g} x",
            f"{ours['offline'] / theirs['step']:.0f}",
            f"{max(saved / theirs['step'], 0):.0f}" if ours["whole"] < theirs["whole"] else "never",
            ", ".join(f"{theirs[key]:.3g}" for key in ("whole", "memory")),
            ", ".join(f"{ours[key]:.3g}" for key in parts),
        )


def solvers():
    """The script with each linear solver. `baseline.fastest` follows this table."""
    header("Case", "The script's solver", "Set-up, s", "A step, ms", "1000 steps, s")
    for name in ("smooth", *LONG):
        warm("baseline", name)
        for linear in available(CASES[name]):
            found = measure("timed_baseline", name, timed=60, linear=linear)
            figures = found["whole"] - 1000 * found["step"], 1e3 * found["step"], found["whole"]
            line(f"`{name}`", linear, *(f"{figure:.3g}" for figure in figures))


def row(label, first, second, key, unit):
    a, b = first[key], second[key]
    line(label, f"{a:.3g} {unit}", f"{b:.3g} {unit}", f"{b / a:.2f}")


def ranks():
    header("Change", "Before", "After", "Ratio")
    for name in LONG:
        warm("multiscale", name)
        one, two = median_pair(*(partial(measure, "multiscale", name, n) for n in (1, 2)), 5)
        row(f"`{name}`, 1 to 2 ranks: whole time", one, two, "whole", "s")
        row("the same: memory of a rank", one, two, "memory", "GB")


def scaling():
    header("Change", "Before", "After", "Ratio")
    small, large = (measure("multiscale", name) for name in ("small", "large"))
    row("256² to 1024², neighborhoods of 64²: offline time", small, large, "offline", "s")
    row("the same: memory above the imports", small, large, "offline_memory", "GB")
    row(
        "256² to 1024², 16² coarse cells: a DEIM step",
        measure("sampled", "smooth"),
        measure("sampled", "refined"),
        "step",
        "s",
    )
    row(
        "`smooth`, 2,000 to 20,000 steps: memory",
        *(measure("multiscale", "smooth", steps=n) for n in (2000, 20_000)),
        "memory",
        "GB",
    )
    one, eight = (measure("multiscale", "medium", ranks, steps=100) for ranks in (1, 8))
    row("512², 1 to 8 ranks: memory of a rank above the imports", one, eight, "growth", "GB")
    difference = abs(eight["sum"] / one["sum"] - 1)
    print(f"\nOn 8 ranks, the sum of |u| differs by {difference:.1e} of itself.")


def main():
    parts = (*SPEED, "tradeoff", "ranks", "scaling", "queries", "queries-3d")
    parts += ("spaces", "fine_parts", "solvers")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; all by default"
    )
    parser.add_argument("--field", help="a file with a 2D field, in place of the generated one")
    parser.add_argument("--out", type=Path, default=Path("out"), help="where the plot goes")
    text = "a folder for the script's solutions; with one there, it is timed on 120 steps"
    parser.add_argument("--keep", type=Path, help=text)
    given = parser.parse_args()
    chosen = given.parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {min(unknown)}")
    if {"queries", "queries-3d"} & set(chosen) and not find_spec("pymor"):
        parser.error("the queries need pyMOR: ./run python -m pip install pymor")
    if given.field:
        os.environ["MSFEM_BENCHMARK_FIELD"] = given.field
    if given.keep:
        given.keep.mkdir(parents=True, exist_ok=True)
    if names := [name for name in chosen if name in SPEED]:
        with tempfile.TemporaryDirectory() as folder:
            speed(names, given.keep or folder)
    for table in (solvers, ranks, scaling):
        if table.__name__ in chosen:
            table()
    for part, case in (("queries", ("smooth", 1)), ("queries-3d", ("3d", 4))):
        if part in chosen:
            import queries  # only this part needs pyMOR

            with threadpool_limits(1):
                queries.main(*case)
    for part in (tradeoff, spaces, fine_parts):
        if part.__name__ in chosen:
            given.out.mkdir(parents=True, exist_ok=True)
            part.main(given.out)


if __name__ == "__main__":
    main()
