"""Writes estimates and routes to FOLDER/RANKS.npy, for `test_route.py` to compare."""

import sys
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from problems import allen_cahn, medium, side, space

import msfem_dolfinx as msfem

warnings.simplefilter("ignore", msfem.AccuracyWarning)
comm, V = MPI.COMM_WORLD, space([18, 18])
reacting = allen_cahn(V)
bcs = [msfem.Dirichlet(side(V, 0, 0.0), lambda x, t: np.sin(30 * t) + 0 * x[0])]
driven = msfem.Problem(V, medium(V), bcs=bcs)
figures = []
for problem, snapshots in ((reacting, "harmonic"), (driven, "global")):
    basis = msfem.build_basis(problem, (3, 3), 4, snapshots=snapshots, end=0.05)
    solution = msfem.solve(problem, basis, step=1e-3, end=0.05, scheme="sbdf2")
    figures += [*solution.estimates.space, *solution.estimates.time, solution.estimate]
solution = msfem.solve(reacting, end=0.05, accuracy=0.01)
figures += [solution.steps, solution.route.runs, *solution.estimates.time]


def failing(state):
    if comm.rank == comm.size - 1 and state.step == 2:
        raise ValueError("from watch")
    # The other ranks go on to work that needs them all, and in the second run to none.
    return state.u if asks else None


for asks in (True, False):  # noqa: B007
    with pytest.raises((ValueError, RuntimeError), match="from watch"):
        msfem.solve(reacting, step=1e-3, end=5e-3, watch=failing)
if comm.rank == 0:
    np.save(f"{sys.argv[1]}/{comm.size}.npy", figures)
