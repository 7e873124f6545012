"""The mesh's own error in a steady solution, from the other kind of element on the same cells.

Nodal elements conduct too well, and cell-centred ones too little. So the two fence the truth in:
strictly for a conductance on boxes along the axes, and as a rule for all else.
"""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..estimate.scale import MeshError, Scale
from ..estimate.swings import Swings
from ..mesh.geometry import is_rectangular, owned_cells
from ..problem.faces import inconsistency
from ..problem.offset import diffused, offset_of
from ..problem.problem import ELEMENTS, Problem
from ..stepping.discretization import Discretization
from ..stepping.fine import FineSystem
from ..stepping.setting import checked_setting
from ..support.errors import AccuracyWarning, InputError, SolverError
from ..support.parallel import Array
from .observers import History, Observer, observed_run
from .recorder import Recorder
from .solution import Ranges, Solution


class Twin(NamedTuple):
    """The solution with the other elements, and its record's one row."""

    solution: Solution
    rows: Array


class MeshCheck(Observer):
    """Gives a steady solution its `ranges` and `estimates.mesh`, if both kinds apply."""

    def __init__(self, system: Discretization, recorder: Recorder) -> None:
        self._system, self._recorder = system, recorder

    def conclude(self, solution: Solution) -> None:
        problem, rows = solution.problem, self._recorder.rows
        with self._system.clock("mesh"):
            if not (twin := _twin(solution)):
                return
            pair = twin.solution, solution
            nodal, cells = pair if problem.cellwise else pair[::-1]
            gap = _cell_means(nodal, cells.problem) - cells.values
            l2 = np.sqrt(problem.comm.allreduce(cells.problem.volumes @ gap**2))
            # The two potential energies differ by half the sum of the squared errors in energy.
            level = offset_of(problem.comm, solution.values)
            source = cells.problem.source.reaction(self._system.setting.scheme.integrand)
            work = problem.comm.allreduce(source.assemble(cells.values, 0.0) @ gap)
            energy = np.sqrt(abs(_potential(nodal, level) - _potential(cells, level) - work))
            norms = Scale(problem, solution.values, None).of_norms(energy, l2 / 2)
            swings = Swings(problem, self._system.events, rows, solution.values, None)
            shares = swings.of((twin.rows - rows) / 2).tolist()
        assert solution.estimates
        error = MeshError(*norms, dict(zip(swings.names, shares, strict=True)))
        solution.estimates = solution.estimates._replace(mesh=error)
        theirs = twin.solution
        flows = {name: sorted([q, theirs.flows[name]]) for name, q in solution.flows.items()}
        probes = {}
        for name, value in solution.probes.items():  # no principle keeps these between the two
            middle, width = (value + theirs.probes[name]) / 2, abs(value - theirs.probes[name])
            probes[name] = [middle - width, middle + width]
        solution.ranges = Ranges(flows, probes)


def _twin(solution: Solution) -> Twin | None:
    problem = solution.problem
    if inconsistency(problem.kappa) or problem.edited or not is_rectangular(problem.mesh):
        return None
    V = fem.functionspace(problem.mesh, ELEMENTS["nodal" if problem.cellwise else "cells"])
    # A well may be too wide for the other kind, or a part may hang on by a corner alone.
    with suppress(InputError, SolverError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        medium = {"kappa": problem.kappa, "capacity": problem.capacity}
        twin = problem.renewed(V=V, **medium, initial=solution.u)
        recorder = Recorder(system := FineSystem(checked_setting(twin)))
        return Twin(observed_run(system, [History(system, 1), recorder], None), recorder.rows)
    return None


def _cell_means(nodal: Solution, cells: Problem) -> Array:
    count, means = owned_cells(cells.mesh), np.empty(cells.owned)
    at_nodes = nodal.problem.function(nodal.values).x.array[nodal.problem.V.dofmap.list[:count]]
    means[cells.V.dofmap.list[:count, 0]] = at_nodes.mean(axis=1)
    return means


def _potential(solution: Solution, level: float) -> float:
    """Half the energy of u less `level`, less the work of the sides and the wells."""
    problem, u = solution.problem, solution.values - level
    value = u @ diffused(problem.comm, problem.diffusion, u) / 2
    value += u @ (problem.robin @ u) / 2 if problem.robin else 0.0
    for term in problem.boundary.loading:
        load = term(0.0)
        if term.transfer is not None:
            load = load - level * term.transfer
            value += (load**2 / np.where(term.transfer > 0, term.transfer, np.inf)).sum() / 2
        value -= load @ u[term.nodes]
    return problem.comm.allreduce(value)
