"""The effective tensor of a whole mesh, between two bounds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.linalg import pinvh

from ..driver.twin import balanced_space
from ..mesh.box import lattice_mesh
from ..mesh.geometry import owned_cells
from ..mesh.lattice import box_of, cell_indices, faulted, lattice_of
from ..mesh.periodic import FEWEST_ACROSS, outline, periodic_mesh, periods_of
from ..mesh.sides import SIDES, box_sides
from ..problem.coefficients import cell_function, cell_volumes
from ..problem.conditions import Dirichlet
from ..problem.problem import ELEMENTS, Problem
from ..support.display import Rows, Summarized, percent
from ..support.errors import InputError
from ..support.parallel import Array, Indices, total
from .cell_problems import least_energy

CONDITIONS = "periodic", "linear", "drop"
# The share of the tensor that iterative solves may leave. A pore space needs the second, to tell a
# thin path from none. The bounds are moved apart by a few times as much.
SOLVED, SOLVED_IN_PORES = 2e-6, 1e-9
# That of the arithmetic mean which round-off may leave.
ROUND_OFF = 1e-13


@dataclass(repr=False)
class Upscaled(Summarized):
    """What `upscale` found. Printing it gives a summary, and `plot` draws it.

    Tensors are d x d arrays. Along any direction e, the true e·Ke lies between that of `lower` and
    that of `upper`. Means are over the whole box, in which inactive cells and holes count as zero.

    Attributes:
        tensor: The best value: a geometric mean of what the two kinds of element give.
        lower: From elements whose fluxes balance.
        upper: From nodal elements.
        conditions: Those of the cell problems.
        arithmetic: The mean of κ.
        harmonic: The inverse of the mean of its inverse.
        capacity: The mean of c.
        porosity: The share of the box that the mesh fills.
        kappa: κ, as the nodal cell problems had it.
        correctors: For each axis, their u less that coordinate.
        blocks: With `blocks`, the same for each block, and a test of the flow.
    """

    tensor: Array
    lower: Array
    upper: Array
    conditions: str
    arithmetic: Array
    harmonic: Array
    capacity: float
    porosity: float
    kappa: fem.Function
    correctors: list[fem.Function] = field(default_factory=list)
    blocks: Any = None

    @property
    def tortuosity(self) -> Array | None:
        """For a pore space, the arithmetic mean over the tensor, along each axis."""
        with np.errstate(divide="ignore"):
            return (
                self.arithmetic.diagonal() / self.tensor.diagonal() if self.porosity < 1 else None
            )

    @property
    def uncertainty(self) -> float:
        """The most that a diagonal entry of the tensor may be off by, as a share of itself."""
        best, low, high = (np.diagonal(k) for k in (self.tensor, self.lower, self.upper))
        return float((np.maximum(high - best, best - low) / np.where(best > 0, best, 1)).max())

    def __repr__(self) -> str:
        entries = ", ".join(f"{k:.4g}" for k in self.tensor.diagonal())
        return f"<Upscaled: {entries} along the axes, to within {percent(self.uncertainty)}>"

    def _rows(self) -> Rows:
        def listed(values: Array) -> str:
            return ", ".join(f"{value:.6g}" for value in values)

        rows, axes = [("conditions", self.conditions)], "xyz"[: len(self.tensor)]
        for i, j in zip(*np.triu_indices(len(axes)), strict=True):
            bounds = f" ({self.lower[i, j]:.6g} to {self.upper[i, j]:.6g})" * bool(i == j)
            rows.append((f"K {axes[i]}{axes[j]}", f"{self.tensor[i, j]:.6g}{bounds}"))
        cure = ": refine the mesh to narrow that" * (self.uncertainty > 0.05)
        rows.append(("certain to within", percent(self.uncertainty) + cure))
        rows.append(("arithmetic mean", listed(self.arithmetic.diagonal())))
        rows.append(("harmonic mean", listed(self.harmonic.diagonal())))
        rows.append(("mean capacity", f"{self.capacity:.6g}"))
        if self.tortuosity is not None:
            rows += [("porosity", f"{self.porosity:.6g}"), ("tortuosity", listed(self.tortuosity))]
        for axis, flow in self.blocks.flows.items() if self.blocks else ():
            text = f"{flow['upscaled']:.6g} on the blocks, {flow['fine']:.6g} on the fine grid"
            rows.append((f"flow along {axis}", f"{text}: {percent(flow['error'])} off"))
        return rows


def effective(mesh: Mesh, kappa: list[Array], capacity: Array | None, conditions: str) -> Upscaled:
    """`kappa` is its cells' values, and then any `means_within` them."""
    if faulted(mesh):
        raise InputError("a grid with faults cannot be upscaled")
    mesh = periods.plain if (periods := periods_of(mesh)) else mesh
    comm, dim, count, volumes = mesh.comm, mesh.geometry.dim, owned_cells(mesh), cell_volumes(mesh)
    filled, (lower, upper), lattice = comm.allreduce(volumes.sum()), outline(mesh), lattice_of(mesh)
    porosity = filled / np.prod(upper - lower)
    if lattice and lattice.lines is None:
        porosity = 1.0 if lattice.active is None else lattice.active.mean()
    porosity = 1.0 if porosity > 1 - 1e-9 else float(porosity)

    def mean(values: Array) -> Array:
        found = total(comm, np.tensordot(volumes, values[:count], 1)[None])[0] / filled
        return found if found.ndim else found * np.eye(dim)

    soft, stiff, under, over = kappa[1:] or kappa * 4
    harmonic = np.linalg.inv(mean(_inverse(soft)))
    arithmetic, share = mean(stiff), SOLVED if porosity == 1 else SOLVED_IN_PORES
    least, most = np.linalg.eigvalsh(harmonic)[0], np.linalg.eigvalsh(arithmetic)[-1]
    tolerance = (share * least / most) ** 0.5
    problems = partial(
        _CellProblems, conditions=conditions, tolerance=tolerance, volume=filled / porosity
    )
    cells = problems(mesh)
    pairs = [cells.pair(under, over)]
    below, above = pairs[0]
    if len(kappa) > 1:
        pairs = [*_extrapolated(cells, problems, mesh, kappa[1:3]), cells.pair(kappa[0], kappa[0])]
    # Of two estimates, that whose two kinds of element agree better is taken.
    best = _geometric_mean(*min(pairs, key=lambda pair: _disagreement(pair[0], pair[1], above)))
    margin = 4 * share * least + ROUND_OFF * most
    # Contacts at corners carry nothing, so what the fluxes cannot cross is closed.
    sizes, axes = np.linalg.eigh(below)
    crossed = axes[:, sizes > 10 * margin * (porosity < 1)]
    onto = (crossed @ crossed.T).round(12)
    best = _between(below, best, above)
    found = (onto @ k @ onto for k in (best, below - margin * onto, above + margin * onto))
    tensor, below, above = (np.where(abs(k) > margin / 2, (k + k.T) / 2, 0.0) for k in found)
    stored = porosity * (1.0 if capacity is None else mean(capacity)[0, 0])
    means = porosity * arithmetic, harmonic * (porosity == 1), float(stored), porosity
    return Upscaled(tensor, below, above, conditions, *means, cells.kappa, cells.correctors)


