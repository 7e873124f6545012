"""A pumping test in a confined aquifer, from a field file to a drawdown curve.

docs/tutorials/pumping-test.md explains each cell. The pictures go to out/pumping_test.

    ./run mpirun -n 2 python demos/pumping_test.py
"""

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.special import exp1

import msfem_dolfinx as msfem

here = Path(globals().get("__file__", "")).parent  # in a notebook, the working folder
out, root = Path("out/pumping_test"), MPI.COMM_WORLD.rank == 0

# %%
field = msfem.read_field(here / "aquifer.asc", log="10", from_file=True)
mesh = field.mesh(cells=[160, 160])
V = fem.functionspace(mesh, ("Lagrange", 1))

# %%
S, Q, stop, end = 2e-3, 0.02, 4 * 3600.0, 8 * 3600.0  # in 1, m³/s, s and s
distances = {"80 m": 80, "160 m": 160, "320 m": 320}
test = {
    "capacity": S,
    "wells": {"pump": msfem.Well([1200, 1200], rate=msfem.Schedule([0, stop], [-Q, 0], "step"))},
    "probes": {name: [1200 + 0.8 * r, 1200 + 0.6 * r] for name, r in distances.items()},
}
aquifer = msfem.Problem(V, msfem.sample_field(mesh, field), **test)


# %%
def pumped(problem):
    basis = msfem.build_basis(problem, modes=8, snapshots="global", end=end)
    return basis, msfem.solve(problem, basis, step=60.0, end=end, scheme="sbdf2")


basis, solution = pumped(aquifer)
if root:
    print(solution)
msfem.plot(solution, out / "aquifer.png", basis=basis)

# %%
T = np.exp(np.log(field.values).mean())
_, uniform = pumped(msfem.Problem(V, T, **test))
times = uniform.record.times


def theis(r):
    on, off = (exp1(r * r * S / (4 * T * np.maximum(times - t, 1e-9))) for t in (0, stop))
    return Q / (4 * np.pi * T) * (on - off)


exact = {name: theis(r) for name, r in distances.items()}
misfit = max(abs(uniform.record.probes[name] + s).max() / s.max() for name, s in exact.items())
if root:
    print(f"with T = {T:.2g} m²/s, Theis is met to {misfit:.2%} of the peak")

# %%
if root:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    runs = {"a uniform aquifer": uniform, "the aquifer of the file": solution}
    for panel, (title, run) in zip(figure.subplots(1, 2, sharey=True), runs.items(), strict=True):
        for name, drawdown in exact.items():
            (line,) = panel.plot(times / 3600, -run.record.probes[name], label=name)
            panel.plot(times[::16] / 3600, drawdown[::16], "o", color=line.get_color(), ms=3)
        panel.set(title=f"{title}; the dots are Theis's", xlabel="hours", ylabel="drawdown, m")
        panel.legend()
    figure.savefig(out / "pumping-test.png")
