"""Turns a case file into the library's objects: a mesh, κ, boundary conditions and a problem."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..driver.solution import Solution
from ..driver.steady_state import SteadyState
from ..driver.twin import suits_two_points
from ..io.storage.container import is_nodal
from ..offline.basis import Basis
from ..problem.boundary import Dirichlet, Flux, Robin
from ..problem.problem import DEFAULT_MASS, ELEMENTS, Problem
from ..problem.wells import Well
from ..support.errors import AccuracyWarning, InputError, Note
from ..support.parallel import Indices, on_root
from .conditions import (
    Placed,
    Side,
    all_wells,
    described_sides,
    placed_sides,
    schedules,
    unnamed_sides,
    warn_of_default,
    well_ends,
)
from .formula import Formula, parse_key
from .medium import Medium
from .medium_keys import FieldKeys
from .memory import require_room
from .schema import Equation, read_case
from .timing import FormulaOfTime, Parameters, as_data, without_schedules


class _Values(Mapping[str, float]):
    """The values that some Constants have at the moment."""

    def __init__(self, constants: Mapping[str, fem.Constant]) -> None:
        self._constants = constants

    def __getitem__(self, name: str) -> float:
        return float(self._constants[name].value)

    def __iter__(self) -> Iterator[str]:
        return iter(self._constants)

    def __len__(self) -> int:
        return len(self._constants)


class _Coordinate:
    """A well's, from a formula in the parameters, which it reads each time."""

    def __init__(self, key: str, formula: Formula, parameters: Parameters) -> None:
        self._function = FormulaOfTime(key, formula, parameters)

    def __float__(self) -> float:
        return float(self._function(0.0))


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

    problem: Problem
    constants: dict[str, fem.Constant]
    _sides: list[Placed]

    def __init__(
        self, path: Path, comm: MPI.Comm, reference: bool = False, stored: Iterable[Path] = ()
    ) -> None:
        """`stored` are further files that the run will read, if they exist."""
        self.name, self.folder, self.comm = path.name, path.parent, comm
        self.keys = keys = on_root(comm, lambda: read_case(path))

        def room(nodes: int, dim: int) -> None:
            self.expected_bytes = require_room(keys, comm, nodes, dim, reference)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            dim = len((keys.basis and keys.basis.coarse) or "xy")
            self.medium = Medium(
                keys.domain, keys.kappa, self.path, comm, dim, room, self._suits_cells(stored)
            )
            unit, start = (keys.time.unit, keys.time.start) if keys.time else (None, None)
            self.tables, self.start = schedules(keys.tables, self.path, unit, start, comm)
            self.wells = all_wells(self.medium, keys.boundary, keys.wells)
            self._build()
            if self._drop_cut_off():
                self._build()
            if keys.time:
                self.problem.jumps(keys.time.end)  # it refuses a table that falls short
            self.sides = described_sides(self.medium, self._sides)
            warn_of_default(self.problem, self._sides, self.sides, initial=keys.time is not None)
        doubts = (w.message.args[0] for w in caught if isinstance(w.message, AccuracyWarning))
        self.warnings = list(dict.fromkeys(doubts))

    def require_all_sides(self) -> None:
        """Refuse a `[boundary]` that leaves sides out: to hold and to close them are both usual."""
        if self.keys.boundary and self._sides and (rest := self._sides[0]).default:
            raise InputError(
                f"[boundary] gives no condition to some sides{unnamed_sides(self.sides)}. Add "
                f'{rest.name} = {{ flux = "0" }} to close them, or {rest.name} = {{ value = "0" }} '
                "to hold them at zero"
            )

    def path(self, name: str) -> Path:
        return beside(self.folder, name)

    def variant(self, equation: Equation, kappa: FieldKeys | None) -> Problem:
        """Another problem on the same mesh."""
        return self._problem(equation, kappa or self.keys.kappa, self._constants(equation))

    def doubts(self, basis: Basis | None, later: Iterable[str]) -> list[str]:
        """All warnings of a run: those of the input, of the basis, and the later ones."""
        return list(dict.fromkeys([*self.warnings, *(basis.warnings if basis else ()), *later]))

    def take_cells_for(self, solution: Solution) -> bool:
        """Change to cell-centred elements, if contacts at corners carry most of a steady flow."""
        keys, flows = self.keys, solution.ranges.flows if solution.ranges else {}
        if keys.domain.elements or keys.basis or not self._suits_cells():
            return False
        if not suits_two_points(self.problem) or solution.steps:
            return False
        faint = 1e-3 * max(map(abs, solution.flows.values()), default=0.0)
        for term in self.problem.boundary.holding if flows else ():
            least, most = sorted(map(abs, flows[term.name]))
            # A well without a radius depends on the elements for another reason.
            if most > max(2 * least, faint) and term.name not in self.wells:
                keys.domain.elements = "cells"
                self.V = fem.functionspace(self.mesh, ELEMENTS["cells"])
                self.problem = self._problem(keys.equation, keys.kappa, self.constants)
                reason = f"they change the flow of {term.name} from {least:.3g} to {most:.3g}"
                text = f"nodal elements also conduct through corners and edges, and {reason}"
                self.warnings.append(Note(f"cell-centred elements were taken, as {text}"))
                return True
        return False

    def follow_constants(self) -> bool:
        """Take up the Constants' present values. True if that needed a new problem."""
        equation, now = self.keys.equation, dict(_Values(self.constants))
        changed = {name for name, value in now.items() if value != equation.parameters[name]}
        if rebuilt := bool(changed and changed & self.operator_parameters()):
            self.problem = self._problem(equation, self.keys.kappa, self.constants)
        equation.parameters = now
        return rebuilt

    def equation_formulas(self) -> list[Formula]:
        """The source, the initial state, the boundary data and the data of the wells."""
        equation = self.keys.equation
        texts = [equation.source] + [equation.initial] * (not equation.starts_steady)
        texts += [
            side.value or side.flux or side.ambient or "" for side in self.keys.boundary.values()
        ]
        texts += [well.rate or well.value or "" for well in self.keys.wells.values()]
        return [self._parse("a formula", text, "ut", equation) for text in texts]

    def operator_parameters(self) -> set[str]:
        """The parameters that the operators hold: in κ, c, a transfer or a well's place."""
        keys, equation = self.keys, self.keys.equation
        fields = filter(None, (keys.kappa, keys.capacity))
        formulas = [
            f for field in fields for f in self.medium.formulas("", field, equation.parameters)
        ]
        transfers = filter(None, (side.transfer for side in keys.boundary.values()))
        formulas += [self._parse("a transfer", text, "", equation) for text in transfers]
        places = (
            x
            for well in keys.wells.values()
            for end in (well.at, well.to)
            if isinstance(end, list)
            for x in end
        )
        formulas += [self._parse("a well", x, "", equation) for x in places if isinstance(x, str)]
        return {name for formula in formulas for name in formula.names}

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
        self.mesh, self._axes = self.medium.mesh, self.medium.axes
        self.V = fem.functionspace(self.mesh, ELEMENTS[keys.domain.elements or "nodal"])
        self._sides = placed_sides(self.medium, keys.boundary)
        self.constants = self._constants(keys.equation)
        self.problem = self._problem(keys.equation, keys.kappa, self.constants)

    def _drop_cut_off(self) -> bool:
        boundary = self.problem.boundary
        anchored = np.concatenate([boundary.fixed, *(term.nodes for term in boundary.holding)])
        steady = not (self.keys.time or self.problem.source.depends_on_u)
        return self.medium.drop_cut_off(self.problem, anchored, steady)

    def _constants(self, equation: Equation) -> dict[str, fem.Constant]:
        return {name: fem.Constant(self.mesh, float(v)) for name, v in equation.parameters.items()}

    def _problem(self, equation: Equation, keys: FieldKeys, constants: dict) -> Problem:
        medium, capacity, values = self.medium, self.keys.capacity, _Values(constants)

        def parameters() -> dict[str, float]:
            return dict(values)

        def data(key: str, text: str | None, variables: str = "t") -> Any:
            formula = self._parse(key, text or "", variables, equation)
            return as_data(key, formula, parameters) if formula.names else float(formula.numpy())

        def symbolic(x: Any, t: Any, u: Any) -> ufl.core.expr.Expr:
            key = "equation.source"
            source, parts = without_schedules(self._parse(key, equation.source, "ut", equation))
            held = {n: t.follow(FormulaOfTime(key, part, parameters)) for n, part in parts.items()}
            axes = dict(zip(self._axes, x, strict=True))
            return source.ufl(u=u, t=t, **axes, **constants, **held)

        def condition(name: str, side: Side, facets: Indices) -> Dirichlet | Flux | Robin:
            key = f"boundary.{name}"
            if side.value is not None:
                return Dirichlet(facets, data(key, side.value), name=name)
            if side.flux is not None:
                return Flux(facets, data(key, side.flux), name=name)
            transfer = data(f"{key}.transfer", side.transfer)
            return Robin(facets, transfer, data(f"{key}.ambient", side.ambient), name=name)

        def coordinate(key: str, x: float | str) -> Any:
            if not isinstance(x, str):
                return x
            return _Coordinate(key, parse_key(key, x, [*equation.parameters], {}), parameters)

        wells = {}
        for name, well in self.wells.items():
            key = f"wells.{name}"
            ends = [
                [coordinate(key, x) for x in end] if isinstance(end, list) else end
                for end in well_ends(medium, name, well)
            ]
            given: dict[str, Any] = {"at": ends[0], "to": ends[1]}
            kind = "value" if well.rate is None else "rate"
            if well.rate is None and well.radius is None:
                given[kind] = data(f"{key}.value", well.value)
            else:
                names, key = ["t", *equation.parameters], f"{key}.{kind}"
                formula = parse_key(key, getattr(well, kind), names, self.tables)
                amount = FormulaOfTime(key, formula, parameters)
                given[kind] = amount if formula.names else float(amount(0.0))
            wells[name] = Well(**given, radius=well.radius, skin=well.skin)
        return Problem(
            self.V,
            medium.field("kappa", keys, values),
            symbolic,
            SteadyState(keep=[name for name in wells if name in self.keys.boundary])
            if equation.starts_steady
            else data("equation.initial", equation.initial),
            [condition(*side[:3]) for side in self._sides],
            quadrature_degree=equation.quadrature_degree,
            capacity=capacity and medium.field("capacity", capacity, values),
            mass=equation.mass if "mass" in equation.model_fields_set else DEFAULT_MASS,
            wells=wells,
            probes=self.keys.output.probes,
            face_edits=medium.face_edits(),
        )

    def _parse(self, key: str, text: str, variables: str, equation: Equation) -> Formula:
        return parse_key(key, text, [*self._axes, *variables, *equation.parameters], self.tables)
