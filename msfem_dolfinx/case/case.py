"""Turns a case file into the library's objects: a mesh, κ, boundary conditions and a problem."""

import warnings
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices, locate_entities_boundary

from ..mesh.geometry import bounding_box
from ..problem.boundary import Dirichlet, Flux
from ..problem.problem import Problem
from ..support.errors import AccuracyWarning, InputError
from ..support.parallel import Array, Indices, on_root
from .formula import Formula, function_of_x, parse_key
from .medium import Kappa, Medium
from .memory import require_room
from .schema import Equation, Side, read_case

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


class Case:
    """A case file, read and checked, with its mesh and its problem.

    Attributes:
        keys: The file's tables, with the defaults that depend on the field filled in.
        constants: The equation's parameters. Changing one needs no new problem.
        expected_bytes: The memory that a run should need, on all ranks together.
        warnings: Doubts of the input.
    """

    def __init__(self, path: Path, comm: MPI.Comm, reference: bool = False) -> None:
        self.name, self.folder, self.comm = path.name, path.parent, comm
        self.keys = keys = on_root(comm, lambda: read_case(path))

        def room(nodes: int, dim: int) -> None:
            self.expected_bytes = require_room(keys, comm, nodes, dim, reference)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            dim = len((keys.basis and keys.basis.coarse) or "xy")
            self.medium = Medium(keys.domain, keys.kappa, self.path, comm, dim, room)
            self.mesh, self._axes = self.medium.mesh, self.medium.axes
            self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
            self.constants = self._constants(keys.equation)
            self.problem = self._problem(keys.equation, keys.kappa, self.constants)
        self.warnings = [str(w.message) for w in caught if w.category is AccuracyWarning]

    def path(self, name: str) -> Path:
        # A case written on Windows may hold backslashes.
        exact = self.folder / name
        return (
            exact if "\\" not in name or exact.exists() else self.folder / name.replace("\\", "/")
        )

    def variant(self, equation: Equation, kappa: Kappa | None) -> Problem:
        """Another problem on the same mesh."""
        return self._problem(equation, kappa or self.keys.kappa, self._constants(equation))

    def equation_formulas(self) -> list[Formula]:
        """The source, the initial state and the boundary data."""
        equation, sides = self.keys.equation, self.keys.boundary.values()
        texts = [equation.source, equation.initial, *(s.value or s.flux or "" for s in sides)]
        return [self._parse("a formula", text, "ut", equation) for text in texts]

    def kappa_parameters(self) -> set[str]:
        formulas = self.medium.formulas("kappa", self.keys.kappa, self.keys.equation.parameters)
        return {name for formula in formulas for name in formula.names}

    def inputs(self) -> list[Path]:
        """The files that the case names."""
        tables = [self.keys.kappa, self.keys.basis, self.keys.deim]
        names = [self.keys.domain.mesh, *(table.file for table in tables if table)]
        return [self.path(name) for name in names if name]

    def _constants(self, equation: Equation) -> dict[str, fem.Constant]:
        return {name: fem.Constant(self.mesh, float(v)) for name, v in equation.parameters.items()}

    def _problem(self, equation: Equation, keys: Kappa, constants: dict) -> Problem:
        kappa = self.medium.field("kappa", keys, equation.parameters)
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
        topology, named = self.mesh.topology, dict(self.keys.boundary)
        topology.create_connectivity(topology.dim - 1, topology.dim)
        other = None if "other" in self.medium.sides else named.pop("other", None)
        sides = [(name, side, self._facets(name)) for name, side in named.items()]
        taken = np.concatenate([np.zeros(0, dtype=np.int32), *(facets for *_, facets in sides)])
        rest = np.setdiff1d(exterior_facet_indices(topology), taken)
        if self.comm.allreduce(len(rest)):
            sides.insert(0, ("other", other or Side(value="0"), rest))
        return sides

    def _facets(self, name: str) -> Indices:
        box = {side: (a, end) for a in range(len(self._axes)) for end, side in enumerate(SIDES[a])}
        if name in self.medium.sides:
            facets = self.medium.sides[name]
        elif name in box:
            (axis, end), corners = box[name], bounding_box(self.mesh)
            margin = 1e-9 * (corners[1][axis] - corners[0][axis])
            facets = locate_entities_boundary(
                self.mesh,
                len(self._axes) - 1,
                lambda x: abs(x[axis] - corners[end][axis]) <= margin,
            )
        else:
            known = ", ".join([*self.medium.sides, *box, "other"])
            raise InputError(f"unknown key boundary.{name}; the sides are {known}")
        if not self.comm.allreduce(len(facets)):
            raise InputError(f"boundary.{name} holds no facet of the mesh")
        return facets

    def _parse(self, key: str, text: str, variables: str, equation: Equation) -> Formula:
        return parse_key(key, text, [*self._axes, *variables, *equation.parameters])

    def _numeric(self, key: str, formula: Formula, constants: dict) -> Callable[..., Array]:
        return function_of_x(
            key, formula, lambda: {k: float(c.value) for k, c in constants.items()}
        )
