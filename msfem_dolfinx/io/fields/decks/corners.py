"""Where a deck's cells are. Arrays are indexed [K, J, I], and z is a height, not a depth."""

import itertools
import math
from typing import Any

import numpy as np

from ....mesh.lattice import along_axis
from ....support import limits
from ....support.errors import InputError
from ....support.parallel import Array, Mask
from ..layout import Coordinates
from .deck import Keyword
from .properties import Properties, numbers

# Corners agree within this share of a mean cell. Files carry about seven digits of a depth that
# is hundreds of cells, and a throw below it changes no flow that we could resolve.
_AGREE = 1e-3


def block_centred(
    keywords: list[Keyword], shape: tuple[int, ...], active: Mask, notes: list[str]
) -> tuple[Coordinates, Mask]:
    """The nodes from DX, DY, DZ, their vector forms and TOPS, and the active cells with volume."""
    arrays = Properties(keywords, shape, ["DX", "DY", "DZ", "TOPS"])
    last = {keyword.name: keyword for keyword in keywords}
    widths: dict[int, Array] = {}
    for axis, name in enumerate(["DX", "DY", "DZ"]):
        if f"{name}V" in last:
            widths[axis] = along_axis(_complete(last[f"{name}V"], shape[axis : axis + 1]), axis, 3)
        elif name in arrays.values:
            widths[axis] = arrays.values[name]
            for above, layer in itertools.pairwise(widths[axis]):
                np.copyto(layer, above, where=np.isnan(layer))
        else:
            continue
        if (bad := active & ~(np.isfinite(widths[axis]) & (widths[axis] >= 0))).any():
            raise InputError(f"{name} is missing or negative in cell {_cell(bad)}")
        active = active & (widths[axis] > 0)

    found: list[Array | None] = [None] * 3
    averaged = []
    for axis, width in widths.items():
        found[axis], conforms = _stacked(np.broadcast_to(width, active.shape), active, 2 - axis)
        averaged += [] if conforms else [f"D{'XYZ'[axis]}"]
    if (depth := found[2]) is not None:
        slack = _AGREE * depth.max() / shape[2]
        if "DEPTHZ" in last:
            lengths = shape[0] + 1, shape[1] + 1
            depth = depth + _complete(last["DEPTHZ"], lengths).reshape(1, *lengths[::-1])
        elif (tops := arrays.values.get("TOPS")) is not None and np.isfinite(tops[0]).all():
            if np.ptp(tops[0]) > slack:
                depth = depth + _at_nodes(tops[:1], (1, 2), mode="reflect", reflect_type="odd")
                averaged.append("TOPS")
            gaps = abs(tops[1:] - (tops + widths[2])[:-1]) > slack
            if (gaps & active[1:] & active[:-1]).any():
                notes.append("TOPS leaves gaps or overlaps between layers, which were closed")
        found[2] = _pruned(depth.max() - depth)
    if averaged:
        notes.append(
            f"by {' and '.join(averaged)} the cells do not meet at their corners, so each node "
            "was put at the mean of its cells' corners"
        )
    return tuple(found), active


