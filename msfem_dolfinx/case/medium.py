"""The medium of a case: its `[domain]`, and fields such as `[kappa]` on that mesh."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from mpi4py import MPI

from pydantic import BeforeValidator, Field, model_validator

from ..io.fields.field import read_field
from ..io.meshes.mesh_file import read_mesh
from ..mesh.box import box_mesh
from ..problem.coefficients import region_field, sample_field
from ..problem.media import generate_field
from ..support.errors import InputError
from ..support.limits import require_cells
from ..support.parallel import Array, Indices, shared_failure
from .formula import Formula, function_of_x, parse_key
from .table import Counts, Positive, Table, Text, Whole

# Cells along an axis, in 2D and in 3D, where neither the case nor a file says.
DEFAULT_CELLS = {2: 128, 3: 32}


class Domain(Table):
    size: Annotated[list[Positive], Field(min_length=2, max_length=3)] | None = None
    cells: Counts | None = None
    simplices: bool = False
    mesh: str | None = None

    @model_validator(mode="after")
    def _box_or_mesh(self) -> Self:
        if self.mesh and (self.size or self.cells or self.simplices):
            raise ValueError("mesh stands in place of size, cells and simplices")
        return self


class Kappa(Table):
    file: str | None = None
    format: str | None = None
    shape: Counts | None = None
    fastest: Literal["x", "y", "z"] | None = None
    column: int | str | list[int | str] | None = None
    variable: str | list[str] | None = None
    layer: Whole | None = None
    log: Annotated[Literal["10", "e"], BeforeValidator(str)] | None = None
    facies: dict[str, Positive] | None = None
    levels: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None
    generate: Literal["channels", "strands", "inclusions", "lognormal"] | None = None
    contrast: Positive | None = None
    seed: Whole | None = None
    formula: Text | list[Text] | None = None
    regions: dict[str, float | list[float]] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        source = self.need_one("file", "generate", "formula", "regions")
        for key in self.given(source):
            owner = "generate" if key in ("contrast", "seed") else "file"
            if owner != source:
                raise ValueError(f"{key} goes with {owner}, not with {source}")
        if source == "generate":
            self.contrast, self.seed = self.contrast or 1e4, self.seed or 0
        return self


class Medium:
    """A case's mesh. Defaults that depend on the field are filled into `domain`.

    Args:
        domain: The mesh's keys.
        kappa: The keys of κ, whose file may give the mesh its cells.
        path: Finds a file that the case names.
        dim: The dimension, where neither table shows it.
        require_room: Called with the fine nodes and the dimension, before a box is meshed.
    """

    def __init__(
        self,
        domain: Domain,
        kappa: Kappa,
        path: Callable[[str], Path],
        comm: MPI.Comm,
        dim: int,
        require_room: Callable[[int, int], None],
    ) -> None:
        self._domain, self._path, self._comm = domain, path, comm
        self.regions: Mapping[str, Indices] = {}
        self.sides: Mapping[str, Indices] = {}
        field, field_dim = self._read(kappa)
        self._unused = [(kappa, field, field_dim)]
        if domain.mesh:
            data = read_mesh(path(domain.mesh), comm)
            self.mesh, self.regions, self.sides = data.mesh, data.regions, data.sides
            require_room(self.mesh.geometry.index_map().size_global, self.mesh.geometry.dim)
        else:
            if domain.cells is None and field is not None:
                domain.cells = list(field.shape[:field_dim][::-1])
            dim = len(domain.size) if domain.size else dim
            cells = domain.cells = domain.cells or [DEFAULT_CELLS[dim]] * dim
            domain.size = domain.size or [1.0] * len(cells)
            require_cells(math.prod(cells), f"domain.cells = {cells}")
            require_room(math.prod(n + 1 for n in cells), len(cells))
            self.mesh = box_mesh(cells, domain.size, comm=comm, simplices=domain.simplices)
        self.axes = "xyz"[: self.mesh.geometry.dim]

    def field(self, name: str, keys: Kappa, parameters: Mapping[str, float]) -> Any:
        """What the table of this name describes, in a form that `Problem` takes."""
        known = self._unused and self._unused[0][0] is keys
        field, dim = self._unused.pop()[1:] if known else self._read(keys)
        own = len(self.axes)
        if keys.generate:
            cells = self._domain.cells or [2 * DEFAULT_CELLS[own]] * own
            with shared_failure(self._comm):
                field = generate_field(keys.generate, cells, **keys.given("generate"))
        elif field is not None and dim != own:
            hint = f"; {name}.layer picks one layer" if dim == 3 else ""
            raise InputError(f"{keys.file} holds a field in {dim}D, but the mesh is {own}D{hint}")
        if field is not None:
            return sample_field(self.mesh, field)
        if keys.regions is not None:
            return region_field(self.mesh, self.regions, keys.regions)
        formulas = self.formulas(name, keys, parameters)
        parts = [function_of_x(f"{name}.formula", f, lambda: parameters) for f in formulas]
        return parts[0] if isinstance(keys.formula, str) else lambda x: [part(x) for part in parts]

    def formulas(self, name: str, keys: Kappa, parameters: Mapping[str, float]) -> list[Formula]:
        texts = [keys.formula] if isinstance(keys.formula, str) else keys.formula or []
        return [parse_key(f"{name}.formula", text, [*self.axes, *parameters]) for text in texts]

    def _read(self, keys: Kappa) -> tuple[Array | None, int | None]:
        if keys.file is None:
            return None, None
        with shared_failure(self._comm):
            field = read_field(self._path(keys.file), **keys.given("file"))
        return field.values, field.dim
