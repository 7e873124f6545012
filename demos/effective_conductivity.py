"""The effective conductivity of a picture of grains, against its bounds.

A unit drop of u across the square drives a flow that equals the effective conductivity. It lies
between the harmonic and the arithmetic mean (Wiener). For an isotropic mixture in the plane, Hashin
and Shtrikman give closer bounds.

    ./run python demos/effective_conductivity.py [--out DIR]
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import msfem_dolfinx as msfem

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/effective_conductivity"))
parser.add_argument("--contrasts", type=float, nargs="+", default=np.logspace(-3, 3, 7))
given = parser.parse_args()

# The white and the grey grains are one material here.
picture = msfem.read_field(Path(__file__).with_name("grains.png"), facies={0: 1, 128: 2, 255: 2})
grains = picture.values == 2
mesh = msfem.box_mesh(grains.shape[::-1])
V = fem.functionspace(mesh, ("Lagrange", 1))
ends = [
    msfem.Dirichlet(lambda x: np.isclose(x[0], 0), 1.0, name="in"),
    msfem.Dirichlet(lambda x: np.isclose(x[0], 1), 0.0, name="out"),
]

rows = []
for contrast in given.contrasts:
    kappa = np.where(grains, contrast, 1.0)
    problem = msfem.Problem(V, msfem.sample_field(mesh, kappa), bcs=ends)
    basis = msfem.build_basis(problem, modes=6, method="msgfem")
    solution = msfem.solve(problem, basis, reference=True)
    closer = [1 / np.mean(1 / (kappa + k)) - k for k in (kappa.min(), kappa.max())]
    flows = solution.flows["in"], solution.reference.flows["in"]
    rows.append([*flows, *closer, 1 / np.mean(1 / kappa), kappa.mean()])
multiscale, fine, lower, upper, harmonic, arithmetic = np.transpose(rows)

raster = msfem.Raster(V)
image = raster(solution.u)
if MPI.COMM_WORLD.rank == 0:
    print(f"the multiscale flow is within {abs(multiscale / fine - 1).max():.1e} of the fine one")
    figure = Figure(figsize=(12, 3.7), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.imshow(grains, "Greys", origin="lower", extent=raster.extent)
    left.set_title(f"grains, {grains.mean():.0%} of the area")
    figure.colorbar(middle.imshow(image, "magma", origin="lower", extent=raster.extent))
    middle.set_title(f"u, with κ = {contrast:g} in the grains")
    right.fill_between(given.contrasts, harmonic, arithmetic, color="0.9", label="Wiener")
    right.fill_between(given.contrasts, lower, upper, color="0.75", label="Hashin-Shtrikman")
    right.loglog(given.contrasts, fine, "k-", label="fine")
    right.loglog(given.contrasts, multiscale, "ro", label="multiscale")
    right.set(title="effective conductivity", xlabel="κ in the grains", ylim=(0.1, 10))
    right.legend()
    given.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.out / "effective_conductivity.png")
