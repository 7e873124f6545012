"""From a file's entries to the cells of a mesh: sections, directions and the lattice."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...mesh.box import Widths, box_coordinates
from ...mesh.lattice import Lattice, as_corners, cell_edges, is_even
from ...support import limits
from ...support.errors import InputError
from ...support.parallel import Array, Mask
from .layout import Coordinates, Entries, Request

# The components of a 3D tensor that act in the plane normal to z, y and x.
_IN_PLANE = {0: [0, 1, 3], 1: [0, 2, 4], 2: [1, 2, 5]}
# Lengths agree within this share. People type a file's lengths with about five digits.
_AGREE = 1e-4
UNAPPLIED = "Set from_file = true to take its geometry, or false to keep the box"


def cut(entries: Entries, request: Request, solid: bool) -> tuple[Entries, int | None]:
    """Keep the wanted layer and components. Also returns the axis that a 2D field lacks.

    A `solid` field keeps an axis of length 1, unless the request says otherwise.
    """
    values, layer = entries.values, request.layer
    limits.require_cells(math.prod(values.shape[:3]), "the field")
    if layer is not None:
        if layer >= len(values):
            raise InputError(f"layer = {layer}, but the file has layers 0 to {len(values) - 1}")
        values = values[layer : layer + 1]
        coordinates = (
            x if x is None or len(x) == 1 else x[layer : layer + 2] for x in entries.coordinates
        )
        active = None if entries.active is None else entries.active[layer : layer + 1]
        entries = replace(entries, coordinates=tuple(coordinates), active=active)
    flat_axis = None
    needs_three = bool(entries.corners or (entries.face_edits and entries.face_edits.absolute))
    if layer is not None or (
        len(request.shape) == 2 if request.shape else not (solid or needs_three)
    ):
        flat_axis = next((axis for axis in range(3) if values.shape[axis] == 1), None)
    if needs_three and flat_axis is not None:
        raise InputError(
            "its faults, NNC or values of TRAN need all three dimensions: give shape three "
            "entries, and no layer"
        )

    count = values.shape[3]
    components = list(range(count))
    # Three components are a diagonal in a 3D file, and xx, yy, xy in a 2D one.
    if flat_axis is not None and entries.dim == 3 and count in (3, 6):
        components = _IN_PLANE[flat_axis][: 2 if count == 3 else 3]
        values = values[..., components]
    elif count not in ((1, 3, 6) if flat_axis is None else (1, 2, 3)):
        raise InputError(
            f"there are {count} components, but a tensor has 2 or 3 in 2D, and 3 or 6 in 3D"
        )

    def place(z: int, y: int, x: int, component: int) -> str:
        return entries.place(z + (layer or 0), y, x, components[component])

    return replace(entries, values=values, place=place), flat_axis


def rising_coordinates(entries: Entries, flat_axis: int | None, request: Request) -> Coordinates:
    """The coordinates in the order and the dimension of the field."""
    found = [x if x is None else np.flip(x, entries.reversed_axes) for x in entries.coordinates]
    if flat_axis is None:
        return tuple(found)
    across = found.pop(2 - flat_axis)
    if across is not None and across.size > 2 and request.from_file:
        request.notes.append(
            f"its cells are not level in {'zyx'[flat_axis]}, or not equally thick, and a 2D mesh "
            "has lost that. Give shape three entries, and no layer, to keep three dimensions"
        )
    return tuple(x if x is None else x.mean(axis=flat_axis) for x in found)


def mirrored(coordinates: Coordinates, axes: Sequence[int]) -> Coordinates:
    """The mirror image along x (0), y or z, in the same place."""
    flipped = [x if x is None else np.flip(x, tuple(-1 - a for a in axes)) for x in coordinates]
    return tuple(
        x.min() + x.max() - x if x is not None and a in axes else x for a, x in enumerate(flipped)
    )


def along_layers(diagonal: Array, lattice: Lattice) -> Array:
    """Turn each cell's diagonal tensor, so that it acts along I, within the layer, and across."""
    dim = diagonal.shape[-1]
    limits.require_memory(12 * diagonal.nbytes, "turning the tensor")
    edges = cell_edges(lattice.corners or as_corners(lattice.coordinates), [0.5] * dim)
    first = edges[..., 0, :]
    if dim == 2:
        frame = [first, first[..., ::-1] * [-1, 1]]
    else:
        normal = np.cross(first, edges[..., 1, :])
        frame = [first, np.cross(normal, first), normal]
    rows, columns = ([0, 1, 0], [0, 1, 1]) if dim == 2 else ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])
    with np.errstate(invalid="ignore"):  # an inactive cell may have no extent
        parts = (
            diagonal[..., [k]] * e[..., rows] * e[..., columns] / (e * e).sum(-1, keepdims=True)
            for k, e in enumerate(frame)
        )
        return sum(parts, np.zeros(()))


