"""A problem with the other kind of element, on the same cells.

Nodal elements conduct too well, and those with balanced fluxes too little. So the two fence the
truth in: strictly for a steady conductance, and as a rule for all else.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from ..mesh.geometry import is_rectangular, owned_cells
from ..problem.boundary import Dirichlet
from ..problem.coefficients import cell_function, cell_values, cell_volumes, principal_values
from ..problem.coupled import Coupled
from ..problem.faces import inconsistency
from ..problem.facet_elements import FacetSpace
from ..problem.problem import ELEMENTS, Problem
from ..stepping.setting import Setting
from ..support.errors import InputError
from ..support.parallel import Array, extremes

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
    given = zip(setting.parts, whole.split(u), whole.split(setting.start.values), strict=True)
    for part, end, start in given:
        problem = part.problem
        if problem.edited:
            raise InputError(
                "nodal elements cannot take a deck's faults, or its changes to its faces"
            )
        raised = _freeing_fronts(part, end)
        bcs = [_on_facets(problem, k, bc) for k, bc in enumerate(problem.bcs)]
        kappa, freed = problem.laminate if raised is None else raised, freed or raised is not None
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


def _freeing_fronts(setting: Setting, u: Array) -> fem.Function | None:
    """κ, raised to what would let the cells resolve a front, if it is less than that anywhere."""
    problem, mesh = setting.problem, setting.problem.mesh
    if not (problem.source.depends_on_u and setting.duration) or problem.laws:
        return None
    count, kappa = owned_cells(mesh), cell_values(problem.laminate).copy()
    low, high = extremes(problem.comm, np.append(u, setting.start.values))
    growth = np.zeros(count)
    for time in problem.source.telling_times(setting.duration):
        for level in np.linspace(low, high, LEVELS):
            slopes = setting.reaction.rates(np.full(problem.owned, level), time)[1]
            growth = np.maximum(growth, np.nan_to_num(slopes, posinf=0.0))
    growth *= 1.0 if problem.capacity is None else cell_values(problem.capacity)[:count]
    squares = cell_volumes(mesh) ** (2 / mesh.topology.dim)
    lacking = (squares * growth / PINNED - principal_values(kappa[:count])[:, -1]).clip(min=0)
    if not problem.comm.allreduce(bool(lacking.any())):
        return None
    kappa[:count] += lacking if kappa.ndim == 1 else lacking[:, None, None] * np.eye(kappa.shape[1])
    return cell_function(mesh, kappa)
