"""A case's formulas as the arguments of a `Problem`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import ufl
from dolfinx import fem

from ..driver.steady_state import SteadyState
from ..problem.conditions import Dirichlet, Flux, Robin
from ..problem.problem import DEFAULT_MASS
from ..problem.schedule import Schedule
from ..problem.wells import Well
from ..support.errors import InputError
from . import conditions
from .conditions import Placed, well_ends
from .formula import Formula, Local, parse_key
from .medium import Medium
from .schema import CaseFile, FieldTables
from .timing import FormulaOfTime, Parameters, as_data, without_schedules


class Values(Mapping[str, float]):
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


class Assembly:
    """Knows what the names in a case's formulas stand for."""

    def __init__(
        self,
        keys: CaseFile,
        medium: Medium,
        tables: Mapping[str, Schedule],
        constants: dict[str, fem.Constant],
    ) -> None:
        self._keys, self._medium, self._tables, self._constants = keys, medium, tables, constants
        self._values, self._fields = Values(constants), [Local(name) for name in keys.fields]
        self._x = dict(zip(medium.axes, ufl.SpatialCoordinate(medium.mesh), strict=True))
        self._maps: dict[str, Any] = {}
        for name, table in keys.maps.items():  # each may name those before it
            self._maps[Local(name)] = self._spatial(f"maps.{name}", table, signed=True)

    def parse(self, key: str, text: str, variables: str = "ut") -> Formula:
        names = [*self._x, *variables, *self._constants, *self._maps]
        return parse_key(key, text, names + self._fields * ("u" in variables), self._tables)

    def arguments(
        self,
        prefix: str,
        tables: FieldTables,
        sides: list[Placed],
        wells: Mapping[str, conditions.Well],
    ) -> dict[str, Any]:
        """Those of one field, but for the space and the probes."""
        equation, key = tables.equation, f"{prefix}equation"
        carried = isinstance(equation.velocity, str)
        given: dict[str, Any] = {
            "kappa": self._spatial(f"{prefix}kappa", tables.kappa),
            "capacity": tables.capacity and self._spatial(f"{prefix}capacity", tables.capacity),
            "source": self._law(f"{key}.source", equation.source),
            "bcs": [self._condition(f"{prefix}boundary.{side.name}", side) for side in sides],
            "wells": {
                n: self._well(f"{prefix}wells.{n}", n, well, carried) for n, well in wells.items()
            },
            "quadrature_degree": equation.quadrature_degree,
            "mass": equation.mass if "mass" in equation.model_fields_set else DEFAULT_MASS,
            "face_edits": self._medium.face_edits() if tables.kappa is self._medium.keys else None,
            "gravity": equation.gravity,
            "velocity": equation.velocity,
        }
        for name in ("mobility", "storage"):
            given[name] = (text := getattr(equation, name)) and self._law(f"{key}.{name}", text)
        if isinstance(equation.velocity, list):
            parts = [self._law(f"{key}.velocity", text, "t") for text in equation.velocity]
            given["velocity"] = lambda **symbols: [part(**symbols) for part in parts]
        if equation.starts_steady:
            given["initial"] = SteadyState(keep=[name for name in wells if name in tables.boundary])
        else:
            given["initial"] = self._data(f"{key}.initial", equation.initial, time=0.0)
        return given

    def _parameters(self) -> dict[str, float]:
        return dict(self._values)

    def _symbolic(self, formula: Formula, **more: Any) -> Any:
        return formula.ufl(**self._x | self._constants | self._maps | more)

    def _spatial(self, key: str, table: Any, signed: bool = False) -> Any:
        """κ, c or a map."""
        texts = [table.formula] if isinstance(table.formula, str) else table.formula or []
        formulas = [self.parse(f"{key}.formula", text, "") for text in texts]
        if signed and isinstance(table.formula, list):
            raise InputError(f"{key} must be a scalar")
        if formulas and (signed or any(formula.names & self._maps.keys() for formula in formulas)):
            parts = [self._symbolic(formula) for formula in formulas]
            return parts[0] if isinstance(table.formula, str) else ufl.as_vector(parts)
        if signed:
            return self._medium.map(key, table, self._values)
        return self._medium.field(key, table, self._values)

    def _data(self, key: str, text: str | None, time: float | None = None) -> Any:
        formula = self.parse(key, text or "", "t")
        if not formula.names & self._maps.keys():
            return (
                as_data(key, formula, self._parameters) if formula.names else float(formula.numpy())
            )
        if "t" in formula.names and time is None:
            raise InputError(f"{key} may hold a map or t, but not both")
        return self._symbolic(formula, t=time or 0.0)

    def _law(self, key: str, text: str, variables: str = "ut") -> Callable[..., Any]:
        formula, parts = without_schedules(self.parse(key, text, variables))

        def law(**symbols: Any) -> Any:
            t = symbols["t"]
            held = {n: t.follow(FormulaOfTime(key, p, self._parameters)) for n, p in parts.items()}
            return self._symbolic(formula, **{n: s for n, s in symbols.items() if n != "x"}, **held)

        law.text = formula.text  # type: ignore[attr-defined]
        return law

    def _condition(self, key: str, placed: Placed) -> Dirichlet | Flux | Robin:
        name, side, facets, _ = placed
        if side.value is not None:
            return Dirichlet(facets, self._data(key, side.value), name=name)
        if side.flux is None:
            given = (
                self._data(f"{key}.transfer", side.transfer),
                self._data(f"{key}.ambient", side.ambient),
            )
            return Robin(facets, *given, name=name)
        names = self.parse(key, side.flux).names
        varies = names & {"u", *self._fields} or ("t" in names and names & self._maps.keys())
        return Flux(facets, (self._law if varies else self._data)(key, side.flux), name=name)

    def _well(self, key: str, name: str, well: conditions.Well, carried: bool) -> Well:
        def coordinate(x: float | str) -> Any:
            if not isinstance(x, str):
                return x
            return _Coordinate(key, parse_key(key, x, self._constants), self._parameters)

        def amount(kind: str) -> Any:
            formula = parse_key(
                f"{key}.{kind}", getattr(well, kind), ["t", *self._constants], self._tables
            )
            function = FormulaOfTime(f"{key}.{kind}", formula, self._parameters)
            return function if formula.names else float(function(0.0))

        ends = well_ends(self._medium, name, well)
        at, to = ([*map(coordinate, end)] if isinstance(end, list) else end for end in ends)
        # A carried field's value may be what the flow's well injects, which is one number.
        names = self.parse(f"{key}.value", well.value, "t").names if well.value else set()
        is_one = well.rate or well.radius or (carried and not names & {*self._x, *self._maps})
        given = {kind: amount(kind) for kind in ("rate", "value") if getattr(well, kind) and is_one}
        given = given or {"value": self._data(f"{key}.value", well.value)}
        return Well(at, to, **given, radius=well.radius, skin=well.skin)
