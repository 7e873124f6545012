"""An unconfined aquifer, from a field file to the hydrographs of its wells.

docs/tutorials/unconfined-aquifer.md explains each cell. The pictures go to out/unconfined_aquifer.

    ./run mpirun -n 2 python demos/unconfined_aquifer.py
"""

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import msfem_dolfinx as msfem

here = Path(globals().get("__file__", "")).parent  # in a notebook, the working folder
out, root = Path("out/unconfined_aquifer"), MPI.COMM_WORLD.rank == 0

field = msfem.read_field(here / "aquifer.asc", log="10", from_file=True)
mesh = field.mesh(cells=[160, 160])
V = fem.functionspace(mesh, ("Lagrange", 1))
K = msfem.sample_field(mesh, field.values * 86400 / 25)  # in m a day

# %%
stage = msfem.Schedule([0, 20, 35, 80, 365], [10, 10, 12.5, 10, 10])
pumping = msfem.Schedule([0, 120, 240], [0, -150, 0], "step")
data = {
    "source": 2e-4,
    "capacity": 0.02,
    "initial": msfem.SteadyState(10.0),
    "bcs": [msfem.Dirichlet(lambda x: np.isclose(x[0], 0), stage, name="river")],
    "wells": {"pump": msfem.Well([1200, 1200], rate=pumping, radius=0.2)},
    "probes": {"bank": [240, 1200], "near": [1264, 1248], "far": [2100, 600]},
}
aquifer = msfem.Problem(V, K, mobility=lambda u: u, **data)

# %%
solution = msfem.solve(aquifer, end=365.0, accuracy=0.03)
if root:
    print(solution)
msfem.plot(solution, out / "unconfined.png")

# %%
confined = msfem.solve(msfem.Problem(V, 10 * K, **data), end=365.0, accuracy=0.03)
if root:
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    panel = figure.subplots()
    for name, heads in solution.record.probes.items():
        (line,) = panel.plot(solution.record.times, heads, label=name)
        panel.plot(confined.record.times, confined.record.probes[name], ":", c=line.get_color())
    panel.set(title="dotted: with a fixed thickness of 10 m", xlabel="days", ylabel="head, m")
    panel.legend()
    figure.savefig(out / "hydrographs.png")