class _CellProblems:
    """Those of one mesh and one kind of conditions. It keeps the last nodal solutions."""

    def __init__(self, mesh: Mesh, conditions: str, tolerance: float, volume: float) -> None:
        self._mesh, self._tolerance, self._volume = mesh, tolerance, volume
        axes = list(range(mesh.geometry.dim))
        self._groups: list[tuple[list[int], list[Indices]]] = [(axes, [])]
        if conditions == "periodic":
            try:
                self._mesh = periodic_mesh(mesh, "xyz"[: len(axes)])
            except InputError as error:
                advice = 'The conditions "linear" and "drop" take any box'
                raise InputError(f"{error}. {advice}") from None
        else:
            sides = _faces(mesh)
            pairs = [([axis], sides[2 * axis : 2 * axis + 2]) for axis in axes]
            self._groups = pairs if conditions == "drop" else [(axes, sides)]

    def pair(self, under: Array, over: Array) -> Array:
        return np.array([self._tensor(under, nodal=False), self._tensor(over, nodal=True)])

    def _tensor(self, values: Array, nodal: bool) -> Array:
        mesh, dim = self._mesh, self._mesh.geometry.dim
        kappa, found = cell_function(mesh, values), np.zeros((dim, dim))
        V = fem.functionspace(mesh, ELEMENTS["nodal"]) if nodal else balanced_space(kappa)
        self.kappa, self.correctors = kappa, list[fem.Function]()
        for axes, sides in self._groups:
            bcs = [Dirichlet(facets) for facets in sides if mesh.comm.allreduce(len(facets))]
            problem = Problem(V, kappa, bcs=bcs)
            found[np.ix_(axes, axes)], rows = least_energy(problem, axes, self._tolerance)
            self.correctors += map(problem.function, rows) if nodal else []
        return found / self._volume


