"""Allen-Cahn coarsens from noise in a periodic box, and its free energy falls.

./run mpirun -n 2 python demos/coarsening.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import msfem_dolfinx as msfem

eps, cells, shown = 0.015, [128, 128], [1e-3, 4e-3, 1.6e-2]
mesh = msfem.box_mesh(cells, periodic=["x", "y"])
V = fem.functionspace(mesh, ("Lagrange", 1))
noise = msfem.random_field("normal", cells, variance=0.01, lengths=0.02, periodic=True)
problem = msfem.Problem(V, 1.0, lambda u: (u - u**3) / eps**2, msfem.sample_field(mesh, noise))

u, raster, energies, frames = fem.Function(V), msfem.Raster(V), {}, {}
energy = fem.form((ufl.grad(u) ** 2 / 2 + (1 - u**2) ** 2 / (4 * eps**2)) * ufl.dx)


def watch(state):
    u.x.array[:] = state.u.x.array
    energies[state.time] = mesh.comm.allreduce(fem.assemble_scalar(energy))
    if np.isclose(state.time, shown).any():
        frames[state.time] = raster(u)


solution = msfem.solve(problem, end=shown[-1], time_tolerance=1e-3, times=shown, watch=watch)

if MPI.COMM_WORLD.rank == 0:
    print(solution)
    figure = Figure(figsize=(13, 3.3), layout="constrained")
    *panels, last = figure.subplots(1, 4)
    for panel, (time, frame) in zip(panels, frames.items(), strict=True):
        panel.imshow(frame, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=raster.extent)
        panel.set_title(f"t = {time:g}")
    last.loglog(*np.transpose([*energies.items()][1:]))
    last.set(title="free energy", xlabel="t", xlim=(5e-5, None))
    Path("out/coarsening").mkdir(parents=True, exist_ok=True)
    figure.savefig("out/coarsening/coarsening.png")
