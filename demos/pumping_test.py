"""A pumping test in a confined aquifer, with recovery, against Theis's solution.

The head h obeys S h_t - div(T ∇h) = 0, so the storativity S is the capacity and the transmissivity
T is κ. The test is run in a uniform aquifer, and in one that has the same geometric mean.

    ./run python demos/pumping_test.py [--out DIR]
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.special import exp1

import msfem_dolfinx as msfem

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/pumping_test"))
parser.add_argument("--cells", type=int, default=160)
given = parser.parse_args()

T, S, Q = 5e-3, 2e-3, 0.02  # in m²/s, 1 and m³/s
stop, end, distances = 4 * 3600.0, 8 * 3600.0, (80, 160, 320)  # in s and m


def theis(r, t):
    """The drawdown. Stopping the pump adds an injection of the same rate."""
    on, off = (exp1(r * r * S / (4 * T * np.maximum(t - start, 1e-9))) for start in (0, stop))
    return Q / (4 * np.pi * T) * (on - off)


# The aquifer is wide enough for its closed sides to play no part.
mesh = msfem.box_mesh([given.cells] * 2, [2400.0, 2400.0])
V = fem.functionspace(mesh, ("Lagrange", 1))
wells = {"pump": msfem.Well([1200, 1200], rate=msfem.Schedule([0, stop], [-Q, 0], "step"))}
probes = {f"{r} m": [1200 + 0.8 * r, 1200 + 0.6 * r] for r in distances}
field = msfem.generate_field("lognormal", [given.cells] * 2, contrast=1e3, seed=2)
aquifers = {
    "uniform": T,
    "lognormal": msfem.sample_field(mesh, T * field / np.exp(np.log(field).mean())),
}

records = {}
for name, kappa in aquifers.items():
    problem = msfem.Problem(V, kappa, capacity=S, wells=wells, probes=probes)
    basis = msfem.build_basis(problem, modes=8, snapshots="global", end=end)
    solution = msfem.solve(problem, basis, step=60.0, end=end, scheme="sbdf2")
    records[name] = solution.record

times = records["uniform"].times
exact = {f"{r} m": theis(r, times) for r in distances}
misfit = max(abs(records["uniform"].probes[k] + s).max() / s.max() for k, s in exact.items())

raster = msfem.Raster(V)
image = raster(solution.u)
if MPI.COMM_WORLD.rank == 0:
    print(f"{solution.dofs} unknowns for {problem.dofs}; Theis is met to {misfit:.2%} of the peak")
    figure = Figure(figsize=(12, 3.7), layout="constrained")
    *panels, plan = figure.subplots(1, 3)
    for panel, (name, record) in zip(panels, records.items(), strict=True):
        for probe, drawdown in exact.items():
            (line,) = panel.plot(times / 3600, -record.probes[probe], label=probe)
            panel.plot(times[::16] / 3600, drawdown[::16], "o", color=line.get_color(), ms=3)
        panel.set(title=f"{name} aquifer; dots are Theis's", xlabel="hours", ylabel="drawdown, m")
        panel.legend()
    figure.colorbar(plan.imshow(-image, "Blues", origin="lower", extent=raster.extent))
    plan.plot(*np.transpose([*probes.values()]), "r+")
    plan.set(title="lognormal: drawdown at the end, m", xlabel="x, m", ylabel="y, m")
    given.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.out / "pumping_test.png")
