"""Allen-Cahn by the method of Wang, Chung and Fu, stage by stage.

docs/tutorials/allen-cahn.md explains each cell. The pictures go to out/allen_cahn.

    ./run mpirun -n 2 python demos/allen_cahn.py
"""

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import msfem_dolfinx as msfem

out = Path("out/allen_cahn")


def say(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text)


# %%
mesh = msfem.box_mesh([96, 96])
field = msfem.generate_field("strands", [96, 96], contrast=1e4)
eps = 0.07
problem = msfem.Problem(
    fem.functionspace(mesh, ("Lagrange", 1)),
    kappa=msfem.sample_field(mesh, field),
    source=lambda u: (u - u**3) / eps**2,
    initial=lambda x: np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]),
    bcs=[msfem.Dirichlet(name="sides")],
)

# %%
steps = {"step": 1e-4, "end": 0.02, "scheme": "etd"}
fine = msfem.solve(problem, **steps)
say(fine)
msfem.plot(fine, out / "fine.png")

# %%
basis = msfem.build_basis(problem, coarse=(8, 8), modes=4)
say(basis)
msfem.plot(basis, out / "basis.png")

# %%
bases = {4: basis, 8: msfem.build_basis(problem, coarse=(8, 8), modes=8)}
offline = {}
for modes, space in bases.items():
    offline[modes] = run = msfem.solve(problem, space, **steps, reference=True)
    true, estimated = run.errors.energy, run.estimates.space.energy
    say(f"{modes} modes: {run.dofs} unknowns, error {true:.1%}, estimated {estimated:.1%}")
msfem.plot(offline[4], out / "offline.png", basis=basis)

# %%
online = msfem.Online("reset", tolerance=1e-3)
enriched = msfem.solve(problem, basis, **steps, online=online, reference=True)
say(f"enriched: {enriched.dofs} unknowns, error {enriched.errors.energy:.2%}")
msfem.plot(enriched, out / "online.png", basis=basis)

# %%
sampled = msfem.solve(problem, bases[8], **steps, deim=msfem.Deim(1e-3), reference=True)
say(sampled)

# %%
better = msfem.build_basis(problem, coarse=(8, 8), modes=8, snapshots="global", end=0.02)
adapted = msfem.solve(problem, better, **steps, deim=msfem.Deim(1e-3), reference=True)
say(f"global snapshots: {adapted.dofs} unknowns, error {adapted.errors.energy:.2%}")

# %%
chosen = msfem.solve(problem, end=0.02, accuracy=0.01)
say(chosen)