def corner_point(
    keywords: list[Keyword], shape: tuple[int, ...], active: Mask
) -> tuple[Coordinates, Mask]:
    """The nodes from COORD and ZCORN, and the active cells with volume."""
    last, (nx, ny, nz) = {keyword.name: keyword for keyword in keywords}, shape
    if missing := [name for name in ("COORD", "ZCORN") if name not in last]:
        raise InputError(f"a corner-point grid needs COORD and ZCORN, and {missing[0]} is missing")
    limits.require_memory(250 * math.prod(shape), "the corner-point grid")
    pillars = _complete(last["COORD"], (6, nx + 1, ny + 1)).reshape(ny + 1, nx + 1, 2, 3)
    depths = _complete(last["ZCORN"], (2 * nx, 2 * ny, 2 * nz)).reshape(nz, 2, ny, 2, nx, 2)
    thickness = depths[:, 1] - depths[:, 0]
    thickness *= np.sign(thickness.sum())  # K may run upward
    slack = _AGREE * thickness.mean()
    active = active & (thickness.max(axis=(2, 4)) > slack)
    if (inverted := active & (thickness.min(axis=(2, 4)) < -slack)).any():
        raise InputError(f"ZCORN turns cell {_cell(inverted)} inside out")

    low, high, depth = (np.full((nz + 1, ny + 1, nx + 1), np.nan) for _ in range(3))
    for k, j, i in np.ndindex(2, 2, 2):
        nodes, corners = np.s_[k : k + nz, j : j + ny, i : i + nx], depths[:, k, :, j, :, i]
        depth[nodes] = corners
        np.fmin(low[nodes], corners, out=low[nodes], where=active)
        np.fmax(high[nodes], corners, out=high[nodes], where=active)
    if (torn := high - low > slack).any():
        raise InputError(
            f"the corner-point grid has faults or gaps: at {torn.sum()} node(s) ZCORN differs "
            f"between active cells, by up to {(high - low)[torn].max():.4g}, first at the corner "
            f"{_cell(torn)}. Only cells that conform can be meshed. With from_file = false the "
            "values fill a box, and inactive = [0] leaves out the cells that have none"
        )
    depth = np.where(np.isnan(low), depth, (low + high) / 2)
    top, slope = pillars[:, :, 0], pillars[:, :, 1] - pillars[:, :, 0]
    along = (depth - top[..., 2]) / np.where(slope[..., 2] == 0, np.inf, slope[..., 2])
    x, y = (top[..., axis] + along * slope[..., axis] for axis in (0, 1))
    deepest = depth[~np.isnan(low)].max(initial=-np.inf) if active.any() else 0.0
    return (_pruned(x), _pruned(y), _pruned(deepest - depth)), active


def _complete(keyword: Keyword, shape: tuple[int, ...]) -> Array:
    values = numbers(keyword, shape)[0]
    if not np.isfinite(values).all():
        raise InputError(f"{keyword.line.place}: {keyword.name} needs a number in every place")
    return values


def _stacked(widths: Array, active: Mask, axis: int) -> tuple[Array, bool]:
    """The nodes' distances from the first along an axis, and whether all rows agree on them."""
    others = tuple({0, 1, 2} - {axis})
    # What an inactive cell states counts only where its whole slab is inactive.
    counted = active | ~active.any(axis=others, keepdims=True)
    widths = np.nan_to_num(widths, posinf=0.0, neginf=0.0).clip(min=0)
    low = widths.min(axis=others, keepdims=True, where=counted, initial=np.inf)
    high = widths.max(axis=others, keepdims=True, where=counted, initial=0.0)
    conforms = bool((high - low <= 1e-6 * high).all())  # single precision
    if not conforms:
        high = _at_nodes(np.where(counted, widths, (low + high) / 2), others, mode="edge")
    return np.insert(high.cumsum(axis), 0, 0.0, axis), conforms


def _at_nodes(values: Array, axes: tuple[int, ...], **padding: Any) -> Array:
    """The mean of the cells on either side, along each of these axes."""
    for axis in axes:
        padded = np.pad(values, [(int(a == axis),) * 2 for a in range(3)], **padding)
        values = (np.delete(padded, 0, axis) + np.delete(padded, -1, axis)) / 2
    return values


def _pruned(coordinate: Array) -> Array:
    """Shorten to length 1 the axes along which only round-off changes a coordinate."""
    for axis in range(3):
        if np.ptp(coordinate, axis=axis).max() <= 1e-12 * abs(coordinate).max():
            coordinate = coordinate.take([0], axis)
    return coordinate


def _cell(mask: Mask) -> str:
    k, j, i = np.unravel_index(mask.argmax(), mask.shape)
    return f"I={i + 1} J={j + 1} K={k + 1}"
