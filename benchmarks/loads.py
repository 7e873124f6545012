"""What the soak runs under MPI: `loads.py NAME COUNT [FILE]`. Rank 0 prints the result as JSON."""

import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil
import ufl
from dolfinx import fem

import msfem_dolfinx as msfem
from msfem_dolfinx.io.storage.container import Stored, read_store, write_store

COMM = MPI.COMM_WORLD


class Meter:
    """Each rank's resident memory after a twentieth of the work, and its most from then on."""

    def __init__(self, count):
        self._warm, self._process, self._first, self._most = count // 20, psutil.Process(), 0, 0

    def note(self, done):
        if done >= self._warm:
            size = self._process.memory_info().rss
            self._first, self._most = self._first or size, max(self._most, size)

    def result(self):
        return COMM.allgather((self._first, self._most))


def space(cells):
    return fem.functionspace(msfem.box_mesh([cells, cells]), ("Lagrange", 1))


def one_of_each(V, k):
    """Problems take turns among the fine grid, a basis, enrichment and wells."""
    wells = {"pump": msfem.Well([0.3, 0.4], rate=1.0)} if k % 4 == 3 else None
    problem = msfem.Problem(
        V, lambda x: 1 + k % 7 * x[0], lambda u: 1 - u**3, bcs=[msfem.Dirichlet()], wells=wells
    )
    basis = msfem.build_basis(problem, [2, 2], modes=2) if k % 4 else None
    online = msfem.Online("reset", levels=1) if k % 4 == 2 else None
    msfem.solve(problem, basis, step=0.1, end=0.1, online=online)


def meshes(count):
    meter = Meter(count)
    for k in range(count):
        one_of_each(space(24), k)
        meter.note(k)
    return meter.result()


def solves(count):
    problem = msfem.Problem(space(48), 1.0, lambda u: 1 - u**3, bcs=[msfem.Dirichlet()])
    meter = Meter(count)
    for k in range(count):
        basis = msfem.build_basis(problem, [3, 3], modes=3) if k % 3 else None
        options = [{}, {"deim": msfem.Deim()}, {"online": msfem.Online()}][k % 3]
        msfem.solve(problem, basis, step=0.1, end=0.2, **options)
        meter.note(k)
    return meter.result()


def steps(count, coarse):
    """The source changes so fast that Newton's method needs new Jacobians all the time."""
    problem = msfem.Problem(
        space(16), 1.0, lambda t, u: 1e4 - 1e5 * ufl.exp(4 * ufl.sin(900 * t)) * u**3, 0.1
    )
    basis, meter = msfem.build_basis(problem, [2, 2], modes=5) if coarse else None, Meter(count)
    options = {"step": 1e-3, "end": 1e-3 * count, "estimate": "residual"}
    msfem.solve(problem, basis, **options, watch=lambda state: meter.note(state.step))
    return meter.result()


def array(size, path):
    """One array that is written, read and sent to the other ranks, in one piece each time."""
    V, count, block = space(2), size // 8, 2**20
    shared = {"values": np.arange(count, dtype=float)} if COMM.rank == 0 else {}
    write_store(path, V, "soak", {}, Stored(shared=shared))
    shared.clear()
    found = read_store(path, V, "soak", {}).shared["values"]
    equal = all(
        np.array_equal(found[k : k + block], np.arange(k, min(k + block, count)))
        for k in range(0, count, block)
    )
    return found.nbytes, COMM.allreduce(equal, op=MPI.LAND)


if __name__ == "__main__":
    warnings.simplefilter("ignore", msfem.AccuracyWarning)
    name, count = sys.argv[1], int(sys.argv[2])
    result = {
        "meshes": lambda: meshes(count),
        "solves": lambda: solves(count),
        "coarse": lambda: steps(count, coarse=True),
        "fine": lambda: steps(count, coarse=False),
        "array": lambda: array(count, Path(sys.argv[3])),
    }[name]()
    if COMM.rank == 0:
        print(json.dumps(result))
