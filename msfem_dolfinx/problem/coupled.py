"""Several fields on one mesh."""

import keyword
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..linalg.ownership import adopt
from ..support.errors import InputError
from ..support.parallel import Array
from .laws.terms import Coupling
from .problem import Problem
from .spaces import require_supported


class Coupled:
    """Fields that are solved together. `solve`, `build_basis` and `sweep` take it for a problem.

    Any function that may take `u` may also take any field, by its name. `u` is then its own. Flows
    and probes are named `FIELD.NAME`, and `solution.fields` has a solution for each field.

    Args:
        V: The space of each.
        fields: For each name, the arguments of a `Problem` but `V` and `probes`. With
            `steady=True`, the field stores nothing.
        probes: The points at which each is recorded.

    Attributes:
        fields: A `Problem` for each name. None can be solved alone.
    """

    laws, may_lump, coupling = True, False, None

    def __init__(
        self,
        V: fem.FunctionSpace,
        fields: Mapping[str, Mapping[str, Any]],
        probes: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        require_supported(V)
        if not (
            isinstance(fields, Mapping)
            and fields
            and all(isinstance(f, Mapping) for f in fields.values())
        ):
            raise InputError("fields must map each name to a dict with the arguments of a Problem")
        for name in fields:
            if not str(name).isidentifier() or keyword.iskeyword(name) or name in tuple("xyzt"):
                raise InputError(f"{name!r} cannot be the name of a field")
        adopt(self, V.mesh, len(fields))
        self._given = {name: dict(given) for name, given in fields.items()}
        symbols = {name: fem.Function(V, name=name) for name in fields}
        wells = {name: list(given.get("wells") or ()) for name, given in fields.items()}
        self.V, self.mesh, self.comm, self._probes = V, V.mesh, V.mesh.comm, probes
        self.fields: dict[str, Problem] = {}
        for name, given in self._given.items():
            given = dict(given)
            coupling = Coupling(
                name, symbols, wells, bool(given.pop("steady", False)), lambda: self
            )
            try:
                self.fields[name] = Problem(V, **given, probes=probes, coupling=coupling)
            except (InputError, TypeError) as error:
                raise InputError(f"the field {name}: {error}") from error
        self.parts = list(self.fields.values())
        for part in self.parts:
            if part.laws and (flow := self.fields.get(part.laws.flow or "")):
                if flow.laws and flow.laws.advects:
                    raise InputError(
                        f"{part.laws.flow} carries a field, so it cannot have a velocity"
                    )
                if flow.faces and part.faces and flow.faces.joined != part.faces.joined:
                    raise InputError("a flux cannot carry a field through a deck's NNC or PINCH")
                _require_same_wells(part, flow)
                part.boundary.name_too([term.name for term in flow.boundary.terms])
        first = self.parts[0]
        self.owned, self.dofs = len(fields) * first.owned, len(fields) * first.dofs
        self.cellwise, self.lumped, self.probes = first.cellwise, first.lumped, first.probes
        self._successor: Coupled | None = None

    @property
    def places(self) -> list:
        return [part.places for part in self.parts]

    def split(self, values: Array) -> Array:
        """A row for each field, from their owned values end to end."""
        return values.reshape(len(self.parts), self.parts[0].owned)

    def function(self, values: Array) -> dict[str, fem.Function]:
        pairs = zip(self.fields.items(), self.split(values), strict=True)
        return {name: part.function(row) for (name, part), row in pairs}

    def initial_values(self) -> Array:
        return np.concatenate([part.initial_values() for part in self.parts])

    def data(self) -> Array:
        return np.concatenate([part.data() for part in self.parts])

    def jumps(self, end: float) -> Array:
        return np.unique(np.concatenate([part.jumps(end) for part in self.parts]))

    def with_fields(
        self, changes: list[dict[str, Any]], V: fem.FunctionSpace | None = None
    ) -> "Coupled":
        """The same with other arguments for each field."""
        given = {
            name: {key: part.given(key) for key in ("kappa", "capacity", "mobility", "storage")}
            for name, part in self.fields.items()
        }
        pairs = zip(self._given.items(), changes, strict=True)
        fields = {name: own | (given[name] if new else {}) | new for (name, own), new in pairs}
        return Coupled(V or self.V, fields, self._probes)

    def is_current(self) -> bool:
        return all(part.is_current() for part in self.parts)

    def current(self) -> "Coupled":
        if self.is_current():
            return self
        if self._successor is None or not self._successor.is_current():
            self._successor = self.with_fields([{}] * len(self.parts))
        return self._successor


def _require_same_wells(carried: Problem, flow: Problem) -> None:
    """A well with a value stands for one of the flow's by its name, and must be in its place."""
    assert carried.coupling and flow.coupling
    own, other = carried.coupling.name, flow.coupling.name
    for (name, well), place in zip(carried.wells.items(), carried.places, strict=True):
        for theirs, there in zip(flow.wells, flow.places, strict=True):
            if well.rate is not None and well.value is None and name == theirs:
                raise InputError(
                    f"the well {own}.{name} has a rate, but {other}.{name} would also bring the "
                    "local value there. Give it the value that it injects, or give it another name"
                )
            if well.rate is None and (name == theirs) != (place == there):
                shared = "name" if name == theirs else "place"
                raise InputError(
                    f"the wells {own}.{name} and {other}.{theirs} share only their {shared}. For "
                    "the value that a well injects, give both the same name and the same place"
                )
