"""A problem with the other kind of element, on the same cells.

Nodal elements conduct too well, and those with balanced fluxes too little. So the two fence the
truth in: strictly for a steady conductance, and as a rule for all else.
"""

from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from ..mesh.geometry import is_rectangular, owned_cells
from ..problem.coefficients import cell_function, cell_values, cell_volumes, principal_values
from ..problem.conditions import Dirichlet
from ..problem.coupled import Coupled
from ..problem.faces import inconsistency
from ..problem.facet_elements import FacetSpace
from ..problem.problem import ELEMENTS, Problem
from ..stepping.setting import Setting
from ..support.errors import InputError
from ..support.parallel import Array, extremes, largest

# A front is pinned once the width of a cell squared, times the source's growth, is over this
# multiple of κ. Both kinds of element then hold it alike.
PINNED = 2.0
# The levels of u at which that growth is looked for.
LEVELS = 7


def balanced_space(kappa: fem.Function) -> fem.FunctionSpace:
    """That of the cheapest elements whose fluxes balance, and which bound a conductance."""
    mesh = kappa.function_space.mesh
    if inconsistency(kappa) or not is_rectangular(mesh):
        return FacetSpace(mesh)
    return fem.functionspace(mesh, ELEMENTS["cells"])


def suits_two_points(problem: Problem) -> bool:
    """Whether cells could take its place. They hold a slanting seal, but lose a slanting vein."""
    if inconsistency(problem.at_nodes.kappa) or not is_rectangular(problem.mesh):
        return False
    values = cell_values(problem.kappa)[: owned_cells(problem.mesh)]
    slanting = values[np.triu(values, 1).any(axis=(1, 2))] if values.ndim > 1 else values[:0]
    ends = principal_values(slanting)[:, [0, -1]] / problem.typical_kappa
    return problem.comm.allreduce(np.log(ends).sum()) <= 0


def twin_of(setting: Setting, u: Array) -> tuple[Any, bool]:
    """The twin for a run that ended at `u`, and whether its κ was raised to free a front."""
    whole, changes, freed = setting.problem, list[dict[str, Any]](), False
    ends, starts = list(whole.split(u)), whole.split(setting.start.values)
    for problem, end, start, growth in zip(
        whole.parts, ends, starts, _growths(setting, u), strict=True
    ):
        if problem.edited:
            raise InputError(
                "nodal elements cannot take a deck's faults, or its changes to its faces"
            )
        kappa, pinned = _for_fronts(problem, ends, growth)
        bcs = [_on_facets(problem, k, bc) for k, bc in enumerate(problem.bcs)]
        freed |= pinned
        changes.append({"kappa": kappa, "capacity": problem.capacity, "bcs": bcs})
        changes[-1] |= {} if problem.laws else {"mass": "consistent"}
        if not setting.duration:
            changes[-1]["initial"] = problem.function(end)
        elif not (problem.derives_start or _is_formula(problem)):
            changes[-1]["initial"] = problem.function(start)
    if whole.cellwise:
        V = fem.functionspace(whole.mesh, ELEMENTS["nodal"])
    else:
        spaces = [balanced_space(own["kappa"]) for own in changes]
        V = max(spaces, key=lambda space: isinstance(space, FacetSpace))
    if not isinstance(whole, Coupled):
        return whole.renewed(V=V, **changes[0]), freed
    return whole.with_fields(changes, V), freed


def _is_formula(problem: Problem) -> bool:
    """Whether the initial state has values anywhere, as noise or a list for the nodes has not."""
    given, x = problem.given("initial"), np.ascontiguousarray(problem.mesh.geometry.x.T)
    sound = True
    if callable(given) and not isinstance(given, ufl.core.expr.Expr):
        try:
            with np.errstate(all="ignore"):
                sound = np.array_equal(np.ravel(given(x))[:1], np.ravel(given(x[:, :1]))[:1])
                sound = sound and np.size(given(x[:, :1])) <= 1
        except Exception:  # the user's function is asked for what it was never promised to give
            sound = False
    return not problem.comm.allreduce(not sound)


