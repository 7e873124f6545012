"""The case file: its keys, their types, and the messages for getting them wrong."""

import difflib
import keyword
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, Field, ValidationError, model_validator

from ..io.text import read_text
from ..support.errors import InputError
from .conditions import Point, Side, TimeTable, Well
from .medium_keys import Domain, FieldKeys
from .operations import FUNCTIONS
from .table import Count, Counts, Date, Fraction, Positive, Table, Text, Whole


def _is_free(name: str) -> bool:
    taken = name in ("u", "x", "y", "z", "t", "pi") or keyword.iskeyword(name)
    return name.isidentifier() and not taken


class Equation(Table):
    source: Text = "0"
    initial: Text = "0"
    parameters: dict[str, float] = {}
    quadrature_degree: Annotated[int, Field(ge=1, le=20)] = 2
    mass: Literal["consistent", "lumped"] = "consistent"
    mobility: Text | None = None
    storage: Text | None = None
    gravity: Point | None = None
    velocity: Annotated[list[Text], Field(min_length=2, max_length=3)] | str | None = None
    steady: bool | None = None

    @model_validator(mode="after")
    def _free_names(self) -> Self:
        for name in self.parameters:
            if not _is_free(name):
                raise ValueError(f"{name!r} cannot be the name of a parameter")
        return self

    @property
    def starts_steady(self) -> bool:
        return self.initial.strip() == "steady" and "steady" not in self.parameters


class Time(Table):
    step: Positive | None = None
    end: Positive
    tolerance: Fraction | None = None
    scheme: Literal["implicit-euler", "etd", "sbdf2"] = "implicit-euler"
    unit: Literal["second", "minute", "hour", "day", "year"] | None = None
    start: Date | None = None

    @model_validator(mode="after")
    def _start_has_a_unit(self) -> Self:
        if self.start and not self.unit:
            raise ValueError('start needs the unit of t, such as unit = "day"')
        return self


class Basis(Table):
    coarse: Counts | None = None
    modes: Count | list[Count] | None = None
    threshold: Positive | None = None
    accuracy: Fraction | None = None
    method: Literal["gmsfem", "msgfem"] | None = None
    boundary: Literal["spectral", "partition", "none"] = "spectral"
    oversampling: Annotated[float, Field(ge=0)] | None = None
    snapshots: Literal["harmonic", "random", "global"] = "harmonic"
    seed: Whole = 0
    improve: Count | None = None
    file: str | None = None


class Training(Table):
    """A run that differs from the case in these keys."""

    parameters: dict[str, float] = {}
    source: Text | None = None
    initial: Text | None = None
    kappa: FieldKeys | None = None
    start: Annotated[float, Field(ge=0)] = 0.0
    end: Positive | None = None


class Deim(Table):
    tolerance: Fraction = 1e-3
    points: Literal["oversampled", "greedy", "qdeim"] | None = None
    regions: Counts | None = None
    guard: bool = True
    start: Annotated[float, Field(ge=0)] = 0.0
    max_modes: Annotated[int, Field(ge=1, le=10_000)] = 80
    train: list[Training] = []
    pod_tolerance: Fraction = 1e-5
    file: str | None = None


class Online(Table):
    method: Literal["correct", "reset", "accumulate"] = "correct"
    tolerance: Fraction | None = None
    levels: Whole | None = None
    uniform: bool = False
    share: Fraction | None = None
    operator: Literal["step", "stiffness"] = "step"
    max_functions: Count = 8
    memory: Positive = 1024.0


class Solve(Table):
    accuracy: Fraction | None = None
    estimate: Literal["full", "residual"] = "full"


class Output(Table):
    checkpoint_every: Count | None = None
    series_every: Count | None = None
    reports: Count | None = None
    probes: dict[str, Point] = {}
    flux: bool = False
    times: list[float] = []
    every: Positive | None = None


class Sweep(Table):
    parameters: dict[str, Annotated[list[float], Field(min_length=1)]] = {}
    compress: Fraction | None = None


class Reduce(Table):
    parameters: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = {}
    accuracy: Fraction = 0.01


class FieldTables(Table):
    """Those that each of several fields has for itself."""

    kappa: FieldKeys
    capacity: FieldKeys | None = None
    equation: Equation = Equation()
    boundary: dict[str, Side] = {}
    wells: dict[str, Well] = {}