def _extrapolated(
    cells: _CellProblems, problems: Callable[[Mesh], _CellProblems], mesh: Mesh, means: list[Array]
) -> list[Array]:
    """Richardson's, from a box of half as many cells, if there is one.

    Harmonic and arithmetic means move each interface by a share of a cell, which is of first order.
    """
    box, dim, count = box_of(mesh), mesh.geometry.dim, owned_cells(mesh)
    if not (box and box.is_plain) or mesh.ufl_cell().is_simplex:
        return []
    if any(n % 2 or n < 2 * FEWEST_ACROSS for n in box.cells):
        return []
    half = box.refined([n // 2 for n in box.cells])
    coarse, halved = lattice_mesh(half, mesh.comm, simplices=False), []
    for values in (_inverse(means[0]), means[1]):
        sums = np.zeros((*half.cells, *values.shape[1:]))
        np.add.at(sums, tuple(cell_indices(mesh, box)[:count].T // 2), values[:count] / 2**dim)
        halved.append(total(mesh.comm, sums)[tuple(cell_indices(coarse, half).T)])
    return [2 * cells.pair(*means) - problems(coarse).pair(_inverse(halved[0]), halved[1])]


def _disagreement(low: Array, high: Array, scale: Array) -> float:
    inverse = pinvh(_root(scale))
    return float(np.linalg.norm(inverse @ (high - low) @ inverse))


def _inverse(values: Array) -> Array:
    return 1 / values if values.ndim == 1 else np.linalg.inv(values)


def _faces(mesh: Mesh) -> list[Indices]:
    """The facets on each side of the box, which a pore space need not reach."""
    dim, lattice, sides = mesh.geometry.dim, lattice_of(mesh), box_sides(mesh)
    reached = [True] * 2 * dim
    if lattice and lattice.lines:
        reached = np.column_stack(
            [lattice.bounds[0] == 0, lattice.bounds[1] == lattice.cells]
        ).ravel()
    elif not all(mesh.comm.allreduce(len(sides[name])) for name in SIDES[: 2 * dim]):
        raise InputError("upscaling needs a box, but the mesh has no facet on one of its sides")
    return [sides[name][: None if it else 0] for name, it in zip(SIDES, reached, strict=False)]


def _root(matrix: Array) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(sizes.clip(min=0)) @ axes.T


def _geometric_mean(low: Array, high: Array) -> Array:
    """In 2D the two kinds of element err by about the same factor, in opposite senses."""
    root = _root(high)
    return root @ _root((inverse := pinvh(root)) @ low @ inverse) @ root


def _between(low: Array, matrix: Array, high: Array) -> Array:
    root = _root(high - low)
    shares, axes = np.linalg.eigh((inverse := pinvh(root)) @ (matrix - low) @ inverse)
    return low + root @ (axes * shares.clip(0, 1) @ axes.T) @ root
