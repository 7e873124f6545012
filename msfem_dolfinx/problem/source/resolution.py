"""Finds a source that varies too fast in x for its quadrature."""

import math
from weakref import WeakKeyDictionary
from zlib import crc32

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type
from ufl.core.expr import Expr

from ...mesh.geometry import owned_cells
from ...support.parallel import Array, total
from ..forms import expression
from .narrow import is_averaged, is_polynomial, own_rule
from .source import Source, decided_inside_cells

# The finer rule's degree in 2D and in 3D: 25 and 64 points in a box.
FINER_DEGREE = {2: 9, 3: 7}
# The share of a term's integral by which two rules may differ. Gauss's usual rule is off by a
# third of this for a disc of three cells' radius, and by all of it for one of about one cell.
UNRESOLVED = 0.1
# Values evaluated at once, to bound the memory.
CHUNK = 2_000_000
# The latest integrals, with what they depend on. Most values of a sweep leave them as they are.
_LATEST = WeakKeyDictionary[Source, tuple[list, Array]]()


def resolution_warning(source: Source, end: float) -> str | None:
    """Integrate each function of x in f by a finer rule too. A large one cannot hide another."""
    if not (shapes := list(dict.fromkeys(_shapes(source, source.split)))):
        return None
    moving = any(map(source.splitter.holds_time, shapes))
    times = np.linspace(0, end, 4).tolist() if moving and end else [0.0]
    key = [_inputs(source, shapes, time) for time in times]
    if source.V.mesh.comm.allreduce(source not in _LATEST or _LATEST[source][0] != key):
        _LATEST[source] = key, _integrals(source, shapes, times)
    used, finer = _LATEST[source][1]
    for k in np.flatnonzero(np.isfinite(used + finer)):
        if abs(used[k] - finer[k]) > UNRESOLVED * max(used[k], finer[k]):
            found = f"takes in {100 * used[k] / finer[k]:.2g} % of" if finer[k] else "differs from"
            cause = f"for one of its terms, the quadrature {found} what a finer rule finds"
            break
        if not finer[k] and not moving and _is_local(shapes[k]):
            cause = "one of its terms is zero at every quadrature point"
            break
    else:
        return None
    return (
        f"the source is not resolved: {cause}. Give a point or line source in [wells], or "
        "refine the mesh"
    )


def _shapes(source: Source, part: Expr) -> list[Expr]:
    """The terms and factors that hold x itself and not u, as far as f is proportional to them."""
    if not extract_type(part, classes.SpatialCoordinate) or is_polynomial(part):
        return []
    operands = part.ufl_operands
    if is_averaged(part):
        return []
    placed = [o for o in operands if source.splitter.holds_place(o)]
    holds_u = source.splitter.holds_u(part)
    logic = classes.AndCondition, classes.OrCondition
    scales = isinstance(part, classes.Product | classes.Conditional) and (
        holds_u or len(placed) == 1
    )
    if scales or isinstance(part, classes.Sum) or (holds_u and isinstance(part, logic)):
        parts = placed
    elif isinstance(part, classes.Division) and (holds_u or placed == [operands[0]]):
        parts = [operands[0]]
    elif holds_u:
        return []
    else:
        return [ufl.conditional(part, 1.0, 0.0) if isinstance(part, classes.Condition) else part]
    return [shape for operand in parts for shape in _shapes(source, operand)]


def _inputs(source: Source, shapes: list[Expr], time: float) -> list[bytes | int]:
    """Stands for the values of their Constants and Functions."""
    source.set_time(time)
    whole = ufl.as_vector(shapes)
    constants = [constant.value.tobytes() for constant in extract_constants(whole)]
    return [*constants, *(crc32(function.x.array) for function in extract_coefficients(whole))]


def _is_local(shape: Expr) -> bool:
    """Whether it may be zero at the points and not between them, as sin(0 x) is not."""
    return isinstance(shape, classes.Conditional | classes.Exp | classes.MaxValue)


def _integrals(source: Source, shapes: list[Expr], times: list[float]) -> Array:
    """∫ |s| dx for each shape, summed over the times, by the rule in use and by the finer one."""
    mesh = source.V.mesh
    cell = mesh.basix_cell()
    points, weights = own_rule(mesh, source.quadrature_degree, source.lumped)
    if source.lumped:
        shapes = [decided_inside_cells(shape, mesh) for shape in shapes]
    degree = max(FINER_DEGREE[mesh.topology.dim], source.quadrature_degree + 4)
    more, finer = basix.make_quadrature(cell, degree)
    rules = np.zeros((2, len(points) + len(more)))
    rules[0, : len(points)], rules[1, len(points) :] = weights, finer
    volume = ufl.JacobianDeterminant(mesh)
    sizes = ufl.as_vector([abs(shape * volume) for shape in shapes])
    compiled, cells = expression(mesh, sizes, np.vstack([points, more])), owned_cells(mesh)
    chunks = math.ceil(cells * rules.shape[1] * len(shapes) / CHUNK)
    sums = np.zeros((2, len(shapes)))
    for time in times:
        source.set_time(time)
        for chunk in np.array_split(np.arange(cells, dtype=np.int32), chunks) if cells else ():
            values = compiled.eval(mesh, chunk).reshape(len(chunk), -1, len(shapes))
            with np.errstate(invalid="ignore"):
                sums += rules @ values.sum(axis=0)
    return total(mesh.comm, sums)
