"""Solves many small problems, and stores their answers for `test_parallel.py` to compare."""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh
from launch import skip_mesh_checks
from problems import (
    ETD,
    allen_cahn,
    by_position,
    distance,
    facets,
    layered,
    medium,
    saddle,
    side,
    slotted_space,
    space,
    steady,
)

import msfem_dolfinx as msfem
from msfem_dolfinx import Deim, Online

skip_mesh_checks()

warnings.simplefilter("ignore", msfem.AccuracyWarning)
comm, folder, answers = MPI.COMM_WORLD, Path(sys.argv[1]), {}


def keep(name, problem, basis=None, **options):
    solution = msfem.solve(problem, basis, reports=1, **options)
    answers[name] = by_position(solution.u)
    answers[f"{name}: size and estimate"] = np.array([solution.dofs, solution.estimate or 0])
    return solution


# DOLFINx's own partition, with ghost cells, which our neighborhoods straddle.
V = fem.functionspace(mesh.create_unit_square(comm, 30, 26), ("Lagrange", 1))
problem = allen_cahn(V, eps=0.05, initial=saddle)
short = ETD | {"end": 0.008}
basis = msfem.build_basis(problem, (5, 4), 3)
for scheme in ("implicit-euler", "etd", "sbdf2"):
    keep(f"fine {scheme}", problem, **short | {"scheme": scheme})
    keep(f"coarse {scheme}", problem, basis, **short | {"scheme": scheme})
keep("distributed coarse solver", problem, basis, **short, petsc_options={"ksp_type": "preonly"})
for method in ("correct", "reset", "accumulate"):
    keep(method, problem, basis, **short, online=Online(method, 1e-3, max_functions=3))
    keep(f"{method}, Newton", problem, basis, step=1e-3, end=2e-3, online=Online(method, 1e-3))
for source, guess, root in ((lambda u: 1 - u**3, 0.0, 1.0), (lambda u: -u, saddle, 0.0)):
    poor = msfem.Problem(V, problem.kappa, source, guess)  # a guess that Newton alone cannot use
    settled = msfem.solve(poor, msfem.build_basis(poor, (5, 4), 3), online=Online())
    assert settled.values == pytest.approx(root, abs=0, rel=1e-6)
keep("msgfem", problem, msfem.build_basis(problem, (5, 4), 4, method="msgfem"), **short)
keep(
    "random",
    problem,
    msfem.build_basis(problem, (5, 4), 3, snapshots="random", oversampling=0.3),
    **short,
)

responding = msfem.build_basis(problem, (5, 4), 5, snapshots="global", end=short["end"])
keep("global", problem, responding, **short)
keep("improved", problem, msfem.improve_basis(responding, 2, **short), **short)

pod = msfem.Pod(V, 1e-6)
msfem.solve(problem, basis, watch=lambda state: pod.add(state.source), **ETD)
answers["singular values"] = pod.singular_values
for points, regions in (("greedy", None), ("qdeim", None), ("oversampled", (2, 2))):
    keep(
        points,
        problem,
        basis,
        **ETD,
        deim=Deim(pod=pod, guard=False, points=points, regions=regions),
    )

# The first rank count writes these, and all read them.
if not comm.bcast((folder / "basis.h5").exists()):
    msfem.save_basis(folder / "basis.h5", basis)
    msfem.save_pod(folder / "pod.h5", pod)
stored = Deim(pod=msfem.load_pod(folder / "pod.h5", V), guard=False)
keep("stored", problem, msfem.load_basis(folder / "basis.h5", problem), **ETD, deim=stored)

problem = allen_cahn(space([96, 96]))  # large enough for DEIM to pay
basis = msfem.build_basis(problem, (6, 6), 3)
assert (
    keep("self-training", problem, basis, **ETD | {"step": 1e-4}, deim=Deim()).deim.steps_aside == 0
)
swept = msfem.sweep(
    problem,
    basis,
    {problem.eps: [0.1, 0.11, 0.12]},
    **ETD | {"step": 1e-4},
    deim=Deim(),
    compress=0.01,
)
answers["compressed"] = by_position(swept[1].u)

# The first rank count stops half way, and each goes on from there.
for name, options in (
    ("DEIM", {"deim": Deim()}),
    ("correct", {"online": Online()}),
    ("accumulate", {"online": Online("accumulate", 1e-3)}),
):
    options, path = ETD | options | {"step": 1e-4}, folder / f"{name}.h5"
    end = {"DEIM": 0.03, "correct": 0.01, "accumulate": 0.0006}[name]
    if not comm.bcast(path.exists()):
        msfem.solve(
            problem, basis, **options | {"end": end / 2}, checkpoint=msfem.Checkpoint(path, 999)
        )
    resume = msfem.Checkpoint(path, resume=True)
    resumed = keep(f"resumed {name}", problem, basis, **options | {"end": end}, checkpoint=resume)
    unbroken = msfem.solve(problem, basis, **options | {"end": end}, reports=1)
    assert distance(problem, resumed, unbroken).l2 < (1e-3 if name == "DEIM" else 1e-8)

