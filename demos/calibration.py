"""Recover the conductivities of three facies from noisy drawdown curves, with a reduced model.

The data comes from a fine run, so the model's own error is part of the test.

    ./run python demos/calibration.py [--out DIR]
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import msfem_dolfinx as msfem

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/calibration"))
parser.add_argument("--cells", type=int, default=64)
given = parser.parse_args()

mesh, names = msfem.box_mesh([given.cells] * 2), ["clay", "silt", "sand"]
V, field = fem.functionspace(mesh, ("Lagrange", 1)), msfem.generate_field("lognormal", [64, 64])
facies = np.digitize(field, np.quantile(field, [0.3, 0.65]))
truth, ranges = np.array([0.03, 0.6, 4.0]), [(0.01, 0.1), (0.1, 1.0), (1.0, 30.0)]
unknowns = [fem.Constant(mesh, value) for value in truth]
probes = {"A": [0.3, 0.3], "B": [0.75, 0.35], "C": [0.6, 0.75], "D": [0.25, 0.7]}
problem = msfem.Problem(
    V,
    kappa=sum(k * msfem.sample_field(mesh, 1.0 * (facies == i)) for i, k in enumerate(unknowns)),
    bcs=[msfem.Dirichlet()],
    wells={"pump": msfem.Well([0.5, 0.5], rate=msfem.Schedule([0, 0.15], [-1, 0], "step"))},
    probes=probes,
)
run = {"step": 0.005, "end": 0.3, "scheme": "sbdf2"}

record = msfem.solve(problem, **run).record
clean = np.array([record.probes[name] for name in probes])
data = clean + 0.01 * abs(clean).max() * np.random.default_rng(0).standard_normal(clean.shape)

model = msfem.reduce(problem, dict(zip(unknowns, ranges, strict=True)), 0.01, **run, names=names)


def curves(logarithms):
    answer = model.query(np.exp(logarithms))
    return np.array([answer.probes[name] for name in probes])


began, bounds = time.perf_counter(), np.log(ranges).T
fit = least_squares(lambda p: (curves(p) - data).ravel(), bounds.mean(axis=0), bounds=bounds)
found, seconds = np.exp(fit.x), time.perf_counter() - began
first, last, check = curves(bounds.mean(axis=0)), curves(fit.x), model.query(found).check()

if MPI.COMM_WORLD.rank == 0:
    print(model)
    print(f"the fit took {seconds:.2f} s, and is {check.energy:.2%} from its fine run in energy")
    for name, ours, true in zip(names, found, truth, strict=True):
        print(f"{name}: {ours:.4g}, against a true {true:g}")
    figure = Figure(figsize=(10, 4), layout="constrained")
    plan, panel = figure.subplots(1, 2, width_ratios=[1, 1.3])
    image = plan.imshow(
        facies, "YlOrBr_r", origin="lower", extent=(0, 1, 0, 1), vmin=-0.5, vmax=2.5
    )
    labels = [f"{n}: {k:.3g} (true {t:g})" for n, k, t in zip(names, found, truth, strict=True)]
    figure.colorbar(image, boundaries=np.arange(4) - 0.5, ticks=range(3)).set_ticklabels(labels)
    plan.plot(0.5, 0.5, "kv")
    for k, (name, place) in enumerate(probes.items()):
        plan.plot(*place, "o", color=f"C{k}", markeredgecolor="k")
        panel.plot(record.times, -data[k], ".", color=f"C{k}", ms=3)
        panel.plot(record.times, -first[k], ":", color=f"C{k}")
        panel.plot(record.times, -last[k], color=f"C{k}", label=name)
    plan.set(title="facies, pump and probes")
    panel.set(title="data, first guess (dotted) and fit", xlabel="t", ylabel="drawdown")
    panel.legend()
    given.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.out / "calibration.png", dpi=90)
