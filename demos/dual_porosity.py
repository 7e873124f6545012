"""A well test in a dual-porosity reservoir, against Warren and Root's solution.

The fractures empty first. The matrix then feeds them, which shows as a dip in the pressure's
derivative. All is without dimensions, and by symmetry only a quarter is meshed.

    ./run mpirun -n 2 python demos/dual_porosity.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.special import kv

import msfem_dolfinx as msfem

omega, transfer, times = 0.05, 1e-3, np.geomspace(0.1, 1e5, 37)
widths = 0.05 * 1.13 ** np.arange(72)
mesh = msfem.box_mesh([len(widths)] * 2, widths=[widths, widths])
fractures = {
    "kappa": 1.0,
    "capacity": omega,
    "source": lambda f, m: transfer * (m - f),
    "wells": {"well": msfem.Well([0, 0], rate=2 * np.pi / 4)},
}
matrix = {"kappa": 1e-9, "capacity": 1 - omega, "source": lambda f, m: transfer * (f - m)}
V = fem.functionspace(mesh, ("Lagrange", 1))
problem = msfem.Coupled(V, {"f": fractures, "m": matrix}, probes={"gauge": [1, 0]})
solution = msfem.solve(problem, end=times[-1], time_tolerance=1e-3, times=times)


def warren_and_root(t, points=24):
    """The line source at r = 1, from its Laplace transform along Talbot's contour."""
    angles = (np.arange(points) + 0.5) * np.pi / points
    s = 0.4 * points / t * angles * (1 / np.tan(angles) + 1j)
    slopes = 0.4 * points / t * (1 / np.tan(angles) - angles / np.sin(angles) ** 2 + 1j)
    storage = omega + (1 - omega) * transfer / ((1 - omega) * s + transfer)
    return (np.exp(s * t) * kv(0, np.sqrt(s * storage)) / s * slopes).imag.mean()


exact = np.array([warren_and_root(t) for t in times])
found = np.interp(times, solution.record.times, solution.record.probes["f.gauge"])
if MPI.COMM_WORLD.rank == 0:
    print(solution, f"\nWarren and Root are met to {abs(found / exact - 1).max():.2%}")
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    panel = figure.subplots()
    for pressure, style, name in ((found, "-", "computed"), (exact, ".", "Warren and Root")):
        panel.loglog(times, pressure, f"C0{style}", label=name)
        panel.loglog(times, np.gradient(pressure, np.log(times)), f"C1{style}")
    panel.set(xlabel="t", title="the pressure, and its derivative by ln t")
    panel.legend()
    Path("out/dual_porosity").mkdir(parents=True, exist_ok=True)
    figure.savefig("out/dual_porosity/dual-porosity.png")