with pytest.MonkeyPatch.context() as patch:  # as if the coarse problem were large
    for name in ("REDUNDANT_ENTRIES", "FEW_ENTRIES", "MOST_FILL"):
        patch.setattr(f"msfem_dolfinx.linalg.substructure.{name}", 0)
    large = keep("large coarse problem", problem, basis, step=1e-3, end=2e-3)
assert distance(problem, large, msfem.solve(problem, basis, step=1e-3, end=2e-3)).l2 < 1e-8

problem = steady(contrast=1.0)
keep(
    "tied eigenvalues",
    problem,
    msfem.build_basis(problem, (4, 4), 2),
    online=Online("reset", levels=1, share=0.5),
)
problem = steady(field="lognormal")
keep("accuracy", problem, msfem.build_basis(problem, accuracy=0.05))

V = slotted_space()
bcs = [
    msfem.Dirichlet(side(V, 0, 0.0), lambda x, t: np.sin(x[1] - 90 * t)),
    msfem.Flux(side(V, 1, 1.0), lambda x: x[0]),
]
problem = msfem.Problem(V, medium(V), lambda u: -u * u * u, bcs=bcs)
keep("holes and data, fine", problem, **short)
basis = msfem.build_basis(problem, (8, 8), 3, method="msgfem")
keep("holes and data", problem, basis, **short)
keep("holes and data, enriched", problem, basis, **short, online=Online())

V = space([7, 6, 8], [2.0, 1.0, 0.3])
problem = msfem.Problem(
    V, lambda x: [1 + x[0], 50 + 0 * x[0], 0.1 + x[1]], 1.0, bcs=[msfem.Dirichlet(facets(V))]
)
keep("3D", problem, msfem.build_basis(problem, (2, 2, 3), 3), online=Online("reset", levels=1))

# This load cancels to round-off at some nodes, which must not change its fingerprint.
V = space([6, 6, 6])
problem = msfem.Problem(V, 1.0, bcs=[msfem.Flux(side(V, 0, 1.0), lambda x: x[2] - 0.5)])
checkpoint = msfem.Checkpoint(folder / "flux.h5", 2, resume=True)
keep("resumed with a flux", problem, step=0.01, end=0.04, checkpoint=checkpoint)

for axis, flow in ((0, 0), (1, 1), (2, 2), (2, 0)):
    problem, exact = layered(axis, flow)
    basis = msfem.build_basis(problem, (2, 3, 2), 3, method="msgfem")
    assert msfem.solve(problem).values == pytest.approx(exact, rel=1e-6)
    reduced = msfem.solve(problem, basis, online=Online(tolerance=1e-9))
    assert reduced.values == pytest.approx(exact, rel=1e-5)

# All cells on rank 0, and fewer coarse rows than ranks have use for.
whole = msfem.box_mesh([6, 6], comm=MPI.COMM_SELF)
cells, x = (
    a[: None if comm.rank == 0 else 0] for a in (whole.geometry.dofmaps[0], whole.geometry.x[:, :2])
)
element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
first = graph.adjacencylist(np.zeros((len(cells), 1), dtype=np.int32))._cpp_object
lopsided = mesh.create_mesh(comm, cells, element, x, (lambda *_: first) if comm.size > 1 else None)
problem = allen_cahn(fem.functionspace(lopsided, ("Lagrange", 1)), contrast=10)
basis = msfem.build_basis(problem, (2, 2), 2, boundary="none")
keep("empty ranks", problem, basis, **ETD, deim=Deim(), reference=True)
for method in ("correct", "accumulate"):
    keep(f"empty ranks, {method}", problem, basis, **short, online=Online(method))

habitat = space([20, 20])
rate = fem.Constant(habitat.mesh, 1.0)
empty = msfem.Problem(habitat, 1.0, lambda u: rate * u * (1 - u), bcs=[msfem.Dirichlet()])
for rate.value, unstable in ((19.0, False), (20.5, True)):  # the lowest eigenvalue is 2π²
    assert any("unstable" in text for text in msfem.solve(empty).warnings) == unstable


def fails_in_one_corner(patch, count):
    if patch.index == 8:
        raise msfem.InputError("only here")
    return np.ones((len(patch.x), 1)), [0.0]


with pytest.raises(msfem.InputError, match="only here"):
    msfem.build_basis(problem, (2, 2), 1, method=fails_in_one_corner)
with pytest.raises(msfem.InputError, match="finite and positive"):
    msfem.Problem(V, lambda x: 0.29 - x[2] - x[1] / 50)

if comm.rank == 0:
    np.savez(folder / f"{comm.size}.npz", **answers)
