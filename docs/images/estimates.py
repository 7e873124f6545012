"""Draws estimates.png from the tests' seeded problems, and prints the figures of accuracy.md."""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from matplotlib.figure import Figure

TESTS = Path(__file__).parents[2] / "tests"
sys.path += [str(TESTS), str(TESTS / "estimate")]

from drawn import COUNT, as_drawn, to_accuracy  # noqa: E402

LIMITS = (1e-3, 3e2)  # per cent


def draw(estimated: np.ndarray, true: np.ndarray, warned: np.ndarray) -> None:
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    for k, (axes, norm) in enumerate(zip(figure.subplots(1, 2), ("Energy", "L²"), strict=True)):
        ends = np.array(LIMITS)
        axes.fill_between(ends, ends / 3, ends * 3, color="0.9", label="within a factor of 3")
        axes.plot(ends, ends, color="0.5", linewidth=0.8)
        x, y = (np.clip(100 * values[:, k], *LIMITS) for values in (true, estimated))
        axes.plot(x[~warned], y[~warned], "o", markersize=5, label="no warning", clip_on=False)
        axes.plot(x[warned], y[warned], "^", markersize=6, label="a warning", clip_on=False)
        axes.set(xscale="log", yscale="log", xlim=LIMITS, ylim=LIMITS, aspect=1, title=norm)
        axes.set(xlabel="true error, %", ylabel="estimated error, %")
    axes.legend(loc="upper left", frameon=False)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)


def main() -> None:
    warnings.simplefilter("ignore")
    outcomes = [as_drawn(seed) for seed in range(COUNT)]
    estimated, true = (np.array([outcome[k] for outcome in outcomes]) for k in (0, 1))
    warned = np.array(["the estimated" in str(outcome.solution.warnings) for outcome in outcomes])
    draw(estimated, true, warned)
    large, small = true > 0.02, true.max(axis=1) < 0.01
    ratios = np.percentile((estimated / true)[large], [0, 50, 100]).round(2)
    print(f"{large.any(axis=1).sum()} runs over 2 %: least, median, most estimate / true {ratios}")
    print(f"{small.sum()} runs under 1 %: {warned[small].sum()} warned")
    for accuracy in (1e-2, 1e-3):
        errors = np.array([to_accuracy(seed, accuracy).true.max() for seed in range(COUNT)])
        print(f"asked {accuracy}: {sum(errors <= accuracy)} met; worst {np.sort(errors)[-3:]}")


if __name__ == "__main__":
    main()