class CaseFile(Table):
    domain: Domain = Domain()
    kappa: FieldKeys | None = None
    capacity: FieldKeys | None = None
    equation: Equation = Equation()
    boundary: dict[str, Side] = {}
    wells: dict[str, Well] = {}
    fields: dict[str, FieldTables] = {}
    maps: dict[str, FieldKeys] = {}
    tables: dict[str, TimeTable] = {}
    time: Time | None = None
    basis: Basis | None = None
    deim: Deim | None = None
    online: Online | None = None
    solve: Solve = Solve()
    output: Output = Output()
    sweep: Sweep = Sweep()
    reduce: Reduce | None = None
    petsc: dict[str, str | bool | int | float] = {}

    @model_validator(mode="after")
    def _free_names(self) -> Self:
        for name in self.tables:
            if not _is_free(name) or name in FUNCTIONS or name in self.equation.parameters:
                raise ValueError(f"tables.{name}: a formula could not call a table of this name")
        for kind in ("fields", "maps"):
            for name in getattr(self, kind):
                others = [*self.tables, *self.equation.parameters, *self.maps, *self.fields]
                reserved = ("points", "format_version", *FUNCTIONS)
                if (
                    not (_is_free(name) or (name, kind) == ("u", "fields"))
                    or name in reserved
                    or others.count(name) > 1
                ):
                    raise ValueError(
                        f"{kind}.{name}: this name is taken, or no formula could hold it"
                    )
        return self

    @model_validator(mode="before")
    @classmethod
    def _common_parameters(cls, given: Any) -> Any:
        """A parameter is one for all fields, whichever table gives it."""
        with suppress(AttributeError, TypeError):  # the tables' own checks then name the cause
            for tables in given.get("fields", {}).values():
                for name, value in tables.get("equation", {}).pop("parameters", {}).items():
                    common = given.setdefault("equation", {}).setdefault("parameters", {})
                    if common.setdefault(name, value) != value:
                        raise ValueError(f"the parameter {name} is given two values")
        return given

    @model_validator(mode="after")
    def _one_field_or_several(self) -> Self:
        own = self.model_fields_set & FieldTables.model_fields.keys() - {"equation"}
        own |= {f"equation.{key}" for key in self.equation.model_fields_set - {"parameters"}}
        if self.fields and own:
            raise ValueError(f"with [fields], {min(own)} goes under each field's name")
        if not (self.fields or self.kappa):
            raise ValueError("kappa is missing")
        if self.equation.steady:
            raise ValueError(
                "equation.steady is for one of several fields: leave out [time] instead"
            )
        return self

    @property
    def parts(self) -> dict[str, FieldTables]:
        """Each field's tables by its name. A lone field has no name."""
        own = {key: getattr(self, key) for key in FieldTables.model_fields}
        return self.fields or {"": FieldTables.model_construct(**own)}

    @property
    def first(self) -> FieldTables:
        """The field whose κ may give the mesh its cells."""
        return next(iter(self.parts.values()))

    def files(self) -> list[str]:
        """The files that the case names."""
        tables = [self.basis, self.deim, *self.tables.values(), *self.maps.values()]
        tables += [keys for part in self.parts.values() for keys in (part.kappa, part.capacity)]
        tables += [training.kappa for training in (self.deim.train if self.deim else ())]
        names = [self.domain.mesh, *(table.file for table in tables if table)]
        return [name for name in names if name]


def read_case(path: Path) -> CaseFile:
    """Parse and check a case file.

    Raises:
        InputError: With a line for each key that is wrong.
    """
    try:
        return CaseFile.model_validate(tomllib.loads(read_text(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    except ValidationError as error:
        faults = dict.fromkeys(_describe(fault) for fault in error.errors())
        raise InputError(f"in {path}:\n  " + "\n  ".join(faults)) from None


def _describe(fault: Any) -> str:
    keys, siblings = [], []
    table: type[BaseModel] | None = CaseFile
    named = False  # whether the next part is a name that the user chose
    for part in fault["loc"]:
        if named or isinstance(part, int):
            keys.append(str(part))
            named = False
        elif table is not None:  # what follows a plain key is pydantic's name for a type
            keys.append(part)
            siblings, field = list(table.model_fields), table.model_fields.get(part)
            named = field is not None and str(field.annotation).startswith("dict")
            table = field and _table_in(field.annotation)
    place = ".".join(keys)
    if fault["type"] == "extra_forbidden":
        close = difflib.get_close_matches(keys[-1], siblings, n=1, cutoff=0.7)
        hint = f"did you mean {close[0]}?" if close else f"known here: {', '.join(siblings)}"
        return f"unknown key {place}; {hint}"
    if fault["type"] == "missing":
        return f"{place} is missing"
    if fault["type"] == "value_error":
        return f"{place}: {fault['ctx']['error']}".removeprefix(": ")
    demand = "Input should be a table" if fault["type"] == "model_type" else fault["msg"]
    return f"{place} = {fault['input']!r:.60}: {demand}"


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
