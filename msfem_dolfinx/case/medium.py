"""The medium of a case: its `[domain]`, and fields such as `[kappa]` on that mesh."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import ndimage

from ..io.fields import field as files
from ..io.fields.placement import UNAPPLIED, stretched, unapplied
from ..io.meshes.mesh_file import read_mesh
from ..mesh.box import box_coordinates, lattice_mesh
from ..mesh.geometry import bounding_box, midpoints, owned_cells
from ..mesh.lattice import Lattice, cell_indices, is_even
from ..mesh.periodic import periodic_mesh
from ..mesh.pieces import lowest_point
from ..mesh.sides import SIDES, boundary_facets, box_sides
from ..problem.coefficients import (
    AtMidpoints,
    cell_function,
    in_cells,
    region_field,
    sample_field,
)
from ..problem.faces import Edits
from ..problem.problem import Problem
from ..support.errors import AccuracyWarning, InputError, Note, warn
from ..support.limits import require_cells
from ..support.parallel import Array, Indices, shared_failure
from .formula import function_of_x
from .made_fields import DEFAULT_CELLS, facies_cells, formulas, generated, scaled
from .medium_keys import Domain, FieldKeys

CORNERS = (
    "group(s) of active cells touch the rest only at edges or corners, and those conduct. A seal "
    "must be closed across its diagonals"
)


class Medium:
    """A case's mesh. Defaults that depend on the field are filled into `domain`.

    Args:
        domain: The mesh's keys.
        kappa: The keys of κ, whose file may give the mesh its cells.
        path: Finds a file that the case names.
        dim: The dimension, where neither table shows it.
        require_room: Called with the fine nodes and the dimension, before a box is meshed.
        decks_get_cells: Whether a deck gets cell-centred elements, if `domain` names none.

    Attributes:
        regions, sides, points, curves: The groups of a mesh file, as in `MeshData`.
    """

    def __init__(
        self,
        domain: Domain,
        kappa: FieldKeys,
        path: Callable[[str], Path],
        comm: MPI.Comm,
        dim: int,
        require_room: Callable[[int, int], None],
        decks_get_cells: bool = False,
    ) -> None:
        self._domain, self._path, self._comm = domain, path, comm
        self.regions: Mapping[str, Indices] = {}
        self.sides: Mapping[str, Indices] = {}
        self.points: Mapping[str, Array] = {}
        self.curves: Mapping[str, Array] = {}
        self._lattice: Lattice | None = None
        self.keys, self._field = kappa, None
        # Unless the case states a geometry, the file's own holds, as far as the file has one.
        stated = domain.mesh or domain.size or domain.widths or domain.from_file is not None
        self._from_file = True if kappa.file and not stated else domain.from_file
        boxes = not (domain.mesh or domain.simplices)
        cells = domain.elements == "cells" or (not domain.elements and decks_get_cells and boxes)
        self._field = field = self._read("kappa", kappa, connections=cells)
        if cells and field and field._deck_axes is not None:
            domain.elements = "cells"
        if field and any(x is not None for x in field.coordinates):
            domain.from_file = self._from_file
        if domain.mesh:
            data = read_mesh(
                path(domain.mesh),
                comm,
                grid=domain.grid,
                weld=bool(domain.weld),
                refine=domain.refine,
                periodic=domain.periodic or (),
            )
            self.mesh, self.regions, self.sides = data.mesh, data.regions, data.sides
            self.points, self.curves = data.points, data.curves
            require_room(self.mesh.geometry.index_map().size_global, self.mesh.geometry.dim)
        else:
            lattice = self._lay_out(field, dim)
            require_cells(math.prod(domain.refine * n for n in lattice.cells), "the refined mesh")
            share = 1.0 if lattice.active is None else lattice.active.mean()
            nodes = math.prod(domain.refine * n + 1 for n in lattice.cells)
            require_room(math.ceil(share * nodes), len(lattice.nodes))
            lattice = lattice.cut(domain.refine) if domain.refine > 1 else lattice
            self._mesh_lattice(lattice)
            if lattice.active is not None and domain.elements != "cells":
                _warn_of_corners(lattice)
        self.axes = "xyz"[: self.mesh.geometry.dim]

    @property
    def side_names(self) -> list[str]:
        return list(dict.fromkeys([*self.sides, *self._box_sides]))

    def facets(self, name: str) -> Indices:
        """The facets of a side. A group of a mesh file holds over a side of the box."""
        if name in self.joined:
            raise InputError(f"boundary.{name} is a periodic side, which takes no condition")
        if name not in self.side_names:
            known = ", ".join(
                dict.fromkeys([*self.side_names, *self.points, *self.curves, "other"])
            )
            raise InputError(f"unknown key boundary.{name}; the sides are {known}")
        facets = self.sides[name] if name in self.sides else self._box_sides[name]
        if not self._comm.allreduce(len(facets)):
            raise InputError(f"boundary.{name} holds no facet of the mesh")
        return facets

    def outer_facets(self) -> Indices:
        """The boundary without the walls of inactive cells, which are closed unless named."""
        return np.setdiff1d(boundary_facets(self.mesh)[0], self._box_sides.get("inactive", []))

    def field(self, name: str, keys: FieldKeys, parameters: Mapping[str, float]) -> Any:
        """What the table of this name describes, in a form that `Problem` takes."""
        if keys.generate:
            return generated(self.mesh, self._domain, name, keys, parameters)
        if field := self._field if keys is self.keys else self._read(name, keys):
            base = self._sampled(name, keys, field)
            members = {key: facies_cells(self.mesh, name, field, key) for key in keys.factors or ()}
            return scaled(self.mesh, name, keys, base, members, parameters)
        if keys.regions is not None:
            base = region_field(self.mesh, self.regions, keys.regions, name=name)
            if unknown := [key for key in keys.factors or () if key not in self.regions]:
                known = ", ".join(self.regions)
                raise InputError(
                    f"{name}.factors names {unknown[0]!r}, but the regions are {known}"
                )
            return scaled(self.mesh, name, keys, base, self.regions, parameters)
        given = formulas(self.mesh, name, keys, parameters)
        parts = [function_of_x(f"{name}.formula", f, lambda: parameters) for f in given]
        return parts[0] if isinstance(keys.formula, str) else lambda x: [part(x) for part in parts]

    def map(self, name: str, keys: FieldKeys, parameters: Mapping[str, float]) -> fem.Function:
        """The same for a scalar of any sign, from a table without a formula."""
        values = self.field(name, keys, parameters)
        if not isinstance(values, fem.Function):
            values = cell_function(self.mesh, in_cells(self.mesh, AtMidpoints(values), name), name)
        if values.ufl_shape:
            raise InputError(f"{name} must be a scalar")
        return values

    def face_edits(self) -> Edits | None:
        """What a deck does to the transmissibilities."""
        return self._field.face_edits if self._field else None

    def drop_cut_off(self, problem: Problem, anchors: Indices, steady: bool) -> bool:
        """Deal with pieces of the mesh that no condition reaches, and say if `mesh` is new.

        Args:
            problem: One on this mesh.
            anchors: Its nodes that have a value or a transfer.
            steady: Whether nothing else settles u, so that such pieces must go.
        """
        mesh, fed, comm = self.mesh, problem.boundary.loaded, self._comm
        anchors = anchors if steady else np.concatenate([anchors, fed])
        count, loose = problem.cut_off(anchors)
        if not count or not comm.allreduce(len(anchors)):
            return False
        marks = problem.function(loose.astype(float)).x.array
        cells = np.flatnonzero(marks[problem.V.dofmap.list[: owned_cells(mesh), 0]])
        found = (
            f"{comm.allreduce(len(cells))} cell(s) in {count} piece(s), as at "
            f"{lowest_point(mesh, midpoints(mesh)[cells])}, are cut off from every "
        )
        if not steady:
            warn(f"{found}boundary condition and well")
            return False
        if self._lattice is None or comm.allreduce(bool(loose[fed].any())):
            raise InputError(f"{found}given value of u, so they have no steady state of their own")
        warn(Note(f"{found}given value of u, and were left out of the mesh"))
        active = np.ones(self._lattice.cells[::-1], dtype=bool)
        active &= True if self._lattice.active is None else self._lattice.active
        dropped = np.concatenate(comm.allgather(cell_indices(mesh, self._lattice)[cells]))
        active[tuple(dropped.T[::-1])] = False
        # The sides stay where they were, although the mesh may no longer reach one.
        self._mesh_lattice(replace(self._lattice, active=active, frame=self._lattice.bounds))
        self.__dict__.pop("_box_sides", None)
        return True

    def _mesh_lattice(self, lattice: Lattice) -> None:
        plain, self._lattice = lattice_mesh(lattice, self._comm, self._domain.simplices), lattice
        self.mesh = periodic_mesh(plain, self._domain.periodic or ())

    @property
    def joined(self) -> list[str]:
        """The sides of the box that are periodic."""
        return [
            name for k, name in enumerate(SIDES) if "xyz"[k // 2] in (self._domain.periodic or ())
        ]

    @cached_property
    def _box_sides(self) -> dict[str, Indices]:
        sides = box_sides(self.mesh)
        for name in {*self.unreached, *self.joined}:
            walls = sides.pop(name)
            if "inactive" in sides:
                sides["inactive"] = np.union1d(sides["inactive"], walls)
        return sides

    @cached_property
    def unreached(self) -> list[str]:
        """The faces of an image that only an `inactive` phase touches. A margin is no phase."""
        lattice = self._lattice
        if not (lattice and self.keys.inactive and self._field and not self._field._margin):
            return []
        first, last = lattice.bounds
        inside = np.column_stack([first > 0, last < lattice.cells]).ravel()
        return [name for name, moved in zip(SIDES, inside, strict=False) if moved]

    def _lay_out(self, field: files.Field | None, dim: int) -> Lattice:
        domain = self._domain
        if domain.from_file and field is None:
            raise InputError("domain.from_file needs a file under [kappa]")
        if domain.cells is None and field is not None:
            domain.cells = list(field.cells)
        widths = domain.widths or [1.0] * len(domain.size or range(dim))
        counts = [len(w) if isinstance(w, list) else DEFAULT_CELLS[len(widths)] for w in widths]
        cells = domain.cells = domain.cells or counts
        require_cells(math.prod(cells), f"domain.cells = {cells}")
        if field is None or field.dim != len(cells):  # sampling it names the cause
            lattice = Lattice(box_coordinates(cells, domain.size, domain.widths))
        else:
            lattice = field.lattice(cells, domain.size, domain.widths)
            if domain.from_file is None and (doubt := unapplied(field.coordinates, lattice)):
                warn(f"{self._path(self.keys.file or '')}: {doubt}")
            silent = [a for a, x in zip("xyz", field.coordinates, strict=False) if x is None]
            # A file that only marks inactive cells has still given something.
            only_marks = len(silent) == field.dim and field.active is not None
            if domain.from_file and silent and not (domain.size or domain.widths or only_marks):
                warn(
                    f"{self.keys.file} gives no lengths along {', '.join(silent)}, so the box is "
                    "1 long there. Set domain.size or domain.widths"
                )
        if not (domain.widths or domain.from_file):
            domain.size = domain.size or [1.0] * len(cells)
        return lattice

    def _read(self, name: str, keys: FieldKeys, connections: bool = False) -> files.Field | None:
        if keys.file is None:
            return None
        options, from_file = keys.given("file", "factors"), self._from_file
        with shared_failure(self._comm), warnings.catch_warnings():
            # Whether the box differs from the file's is settled once the box is known.
            warnings.filterwarnings("ignore", f".*{UNAPPLIED}", AccuracyWarning)
            try:
                return files.read_field(
                    self._path(keys.file),
                    **options,
                    from_file=from_file,
                    like=self._field,
                    connections=connections,
                    signed=name.startswith("maps."),
                )
            except InputError as error:
                if name == "kappa":
                    raise
                raise InputError(f"{name}.file: " + str(error).replace("κ ", f"{name} ")) from error

    def _sampled(self, name: str, keys: FieldKeys, field: files.Field) -> fem.Function:
        if field.dim != (dim := len(self.axes)):
            hint = f"; {name}.layer picks one layer" if field.dim == 3 else ""
            raise InputError(
                f"{keys.file} holds a field in {field.dim}D, but the mesh is {dim}D{hint}"
            )
        ours = self.keys
        if keys.file == ours.file and set(keys.flip or ()) != set(ours.flip or ()):
            warn(f"{name}.flip differs from kappa.flip, although both read {keys.file}")
        if self._domain.from_file is not False and not (self._lattice and keys.file == ours.file):
            self._warn_of_stretching(keys, field)
        if (lattice := self._lattice) and lattice.lines:
            for a, (line, count) in enumerate(zip(lattice.lines, field.cells, strict=True)):
                if count * lattice.split[a] != len(line) - 1 and not is_even(line) and count > 1:
                    warn(
                        f"{keys.file} has {count} entries along {'xyz'[a]}, for {len(line) - 1} "
                        "uneven cells, so they were taken to be equally wide"
                    )
        function = sample_field(self.mesh, field.values, name=name)
        if field.active is not None and self._comm.allreduce(
            bool(np.isnan(function.x.array).any())
        ):
            raise InputError(
                f"{keys.file} has inactive cells where the mesh has cells, so {name} has no value "
                "there. Only the file of [kappa] can leave cells out, and only out of a box"
            )
        return function

    def _warn_of_stretching(self, keys: FieldKeys, field: files.Field) -> None:
        """For a file that had no part in `_lay_out`, which has spoken of the grid of κ's file."""
        if lattice := self._lattice:
            ends = np.array([[x.min(), x.max()] for x in lattice.coordinates])
            meshed = [grid.coordinates for grid in (lattice, self._field) if grid]
        else:
            ends, meshed = np.transpose(bounding_box(self.mesh)), []
        if doubt := stretched(field.coordinates, ends, meshed):
            cure = "" if self._domain.from_file else ". If that is meant, set from_file = false"
            warn(f"{keys.file} {doubt}{cure}")


def _warn_of_corners(lattice: Lattice) -> None:
    """Cells share the nodes at their corners, where a simulator's would pass no flow."""
    by_faces = ndimage.label(lattice.active)[1]
    by_corners = ndimage.label(lattice.active, np.ones([3] * len(lattice.nodes)))[1]
    if by_faces > by_corners:
        warn(f"{by_faces - by_corners} {CORNERS}")
