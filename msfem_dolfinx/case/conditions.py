"""`[boundary]`, `[wells]` and `[tables]`: their keys, and where in the mesh they act."""

from collections.abc import Callable, Mapping
from datetime import datetime
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from mpi4py import MPI

import numpy as np
from pydantic import Field, model_validator

from ..io.schedule_file import Series, common_start, read_series
from ..problem.problem import Problem
from ..problem.schedule import Schedule
from ..support.errors import InputError, Note, warn
from ..support.parallel import Indices, extremes, on_root
from .medium import Medium
from .table import Positive, Table, Text, Whole

Point = Annotated[list[float], Field(min_length=2, max_length=3)]

Place = Annotated[list[float | str], Field(min_length=2, max_length=3)]


class Side(Table):
    value: Text | None = None
    flux: Text | None = None
    transfer: Text | None = None
    ambient: Text | None = None

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        self.need_one("value", "flux", "transfer")
        if (self.transfer is None) != (self.ambient is None):
            raise ValueError("transfer and ambient go together")
        return self

    def __str__(self) -> str:
        if self.transfer is not None:
            return f"transfer {self.transfer}, ambient {self.ambient}"
        if self.value is not None:
            return f"u = {self.value}"
        return "closed" if self.flux in ("0", "0.0") else f"flux {self.flux}"


class Well(Table):
    at: Place | str | None = None
    to: Place | None = None
    rate: Text | None = None
    value: Text | None = None
    radius: Positive | None = None
    skin: float = 0.0

    @model_validator(mode="after")
    def _rate_or_value(self) -> Self:
        if self.rate is None:
            self.need_one("rate", "value")
        if self.to and not isinstance(self.at, list):
            raise ValueError("to needs the line's other end, in at")
        return self


class TimeTable(Table):
    t: list[float] | None = None
    values: list[float] | None = None
    between: Literal["linear", "step"] = "linear"
    file: str | None = None
    column: Whole | str | None = None
    time: Whole | str | None = None
    dates: Literal["day-first", "month-first", "year-first"] | None = None

    @model_validator(mode="after")
    def _inline_or_file(self) -> Self:
        if (self.need_one("t", "file") == "t") != (self.values is not None):
            raise ValueError("t and values go together")
        if (self.column, self.time, self.dates) != (None, None, None) and self.file is None:
            raise ValueError("column, time and dates go with file")
        return self

    def series(self, name: str, path: Callable[[str], Path], unit: str | None) -> Series:
        if self.file is None:
            return Series(np.array(self.t), np.array(self.values))
        try:
            return read_series(path(self.file), self.column, name, self.time, unit, self.dates)
        except InputError as error:
            cure = " under [time]" * str(error).endswith('unit = "day"')
            raise InputError(f"tables.{name}: {error}{cure}") from None


def schedules(
    tables: Mapping[str, TimeTable],
    path: Callable[[str], Path],
    unit: str | None,
    start: str | None,
    comm: MPI.Comm,
) -> tuple[dict[str, Schedule], datetime | None]:
    """Each table as a function of t, and the date of t = 0."""
    found = on_root(comm, lambda: {n: keys.series(n, path, unit) for n, keys in tables.items()})
    zero = common_start(found.values(), start)
    named = {n: found[n].schedule(tables[n].between, f"tables.{n}", unit, zero) for n in tables}
    return named, zero


class Placed(NamedTuple):
    """A condition with its facets. `default` marks the u = 0 that no key asked for."""

    name: str
    keys: Side
    facets: Indices
    default: bool = False


