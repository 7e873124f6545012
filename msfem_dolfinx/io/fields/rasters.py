"""Rasters as text, in the formats of ESRI and GRASS, and where the cells of any raster are.

GDAL does not read them here: it takes "x3" for 0 and "1D2" for 1, and passes over surplus numbers.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...mesh.lattice import along_axis
from ...support import limits
from ...support.errors import InputError
from ..delimited import is_number, parse_table, standard_notation
from .layout import (
    Coordinates,
    Entries,
    Request,
    arrange,
    choose_columns,
    require_same_shape,
    wrong_count,
)

_KEY = re.compile(
    r"""[\s"]*(n?cols|n?rows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata(?:_value)?"""
    r"""|north|south|east|west|null|type|multiplier)[\s:=,;"]+([^\s;"]+?)[\s,;"]*""",
    re.IGNORECASE,
)
_ESRI_NO_DATA = -9999.0  # where the header states none


def raster_coordinates(
    shape: Sequence[int], steps: Sequence[float] | None, corner: Sequence[float] | None
) -> Coordinates:
    """The nodes of nx, ny, nz equal cells, by default with the lowest corner at the origin."""
    found: list[np.ndarray | None] = [None] * 3
    for axis, (count, step) in enumerate(zip(shape, steps or (), strict=False)):
        start = corner[axis] if corner and axis < len(corner) else max(-step * count, 0.0)
        found[axis] = along_axis(start + step * np.arange(count + 1.0), axis, 3)
    return tuple(found)


def is_ascii_grid(text: str) -> bool:
    return {"cols", "rows"} <= set(_header(text)[0])


def read_ascii_grid(text: str, request: Request) -> Entries:
    """Read a header of keys, and then rows from north to south."""
    header, length = _header(text)

    def number(key: str) -> float:
        if not is_number(word := header.get(key, "")):
            raise InputError(f"the header of an ASCII grid needs a number for {key}, not {word!r}")
        return float(standard_notation(word).replace(",", "."))

    counts = [number("cols"), number("rows")]
    if not all(n >= 1 and n.is_integer() for n in counts):
        raise InputError(f"ncols and nrows must be positive integers, not {counts}")
    shape = nx, ny = int(counts[0]), int(counts[1])
    limits.require_cells(nx * ny, "the grid in the header")
    require_same_shape((nx, ny, 1), request.shape)
    choose_columns(request.columns, 1)
    if "north" in header:
        corner = [number("west"), number("north")]
        steps = [(number("east") - corner[0]) / nx, (corner[1] - number("south")) / ny]
        null = header.get("null", "*")
        no_data = number("null") if is_number(null) else np.nan
        if not is_number(null):
            text = re.sub(rf"(?<!\S){re.escape(null)}(?!\S)", "nan", text)
    else:
        steps = [number(key if key in header else "cellsize") for key in ("dx", "dy")]
        corner = [
            number(f"{a}llcenter") - step / 2
            if f"{a}llcenter" in header
            else number(f"{a}llcorner")
            for a, step in zip("xy", steps, strict=True)
        ]
        corner[1] += ny * steps[1]
        no_data = number("nodata") if "nodata" in header else _ESRI_NO_DATA
    if not (min(steps) > 0 and all(map(math.isfinite, steps + corner))):
        raise InputError(f"the header gives cells of {steps[0]:g} by {steps[1]:g} at {corner}")

    table = parse_table(text, skip=length)
    if table.values.size != nx * ny:
        raise wrong_count(table.values.size, shape, "below the header, whose shape this is")
    # A raster in single precision has its no-data value rounded in the cells, and not above them.
    values = np.where(np.isclose(table.values, no_data, rtol=1e-7, atol=0), no_data, table.values)
    if "multiplier" in header:
        values = np.where(values == no_data, no_data, values * number("multiplier"))
    return replace(
        arrange(values[:, None], shape, "x", [0], table.place),
        reversed_axes=(1,),
        coordinates=raster_coordinates(shape, [steps[0], -steps[1]], corner),
        no_data=(no_data, np.nan),
    )


def _header(text: str) -> tuple[dict[str, str], int]:
    """The keys above the first row of numbers, and the count of lines up to the last of them."""
    header, length = {}, 0
    for number, line in enumerate(text[:4096].split("\n")[:40], 1):
        if match := _KEY.fullmatch(line):
            key = re.sub("^n(?=cols|rows)|_value", "", match[1].lower())
            header[key], length = match[2], number
        elif re.match(r"\s*[-+.\d*]", line):
            break
    return header, length