def _on_facets(problem: Problem, number: int, condition: Any) -> Any:
    """A `DirichletBC` as a condition that other elements can take."""
    if not isinstance(condition, fem.DirichletBC):
        return condition
    V, topology = problem.V, problem.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    values, held = fem.Function(V), fem.Function(V)
    condition.set(values.x.array)
    held.x.array[condition.dof_indices()[0]] = 1.0
    for function in (values, held):
        function.x.scatter_forward()
    cells, nodes = topology.connectivity(topology.dim, 0).array, V.dofmap.list.ravel()
    at_vertices = np.zeros(cells.max(initial=-1) + 1, dtype=bool)
    at_vertices[cells] = held.x.array[nodes] > 0
    topology.create_connectivity(topology.dim - 1, 0)
    facets, vertices = exterior_facet_indices(topology), topology.connectivity(topology.dim - 1, 0)
    corners = (
        vertices.array.reshape(vertices.num_nodes, -1)[facets] if len(facets) else facets[None]
    )
    facets = facets[at_vertices[corners].all(axis=1)[: len(facets)]]
    held.x.array[fem.locate_dofs_topological(V, topology.dim - 1, facets)] = 0.0
    if problem.comm.allreduce(bool(held.x.array[: problem.owned].any())):
        raise InputError("a DirichletBC holds nodes that lie on none of its facets")
    return Dirichlet(facets, values, name=problem.boundary.terms[number].name)


def _growths(setting: Setting, u: Array) -> list[Array | float]:
    """For each field, the steepest slope of its source in each cell, at the values of the run."""
    problem, start = setting.problem, setting.start.values
    if not setting.duration:
        return [0.0] * len(problem.parts)
    found = list[Array | float]()
    for part in setting.parts:
        own, growth = part.problem, 0.0
        times = own.source.telling_times(setting.duration) if own.source.depends_on_u else ()
        low, high = extremes(problem.comm, np.append(u, start))
        for time, share in product(times, np.linspace(0, 1, LEVELS)):
            if problem.laws:  # wherever a front has passed, the fields have been in between
                own.source.set_time(time)
                slopes = own.equation.growth(list(problem.split(start + share * (u - start))))
            else:
                level = np.full(own.owned, low + share * (high - low))
                slopes = part.reaction.rates(level, time)[1]
            growth = np.maximum(growth, np.nan_to_num(slopes, posinf=0.0))
        found.append(growth)
    return found


def _for_fronts(problem: Problem, u: list[Array], growth: Array | float) -> tuple[Any, bool]:
    """κ, raised so that a front does not err as ours does, and whether the cells would pin one."""
    mesh, comm = problem.mesh, problem.comm
    if not largest(comm, np.atleast_1d(growth)):
        return problem.laminate, False
    count, kappa = owned_cells(mesh), cell_values(problem.laminate).copy()
    mobility, slope = problem.equation.typical(u) if problem.laws else (1.0, 1.0)
    capacity = slope if problem.capacity is None else slope * cell_values(problem.capacity)[:count]
    rate, dim = np.broadcast_to(growth * capacity / mobility, count), mesh.topology.dim
    needed = rate * cell_volumes(mesh) ** (2 / dim) / PINNED
    lacking = (needed - principal_values(kappa[:count])[:, -1]).clip(min=0)[:, None]
    pinned = bool(comm.allreduce(bool(lacking.any())))
    # Under a lumped mass both kinds have one stencil. A consistent one would add this much.
    if (problem.lumped or problem.laws) and is_rectangular(mesh):
        widths = np.ptp(mesh.geometry.x[mesh.geometry.dofmaps[0][:count], :dim], axis=1)
        lacking = np.maximum(lacking, rate[:, None] * widths**2 / 6)
    elif not pinned:
        return problem.laminate, False
    kappa = kappa if kappa.ndim > 1 else kappa[:, None, None] * np.eye(dim)
    kappa[:count] += lacking[..., None] * np.eye(dim)
    return cell_function(mesh, kappa), pinned
