"""Allen-Cahn in a plate with holes, with no flow through any wall.

The fronts are thinner than a coarse cell, so the offline space is corrected online.

    ./run mpirun -n 2 python demos/perforated.py [--out DIR]
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_midpoints, create_submesh
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

import msfem_dolfinx as msfem

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/perforated"))
parser.add_argument("--cells", type=int, default=160)
given = parser.parse_args()

# The mesh: triangles on the unit square, less those in a staggered array of discs.
square = msfem.box_mesh([given.cells] * 2, simplices=True)
cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
centres = np.array([((i + 0.3 + 0.4 * (j % 2)) / 5, (j + 0.5) / 5) for i, j in np.ndindex(5, 5)])
gaps = np.linalg.norm(compute_midpoints(square, 2, cells)[:, None, :2] - centres, axis=2)
plate = create_submesh(square, 2, cells[gaps.min(axis=1) > 0.05])[0]
V = fem.functionspace(plate, ("Lagrange", 1))

# Without `bcs`, no wall lets anything through.
eps = 0.015
problem = msfem.Problem(
    V,
    kappa=msfem.sample_field(plate, msfem.generate_field("inclusions", [160, 160], 1e4, seed=3)),
    source=lambda u: (u - u**3) / eps**2,
    initial=lambda x: np.cos(7 * x[0] + 1) * np.cos(6 * x[1]),
)
basis = msfem.build_basis(problem, coarse=(10, 10), modes=5)
options = {"step": 5e-5, "end": 0.004, "scheme": "sbdf2"}
solution = msfem.solve(problem, basis, **options, online=msfem.Online(), reference=True)

raster = msfem.Raster(V)
images = {
    "log₁₀ κ": np.log10(raster(problem.kappa)),
    "u": raster(solution.u),
    "u − fine solution": raster(solution.u) - raster(solution.reference.u),
}
if MPI.COMM_WORLD.rank == 0:
    print(f"energy error {solution.errors.energy:.2e}, estimated {solution.estimate:.2e}")
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    for panel, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        colours, scale = ("viridis", None) if "κ" in title else ("RdBu_r", CenteredNorm())
        figure.colorbar(panel.imshow(image, colours, scale, origin="lower", extent=raster.extent))
        panel.set(title=title, facecolor="0.7")
    given.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.out / "perforated.png")
