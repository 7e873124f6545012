"""Many values of ε: our reduced model beside POD-DEIM by pyMOR, with all training counted."""

import time
import warnings

import numpy as np
import ufl
from baseline import JIT, Baseline
from cases import CASES, END, STEP, STEPS, initial, make_problem
from dolfinx import fem
from measure import lattice_places
from pymor.algorithms.ei import deim
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy import sparse
from tables import header, line, percent

import msfem_dolfinx as msfem

VALUES, TESTED, ACCURACY = np.linspace(0.08, 0.12, 50), range(2, 50, 5), 0.005
# pyMOR learns from more and more of the values, by bisection, until it is as accurate.
TRAINED = 0, 49, 25, 13, 38, 6, 19, 31, 44
SNAPSHOTS = {*np.geomspace(1, STEPS, 30).astype(int) - 1, *range(0, STEPS, 25)}
RUN = {"step": STEP, "end": END, "scheme": "etd"}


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


def main(name="smooth", stride=1):
    case, tested = CASES[name], TESTED[::stride]
    set_log_levels({"pymor": "ERROR"})
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    tiny, eps = make_problem(CASES["tiny-3d" if name == "3d" else "tiny"])  # warm the compile cache
    msfem.reduce(tiny, {eps: (0.08, 0.12)}, ACCURACY, **RUN)
    began = time.process_time()
    fine = Baseline(case, STEPS)
    setup, truths, began = time.process_time() - began, {}, time.process_time()
    for k in tested:
        fine.eps.value = VALUES[k]
        truths[k] = fine.run().x.array.copy()
    fine_seconds = (time.process_time() - began) / len(tested)
    print(f"one fine solve steps in {fine_seconds:.1f} s\n")
    header("Method", "Unknowns", "Worst L²", "Worst energy", "Total, s", "Query, s", "Fine / query")

    judge, _ = make_problem(case)
    order = np.argsort(lattice_places(fine.V, case.cells))[lattice_places(judge.V, case.cells)]

    def row(label, size, answers, total, query):
        errors = [
            msfem.relative_errors(
                judge.function(answers[k]), judge.function(truths[k][order]), judge
            )
            for k in tested
        ]
        l2, energy = (max(getattr(e, name) for e in errors) for name in ("l2", "energy"))
        times = f"{total:.1f}", f"{query:.3f}", f"{fine_seconds / query:.0f}"
        line(label, f"{size:.0f}", percent(l2), percent(energy), *times)
        return max(l2, energy)

    # Either may end well under the accuracy, so both go on, for a comparison at equal error.
    reached = []
    for accuracy in (ACCURACY, ACCURACY / 2):
        began = time.process_time()
        problem, eps = make_problem(case)
        model = msfem.reduce(problem, {eps: VALUES[[0, -1]]}, accuracy, **RUN)
        trained = time.process_time()
        answer = model.query({eps: VALUES})
        fields = [answer.u(k).x.array for k in range(len(VALUES))]
        total, singles = time.process_time() - began, []
        for value in VALUES[tested]:
            asked = time.process_time()
            model.query({eps: value})
            singles.append(time.process_time() - asked)
        label = f"`reduce` to {percent(accuracy)}, trained in {trained - began:.1f} s"
        label += f"; it reports {percent(max(model.error))}"
        reached.append(row(label, model.size, fields, total, np.median(singles)))

    states, loads, training = [], [], setup

    def record(step, u, b):
        if step in SNAPSHOTS:
            states.append(u / np.linalg.norm(u))
            loads.append(b / np.linalg.norm(b))

    for runs, fine.eps.value in enumerate(VALUES[list(TRAINED)], start=1):
        began = time.process_time()
        fine.run(record)
        training += time.process_time() - began
        began = time.process_time()
        solve, size = pod_deim(fine, states, loads)
        ready, answers = time.process_time(), []
        for fine.eps.value in VALUES:
            answers.append(solve()[order])
        ended = time.process_time()
        total, query = training + ended - began, (ended - ready) / len(VALUES)
        if row(f"pyMOR, {runs} fine run(s)", size, answers, total, query) <= min(reached):
            break