def field_lattice(
    shape: Sequence[int],
    stated: Coordinates,
    active: Mask | None,
    cells: Sequence[int],
    size: Sequence[float] | None,
    widths: Widths | None,
    corners: tuple[Array, ...],
) -> Lattice:
    """The lattice for a field of nx, ny(, nz) entries. The box gives what the file does not."""
    box = box_coordinates(cells, size, widths)
    if len(box) != len(shape):
        raise InputError(f"the field is in {len(shape)}D, but the box is {len(box)}D")
    lattice = Lattice(box)
    if any(x is not None for x in stated):
        unit = box_coordinates(shape, None, None)
        own = Lattice(tuple(u if x is None else x for x, u in zip(stated, unit, strict=True)))
        if own.cells != tuple(shape) or not all(np.ptp(x) > 0 for x in own.coordinates):
            raise InputError("the file's grid has no extent along one of its axes")
        own = replace(own, corners=corners).refined(cells)
        merged = (
            b if x is None else o for x, b, o in zip(stated, box, own.coordinates, strict=True)
        )
        lattice = replace(own, coordinates=tuple(merged))
        for axis, ours, theirs in zip("xyz", box, lattice.coordinates, strict=False):
            if widths is not None and not _same_widths(ours, theirs):
                raise InputError(f"widths and from_file differ along {axis}. Leave widths out")
            if size is not None and abs(np.ptp(theirs) / np.ptp(ours) - 1) > _AGREE:
                raise InputError(
                    f"size is {np.ptp(ours):g} along {axis}, but from_file gives "
                    f"{np.ptp(theirs):g}. Leave size out"
                )
    if active is not None:
        active = active[np.ix_(*lattice.entries(shape)[::-1])]
    return replace(lattice, active=None if active is None or active.all() else active)


def unapplied(stated: Coordinates, lattice: Lattice | None) -> str | None:
    """A warning if the file's cells are not the lattice's, or without one if they are uneven."""
    faults = []
    for axis, x in enumerate(stated):
        if x is None:
            continue
        name, line = "xyz"[axis], lattice.coordinates[axis].ravel() if lattice else None
        fits = line is not None and _same_widths(x.ravel(), line, x.shape[-1 - axis])
        if not (fits or _is_even_line(x, axis)):
            faults.append(f"has uneven cells along {name}")
        elif line is not None and max(abs(x.min()), abs(x.max() - line[-1])) > _AGREE * line[-1]:
            faults.append(f"spans {name} = {x.min():g} to {x.max():g}, not 0 to {line[-1]:g}")
    if not faults:
        return None
    return f"the file {' and '.join(faults)}, and that is not applied. {UNAPPLIED}"


def stretched(stated: Coordinates, ends: Array, meshed: Sequence[Coordinates]) -> str | None:
    """A warning if a file's cells are lost on a mesh that was made without it.

    Args:
        stated: The file's nodes.
        ends: The mesh's lowest and highest coordinate, in a row for each axis.
        meshed: Other nodes, which the mesh is known to stand for.
    """
    faults = []
    for axis, (x, (low, high)) in enumerate(zip(stated, ends, strict=True)):
        name, slack = "xyz"[axis], _AGREE * (high - low)
        if x is None or any(_same_nodes(x, nodes[axis]) for nodes in meshed):
            continue
        if max(abs(x.min() - low), abs(x.max() - high)) > slack:
            faults.append(
                f"spans {name} = {x.min():g} to {x.max():g}, and was stretched over the mesh, "
                f"which spans {low:g} to {high:g}"
            )
        elif not _is_even_line(x, axis):
            faults.append(f"has uneven cells along {name}, whose widths are not applied")
    return "; it ".join(faults) or None


def _is_even_line(x: Array, axis: int) -> bool:
    return x.size == x.shape[-1 - axis] and is_even(x.ravel())


def _same_nodes(first: Array, second: Array | None) -> bool:
    if second is None or first.shape != second.shape:
        return False
    return bool(abs(first - second).max() <= _AGREE * np.ptp(first))


def _same_widths(first: Array, second: Array, nodes: int | None = None) -> bool:
    if first.shape != second.shape or nodes not in (None, first.size):
        return False
    return np.allclose(np.diff(first.ravel()), np.diff(second.ravel()), rtol=_AGREE, atol=0)
