"""Fields in NetCDF files, by the CF conventions.

GDAL is not used: it mirrors a field whose y falls, unless the axes are labelled and even.
"""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...mesh.lattice import along_axis
from ...support.errors import InputError
from ...support.parallel import Array
from ..text import decoding
from .geography import IN_DEGREES
from .layout import Entries, Request, chosen
from .volumes import around, entries_of, picked, require_room

# What an axis may be called, by its name or its standard name.
_NAMES = {
    "T": "t|time",
    "X": r"x|n?col(umn)?s?|r?lon(gitude)?|easting|projection_x\w+",
    "Y": r"y|n?rows?|r?lat(itude)?|northing|projection_y\w+",
    "Z": "z|depth|height|lay(er)?|lev(el)?",
}


def read_netcdf(path: Path, request: Request) -> Entries:
    """Axes that do not say what they are count as x, y and z from the last."""
    import netCDF4  # it is slow to import, and few runs need it

    with decoding("NetCDF"), netCDF4.Dataset(path.resolve()) as file:
        variables = file.variables
        # The library would read zeros past the end of a classic file.
        classic = variables.values() if file.disk_format == "NETCDF3" else ()
        if sum(v.size * v.dtype.itemsize for v in classic) > path.stat().st_size:
            raise InputError("it is cut short")
        keys = "bounds", "coordinates"
        aids = " ".join(getattr(v, key, "") for v in variables.values() for key in keys).split()
        names = [name for name, v in variables.items() if v.ndim > 1 and name not in aids]
        names = [name for name in names if not re.search("_b(ou)?nds$", name)]
        parts, axes = [], list[dict[str, str]]()
        for name in picked(names, request):
            axes.append(_axes(variables[name], variables))
            parts.append(_values(variables[name], axes[-1], request))
        lines = [variables.get(axes[0].get(role, "")) for role in "XYZ"]
        nodes = [_nodes(line, variables) for line in lines]
        if request.from_file and "degree" in getattr(lines[0], "units", ""):
            request.notes.append(IN_DEGREES)
        vertical = axes[0].get("Z", "")
        usual = "down" * bool(re.match("depth|lay", vertical.lower()))
        sign = -1 if getattr(lines[2], "positive", usual).lower() == "down" else 1
        heights = sign * (np.arange(len(parts[0]), dtype=float) if nodes[2] is None else nodes[2])
        # Without a unit, a vertical axis only counts the layers.
        is_length = getattr(lines[2], "units", "") not in ("", "1", "level", "layer")
        nodes[2] = heights if is_length and nodes[2] is not None else None
    coordinates = tuple(x if x is None else along_axis(x, a, 3) for a, x in enumerate(nodes))
    entries = entries_of(parts, 2 + (len(parts[0]) > 1), coordinates, request)
    falling = {*entries.reversed_axes, *[0] * bool(heights[-1] < heights[0])}
    return replace(entries, reversed_axes=tuple(sorted(falling)))


def _axes(variable: Any, variables: dict[str, Any]) -> dict[str, str]:
    """The dimension for each of T, X, Y and Z that it has."""
    found, unknown = dict[str, str](), []
    for name, size in zip(variable.dimensions, variable.shape, strict=True):
        line = variables.get(name)
        words = name.lower(), getattr(line, "standard_name", "")
        roles = [getattr(line, "axis", ""), "T" * (" since " in getattr(line, "units", ""))]
        roles += [role for role in _NAMES if any(re.fullmatch(_NAMES[role], w) for w in words)]
        if role := next((role for role in roles if role in _NAMES and role not in found), None):
            found[role] = name
        elif size > 1 or variable.ndim <= 3:
            unknown.append(name)
    free = [role for role in "XYZ" if role not in found]
    if len(unknown) > len(free):
        raise InputError(f"it has the axes {', '.join(variable.dimensions)}, too many for a field")
    return found | dict(zip(free, unknown[::-1], strict=False))


def _values(variable: Any, axes: dict[str, str], request: Request) -> Array:
    """Those of the wanted time, indexed [z, y, x, component]."""
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    time = chosen("realisation", request.realisation, sizes.get(axes.get("T"), 1), ", each a time")
    space = [axes[role] for role in "ZYX" if role in axes]
    require_room(math.prod(sizes[name] for name in space))
    at = [slice(None) if name in space else time * (name == axes.get("T")) for name in sizes]
    values = np.ma.filled(variable[tuple(at)].astype(float), np.nan)
    values = values.transpose(np.argsort([space.index(name) for name in sizes if name in space]))
    return values.reshape(*(sizes.get(axes.get(role), 1) for role in "ZYX"), 1)


def _nodes(line: Any, variables: dict[str, Any]) -> Array | None:
    """The ends of the cells along an axis, if it has coordinates."""
    if line is None or line.ndim != 1 or np.dtype(line.dtype).kind not in "iuf":
        return None
    given = np.ma.getdata(line[:])
    centres = given.astype(float)
    if abs(np.sign(np.diff(centres)).sum()) != len(centres) - 1:
        raise InputError(f"its coordinates {line.name} neither rise nor fall")
    if (bounds := variables.get(getattr(line, "bounds", ""))) is not None:
        ends = np.sort(np.ma.getdata(bounds[:]).astype(float), axis=1)
        ends = ends[:, ::-1] if centres[-1] < centres[0] else ends
        return np.append(ends[:, 0], ends[-1, 1])
    # Single precision makes even cells uneven, far from the origin.
    even = np.linspace(centres[0], centres[-1], len(centres))
    rounding = 2 * np.spacing(abs(given).max()) * (given.dtype.kind == "f")
    centres = even if abs(centres - even).max() <= rounding else centres
    return around(centres) if len(centres) > 1 else None