def placed_sides(medium: Medium, boundary: Mapping[str, Side]) -> list[Placed]:
    """The unnamed facets come first, so that a named side holds where it meets them."""
    comm = medium.mesh.comm
    named = {name: keys for name, keys in boundary.items() if not _is_inside(medium, name)}
    name = "unnamed" if "other" in medium.sides else "other"  # a mesh may have such a group
    other = named.pop(name, None)
    for blocked in [name for name in named if name in medium.unreached]:
        del named[blocked]
        warn(Note(f"no active cell reaches the side {blocked}, so nothing flows through it"))
    sides = [Placed(name, keys, medium.facets(name)) for name, keys in named.items()]
    for first, second in combinations(sides, 2):
        if comm.allreduce(len(np.intersect1d(first.facets, second.facets))):
            both = f"boundary.{first.name} and boundary.{second.name} give"
            same = not comm.allreduce(len(np.setxor1d(first.facets, second.facets)))
            if same or first.keys.transfer or second.keys.transfer:
                raise InputError(f"{both} the same facets two conditions: remove one")
            rule = "a value holds over a flux and over an earlier value, and fluxes add up"
            warn(f"{both} some facets two conditions; there {rule}")
    taken = np.concatenate([np.zeros(0, dtype=np.int32), *(side.facets for side in sides)])
    if comm.allreduce(len(rest := np.setdiff1d(medium.outer_facets(), taken))):
        sides.insert(0, Placed(name, other or Side(value="0"), rest, other is None))
    return sides


def all_wells(
    medium: Medium, boundary: Mapping[str, Side], wells: Mapping[str, Well]
) -> dict[str, Well]:
    """A value on a mesh's point or curve is a well, under whichever table it stands."""
    found = dict(wells)
    for name, side in boundary.items():
        if _is_inside(medium, name):
            if side.value is None or name in wells:
                raise InputError(
                    f"boundary.{name} is a point or a curve of the mesh, and takes one condition: "
                    "a value here, or a value or a rate under [wells]"
                )
            found[name] = Well(value=side.value)
    return found


def well_ends(medium: Medium, name: str, well: Well) -> tuple[Any, Any]:
    if isinstance(well.at, list):
        return well.at, well.to
    if (group := well.at or name) in medium.points:
        return medium.points[group], None
    if group in medium.curves:
        return medium.curves[group][:, 0], medium.curves[group][:, 1]
    known = ", ".join([*medium.points, *medium.curves]) or "none"
    raise InputError(
        f"wells.{name} needs a point in `at`, as the mesh has no point or curve {group!r}; "
        f"it has {known}"
    )


def described_sides(medium: Medium, sides: list[Placed]) -> dict[str, str]:
    """The condition that each side got, with those that `other` stands for."""
    comm, described = medium.mesh.comm, {side.name: str(side.keys) for side in sides}
    if rest := next((side for side in sides if side.name not in medium.side_names), None):
        described[rest.name] += ", by default" * rest.default
        for name in [name for name in medium.side_names if name not in described]:
            try:
                facets = medium.facets(name)
            except InputError:  # the mesh does not reach this side of its box
                continue
            if comm.allreduce(len(np.intersect1d(facets, rest.facets))):
                whole = not comm.allreduce(len(np.setdiff1d(facets, rest.facets)))
                described[name] = described[rest.name] + ", where not named" * (not whole)
    described |= dict.fromkeys(medium.joined, "periodic")
    if "inactive" in medium.side_names and "inactive" not in described:
        described["inactive"] = "closed, by default"
    return described


def warn_of_default(
    problem: Problem, sides: list[Placed], described: Mapping[str, str], initial: bool
) -> None:
    """Warn where unnamed sides are held at 0, and the other values of u are far from it."""
    if not (sides and sides[0].default):
        return
    terms = [term for term in problem.boundary.terms[1:] if term.kind in ("value", "transfer")]
    values = [np.zeros(0), *(np.ravel(term.data(0.0)) for term in terms)]
    if initial:
        values.append(np.delete(problem.initial_values(), problem.boundary.fixed))
    low, high = extremes(problem.comm, np.concatenate(values))
    # Data up to 1 is dimensionless, as a rule, and there a side at 0 is the textbook case.
    if low <= high and max(low, -high) > max((high - low) / 4, 1.0):
        warn(
            f"the unnamed sides{unnamed_sides(described)} are held at u = 0, though the data lies "
            f'between {low:g} and {high:g}. In [boundary], other = {{ flux = "0" }} closes them, '
            'and other = { value = "0" } says that this is meant'
        )


def unnamed_sides(described: Mapping[str, str]) -> str:
    """Those that no key gave a condition, in brackets, if they have names."""
    names = [name for name, text in described.items() if "u = 0, by default" in text]
    return f" ({', '.join(names[1:])})" if names[1:] else ""


def _is_inside(medium: Medium, name: str) -> bool:
    return name not in medium.side_names and (name in medium.points or name in medium.curves)
