"""Turns a case into the library's objects: a mesh, κ, boundary conditions and a problem."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices, locate_entities_boundary

from ..boundary import Dirichlet, Flux
from ..box import box_mesh
from ..errors import InputError
from ..generators import generate_field
from ..geometry import bounding_box
from ..io.fields import read_field
from ..io.meshes import read_mesh
from ..kappa import region_field, sample_field
from ..limits import require_cells
from ..parallel import Array, Indices, shared_failure
from ..problem import Problem
from .case import Case, Equation, Kappa, Side
from .formula import Formula, parse_formula
from .memory import require_room

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
# Cells along an axis, in 2D and in 3D, where neither the case nor a file says.
DEFAULT_CELLS = {2: 128, 3: 32}


class Model:
    """A case's mesh and problem. Defaults that depend on the field are filled into `case`.

    Attributes:
        constants: The equation's parameters. Changing one needs no new problem.
        expected_bytes: The memory that a run should need, on all ranks together.
    """

    def __init__(self, case: Case, folder: Path, comm: MPI.Comm, reference: bool = False) -> None:
        self.case, self.folder, self.comm = case, folder, comm
        self._regions: Mapping[str, Indices] = {}
        self._sides: Mapping[str, Indices] = {}
        field, dim = self._read(case.kappa)
        if case.domain.mesh:
            data = read_mesh(self.path(case.domain.mesh), comm)
            self.mesh, self._regions, self._sides = data.mesh, data.regions, data.sides
            nodes = self.mesh.geometry.index_map().size_global
            self.expected_bytes = require_room(case, comm, nodes, self.mesh.geometry.dim, reference)
        else:
            cells = self._box_cells(field, dim)
            require_cells(math.prod(cells), f"domain.cells = {cells}")
            nodes = math.prod(n + 1 for n in cells)
            self.expected_bytes = require_room(case, comm, nodes, len(cells), reference)
            self.mesh = box_mesh(
                cells, case.domain.size, comm=comm, simplices=case.domain.simplices
            )
        self._axes = "xyz"[: self.mesh.geometry.dim]
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.constants = self._constants(case.equation)
        self.problem = self._problem(
            case.equation, self._kappa(case.kappa, field, dim), self.constants
        )

    def path(self, name: str) -> Path:
        # A case written on Windows may hold backslashes.
        exact = self.folder / name
        return (
            exact if "\\" not in name or exact.exists() else self.folder / name.replace("\\", "/")
        )

    def variant(self, equation: Equation, kappa: Kappa | None) -> Problem:
        """Another problem on the same mesh."""
        kappa = kappa or self.case.kappa
        values = self._kappa(kappa, *self._read(kappa), equation)
        return self._problem(equation, values, self._constants(equation))

    def equation_formulas(self) -> list[Formula]:
        """The source, the initial state and the boundary data."""
        equation, sides = self.case.equation, self.case.boundary.values()
        texts = [equation.source, equation.initial, *(s.value or s.flux or "" for s in sides)]
        return [self._parse("a formula", text, "ut", equation) for text in texts]

    def kappa_parameters(self) -> set[str]:
        return {
            name
            for f in self._kappa_formulas(self.case.kappa, self.case.equation)
            for name in f.names
        }

    def _read(self, kappa: Kappa) -> tuple[Array | None, int | None]:
        if kappa.file is None:
            return None, None
        with shared_failure(self.comm):
            field = read_field(self.path(kappa.file), **kappa.given("file"))
        return field.values, field.dim

    def _box_cells(self, field: Array | None, dim: int | None) -> list[int]:
        domain, basis = self.case.domain, self.case.basis
        if domain.cells is None and field is not None:
            domain.cells = list(field.shape[:dim][::-1])
        if domain.cells is None:
            dim = len(domain.size or (basis and basis.coarse) or "xy")
            domain.cells = [DEFAULT_CELLS[dim]] * dim
        domain.size = domain.size or [1.0] * len(domain.cells)
        return domain.cells

    def _constants(self, equation: Equation) -> dict[str, fem.Constant]:
        return {name: fem.Constant(self.mesh, float(v)) for name, v in equation.parameters.items()}

    def _kappa(
        self, kappa: Kappa, field: Array | None, dim: int | None, equation: Equation | None = None
    ) -> Any:
        equation, own = equation or self.case.equation, len(self._axes)
        if kappa.generate:
            cells = self.case.domain.cells or [2 * DEFAULT_CELLS[own]] * own
            with shared_failure(self.comm):
                field = generate_field(kappa.generate, cells, **kappa.given("generate"))
        elif field is not None and dim != own:
            hint = "; kappa.layer picks one layer" if dim == 3 else ""
            raise InputError(f"{kappa.file} holds a field in {dim}D, but the mesh is {own}D{hint}")
        if field is not None:
            return sample_field(self.mesh, field)
        if kappa.regions is not None:
            return region_field(self.mesh, self._regions, kappa.regions)
        constants = self._constants(equation)
        parts = [
            self._numeric("kappa.formula", f, constants)
            for f in self._kappa_formulas(kappa, equation)
        ]
        return parts[0] if isinstance(kappa.formula, str) else lambda x: [part(x) for part in parts]

    def _kappa_formulas(self, kappa: Kappa, equation: Equation) -> list[Formula]:
        texts = [kappa.formula] if isinstance(kappa.formula, str) else kappa.formula or []
        return [self._parse("kappa.formula", text, "", equation) for text in texts]

    def _problem(self, equation: Equation, kappa: Any, constants: dict) -> Problem:
        source = self._parse("equation.source", equation.source, "ut", equation)
        initial = self._parse("equation.initial", equation.initial, "t", equation)
        start = self._numeric("equation.initial", initial, constants)

        def symbolic(x: Any, t: Any, u: Any) -> ufl.core.expr.Expr:
            return source.ufl(u=u, t=t, **dict(zip(self._axes, x, strict=True)), **constants)

        bcs = self._conditions(equation, constants)
        return Problem(
            self.V, kappa, symbolic, start, bcs, quadrature_degree=equation.quadrature_degree
        )

    def _conditions(self, equation: Equation, constants: dict) -> list[Dirichlet | Flux]:
        conditions: list[Dirichlet | Flux] = []
        for name, side, facets in self._named_sides:
            key = f"boundary.{name}"
            formula = self._parse(key, side.value or side.flux or "", "t", equation)
            value = self._numeric(key, formula, constants)
            if side.value is not None:
                conditions.append(Dirichlet(facets, value))
            elif formula.names or formula.numpy():
                conditions.append(Flux(facets, value))
        return conditions

    @cached_property
    def _named_sides(self) -> list[tuple[str, Side, Indices]]:
        """The unnamed facets come first, so that a named side holds where it meets them."""
        topology, named = self.mesh.topology, dict(self.case.boundary)
        topology.create_connectivity(topology.dim - 1, topology.dim)
        other = None if "other" in self._sides else named.pop("other", None)
        sides = [(name, side, self._facets(name)) for name, side in named.items()]
        taken = np.concatenate([np.zeros(0, dtype=np.int32), *(facets for *_, facets in sides)])
        rest = np.setdiff1d(exterior_facet_indices(topology), taken)
        if self.comm.allreduce(len(rest)):
            sides.insert(0, ("other", other or Side(value="0"), rest))
        return sides

    def _facets(self, name: str) -> Indices:
        box = {side: (a, end) for a in range(len(self._axes)) for end, side in enumerate(SIDES[a])}
        if name in self._sides:
            facets = self._sides[name]
        elif name in box:
            (axis, end), corners = box[name], bounding_box(self.mesh)
            margin = 1e-9 * (corners[1][axis] - corners[0][axis])
            facets = locate_entities_boundary(
                self.mesh,
                len(self._axes) - 1,
                lambda x: abs(x[axis] - corners[end][axis]) <= margin,
            )
        else:
            known = ", ".join([*self._sides, *box, "other"])
            raise InputError(f"unknown key boundary.{name}; the sides are {known}")
        if not self.comm.allreduce(len(facets)):
            raise InputError(f"boundary.{name} holds no facet of the mesh")
        return facets

    def _parse(self, key: str, text: str, variables: str, equation: Equation) -> Formula:
        try:
            return parse_formula(text, [*self._axes, *variables, *equation.parameters])
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    def _numeric(self, key: str, formula: Formula, constants: dict) -> Callable[..., Array]:
        def evaluate(x: Array, t: float) -> Array:
            values = {name: float(constant.value) for name, constant in constants.items()}
            try:
                return formula.numpy(t=t, **dict(zip(self._axes, x, strict=False)), **values)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None

        # The library takes a function of t for one that changes with time.
        return evaluate if "t" in formula.names else lambda x: evaluate(x, 0.0)
