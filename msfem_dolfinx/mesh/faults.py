"""Which cells of a faulted lattice touch, and over how much of their faces.

Cells stand in columns between pillars. Two columns may slide along the pillars that they share, so
that a face meets parts of several others.
"""

from typing import NamedTuple

import numpy as np

from ..support.parallel import Array, Indices, Mask

# Corners agree within this share of a mean cell. Files carry about seven digits of a depth that
# is hundreds of cells, and a throw below it changes no flow that we could resolve.
AGREE = 1e-3


class Joints(NamedTuple):
    """Pairs of cells that exchange a flow, but not through a whole face that they share.

    Attributes:
        cells: Their numbers in the lattice, with x fastest. The first lies lower along the axis.
        axes: That of the faces which meet, or -1 for none.
        shares: The part of each one's face that the other covers.
        given: A transmissibility that is added.
    """

    cells: Indices = np.zeros((0, 2), dtype=int)
    axes: Indices = np.zeros(0, dtype=int)
    shares: Array = np.zeros((0, 2))
    given: Array = np.zeros(0)

    def plus(self, other: "Joints") -> "Joints":
        parts: list = [np.concatenate(pair) for pair in zip(self, other, strict=True)]
        return Joints(*parts)

    def only(self, kept: Mask) -> "Joints":
        return Joints(self.cells[kept], self.axes[kept], self.shares[kept], self.given[kept])


def parted(heights: Array, active: Mask) -> Mask:
    """[z, y, x, axis]: whether a cell's face fails to lie on that of the next cell.

    `heights` has two entries for each cell along each axis. Layers that overlap still touch.
    """
    z = _by_cell(heights)
    thickness = (z[..., 1, :, :] - z[..., 0, :, :]).mean(axis=(3, 4))[active].mean()
    found = np.zeros((*active.shape, 3), dtype=bool)
    for axis in range(3):
        low, high = _facing(z, axis)
        gaps = (high - low) / thickness
        ends = np.moveaxis(found[..., axis], 2 - axis, 0)
        ends[:-1] = ((gaps if axis == 2 else abs(gaps)) > AGREE).any(axis=(3, 4))
    return found


def overlaps(heights: Array, active: Mask, apart: Mask) -> Joints:
    """Those across the faults, where `heights` rise with the first index."""
    z, found = _by_cell(heights), Joints()
    numbers = np.arange(active.size).reshape(active.shape)
    for axis in (0, 1):
        torn = np.moveaxis(apart[..., axis], 2 - axis, 0)[:-1]
        cells, alive = (np.moveaxis(array, 2 - axis, 0) for array in (numbers, active))
        sides = []
        for faces, part in zip(_facing(z, axis), (np.s_[:-1], np.s_[1:]), strict=True):
            # Sorted by the pair of columns, and then upward.
            across, along, k = np.nonzero((torn & alive[part]).swapaxes(1, 2))
            at = across, k, along
            sides.append((across * torn.shape[2] + along, faces[at], cells[part][at]))
        (columns, faces, first), (others, opposite, second) = sides
        if len(first) and len(second):
            a, b = _candidates(columns, faces, others, opposite)
            common = _common_area(faces[a], opposite[b])
            areas = np.column_stack(
                [np.diff(f, axis=1).mean((1, 2)) for f in (faces[a], opposite[b])]
            )
            shares, pairs = common[:, None] / areas.clip(min=1e-300), np.c_[first[a], second[b]]
            joints = Joints(pairs, np.full(len(a), axis), shares, np.zeros(len(a)))
            found = found.plus(joints.only(shares.max(axis=1) > 1e-9))
    return found


def _by_cell(heights: Array) -> Array:
    """[z, y, x], and then the corner's side along each of those."""
    nz, ny, nx = (n // 2 for n in heights.shape)
    return heights.reshape(nz, 2, ny, 2, nx, 2).transpose(0, 2, 4, 1, 3, 5)


def _facing(z: Array, axis: int) -> tuple[Array, Array]:
    """The corners of the two faces between each cell and the next, with that axis first."""
    z = np.moveaxis(z, (2 - axis, 5 - axis), (0, -1))
    return z[:-1, ..., 1], z[1:, ..., 0]


def _candidates(columns: Indices, faces: Array, others: Indices, opposite: Array) -> Indices:
    """The pairs of faces in one pair of columns whose spans of height meet."""
    # Each pair of columns is lifted above the last, so that one search serves them all.
    lift = 2 * max(abs(faces).max(), abs(opposite).max()) + 1
    lows, highs = (lift * others + end(opposite, axis=(1, 2)) for end in (np.min, np.max))
    lows, highs = np.minimum.accumulate(lows[::-1])[::-1], np.maximum.accumulate(highs)
    first = np.searchsorted(highs, lift * columns + faces.min(axis=(1, 2)))
    counts = (np.searchsorted(lows, lift * columns + faces.max(axis=(1, 2)), "right") - first).clip(
        0
    )
    own = np.arange(len(faces)).repeat(counts)
    return np.array([own, np.arange(len(own)) + (first - counts.cumsum() + counts)[own]])


def _common_area(first: Array, second: Array) -> Array:
    """Of faces that are indexed [bottom or top, pillar], with the pillars 1 apart."""
    gaps = (first[:, :, None] - second[:, None]).reshape(-1, 4, 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = np.nan_to_num(gaps[..., 0] / (gaps[..., 0] - gaps[..., 1])).clip(0, 1)
    # Between the crossings of their edges, the common height is linear.
    knots = np.sort(np.c_[np.zeros(len(gaps)), crossings, np.ones(len(gaps))])
    s = (knots[:, None, 1:] + knots[:, None, :-1]) / 2
    a, b = (face[..., :1] * (1 - s) + face[..., 1:] * s for face in (first, second))
    heights = np.minimum(a[:, 1], b[:, 1]) - np.maximum(a[:, 0], b[:, 0])
    return (heights.clip(min=0) * np.diff(knots)).sum(axis=1)
