"""One problem with every kind of side and well. As a script it saves what each route records."""

import sys
from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from problems import medium, side, space

import msfem_dolfinx as msfem
from msfem_dolfinx import Dirichlet, Flux, Robin, Schedule, Well

solve = partial(msfem.solve, estimate="residual")

STEPS = {"step": 0.01, "end": 0.4, "scheme": "sbdf2"}


def reservoir(V=None, reacting=True, **changes):
    """The problem carries the Constant of its producer as `draw`."""
    V = V or space([32, 32])
    draw, pump = fem.Constant(V.mesh, -1.0), Schedule([0, 0.105, 0.25], [3, 0, 1], "step")
    arguments = {
        "source": (lambda u: 2 - u * u / 4) if reacting else 0.5,
        "initial": 1.0,
        "bcs": [
            Dirichlet(side(V, 0, 0.0), lambda t: 1 + np.sin(9 * t) ** 2, name="left"),
            Robin(side(V, 0, 1.0), lambda x: 2 + x[1], lambda t: 1 + t, name="right"),
            Flux(side(V, 1, 0.0), lambda x, t: x[0] * np.cos(5 * t), name="bottom"),
        ],
        "capacity": lambda x: np.where(x[1] < 0.5, 0.2, 3.0),
        "wells": {
            "injector": Well([0.5, 0.5], rate=pump),
            "drain": Well([0.2, 0.9], [0.85, 0.7], rate=draw),
            "held": Well([0.75, 0.25], value=1.0),
        },
        "probes": {"middle": [0.4, 0.5], "corner": [1, 1]},
    }
    problem = msfem.Problem(V, medium(V, contrast=100), **arguments | changes)
    problem.draw = draw
    return problem


def table(record):
    columns = [record.stored, record.source, *record.flows.values(), *record.probes.values()]
    return np.array(columns)[:, 1:]


if __name__ == "__main__":
    problem, short = reservoir(space([24, 24])), STEPS | {"end": 0.15}
    basis = msfem.build_basis(problem, (3, 3), 6, method="msgfem")
    routes = {
        "fine": {},
        "coarse": {"basis": basis},
        "deim": {"basis": basis, "deim": msfem.Deim()},
        "online": {"basis": basis, "online": msfem.Online(tolerance=1e-3)},
    }
    found = {k: table(solve(problem, **route, **short).record) for k, route in routes.items()}
    V = space([6, 6, 4], simplices=True)
    wells = {
        "in": Well([0.5, 0.5, 0], [0.5, 0.5, 1], rate=1),
        "out": Well([0, 0, 0], [1, 0.3, 1], rate=-1),
    }
    closed = msfem.Problem(V, lambda x: 1 + 9 * x[2], wells=wells, probes={"p": [0.5, 1 / 3, 0.5]})
    found["closed"] = solve(closed).probes["p"]
    if MPI.COMM_WORLD.rank == 0:
        np.savez(sys.argv[1], **found)
