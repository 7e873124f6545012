"""A forcing that is narrower than its quadrature takes its mean in the cells that it cuts."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ...mesh.geometry import owned_cells
from ...support.parallel import Array, largest, total
from ..averaging import Sampler

# The points at which each cell is searched, in 2D and in 3D.
SEARCH = {2: 24, 3: 48}
# A shape is rough in a cell where it varies by this share of its height. It is left as it is if
# the rule in use misses less than that share of its whole.
ROUGH, MISSED = 0.2, 0.005
AVERAGED = "the means of a narrow source"


def is_polynomial(part: Expr) -> bool:
    rough = [classes.MathFunction, classes.BesselFunction, classes.Condition, classes.Power]
    rough += [classes.MinValue, classes.MaxValue, classes.Abs]
    nodes = [node for kind in rough for node in extract_type(part, kind)]
    nodes += [node.ufl_operands[1] for node in extract_type(part, classes.Division)]
    return not any(extract_type(node, classes.SpatialCoordinate) for node in nodes)


def is_averaged(part: Expr) -> bool:
    """Whether `integrated` has made it."""
    switch = part.ufl_operands[0] if isinstance(part, classes.Conditional) else ufl.zero()
    return any(f.name == AVERAGED for f in extract_type(switch, fem.Function))


def own_rule(mesh: Mesh, degree: int, lumped: bool) -> tuple[Array, Array]:
    """The points at which a source is assembled, and their weights."""
    cell = mesh.basix_cell()
    if not lumped:
        return basix.make_quadrature(cell, degree)
    points = basix.geometry(cell)
    return points, np.full(len(points), basix.cell.volume(cell) / len(points))


def integrated(mesh: Mesh, shape: Expr, used: Expr, rule: tuple[Array, Array]) -> Expr:
    """`shape`, or where the `rule` on its form `used` misses its total, one that has it."""
    sampler, comm, (points, weights) = Sampler(mesh, shape), mesh.comm, rule

    def ends(values: Array) -> Array:
        return np.column_stack([values.min(axis=1), values.max(axis=1)])

    # A spike on a node or on a point of the rule must not slip through the search.
    corners = basix.geometry(mesh.basix_cell())
    inside = corners + 1e-6 * (corners.mean(axis=0) - corners)
    search = np.vstack([sampler.spread(SEARCH[mesh.topology.dim]), inside])
    found = sampler.reduced(search, sampler.cells, ends)
    least = ROUGH * largest(comm, found)
    rough = np.ptp(found, axis=1) > least
    if not comm.allreduce(bool(rough.any())):
        return shape
    cells = sampler.cut_cells(rough, lambda values: np.ptp(values, axis=1) > least / 100)
    means = sampler.reduced(sampler.dense(cells), cells, lambda values: values.mean(axis=1))
    sizes = Sampler(mesh, ufl.as_vector([used, abs(ufl.JacobianDeterminant(mesh))]))
    ruled, volumes = sizes.reduced(points, sampler.cells, lambda values: values.mT @ weights).T
    ruled, volumes[owned_cells(mesh) :] = ruled / weights.sum(), 0.0
    sums = [volumes[cells] @ (means - ruled[cells]), volumes @ abs(ruled)]
    missed, whole = total(comm, np.array(sums))
    if not abs(missed) > MISSED * whole:
        return shape
    held = fem.Function(fem.functionspace(mesh, ("DG", 0, (2,))), name=AVERAGED)
    rows = np.column_stack([np.ones(len(cells)), means])
    held.x.array.reshape(-1, 2)[held.function_space.dofmap.list[cells, 0]] = rows
    return ufl.conditional(ufl.gt(held[0], 0), held[1], shape)
