"""Many values of ε: our sweep beside POD-DEIM by pyMOR, with all training counted."""

import time
import warnings

import numpy as np
import ufl
from baseline import JIT, Baseline
from cases import CASES, STEP, STEPS, initial, make_problem
from dolfinx import fem
from measure import lattice_places
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy import sparse
from tables import header, line, percent

import msfem_dolfinx as msfem

CASE, VALUES = CASES["smooth"], np.linspace(0.08, 0.12, 50)
TESTED, TRAINED = (8, 16, 33, 41), (0, 49, 25)
SNAPSHOTS = {*np.geomspace(1, STEPS, 30).astype(int) - 1, *range(0, STEPS, 25)}


def pod_deim(fine, states, loads):
    """pyMOR's POD and points. The loop is bare NumPy, which is faster than pyMOR's own models."""
    V, as_array = fine.V, NumpyVectorSpace.from_numpy
    basis = pod(as_array(np.transpose(states)), l2_err=1e-5)[0].to_numpy()
    points, modes, _ = deim(as_array(np.transpose(loads)), atol=1e-6, rtol=0)
    modes = modes.to_numpy()
    matrix = sparse.csr_array(fine.matrix.getValuesCSR()[::-1])
    advance = np.linalg.solve(basis.T @ (matrix @ basis), basis.T @ modes) @ np.linalg.inv(
        modes[points]
    )
    cells = np.flatnonzero(np.isin(V.dofmap.list, points).any(axis=1)).astype(np.int32)
    nodes = np.unique(V.dofmap.list[cells])
    dx = ufl.dx(1, degree=2, subdomain_data=[(1, cells)])
    form = fem.form(fine.reacted * ufl.TestFunction(V) * dx, jit_options=JIT)
    rows, vector, u = basis[nodes], np.zeros(len(basis)), fine.u.x.array

    def solve():
        fine.u.interpolate(initial)
        fine.bc.set(u)
        for _ in range(STEPS):
            vector[points] = 0.0
            fem.assemble_vector(vector, form)
            coefficients = advance @ vector[points]
            u[nodes] = rows @ coefficients
        return basis @ coefficients

    return solve, basis.shape[1]


def main():
    set_log_levels({"pymor": "ERROR"})
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    began = time.perf_counter()
    fine = Baseline(CASE, STEPS)
    setup, truths, began = time.perf_counter() - began, {}, time.perf_counter()
    for k in TESTED:
        fine.eps.value = VALUES[k]
        truths[k] = fine.run().x.array.copy()
    fine_seconds = (time.perf_counter() - began) / len(TESTED)
    print(f"one fine solve steps in {fine_seconds:.1f} s\n")
    header("Method", "Unknowns", "Worst L²", "Worst energy", "Total, s", "Query, s", "Fine / query")

    judge, _ = make_problem(CASE)
    order = np.argsort(lattice_places(fine.V, CASE.cells))[lattice_places(judge.V, CASE.cells)]

    def row(label, size, answers, total, query):
        errors = [
            msfem.relative_errors(
                judge.function(answers[k]), judge.function(truths[k][order]), judge
            )
            for k in TESTED
        ]
        l2, energy = (max(getattr(e, name) for e in errors) for name in ("l2", "energy"))
        times = f"{total:.1f}", f"{query:.3f}", f"{fine_seconds / query:.0f}"
        line(label, f"{size:.0f}", percent(l2), percent(energy), *times)

    for label, compress in (("`sweep`", None), ("`sweep`, `compress=0.01`", 0.01)):
        began = time.perf_counter()
        problem, eps = make_problem(CASE)
        basis = CASE.basis(problem)
        runs = msfem.sweep(
            problem,
            basis,
            {eps: VALUES},
            step=STEP,
            end=STEPS * STEP,
            scheme="etd",
            compress=compress,
            **CASE.options,
        )
        total, query = time.perf_counter() - began, np.median([r.seconds["stepping"] for r in runs])
        row(label, np.median([r.dofs for r in runs]), [r.values for r in runs], total, query)

    states, loads, training = [], [], setup

    def record(step, u, b):
        if step in SNAPSHOTS:
            states.append(u / np.linalg.norm(u))
            loads.append(b / np.linalg.norm(b))

    for count, k in enumerate(TRAINED, start=1):
        began, fine.eps.value = time.perf_counter(), VALUES[k]
        fine.run(record)
        training += time.perf_counter() - began
        began = time.perf_counter()
        solve, size = pod_deim(fine, states, loads)
        ready, answers = time.perf_counter(), []
        for fine.eps.value in VALUES:
            answers.append(solve()[order])
        ended = time.perf_counter()
        row(
            f"pyMOR, {count} fine run(s)",
            size,
            answers,
            training + ended - began,
            (ended - ready) / len(VALUES),
        )
