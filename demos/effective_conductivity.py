"""The effective conductivity of a picture of grains, between its bounds.

docs/tutorials/effective-conductivity.md explains each cell. The pictures go to
out/effective_conductivity.

    ./run mpirun -n 2 python demos/effective_conductivity.py
"""

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import msfem_dolfinx as msfem

here = Path(globals().get("__file__", "")).parent  # in a notebook, the working folder
out, root = Path("out/effective_conductivity"), MPI.COMM_WORLD.rank == 0

picture = msfem.read_field(here / "grains.png", facies={0: 1, 128: 2, 255: 2})
grains = picture.values == 2


# %%
def upscaled(contrast, conditions="periodic", parts=1):
    mesh = msfem.box_mesh([parts * count for count in picture.cells])
    return msfem.upscale(msfem.sample_field(mesh, np.where(grains, contrast, 1.0)), conditions)


found = upscaled(100.0)
if root:
    print(found)
msfem.plot(found, out / "cell-problems.png")

# %%
finer, held = upscaled(100.0, parts=2), upscaled(100.0, "linear")
if root:
    for name, other in (("finer", finer), ("linear", held)):
        print(f"{name}: K xx is from {other.lower[0, 0]:.4g} to {other.upper[0, 0]:.4g}")

# %%
contrasts = np.logspace(-3, 3, 7)
series = [upscaled(contrast) for contrast in contrasts]
if root:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    panel = figure.subplots()
    for low, high, colour in (("harmonic", "arithmetic", "0.9"), ("lower", "upper", "C0")):
        ends = ([getattr(one, name)[0, 0] for one in series] for name in (low, high))
        panel.fill_between(contrasts, *ends, color=colour, label=f"{low} to {high}")
    panel.loglog(contrasts, [one.tensor[0, 0] for one in series], "k.", label="tensor")
    panel.set(xlabel="κ in the grains", ylabel="K xx", ylim=(0.1, 10))
    panel.legend()
    figure.savefig(out / "effective-conductivity.png")
