"""Where a deck's cells are. Arrays are indexed [K, J, I], and z is a height, not a depth."""

import itertools
import math
from typing import Any

import numpy as np

from ....mesh.faults import AGREE
from ....mesh.lattice import along_axis, as_corners
from ....support import limits
from ....support.errors import InputError
from ....support.parallel import Array, Mask
from ..layout import Coordinates
from .deck import Keyword
from .properties import Properties, numbers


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
        slack = AGREE * depth.max() / shape[2]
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
) -> tuple[Coordinates, Mask, tuple[Array, ...]]:
    """The nodes from COORD and ZCORN, the active cells with volume, and corners at faults."""
    last, (nx, ny, nz) = {keyword.name: keyword for keyword in keywords}, shape
    if missing := [name for name in ("COORD", "ZCORN") if name not in last]:
        raise InputError(f"a corner-point grid needs COORD and ZCORN, and {missing[0]} is missing")
    limits.require_memory(250 * math.prod(shape), "the corner-point grid")
    pillars = _complete(last["COORD"], (6, nx + 1, ny + 1)).reshape(ny + 1, nx + 1, 2, 3)
    depths = _complete(last["ZCORN"], (2 * nx, 2 * ny, 2 * nz)).reshape(nz, 2, ny, 2, nx, 2)
    thickness = depths[:, 1] - depths[:, 0]
    thickness *= np.sign(thickness.sum())  # K may run upward
    slack = AGREE * thickness.mean()
    active = active & (thickness.max(axis=(2, 4)) > slack)
    if (inverted := active & (thickness.min(axis=(2, 4)) < -slack)).any():
        raise InputError(f"ZCORN turns cell {_cell(inverted)} inside out")

    low, high, depth = (np.full((nz + 1, ny + 1, nx + 1), np.nan) for _ in range(3))
    for k, j, i in np.ndindex(2, 2, 2):
        nodes, corners = np.s_[k : k + nz, j : j + ny, i : i + nx], depths[:, k, :, j, :, i]
        depth[nodes] = corners
        np.fmin(low[nodes], corners, out=low[nodes], where=active)
        np.fmax(high[nodes], corners, out=high[nodes], where=active)
    deepest = np.nanmax(high) if active.any() else 0.0

    def on_pillars(ends: Array, depth: Array) -> tuple[Array, ...]:
        top, slope = ends[:, :, 0], ends[:, :, 1] - ends[:, :, 0]
        along = (depth - top[..., 2]) / np.where(slope[..., 2] == 0, np.inf, slope[..., 2])
        x, y = (top[..., axis] + along * slope[..., axis] for axis in (0, 1))
        return _pruned(x), _pruned(y), deepest - depth

    if not (high - low > slack).any():
        x, y, z = on_pillars(pillars, np.where(np.isnan(low), depth, (low + high) / 2))
        return (x, y, _pruned(z)), active, ()
    limits.require_memory(800 * math.prod(shape), "the grid with faults")
    means = depths = depths.reshape(2 * nz, 2 * ny, 2 * nx)
    for axis in range(3):
        means = np.pad(means, [(int(a == axis),) * 2 for a in range(3)], "edge")
        means = np.add.reduceat(means, range(0, means.shape[axis], 2), axis) / 2
    rows, columns = as_corners([np.arange(ny + 1)[:, None], np.arange(nx + 1)[None]])
    return on_pillars(pillars, means), active, on_pillars(pillars[rows, columns], depths)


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
