"""Turns a case file into the library's objects: a mesh, κ, boundary conditions and a problem."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..driver.solution import Solution
from ..driver.twin import suits_two_points
from ..estimate.scale import FLOW
from ..io.storage.container import is_nodal
from ..offline.basis import Basis
from ..problem.coupled import Coupled
from ..problem.problem import ELEMENTS, Problem
from ..support.errors import InputError, Note, collected_warnings
from ..support.parallel import on_root
from .assembly import Assembly, Values
from .conditions import (
    Placed,
    Well,
    all_wells,
    described_sides,
    placed_sides,
    schedules,
    unnamed_sides,
    warn_of_default,
)
from .formula import Formula
from .medium import Medium
from .medium_keys import FieldKeys
from .memory import require_room
from .schema import Equation, FieldTables, read_case


def beside(folder: Path, name: str) -> Path:
    """A file that a case in this folder names. One written on Windows may hold backslashes."""
    exact = folder / name
    return exact if "\\" not in name or exact.exists() else folder / name.replace("\\", "/")


class Case:
    """A case file, read and checked, with its mesh and its problem.

    Attributes:
        keys: The file's tables, with the defaults that depend on the field filled in.
        constants: The equation's parameters. Changing one needs no new problem.
        expected_bytes: The memory that a run should need, on all ranks together.
        sides: The condition that each side got, in words.
        warnings: Doubts of the input.
    """

    problem: Any
    constants: dict[str, fem.Constant]
    _sides: dict[str, list[Placed]]

    def __init__(
        self, path: Path, comm: MPI.Comm, reference: bool = False, stored: Iterable[Path] = ()
    ) -> None:
        """`stored` are further files that the run will read, if they exist."""
        self.name, self.folder, self.comm = path.name, path.parent, comm
        self.keys = keys = on_root(comm, lambda: read_case(path))

        def room(nodes: int, dim: int) -> None:
            self.expected_bytes = require_room(keys, comm, nodes, dim, reference)

        with collected_warnings() as self.warnings:
            dim = len((keys.basis and keys.basis.coarse) or "xy")
            self.medium = Medium(
                keys.domain, keys.first.kappa, self.path, comm, dim, room, self._suits_cells(stored)
            )
            unit, start = (keys.time.unit, keys.time.start) if keys.time else (None, None)
            self.tables, self.start = schedules(keys.tables, self.path, unit, start, comm)
            self._wells = {name: self._wells_of(tables) for name, tables in keys.parts.items()}
            self._build()
            if not keys.fields and self._drop_cut_off():
                self._build()
            if keys.time:
                self.problem.jumps(keys.time.end)  # it refuses a table that falls short
            self._described = {
                n: described_sides(self.medium, own) for n, own in self._sides.items()
            }
            self.sides, self.wells = _named(self._described), _named(self._wells)
            for part, (name, sides) in zip(self.problem.parts, self._sides.items(), strict=True):
                warn_of_default(part, sides, self._described[name], initial=keys.time is not None)

    def require_all_sides(self) -> None:
        """Refuse a `[boundary]` that leaves sides out: to hold and to close them are both usual."""
        for name, sides in self._sides.items():
            if self.keys.parts[name].boundary and sides and (rest := sides[0]).default:
                raise InputError(
                    f"[{f'fields.{name}.' * bool(name)}boundary] gives no condition to some sides"
                    f'{unnamed_sides(self._described[name])}. Add {rest.name} = {{ flux = "0" }} '
                    f'to close them, or {rest.name} = {{ value = "0" }} to hold them at zero'
                )

    def has(self, name: str | None) -> bool:
        """Whether a file is named, and exists."""
        return name is not None and on_root(self.comm, self.path(name).exists)

    def path(self, name: str) -> Path:
        return beside(self.folder, name)

    def variant(self, equation: Equation, kappa: FieldKeys | None) -> Problem:
        """Another problem on the same mesh."""
        tables = self.keys.first.model_copy(
            update={"equation": equation, "kappa": kappa or self.keys.kappa}
        )
        return self._problem(self._constants(equation), tables)

    def doubts(self, basis: Basis | None, later: Iterable[str]) -> list[str]:
        """All warnings of a run: those of the input, of the basis, and the later ones."""
        return list(dict.fromkeys([*self.warnings, *(basis.warnings if basis else ()), *later]))

    def take_cells_for(self, solution: Solution) -> bool:
        """Change to cell-centred elements, if contacts at corners carry most of a steady flow."""
        keys, flows = self.keys, solution.ranges.flows if solution.ranges else {}
        if keys.domain.elements or keys.basis or keys.fields or not self._suits_cells():
            return False
        if not suits_two_points(self.problem) or solution.steps:
            return False
        mesh = solution.estimates and solution.estimates.mesh
        for term in self.problem.boundary.holding if mesh else ():
            least, most = sorted(map(abs, flows[term.name]))
            notable = mesh and mesh.recorded[FLOW + term.name] > 0.01  # else it is a faint flow
            # A well without a radius depends on the elements for another reason.
            if most > 2 * least and notable and term.name not in self.wells:
                keys.domain.elements = "cells"
                self.V = fem.functionspace(self.mesh, ELEMENTS["cells"])
                self.problem = self._problem(self.constants)
                reason = f"they change the flow of {term.name} from {least:.3g} to {most:.3g}"
                text = f"nodal elements also conduct through corners and edges, and {reason}"
                self.warnings.append(Note(f"cell-centred elements were taken, as {text}"))
                return True
        return False

    def follow_constants(self) -> bool:
        """Take up the Constants' present values. True if that needed a new problem."""
        equation, now = self.keys.equation, dict(Values(self.constants))
        changed = {name for name, value in now.items() if value != equation.parameters[name]}
        if rebuilt := bool(changed and changed & self.operator_parameters()):
            self.problem = self._problem(self.constants)
        equation.parameters = now
        return rebuilt

    def equation_formulas(self) -> list[Formula]:
        """The source, the laws, the initial state, the boundary data and the data of the wells."""
        texts = list[Any]()
        for tables in self.keys.parts.values():
            equation = tables.equation
            texts += [equation.source, equation.mobility, equation.storage]
            texts += [equation.initial] * (not equation.starts_steady)
            texts += equation.velocity if isinstance(equation.velocity, list) else []
            texts += [side.value or side.flux or side.ambient for side in tables.boundary.values()]
            texts += [text for well in tables.wells.values() for text in (well.rate, well.value)]
        texts += [table.formula for table in self.keys.maps.values()]
        return [self._parse("a formula", text) for text in texts if text]

    def operator_parameters(self) -> set[str]:
        """The parameters that the operators hold: in κ, c, a map, a transfer or a well's place."""
        texts, media = list[Any](), list(self.keys.maps.values())
        for tables in self.keys.parts.values():
            media += filter(None, (tables.kappa, tables.capacity))
            texts += [side.transfer for side in tables.boundary.values()]
            ends = (end for well in tables.wells.values() for end in (well.at, well.to))
            texts += [x for end in ends if isinstance(end, list) for x in end]
        for keys in media:
            texts += [keys.seed, *(keys.factors or {}).values()]
            texts += keys.formula if isinstance(keys.formula, list) else [keys.formula]
        formulas = [self._parse("a formula", text) for text in texts if isinstance(text, str)]
        return {name for formula in formulas for name in formula.names} & self.constants.keys()

    def inputs(self) -> list[Path]:
        """The files that the case names."""
        return [self.path(name) for name in self.keys.files()]

    def _suits_cells(self, stored: Iterable[Path] = ()) -> bool:
        """Whether no key needs nodal elements, and no stored file was made with them."""
        keys = self.keys
        if keys.online or keys.output.flux or (keys.basis and keys.basis.snapshots != "global"):
            return False
        files = [*stored, *(self.path(t.file) for t in (keys.basis, keys.deim) if t and t.file)]
        return on_root(self.comm, lambda: not any(map(is_nodal, files)))

    def _build(self) -> None:
        keys = self.keys
        self.mesh = self.medium.mesh
        self.V = fem.functionspace(self.mesh, ELEMENTS[keys.domain.elements or "nodal"])
        self._sides = {n: placed_sides(self.medium, own.boundary) for n, own in keys.parts.items()}
        self.constants = self._constants(keys.equation)
        self.problem = self._problem(self.constants)

    def _wells_of(self, tables: FieldTables) -> dict[str, Well]:
        """One that only says what a well of the flow injects takes that well's place."""
        wells = all_wells(self.medium, tables.boundary, tables.wells)
        velocity = tables.equation.velocity
        flow = self.keys.fields.get(velocity) if isinstance(velocity, str) else None
        for name, well in wells.items():
            if well.rate and well.value and velocity is None:
                raise InputError(f"wells.{name}: give exactly one of rate, value")
            if flow and name in flow.wells and well.at is None:
                wells[name] = well.model_copy(
                    update={"at": flow.wells[name].at, "to": flow.wells[name].to}
                )
        return wells

    def _drop_cut_off(self) -> bool:
        boundary = self.problem.boundary
        anchored = np.concatenate([boundary.fixed, *(term.nodes for term in boundary.holding)])
        steady = not (self.keys.time or self.problem.source.depends_on_u or self.problem.laws)
        return self.medium.drop_cut_off(self.problem, anchored, steady)

    def _constants(self, equation: Equation) -> dict[str, fem.Constant]:
        return {name: fem.Constant(self.mesh, float(v)) for name, v in equation.parameters.items()}

    def _problem(self, constants: dict, first: FieldTables | None = None) -> Any:
        """`first` stands in place of the tables of a case with one field."""
        assembly, fields = Assembly(self.keys, self.medium, self.tables, constants), {}
        for name, tables in self.keys.parts.items():
            given = self._sides[name], self._wells[name]
            fields[name] = assembly.arguments(
                f"fields.{name}." * bool(name), first or tables, *given
            )
            fields[name] |= {"steady": tables.equation.steady} if name else {}
        self._parse, probes = assembly.parse, self.keys.output.probes
        return (
            Coupled(self.V, fields, probes)
            if self.keys.fields
            else Problem(self.V, **fields[""], probes=probes)
        )


def _named[T](by_field: Mapping[str, Mapping[str, T]]) -> dict[str, T]:
    return {
        f"{field}." * bool(field) + k: v for field, own in by_field.items() for k, v in own.items()
    }
