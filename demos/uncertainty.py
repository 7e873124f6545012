"""The spread of the flow out of a slab whose three facies are uncertain, over 10,000 samples.

A reduced model answers for the samples, and a fine run checks the most doubtful answer.

    ./run mpirun -n 2 python demos/uncertainty.py [--out DIR]
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import msfem_dolfinx as msfem

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/uncertainty"))
parser.add_argument("--cells", type=int, default=64)
parser.add_argument("--samples", type=int, default=10_000)
given = parser.parse_args()

mesh = msfem.box_mesh([given.cells] * 2)
field = msfem.generate_field("lognormal", [64, 64], seed=3)
facies = np.digitize(field, np.quantile(field, [0.35, 0.7]))
medians = np.array([0.1, 1.0, 10.0])
unknowns = [fem.Constant(mesh, value) for value in medians]
problem = msfem.Problem(
    fem.functionspace(mesh, ("Lagrange", 1)),
    kappa=sum(k * msfem.sample_field(mesh, 1.0 * (facies == i)) for i, k in enumerate(unknowns)),
    bcs=[
        msfem.Dirichlet(lambda x: np.isclose(x[0], 0), 1.0, name="inlet"),
        msfem.Dirichlet(lambda x: np.isclose(x[0], 1), 0.0, name="outlet"),
    ],
)
ranges = {k: (median / 4, median * 4) for k, median in zip(unknowns, medians, strict=True)}
model = msfem.reduce(problem, ranges, 0.02, step=0.01, end=0.6)

# Each κ is lognormal, cut off at three standard deviations, where its range ends.
normal = np.random.default_rng(0).standard_normal((given.samples, 3)).clip(-3, 3)
began, answer = time.perf_counter(), model.query(medians * 4 ** (normal / 3))
seconds, outflow = time.perf_counter() - began, -answer.flows["outlet"][:, 1:]
check = answer.check(int(answer.indicator.argmax()))

if MPI.COMM_WORLD.rank == 0:
    print(model)
    print(f"{given.samples} answers took {seconds:.1f} s")
    print(f"the most doubtful one is {check.energy:.2%} from its fine run in energy")
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    fan, spread = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    for share, shade in ((0.99, 0.15), (0.9, 0.3), (0.5, 0.5)):
        band = np.quantile(outflow, [(1 - share) / 2, (1 + share) / 2], axis=0)
        fan.fill_between(answer.times[1:], *band, color="C0", alpha=shade, label=f"{share:.0%}")
    fan.plot(answer.times[1:], np.median(outflow, axis=0), "k", label="median")
    fan.set(title=f"outflow over {given.samples:,} samples", xlabel="t", ylabel="flow")
    fan.legend()
    spread.hist(outflow[:, -1], 60, orientation="horizontal")
    spread.set(title="at the end", xlabel="samples")
    given.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.out / "uncertainty.png", dpi=90)
