"""Recover the conductivities of three facies from noisy drawdown curves, with a reduced model.

docs/tutorials/calibration.md explains each cell. The pictures go to out/calibration.

    ./run python demos/calibration.py
"""

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import msfem_dolfinx as msfem

out, root = Path("out/calibration"), MPI.COMM_WORLD.rank == 0

# %%
mesh = msfem.box_mesh([48, 48])
field = msfem.generate_field("lognormal", [144, 144])[:48, :48]
facies = np.digitize(field, np.quantile(field, [0.3, 0.65]))
names, truth = ["clay", "silt", "sand"], np.array([0.03, 0.6, 4.0])
unknowns = [fem.Constant(mesh, value) for value in truth]
probes = {"A": [0.3, 0.3], "B": [0.75, 0.35], "C": [0.6, 0.75], "D": [0.25, 0.7]}
problem = msfem.Problem(
    fem.functionspace(mesh, ("Lagrange", 1)),
    kappa=sum(k * msfem.sample_field(mesh, 1.0 * (facies == i)) for i, k in enumerate(unknowns)),
    bcs=[msfem.Dirichlet()],
    wells={"pump": msfem.Well([0.5, 0.5], rate=msfem.Schedule([0, 0.15], [-1, 0], "step"))},
    probes=probes,
    mass="lumped",  # the clay takes long to follow the pump
)
msfem.plot(problem, out / "facies.png")

# %%
steps = {"step": 0.0025, "end": 0.3, "scheme": "sbdf2"}
record = msfem.solve(problem, **steps).record
clean = np.array([record.probes[name] for name in probes])
noise = 0.01 * abs(clean).max()
data = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)

# %%
ranges = [(0.01, 0.1), (0.1, 1.0), (1.0, 10.0)]
model = msfem.reduce(problem, dict(zip(unknowns, ranges, strict=True)), 0.02, **steps, names=names)
if root:
    print(model)


# %%
def curves(logarithms):
    answer = model.query(np.exp(logarithms))
    return np.array([answer.probes[name] for name in probes])


bounds = np.log(ranges).T
guess = bounds.mean(axis=0)
fit = least_squares(lambda p: (curves(p) - data).ravel() / noise, guess, bounds=bounds)
found, spread = np.exp(fit.x), np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
if root:
    for name, value, share, true in zip(names, found, spread, truth, strict=True):
        print(f"{name}: {value:.3g} ± {share:.1%}, against a true {true:g}")

# %%
check = model.query(found).check()
first, last = curves(guess), curves(fit.x)
if root:
    print(f"at the fit, the model is {check.energy:.2%} from the fine solution in energy")
    figure = Figure(figsize=(7, 4), layout="constrained")
    panel = figure.subplots()
    for k, name in enumerate(probes):
        panel.plot(record.times, -data[k], ".", color=f"C{k}", ms=3)
        panel.plot(record.times, -first[k], ":", color=f"C{k}")
        panel.plot(record.times, -last[k], color=f"C{k}", label=name)
    panel.set(title="the data, the first guess (dotted) and the fit", xlabel="t", ylabel="drawdown")
    panel.legend()
    figure.savefig(out / "calibration.png")
